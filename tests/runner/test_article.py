"""The article is built from the run's outputs, never goes stale, and is the same each time."""

import shutil
import subprocess

import pytest
import yaml
from tiny import ROOT, saving, snapshot, write_article, write_notebook

from varnpf_companion.runner.article import build_article
from varnpf_companion.runner.cli import main
from varnpf_companion.runner.destination import Destination

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext on PATH"),
]

TEXT = """
#let verdict = csv("/figures/claims.csv").at(0).at(0)
#assert(verdict != "refuted", message: "the verdict has changed")
The claim is #verdict, and ours is #csv("/figures/beyond/ours.csv").at(0).at(0).
"""


def text_of(pdf):
    return subprocess.check_output(["pdftotext", "-layout", pdf, "-"], encoding="utf-8")


def run(source, *arguments):
    return main(["--source", str(source), "--no-site", *map(str, arguments)])


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "mes leçons"
    (folder / "figures" / "beyond").mkdir(parents=True)
    for name in ("claims.csv", "beyond/ours.csv"):
        (folder / "figures" / name).write_text("stored")
    write_notebook(folder, "01_first", saving("claims.csv", "'new'"))
    write_article(folder, TEXT)
    return folder


def test_it_reads_this_runs_outputs_over_the_stored_ones(source, tmp_path, capsys):
    before, out = snapshot(source), tmp_path / "out"
    (out / "figures" / "beyond").mkdir(parents=True)
    (out / "figures" / "beyond" / "ours.csv").write_text("left by a quick run")
    assert run(source, "--out", out) == 0
    assert "The claim is new, and ours is stored." in text_of(out / "article" / "article.pdf")
    assert f"Article: {out / 'article' / 'article.pdf'}" in capsys.readouterr().out
    assert snapshot(source) == before


def test_alone_it_runs_no_notebook_and_gives_the_same_bytes_anywhere(source, tmp_path):
    before, pdf = snapshot(source), source / "article" / "article.pdf"
    assert run(source, "--article") == 0
    assert "The claim is stored, and ours is stored." in text_of(pdf)
    assert snapshot(source) == before | {pdf: pdf.read_bytes()}
    assert b"CreationDate" not in pdf.read_bytes()

    moved = source.rename(tmp_path / "elsewhere")
    for _ in range(2):  # the second replaces the first
        assert run(moved, "--article", "--out", tmp_path / "out") == 0
    assert set(snapshot(tmp_path / "out").values()) == {
        (moved / "article/article.pdf").read_bytes()
    }


def test_the_machines_fonts_are_not_used(source, capsys):
    write_article(source, '#set text(font: "DejaVu Sans")\nText')  # Chromium brings this one
    assert run(source, "--article") == 0
    assert "unknown font family: dejavu sans" in capsys.readouterr().err


def test_a_changed_verdict_fails_the_run_and_leaves_the_old_article(source, capsys):
    write_notebook(source, "01_first", saving("claims.csv", "'refuted'"))
    assert run(source) == 1
    error = capsys.readouterr().err
    assert "assertion failed: the verdict has changed" in error
    assert " article/article.typ:3:" in error
    assert (source / "article" / "article.pdf").read_text() == "the stored article"


@pytest.mark.parametrize(
    ("arguments", "note"),
    [("--quick", "about the default parameters"), ("--only 1", "unless you add --article")],
)
def test_a_partial_or_changed_run_says_that_it_skips_the_article(source, capsys, arguments, note):
    assert run(source, *arguments.split()) == 0
    assert note in capsys.readouterr().out
    assert [pdf.read_text() for pdf in source.rglob("*.pdf")] == ["the stored article"]


def test_it_can_follow_a_partial_run(source):
    assert run(source, "--only", "1", "--article") == 0
    assert "The claim is new" in text_of(source / "article" / "article.pdf")


def test_out_cannot_replace_somebody_elses_article(source, tmp_path, capsys):
    write_article(tmp_path / "thesis", "Mine")
    assert run(source, "--out", tmp_path / "thesis") == 2
    assert "article.pdf is not the output of a run" in capsys.readouterr().err


def test_the_committed_article_is_current_and_has_at_most_twelve_pages(tmp_path):
    destination = Destination(tmp_path, tmp_path / "figures")
    assert build_article(ROOT, destination) == []
    text = text_of(ROOT / "article" / "article.pdf")
    assert text == text_of(destination.article), "run `make article`"
    assert 6 <= text.count("\f") <= 12


def test_the_article_names_this_release_and_versions_that_are_locked():
    edition = yaml.safe_load((ROOT / "article" / "edition.yml").read_text("utf-8"))
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert edition["version"] == citation["version"], "update it, and run `make article`"
    locked = (ROOT / "requirements.lock").read_text("utf-8").split()
    for name, version in edition["packages"].items():
        assert f"{name.lower()}=={version}" in locked
