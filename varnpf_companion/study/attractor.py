"""The two time scales of the noise-free Lorenz 63 attractor, from Section IV-A."""

import numpy as np

from varnpf import paper_problem
from varnpf.sampling import gaussian
from varnpf.support.checks import Array

from ..pieces import flow
from .estimates import Estimate


def points_on_attractor(rng: np.random.Generator, n: int) -> Array:
    """Return `n` independent states (n, 3): draws from the prior, 30 time units later."""
    problem = paper_problem()
    return flow(gaussian(rng, problem.prior_mean, problem.prior_root, n), 30.0)[-1]


def doubling_time(
    seed: int, trajectories: int = 100, duration: int = 100, *, dt: float = 0.01
) -> Estimate:
    """Measure log(2) over the mean rate at which a small error grows.

    Each trajectory has a close neighbour. After each time unit the gap between them is measured
    and shrunk back, so that it never stops being small.
    """
    rng = np.random.default_rng(seed)
    gap = 1e-7
    settling = 5
    dt = 1 / np.ceil(1 / dt - 1e-6)  # so that whole steps make a time unit
    states = points_on_attractor(rng, trajectories)
    errors, growth = rng.standard_normal(states.shape), []
    for _ in range(settling + duration):
        neighbours = states + gap * errors / np.linalg.norm(errors, axis=1, keepdims=True)
        states, neighbours = np.split(flow(np.vstack([states, neighbours]), 1.0, dt=dt)[-1], 2)
        errors = neighbours - states
        growth.append(np.log(np.linalg.norm(errors, axis=1) / gap))
    # An error needs a while to turn into the direction that grows fastest.
    return Estimate.ratio(np.full(trajectories, np.log(2)), np.mean(growth[settling:], axis=0))


def lobe_time(
    seed: int, trajectories: int = 100, duration: int = 100, *, dt: float = 0.01
) -> Estimate:
    """Measure the mean time between changes of lobe, which are changes in the sign of x."""
    states = points_on_attractor(np.random.default_rng(seed), trajectories)
    on_right = flow(states, duration, dt=dt)[:, :, 0] > 0
    changes = np.sum(on_right[1:] != on_right[:-1], axis=0)
    return Estimate.ratio(np.full(trajectories, duration), changes)
