"""The plots of lesson 2, on the particle filter."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from varnpf.results import Result
from varnpf.support.checks import Array
from varnpf.twin import Twin
from varnpf.weights import effective_sample_size

from ...display.style import colour
from ..course.drawing import (
    GREY,
    draw_attractor,
    draw_observations,
    draw_run,
    legend_above,
    panels,
)


def bayes(grid: Array, likelihood: Array, cases: dict[str, tuple[Array, Array]]) -> Figure:
    """Draw one likelihood with each named pair of a prior and its posterior."""
    fig, axes = panels(len(cases), sharey=True, height=2.3)
    for ax, (title, (prior, posterior)) in zip(axes, cases.items(), strict=True):
        ax.plot(grid, prior, color=GREY, label="prior")
        ax.plot(grid, likelihood, "--", color=colour("observations"), label="likelihood")
        ax.fill_between(grid, posterior, color=colour("PF"), alpha=0.5, lw=0, label="posterior")
        ax.set(xlabel="$x$", title=title)
    axes[0].set(ylabel="density")
    legend_above(fig, axes[0])
    return fig


def reweighting(grid: Array, prior: Array, posterior: Array, x: Array, weights: Array) -> Figure:
    """Draw particles (N,) as stems, before and after weighting, over the exact densities."""
    fig, axes = panels(2, sharey=True, height=2.3)
    equal = np.full(len(x), 1 / len(x))
    stages = [
        ("Prior: equal weights", prior, equal),
        ("Posterior: new weights", posterior, weights),
    ]
    for ax, (title, density, heights) in zip(axes, stages, strict=True):
        scaled = density * heights.max() * 1.15 / density.max()
        ax.fill_between(grid, scaled, color="0.88", label="exact density (rescaled)")
        ax.vlines(x, 0, heights, color=colour("PF"), linewidth=0.8)
        ax.plot(x, heights, "o", color=colour("PF"), ms=3, label="particle")
        ax.set(xlabel="$x$", title=title)
    axes[0].set(ylabel="weight")
    legend_above(fig, axes[0])
    return fig


def collapse(weights: Array) -> Figure:
    """Draw the weights (K, N) as stacked bars, and their effective sample size."""
    fig, (left, right) = panels(2, width_ratios=(3, 2))
    n = weights.shape[1]
    weights = np.vstack([np.full(n, 1 / n), weights])
    numbers, shades = np.arange(len(weights)), plt.get_cmap("tab20")(np.arange(n) % 20)
    left.stackplot(numbers, weights.T, colors=shades, step="mid", linewidth=0.2, edgecolor="white")
    left.set(ylabel="share of the weight", xlim=(0, numbers[-1]), ylim=(0, 1))
    right.plot(numbers, list(map(effective_sample_size, weights)), "o-", color=colour("PF"))
    right.set(ylabel="effective sample size", ylim=(0, 1.05 * n))
    for ax in (left, right):
        ax.set(xlabel="observations so far", xticks=numbers[::5])
    return fig


def comb(weights: Array, teeth: Array) -> Figure:
    """Draw systematic resampling: the weights (N,) end to end, under a comb's teeth (N,)."""
    fig, ax = panels(height=1.5)
    edges = np.concatenate([[0], weights.cumsum()])
    shades = ["#BBD8EA", "#E4EFF6"]
    ax.barh(0, weights, left=edges[:-1], height=1, color=shades, edgecolor="black", linewidth=0.6)
    for i, copies in enumerate(np.histogram(teeth, edges)[0]):
        ax.text(edges[i] + weights[i] / 2, 0, f"{i}", ha="center", va="center")
        ax.text(edges[i] + weights[i] / 2, -0.9, f"{copies}", ha="center", va="center")
    ax.vlines(teeth, 0.6, 1.2, color=colour("observations"))
    ax.hlines(1.2, teeth[0], teeth[-1], color=colour("observations"))
    ax.plot(teeth, np.full(len(teeth), 0.65), "v", color=colour("observations"))
    ax.set_yticks([-0.9, 0, 1], ["copies", "particle", "comb"])
    ax.set(xlabel="cumulative weight", xlim=(0, 1), ylim=(-1.3, 1.3))
    ax.spines["left"].set_visible(False)
    ax.tick_params(left=False)
    return fig


def against_kalman(
    times: Array, mean: Array, variance: Array, runs: dict[str, tuple[Array, Array]]
) -> Figure:
    """Draw the Kalman filter's estimates (K,) beside named runs' particles and weights (K, N)."""
    fig, axes = panels(len(runs), sharey=True)
    for ax, (title, (x, weights)) in zip(axes, runs.items(), strict=True):
        ours = (weights * x).sum(axis=1)
        spread = np.sqrt((weights * (x - ours[:, None]) ** 2).sum(axis=1))
        label = "Kalman filter (exact)"
        ax.errorbar(times, mean, 2 * np.sqrt(variance), color="0.8", lw=6, ls="", label=label)
        ax.plot(times, mean, "_", color="black", ms=6)
        ax.errorbar(times, ours, 2 * spread, fmt="o", color=colour("PF"), ms=2.5, label="particles")
        ax.set(xlabel="time", title=title)
    axes[0].set(ylabel="mean ± 2 standard deviations")
    legend_above(fig, axes[0])
    return fig


def tracking(result: Result, twin: Twin) -> Figure:
    """Draw x of a particle filter that kept its history, and its effective sample size."""
    assert result.history is not None
    fig, (top, bottom) = panels(rows=2, height=3.4, sharex=True, height_ratios=(3, 1))
    n = result.history.weights.shape[1]
    draw_run(top, result, twin, "PF")
    top.set(title=f"$N = {n}$")
    bars = bottom.bar(result.analysis_times, n * result.ness, 0.08, color=colour("PF"))
    bottom.bar_label(bars, fmt="%.1f", fontsize=8)
    bottom.set(xlabel="time", ylabel="ESS", ylim=(0, n))
    legend_above(fig, top)
    return fig


def missed(many: Array, few: Array, y: Array, noise_variance: float) -> Figure:
    """Draw a forecast of many particles and one of few (N, 3), and an observation's reach."""
    fig, axes = panels(2, sharey=True)
    angle, radius = np.linspace(0, 2 * np.pi, 60), 2 * np.sqrt(noise_variance)
    circle = y[0] + radius * np.cos(angle), y[2] + radius * np.sin(angle)
    for ax, states, size in zip(axes, (many, few), (2, 8), strict=True):
        draw_attractor(ax)
        ax.plot(states[:, 0], states[:, 2], ".", color=colour("PF"), ms=size, label="forecast")
        draw_observations(ax, y[0], y[2])
        ax.plot(*circle, color=colour("observations"), label="two standard deviations of its noise")
        ax.set(title=f"$N = {len(states)}$")
    axes[1].set(ylabel="")
    legend_above(fig, axes[1])
    return fig
