"""The paper's experiments: the single run of Table I, and the studies of Tables II and III.

Each takes the `settings` as a keyword, by default the paper's. The studies keep their rows: see
`kept`.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from varnpf.filters import Filter
from varnpf.metrics import analysis_errors, errors
from varnpf.montecarlo import monte_carlo, run_seed
from varnpf.results import Result
from varnpf.twin import Twin, simulate

from ..report.paper import AVERAGE, INITIAL_CONDITIONS
from . import kept, outputs
from .settings import PAPER, Settings, listed

#: The paper's name for each filter that replicates it, and ours.
REPLICAS = {"PF": "PF", "nPF": "nPF printed", "Var-nPF": "Var-nPF printed"}

#: The rows of Table III that its averages cover: all but the star.
NUMBERED_ROWS = [row for row in INITIAL_CONDITIONS if row != "*"]

#: The label of an initial condition that is given as three numbers.
OWN_ROW = "own"

#: How often `table_study` filters each truth: enough to tell its difficulty from a run's luck.
RUNS_PER_TRUTH = 4

_NUDGED = ("nPF", "Var-nPF")


def replicas(*, settings: Settings = PAPER) -> dict[str, Filter]:
    """Return the three filters under the paper's names. By default eq. (10) is as printed."""
    return settings.filters()


def adjoint_filters(*, settings: Settings = PAPER) -> dict[str, Filter]:
    """Return the two nudged filters with the true derivative in eq. (10)."""
    filters = settings.filters("adjoint")
    return {f"{name} adjoint": filters[name] for name in _NUDGED}


def row_of(settings: Settings) -> str:
    """Return the label of the row of Table III from which `settings` start."""
    start = settings.initial_condition
    return start if isinstance(start, str) else OWN_ROW


def row_seed(seed: int, row: str) -> int:
    """Return the seed of one row of Table III, so that the rows are independent."""
    return run_seed(seed, [*INITIAL_CONDITIONS, OWN_ROW].index(row))


def row_study(
    row: str,
    filters: Mapping[str, Filter],
    runs: int,
    seed: int,
    *,
    settings: Settings = PAPER,
    **options: Any,
) -> pd.DataFrame:
    """Run `monte_carlo`, with its `options`, from the initial condition of one row of Table III."""
    start = _from_row(settings, row)
    table = kept.study("row", start, filters, runs, row_seed(seed, row), **options)
    return table.assign(row=row)


def _from_row(settings: Settings, row: str) -> Settings:
    return settings if row == OWN_ROW else replace(settings, initial_condition=row)


def lobe_changes(twin: Twin) -> np.ndarray:
    """Return, for each observation interval, whether the truth's x ends it with another sign."""
    x = np.concatenate([twin.states[:1, 0], twin.observed_states[:, 0]])
    return x[:-1] * x[1:] < 0


def lobe_errors(result: Result, twin: Twin) -> dict[str, float]:
    """Return a run's errors, summed apart over intervals with a lobe change and without one."""
    changed = lobe_changes(twin)
    norms = np.linalg.norm(errors(result, twin)[1:], axis=1).reshape(len(changed), -1).mean(axis=1)
    at_observations = analysis_errors(result, twin)
    scores = {}
    for kind, chosen in (("change", changed), ("stay", ~changed)):
        scores[f"{kind}_intervals"] = chosen.sum()
        scores[f"{kind}_norm"] = norms[chosen].sum()
        scores[f"{kind}_analysis"] = at_observations[chosen].sum()
    return scores


def table_seed(seed: int) -> int:
    """Return the seed of `table_study`, whose truths are not those of the single runs."""
    return run_seed(seed, 1000)


def table_study(
    truths: int,
    seed: int,
    jobs: int,
    scheduler: str | None,
    *,
    settings: Settings = PAPER,
    rows: Iterable[str] = tuple(INITIAL_CONDITIONS),
    adjoint: bool = True,
) -> pd.DataFrame:
    """Run the study behind Tables II and III: in each row, `truths` truths, each filtered again.

    Parameters
    ----------
    truths, seed, jobs, scheduler
    settings
        The row of its initial condition is Table II, and so also has the larger PFs.
    rows
        The rows of Table III to run.
    adjoint
        Whether to add the `adjoint_filters`.

    Returns
    -------
    pandas.DataFrame
        The scores of `monte_carlo`, indexed by (filter, row, truth, run). The `replicas` and the
        larger PFs have `RUNS_PER_TRUTH` runs on each truth and its observations. The adjoint
        readings have run 0 only. Run 0 on truth i is run i of
        ``row_study(row, ..., seed=table_seed(seed))``, so other filters can be paired with it.
    """
    rows = list(rows)
    is_one_row = len(rows) == 1  # several share one bar, so that it gives the time left for all
    parts = []
    for row in tqdm(rows, desc="table", unit="row", leave=False, disable=is_one_row):
        filters = replicas(settings=settings)
        if row == row_of(settings):
            filters |= settings.larger_filters()
        outputs.refuse_ignored_settings(filters.values())
        start = _from_row(settings, row)
        its_seed = row_seed(table_seed(seed), row)
        task = functools.partial(_filter_truths, start, filters, its_seed, RUNS_PER_TRUTH)
        labels = {"seed": seed} | asdict(start) | start.capped
        table = kept.rows(
            "table", task, range(truths), labels, jobs, scheduler, unit="truth", progress=is_one_row
        )
        parts.append(table.assign(row=row).set_index(["filter", "row", "truth", "run"]))
    if adjoint:
        parts.append(adjoint_study(truths, seed, jobs, scheduler, settings=settings, rows=rows))
    return _labelled(pd.concat(parts).sort_index(), settings)


def _labelled(study: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """pandas passes `attrs` on to whatever is cut from a table, or joined from equal ones."""
    study.attrs["settings"] = listed(settings.changed)
    return study


def refuse_other_settings(study: pd.DataFrame, settings: Settings) -> None:
    """Raise `ValueError` if a `table_study` says that it ran under other `settings`."""
    wanted = listed(settings.changed)
    if (made_with := study.attrs.get("settings", wanted)) != wanted:
        papers = "the paper's settings"
        raise ValueError(
            f"This study ran with {made_with or papers}, but its table is for {wanted or papers}. "
            "Run the study again."
        )


def adjoint_study(
    truths: int,
    seed: int,
    jobs: int,
    scheduler: str | None,
    *,
    settings: Settings = PAPER,
    rows: Iterable[str] = tuple(INITIAL_CONDITIONS),
) -> pd.DataFrame:
    """Run the `adjoint_filters` once on each truth of `table_study`, and index them as it does."""
    filters = adjoint_filters(settings=settings)
    options: dict[str, Any] = {"n_jobs": jobs, "scheduler": scheduler, "measure": lobe_errors}
    table = pd.concat(
        row_study(row, filters, truths, table_seed(seed), settings=settings, **options)
        for row in rows
    )
    table = table.assign(truth=table["run"], run=0)
    return _labelled(table.set_index(["filter", "row", "truth", "run"]).sort_index(), settings)


def _filter_truths(
    settings: Settings, filters: Mapping[str, Filter], seed: int, runs: int, truths: list[int]
) -> pd.DataFrame:
    """Score run 0 on each truth, and then runs 1, 2, ... with only the filters' own luck new."""
    problem = settings.problem()
    score = functools.partial(
        monte_carlo, problem, settings.times, filters, n_jobs=1, measure=lobe_errors, progress=False
    )
    first = score(runs=truths, seed=seed)
    parts = [first.assign(truth=first["run"], run=0)]
    for truth in truths:
        its_seed = run_seed(seed, truth)
        twin = simulate(problem, settings.times, its_seed)
        again = score(runs=runs - 1, seed=its_seed, truth=twin)
        parts.append(again.assign(truth=truth, run=again["run"] + 1))
    return pd.concat(parts)


def by_truth(scores: pd.Series, row: str = AVERAGE) -> pd.Series:
    """Return one independent value per truth, from `scores` indexed by (row, truth, run).

    Value i of the row "Avg." is the mean over truth i of each of rows 1 to 10.
    """
    return scores.loc[NUMBERED_ROWS if row == AVERAGE else [row]].groupby("truth").mean()


def runs_with_lobe_change(seed: int, *, settings: Settings = PAPER) -> Iterator[int]:
    """Yield the number of each run whose truth changes lobe in the first interval.

    Under settings that make this rare, every run is yielded: see `lobe_change_is_common`.
    """
    is_common = lobe_change_is_common(seed, settings)
    for run in itertools.count():
        if not is_common or _changes_lobe_at_once(seed, settings, run):
            yield run


@functools.cache
def lobe_change_is_common(seed: int, settings: Settings) -> bool:
    """Return whether at least 10 of the first 100 truths change lobe in the first interval."""
    return sum(_changes_lobe_at_once(seed, settings, run) for run in range(100)) >= 10


def _changes_lobe_at_once(seed: int, settings: Settings, run: int) -> bool:
    its_seed = run_seed(row_seed(seed, row_of(settings)), run)
    return bool(lobe_changes(simulate(settings.problem(), settings.times[:1], its_seed))[0])


@dataclass(frozen=True)
class SingleRun:
    """One twin experiment, its seed, and each filter's result, with history.

    The nudged filters' `results` have names such as "nPF printed". They cover the readings
    "printed" and "adjoint" of eq. (10), and that of the `settings`.
    """

    seed: int
    twin: Twin
    results: dict[str, Result]
    settings: Settings = PAPER

    @property
    def replicas(self) -> dict[str, Result]:
        """The results with the `settings`' reading of eq. (10), under the paper's names."""
        nudged = {name: self.results[f"{name} {self.settings.sensitivity}"] for name in _NUDGED}
        return {"PF": self.results["PF"], **nudged}


def single_run(seed: int, *, settings: Settings = PAPER) -> SingleRun:
    """Return the run of Figs. 3-5: the first of `runs_with_lobe_change`.

    The choice looks at the truth alone, never at how the filters fare.
    """
    problem = settings.problem()
    number = next(runs_with_lobe_change(seed, settings=settings))
    chosen = run_seed(row_seed(seed, row_of(settings)), number)
    twin = simulate(problem, settings.times, chosen)
    filters = {"PF": settings.filters()["PF"]}
    for name, reading in itertools.product(_NUDGED, ("printed", "adjoint", settings.sensitivity)):
        filters[f"{name} {reading}"] = settings.filters(reading)[name]
    outputs.refuse_ignored_settings(filters.values())
    results = {}
    for name, each in filters.items():
        each.run(problem, twin.observations, chosen)  # so that the next compiles nothing
        results[name] = each.run(problem, twin.observations, chosen, history=True)
    return SingleRun(chosen, twin, results, settings)


def single_run_scores(result: Result, twin: Twin) -> dict[str, float]:
    """Return what the paper reports of its single run, beyond `metrics.scores`."""
    scores = {
        "first prior nESS": result.prior_ness[0],
        "first posterior nESS": result.ness[0],
        "4D-Var time share": result.variational_seconds / result.seconds,
    }
    if controls := result.controls:
        scores["rollback fraction"] = controls.rolled_back.mean()
        scores["most batches"] = controls.batches.max()
        sizes = {
            "control": controls.magnitude("proposed"),
            "control applied": controls.magnitude("applied"),
            "ratio": controls.ratio("proposed"),
            "ratio applied": controls.ratio("applied"),
        }
        for name, values in sizes.items():
            scores[f"mean {name}"] = values.mean()
            scores[f"max {name}"] = values.max()
    return scores


def repeated_single_runs(
    filters: Mapping[str, Filter],
    count: int,
    seed: int,
    *,
    settings: Settings = PAPER,
    **options: Any,
) -> pd.DataFrame:
    """Score the first `count` runs that could have been the single run, by (filter, run).

    Of the `options` of `monte_carlo`, it heeds ``measure``, ``n_jobs`` and ``scheduler``.
    """
    row = row_of(settings)
    table = kept.study(
        "single",
        settings,
        filters,
        list(itertools.islice(runs_with_lobe_change(seed, settings=settings), count)),
        row_seed(seed, row),
        options.get("n_jobs"),
        scheduler=options.get("scheduler"),
        measure=options.get("measure", single_run_scores),
        history=True,
    )
    return table.assign(row=row).set_index(["filter", "run"]).sort_index()


def single_run_study(
    runs: int, seed: int, jobs: int, scheduler: str | None, *, settings: Settings = PAPER
) -> pd.DataFrame:
    """Score the three `replicas` on ``3 * runs`` runs like Table I's, indexed by (filter, run)."""
    filters = replicas(settings=settings)
    return repeated_single_runs(
        filters, 3 * runs, seed, settings=settings, n_jobs=jobs, scheduler=scheduler
    )
