"""The signal ``dX = f(X) dt + sigma dW`` of eq. (1), and two chaotic examples of it."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .support import checks
from .support.arrays import assign
from .support.bound import Bound
from .support.checks import Array
from .support.compiled import built_in
from .support.functions import BuiltInFunction, StateFunction

#: The diffusion matrix of the paper's Lorenz 63 model, eq. (17).
LORENZ63_DIFFUSION = ((2.0, 1.0, 0.5), (1.0, 2.0, 1.0), (0.5, 1.0, 2.0))
_WHICH_NOISE = (
    "Give constant noise as a variance, diffusion=0.09, and noise that depends on the state as a "
    "standard deviation, sigma=lambda x: 0.3 * x"
)


@dataclass(frozen=True, eq=False)
class Model:
    """A stochastic differential equation, eq. (1). Give its noise as `diffusion` or as `sigma`.

    Parameters
    ----------
    drift : callable
        ``drift(x)`` takes one state (m,) and returns dx/dt (m,). Ordinary Python will do.
    diffusion : float or array_like, shape (m,) or (m, m)
        ``sigma sigma^T``, the noise's covariance per unit time: the paper's R, and our Q. It may
        be singular or zero.
    jacobian : callable, optional
        ``jacobian(x)[i, j]`` is the derivative of ``drift(x)[i]`` by ``x[j]``. Without it,
        central differences are used, with steps of about ``6e-6 * max(|x[j]|, 1)``. The 1 shrinks
        to suit a component whose prior and noise are below 1e-3.
    sigma : callable, optional
        For noise that depends on the state, in Itô's sense. ``sigma(x)`` multiplies dW, so it is a
        standard deviation and not a variance: one number, a diagonal (m,) or a matrix (m, m). A
        particle at which it is NaN is dropped. Every filter but `WeakVarNudgedPF` takes it.
    adjoint : callable, optional
        In place of `jacobian`, for a large model. ``adjoint(x, v)`` returns ``jacobian(x).T @ v``,
        (m,), with no matrix formed. A `Problem` refuses one that differences contradict.
    """

    drift: StateFunction
    diffusion: ArrayLike | None = None
    jacobian: StateFunction | None = None
    _: KW_ONLY
    sigma: StateFunction | None = None
    adjoint: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        checks.function("drift", self.drift)
        if len(names := checks.required_arguments(self.drift)) > 1:
            received = f"one of ({', '.join(names)}). For fun(t, x, *args), use Model.from_ode"
            raise checks.invalid("drift", "a function of one state", received)
        if isinstance(self.drift, Bound) != isinstance(self.jacobian or self.drift, Bound):
            raise checks.invalid("jacobian", "it as the jac of Model.from_ode", "a function of x")
        checks.function("jacobian", self.jacobian, optional=True)
        if self.adjoint is not None:
            if self.jacobian:
                raise checks.invalid("adjoint", "either it or a jacobian", "both. Leave one out")
            if isinstance(self.drift, Bound) != isinstance(self.adjoint, Bound):
                raise checks.invalid("adjoint", "it and the drift both from Model.from_ode", "one")
        if (self.diffusion is None) == (self.sigma is None):
            received = "neither" if self.sigma is None else "both"
            raise checks.invalid("diffusion", "either it or sigma", f"{received}. {_WHICH_NOISE}")
        if callable(self.diffusion):
            raise checks.invalid("diffusion", "numbers", f"a function. {_WHICH_NOISE}")
        if self.diffusion is not None:
            object.__setattr__(self, "diffusion", checks.covariance("diffusion", self.diffusion))
        elif not callable(self.sigma):
            received = f"{reprlib.repr(self.sigma)}. {_WHICH_NOISE}"
            raise checks.invalid("sigma", "a function of one state", received)
        elif isinstance(self.sigma, Bound) and not isinstance(self.drift, Bound):
            raise checks.invalid("sigma", "a function of one state", "one from Model.from_ode")
        elif _takes_time_alone(self.sigma, self.drift):
            received = "one of the time alone. Write sigma(t, x, *args), and use Model.from_ode"
            raise checks.invalid("sigma", "a function that takes the state", received)

    @classmethod
    def from_ode(
        cls,
        fun: Callable[..., Any],
        diffusion: ArrayLike | None = None,
        args: Sequence[Any] | None = (),
        jac: Any = None,
        vectorized: bool = False,
        *,
        sigma: Any = None,
        adjoint: Any = None,
    ) -> "Model":
        """Return the model whose drift is a function written for `scipy.integrate.solve_ivp`.

        Parameters
        ----------
        fun : callable
            ``fun(t, x, *args)`` returns dx/dt (m,). If the problem starts at a date, `t` counts
            its time units from then.
        diffusion : float or array_like, shape (m,) or (m, m)
        args : tuple
            Other numbers or arrays of the same types need no new compilation.
        jac : callable or array_like of shape (m, m), optional
            ``jac(t, x, *args)``, or a constant matrix.
        vectorized : bool
            Whether `fun` takes k states in the columns of x (m, k), and returns that shape.
        sigma : callable, optional
            In place of `diffusion`, as for `Model`: ``sigma(x)``, or ``sigma(t, x, *args)``. It
            always takes one state.
        adjoint : callable, optional
            In place of `jac`: ``adjoint(t, x, v, *args)``, as for `Model`. It too takes one state.
        """
        _check_time_first("fun", fun)
        if not isinstance(args, tuple | list | np.ndarray | None):
            raise checks.invalid("args", "a tuple, such as (a,)", repr(args))
        checks.choice("vectorized", vectorized, (False, True))
        args = () if args is None else tuple(args)
        if not (jac is None or callable(jac)):
            matrix = checks.array("jac", jac.toarray() if hasattr(jac, "toarray") else jac)
            jac = lambda t, x, *args: matrix  # noqa: E731
            jac.__module__ = "__main__"  # to be compiled, as the user's own code is
        drift: Any = Bound(fun, 0.0, args, vectorized)
        jacobian: Any = Bound(jac, 0.0, args) if jac else None
        if callable(sigma) and len(checks.required_arguments(sigma)) != 1:
            _check_time_first("sigma", sigma)
            sigma = Bound(sigma, 0.0, args)
        if adjoint is not None:
            adjoint = Bound(adjoint, 0.0, args, inputs="x, v")
        return cls(drift, diffusion, jacobian, sigma=sigma, adjoint=adjoint)


def _takes_time_alone(sigma: Any, drift: Any) -> bool:
    """Return whether the one argument of `sigma` is named as a time, and not as the state."""
    first = checks.required_arguments(drift.func if isinstance(drift, Bound) else drift)[:1]
    names = checks.required_arguments(sigma)
    if names == first and names not in ([], ["_"]):  # the drift says what this name means
        return isinstance(drift, Bound)
    return names in (["t"], ["time"])


def _check_time_first(name: str, function: Any) -> None:
    names = checks.required_arguments(function)
    if not callable(function) or names[1:2] in (["t"], ["time"]):  # the order of `odeint`
        received = f"one of ({', '.join(names)})" if names else repr(function)
        raise checks.invalid(name, "a function of (t, x, *args), time first", received)


def lorenz63(
    alpha: float = 10.0,
    gamma: float = 28.0,
    beta: float = 8 / 3,
    diffusion: ArrayLike = LORENZ63_DIFFUSION,
) -> Model:
    """Return the stochastic Lorenz 63 model of eqs. (16) and (17), by default the paper's."""
    parameters = checks.vector("alpha, gamma, beta", [alpha, gamma, beta], 3)
    drift = BuiltInFunction(lorenz63_drift, lorenz63_adjoint, parameters, 3, 3)
    return Model(drift, diffusion, drift.jacobian)


@built_in
def lorenz63_drift(states: Array, parameters: Array, out: Array) -> None:
    """Write eq. (16) for each row of `states` (n, 3) into `out` (n, 3)."""
    alpha, gamma, beta = parameters[0], parameters[1], parameters[2]
    for i in range(len(states)):
        x, y, z = states[i, 0], states[i, 1], states[i, 2]
        out[i, 0] = alpha * (y - x)
        out[i, 1] = gamma * x - y - x * z
        out[i, 2] = x * y - beta * z


@built_in
def lorenz63_adjoint(states: Array, vectors: Array, parameters: Array, out: Array) -> None:
    """Write the transposed Jacobian of eq. (16), times each row of `vectors`, into `out`."""
    alpha, gamma, beta = parameters[0], parameters[1], parameters[2]
    for i in range(len(states)):
        x, y, z = states[i, 0], states[i, 1], states[i, 2]
        a, b, c = vectors[i, 0], vectors[i, 1], vectors[i, 2]
        out[i, 0] = -alpha * a + (gamma - z) * b + y * c
        out[i, 1] = alpha * a - b + x * c
        out[i, 2] = -x * b - beta * c


def lorenz96(dim: int = 40, forcing: float = 8.0, diffusion: ArrayLike = 1.0) -> Model:
    """Return the stochastic Lorenz 96 model on a ring of `dim` sites (at least 4).

    The drift of site j is ``(x[j+1] - x[j-2]) x[j-1] - x[j] + forcing``.
    """
    dim = checks.count("dim", dim, minimum=4)
    parameters = checks.vector("forcing", forcing, 1)
    drift = BuiltInFunction(lorenz96_drift, lorenz96_adjoint, parameters, dim, dim)
    return Model(drift, diffusion, drift.jacobian)


@built_in
def lorenz96_drift(states: Array, parameters: Array, out: Array) -> None:
    """Write the Lorenz 96 drift for each row of `states` (n, m) into `out` (n, m)."""
    x = states
    forcing = parameters[0]
    m = x.shape[1]
    for i in range(len(x)):
        for j in range(-1, m - 1):  # negative indices close the ring
            out[i, j] = (x[i, j + 1] - x[i, j - 2]) * x[i, j - 1] - x[i, j] + forcing


@built_in
def lorenz96_adjoint(states: Array, vectors: Array, parameters: Array, out: Array) -> None:
    """Write the transposed Lorenz 96 Jacobian, times each row of `vectors`, into `out`."""
    x = states
    v = vectors
    m = x.shape[1]
    for i in range(len(x)):
        for j in range(-2, m - 2):
            out[i, j] = (
                x[i, j - 2] * v[i, j - 1]
                + (x[i, j + 2] - x[i, j - 1]) * v[i, j + 1]
                - x[i, j + 1] * v[i, j + 2]
                - v[i, j]
            )


def linear_map(matrix: Array) -> BuiltInFunction:
    """Return the function ``x -> matrix @ x`` for a `matrix` of shape (d, m)."""
    d, m = matrix.shape
    if d == m and np.array_equal(matrix, np.eye(m)):
        return BuiltInFunction(_identity, _identity_adjoint, np.empty(0), m, m)
    return BuiltInFunction(_linear, _linear_adjoint, matrix.flatten(), m, d)


@built_in
def _linear(states: Array, parameters: Array, out: Array) -> None:
    np.dot(states, parameters.reshape(out.shape[1], states.shape[1]).T, out)


@built_in
def _linear_adjoint(states: Array, vectors: Array, parameters: Array, out: Array) -> None:
    np.dot(vectors, parameters.reshape(vectors.shape[1], states.shape[1]), out)


@built_in
def _identity(states: Array, parameters: Array, out: Array) -> None:
    assign(out, states)


@built_in
def _identity_adjoint(states: Array, vectors: Array, parameters: Array, out: Array) -> None:
    assign(out, vectors)
