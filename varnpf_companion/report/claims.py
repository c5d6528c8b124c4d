"""Apply the rule of `verdicts` to each of the paper's claims and numbers, for the report.

`study` is an `experiments.table_study`, and `singles` an `experiments.single_run_study`. `sizes`
is a `sizes_study`.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from varnpf.filters import Filter

from ..display import tables
from ..material import default_source
from ..study import kept
from ..study.estimates import Estimate
from ..study.experiments import by_truth, row_seed
from ..study.settings import PAPER
from . import timings, verdicts
from .paper import AVERAGE, published, published_table
from .verdicts import ROWS, SCORES, Verdict, printed_average

#: The note on the star's row of Table III, which a count of verdicts leaves out.
REPEATED = "the same runs as Table II"

_RIVALS = ("PF", "nPF")
_RESAMPLES = 1000


class Range(NamedTuple):
    """A value with a 95% range that, unlike an `Estimate`'s, need not be symmetric."""

    value: float
    low: float
    high: float

    def interval(self, digits: int = 2) -> str:
        """Format as "1.23 [1.15, 1.41]"."""
        return tables.interval(self.value, self.low, self.high, digits)


def slug(*words: str) -> str:
    """Return a name such as "table-i-npf-rmse", by which the article finds a line of a file."""
    text = " ".join(words).lower().replace("*", "star")
    return "-".join(re.findall(r"[a-z0-9]+", text))


def difference(
    study: pd.DataFrame, name: str, rival: str, column: str = "rmse_norm", row: str = AVERAGE
) -> Estimate:
    """Estimate a score of the filter `name` minus that of `rival`, on the runs that they share."""
    gaps = study.loc[name, column] - study.loc[rival, column]
    return Estimate.mean(by_truth(gaps.dropna(), row))


def percent_cut(study: pd.DataFrame, name: str, rival: str, column: str = "rmse_norm") -> Estimate:
    """Estimate by how many per cent the score of `name` lies below that of `rival`."""
    own = by_truth(study.loc[name, column])
    rivals = by_truth(study.loc[rival, column])
    return Estimate.ratio(100 * (rivals - own), rivals)


def lobe_difference(study: pd.DataFrame, rival: str, kind: str) -> Estimate:
    """Estimate the Var-nPF's RMSE minus a rival's, in intervals of a `kind`: "change" or "stay"."""
    gaps = study.loc["Var-nPF", f"{kind}_norm"] - study.loc[rival, f"{kind}_norm"]
    return Estimate.ratio(by_truth(gaps), by_truth(study.loc[rival, f"{kind}_intervals"]))


def sizes_study(
    pfs: Mapping[int, Filter], singles: pd.DataFrame, runs: int, seed: int, **options: Any
) -> pd.DataFrame:
    """Score the `pfs` and the Var-nPF from the star, with the `options` of `monte_carlo`.

    Runs of the Var-nPF that `singles` holds, for the same `seed`, are not computed again.
    """
    start = row_seed(seed, "*")
    plain = kept.study("sizes", PAPER, pfs, runs, start, **options)
    known = singles.loc[["Var-nPF"]].reset_index().query("run < @runs")
    missing = sorted(set(range(runs)) - set(known["run"]))
    guided = {"Var-nPF": PAPER.filters("printed")["Var-nPF"]}
    rest = [kept.study("sizes", PAPER, guided, missing, start, **options)] if missing else []
    return pd.concat([plain, known[plain.columns], *rest]).set_index(["filter", "run"])


def matching_size(sizes: pd.DataFrame, column: str, seed: int) -> Range:
    """Return the number of particles at which the PF's mean score falls to the Var-nPF's.

    It is interpolated within the sizes that were tried, and its range is a bootstrap's.
    """
    by_filter = sizes[column].unstack("filter")
    counts = sorted(by_filter.columns.drop("Var-nPF"))
    scores = by_filter[["Var-nPF", *counts]].to_numpy()

    def crossing(sample: np.ndarray) -> float:
        target, *errors = sample.mean(axis=0)
        falling = np.minimum.accumulate(errors)
        return np.exp(np.interp(-target, -falling, np.log(counts)))

    rng = np.random.default_rng(seed)
    resampled = [crossing(rng.choice(scores, len(scores))) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975])
    return Range(crossing(scores), low, high)


def in_words(study: pd.DataFrame, singles: pd.DataFrame, sizes: pd.DataFrame) -> pd.DataFrame:
    """Judge every claim of published_claims.csv, as `judge` does.

    Those about seconds, and those that need notebook 13's long studies, are judged on the stored
    results. So the report stays quick, and no verdict depends on this run's clock.
    """
    return judge(_accuracy_cases(study) | _other_cases(study, singles, sizes) | _stored_cases())


def judge(cases: Mapping[str, Sequence[Estimate | Range]]) -> pd.DataFrame:
    """Judge some claims of published_claims.csv, each by the worst of the cases that it covers.

    The result is their lines of that file, indexed by ``id``, with the columns ``bound``, ``ours``,
    ``low``, ``high`` and ``verdict``. A claim holds if its statistic is at most its bound.
    """
    path = Path(__file__).with_name("published_claims.csv")
    table = pd.read_csv(path, comment="#", index_col="id")
    table = table[table.index.isin(cases)]
    bounds = {  # any other is zero
        "var-keeps-ness": printed_average("nESS", "PF") - printed_average("nESS", "Var-nPF"),
        "var-ratio-below-1": published("ratio bound"),
        "var-cheaper": 1,
        "var-cheaper-in-seconds": 1,
        "pf-60-half-the-cost": published("matching runtime ratio"),
        "4d-var-not-dominant": 0.5,
        "4d-var-not-dominant-in-seconds": 0.5,
        # The paper names no bound for these two. Ours is a quarter above the ideal.
        "var-fixed-cost": 1.25,
        "var-distribution-at-1000": 1.25,
    }
    lines = []
    for key in table.index:
        bound = round(bounds.get(key, 0), 2)
        refuting = [case for case in cases[key] if case.low > bound]
        worst = max(refuting or cases[key], key=lambda case: case.high)
        verdict = verdicts.judge_bound(bound, worst.low, worst.high)
        lines.append([bound, worst.value, worst.low, worst.high, verdict])
    columns = ["bound", "ours", "low", "high", "verdict"]
    return table.join(pd.DataFrame(lines, table.index, columns))


def _stored_cases() -> dict[str, list[Range]]:
    seconds = pd.read_csv(timings.FILE, comment="#", index_col=["study", "name"])["value"].to_dict()
    ratio = seconds["Table III", "Var-nPF"] / seconds["Table III", "nPF"]
    share = seconds["report", "4D-Var time share"]
    cases = {
        "var-cheaper-in-seconds": [Range(ratio, ratio, ratio)],
        "4d-var-not-dominant-in-seconds": [Range(share, share, share)],
    }
    for line in pd.read_csv(default_source() / "figures" / "long" / "claims.csv").itertuples():
        cases[line.id] = [Range(line.ours, line.low, line.high)]
    return cases


def _accuracy_cases(study: pd.DataFrame) -> dict[str, list[Estimate]]:
    npf_leads = [difference(study, "nPF", "PF", row=row) for row in ROWS]
    npf_leads.sort(key=lambda lead: lead.high)
    pf_leads = [difference(study, "PF", "nPF", row=row) for row in ROWS]
    pf_leads.sort(key=lambda lead: lead.high)
    return {
        "var-beats-pf": [difference(study, "Var-nPF", "PF")],
        "var-beats-npf": [difference(study, "Var-nPF", "nPF")],
        "var-best-in-every-row": [
            difference(study, "Var-nPF", rival, row=row) for row in ROWS for rival in _RIVALS
        ],
        "var-robust-at-lobe-changes": [
            lobe_difference(study, rival, "change") for rival in _RIVALS
        ],
        "var-beats-larger-pf": [
            difference(study, "Var-nPF", rival, row="*") for rival in ("PF 30", "PF 40")
        ],
        # "Several" is at least two starts, and "not all" at least one the other way.
        "npf-beats-pf-from-some-starts": [npf_leads[1], pf_leads[0]],
        "npf-beats-pf-at-star": [difference(study, "nPF", "PF", row="*")],
    }


def _other_cases(
    study: pd.DataFrame, singles: pd.DataFrame, sizes: pd.DataFrame
) -> dict[str, list[Estimate]]:
    guided = singles.loc["Var-nPF"]
    nudged = singles.loc["nPF"]
    below_noise = (singles["mean ratio"] < 1).astype(float)
    at_cap = singles["most batches"] >= published("batch cap")
    work = study["model_evaluations"]
    work_by_size = sizes["model_evaluations"].unstack("filter")
    return {
        "var-keeps-ness": [difference(study, "PF", "Var-nPF", "ness")],
        "npf-loses-ness": [difference(study, "nPF", "PF", "ness", "*")],
        "var-gentler": [Estimate.mean(guided["mean control"] - nudged["mean control"])],
        "var-ratio-more-often-below-1": [
            Estimate.mean(below_noise["nPF"] - below_noise["Var-nPF"])
        ],
        "var-ratio-below-1": [Estimate.mean(guided["mean ratio"])],
        "var-cheaper": [Estimate.ratio(by_truth(work["Var-nPF"]), by_truth(work["nPF"]))],
        "pf-60-half-the-cost": [Estimate.ratio(work_by_size[60], work_by_size["Var-nPF"])],
        "batch-cap-never-reached": [Estimate.mean(at_cap[name]) for name in ("Var-nPF", "nPF")],
    }


def place(paper: float, digits: int, values: ArrayLike) -> dict[str, Any]:
    """Say where a number that the `paper` prints with `digits` decimals lies among our `values`.

    The keys are ``ours``, the median; ``low`` and ``high``; ``percentile``; and ``inside``.
    """
    low, high = verdicts.single_run_interval(values, digits)
    return {
        "ours": np.median(np.asarray(values)),
        "low": low,
        "high": high,
        "percentile": verdicts.percentile(paper, values, digits),
        "inside": low <= round(paper, digits) <= high,
    }


def place_in_table1(name: str, quantity: str, values: ArrayLike) -> dict[str, Any]:
    """`place` the number that Table I gives for the filter `name`."""
    (number,) = published_table(where="Table I", filter=name, quantity=quantity).itertuples()
    return place(number.paper, number.digits, values)


def of_the_single_run(singles: pd.DataFrame) -> pd.DataFrame:
    """Return the numbers of the paper's single run, as in `published_table`, with verdicts."""
    numbers = published_table()
    in_table = (numbers["where"] == "Table I") & (numbers["quantity"] != "runtime")
    numbers = numbers[in_table | numbers["quantity"].str.startswith("first")]
    lines = []
    for number in numbers.itertuples():
        values = singles.loc[number.filter, SCORES.get(number.quantity, number.quantity)]
        line = place(number.paper, number.digits, values)
        line["note"] = ""
        line["verdict"] = verdicts.judge_number(number.paper, line["low"], line["high"])
        if number.quantity == "rollback fraction":
            line |= {"verdict": Verdict.NOT_COMPARABLE, "note": "calibrated"}
        if number.quantity == "first prior nESS" and number.filter == "PF":
            line |= {"verdict": Verdict.NOT_COMPARABLE, "note": "true by construction"}
        lines.append(line)
    judged = numbers.join(pd.DataFrame(lines, numbers.index))
    return _with_percentile_error(judged, len(singles.loc["PF"])).assign(kind="one run")


def of_the_tables(study: pd.DataFrame) -> pd.DataFrame:
    """Return `verdicts.judge_tables`, with a note on the numbers that are no new evidence."""
    judged = verdicts.judge_tables(study).assign(kind="mean", note="")
    of_the_pf = (judged["where"] == "Table III") & (judged["filter"] == "PF")
    judged.loc[of_the_pf, "note"] = "chose the protocol"
    judged.loc[judged["row"] == "*", "note"] = REPEATED
    return _with_percentile_error(judged, study.index.get_level_values("truth").nunique())


def _with_percentile_error(table: pd.DataFrame, count: int) -> pd.DataFrame:
    share = (table["percentile"] / 100 * count + 1) / (count + 2)  # so that 0 of n has an error too
    return table.assign(percentile_se=100 * np.sqrt(share * (1 - share) / count))


def in_the_text(time_scales: dict[str, Estimate], matching: Range) -> pd.DataFrame:
    """Judge the attractor's `time_scales`, and the size of PF that matches the Var-nPF."""
    lines = []
    for quantity, mean in time_scales.items():
        (number,) = published_table(quantity=quantity).itertuples()
        half = np.sqrt(2) * (mean.high - mean.value)  # as if the paper's error were our own
        low = round(mean.value - half, number.digits)
        high = round(mean.value + half, number.digits)
        verdict = verdicts.judge_number(number.paper, low, high)
        lines.append([number.where, quantity, number.printed, mean.value, low, high, verdict])

    fewest = published("fewest matching particles")
    most = published("most matching particles")
    nearest = float(np.clip(matching.value, fewest, most))
    verdict = verdicts.judge_number(nearest, matching.low, matching.high)
    guess = f"{fewest:g} to {most:g}"
    lines.append(["Section IV-C", "matching particles", guess, *matching, verdict])
    columns = ["where", "quantity", "printed", "ours", "low", "high", "verdict"]
    return pd.DataFrame(lines, columns=columns).assign(kind="mean")


def ledger(
    single_run: pd.DataFrame, means: pd.DataFrame, text: pd.DataFrame, words: pd.DataFrame
) -> pd.DataFrame:
    """Gather all the verdicts, and the paper's times, as the lines of claims.csv."""
    times = published_table().query("quantity in ['runtime', '4D-Var time share']")
    times = times.assign(
        kind="time", verdict=Verdict.NOT_COMPARABLE, note="another program and machine"
    )
    numbers = pd.concat([single_run, means, times]).sort_index()
    numbers = pd.concat([numbers, text]).fillna({"row": "", "filter": "", "note": ""})
    keys = numbers[["where", "row", "filter", "quantity"]].to_numpy()
    numbers["id"] = [slug(*key) for key in keys]
    numbers["claim"] = numbers["quantity"]
    numbers["paper"] = numbers["printed"]

    words = words.reset_index().assign(kind="words")
    words["paper"] = [f"≤ {bound:g}" for bound in words["bound"]]
    words["note"] = words["statistic"]
    columns = ["id", "where", "row", "filter", "claim", "kind", "paper", "ours", "low", "high"]
    columns += ["percentile", "percentile_se", "verdict", "note", "words"]
    return pd.concat([numbers, words], ignore_index=True)[columns]
