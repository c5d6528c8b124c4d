"""The command's --compare: check the request, and run the notebook that compares filters."""

import argparse
import os
import sys
from pathlib import Path

from .. import material
from ..display import manuscript
from ..errors import UsageError
from ..study import contenders
from . import request
from .destination import choose_destination, prepare
from .driver import run_notebooks
from .parameters import read_parameters
from .plan import Plan

NOTEBOOK = Path("notebooks", "14_compare.ipynb")
_FILES = [
    *(f"compare.{kind}" for kind in ("csv", "md", "tex")),
    *(f"compare_{name}.{kind}" for name in ("paths", "errors") for kind in ("pdf", "png")),
]


def run_comparison(flags: argparse.Namespace, source: Path) -> None:
    """Carry out ``--compare``, with any ``--problem`` and ``--tune``."""
    path = source / NOTEBOOK
    if not path.exists():  # a copy from an earlier release
        path = material.default_source() / NOTEBOOK
    declared = read_parameters(path)
    checked = request.read(flags, declared)
    (comparison,) = checked.comparisons
    values = {each.name: each.default for each in declared} | checked.given
    try:
        manuscript.check_view(comparison, values["component"], values["cost"])
    except ValueError as error:
        raise UsageError(str(error)) from None
    destination = choose_destination(source, checked.out, {"filters"})
    request.try_briefly(checked)
    prepare(destination, [path], site=False, article=False, figures=_FILES)

    plan = Plan(
        notebooks=[path],
        make={},
        given={},
        overrides={path: checked.given},
        changed=set(checked.given),
        changed_settings=set(checked.given),
        destination=destination,
        fresh=flags.fresh,
        update_notebooks=False,
        update_timings=False,
        article=False,
        site=False,
        is_compiled=True,
    )
    os.environ[contenders.WORKING] = str(Path.cwd())
    try:
        run_notebooks(plan)
    finally:
        del os.environ[contenders.WORKING]

    executed = destination.notebooks / path.name
    outputs = [
        each
        for cell in material.read_notebook(executed)["cells"]
        for each in cell.get("outputs", [])
    ]
    for output in outputs:
        if "text/html" in output.get("data", {}):  # the table
            print("", "".join(output["data"]["text/plain"]).replace("\\", ""), sep="\n")
    for output in outputs:
        for line in "".join(output.get("text", "")).splitlines():
            if line.startswith("Warning: "):
                print(f"varnpf: warning: {line.removeprefix('Warning: ')}", file=sys.stderr)
    print(f"Table: {destination.figures / 'compare'}.csv, .md and .tex")
    print("Figures: compare_paths and compare_errors, as .pdf and .png, in the same folder")
    print(f"Notebook: {executed}")
    print(f"Runs, kept for next time: {destination.runs}")
