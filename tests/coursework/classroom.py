"""A tiny assignment, and other helpers for the tests of marking. The hand-ins are made up."""

import csv
import io
import json
import zipfile

import jsonschema
import nbformat
import pandas as pd
import pytest
import sqlalchemy
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from tiny import ROOT

from varnpf_companion.coursework import autograde, course
from varnpf_companion.coursework.execution import error
from varnpf_companion.runner.cli import main

TINY = {  # the points and the source of each cell
    "intro": (None, "# Tiny\n## Doubling\nWrite $2x$."),
    "double": (
        None,
        "def double(x):\n    ### BEGIN SOLUTION\n    return 2 * x\n    ### END SOLUTION",
    ),
    "q1": (1, "### BEGIN HIDDEN TESTS\nassert double(3) == 6, 'Not 6.'\n### END HIDDEN TESTS"),
    "next": (None, "## Halving\nNow halve."),
    "halve": (
        None,
        "def halve(x):\n    ### BEGIN SOLUTION\n    return x / 2\n    ### END SOLUTION",
    ),
    "q2": (2, "assert halve(3) == 1.5"),
    "ask": (None, "## The reason\nWhy?"),
    "q3": (4, "Because. The rubric gives a point for each word."),
}
RIGHT = {"double": "def double(x): return x + x", "halve": "def halve(x): return x / 2"}


def varnpf(*arguments):
    return main(list(map(str, arguments)))


def mark(folder, *more, download="in"):
    where = "--source", folder / "set", "--out", folder / "out"
    return varnpf("--mark", folder / download, *where, *more)


def marks(folder):
    table = pd.read_csv(folder / "out/marks.csv", dtype={"student": str, "note": str})
    return table.fillna({"note": ""}).set_index(["student", "question"]).sort_index()


def hand_in(sheet, path, change=lambda cells: None, **sources):
    notebook = nbformat.read(sheet, as_version=4)
    for cell in notebook.cells:
        cell.source = sources.get(cell.id, cell.source)
    change(notebook.cells)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(notebook), "utf-8")


def write_tiny_course(folder):
    """A lecturer's own assignment, whose kernel has nothing to import."""
    cells = []
    for name, (points, source) in TINY.items():
        is_text, is_answer = source.endswith((".", "?")), name in (*RIGHT, "q3")
        cells.append((new_markdown_cell if is_text else new_code_cell)(source, id=name))
        about = {"grade": bool(points), "solution": is_answer, "locked": not is_answer}
        about |= {"points": points} if points else {}
        cells[-1].metadata.nbgrader = about | {"grade_id": name, "schema_version": 3}
    (folder / "instructor/tiny").mkdir(parents=True)
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(
        new_notebook(cells=cells, metadata=kernel), folder / "instructor/tiny/tiny.ipynb"
    )
    settings = (ROOT / "assignments/nbgrader_config.py").read_text()
    (folder / "nbgrader_config.py").write_text(settings + "c.Execute.timeout = 2\n")


def set_tiny_assignment(folder):
    """Write folder/set, with the tiny assignment's sheet and without our own assignments."""
    write_tiny_course(folder / "set")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(course, "default_source", lambda: folder)
        assert varnpf("--assignments", folder / "set") == 0


def write_zip(path, files, date=(2025, 3, 1, 12, 0, 0)):
    """`files` gives each name its content, or a pair of that and its date."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            content, its_date = content if isinstance(content, tuple) else (content, date)
            archive.writestr(zipfile.ZipInfo(name, its_date), content, zipfile.ZIP_DEFLATED)
    return path


DIALECT = sqlalchemy.create_engine("sqlite:///never-opened.db").dialect
STATEMENTS = {}


def create_engine(url, **options):
    """nbgrader makes an engine for every step. These share the SQL that they have compiled."""
    shared = {"compiled_cache": STATEMENTS}
    engine = sqlalchemy.create_engine(url, execution_options=shared, **options)
    engine.dialect = DIALECT  # which is part of a statement's key
    return engine


def validate(instance, schema):
    """As `jsonschema.validate`, which would check nbgrader's schema itself for every cell."""
    jsonschema.validators.validator_for(schema)(schema).validate(instance)


@pytest.fixture(scope="module", autouse=True)
def runs():
    """Run the cells in this process, and give the list of the notebooks that are run.

    It also spares nbgrader its repeated work. test_marking.py has nbgrader as it is.
    """
    notebooks = []

    def run_here(notebook, data, seconds, halt=None):
        notebooks.append(notebook)
        namespace = {"data": data, "seconds": seconds}
        for cell in notebook.cells:
            try:
                exec(cell.source if cell.cell_type == "code" else "", namespace)
            except TimeoutError:
                cell.outputs = [error("Stopped", f"a cell ran for more than {seconds} seconds")]
            except Exception as failure:
                cell.outputs = [error(type(failure).__name__, str(failure))]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(autograde, "run_cells", run_here)
        patch.setattr("nbgrader.api.get_alembic_version", lambda: "any")  # a process of seconds
        patch.setattr("nbgrader.api.create_engine", create_engine)
        patch.setattr(jsonschema, "validate", validate)
        yield notebooks


def submit(folder, name, download="in", **sources):
    hand_in(folder / "set/student/tiny/tiny.ipynb", folder / download / name, **RIGHT | sources)


def lines_of(folder, assignment="tiny"):
    text = (folder / "out/marks.csv").read_text("utf-8-sig")
    lines = [line for line in csv.DictReader(io.StringIO(text)) if line["assignment"] == assignment]
    return {(line["student"], line["question"]): line for line in lines}


def save(folder, lines, encoding="utf-8", **dialect):
    file = io.StringIO()
    columns = dict.fromkeys(column for line in lines for column in line)
    writer = csv.DictWriter(file, list(columns), **dialect)
    writer.writeheader()
    writer.writerows(lines)
    (folder / "out/marks.csv").write_bytes(file.getvalue().encode(encoding, errors="replace"))


def type_in(folder, student, question, lines=None, **cells):
    lines = lines or lines_of(folder)
    lines[student, question] |= cells
    save(folder, list(lines.values()))
