"""The search for the several minima of 4D-Var's cost, one for each mode. Not in the paper."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..integrate import brownian_increments, jacobians
from ..interval import Interval
from ..likelihood import misfit
from ..support.checks import Array
from ..weights import Ensemble, systematic_resample
from .kalman import carry_through
from .variational import Plan, WeakConstraintProblem, paths_across

SCOUTS = 96  # how many noisy paths look for what the plans miss
_MOST_PLANS = 3
_NEGLIGIBLE = 7.0  # a plan with this many nats less mass than the best is dropped

Route = list[Array]  # a path (steps + 1, m) across each of some intervals


class Mode(NamedTuple):
    """A plan, with roughly the inverse of the posterior's covariance at its end."""

    plan: Plan
    precision: Array

    def explains(self, states: Array, chance: float) -> np.ndarray:
        """Return which `states` (..., m) lie in the ellipsoid that is left with this `chance`."""
        gaps = states - self.plan.end
        return np.vecdot(gaps @ self.precision, gaps) < special.chdtri(len(self.precision), chance)


class Search:
    """Solves `task` from first guesses, and keeps the distinct plans."""

    def __init__(self, task: WeakConstraintProblem, max_iterations: int, tolerance: float) -> None:
        self.task = task
        self.max_iterations = max_iterations
        self.tolerance = tolerance
        self._found: list[Mode] = []

    def run(
        self, routes: list[Route], ensemble: Ensemble, starts: int, plausible: float
    ) -> list[Plan]:
        """Continue each of `routes`, then try further guesses, up to `starts` kinds in all.

        The routes end at the last observation but one, where the particles were `ensemble`.
        Returns the plans, the weightiest first.
        """
        for route in routes:
            self._attempt(route, free_paths(self.task, route))
        stretch = self.task.intervals[len(routes[0]) :]
        now = stretch[-1]
        # At the right minimum, twice the cost is about chi-squared, one degree per observed value.
        counts = [np.count_nonzero(~np.isnan(each.y)) for each in self.task.intervals]
        good_enough = special.chdtri(sum(counts), 1 - plausible) / 2
        scouts = scout(ensemble, stretch)
        ends = scouts[-1][-1]
        costs, _ = misfit(now.observe, ends, now.likelihood)
        for kind in ("scout", "line", "scout")[: starts - 1]:
            in_doubt = all(mode.plan.cost > good_enough for mode in self._found)
            if kind == "line":
                if in_doubt:
                    free = free_paths(self.task, routes[0])
                    self._attempt(routes[0], straight_line(free, now))
                continue
            for mode in self._found:
                costs[mode.explains(ends, 0.01)] = np.inf
            best = costs.argmin()  # of those that no plan explains
            if costs[best] < (np.inf if in_doubt else special.chdtri(counts[-1], 0.01) / 2):
                costs[best] = np.inf
                guess = [paths[:, best].copy() for paths in scouts]
                gaps = [
                    np.linalg.norm(each[-1][-1] - guess[0][0]) if each else 0 for each in routes
                ]
                self._attempt(routes[np.array(gaps).argmin()], guess)
        plans = sorted((mode.plan for mode in self._found), key=lambda plan: -plan.log_mass)
        return [p for p in plans[:_MOST_PLANS] if p.log_mass > plans[0].log_mass - _NEGLIGIBLE]

    def _attempt(self, route: Route, guess: Route) -> None:
        if route:
            guess[0][0] = route[-1][-1]
        plan = self.task.solve(route + guess, self.max_iterations, self.tolerance, self._is_old)
        if plan.cost == np.inf or self._is_old(plan):
            return
        _, root = carry_through(self.task.background, self.task.intervals, plan, bend=False)
        covariance = root @ root.T
        if np.isfinite(covariance).all():
            # Without noise it is all but singular, and every other state would look new.
            covariance += np.diag(0.1 * covariance.diagonal() + 1e-300)
            self._found = [mode for mode in self._found if not mode.explains(plan.end, 0.5)]
            self._found.append(Mode(plan, np.linalg.inv(covariance)))

    def _is_old(self, plan: Plan) -> bool:
        """Whether `plan` ends where a known one does, and is not clearly cheaper."""
        return any(
            plan.cost > mode.plan.cost - 1 and mode.explains(plan.end, 0.5) for mode in self._found
        )


def free_paths(task: WeakConstraintProblem, route: Route) -> Route:
    """Return the noise-free paths that go on from the end of `route` to the end of the `task`."""
    start = route[-1][-1] if route else task.background.mean
    return [paths[:, 0] for paths in paths_across(task.intervals[len(route) :], start[None])]


def scout(ensemble: Ensemble, intervals: Sequence[Interval]) -> list[Array]:
    """Return paths (steps + 1, n, m) from `ensemble`, with doubled noise to reach rare modes."""
    rng = intervals[-1].control_rng
    parents = systematic_resample(ensemble.weights, rng.random(), SCOUTS)
    forcings = []
    for interval in intervals:
        dW = brownian_increments(rng, interval.dt, interval.steps, SCOUTS, interval.problem.dim)
        forcings.append(dW @ (2 * interval.problem.sigma.T))
    return paths_across(intervals, ensemble.states[parents], forcings)


def straight_line(free: Route, now: Interval) -> Route:
    """Return a line to the state nearest the end of the route `free` that gives the observation."""
    end = free[-1][-1:]
    gap = now.y - now.h(end)[0]
    H = jacobians(now.observe, end, len(gap))[0]
    usable = np.isfinite(gap + H.sum(axis=1))
    target = end[0] + np.linalg.pinv(H[usable]) @ gap[usable]
    joints = np.cumsum([0] + [len(path) - 1 for path in free])
    line = np.linspace(free[0][0], target, joints[-1] + 1)
    return [line[first : last + 1] for first, last in itertools.pairwise(joints)]
