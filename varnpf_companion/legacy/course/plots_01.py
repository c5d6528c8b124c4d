"""The plots of lesson 1, on the Lorenz 63 model."""

import numpy as np
from matplotlib.figure import Figure

from varnpf.support.checks import Array
from varnpf.twin import Twin

from ...display.style import colour
from ..course.drawing import (
    GREY,
    PURPLE,
    draw_attractor,
    draw_paths,
    draw_twin,
    legend_above,
    panels,
)


def lobes(x: Array, dt: float) -> Figure:
    """Draw x (T,) against time, shading the visits to the right lobe."""
    fig, ax = panels(height=2.0)
    times = dt * np.arange(len(x))
    ax.fill_between(times, -20, 20, where=list(x > 0), color="0.9", linewidth=0)
    ax.plot(times, x, color=colour("truth"), linewidth=0.9)
    ax.set(xlabel="time", ylabel="$x$", xlim=(0, times[-1]), ylim=(-20, 20))
    return fig


def separation(times: Array, x_pair: Array, gaps: Array, rate: float) -> Figure:
    """Draw x (T, 2) of one close pair, and the gaps (T, n) of many with their mean growth."""
    fig, (left, right) = panels(2)
    left.plot(times, x_pair[:, 0], color="0.75", linewidth=2, label="one path")
    left.plot(times, x_pair[:, 1], color="black", linewidth=0.6, label="its neighbour")
    left.set(xlabel="time", ylabel="$x$", title="One pair")
    draw_paths(right, times, gaps[:, :12], "single pairs", color=GREY, linewidth=0.4)
    typical = np.exp(np.log(gaps).mean(axis=1))
    right.semilogy(times, typical, color=PURPLE, label="geometric mean")
    middle = len(times) // 4
    law = typical[middle] * np.exp(rate * (times - times[middle]))
    right.semilogy(times, law, "k:", label=r"$e^{\lambda t}$")
    right.set(
        xlabel="time", ylabel="distance between the two", title="Many pairs", ylim=(None, 300)
    )
    legend_above(fig, left, right)
    return fig


def brownian(paths_by_rule: dict[str, dict[float, Array]]) -> Figure:
    """Draw random walks (steps, n) over one time unit: a panel per rule, a colour per step."""
    fig, axes = panels(len(paths_by_rule), sharey=True, height=2.4)
    for ax, (rule, walks) in zip(axes, paths_by_rule.items(), strict=True):
        for (dt, paths), shade in zip(walks.items(), (GREY, PURPLE), strict=True):
            paths = np.vstack([np.zeros(paths.shape[1]), paths])
            draw_paths(
                ax, dt * np.arange(len(paths)), paths, rf"$\Delta t = {dt}$", color=shade, alpha=0.9
            )
        ax.set(xlabel="time", title=rule)
    axes[0].set(ylabel="sum of the kicks")
    legend_above(fig, axes[0])
    return fig


def cloud(states: Array, time: float) -> Figure:
    """Draw an ensemble (N, 3) on the attractor, and its x beside a fitted Gaussian."""
    fig, (left, right) = panels(2)
    draw_attractor(left)
    left.plot(states[:, 0], states[:, 2], ".", color=PURPLE, ms=2, alpha=0.5)
    left.set(title=f"{len(states)} possible states at $t = {time:g}$")
    x, grid = states[:, 0], np.linspace(-23, 23, 185)
    right.stairs(
        *np.histogram(x, grid[::4], density=True), fill=True, color=PURPLE, label="the cloud"
    )
    bell = np.exp(-0.5 * ((grid - x.mean()) / x.std()) ** 2) / (x.std() * np.sqrt(2 * np.pi))
    right.plot(grid, bell, "k--", label="Gaussian of the same mean and variance")
    right.set(xlabel="$x$", ylabel="probability density")
    legend_above(fig, right)
    return fig


def twin_experiment(twin: Twin, forecast: Array) -> Figure:
    """Draw each component of a twin, with a forecast (T, 3) that ignores the observations."""
    fig, axes = panels(rows=3, height=4.0, sharex=True)
    for component, ax in enumerate(axes):
        draw_twin(ax, twin, component)
        ax.plot(twin.times, forecast[:, component], "--", color=GREY, label="model alone")
        ax.set(ylabel=f"${'xyz'[component]}$")
    axes[-1].set(xlabel="time")
    legend_above(fig, axes[0])
    return fig
