"""Twin experiments: simulate a truth, observe it, and see how well a filter finds it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .divergence import blow_up, diverged, note_end_of_table
from .integrate import brownian_increments, sample_paths
from .observations import Observations, variances
from .problem import Problem, time_grid
from .sampling import Purpose, Seed, entropy_of, gaussian, square_root, stream
from .support import checks, dates
from .support.checks import Array
from .support.compiled import evaluate, starting_at


@dataclass(frozen=True, eq=False)
class Twin:
    """A simulated truth and its observations.

    Attributes
    ----------
    times : ndarray or DatetimeIndex, shape (T,)
        The problem's start, and the end of every integrator step.
    states : ndarray, shape (T, m)
    observations : Observations
    """

    times: dates.Times
    states: Array
    observations: Observations

    @property
    def observed_states(self) -> Array:
        """The truth at the observation times, with shape (K, m)."""
        return self.states[self.times.searchsorted(self.observations.times)]


def simulate(
    problem: Problem,
    times: Any,
    seed: Seed = None,
    *,
    start: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> Twin:
    """Simulate eq. (1): one path of the signal, and a noisy observation at each of `times`.

    Parameters
    ----------
    problem : Problem
    times : array_like, shape (K,)
        The observation times, in order, from the problem's start on.
    seed : int or numpy.random.Generator, optional
    start : array_like, shape (m,), optional
        The true state at the problem's start. By default it is drawn from the prior.
    noise : array_like, shape (K,) or (K, d), optional
        The variance of each observation, in place of the observer's.

    Returns
    -------
    Twin
    """
    checks.instance("problem", problem, Problem)
    if problem.observer.log_density is not None:
        fix = "Simulate without it, and draw your own observations from twin.observed_states"
        received = f"one with a log_density, from which nothing can be drawn. {fix}"
        raise checks.invalid("observer", "Gaussian noise", received)
    clock = problem.clock
    times = clock.numbers(dates.times("times", times))
    steps = problem.count_steps(times, clock.origin)
    if noise is not None:
        noise = variances(noise, np.full((len(times), problem.obs_dim), True))
    entropy = entropy_of(seed)
    rng = stream(entropy, Purpose.TRUTH)
    state = gaussian(rng, problem.prior_mean, problem.prior_root, 1)
    if start is not None:
        state = checks.vector("start", start, problem.dim)[None]

    drift = problem.drift_kernel()
    sigma = problem.state_noise() or problem.dispersion
    grid = time_grid(times, steps, clock.origin)
    t = clock.origin
    pieces = [state]
    with np.errstate(all="ignore"):  # a blow-up is reported below, with its time
        for end, n_steps in zip(times.tolist(), steps.tolist(), strict=True):
            dt = (end - t) / max(n_steps, 1)
            dW = brownian_increments(rng, dt, n_steps, 1, problem.dim)
            try:
                path = sample_paths(starting_at(drift, t), sigma, state, dt, dW)
            except IndexError as error:
                note_end_of_table(error, t, end)
                raise
            t = end
            state = path[-1]
            pieces.append(path[1:, 0])
        states = np.concatenate(pieces)
        if (lost := diverged(states)).any():
            raise blow_up("The simulated truth", grid[lost.argmax()])
        exact = evaluate(problem.observation_kernel(), states[steps.cumsum()], problem.obs_dim)
    if (undefined := diverged(exact)).any():
        received = f"{exact[undefined][0]} at t = {times[undefined][0]:.6g}"
        raise checks.invalid("operator", "finite values along the simulated truth", received)
    rng = stream(entropy, Purpose.OBSERVATIONS)
    if noise is None:
        values = gaussian(rng, exact, square_root(problem.noise_cov), len(times))
    else:
        values = rng.normal(exact, np.sqrt(noise))
    angles = problem.period > 0
    values[:, angles] %= problem.period[angles]
    observations = Observations(clock.labels(times), values, noise, problem.observer.names)
    return Twin(clock.labels(grid), states, observations)
