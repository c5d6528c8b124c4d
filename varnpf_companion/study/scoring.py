"""Score any filters on the same twins. Each filter's runs are kept apart from the others'.

So one more filter costs only its own runs, and one that fails takes no other with it.
"""

import functools
import re
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import varnpf as vp
from varnpf.metrics import analysis_errors

from . import kept

#: The columns of `score`. The others are those of `varnpf.monte_carlo`.
COLUMNS = (
    *("run", "rmse_pooled", "rmse_norm", "rmse_analysis", "worst_error", "ness", "step_ness"),
    *("log_likelihood", "lost", "solves", "unconverged", "diverged", "model_evaluations"),
    *("seconds", "variational_seconds", "spread_over_error", "error"),
)

#: A number has blown up, though it is still finite, once it is this many times what it should be.
BLOWN_UP = 1e6


def score(
    problem: vp.Problem,
    times: Any,
    filters: Mapping[str, vp.Filter],
    runs: int,
    seed: int,
    jobs: int | None = None,
    *,
    scheduler: str | None = None,
    labels: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the scores of `varnpf.monte_carlo`, and go on where that would raise an error.

    A run in which a filter raises or blows up has NaN for its scores, and the cause in the column
    ``error``, which is otherwise empty. The `labels` are further columns for the kept files.
    """
    portable = problem.for_workers()
    parts = []
    for name, each in filters.items():
        task = functools.partial(_try_runs, portable, times, each, seed)
        known = {"seed": seed, **(labels or {})}
        file_name = re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:40] or "filter"
        part = kept.rows(file_name, task, range(runs), known, jobs, scheduler, progress=progress)
        part.insert(0, "filter", name)
        parts.append(part)
    study = pd.concat(parts, ignore_index=True)
    return study.assign(error=study["error"].astype(object).fillna("").astype(str))


def failures(study: pd.DataFrame) -> list[str]:
    """Return a sentence for each filter of a `score` that failed in some runs."""
    sentences = []
    for name, runs in study.groupby("filter", sort=False):
        errors = runs["error"][runs["error"] != ""]
        if len(errors):
            sentences.append(
                f"{name} failed in {len(errors)} of {len(runs)} runs, so it has no means. "
                f"The first error: {errors.iloc[0].rstrip('.')}."
            )
    return sentences


def _try_runs(
    problem: vp.Problem, times: Any, filter: vp.Filter, seed: int, runs: list[int]
) -> pd.DataFrame:
    try:
        table = vp.monte_carlo(
            problem, times, {"the filter": filter}, runs, seed, 1, measure=_spread, progress=False
        )
    except MemoryError:  # which says nothing about the filter, and must not be kept
        raise
    except Exception as error:
        if len(runs) > 1:  # find out which it was
            return pd.concat(_try_runs(problem, times, filter, seed, [run]) for run in runs)
        table = pd.DataFrame({"run": runs, "error": in_words(error)})
    return table.reindex(columns=COLUMNS)


def _spread(result: vp.Result, twin: vp.Twin) -> dict[str, Any]:
    """Return the filter's own standard deviation over its true error, at observation times."""
    errors = analysis_errors(result, twin)
    size = np.abs(twin.states).max() + np.abs(twin.observations.values).max()
    if not errors.max() <= BLOWN_UP * size:
        raise vp.DivergenceError(f"its error reached {errors.max():.2g}.")
    variances = np.einsum("kii->k", result.analysis_cov) / twin.states.shape[1]
    with np.errstate(all="ignore"):
        return {"spread_over_error": np.sqrt(variances.mean() / np.mean(errors**2))}


def in_words(error: Exception) -> str:
    """Return an error in one line, with the last place in the user's code that it came through."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = [Path(vp.__file__).parent, Path(__file__).parents[1], Path(np.__file__).parents[1]]
    theirs = [each for each in frames if not any(map(Path(each.filename).is_relative_to, ours))]
    place = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return " ".join(f"{type(error).__name__}{place}: {error}".split())
