"""The plots of lesson 3, on the nudged particle filter."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from varnpf.metrics import rmse
from varnpf.results import Result
from varnpf.support.checks import Array
from varnpf.twin import Twin

from ...display.style import colour
from ..course.drawing import (
    GREY,
    PURPLE,
    draw_observations,
    draw_paths,
    draw_run,
    legend_above,
    panels,
)


def reaching(times: Array, y: float, blind: Array, nudged: Array) -> Figure:
    """Draw paths (T, n) without and with a nudge, and the observation at their end."""
    fig, axes = panels(2, sharey=True, height=2.4)
    for ax, paths, name in zip(axes, (blind, nudged), ("PF", "nPF"), strict=True):
        draw_paths(ax, times, paths, "_nolegend_", color=colour(name), alpha=0.9)
        draw_observations(ax, times[-1], y)
        ax.set(xlabel="time")
    axes[0].set(ylabel="$x$", title="Left alone")
    axes[1].set(title="With a constant nudge")
    legend_above(fig, axes[0])
    return fig


def shifted_gaussian(shift: float) -> Figure:
    """Draw a standard Gaussian, its shifted copy, and the ratio that turns one into the other."""
    fig, (left, right) = panels(2, height=2.3)
    kick = np.linspace(-3.5, 4.5, 200)
    wanted, sampled = norm.pdf(kick), norm.pdf(kick, shift)
    left.plot(kick, wanted, color=colour("PF"), label="wanted: the model's kick")
    left.plot(kick, sampled, "--", color=colour("nPF"), label="sampled: the nudged kick")
    left.set(ylabel="density")
    right.semilogy(kick, wanted / sampled, color=PURPLE)
    right.minorticks_off()
    right.axhline(1, color=GREY, linewidth=0.6)
    right.set(ylabel="weight = wanted / sampled")
    for ax in (left, right):
        ax.set(xlabel="kick, in standard deviations")
    legend_above(fig, left)
    return fig


def posteriors(mean: float, variance: float, ensembles: dict[str, tuple[Array, Array]]) -> Figure:
    """Draw named ensembles of particles and weights (N,) against the exact Gaussian posterior."""
    fig, axes = panels(len(ensembles), sharey=True, height=2.3)
    grid = np.linspace(2, 10.5, 171)
    for ax, (title, (x, weights)) in zip(axes, ensembles.items(), strict=True):
        shade = colour("PF" if ax is axes[0] else "nPF")
        ax.hist(x, list(grid[::10]), weights=weights, density=True, color=shade)
        ax.plot(grid, norm.pdf(grid, mean, np.sqrt(variance)), "k", label="exact posterior")
        ax.set(xlabel="$x$ at time 1", title=title)
    axes[0].set(ylabel="density")
    legend_above(fig, axes[0])
    return fig


def landscape(
    times: Array, y: float, log_phi: Callable[[Array, Array], Array], paths: Array
) -> Figure:
    """Draw the contours of log Phi over time and state, under controlled paths (T, n)."""
    fig, ax = panels(height=2.8)
    t, x = np.meshgrid(times, np.linspace(-3, 10, 100))
    levels = [-32, -16, -8, -4, -2, -1, -0.5, -0.25]
    bands = ax.contourf(t, x, log_phi(t, x), levels, colors=_greys(len(levels) + 1), extend="both")
    fig.colorbar(bands, label=r"$\log \Phi$", ticks=levels, format="%g")
    draw_paths(ax, times, paths, "optimally nudged", color=colour("nPF"), alpha=1, linewidth=0.9)
    draw_observations(ax, times[-1], y)
    ax.set(xlabel="time", ylabel="$x$", xlim=(0, 1.015 * times[-1]), ylim=(-3, 10))
    legend_above(fig, ax)
    return fig


def _greys(n: int) -> list[str]:
    return [f"{shade:.2f}" for shade in np.linspace(0.2, 1, n)]


def rollout_estimates(counts: list[int], cases: dict[str, tuple[Array, float]]) -> Figure:
    """Draw, for each named case, estimates (counts, repeats) of a control and its exact value."""
    fig, axes = panels(len(cases), sharey=True, height=2.5)
    for ax, (title, (estimates, exact)) in zip(axes, cases.items(), strict=True):
        low, median, high = np.percentile(estimates, [10, 50, 90], axis=1)
        ax.fill_between(counts, low, high, color=colour("nPF"), alpha=0.3, lw=0, label="middle 80%")
        ax.semilogx(counts, median, "o-", color=colour("nPF"), label="median estimate")
        ax.axhline(exact, color="black", linestyle="--", label="exact control")
        ax.set(xlabel="rollouts", title=title)
        ax.minorticks_off()
    axes[0].set(ylabel="control $u$")
    legend_above(fig, axes[0])
    return fig


def settling(estimates: Array, stops: list[int], exact: float) -> Figure:
    """Draw running estimates (n, batches), and the batch at which each is declared settled."""
    fig, ax = panels(height=2.4)
    batches = np.arange(1, estimates.shape[1] + 1)
    draw_paths(ax, batches, estimates.T, "running estimate", color=colour("nPF"), alpha=1)
    at_stop = [row[stop - 1] for row, stop in zip(estimates, stops, strict=True)]
    ax.plot(stops, at_stop, "o", color="black", label="the rule stops here")
    ax.axhline(exact, color="black", linestyle="--", label="exact control")
    ax.set(xlabel="batches of two rollouts", ylabel="control $u$", ylim=(0, None))
    legend_above(fig, ax)
    return fig


def rollbacks(result: Result, twin: Twin, sigma: Array, threshold: float) -> Figure:
    """Draw x of a nudged filter that kept its history, and the price of each proposed control."""
    controls = result.controls
    assert controls is not None
    fig, (top, bottom) = panels(rows=2, height=3.9, sharex=True, height_ratios=(3, 2))
    draw_run(top, result, twin, "nPF")
    v = controls.proposed @ np.linalg.inv(sigma).T
    price = 0.5 * (v**2).sum(axis=-1) * controls.durations[:, None]
    middle = np.broadcast_to((controls.times + controls.durations / 2)[:, None], price.shape)
    dropped = controls.rolled_back
    bottom.semilogy(middle[~dropped], price[~dropped], ".", color=colour("nPF"), label="applied")
    bottom.semilogy(middle[dropped], price[dropped], "x", color=GREY, ms=3, label="rolled back")
    bottom.axhline(threshold, color="black", linestyle="--", linewidth=0.8, label="threshold")
    bottom.set(xlabel="time", ylabel="price in nats", ylim=(1e-3, 1e6))
    top.set(
        title=f"Threshold {threshold:g}: {dropped.mean():.0%} rolled back, "
        f"nESS {result.ness.mean():.2f}, analysis RMSE {rmse(result, twin):.1f}"
    )
    legend_above(fig, top, bottom)
    return fig
