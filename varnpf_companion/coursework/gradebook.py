"""Fill the totals into a platform's export. A cell gets a final mark, or is left alone."""

import copy
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import UsageError
from .exports import Cells, Column, Export, read_points
from .ledger import Student
from .people import Person
from .results import Result
from .shell import quoted


@dataclass
class Filling:
    """An export, and the column of it that each assignment goes into."""

    export: Export
    columns: dict[str, Column]

    def fill_in(self, results: list[Result]) -> tuple[bytes, list[str]]:
        """Return gradebook.csv, and lines on what was filled in and what was left alone."""
        export = copy.deepcopy(self.export)
        lines = []
        for assignment, column in self.columns.items():
            theirs = [result for result in results if result.assignment == assignment]
            lines += _fill_column(export, column, assignment, theirs)
        if not export.is_utf_8:
            lines.append(
                f"Check {export.path.name}: it is not in UTF-8, so it may have lost letters, and "
                "an import would copy the loss into comments. Use the export as it was downloaded."
            )
        return export.to_bytes(), lines


def columns_called(export: Export, words: Sequence[str]) -> dict[str, Column]:
    """Return the columns that any of the values of --choose name, by those values."""
    return {
        word: column
        for word in words
        for column in export.columns
        if _words(word) == _words(column.heading)
    }


def place_assignments(
    export: Export, handed_in: dict[str, list[Person]], course: list[str], chosen: list[Column]
) -> Filling:
    """Find each assignment's column, or raise `UsageError` with the fix.

    Parameters
    ----------
    export
        The platform's table.
    handed_in
        The students of each assignment that is being marked.
    course
        The names of all the assignments.
    chosen
        The columns that the marker has named.
    """
    ids = {identifier for identifier, _ in export.students}
    # Moodle numbers its participants anew in each assignment, so the ids tell which this is.
    names = [
        name
        for name, people in sorted(handed_in.items())
        if any(person.platform == export.platform and person.id in ids for person in people)
    ]
    if not names:
        raise UsageError(
            f"no hand-in has the id of a student in {export.path}. The ids come from the names of "
            f"the files in {export.platform}'s own download, so give that and the export of the "
            "same assignment. Moodle's groups and Canvas's anonymous hand-ins have no such ids."
        )
    if names[1:] and (chosen or export.platform == "Moodle"):
        raise UsageError(f"one column cannot take {' and '.join(names)}. Name one with --only.")
    if export.platform == "Moodle":
        columns = {names[0]: export.columns[0]}
    else:
        columns = {name: _canvas_column(export, name, names, course, chosen) for name in names}
    for column in columns.values():
        if column.maximum <= 0:
            raise UsageError(
                f"{column.heading} in {export.path} is worth no points. "
                f"Give it a maximum in {export.platform}, and export it again."
            )
    return Filling(export, columns)


def _canvas_column(
    export: Export, name: str, names: list[str], course: list[str], chosen: list[Column]
) -> Column:
    """The chosen column, or else the one with the assignment's name, or else the only one."""
    owners = {column.index: _assignment_in(column.heading, course) for column in export.columns}
    named = [column for column in export.columns if owners[column.index] == name]
    is_the_only_one = len(names) == 1 and list(owners.values()) == [None]
    found = chosen or named or (export.columns if is_the_only_one else [])
    if len(found) == 1:
        return found[0]
    only = f"--only {quoted(name)} " if names[1:] else ""
    choices = [f"    {only}--choose {quoted(column.heading)}" for column in export.columns]
    question = f"which column of {export.path} is for {name}? Run this again with one of"
    raise UsageError("\n".join([question, *choices]))


def _assignment_in(heading: str, course: list[str]) -> str | None:
    """The assignment that a heading names, as "Homework 1: Particles (57)" does 1_particles."""
    title = _words(re.sub(r"\(\d+\)\s*$", "", heading))
    named = [name for name in course if f" {_words(name)} " in f" {title} "]
    return max(named, key=len, default=None)


def _words(text: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", text).casefold()))


def person_on(platform: str, student: Student, assignment: str) -> Person:
    """Return a student's name and id there. Canvas's hold for a hand-in by e-mail too."""
    own = student.entries[assignment].person
    if own.platform or platform != "Canvas":
        return own
    return next((e.person for e in student.entries.values() if e.person.platform == platform), own)


def _fill_column(
    export: Export, column: Column, assignment: str, results: list[Result]
) -> list[str]:
    people = {result: person_on(export.platform, result.student, assignment) for result in results}
    ids = Counter(person.id for person in people.values() if person.platform == export.platform)
    lines = []
    filled = 0
    for result, person in people.items():
        is_there = person.id and person.platform == export.platform
        rows = [row for identifier, row in export.students if is_there and identifier == person.id]
        if not rows:
            reason = f"is not in {export.path.name}" if is_there else f"has no {export.platform} id"
        elif ids[person.id] > 1:
            reason = "shares an id with another row of totals.csv"
        else:
            reason = _why_not_final(result) or _why_not_there(export, column, person, rows[0])
        if export.platform == "Moodle" and round(result.points - result.possible, 6) > 0:
            reason = reason or "has more than the maximum, which Moodle does not import"
        if reason:
            lines.append(f"Left alone: {result.student.label} {reason}.")
            continue
        filled += 1
        points = round(column.maximum * result.points / (result.possible or 1), 2)
        text = f"{points:.2f}".replace(".", column.decimal_mark)
        for row in rows:
            if read_points(row[column.index]) not in (None, points):
                lines.append(f"{result.student.label}: {text} replaces {row[column.index]}.")
            row[column.index] = text
    for identifier, row in export.students:
        if not (identifier and ids[identifier]):
            lines.append(f"Left alone: {export.name_of(row)} matches no hand-in.")
    heading = (
        f"{assignment} goes into the column {column.heading}, scaled to {column.maximum:g} points. "
        f"Filled in: {filled} of its {len(export.students)} students."
    )
    return [heading, *(f"    {line}" for line in lines)]


def _why_not_final(result: Result) -> str:
    if result.entry.waiting:
        return "has copies to choose from"
    if result.unmarked:
        return f"has {result.unmarked:g} points still to mark"
    return "has a mark to check" if any(row.check for row in result.rows) else ""


def _why_not_there(export: Export, column: Column, person: Person, row: Cells) -> str:
    """Why the row that has a student's id must not take the mark, if it must not."""
    cell = row[column.index].strip()
    if export.platform == "Canvas":
        return (
            f"has {cell} in Canvas" if cell.upper() in ("EX", "N/A") else ""
        )  # excused, or not set
    if dict(zip(export.rows[0], row, strict=True)).get("Grade can be changed") == "No":
        return "has a grade that is locked in Moodle"
    # A group's hand-in bears the group's number, which may also be some participant's.
    name = _words(person.name)
    named = [other for _, other in export.students if name in map(_words, other[: column.index])]
    if named and row not in named:
        return f"has the number of {export.name_of(row)}, but the name of another row or a group"
    return ""
