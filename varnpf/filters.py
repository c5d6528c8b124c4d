"""The paper's three filters. Each cycle is a forecast, Bayes' update, and resampling."""

import time
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.random import Generator

from .interval import Interval, advance, chunks
from .likelihood import Likelihood
from .nudging import SENSITIVITIES, adaptive_control, drift_norm, log_radon_nikodym
from .observations import Observations
from .problem import Problem
from .records import Keep, control_row
from .released import refuse_old_hooks
from .results import Result, Solve
from .sampling import Seed
from .stream import Stream
from .support import checks
from .support.checks import Array
from .variational import solve_4dvar
from .weights import (
    Ensemble,
    effective_sample_size,
    equally_weighted,
    jittered,
    log_total,
    moments,
    systematic_resample,
)


class Relative(float):
    """Marks an option that was left at its default, which the filter scales to the problem's units.

    A number that you give is used as it is.
    """

    __str__ = float.__repr__

    def __repr__(self) -> str:
        return f"Relative({self})"


@dataclass(frozen=True)
class Filter:
    """Importance sampling without resampling, and the base of every filter.

    For a filter of your own, override any of the hooks `forecast`, `update` and `resample`. Each
    gets an `Ensemble` and returns one. The loop, `Stream`, calls them and keeps the records.
    """

    n_particles: int
    #: Whether the reported covariance divides by N - 1, as an EnKF's does.
    unbiased_covariance: ClassVar[bool] = False
    #: What a `LostTrackWarning` advises.
    cure: ClassVar[str] = (
        "use more particles, jitter if the noise is weak, WeakVarNudgedPF or an EnKF"
    )

    def forecast(self, ensemble: Ensemble, interval: Interval, rng: Generator) -> Ensemble:
        """Return the prior at the next observation, eq. (4).

        Move the particles with `advance`, or by your own steps. In that case return the states
        after every step, (steps, N, m): from the last ones alone, the loop cannot tell the mean
        between observations, and records NaN there.
        """
        return advance(ensemble, interval, rng)

    def update(self, ensemble: Ensemble, interval: Interval, rng: Generator) -> Ensemble:
        """Return the posterior, by Bayes' rule: eq. (5). The loop then normalises it, eq. (6).

        For a nudged filter this is eq. (12), since `advance` has already applied eq. (11).
        """
        log_weights = ensemble.log_weights + interval.log_likelihood(ensemble.states)
        evidence = log_total(log_weights)  # the weights' sum estimates p(y | earlier observations)
        return ensemble._replace(log_weights=log_weights, log_evidence=evidence)

    def resample(self, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """Return the ensemble that starts the next interval."""
        return ensemble

    def start(self, problem: Problem, seed: Seed = None, *, history: Keep = False) -> Stream:
        """Draw the first particles, and return a `Stream` that takes one observation at a time.

        The arguments are those of `run`.
        """
        return Stream(self, problem, seed, history)

    def run(
        self,
        problem: Problem,
        observations: Observations,
        seed: Seed = None,
        *,
        history: Keep = False,
        progress: bool = False,
    ) -> Result:
        """Assimilate the observations, one after another.

        Parameters
        ----------
        problem : Problem
        observations : Observations
        seed : int or numpy.random.Generator, optional
            Filters of equal size with the same seed start from the same particles.
        history : bool or "analysis"
            Whether to keep every particle, weight and control: at every step, or with
            "analysis" the particles at observation times only. `Result.smoothed` needs either.
        progress : bool
            Whether to draw a progress bar.

        Returns
        -------
        Result
        """
        stream = self.start(problem, seed, history=history)
        checks.instance("observations", observations, Observations)
        stream.update(observations, progress=progress)
        return stream.result()

    @property
    def looks_ahead(self) -> bool:
        """Whether `forecast` may have used the coming observation, as any but the plain one may."""
        return type(self).forecast is not Filter.forecast

    def check_size(self, problem: Problem, steps: Sequence[int], history: Keep) -> None:
        """Refuse a run, over intervals of these `steps`, that would not finish or fit in memory."""
        numbers = self.n_particles * problem.dim
        total = sum(steps)
        checks.within_limit("particles x dimension", numbers)
        checks.within_limit("particles x steps x dimension", numbers * total)
        checks.within_limit("observations x dimension x dimension", len(steps) * problem.dim**2)
        if history:
            stored = 2 * len(steps) + (0 if history == "analysis" else total)
            checks.within_limit("particles x stored steps x dimension", numbers * stored)

    def __post_init__(self) -> None:
        self._check("n_particles", checks.count)

    def _check(self, name: str, check: Callable[..., Any], **options: Any) -> None:
        value = getattr(self, name)
        if not isinstance(value, Relative):  # a default, which must keep its mark
            object.__setattr__(self, name, check(name, value, **options))

    def _options(self, purpose: Literal["compare", "repr"]) -> dict[str, Any]:
        """Return the fields, and the attributes of any subclass that is no dataclass."""
        options = {field.name: getattr(self, field.name, None) for field in fields(self)}
        hidden = [field.name for field in fields(self) if not getattr(field, purpose)]
        return {name: value for name, value in (options | vars(self)).items() if name not in hidden}

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        ours = self._options("compare")
        theirs = other._options("compare")
        return ours.keys() == theirs.keys() and all(_same(ours[key], theirs[key]) for key in ours)

    def __repr__(self) -> str:
        options = [f"{name}={value!r}" for name, value in self._options("repr").items()]
        return f"{type(self).__qualname__}({', '.join(options)})"

    def __init_subclass__(cls) -> None:
        refuse_old_hooks(cls)
        for name in ("__eq__", "__repr__"):  # or `dataclass` would write its own in their place
            setattr(cls, name, getattr(cls, name))


def _same(first: Any, second: Any) -> bool:
    """Return whether two options agree. A `Relative` number differs from any that was given."""
    alike = isinstance(first, Relative) == isinstance(second, Relative)
    return first is second or (alike and np.array_equal(first, second))


@dataclass(frozen=True)
class BootstrapPF(Filter):
    """The standard particle filter (PF) of Section II-A: no control.

    Parameters
    ----------
    n_particles : int
    resample_below : float
        Resample systematically when the effective sample size over N falls below this.
    jitter : float
        Above 0, this is the regularised PF, which is not the paper's. Each extra copy of a
        particle gets noise with the ensemble's covariance, scaled by `jitter` times Scott's
        bandwidth. Use it where the model has little or no noise.
    """

    _: KW_ONLY
    resample_below: float = 0.5
    jitter: float = 0.0

    def resample(self, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """Resample systematically if the weights are degenerate."""
        offset = rng.random()  # drawn even if unused, so that all filters get the same noise
        weights = ensemble.weights
        if effective_sample_size(weights) >= self.resample_below * self.n_particles:
            return ensemble
        parents = systematic_resample(weights, offset)  # each about N times its weight
        if self.jitter:
            states = jittered(ensemble.states, weights, parents, self.jitter, rng)
        else:
            states = ensemble.states.take(parents, axis=0)
        return equally_weighted(states)._replace(parents=parents)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("resample_below", checks.fraction)
        self._check("jitter", checks.number, zero=True)


@dataclass(frozen=True)
class NudgedPF(BootstrapPF):
    """The nudged particle filter (nPF) of Section II-B: each particle steers to the observation.

    Parameters
    ----------
    n_particles : int
    sensitivity : {"adjoint", "printed", "transposed"}
        The reading of eq. (10): the pathwise derivative, the formula as printed, or that formula
        transposed. Each gives a valid filter, because the weights correct for any control.
    subintervals : int
        The paper's M: how often per observation interval the control is computed.
    batch_size, max_batches, tolerance : int, int, float
        The paper's K, its cap on batches, and epsilon_u, for eqs. (13) and (14).
    normaliser : {"particle", "ensemble"}
        Eq. (13) divides by the norm of the drift at the particle, or of its weighted mean.
    rollback : float
        Drop a control that would cost more than this many nats of log-weight. The paper gives no
        value: 90 is calibrated to its fractions of rollbacks. With 0, decided before the noise,
        this filter is the PF.
    rollback_decision : {"before_noise", "after_noise"}
        Judge the expected cost ``|v|^2 * subinterval / 2``, or the realised one. The second
        looks at noise that is yet to come, which biases the weights.
    resample_below, jitter : float
        As for `BootstrapPF`.
    """

    _: KW_ONLY
    sensitivity: Literal["adjoint", "printed", "transposed"] = "adjoint"
    subintervals: int = 5
    batch_size: int = 2
    max_batches: int = 50
    tolerance: float = 0.1
    normaliser: Literal["particle", "ensemble"] = "particle"
    rollback: float = 90.0
    rollback_decision: Literal["before_noise", "after_noise"] = "before_noise"

    def forecast(self, ensemble: Ensemble, interval: Interval, rng: Generator) -> Ensemble:
        """In each subinterval, nudge the particles towards the observation itself."""
        if not interval.observed:
            return advance(ensemble, interval, rng)
        for sub in interval.split(self.subintervals):
            ensemble = self.nudge(ensemble, sub, interval.likelihood, sub.steps_left, rng)
        return ensemble

    def nudge(
        self, ensemble: Ensemble, sub: Interval, target: Likelihood, horizon: int, rng: Generator
    ) -> Ensemble:
        """Cross the subinterval `sub`, steering for a `target` that is `horizon` steps ahead."""
        v, batches = self.control(ensemble, sub, target, horizon)
        rolled_back = self.roll_back(v, sub, rng)
        if sub.keep_controls:
            dW = sub.coming_noise(rng, len(v))
            row = control_row(sub, v, rolled_back, batches, dW, ensemble.states)
            ensemble = ensemble._replace(controls=(*ensemble.controls, row))
        return advance(ensemble, sub, rng, np.where(rolled_back[:, None], 0.0, v))

    def control(
        self, ensemble: Ensemble, sub: Interval, target: Likelihood, horizon: int
    ) -> tuple[Array, np.ndarray]:
        """Return each particle's v (N, m) from eq. (8), and how many batches it took (N,)."""
        n, m = ensemble.states.shape
        f = sub.f(ensemble.states, sub.time)
        if self.normaliser == "ensemble":  # the two readings of E[f(X)] in eq. (13)
            f[:] = ensemble.weights @ f
        speed = drift_norm(f)
        v = np.empty((n, m))
        batches = np.empty(n, dtype=int)
        for rows in chunks(n, 4 * self.batch_size * horizon * m):  # so that the rollouts fit
            v[rows], batches[rows] = adaptive_control(
                drift=sub.drift,
                observe=sub.observe,
                states=ensemble.states[rows],
                sigma=sub.dispersion,
                dt=sub.dt,
                steps=horizon,
                target=target,
                reading=SENSITIVITIES.index(self.sensitivity),
                batch_size=self.batch_size,
                max_batches=self.max_batches,
                tolerance=self.tolerance,
                speed=speed[rows],
                rng=sub.control_rng,
            )
        return v, batches

    def roll_back(self, v: Array, sub: Interval, rng: Generator) -> np.ndarray:
        """Return which of the controls `v` (N, m) would cost too much weight (Section IV-C)."""
        cost = np.vecdot(v, v) * (sub.dt * sub.steps / 2)  # the mean of -log of eq. (11)
        if self.rollback_decision == "after_noise":
            cost = -log_radon_nikodym(v, sub.coming_noise(rng, len(v)), sub.dt)[-1]
        return ~np.isfinite(cost) | (cost > self.rollback)

    def check_size(self, problem: Problem, steps: Sequence[int], history: Keep) -> None:
        """Also refuse a batch of rollouts that would not fit in memory, and warn of costly ones."""
        super().check_size(problem, steps, history)
        size = self.batch_size * max(steps) * problem.dim
        checks.within_limit("rollouts x steps x dimension", size)
        if size:
            problem.warn_of_cost(needs_matrices=self.sensitivity != "adjoint")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("subintervals", "batch_size", "max_batches"):
            self._check(name, checks.count)
        for name in ("tolerance", "rollback"):
            self._check(name, checks.number, zero=True, infinite=True)
        checks.within_limit("batches", self.max_batches)
        checks.choice("sensitivity", self.sensitivity, SENSITIVITIES)
        checks.choice("normaliser", self.normaliser, ("particle", "ensemble"))
        checks.choice("rollback_decision", self.rollback_decision, ("before_noise", "after_noise"))


@dataclass(frozen=True)
class VarNudgedPF(NudgedPF):
    """The variational nudged particle filter (Var-nPF) of Section III.

    Each control aims only one subinterval ahead, at a pseudo-observation on the 4D-Var path.
    Bayes' update still uses the real observation.

    Parameters
    ----------
    n_particles : int
    solve : {"subinterval", "interval"}
        Solve eq. (15) afresh at each subinterval, over the time left, or once per observation.
    regularisation : float
        The epsilon of ``epsilon * I``, which is added to the ensemble's covariance. We always
        add it; the paper does when the covariance is poorly conditioned. By default it is 5e-7
        times each component's prior variance, so that units do not matter: 1e-6 for the paper.
    pseudo_noise : float
        The pseudo-observations' covariance, as a multiple of the observations'.
    max_iterations : int
        The cap on L-BFGS-B. `Result.unconverged` counts the solves that do not converge.
    sensitivity, subintervals, batch_size, max_batches, tolerance, normaliser, rollback, \
rollback_decision, resample_below, jitter
        As for `NudgedPF`.
    """

    _: KW_ONLY
    solve: Literal["subinterval", "interval"] = "subinterval"
    regularisation: float = Relative(1e-6)
    pseudo_noise: float = 1.0
    max_iterations: int = 200

    def forecast(self, ensemble: Ensemble, interval: Interval, rng: Generator) -> Ensemble:
        """The algorithm of Section III-A."""
        if not interval.observed:
            return advance(ensemble, interval, rng)
        # A `Likelihood` holds an observation, `value`, and its inverse covariance, `precision`.
        precision = interval.likelihood.precision / self.pseudo_noise
        for j, sub in enumerate(interval.split(self.subintervals)):
            # 1. Find the most likely noise-free path from here to the observation, eq. (15).
            if j == 0 or self.solve == "subinterval":
                path_ahead, record = self.most_likely_path(ensemble, sub)
                ensemble = ensemble._replace(solves=(*ensemble.solves, record))
            # 2. Take its point X† at the end of the subinterval, and observe that: Y† = h(X†).
            path_ahead = path_ahead[sub.steps :]  # which now starts at that point
            x_dagger = path_ahead[0]
            y_dagger = sub.h(x_dagger[None])[0]  # h takes rows of states
            # 3. Put Y† in the place of Y in eqs. (9) and (10). Unobserved components stay ignored.
            target = interval.likelihood._replace(value=y_dagger, precision=precision)
            # 4. Nudge as the nPF does, but with rollouts that last one subinterval.
            ensemble = self.nudge(ensemble, sub, target, sub.steps, rng)
        return ensemble

    def most_likely_path(self, ensemble: Ensemble, sub: Interval) -> tuple[Array, Solve]:
        """Return X† (steps left + 1, m), with the ensemble as the background, and its record."""
        clock = time.perf_counter()
        mean, covariance = moments(ensemble.states, ensemble.weights)
        path, _, converged = solve_4dvar(
            drift=sub.drift,
            observe=sub.observe,
            mean=mean,
            covariance=self.background_covariance(covariance, sub),
            dt=sub.dt,
            steps=sub.steps_left,
            likelihood=sub.likelihood,
            max_iterations=self.max_iterations,
        )
        return path, Solve(sub.time, converged, time.perf_counter() - clock, path)

    def background_covariance(self, covariance: Array, sub: Interval) -> Array:
        """Return the matrix (m, m) that eq. (15) uses in place of the ensemble's `covariance`."""
        epsilon: Any = self.regularisation
        if isinstance(epsilon, Relative):
            epsilon = epsilon * sub.problem.prior_cov.diagonal() / 2  # the paper's variance is 2
        return covariance + epsilon * np.eye(len(covariance))

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("solve", self.solve, ("subinterval", "interval"))
        self._check("regularisation", checks.number, zero=True)
        self._check("pseudo_noise", checks.number)
        self._check("max_iterations", checks.count)
