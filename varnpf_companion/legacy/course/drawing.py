"""The companion's strokes, and one plot that only the released lessons call."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...display.draw import *
from ...display.draw import GREY, PURPLE, legend_above, panels


def convergence(
    sizes: ArrayLike, errors: dict[str, Any], slopes: dict[str, float], xlabel: str, ylabel: str
) -> Figure:
    """Draw errors on logarithmic axes, with a dotted line of known slope beside the named ones."""
    fig, ax = panels()
    sizes = np.asarray(sizes, dtype=float)
    styles = [("o", PURPLE), ("x", "black"), ("s", GREY)]
    for (label, values), (marker, shade) in zip(errors.items(), styles, strict=False):
        ax.loglog(sizes, values, marker, color=shade, ms=5, label=label)
        if label in slopes:
            law = sizes ** slopes[label]
            guide = law * np.exp(np.mean(np.log(values / law)))
            ax.loglog(sizes, guide, ":", color=shade, label=f"slope ${slopes[label]:g}$")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    legend_above(fig, ax)
    return fig
