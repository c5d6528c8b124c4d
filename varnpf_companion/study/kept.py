"""Monte Carlo studies whose rows are kept in runs/*.csv, so that no run is computed twice.

`fingerprints` says which study a task is, and `runfiles` holds its runs. Whenever it is not
certain which code would run, or that a row would come back as it is, we compute and do not keep.
"""

import contextlib
import functools
import hashlib
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from tqdm import tqdm

import varnpf as vp
from varnpf.support import checks
from varnpf.support.cluster import connect

from ..display import tables
from . import fingerprints, outputs, runfiles
from .settings import Settings, as_text, optional_text

_TASKS_PER_WORKER = 4  # enough to even out the load
_MOST_RUNS_PER_TASK = 25  # as much work as an interruption can lose

Task = Callable[[list[int]], pd.DataFrame]


def monte_carlo(
    name: str,
    problem: vp.Problem,
    times: Any,
    filters: Mapping[Any, vp.Filter],
    runs: int | Sequence[int],
    seed: int,
    n_jobs: int | None = None,
    *,
    settings: Settings | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Return what `varnpf.monte_carlo` would, computing only the runs that are not on file.

    Parameters
    ----------
    name
        The start of the file's name, and the label of the progress bar.
    settings
        Those from which the problem and the filters were made, to label each row in the file.
    problem, times, filters, runs, seed, n_jobs, scheduler, progress, **options
        As for `varnpf.monte_carlo`. A study with a model, filter or measure that a notebook
        defines is always computed, as is one whose `seed` is not a number.
    """
    if not _is_repeatable(problem, filters, runs, seed, n_jobs):  # or is wrong, as it will say
        options |= {"scheduler": optional_text(scheduler), "progress": progress}
        return vp.monte_carlo(problem, times, filters, runs, seed, n_jobs, **options)

    outputs.refuse_ignored_settings(filters.values())
    in_file = {str(label): label for label in filters}
    renamed = dict(zip(in_file, filters.values(), strict=True))
    task = functools.partial(_score, problem.for_workers(), times, renamed, int(seed), options)
    numbers = runs if isinstance(runs, Sequence) else range(runs)
    labels = {"seed": seed} | (asdict(settings) | settings.capped if settings else {})
    table = rows(name, task, numbers, labels, n_jobs, scheduler, progress=progress)

    places = {label: place for place, label in enumerate(in_file)}
    table = table.sort_values("filter", key=lambda column: column.map(places), kind="stable")
    return table.assign(filter=[in_file[label] for label in table["filter"]]).reset_index(drop=True)


def _is_repeatable(problem: Any, filters: Any, runs: Any, seed: Any, n_jobs: Any) -> bool:
    """Return whether these arguments plainly name the same runs each time."""

    def is_count(value: Any, least: float) -> bool:
        return (type(value) is int or isinstance(value, np.integer)) and int(value) >= least

    if isinstance(runs, list | tuple | range):
        checks.within_limit("runs", len(runs))
        has_runs = len(runs) > 0 and all(is_count(number, 0) for number in runs)
    else:
        has_runs = is_count(runs, 1)
    has_names = isinstance(filters, Mapping) and 0 < len(filters) == len(set(map(str, filters)))
    has_workers = n_jobs is None or (is_count(n_jobs, -math.inf) and n_jobs != 0)
    is_problem = isinstance(problem, vp.Problem)
    return is_problem and has_names and has_runs and has_workers and is_count(seed, 0)


def study(
    name: str,
    settings: Settings,
    filters: Mapping[Any, vp.Filter],
    runs: int | Sequence[int],
    seed: int,
    n_jobs: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Return `varnpf.monte_carlo` on the problem and the observation times of `settings`.

    Only the runs that are not on file are computed. `name` starts the file's name, and labels the
    progress bar. The other arguments are those of `varnpf.monte_carlo`.
    """
    problem = settings.problem()
    times = settings.times
    return monte_carlo(
        name, problem, times, filters, runs, seed, n_jobs, settings=settings, **options
    )


def rows(
    name: str,
    task: Task,
    numbers: Sequence[int],
    labels: Mapping[str, Any],
    n_jobs: int | None,
    scheduler: str | None,
    *,
    unit: str = "run",
    progress: bool = True,
) -> pd.DataFrame:
    """Return ``task(numbers)``, in the order of `numbers`, from the file as far as it goes.

    `task` is a `functools.partial`, whose arguments are all that its result depends on. It returns
    some rows for each number, which it gives in the column `unit`. The `labels` are further
    columns for the file alone.
    """
    checks.within_limit("runs", len(numbers))
    file = _File.of(name, task, labels, unit)
    found = file.read(numbers) if file else {}
    missing = [number for number in dict.fromkeys(numbers) if number not in found]
    parts = [pd.DataFrame([row for run in found.values() for row in run])] if found else []

    if missing:
        bar = tqdm(
            desc=name,
            total=len(found) + len(missing),
            initial=len(found),
            unit=unit,
            leave=False,
            disable=not progress,
        )
        uses = file.fingerprint.uses if file else None
        with bar:
            for part, code in _in_parallel(task, missing, uses, n_jobs, optional_text(scheduler)):
                if file:
                    file.add(part, code)
                parts.append(part)
                bar.update(part[unit].nunique())

    table = pd.concat([part for part in parts if len(part)], ignore_index=True)
    lines_of = table.groupby(unit).indices
    table = table.iloc[[line for number in numbers for line in lines_of.get(number, ())]]
    if "diverged" in table and (dropped := int(table["diverged"].sum())):
        message = f"{dropped} particles diverged and were dropped; see the column 'diverged'."
        warnings.warn(message, vp.DivergenceWarning, stacklevel=3)
    return table.reset_index(drop=True)


def _score(
    problem: vp.Problem,
    times: Any,
    filters: Mapping[str, vp.Filter],
    seed: int,
    options: Mapping[str, Any],
    runs: list[int],
) -> pd.DataFrame:
    return vp.monte_carlo(problem, times, filters, runs, seed, 1, progress=False, **options)


def _quietly(task: Task, numbers: list[int]) -> pd.DataFrame:
    """`rows` warns once for the whole study, whether or not it was on file."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vp.DivergenceWarning)
        return task(numbers)


def _signed(task: Task, uses: list[Any] | None, numbers: list[int]) -> tuple[pd.DataFrame, str]:
    """Return some runs, and which code this process has: a worker's may be older or newer."""
    return _quietly(task, numbers), "" if uses is None else fingerprints.loaded_code(uses)


def _batches(numbers: list[int], workers: int) -> list[list[int]]:
    """Share out the runs in batches of even size, and as many to each worker.

    Starting and keeping a batch costs as much as a dozen runs of a small PF, so a small study gets
    few batches.
    """
    share = math.ceil(len(numbers) / workers)
    tasks_each = min(math.isqrt(share), _TASKS_PER_WORKER)
    tasks_each = max(tasks_each, math.ceil(share / _MOST_RUNS_PER_TASK))
    count = min(workers * tasks_each, len(numbers))
    return [batch.tolist() for batch in np.array_split(np.array(numbers, dtype=object), count)]


def _in_parallel(
    task: Task,
    numbers: list[int],
    uses: list[Any] | None,
    n_jobs: int | None,
    scheduler: str | None,
) -> Iterator[tuple[pd.DataFrame, str]]:
    with connect(scheduler) if scheduler else contextlib.nullcontext():
        workers = max(joblib.effective_n_jobs(n_jobs), 1)
        batches = _batches(numbers, workers)
        is_here = workers == 1 and not scheduler
        work = functools.partial(_signed, task, None if is_here else uses)
        # Dask would try plain pickle, which sends only the name of a user's class.
        work = joblib.wrap_non_picklable_objects(work, keep_wrapper=False)
        try:
            parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1)
        except ValueError:  # the backend "multiprocessing" answers only when all is done
            parallel = joblib.Parallel(n_jobs, batch_size=1)
        yield from parallel(joblib.delayed(work)(batch) for batch in batches)


class _File:
    """One study's rows, in a file that also has the study's `labels` in each of them."""

    def __init__(
        self,
        path: Path,
        fingerprint: fingerprints.Fingerprint,
        labels: Mapping[str, Any],
        unit: str,
    ) -> None:
        self.path = path
        self.fingerprint = fingerprint
        self.labels = labels
        self.unit = unit

    @classmethod
    def of(cls, name: str, task: Task, labels: Mapping[str, Any], unit: str) -> "_File | None":
        """Return the file of a study, or None if its runs are not to be kept."""
        folder = outputs.runs_folder()
        if folder is None:
            return None
        labels = {column: tables.as_cell(as_text(value)) for column, value in labels.items()}
        fingerprint = fingerprints.of([task, labels])
        if not fingerprint.is_certain:
            return None
        start = re.sub(r"[^\w-]+", "_", name)[:60]
        path = folder / f"{start}-{_digest(fingerprint.inputs)}-{_digest(fingerprint.code)}.csv"
        return cls(path, fingerprint, labels, unit)

    def read(self, numbers: Sequence[int]) -> dict[int, list[dict[str, Any]]]:
        """Return the rows of those runs that are on file, without their labels."""
        on_file = runfiles.read(self.path)
        return {
            number: [self._unlabelled(runfiles.as_values(row)) for row in on_file[number]]
            for number in numbers
            if number in on_file
        }

    def add(self, table: pd.DataFrame, code: str) -> None:
        """Keep whole runs, which a worker with this `code` made. No code means this process."""
        if code and code != self.fingerprint.code:
            warnings.warn(
                "The workers have other code than this process, so their runs are not kept. After "
                "an edit or an upgrade, restart the kernel and any cluster.",
                stacklevel=4,
            )
            return
        runs: runfiles.Runs = {}
        if any(name in table for name in self.labels) or not all(map(_is_plain, table.dtypes)):
            return
        with contextlib.suppress(ValueError):  # a cell that is no number or line of text
            for row in table.to_dict("records"):
                cells = runfiles.as_cells(row) | dict(self.labels)
                runs.setdefault(int(row[self.unit]), []).append(cells)
            runfiles.add(self.path, runs)

    def _unlabelled(self, row: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in row.items() if name not in self.labels}


def _is_plain(dtype: Any) -> bool:
    """Whether pandas gives a column this type again, when it is made from Python's own values."""
    return str(dtype) in ("float64", "int64", "bool", "object", "str")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]
