"""What lessons 1 to 4 build in plain NumPy, kept for the later lessons and for the checks.

Each has the name and the arguments that it has in its lesson. States are rows: (m,) for one and
(N, m) for an ensemble. Lesson 2's `normalise` is that of `varnpf.weights`. The last three functions
call the package's compiled loops, with plain arrays for arguments.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import optimize

from varnpf import Problem, paper_problem
from varnpf.integrate import rk4_maruyama
from varnpf.likelihood import likelihoods
from varnpf.support.checks import Array
from varnpf.variational import solve_4dvar, variational_cost
from varnpf.weights import effective_sample_size, normalise, systematic_resample

from .study.settings import Settings

Drift = Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True)
class Setup:
    """All that a student's filter knows of its problem, as plain functions, arrays and numbers.

    Attributes
    ----------
    f, jacobian : callable
        The drift, of one state or of many, and its Jacobian (m, m) at one state.
    sigma : ndarray, shape (m, m)
    dt, steps, substeps : float, int, int
        The length of a step, and how many make an observation interval and a subinterval.
    H, noise_cov : ndarray, shapes (d, m) and (d, d)
        The matrix of the observation operator `h`, and the covariance of its noise.
    rollouts : int
        How many a control is estimated from.
    rollback : float
        The highest price of a control, in nats.
    epsilon : float
        The regularisation of 4D-Var's background.
    """

    f: Drift
    jacobian: Drift
    sigma: Array
    dt: float
    steps: int
    substeps: int
    H: Array
    noise_cov: Array
    rollouts: int
    rollback: float
    epsilon: float

    def h(self, states: Array) -> Array:
        """Return what the instrument would read, with no noise, at one state or at each of many."""
        return states @ self.H.T

    @classmethod
    def of(cls, settings: Settings) -> "Setup":
        """Return Lorenz 63 under `settings`, with steps shortened to fill equal subintervals."""
        subintervals = min(settings.subintervals, settings.steps)
        substeps = math.ceil(settings.steps / subintervals)
        problem = settings.problem()
        epsilon = settings.regularisation
        if epsilon is None:
            epsilon = 5e-7 * settings.prior_variance  # as `VarNudgedPF` has it
        return cls(
            f=lorenz,
            jacobian=lorenz_jacobian,
            sigma=problem.sigma,
            dt=settings.interval / (subintervals * substeps),
            steps=subintervals * substeps,
            substeps=substeps,
            H=np.eye(3)[settings.components],
            noise_cov=problem.noise_cov,
            rollouts=2 * settings.batch_size,  # the fewest that eq. (14) can stop at
            rollback=settings.rollback,
            epsilon=max(epsilon, 1e-10),  # a Cholesky factor needs some
        )


def lorenz(state: Array) -> Array:
    """Return the drift of eq. (16) at one state (3,), or at each of many (N, 3). Lesson 1."""
    x, y, z = state.T
    return np.array([10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z]).T


def lorenz_jacobian(state: Array) -> Array:
    """Return the Jacobian (3, 3) of `lorenz` at one state (3,). Lesson 1."""
    x, y, z = state
    return np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]])


def rk4(f: Drift, x: Array, dt: float) -> Array:
    """Return `x` one Runge-Kutta step later. Lesson 1."""
    k1 = f(x)
    k2 = f(x + dt / 2 * k1)
    k3 = f(x + dt / 2 * k2)
    k4 = f(x + dt * k3)
    return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def observation_cost(states: Array, y: Array, noise_cov: Array) -> Array:
    """Return g (N,), the negative log-likelihood of `y` (m,) up to a constant. Lesson 2."""
    misfit = y - states
    return 0.5 * np.sum(misfit @ np.linalg.inv(noise_cov) * misfit, axis=-1)


def bayes_update(states: Array, log_weights: Array, y: Array, noise_cov: Array) -> Array:
    """Return the log-weights (N,) after eq. (5), from h of the particles (N, d). Lesson 2."""
    return log_weights - observation_cost(states, y, noise_cov)


def resample_if_needed(states: Array, log_weights: Array, rng: Generator) -> tuple[Array, Array]:
    """Return the states (N, m) and log-weights (N,) that start the next forecast. Lesson 2."""
    weights = normalise(log_weights)
    if effective_sample_size(weights) >= len(states) / 2:
        return states, log_weights
    return states[systematic_resample(weights, rng.random())], np.zeros(len(states))


def nudged_step(
    f: Drift, states: Array, log_weights: Array, v: Array, sigma: Array, dW: Array, dt: float
) -> tuple[Array, Array]:
    """Return the states (N, m) and log-weights (N,) after a step of eqs. (3) and (11). Lesson 3."""
    states = rk4(f, states, dt) + (v * dt + dW) @ sigma.T
    return states, log_weights - np.sum(v * dW + 0.5 * v**2 * dt, axis=1)


def control_from_rollouts(costs: Array, sensitivities: Array, sigma: Array) -> Array:
    """Return v (m,), eqs. (8)-(10), from rollouts' costs (K,) and gradients (K, m). Lesson 3."""
    return -sigma.T @ (normalise(-costs) @ sensitivities)


def rollout(start: Array, dW: Array, y: Array, setup: Setup) -> tuple[float, Array]:
    """Return the final cost and its sensitivity (m,), for the increments (steps, m). Lesson 3."""
    shift = 1e-6
    states = np.vstack([start, start + shift * np.eye(len(start))])
    for increment in dW:
        states = rk4(setup.f, states, setup.dt) + increment @ setup.sigma.T
    costs = observation_cost(setup.h(states), y, setup.noise_cov)
    return costs[0], (costs[1:] - costs[0]) / shift


def aim(state: Array, target: Array, horizon: int, setup: Setup, rng: Generator) -> Array:
    """Return one particle's v (m,), for a `target` (d,) that is `horizon` steps ahead. Lesson 3."""
    noise = np.sqrt(setup.dt) * rng.standard_normal((setup.rollouts, horizon, len(state)))
    costs, sensitivities = zip(*(rollout(state, dW, target, setup) for dW in noise), strict=True)
    v = control_from_rollouts(np.array(costs), np.array(sensitivities), setup.sigma)
    price = 0.5 * v @ v * setup.substeps * setup.dt
    return v if price <= setup.rollback else np.zeros_like(v)


def step_jacobian(x: Array, setup: Setup) -> Array:
    """Return the Jacobian (m, m) of the RK4 step from `x` (m,). Lesson 4."""

    def drift_of_both(both: Array) -> Array:
        state = both[:, 0]
        return np.column_stack([setup.f(state), setup.jacobian(state) @ both[:, 1:]])

    return rk4(drift_of_both, np.column_stack([x, np.eye(len(x))]), setup.dt)[:, 1:]


def noise_free_path(start: Array, steps: int, setup: Setup) -> Array:
    """Return the path (steps + 1, m) from `start` (m,). Lesson 4."""
    path = [start]
    for _ in range(steps):
        path.append(rk4(setup.f, path[-1], setup.dt))
    return np.array(path)


def misfit(start: Array, y: Array, steps: int, setup: Setup) -> tuple[float, Array]:
    """Return the observation term of eq. (15), and its gradient (m,) by the adjoint. Lesson 4."""
    path = noise_free_path(start, steps, setup)
    miss = setup.h(path[-1]) - y
    pull = np.linalg.solve(setup.noise_cov, miss)
    gradient = setup.H.T @ pull
    for x in path[-2::-1]:
        gradient = step_jacobian(x, setup).T @ gradient
    return 0.5 * float(miss @ pull), gradient


def whitened_cost(
    z: Array, mean: Array, root: Array, misfit_and_gradient: Callable[[Array], tuple[float, Array]]
) -> tuple[float, Array]:
    """Return eq. (15) and its gradient (m,) in `z`, for the start ``mean + root @ z``. Lesson 4."""
    g, gradient = misfit_and_gradient(mean + root @ z)
    return 0.5 * float(z @ z) + g, z + root.T @ gradient


def four_d_var(mean: Array, B: Array, y: Array, steps: int, setup: Setup) -> Array:
    """Return the path (steps + 1, m) that minimises eq. (15), for `y` (d,) at its end. Lesson 4."""
    root = np.linalg.cholesky(B)

    def cost(z: Array) -> tuple[float, Array]:
        return whitened_cost(z, mean, root, lambda start: misfit(start, y, steps, setup))

    best = optimize.minimize(cost, np.zeros(len(mean)), jac=True, method="L-BFGS-B")
    return noise_free_path(mean + root @ best.x, steps, setup)


def background(states: Array, log_weights: Array, epsilon: float) -> tuple[Array, Array]:
    """Return the weighted mean (m,) and regularised covariance (m, m) of particles. Lesson 4."""
    weights = normalise(log_weights)
    mean = weights @ states
    anomalies = states - mean
    return mean, (anomalies.T * weights) @ anomalies + epsilon * np.eye(len(mean))


def flow(starts: ArrayLike, duration: float, kicks: Array | None = None, dt: float = 0.01) -> Array:
    """Return the paths (steps + 1, n, 3) of Lorenz 63 from `starts` (n, 3), in steps of `dt`.

    They are free of noise, unless `kicks` (steps, n, 3) says what to add after each step.
    """
    starts = np.array(starts, dtype=float, ndmin=2, order="C")
    forcing = np.zeros((round(duration / dt), *starts.shape))
    if kicks is not None:
        forcing += kicks
    return rk4_maruyama(paper_problem().drift_kernel(), starts, dt, forcing)


def observation_term(
    problem: Problem, y: Array, steps: int
) -> Callable[[Array], tuple[float, Array]]:
    """Return the second term of eq. (15), for an observation `y` (d,) that is `steps` ahead.

    It is a function that takes a start (m,), and returns the cost and its gradient (m,).
    """
    f, h, m = problem.drift_kernel(), problem.observation_kernel(), problem.dim
    (likelihood,) = likelihoods(y[None], problem.noise_cov)
    z, root, dt = np.zeros(m), np.eye(m), problem.dt
    # With the background centred on the start, its term and that term's gradient vanish.
    return lambda start: variational_cost(z, f, h, start.copy(), root, dt, steps, likelihood)


def best_path(problem: Problem, mean: Array, B: Array, y: Array, steps: int) -> Array:
    """Return the 4D-Var path (steps + 1, m) towards `y` (d,), from the background (mean, B)."""
    kernels = problem.drift_kernel(), problem.observation_kernel()
    (likelihood,) = likelihoods(y[None], problem.noise_cov)
    return solve_4dvar(*kernels, mean, B, problem.dt, steps, likelihood).path
