"""Turn a figure into the bytes of a file, or into a cell's picture or animation."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython import display
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ..study import outputs

_NOTEBOOK_DPI = 170
_SCREEN_DPI = 115  # fewer than are drawn, so that the picture stays sharp on a dense screen


def figure_output(fig: Figure, alt: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the data and the metadata with which Jupyter displays a figure."""
    if not alt.strip():
        raise ValueError("alt must describe the figure, got an empty text")
    if note := outputs.current.settings.note:  # `alt` was written for the paper's settings
        alt = f"{note} With the paper's settings, the figure shows this: {alt}"
    png, width = _small_png(fig)
    data = {"image/png": base64.b64encode(png).decode(), "text/plain": alt}
    return data, {"image/png": {"alt": alt, "width": width}}


def image_element(data: dict[str, Any], metadata: dict[str, Any]) -> str:
    """Return a `figure_output` as HTML, since JupyterLab gives a plain PNG output no alt text."""
    attributes = {"src": f"data:image/png;base64,{data.get('image/png')}"}
    attributes |= metadata.get("image/png", {})
    written = " ".join(f'{name}="{html.escape(str(value))}"' for name, value in attributes.items())
    return f'<img {written} style="max-width: 100%; height: auto">'


def render(fig: Figure, kind: str, dpi: int, caption: str = "") -> bytes:
    """Return a figure as a "png" or a "pdf" file, with any `caption` in its metadata."""
    # Without a date or a version in it, the same figure is the same file.
    metadata: dict[str, Any] = {"CreationDate": None} if kind == "pdf" else {"Software": None}
    if caption:
        metadata["Subject" if kind == "pdf" else "Description"] = caption
    file = io.BytesIO()
    fig.savefig(file, format=kind, dpi=dpi, metadata=metadata, bbox_inches="tight", pad_inches=0.03)
    return file.getvalue()


def _small_png(fig: Figure) -> tuple[bytes, int]:
    """The figure in 256 colours, which is a third of the size, and its width on a screen."""
    picture = Image.open(io.BytesIO(render(fig, "png", _NOTEBOOK_DPI))).convert("RGB")
    picture = picture.quantize(256, Image.Quantize.FASTOCTREE)
    # Quantising averages neighbouring shades, which would tint the white background.
    picture.putpalette([255 if level > 250 else level for level in picture.getpalette() or []])
    file = io.BytesIO()
    picture.save(file, "png")
    return file.getvalue(), round(picture.width * _SCREEN_DPI / _NOTEBOOK_DPI)


def play(
    fig: Figure, draw: Callable[[int], Iterable[Artist]], milliseconds: Sequence[int], alt: str
) -> None:
    """Display a GIF with one frame for each of `milliseconds`, and close the figure.

    A GIF plays wherever a stored notebook is read. The figure as it stands is the background.
    ``draw(i)`` sets what moves to its place in frame i, and returns those artists.
    """
    canvas = FigureCanvasAgg(fig)
    frames = []
    canvas.draw()
    background = canvas.copy_from_bbox(fig.bbox)
    for i in range(len(milliseconds)):
        canvas.restore_region(background)
        for artist in draw(i):
            fig.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    plt.close(fig)

    palette = frames[-1].quantize(128, Image.Quantize.MAXCOVERAGE)  # this one keeps white white
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    file = io.BytesIO()
    first.save(file, "gif", save_all=True, append_images=rest, duration=list(milliseconds), loop=0)
    gif = display.Image(file.getvalue(), format="gif", metadata={"alt": alt})  # as IPython 7 needs
    display.display(gif)
