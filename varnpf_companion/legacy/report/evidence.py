"""The studies behind the report. Nothing here judges or draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from varnpf.filters import BootstrapPF, Filter, NudgedPF, VarNudgedPF
from varnpf.interval import Interval
from varnpf.likelihood import Likelihood
from varnpf.montecarlo import monte_carlo, run_seed
from varnpf.problem import Problem
from varnpf.results import Result
from varnpf.twin import Twin
from varnpf.weights import Ensemble

from ...report.paper import published
from ...study.estimates import Estimate
from ..paper import attractor
from ..paper.experiments import (
    NUMBERED_ROWS,
    repeated_single_runs,
    replicas,
    row_seed,
    row_study,
    single_run_scores,
    table_runs,
)
from ..paper.settings import INITIAL_CONDITIONS, N_PARTICLES, OBSERVATION_TIMES, paper_problem
from ..paper.single_run_figures import history_of

#: The loss of log-weight at which a weight of 1 leaves the normal range of a double.
UNDERFLOW = round(-np.log(np.finfo(float).tiny))

PF_SIZES = (10, 20, 30, 40, 50, 60, 80, 120, 160, 240)
_INVERSE_SIGMA = np.linalg.inv(paper_problem().sigma)
_BATCH_CAP = published("batch cap")


class _LiteralSign(NudgedPF):
    """The nPF with g taken as the log-likelihood itself, as the paper's text has it."""

    def control(self, ensemble: Ensemble, sub: Interval, target: Likelihood, horizon: int) -> Any:
        return super().control(ensemble, sub, target._replace(precision=-target.precision), horizon)


def variants() -> dict[str, Filter]:
    """Return the two nudged filters as replicated, and with one open point changed at a time."""
    nudged = NudgedPF(N_PARTICLES, sensitivity="printed")
    guided = VarNudgedPF(N_PARTICLES, sensitivity="printed")
    return {
        "nPF": nudged,
        "nPF: eq. (10) transposed": replace(nudged, sensitivity="transposed"),
        "nPF: g with the text's sign": _LiteralSign(N_PARTICLES, sensitivity="printed"),
        "nPF: rollback at 10 nats": replace(nudged, rollback=10),
        "nPF: rollback at 30 nats": replace(nudged, rollback=30),
        f"nPF: rollback at {UNDERFLOW} nats": replace(nudged, rollback=UNDERFLOW),
        "nPF: rollback after the noise": replace(nudged, rollback_decision="after_noise"),
        "nPF: ensemble normaliser": replace(nudged, normaliser="ensemble"),
        "Var-nPF": guided,
        "Var-nPF: rollback at 10 nats": replace(guided, rollback=10),
        "Var-nPF: one solve per interval": replace(guided, solve="interval"),
        "Var-nPF: regularisation 0.01": replace(guided, regularisation=0.01),
        "Var-nPF: regularisation 1": replace(guided, regularisation=1.0),
        "Var-nPF: pseudo-noise × 1/4": replace(guided, pseudo_noise=0.25),
        "Var-nPF: pseudo-noise × 4": replace(guided, pseudo_noise=4.0),
    }


def control_scores(result: Result, twin: Twin) -> dict[str, float]:
    """Add to `single_run_scores` the other things that "control magnitude" might mean."""
    scores = single_run_scores(result, twin)
    if (controls := result.controls) is None:
        return scores
    size = controls.magnitude()
    weights = history_of(result).weights[result.times.searchsorted(controls.times)]
    others = {
        "weighted": (weights * size).sum(axis=1),
        "averaged": size.mean(axis=1),
        "of the mean": np.linalg.norm(controls.proposed.mean(axis=1), axis=1),
        "v": np.linalg.norm(controls.proposed @ _INVERSE_SIGMA.T, axis=-1),
    }
    for name, values in others.items():
        scores[f"mean control {name}"], scores[f"max control {name}"] = values.mean(), values.max()
    return scores | {
        "mean control median": np.median(size),
        "max control median": size.max(),
        "tail share": size[size > np.quantile(size, 0.95)].sum() / size.sum(),
        "mean ratio per step": controls.ratio(per="step").mean(),
        "controls": size.size,
        "most batches": controls.batches.max(),
        "capped": (controls.batches >= _BATCH_CAP).mean(),
    }


@dataclass(frozen=True)
class Evidence:
    """Every measurement of the report. Each table has one line of scores per filter and run.

    Attributes
    ----------
    table : pandas.DataFrame
        The runs of Tables II and III, indexed by (row, filter, run).
    repeats : pandas.DataFrame
        Runs like that of Table I, indexed by (filter, run).
    sizes : pandas.DataFrame
        The Var-nPF and PFs of many sizes at the star, indexed by (filter, run).
    variants : pandas.DataFrame
        Each of `variants` on the first runs of the numbered rows, indexed by (filter, row, run).
    truths : pandas.DataFrame
        Studies that each keep one truth, indexed by (filter, row, truth, run).
    time_scales : dict of str to Estimate
        The doubling time and the lobe time.
    """

    table: pd.DataFrame
    repeats: pd.DataFrame
    sizes: pd.DataFrame
    variants: pd.DataFrame
    truths: pd.DataFrame
    time_scales: dict[str, Estimate]


def gather(runs: int, seed: int, jobs: int, scheduler: str | None, quick: bool) -> Evidence:
    """Run every study, each with a number of runs in proportion to `runs`."""
    where: dict[str, Any] = {"n_jobs": jobs, "scheduler": scheduler}
    rows = NUMBERED_ROWS[:2] if quick else NUMBERED_ROWS
    underflow = {"nPF underflow": NudgedPF(N_PARTICLES, sensitivity="printed", rollback=UNDERFLOW)}
    repeats = repeated_single_runs(
        replicas() | underflow, 3 * runs, seed, measure=control_scores, **where
    )
    rivals = {f"PF {size}": BootstrapPF(size) for size in PF_SIZES}
    sizes = row_study("*", {"Var-nPF": replicas()["Var-nPF"], **rivals}, 4 * runs, seed, **where)
    trajectories = 2 * runs
    return Evidence(
        table=table_runs(runs, seed, jobs, scheduler),
        repeats=repeats,
        sizes=sizes.set_index(["filter", "run"]).sort_index(),
        variants=_variant_runs(rows, max(1, runs // 5), seed, where),
        truths=_fixed_truth_runs(rows, max(2, runs // 16), seed, where),
        time_scales={
            "doubling time": Estimate(*attractor.doubling_time(seed, trajectories), trajectories),
            "lobe time": Estimate(*attractor.lobe_time(seed, trajectories), trajectories),
        },
    )


def _variant_runs(rows: list[str], runs: int, seed: int, where: dict[str, Any]) -> pd.DataFrame:
    finer = {f"{name}: integrator step halved": replicas()[name] for name in ("nPF", "Var-nPF")}
    tables = []
    for row in rows:
        options = {"measure": control_scores, "history": True, **where}
        tables.append(row_study(row, variants(), runs, seed, **options))
        usual = paper_problem(INITIAL_CONDITIONS[row])
        problem = Problem(
            usual.model, usual.observer, usual.prior_mean, usual.prior_cov, usual.dt / 2
        )
        table = monte_carlo(problem, OBSERVATION_TIMES, finer, runs, row_seed(seed, row), **where)
        tables.append(table.assign(row=row))
    return pd.concat(tables).set_index(["filter", "row", "run"]).sort_index()


def _fixed_truth_runs(rows: list[str], size: int, seed: int, where: dict[str, Any]) -> pd.DataFrame:
    """In each row, `size` truths, each filtered `size` times."""
    tables = []
    for truth in range(size):
        fresh = run_seed(seed, len(INITIAL_CONDITIONS) + truth)  # no row of Table III has this seed
        for row in rows:
            table = row_study(row, replicas(), size, fresh, truth="fixed", **where)
            tables.append(table.assign(truth=truth))
    return pd.concat(tables).set_index(["filter", "row", "truth", "run"]).sort_index()
