"""Stored outputs quote their seconds from one file, which only --update-timings rewrites."""

import shutil
import subprocess
import sys

import pytest
from tiny import ROOT, saving, snapshot, write_notebook

from varnpf_companion.report import timings

OLD = "# A comment\nstudy,name,value\nother,PF,7\nrace,PF,1.5\nrace,gone,2\n"


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(timings, "FILE", tmp_path / "timings.csv")
    for name in (timings.UPDATE, timings.MEASURE, "VARNPF_SHARED"):
        monkeypatch.delenv(name, raising=False)
    timings.FILE.write_text(OLD)
    return timings.FILE


def test_the_file_is_quoted_and_left_alone(file):
    assert timings.recorded("race", {"PF": 9.0, "new": 3.0}) == {"PF": 1.5, "new": 3.0}
    assert file.read_text() == OLD


def test_an_update_replaces_a_study_once_in_a_run(file, tmp_path, monkeypatch):
    monkeypatch.setenv(timings.UPDATE, "1")
    monkeypatch.setenv("VARNPF_SHARED", str(tmp_path / "shared"))
    assert timings.recorded("race", {"PF": 0.12345}) == {"PF": 0.123}
    assert timings.recorded("race", {"PF": 9.0, "#2, NA": 4.0}) == {"PF": 0.123, "#2, NA": 4.0}
    monkeypatch.delenv(timings.UPDATE)
    measured = dict.fromkeys(["PF", "#2, NA", "gone"], 0.0)
    assert timings.recorded("race", measured) == {"PF": 0.123, "#2, NA": 4.0, "gone": 0.0}
    assert file.read_text().startswith("# A comment\nstudy,name,value\nother,PF,7\n")


@pytest.mark.slow
def test_only_the_explicit_command_changes_a_clone(tmp_path):
    clone = tmp_path / "clone"
    for name in ("varnpf", "varnpf_companion"):
        shutil.copytree(ROOT / name, clone / name)
    shutil.copy(ROOT / "paper_replication.py", clone)
    file = clone / "varnpf_companion/report/timings.csv"
    file.write_text(OLD)
    cells = [
        "from varnpf_companion.report.timings import recorded\n"
        "(seconds := recorded('race', {'PF': 4.0}))",
        saving("seconds.txt", "seconds['PF']"),
    ]

    def run(*arguments):
        command = [sys.executable, "paper_replication.py", "--no-site", "--jobs", "1", *arguments]
        return subprocess.run(command, cwd=clone).returncode

    write_notebook(clone, "01_first", *cells, "1 / 0")
    assert run("--update-timings") == 1
    assert file.read_text() == OLD

    path = write_notebook(clone, "01_first", *cells)
    before = snapshot(clone / "notebooks")
    assert run("--paper") == run("--quick") == 0
    assert (clone / "figures/seconds.txt").read_text() == "1.5"
    assert (clone / "build/quick/figures/seconds.txt").read_text() == "4.0"
    assert all(name.read_bytes() == content for name, content in before.items())

    assert run("--update-timings") == 0
    assert file.read_text().endswith("other,PF,7\nrace,PF,4\n")
    assert (clone / "figures/seconds.txt").read_text() == "4.0"
    assert "{'PF': 4.0}\"" in path.read_text()
