"""The assimilation loop: `cycle` is one turn of it, and a `Stream` turns it at each observation."""

import copy
import math
import time
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from tqdm import tqdm

from . import intake
from .divergence import LostTrackWarning, impossible_observation, note_end_of_table
from .hooks import checked
from .interval import Interval
from .observations import Observations
from .problem import Problem
from .records import Keep, Records, Stages
from .results import Result
from .sampling import Purpose, Seed, entropy_of, gaussian, stream
from .support import checks, dates, pickling
from .support.checks import Array
from .support.compiled import starting_at
from .support.threads import one_thread
from .tracking import Watch, blind_forecast
from .weights import Ensemble, equally_weighted, log_total


def cycle(filter: Any, ensemble: Ensemble, interval: Interval, rng: Generator) -> Stages:
    """Take `ensemble` from one observation to the next: the algorithm of Section II-A.

    An ensemble is the particles' `states` (N, m) and their `log_weights` (N,), with some notes for
    the records. ``bare()`` hands on those two arrays without the notes.
    """
    prior = filter.forecast(ensemble, interval, rng)  # eq. (4), or eqs. (3) and (11)
    updated = filter.update(prior.bare(), interval, rng)  # eq. (5), or eq. (12)
    posterior = normalised(updated, interval.end)  # eq. (6)
    resampled = filter.resample(posterior.bare(), rng)
    return Stages(ensemble, prior, posterior, resampled)


def normalised(ensemble: Ensemble, time: float) -> Ensemble:
    """Return the ensemble with weights that sum to 1, eq. (6), at an observation's `time`."""
    total = log_total(ensemble.log_weights)
    if not math.isfinite(total):
        raise impossible_observation(time)
    return ensemble._replace(log_weights=ensemble.log_weights - total)


class Stream:
    """A filter at work, which takes one observation at a time. `Filter.start` returns one.

    It can be copied, or pickled and resumed.

    Attributes
    ----------
    ensemble : Ensemble
        The particles at `time`, after any resampling.
    """

    def __init__(self, filter: Any, problem: Problem, seed: Seed, history: Keep) -> None:
        checks.instance("problem", problem, Problem)
        checks.choice("history", history, (False, True, "analysis"))
        filter.check_size(problem, [0], history)
        self.filter = filter
        self.problem = problem
        self._entropy = entropy_of(seed)
        self._rng = stream(self._entropy, Purpose.PARTICLES)
        self._control_rng = stream(self._entropy, Purpose.CONTROL)
        self._start_judged = False
        states = gaussian(self._rng, problem.prior_mean, problem.prior_root, filter.n_particles)
        # Where the stream stands. `_assimilate` changes all of these at once.
        self.ensemble = equally_weighted(states)
        self._time = problem.clock.origin
        self._number = 0  # of observations so far
        self._memory = None
        self._watch = Watch(filter.cure)
        self._draws = self._generators_states()
        self._records = Records(self._time, self.ensemble, history)

    @property
    def time(self) -> Any:
        """The time of the last observation, or the problem's start before the first."""
        return self.problem.clock.labels(self._time)

    def update(
        self, t: Any, y: Any = None, noise: ArrayLike | None = None, *, progress: bool = False
    ) -> None:
        """Assimilate the observation `y` (d,), made at time `t`. NaN marks a missing component.

        `y` may be a dictionary or a Series, by name, and `noise` its variances.
        ``update(observations)`` takes several in turn, with a bar if `progress`. After an error or
        an interruption, the stream is as it was after its last whole observation.
        """
        clock = time.perf_counter()
        observations = intake.for_problem(self.problem, t, y, noise)
        times, steps = self._schedule(observations)
        # Made anew at each call, in case a parameter of the model has changed since the last.
        drift = self.problem.drift_kernel()
        observe = self.problem.observation_kernel()
        state_noise = self.problem.state_noise()
        # Take back whatever a cycle that did not finish has drawn.
        self._rng.bit_generator.state, self._control_rng.bit_generator.state = self._draws

        rows: Any = zip(times.tolist(), steps, self.problem.likelihoods(observations), strict=True)
        if progress:
            rows = tqdm(rows, total=len(steps), unit="observation")
        with one_thread(), np.errstate(all="ignore"):  # blow-ups are reported, with their time
            for end, count, (likelihood, variances) in rows:
                interval = Interval(
                    problem=self.problem,
                    time=self._time,
                    dt=(end - self._time) / max(count, 1),
                    steps=count,
                    steps_left=count,
                    likelihood=likelihood,
                    noise=variances,
                    number=self._number,
                    control_rng=self._control_rng,
                    memory=self._memory,
                    keep_steps=self._records.keep_steps,
                    keep_controls=bool(self._records.history),
                    drift=starting_at(drift, self._time),
                    observe=observe,
                    state_noise=state_noise,
                )
                try:
                    self._assimilate(interval, end)
                except BaseException as error:
                    # After Ctrl-C, the thread of `with_noise` may still draw from the old one.
                    self._rng = copy.deepcopy(self._rng)
                    note_end_of_table(error, self._time, end)
                    raise
        self._records.seconds += time.perf_counter() - clock
        self._warn_if_lost()

    def forecast(self, times: Any) -> Result:
        """Return the prediction for later `times` (K,), and change nothing.

        It is what `update` would give if nothing were observed at those times, so the result's
        `analysis_mean`, `analysis_cov` and `to_frame()` hold the prediction.
        """
        records = Records(self._time, self.ensemble, self._records.history, self._number)
        future = copy.deepcopy(self, {id(self._records): records, id(self._watch): Watch("")})
        future._start_judged = True
        times = dates.times("times", times)
        future.update(Observations(times, np.full((len(times), self.problem.obs_dim), np.nan)))
        return future.result()

    def result(self) -> Result:
        """Return everything so far. The stream can go on afterwards."""
        return self._records.result(self.problem, self._number, self._watch)

    def _assimilate(self, interval: Interval, end: float) -> None:
        """Run one `cycle`, up to the time `end`, with the bookkeeping before and after it."""
        blind = None  # needed only to judge the filter, and no part of the algorithm
        if self.filter.looks_ahead and interval.observed:
            blind = blind_forecast(self.ensemble, interval, self._entropy)
        if self.problem.observer.log_density is not None and interval.observed:
            interval = interval.softened((blind or self.ensemble).states)

        filter = checked(self.filter, interval)  # this leaves our own filters as they are
        stages = cycle(filter, self.ensemble, interval, self._rng)

        watch = Watch("")  # to be a shallow copy, which `copy.copy` is slow to make
        vars(watch).update(vars(self._watch))
        unbiased = self.filter.unbiased_covariance
        self._records.add(end, interval, stages, blind or stages.prior, watch, unbiased)
        # Only this moves the stream on. It is a single call, so Ctrl-C cannot leave it half done.
        vars(self).update(
            ensemble=stages.resampled.bare(),
            _time=end,
            _number=self._number + 1,
            _memory=stages.prior.memory,
            _watch=watch,
            _draws=self._generators_states(),
        )

    def _schedule(self, observations: Observations) -> tuple[Array, list[int]]:
        """Return the observations' times in the model's units, and the steps up to each."""
        times = self.problem.clock.numbers(observations.times)
        if times[0] < self._time:
            expected = f"times from the last observation's on, {self.time}"
            raise checks.invalid("times", expected, observations.times[0])
        if not self._start_judged:
            seen = sorted({*times.tolist(), self._time if self._number else times[0]})
            intake.warn_if_far(self.problem.clock, seen)
            self._start_judged = len(seen) > 1
        steps = self.problem.count_steps(times, self._time).tolist()
        self.filter.check_size(self.problem, steps, self._records.history)
        return times, steps

    def _warn_if_lost(self) -> None:
        if message := self._watch.message:
            self._watch.message = ""  # once a run
            if self.problem.time_unit is not None:
                message += f" That time is {self.problem.clock.labels(self._watch.lost_at)}."
            checks.warn(message, LostTrackWarning)

    def _generators_states(self) -> tuple[Any, Any]:
        return self._rng.bit_generator.state, self._control_rng.bit_generator.state

    def __deepcopy__(self, memo: dict[int, Any]) -> "Stream":
        memo[id(self.problem)] = self.problem  # shared, so that a copy follows its parameters
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def __getstate__(self) -> bytes:
        return pickling.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickling.loads(state))
