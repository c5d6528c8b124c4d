"""A filtering problem, eq. (1), checked once, and the time grid on which it is solved."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .integrate import LowRank, StateNoise
from .likelihood import Likelihood, likelihoods
from .models import Model, linear_map, lorenz63
from .observations import CHANGING_OPERATOR, Observations, Observer
from .sampling import independent_rows, square_root
from .support import checks
from .support.bound import Bound
from .support.checks import Array
from .support.compiled import Kernel, evaluate
from .support.dates import Clock
from .support.functions import (
    TRANSPOSED,
    BuiltInFunction,
    StateFunction,
    agree,
    kernel_of,
    sample,
    slip_in,
)
from .support.snapshot import snapshot, source_of

_LARGE = 100  # from this many components on, a model cannot afford needless m x m matrices


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """Everything that a filter may know before it sees the observations.

    Parameters
    ----------
    model : Model
    observer : Observer
    prior_mean : array_like, shape (m,)
        The mean of the Gaussian prior, which holds at `start`.
    prior_cov : float or array_like, shape (m,) or (m, m)
        Its covariance, which may be singular or zero.
    dt : float
        The longest integrator step. Each observation interval is cut into equal steps.
    start : float or date
        The prior's time.
    time_unit : str or timedelta, optional
        If `start` is a date: the model's unit of time, such as "1D". Times may then be dates, and
        those of the results are.
    names : list of str, optional
        The m components of the state, for tables and plots.

    Attributes
    ----------
    noise_cov : ndarray, shape (d, d)
        The observation noise's covariance as a full matrix.
    prior_root : ndarray, shape (m, m)
        A square root of `prior_cov`.
    operator : callable
        The observation operator as a function of one state.
    period : ndarray, shape (d,)
        That of each observed angle, and 0 for any other component.
    clock : Clock
        Turns dates into the model's times, and back.
    """

    model: Model
    observer: Observer
    prior_mean: Array
    prior_cov: Array
    dt: float
    start: Any
    time_unit: Any
    names: tuple[str, ...] | None
    clock: Clock = field(init=False, repr=False)
    period: Array = field(init=False, repr=False)
    noise_cov: Array = field(init=False, repr=False)
    prior_root: Array = field(init=False, repr=False)
    operator: StateFunction = field(init=False, repr=False)

    def __init__(
        self,
        model: Model,
        observer: Observer,
        prior_mean: ArrayLike,
        prior_cov: ArrayLike,
        dt: float = 0.01,
        *,
        start: Any = 0.0,
        time_unit: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        checks.instance("model", model, Model)
        checks.instance("observer", observer, Observer)
        mean = checks.vector("prior_mean", prior_mean)
        m = len(mean)
        checks.within_limit("dimension", m)
        clock = Clock.checked(start, time_unit)
        vars(self).update(model=model, clock=clock)
        _probe("drift", self._at_start("drift"), self._at_start("jacobian"), mean, m)
        operator = _as_function(observer.operator, m)
        d = _probe("operator", operator, observer.jacobian, mean, None)
        checks.within_limit("dimension", d)
        checks.names("the observer's names", observer.names, d)
        prior = checks.covariance("prior_cov", prior_cov)
        prior = checks.as_matrix("prior_cov", prior, m, "prior_mean")
        vars(self).update(
            observer=observer,
            prior_mean=mean,
            prior_cov=prior,
            dt=checks.number("dt", dt),
            start=clock.start,
            time_unit=clock.unit,
            names=checks.names("names", names, m),
            period=_periods(observer.period, d),
            noise_cov=checks.as_matrix("noise", np.asarray(observer.noise), d, "the operator"),
            prior_root=square_root(prior),
            operator=operator,
        )
        _ = self.noise_rates  # which checks the model's noise
        if model.adjoint is not None:
            self._probe_adjoint()

    def _at_start(self, name: str) -> Any:
        """Return one of the model's functions, which may take the time too, at the start."""
        function = getattr(self.model, name)
        return (
            function._replace(first=self.clock.origin) if isinstance(function, Bound) else function
        )

    def _probe_adjoint(self) -> None:
        adjoint = self._at_start("adjoint")
        expected = "a function of (x, v), or for Model.from_ode of (t, x, v, *args)"
        product = _call(
            "adjoint", lambda x: source_of(adjoint)(x, x + 1), self.prior_mean, expected
        )
        checks.vector("adjoint(prior_mean, v)", product, self.dim)
        spread = np.sqrt(self.prior_cov.diagonal() + self.noise_rates * self.dt)
        drift = self._at_start("drift")
        if slip := slip_in(drift, None, adjoint, self.prior_mean, spread, self.dt):
            raise checks.invalid("adjoint", "J(x).T @ v, as the drift's differences give it", slip)

    @property
    def uses_differences(self) -> bool:
        """Whether central differences stand in for the drift's derivative."""
        model = self.model
        return not (model.jacobian or model.adjoint or isinstance(model.drift, BuiltInFunction))

    def warn_of_cost(self, needs_matrices: bool) -> None:
        """Warn if a filter that needs derivatives will find those of a large model costly."""
        if self.dim < _LARGE:
            return
        if self.uses_differences:
            checks.warn(
                f"Each derivative of this model takes {2 * self.dim:,} evaluations of its drift. "
                "Give the Model an adjoint, with which it takes one."
            )
        elif self.model.adjoint and needs_matrices:
            checks.warn(
                f"This filter needs whole Jacobians, and each takes {self.dim:,} calls of the "
                'adjoint. NudgedPF and VarNudgedPF with sensitivity="adjoint" need none.'
            )

    @cached_property
    def dim(self) -> int:
        """The dimension m of the state."""
        return len(self.prior_mean)

    @cached_property
    def obs_dim(self) -> int:
        """The dimension d of an observation."""
        return len(self.noise_cov)

    @cached_property
    def diffusion(self) -> Array:
        """The model's constant diffusion, as a full matrix (m, m)."""
        if self.model.diffusion is None:
            raise AttributeError(
                "This model's noise depends on the state, so it has no one diffusion or sigma. In "
                "a filter, use interval.sigma(states), or let vp.advance move the particles."
            )
        given = np.asarray(self.model.diffusion)
        return checks.as_matrix("diffusion", given, self.dim, "prior_mean")

    @cached_property
    def sigma(self) -> Array:
        """A square root (m, m) of the constant `diffusion`."""
        return square_root(self.diffusion)

    @cached_property
    def dispersion(self) -> Array | LowRank:
        """The same `sigma`, as two thin factors if a large model has few sources of noise."""
        if self.dim < _LARGE or 4 * len(rows := independent_rows(self.diffusion)) > self.dim:
            return self.sigma
        basis = np.linalg.qr(self.sigma[rows].T).Q
        return LowRank(self.sigma @ basis, basis)

    @cached_property
    def noise_rates(self) -> Array:
        """The variance (m,) that each component gains per unit time, at the prior's mean."""
        if self.model.sigma is None:
            return self.diffusion.diagonal()
        squares = self._sigma_at_mean**2
        return squares.sum(axis=1) if squares.ndim == 2 else squares * np.ones(self.dim)

    @cached_property
    def _sigma_at_mean(self) -> Array:
        m = self.dim
        values = _values("sigma", self._at_start("sigma"), self.prior_mean)
        if values.shape not in ((), (m,), (m, m)):
            expected = f"a number, a diagonal of shape ({m},) or a matrix of shape ({m}, {m})"
            fix = (
                "For fewer sources of noise than components, add columns of zeros. For more, "
                "return a square root of sigma @ sigma.T"
            )
            received = f"shape {values.shape}" + (f". {fix}" if values.ndim == 2 else "")
            raise checks.invalid("sigma(prior_mean)", expected, received)
        return values

    @cached_property
    def _scale(self) -> Array:
        """Roughly how large each component is, (m,)."""
        return np.sqrt(self.prior_mean**2 + self.prior_cov.diagonal() + self.noise_rates)

    def drift_kernel(self) -> Kernel:
        """Return the drift f in the form that the loops call, with its present parameters."""
        self._confirm_functions()
        drift = self._at_start("drift")
        jacobian = self._at_start("jacobian")
        adjoint = self._at_start("adjoint")
        return kernel_of("drift", drift, jacobian, self.prior_mean, self.dim, self._scale, adjoint)

    def state_noise(self) -> StateNoise | None:
        """Return the model's function sigma in the form that the loops call, if it has one."""
        if self.model.sigma is None:
            return None
        sigma = self._at_start("sigma")
        size = self._sigma_at_mean.size
        return StateNoise(kernel_of("sigma", sigma, None, self.prior_mean, size), size)

    def observation_kernel(self) -> Kernel:
        """Return the observation operator h in the form that the loops call."""
        jacobian = self.observer.jacobian
        return kernel_of(
            "operator", self.operator, jacobian, self.prior_mean, self.obs_dim, self._scale
        )

    def likelihoods(self, observations: Observations) -> Iterator[tuple[Likelihood, Array]]:
        """Yield each observation's Gaussian likelihood, and the variances (d,) of its noise."""
        if observations.noise is None:
            variances = self.noise_cov.diagonal()
            for each in likelihoods(observations.values, self.noise_cov, self.period):
                yield each, variances
        else:
            for y, variances in zip(observations.values, observations.noise, strict=True):
                yield likelihoods(y[None], np.diag(variances), self.period)[0], variances

    def log_density(self, y: Array, states: Array) -> Array:
        """Return the observer's `log_density` (n,) of `y` (d,), at each of `states` (n, m)."""
        if (gaps := np.isnan(y)).all():
            return np.zeros(len(states))
        function: Any = Bound(self.observer.log_density, y.copy())  # type: ignore[arg-type]
        expected = f"a function of y ({len(y)},) and one state ({self.dim},)"
        size = np.size(_call("log_density", function, self.prior_mean, expected))
        if size not in (1, len(y)):
            raise checks.invalid("log_density", "one number, or one for each of y", f"{size}")
        kernel = kernel_of("log_density", function, None, self.prior_mean, size)
        terms = evaluate(kernel, states, size)
        total = (terms[:, ~gaps] if size > 1 else terms).sum(axis=1)
        if np.isnan(total).all() or (total == np.inf).any():
            fix = ". To allow for gaps, return one term for each of y" if gaps.any() else ""
            raise checks.invalid("log_density", "finite values", f"{total.max()} for y = {y}{fix}")
        return np.where(np.isnan(total), -np.inf, total)

    def for_workers(self) -> "Problem":
        """Return a copy that takes its functions' present parameters to other processes.

        It also compiles them, so that an `UncompiledWarning` comes here, where it is seen.
        """
        self.drift_kernel()
        self.observation_kernel()
        self.state_noise()
        if self.observer.log_density is not None:
            with contextlib.suppress(ValueError):  # this y may be none that it is meant for
                self.log_density(np.ones(self.obs_dim), self.prior_mean[None])
        copy = replace(self, model=_frozen(self.model), observer=_frozen(self.observer))
        vars(copy)["_samples_at_home"] = copy._samples()
        return copy

    def _samples(self) -> dict[str, Array]:
        functions = {
            "drift": (self._at_start("drift"), self.dim),
            "operator": (self.operator, self.obs_dim),
        }
        if self.model.sigma is not None:
            functions["sigma"] = self._at_start("sigma"), self._sigma_at_mean.size
        return {
            name: sample(function, self.prior_mean, size)
            for name, (function, size) in functions.items()
            if not isinstance(function, BuiltInFunction)
        }

    def _confirm_functions(self) -> None:
        """In a copy from `for_workers`, catch a parameter that the snapshots could not reach."""
        for name, values in vars(self).get("_samples_at_home", {}).items():
            if not agree(values, self._samples()[name]):
                raise checks.invalid(
                    name,
                    "the same values in every process",
                    "others in a worker, which imports modules and classes anew. Keep a parameter "
                    "that changes in the function's own globals or on its object, or use n_jobs=1",
                )
        vars(self).pop("_samples_at_home", None)  # only now, so that a caught error comes again

    def count_steps(self, times: Array, start: float = 0.0) -> np.ndarray:
        """Return how many equal steps, none longer than `dt`, lead up to each of `times` (K,)."""
        durations = times - np.concatenate(([start], times[:-1]))
        # The slack keeps round-off from turning 50 steps into 51.
        with np.errstate(over="ignore"):
            steps = np.maximum(np.ceil(durations / self.dt - 1e-6), durations > 0)
        checks.within_limit("steps x dimension", steps.sum() * self.dim)
        return steps.astype(int)


#: The red star of Fig. 1.
STAR = (1.508870, -1.531271, 25.46091)


def paper_problem(prior_mean: ArrayLike = STAR) -> Problem:
    """Return the paper's problem: stochastic Lorenz 63, fully observed, with both variances 2.

    By default the prior is centred on the star of Fig. 1.
    """
    return Problem(lorenz63(), Observer(noise=2.0), prior_mean, prior_cov=2.0, dt=0.01)


def time_grid(times: Array, steps: np.ndarray, start: float = 0.0) -> Array:
    """Return `start` and the end of every step, given `Problem.count_steps` of `times` (K,)."""
    pieces = []
    for end, count in zip(times.tolist(), steps.tolist(), strict=True):
        pieces.append(start + (end - start) / max(count, 1) * np.arange(float(count)))
        start = end
    return np.concatenate([*pieces, [start]])


def _frozen(part: Any) -> Any:
    """Return a model or an observer with a `snapshot` of each function that the user gave it."""
    snapshots = {
        name: snapshot(value)
        for name, value in vars(part).items()
        if callable(value) and not isinstance(getattr(value, "__self__", value), BuiltInFunction)
    }
    return replace(part, **snapshots)


def _periods(period: Any, d: int) -> Array:
    given = np.zeros(()) if period is None else np.array(period, object)
    result = checks.array("period", np.where(given == np.inf, 0, given), missing=True)
    if result.shape not in ((), (d,)) or (result < 0).any():
        expected = f"a positive number, or {d} of them with None for what is no angle"
        raise checks.invalid("period", expected, repr(period))
    return np.nan_to_num(result) + np.zeros(d)


def _values(name: str, function: StateFunction, state: Array) -> Array:
    """Return what `function` gives at `state` (m,), if that is finite and the same each time."""
    values = checks.array(f"{name}(prior_mean)", _call(name, function, state))
    if not agree(values.ravel(), np.ravel(_call(name, function, state)).astype(float)):
        expected = "a function of the state alone, since noise is added for you"
        raise checks.invalid(name, expected, "one whose values change from call to call")
    return values


def _call(name: str, function: StateFunction, state: Array, expected: str = "") -> Any:
    m = len(state)
    if isinstance(function, Bound):
        usual = f"a function of t, x of shape ({m},), and the {len(function.args)} args"
    else:
        usual = f"a function of one state of shape ({m},), like prior_mean"
        usual += " (its one number is x[0])" if m == 1 else ""
    try:
        with np.errstate(all="ignore"):
            return source_of(function)(state.copy())
    except Exception as error:
        raise checks.invalid(name, expected or usual, f"one that raises {error!r}") from error


def _as_function(operator: Any, m: int) -> StateFunction:
    if callable(operator):
        if len(names := checks.required_arguments(operator)) > 1:
            received = f"one of ({', '.join(names)}). {CHANGING_OPERATOR}"
            raise checks.invalid("operator", "a function of one state", received)
        return operator
    matrix = np.eye(m) if operator is None else operator
    if m == 1 and matrix.size == 1:
        matrix = matrix.reshape(1, 1)
    if matrix.ndim != 2 or matrix.shape[1] != m:
        expected = f"shape (d, {m}), one row for each observed quantity"
        fix = f". {CHANGING_OPERATOR}" if matrix.ndim == 3 else ""
        raise checks.invalid("operator", expected, f"shape {matrix.shape}{fix}")
    return linear_map(matrix)


def _probe(
    name: str,
    function: StateFunction,
    jacobian: StateFunction | None,
    state: Array,
    size: int | None,
) -> int:
    """Try a function and its Jacobian on one state, and return how many values it gives."""
    m = len(state)
    if isinstance(function, BuiltInFunction):
        checks.vector("prior_mean", state, function.n_inputs)
        return function.n_outputs
    values = checks.vector(f"{name}(prior_mean)", _values(name, function, state), size)
    d = len(values)
    if jacobian is not None:
        label = f"the {name}'s jacobian"
        matrix = checks.array(f"{label} at prior_mean", _call(label, jacobian, state))
        if matrix.shape != (d, m) and not (d == 1 and matrix.ndim < 2 and matrix.size == m):
            raise checks.invalid(label, f"shape ({d}, {m})", f"shape {matrix.shape}")
        if d == m and slip_in(function, jacobian, None, state, 0.0, 0.0) == TRANSPOSED:
            expected = "entry [i, j] to be the derivative of value i by x[j]"
            raise checks.invalid(label, expected, TRANSPOSED)
    return d
