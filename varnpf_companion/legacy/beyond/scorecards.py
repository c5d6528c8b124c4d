"""Turn the scores of a study into tables for the reader, and tidy numbers for the CSV files."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...display.scorecards import (
    COLUMNS,
    LOST,
    Column,
    by_filter,
    difference,
    score,
    show_estimates,
    show_scores,
)
from ...study.estimates import Estimate
from ..paper.outputs import show_table
from ..paper.tables import timing


def spread(values: pd.Series) -> Estimate:
    """Estimate a standard deviation, with its standard error by the delta method."""
    variance = Estimate.mean((values - values.mean()) ** 2 * len(values) / (len(values) - 1))
    deviation = np.sqrt(variance.value)
    return Estimate(deviation, variance.standard_error / (2 * deviation), len(values))


def show_sweep(sweep: pd.DataFrame, heading: str, caption: str, name: str) -> None:
    """Show the analysis RMSE of every filter (rows) at every value of a sweep (columns)."""
    rows: dict[str, dict[str, Estimate]] = {}
    for value, study in sweep.groupby("value"):
        for label in [*dict(by_filter(study)), "observations"]:
            rows.setdefault(label, {})[f"{heading} {value:g}"] = score(study, label)
    show_estimates(rows, "filter", caption, name)


def show_costs(study: pd.DataFrame, name: str) -> None:
    """Show each filter's RMSE beside its median wall time and mean model evaluations."""
    rows, tidy = [], []
    for label, runs in by_filter(study):
        error, seconds = score(study, label), runs["seconds"].median()
        thousands = Estimate.mean(runs["model_evaluations"] / 1000)
        rows.append(
            (label, error.plus_minus(), timing(f"{1000 * seconds:.0f}"), thousands.plus_minus(0))
        )
        tidy.append(
            (
                label,
                error.value,
                error.standard_error,
                seconds,
                thousands.value,
                thousands.standard_error,
            )
        )
    headings = ["filter, particles", "analysis RMSE", "time (ms)", "model evaluations (thousands)"]
    columns = ["filter", "rmse", "rmse_se", "seconds", "kilo_evaluations", "kilo_evaluations_se"]
    caption = f"Accuracy and cost of one run, over {error.runs} runs."
    show_table(
        pd.DataFrame(rows, columns=headings), name, caption, pd.DataFrame(tidy, columns=columns)
    )


def show_goals(goals: Sequence[tuple[str, Estimate, str, float]], name: str) -> None:
    """Show whether each (quantity, estimate, "≤" or "≥", bound) is met by the estimate."""
    rows, tidy = [], []
    for quantity, estimate, relation, bound in goals:
        met = estimate.value <= bound if relation == "≤" else estimate.value >= bound
        row = {"quantity": quantity, "goal": f"{relation} {bound:g}", "runs": estimate.runs}
        rows.append({**row, "measured": estimate.plus_minus(3), "met": "yes" if met else "no"})
        tidy.append({**row, "value": estimate.value, "standard_error": estimate.standard_error})
    caption = "Goals that were set before the filter was written, with the mean ± standard error."
    show_table(pd.DataFrame(rows), name, caption, pd.DataFrame(tidy))


def compare(study: pd.DataFrame, name: str, other: str) -> str:
    """Say in a clause how the RMSE of `name` stands to that of `other`, by paired differences."""
    gap = Estimate.mean(difference(study, name, other))
    verb = "beats" if gap.high < 0 else "loses to" if gap.low > 0 else "cannot be told from"
    return f"*{name}* {verb} *{other}* (RMSE difference {gap.plus_minus(2)})"
