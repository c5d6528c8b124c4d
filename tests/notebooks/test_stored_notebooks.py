"""The committed notebooks read well without being run, and match the committed tables."""

import re

import nbformat
import pytest
from tiny import PAPER_FIGURES, PAPER_TABLES, ROOT

from varnpf_companion.material import PAPER, find_notebooks, material_files
from varnpf_companion.runner.parameters import read_parameters

SHARED_DEFAULTS = {"seed": 0, "quick": False, "runs": 100, "jobs": -1, "scheduler": None}
MACHINE_PATH = re.compile(
    rf"(?<![\w.+/])(?:/(?:home|Users|root|tmp|private|var|opt)/|{re.escape(str(ROOT))}/)\w"
    r"|site-packages|ipykernel_\d|\b[A-Z]:\\+Users"
)

each_notebook = pytest.mark.parametrize("path", find_notebooks(ROOT), ids=lambda path: path.stem)


def cells_of(path):
    return nbformat.read(path, as_version=4).cells


def outputs_of(path):
    return [output for cell in cells_of(path) for output in cell.get("outputs", [])]


def test_the_driver_runs_every_notebook():
    assert find_notebooks(ROOT) == sorted(ROOT.glob("notebooks/*.ipynb")) != []


def test_the_papers_notebooks_are_there():
    names = [path.stem for path in find_notebooks(ROOT) if path.stem[:2] in PAPER]
    assert names == ["01_lorenz63", "05_var_npf", "06_monte_carlo", "07_replication_report"]


@each_notebook
def test_is_executed_in_order_and_small(path):
    # nbval would pass over a cell without an execution count, or one marked for it to ignore.
    code = [cell for cell in cells_of(path) if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert not [cell for cell in code if "nbval" in f"{cell.source}{cell.metadata}".lower()]
    assert not [output for output in outputs_of(path) if output.output_type == "error"]
    assert path.stat().st_size < 1_000_000


@each_notebook
def test_has_one_documented_parameters_cell(path):
    tags = [tag for cell in cells_of(path) for tag in cell.metadata.get("tags", [])]
    assert tags.count("parameters") == 1
    assert "injected-parameters" not in tags
    parameters = read_parameters(path)
    assert {"seed", "quick"} <= {parameter.name for parameter in parameters}
    for parameter in parameters:
        assert parameter.help, f"{parameter.name} needs a comment on its line"
        assert parameter.default == SHARED_DEFAULTS.get(parameter.name, parameter.default)


@each_notebook
def test_every_image_has_alt_text(path):
    for output in outputs_of(path):
        for kind in output.get("data", {}):
            if kind.startswith("image/"):
                assert output.metadata.get(kind, {}).get("alt"), output.data.get("text/plain")
    assert not [cell.source for cell in cells_of(path) if "![](" in cell.source]


@each_notebook
def test_saved_tables_are_the_ones_shown(path):
    # nbval compares what is shown with a new run, so this carries its verdict over to the files.
    for output in outputs_of(path):
        for label, kind in [("table", "text/plain"), ("text", "text/markdown")]:
            if name := output.get("metadata", {}).get(label):
                saved = (ROOT / "figures" / f"{name}.md").read_text("utf-8")
                assert saved.strip() == output.data[kind].strip(), "run `make notebooks`"


def test_only_the_papers_outputs_are_on_top_of_figures():
    expected = {f"{name}.{kind}" for name in PAPER_FIGURES.split() for kind in ("pdf", "png")}
    expected |= {f"{name}.{kind}" for name in PAPER_TABLES.split() for kind in ("csv", "md", "tex")}
    stored = {path.name for path in material_files(ROOT, ["figures/*"])}
    assert {name for name in stored if not name.startswith("compare")} == expected | {"claims.csv"}


def test_no_path_of_a_machine_is_stored():
    kinds = (".ipynb", ".md", ".csv", ".tex", ".typ")
    texts = (path for path in material_files(ROOT) if path.suffix in kinds)
    assert [path.name for path in texts if MACHINE_PATH.search(path.read_text("utf-8"))] == []
