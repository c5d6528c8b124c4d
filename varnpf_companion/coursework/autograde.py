"""Take the hand-ins of one assignment through nbgrader's steps, several at once."""

import contextlib
import copy
import html
import logging
import stat
import threading
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path

import nbformat
from jupyter_core.utils import ensure_event_loop
from nbformat import NotebookNode
from nbgrader.converters import Autograde
from nbgrader.preprocessors import Execute
from tqdm import tqdm
from traitlets.config import Config
from traitlets.utils.importstring import import_item

from ..errors import RunError
from ..kernels import choose_event_loop
from ..manifest import write_atomically
from .course import SETTINGS, add_assignment, assignment_digest, digest, safe_name
from .execution import SET_UP, TOO_SLOW, error, first_error, is_test, run_cells, without_paths
from .hand_ins import fill_in, read_cells
from .ledger import FROM_0_2, NOTES_CELL, Ledger, Student, read_stored
from .names import set_up_cells
from .questions import first_cause

_COMPILING = 600  # seconds for a cell of the solutions while the compile cache fills


class Autograder:
    """Marks one assignment. The kernels run side by side, and the gradebook's steps in turn."""

    def __init__(self, source: Path, sheet: NotebookNode, ledger: Ledger, settings: Config) -> None:
        self.source = source
        self.sheet = sheet
        self.ledger = ledger
        self.settings = settings
        self.name = source.parent.name
        self.seconds = Execute(config=settings).timeout
        self.settings_file = source.parents[2] / SETTINGS
        self.digest = assignment_digest(source, self.settings_file)
        self.set_up = set_up_cells(nbformat.read(source, as_version=4).cells)
        self.steps = Autograde(ledger.course, config=settings)
        self.gradebook_lock = threading.Lock()
        self.halt = threading.Event()

    def run(self, jobs: int, entered: set[str]) -> None:
        """Mark whoever has a new copy, or everyone if the assignment has changed.

        `entered` are the keys of the students whose hand-ins are in the gradebook.
        """
        students = [student for student in self.ledger.students if self.name in student.entries]
        due = [
            s for s in students if s.key not in entered or self._marked_with(s) != self._inputs(s)
        ]
        if not due:
            return
        print(f"Marking {self.name}. This runs the students' code, with your rights.", flush=True)
        if any(student.entries[self.name].copy for student in due):
            self.check_solutions()
        add_assignment(self.source, self.ledger.out, self.settings)

        bar = tqdm(desc=self.name, total=len(due), unit="hand-in", leave=False, disable=None)
        with bar, ThreadPoolExecutor(jobs, initializer=choose_event_loop) as pool:
            try:
                running = {pool.submit(self._mark, student): student for student in due}
                for number, finished in enumerate(as_completed(running), 1):
                    finished.result()
                    bar.update()
                    if bar.disable:  # the output is a log, not a terminal
                        print(f"[{number}/{len(due)}] {running[finished].label}", flush=True)
            finally:
                self.halt.set()
                pool.shutdown(cancel_futures=True)

    def check_solutions(self) -> None:
        """Else a broken test, a broken install or a slow machine would cost everyone."""
        # The first run may have had to compile, which no later one will.
        solutions = self._run_solutions(self.seconds)
        if _too_slow(solutions):
            print("The solutions ran out of time, perhaps to compile. Trying again.", flush=True)
            if not _too_slow(self._run_solutions(_COMPILING)):
                solutions = self._run_solutions(self.seconds)
        if slow := _too_slow(solutions):
            name = slow[0].metadata.get("nbgrader", {}).get("grade_id", "one of their cells")
            raise RunError(
                f"on this machine the solutions in {self.source} need more than the students' "
                f"limit of {self.seconds} seconds for {name}, so nobody was marked. "
                f"Raise c.Execute.timeout in {self.settings_file}."
            )
        for cell in filter(is_test, solutions.cells):
            if reason := first_error(cell):
                test = cell.metadata.nbgrader.grade_id
                raise RunError(f"the solutions in {self.source} fail {test}: {reason}")

    def _run_solutions(self, seconds: float | None) -> NotebookNode:
        solutions = nbformat.read(self.source, as_version=4)
        for cell in solutions.cells:
            if cell.cell_type == "code":
                cell.outputs = []
        self._run(solutions, seconds)
        return solutions

    def _run(self, notebook: NotebookNode, seconds: float | None) -> None:
        for cell in notebook.cells:
            if cell.source in self.set_up:
                cell.metadata[SET_UP] = True
        run_cells(notebook, self.source.parent, seconds, self.halt)

    def _set_up_failure(self, run: NotebookNode) -> str:
        """How a cell of set-up failed, if that may have cost marks. They would not be deserved."""
        cells = run.cells
        causes = {first_cause(cells, i)[1] for i, cell in enumerate(cells) if is_test(cell)}
        for index, cell in enumerate(cells):
            reason = first_error(cell) if cell.source in self.set_up else ""
            if reason.startswith("Stopped") or (reason and index in causes):
                return reason
        return ""

    def _path(self, step: str, student: Student) -> Path:
        return self.ledger.folder(step, student, self.name) / self.source.name

    def _inputs(self, student: Student) -> str:
        return digest(self.digest, student.entries[self.name].copy)

    def _marked_with(self, student: Student) -> str | None:
        graded = self._path("autograded", student)
        if not (graded.exists() and self._path("submitted", student).exists()):
            return None
        run = read_stored(graded)
        if self._set_up_failure(run):  # release 0.3 gave marks all the same
            return None
        return run.metadata.get("varnpf", {}).get("inputs")

    def _mark(self, student: Student) -> None:
        submitted = self._submission(student)
        before, after = self._steps()
        graded = self._apply([*self.steps.sanitize_preprocessors, *before], submitted, student)
        with self.gradebook_lock, self.ledger.gradebook() as gradebook:
            gradebook.update_or_create_student(student.key)
            gradebook.update_or_create_submission(safe_name(self.name), student.key)
        try:
            run = _not_run(graded, "there is no hand-in")
            if graded.metadata.varnpf["handed_in"]:
                run = copy.deepcopy(graded)
                # Jupyter opens an event loop in each thread, and would never close its sockets.
                with contextlib.closing(ensure_event_loop()):
                    self._run(run, self.seconds)
                if reason := self._set_up_failure(run):
                    raise RunError(f"a cell that the student did not write failed. {reason}")
            graded = self._apply(after, run, student)
            graded.metadata.varnpf["inputs"] = self._inputs(student)
        except Exception as failure:  # it must not stop the class, and is tried again next time
            kind = "" if isinstance(failure, RunError) else f"{type(failure).__name__}: "
            reason = without_paths(f"{kind}{failure}")[:200]
            graded = self._apply(after, _not_run(graded, reason), student)
            graded.metadata.varnpf["problem"] = f"Could not be marked: {reason}"
        # The graded notebook comes last, because it says that the marking is complete.
        _write(submitted, self._path("submitted", student))
        _write(graded, self._path("autograded", student))

    def _submission(self, student: Student) -> NotebookNode:
        entry = student.entries[self.name]
        notebook = copy.deepcopy(self.sheet)
        notes: list[str] = []
        if entry.copy == FROM_0_2:
            cells = read_cells(self._path("submitted", student)) or []
            notebook, _ = fill_in(self.sheet, [c for c in cells if c.names != [NOTES_CELL]])
        elif entry.copy:
            cells = read_cells(self.ledger.received(student, self.name)) or []
            notebook, notes = fill_in(self.sheet, cells)
        if text := html.escape("\n".join([*entry.notes, *notes])):  # for Formgrader
            notebook.cells.insert(
                0, nbformat.v4.new_markdown_cell(f"<pre>{text}</pre>", id=NOTES_CELL)
            )
        notebook.metadata.varnpf = {
            "handed_in": bool(entry.copy),
            "copy": entry.copy,
            "notes": notes,
        }
        return notebook

    def _steps(self) -> tuple[list, list]:
        """nbgrader's steps before and after its `Execute`, whose place `run_cells` takes."""
        steps = [_step(step) for step in self.steps.autograde_preprocessors]
        place = steps.index(Execute) if Execute in steps else 0
        return steps[:place], [step for step in steps[place:] if step is not Execute]

    def _apply(self, steps: list, notebook: NotebookNode, student: Student) -> NotebookNode:
        assignment = safe_name(self.name)
        where = {"student": student.key, "assignment": assignment, "notebook": self.source.stem}
        resources = {"nbgrader": where | {"db_url": self.ledger.course.db_url}}
        notebook = copy.deepcopy(notebook)
        quiet = logging.Logger("nbgrader", logging.CRITICAL + 1)
        with self.gradebook_lock:
            for step in map(_step, steps):
                notebook, resources = step(config=self.settings, log=quiet)(notebook, resources)
        return notebook


def _not_run(notebook: NotebookNode, reason: str) -> NotebookNode:
    """A copy in which every test has failed."""
    notebook = copy.deepcopy(notebook)
    for cell in filter(is_test, notebook.cells):
        cell.outputs = [error("Not run", reason)]
    return notebook


def _too_slow(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if TOO_SLOW in first_error(cell)]


def _step(step: type | str) -> type:
    return import_item(step) if isinstance(step, str) else step


def _write(notebook: NotebookNode, path: Path) -> None:
    with contextlib.suppress(FileNotFoundError):  # nbgrader leaves its own files read-only
        path.chmod(path.stat().st_mode | stat.S_IWUSR)
    write_atomically(path, nbformat.writes(notebook).encode(errors="replace"))
