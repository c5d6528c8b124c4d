"""Monte Carlo studies: many twin experiments, each given to every filter."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import joblib
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from tqdm import tqdm

from .divergence import DivergenceError, DivergenceWarning
from .filters import Filter
from .metrics import scores
from .observations import Observations
from .problem import Problem, time_grid
from .records import Keep
from .results import Result
from .sampling import Purpose, Seed, entropy_of, stream
from .support import checks, dates
from .support.checks import Array
from .support.cluster import connect
from .twin import Twin, simulate

Measure = Callable[[Result, Twin], Mapping[str, Any]]
_TASKS_PER_WORKER = 8  # enough to even out the load and to move the progress bar
_MOST_RUNS_PER_TASK = 50


def run_seed(seed: int, run: int) -> int:
    """Return the seed of run number `run` in a study, for both `simulate` and `Filter.run`."""
    return entropy_of(stream(seed, Purpose.STUDY, run))


def monte_carlo(
    problem: Problem,
    times: Any,
    filters: Mapping[str, Filter],
    runs: int | Sequence[int] = 100,
    seed: Seed = 0,
    n_jobs: int | None = None,
    *,
    truth: Literal["new", "fixed"] | Twin = "new",
    measure: Measure | None = None,
    history: Keep = False,
    scheduler: str | None = None,
    progress: bool = True,
    noise: ArrayLike | None = None,
) -> pd.DataFrame:
    """Run every filter on the same twin experiments, and score each run.

    Run i depends on `seed` and i alone: not on the number of runs, the workers, or the other
    filters. All filters share its truth, its observations and, at equal size, its first particles.

    Parameters
    ----------
    problem : Problem
    times : array_like, shape (K,)
        The observation times.
    filters : mapping of str to Filter
    runs : int or sequence of int
        How many runs, or which: ``range(100, 200)`` extends a study of 100.
    seed : int or numpy.random.Generator
    n_jobs : int, optional
        Worker processes; -1 means one per core. By default one, or all of a Dask cluster.
    truth : "new", "fixed" or Twin
        A new truth and new observations in each run, those of run 0 in all, or the given ones.
    measure : callable, optional
        ``measure(result, twin)`` returns a dictionary of further columns.
    history : bool or "analysis"
        Passed to `Filter.run`, for a `measure` that needs the particles or the controls.
    scheduler : str, optional
        The address of a Dask scheduler to run on.
    progress : bool
        Whether to draw a progress bar.
    noise : array_like, shape (K,) or (K, d), optional
        The variance of each observation, passed to `simulate`.

    Returns
    -------
    pandas.DataFrame
        One row per filter and run: ``filter``, ``run``, ``rmse_analysis``, ``rmse_pooled``,
        ``rmse_norm``, ``ness``, ``log_likelihood``, ``seconds`` and the others of `metrics.scores`.
        The ``seconds`` leave out compiling. The column ``lost`` stands in for a
        `LostTrackWarning`, so its mean is the share of lost runs.
    """
    checks.instance("problem", problem, Problem)
    times = problem.clock.numbers(dates.times("times", times))
    if isinstance(runs, list | tuple | range):
        numbers = runs
        runs = checks.count("runs", len(numbers))
    else:
        runs = checks.count("runs", runs)
        numbers = range(runs)
    _check_study(problem, times, filters, runs, n_jobs, truth, history)
    if not (measure is None or callable(measure)):
        raise checks.invalid("measure", "a function of a result and a twin", repr(measure))
    seed = entropy_of(seed)
    if isinstance(truth, Twin) and noise is not None:
        raise checks.invalid("noise", "None, since the twin has its observations", "variances")
    if truth == "fixed":
        truth = simulate(problem, times, run_seed(seed, 0), noise=noise)
    twin = truth if isinstance(truth, Twin) else None
    study = _Study(problem.for_workers(), times, dict(filters), seed, twin, measure, history, noise)

    rows = []
    with connect(scheduler) if scheduler is not None else contextlib.nullcontext():
        try:
            parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
        except ValueError:  # the backend "multiprocessing" answers only when all is done
            parallel = joblib.Parallel(n_jobs, batch_size=1)
        # That backend would also use plain pickle, which takes no lambda and no notebook's class.
        score = joblib.delayed(joblib.wrap_non_picklable_objects(study.score, keep_wrapper=False))
        size = math.ceil(runs / (_TASKS_PER_WORKER * max(joblib.effective_n_jobs(n_jobs), 1)))
        size = min(size, _MOST_RUNS_PER_TASK)
        tasks = (numbers[first : first + size] for first in range(0, runs, size))
        with tqdm(total=runs, unit="run", leave=False, disable=not progress) as bar:
            for done in parallel(score(task) for task in tasks):
                rows += done
                bar.update(len(done) // len(filters))
    table = pd.DataFrame(rows)
    if dropped := table["diverged"].sum():
        message = f"{dropped} particles diverged and were dropped; see the column 'diverged'."
        checks.warn(message, DivergenceWarning)
    by_filter = np.arange(len(table)).reshape(runs, len(filters)).T.ravel()
    return table.iloc[by_filter].reset_index(drop=True)


def _check_study(
    problem: Problem, times: Array, filters: Any, runs: int, n_jobs: Any, truth: Any, history: Keep
) -> None:
    checks.within_limit("runs", runs)
    checks.choice("history", history, (False, True, "analysis"))
    if not (isinstance(filters, Mapping) and filters):
        raise checks.invalid("filters", 'a dictionary such as {"PF": BootstrapPF(10)}', filters)
    steps = problem.count_steps(times, origin := problem.clock.origin)
    for name, each in filters.items():
        checks.instance(f"filters[{name!r}]", each, Filter)
        each.check_size(problem, steps.tolist(), history)
    if n_jobs is not None and not (isinstance(n_jobs, int | np.integer) and n_jobs != 0):
        raise checks.invalid("n_jobs", "a number of workers, or -1 for all cores", repr(n_jobs))
    if not isinstance(truth, Twin):
        checks.choice("truth", truth, ("new", "fixed"))
    elif not np.array_equal(truth.times, problem.clock.labels(time_grid(times, steps, origin))):
        raise checks.invalid("truth", "a twin simulated at these times and this dt", "another")


@dataclasses.dataclass
class _Study:
    """All that a worker needs to score some of the runs."""

    problem: Problem
    times: Array
    filters: dict[str, Filter]
    seed: int
    twin: Twin | None
    measure: Measure | None
    history: Keep
    noise: ArrayLike | None
    is_warm: bool = False  # another process gets a copy, and so warms up for itself

    def score(self, runs: Sequence[int]) -> list[dict[str, Any]]:
        """Return one row per run and filter."""
        # The table counts lost runs and dropped particles, and the caller has had other warnings.
        token = checks.QUIET.set(True)
        try:
            if not self.is_warm:
                self._warm_up()
            return [row for run in runs for row in self._score_one(run)]
        finally:
            checks.QUIET.reset(token)

    def _warm_up(self) -> None:
        """Take each filter two steps, so that no timed run includes compiling."""
        problem = self.problem
        y = np.ravel(problem.operator(problem.prior_mean.copy()))
        observations = Observations([problem.clock.origin + 2 * problem.dt], [y])
        for each in self.filters.values():
            with contextlib.suppress(Exception):  # an error that matters will come again
                copy.deepcopy(each).run(problem, observations, 0)
        self.is_warm = True

    def _score_one(self, run: int) -> list[dict[str, Any]]:
        seed = run_seed(self.seed, checks.count("runs", run, minimum=0))
        rows = []
        name = "the truth"
        try:
            twin = self.twin or simulate(self.problem, self.times, seed, noise=self.noise)
            for name, each in self.filters.items():
                fresh = copy.deepcopy(each)  # in case a user's filter changes itself as it runs
                result = fresh.run(self.problem, twin.observations, seed, history=self.history)
                extra = self.measure(result, twin) if self.measure else {}
                rows.append({"filter": name, "run": run, **scores(result, twin), **extra})
        except DivergenceError as error:
            raise DivergenceError(f"Run {run}, {name}: {error}") from error
        return rows
