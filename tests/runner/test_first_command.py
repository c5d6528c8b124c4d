"""--make with no names, --lab and --test."""

import nbformat
import pytest
from tiny import saving, snapshot, write_notebook

from varnpf_companion.material import CLONE, MAKEABLE
from varnpf_companion.runner import progress, tools
from varnpf_companion.runner.cli import main


@pytest.mark.slow
def test_it_names_all_eight_outputs_and_leaves_the_stored_ones(tmp_path, capfd):
    cells = [saving(f"{name}_new.csv", "seed") for name in MAKEABLE]
    path = write_notebook(tmp_path, "01_all", *cells, "raise RuntimeError('not asked for')")
    notebook = nbformat.read(path, as_version=4)
    for cell, name in zip(notebook.cells[2:], MAKEABLE, strict=False):
        cell.metadata.tags = [name]
    nbformat.write(notebook, path)
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures/fig1_new.csv").write_text("stored")
    stored = snapshot(tmp_path / "figures")

    assert main(["--make", "--source", str(tmp_path), "--jobs", "1"]) == 0
    assert snapshot(tmp_path / "figures") == stored
    assert len(list(tmp_path.glob("build/figures/*_new.csv"))) == 8
    lines = [line.strip() for line in capfd.readouterr().out.splitlines() if " made " in line]
    assert [line.split(",")[0] for line in lines] == [f"made {name}_new" for name in MAKEABLE]
    assert [line.endswith(" left") for line in lines] == [True] * 7 + [False]


def test_the_time_left_is_a_studys_own_and_that_of_later_outputs(tmp_path, monkeypatch):
    monkeypatch.setattr(progress.os, "cpu_count", lambda: 2)
    monkeypatch.setitem(progress._USUAL_SECONDS, "table3", 360)
    with progress.Progress("06", 3, tmp_path, ["table2", "table3"]) as shown:
        shown.start_cell(["table2", "table3"])
        shown.write("\rtables:  10%|#         | 10/100 [00:13<02:00,  1.0run/s]")
        assert shown.bar.postfix == "tables: 10/100, about 5 min left"


@pytest.fixture
def started(monkeypatch):
    """The programs that were asked for. Each fails if it is mypy."""
    programs = []

    class Program:
        def __init__(self, arguments, folder=CLONE):
            programs.append((arguments, folder))
            self.wait = lambda: int(arguments == ["mypy"])

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

    monkeypatch.setattr(tools, "_start", Program)
    return programs


@pytest.mark.parametrize("word", ["quick", "--quick"])
def test_pytest_gets_the_flags_that_follow(started, word):
    assert main(["--test", word, "-k", "a or b"]) == 0
    assert started[-1][0] == ["pytest", *tools.PARTS["quick"], "-k", "a or b"]


@pytest.mark.parametrize("words", [[], ["all"], ["lint"], ["-x"]])
def test_a_fault_of_style_or_types_fails_the_checks(started, words):
    assert main(["--test", *words]) == 1


def test_jupyterlab_opens_in_the_clone_or_the_source(started, tmp_path):
    assert main(["--lab", "--no-browser"]) == main(["--source", str(tmp_path), "--lab"]) == 0
    assert started == [(["jupyterlab", "--no-browser"], CLONE), (["jupyterlab"], tmp_path)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--test qick", "Did you mean quick?"),
        ("--make --test", "--test cannot be used with --make"),
        ("--seed 3 --lab", "--lab cannot be used with --seed"),
        ("--make --only 01", "cannot be used with --only"),
        ("--make --compare", "cannot be used with --make"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused(started, capsys, flags, message):
    assert main(flags.split()) == 2
    assert message in capsys.readouterr().err
    assert not started


def test_the_sites_wheel_says_where_the_assignments_are(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("varnpf_companion.coursework.course.default_source", lambda: tmp_path)
    assert main(["--assignments", str(tmp_path / "work")]) == 2
    assert "Use a clone" in capsys.readouterr().err
