"""The nudged particle filter's control, eqs. (8)-(10) and (13)-(14), and its weight, eq. (11).

The control is ``u = R grad(Phi) / Phi``. Here ``R = sigma sigma^T`` is the diffusion matrix, which
the lessons call Q, and ``Phi(x)`` is the likelihood of the coming observation for a particle now
at x. We hold the control as the paper's ``v = sigma^T grad(Phi) / Phi``, so that ``u = sigma v``:
the nudge acts through the noise, and no inverse of R is ever needed.

The cost J of eq. (7) is never evaluated, because eq. (8) is its minimiser.

Where sigma depends on the state, the sensitivities leave out its derivative, as eq. (10) does. The
control is then not quite the best one, but eq. (11) weights any control exactly.
"""

import numpy as np

from .integrate import (
    Sigma,
    brownian_increments,
    integrated_jacobians,
    rk4_adjoint,
    sample_paths,
    sigma_at,
    times_vectors,
)
from .likelihood import Likelihood, cost_and_gradient
from .support.arrays import assign, matrix_exponential
from .support.checks import Array
from .support.compiled import Kernel, helper, loop

#: The readings of eq. (10). "printed" is the paper's formula. That is not the gradient of eq. (9):
#: it lacks a transpose, and exp(integral of grad f) is exact only if the Jacobians commute.
#: "transposed" mends the first, and "adjoint", the true derivative, mends both.
SENSITIVITIES = ("adjoint", "printed", "transposed")
ADJOINT, PRINTED, TRANSPOSED = range(3)


def feedback_control(sigma: Array, phi: Array, grad_phi: Array) -> Array:
    """Return eq. (8) as v (n, m), where ``u = sigma v = R grad(Phi) / Phi``."""
    return times_vectors(sigma.mT, grad_phi) / phi[:, None]


def phi(g: Array) -> Array:
    """Return eq. (9), (n,), from the cost g (jK, n) at the end of n particles' rollouts."""
    return np.exp(-g).sum(axis=0) / len(g)


def grad_phi(g: Array, sensitivities: Array) -> Array:
    """Return eq. (10), (n, m), from the rollouts' costs (jK, n) and `sensitivities` (jK, n, m).

    A sensitivity is the factor after ``exp(-g)``: the gradient of g, carried back to the rollout's
    start. `sensitivity_as_printed` is the paper's formula, and `rk4_adjoint` the true derivative.
    """
    return -(np.exp(-g)[:, :, None] * sensitivities).sum(axis=0) / len(g)


@helper
def sensitivity_as_printed(jacobian_integral: Array, grad_g: Array) -> Array:
    """Return ``exp(integral of grad f ds) grad g``, (m,): the last two factors of eq. (10)."""
    return matrix_exponential(jacobian_integral) @ grad_g


def log_radon_nikodym(v: Array, dW: Array, dt: float) -> Array:
    """Return the logarithm of eq. (11) after each step: the weight that pays for a nudge.

    Parameters
    ----------
    v : ndarray, shape (N, m)
        Each particle's control, held constant and chosen before `dW` was drawn.
    dW : ndarray, shape (steps, N, m)
        The Brownian increments that moved the particles.
    dt : float

    Returns
    -------
    ndarray, shape (steps, N)
    """
    # Each step adds -<v, dW> - |v|^2 dt / 2.
    return -np.vecdot(v, dW + 0.5 * dt * v).cumsum(axis=0)


def drift_norm(f: Array) -> Array:
    """Return the denominator (n, 1) of eq. (13), from the drift (n, m); at a fixed point, 1."""
    norm = np.sqrt(np.vecdot(f, f))[:, None]
    norm[norm == 0] = 1.0
    return norm


def normalised_control(u: Array, drift_norm: Array) -> Array:
    """Return eq. (13): each particle's control (n, m) in units of its drift (n, 1)."""
    return u / drift_norm


def control_variation(u_hat: Array, previous_u_hat: Array) -> Array:
    """Return eq. (14), (n,): how far one more batch has moved the normalised controls (n, m)."""
    change = u_hat - previous_u_hat
    return np.sqrt(np.vecdot(change, change))


def adaptive_control(
    drift: Kernel,
    observe: Kernel,
    states: Array,
    sigma: Sigma,
    dt: float,
    steps: int,
    target: Likelihood,
    reading: int | None,
    batch_size: int,
    max_batches: int,
    tolerance: float,
    speed: Array,
    rng: np.random.Generator,
) -> tuple[Array, np.ndarray]:
    """Estimate each particle's control, adding batches of rollouts until it settles (II-B1).

    Parameters
    ----------
    drift, observe : Kernel
    states : ndarray, shape (n, m)
    sigma : ndarray of shape (m, m), or StateNoise
    dt, steps : float, int
        The target lies `steps` steps of length `dt` ahead.
    target : Likelihood
        The observation, or pseudo-observation, to aim at.
    reading : int or None
        An index into `SENSITIVITIES`. None is the adjoint.
    batch_size, max_batches, tolerance : int, int, float
        The paper's K, its cap on the number of batches, and its epsilon_u.
    speed : ndarray, shape (n, 1)
        Each particle's `drift_norm`.
    rng : numpy.random.Generator

    Returns
    -------
    v : ndarray, shape (n, m)
        The control in the noise's coordinates; ``u = sigma v``.
    batches : ndarray of int, shape (n,)
    """

    def simulate(states: Array, count: int) -> tuple[Array, Array]:
        """Return the g (count K, n) and the sensitivities (count K, n, m) of `count` batches."""
        starts = np.concatenate(count * [states.repeat(batch_size, axis=0)])
        g, slopes = rollouts(drift, observe, starts, sigma, dt, steps, target, reading, rng, count)
        if not g.dot(g) + np.vdot(slopes, slopes) < np.inf:  # a quick look for NaN or infinity
            blown_up = ~np.isfinite(g + slopes.sum(axis=1))
            g[blown_up] = 1e300  # such a rollout gets no say
            slopes[blown_up] = 0.0
        # The rollouts came by batch and then by particle. Give each particle a column.
        places = np.arange(len(g)).reshape(count, -1, batch_size).mT.reshape(-1, len(states))
        return g.take(places), slopes.take(places, axis=0)

    def estimate(states: Array, g: Array, sensitivities: Array) -> tuple[Array, Array]:
        """Return v and u, both (n, m), by eqs. (8) to (10)."""
        # Taking the lowest cost from each g scales Phi and its gradient alike, so it leaves their
        # ratio as it is, and keeps them from underflowing.
        shifted = g - g.min(axis=0)
        sigma_here = sigma_at(sigma, states, drift.start)
        v = feedback_control(sigma_here, phi(shifted), grad_phi(shifted, sensitivities))
        return v, times_vectors(sigma_here, v)

    # Eq. (14) compares two estimates, so the first two batches are simulated together.
    batch = min(2, max_batches)
    g, sensitivities = simulate(states, batch)
    _, previous_u = estimate(states, g[:batch_size], sensitivities[:batch_size])
    v, u = estimate(states, g, sensitivities)
    batches = np.full(len(states), batch)
    unsettled = np.arange(len(states))
    while batch < max_batches:
        # Eqs. (13) and (14). Those that have settled keep their control, and the others go on.
        u_hat = normalised_control(u, speed)
        previous_u_hat = normalised_control(previous_u, speed)
        (going_on,) = (control_variation(u_hat, previous_u_hat) > tolerance).nonzero()
        if len(going_on) == 0:
            break
        unsettled = unsettled[going_on]
        states = states.take(going_on, axis=0)
        speed = speed.take(going_on, axis=0)
        previous_u = u.take(going_on, axis=0)

        new_g, new_sensitivities = simulate(states, 1)
        g = np.concatenate([g.take(going_on, axis=1), new_g])
        sensitivities = np.concatenate([sensitivities.take(going_on, axis=1), new_sensitivities])
        v[unsettled], u = estimate(states, g, sensitivities)
        batch += 1
        batches[unsettled] = batch
    return v, batches


def rollouts(
    drift: Kernel,
    observe: Kernel,
    starts: Array,
    sigma: Sigma,
    dt: float,
    steps: int,
    target: Likelihood,
    reading: int | None,
    rng: np.random.Generator,
    batches: int = 1,
) -> tuple[Array, Array]:
    """Simulate one uncontrolled path eta from each of `starts` (n, m) up to the target's time.

    If the starts are several equal `batches`, each gets the noise that a call of its own would.

    Returns
    -------
    cost : ndarray, shape (n,)
        g at the end of each path: the exponent in eq. (9).
    sensitivity : ndarray, shape (n, m)
        How that cost changes with the start: the rest of the integrand of eq. (10).
    """
    n, m = starts.shape
    dW = [brownian_increments(rng, dt, steps, n // batches, m) for _ in range(batches)]
    path = sample_paths(drift, sigma, starts, dt, np.concatenate(dW, axis=1))
    cost, gradient = cost_and_gradient(observe, path[steps], target)
    if reading in (PRINTED, TRANSPOSED):
        return cost, printed_sensitivity(drift, path, dt, gradient, reading == TRANSPOSED)
    return cost, rk4_adjoint(drift, path, dt, gradient)


@loop
def printed_sensitivity(
    drift: Kernel, path: Array, dt: float, gradient: Array, transpose: bool
) -> Array:
    """Return `sensitivity_as_printed` (n, m) along `path` (steps + 1, n, m), for `gradient` (n, m).

    With `transpose`, the exponential is transposed.
    """
    integrals = integrated_jacobians(drift, path, dt)
    result = np.empty(gradient.shape)
    for i in range(len(gradient)):
        integral = integrals[i].T.copy() if transpose else integrals[i]
        assign(result[i], sensitivity_as_printed(integral, gradient[i]))
    return result
