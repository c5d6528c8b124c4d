"""Tiny notebooks, and other helpers for the tests of the command, the checks and the site."""

import ast
import os
import subprocess
import sys
import textwrap
from importlib.util import resolve_name
from pathlib import Path

import nbformat
from IPython.core.inputtransformer2 import TransformerManager
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, str(ROOT / "paper_replication.py")]

PAPER_FIGURES = "fig1_attractor fig2_schematic fig3_first_interval fig4_state_x fig5_nudging"
PAPER_TABLES = "table1_single_run table2_monte_carlo table3_initial_conditions"

PARAMETERS = """\
seed = 0  # seed of every draw
quick = False  # a smoke run
runs = 100  # runs per study
jobs = -1  # worker processes
scheduler = None  # address of a cluster
step = 0.01  # time step
sizes = (10, 30)  # ensemble sizes
start = [1.5, -1.5, 25]  # initial state
label = "a # b"  # a name"""


def write_notebook(source, name, *code, text="# A lesson"):
    """Write source/notebooks/NAME.ipynb: some text, the parameters, and cells of code."""
    cells = [new_markdown_cell(text), new_code_cell(PARAMETERS, metadata={"tags": ["parameters"]})]
    cells += [new_code_cell(textwrap.dedent(cell).strip()) for cell in code]
    path = source / "notebooks" / f"{name}.ipynb"
    path.parent.mkdir(parents=True, exist_ok=True)
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(new_notebook(cells=cells, metadata={"kernelspec": kernel}), path)
    return path


def write_article(source, text):
    """Write source/article/article.typ, and a stand-in for the stored PDF."""
    (source / "article").mkdir(parents=True, exist_ok=True)
    (source / "article" / "article.typ").write_text(text, "utf-8")
    (source / "article" / "article.pdf").write_text("the stored article")


def saving(name, expression):
    """Code that saves a file as the output helpers do, without their seconds of imports."""
    return (
        "import os, pathlib\n"
        f"file = pathlib.Path(os.environ['VARNPF_FIGURES'], {name!r})\n"
        "file.parent.mkdir(parents=True, exist_ok=True)\n"
        f"_ = file.write_text(str({expression}))"
    )


def drive(source, *arguments, **options):
    """Run the command on the notebooks in `source`, from the folder above it."""
    command = [*COMMAND, "--source", source, *arguments]
    options["encoding"] = os.environ.get("PYTHONIOENCODING")  # conftest.py may have set it
    return subprocess.run(command, cwd=source.parent, capture_output=True, text=True, **options)


def imported_names(path):
    """The full name of all that a module or a notebook imports."""
    if path.suffix == ".ipynb":
        cells = [c.source for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code"]
        code = "\n".join(map(TransformerManager().transform_cell, cells))
    else:
        code = path.read_text("utf-8")
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def snapshot(folder):
    """The content of every file under a folder."""
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
