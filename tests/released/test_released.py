"""What the releases offered still works, and nothing new leans on what is kept for it.

tests/released holds their notebooks, without outputs, and release 0.1's map of the paper.
"""

import json
import pkgutil
import re
import shutil
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import pandas as pd
import pytest
from tiny import ROOT, imported_names, snapshot

from varnpf_companion import manifest
from varnpf_companion.display import show, sliders
from varnpf_companion.material import find_notebooks
from varnpf_companion.runner.cli import main
from varnpf_companion.runner.destination import Destination, prepare
from varnpf_companion.study import attractor, outputs

RELEASED = ROOT / "tests" / "released"
OLD_PATH = re.compile(
    r"(varnpf\.(paper|report|course|beyond|runner)|varnpf_companion\.legacy(?!\.paths))\b"
)


@pytest.mark.slow
def test_the_released_notebooks_run(run_quickly, tmp_path):
    # One process: starting workers would cost more than these small studies do.
    run_quickly(RELEASED, "--jobs", "1")
    notebooks = json.loads((tmp_path / "manifest.json").read_bytes())["notebooks"]
    assert len(notebooks) == 11
    saved = {name.split(".")[0] for entry in notebooks.values() for name in entry["files"]}
    promised = re.findall(r"`(fig\d\w+|table\d\w+|claims)`", paper_map())
    assert len(promised) == 9
    assert set(promised) <= saved


@pytest.mark.slow
def test_the_notebooks_of_0_2_run(run_quickly, tmp_path):
    run_quickly(RELEASED / "copy_0.2", "--jobs", "1")  # their cells of code
    assert len(json.loads((tmp_path / "manifest.json").read_bytes())["notebooks"]) == 11
    for name in ("table2_monte_carlo.csv", "fig4_state_x.pdf", "claims.csv", "long/rmse.csv"):
        assert (tmp_path / "figures" / name).exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", find_notebooks(RELEASED / "copy_0.3"), ids=lambda path: path.stem)
def test_a_notebook_of_0_3_runs(path, shared_runs, tmp_path_factory, monkeypatch):
    # No kernel, no rendering and shared runs: those are most of the cost of a quick run.
    out = tmp_path_factory.getbasetemp() / "copy_0.3"
    monkeypatch.setenv(outputs.RUNS, str(shared_runs))
    monkeypatch.chdir(path.parent)
    monkeypatch.setattr(outputs, "current", outputs.Outputs())
    monkeypatch.setattr(show, "render", lambda fig, kind, dpi: b"")
    for module in (show, sliders):
        monkeypatch.setattr(module, "figure_output", lambda fig, alt: ({"text/plain": alt}, {}))
    variables = {"__name__": "__main__"}
    matplotlib.use("agg")
    with matplotlib.rc_context():
        for cell in nbformat.read(path, as_version=4).cells[1:]:  # its title, and then its code
            exec(cell.source, variables)
            if "parameters" in cell.metadata.get("tags", []):
                variables.update(quick=True, jobs=1, save_to=out)
    plt.close("all")
    for name in re.findall(r'"((?:fig|table)\d_\w+)\\"', path.read_text("utf-8")):
        assert list(out.glob(f"figures/{name}.*"))


@pytest.mark.slow
def test_a_sweep_of_0_3_is_made_again_in_its_folder_and_its_runs_are_left(tmp_path):
    out = shutil.copytree(RELEASED / "out_0.3", tmp_path / "out")  # see its README
    runs = snapshot(out / "runs")
    before = manifest.read(out)
    sweep = pd.read_csv(out / "figures/sweep.csv").query("quantity != 'seconds'")

    flags = ["-f", str(out / "settings.yaml"), "--out", str(out)]
    assert main(["--sweep", "rollback", "10,90", "--fresh", *flags]) == 0
    again = pd.read_csv(out / "figures/sweep.csv").query("quantity != 'seconds'")
    pd.testing.assert_frame_equal(again[list(sweep)], sweep, rtol=1e-4)
    assert len(runs) == 3 and runs.items() < snapshot(out / "runs").items()
    assert manifest.read(out)["notebooks"] == before["notebooks"]
    assert manifest.read(out)["files"].keys() == before["files"].keys()
    assert manifest.foreign_files(out, before["files"]) == []


def test_an_output_folder_of_0_2_is_known_as_ours(tmp_path):
    out = shutil.copytree(RELEASED / "out_0.2", tmp_path / "out")  # a few of its files
    destination = Destination(out, out / "figures")
    prepare(destination, [], site=True, article=True, figures=["table2_monte_carlo.csv"])
    before = manifest.read(out)["notebooks"]
    manifest.record(out, {}, {"seed": 1}, ["sweep.csv"])
    assert manifest.read(out)["notebooks"] == before
    assert len(before) == 4


def paper_map():
    return (RELEASED / "paper-map.md").read_text("utf-8")


def public_names():
    names = set(re.findall(r"`(\w+(?:\.\w+)+)`", paper_map()))
    return sorted(name for name in names - {"filters.advance"} if "._" not in name)


@pytest.mark.parametrize("name", public_names())
def test_a_name_in_the_map_of_the_paper_resolves(name):
    assert pkgutil.resolve_name(f"varnpf.{name}") is not None


@pytest.mark.parametrize("name", ["doubling_time", "lobe_time"])
def test_a_time_scale_is_still_a_pair_by_its_old_path(name):
    estimate = getattr(attractor, name)(0, 5, 20)
    old = pkgutil.resolve_name(f"varnpf.paper.attractor.{name}")
    assert old(0, 5, 20) == (estimate.value, estimate.standard_error)


def test_the_companions_sharing_is_still_found():
    moved = pkgutil.resolve_name("varnpf_companion.sharing")
    assert moved.__name__.endswith("paper.outputs")


@pytest.mark.slow
def test_the_library_imports_nothing_of_the_companion():
    code = "import sys, varnpf; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "varnpf.filters" in modules
    assert [name for name in modules if "companion" in name or OLD_PATH.match(name)] == []


@pytest.mark.slow
def test_nothing_new_imports_legacy_or_an_old_path():
    def leaning(paths):
        return [path for path in paths if any(map(OLD_PATH.match, imported_names(path)))]

    legacy = set(ROOT.glob("varnpf_companion/legacy/**/*.py"))
    patterns = ("*.py", "varnpf*/**/*.py", "benchmarks/*.py", "tests/**/test_*.py")
    modules = {path for pattern in patterns for path in ROOT.glob(pattern)} - legacy
    found = leaning([*sorted(modules), *find_notebooks(ROOT)])
    assert not found, " ".join(path.name for path in found)
    # The search does find both kinds of import.
    assert leaning(find_notebooks(RELEASED)) == find_notebooks(RELEASED)
    assert leaning(legacy)
