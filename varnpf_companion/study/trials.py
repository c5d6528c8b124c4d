"""Tune filters on one set of seeds, and score them on another."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from varnpf import (
    BootstrapPF,
    EnKF,
    Filter,
    NudgedPF,
    Observer,
    Problem,
    Result,
    Twin,
    VarNudgedPF,
    lorenz63,
    lorenz96,
    simulate,
)
from varnpf.metrics import analysis_ensembles, analysis_errors, crps, ranks
from varnpf.montecarlo import Measure
from varnpf.problem import STAR, paper_problem
from varnpf.support.checks import Array

from ..report.paper import N_PARTICLES, OBSERVATION_INTERVAL
from ..rivals import FourDVar, IterativeEnKF
from .kept import monte_carlo
from .tuning import TUNING_OFFSET as TUNING_OFFSET
from .tuning import EdgeWarning, Grid, tune

RANK_BINS = 11  # as many as there are gaps round ten particles

#: The values that `Lab.tuned` tries, in every combination. The Var-nPF gets 32 trials and the nPF
#: 16, and no other filter gets more than 16. `grid_for` scales the Var-nPF's to other problems.
GRIDS: dict[type[Filter], Grid] = {
    BootstrapPF: {"jitter": (0.0, 0.9, 1.5, 2.4, 3.5), "resample_below": (0.5, 0.25, 1.0)},
    NudgedPF: {
        "subintervals": (10, 20),
        "rollback": (90.0, 1000.0),
        "jitter": (0.0, 1.5, 2.4, 3.5),
    },
    VarNudgedPF: {
        "regularisation": (0.5, 10.0),
        "subintervals": (5, 10),
        "pseudo_noise": (1.0, 0.25),
        "rollback": (10.0, math.inf),
        "jitter": (0.0, 2.4),
    },
    EnKF: {"inflation": (1.0, 1.05, 1.1, 1.2, 1.4, 1.7, 2.0, 2.5), "rotate": (False, True)},
    IterativeEnKF: {"inflation": (1.02, 1.0, 1.05, 1.1, 1.2, 1.4), "rotate": (True, False)},
    FourDVar: {"background": (2.0, 0.02, 0.06, 0.2, 0.6, 6.0, 20.0, 60.0, 200.0)},
}
#: The same for the LETKF, which has no default, and for the EnKF in long runs.
LOCALISED: Grid = {
    "localisation": (3.0, 2.0, 6.0),
    "inflation": (1.04, 1.01, 1.07, 1.12, 1.2),
    "rotate": (True,),
}
GLOBAL: Grid = {"inflation": (1.04, 1.0, 1.02, 1.1, 1.2, 1.4), "rotate": (True, False)}


class Case(NamedTuple):
    """A problem, its observation times, and the ensemble size at which filters are tuned."""

    problem: Problem
    times: Array
    size: int


def lorenz63_case(interval: float = OBSERVATION_INTERVAL, prior_mean: ArrayLike = STAR) -> Case:
    """Return the paper's problem, or the same with another interval or initial condition."""
    return Case(paper_problem(prior_mean), interval * np.arange(1.0, 8), N_PARTICLES)


def long_lorenz63_case(
    interval: float, cycles: int = 300, operator: Any = None, **noise: Any
) -> Case:
    """Return the paper's problem with `cycles` observations, and any other `diffusion`."""
    problem = Problem(lorenz63(**noise), Observer(2.0, operator), STAR, prior_cov=2.0)
    return Case(problem, interval * np.arange(1, cycles + 1), N_PARTICLES)


def ring_state(dim: int) -> Array:
    """Return a state on the attractor of Lorenz 96."""
    # The spin-up is short, so that chaos cannot amplify round-off into a different state.
    spin_up = Problem(lorenz96(dim), Observer(2.0), np.full(dim, 8.0), 2.0)
    return simulate(spin_up, times=[5.0], seed=dim).states[-1].round(3)


def observation_scores(result: Result, twin: Twin) -> dict[str, float]:
    """Return the error of taking each observation of the whole state as the estimate."""
    if twin.observations.values.shape != twin.observed_states.shape:
        return {}
    squares = (twin.observations.values - twin.observed_states) ** 2
    return {"rmse_observations": np.sqrt(squares.mean(axis=1)).mean()}


def distribution_scores(result: Result, twin: Twin) -> dict[str, float]:
    """Add the CRPS, the coverage and the share of ranks in each bin to `observation_scores`.

    The coverage is how often the truth lies within the central 90% of the ensemble's weight.
    """
    ensembles = *analysis_ensembles(result), twin.observed_states
    # N particles leave N + 1 gaps. Spreading each case over its gap keeps the bins even for any N.
    n = ensembles[1].shape[1]
    edges = np.linspace(0, n + 1, RANK_BINS + 1)[:, None]
    below = ranks(*ensembles).ravel()
    shares = np.diff((edges - n * below).clip(0, 1).mean(axis=1))
    return {
        **observation_scores(result, twin),
        "crps": crps(*ensembles).mean(),
        "coverage": np.mean(np.abs(below - 0.5) < 0.45),
        **{f"rank_{k}": share for k, share in enumerate(shares)},
    }


def long_scores(result: Result, twin: Twin) -> dict[str, float]:
    """Score all but the first tenth of a run, and count its evaluations for one observation.

    Its "spell" is the most observations in a row at which the error was above half of the truth's
    own standard deviation.
    """
    kept = slice(len(result.ness) // 10, None)
    every_error = analysis_errors(result, twin)
    errors = every_error[kept]
    variances = np.einsum("kii->k", result.analysis_cov[kept]) / twin.states.shape[1]
    astray = every_error > twin.states.var(axis=0).mean() ** 0.5 / 2
    changes = np.flatnonzero(np.diff(np.r_[0, astray, 0]))
    return {
        "RMSE": errors.mean(),
        "spread over error": np.sqrt(variances.mean() / np.mean(errors**2)),
        "evaluations": result.model_evaluations / len(result.ness),
        "spell": max(np.diff(changes)[::2], default=0),
        **(distribution_scores(result, twin) if result.history else {}),
    }


@dataclass(frozen=True)
class Lab:
    """A notebook's parameters, and the studies that it runs with them.

    Sizes are given as multiples of `runs`, so that one parameter scales every study. A `quick`
    study is two runs, each to the first observation.
    """

    seed: int
    runs: int
    jobs: int
    scheduler: str | None
    quick: bool = False
    particles: bool = False  # whether a measure of one's own needs the particles

    def run(
        self,
        case: Case,
        filters: Mapping[str, Filter],
        scale: float,
        measure: Measure = observation_scores,
    ) -> pd.DataFrame:
        """Return the scores of ``scale * runs`` runs, indexed by filter and run."""
        runs, times = max(2, round(scale * self.runs)), case.times
        if self.quick:
            runs, times = 2, times[:1]
        table = monte_carlo(
            "trial",
            case.problem,
            times,
            filters,
            runs,
            self.seed,
            1 if self.quick else self.jobs,
            measure=measure,
            history="analysis" if self.particles or measure is distribution_scores else False,
            scheduler=None if self.quick else self.scheduler,
        )
        return table.set_index(["filter", "run"])

    def tuned(
        self, case: Case, kind: type[Filter], scale: float, grid: Grid | None = None
    ) -> Filter:
        """Return the filter that `tuning.tune` chooses, by default from `grid_for` the case."""
        grid = grid or grid_for(kind, case)
        # These grids are fixed in advance, and the notebooks say how coarse they are.
        with warnings.catch_warnings(action="ignore", category=EdgeWarning):
            found = tune(
                functools.partial(kind, case.size),
                two_trials(grid) if self.quick else grid,
                case.problem,
                case.times[: 1 if self.quick else None],
                2 if self.quick else max(2, round(scale * self.runs)),
                self.seed,
                1 if self.quick else self.jobs,
                scheduler=None if self.quick else self.scheduler,
            )
        return found.filter


def grid_for(kind: type[Filter], case: Case) -> Grid:
    """Return the grid of a filter in `GRIDS`, with the Var-nPF's scaled to the problem."""
    problem = case.problem
    if issubclass(kind, NudgedPF) and not problem.noise_rates.any():
        return GRIDS[BootstrapPF]  # without noise nothing is nudged, so only these options matter
    if kind is not VarNudgedPF:
        return GRIDS[kind]
    rule = by_rule(case)
    return {
        "regularisation": (rule.regularisation / 4, 5 * rule.regularisation),
        "subintervals": (5, max(10, rule.subintervals)),
        "pseudo_noise": (2 * rule.pseudo_noise, rule.pseudo_noise / 2),
        "rollback": (10.0 if problem.dim < 10 else 90.0, math.inf),
        "jitter": GRIDS[kind]["jitter"],
    }


def by_rule(case: Case) -> VarNudgedPF:
    """Return the Var-nPF with the options that notebook 12 proposes in place of tuning."""
    problem = case.problem
    interval = case.times[0]
    observation_variance = problem.noise_cov.diagonal().mean()
    variance_gained = problem.noise_rates.mean() * interval
    steps = problem.count_steps(case.times[:1])[0]
    return VarNudgedPF(
        case.size,
        regularisation=observation_variance,
        subintervals=max(5, math.ceil(steps / 10)),
        pseudo_noise=float(f"{variance_gained / observation_variance:.6g}"),
        rollback=math.inf,
    )


def two_trials(grid: Grid) -> Grid:
    """Return the start of a grid, for a smoke run."""
    first = next(iter(grid))
    return {name: values[: 2 if name == first else 1] for name, values in grid.items()}


def settings_of(tuned: Filter, grid: Grid | None = None) -> str:
    """Describe what tuning chose, such as "inflation = 1.1, rotate = True"."""
    if grid is None:
        grid = LOCALISED if getattr(tuned, "localisation", None) else GRIDS[type(tuned)]
    return ", ".join(f"{name} = {getattr(tuned, name)}" for name in grid)
