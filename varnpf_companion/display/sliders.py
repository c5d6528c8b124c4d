"""A figure that a slider redraws."""

import base64
import contextlib
import html
import io
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import ipywidgets
import matplotlib.pyplot as plt
import numpy as np
from IPython.display import display
from matplotlib.figure import Figure
from PIL import Image

from varnpf import DivergenceError

from ..study import outputs
from ..study.settings import as_text
from . import pictures
from .pictures import figure_output, image_element

_FRAMES = 7  # the most that a slider has on the site; each is stored with the notebook
_FRAME_DPI = 115  # that of the screen, so that a frame is as wide as the first picture

_WIDGET = "application/vnd.jupyter.widget-view+json"
STILL = "This is a still picture. For its slider, choose Run All Cells in the Run menu."

# A widget lives in its kernel. Once that has gone, JupyterLab shows the bare words "model not
# found", or a slider that does nothing, whatever else the output holds. So a hidden still picture
# comes before the two widgets, and this style shows it in their place.
_NEXT = "+ .jp-OutputArea-child"
_LIVE = ".varnpf-picture:not(.jupyter-widgets-disconnected)"
_DEAD = f".jp-OutputArea-child:has(.varnpf-slider):not(:has({_NEXT} {_LIVE}))"
_STYLE = f"""<style>
{_DEAD} .varnpf-slider > div {{ display: block !important; }}
{_DEAD} {_NEXT}, {_DEAD} {_NEXT} {_NEXT} {{ display: none; }}
</style>"""


class _Slider(ipywidgets.SelectionSlider):
    def __repr__(self) -> str:
        """What a viewer shows that cannot draw widgets, or does not trust the notebook."""
        return STILL


def slider(
    draw: Callable[[Any], Figure], label: str, values: Sequence[Any], start: Any, alt: str
) -> None:
    """Show ``draw(start)``, and a slider that replaces it with the figure for another value.

    When the `varnpf` command is to build the site, a few of the other figures are drawn at once.
    They are saved with the first, so that the slider works there too.

    Parameters
    ----------
    draw : callable
        Takes one of `values` and returns a figure, in well under a second.
    label : str
        What the slider sets.
    values : sequence
    start : object
        One of `values`. Its figure is saved with the notebook.
    alt : str
        What a reader who cannot see that figure should know.
    """
    if start not in values:
        raise ValueError(f"start must be one of {list(values)}, got {start!r}")

    def output_for(value: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        fig = draw(value)
        output = figure_output(fig, alt if value == start else _alt(label, value))
        plt.close(fig)
        return output

    def redraw(change: Any) -> None:
        try:
            picture.value = image_element(*output_for(change.new))
        except Exception as error:  # Jupyter would only log it, and leave the last picture
            picture.value = html.escape(f"No figure for {label} = {change.new}: {error!r}")

    for_site = _draw_frames(draw, label, values, start) if os.environ.get(outputs.FRAMES) else {}
    data, metadata = output_for(start)
    # The picture is a widget too: after a reload, the kernel can reach no ordinary output.
    picture = ipywidgets.HTML(image_element(data, metadata))
    picture.add_class("varnpf-picture")
    control = _Slider(
        options=list(values),
        value=start,
        description=label,
        continuous_update=False,
        style={"description_width": "initial"},
        layout={"width": "min(32em, 95%)"},
    )
    control.observe(redraw, names="value")
    still = f'<div style="display: none">{picture.value}<p><em>{STILL}</em></p></div>'
    display({"text/html": f'<div class="varnpf-slider">{_STYLE}{still}</div>'}, raw=True)
    view = {"model_id": picture.model_id, "version_major": 2, "version_minor": 0}
    display(data | {_WIDGET: view}, metadata=metadata | for_site, raw=True)
    display(control)


def _draw_frames(
    draw: Callable[[Any], Figure], label: str, values: Sequence[Any], start: Any
) -> dict[str, Any]:
    """The metadata from which the site makes a slider: small pictures, spread over `values`."""
    values = list(values)
    first = values.index(start)
    places = np.linspace(0, len(values) - 1, min(len(values), _FRAMES)).round().astype(int)
    inner = places[1:-1]
    if first not in places:  # it takes its nearest neighbour's turn, but both ends stay
        inner[np.abs(inner - first).argmin()] = first

    frames: dict[int, dict[str, Any]] = {}
    open_before = set(plt.get_fignums())
    for place in places:
        value = values[place]
        frame = {"value": f"{value:g}" if isinstance(value, float) else as_text(value)}
        if place == first:
            frames[place] = frame
            continue
        # The cell must show what it shows without frames. Nor may a value that nobody asked for
        # stop the run: under changed settings, a filter may refuse it or blow up.
        with (
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.suppress(ValueError, DivergenceError),
        ):
            frames[place] = frame | {"alt": _alt(label, value)} | _small_picture(draw(value))
        for number in set(plt.get_fignums()) - open_before:
            plt.close(number)
    slider = {"label": label, "start": list(frames).index(first), "frames": list(frames.values())}
    return {"slider": slider}


def _small_picture(fig: Figure) -> dict[str, Any]:
    picture = Image.open(io.BytesIO(pictures.render(fig, "png", _FRAME_DPI))).convert("RGB")
    file = io.BytesIO()
    picture.save(file, "webp", quality=60)
    return {"webp": base64.b64encode(file.getvalue()).decode(), "width": picture.width}


def _alt(label: str, value: Any) -> str:
    return f"The same figure for {label} = {value}."
