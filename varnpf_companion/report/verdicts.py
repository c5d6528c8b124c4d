"""The rule that turns a measurement into a verdict. Notebook 07 states it in words.

First come single numbers. Then a whole column of Table III is tested against simulated ones.
"""

import itertools
from collections.abc import Sequence
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..study.estimates import LEVEL, Estimate
from ..study.experiments import NUMBERED_ROWS, by_truth, refuse_other_settings
from ..study.settings import PAPER, Settings
from .paper import AVERAGE, INITIAL_CONDITIONS, PAPER_RUNS, published_table

#: The column of `monte_carlo` that each of the paper's scores is compared with.
SCORES = {"RMSE": "rmse_norm", "nESS": "ness"}

#: How many tables are simulated for a range or a test.
SIMULATIONS = 10_000

#: A range that holds both a value and this multiple of it is too wide to confirm anything.
TOO_WIDE = 2

#: The labels of Table III's rows.
ROWS = list(INITIAL_CONDITIONS)

_TABLE_DIGITS = 2  # the decimals of every score in Tables II and III
_ROUNDING = 0.005  # the paper prints two decimals
_AT_ONCE = 500  # simulated means; all at once would take memory in proportion to the runs


class Verdict(StrEnum):
    """What our runs say of a published number or claim."""

    REPLICATED = "replicated"
    UNDECIDED = "undecided"
    NOT_REPLICATED = "not replicated"
    NOT_COMPARABLE = "not comparable"


def judge_number(paper: float, low: float, high: float) -> Verdict:
    """Judge a published number, which is not negative, by our range for it."""
    if not low <= paper <= high:
        return Verdict.NOT_REPLICATED
    return Verdict.UNDECIDED if high > TOO_WIDE * low else Verdict.REPLICATED


def judge_bound(bound: float, low: float, high: float) -> Verdict:
    """Judge the claim that a statistic is at most `bound`, by its confidence interval."""
    if high <= bound:
        return Verdict.REPLICATED
    return Verdict.NOT_REPLICATED if low > bound else Verdict.UNDECIDED


def single_run_interval(values: ArrayLike, digits: int) -> tuple[float, float]:
    """Return where one more draw like `values`, rounded to `digits` decimals, should fall."""
    # Weibull's positions k / (n + 1) are the chances that a new run falls below the k-th of ours.
    tails = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    low, high = np.quantile(np.asarray(values, dtype=float), tails, method="weibull").round(digits)
    return float(low), float(high)


def percentile(paper: float, values: ArrayLike, digits: int) -> float:
    """Return the percentage of `values` below `paper`; those that round to it count half."""
    rounded = np.asarray(values, dtype=float).round(digits)
    return float(50 * ((rounded < paper).mean() + (rounded <= paper).mean()))


def one_truth_means(scores: ArrayLike, margin: bool = True) -> np.ndarray:
    """Return values (T,) that scatter as a mean of the paper's 100 runs on one truth would.

    `scores` (T, R) holds R runs on each of T truths. A mean of only R runs carries more of the
    runs' own luck than the paper's does, so the T means are drawn in towards their centre.

    The variance between truths is itself an estimate, and with skewed scores a range that trusted
    it could miss one time in nine. `margin` adds its standard error. Leave that out for a
    statistic of many rows, in which these errors cancel.
    """
    scores = np.asarray(scores, dtype=float)
    truths, runs = scores.shape
    if min(truths, runs) < 2:
        raise ValueError(f"scores needs at least 2 truths and 2 runs on each, got {scores.shape}")
    means, within = scores.mean(axis=1), scores.var(axis=1, ddof=1)
    centre, observed = means.mean(), means.var(ddof=1)
    between = max(observed - within.mean() / runs, 0)
    if margin:  # one standard error of `between`
        between += np.std((means - centre) ** 2 - within / runs, ddof=1) / np.sqrt(truths)
    wanted = between + within.mean() / PAPER_RUNS + observed / truths  # the last: `centre`'s error
    return centre + (means - centre) * np.sqrt(wanted / observed) if observed else means


def simulated_columns(scores: pd.Series) -> pd.DataFrame:
    """Return columns of Table III that the paper might have printed, one a line.

    `scores` is indexed by (row, truth, run). Each row of a column has one truth of its own.
    """
    rng, columns = np.random.default_rng(0), {}
    for row, runs in scores.groupby("row"):
        columns[row] = rng.choice(one_truth_means(runs.unstack("run"), margin=False), SIMULATIONS)
    return pd.DataFrame(columns)


def simulated_averages(scores: pd.Series) -> np.ndarray:
    """Return the averages of `simulated_columns` over rows 1 to 10, as Table III takes them."""
    return simulated_columns(scores)[NUMBERED_ROWS].mean(axis=1).to_numpy()


def our_range(scores: pd.Series, row: str) -> tuple[float, np.ndarray]:
    """Return the mean of one row of Table III, and values that scatter as the paper's would.

    `scores` is indexed by (row, truth, run), and `row` may be the average.
    """
    if row == AVERAGE:
        return scores.loc[NUMBERED_ROWS].mean(), simulated_averages(scores)
    return scores[row].mean(), one_truth_means(scores[row].unstack("run"))


def judge_tables(study: pd.DataFrame) -> pd.DataFrame:
    """Return each RMSE and nESS of Tables II and III, as in `published_table`, with its verdict.

    `study` is a `table_study`. The new columns are ``ours``, the mean over truths; ``low`` and
    ``high``, the range of a 100-run mean on one truth; ``percentile``; and ``verdict``.
    """
    refuse_other_settings(study, PAPER)
    numbers = published_table()
    numbers = numbers[numbers["where"].isin(["Table II", "Table III"])]
    numbers = numbers[numbers["quantity"].isin(list(SCORES))]
    lines = []
    for number in numbers.itertuples():
        scores = study.loc[number.filter, SCORES[number.quantity]]
        lines.append(_one_number(scores, number.row or "*", number.paper))  # Table II is the star
    return numbers.join(pd.DataFrame(lines, index=numbers.index))


def table_numbers(
    study: pd.DataFrame, where: str, rows: Sequence[str], names: Sequence[str], settings: Settings
) -> pd.DataFrame:
    """Return our RMSE and nESS for Table II or III, one number a line.

    The columns are ``row``, ``filter``, ``quantity``, the ``paper``'s text, ``ours``, ``low`` and
    ``high`` as in `judge_tables`, and the ``verdict``. Under changed `settings` the paper has no
    such number, so ``paper`` and ``verdict`` are empty.
    """
    refuse_other_settings(study, settings)
    if where == "Table II":  # in the order of the paper's tables
        cells = [(row, name, score) for score in SCORES for row in rows for name in names]
    else:
        cells = list(itertools.product(rows, names, ("nESS", "RMSE")))
    lines = []
    for row, name, quantity in cells:
        label = row if where == "Table III" else ""
        line = {"row": label, "filter": name, "quantity": quantity, "paper": "", "verdict": ""}
        paper = None
        if not settings.changed:
            match = published_table(where=where, row=label, filter=name, quantity=quantity)
            line["paper"] = match["printed"].item()
            paper = match["paper"].item()
        lines.append(line | _one_number(study.loc[name, SCORES[quantity]], row, paper))
    columns = ["row", "filter", "quantity", "paper", "ours", "low", "high", "verdict"]
    return pd.DataFrame(lines, columns=columns)


def _one_number(scores: pd.Series, row: str, paper: float | None) -> dict[str, Any]:
    """Our mean and range for one cell of Table II or III, and the verdict on `paper` if given."""
    mean, draws = our_range(scores, row)
    low, high = single_run_interval(draws, _TABLE_DIGITS)
    low = max(0.0, low)  # with few truths, the margin can reach below what any score can be
    found: dict[str, Any] = {"ours": mean, "low": low, "high": high}
    if paper is not None:
        found["percentile"] = percentile(paper, draws, _TABLE_DIGITS)
        found["verdict"] = judge_number(paper, low, high)
    return found


def printed(score: str, name: str) -> pd.Series:
    """Return the paper's column of a `score`, "RMSE" or "nESS", for the filter `name`."""
    column = published_table(where="Table III", quantity=score, filter=name)
    return column.set_index("row")["paper"][ROWS]


def printed_average(score: str, name: str) -> float:
    """Return the paper's average of that column, which leaves out the star."""
    average = published_table(where="Table III", row=AVERAGE, quantity=score, filter=name)
    return float(average["paper"].item())


def one_truth(scores: pd.Series) -> pd.DataFrame:
    """Simulate columns, one a line, in which each row is a 100-run mean on one truth.

    `scores` is indexed by (row, truth, run).
    """
    return simulated_columns(scores)[ROWS]


def new_truths(scores: pd.Series, seed: int = 0) -> pd.DataFrame:
    """Simulate columns with a new truth in each run, allowing for the error of our own mean."""
    rng = np.random.default_rng(seed)
    columns = {}
    for row in ROWS:
        truths = by_truth(scores, row).to_numpy()
        theirs = _resampled_means(rng, scores[row].to_numpy(), PAPER_RUNS)
        ours = _resampled_means(rng, truths, len(truths))
        columns[row] = scores[row].mean() + theirs - ours
    return pd.DataFrame(columns)


def _resampled_means(rng: np.random.Generator, values: np.ndarray, size: int) -> np.ndarray:
    chunks = range(SIMULATIONS // _AT_ONCE)
    return np.concatenate([rng.choice(values, (_AT_ONCE, size)).mean(axis=1) for _ in chunks])


def column_test(
    published: pd.Series, simulated: pd.DataFrame, seed: int = 0, *, rounded_terms: int = 1
) -> dict[str, Any]:
    """Ask whether a `published` column could be one of the `simulated` ones.

    The residuals are the column minus our mean. Their mean is its ``level``, and their standard
    deviation its ``scatter``. A difference of two printed columns has two `rounded_terms`.

    Returns
    -------
    dict
        Both statistics, the central 97.5% of each by chance (``level_low``, ``level_high``, ...),
        a p-value ``p`` for the two together, and the ``outcome``, "fits" or "rejected".
    """
    rng = np.random.default_rng(seed)
    rounding = rng.uniform(-_ROUNDING, _ROUNDING, (rounded_terms, *simulated.shape)).sum(axis=0)
    residuals = published - simulated.mean()
    simulated_residuals = simulated + rounding - simulated.mean()

    found: dict[str, Any] = {}
    tails = []
    for name, statistic in [("level", "mean"), ("scatter", "std")]:
        value = residuals.agg(statistic)
        by_chance = simulated_residuals.agg(statistic, axis=1)
        found[name] = value
        found[f"{name}_low"] = by_chance.quantile(0.0125)
        found[f"{name}_high"] = by_chance.quantile(0.9875)
        tails.append((by_chance <= value).mean())
        tails.append((by_chance >= value).mean())
    found["p"] = min(1, 4 * min(tails))  # two statistics, with two tails each
    found["outcome"] = "rejected" if found["p"] < 0.05 else "fits"
    return found


def moved(averages: np.ndarray, shift: Estimate, seed: int = 0) -> np.ndarray:
    """Return simulated `averages` of Table III, moved by `shift` and widened by its error."""
    rng = np.random.default_rng(seed)
    return averages + rng.normal(shift.value, shift.standard_error, len(averages))


def rounded_twice(differences: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return simulated `differences` of two numbers, as they would be after printing both."""
    rng = np.random.default_rng([seed, 1])
    return differences + rng.uniform(-_ROUNDING, _ROUNDING, (2, len(differences))).sum(axis=0)
