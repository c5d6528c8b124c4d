"""Run the filter that a student has written, and draw it beside the package's."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import softmax

from varnpf.support.checks import Array
from varnpf.twin import Twin, simulate

from ..display import draw
from ..display.style import colour
from ..pieces import Setup
from ..study.settings import Settings
from .feedback import Answer
from .filters import run


def beside_package(answer: Answer, name: str, settings: Settings, seed: int) -> Figure:
    """Return a figure of `answer` and of the package's "PF", "nPF" or "Var-nPF", on one twin.

    An answer that is unsolved, or fails, gets a note in its panel, so that the notebook runs on.
    """
    problem = settings.problem()
    twin = simulate(problem, settings.times, seed)
    fig, (left, right) = draw.panels(2, sharey=True)
    for ax in (left, right):
        draw.draw_twin(ax, twin, observed=settings.observed)
        ax.set(xlabel="time", ylim=(-23, 23))
    left.set(ylabel="$x$", title=f"Your {name}")

    package = settings.filters("adjoint")[name]  # a student's rollouts give the true derivative
    history = package.run(problem, twin.observations, seed, history="analysis").history
    _draw_posteriors(right, "The package's", name, twin, history.particles, history.weights)
    draw.legend_above(fig, right)

    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((settings.n_particles, 3))
    starts = settings.prior_mean + np.sqrt(settings.prior_variance) * noise
    try:
        states, log_weights = run(answer, starts, twin.observations.values, Setup.of(settings), rng)
    except NotImplementedError:
        _write(left, "Solve the exercise, and run this cell again.")
    except Exception as error:
        _write(left, f"Your filter stopped. Does it pass its check? {error}")
    else:
        _draw_posteriors(left, f"Your {name}", name, twin, states, softmax(log_weights, axis=1))
    return fig


def _draw_posteriors(
    ax: Axes, title: str, name: str, twin: Twin, states: Array, weights: Array
) -> None:
    """Draw x of the particles (K, N, 3) at the observations, with weights (K, N) for areas."""
    times = np.broadcast_to(twin.observations.times[:, None], weights.shape)
    look: dict[str, Any] = {"color": colour(name), "alpha": 0.6, "lw": 0, "zorder": 4.5}
    ax.scatter(times, states[..., 0], 10 + 250 * weights, **look)
    ax.scatter([], [], 40, label="particles, by weight", **look)
    errors = np.sum(weights[..., None] * states, axis=1) - twin.observed_states
    rmse = np.sqrt(np.mean(errors**2, axis=1)).mean()
    ax.set_title(f"{title}: analysis RMSE {rmse:.1f}")


def _write(ax: Axes, note: str) -> None:
    lines = textwrap.fill(note, 28, max_lines=6)
    plate = {"fc": "white", "ec": "0.7", "boxstyle": "round,pad=0.6"}
    look = {"ha": "center", "va": "center", "bbox": plate, "zorder": 6, "parse_math": False}
    ax.text(0.5, 0.5, lines, look, transform=ax.transAxes)
