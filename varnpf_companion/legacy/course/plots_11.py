"""The plot of notebook 11, on a model of one's own."""

import numpy as np
from matplotlib.figure import Figure

from varnpf.observations import Observations
from varnpf.results import Result
from varnpf.twin import Twin

from ...display.style import colour
from ..course.drawing import draw_observations, legend_above, panels


def filtered(result: Result, observations: Observations, twin: Twin | None = None) -> Figure:
    """Draw a Var-nPF's estimate of a scalar state at the observation times, with any truth."""
    fig, ax = panels()
    if twin is not None:
        ax.plot(twin.times, twin.states, color=colour("truth"), lw=0.6, label="truth", zorder=3)
    times, mean = result.analysis_times, result.analysis_mean[:, 0]
    spread, shade = 2 * np.sqrt(result.analysis_cov[:, 0, 0]), colour("Var-nPF")
    ax.plot(times, mean, color=shade, lw=1.8, label="filter's mean", zorder=4)
    label = "± 2 standard deviations"
    ax.fill_between(times, mean - spread, mean + spread, color=shade, alpha=0.2, lw=0, label=label)
    draw_observations(ax, observations.times, observations.values[:, 0])
    ax.set(xlabel="time $t$", ylabel="$x$")
    legend_above(fig, ax)
    return fig
