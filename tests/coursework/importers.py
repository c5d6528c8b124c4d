"""What Moodle and Canvas do with an uploaded file: their rules, restated from their source.

Moodle: mod/assign/feedback/offline/importgradeslib.php and locallib.php, lib/csvlib.class.php, and
unformat_float in lib/moodlelib.php. Canvas: lib/gradebook_importer.rb.
"""

import csv
import io
import re
from typing import NamedTuple


class Language(NamedTuple):
    participant: str
    identifier: str
    grade: str
    modified: str
    decimal_mark: str


ENGLISH = Language("Participant ", "Identifier", "Grade", "Last modified (grade)", ".")
GERMAN = Language("Teilnehmer/in", "ID", "Bewertung", "Zuletzt geändert (Bewertung)", ",")


def cells(text, delimiter=","):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True))


def moodle_imports(content, language, maximum):
    """The grade of each participant, with the upload form's defaults: UTF-8, and commas."""
    headings, *rows = cells(content.decode("utf-8-sig").strip())
    assert {len(row) for row in rows} == {len(headings)}
    assert {language.identifier, language.grade, language.modified} <= set(headings)
    grades = {}
    for row in (dict(zip(headings, row, strict=True)) for row in rows):
        if text := row[language.grade].strip().replace(language.decimal_mark, "."):
            grade = float(re.match(r"[\d.]*", text)[0] or 0)  # PHP reads as far as it can
            if 0 <= grade <= maximum:
                grades[int(row[language.identifier][len(language.participant) :])] = grade
    return grades


def canvas_imports(content):
    """The grades by the id of the assignment, and then of the student."""
    text = content.decode("utf-8")
    widths = {}
    for delimiter in ",;":
        counts = {len(row) for row in csv.reader(text.splitlines()[:3], delimiter=delimiter)}
        widths[delimiter] = counts.pop() if len(counts) == 1 else 0
    headings, *rows = cells(text, ";" if widths[";"] > widths[","] else ",")
    place = 2 if headings[:2] == ["LastName", "FirstName"] else 1
    assert place == 2 or "Student" in headings[0]
    assert "ID" in headings[place]
    section = place + 1
    while headings[section] in ("SIS User ID", "SIS Login ID", "Integration ID", "Root Account"):
        section += 1
    assert "Section" in headings[section]

    grades = {}
    for row in rows:
        is_posting_row = all(re.fullmatch(r"(Muted|Manual Posting.*)?", c.strip()) for c in row)
        if is_posting_row or "Points Possible" in row[0]:
            continue
        for heading, cell in zip(headings[section + 1 :], row[section + 1 :], strict=True):
            assignment = re.search(r"\((\d+)\)$", heading)
            if cell and assignment and not re.search("(Current|Final|Override) Score", heading):
                if re.fullmatch(r"[\d.,]+", cell):  # the last separator is the decimal one
                    cell = float(re.sub(r"[.,](?=.*[.,])", "", cell).replace(",", "."))
                grades.setdefault(int(assignment[1]), {})[int(row[place])] = cell
    return grades
