"""Tidy executed notebooks, so that two runs differ only where their results do."""

import hashlib
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from typing import Any

import nbformat
from nbformat import NotebookNode

from ..material import CLONE

PROGRESS_BAR = re.compile(r"\r(?:[^\r\n]*?\[\d+:\d+[^\]\r\n]*\])? *")
"""One drawing of a tqdm bar, which ends with its [times], or the spaces that erase one."""

WIDGET_NOTE = "*Run this notebook in JupyterLab to use the interactive controls here.*"

_WIDGET = "application/vnd.jupyter.widget-view+json"
_KEPT_CELL_METADATA = ("tags", "jupyter", "mystnb")


def cells_to_run(notebook: NotebookNode, make: Sequence[str]) -> list[NotebookNode]:
    """Return the cells, without that of an earlier run of papermill: the plan holds its values.

    With `make`, such as ["table2"], they are only those tagged "parameters", "setup" or "table2".
    """
    cells = []
    for cell in notebook.cells:
        tags = set(cell.metadata.get("tags", []))
        is_needed = not make or tags & {"parameters", "setup", *make}
        if is_needed and "injected-parameters" not in tags:
            cells.append(cell)
    return cells


def values_that_ran(cells: Sequence[NotebookNode]) -> dict[str, Any]:
    """Return what some executed cells told `show.begin`, or nothing if they have no such call."""
    ran: dict[str, Any] = {}
    for cell in cells:
        for output in cell.get("outputs", []):
            ran = output.get("metadata", {}).get("ran", ran)
    return ran


def tidy(notebook: NotebookNode, keep_injected: bool) -> NotebookNode:
    """Return an executed notebook without timestamps, progress bars or random identifiers.

    `keep_injected` keeps the cell in which papermill set the parameters.
    """
    result = nbformat.v4.new_notebook()
    result.metadata.kernelspec = NotebookNode(
        name="python3", display_name="Python 3", language="python"
    )
    result.metadata.language_info = NotebookNode(name="python", pygments_lexer="ipython3")
    seen: Counter[str] = Counter()
    count = 0
    for cell in notebook.cells:
        if "injected-parameters" in cell.metadata.get("tags", []) and not keep_injected:
            continue
        cell.metadata = {k: cell.metadata[k] for k in _KEPT_CELL_METADATA if cell.metadata.get(k)}
        seen[cell.source] += 1
        cell.id = hashlib.sha256(f"{seen[cell.source]}{cell.source}".encode()).hexdigest()[:12]
        if cell.cell_type == "code" and cell.execution_count is not None:
            cell.execution_count = count = count + 1
            cell.outputs = tidy_outputs(cell.outputs)
            for output in cell.outputs:
                if output.output_type == "execute_result":
                    output.execution_count = count
        result.cells.append(cell)
    return result


def tidy_outputs(outputs: list[NotebookNode]) -> list[NotebookNode]:
    """Join each stream, and remove its progress bars and paths. Leave no widget."""
    joined: list[NotebookNode] = []
    streams: dict[str, NotebookNode] = {}  # those still open: nothing has been displayed since
    for output in outputs:
        if output.output_type != "stream":
            streams.clear()
            joined += _without_widget(output)
        elif output.name in streams:
            streams[output.name].text += output.text
        else:
            streams[output.name] = NotebookNode(output)
            joined.append(streams[output.name])
    for output in joined:
        if output.get("name") == "stderr":
            lines = _without_paths(PROGRESS_BAR.sub("", output.text)).splitlines(keepends=True)
            output.text = "".join(line for line in lines if line.strip())
    return [output for output in joined if output.get("text") != ""]


def _without_widget(output: NotebookNode) -> list[NotebookNode]:
    """A widget works only beside a live kernel. Keep its picture if it has one, or else a note."""
    data = output.get("data", {})
    if 'class="varnpf-slider"' in data.get("text/html", ""):  # it stands in for dead widgets
        return []
    if _WIDGET in data and "image/png" not in data:
        return [nbformat.v4.new_output("display_data", {"text/markdown": WIDGET_NOTE})]
    data.pop(_WIDGET, None)
    return [output]


def _without_paths(text: str) -> str:
    """Shorten the file names in warnings to what is the same on every machine."""
    text = re.sub(r"(?m)^.*[/\\]ipykernel_\d+[/\\]\d+\.py", "<cell>", text)
    text = re.sub(r"(?m)^.*[/\\]site-packages[/\\]", "", text)
    for folder in (CLONE, sys.base_prefix, tempfile.gettempdir()):
        text = re.sub(rf"(?<![\w/\\]){re.escape(str(folder))}[/\\]", "", text)
    return text
