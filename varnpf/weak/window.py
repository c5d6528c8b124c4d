"""The recent past, which the weak-constraint filter draws again. Not in the paper."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..interval import Interval
from ..sampling import square_root
from ..support.checks import Array
from ..support.compiled import starting_at
from ..weights import Ensemble, moments
from .kalman import carry_through
from .riccati import Gaussian
from .search import Route, free_paths
from .variational import Plan, WeakConstraintProblem


class Stretch(NamedTuple):
    """The stretch from one observation to the next, with what is needed to draw it again."""

    interval: Interval  # the one that ends it
    start: Ensemble  # the filtering ensemble where it starts
    guiding_weights: Array  # the start's weights, given the later observations seen so far
    log_evidence: float = 0.0  # the latest estimate of log p(its observation | earlier ones)
    unobserved: Sequence[Interval] = ()  # any before `interval`, which end in rows of NaN

    @property
    def intervals(self) -> list[Interval]:
        """All its intervals, without their kernels."""
        return [*self.unobserved, self.interval]


class Window(NamedTuple):
    """What the filter remembers from one observation to the next."""

    past: list[Stretch]
    gaussian: Gaussian  # the filtering density where the window starts, by `kalman.carry`
    routes: list[Route]  # the last plans' paths across `past`
    correction: float = 0.0  # to the log-likelihood, for the stretch that has left the window
    waiting: Stretch | None = None  # the stretch since the last observation, if time has moved on
    latest: Gaussian | None = None  # the filtering density now, should the window have to go

    def stretch_to(self, interval: Interval, ensemble: Ensemble) -> Stretch:
        """Return the stretch from the last observation to the end of `interval`."""
        if self.waiting:
            return self.waiting._replace(interval=interval, unobserved=self.waiting.intervals)
        return Stretch(interval, ensemble, ensemble.weights)

    def intervals(self, stretch: Stretch, now: Interval) -> list[Interval]:
        """Return all from the window's start to the end of `stretch`, with the kernels of `now`."""
        return [
            interval._replace(drift=starting_at(now.drift, interval.time), observe=now.observe)
            for each in [*self.past, stretch]
            for interval in each.intervals
        ]


def empty_window(gaussian: Gaussian) -> Window:
    """Return a window that starts now, from `gaussian`."""
    return Window([], gaussian, [[]], latest=gaussian)


def after_gap(
    old: Window, stretch: Stretch, interval: Interval, before: Ensemble, prior: Ensemble
) -> Window:
    """Return the window once the particles have crossed an unobserved `interval`, to `prior`."""
    start = old.latest or _fitted(before)
    latest, plan = coast(start, [interval], [], prior)
    # With no observation to hold it in, a linearised spread outgrows a chaotic model's true one.
    # Then only the particles know where the state may be. In a linear model that is mere chance.
    if (latest.variances > 25 * prior.states.var(axis=0)).any():
        straight = carry_through(start, [interval], plan, bend=False)
        if not np.allclose(latest.variances, straight.variances, atol=0):
            return empty_window(_fitted(prior))
    # The window must fit in memory, however long the gap.
    steps = sum(each.steps for each in stretch.intervals)
    if len(stretch.intervals) > 500 or steps * interval.problem.dim**2 > 10**7:
        return empty_window(latest)
    return old._replace(waiting=stretch, latest=latest)


def coast(
    gaussian: Gaussian, intervals: list[Interval], route: Route, prior: Ensemble
) -> tuple[Gaussian, Plan]:
    """Carry `gaussian` along `route`, and then on unobserved to where the particles are `prior`."""
    task = WeakConstraintProblem(gaussian, intervals)
    plan = task.improve(route + free_paths(task, route))
    if plan.cost == np.inf:
        return _fitted(prior), plan
    return carry_through(gaussian, intervals, plan, bend=True), plan


def _fitted(ensemble: Ensemble) -> Gaussian:
    mean, covariance = moments(ensemble.states, ensemble.weights)
    return Gaussian(mean, square_root(covariance))
