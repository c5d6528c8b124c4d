"""Strokes that the plots of several notebooks share."""

import functools
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from varnpf.results import Result
from varnpf.support.checks import Array
from varnpf.twin import Twin

from ..pieces import flow
from ..report.paper import STAR
from ..study.settings import COMPONENTS
from .style import colour

# For whatever is not a filter, so that each filter keeps its colour to itself.
GREY, PURPLE = "#8C8C8C", "#6A3D9A"
_MOST_DRAWN = 100
_MARKERS = {
    "PF": "o",
    "nPF": "s",
    "Var-nPF": "^",
    "Weak": "D",
    "EnKF": "v",
    "iterative": "P",
    "4D-Var": "*",
}


def panels(columns: int = 1, rows: int = 1, height: float = 2.6, **options: Any) -> Any:
    """Return a figure of the lessons' width, and its axes."""
    return plt.subplots(rows, columns, figsize=(6.5, height), **options)


def legend_above(fig: Figure, *axes: Axes) -> None:
    """Put the labels of `axes` in a row above the panels, where they hide nothing."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    fig.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=len(entries))


def draw_paths(ax: Axes, times: Array, paths: Array, label: str, **style: Any) -> None:
    """Draw the columns of `paths` (T, n) as thin lines, under one label."""
    ax.plot(times, paths, **{"linewidth": 0.6, "alpha": 0.6, **style})[0].set_label(label)


def draw_observations(ax: Axes, x: ArrayLike, y: ArrayLike, label: str = "observation") -> None:
    """Mark observations, in the same way everywhere."""
    ax.plot(x, y, "D", color=colour("observations"), mec="white", ms=6, zorder=5, label=label)


def draw_twin(ax: Axes, twin: Twin, component: int = 0, *, observed: str = COMPONENTS) -> None:
    """Draw one component of a truth against time, with its observations if it is `observed`."""
    ax.plot(twin.times, twin.states[:, component], color=colour("truth"), label="truth", zorder=4)
    seen = twin.observations
    if COMPONENTS[component] in observed:
        values = seen.values[:, observed.index(COMPONENTS[component])]
        draw_observations(ax, seen.times, values)


def draw_run(
    ax: Axes, result: Result, twin: Twin, name: str, *, observed: str = COMPONENTS
) -> None:
    """Draw x of a filter's particles, from a run that kept its history, over the twin."""
    particles(result, ax=ax, color=colour(name), alpha=0.8, linewidth=0.6)
    draw_twin(ax, twin, observed=observed)
    ax.set(ylabel="$x$", ylim=(-23, 23))


def particles(result: Result, component: int = 0, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw one component of each particle against time, and return the axes.

    Parameters
    ----------
    result
        A run with ``history=True``. Of a large ensemble, the first 100 particles are drawn.
    component
        Its place in the state.
    ax
        Where to draw; by default on new axes.
    **style
        Passed to `matplotlib.axes.Axes.plot`, such as ``color``.
    """
    history = result.history
    if history is None or len(history.times) != len(result.times):
        raise ValueError("to draw the particles, run the filter with history=True")
    if ax is None:
        _, ax = plt.subplots()
        ax.set(xlabel="time", ylabel=f"component {component}")
    paths = history.particles[:, :_MOST_DRAWN, component]
    # Resampling reorders the particles, so each line is broken just after an observation.
    breaks = result.times.searchsorted(result.analysis_times[:-1], side="right")
    times = np.insert(np.asarray(result.times), breaks, np.asarray(result.analysis_times[:-1]))
    paths = np.insert(paths, breaks, np.nan, axis=0)

    options = {"color": colour("PF"), "linewidth": 0.4, "alpha": 0.55}
    options |= normalize_kwargs(style, Line2D)
    count = history.particles.shape[1]
    if count > 30:  # or the crowd would be one solid band
        options["alpha"] = min(cast(float, options["alpha"]), 0.12)
    label = "particles" if count <= _MOST_DRAWN else f"{_MOST_DRAWN} of the particles"
    label = str(options.pop("label", label))
    draw_paths(ax, times, paths, label, **options)
    return ax


def draw_attractor(ax: Axes) -> None:
    """Draw the attractor faintly in the x-z plane, as a backdrop."""
    ax.plot(*_backdrop(), color="0.87", linewidth=0.3, zorder=0)
    ax.set(xlabel="$x$", ylabel="$z$", xlim=(-23, 23), ylim=(0, 52))


@functools.cache
def _backdrop() -> Array:
    return flow(STAR, 40.0)[:, 0, ::2].T


def look(name: str) -> dict[str, Any]:
    """Colour and marker by family. A tuned or large variant is dashed, with hollow markers."""
    if name == "observations":
        return {"color": colour(name), "linestyle": ":", "label": "raw observations"}
    variant = "tuned" in name or "large" in name
    return {
        "color": colour("optimal" if name.startswith("large") else name),
        "marker": _MARKERS[name.removeprefix("large ").split()[0]],
        "linestyle": "--" if variant else "-",
        "markerfacecolor": "white" if variant else None,
        "label": name,
    }


def rank_histogram(ax: Axes, study: pd.DataFrame, name: str) -> None:
    """Draw how much of a filter's weight lies below the truth; the dotted line is calibrated."""
    shares = study.xs(name, level="filter").filter(like="rank_").mean()
    edges, even = np.linspace(0, 1, len(shares), endpoint=False), 1 / len(shares)
    ax.bar(edges, shares, even, align="edge", color=look(name)["color"], edgecolor="white")
    ax.axhline(even, color="black", linewidth=0.7, linestyle=":")
    ax.set(title=name, xticks=[0, 0.5, 1], xticklabels=["0", "0.5", "1"])
