"""Find each student's copies of each assignment, and choose the one to mark."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import PurePosixPath

from nbformat import NotebookNode
from nbgrader.utils import is_solution

from ..errors import UsageError
from .course import digest
from .download import File
from .hand_ins import closest_sheets, fill_in
from .ledger import Entry
from .people import Person, Upload
from .shell import fits

# Files that are copied or zipped together get times this close, in seconds, in no useful order.
_CLOSE_IN_A_FOLDER = 2
_CLOSE_ON_A_PLATFORM = 60


@dataclass(frozen=True, eq=False)
class Copy:
    """A file that is a copy of an assignment's sheet."""

    upload: Upload
    cells: list[NotebookNode]
    digest: str
    answers: int
    is_chosen: bool


Copies = dict[str, dict[Person, list[Copy]]]  # by assignment and person


def find_chosen(files: list[File], names: list[str]) -> set[File]:
    """Return the notebooks that --choose names, by their whole paths or the ends of them."""
    chosen = set()
    for name in names:
        parts = PurePosixPath(name.replace("\\", "/")).parts
        notebooks = [file for file in files if file.cells]
        found = [file for file in notebooks if file.path.parts == parts] or [
            file
            for file in notebooks
            if all(fits(a, b) for a, b in zip(file.path.parts[::-1], parts[::-1], strict=False))
        ]
        if len(found) != 1:
            raise UsageError(
                f"--choose {name!r} fits {len(found)} notebooks of the download. "
                "Give the path of one, with the student's folder."
            )
        chosen.add(found[0])
    return chosen


def find_copies(
    sheets: dict[str, NotebookNode], people: dict[Person, list[Upload]], chosen: set[File]
) -> Copies:
    """Return everyone's copies of each of the sheets, which are given by assignment."""
    copies: Copies = {name: {person: [] for person in people} for name in sheets}
    for person, uploads in people.items():
        for upload in uploads:
            for name in closest_sheets(sheets, upload.file.cells or []):
                theirs = copies[name][person]
                theirs.append(_copy(sheets[name], upload, upload.file in chosen))
                if len(paths := [str(c.upload.file.path) for c in theirs if c.is_chosen]) > 1:
                    both = " and ".join(paths)
                    raise UsageError(f"--choose names both {both}. Only one can be marked.")
    return copies


def _copy(sheet: NotebookNode, upload: Upload, is_chosen: bool) -> Copy:
    cells = upload.file.cells or []
    blank = {cell.source for cell in sheet.cells}
    filled, _ = fill_in(sheet, cells)
    answers = sum(is_solution(cell) and cell.source not in blank for cell in filled.cells)
    work = [(cell.source, cell.attachments) for cell in cells if cell.source.strip()]
    return Copy(upload, cells, digest(work), answers, is_chosen)


def find_due(copies: Copies, people: dict[Person, list[Upload]], only: list[str]) -> Copies:
    """Keep the assignments that each person was to hand in, or was `only` to be marked for.

    A platform's export is for the assignment that most of it holds. A stray copy of another one
    must not replace that student's earlier work, or give everyone else a zero.
    """
    exports: dict[PurePosixPath | None, list[Person]] = defaultdict(list)
    for person, uploads in people.items():
        for export in {upload.export for upload in uploads} or {None}:
            exports[export].append(person)

    due: Copies = defaultdict(dict)
    empty_handed = []
    for export, members in exports.items():
        held = {
            name: {p: [copy for copy in each[p] if copy.upload.export == export] for p in members}
            for name, each in copies.items()
        }
        counts = {name: sum(map(bool, each.values())) for name, each in held.items()}
        if not any(counts.values()):
            empty_handed += members
        for name, count in counts.items():
            is_for_all = count and (export is None or 2 * count > max(counts.values()))
            for person, theirs in held[name].items():
                if is_for_all or (theirs and name in only):
                    due[name].setdefault(person, []).extend(theirs)
    for each in due.values():
        each |= {person: [] for person in empty_handed if person not in each}
    if only:
        return {name: due[name] or {person: [] for person in people} for name in only}
    return dict(due)


def receive(entry: Entry, copies: list[Copy], origin: str) -> Copy | None:
    """Enter a student's copies, and return the one that is to replace what is marked now, if any.

    `origin` stands for the download. Marking an earlier download again, as one does to take in
    marks, must not bring back a copy that a later hand-in has replaced.
    """
    on_platform = any(copy.upload.export is not None for copy in copies)
    close = _CLOSE_ON_A_PLATFORM if on_platform else _CLOSE_IN_A_FOLDER
    is_still_there = any(copy.digest == entry.copy for copy in copies)
    if best := next((copy for copy in copies if copy.is_chosen), None):
        why = "the marker chose it"
    else:
        if is_still_there or origin != entry.origin:
            if all(copy.digest in entry.seen for copy in copies):
                entry.waiting.pop(origin, None)
                return None
            copies = [c for c in copies if c.digest == entry.copy or c.digest not in entry.seen]
        best, why = _latest(copies, close)
        if best and entry.copy and not _may_replace(best, entry, origin, close):
            best = None
    if best is None:
        entry.waiting[origin] = {str(copy.upload.file.path): copy.digest for copy in copies}
        return None

    name = best.upload.name
    entry.notes = ["Handed in late."] if best.upload.is_late else []
    if len(copies) > 1:
        entry.notes.append(f"Of {len(copies)} copies, {name} was marked: {why}.")
    is_new = best.digest != entry.copy
    entry.copy = best.digest
    entry.origin = origin
    entry.saved = best.upload.file.saved
    entry.number = best.upload.number
    entry.answers = best.answers
    entry.seen = sorted({*entry.seen, *(copy.digest for copy in copies)})
    _pass_over_the_waiting(entry)
    return best if is_new else None


def keep(entry: Entry) -> None:
    """Let the copy that was marked before stand, in place of those that wait for a choice."""
    entry.origin = ""  # so that its own download, if that has changed, offers nothing again
    _pass_over_the_waiting(entry)


def _pass_over_the_waiting(entry: Entry) -> None:
    waiting = [each for files in entry.waiting.values() for each in files.values()]
    entry.seen = sorted({*entry.seen, *waiting})
    entry.waiting = {}


def _may_replace(copy: Copy, entry: Entry, origin: str, close: float) -> bool:
    """A later batch replaces an earlier one, unless its copy has fewer answers or looks older."""
    if copy.digest == entry.copy:
        return True
    if copy.answers < entry.answers:
        return False
    if copy.upload.number and entry.number:
        return copy.upload.number >= entry.number
    saved = copy.upload.file.saved
    return origin == entry.origin or not (saved and entry.saved) or saved > entry.saved - close


def _latest(copies: list[Copy], close: float) -> tuple[Copy | None, str]:
    """The copy to mark and the reason, or None if the evidence is missing or disagrees."""
    answered = [copy for copy in copies if copy.answers] or copies[:1]
    if len({copy.digest for copy in answered}) == 1:
        return answered[-1], "no other has different answers"

    latest = _last_on_canvas(answered)
    if latest is None:
        by_file = _last(answered, lambda copy: copy.upload.file.saved, close)
        by_cells = _last(answered, lambda copy: max(cell.ran for cell in copy.cells), 0)
        if by_file and by_cells and by_file.digest != by_cells.digest:
            return None, ""
        latest = by_file or by_cells
    if latest is None:
        return _last(answered, lambda copy: copy.answers, 0), "it has most answers"
    is_fullest = latest.answers == max(copy.answers for copy in answered)
    return (latest if is_fullest else None), "it is the latest"


def _last_on_canvas(copies: list[Copy]) -> Copy | None:
    """Different files that were uploaded together are numbered in no useful order."""
    names = {re.sub(r"(-\d+)*\.\w+$", "", copy.upload.name) for copy in copies}
    is_repeated = len(names) == 1 or len({copy.upload.is_late for copy in copies}) > 1
    return _last(copies, lambda copy: copy.upload.number, 0) if is_repeated else None


def _last(copies: list[Copy], measure: Callable[[Copy], float | None], close: float) -> Copy | None:
    """The copy whose measure is clearly the greatest, if all of them have one."""
    values = {copy: measure(copy) or 0 for copy in copies}
    last = max(values, key=lambda copy: values[copy])
    rivals = [values[copy] for copy in copies if copy.digest != last.digest]
    return last if all(values.values()) and values[last] - max(rivals) > close else None
