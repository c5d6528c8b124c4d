"""The released study of Tables II and III, with a new truth in each run."""

from typing import Any

import numpy as np
import pandas as pd

from varnpf.filters import BootstrapPF
from varnpf.metrics import analysis_errors, errors
from varnpf.results import Result
from varnpf.twin import Twin

from ...study.experiments import *
from ...study.experiments import lobe_changes, row_study
from .settings import AVERAGE, INITIAL_CONDITIONS, paper_filters


def lobe_scores(result: Result, twin: Twin) -> dict[str, float]:
    """Return a run's errors, summed apart over intervals with a lobe change and without one."""
    changed = lobe_changes(twin)
    squares = (errors(result, twin)[1:] ** 2).reshape(len(changed), -1).mean(axis=1)
    scores = {}
    for kind, chosen in (("change", changed), ("stay", ~changed)):
        scores[f"{kind}_intervals"] = chosen.sum()
        scores[f"{kind}_pooled"] = np.sqrt(squares[chosen]).sum()
        scores[f"{kind}_analysis"] = analysis_errors(result, twin)[chosen].sum()
    return scores


def table_runs(runs: int, seed: int, jobs: int, scheduler: str | None) -> pd.DataFrame:
    """Run the study behind Tables II and III.

    Returns
    -------
    pandas.DataFrame
        The scores of `monte_carlo`, indexed by (row, filter, run). The row "*" also has the larger
        PFs of Table II. Run i of the row "Avg." is the mean of run i over rows 1 to 10.
    """
    larger = {f"PF {size}": BootstrapPF(size) for size in (30, 40)}
    options: dict[str, Any] = {"n_jobs": jobs, "scheduler": scheduler, "measure": lobe_scores}
    table = pd.concat(
        row_study(row, paper_filters() | (larger if row == "*" else {}), runs, seed, **options)
        for row in INITIAL_CONDITIONS
    )
    numbered = table[table["row"] != "*"].drop(columns="row")
    average = numbered.groupby(["filter", "run"], as_index=False).mean().assign(row=AVERAGE)
    return pd.concat([table, average]).set_index(["row", "filter", "run"]).sort_index()
