"""Tables of the scores that `trials.Lab.run` returns, each score with its standard error."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..study.estimates import Estimate
from . import show

LOST = 5.0  # a run is lost if its error at some observation time is larger than this


class Column(NamedTuple):
    """How one column is computed from the scores of one filter, and its decimals."""

    per_run: Callable[[pd.DataFrame], pd.Series]
    digits: int = 2


COLUMNS = {
    "analysis RMSE": Column(lambda runs: runs["rmse_analysis"], 3),
    "CRPS": Column(lambda runs: runs["crps"], 3),
    "nESS": Column(lambda runs: runs["ness"]),
    "look-ahead nESS": Column(lambda runs: runs["lookahead_ness"]),
    "lost runs (%)": Column(lambda runs: 100.0 * (runs["worst_error"] > LOST), 1),
    "log-likelihood": Column(lambda runs: runs["log_likelihood"], 1),
    "unconverged solves (%)": Column(lambda runs: 100 * runs["unconverged"] / runs["solves"], 1),
}


def by_filter(study: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each filter's name and its runs, in the order of the study."""
    for name, runs in study.groupby("filter", sort=False):
        yield str(name), runs.droplevel("filter")


def score(study: pd.DataFrame, name: str, column: str = "analysis RMSE") -> Estimate:
    """Estimate one of `COLUMNS` for the filter `name`, or the RMSE of the "observations"."""
    if name == "observations":
        return Estimate.mean(study["rmse_observations"].groupby("run").first())
    return Estimate.mean(COLUMNS[column].per_run(study.xs(name, level="filter")))


def difference(
    study: pd.DataFrame, name: str, other: str, column: str = "rmse_analysis"
) -> pd.Series:
    """Return the score of `name` minus that of `other`, on the runs that both have."""
    scores = study[column]
    return (scores.xs(name, level="filter") - scores.xs(other, level="filter")).dropna()


def show_estimates(
    estimates: Mapping[str, Mapping[str, Estimate]],
    heading: str,
    caption: str,
    name: str | None = None,
    digits: int = 2,
    *,
    columns: Sequence[str] | None = None,
) -> None:
    """Show estimates by row and column, each with its standard error; absent cells are blank.

    If `columns` are given, only those are shown. The CSV file still holds all.
    """
    shown, tidy = [], []
    for label, row in estimates.items():
        shown.append({heading: label})
        for column, each in row.items():
            shown[-1][column] = each.plus_minus(
                COLUMNS[column].digits if column in COLUMNS else digits
            )
            tidy.append((label, column, each.value, each.standard_error, each.runs))
    data = pd.DataFrame(tidy, columns=[heading, "quantity", "value", "standard_error", "runs"])
    table = pd.DataFrame(shown)
    if columns is not None:
        table = table[[heading, *columns]]
    elif set(table.columns[1:]) <= set(COLUMNS):
        table = table[[heading, *(column for column in COLUMNS if column in table)]]
    show.table(table, name, caption, data)


def show_scores(
    study: pd.DataFrame, columns: Sequence[str], caption: str, name: str | None = None
) -> None:
    """Show some of `COLUMNS` for every filter, and the raw observations where they apply."""
    rows = {}
    for label, _ in by_filter(study):
        cells = {column: score(study, label, column) for column in columns}
        rows[label] = {column: each for column, each in cells.items() if np.isfinite(each.value)}
    if "rmse_observations" in study:
        rows["raw observations"] = {"analysis RMSE": score(study, "observations")}
    show_estimates(rows, "filter", caption, name)


def show_differences(study: pd.DataFrame, *pairs: tuple[str, str]) -> None:
    """Show the paired difference in analysis RMSE of each pair of filters."""
    rows = {
        " − ".join(pair): {"difference in RMSE": Estimate.mean(difference(study, *pair))}
        for pair in pairs
    }
    show_estimates(rows, "on shared runs", "", digits=3)
