"""The companion's rooms: few loose modules, imports that point one way, and every old path."""

import ast
import functools
import graphlib
import importlib
import importlib.util
import subprocess
import sys

import pytest
from tiny import ROOT

import varnpf_companion
from varnpf_companion.legacy.paths import MOVED

COMPANION = ROOT / "varnpf_companion"


@functools.cache
def imports_by_module():
    """Return the companion's modules, each with those of them that it imports, however late."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in COMPANION.rglob("*.py")
    }
    imports = {name: set() for name in files}
    for name, path in files.items():
        package = ".".join(path.parent.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                written = "." * node.level + (node.module or "")
                origin = importlib.util.resolve_name(written, package)
                members = {f"{origin}.{alias.name}" for alias in node.names}
                imports[name] |= {member if member in files else origin for member in members}
    return {name: imported & files.keys() for name, imported in imports.items()}


def room(module):
    return f"{module}.".split(".")[1]


def test_few_modules_are_loose_and_the_map_names_everything():
    loose = [path.stem for path in COMPANION.glob("*.py")]
    rooms = [path.parent.name for path in COMPANION.glob("*/__init__.py")]
    assert len(loose) <= 10
    for name in {*loose, *rooms} - {"__init__"}:
        assert name in varnpf_companion.__doc__


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter(imports_by_module()).prepare()  # raises CycleError


@pytest.mark.parametrize(("called", "callers"), [("runner", set()), ("coursework", {"runner"})])
def test_who_may_call_the_command_and_the_marking(called, callers):
    imports = imports_by_module()
    found = {room(name) for name in imports if called in map(room, imports[name])}
    assert found == {called, *callers}


def test_each_old_path_gives_the_new_module_itself_and_has_no_file():
    for old, new in MOVED.items():
        assert importlib.import_module(old) is importlib.import_module(f"varnpf_companion.{new}")
        assert not (ROOT / f"{old.replace('.', '/')}.py").exists()


@pytest.mark.slow
def test_every_module_of_every_release_imports():
    # The list has all that has ever lived in the companion, under each name that it had.
    modules = (ROOT / "tests/released/names/modules.txt").read_text("utf-8").split()
    code = "\n".join(f"import {name}" for name in modules)
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)
