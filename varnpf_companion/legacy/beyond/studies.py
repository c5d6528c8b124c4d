"""Forwarded to the companion, with what only the released notebooks use."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from varnpf import Filter, Result, Twin
from varnpf.metrics import analysis_errors
from varnpf.montecarlo import Measure

from ...study import trials
from ...study.trials import (
    GRIDS,
    RANK_BINS,
    TUNING_OFFSET,
    distribution_scores,
    observation_scores,
    settings_of,
)
from .cases import DAPPER_BURN_IN, Case


def after_burn_in(result: Result, twin: Twin) -> dict[str, float]:
    """Return the analysis RMSE as DAPPER scores it: leaving out the first observations."""
    return {"rmse": analysis_errors(result, twin)[result.analysis_times > DAPPER_BURN_IN].mean()}


def at_sizes(filters: Mapping[str, tuple[Filter, Sequence[int]]]) -> dict[str, Filter]:
    """Return each filter at each of its sizes, under names such as "PF, 30"."""
    return {
        f"{name}, {size}": replace(each, n_particles=size)
        for name, (each, sizes) in filters.items()
        for size in sizes
    }


class Lab(trials.Lab):
    """The companion's `Lab`, with sweeps."""

    def run(
        self,
        case: Case,
        filters: Mapping[str, Filter],
        scale: float,
        measure: Measure = observation_scores,
    ) -> pd.DataFrame:
        """Return the scores of ``scale * runs`` runs, indexed by filter and run."""
        if self.quick and measure is after_burn_in:  # which needs all the observations
            self = replace(self, quick=False, jobs=1, scheduler=None)
        return trials.Lab.run(self, case, filters, scale, measure)

    def sweep(
        self, studies: Mapping[float, tuple[Case, Mapping[str, Filter]]], scale: float
    ) -> pd.DataFrame:
        """Run a study for each value of some quantity; the index is value, filter and run."""
        tables = {value: self.run(*study, scale) for value, study in studies.items()}
        return pd.concat(tables, names=["value"])
