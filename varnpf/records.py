"""What the loop remembers of each cycle, and the `Result` that it makes of that."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from .divergence import DivergenceWarning
from .integrate import sigma_at, times_vectors
from .interval import Interval, Steps
from .problem import Problem, time_grid
from .results import Controls, History, Observed, Result, Solve
from .smoothing import parents_of
from .support import checks
from .support.checks import Array
from .support.compiled import evaluate
from .tracking import Watch
from .weights import Ensemble, effective_sample_size, moments

Keep = bool | Literal["analysis"]


class Stages(NamedTuple):
    """The ensemble at each stage of one cycle."""

    start: Ensemble
    prior: Ensemble
    posterior: Ensemble
    resampled: Ensemble


class Cycle(NamedTuple):
    """The record of one cycle. The fields from `particles` on are kept only with a history."""

    time: float
    n_steps: int
    mean: Array
    covariance: Any  # an array, or the call that returns it
    ess: float
    prior_ess: float
    y: Array
    innovation: Array
    log_evidence: float
    lookahead_ness: float | None = None
    evaluations: int = 0
    dropped: int = 0
    steps: tuple[Steps, ...] = ()
    solves: tuple[Solve, ...] = ()
    controls: tuple[Any, ...] = ()
    particles: Array | None = None
    weights: Array | None = None
    prior_particles: Array | None = None
    prior_weights: Array | None = None
    parents: np.ndarray | None = None  # of its particles, among those that it started with
    resampled: np.ndarray | None = None  # which of its particles the next cycle starts with
    differences: int = 0  # drift evaluations; always kept, but last, for the sake of old pickles


class Records:
    """The cycles of a run from `ensemble` at time `start`, after so many `earlier` observations."""

    def __init__(self, start: float, ensemble: Ensemble, history: Keep, earlier: int = 0) -> None:
        self.start = start
        self.first = ensemble
        self.history = history
        self.keep_steps = bool(history) and history != "analysis"
        self.earlier = earlier
        self.seconds = 0.0
        self.cycles: list[Cycle] = []

    def add(
        self,
        t: float,
        interval: Interval,
        stages: Stages,
        blind: Ensemble,
        watch: Watch,
        unbiased: bool,
    ) -> None:
        """Record the cycle that ends at time `t`, and show it to the `watch`.

        The forecast `blind` has not seen the observation. With `unbiased`, the covariance divides
        by N - 1.
        """
        start, prior, posterior, resampled = stages
        noted = prior.noting(*posterior.notes)
        log_evidence = noted.log_evidence
        if log_evidence is None:  # an update of one's own
            log_evidence = interval.log_evidence(prior)
        log_evidence += noted.revised_evidence
        weights = posterior.weights
        n, m = posterior.states.shape
        factor = n / max(n - 1, 1) if unbiased else 1
        covariance: Any = partial(_covariance, posterior.states.copy(), weights, factor)
        if n >= max(m, interval.steps):  # or it can wait, as the particles take little memory
            covariance = covariance()
        solves = noted.solves
        if not self.keep_steps:
            solves = tuple(Solve(each.time, each.converged, each.seconds, None) for each in solves)
        record = Cycle(
            time=t,
            n_steps=interval.steps,
            mean=weights.dot(posterior.states),
            covariance=covariance,
            ess=effective_sample_size(weights),
            prior_ess=effective_sample_size(prior.weights),
            y=interval.y,
            innovation=watch.see(interval, blind, posterior, log_evidence),
            log_evidence=log_evidence,
            lookahead_ness=noted.lookahead_ness,
            evaluations=interval.drift.calls.item(),
            dropped=noted.dropped,
            steps=noted.steps,
            solves=solves,
            controls=noted.controls,
        )
        interval.drift.calls[0] = 0
        if interval.problem.uses_differences:
            record = record._replace(differences=int(interval.drift.parameters[-1]))
            interval.drift.parameters[-1] = 0
        if self.history:
            record = record._replace(
                particles=posterior.states,
                weights=weights,
                prior_particles=prior.states,
                prior_weights=prior.weights,
            )
            if np.array_equal(prior.states, posterior.states):  # an EnKF's members are no paths
                record = record._replace(
                    parents=parents_of(prior, start.states),
                    resampled=parents_of(resampled, posterior.states),
                )
        # This also overwrites the record of a cycle that was interrupted at its very end.
        self.cycles[interval.number - self.earlier :] = [record]

    def result(self, problem: Problem, number: int, watch: Watch) -> Result:
        """Return the record up to observation `number`, with the `problem`'s names and dates."""
        cycles = self.cycles[: number - self.earlier]
        n, m = self.first.states.shape
        d = problem.obs_dim
        label = problem.clock.labels

        def column(name: str, *shape: int) -> Array:
            """Return a field of every cycle, (K, *shape)."""
            return np.array([getattr(each, name) for each in cycles]).reshape(-1, *shape)

        analysis_times = column("time")
        counts = column("n_steps").astype(int)
        times = time_grid(analysis_times, counts, self.start)
        rows = counts.cumsum()  # where the observations lie on that grid

        def on_grid(name: str, first: Any, at_observations: Array) -> Array:
            """Return a field of `Steps` at all `times`: NaN where a forecast gave only its end."""
            values = np.full((len(times), *at_observations.shape[1:]), np.nan)
            for row, each in zip(rows.tolist(), cycles, strict=True):
                for steps in each.steps:
                    begin = row + 1 - steps.steps_left
                    values[begin : begin + len(steps.mean)] = getattr(steps, name)
            values[0] = first
            values[rows] = at_observations
            return values

        observe = problem.observation_kernel()

        def observed(states: Array) -> Array:
            """Return h (..., d) at `states` (..., m)."""
            with np.errstate(all="ignore"):
                values = evaluate(observe, states.reshape(-1, m), d)
            return values.reshape(*states.shape[:-1], d)

        first_weights = self.first.weights
        history = None
        if self.history:
            history = History(
                times=label(analysis_times),
                particles=column("particles", n, m),
                weights=column("weights", n),
                prior_particles=column("prior_particles", n, m),
                prior_weights=column("prior_weights", n),
            )
            if (ancestors := _ancestors(cycles, n)) is not None:
                history = replace(
                    history, ancestors=ancestors, predicted=observed(history.particles)
                )
            if self.keep_steps:
                particles = on_grid("particles", self.first.states, history.particles)
                weights = on_grid("weights", first_weights, history.weights)
                history = replace(history, times=label(times), particles=particles, weights=weights)

        dropped = sum(each.dropped for each in cycles)
        if dropped:
            message = f"{dropped} particles diverged and were dropped. A smaller dt may keep them."
            checks.warn(message, DivergenceWarning)
        solves = [solve for each in cycles for solve in each.solves]
        if problem.time_unit is not None:
            solves = [replace(solve, time=label(solve.time)) for solve in solves]
        nudges = [row for each in cycles for row in each.controls]
        controls = [np.array(field) for field in zip(*nudges, strict=True)]
        lookahead = [each.lookahead_ness for each in cycles if each.lookahead_ness is not None]
        mean = column("mean", m)
        ess = column("ess")
        covariances: Any = partial(_stacked, [each.covariance for each in cycles], m)
        return Result(
            times=label(times),
            mean=on_grid("mean", first_weights @ self.first.states, mean),
            step_ness=on_grid("ess", effective_sample_size(first_weights), ess) / n,
            analysis_times=label(analysis_times),
            analysis_mean=mean,
            analysis_cov=covariances,
            ness=ess / n,
            prior_ness=column("prior_ess") / n,
            lookahead_ness=np.array(lookahead) if lookahead else None,
            log_likelihood=float(sum(each.log_evidence for each in cycles)),
            likelihood_reliable=watch.likelihood_reliable,
            innovation=column("innovation", d),
            lost_at=None if watch.lost_at is None else label(watch.lost_at),
            solves=tuple(solves),
            diverged=dropped,
            model_evaluations=sum(each.evaluations for each in cycles),
            difference_evaluations=sum(each.differences for each in cycles),
            seconds=self.seconds,
            history=history,
            controls=Controls(label(controls[0]), *controls[1:]) if controls else None,
            names=problem.names,
            observed=Observed(
                column("y", d), observed(mean), problem.observer.names, problem.period
            ),
        )


def _covariance(states: Array, weights: Array, factor: float) -> Array:
    return factor * moments(states, weights)[1]


def _stacked(covariances: list[Any], m: int) -> Array:
    """Return `Result.analysis_cov` (K, m, m), without holding two copies of it."""
    matrices = (each() if callable(each) else each for each in covariances)
    return np.fromiter(matrices, (float, (m, m)), len(covariances))


def _ancestors(cycles: list[Cycle], n: int) -> np.ndarray | None:
    """Return `History.ancestors` (K, N), or None if any link is unknown."""
    ancestors = np.empty((len(cycles), n), dtype=int)
    resampled: np.ndarray | None = np.arange(n)
    for k, each in enumerate(cycles):
        if resampled is None or each.parents is None:
            return None
        ancestors[k] = resampled[each.parents]
        resampled = each.resampled
    return ancestors


def control_row(
    interval: Interval,
    v: Array,
    rolled_back: np.ndarray,
    batches: np.ndarray,
    dW: Array,
    states: Any = None,
) -> tuple[Any, ...]:
    """Return one row of `Controls`, for the subinterval whose noise is `dW` (steps, N, m).

    A sigma that depends on the state needs the `states` (N, m) where the subinterval starts.
    """
    sigma = sigma_at(interval.dispersion, states, interval.time)
    noise = times_vectors(sigma, dW)
    duration = interval.dt * len(dW)
    step_noise = (interval.dt / np.linalg.norm(noise, axis=-1)).mean(axis=0)
    u = times_vectors(sigma, v)
    return interval.time, duration, u, rolled_back, batches, noise.sum(axis=0), step_noise
