"""The statistics that the report draws from its `Evidence`."""

import numpy as np
import pandas as pd
from scipy.stats import chi2

from varnpf.filters import NudgedPF
from varnpf.likelihood import likelihoods
from varnpf.nudging import ADJOINT, SENSITIVITIES, rollouts
from varnpf.sampling import Purpose, stream
from varnpf.support.checks import Array

from ...report.paper import AVERAGE, PAPER_RUNS, published
from ...study.estimates import LEVEL, Estimate
from ..paper.experiments import NUMBERED_ROWS, REPLICAS
from ..paper.settings import OBSERVATION_INTERVAL, paper_problem
from .evidence import PF_SIZES, Evidence, variants

_RESAMPLES = 1000


def average(evidence: Evidence, name: str, column: str) -> pd.Series:
    """Return one score of our filter `name`, run by run, averaged over rows 1 to 10."""
    return evidence.table.loc[(AVERAGE, name), column]


def effects(evidence: Evidence, column: str) -> dict[str, Estimate]:
    """Return the paired change in a score that each alternative reading makes."""
    result = {}
    for name in ("nPF", "Var-nPF"):
        printed, adjoint = (
            average(evidence, f"{name} {r}", column) for r in ("printed", "adjoint")
        )
        result[f"{name}: eq. (10) adjoint"] = Estimate.mean(adjoint - printed)
        scores = evidence.variants[column]
        for variant in dict.fromkeys([*variants(), *scores.index.unique("filter")]):
            if variant.startswith(f"{name}: "):
                result[variant] = Estimate.mean(scores[variant] - scores[name])
    return result


def lead_at_observations(evidence: Evidence, reading: str) -> Estimate:
    """Return the Var-nPF's analysis RMSE minus the nPF's, in one reading of eq. (10)."""
    guided = average(evidence, f"Var-nPF {reading}", "rmse_analysis")
    return Estimate.mean(guided - average(evidence, f"nPF {reading}", "rmse_analysis"))


def lobe_error(evidence: Evidence, kind: str, score: str, name: str, minus: str = "") -> Estimate:
    """Return a filter's mean error in "change" or "stay" intervals, minus another filter's."""
    total = average(evidence, REPLICAS[name], f"{kind}_{score}")
    if minus:
        total = total - average(evidence, REPLICAS[minus], f"{kind}_{score}")
    return Estimate.ratio(total, average(evidence, "PF", f"{kind}_intervals"))


def crossing(sizes: Array, errors: Array, target: float) -> float:
    """Return the size at which `errors` first fall to `target`, or else the nearest of `sizes`."""
    falling = np.minimum.accumulate(errors)
    return float(np.exp(np.interp(-target, -falling, np.log(sizes))))


def matching_size(evidence: Evidence, column: str) -> Estimate:
    """Return how many particles give the PF the Var-nPF's mean score, with a bootstrap error."""
    names = ["Var-nPF", *(f"PF {size}" for size in PF_SIZES)]
    scores = evidence.sizes[column].unstack("filter")[names].to_numpy()

    def size_of(sample: Array) -> float:
        target, *errors = sample.mean(axis=0)
        return crossing(np.array(PF_SIZES, dtype=float), np.array(errors), target)

    rng = np.random.default_rng(0)
    resampled = [size_of(rng.choice(scores, len(scores))) for _ in range(_RESAMPLES)]
    return Estimate(size_of(scores), float(np.std(resampled, ddof=1)), len(scores))


def published_rows(quantity: str, name: str) -> Array:
    """Return rows 1 to 10 of one column of the paper's Table III."""
    column = {"where": "Table III", "filter": name}
    return np.array([published(quantity, row=row, **column) for row in NUMBERED_ROWS])


def variance_between(groups: pd.DataFrame) -> float:
    """Return the variance of the groups' true means, without bias, from one group to a row."""
    return float(groups.mean(axis=1).var() - groups.var(axis=1).mean() / groups.shape[1])


def expected_scatter(evidence: Evidence, name: str, column: str) -> dict[str, Estimate]:
    """Return how far the paper's rows should scatter about ours, for two kinds of study.

    The standard deviations are for a "new" truth in each run, and for one "fixed" truth per row.
    """
    variances: dict[str, list[float]] = {"new": [], "fixed": []}
    for row in evidence.truths.index.unique("row"):
        ours = evidence.table.loc[(row, REPLICAS[name]), column]
        groups = evidence.truths.loc[(name, row), column].unstack("run")
        one_truth = max(variance_between(groups), 0) + groups.var(axis=1).mean() / PAPER_RUNS
        variances["new"].append(ours.sem() ** 2 + ours.var() / PAPER_RUNS)
        variances["fixed"].append(ours.sem() ** 2 + one_truth)
    return {kind: _root(Estimate.mean(values)) for kind, values in variances.items()}


def _root(variance: Estimate) -> Estimate:
    value = float(np.sqrt(variance.value))
    return Estimate(value, variance.standard_error / (2 * value), variance.runs)


def observed_scatter(
    evidence: Evidence, name: str, quantity: str, column: str
) -> tuple[float, float, float]:
    """Return the standard deviation over rows 1 to 10 of paper minus ours, and its interval."""
    ours = [evidence.table.loc[(row, REPLICAS[name]), column].mean() for row in NUMBERED_ROWS]
    scatter, freedom = np.std(published_rows(quantity, name) - ours, ddof=1), len(ours) - 1
    low, high = scatter * np.sqrt(freedom / chi2.ppf([(1 + LEVEL) / 2, (1 - LEVEL) / 2], freedom))
    return float(scatter), float(low), float(high)


def scatters(
    evidence: Evidence,
) -> dict[tuple[str, str], tuple[tuple[float, float, float], dict[str, Estimate]]]:
    """Return `observed_scatter` and `expected_scatter`, by score and filter."""
    scores = {"pooled RMSE": "rmse_pooled", "norm RMSE": "rmse_norm", "nESS": "ness"}
    return {
        (label, name): (
            observed_scatter(evidence, name, label.split()[-1], column),
            expected_scatter(evidence, name, column),
        )
        for label, column in scores.items()
        for name in REPLICAS
    }


def sweep(name: str, setting: str) -> dict[float, str]:
    """Return, by increasing value, the variants of a filter that differ in `setting` at most."""
    filters = variants()
    base, levels = vars(filters[name]), {}
    for label, each in filters.items():
        if type(each) is type(filters[name]) and vars(each) | {setting: base[setting]} == base:
            levels[getattr(each, setting)] = label
    return dict(sorted(levels.items()))


def gradient_readings(starts: Array, y: Array, steps: int, seed: int) -> dict[str, Array]:
    """Return the gradient (n, 3) of g(end of a rollout, y) by its start, in each reading.

    "finite differences" moves each of `starts` (n, 3) a little, and replays the same noise.
    """
    problem, h = paper_problem(), 1e-6
    kernels = problem.drift_kernel(), problem.observation_kernel()
    (target,) = likelihoods(y[None], problem.noise_cov)

    def replay(points: Array, reading: int = ADJOINT) -> tuple[Array, Array]:
        rng = stream(seed, Purpose.CONTROL)
        return rollouts(*kernels, points, problem.sigma, problem.dt, steps, target, reading, rng)

    slopes = [(replay(starts + h * e)[0] - replay(starts - h * e)[0]) / (2 * h) for e in np.eye(3)]
    order = ("printed", "transposed", "adjoint")
    readings = {name: replay(starts, SENSITIVITIES.index(name))[1] for name in order}
    return {"finite differences": np.transpose(slopes), **readings}


def angles(a: Array, b: Array) -> Array:
    """Return the angles (n,), in degrees, between the rows of `a` and of `b` (n, 3)."""
    return np.degrees(np.arctan2(np.linalg.norm(np.cross(a, b), axis=1), np.sum(a * b, axis=1)))


def largest_applied(nats: float) -> float:
    """Return the largest ``|u|`` that a rollback threshold lets through, in the paper's problem."""
    subinterval = OBSERVATION_INTERVAL / NudgedPF(1).subintervals
    return float(
        np.sqrt(2 * nats / subinterval * np.linalg.eigvalsh(paper_problem().diffusion)[-1])
    )
