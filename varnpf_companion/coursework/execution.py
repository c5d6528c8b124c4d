"""Run a hand-in so that one cell, whatever it does, costs only the marks that depend on it."""

import contextlib
import logging
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from nbclient import NotebookClient
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from nbformat.v4 import new_output
from nbgrader.utils import is_grade, is_solution

from ..errors import RunError
from ..kernels import Kernel
from ..material import CLONE
from .stopwatch import Stopwatch

_MOST_OUTPUTS = 100  # of a cell
_LONGEST_TEXT = 10_000  # of each output
_PATIENCE = 600  # seconds for a kernel to start or to answer, which are not the student's
_STARTS = 3
# Every hand-in gets the same kernel, however many run at once.
_ENVIRONMENT = {
    "NBGRADER_EXECUTION": "autograde",
    "PYTHONHASHSEED": "0",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}
_NUMPY_HEADLINE = r"Not equal to tolerance.*|Arrays are not (almost )?equal.*"
TOO_SLOW = "a cell ran for more than"
SET_UP = "is_set_up"  # in the metadata of a cell that runs none of the student's code


def run_cells(
    notebook: NotebookNode, data: Path, seconds: float | None, halt: threading.Event | None = None
) -> None:
    """Give each code cell its outputs, working in a copy of the folder `data`.

    A cell that takes more than `seconds`, or ends its kernel, gets an error that says so. The rest
    then runs in a new kernel: nbgrader would interrupt the old one, which a loop can ignore.
    A cell that is flagged `SET_UP` has ten minutes at least, as its time is not the student's.
    Another thread can end the run by setting `halt`.
    """
    waiting = [index for index, cell in enumerate(notebook.cells) if cell.cell_type == "code"]
    halt = halt or threading.Event()
    while waiting:
        with _new_kernel(notebook, data) as client:
            stopped = _run_until_stopped(client, waiting, seconds, halt)
        if stopped is None or stopped == waiting[-1]:
            return
        # Answers and helpers must run again. Tests that have had their turn need not.
        waiting = [i for i in waiting if i > stopped or not is_test(notebook.cells[i])]
        waiting = [i for i in waiting if i != stopped]


@contextlib.contextmanager
def _new_kernel(notebook: NotebookNode, data: Path) -> Iterator["_Client"]:
    """Kernels that start together can take one another's port, so a start may be repeated."""
    for attempt in range(1, _STARTS + 1):
        with contextlib.ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory(prefix="varnpf-", ignore_cleanup_errors=True)
            folder = Path(stack.enter_context(scratch))
            kernel = Kernel(folder / "figures", folder, _ENVIRONMENT)
            stack.callback(kernel.stop, now=True)
            solutions = shutil.ignore_patterns("*.ipynb", ".ipynb_checkpoints")
            shutil.copytree(data, kernel.folder, ignore=solutions, dirs_exist_ok=True)
            client = _Client(notebook, kernel)
            try:
                stack.enter_context(client.setup_kernel())
            except RuntimeError as failure:
                if attempt == _STARTS:
                    raise RunError(f"no kernel would start: {failure}") from failure
            else:
                yield client
                return


def _run_until_stopped(
    client: "_Client", indices: list[int], seconds: float | None, halt: threading.Event
) -> int | None:
    for index in indices:
        cell = client.nb.cells[index]
        reason = ""
        is_extended = cell.metadata.get(SET_UP) and seconds and 0 < seconds < _PATIENCE
        limit = _PATIENCE if is_extended else seconds
        with Stopwatch(client.kernel_pid, limit, halt) as stopwatch:
            try:
                client.execute_cell(cell, index)
            except DeadKernelError:
                reason = "a cell ended or crashed the kernel"
        if halt.is_set():
            raise KeyboardInterrupt
        if stopwatch.has_run_out:
            reason = f"{TOO_SLOW} {limit:g} seconds"
        if reason:
            cell.outputs = [error("Stopped", reason)]
            return index
    return None


class _Client(NotebookClient):
    """Keeps only plain text and pictures, and of those no more than a marker would read."""

    def __init__(self, notebook: NotebookNode, kernel: Kernel) -> None:
        super().__init__(notebook, kernel, allow_errors=True, record_timing=False)
        self.log = logging.Logger("quiet", logging.CRITICAL + 1)
        self.startup_timeout = _PATIENCE
        self.iopub_timeout = _PATIENCE
        self.on_cell_executed = _check_reply

    @property
    def kernel_pid(self) -> int:
        manager: Any = self.km
        return manager.provisioner.pid

    def output(self, outs: list, msg: dict, display_id: Any, cell_index: int) -> Any:
        content = msg["content"]
        if msg["msg_type"] == "stream":  # nbgrader would take a warning for a failed test
            content.update(name="stdout", text=content["text"][:_LONGEST_TEXT])
        if "data" in content:
            data = content["data"]
            content["data"] = {"image/png": data["image/png"]} if "image/png" in data else {}
            content["data"]["text/plain"] = data.get("text/plain", "")[:_LONGEST_TEXT]
        if len(outs) < _MOST_OUTPUTS or msg["msg_type"] == "error":
            return super().output(outs, msg, None, cell_index)
        return None


def _check_reply(cell: NotebookNode, execute_reply: dict[str, Any], **_: Any) -> None:
    """nbgrader reads only the outputs, so a failure that left none there would earn marks."""
    reply = execute_reply["content"]
    if any(payload["source"] == "ask_exit" for payload in reply.get("payload", [])):
        raise DeadKernelError("exit() or quit()")
    if reply["status"] != "ok" and not first_error(cell):
        cell.outputs.insert(0, error(reply.get("ename", "Stopped"), reply.get("evalue", "")))


def is_test(cell: NotebookNode) -> bool:
    """Whether nbgrader marks the cell by running it."""
    return cell.cell_type == "code" and is_grade(cell) and not is_solution(cell)


def error(name: str, text: str) -> NotebookNode:
    """Return the output of a cell that has failed."""
    return new_output("error", ename=name, evalue=text, traceback=[f"{name}: {text}"])


def first_error(cell: NotebookNode) -> str:
    """Say in one line how a cell failed, or return an empty text."""
    for output in cell.get("outputs", []):
        if output.output_type == "error":
            text = re.sub(_NUMPY_HEADLINE, "", without_paths(output.evalue[:_LONGEST_TEXT]))
            lines = text.strip().splitlines()
            return ": ".join([output.ename, *lines[:1]])[:200]
    return ""


def without_paths(text: str) -> str:
    """Return a text without this machine's folders, and without what changes from run to run."""
    text = re.sub(r"\(\d+\.py, line", "(line", text)
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", text)
    # These may have spaces in them, which would end a path below.
    folders = {CLONE, sys.prefix, sys.base_prefix, tempfile.gettempdir(), os.path.expanduser("~")}  # noqa: PTH111
    for folder in sorted(map(str, folders), key=len, reverse=True):
        for spelling in (folder.replace("\\", "\\\\"), folder) if len(folder) > 3 else ():
            text = re.sub(rf"{re.escape(spelling)}(?![\w-])", "/.../...", text)
    start = r"(?:(?<!\w)[A-Za-z]:[/\\]+|(?<![\w)\]/.])/)"
    text = re.sub(rf"(?<=['\"]){start}[^'\"\n]*[/\\]", "", text)
    return re.sub(rf"{start}(?:[^/\\\s'\"]+[/\\]+)+", "", text)
