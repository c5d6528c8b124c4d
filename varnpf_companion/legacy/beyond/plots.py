"""The figures of notebooks 08 to 10."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullFormatter, ScalarFormatter

from varnpf.results import Result
from varnpf.twin import Twin

from ...display.draw import look as _look
from ...display.draw import rank_histogram
from ...display.style import PAGE_WIDTH, colour
from ...study.estimates import Estimate
from .scorecards import by_filter, score


def curve(ax: Axes, name: str, x: Iterable[float], estimates: Collection[Estimate]) -> None:
    """Draw one filter's `estimates` against `x`, with bars of one standard error."""
    y, errors = [each.value for each in estimates], [each.standard_error for each in estimates]
    ax.errorbar(list(x), y, errors, elinewidth=0.7, **_look(name))


def _rmse_axis(ax: Axes) -> None:
    """Make the y axis logarithmic, with plain numbers. Call it after drawing."""
    ax.set(yscale="log", ylabel="analysis RMSE")
    low, high = ax.get_ylim()
    ticks = [tick for tick in (0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10) if low <= tick <= high]
    ax.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.grid(axis="y")


def particles(results: Mapping[str, Result], twin: Twin) -> Figure:
    """Draw each filter's particles, x against time, and below them every filter's nESS."""
    fig, (*axes, below) = plt.subplots(len(results) + 1, sharex=True, figsize=(6.5, 4.6))
    observations = twin.observations
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        assert result.history is not None
        ends = result.times.searchsorted(observations.times)
        for first, last in zip([0, *ends], ends, strict=False):  # particles jump at observations
            rows = slice(first + 1, last + 1)
            x = result.history.particles[rows, :, 0]
            ax.plot(result.times[rows], x, color=colour(name), linewidth=0.6, alpha=0.8)
        ax.plot(twin.times, twin.states[:, 0], color=colour("truth"), linewidth=0.9, label="truth")
        seen = observations.times, observations.values[:, 0]
        ax.plot(*seen, "o", color=colour("observations"), label="observations")
        ax.set(ylabel="$x$", ylim=(-22, 22))
        ax.set_title(f"{name}: the particles", loc="left")
        below.plot(observations.times, result.ness, **_look(name))
    below.set(xlabel="time", ylabel="nESS", ylim=(0, 1.08))
    below.set_title("How evenly they share the weight", loc="left")
    handles = axes[0].get_legend_handles_labels()[0] + below.get_legend_handles_labels()[0]
    fig.legend(handles=handles, loc="outside upper center", ncols=len(handles))
    return fig


def rank_histograms(study: pd.DataFrame, names: Sequence[str]) -> Figure:
    """Draw how much of each filter's weight lies below the truth; flat is calibrated."""
    fig, axes = plt.subplots(1, len(names), sharey=True, figsize=(PAGE_WIDTH, 1.9))
    for ax, name in zip(axes, names, strict=True):
        rank_histogram(ax, study, name)
    axes[0].set_ylabel("share of cases")
    fig.supxlabel("weight below the truth", fontsize=9)
    return fig


def sweep(studies: pd.DataFrame, label: str) -> Figure:
    """Draw every filter's RMSE, with its standard error, against the swept quantity."""
    fig, ax = plt.subplots(figsize=(5.6, 3.1))
    groups = dict(list(studies.groupby("value")))
    for name in [*dict(by_filter(studies)), "observations"]:
        curve(ax, name, groups, [score(study, name) for study in groups.values()])
    ax.set(xscale="log", xlabel=label, xticks=list(groups))
    ax.xaxis.set_major_formatter(ScalarFormatter())
    ax.minorticks_off()
    _rmse_axis(ax)
    fig.legend(loc="outside right center")
    return fig


def bars(study: pd.DataFrame) -> Figure:
    """Draw every filter's mean RMSE, with its standard error, over the dots of single runs."""
    groups = dict(by_filter(study))
    fig, ax = plt.subplots(figsize=(5.6, 0.7 + 0.3 * len(groups)))
    for row, (name, runs) in enumerate(groups.items()):
        heights = row + np.linspace(-0.25, 0.25, len(runs))
        ax.plot(runs["rmse_analysis"], heights, ".", color=_look(name)["color"], alpha=0.5)
        mean = score(study, name)
        ax.errorbar(mean.value, row, xerr=mean.standard_error, color="black", marker="|", ms=12)
    ax.set_yticks(range(len(groups)), list(groups))
    ax.set(xlabel="analysis RMSE of one run; black: mean ± standard error", xlim=(0, None))
    ax.invert_yaxis()
    return fig


def costs(study: pd.DataFrame) -> Figure:
    """Draw RMSE against wall time and model evaluations, for filters named as by `at_sizes`."""
    fig, axes = plt.subplots(1, 2, sharey=True, figsize=(PAGE_WIDTH, 3.3))
    families: dict[str, dict[str, pd.DataFrame]] = {}
    for name, runs in by_filter(study):
        family, _, size = name.rpartition(", ")
        families.setdefault(family, {})[size] = runs
    measures = [
        ("seconds", "median", "wall time per run (s)"),
        ("model_evaluations", "mean", "model evaluations per run"),
    ]
    for ax, (column, average, label) in zip(axes, measures, strict=True):
        for family, by_size in families.items():
            x = [runs[column].agg(average) for runs in by_size.values()]
            errors = [runs["rmse_analysis"] for runs in by_size.values()]
            y, look = [each.mean() for each in errors], _look(family)
            ax.errorbar(x, y, [each.sem() for each in errors], elinewidth=0.7, **look)
            for size, point in zip(by_size, zip(x, y, strict=True), strict=True):
                ax.annotate(size, point, (3, 3), textcoords="offset points", fontsize=7)
        ax.set(xscale="log", xlabel=label)
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter(EngFormatter(sep="") if average == "mean" else "{x:g}")
        _rmse_axis(ax)
    axes[1].set_ylabel("")
    fig.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=len(families)
    )
    return fig


def waves(twin: Twin) -> Figure:
    """Draw every component of a Lorenz 96 truth against time."""
    fig, ax = plt.subplots(figsize=(5.6, 2.4))
    sites = np.arange(1, twin.states.shape[1] + 1)
    picture = ax.pcolormesh(sites, twin.times, twin.states, rasterized=True)
    ax.set(xlabel="component $j$", ylabel="time")
    fig.colorbar(picture, label="$X_j$")
    return fig
