"""Tables I to III: the paper's values beside ours.

Each function returns the formatted cells, the tidy numbers behind them, and a caption, as the
keyword arguments of `outputs.show_table`.
"""

from typing import Any

import numpy as np
import pandas as pd

from varnpf.metrics import scores

from ...report.paper import AVERAGE, published_table
from ...study.estimates import Estimate
from .experiments import REPLICAS, SingleRun, single_run_scores
from .settings import INITIAL_CONDITIONS
from .tables import plus_minus, timing

#: The column of a study that stands for a published quantity, where their names differ.
COLUMNS = {"RMSE": "rmse_pooled", "nESS": "ness", "runtime": "seconds"}

_SINGLE_RUN_LINES = {  # column: (label, decimals)
    "mean control": ("Mean ‖u‖, proposed", 2),
    "mean control applied": ("Mean ‖u‖, applied", 2),
    "max control": ("Maximum ‖u‖, proposed", 1),
    "max control applied": ("Maximum ‖u‖, applied", 1),
    "rollback fraction": ("Rollback fraction (calibrated)", 3),
    "mean ratio": ("Mean nudging / BM ratio", 2),
    "max ratio": ("Maximum nudging / BM ratio", 1),
    "rmse_pooled": ("RMSE, pooled", 2),
    "rmse_norm": ("RMSE, norm", 2),
    "rmse_analysis": ("RMSE, analysis", 2),
    "seconds": ("Runtime (s)", 3),
}
_STUDY_LINES = {
    "rmse_pooled": ("RMSE, pooled", 2),
    "rmse_norm": ("RMSE, norm", 2),
    "rmse_analysis": ("RMSE, analysis", 2),
    "ness": ("nESS", 3),
    "model_evaluations": ("Model evaluations per run", 0),
    "seconds": ("Runtime per run (s)", 4),
}
_READINGS = "Printed and adjoint are the two readings of eq. (10)."


def our_name(paper_name: str) -> str:
    """Return the name, in our studies, of the filter that replicates one of the paper's."""
    return REPLICAS.get(paper_name, paper_name)


def _printed(where: str) -> dict[tuple[str, str, str], str]:
    """The figures of one of the paper's tables, by row, our filter's name, and our score."""
    return {
        (n.row or "*", our_name(n.filter), COLUMNS.get(n.quantity, n.quantity)): n.printed
        for n in published_table(where=where).itertuples()
    }


def _cell(column: str, digits: int, value: float, standard_error: float | None = None) -> str:
    if column == "seconds":
        return timing(f"{value:.{digits}f}")
    if standard_error is None:
        return f"{value:.{digits}f}"
    return plus_minus(value, standard_error, digits)


def table1(run: SingleRun, repeats: pd.DataFrame) -> dict[str, Any]:
    """Return Table I for one run, with the mean of `repeated_single_runs` beside it."""
    count = repeats.index.get_level_values("run").nunique()
    ours = {
        name: scores(result, run.twin) | single_run_scores(result, run.twin)
        for name, result in run.results.items()
    }
    cells, data, figures = [], [], _printed("Table I")
    for name in ("nPF", "Var-nPF"):
        for line, (column, (label, digits)) in enumerate(_SINGLE_RUN_LINES.items()):
            paper = figures.get(("*", our_name(name), column), "")
            single = [ours[f"{name} {reading}"][column] for reading in ("printed", "adjoint")]
            mean = Estimate.mean(repeats.loc[name, column])
            formatted = [_cell(column, digits, value) for value in single]
            formatted.append(_cell(column, digits, mean.value, mean.standard_error))
            cells.append(["" if line else name, label, paper, *formatted])
            data.append(
                [name, label, paper, *np.round(single, digits), mean.value, mean.standard_error]
            )
    header = ["Filter", "Metric", "Paper", "Printed", "Adjoint", f"Printed, {count} runs"]
    tidy = ["filter", "quantity", "paper", "printed", "adjoint", "mean", "standard_error"]
    caption = (
        "After the paper's Table I: one run from the star, whose truth changes lobe at once. "
        f"{_READINGS} The last column is the mean ± standard error of {count} such runs. The "
        "ratios use the proposed control. Runtimes come from different programs and machines."
    )
    frame = pd.DataFrame(cells, columns=header)
    return {"frame": frame, "data": pd.DataFrame(data, columns=tidy), "caption": caption}


def _summary(runs: pd.DataFrame, where: str, rows: list[str], names: list[str]) -> pd.DataFrame:
    """The mean and standard error of each score, by row and filter, beside the paper's."""
    lines, figures = [], _printed(where)
    for row in rows:
        for name in names:
            for column, (label, digits) in _STUDY_LINES.items():
                mean = Estimate.mean(runs.loc[(row, name), column])
                paper = figures.get((row, name, column), "")
                cell = _cell(column, digits, mean.value, mean.standard_error)
                lines.append([row, name, label, paper, mean.value, mean.standard_error, cell])
    header = ["row", "filter", "quantity", "paper", "ours", "standard_error", "cell"]
    return pd.DataFrame(lines, columns=header)


def table2(runs: pd.DataFrame) -> dict[str, Any]:
    """Return Table II from the star's row of `table_runs`."""
    names = ["PF", "PF 30", "PF 40", "nPF printed", "nPF adjoint"]
    names += ["Var-nPF printed", "Var-nPF adjoint"]
    data = _summary(runs, "Table II", ["*"], names)
    paper_labels = {"rmse_pooled": "RMSE", "ness": "nESS", "seconds": "Runtime (s)"}
    cells = []
    for column, (label, _) in _STUDY_LINES.items():
        line = data[data["quantity"] == label]
        if column in paper_labels:
            cells.append([paper_labels[column], "paper", *line["paper"]])
        cells.append([label, "ours", *line["cell"]])
    caption = (
        f"After the paper's Table II: mean ± standard error of {len(runs.loc['*', 'PF'])} runs "
        "from the star. PF 30 and PF 40 have that many particles, and the others 10. "
        f"{_READINGS} The paper does not say how many runs its runtimes cover."
    )
    frame = pd.DataFrame(cells, columns=["Metric", "Source", *names])
    return {"frame": frame, "data": data.drop(columns=["row", "cell"]), "caption": caption}


def table3(runs: pd.DataFrame) -> dict[str, Any]:
    """Return Table III from `table_runs`. Its tidy numbers hold all three RMSEs."""
    readings = {
        reading: ["PF", f"nPF {reading}", f"Var-nPF {reading}"]
        for reading in ("printed", "adjoint")
    }
    rows = [*INITIAL_CONDITIONS, AVERAGE]
    names = list(dict.fromkeys(readings["printed"] + readings["adjoint"]))
    data = _summary(runs, "Table III", rows, names)
    lookup = data.set_index(["row", "filter", "quantity"]).to_dict("index")

    def block(row: str, title: str, subtitle: str, columns: list[str | None]) -> list[list[str]]:
        """Three lines: the paper, then our two readings, of which the PF needs only one."""
        lines = []
        for source in ("paper", "printed", "adjoint"):
            line = [title, subtitle, source] if source == "paper" else ["", "", source]
            for name in readings.get(source, readings["printed"]):
                for column in columns:
                    if column is None or (source, name) == ("adjoint", "PF"):
                        line.append("")
                    else:
                        entry = lookup[row, name, _STUDY_LINES[column][0]]
                        line.append(entry["paper" if source == "paper" else "cell"])
            lines.append(line)
        return lines

    cells = []
    for row in rows:
        start = ", ".join(f"{x:.1f}" for x in INITIAL_CONDITIONS.get(row, ()))
        cells += block(row, row, start or "rows 1 to 10", ["ness", "rmse_pooled"])
    cells += block(AVERAGE, AVERAGE, "runtime (s)", [None, "seconds"])
    header = [f"{name} {score}" for name in REPLICAS for score in ("nESS", "RMSE")]
    caption = (
        f"After the paper's Table III: mean ± standard error of {len(runs.loc['*', 'PF'])} runs "
        "from each initial condition. Our RMSE is the pooled one, and our runtime is per run. "
        + _READINGS
    )
    frame = pd.DataFrame(cells, columns=["#", "Prior mean", "Source", *header])
    return {"frame": frame, "data": data.drop(columns="cell"), "caption": caption}
