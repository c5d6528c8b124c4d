"""A saved file's label stays true: on a full disk, beside another writer, or in an old copy."""

import errno
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook
from tiny import ROOT, snapshot

import varnpf as vp
from varnpf_companion import manifest
from varnpf_companion.display import opening, show
from varnpf_companion.runner import driver
from varnpf_companion.runner.destination import Destination
from varnpf_companion.study import experiments, kept, outputs
from varnpf_companion.study.settings import PAPER, Settings


@pytest.fixture(autouse=True)
def as_in_jupyter(monkeypatch):
    monkeypatch.delenv(outputs.FIGURES, raising=False)
    monkeypatch.delenv(outputs.RUNS, raising=False)
    monkeypatch.setattr(outputs, "current", outputs.Outputs())


def labels(folder):
    files = json.loads((folder / "manifest.json").read_bytes())["files"]
    return {name: label["changed_settings"] for name, label in files.items()}


def failing(method, part, number):
    def fail(path, *arguments):
        if part in path.name:
            raise OSError(number, "Refused")
        return method(path, *arguments)

    return fail


@pytest.mark.parametrize("full_at", ["t.md", "t.csv", "manifest"])
def test_a_full_disk_leaves_the_old_files_under_the_old_label(tmp_path, monkeypatch, full_at):
    show.begin(PAPER, tmp_path)
    show.table([{"a": "old"}], "t")
    before = snapshot(tmp_path)
    show.begin(Settings(observed="x"), tmp_path)
    monkeypatch.setattr(Path, "write_bytes", failing(Path.write_bytes, full_at, errno.ENOSPC))
    with pytest.raises(OSError, match="Refused"):
        show.table([{"a": "new"}], "t")
    assert snapshot(tmp_path) == before


def test_a_file_that_cannot_be_replaced_keeps_its_label(tmp_path, monkeypatch):
    show.begin(PAPER, tmp_path)
    show.table([{"a": "old"}], "t")
    show.begin(Settings(observed="x"), tmp_path)
    monkeypatch.setattr(Path, "replace", failing(Path.replace, "t.csv", errno.EACCES))
    with pytest.raises(OSError, match="Refused"):
        show.table([{"a": "new"}], "t")
    assert labels(tmp_path) == {"t.md": {"observed": "x"}, "t.tex": {"observed": "x"}, "t.csv": {}}


def test_writers_that_share_a_folder_list_all_their_files(tmp_path):
    show.begin(PAPER, tmp_path)
    names = [f"{number}.csv" for number in range(12)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(outputs.save, names, names))
    assert labels(tmp_path).keys() == set(names)


def test_the_lock_of_a_killed_process_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(manifest, "_PATIENCE", 0.02)
    (tmp_path / ".manifest.json.lock").mkdir()
    manifest.record(tmp_path, {}, {}, ["a.csv"])
    assert [path.name for path in tmp_path.iterdir()] == ["manifest.json"]


def test_labels_give_the_subintervals_that_ran(tmp_path):
    settings = Settings(interval=0.02, final_time=0.02)
    show.begin(settings, tmp_path)
    filters = {"nPF": settings.filters()["nPF"]}
    table = kept.study("t", settings, filters, 2, 0)
    two = vp.monte_carlo(
        settings.problem(), [0.02], {"nPF": settings.build(vp.NudgedPF, subintervals=2)}, 2
    )
    assert table["rmse_norm"].equals(two["rmse_norm"])

    show.table(table[["run"]], "t")
    assert set(pd.read_csv(next(tmp_path.glob("runs/*.csv")))["subintervals"]) == {2}
    assert manifest.read(tmp_path)["parameters"]["subintervals"] == 2
    for name in ("t.csv", "t.md"):
        assert "subintervals = 2" in (tmp_path / "figures" / name).read_text("utf-8")


def test_a_notebook_of_0_3_refuses_a_new_setting_that_bears_on_it(monkeypatch):
    path = ROOT / "tests/released/copy_0.3/notebooks/06_monte_carlo.ipynb"
    given = {"regularisation": 10, "jitter": 0.0}
    notebook = parameterize_notebook(load_notebook_node(str(path)), given)
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    monkeypatch.setattr(opening, "_variables", lambda: {"In": cells, **given})
    shown = []
    monkeypatch.setattr(opening, "display", lambda data, **_: shown.append(data))
    short = Settings(final_time=0.5)
    show.begin(short)
    assert "ignores `regularisation = 10`" in shown[0]["text/markdown"]
    assert len(kept.study("pf", short, {"PF": vp.BootstrapPF(5)}, 2, 0)) == 2
    with pytest.raises(ValueError, match="regularisation would change this result"):
        experiments.table_study(2, 0, 1, None, settings=short)
    with pytest.raises(ValueError, match="regularisation would change this result"):
        experiments.single_run(0, settings=short)


@pytest.mark.parametrize(("picture", "is_left"), [(b"same", True), (b"other", False)])
def test_a_stored_pdf_is_left_while_its_picture_is_the_same(tmp_path, picture, is_left):
    for folder, png in [("figures", b"same"), ("staged", picture)]:
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "f.png").write_bytes(png)
        (tmp_path / folder / "f.pdf").write_text(folder)
    destination = Destination(tmp_path / "build", tmp_path / "figures")
    plan = SimpleNamespace(destination=destination, update_notebooks=False)
    assert driver._is_stored_already(plan, tmp_path / "staged", "f.pdf") == is_left
