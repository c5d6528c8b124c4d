"""The folder of marks: an nbgrader course, and a ledger of what nbgrader does not record."""

import contextlib
import dataclasses
import glob
import html
import json
import re
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import nbformat
from nbgrader.api import Gradebook
from nbgrader.coursedir import CourseDirectory
from nbgrader.utils import compute_checksum, is_solution
from traitlets.config import Config

from ..errors import UsageError
from ..manifest import write_atomically
from .course import digest, safe_name
from .people import Person, person_called

ELSEWHERE = "Choose another folder with --out."
FROM_0_2 = "0.2"  # stands for a copy that release 0.2 marked, and did not keep
NOTES_CELL = "notes"
_STAMP = ".varnpf-marks"  # says that the folder is ours, and what marks.csv held
_LEDGER = ".varnpf-ledger.json"
_LOCK = ".varnpf-lock"


@dataclass
class Shown:
    """One revision of a row of marks.csv. What the marker typed is the difference from it."""

    points: float | None
    by_hand: float | None
    comment: str
    note: str | None
    answer: str


@dataclass
class Mark:
    """What has been taken in for one question of one student."""

    by_hand: float | None = None
    comment: str = ""
    answer: str = ""  # the fingerprint of the answer that was marked, or commented on
    points_were_typed: bool = False  # into marks.csv, and not given in Formgrader
    comment_was_typed: bool = False
    shown: list[Shown] = field(default_factory=list)
    moved: list[str] = field(default_factory=list)  # the columns whose entries may be another row's


@dataclass
class Entry:
    """One student's hand-ins of one assignment."""

    person: Person  # Moodle gives a student another id in each assignment
    copy: str = ""  # the fingerprint of the copy that counts, if there is one
    origin: str = ""  # its download, its time, and its number on Canvas
    saved: float | None = None
    number: int | None = None
    answers: int = 0  # how many that copy has
    seen: list[str] = field(default_factory=list)  # the copies that have had their turn
    # The copies from which the marker must choose: their fingerprints, by download and path.
    waiting: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    marks: dict[str, Mark] = field(default_factory=dict)

    @property
    def has_work_by_hand(self) -> bool:
        return any(mark.by_hand is not None or mark.comment for mark in self.marks.values())


@dataclass(eq=False)
class Student:
    """A student, under the name `label` in the tables and `key` in nbgrader."""

    key: str
    label: str
    entries: dict[str, Entry] = field(default_factory=dict)  # by assignment

    def person_in(self, assignment: str) -> Person:
        """Return the name and id that they have in this assignment, or else in their first."""
        return self.entries.get(assignment, next(iter(self.entries.values()))).person

    def is_known_as(self, person: Person, assignment: str) -> bool:
        if assignment in self.entries and self.entries[assignment].person.is_same(person):
            return True
        return any(entry.person == person for entry in self.entries.values())


class Ledger:
    """The students of a folder of marks. Nothing is written until `save`."""

    def __init__(self, out: Path, settings: Config) -> None:
        self.out = out
        self.course = CourseDirectory(root=str(out), config=settings)
        self.students = _read_students(out / _LEDGER) if (out / _LEDGER).exists() else []
        if not self.has_gradebook and any(
            e.marks for s in self.students for e in s.entries.values()
        ):
            raise UsageError(f"{out / 'gradebook.db'} is missing. Put it back. Or: {ELSEWHERE}")

    @property
    def has_gradebook(self) -> bool:
        is_a_file = self.course.db_url == f"sqlite:///{self.out / 'gradebook.db'}"
        return (self.out / "gradebook.db").exists() if is_a_file else self.out.exists()

    def gradebook(self) -> Gradebook:
        return Gradebook(self.course.db_url, self.course.course_id)

    def save(self) -> None:
        text = json.dumps({"students": [dataclasses.asdict(each) for each in self.students]})
        (self.out / _STAMP).touch()
        write_atomically(self.out / _LEDGER, text.encode())

    def is_as_written(self, table: bytes) -> bool:
        """Whether this is the marks.csv that the last run wrote."""
        return digest(table) == (self.out / _STAMP).read_text()

    def write_table(self, table: bytes) -> None:
        """Replace marks.csv, and keep the old one if the marker has edited it."""
        path = self.out / "marks.csv"
        if path.exists() and not self.is_as_written(old := path.read_bytes()):
            number = 1
            while (backup := self.out / "backups" / f"marks-{number}.csv").exists():
                number += 1
            write_atomically(backup, old)
        write_atomically(path, table)
        write_atomically(self.out / _STAMP, digest(table).encode())

    def folder(self, step: str, student: Student, assignment: str) -> Path:
        """Return where nbgrader keeps the notebook that is "submitted" or "autograded"."""
        name = getattr(self.course, f"{step}_directory")
        return Path(self.course.format_path(name, student.key, safe_name(assignment)))

    def received(self, student: Student, assignment: str) -> Path:
        """Return where the copy that counts is kept, beside those that it replaced."""
        name = f"{student.entries[assignment].copy}.ipynb"
        return self.out / "received" / student.key / assignment / name

    def enter(self, person: Person, assignment: str, classmates: list[Person]) -> Student | None:
        """Return the student, old or new, whom a download means. None if it may mean several."""
        known = [student for student in self.students if student.is_known_as(person, assignment)]
        known = known or [s for s in self.students if s.key == safe_name(person.label)]
        has_namesake = sum(p.name == person.name for p in classmates if p.platform) > 1
        if not known and not (person.platform and has_namesake):
            named = [s for s in self.students if s.person_in(assignment).name == person.name]
            named = [student for student in named if assignment in student.entries] or named
            if len({student.person_in(assignment) for student in named}) == 1:
                known = [student for student in named if _name_will_do(student, person, assignment)]
            elif named and not person.platform:
                return None
            if named and not known:
                print(f"{person.label} counts as another student than {named[0].label}.")
        if not known and person.platform == "Canvas":
            self._report_same_id(person, assignment)

        student = max(known, key=lambda s: _rank(s, assignment)) if known else self._add(person)
        entry = student.entries.setdefault(assignment, Entry(person))
        if person.platform and (entry.person.is_same(person) or not entry.person.platform):
            entry.person = person
        return student

    def _report_same_id(self, person: Person, assignment: str) -> None:
        """The two are not joined, as a year in a student's own file name can pass for an id."""
        for student in self.students:
            other = student.person_in(assignment)
            if other.platform == person.platform and other.id == person.id:
                print(
                    f"{person.label} has the id of {student.label}, but counts as another student. "
                    "If the name has changed, import one row for each assignment."
                )

    def _add(self, person: Person) -> Student:
        key = safe_name(person.label)
        if key.casefold() in {student.key.casefold() for student in self.students}:
            key += f"-{digest(person.label)[:4]}"  # macOS and Windows ignore case
        self.students.append(Student(key, person.label))
        return self.students[-1]

    def is_double(self, student: Student, assignment: str) -> bool:
        """Whether this is a spare row. Release 0.2 made a student of each file of a platform."""
        person = student.entries[assignment].person
        known = [other for other in self.students if other.is_known_as(person, assignment)]
        first = max(known, key=lambda other: _rank(other, assignment))
        return student is not first and not student.entries[assignment].has_work_by_hand

    def adopt(self, gradebook: Gradebook, labels: list[str]) -> None:
        """Enter the students whom release 0.2 marked. `labels` are the names in its marks.csv."""
        students = {student.key: student for student in self.students}
        for assignment in gradebook.assignments:
            for submission in assignment.submissions:
                key = submission.student_id
                label = next((label for label in labels if _was_key(key, label)), key)
                student = students.get(key) or Student(key, label)
                if assignment.name in map(safe_name, student.entries):
                    continue
                for path in self.folder("submitted", student, assignment.name).glob("*.ipynb"):
                    student.entries[assignment.name] = _entry_of_0_2(path, person_called(label))
                    students[key] = student
        self.students = list(students.values())


def check_destination(out: Path, download: Path, course: Path) -> None:
    """Refuse a folder in which marking would fail, or would replace the marker's own files."""
    if out.is_relative_to(download) or download.is_relative_to(out):
        raise UsageError(f"the marks must lie apart from the hand-ins. {ELSEWHERE}")
    if glob.escape(str(out)) != str(out) or re.search(r"%[0-9a-fA-F]{2}", str(out)):
        raise UsageError(f"nbgrader cannot work in {out}, which has [, *, ? or %. {ELSEWHERE}")
    if out.is_dir() and any(out.glob("[!.]*")) and not (out / _STAMP).exists():
        raise UsageError(f"{out} holds other files, which could be lost. {ELSEWHERE}")
    if out == course or out.is_relative_to(course / "instructor"):
        raise UsageError(f"the marks must lie apart from the assignments. {ELSEWHERE}")


@contextlib.contextmanager
def alone_in(out: Path) -> Iterator[None]:
    """Keep a second run out of the folder, since each would write its ledger over the other's."""
    # SQLite's lock works on every system, and ends with its process, however that ends.
    with contextlib.closing(sqlite3.connect(out / _LOCK, timeout=0)) as lock:
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            raise UsageError(f"another run is marking into {out}. Wait for it to end.") from error
        yield


def read_stored(path: Path) -> nbformat.NotebookNode:
    """Return a notebook that marking wrote, which needs no validating."""
    return nbformat.v4.reads(path.read_text("utf-8"))


def _was_key(key: str, label: str) -> bool:
    """Whether release 0.2 made this key of a name, which may have had spaces around it."""
    return key in (safe_name(label + space) for space in ("", " ")) or key == safe_name(f" {label}")


def _name_will_do(student: Student, person: Person, assignment: str) -> bool:
    """Whether nothing tells a person from the one student who has the same name."""
    known = student.person_in(assignment)
    if not (known.platform and person.platform):  # a hand-in that came by e-mail has only a name
        return True
    return known.platform == person.platform == "Moodle" and assignment not in student.entries


def _rank(student: Student, assignment: str) -> tuple[bool, bool, bool, str]:
    entry = student.entries.get(assignment)
    if entry is None:
        return False, False, False, student.key
    return entry.has_work_by_hand, bool(entry.copy), True, student.key


def _entry_of_0_2(submitted: Path, person: Person) -> Entry:
    notebook = read_stored(submitted)
    is_handed_in = notebook.metadata.get("varnpf", {}).get("handed_in", True)
    entry = Entry(person, FROM_0_2 if is_handed_in else "")
    answers = filter(is_solution, notebook.cells)
    entry.answers = sum(compute_checksum(c) != c.metadata.nbgrader.checksum for c in answers)
    if notebook.cells[0].get("id") == NOTES_CELL:
        entry.notes = html.unescape(re.sub("</?pre>", "", notebook.cells[0].source)).splitlines()
    return entry


def _read_students(path: Path) -> list[Student]:
    students = []
    try:
        for stored in json.loads(path.read_bytes())["students"]:
            student = Student(stored["key"], stored["label"])
            for assignment, fields in stored["entries"].items():
                entry = student.entries[assignment] = Entry(**fields)
                entry.person = Person(**fields["person"])
                entry.marks = {name: Mark(**mark) for name, mark in fields["marks"].items()}
                for name, mark in entry.marks.items():
                    mark.shown = [Shown(**shown) for shown in fields["marks"][name]["shown"]]
            students.append(student)
    except (ValueError, LookupError, TypeError) as error:
        raise UsageError(f"{path} is damaged. Put back a copy of it. Or: {ELSEWHERE}") from error
    return students
