"""The plots of lesson 4, on 4D-Var."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal import argrelmin

from varnpf.support.checks import Array

from ...display.style import colour
from ..course.drawing import (
    GREY,
    PURPLE,
    draw_attractor,
    draw_observations,
    draw_paths,
    legend_above,
    panels,
)


def _draw_best(ax: Axes, x: Array, y: Array) -> None:
    ax.plot(x, y, color=PURPLE, linewidth=1.8, label="4D-Var path")


def shooting(times: Array, background: Array, best: Array, y: Array) -> Figure:
    """Draw the paths (T, 3) from the background and from the best start, and the observation."""
    fig, (left, right) = panels(2)
    draw_attractor(left)
    left.plot(background[:, 0], background[:, 2], "--", color="black", label="from the star")
    _draw_best(left, best[:, 0], best[:, 2])
    left.plot(best[0, 0], best[0, 2], "o", color=PURPLE)
    left.plot(background[0, 0], background[0, 2], "*", color="black", ms=7)
    draw_observations(left, y[0], y[2])
    right.plot(times, background[:, 0], "--", color="black")
    _draw_best(right, times, best[:, 0])
    draw_observations(right, times[-1], y[0])
    right.set(xlabel="time", ylabel="$x$")
    legend_above(fig, left)
    return fig


def bowls(terms: dict[str, Callable[[Array], float]], best: Array) -> Figure:
    """Draw the contours of named costs over the trolley's start, and the minimum of their sum."""
    fig, axes = panels(len(terms), sharey=True, height=2.4)
    grid = np.stack(np.meshgrid(np.linspace(-4, 6, 31), np.linspace(-3, 9, 37)), axis=-1)
    for ax, (title, term) in zip(axes, terms.items(), strict=True):
        values = np.apply_along_axis(term, -1, grid)
        levels = values.min() + 0.5 * np.arange(5) ** 2
        ax.contourf(grid[..., 0], grid[..., 1], values, levels, cmap="Purples_r", alpha=0.7)
        ax.plot(0, 0, "*", color="black", ms=7, label=r"background $\mu$")
        ax.set(xlabel="initial position", title=title)
    axes[-1].plot(*best, "o", color="white", mec="black", ms=5, label="minimum of $J$")
    axes[0].set(ylabel="initial velocity")
    legend_above(fig, axes[-1])
    return fig


def confinement(cases: dict[str, tuple[Array, Array]], y: float) -> Figure:
    """Draw named trolley ensembles (N, 2), each with the start (2,) that 4D-Var chooses."""
    fig, axes = panels(len(cases), sharex=True, sharey=True, height=2.5)
    edge = np.array([-4.0, 9.0])
    for ax, (title, (states, best)) in zip(axes, cases.items(), strict=True):
        ax.plot(edge, y - edge, color=colour("observations"), label="starts that hit $y$")
        ax.plot(*states.T, "o", color=colour("PF"), label="particles")
        mean = states.mean(axis=0)
        ax.plot(*np.column_stack([mean, best]), ":", color=PURPLE)
        ax.plot(*best, "s", color="none", mec=PURPLE, mew=1.3, ms=8, label="4D-Var's start")
        ax.set(xlabel="initial position", title=title, xlim=edge, ylim=(-4, 8))
    axes[0].set(ylabel="initial velocity")
    legend_above(fig, axes[0])
    return fig


def _draw_slice(ax: Axes, offsets: Array, costs: Array, window: float, truth: float) -> np.ndarray:
    """Draw the cost along a line, and return the indices of its local minima."""
    (minima,) = argrelmin(costs)
    ax.axvline(truth, color=GREY, linestyle=":", label="true start")
    ax.semilogy(offsets, costs, color="black", linewidth=0.8)
    ax.plot(offsets[minima], costs[minima], "o", color=PURPLE, ms=3.5, label="local minimum")
    ax.set(xlabel="shift of the start", title=f"Window {window:g}", ylim=(0.003, 1500))
    ax.minorticks_off()
    return minima


def slices(offsets: Array, costs_by_window: dict[float, Array], truth: float) -> Figure:
    """Draw the cost along one line of starts (n,), for each length of the window."""
    fig, axes = panels(len(costs_by_window), sharey=True, height=2.3)
    for ax, (window, costs) in zip(axes, costs_by_window.items(), strict=True):
        _draw_slice(ax, offsets, costs, window, truth)
    axes[0].set(ylabel="cost $J$")
    legend_above(fig, axes[0])
    return fig


def valleys(
    offsets: Array, costs: Array, paths: Array, y: Array, window: float, truth: float
) -> Figure:
    """Draw the cost (n,) along a line, and those of its paths (T, n, 3) that are local minima."""
    fig, (left, right) = panels(2)
    minima = _draw_slice(left, offsets, costs, window, truth)
    left.set(ylabel="cost $J$")
    times = np.linspace(0, window, len(paths))
    if len(others := minima[minima != costs.argmin()]):
        draw_paths(right, times, paths[:, others, 0], "others", color="0.7", alpha=1)
    right.plot(times, paths[:, costs.argmin(), 0], color=PURPLE, label="lowest")
    true_path = paths[:, np.abs(offsets - truth).argmin(), 0]
    right.plot(times, true_path, "--", color=colour("truth"), label="truth")
    draw_observations(right, window, y[0])
    right.set(xlabel="time", ylabel="$x$", ylim=(-21, 21))
    legend_above(fig, left, right)
    return fig


def stepping_stones(times: Array, best: Array, marks: np.ndarray, y: Array) -> Figure:
    """Draw x along the 4D-Var path (T, 3), with pseudo-observations at the steps `marks`."""
    fig, ax = panels(height=2.2)
    _draw_best(ax, times, best[:, 0])
    shade, label = colour("Var-nPF"), "pseudo-observations"
    ax.plot(times[marks], best[marks, 0], "s", color=shade, ms=8, label=label)
    draw_observations(ax, times[-1], y[0])
    ax.set(xlabel="time", ylabel="$x$")
    ax.grid(axis="x")
    ax.margins(y=0.12)
    legend_above(fig, ax)
    return fig
