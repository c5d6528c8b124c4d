"""One row, and one verdict, for each number and each claim of the paper."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ...report.paper import AVERAGE, PAPER_RUNS, published, published_table
from ...study.estimates import Estimate
from ..paper.experiments import REPLICAS
from ..paper.result_tables import COLUMNS, our_name
from ..paper.settings import INITIAL_CONDITIONS
from . import verdicts
from .analysis import average, lobe_error, matching_size
from .evidence import PF_SIZES, Evidence
from .verdicts import Verdict

Row = dict[str, Any]
HEADER = ["where", "row", "filter", "claim", "kind", "paper", "ours", "low", "high"]
HEADER += ["percentile", "percentile_se", "verdict", "note"]
REPEATED = "the same runs as Table II"

_NOT_COMPARABLE = {
    "runtime": "another program and machine",
    "rollback fraction": "calibrated",
}


def claims(evidence: Evidence) -> pd.DataFrame:
    """Return the table of ``claims.csv``.

    ``kind`` says what ``ours``, ``low`` and ``high`` are: for a "mean", our mean and the prediction
    interval for the paper's; for "one run", the median and central 95% of our runs; for "words",
    our statistic and its confidence interval.
    """
    rows = [*_table_means(evidence), *_single_runs(evidence), *_text_means(evidence)]
    return pd.DataFrame([*rows, *_words(evidence)], columns=HEADER).fillna(
        {"row": "", "filter": "", "note": ""}
    )


def depends_on_clock(table: pd.DataFrame) -> pd.Series:
    """Return which rows of `claims` rest on a timing."""
    return table["claim"].str.contains("runtime|time share")


def distinct_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `claims` that are numbers, each once, and none from the clock."""
    return table[
        (table["kind"] != "words") & ~depends_on_clock(table) & (table["note"] != REPEATED)
    ]


def claims_in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `claims` that are claims in words, but none from the clock."""
    return table[(table["kind"] == "words") & ~depends_on_clock(table)]


def _rival(number: Any) -> Any:
    """The published number with which the paper compares this one, or None."""
    others = published_table(where=number.where, row=number.row, quantity=number.quantity)
    for name in ("PF", "nPF") if number.filter == "Var-nPF" else ("Var-nPF",):
        for rival in others[others["filter"] == name].itertuples():
            return rival
    return None


def _judged(number: Any, ours: pd.Series, interval: tuple[float, float], scores: Any) -> Row:
    """The row of one published `number`; ``scores(name)`` gives our runs of any filter."""
    verdict = verdicts.judge_number(number.paper, interval)
    if rival := _rival(number):
        lead = Estimate.mean(ours - scores(rival.filter))
        verdict = verdicts.judge_number(number.paper, interval, number.paper - rival.paper, lead)
    note = _NOT_COMPARABLE.get(number.quantity, "")
    if (number.filter, number.quantity) == ("PF", "first prior nESS"):
        note = "true by construction"
    return {
        "where": number.where,
        "row": number.row,
        "filter": number.filter,
        "claim": number.quantity,
        "paper": number.printed,
        "low": interval[0],
        "high": interval[1],
        "verdict": Verdict.NOT_COMPARABLE if note else verdict,
        "note": note or (REPEATED if number.row == "*" else ""),
    }


def table_mean(evidence: Evidence, number: Any, column: str = "") -> Row:
    """Judge a `number` of Table II or III, by the headline reading or by another `column`."""
    column = column or COLUMNS[number.quantity]

    def scores(name: str) -> pd.Series:
        return evidence.table.loc[(number.row or "*", our_name(name)), column]

    mean = Estimate.mean(scores(number.filter))
    interval = verdicts.prediction_interval(mean, PAPER_RUNS, 10.0**-number.digits)
    if number.quantity == "runtime":
        interval = mean.low, mean.high
    return _judged(number, scores(number.filter), interval, scores) | {
        "kind": "mean",
        "ours": mean.value,
    }


def _table_means(evidence: Evidence) -> Iterator[Row]:
    for where in ("Table II", "Table III"):
        for number in published_table(where=where).itertuples():
            yield table_mean(evidence, number)


def percentile_of(paper: float, values: pd.Series, digits: int) -> Estimate:
    """Return the percentile of a published value among our runs, with its binomial error."""
    value, n = verdicts.percentile(paper, values, digits), len(values)
    share = (value / 100 * n + 1) / (n + 2)  # so that 0 of n still has an error
    return Estimate(value, 100 * float(np.sqrt(share * (1 - share) / n)), n)


def _single_runs(evidence: Evidence) -> Iterator[Row]:
    numbers = published_table()
    in_text = numbers["quantity"].str.contains("^first|time share")
    for number in numbers[(numbers["where"] == "Table I") | in_text].itertuples():
        scores = evidence.repeats[COLUMNS.get(number.quantity, number.quantity)]
        ours, digits = scores[number.filter], 4 if number.quantity == "runtime" else number.digits
        row = _judged(number, ours, verdicts.single_run_interval(ours, digits), scores.get)
        place = percentile_of(number.paper, ours, number.digits)
        row |= {"percentile": place.value, "percentile_se": place.standard_error}
        yield row | {"kind": "one run", "ours": ours.median()}


def _text_means(evidence: Evidence) -> Iterator[Row]:
    def row(ours: Estimate, paper: float, paper_runs: int, last_digit: float) -> Row:
        low, high = verdicts.prediction_interval(ours, paper_runs, last_digit)
        verdict = verdicts.judge_number(paper, (low, high))
        return {"kind": "mean", "ours": ours.value, "low": low, "high": high, "verdict": verdict}

    for quantity, ours in evidence.time_scales.items():
        (number,) = published_table(quantity=quantity).itertuples()
        labels = {"where": number.where, "claim": quantity, "paper": number.printed}
        yield labels | row(ours, number.paper, ours.runs, 10.0**-number.digits)

    fewest, most = published("fewest matching particles"), published("most matching particles")
    labels = {"where": "Section IV-C", "filter": "PF", "paper": f"{fewest:g} to {most:g}"}
    labels["claim"] = "particles that match the Var-nPF's RMSE"
    size = matching_size(evidence, COLUMNS["RMSE"])
    if np.isclose(size.value, PF_SIZES[-1]):
        labels["note"] = "no size matched: ours is the largest tried"
    yield labels | row(size, (fewest + most) / 2, PAPER_RUNS, most - fewest)


def _words(evidence: Evidence) -> Iterator[Row]:
    def row(where: str, claim: str, statistic: str, bound: float, *cases: Estimate) -> Row:
        ours = verdicts.worst_case(list(cases), bound)
        labels = {"where": where, "claim": claim, "kind": "words", "note": statistic}
        numbers = {"paper": f"≤ {bound:g}", "ours": ours.value, "low": ours.low, "high": ours.high}
        return labels | numbers | {"verdict": verdicts.judge_bound(ours, bound)}

    def lead(at: str, column: str, name: str, rival: str) -> Estimate:
        scores = evidence.table.loc[at, column]
        return Estimate.mean(scores[our_name(name)] - scores[our_name(rival)])

    def cost(column: str) -> Estimate:
        return Estimate.ratio(*(average(evidence, REPLICAS[n], column) for n in ("Var-nPF", "nPF")))

    def ness(name: str) -> float:
        return published("nESS", row=AVERAGE, filter=name)

    rmse, results, others = COLUMNS["RMSE"], "Section IV-C", ("PF", "nPF")
    repeats, most = evidence.repeats, f"{published('most matching particles'):g}"
    yield row(
        results,
        "The Var-nPF has the lowest RMSE at every initial condition",
        "its RMSE minus the PF's or the nPF's, in the worst row",
        0,
        *(lead(at, rmse, "Var-nPF", rival) for at in INITIAL_CONDITIONS for rival in others),
    )
    yield row(
        "Section V",
        "The Var-nPF has the lowest RMSE on average",
        "its RMSE minus the nearer rival's, over rows 1 to 10",
        0,
        *(lead(AVERAGE, rmse, "Var-nPF", rival) for rival in others),
    )
    yield row(
        results,
        "The Var-nPF beats the PF with 30 or 40 particles",
        "its RMSE minus the nearer PF's, at the star",
        0,
        *(lead("*", rmse, "Var-nPF", rival) for rival in ("PF 30", "PF 40")),
    )
    yield row(
        "Abstract",
        "The Var-nPF is more robust at lobe changes",
        "its RMSE minus the nearer rival's, in intervals with a lobe change",
        0,
        *(lobe_error(evidence, "change", "pooled", "Var-nPF", rival) for rival in others),
    )
    yield row(
        results,
        "The Var-nPF keeps the PF's nESS",
        "the PF's nESS minus its own, over rows 1 to 10",
        round(ness("PF") - ness("Var-nPF"), 2),
        lead(AVERAGE, "ness", "PF", "Var-nPF"),
    )
    yield row(
        results,
        "The Var-nPF's control is gentler than the nPF's",
        "its mean ‖u‖ minus the nPF's",
        0,
        Estimate.mean(repeats.loc["Var-nPF", "mean control"] - repeats.loc["nPF", "mean control"]),
    )
    yield row(
        results,
        "The Var-nPF's nudging / BM ratio is below 1 on average",
        "its mean ratio",
        published("ratio bound"),
        Estimate.mean(repeats.loc["Var-nPF", "mean ratio"]),
    )
    for column, unit in (("model_evaluations", "model evaluations"), ("seconds", "runtime")):
        claim = f"The Var-nPF is cheaper than the nPF, in {unit}"
        yield row("Abstract", claim, "its cost over the nPF's", 1, cost(column))
    yield row(
        results,
        f"A PF with {most} particles needs half the Var-nPF's runtime",
        "its cost over the Var-nPF's",
        published("matching runtime ratio"),
        Estimate.ratio(
            *(evidence.sizes.loc[name, "seconds"] for name in (f"PF {most}", "Var-nPF"))
        ),
    )
    yield row(
        results,
        "The nPF improves on the PF's RMSE at the star",
        "its RMSE minus the PF's",
        0,
        lead("*", rmse, "nPF", "PF"),
    )
    yield row(
        results,
        "The nPF has a lower nESS than the PF at the star",
        "its nESS minus the PF's",
        0,
        lead("*", "ness", "nPF", "PF"),
    )
    yield row(
        "Section IV-B",
        f"No control needs {published('batch cap'):g} batches",
        "the share of controls that do",
        0,
        Estimate.mean(default_controls(evidence)["capped"]),
    )


def default_controls(evidence: Evidence) -> pd.DataFrame:
    """Return every run of the two replicated nudged filters whose controls were kept."""
    names = ["nPF", "Var-nPF"]
    tables = evidence.repeats.loc[names], evidence.variants.loc[names]
    return pd.concat([table.reset_index(drop=True) for table in tables])
