"""The report's prose on its verdicts. Each sentence that depends on a result is built from it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.stats import binom

from ...report.paper import AVERAGE, PAPER_RUNS, published
from ...study.estimates import LEVEL, Estimate, linearised_ratio
from ..paper.experiments import REPLICAS
from ..paper.settings import INITIAL_CONDITIONS
from ..paper.tables import timing
from . import analysis
from .claims import claims_in_words, default_controls, distinct_numbers
from .evidence import PF_SIZES, Evidence
from .verdicts import Verdict


def listed(items: Iterable[str], empty: str = "none") -> str:
    """Join phrases as "a, b and c"."""
    *others, last = list(items) or [empty]
    return f"{', '.join(others)} and {last}" if others else last


def by_sign(estimate: Estimate, negative: str, positive: str, unclear: str) -> str:
    """Choose the words that the estimate's interval supports."""
    return negative if estimate.high < 0 else positive if estimate.low > 0 else unclear


def matching_words(evidence: Evidence, definition: str) -> str:
    """Say how many particles the PF needs to match the Var-nPF by one RMSE."""
    size = analysis.matching_size(evidence, f"rmse_{definition}")
    if np.isclose(size.value, PF_SIZES[-1]):
        return f"more than {PF_SIZES[-1]}"
    if np.isclose(size.value, PF_SIZES[0]):
        return f"at most {PF_SIZES[0]}"
    return size.plus_minus(0)


def mended_contest(evidence: Evidence) -> str:
    """Say how the Var-nPF stands to the nPF when both have the true derivative."""
    lead = analysis.lead_at_observations(evidence, "adjoint")
    return by_sign(lead, "still the better", "the worse", "not clearly the better")


def _claim(claims: pd.DataFrame, words: str) -> pd.Series:
    return claims[claims["claim"].str.contains(words)].iloc[0]


def _is_undecided(rows: pd.DataFrame) -> pd.Series:
    bounds = rows["paper"].str.removeprefix("≤").astype(float)
    return (rows["low"] < bounds) & (bounds < rows["high"])


def _tested(claims: pd.DataFrame) -> pd.Series:
    verdicts = distinct_numbers(claims)["verdict"]
    return verdicts[verdicts != Verdict.NOT_COMPARABLE]


def summary(evidence: Evidence, claims: pd.DataFrame) -> str:
    """Return the answer in four points, none of which rests on a timing."""
    means = (
        f"{Estimate.mean(analysis.average(evidence, ours, 'rmse_pooled')).plus_minus()} "
        f"for the {name} (paper: {published('RMSE', row=AVERAGE, filter=name):.2f})"
        for name, ours in REPLICAS.items()
    )
    headline = {
        Verdict.REPLICATED: "The paper's main result replicates: the Var-nPF is the most accurate",
        Verdict.SAME_DIRECTION: "The paper's main result is unproven: the Var-nPF seems the best",
        Verdict.NOT_REPLICATED: "The paper's main result fails: the Var-nPF is not the best",
    }[_claim(claims, "lowest RMSE on average")["verdict"]]
    words = claims_in_words(claims)["verdict"]
    numbers = _tested(claims)
    hits, near, misses = ((numbers == verdict).sum() for verdict in list(Verdict)[:3])
    mended = analysis.effects(evidence, "rmse_pooled")["nPF: eq. (10) adjoint"]
    runs = len(evidence.table.loc["*", "PF"])
    caveat = f"*With {runs} runs per row, fewer than the paper's, these verdicts are weak.*\n\n"
    return (caveat if runs < PAPER_RUNS else "") + (
        f"- **{headline} of the three filters.** Over ten initial conditions, the pooled RMSE is "
        f"{listed(means)}.\n"
        f"- Timings aside, {(words == Verdict.REPLICATED).sum()} of its {len(words)} claims in "
        f"words replicate. Of its {len(numbers)} comparable numbers, {hits} replicate, {near} "
        f"differ but keep their direction, and {misses} do not replicate.\n"
        "- Eq. (10) is printed without a transpose. The true derivative changes the nPF's pooled "
        f"RMSE by {mended.interval()}. With it, the Var-nPF is {mended_contest(evidence)} of the "
        "two at observation times.\n"
        f"- At observation times, a plain PF with {matching_words(evidence, 'analysis')} particles "
        "is as accurate as the Var-nPF with ten.\n"
    )


def sample_sizes(evidence: Evidence) -> str:
    """Say how large each study is, and whether any computation failed."""
    table = evidence.table.drop(AVERAGE)
    truths = evidence.truths.index
    return (
        f"Tables II and III rest on {len(table.loc['*', 'PF'])} runs per row, Table I on "
        f"{len(evidence.repeats.loc['PF'])} runs, and the search for a matching PF on "
        f"{len(evidence.sizes.loc['Var-nPF'])}. Each open point has "
        f"{len(evidence.variants.loc['nPF'])} runs, spread evenly over the numbered rows. The "
        f"study of fixed truths has {truths.unique('truth').size} truths per row, each filtered "
        f"{truths.unique('run').size} times. In the runs of Tables II and III, "
        f"{table['unconverged'].sum():.0f} of {table['solves'].sum():,.0f} 4D-Var solves failed to "
        f"converge, and {table['diverged'].sum():.0f} particles diverged."
    )


def chance(claims: pd.DataFrame) -> str:
    """Set the number of misses beside what chance alone would give."""
    numbers = _tested(claims)
    misses, rate = (numbers != Verdict.REPLICATED).sum(), 1 - LEVEL
    filters = claims.loc[numbers.index, "filter"]
    plain = (filters.str.startswith("PF") & (numbers != Verdict.REPLICATED)).sum()
    most = binom.ppf(LEVEL, len(numbers), rate)
    reading = (
        "more than chance explains: our experiment and the paper's differ in some way"
        if misses > most
        else "no more than chance explains"
    )
    return (
        f"If we had run exactly the paper's experiment, each of these {len(numbers)} comparable "
        f"numbers would still miss its interval about {rate:.0%} of the time. Chance alone would "
        f"give about {rate * len(numbers):.1f} misses, and seldom more than {most:.0f} if the "
        f"numbers were independent (those from the same runs are not). We count {misses}, which "
        f"is {reading}. Of the misses, {plain} are the plain PF's, which no reading of the "
        "control can affect."
    )


def words(evidence: Evidence, claims: pd.DataFrame) -> str:
    """Comment on the claims in words, and on the paper's own evidence for the first."""

    def rmse(row: str, name: str) -> float:
        return published("RMSE", where="Table III", row=row, filter=name)

    lost = [
        r for r in INITIAL_CONDITIONS if rmse(r, "Var-nPF") > min(rmse(r, "PF"), rmse(r, "nPF"))
    ]
    controls = default_controls(evidence)
    guided = evidence.table.loc[AVERAGE, REPLICAS["Var-nPF"]]
    share = guided["variational_seconds"].sum() / guided["seconds"].sum()
    below = 100 * (evidence.repeats["mean ratio"] < published("ratio bound"))
    gentle = {name: Estimate.mean(below[name]).plus_minus(0) for name in ("nPF", "Var-nPF")}
    close = _is_undecided(claims_in_words(claims)).sum()
    caution = f" The interval holds the bound in {close} of these claims: read them as undecided."
    seconds = _claim(claims, "cheaper than the nPF, in runtime")
    return (
        'The paper says "consistently lower RMSE", which we test in its strongest form; its own '
        f"Table III has an exception in row {listed(lost)}. On the ratio, its words are that it "
        f'falls below 1 "more often" in the Var-nPF. The mean ratio does so in {gentle["Var-nPF"]} '
        f"per cent of our Var-nPF's runs, and in {gentle['nPF']} per cent of our nPF's. The count "
        f"of batches covers {controls['controls'].sum():,.0f} controls; a run's hardest takes "
        f"{Estimate.mean(controls['most batches']).plus_minus()} batches on average."
        f"{caution if close else ''}\n\n"
        "Cost in seconds belongs to a program as much as to a method. Our rollouts are compiled, "
        "while 4D-Var passes through SciPy's optimiser, which takes "
        f"{timing(f'{share:.0%}')} of the Var-nPF's time. So our Var-nPF takes "
        f"{timing(format(seconds['ours'], '.1f'))} times as long as our nPF, which says nothing "
        "against the authors' timings. Model evaluations are the better guide for a costly model."
    )


def lobes(evidence: Evidence) -> str:
    """Say whether the Var-nPF's lead over the PF is special to lobe changes."""

    def lead(kind: str) -> np.ndarray:
        """Each run's share in the ratio estimate, so that two such ratios can be paired."""
        gap = analysis.average(evidence, REPLICAS["Var-nPF"], f"{kind}_pooled")
        gap = gap - analysis.average(evidence, "PF", f"{kind}_pooled")
        return linearised_ratio(gap, analysis.average(evidence, "PF", f"{kind}_intervals"))

    extra = Estimate.mean(lead("change") - lead("stay"))
    reading = by_sign(
        extra,
        "so the Var-nPF gains more at lobe changes than elsewhere",
        "so the Var-nPF gains less at lobe changes than elsewhere",
        "so we cannot say that the Var-nPF gains more at lobe changes than elsewhere",
    )
    share = Estimate.ratio(
        100 * analysis.average(evidence, "PF", "change_intervals"),
        sum(analysis.average(evidence, "PF", f"{kind}_intervals") for kind in ("change", "stay")),
    )
    return (
        f"In the last column, the first row minus the second is {extra.interval()}, {reading}. "
        f"A lobe change marks {share.plus_minus(1)} per cent of all intervals."
    )


def matching(evidence: Evidence) -> str:
    """Say how many particles match the Var-nPF, by each RMSE."""
    most = f"{published('most matching particles'):g}"
    scores = evidence.sizes["rmse_pooled"]
    gap = Estimate.mean(scores[f"PF {most}"] - scores["Var-nPF"])
    return (
        f"With {most} particles, the PF's pooled RMSE minus the Var-nPF's is {gap.interval()}. "
        f"Its mean draws level with {matching_words(evidence, 'pooled')} particles by the pooled "
        f"RMSE, {matching_words(evidence, 'norm')} by the norm, and "
        f"{matching_words(evidence, 'analysis')} by the analysis RMSE."
    )


def discussion(evidence: Evidence, claims: pd.DataFrame) -> str:
    """Sort the claims in words by their verdicts, and say how much of the lead is look-ahead."""
    rows = claims_in_words(claims)
    texts = rows["claim"].str[0].str.lower() + rows["claim"].str[1:]
    texts = texts.mask(_is_undecided(rows), texts + " (undecided: our interval holds the bound)")
    lines = [
        f"- **{verdict.capitalize()}:** {'; '.join(texts[rows['verdict'] == verdict])}.\n"
        for verdict in Verdict
        if (rows["verdict"] == verdict).any()
    ]

    def cut(column: str) -> str:
        guided, plain = (analysis.average(evidence, REPLICAS[n], column) for n in ("Var-nPF", "PF"))
        return Estimate.ratio(100 * (plain - guided), plain).plus_minus(0)

    return "".join(lines) + (
        f"\nWith ten particles each, the Var-nPF cuts the PF's pooled RMSE by {cut('rmse_pooled')} "
        f"per cent, and its analysis RMSE, which gives no credit for looking ahead, by "
        f"{cut('rmse_analysis')} per cent. Two things put that in proportion. With the true "
        f"derivative in both nudged filters, the Var-nPF is {mended_contest(evidence)} at "
        "observation times. And in three dimensions more particles are a cheap remedy, as the "
        "paper itself concedes."
    )
