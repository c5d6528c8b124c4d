"""--assignments and --mark, with real kernels. Each hand-in is named for what it does."""

import gc
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import warnings

import nbformat
import psutil
import pytest
from classroom import RIGHT, hand_in, mark, marks, varnpf, write_tiny_course
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from tiny import ROOT, snapshot

from varnpf_companion.coursework.execution import SET_UP, first_error, run_cells
from varnpf_companion.coursework.hand_ins import fill_in, read_cells
from varnpf_companion.coursework.names import set_up_cells
from varnpf_companion.coursework.open_files import make_room_for
from varnpf_companion.coursework.stopwatch import Stopwatch
from varnpf_companion.errors import UsageError

pytestmark = pytest.mark.slow

LOOP = """def double(x):
    while True:
        try:
            print(x, flush=True)
            __import__("time").sleep(0.001)
        except BaseException:
            pass"""


@pytest.fixture(scope="module")
def course(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course") / "mon cours"
    write_tiny_course(folder)
    assert varnpf("--assignments", folder) == 0
    return folder


def tiny_class(course, folder):
    shutil.copytree(course, folder / "set", ignore=shutil.ignore_patterns("[0-9]_*"))
    return folder / "set/student/tiny/tiny.ipynb"


def test_a_sheet_holds_no_solution_hidden_test_or_rubric(course):
    sources = sorted(ROOT.glob("assignments/*/*.ipynb"))
    assert len(sources) == 3
    for source in sources:
        name = source.relative_to(ROOT / "assignments")
        assert (course / "instructor" / name).read_bytes() == source.read_bytes()
        whole, sheet = source.read_text("utf-8"), (course / "student" / name).read_text("utf-8")
        for secret in ("BEGIN SOLUTION", "HIDDEN TESTS", "Rubric", "err_msg=hint"):
            assert secret in whole and secret not in sheet


def test_a_lecturers_edit_reaches_the_sheet_and_no_work_is_lost(course, tmp_path, capsys):
    sheet = tiny_class(course, tmp_path)
    source = tmp_path / "set/instructor/tiny/tiny.ipynb"
    hand_in(source, source, ask="Why so?")
    assert varnpf("--assignments", tmp_path / "set") == 0
    assert "Why so?" in sheet.read_text()
    hand_in(sheet, sheet, q3="My own try.")
    assert varnpf("--assignments", tmp_path / "set") == 2
    assert "has been edited" in capsys.readouterr().err
    assert "My own try." in sheet.read_text()


def test_the_solutions_score_all_a_blank_sheet_nothing_and_slips_between(
    course, tmp_path, monkeypatch
):
    monkeypatch.setattr("nbgrader.api.get_alembic_version", lambda: "any")  # `awkward` runs it
    shutil.copytree(course, tmp_path / "set")
    name = "2_nudging/2_nudging.ipynb"
    solved = (course / "instructor" / name).read_text("utf-8")
    sheets = {
        "solved": solved,
        "blank": (course / "student" / name).read_text("utf-8"),
        "slip": solved.replace("Q * decay * (y", "Q * (y"),
    }
    for student, text in sheets.items():
        (tmp_path / "in" / student).mkdir(parents=True)
        (tmp_path / "in" / student / "2_nudging.ipynb").write_text(text, "utf-8")
    assert mark(tmp_path) == 0

    table = marks(tmp_path)
    assert (table.groupby("student").possible.sum() == 40).all()
    assert (table.points["blank"] == 0).all()
    by_hand = ["q2_derivation", "q4_gain", "q8_valleys"]
    assert table.points["solved"][by_hand].isna().all()
    lost = (table.possible - table.points).dropna()
    assert len(lost["solved"]) == 10 and not lost["solved"].any()
    assert lost["slip"][lost["slip"] > 0].to_dict() == {"q3_control_hidden": 4}
    assert "not Q times the slope" in table.note["slip", "q3_control_hidden"]
    feedback = (tmp_path / "out/feedback/slip/2_nudging/2_nudging.html").read_text("utf-8")
    assert "not Q times the slope" in feedback and "20 of 40" in feedback
    assert "Question 3 (code, 5 points): the same, in code" in feedback
    for secret in ("HIDDEN", "err_msg=hint", "plain_cost", "did not run"):
        assert secret not in re.sub("<.*?>", "", feedback)
    answers = (tmp_path / "out/written/2_nudging/q4_gain.html").read_text("utf-8")
    assert answers.count("<section>") == 3 and "Rubric" in answers
    assert "q8_valleys.html" in answers and "href" not in answers  # JupyterLab would refuse one


@pytest.fixture(scope="module")
def awkward(course, tmp_path_factory):
    """The folder of a class in which nobody did as they were told, once it has been marked."""
    folder = tmp_path_factory.mktemp("awkward")
    sheet = tiny_class(course, folder)

    def student(name, change=lambda cells: None, file="tiny.ipynb", **sources):
        hand_in(sheet, folder / "in" / name / file, change, **RIGHT | sources)

    def tamper(cells):
        cells[2].metadata.tags = ["skip-execution"]
        cells[2].metadata.nbgrader.points = 100
        del cells[5]

    def improvise(cells):
        for cell in cells:
            cell.metadata = {}
            del cell["id"]
        cells.insert(0, new_code_cell("!exit 1\n%pip --version\nfrom operator import add"))
        cells.append(new_markdown_cell("Since a<b. <script>alert(1)</script>"))

    student("loops", double=LOOP)
    student("exits", double="def double(x): __import__('os')._exit(0)")
    fussy = "def double(x): return {3: 6}[x]"
    student("passes at first", double=fussy, halve="def halve(x): return x / double(1)")
    student("raises", double="def double(x) return")
    student("tampers", tamper, double="def double(x): return 5", halve="halve = abs", q1="pass")
    noisy = "def double(x):\n    __import__('warnings').warn('look')\n    return add(x, x)"
    student("=Zoë [1]", improvise, "work/mine (1).json", double=noisy)
    hand_in(sheet, folder / "in/=Zoë [1]/tiny.ipynb")
    (folder / "in/prints").mkdir()
    (folder / "in/prints/tiny.ipynb").write_bytes(b"%PDF-1.7 \xff")
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        patch.setenv("PATH", os.defpath)  # as when the environment is not active
        warnings.simplefilter("always", ResourceWarning)
        assert mark(folder, "--jobs", 3) == 0
        gc.collect()
    assert not [each.message for each in caught if each.category is ResourceWarning]  # sockets
    return folder


@pytest.mark.parametrize(
    ("student", "points", "reason"),
    [
        ("loops", [0, 2], "ran for more than 2 seconds"),
        ("exits", [0, 2], "ended or crashed the kernel"),
        ("raises", [0, 2], "after SyntaxError"),
        ("tampers", [0, 0], "put back: q1, q2. So these lines did not run: `pass`. AssertionError"),
        ("prints", [0, 0], "tiny.ipynb is not a notebook"),
        ("'=Zoë [1]", [1, 2], "Of 2 copies, mine (1).json was marked"),
    ],
)
def test_a_hand_in_costs_only_its_own_marks_with_the_reason(awkward, student, points, reason):
    rows = marks(awkward).loc[student]
    assert rows.points[["q1", "q2"]].tolist() == points
    assert rows.possible.tolist() == [1, 2, 4]
    assert reason in rows.note["q1"]


def test_an_earlier_answer_that_passed_its_tests_is_named_if_it_raises_later(awkward):
    page = (awkward / "out/feedback/passes at first/tiny/tiny.html").read_text("utf-8")
    assert re.search("This uses <code>double</code>, from earlier.*KeyError: 1", page)


def test_an_answer_in_a_cell_of_its_own_is_found_and_stays_text(awkward):
    assert marks(awkward).note["'=Zoë [1]", "q3"] == "To mark by hand."
    assert marks(awkward).note["loops", "q3"] == "No answer."
    (page,) = awkward.glob("out/feedback/=Zo*/tiny/tiny.html")
    assert "Since a&lt;b. &lt;script&gt;alert(1)" in page.read_text("utf-8")
    assert "not run: %pip" in page.read_text("utf-8")
    assert (awkward / "out/marks.csv").read_bytes().startswith(b"\xef\xbb\xbfstudent,question,")


@pytest.mark.parametrize(
    ("own", "cells"), [("a = 1", ["a = 1", "b = 2"]), ("", ["b = 2"])], ids=["split", "below"]
)
def test_a_study_may_be_split_over_cells_or_typed_below_its_own(course, tmp_path, own, cells):
    sheet = course / "student/3_project/3_project.ipynb"
    hand_in(
        sheet, tmp_path / "it", lambda c: c.insert(-2, new_code_cell("b = 2")), q6_experiment=own
    )
    filled, notes = fill_in(nbformat.read(sheet, as_version=4), read_cells(tmp_path / "it"))
    start = [cell.id for cell in filled.cells].index("q6_experiment")
    assert ([cell.source for cell in filled.cells[start:-2]], notes) == (cells, [])


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux tells a held process from a sleeping one")
@pytest.mark.parametrize("is_linux", [True, False])
def test_a_process_that_is_kept_from_running_uses_none_of_its_time(monkeypatch, is_linux):
    """Being held stands in for a machine so busy that the process gets no turn at all."""
    monkeypatch.setattr(psutil, "LINUX", is_linux)
    load = {}  # as each stopwatch sees it
    monkeypatch.setattr(psutil, "cpu_percent", lambda: load.get(threading.current_thread(), 0))
    held, sleeping, looping = processes = [
        subprocess.Popen([sys.executable, "-S", "-c", code])
        for code in ("while True: pass", "import time; time.sleep(600)", "while True: pass")
    ]
    try:
        held.send_signal(signal.SIGSTOP)
        with Stopwatch(held.pid, 0.2, threading.Event()) as waited:
            load[waited._thread] = 100
            for process in (sleeping, looping):
                with Stopwatch(process.pid, 0.3, threading.Event()) as stopwatch:
                    process.wait()
                assert stopwatch.has_run_out
        assert not waited.has_run_out and held.poll() is None
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_the_cells_of_set_up_are_those_that_need_no_answer():
    expected = {"1_particles": [1], "2_nudging": [1, 16], "3_project": [1]}
    for name, numbers in expected.items():
        cells = nbformat.read(ROOT / "assignments" / name / f"{name}.ipynb", as_version=4).cells
        ids = [f"{name}_{number}" for number in numbers]
        sources = {cell.source for cell in cells if cell.metadata.nbgrader.grade_id in ids}
        assert set_up_cells(cells) == sources and len(sources) == len(numbers)


def test_a_cell_of_set_up_may_take_longer_than_the_limit(tmp_path):
    cells = [new_code_cell(f"__import__('time').sleep({seconds})") for seconds in (2, 600)]
    cells[0].metadata[SET_UP] = True
    run_cells(new_notebook(cells=cells), tmp_path, 0.3)
    assert list(map(first_error, cells)) == ["", "Stopped: a cell ran for more than 0.3 seconds"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such limit")
def test_the_limit_on_open_files_is_raised_or_else_fewer_jobs_run(monkeypatch, capsys):
    limits = []
    monkeypatch.setattr("resource.getrlimit", lambda _: limits[-1])
    monkeypatch.setattr("resource.setrlimit", lambda _, new: limits.append(new))
    monkeypatch.setattr(psutil.Process, "num_fds", lambda _: 10)
    limits.append((256, 10_000))
    assert make_room_for(16) == 16 and limits[-1][0] > 10 + 16 * 29
    limits.append((256, 256))
    assert make_room_for(16) == 5 and "5 at a time" in capsys.readouterr().out
    limits.append((40, 40))
    with pytest.raises(UsageError, match="ulimit -n"):
        make_room_for(1)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such limit")
def test_a_class_is_marked_in_a_shell_that_allows_few_open_files(course, tmp_path):
    sheet = tiny_class(course, tmp_path)
    for student in "ABC":
        hand_in(sheet, tmp_path / "in" / student / "tiny.ipynb", **RIGHT)
    command = [sys.executable, ROOT / "paper_replication.py", "--mark", "in", "--jobs", "3"]
    command += ["--source", "set", "--out", "out"]
    subprocess.run(
        ["sh", "-c", 'ulimit -n 80; exec "$@"', "sh", *command], cwd=tmp_path, check=True
    )
    assert marks(tmp_path).groupby("student").points.sum().tolist() == [3, 3, 3]


def test_nobody_is_marked_by_a_test_that_the_solutions_fail(course, tmp_path, capsys):
    hand_in(tiny_class(course, tmp_path), tmp_path / "in/right/tiny.ipynb", **RIGHT)
    source = tmp_path / "set/instructor/tiny/tiny.ipynb"
    hand_in(source, source, q2="import a_missing_library")
    assert mark(tmp_path) == 1
    assert "fail q2: ModuleNotFoundError" in capsys.readouterr().err
    assert not (tmp_path / "out/marks.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--mark in --out out", "needs --source"),
        ("--mark in --source in --out out", "not a folder that `varnpf --assignments` wrote"),
        ("--mark gone --source set --out out", "is not a folder"),
        ("--mark in --source set --out in/marks", "apart from the hand-ins"),
        ("--mark in --source set --out set", "holds other files"),
        ("--mark in --source set --out out --only tini", "Did you mean tiny?"),
        ("--mark in --source set --out out --quick", "cannot be used with --quick"),
        ("--mark in --source set --out out --jobs 0", "--jobs takes a number"),
        ("--mark in --source set --out out --choose other.ipynb", "fits 0 notebooks"),
        ("--mark set/nbgrader_config.py --source set --out out", "is not a zip"),
        ("--show-hidden-tests", "belong with --mark"),
        ("--assignments set --out out", "cannot be used with --out"),
        ("--no-answers", "belongs with --copy-notebooks"),
    ],
)
def test_a_bad_request_is_refused(course, tmp_path, monkeypatch, capsys, arguments, message):
    hand_in(tiny_class(course, tmp_path), tmp_path / "in/right/tiny.ipynb", **RIGHT)
    monkeypatch.chdir(tmp_path)
    before = snapshot(tmp_path)
    assert varnpf(*arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert snapshot(tmp_path) == before
