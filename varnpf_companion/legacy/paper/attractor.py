"""The deterministic Lorenz 63 attractor: Fig. 1, and the two time scales of Section IV-A."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from varnpf.support.checks import Array

from ...display.style import COLUMN_WIDTH
from ...pieces import flow as flow
from ...study import attractor
from ...study.attractor import points_on_attractor as points_on_attractor
from ..paper.settings import INITIAL_CONDITIONS, STAR

# Where each label of Fig. 1 stands, in points from its marker, if not at the upper right.
_LABEL_OFFSETS = {"1": (-7, 6), "2": (-7, -6), "3": (-7, 6), "5": (7, -6), "6": (-7, -6)}
_LABEL_OFFSETS |= {"8": (7, -6), "9": (9, 5), "10": (9, -8)}


class Measurement(NamedTuple):
    """An average over independent trajectories, in time units."""

    value: float
    standard_error: float


def doubling_time(seed: int, trajectories: int = 100, duration: int = 100) -> Measurement:
    """Measure log(2) over the mean rate at which a small error grows."""
    found = attractor.doubling_time(seed, trajectories, duration)
    return Measurement(float(found.value), float(found.standard_error))


def lobe_time(seed: int, trajectories: int = 100, duration: int = 100) -> Measurement:
    """Measure the mean time between changes of lobe."""
    found = attractor.lobe_time(seed, trajectories, duration)
    return Measurement(float(found.value), float(found.standard_error))


def attractor_figure(path: Array) -> Figure:
    """Draw Fig. 1: a path (T, 3) in the x-z plane, with the initial conditions of Table III."""
    fig, ax = plt.subplots(figsize=(COLUMN_WIDTH, 3.1))
    ax.plot(path[:, 0], path[:, 2], color="#9DB4C8", linewidth=0.3)
    ax.plot(STAR[0], STAR[2], "*", color="#D7191C", mec="white", mew=0.4, ms=11, zorder=3)
    plate = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none"}
    for label, (x, _, z) in INITIAL_CONDITIONS.items():
        if label != "*":
            ax.plot(x, z, "o", color="black", mec="white", mew=0.4, ms=4, zorder=4)
            ax.annotate(
                label,
                (x, z),
                _LABEL_OFFSETS.get(label, (7, 6)),
                textcoords="offset points",
                ha="center",
                va="center",
                bbox=plate,
            )
    ax.set(xlabel="$x$", ylabel="$z$")
    return fig
