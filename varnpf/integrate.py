"""The compiled loops that move states forwards and gradients backwards.

One RK4-Maruyama step is ``x <- RK4(x) + forcing``: a fourth-order Runge-Kutta step of the drift,
then ``forcing = u dt + sigma dW`` from eq. (3). Adding the control together with the noise makes
the Radon-Nikodym weight of eq. (11) exact for the discrete chain, whatever the step.

A sigma that depends on the state is taken where each step begins, which is Itô's reading.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .support.arrays import add_scaled, assign
from .support.checks import Array
from .support.compiled import (
    Kernel,
    block_size,
    evaluate,
    helper,
    in_place,
    inlined,
    loop,
    pull_back,
    starting_at,
)


class StateNoise(NamedTuple):
    """A function sigma(x) with `size` values: a number, a diagonal (m,) or a matrix (m, m)."""

    kernel: Kernel
    size: int


class LowRank(NamedTuple):
    """The matrix ``left @ right.T``, held as its two thin factors (m, r), which multiply faster."""

    left: Array
    right: Array

    @property
    def mT(self) -> "LowRank":
        """Its transpose."""
        return LowRank(self.right, self.left)


Sigma = Array | LowRank | StateNoise


def sigma_at(sigma: Sigma, states: Array, time: float) -> Any:
    """Return a constant `sigma` (m, m) as it is, or else its value (n, m, m) at `states` (n, m).

    A diagonal comes as (n, 1, m) and a number as (n, 1, 1), so that memory grows only as m does.
    """
    if not isinstance(sigma, StateNoise):
        return sigma
    n, m = states.shape
    sigma.kernel.clock[0] = time
    values = evaluate(sigma.kernel, np.array(states, float, order="C"), sigma.size)
    return values.reshape(n, -1, min(sigma.size, m))


def times_vectors(matrices: Array | LowRank, vectors: Array) -> Array:
    """Multiply `vectors` (..., n, m) by one matrix (m, m), or each row by its own `sigma_at`."""
    if isinstance(matrices, LowRank):
        return vectors @ matrices.right @ matrices.left.T
    if matrices.ndim == 2:
        return vectors.reshape(-1, len(matrices)).dot(matrices.T).reshape(vectors.shape)
    if 1 in matrices.shape[1:]:  # a diagonal, or its transpose
        return matrices.reshape(len(matrices), -1) * vectors
    return np.vecdot(matrices, vectors[..., None, :])


def brownian_increments(rng: np.random.Generator, dt: float, steps: int, n: int, m: int) -> Array:
    """Draw the increments dW of `n` standard Brownian motions, with shape (steps, n, m)."""
    dW = rng.standard_normal((steps, n, m))
    dW *= math.sqrt(dt)
    return dW


def sample_paths(drift: Kernel, sigma: Sigma, start: Array, dt: float, kicks: Array) -> Array:
    """Return the paths (steps + 1, n, m) of eq. (3) from `start` (n, m).

    `kicks` (steps, n, m) is ``v dt + dW`` for each step and state, where ``u = sigma v``.
    """
    start = np.ascontiguousarray(start, dtype=float)
    if isinstance(sigma, StateNoise):
        return rk4_maruyama(drift, start, dt, kicks, sigma.kernel, sigma.size)
    return rk4_maruyama(drift, start, dt, times_vectors(sigma, kicks))


@helper
def stage_times(start: float, dt: float, step: int) -> tuple[float, float, float]:
    """Return the beginning, middle and end of a step, on a path that leaves at `start`.

    Both ends lie a hair inside it, so a drift that jumps between two steps is read on each one's
    own side of the jump.
    """
    middle = start + dt * (step + 0.5)
    half = dt * (0.5 - 1e-7) - 1e-15 * abs(middle)
    return middle - half, middle, middle + half


@loop
def rk4_maruyama(
    drift: Kernel, start: Array, dt: float, forcing: Array, sigma: Any = None, size: int = 0
) -> Array:
    """Integrate eq. (3) for many states at once.

    Parameters
    ----------
    drift : Kernel
    start : ndarray, shape (n, m)
    dt : float
    forcing : ndarray, shape (steps, n, m)
        ``u dt + sigma dW`` for each step and state; zeros give the deterministic flow.
    sigma, size : Kernel and int, optional
        Those of a `StateNoise`. Then `forcing` is ``v dt + dW``, and each step applies sigma(x).

    Returns
    -------
    ndarray, shape (steps + 1, n, m)
        The paths, `start` included.
    """
    steps, n, m = forcing.shape
    if len(start) != n or start.shape[1] != m:
        raise ValueError("forcing: expected shape (steps, n, m), for a start of shape (n, m)")
    drift.calls[0] += 4 * steps * n
    f = drift.value
    parameters = drift.parameters
    clock = drift.clock
    path = np.empty((steps + 1, n, m))
    assign(path, start)
    block = block_size() // m + 1  # so many states take all their steps together
    for first in range(0, n, block):
        space = np.empty((7, min(block, n - first), m))
        x = space[5]
        values = np.empty((len(x), size))
        assign(x, start[first : first + block])
        for t in range(steps):
            times = stage_times(drift.start, dt, t)
            push = forcing[t][first:]
            if sigma is not None:
                sigma.clock[0] = times[0]
                sigma.value(x, sigma.parameters, values)
                scale_kicks(space[6], values, push)
                push = space[6]
            rk4_step(x, f, parameters, clock, times, dt, push, space)
            assign(path[t + 1][first:], x)
    return path


@in_place
def scale_kicks(out: Array, sigma: Array, kicks: Array) -> None:
    """Write each kick into `out` (n, m), times its row of `sigma`: (n, 1), (n, m) or (n, m * m)."""
    n, m = out.shape
    size = sigma.shape[1]
    for i in range(n):
        for j in range(m):
            if size <= m:
                out[i, j] = sigma[i, 0 if size == 1 else j] * kicks[i, j]
            else:
                total = 0.0
                for k in range(m):
                    total += sigma[i, j * m + k] * kicks[i, k]
                out[i, j] = total


@in_place
def rk4_step(
    x: Array, f: Any, p: Array, clock: Array, times: Any, dt: float, push: Array, space: Array
) -> None:
    """Overwrite `x` (n, m) with ``RK4(x) + push``, working in `space` (5, n, m).

    `f`, `p` and `clock` are a `Kernel`'s value, parameters and clock, and `times` `stage_times`.
    """
    stage = space[0]
    k1 = space[1]
    k2 = space[2]
    k3 = space[3]
    k4 = space[4]
    beginning, middle, end = times
    clock[0] = beginning
    f(x, p, k1)
    add_scaled(stage, x, dt / 2, k1)
    clock[0] = middle
    f(stage, p, k2)
    add_scaled(stage, x, dt / 2, k2)
    f(stage, p, k3)
    add_scaled(stage, x, dt, k3)
    clock[0] = end
    f(stage, p, k4)
    finish_step(x, dt, k1, k2, k3, k4, push)


@in_place
def finish_step(
    x: Array, dt: float, k1: Array, k2: Array, k3: Array, k4: Array, push: Array
) -> None:
    """Add to `x` the Runge-Kutta average of four slopes, times `dt`, and then `push`."""
    for i in range(x.size):
        slope = k1.flat[i] + 2 * k2.flat[i] + 2 * k3.flat[i] + k4.flat[i]
        x.flat[i] = x.flat[i] + dt / 6 * slope + push.flat[i]


@loop
def rk4_adjoint(drift: Kernel, path: Array, dt: float, final_gradient: Array) -> Array:
    """Carry the gradient of a function of the last state back to the first: the chain rule.

    This differentiates the discrete RK4 map itself, so the result is exact for the paths that
    `rk4_maruyama` computes. Additive forcing does not enter, other than through the path.

    Parameters
    ----------
    drift : Kernel
    path : ndarray, shape (steps + 1, n, m)
    dt : float
    final_gradient : ndarray, shape (n, m)
        The gradient with respect to ``path[-1]``.

    Returns
    -------
    ndarray, shape (n, m)
        The gradient with respect to ``path[0]``.
    """
    _, n, m = path.shape
    drift.calls[0] += 7 * (len(path) - 1) * n
    f = drift.value
    f_adjoint = drift.adjoint
    parameters = drift.parameters
    clock = drift.clock
    space = np.empty((9, n, m))
    x2, x3, x4 = space[0], space[1], space[2]
    a1, a2, a3, a4 = space[3], space[4], space[5], space[6]
    scratch = space[7]
    no_push = space[8]
    no_push.fill(0.0)
    gradient = np.empty((n, m))
    assign(gradient, final_gradient)
    for t in range(len(path) - 2, -1, -1):
        x1 = path[t]  # x1 to x4 are the four points at which RK4 evaluated the drift
        # They must be those of `rk4_step`. Sharing its code would slow the Var-nPF by 7%.
        beginning, middle, end = stage_times(drift.start, dt, t)
        clock[0] = beginning
        f(x1, parameters, scratch)
        add_scaled(x2, x1, dt / 2, scratch)
        clock[0] = middle
        f(x2, parameters, scratch)
        add_scaled(x3, x1, dt / 2, scratch)
        f(x3, parameters, scratch)
        add_scaled(x4, x1, dt, scratch)
        # The same four stages in reverse, each with the Jacobian transposed.
        clock[0] = end
        f_adjoint(x4, gradient, parameters, a4)
        add_scaled(scratch, gradient, dt / 2, a4)
        clock[0] = middle
        f_adjoint(x3, scratch, parameters, a3)
        add_scaled(scratch, gradient, dt / 2, a3)
        f_adjoint(x2, scratch, parameters, a2)
        add_scaled(scratch, gradient, dt, a2)
        clock[0] = beginning
        f_adjoint(x1, scratch, parameters, a1)
        finish_step(gradient, dt, a1, a2, a3, a4, no_push)
    return gradient


@loop
def with_unit_vectors(states: Array, size: int) -> tuple[Array, Array]:
    """Pair each row of `states` (n, m) with every unit vector of length `size`.

    Pulling unit vector i back through a function gives row i of its Jacobian, so these pairs,
    of shapes (n * size, m) and (n * size, size), yield whole Jacobians.
    """
    n, m = states.shape
    copies = np.empty((n * size, m))
    units = np.zeros((n * size, size))
    for i in range(n):
        for k in range(size):
            units[i * size + k, k] = 1.0
            for j in range(m):
                copies[i * size + k, j] = states[i, j]
    return copies, units


@loop
def jacobians(function: Kernel, states: Array, size: int) -> Array:
    """Return the Jacobians (n, size, m) at `states` (n, m) of a function with `size` values."""
    copies, units = with_unit_vectors(states, size)
    rows = pull_back(function, copies, units)
    return rows.reshape(len(states), size, states.shape[1])


@inlined
@loop
def linearise(drift: Kernel, states: Array, dt: float) -> tuple[Array, Array]:
    """Return the Jacobian (n, m, m) and the value (n, m) of one RK4 step at `states` (n, m).

    For a drift that depends on time, the states are the successive points of a path.
    """
    n, m = states.shape
    tangents = np.empty((n, m, m))
    landings = np.empty((n, m))
    block = max(1, block_size() // m**2) if math.isnan(drift.start) else 1
    for first in range(0, n, block):
        now = starting_at(drift, drift.start + dt * first)
        some = states[first : first + block]
        copies, units = with_unit_vectors(some, m)
        path = np.empty((2, len(copies), m))  # the adjoint of one step reads only where it starts
        assign(path, copies)
        assign(tangents[first:], rk4_adjoint(now, path, dt, units))
        assign(landings[first:], rk4_maruyama(now, some, dt, np.zeros((1, len(some), m)))[1])
    return tangents, landings


@loop
def integrated_jacobians(drift: Kernel, path: Array, dt: float) -> Array:
    """Return the time integral (n, m, m) of the drift's Jacobian along `path` (steps + 1, n, m)."""
    _, n, m = path.shape
    integral = np.zeros((n, m, m))
    for t in range(len(path)):
        beginning, _, end = stage_times(drift.start, dt, max(t - 1, 0))
        drift.clock[0] = end if t else beginning
        share = dt / 2 if t == 0 or t == len(path) - 1 else dt  # the trapezoidal rule
        add_scaled(integral, integral, share, jacobians(drift, path[t], m))
    return integral
