"""Take in the marks and comments that were typed into marks.csv, or given in Formgrader.

Each row of marks.csv names its revision, and the ledger knows what that revision showed. So only
what the marker typed counts as a change, even in a copy that lay open during a later run.
"""

import copy
import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from ..errors import UsageError
from .ledger import Ledger, Mark, Shown
from .results import Result, Row
from .spreadsheet import is_same_text, loosely, read_number, read_table, write_table

COLUMNS = ["student", "question", "points", "possible", "assignment", "note"]
COLUMNS += ["comment", "check", "name", "id", "revision"]
TOTALS = ["student", "assignment", "points", "possible", "unmarked", "name", "id", "note"]
Line = dict[str, str]


class _Refused(Exception):
    """What was given for one row cannot be taken in."""


@dataclass
class Typed:
    """What else was found in marks.csv."""

    own_columns: dict[Row, Line]  # those that the marker added
    remarks: list[str]


def read_lines(ledger: Ledger) -> list[Line]:
    """Return the rows of marks.csv, if there is one."""
    path = ledger.out / "marks.csv"
    if not path.exists():
        return []
    try:
        return read_table(
            path.read_bytes(), ["student", "question", "points", "assignment"], COLUMNS
        )
    except ValueError as error:
        raise UsageError(
            f"{path} cannot be read: {error}. Save it as CSV, or move it away to get a new one."
        ) from error


def take_in(ledger: Ledger, results: list[Result], lines: list[Line]) -> Typed:
    """Enter all that was given by hand in the rows, or nothing if any of it is wrong."""
    rows = [row for result in results for row in result.rows]
    typed, problems = _match(lines, rows)
    own = {
        row: {k: v for k, v in each[0].items() if k not in COLUMNS} for row, each in typed.items()
    }
    found = Typed(own, [])
    if lines and ledger.is_as_written((ledger.out / "marks.csv").read_bytes()):
        typed = {}
    marks = {}
    for row in rows:
        try:
            marks[row] = _merge(row, typed.get(row, []), found.remarks)
        except _Refused as reason:
            problems.append(f"{row}: {reason}.")
    if problems:
        heading = "these marks cannot be taken in. Mend them and run this again; nothing is lost."
        raise UsageError("\n  ".join([heading, *problems]))

    _flag_moves({row: each[0] for row, each in typed.items()}, marks)
    for row, mark in marks.items():
        if mark.by_hand != row.grade.manual_score:
            row.grade.manual_score = mark.by_hand
            row.grade.needs_manual_grade = mark.by_hand is None and row.grade.auto_score is None
        if row.box is not None and mark.comment != row.comment:
            row.box.manual_comment = mark.comment or None
        if mark.by_hand != row.mark.by_hand:
            mark.moved = [column for column in mark.moved if column != "points"]
        if mark.comment != row.mark.comment:
            mark.moved = [column for column in mark.moved if column != "comment"]
        row.mark = row.result.entry.marks[row.name] = mark
    return found


def _flag_moves(lines: dict[Row, Line], marks: dict[Row, Mark]) -> None:
    """Flag the marks, and the comments, that have left their rows and stand typed in others.

    They are not removed, since a second marker's copy of the file can look the same. Such a copy
    lacks all that the first marker typed, so nothing is flagged unless all of it turns up again.
    """
    gone: dict[str, dict[Row, object]] = {"points": {}, "comment": {}}
    typed: dict[str, Counter[object]] = {"points": Counter(), "comment": Counter()}
    for row, line in lines.items():
        mark = marks[row]
        shown = _shown(row, line)
        points = read_number(line["points"])
        is_still_there = points is not None and _is_same(points - row.extra, mark.by_hand)
        if points is not None and not _is_same(points, shown.points):
            typed["points"][mark.by_hand] += 1
        elif mark.points_were_typed and mark.by_hand is not None and not is_still_there:
            gone["points"][row] = mark.by_hand
        comment = line.get("comment", mark.comment)
        if not is_same_text(comment, mark.comment):
            if mark.comment_was_typed and mark.comment:
                gone["comment"][row] = mark.comment
        elif not is_same_text(comment, shown.comment):
            typed["comment"][mark.comment] += 1

    for column, values in gone.items():
        if Counter(values.values()) <= typed[column]:
            for row in values:
                if lines[row].get("check", "").lower() != "ok":
                    marks[row].moved = sorted({*marks[row].moved, column})


def _match(lines: list[Line], rows: list[Row]) -> tuple[dict[Row, list[Line]], list[str]]:
    """The lines that stand for each row, and a complaint about each that stands for none."""
    exact: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    loose: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        names = (row.result.student.label, row.result.assignment, row.name)
        exact[tuple(name.strip() for name in names)].append(row)
        loose[tuple(map(loosely, names))].append(row)
    matched = defaultdict(list)
    problems = []
    for line in lines:
        names = (line["student"], line["assignment"], line["question"])
        found = exact[names] or loose[tuple(map(loosely, names))]
        if len(found) == 1:
            matched[found[0]].append(line)
        elif line["points"] or line.get("comment"):
            reason = "is no student's question"
            if found:
                reason = "could be several students. Save the file in UTF-8"
            if not found and read_number(line["assignment"]) is not None:
                reason += ". If its points have a decimal comma, put them in quotation marks"
            problems.append(f"{', '.join(names)}: this row of marks.csv {reason}.")
    return matched, problems


def _merge(row: Row, lines: list[Line], remarks: list[str]) -> Mark:
    """The row's record, with the changes from Formgrader and then those from marks.csv."""
    mark = copy.deepcopy(row.mark)
    given = row.grade.manual_score
    if given != mark.by_hand:
        if given is not None and not 0 <= given <= row.possible:
            raise _Refused(f"Formgrader has {given:g}, which is not between 0 and {row.possible:g}")
        mark.by_hand = given
        mark.points_were_typed = False
        mark.answer = row.answer
    if row.comment != mark.comment:
        mark.comment = row.comment
        mark.comment_was_typed = False
        if mark.by_hand is None:
            mark.answer = row.answer

    if len({(line["points"], line.get("comment")) for line in lines}) > 1:
        raise _Refused(f"marks.csv has {len(lines)} rows for it, which differ")
    if not lines:
        return mark
    line = lines[0]
    shown = _shown(row, line)
    _merge_points(row, mark, line["points"], shown, remarks)
    _merge_comment(row, mark, line.get("comment", shown.comment), shown, remarks)
    check = line.get("check", "")
    if check.lower() == "ok":
        mark.answer = shown.answer
        mark.moved = []
    elif check and not any(check in (each.note or "") for each in row.mark.shown):
        raise _Refused(
            f"the column `check` takes only ok, not {check!r}. "
            "If that is the rest of a comment with a comma, put the comment in quotation marks"
        )
    if shown.note is not None and not is_same_text(line.get("note") or shown.note, shown.note):
        remarks.append(f"{row}: an edited note is not kept. Type in the column `comment`.")
    return mark


def _shown(row: Row, line: Line) -> Shown:
    revisions = row.mark.shown or [row.shown()]
    number = read_number(line.get("revision", ""))
    return revisions[int(number) - 1] if number and 1 <= number <= len(revisions) else revisions[-1]


def _merge_points(row: Row, mark: Mark, text: str, shown: Shown, remarks: list[str]) -> None:
    if not text:
        if mark.by_hand is not None and (shown.by_hand is not None or mark.points_were_typed):
            remarks.append(f"{row}: a blank keeps the mark of {mark.by_hand:g}; `auto` removes it.")
        return
    points = read_number(text)
    if points is None and text.lower() != "auto":
        raise _Refused(f"{text!r} is not a number")
    if points is not None and _is_same(points, shown.points):
        if mark.points_were_typed and mark.by_hand != shown.by_hand:
            remarks.append(f"{row}: marks.csv is an older copy, so its {text} changes nothing.")
        return
    given = None if points is None else points - row.extra
    if _is_same(given, mark.by_hand):
        return
    if given is not None and not 0 <= given <= row.possible:
        raise _Refused(f"{text} is not between {row.extra:g} and {row.possible + row.extra:g}")
    if mark.by_hand not in (None, shown.by_hand) and not mark.points_were_typed:
        raise _Refused(f"marks.csv has {text}, which conflicts with {mark.by_hand:g} in Formgrader")
    if row.points is not None:  # a spreadsheet's rounding, or another marker's copy, must show
        remarks.append(f"{row}: {text} replaces {row.points:g}.")
    mark.by_hand = given
    mark.points_were_typed = True
    mark.answer = shown.answer


def _merge_comment(row: Row, mark: Mark, text: str, shown: Shown, remarks: list[str]) -> None:
    if is_same_text(text, mark.comment):
        return
    if is_same_text(text, shown.comment):
        if mark.comment_was_typed:
            remarks.append(
                f"{row}: marks.csv is an older copy, so the comment stays {mark.comment[:60]!r}. "
                "To change that, open the file anew."
            )
        return
    if re.fullmatch(r"#[A-Z/0]+[?!]|#N/A|Err:\d+", text):
        raise _Refused(f"the spreadsheet made {text} of its comment. Type it again after a '")
    if mark.comment not in ("", shown.comment) and not mark.comment_was_typed:
        raise _Refused(f"its comment conflicts with the one in Formgrader, {mark.comment!r}")
    if re.search(r"(?<!\S)\?", text):  # Excel's plain "CSV" saves a Greek letter so
        remarks.append(f"{row}: its comment has a lone ?. If that was a symbol, save in UTF-8.")
    mark.comment = text
    mark.comment_was_typed = True
    if mark.by_hand is None:
        mark.answer = shown.answer


def _is_same(a: float | None, b: float | None) -> bool:
    return a == b if a is None or b is None else math.isclose(a, b, rel_tol=1e-5, abs_tol=1e-9)


def marks_table(results: list[Result], own_columns: dict[Row, Line]) -> bytes:
    """Return marks.csv, and record what each row shows. The marker's own columns are kept."""
    lines: list[dict[str, object]] = []
    for row in (row for result in results for row in result.rows):
        shown = row.shown()
        if row.mark.shown[-1:] != [shown]:
            row.mark.shown.append(shown)
        line = _who(row.result) | own_columns.get(row, {})
        line |= {"question": row.name, "points": row.points, "possible": row.possible}
        line |= {"note": shown.note, "comment": row.comment, "check": row.check}
        lines.append(line | {"revision": len(row.mark.shown)})
    added = dict.fromkeys(name for line in own_columns.values() for name in line)
    return write_table([*COLUMNS, *added], lines)


def totals_table(results: list[Result]) -> bytes:
    """Return totals.csv. A hand-in that has no mark at all gets a blank, and not a zero."""
    lines = []
    for result in results:
        notes = [*result.notes, *(f"{row.name}: {row.check}" for row in result.rows if row.check)]
        has_marks = any(row.points is not None for row in result.rows)
        line = _who(result) | {"points": result.points if has_marks else None}
        line |= {"possible": result.possible, "unmarked": result.unmarked, "note": " ".join(notes)}
        lines.append(line)
    return write_table(TOTALS, lines)


def _who(result: Result) -> dict[str, object]:
    person = result.entry.person
    return {
        "student": result.student.label,
        "assignment": result.assignment,
        "name": person.name,
        "id": person.id,
    }
