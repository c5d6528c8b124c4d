"""The report's tables, as ready-formatted cells for `outputs.show_table`."""

import pandas as pd

from varnpf.metrics import RMSE_DEFINITIONS

from ...report.paper import published_table
from ...study.estimates import Estimate
from ..paper.experiments import NUMBERED_ROWS, REPLICAS
from ..paper.tables import interval, timing
from . import analysis
from .claims import claims_in_words, depends_on_clock, distinct_numbers, percentile_of, table_mean
from .evidence import UNDERFLOW, Evidence
from .verdicts import Verdict

#: What Table I's "control magnitude" might be: the filter, and the suffix of its scores.
CONTROL_READINGS = {
    "proposed": ("", ""),
    "applied": ("", " applied"),
    "median, not mean": ("", " median"),
    "weighted mean over particles first": ("", " weighted"),
    "plain mean over particles first": ("", " averaged"),
    "norm of the particles' mean control": ("", " of the mean"),
    "v, not u": ("", " v"),
    f"applied, rollback at {UNDERFLOW} nats": (" underflow", " applied"),
}


def tally(claims: pd.DataFrame) -> pd.DataFrame:
    """Count the verdicts on each part of the paper, leaving out those that rest on a timing."""
    numbers = distinct_numbers(claims)
    parts = {
        where: numbers[numbers["where"] == where] for where in ("Table I", "Table II", "Table III")
    }
    parts["Numbers in the text"] = numbers[numbers["where"].str.startswith("Section")]
    parts["Claims in words"] = claims_in_words(claims)
    lines = [
        [part, *((rows["verdict"] == v).sum() for v in Verdict)] for part, rows in parts.items()
    ]
    return pd.DataFrame(lines, columns=["Part", *(v.capitalize() for v in Verdict)])


def verdict_table(claims: pd.DataFrame) -> pd.DataFrame:
    """Format some rows of `claims.claims`, all of one kind or all numbers."""
    lines = []
    for row, is_timed in zip(claims.itertuples(), depends_on_clock(claims), strict=True):
        digits = 3 if max(abs(row.low), abs(row.high)) < 1 else 2 if row.high < 50 else 0
        ours = {"Ours": interval(row.ours, row.low, row.high, digits)}
        if row.kind == "one run":
            ours["Percentile"] = Estimate(row.percentile, row.percentile_se, 0).plus_minus(1)
        ours["Verdict"] = row.verdict
        if is_timed:
            ours = {column: timing(text) for column, text in ours.items()}
        if row.kind == "words":
            lines.append({"Claim": row.claim, "Statistic": row.note, "Bound": row.paper} | ours)
        else:
            labels = {"Filter": row.filter, "Quantity": row.claim, "Paper": row.paper}
            lines.append(labels | ours | {"Note": row.note})
    return pd.DataFrame(lines)


def lobe_table(evidence: Evidence) -> pd.DataFrame:
    """Tabulate the error in intervals with and without a lobe change, over rows 1 to 10."""
    lines = []
    for score, label in (("pooled", "pooled over the interval"), ("analysis", "at its end")):
        for kind, changes in (("change", "yes"), ("stay", "no")):
            errors = {n: analysis.lobe_error(evidence, kind, score, n) for n in REPLICAS}
            errors["Var-nPF − PF"] = analysis.lobe_error(evidence, kind, score, "Var-nPF", "PF")
            cells = {name: error.plus_minus() for name, error in errors.items()}
            lines.append({"RMSE": label, "Lobe change": changes} | cells)
    return pd.DataFrame(lines)


def definition_table(evidence: Evidence) -> pd.DataFrame:
    """Count the published RMSEs that each definition would replicate."""
    numbers = published_table(quantity="RMSE")
    parts = {
        "Table II": numbers[numbers["where"] == "Table II"],
        "Table III, rows 1 to 10": numbers[numbers["row"].isin(NUMBERED_ROWS)],
    }
    lines = []
    for definition, meaning in RMSE_DEFINITIONS.items():
        line = {"RMSE": definition, "Definition": meaning}
        for part, rows in parts.items():
            judged = [table_mean(evidence, n, f"rmse_{definition}") for n in rows.itertuples()]
            hits = sum(row["verdict"] == Verdict.REPLICATED for row in judged)
            line[part] = f"{hits} of {len(rows)}"
        lines.append(line)
    return pd.DataFrame(lines)


def scatter_table(evidence: Evidence) -> pd.DataFrame:
    """Set the scatter of the paper's rows about ours beside that of two kinds of study."""
    lines = []
    for (label, name), (observed, expected) in analysis.scatters(evidence).items():
        digits = 3 if label == "nESS" else 2
        lines.append(
            {
                "Score": label,
                "Filter": name,
                "Observed": interval(*observed, digits),
                "Expected, new truths": expected["new"].plus_minus(digits),
                "Expected, one truth per row": expected["fixed"].plus_minus(digits),
            }
        )
    return pd.DataFrame(lines)


def control_percentiles(evidence: Evidence) -> dict[str, dict[str, Estimate]]:
    """Return the percentile of Table I's mean and maximum controls, under each reading."""
    result: dict[str, dict[str, Estimate]] = {}
    for reading, (variant, suffix) in CONTROL_READINGS.items():
        for name in ("nPF",) if variant else ("nPF", "Var-nPF"):
            for kind in ("mean", "max"):
                (number,) = published_table(filter=name, quantity=f"{kind} control").itertuples()
                values = evidence.repeats.loc[name + variant, number.quantity + suffix]
                place = percentile_of(number.paper, values, number.digits)
                result.setdefault(reading, {})[f"{name} {kind}"] = place
    return result


def control_table(evidence: Evidence) -> pd.DataFrame:
    """Format `control_percentiles`."""
    return pd.DataFrame(
        {"Reading of ‖u‖": reading} | {label: p.plus_minus(1) for label, p in places.items()}
        for reading, places in control_percentiles(evidence).items()
    )
