"""One look for every figure: IEEE widths and one colour per family of filters."""

import functools
import re
from collections import deque
from typing import Any

import matplotlib.pyplot as plt
import seaborn as sns
from matplotlib.figure import Figure

COLUMN_WIDTH = 3.5
"""Width of one IEEE column, in inches."""

PAGE_WIDTH = 7.16
"""Width of both IEEE columns, in inches."""

# The Okabe-Ito palette, which colour-blind readers can tell apart, and neutral or dark tones for
# the references that the filters are judged against.
COLOURS = {
    "PF": "#0072B2",
    "nPF": "#E69F00",
    "Var-nPF": "#009E73",
    "Weak Var-nPF": "#CC79A7",
    "EnKF": "#56B4E9",
    "observations": "#D55E00",
    "truth": "#000000",
    "paper": "#555555",
    "optimal": "#8C8C8C",
    "iterative EnKF": "#332288",
    "4D-Var": "#663300",
}

_FAMILIES = {family.lower(): value for family, value in COLOURS.items()}
_FAMILY = re.compile(rf"\b(?:{'|'.join(_FAMILIES)})(?![a-z])")


def colour(filter_name: str) -> str:
    """Return the colour of the first family named in a label, such as "nPF printed" or "PF 30"."""
    family = _FAMILY.search(filter_name.lower())
    if family is None:
        raise ValueError(f"filter_name must mention one of {list(COLOURS)}, got {filter_name!r}")
    return _FAMILIES[family.group()]


def use_style() -> None:
    """Apply the project's style to all later matplotlib figures."""
    sns.set_theme(
        context="paper",
        style="ticks",
        palette=list(COLOURS.values())[:7],
        rc={
            # These fonts ship with matplotlib, so figures look the same on every machine.
            "font.family": ["STIXGeneral", "DejaVu Sans"],
            "mathtext.fontset": "stix",
            "font.size": 9,
            "axes.titlesize": 9.5,
            "axes.labelsize": 9,
            "xtick.labelsize": 8,
            "ytick.labelsize": 8,
            "legend.fontsize": 8,
            "legend.title_fontsize": 8,
            "legend.frameon": False,
            "axes.linewidth": 0.7,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "xtick.major.size": 3,
            "ytick.major.size": 3,
            "xtick.major.width": 0.7,
            "ytick.major.width": 0.7,
            "grid.color": "0.9",
            "grid.linewidth": 0.5,
            "lines.linewidth": 1.2,
            "lines.markersize": 4,
            "image.cmap": "viridis",
            "figure.figsize": (6.5, 2.8),
            "figure.constrained_layout.use": True,
            "figure.hooks": [f"{__name__}:remember"],
            "savefig.bbox": "tight",
            "savefig.dpi": 300,
            "pdf.fonttype": 42,  # IEEE refuses the default Type 3 fonts
        },
    )


_latest: deque[Figure] = deque(maxlen=2)


def remember(fig: Figure) -> None:
    """Make ``plt.savefig`` save the last figure even after it has been shown.

    Showing a figure closes it. pyplot would then start a new one, and save a white picture.
    pyplot calls this for each new figure, since `use_style` names it among its hooks.
    """
    _latest.append(fig)
    fig.savefig = functools.partial(_save_unless_blank, fig)  # type: ignore[method-assign]


def _save_unless_blank(fig: Figure, *arguments: Any, **options: Any) -> None:
    if fig.get_children() == [fig.patch] and fig in _latest:
        _latest.remove(fig)
        plt.close(fig)
        if not _latest:
            raise ValueError("there is no figure to save yet. Draw one first.")
        fig = _latest[-1]
    Figure.savefig(fig, *arguments, **options)
