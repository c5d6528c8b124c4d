"""The rule that turns a measurement into a verdict. `RULE` says in words what the code does."""

from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from ...study.estimates import LEVEL, Estimate

RULE = r"""
**One reading.** Every verdict uses the package's defaults, eq. (10) as printed, a new truth in each
run, the control as proposed (before any rollback), and the *pooled* RMSE, which is the closest to
the paper's "average over the state and time". Other readings are shown, and change no verdict.

**A mean over runs** (Tables II and III) is *replicated* if it lies in our 95% prediction interval
for a study of the paper's size,

$$
\bar x \pm t_{0.975,\,n-1} \sqrt{\frac{s^2}{n} + \frac{s^2}{n_\text{paper}} + \frac{q^2}{12}} .
$$

Here $\bar x$ and $s$ are the mean and standard deviation of our $n$ runs. The second term is the
paper's own sampling error: it gives none, so we assume that its runs scatter as ours do. The third
is its rounding to a last digit of $q$. Where the paper gives no sample size (the doubling and lobe
times), we assume ours. "50 to 60 particles" is read as 55 with $q = 10$.

**A value from one run** (Table I, the first interval, 4D-Var's share of the runtime) is
*replicated* if it lies in the central 95% of our runs, rounded as the paper rounds. Like the
paper's run, these runs have a truth that changes lobe in the first interval.

**A number that misses** has the *same direction* if the comparison that it serves still holds:
our paired difference from its rival has the paper's sign, with a 95% interval that excludes zero.
The rival of the PF and of the nPF is the Var-nPF. The Var-nPF's rival is the PF, or the nPF where
the paper gives no PF. Any other miss is *not replicated*.

**A claim in words** becomes a bound on one statistic, paired wherever filters share runs. It is
*replicated* if our whole 95% interval obeys the bound, has the *same direction* if only our
estimate does, and is otherwise *not replicated*. A claim about every case is judged on the worst
case. "Keeps the nESS" allows the loss against the PF that the paper's own Table III averages show.

**Not comparable** are runtimes in seconds, the rollback fractions (our threshold is calibrated to
them), and what is true by construction.
"""


class Verdict(StrEnum):
    """The four verdicts, from best to worst, and then none."""

    REPLICATED = "replicated"
    SAME_DIRECTION = "same direction"
    NOT_REPLICATED = "not replicated"
    NOT_COMPARABLE = "not comparable"


def prediction_interval(ours: Estimate, paper_runs: int, last_digit: float) -> tuple[float, float]:
    """Return where a mean of `paper_runs` runs, rounded to `last_digit`, should fall."""
    variance = ours.standard_error**2 * (1 + ours.runs / paper_runs) + last_digit**2 / 12
    half_width = ours.quantile * float(np.sqrt(variance))
    return ours.value - half_width, ours.value + half_width


def single_run_interval(values: ArrayLike, digits: int) -> tuple[float, float]:
    """Return where one more run, rounded to `digits` decimals, should fall."""
    # Weibull's positions k / (n + 1) are the chances that a new run falls below the k-th of ours.
    tails = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    low, high = np.quantile(np.asarray(values, dtype=float), tails, method="weibull").round(digits)
    return float(low), float(high)


def percentile(paper: float, values: ArrayLike, digits: int) -> float:
    """Return the percentage of `values` below `paper`; those that round to it count half."""
    rounded = np.asarray(values, dtype=float).round(digits)
    return float(50 * ((rounded < paper).mean() + (rounded <= paper).mean()))


def judge_number(
    paper: float,
    interval: tuple[float, float],
    paper_lead: float = 0.0,
    our_lead: Estimate | None = None,
) -> Verdict:
    """Judge a published number by our `interval` for it.

    `paper_lead` and `our_lead` are the number minus its rival, if it has one, in the paper and in
    our paired runs.
    """
    if interval[0] <= paper <= interval[1]:
        return Verdict.REPLICATED
    if our_lead and min(our_lead.low * paper_lead, our_lead.high * paper_lead) > 0:
        return Verdict.SAME_DIRECTION
    return Verdict.NOT_REPLICATED


def judge_bound(ours: Estimate, bound: float) -> Verdict:
    """Judge the claim that a statistic is at most `bound`."""
    if ours.high <= bound:
        return Verdict.REPLICATED
    return Verdict.SAME_DIRECTION if ours.value <= bound else Verdict.NOT_REPLICATED


def worst_case(cases: list[Estimate], bound: float) -> Estimate:
    """Return the case that decides whether all of them are at most `bound`."""
    return max(cases, key=lambda case: (case.value > bound, case.high))
