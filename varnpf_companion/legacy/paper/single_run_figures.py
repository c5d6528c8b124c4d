"""Figs. 3 to 5: the paper's single run, drawn from its captions and text."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Patch
from matplotlib.ticker import NullLocator

from varnpf.results import Controls, History, Result
from varnpf.twin import Twin

from ...display.style import COLUMN_WIDTH, PAGE_WIDTH, colour
from .experiments import SingleRun, lobe_changes
from .settings import paper_problem

_TRIANGLES = {"PF": "v", "nPF": ">", "Var-nPF": "^"}


def history_of(result: Result) -> History:
    """Return the particles of a run that must have kept them."""
    if result.history is None:
        raise ValueError("this figure needs a run with history=True")
    return result.history


def controls_of(result: Result) -> Controls:
    """Return the controls of a run that must have kept them."""
    if result.controls is None:
        raise ValueError("this needs a run of a nudged filter with history=True")
    return result.controls


def first_interval(run: SingleRun) -> Figure:
    """Draw Fig. 3: the particles at the first observation, before Bayes' update."""
    histories = {name: history_of(result) for name, result in run.replicas.items()}
    priors = np.concatenate([history.prior_particles[0] for history in histories.values()])
    plane = np.linalg.svd(priors.T, full_matrices=False)[0][:, :2]  # uncentred, as the text has it
    plane *= np.sign(plane[np.abs(plane).argmax(axis=0), [0, 1]])  # an SVD's signs are arbitrary

    fig, ax = plt.subplots(figsize=(COLUMN_WIDTH, 3.9))
    truth = run.twin.states[run.twin.times <= run.twin.observations.times[0]] @ plane
    ax.plot(*truth.T, c=colour("truth"), lw=1, label="truth")
    start = histories["PF"].particles[0] @ plane
    ax.plot(*start.T, "o", c="0.6", mec="white", mew=0.4, ms=5, label="initial particles")
    observation, observed = run.twin.observations.values[0] @ plane, colour("observations")
    ax.plot(*observation, "X", c=observed, mec="white", ms=8, zorder=5, label="observation, 2σ")
    radius = 2 * np.sqrt(paper_problem().noise_cov[0, 0])
    ax.add_patch(Circle(tuple(observation), radius, fill=False, ec=observed, ls="--", lw=0.8))
    handles = ax.get_legend_handles_labels()[0]
    for name, history in histories.items():
        marker, shade, result = _TRIANGLES[name], colour(name), run.replicas[name]
        x, y = (history.prior_particles[0] @ plane).T
        area = 10 + 300 * history.prior_weights[0]  # the floor keeps weightless particles visible
        ax.scatter(x, y, area, shade, marker=marker, alpha=0.85, ec="white", lw=0.4, zorder=3)
        label = f"{name}: nESS {result.prior_ness[0]:.2f} → {result.ness[0]:.2f}"
        handles.append(Line2D([], [], c=shade, marker=marker, ms=6, ls="", label=label))
    ax.set(xlabel="first singular direction", ylabel="second singular direction")
    ax.set_aspect("equal", adjustable="datalim")
    fig.legend(handles=handles, loc="outside upper center", ncols=2, handletextpad=0.4)
    return fig


def draw_state(ax: Axes, name: str, result: Result, twin: Twin) -> None:
    """Draw x against time for one filter: its particles and mean, the truth and observations."""
    edges = np.concatenate([[0.0], twin.observations.times])
    for k in np.flatnonzero(lobe_changes(twin)):
        ax.axvspan(edges[k], edges[k + 1], color="0.93", lw=0)
    # Resampling reorders the particles, so their lines break at each observation.
    breaks = result.times.searchsorted(edges[1:]) + 1
    times = np.insert(result.times, breaks, np.nan)
    particles = np.insert(history_of(result).particles[:, :, 0], breaks, np.nan, axis=0)
    ax.plot(times, particles, c=colour(name), lw=0.4, alpha=0.55)
    ax.plot(result.times, result.mean[:, 0], c=colour(name), lw=1.6)
    ax.plot(twin.times, twin.states[:, 0], c=colour("truth"), lw=0.9)
    x = twin.observations.values[:, 0]
    ax.plot(edges[1:], x, "X", c=colour("observations"), mec="white", mew=0.4, ms=6, clip_on=False)
    ax.set(ylabel="$x$", xlim=(0, edges[-1]))


def state_legend(fig: Figure, *extra: Line2D, columns: int = 3) -> None:
    """Put the key of `draw_state` above a figure."""
    handles = [
        Line2D([], [], c=colour("truth"), lw=0.9, label="truth"),
        Line2D([], [], c=colour("observations"), marker="X", ms=5, ls="", label="observations"),
        Line2D([], [], c="0.5", lw=1.8, label="weighted mean"),
        Line2D([], [], c="0.5", lw=0.4, label="particles"),
        Patch(color="0.9", label="lobe change"),
        *extra,
    ]
    fig.legend(handles=handles, loc="outside upper center", ncols=columns, columnspacing=1.2)


def state_x(run: SingleRun) -> Figure:
    """Draw Fig. 4: the first component against time, one panel for each filter."""
    fig, axes = plt.subplots(3, figsize=(COLUMN_WIDTH, 4.8), sharex=True, sharey=True)
    for ax, letter, (name, result) in zip(axes, "abc", run.replicas.items(), strict=True):
        draw_state(ax, name, result, run.twin)
        ax.set_title(f"({letter}) {name}", loc="left")
    axes[-1].set_xlabel("time")
    state_legend(fig)
    return fig


def overview(run: SingleRun) -> Figure:
    """Draw the first four intervals of Fig. 4 side by side, for a wide page."""
    fig, axes = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 2.2), sharey=True)
    for ax, (name, result) in zip(axes, run.replicas.items(), strict=True):
        draw_state(ax, name, result, run.twin)
        ax.set(title=name, xlabel="time", xlim=(0, run.twin.observations.times[3] + 0.05))
        for line in ax.lines:
            line.set_clip_on(True)
        ax.label_outer()
    state_legend(fig, columns=5)
    return fig


def nudging(run: SingleRun) -> Figure:
    """Draw Fig. 5: the proposed nudge over the Brownian forcing, and the nESS."""
    fig, axes = plt.subplots(2, figsize=(COLUMN_WIDTH, 4.2), sharex=True, sharey=True)
    for ax, letter, name in zip(axes, "ab", ("nPF", "Var-nPF"), strict=True):
        result = run.replicas[name]
        controls = controls_of(result)
        ratio, dropped = controls.ratio(), controls.rolled_back
        middles = np.broadcast_to((controls.times + controls.durations / 2)[:, None], ratio.shape)
        ax.plot(middles[~dropped], ratio[~dropped], ".", c=colour(name), ms=3, mew=0)
        ax.plot(middles[dropped], ratio[dropped], "x", c=colour(name), ms=2.5, mew=0.6)
        edges = np.append(controls.times, result.times[-1])
        ax.stairs(ratio.mean(axis=1), edges, baseline=None, color="black", lw=1, zorder=3)
        ax.axhline(1, c="black", ls=":", lw=0.7)
        ax.set(yscale="log", ylabel="nudging / BM ratio", xlim=(0, edges[-1]))
        ax.set_title(f"({letter}) {name}", loc="left")
        ax.yaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())

        behind = ax.twinx()
        behind.fill_between(result.times, result.step_ness, fc="0.92", ec="0.55", lw=0.5)
        behind.set(ylim=(0, 1), ylabel="nESS")
        behind.spines["right"].set_visible(True)
        ax.set(zorder=behind.get_zorder() + 1, facecolor="none")
    axes[-1].set_xlabel("time")
    handles = [
        Line2D([], [], c="0.4", marker=".", ls="", label="one particle"),
        Line2D([], [], c="0.4", marker="x", ms=3.5, mew=0.7, ls="", label="rolled back"),
        Line2D([], [], c="black", lw=1, label="ensemble mean"),
        Patch(fc="0.92", ec="0.55", lw=0.5, label="nESS (right axis)"),
    ]
    fig.legend(handles=handles, loc="outside upper center", ncols=2)
    return fig
