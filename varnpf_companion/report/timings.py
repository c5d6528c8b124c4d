"""Seconds differ from run to run, so stored outputs quote them from one file, timings.csv."""

import os
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from ..study.settings import PAPER, Settings

FILE = Path(__file__).with_name("timings.csv")

# Environment variables, which the command sets for its kernels.
UPDATE = "VARNPF_UPDATE_TIMINGS"
MEASURE = "VARNPF_MEASURE_TIMINGS"


def recorded(
    study: str, measured: Mapping[str, float], *, settings: Settings = PAPER
) -> dict[str, float]:
    """Return the timings on file for a study, in place of those just `measured`.

    A name that is not on file keeps its measured value, as do all in a run with changed
    parameters or `settings`. Under ``--update-timings`` the measured values are filed first.
    """
    if os.environ.get(MEASURE) or settings.changed:
        return {name: float(value) for name, value in measured.items()}
    comments = [line for line in FILE.read_text("utf-8").splitlines(True) if line[0] == "#"]
    table = pd.read_csv(FILE, skiprows=len(comments), dtype=str, keep_default_na=False)
    on_file = dict(table.loc[table["study"] == study, ["name", "value"]].to_numpy())
    if os.environ.get(UPDATE):
        new = {str(name): f"{value:.3g}" for name, value in measured.items()}
        # What an earlier notebook of this run has quoted must stay as it is.
        on_file = new if _is_first_in_run(study) else new | on_file
        rows = [(study, name, value) for name, value in on_file.items()]
        rows += table[table["study"] != study].itertuples(index=False)
        table = pd.DataFrame(rows, columns=table.columns).sort_values("study", kind="stable")
        FILE.write_text("".join(comments) + table.to_csv(index=False, lineterminator="\n"), "utf-8")
    return {name: float(on_file.get(str(name), value)) for name, value in measured.items()}


def _is_first_in_run(study: str) -> bool:
    if not (shared := os.environ.get("VARNPF_SHARED")):
        return True
    mark = Path(shared, "timed", study.encode().hex())
    is_first = not mark.exists()
    mark.mkdir(parents=True, exist_ok=True)
    return is_first
