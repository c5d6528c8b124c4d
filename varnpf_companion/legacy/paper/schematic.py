"""Fig. 2: a cartoon of one particle in one observation interval. Its curves are no results."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from varnpf.support.checks import Array

from ...display.style import PAGE_WIDTH, colour

_SUBINTERVALS, _STEPS = 5, 24
_TIMES = np.linspace(0, 1, _SUBINTERVALS * _STEPS + 1)
_GUIDE = 0.28 + 0.47 * _TIMES + 0.1 * np.sin(2 * np.pi * _TIMES)  # the 4D-Var path
_OBSERVATION = 0.84
_ROLLOUTS = 4


def _wiggle(rng: np.random.Generator, steps: int) -> Array:
    return np.concatenate([[0.0], rng.normal(0, 0.004, steps).cumsum()])


def _panel(ax: Axes, name: str, particle: Array, guided: bool) -> None:
    rng = np.random.default_rng(0)
    starts = range(0, len(_TIMES) - 1, _STEPS)
    for first in starts:
        last = first + _STEPS if guided else len(_TIMES) - 1
        elapsed = _TIMES[first : last + 1] - _TIMES[first]
        for slope in np.linspace(-0.42, 0.3, _ROLLOUTS):
            rollout = particle[first] + slope * elapsed + _wiggle(rng, last - first)
            ax.plot(_TIMES[first] + elapsed, rollout, c="0.65", lw=0.6, label="rollouts $\\eta$")
        tail, head = (_TIMES[first], particle[first]), (_TIMES[first], particle[first] + 0.11)
        arrow = {"arrowstyle": "-|>", "color": "black", "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", head, tail, arrowprops=arrow, zorder=5)
        height = -0.27 - 0.04 * first / _STEPS  # one bar per subinterval, as long as its rollouts
        ax.plot(_TIMES[[first, last]], [height] * 2, c=colour(name), lw=2.5, solid_capstyle="butt")
    ax.plot(_TIMES, particle, c=colour(name), lw=1.8)
    ax.plot(_TIMES[starts], particle[starts], "o", c=colour(name), zorder=6)
    ax.text(0.012, particle[0] + 0.085, "$u$")
    ax.text(-0.015, particle[0], "$X^i_k$", ha="right", va="center")
    ax.text(-0.015, -0.35, "horizons", ha="right", va="center", size=8, rotation=90)

    observed = colour("observations")
    ax.plot(1, _OBSERVATION, "X", c=observed, ms=8, label="observation $Y_{k+1}$", zorder=6)
    if guided:
        ax.plot(_TIMES, _GUIDE, "--", c="black", lw=1, label="4D-Var path $X^\\dagger$")
        ends = slice(_STEPS, None, _STEPS)
        label = "pseudo-observations $Y^\\dagger$"
        ax.plot(_TIMES[ends], _GUIDE[ends], "D", mfc="white", mec=observed, mew=1.2, label=label)
    inner = [f"$t_{{k({j})}}$" for j in range(1, _SUBINTERVALS)]
    ax.set_xticks(_TIMES[::_STEPS], ["$t_k$", *inner, "$t_{k+1}$"], size=9)
    ax.set(yticks=[], xlim=(-0.09, 1.04), ylim=(-0.5, 0.92))
    ax.grid(axis="x")


def schematic() -> Figure:
    """Draw Fig. 2: how far the rollouts reach in the nPF, and in the Var-nPF."""
    fig, (left, right) = plt.subplots(1, 2, figsize=(PAGE_WIDTH, 2.9))
    noise = _wiggle(np.random.default_rng(1), len(_TIMES) - 1)
    _panel(left, "nPF", 0.14 + 0.56 * _TIMES**1.3 + noise, guided=False)
    _panel(right, "Var-nPF", _GUIDE - 0.16 + 0.09 * _TIMES**2 + noise, guided=True)
    left.set(title="(a) nPF: every rollout runs to the observation", ylabel="state")
    right.set(title="(b) Var-nPF: to the next pseudo-observation")
    handles, labels = right.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    fig.legend(unique.values(), unique.keys(), loc="outside lower center", ncols=4)
    return fig
