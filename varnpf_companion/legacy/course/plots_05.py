"""The pictures of lesson 5 that are not the paper's."""

import io
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython.display import Image, display
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image as Picture

from varnpf.results import Result
from varnpf.support.checks import Array
from varnpf.twin import Twin

from ...display.style import colour
from ..paper.attractor import flow
from ..paper.experiments import SingleRun
from ..paper.settings import STAR
from ..paper.single_run_figures import draw_state, history_of, state_legend

_TRAIL = 8  # steps of its past that each particle drags behind it


def horizons(
    guide: Array, rollouts: Array, controls: Mapping[str, Array], short: int, dt: float
) -> Figure:
    """Draw rollouts (steps + 1, n, 3) round a 4D-Var path, and each filter's controls (n, 3)."""
    fig, (left, right) = plt.subplots(1, 2, figsize=(6.5, 2.9), width_ratios=[3, 2])
    times, observed = dt * np.arange(len(guide)), colour("observations")
    left.plot(times, rollouts[:, :, 0], c=colour("nPF"), lw=0.5, alpha=0.7)
    left.plot(times[: short + 1], rollouts[: short + 1, :, 0], c=colour("Var-nPF"), lw=0.5)
    left.plot(times, guide[:, 0], "--", c="black", label="4D-Var path")
    ends = slice(short, None, short)
    marks: dict[str, Any] = {
        "mfc": "white",
        "mec": observed,
        "mew": 1.2,
        "label": "pseudo-observations",
    }
    left.plot(times[ends], guide[ends, 0], "D", **marks)
    left.set(xlabel="time", ylabel="$x$", title="Rollouts from one particle")
    left.legend(loc="upper left")
    for name, u in controls.items():
        right.plot(u[:, 0], u[:, 1], ".", c=colour(name), ms=3, label=name)
    right.set(xlabel="$u_x$", ylabel="$u_y$", title="Repeated estimates of its control")
    right.legend(markerscale=2.5)
    return fig


def guided_run(result: Result, twin: Twin, title: str) -> Figure:
    """Draw x against time for a Var-nPF run, with the first 4D-Var path of each interval."""
    fig, ax = plt.subplots(figsize=(6.5, 2.9))
    draw_state(ax, "Var-nPF", result, twin)
    style: dict[str, Any] = {"c": colour("observations"), "ls": "--", "lw": 1.4}
    for solve in result.solves[:: len(result.solves) // len(result.ness)]:
        if solve.path is not None:
            first = result.times.searchsorted(solve.time)
            ax.plot(result.times[first : first + len(solve.path)], solve.path[:, 0], **style)
    ax.set(xlabel="time", ylim=(-22, 22), title=title)
    state_legend(fig, Line2D([], [], label="4D-Var path", **style))
    return fig


def show_lobe_change(run: SingleRun, every: int, alt: str) -> None:
    """Show the PF beside the Var-nPF up to the first observation, one frame in `every` steps."""
    twin, attractor = run.twin, flow(STAR, 40.0)[:, 0]
    end = int(twin.times.searchsorted(twin.observations.times[0]))
    fig, axes = plt.subplots(1, 2, figsize=(6.5, 3.0), dpi=110, sharex=True, sharey=True)
    panels = []
    for ax, name in zip(axes, ("PF", "Var-nPF"), strict=True):
        history, shade = history_of(run.replicas[name]), colour(name)
        ax.plot(*attractor[:, ::2].T, c="0.88", lw=0.4)
        ax.plot(*twin.observations.values[0, ::2], "X", c=colour("observations"), ms=9)
        trails = ax.plot(np.empty((0, history.weights.shape[1])), c=shade, lw=0.7)
        dots = ax.scatter([], [], color=shade, ec="white", lw=0.5, zorder=3)
        (truth,) = ax.plot([], [], "-*", c=colour("truth"), ms=8, markevery=[-1], zorder=4)
        ax.set(xlabel="$x$", xlim=(-22, 22), ylim=(0, 52), title=name)
        clock = ax.text(0, 49, "", ha="center")
        panels.append((history, trails, dots, truth, clock))
    axes[0].set_ylabel("$z$")
    fig.set_layout_engine("constrained", w_pad=0.1)
    canvas = FigureCanvasAgg(fig)
    canvas.draw()  # draw what stands still once, and only the rest for each frame
    background = canvas.copy_from_bbox(fig.bbox)

    frames = []
    for step, updated in [*((step, False) for step in range(0, end + 1, every)), (end, True)]:
        canvas.restore_region(background)
        for history, trails, dots, truth, clock in panels:
            before_update = step == end and not updated
            weights = history.prior_weights[0] if before_update else history.weights[step]
            past = history.particles[max(0, step - _TRAIL) : step + 1]
            for i, trail in enumerate(trails):
                trail.set_data(past[:, i, ::2].T)
            dots.set(offsets=past[-1, :, ::2], sizes=10 + 300 * weights)
            truth.set_data(twin.states[: step + 1, ::2].T)
            clock.set_text("after Bayes' update" if updated else f"t = {twin.times[step]:.2f}")
            for artist in (*trails, dots, truth, clock):
                fig.draw_artist(artist)
        frames.append(Picture.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    plt.close(fig)

    palette = frames[-1].quantize(128, Picture.Quantize.MAXCOVERAGE)  # this one keeps white white
    first, *rest = (frame.quantize(palette=palette, dither=Picture.Dither.NONE) for frame in frames)
    milliseconds = [700] + [70 * every] * (len(frames) - 3) + [1200, 2200]
    gif = io.BytesIO()
    first.save(gif, "gif", save_all=True, append_images=rest, duration=milliseconds, loop=0)
    display(Image(gif.getvalue(), format="gif", metadata={"alt": alt}))  # as IPython 7 needs it
