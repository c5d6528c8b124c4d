"""The paper's settings (Section IV-B) and its published numbers. None of them is ours."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from varnpf import BootstrapPF, Filter, LostTrackWarning, NudgedPF, VarNudgedPF
from varnpf.problem import STAR

N_PARTICLES = 10
OBSERVATION_INTERVAL = 0.5
OBSERVATION_TIMES = OBSERVATION_INTERVAL * np.arange(1, 8)

#: The prior means of Table III, by the label of their row.
INITIAL_CONDITIONS = {
    "*": STAR,
    "1": (-3.622, 2.487, 29.784),
    "2": (-8.587, -14.288, 16.895),
    "3": (-14.411, -8.058, 40.440),
    "4": (14.418, 11.236, 37.915),
    "5": (4.133, 6.815, 14.316),
    "6": (-2.895, -5.123, 11.843),
    "7": (-5.802, -7.589, 20.507),
    "8": (10.347, 17.701, 17.250),
    "9": (3.072, -0.052, 26.056),
    "10": (1.909, -0.842, 24.846),
}

#: The label of Table III's last rows, which average rows 1 to 10 and leave out the star.
AVERAGE = "Avg."

#: How many runs stand behind each of the paper's Monte Carlo means.
PAPER_RUNS = 100


def paper_filters(n_particles: int = N_PARTICLES) -> dict[str, Filter]:
    """Return the paper's three filters by name, the nudged ones in both readings of eq. (10)."""
    return {
        "PF": BootstrapPF(n_particles),
        "nPF printed": NudgedPF(n_particles, sensitivity="printed"),
        "nPF adjoint": NudgedPF(n_particles, sensitivity="adjoint"),
        "Var-nPF printed": VarNudgedPF(n_particles, sensitivity="printed"),
        "Var-nPF adjoint": VarNudgedPF(n_particles, sensitivity="adjoint"),
    }


@functools.cache
def _read() -> pd.DataFrame:
    path = Path(__file__).with_name("published.csv")
    table = pd.read_csv(path, comment="#", dtype=str, keep_default_na=False)
    printed = table["paper"]
    digits = printed.str.partition(".")[2].str.len()
    return table.assign(paper=printed.astype(float), printed=printed, digits=digits)


def published_table(**match: str) -> pd.DataFrame:
    """Return the paper's numbers, one to a row; with ``where="Table I"``, say, only those.

    The columns are ``where``, ``row`` (of Table III), ``filter``, ``quantity``, the number
    ``paper``, its text as ``printed``, and its decimal ``digits``.
    """
    table = _read().copy()
    for column, value in match.items():
        table = table[table[column] == value]
    return table


def published(quantity: str, **match: str) -> float:
    """Return one of the paper's numbers.

    For example, ``published("doubling time")`` or
    ``published("RMSE", where="Table III", row="4", filter="nPF")``.
    """
    found = published_table(quantity=quantity, **match)
    if len(found) != 1:
        raise ValueError(f"{len(found)} published numbers match {quantity!r} with {match}, not 1")
    return float(found["paper"].iloc[0])


def expect_lost_runs() -> None:
    """Silence `LostTrackWarning`, where runs are scored against their truth and many are lost."""
    warnings.simplefilter("ignore", LostTrackWarning)
