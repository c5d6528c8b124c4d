"""The report's prose on the open points, built from the results as in `findings`."""

from collections.abc import Mapping

import numpy as np

from varnpf.filters import NudgedPF
from varnpf.support.checks import Array

from ...report.paper import AVERAGE, published
from ...study.estimates import LEVEL, Estimate
from ..paper.experiments import REPLICAS
from . import analysis
from .claims import percentile_of
from .evidence import UNDERFLOW, Evidence
from .findings import listed, mended_contest
from .listings import control_percentiles


def overview(evidence: Evidence) -> str:
    """Name the alternatives that move the pooled RMSE most."""
    effects = analysis.effects(evidence, "rmse_pooled")
    lower = [name for name, effect in effects.items() if effect.high < 0]
    higher = [name for name, effect in effects.items() if effect.low > 0]
    return (
        f"These lower the pooled RMSE: {'; '.join(lower) or 'none'}. These raise it: "
        f"{'; '.join(higher) or 'none'}. Of {len(effects)} intervals, about "
        f"{(1 - LEVEL) * len(effects):.0f} would exclude zero by chance, so distrust one that "
        "only just does."
    )


def gradients(differences: Array, readings: Mapping[str, Array]) -> str:
    """Say how far each reading of eq. (10) lies from finite differences."""
    angles = {name: analysis.angles(each, differences) for name, each in readings.items()}
    errors = np.linalg.norm(readings["adjoint"] - differences, axis=1)
    agrees = (errors < 1e-4 * (1 + np.linalg.norm(differences, axis=1))).all()
    wrong = {name: Estimate.mean(100 * (each > 90)).plus_minus(0) for name, each in angles.items()}
    return (
        f"The adjoint {'agrees' if agrees else 'does not agree'} with finite differences to four "
        f"digits in all {len(differences)} rollouts. The printed formula is off by "
        f"{Estimate.mean(angles['printed']).plus_minus(0)} degrees on average, and points the "
        f"wrong way in {wrong['printed']} per cent of them. With the transpose alone put in, these "
        f"become {Estimate.mean(angles['transposed']).plus_minus(0)} degrees and "
        f"{wrong['transposed']} per cent."
    )


def transpose(evidence: Evidence) -> str:
    """Say what the reading of eq. (10) does to the filters, and which the paper is nearer."""

    def mean(name: str, column: str) -> Estimate:
        return Estimate.mean(analysis.average(evidence, name, column))

    def lead(reading: str) -> str:
        return analysis.lead_at_observations(evidence, reading).interval()

    effects = analysis.effects(evidence, "rmse_pooled")
    paper = published("nESS", row=AVERAGE, filter="nPF")
    ness = {reading: mean(f"nPF {reading}", "ness") for reading in ("printed", "adjoint")}
    nearer = min(ness, key=lambda reading: abs(ness[reading].value - paper))
    return (
        "**We measured.** The transpose alone changes the nPF's pooled RMSE by "
        f"{effects['nPF: eq. (10) transposed'].interval()}, and the full adjoint by "
        f"{effects['nPF: eq. (10) adjoint'].interval()}. The adjoint changes the Var-nPF's by "
        f"{effects['Var-nPF: eq. (10) adjoint'].interval()}. In analysis RMSE, the Var-nPF minus "
        f"the nPF is {lead('printed')} as printed and {lead('adjoint')} with the adjoint: against "
        f"a mended nPF, the Var-nPF is {mended_contest(evidence)} at observation times. The nPF's "
        f"average nESS is {ness['printed'].plus_minus(3)} as printed and "
        f"{ness['adjoint'].plus_minus(3)} with the adjoint; the paper has {paper:.2f}.\n\n"
        f"**We infer.** The paper's nPF is nearer our {nearer} one. That suggests what the authors "
        "ran, and does not prove it: any other source of poor controls would lower the nESS too."
    )


def definitions(evidence: Evidence) -> str:
    """Say which RMSE lies nearest each of the paper's tables."""
    means = evidence.table.groupby(["row", "filter"]).mean()

    def nearest(row: str) -> str:
        ours = means.loc[row].loc[list(REPLICAS.values())]
        paper = [published("RMSE", where="Table III", row=row, filter=name) for name in REPLICAS]
        gaps = {d: np.abs(ours[f"rmse_{d}"] - paper).sum() for d in ("pooled", "norm", "analysis")}
        return min(gaps, key=gaps.__getitem__)

    star, average = nearest("*"), nearest(AVERAGE)
    inference = (
        "One definition suits both tables."
        if star == average
        else "No one definition suits both. The two studies may have been scored differently, or "
        "may differ in another way, such as the next; we cannot tell which."
    )
    return (
        f"**We measured.** Table II is nearest our *{star}* RMSE, and the averages of Table III "
        f"are nearest our *{average}* RMSE.\n\n**We infer.** {inference}"
    )


def truths(evidence: Evidence) -> str:
    """Say which kind of study the scatter of Table III fits."""
    cases = analysis.scatters(evidence).values()
    fits = {
        kind: sum(low <= expected[kind].value <= high for (_, low, high), expected in cases)
        for kind in ("new", "fixed")
    }
    excess = sum(low > expected["new"].value for (_, low, _), expected in cases)
    if 2 * excess > len(cases):
        inference = (
            "The paper's rows scatter more than 100 independent truths would allow. One truth per "
            "row would add scatter, and each published row would then be less certain than our "
            "rule assumes, which would make our verdicts on Table III too harsh. But any other "
            "difference that varies from row to row would add scatter too."
        )
    else:
        inference = "These runs give no clear reason to doubt that each run had a new truth."
    return (
        f"**We measured.** The observed interval holds the value for new truths in {fits['new']} "
        f"of these {len(cases)} lines, and that for one truth per row in {fits['fixed']}. The "
        f"lines share their runs, so they are not independent tests.\n\n**We infer.** {inference}"
    )


def settings(evidence: Evidence) -> str:
    """Give the effects of the rollback, the regularisation and the time of the solve."""
    effects = analysis.effects(evidence, "rmse_analysis")
    changes = {
        "a threshold of 10 nats": "Var-nPF: rollback at 10 nats",
        "a regularisation of 1": "Var-nPF: regularisation 1",
        "one solve per interval": "Var-nPF: one solve per interval",
    }
    parts = (f"by {effects[name].interval()} with {label}" for label, name in changes.items())
    return (
        f"**We measured.** The Var-nPF's analysis RMSE changes {listed(parts)}. The nPF's changes "
        f"by {effects[f'nPF: rollback at {UNDERFLOW} nats'].interval()} with a threshold of "
        f"{UNDERFLOW} nats."
    )


def control_bound(evidence: Evidence) -> str:
    """Describe the tail of the nPF's controls, and the threshold that Table I's maximum implies."""
    largest, ours = published("max control", filter="nPF"), NudgedPF.rollback
    needed = ours * (largest / analysis.largest_applied(ours)) ** 2
    tail = Estimate.mean(100 * evidence.repeats.loc["nPF", "tail share"])
    return (
        f"The largest twentieth of the nPF's proposed controls makes up {tail.plus_minus(0)} per "
        "cent of their sum, so the mean depends on what is done with the tail. Our threshold of "
        f"{ours:g} nats caps an applied control at {analysis.largest_applied(ours):.0f}. If the "
        f"paper's maximum of {largest} is an applied control, its threshold was at least "
        f"{needed:.0f} nats. That is close to a natural limit: a weight of $e^{{-{UNDERFLOW}}}$ is "
        f"about the smallest normal double. A rollback there would cap the control at "
        f"{analysis.largest_applied(UNDERFLOW):.0f}, so we tried it."
    )


def control(evidence: Evidence) -> str:
    """Say which readings fit Table I's controls, and what speaks against them."""
    tail = 50 * (1 - LEVEL)
    fitting = [
        f"*{reading}*"
        for reading, places in control_percentiles(evidence).items()
        if all(tail <= place.value <= 100 - tail for place in places.values())
    ]
    runs = evidence.repeats.loc["nPF underflow"]

    def place(quantity: str, column: str) -> Estimate:
        return percentile_of(published(quantity, filter="nPF"), runs[column], 3)

    fraction = place("rollback fraction", "rollback fraction")
    is_odd = not tail <= fraction.value <= 100 - tail
    return (
        f"**We measured.** The readings that put every value in the central 95% are: "
        f"{listed(fitting)}. The threshold of {UNDERFLOW} nats was chosen to fit the maximum, so "
        "its test is the rest of the nPF's column. It puts the paper's mean ratio at percentile "
        f"{place('mean ratio', 'mean ratio applied').plus_minus(1)}, its maximum ratio at "
        f"{place('max ratio', 'max ratio applied').plus_minus(1)}, and its rollback fraction at "
        f"{fraction.plus_minus(1)}.\n\n**We infer.** "
        + (
            "That threshold does not give the paper's rollbacks, so it is not the whole story. "
            if is_odd
            else "That threshold is compatible with the paper's fraction of rollbacks. "
        )
        + "We tried these readings after seeing the gap, and among so many, one may fit by luck. "
        "They are candidates to put to the authors. The size of the nPF's control is not settled."
    )
