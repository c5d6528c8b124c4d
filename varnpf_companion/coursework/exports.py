"""Read Moodle's grading worksheet or Canvas's gradebook, and write it so that they read it back.

The layouts follow the platforms' source: mod/assign/gradingtable.php and
mod/assign/feedback/offline/ in Moodle, and lib/gradebook_exporter.rb and lib/gradebook_importer.rb
in Canvas.
"""

import codecs
import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

from ..errors import UsageError
from .spreadsheet import decode, read_number

Cells = list[str]
_DOWNLOAD = (
    "In Moodle, open the assignment's submissions and choose Download grading worksheet. "
    "In Canvas, open Grades and choose Export. Give that CSV file as it is."
)
_CANVAS_STARTS = (["Student", "ID"], ["LastName", "FirstName", "ID"])
# Canvas imports no column that has one of these in its heading.
_CANVAS_TOTALS = re.compile(r"(Current|Final) (Score|Points|Grade)|Override (Score|Grade)")
_DATE = re.compile(r"\A'?-\Z|\d{4}|\d:\d\d")  # Moodle writes a dash for none


@dataclass
class Column:
    """A column of marks."""

    index: int
    heading: str
    maximum: float  # 0 if the export gives none
    decimal_mark: str


@dataclass
class Export:
    """A platform's table. Its students' rows are among `rows`, so a change to one is in both."""

    path: Path
    platform: str
    rows: list[Cells]
    students: list[tuple[str, Cells]]  # each one's id, and row
    columns: list[Column]
    delimiter: str
    content: bytes

    @property
    def is_utf_8(self) -> bool:
        return self.content.decode(errors="ignore").encode() == self.content

    def name_of(self, row: Cells) -> str:
        """Return what to call a student's row. A blind worksheet has a status for a name."""
        if self.rows[0][0] == "LastName":
            return f"{row[0]}, {row[1]} ({row[2]})"
        if self.platform == "Canvas":
            return f"{row[0]} ({row[1]})"
        return f"{row[0]} ({row[1]})" if self.columns[0].index > 2 else row[0]

    def to_bytes(self) -> bytes:
        """Return the table as the platform reads it by default, whatever has saved the export."""
        file = io.StringIO()
        delimiter = ";" if self.platform == "Canvas" and self.delimiter == ";" else ","
        ending = "\r\n" if b"\r" in self.content else "\n"
        csv.writer(file, delimiter=delimiter, lineterminator=ending).writerows(self.rows)
        # Canvas compares this one heading exactly, so nothing may stand in front of it.
        has_mark = self.content.startswith(codecs.BOM_UTF8) and self.rows[0][0] != "LastName"
        return file.getvalue().encode("utf-8-sig" if has_mark else "utf-8")


def read_export(path: Path) -> Export:
    """Return a platform's export, or raise `UsageError` with the fix."""
    if not path.is_file():
        raise UsageError(f"--gradebook {path} is not a file. {_DOWNLOAD}")
    content = path.read_bytes()
    try:
        rows, delimiter = _read_rows(decode(content))
        export = Export(path, "", rows, [], [], delimiter, content)
        if any(rows[0][: len(start)] == start for start in _CANVAS_STARTS):
            _read_canvas(export)
        else:
            _read_moodle(export)
    except ValueError as error:
        raise UsageError(f"{path} cannot be filled in: {error}. {_DOWNLOAD}") from error
    return export


def _read_rows(text: str) -> tuple[list[Cells], str]:
    """The rows, all of one length, and their delimiter. No cell is stripped or converted."""
    if "\0" in text:
        raise ValueError("it is not a CSV file")
    text = re.sub(r'\A"?sep=.*\n', "", text)
    headings = re.sub(r'"[^"]*"', "", text).lstrip().split("\n")[0]
    first = re.search(r"[,;\t]", headings)
    delimiter = first[0] if first else ","
    # Moodle puts a whole online text, pictures and all, into one cell.
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    try:
        rows = [row for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise ValueError(f"a quotation mark is out of place, by line {reader.line_num}") from error
    if len(rows) < 2:
        raise ValueError("it has no students")
    width = len(rows[0])
    for row in rows:
        if "".join(row[width:]).strip():
            raise ValueError(f"the row of {row[0]!r} has more cells than there are headings")
    return [(row + [""] * width)[:width] for row in rows], delimiter


def _read_canvas(export: Export) -> None:
    headings, *body = export.rows
    maxima = next((row for row in body if "Points Possible" in row[0]), None)
    if maxima is None or "Section" not in headings:
        raise ValueError("it lacks Canvas's row Points Possible, or its column Section")
    export.platform = "Canvas"
    place = headings.index("ID")
    for row in body:
        identifier = row[place].strip()
        if not re.fullmatch(r"\d*", identifier):  # Canvas would take 1.2E+17 for student 1
            raise ValueError(f"a spreadsheet has made {identifier} of the ID of {row[0]}")
        if row is not maxima and (identifier or row[0].strip()):  # the posting row has neither
            export.students.append((identifier, row))
    for index in range(headings.index("Section") + 1, len(headings)):
        # A column of notes has neither an id nor points, and a total has "(read only)".
        has_id = re.search(r"\(\d+\)$", headings[index].strip())
        is_an_assignment = read_points(maxima[index]) is not None or (has_id and not maxima[index])
        if is_an_assignment and not _CANVAS_TOTALS.search(headings[index]):
            export.columns.append(_column(export, index, maxima[index]))
    if not export.columns:
        raise ValueError("it has no assignment's column. Publish the assignment first")


def _read_moodle(export: Export) -> None:
    """The headings are in the marker's language, so the columns are told by what they hold."""
    headings, *body = export.rows
    identifiers = [re.fullmatch(r"(\D+)(\d+)", row[0].strip()) for row in body]
    found = [each for each in identifiers if each]
    if len(found) < len(body) or len({each[1] for each in found}) > 1 or len(headings) < 4:
        raise ValueError("it is neither Moodle's grading worksheet nor Canvas's gradebook")
    export.platform = "Moodle"
    export.students = [(each[2], row) for each, row in zip(found, body, strict=True)]

    english = [heading.casefold() for heading in headings]
    if english[0] == "identifier" and "grade" in english:
        if "last modified (grade)" not in english:
            raise ValueError("Moodle needs its column Last modified (grade)")
        pairs = [(english.index("grade"), i) for i, h in enumerate(english) if h == "maximum grade"]
    else:
        pairs = [(i, i + 1) for i in range(1, len(headings) - 2) if _is_grade_column(body, i)]
    if not pairs:
        raise ValueError(
            "it has no maximum grade, as when the assignment is graded on a scale. "
            "In the assignment's settings, set the type of its grade to Point"
        )
    index, maximum = pairs[-1]  # the fields of a student's profile come first, and can look alike
    export.columns = [_column(export, index, body[0][maximum])]


def _is_grade_column(body: list[Cells], index: int) -> bool:
    """Whether it has numbers or blanks, and is followed by a maximum, by words and by a date."""
    maxima = {read_points(row[index + 1]) for row in body}
    has_marks = all(not row[index] or read_points(row[index]) is not None for row in body)
    has_words = all(row[index + 2] and read_points(row[index + 2]) is None for row in body)
    # Only a workflow's state, and whether the grade can be changed, stand before the first date.
    has_date = all(any(map(_DATE.search, row[index + 2 : index + 5])) for row in body)
    return has_marks and has_words and has_date and len(maxima) == 1 and None not in maxima


def _column(export: Export, index: int, maximum: str) -> Column:
    # Both platforms always read a decimal point. Moodle reads a comma only in a language that has
    # one, and Moodle's own file never has semicolons: there the comma may be a spreadsheet's.
    is_the_platforms = export.platform == "Canvas" or export.delimiter == ","
    has_comma = is_the_platforms and re.search(r",\d*$", maximum)
    return Column(
        index, export.rows[0][index], read_points(maximum) or 0, "," if has_comma else "."
    )


def read_points(text: str) -> float | None:
    """Return a number, which may have its thousands set off, as in 1,000.00."""
    return read_number(re.sub(r"[.,\s](?=\d{3}[.,])", "", text.strip()))
