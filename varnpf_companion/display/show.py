"""Show figures, tables and prose in a notebook, and save those that have a name.

Files go to the folder of the `varnpf` command, or to the `save_to` that `begin` was given. With
neither, a note says that nothing was saved. A name may start with a subfolder, as in
"report/gradient". Under changed settings, whatever has a name also says what was changed, and
is refused if it rests on a variable that was computed under other settings: see `origins`.
"""

import ast
import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.core.getipython import get_ipython
from IPython.display import display
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..study import outputs
from ..study.estimates import Estimate
from ..study.settings import listed
from . import origins, tables
from .opening import begin as begin
from .opening import refuse_later_settings
from .pictures import figure_output as figure_output
from .pictures import image_element, render
from .sliders import slider as slider

_FILE_DPI = 300


def figure(fig: Figure, alt: str, name: str | None = None) -> None:
    """Display a figure and close it.

    Parameters
    ----------
    fig
        The figure.
    alt
        What a reader who cannot see it should know.
    name
        If given, the figure is also saved as NAME.pdf and NAME.png, among the notebook's outputs.
        To save it anywhere else, call ``fig.savefig("mine.png")``.
    """
    _check_origins(name)
    if name:
        stamp(fig, outputs.current.settings.note)
    data, metadata = figure_output(fig, alt)
    if not outputs.is_under_the_command():  # a stored notebook would be twice the size
        data["text/html"] = image_element(data, metadata)
    display(data, metadata=metadata | ({"figure": name} if name else {}), raw=True)
    if name and outputs.figures_folder():
        _save(_figure_files(fig, name.removesuffix(".png").removesuffix(".pdf")))
    elif name and "savefig" not in _running_cell():
        # In any other cell, `fig` may be a later figure.
        _say_not_saved(name, 'Or add `fig.savefig("mine.png")` as the last line of this cell.')
    plt.close(fig)


def stamp(fig: Figure, note: str) -> None:
    """Write a note on a figure's edge, so that the note goes wherever the picture does."""
    if note and not fig.findobj(lambda artist: artist.get_gid() == "stamp"):
        lines = textwrap.fill(note.replace(" = ", "\u00a0=\u00a0"), round(18 * fig.get_figwidth()))
        look = {"ha": "center", "size": 8, "style": "italic", "gid": "stamp"}
        # A key at the bottom moves down with the edge of a saved figure, and would cover the note.
        if any(key.get_window_extent().y1 < fig.bbox.height / 2 for key in fig.legends):
            fig.text(0.5, 1.01, lines, look, va="bottom")
        else:
            fig.text(0.5, -0.01, lines, look, va="top")


def save_figure(fig: Figure, name: str) -> None:
    """Save a figure as NAME.pdf and NAME.png, and display nothing."""
    refuse_later_settings()
    outputs.save_together(_figure_files(fig, name))


def _figure_files(fig: Figure, name: str) -> dict[str, bytes]:
    return {f"{name}.{kind}": render(fig, kind, _FILE_DPI) for kind in ("pdf", "png")}


def table(
    frame: pd.DataFrame | list[dict[str, str]],
    name: str | None = None,
    caption: str = "",
    data: pd.DataFrame | None = None,
) -> None:
    """Display a table.

    Parameters
    ----------
    frame
        Ready-formatted cells of plain text, or one dictionary of them for each row. The index is
        not shown.
    name
        If given, the table is also saved as NAME.md, NAME.tex and NAME.csv.
    caption
        Plain text that stands above the table.
    data
        The tidy numbers behind the table, for NAME.csv. By default, `frame`.
    """
    frame = pd.DataFrame(frame)
    _check_origins(name)
    if name:
        caption = f"{caption} {outputs.current.settings.note}".strip()
    markdown = tables.to_markdown(frame, caption)
    display(
        {"text/html": tables.to_html(frame, caption), "text/plain": markdown},
        metadata={"table": name} if name else {},
        raw=True,
    )
    if name:
        files = {f"{name}.md": markdown, f"{name}.tex": tables.to_latex(frame, caption)}
        _save(files | {f"{name}.csv": _labelled_csv(frame if data is None else data)})


def plus_minus(samples: ArrayLike, digits: int = 2) -> str:
    """Return the mean of independent `samples` and its standard error, as "1.23 ± 0.04"."""
    return Estimate.mean(samples).plus_minus(digits)


def csv(data: pd.DataFrame, name: str) -> None:
    """Save a table as NAME.csv, without its index, and do not display it."""
    refuse_later_settings()
    _save({f"{name}.csv": _labelled_csv(data)})


def _labelled_csv(data: pd.DataFrame) -> str:
    """Under changed settings, a last column says what they are."""
    settings = outputs.current.settings
    if settings.changed:
        data = data.assign(changed_settings=listed(settings.changed | settings.capped))
    return tables.to_csv(data)


def text(markdown: str, name: str | None = None) -> None:
    """Display generated Markdown, which may hold mathematics. A name also saves it as NAME.md."""
    if name:
        refuse_later_settings()
    display({"text/markdown": markdown}, metadata={"text": name} if name else {}, raw=True)
    if name:
        _save({f"{name}.md": markdown.rstrip() + "\n"})


def source(*functions: Callable[..., Any]) -> None:
    """Display functions or methods, highlighted, with each docstring cut to its first line."""
    for function in functions:
        module = function.__module__.replace(".", "/")
        heading = f"# {module}.py: {function.__qualname__}"
        text(f"```python\n{heading}\n{abridged_source(function)}\n```")


def abridged_source(function: Callable[..., Any]) -> str:
    """Return the source of a function, compiled or not, with a docstring of one line."""
    lines = textwrap.dedent(inspect.getsource(function)).splitlines()
    definition: Any = ast.parse("\n".join(lines)).body[0]
    if docstring := ast.get_docstring(definition):
        node = definition.body[0]
        summary = f'{" " * node.col_offset}"""{docstring.splitlines()[0]}"""'
        lines[node.lineno - 1 : node.end_lineno] = [summary]
    return "\n".join(lines)


def _check_origins(name: str | None) -> None:
    """What has no name gets no label, and may mix settings on purpose. So it is only remarked."""
    if name:
        refuse_later_settings()
    elif mixture := origins.mixture():
        text(f"**Out of date.** {mixture}")


def _save(files: Mapping[str, str | bytes]) -> None:
    """Save files whose names differ only in their endings, and say where they went."""
    stem = next(iter(files)).rpartition(".")[0]
    folder = outputs.figures_folder()
    if folder is None:
        _say_not_saved(stem)
        return
    outputs.save_together(files)
    if not outputs.is_under_the_command():
        endings = ", ".join(name.removeprefix(stem) for name in files)
        _remark(f"Saved as {_code(folder / stem)} ({endings}).")


def _say_not_saved(name: str, advice: str = "") -> None:
    how = "To save, set `save_to` to a folder in the first cell of code, and run all cells again."
    _remark(f"Not saved: {_code(name)}. {how} {advice}".strip())


def _remark(markdown: str) -> None:
    text(f"<small>{markdown}</small>")


def _code(name: object) -> str:
    return f"`{str(name).replace('`', '')}`"


def _running_cell() -> str:
    shell = get_ipython()
    return shell.user_ns.get("In", [""])[-1] if shell else ""
