"""--gradebook fills in a platform's export, and the platform's own rules read the marks back."""

import csv
import io
import os
import re
import shlex
import shutil

import classroom
import pytest
from classroom import (
    RIGHT,
    hand_in,
    mark,
    set_tiny_assignment,
    submit,
    type_in,
)
from importers import ENGLISH, GERMAN, canvas_imports, cells, moodle_imports
from tiny import ROOT, snapshot

runs = classroom.runs  # a fixture that every test here uses
pytestmark = pytest.mark.slow  # each test marks a class

# Student A has 6.5 of 7 and Student B has 2, while Student C's written answer is not marked yet.
FILES = {
    "moodle": "Student {}_{}_assignsubmission_file/tiny.ipynb",
    "canvas": "student{}_{}_900_tiny.ipynb",
}
LABELS = {"moodle": "Student A (11)", "canvas": "studentA (11)"}
NAMES = {11: "Student A", 12: "Student B", 13: "Student C", 14: "Étudiant D"}
COMMENT = ' =Well, "so";\nand a second line\r\n'


@pytest.fixture(scope="module")
def marked(tmp_path_factory, runs):
    root = tmp_path_factory.mktemp("marked")
    set_tiny_assignment(root)
    for platform, file in FILES.items():
        folder = shutil.copytree(root / "set", root / platform / "set").parent
        submit(folder, file.format("A", 11), q3="So.")
        submit(folder, file.format("B", 12), double="double = abs")
        submit(folder, file.format("C", 13), q3="Thus.")
        assert mark(folder) == 0
        type_in(folder, LABELS[platform], "q3", points="3.5")
    return root


@pytest.fixture
def moodle(marked, tmp_path, runs):
    runs.clear()
    return shutil.copytree(marked / "moodle", tmp_path / "moodle")


@pytest.fixture
def canvas(marked, tmp_path, runs):
    runs.clear()
    return shutil.copytree(marked / "canvas", tmp_path / "canvas")


def worksheet(language=ENGLISH, maximum="100.00", names=NAMES):
    """Moodle's columns, in its order. The department looks like a maximum, after a blank."""
    words = ["Full name", "Phone", "Department", "Status", "Maximum grade", "Grade can be changed"]
    if language != ENGLISH:
        words = [f"Spalte {number}" for number in range(6)]
    rows = [[language.identifier, *words[:4], language.grade, *words[4:], language.modified, "F"]]
    for number, name in names.items():
        grade = "5" if number == 13 else ""
        who = [f"{language.participant}{number}", name, "", "042", "Submitted"]
        rows.append([*who, grade, maximum, "Yes", "-", COMMENT])
    return rows


def canvas_gradebook(titles=("Quiz (7)", "Homework: Tiny (8)"), maximum="20.00"):
    count = len(titles)
    who = ["Student", "ID", "SIS User ID", "SIS Login ID", "Section", "Notes"]
    rows = [[*who, *titles, "Tiny Current Score (2025)"]]
    rows.append([""] * 6 + ["Manual Posting"] * count + [""])
    rows.append(["    Points Possible", *[""] * 5, *[maximum] * count, "(read only)"])
    for number, name in (NAMES | {99: "Student, Test"}).items():
        grades = ["5" if number == 13 else ""] * count
        rows.append([name, str(number), f"00{number + 1}", "login", "1; 2", COMMENT, *grades, "0"])
    return rows


def export(folder, rows, encoding="utf-8", **dialect):
    file = io.StringIO()
    csv.writer(file, **dialect).writerows(rows)
    (folder / "export.csv").write_bytes(file.getvalue().encode(encoding))
    return "--gradebook", folder / "export.csv"


def filled(folder):
    return (folder / "out/gradebook.csv").read_bytes()


def changes(rows, content, delimiter=","):
    """The new text of each cell that differs, by its row and column."""
    new = cells(content.decode("utf-8-sig"), delimiter)
    return {
        (i, j): cell
        for i, pair in enumerate(zip(rows, new, strict=True))
        for j, (old, cell) in enumerate(zip(*pair, strict=True))
        if old != cell
    }


def add_assignment(folder):
    for part in ("instructor", "student"):
        first = folder / "set" / part / "tiny/tiny.ipynb"
        hand_in(first, folder / "set" / part / "two/two.ipynb", ask="## Another reason\nHow?")
    return folder / "set/student/two/two.ipynb"


def refusal(folder, runs, capsys, *flags):
    """The message, once it is seen that nothing was run or written."""
    before = snapshot(folder)
    assert mark(folder, *flags) == 2
    assert snapshot(folder) == before and not runs
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("language", "maximum", "encoding", "delimiter", "texts"),
    [
        (ENGLISH, "100.00", "utf-8-sig", ",", ["92.86", "28.57"]),
        (GERMAN, "100,00", "utf-8-sig", ",", ["92,86", "28,57"]),
        (ENGLISH, "100,00", "cp1252", ";", ["92.86", "28.57"]),  # as a German spreadsheet saves it
        (GERMAN, "100", "utf-16", "\t", ["92.86", "28.57"]),
    ],
)
def test_moodle_imports_the_scaled_marks_and_no_other_cell_changes(
    moodle, capsys, language, maximum, encoding, delimiter, texts
):
    rows = worksheet(language, maximum)
    assert mark(moodle, *export(moodle, rows, encoding, delimiter=delimiter)) == 0
    assert moodle_imports(filled(moodle), language, 100) == {11: 92.86, 12: 28.57, 13: 5}
    assert changes(rows, filled(moodle)) == {(1, 5): texts[0], (2, 5): texts[1]}
    report = capsys.readouterr().out
    assert "Left alone: Student C (13) has 4 points still to mark." in report
    assert "14 (Étudiant D) matches no hand-in." in report
    assert ("not in UTF-8" in report) == (encoding != "utf-8-sig")


@pytest.mark.parametrize(
    ("maximum", "delimiter", "is_split", "grades"),
    [
        ("20.00", ",", False, [18.57, 5.71]),
        ("20,00", ";", False, [18.57, 5.71]),
        ("1,400.00", ",", True, [1300, 400]),
    ],
)
def test_canvas_imports_the_scaled_marks_and_no_other_cell_changes(
    canvas, capsys, maximum, delimiter, is_split, grades
):
    rows = canvas_gradebook(maximum=maximum)
    if is_split:
        rows = [[row[0], "", *row[1:]] for row in rows]
        rows[0][:2] = ["LastName", "FirstName"]
    flags = export(canvas, rows, "utf-8-sig", delimiter=delimiter, quoting=csv.QUOTE_ALL)
    assert mark(canvas, *flags) == 0
    assert canvas_imports(filled(canvas)) == {7: {13: 5}, 8: {11: grades[0], 12: grades[1], 13: 5}}
    assert list(changes(rows, filled(canvas), delimiter)) == [(3, 7 + is_split), (4, 7 + is_split)]
    report = capsys.readouterr().out
    assert "Filled in: 2 of its 5 students" in report and "(99) matches no hand-in" in report


def test_a_worksheet_that_libreoffice_saved_again_is_filled_in(moodle):
    assert mark(moodle, "--gradebook", ROOT / "tests/coursework/libreoffice/worksheet.csv") == 0
    assert moodle_imports(filled(moodle), ENGLISH, 100) == {11: 92.86, 12: 28.57, 13: 5}


def test_a_blind_worksheet_of_one_student_with_a_long_online_text_is_filled_in(moodle):
    rows = [[row[0], *row[4:]] for row in worksheet(GERMAN, "14,00", {11: ""})]
    rows[1][-1] = "A picture. " * 20_000
    assert mark(moodle, *export(moodle, rows)) == 0
    assert moodle_imports(filled(moodle), GERMAN, 14) == {11: 13}


def test_a_mark_that_is_not_final_or_has_no_row_is_listed_and_left_alone(moodle, capsys):
    submit(moodle, FILES["moodle"].format("A", 11), "late", q3="Another answer.")
    blank = moodle / "set/student/tiny/tiny.ipynb"
    hand_in(blank, moodle / "late" / FILES["moodle"].format("B", 12))
    submit(moodle, "Student E/tiny.ipynb", "late")
    for who in ("Student F_16", "Student G_17", "Team 1_14", "Former Name_18"):
        submit(moodle, f"late/{who}_assignsubmission_file/tiny.ipynb", ".")
    rows = worksheet(names=NAMES | {15: "Student E", 17: "Student G", 18: "New Name"})
    rows[1][3] = "Team 1"
    rows[6][7] = "No"
    rows[7][5] = "10"
    assert mark(moodle, *export(moodle, rows), download="late") == 0
    assert changes(rows, filled(moodle)) == {(7, 5): "42.86"}
    report = capsys.readouterr().out
    for line in (
        "Student A (11) has a mark to check",
        "Student B (12) has copies to choose from",
        "Student E has no Moodle id",
        "Student F (16) is not in export.csv",
        "Student G (17) has a grade that is locked",
        "Team 1 (14) has the number of Participant 14 (Étudiant D)",
        "Former Name (18): 42.86 replaces 10.",
    ):
        assert line in report
    assert mark(moodle) == 0
    assert "gradebook.csv is of an earlier run" in capsys.readouterr().out


def test_canvas_keeps_an_excuse_and_takes_neither_of_two_rows_with_one_id(canvas, capsys):
    submit(canvas, "renamed_12_901_tiny.ipynb", "late")
    rows = canvas_gradebook()
    rows[3][7] = "EX"
    assert mark(canvas, *export(canvas, rows), download="late") == 0
    assert not changes(rows, filled(canvas))
    report = capsys.readouterr().out
    assert "(11) has EX in Canvas" in report and report.count("(12) shares an id") == 2


def test_a_choice_between_columns_is_asked_for_and_the_printed_flag_makes_it(canvas, runs, capsys):
    flags = export(canvas, canvas_gradebook(["Essay (7)", "Essay (8)", "Tom's $5 lab (9)"]))
    choices = re.findall("--choose .*", refusal(canvas, runs, capsys, *flags))
    assert len(choices) == 3
    assert mark(canvas, *flags, *shlex.split(choices[2])) == 0
    grades = canvas_imports(filled(canvas))
    assert grades == {7: {13: 5}, 8: {13: 5}, 9: {11: 18.57, 12: 5.71, 13: 5}}


def test_each_assignment_goes_into_its_own_column_of_canvas(canvas, runs, capsys):
    second = add_assignment(canvas)
    flags = export(canvas, canvas_gradebook(["Two (7)"]))  # the only column, but another's
    assert "which column" in refusal(canvas, runs, capsys, *flags)
    assert mark(canvas, *export(canvas, canvas_gradebook(["Lab (7)"]))) == 0
    assert canvas_imports(filled(canvas))[7][11] == 18.57

    hand_in(second, canvas / "in/submissions/studentA_11_902_two.ipynb", **RIGHT)
    hand_in(second, canvas / "in/studentB (12)/two.ipynb", halve=RIGHT["halve"])  # by e-mail
    offer = '"tiny" --choose "Lab (7)"' if os.name == "nt" else "tiny --choose 'Lab (7)'"
    assert f"--only {offer}" in refusal(canvas, runs, capsys, *flags)
    assert mark(canvas, *export(canvas, canvas_gradebook(["Two (7)", "Tiny (8)"], "7"))) == 0
    assert canvas_imports(filled(canvas)) == {7: {11: 3, 12: 2, 13: 5}, 8: {11: 6.5, 12: 2, 13: 5}}


def test_a_worksheet_takes_the_assignment_whose_participants_it_has(moodle):
    second = add_assignment(moodle)
    hand_in(second, moodle / "in/next/Student A_21_assignsubmission_file/two.ipynb", **RIGHT)
    assert mark(moodle, *export(moodle, worksheet(ENGLISH, "7", {21: "Student A"}))) == 0
    assert moodle_imports(filled(moodle), ENGLISH, 7) == {21: 3}


def edited(rows, row, column, text):
    rows[row][column] = text
    return rows


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "has no students"),
        ([["PK\x03\x04\0"]], "not a CSV file"),
        ([["student", "assignment", "points", "id"], ["A (11)", "tiny", "3", "11"]], "neither"),
        (edited(worksheet(maximum="Fail\nPass"), 0, 6, "Scale"), "graded on a scale"),
        (worksheet(GERMAN, "1\n2\n3"), "graded on a scale"),
        (edited(worksheet(), 0, 8, "Mine"), "Last modified (grade)"),
        (worksheet(names={21: "Student A"}), "no hand-in has the id"),
        (canvas_gradebook(), "no hand-in has the id"),  # the same numbers, on another platform
        ([*worksheet(), ["Participant 15", *"abcdefghij"]], "more cells than"),
        (edited(canvas_gradebook(), 3, 1, "1.1E+17"), "has made 1.1E+17 of the ID"),
        (canvas_gradebook()[:2], "lacks Canvas's row Points Possible"),
        (canvas_gradebook([]), "no assignment's column"),
    ],
)
def test_a_bad_export_is_refused_before_any_hand_in_runs(moodle, runs, capsys, rows, message):
    shutil.rmtree(moodle / "out")
    assert message in refusal(moodle, runs, capsys, *export(moodle, rows))


def test_a_column_without_points_and_an_export_in_the_wrong_place_are_refused(canvas, runs, capsys):
    flags = export(canvas, canvas_gradebook(maximum="0.00"))
    assert "is worth no points" in refusal(canvas, runs, capsys, *flags)
    for name, message in [("gone.csv", "is not a file"), ("out/gradebook.csv", "be replaced")]:
        assert message in refusal(canvas, runs, capsys, "--gradebook", canvas / name)
