"""The filter: plan ways through the last few intervals, then draw the particles along them.

None of its ideas is new: the notebook ``08_weak_constraint`` derives it and names its relatives.
"""

import time
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from ..divergence import impossible_observation
from ..filters import BootstrapPF, Relative
from ..interval import Interval, advance
from ..problem import Problem
from ..records import Keep
from ..results import Solve
from ..sampling import square_root
from ..support import checks
from ..support.checks import Array
from ..weights import (
    Ensemble,
    effective_sample_size,
    equally_weighted,
    log_total,
    moments,
)
from .kalman import carry, carry_through
from .riccati import Gaussian
from .safeguards import check_jacobians, has_changed, remembered, warn_if_unanchored
from .sampler import Antithetic, Sampler
from .search import SCOUTS, Search
from .variational import Plan, WeakConstraintProblem
from .window import Stretch, Window, after_gap, coast, empty_window

_SMALL = 20  # an ensemble of this size can neither stand for a density nor spare any particle
_Past = Stretch  # the names under which release 0.2 pickled these
_Window = Window


@dataclass(frozen=True)
class WeakVarNudgedPF(BootstrapPF):
    """A particle filter steered at every step by weak-constraint 4D-Var.

    At each observation it finds the minima of 4D-Var over the last few intervals, and draws those
    intervals afresh under their feedback laws. The weights correct for that exactly. The one
    approximation is the density where the window starts: a Gaussian for up to 20 particles, which
    gives way to the particles themselves as N grows. So the filter converges to the exact one.
    That Gaussian needs observations to hold it in: give a useless one as NaN, not a huge variance,
    which draws a `LostTrackWarning`.

    A row of NaN does not count as an observation. If the model's parameters change, the window
    starts anew there. Unless the filter is `exact`, it refuses a wrong Jacobian. It is ours, not
    the paper's. For release 0.1's sampler, give it ``exact=True, window=2``.

    Parameters
    ----------
    n_particles : int
    exact : bool
        Start each window from the particles alone. The likelihood is then unbiased at any N, but
        with weak noise a small ensemble loses the truth for good. An observer's `log_density`
        implies this.
    window : int
        Back over how many observations the particles are drawn afresh. More than 1 lets an
        observation correct their recent past, which resampling cannot do in high dimensions.
    antithetic : bool
        Whether neighbouring particles get opposite noise, which steadies the mean.
    defensive : float
        The share of the particles beyond the first 20 that move as in the plain PF. They bound the
        weights, and find what the plan misses, such as a second mode.
    regularisation : float
        A variance that is added to the particles' share of the background's covariance. It affects
        only where the model is linearised. By default a tenth of each component's own variance.
    starts : int
        How many kinds of first guess may be tried, from 1 to 4: the last plans' paths, the best
        noisy path that no plan explains, a straight line to the observation, a second such path.
    plausible : float
        Above this quantile of the cost's chi-squared law, even unpromising guesses are tried.
    max_iterations, tolerance : int, float
        Gauss-Newton stops when the cost changes by less than `tolerance` nats.
    rollback : float
        If the plan's noise would cost more than this many nats per state component, the
        observation is taken for an outlier. That interval then has no control, as when no plan is
        finite, and its solve counts as unconverged. Bayes' update is the same, but the Gaussian
        does not learn of that observation.
    resample_below : float
        As for `BootstrapPF`, before an interval without control.
    """

    _: KW_ONLY
    exact: bool = False
    window: int = 3
    antithetic: bool = True
    defensive: float = 0.2
    regularisation: float = Relative(0.1)
    starts: int = 4
    plausible: float = 0.9
    max_iterations: int = 20
    tolerance: float = 0.1
    rollback: float = 300.0
    cure: ClassVar[str] = "use more particles, a longer window, and exact=False"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("window", "starts", "max_iterations"):
            self._check(name, checks.count)
        for name in ("defensive", "plausible"):
            self._check(name, checks.fraction)
        self._check("regularisation", checks.number, zero=True)
        self._check("tolerance", checks.number)
        self._check("rollback", checks.number, zero=True, infinite=True)
        checks.choice("starts", self.starts, (1, 2, 3, 4))
        if self.jitter:
            raise checks.invalid("jitter", "0, since this filter has its own kernels", self.jitter)
        for name in ("exact", "antithetic"):
            checks.choice(name, getattr(self, name), (False, True))

    def forecast(self, ensemble: Ensemble, interval: Interval, rng: Generator) -> Ensemble:
        """Slide the window on to `interval`, plan ways through it, and follow them."""
        problem = interval.problem
        clock = time.perf_counter()
        noise: Any = Antithetic(rng) if self.antithetic else rng
        old = interval.memory or empty_window(Gaussian(problem.prior_mean, problem.prior_root))
        now = remembered(interval, ensemble.states)
        stretch = old.stretch_to(now, ensemble)
        if not interval.observed:
            # Only the model moves the particles. The next observation will draw this again.
            prior = advance(ensemble, interval, noise)
            new = after_gap(old, stretch, interval, ensemble, prior)
            return prior._replace(lookahead_ness=_ness(ensemble), memory=new)
        if self._share(problem):
            check_jacobians(interval, ensemble)
            warn_if_unanchored(interval, ensemble.states)
        intervals = old.intervals(stretch, interval)
        # The past can be drawn again only by the model that made it.
        changed = any(map(has_changed, intervals[:-1]))
        if changed:
            old = empty_window(old.latest)  # type: ignore[arg-type]
            stretch = old.stretch_to(now, ensemble)
            intervals = intervals[-1:]
        past = [*old.past, stretch]

        # 1. The density where the window starts is a mixture of Gaussian kernels.
        share = 1.0 if intervals[0].number == 0 else self._share(problem)
        centres, root, background = self._kernels(past[0], old.gaussian, share)

        # 2. Find the likely ways from there, through every observation in the window.
        task = WeakConstraintProblem(background, intervals)
        search = Search(task, self.max_iterations, self.tolerance)
        plans = search.run(old.routes, stretch.start, self.starts, self.plausible)
        if not plans or plans[0].effort > self.rollback * problem.dim:
            return self._without_control(ensemble, intervals, old, rng, clock)
        best = plans[0]
        solve = _record(intervals[0].time, best, best.converged, clock)

        # 3. Draw the particles along them. That estimates the earlier likelihoods anew.
        plain = int(self.defensive * max(self.n_particles - _SMALL, 0))
        sampler = Sampler(plans, self.n_particles, plain, noise)
        prior, drawn = self._draw(sampler, past, intervals, centres, root, rng)
        revision = sum(each.log_evidence for each in drawn[:-1]) + old.correction
        revision -= sum(each.log_evidence for each in old.past)

        # 4. Carry the Gaussian across the stretch that leaves the window.
        latest = carry_through(old.gaussian, intervals, best, bend=changed)
        new = Window(drawn, old.gaussian, [plan.paths for plan in plans], latest=latest)
        if len(drawn) == self.window:
            count = len(drawn[0].intervals)
            gaussian, evidence = carry(old.gaussian, intervals[:count], best.legs[:count])
            new = new._replace(
                past=drawn[1:],
                gaussian=gaussian,
                routes=[route[count:] for route in new.routes],
                correction=self._share(problem) * (evidence - drawn[0].log_evidence),
            )
        return prior._replace(solves=(solve,), revised_evidence=revision, memory=new)

    def resample(self, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """Wait: this filter draws anew in `forecast`, when it has seen the next observation."""
        return ensemble

    def check_size(self, problem: Problem, steps: Sequence[int], history: Keep) -> None:
        """Also refuse a function sigma, and a window whose feedback laws would not fit."""
        super().check_size(problem, steps, history)
        if problem.model.sigma is not None:
            received = "a function sigma. Use BootstrapPF, NudgedPF, VarNudgedPF or EnKF"
            raise checks.invalid("model", "a constant diffusion, for WeakVarNudgedPF", received)
        size = sum(sorted(steps)[-self.window :]) * problem.dim**2
        checks.within_limit("steps in the window x dimension x dimension", size)
        checks.within_limit("rollouts x steps x dimension", SCOUTS * max(steps) * problem.dim)
        if size:
            problem.warn_of_cost(needs_matrices=True)

    def _share(self, problem: Problem) -> float:
        """Return h^2, the kernels' share of the variance. About 20 kernels cover any one point."""
        if self.exact or problem.observer.log_density:  # the Gaussian would follow the guide
            return 0.0
        return min(1.0, _SMALL / self.n_particles) ** (2 / problem.dim)

    def _kernels(
        self, first: Stretch, gaussian: Gaussian, share: float
    ) -> tuple[Ensemble, Array, Gaussian]:
        """Return the kernels' centres, their common root, and one Gaussian for 4D-Var."""
        mean, root = gaussian
        states, log_weights = first.start
        if share == 1:
            return equally_weighted(np.tile(mean, (len(states), 1))), root, gaussian
        if share == 0:  # so that nothing depends on the Gaussian, not even that it is finite
            mean = np.zeros_like(mean)
            root = np.zeros_like(root)
        # Drawing the centres in makes room for the kernels' own variance.
        centres = mean + np.sqrt(1 - share) * (states - mean)
        root = np.sqrt(share) * root
        mean, covariance = moments(centres, first.guiding_weights)
        extra: Any = self.regularisation
        if isinstance(extra, Relative):
            extra = extra * states.var(axis=0)
        covariance += root @ root.T + (1 - share) * extra * np.eye(len(mean))
        return Ensemble(centres, log_weights), root, Gaussian(mean, square_root(covariance))

    def _draw(
        self,
        sampler: Sampler,
        past: list[Stretch],
        intervals: list[Interval],
        start: Ensemble,
        root: Array,
        rng: Generator,
    ) -> tuple[Ensemble, list[Stretch]]:
        """Filter through the window, up to just before the last Bayes' update."""
        drawn = []
        sizes = []
        leg = dropped = 0
        for stretch in past:
            states = start.states
            ahead = np.full(self.n_particles, 1 / self.n_particles)
            # Without kernels, it pays to resample at every observation.
            if leg == 0 or not self._share(stretch.interval.problem):
                states, ahead = sampler.start(leg, start, root * (leg == 0), rng.random())
                gained = np.zeros(1)
                sizes.append(effective_sample_size(ahead) / self.n_particles)
            for interval in intervals[leg : leg + len(stretch.intervals)]:
                prior = sampler.cross(leg, states, gained, interval)
                dropped += prior.dropped
                states = prior.states
                leg += 1
            log_likelihood = interval.log_likelihood(states)
            log_evidence = log_total(prior.log_weights + log_likelihood)
            if not (stretch is past[-1] or log_evidence > -np.inf):
                raise impossible_observation(interval.end)
            drawn.append(
                stretch._replace(start=start, guiding_weights=ahead, log_evidence=log_evidence)
            )
            gained = gained + log_likelihood - log_evidence
            start = Ensemble(states, prior.log_weights + log_likelihood - log_evidence)
        return prior._replace(dropped=dropped, lookahead_ness=min(sizes)), drawn

    def _without_control(
        self,
        ensemble: Ensemble,
        intervals: list[Interval],
        old: Window,
        rng: Generator,
        clock: float,
    ) -> Ensemble:
        """Move as the PF does, and empty the window, so that no later plan bends to an outlier."""
        now = intervals[-1]
        prior = advance(super().resample(ensemble, rng), now, rng)
        nothing = now.likelihood._replace(
            value=now.y * np.nan, precision=0 * now.likelihood.precision
        )
        intervals = [*intervals[:-1], now._replace(likelihood=nothing)]
        gaussian, plan = coast(old.gaussian, intervals, old.routes[0], prior)
        solve = _record(intervals[0].time, plan, False, clock)
        memory = empty_window(gaussian)
        return prior._replace(solves=(solve,), lookahead_ness=_ness(ensemble), memory=memory)


def _ness(ensemble: Ensemble) -> float:
    return effective_sample_size(ensemble.weights) / len(ensemble.states)


def _record(start: float, plan: Plan, converged: bool, clock: float) -> Solve:
    path = np.concatenate([plan.paths[0][:1], *(each[1:] for each in plan.paths)])
    return Solve(start, converged, time.perf_counter() - clock, path)
