"""Execute one notebook with papermill, and show how far it has come."""

import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import nbformat
import papermill

from ..errors import RunError
from ..kernels import Kernel, kernel_environment  # noqa: F401 (released under this path)
from ..material import copy_file
from .notebook import cells_to_run
from .progress import Progress


def execute(
    path: Path,
    parameters: dict[str, Any],
    kernel: Kernel,
    label: str,
    make: Sequence[str] = (),
    watch: Callable[[nbformat.NotebookNode], None] | None = None,
    awaited: Sequence[str] = (),
) -> nbformat.NotebookNode:
    """Run a notebook and return it executed.

    Parameters
    ----------
    path
        The notebook, which is not changed.
    parameters
        Values that replace those of its parameters cell.
    kernel
        A kernel that has run no other notebook. It is stopped afterwards.
    label
        The text beside the progress bar.
    make
        If given, only the cells that these figures and tables need are run.
    watch
        Is given each cell that has run, and may stop the notebook by raising an error.
    awaited
        The figures and tables whose time counts as left: these, and those of later notebooks.
    """
    # Work beside a copy of the notebook's data files, so that a cell cannot change the originals.
    for file in path.parent.rglob("*"):
        if file.is_file() and file.suffix != ".ipynb":
            copy_file(file, kernel.folder / file.relative_to(path.parent))

    def before_cell(cell: nbformat.NotebookNode, **_: Any) -> None:
        progress.start_cell(cell.metadata.get("tags", []))

    def after_cell(cell: nbformat.NotebookNode, execute_reply: dict[str, Any], **_: Any) -> None:
        if failure := _failure(cell, execute_reply["content"]):
            raise RunError(f"{path.name} failed in cell [{cell.execution_count}]: {failure}")
        if watch:
            watch(cell)
        progress.end_cell()

    notebook = nbformat.read(path, as_version=4)
    notebook.cells = cells_to_run(notebook, make)
    cells = sum(cell.cell_type == "code" for cell in notebook.cells) + bool(parameters)
    for library in ("papermill", "asyncio"):  # failures are reported below, once
        logging.getLogger(library).setLevel(logging.CRITICAL)
    try:
        with Progress(label, cells, kernel.figures, awaited) as progress:
            return papermill.execute_notebook(
                notebook,
                None,
                parameters,
                kernel_name="python3",
                language="python",
                km=kernel,
                progress_bar=False,
                stderr_file=progress,
                on_cell_execute=before_cell,
                on_cell_executed=after_cell,
                start_timeout=600,  # a virus scanner may first read every new file
            )
    except RuntimeError as error:  # the kernel did not start, or died
        log = kernel.log_file.read_text(errors="replace")[-2000:]
        raise RunError(f"{path.name} failed: {error}\n{log}".strip()) from error
    finally:
        kernel.stop()


def _failure(cell: nbformat.NotebookNode, reply: dict[str, Any]) -> str | None:
    """Say how a cell failed, if it did. papermill would take an exit for a success."""
    errors = [output for output in cell.outputs if output.output_type == "error"]
    if errors or reply["status"] != "ok":
        error = errors[0] if errors else reply
        traceback = re.sub(r"\x1b\[[\d;]*m", "", "\n".join(error.get("traceback", [])))
        return f"{error.get('ename', reply['status'])}: {error.get('evalue', '')}\n{traceback}"
    if any(payload["source"] == "ask_exit" for payload in reply.get("payload", [])):
        return "it called exit() or quit()."
    return None
