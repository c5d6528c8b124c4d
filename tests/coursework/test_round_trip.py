"""From marks.csv and Formgrader to the totals and the feedback. Cells run here, in no kernel."""

import contextlib
import copy
import os
import re
import shlex
import shutil
import zipfile
from pathlib import Path

import classroom
import pandas as pd
import pytest
from classroom import (
    RIGHT,
    hand_in,
    lines_of,
    mark,
    marks,
    save,
    set_tiny_assignment,
    submit,
    type_in,
    varnpf,
    write_zip,
)
from nbformat.v4 import new_code_cell, new_markdown_cell
from nbgrader.api import Gradebook
from nbgrader.apps.api import NbGraderAPI
from nbgrader.coursedir import CourseDirectory
from tiny import ROOT, snapshot

from varnpf_companion.coursework import autograde, course
from varnpf_companion.coursework.ledger import alone_in

runs = classroom.runs  # a fixture that every test here uses
pytestmark = pytest.mark.slow

A, B, C = "Student A (11)", "Étudiant Ł (12)", "007"
FILES = {
    A: "Student A_11_assignsubmission_file/tiny.ipynb",
    B: "Étudiant Ł_12_assignsubmission_file/tiny.ipynb",
    C: "007/tiny.ipynb",
}


@pytest.fixture(scope="module")
def marked(tmp_path_factory, runs):
    folder = tmp_path_factory.mktemp("marked")
    set_tiny_assignment(folder)
    submit(folder, FILES[A], q3="One<br>two.")
    submit(folder, FILES[B], double="def double(x): return x", q3="So.")
    submit(folder, FILES[C], halve=f"def halve(x): open({str(folder / 'gone')!r})", q3="Thus.")
    assert mark(folder, "--jobs", 3) == 0
    return folder


@pytest.fixture
def folder(marked, tmp_path, runs):
    runs.clear()
    return shutil.copytree(marked, tmp_path / "a 5% copy")


@contextlib.contextmanager
def formgrader(folder, student, cell="q3"):
    """Formgrader's handlers set these same fields."""
    with Gradebook(f"sqlite:///{folder / 'out/gradebook.db'}") as gradebook:
        where = "tiny", "tiny", student
        yield gradebook.find_grade("q3", *where), gradebook.find_comment(cell, *where)
        gradebook.db.commit()


def totals(folder):
    table = pd.read_csv(folder / "out/totals.csv", dtype={"student": str, "id": str, "note": str})
    return table.set_index("student").fillna({"note": ""})


def feedback(folder, student):
    """The words of a student's page."""
    page = (folder / "out/feedback" / student / "tiny/tiny.html").read_text("utf-8")
    return " ".join(re.sub(r"<(?!br>)[^>]*>", "", page.split("<body>")[1]).split())


def test_the_totals_and_the_feedback_say_what_is_marked_and_why(marked):
    table = totals(marked)
    assert table.loc[A].tolist() == ["tiny", 3, 7, 4, "Student A", "11", ""]
    assert table.points.to_dict() == {A: 3, B: 2, C: 1}
    assert "One<br>two." in feedback(marked, A)
    page = feedback(marked, B)
    assert "Étudiant Ł (12) Total: 2 of 7 This total is not final: 4 of" in page
    assert "Doubling 0 of 1 Your code gave a wrong result. Not 6." in page
    assert "double(3)" not in page and "rubric" not in page
    assert "No such file or directory: &#39;gone&#39;" in feedback(marked, C)
    answers = (marked / "out/written/tiny/q3.html").read_text("utf-8")
    assert re.search(r"(?s)The rubric gives.*007.*Thus\..*Student A.*One<br>two", answers)


def test_a_second_run_executes_nothing_and_hidden_tests_show_only_on_request(folder, marked, runs):
    assert mark(folder, "--show-hidden-tests") == 0
    assert "double(3)" in feedback(folder, B) and "rubric" not in feedback(folder, B)
    assert mark(folder) == 0
    assert feedback(folder, B) == feedback(marked, B) and not runs
    assert lines_of(folder) == lines_of(marked)


def test_one_worker_gives_the_same_files_as_several(folder, marked):
    shutil.rmtree(folder / "out")
    assert mark(folder, "--jobs", 1) == 0
    for path in [*marked.glob("out/*.csv"), *marked.glob("out/**/*.html")]:
        assert (folder / path.relative_to(marked)).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("encoding", "delimiter"), [("cp1252", ";"), ("utf-16", "\t"), ("utf-8-sig", ",")]
)
def test_typed_marks_reach_everything_from_any_spreadsheet(folder, encoding, delimiter):
    lines = lines_of(folder)
    lines[A, "q3"] |= {"points": "3,5", "comment": "Très bien;\n<b>, but brief"}
    lines[B, "q3"] |= {"points": " 2 ", "comment": "=so", "Marker": "first"}
    lines[B, "q1"] |= {"points": "0.5", "comment": "Half right."}
    lines[C, "q3"] |= {"points": "0", "student": "7"}
    del lines[A, "q1"]
    by_question = sorted(lines.values(), key=lambda line: line["question"], reverse=True)
    save(folder, [*by_question, {}], encoding, delimiter=delimiter)
    typed = (folder / "out/marks.csv").read_bytes()
    for _ in range(2):
        assert mark(folder) == 0
        assert totals(folder).points.to_dict() == {A: 6.5, B: 4.5, C: 1}
    assert not totals(folder).unmarked.any()
    assert "Total: 6.5 of 7" in feedback(folder, A) and "not final" not in feedback(folder, A)
    assert "Très bien; &lt;b&gt;, but brief" in feedback(folder, A)
    assert "Half right." in feedback(folder, B) and "Comment=so" in feedback(folder, B)
    assert lines_of(folder)[B, "q3"]["Marker"] == "first"
    assert (folder / "out/backups/marks-1.csv").read_bytes() == typed
    with formgrader(folder, B, "double") as (grade, comment):
        assert (grade.score, comment.comment) == (2, "Half right.")


def test_bad_marks_are_all_reported_and_nothing_is_overwritten(folder, capsys):
    lines = lines_of(folder)
    bad = {(A, "q1"): "good", (A, "q2"): "nan", (A, "q3"): "6", (B, "q1"): "-1", (B, "q3"): "3"}
    for key, points in (bad | {(B, "q2"): "1"}).items():
        lines[key]["points"] = points
    twice = lines[C, "q1"] | {"points": "0"}
    save(folder, [*lines.values(), twice, twice | {"student": "Nobody"}])
    for student, points in [(B, 2), (C, 6)]:
        with formgrader(folder, student) as (grade, _):
            grade.manual_score = points
    submit(folder, "Student D/tiny.ipynb")
    before = snapshot(folder)
    assert mark(folder) == 2
    assert snapshot(folder) == before
    report = capsys.readouterr().err
    for student, question in [*bad, (C, "q1"), (C, "q3"), ("Nobody", "q1")]:
        assert f"{student}, tiny, {question}: " in report
    assert "3, which conflicts with 2 in Formgrader" in report and f"{B}, tiny, q2" not in report


def test_formgrader_and_a_spreadsheet_that_stays_open_do_not_undo_each_other(folder, capsys):
    still_open = lines_of(folder)
    type_in(folder, A, "q3", still_open, points="1")
    with formgrader(folder, B) as (grade, comment):
        grade.manual_score = 3
        comment.manual_comment = "Good."
    submit(folder, FILES[B], q3="So.")  # which mends q1
    assert mark(folder) == 0
    type_in(folder, A, "q3", still_open, points="2")
    assert mark(folder) == 0
    assert totals(folder).points.to_dict() == {A: 5, B: 6, C: 1}
    assert f"{A}, tiny, q3: 2 replaces 1." in capsys.readouterr().out
    assert "Good." in feedback(folder, B) and not totals(folder).note.any()
    type_in(folder, B, "q3", still_open, points="1")
    assert mark(folder) == 2
    assert "conflicts with 3 in Formgrader" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("question", "typed", "removed"),
    [
        ("q3", {"comment": "Well put."}, {"comment": ""}),
        ("q3", {"points": "3"}, {"points": "auto"}),
        ("q2", {"points": "0.5", "comment": "Half."}, {"points": "auto", "comment": ""}),
    ],
)
def test_what_is_moved_in_a_spreadsheet_that_stays_open_is_flagged_where_it_was(
    folder, capsys, question, typed, removed
):
    still_open = lines_of(folder)
    type_in(folder, A, question, copy.deepcopy(still_open), **typed)
    assert mark(folder) == 0
    type_in(folder, B, question, still_open, **typed)
    for column, text in removed.items():  # it stays flagged until all of it is dealt with
        assert mark(folder) == 0
        assert f"Check {A}, tiny, {question}: What was typed here seems" in capsys.readouterr().out
        assert [key for key, line in lines_of(folder).items() if line["check"]] == [(A, question)]
        type_in(folder, A, question, **{column: text})
    assert mark(folder) == 0
    assert not totals(folder).note.any() and totals(folder).points[A] == 3
    assert "Comment" not in feedback(folder, A)
    assert typed.items() <= lines_of(folder)[B, question].items()


def test_a_second_markers_copy_undoes_nothing_and_all_that_it_lacks_is_listed(folder, capsys):
    second = lines_of(folder)
    third = lines_of(folder)
    type_in(folder, A, "q3", points="3", comment="Well put.")
    assert mark(folder) == 0
    type_in(folder, B, "q3", second, points="1", comment="Too short.")
    assert mark(folder) == 0
    report = capsys.readouterr().out
    assert "a blank keeps the mark of 3" in report and "the comment stays 'Well put.'" in report
    assert not totals(folder).note.any()

    third[B, "q3"] = second[B, "q3"]
    type_in(folder, C, "q3", third, points="3")  # by chance the same mark as A's
    assert mark(folder) == 0
    assert "moved" in totals(folder).note[A]
    type_in(folder, A, "q3", check="ok")
    assert mark(folder) == 0
    assert totals(folder).points.to_dict() == {A: 6, B: 3, C: 4} and not totals(folder).note.any()


@pytest.mark.parametrize("name", ["marks.csv", "totals.csv"])
def test_a_table_that_windows_holds_open_gets_a_remedy(folder, capsys, monkeypatch, name):
    replace = Path.replace

    def replace_unless_open(path, target):
        if target.name == name:
            raise PermissionError(13, "Access is denied", str(path), None, str(target))
        return replace(path, target)

    type_in(folder, A, "q3", points="3")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_unless_open)
        assert mark(folder) == 1
    assert re.search(rf"out.{name} is in use.*save and close it", capsys.readouterr().err)
    type_in(folder, B, "q3", points="1")
    assert mark(folder) == 0
    assert totals(folder).points.to_dict() == {A: 6, B: 3, C: 1}


def test_formgraders_button_for_feedback_leaves_the_pages_alone(folder):
    out = folder / "out"
    settings = course.read_settings(out)
    before = snapshot(out / "feedback")
    api = NbGraderAPI(CourseDirectory(root=str(out), config=settings), config=settings)
    for student in (None, B):
        assert "run varnpf --mark again" in api.generate_feedback("tiny", student)["error"]
    assert snapshot(out / "feedback") == before != {}


def test_a_blank_keeps_a_mark_and_auto_removes_it(folder):
    for typed, points in [("1", 1), ("", 1), ("auto", 0)]:
        type_in(folder, B, "q1", points=typed)
        assert mark(folder) == 0
        assert marks(folder).points[B, "q1"] == points


def test_late_hand_ins_merge_and_a_mark_whose_answer_changed_is_flagged(folder, runs, capsys):
    type_in(folder, A, "q3", points="4", comment="Fine.")
    type_in(folder, B, "q1", points="1")
    type_in(folder, B, "q3", points="1")
    submit(folder, FILES[A], "late", q3="Quite another answer.")
    submit(folder, FILES[B], "late", double="def double(x): return 3 * x", q3="So.")
    submit(folder, "Student D_14_assignsubmission_file/tiny.ipynb", "late")
    (folder / "late/007").mkdir()
    assert mark(folder, download="late") == 0
    assert len(runs) == 1 + 3
    assert f"Check {A}, tiny, q3: The answer or its result has changed" in capsys.readouterr().out
    assert mark(folder) == 0  # the first download again
    assert totals(folder).points.to_dict() == {A: 7, B: 4, C: 1, "Student D (14)": 3}
    assert [key for key, line in lines_of(folder).items() if line["check"]] == [
        (A, "q3"),
        (B, "q1"),
    ]
    assert "has changed" in totals(folder).note[A]
    assert re.search("not final.*Fine.*Quite another", feedback(folder, A))

    type_in(folder, A, "q3", check="OK")
    type_in(folder, B, "q1", points="0.5")
    assert mark(folder) == 0
    assert not totals(folder).note.any() and totals(folder).points[A] == 7


def test_a_comment_without_a_mark_is_flagged_when_its_answer_changes(folder):
    type_in(folder, B, "q1", comment="This does not double.")
    type_in(folder, B, "q2", comment="Well halved.")
    with formgrader(folder, B) as (_, comment):
        comment.manual_comment = "Too short."
    submit(folder, FILES[B], "late", q3="At greater length.")
    assert mark(folder, download="late") == 0
    flagged = [key for key, line in lines_of(folder).items() if line["check"]]
    assert flagged == [(B, "q1"), (B, "q3")]

    type_in(folder, B, "q1", comment="It doubles now.")
    assert mark(folder) == 0
    assert totals(folder).note[B].startswith("q3: The answer")
    type_in(folder, B, "q3", check="ok")
    assert mark(folder) == 0
    assert not totals(folder).note.any()


def test_a_symbol_that_the_spreadsheet_could_not_save_is_reported(folder, capsys):
    lines = lines_of(folder)
    lines[A, "q3"]["comment"] = "Take a smaller ε."
    lines[B, "q3"]["comment"] = "Why?"
    save(folder, list(lines.values()), "cp1252")
    assert mark(folder) == 0
    assert re.findall("(.*): its comment has a lone", capsys.readouterr().out) == [f"{A}, tiny, q3"]


def test_the_marker_chooses_between_copies_once(folder, capsys):
    copies = {}
    for name, sources in [("draft", {"halve": "halve = abs"}), ("final", {})]:
        submit(folder, name, "spare", **sources)
        copies[f"Student D/{name}.ipynb"] = (folder / "spare" / name).read_bytes()
    write_zip(folder / "late.zip", copies)
    assert mark(folder, download="late.zip") == 0
    assert re.search("or --choose .Student D/final.ipynb.", capsys.readouterr().out)
    assert totals(folder).points.isna()["Student D"] and totals(folder).unmarked["Student D"] == 7
    for flags in (["--choose", "Student D/final.ipynb"], []):
        assert mark(folder, *flags, download="late.zip") == 0
        assert totals(folder).points["Student D"] == 3
    assert "Choose for" not in capsys.readouterr().out


def test_no_student_and_no_copy_is_dropped_without_a_word(folder, capsys):
    work = (folder / "in" / FILES[A]).read_bytes()
    blank = (folder / "set/student/tiny/tiny.ipynb").read_bytes()
    files = {
        ". Mononym_21_assignsubmission_file/tiny.ipynb": work,
        "Student D_22_assignsubmission_file/._tiny.ipynb": "not the notebook",
        "Student E_23_assignsubmission_file/first/tiny.ipynb": blank,
        "Student E_23_assignsubmission_file/second/tiny.ipynb": work,
    }
    write_zip(folder / "late.zip", files)
    assert mark(folder, download="late.zip") == 0
    late = [". Mononym (21)", "Student D (22)", "Student E (23)"]
    assert totals(folder).points[late].tolist() == [3, 0, 3]
    assert not list(folder.glob("out/feedback/.*"))
    assert "first/tiny.ipynb, since another copy counts" in capsys.readouterr().out


def test_a_second_name_for_one_id_on_canvas_is_reported(folder, capsys):
    for name in ("before", "after"):
        submit(folder, f"{name}_31_456_tiny.ipynb", name)
        assert mark(folder, download=name) == 0
    assert "after (31) has the id of before (31)" in capsys.readouterr().out


def test_named_hand_ins_after_anonymous_ones_on_canvas_are_reported(folder, capsys):
    submit(folder, "anon_aB3xZ_456_tiny.ipynb", "hidden")
    assert mark(folder, download="hidden") == 0
    assert "anonymous and named" not in capsys.readouterr().out

    submit(folder, "studentd_31_456_tiny.ipynb", "revealed")
    assert mark(folder, download="revealed") == 0
    assert "Check tiny: it has anonymous and named" in capsys.readouterr().out


@pytest.mark.parametrize("percent", ["%", "?"])  # as on Linux and on Windows
def test_the_marker_may_keep_the_copy_that_was_marked_before(folder, capsys, percent):
    hand_in(folder / "set/student/tiny/tiny.ipynb", folder / "in" / FILES[A])  # a blank sheet
    assert mark(folder) == 0
    *_, before = shlex.split(re.findall("--choose .*", capsys.readouterr().out)[-1])
    assert "must choose" in totals(folder).note[A]
    assert mark(folder, "--choose", f"{before}/more") == 2
    for flags in (["--choose", before.replace("%", percent)], []):
        assert mark(folder, *flags) == 0
        assert totals(folder).points[A] == 3 and not totals(folder).note.any()


def test_each_moodle_export_is_for_one_assignment_and_each_person_is_one_student(folder, capsys):
    """The second assignment began as a copy of the first, so its cells have the same names."""
    for part in ("instructor", "student"):
        first = folder / "set" / part / "tiny/tiny.ipynb"
        hand_in(first, folder / "set" / part / "two/two.ipynb", ask="## Another reason\nHow?")
    second = folder / "set/student/two/two.ipynb"
    for who in ("Student A_21", "Student D_12", "Student E_23", "Student E_24"):
        hand_in(second, folder / f"in/next/{who}_assignsubmission_file/a.ipynb", **RIGHT, q3="No.")
    submit(folder, "next/Étudiant Ł_22_assignsubmission_file/a.ipynb", q3="Mended since.")
    before = lines_of(folder)
    for download in ("in/next", "in"):  # alone, and with the first export around it
        assert mark(folder, download=download) == 0
        flag = '--only "tiny"' if os.name == "nt" else "--only tiny"
        assert f"a.ipynb is a copy of tiny. To mark it, give {flag}" in capsys.readouterr().out
        table = totals(folder)
        assert table.id[A].tolist() == ["11", "21"] and table.points[B].tolist() == [2, 0]
        others = ["Student D (12)", "Student E (23)", "Student E (24)"]
        assert table[table.assignment == "two"].index.tolist() == [A, *others, B]
        assert table[table.assignment == "tiny"].points.to_dict() == {A: 3, B: 2, C: 1}
    assert lines_of(folder) == before

    submit(folder, "Student E/a.ipynb", "mail")
    submit(folder, "Student A_31_assignsubmission_file/a.ipynb", "mail")
    assert mark(folder, download="mail") == 0
    report = capsys.readouterr().out
    assert "Student E, which is the name of several students" in report
    assert f"Student A (31) counts as another student than {A}" in report


def test_a_written_answer_beside_its_cell_is_not_given_zero(folder):
    sheet = folder / "set/student/tiny/tiny.ipynb"
    places = {
        "above": lambda cells: cells.insert(-1, new_markdown_cell("Because so.")),
        "as code": lambda cells: cells.append(new_code_cell("# Because so.")),
        "in the question": lambda cells: cells[-2].update(
            source="## The reason\nWhy?\nBecause so."
        ),
    }
    for student, change in places.items():
        hand_in(sheet, folder / "in" / student / "tiny.ipynb", change)
    hand_in(sheet, folder / "in/none/tiny.ipynb", lambda cells: cells.append(new_code_cell()))
    assert mark(folder) == 0
    assert totals(folder).unmarked[[*places, "none"]].tolist() == [4, 4, 4, 0]
    assert (folder / "out/written/tiny/q3.html").read_text("utf-8").count("Because so.") == 3


@pytest.mark.parametrize(
    ("comment", "message"),
    [
        ("Good, but brief", "takes only ok, not 'but brief'"),
        ('"Good', "line 4 has a quotation"),
        ("#NAME?", "the spreadsheet made #NAME? of its comment"),
    ],
)
def test_a_comment_that_was_damaged_in_saving_is_refused(folder, capsys, comment, message):
    table = folder / "out/marks.csv"
    table.write_bytes(table.read_bytes().replace(b"hand.,", b"hand.," + comment.encode(), 1))
    assert mark(folder) == 2
    assert message in capsys.readouterr().err


def test_a_failure_that_began_in_an_earlier_question_says_so(folder):
    submit(folder, "D/tiny.ipynb", double="double = 1 / 0", halve="halve = lambda x: double(x) / 4")
    assert mark(folder) == 0
    page = feedback(folder, "D")
    assert "0 of 1 The cell that defines double failed. Your code stopped with an error" in page
    assert "0 of 2 This needs double, but the earlier cell that defines it failed." in page


def test_a_wrong_earlier_answer_is_named_only_where_it_is_used(folder):
    indirect = "def half(x): return double(x) / 4\ndef halve(x): return half(x)"
    wrong = "def double(x): return x"
    submit(folder, "D/tiny.ipynb", double=wrong, halve=indirect)
    submit(folder, "E/tiny.ipynb", double=wrong, halve="def halve(double): return double")
    submit(folder, "F/tiny.ipynb", halve="def halve(x): return double(x)")
    assert mark(folder) == 0
    assert "0 of 2 This uses double, from earlier" in feedback(folder, "D")
    assert "<code>double</code>" in (folder / "out/feedback/D/tiny/tiny.html").read_text("utf-8")
    for student in "EF":
        assert "0 of 2 Your code gave a wrong result" in feedback(folder, student)


def test_only_the_markers_links_lead_anywhere_and_none_to_a_file(folder):
    source = folder / "set/instructor/tiny/tiny.ipynb"
    text = "See [this](https://example.org/{}) and [that](q1.html)."
    hand_in(source, source, q3=text.format("rubric"))
    submit(folder, FILES[A], q3=text.format("answer"))
    type_in(folder, A, "q3", comment=text.format("comment"))
    assert mark(folder) == 0
    page = (folder / "out/written/tiny/q3.html").read_text("utf-8")
    links = re.findall('href="(.*?)"', page)
    assert links == ["https://example.org/rubric", "https://example.org/comment"]
    assert "See this (https://example.org/answer) and that (q1.html)." in feedback(folder, A)


@pytest.mark.parametrize("failure", ["TimeoutError", "MemoryError"])
def test_set_up_that_fails_costs_no_marks_and_is_tried_again(folder, monkeypatch, failure):
    source = folder / "set/instructor/tiny/tiny.ipynb"
    set_up = f"if 'BUSY' in __import__('os').environ: raise {failure}\nTHREE = 3"
    for path in (source, folder / "in" / FILES[A]):
        hand_in(path, path, lambda cells: cells.insert(1, new_code_cell(set_up, id="set-up")))
    hand_in(source, source, q2="assert halve(THREE) == 1.5")
    monkeypatch.setattr(autograde.Autograder, "check_solutions", lambda _: None)
    monkeypatch.setenv("BUSY", "")
    assert mark(folder) == 0
    assert totals(folder).points.isna().all()
    assert "a cell that the student did not write failed" in totals(folder).note[A]

    with monkeypatch.context() as as_in_release_0_3:
        as_in_release_0_3.setattr(autograde.Autograder, "_set_up_failure", lambda *_: "")
        assert mark(folder) == 0
    assert totals(folder).points[A] == 1
    monkeypatch.delenv("BUSY")
    assert mark(folder) == 0
    assert totals(folder).points.to_dict() == {A: 3, B: 2, C: 1}


def test_a_second_run_keeps_out_of_a_folder_that_is_being_marked(folder, capsys):
    with alone_in(folder / "out"):
        assert mark(folder) == 2
    assert "another run is marking" in capsys.readouterr().err


def test_changed_data_marks_everyone_again_whichever_download_is_given(folder):
    source = folder / "set/instructor/tiny/tiny.ipynb"
    test = "assert halve(4) in eval((data / 'deep/halves').read_text())"
    hand_in(source, source, q2=test)
    (source.parent / "deep").mkdir()
    submit(folder, "Student D/tiny.ipynb", "late", halve="halve = abs")
    type_in(folder, C, "q2", points="1")
    type_in(folder, A, "q2", points="1")
    for halves, points in [("[2]", 0), ("[2, 4]", 2)]:
        (source.parent / "deep/halves").write_text(halves)
        assert mark(folder, download="late" if points == 0 else "in") == 0
        assert marks(folder).points["Student D", "q2"] == points
    hand_in(source, source, q2="assert halve(4) and double(__import__('numpy').True_) == 2")
    assert mark(folder) == 0  # which A now fails, as C always did
    assert [key for key, line in lines_of(folder).items() if line["check"]] == [(A, "q2")]
    assert "put back" not in feedback(folder, B)  # the student did not touch that test


def test_marks_by_hand_outlast_new_points_and_a_new_question_that_is_refused(folder, capsys):
    source = folder / "set/instructor/tiny/tiny.ipynb"
    original = source.read_bytes()
    type_in(folder, A, "q3", points="4")

    def add_a_question(cells):
        cells.append(new_code_cell("pass", metadata=copy.deepcopy(cells[2].metadata)))
        cells[-1].metadata.nbgrader.grade_id = "q4"

    def change_points(cells):
        cells[2].metadata.nbgrader.points = 5
        cells[-1].metadata.nbgrader.points = 3

    hand_in(source, source, add_a_question)
    assert mark(folder) == 1
    assert "new --out" in capsys.readouterr().err
    source.write_bytes(original)
    hand_in(source, source, change_points)
    assert mark(folder) == 0
    assert marks(folder).points[A].tolist() == [5, 2, 4]
    assert "4 is not between 0 and the maximum of 3" in totals(folder).note[A]
    type_in(folder, A, "q3", points="3")
    assert mark(folder) == 0
    assert totals(folder).loc[A, ["points", "possible", "note"]].tolist() == [10, 10, ""]


def test_nobody_is_marked_if_the_solutions_need_more_than_the_limit(folder, runs, capsys):
    source = folder / "set/instructor/tiny/tiny.ipynb"
    hand_in(source, source, q2="if seconds < 30: raise TimeoutError")
    before = lines_of(folder)
    assert mark(folder) == 1
    assert "Raise c.Execute.timeout" in capsys.readouterr().err
    assert lines_of(folder) == before and all("varnpf" not in run.metadata for run in runs)


def test_a_hand_in_that_cannot_be_run_stops_nobody_and_is_tried_again(folder, monkeypatch):
    run_here = autograde.run_cells

    def fail_for_one(notebook, *arguments):
        if notebook.cells[-1].source == "Unlucky.":
            raise OSError("no memory")
        run_here(notebook, *arguments)

    submit(folder, "Student D/tiny.ipynb", q3="Unlucky.")
    submit(folder, "Student E/tiny.ipynb")
    with monkeypatch.context() as patch:
        patch.setattr(autograde, "run_cells", fail_for_one)
        assert mark(folder) == 0
    assert (
        marks(folder).points["Student D"].isna().all() and totals(folder).points["Student E"] == 3
    )
    assert "Could not be marked" in totals(folder).note["Student D"]
    assert mark(folder) == 0
    assert totals(folder).points["Student D"] == 3


def test_an_assignment_may_have_any_name(folder, monkeypatch):
    name = "pf+enkf [2] (a)"
    ours = shutil.copytree(folder / "set/instructor/tiny", folder / "set/instructor" / name)
    (ours / "tiny.ipynb").rename(ours / f"{name}.ipynb")
    monkeypatch.setattr(course, "default_source", lambda: folder)
    assert varnpf("--assignments", folder / "set") == 0
    assert (folder / "set/student" / name / f"{name}.ipynb").exists()
    assert mark(folder, "--only", name) == 0
    assert totals(folder).groupby("assignment").points.sum().to_dict() == {name: 6, "tiny": 6}


def test_two_rows_of_release_0_2_for_one_student_are_reported_until_one_is_dropped(
    tmp_path, capsys
):
    with zipfile.ZipFile(ROOT / "tests/released/0.2/marking.zip") as archive:
        archive.extractall(tmp_path)
    text, file = (f"Student C_31_assignsubmission_{kind}" for kind in ("onlinetext", "file"))
    type_in(tmp_path, file, "q3", points="2")
    for points, rows in [("1", 2), ("auto", 1)]:
        type_in(tmp_path, text, "q3", points=points)
        assert mark(tmp_path) == 0
        assert ("is the same student" in capsys.readouterr().out) == (rows == 2)
        assert totals(tmp_path).id.tolist().count("31") == rows


@pytest.mark.parametrize("is_typed_in", [False, True])
def test_a_course_and_marks_of_release_0_2_open_with_all_their_marks(tmp_path, is_typed_in):
    with zipfile.ZipFile(ROOT / "tests/released/0.2/marking.zip") as archive:
        archive.extractall(tmp_path)
    before = marks(tmp_path).points.drop("Student C_31_assignsubmission_onlinetext")
    if is_typed_in:  # and only a late batch is given
        type_in(tmp_path, "Student B [2]", "q3", points="1")
        before["Student B [2]", "q3"] = 1
        shutil.rmtree(tmp_path / "in/Student A")
    for _ in range(2):
        assert mark(tmp_path) == 0
        assert marks(tmp_path).points.equals(before)
        assert not marks(tmp_path).check.any()
    assert totals(tmp_path).name.tolist() == ["Student A", "Student B [2]", "Student C"]
    assert re.search("6.5 of 7.*Nearly all there.*One line<br>and", feedback(tmp_path, "Student A"))


@pytest.mark.parametrize(("file", "sigma"), [("marks.csv", "σ"), ("marks_german.csv", "?")])
def test_marks_that_libreoffice_saved_change_only_what_was_typed(tmp_path, capsys, file, sigma):
    with zipfile.ZipFile(ROOT / "tests/released/0.3/marking.zip") as archive:
        archive.extractall(tmp_path)
    before = lines_of(tmp_path)
    shutil.copy(ROOT / "tests/coursework/libreoffice" / file, tmp_path / "out/marks.csv")
    assert mark(tmp_path) == 0
    after = lines_of(tmp_path)
    assert [key for key in before if after[key] != before[key]] == [(C, "q3")]
    assert after[C, "q3"]["comment"] == f"Better: {sigma}² is “small”; see a*x + b*y."
    assert totals(tmp_path).points.to_dict() == {A: 6.5, B: 4.5, C: 5.5}
    assert ("save in UTF-8" in capsys.readouterr().out) == (sigma == "?")


def test_a_course_and_marks_of_release_0_3_open_whole(tmp_path, runs):
    with zipfile.ZipFile(ROOT / "tests/released/0.3/marking.zip") as archive:
        archive.extractall(tmp_path)
    runs.clear()
    tables = {path: path.read_bytes() for path in tmp_path.glob("out/*.csv")}
    assert len(tables) == 2
    for download in ("late", "in"):
        assert mark(tmp_path, download=download) == 0
        assert {path: path.read_bytes() for path in tables} == tables
    assert not runs
    assert re.search("6.5 of 7.*Nearly all there.*A second line.*One line", feedback(tmp_path, A))
    assert re.search("4.5 of 7.*Half right; très.*Given in Formgrader", feedback(tmp_path, B))
    assert re.search("not final.*Too short.*at greater length", feedback(tmp_path, C))

    type_in(tmp_path, C, "q3", points="2")
    assert mark(tmp_path) == 0
    assert totals(tmp_path).points.to_dict() == {A: 6.5, B: 4.5, C: 5}
    assert not totals(tmp_path).note.any()
