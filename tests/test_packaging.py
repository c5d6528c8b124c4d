"""The package's descriptions of itself agree, and its wheel works on its own."""

import json
import os
import re
import subprocess
import sys
import tarfile
import tomllib
import venv
import zipfile
from collections import defaultdict
from itertools import chain
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name
from tiny import ROOT, imported_names, snapshot

import varnpf
from varnpf_companion.material import (
    LINKABLE,
    PACKAGE,
    files_of_a_copy,
    find_notebooks,
    material_files,
)
from varnpf_companion.runner.site import kit

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
EVERY_REQUIREMENT = list(chain(PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()))
IMPORT_EVERYTHING = """
import importlib, pkgutil, sys, varnpf_companion
modules = pkgutil.walk_packages(varnpf_companion.__path__, "varnpf_companion.")
for name in [*sys.argv[1:], "varnpf.paper.settings", *(module.name for module in modules)]:
    if ".coursework." not in name:  # which needs the course extra
        importlib.import_module(name)
"""


def system(sys_platform, platform_machine, python):
    """The values that decide a requirement's marker."""
    return {
        "sys_platform": sys_platform,
        "os_name": "nt" if sys_platform == "win32" else "posix",
        "platform_machine": platform_machine,
        "python_version": python,
        "python_full_version": f"{python}.0",
    }


LINUX = system("linux", "x86_64", "3.12")


def ranges(lines, where=LINUX):
    """The versions of each package that are allowed on a system."""
    allowed = defaultdict(SpecifierSet)
    for need in (Requirement(line) for line in lines if not line.startswith("#")):
        if need.name != "varnpf" and (not need.marker or need.marker.evaluate(where)):
            allowed[canonicalize_name(need.name)] &= need.specifier
    return dict(allowed)


def test_the_conda_environment_matches_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    *from_pip, package = pip["pip"]
    assert package == "--editable ."
    expected = ranges([*PROJECT["dependencies"], "pip", "python" + PROJECT["requires-python"]])
    assert ranges(conda + from_pip) == expected | {"nbval": ranges(EVERY_REQUIREMENT)["nbval"]}


@pytest.mark.parametrize("python", ["3.11", "3.12", "3.13", "3.14"])
@pytest.mark.parametrize(
    "machine", ["win32 AMD64", "darwin x86_64", "darwin arm64", "linux x86_64"]
)
def test_the_lock_pins_every_requirement_within_its_range(machine, python):
    lines = (ROOT / "requirements.lock").read_text().splitlines()
    assert not [line for line in lines if "://" in line or line.startswith("-")]
    where = system(*machine.split(), python)
    pins = ranges(lines, where)
    assert {clause.operator for pin in pins.values() for clause in pin} == {"=="}
    for name, allowed in ranges(EVERY_REQUIREMENT, where).items():
        (pin,) = pins[name]
        assert allowed.contains(pin.version, prereleases=True), name


def test_no_floor_would_replace_a_package_of_colab():
    installed = ranges((ROOT / "tests/colab.txt").read_text().splitlines())
    required = ranges(EVERY_REQUIREMENT)
    assert {"ipython", "ipykernel", "numpy", "numba"} <= installed.keys() & required.keys()
    for name in installed.keys() & required.keys():
        (pin,) = installed[name]
        assert pin.version in required[name], name


def test_there_is_one_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == PROJECT["version"] == varnpf.__version__


def for_students(wheel):
    """A wheel's files, without the assignments and what depends on hatchling's version."""
    with zipfile.ZipFile(wheel) as archive:
        names = [n for n in archive.namelist() if not re.search("/(assignments/|WHEEL|RECORD)", n)]
        return {name: re.sub(rb"^Metadata-Version: .*", b"", archive.read(name)) for name in names}


@pytest.mark.wheel
def test_the_wheel_runs_in_a_new_environment_and_an_empty_folder(tmp_path):
    folder = tmp_path / "dossier vidé"
    folder.mkdir()
    # Python compiles the few modules that are imported, which is quicker than pip compiling all.
    unset = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}

    def run(*command, status=0):
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done

    run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)  # by way of the sdist
    (wheel,) = tmp_path.glob("*.whl")
    (sdist,) = tmp_path.glob("*.tar.gz")
    with tarfile.open(sdist) as archive:
        assert {"Makefile", "paper_replication.py"} <= {Path(n).name for n in archive.getnames()}

    def names(folder, files):
        return [path.relative_to(folder).as_posix() for path in files]

    # Each file is there once, under the name by which it is found.
    library = (path for path in ROOT.glob("varnpf/**/*") if path.is_file())
    companion = (path for path in PACKAGE.rglob("*") if path.is_file())
    expected = names(ROOT, library)
    expected += [f"varnpf_companion/{name}" for name in names(PACKAGE, companion)]
    expected += [f"varnpf_companion/material/{name}" for name in names(ROOT, material_files(ROOT))]
    others = names(ROOT, material_files(ROOT, ["assignments/**/*", *LINKABLE]))
    others += ["pyproject.toml", "hatch_build.py"]
    expected += [f"varnpf_companion/material/{name}" for name in others]
    shipped, expected = (
        sorted(name for name in each if not re.search(r"/\.|__pycache__|\.dist-info/", name))
        for each in (zipfile.ZipFile(wheel).namelist(), expected)
    )
    assert shipped == expected

    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    pins = ["--constraint", ROOT / "requirements.lock"]  # chooses versions, and adds no package
    run(programs / "python", "-m", "pip", "install", "--quiet", "--no-compile", *pins, wheel)
    command = programs / "varnpf"
    # One notebook shows that the command works: nbval runs them all.
    assert run(command, "--only", "1", "--article").stderr == ""
    assert "needs a clone" in run(command, "--update-timings", status=2).stderr
    assert "needs nbgrader" in run(command, "--assignments", "work", status=2).stderr
    run(command, "--copy-notebooks", "course")
    # A library that the wheel forgets to require would be missed here.
    imports = {name.split(".")[0] for path in find_notebooks(ROOT) for name in imported_names(path)}
    run(programs / "python", "-c", IMPORT_EVERYTHING, *sorted(imports))

    assert sorted(path.name for path in folder.iterdir()) == ["build", "course"]
    out = folder / "build"
    assert list(json.loads((out / "manifest.json").read_bytes())["notebooks"]) == ["01_lorenz63"]
    assert (out / "figures" / "fig1_attractor.pdf").exists()
    (served,) = out.glob("html/**/article.pdf")
    assert served.read_bytes() == (out / "article" / "article.pdf").read_bytes()
    # The site's two files are those of a clone's site, and its wheel is the one just installed.
    kit.write_wheel(tmp_path / "kit")
    kit.write_course(ROOT, tmp_path / "kit")
    for name in (kit.WHEEL, kit.COURSE):
        (offered,) = out.glob(f"html/**/{name}")
        assert offered.read_bytes() == (tmp_path / "kit" / name).read_bytes(), name
    assert for_students(tmp_path / "kit" / kit.WHEEL) == for_students(wheel)
    pages = sorted(path.stem for path in out.glob("html/notebooks/*.html"))
    assert pages == [path.stem for path in find_notebooks(ROOT)]
    copied = snapshot(folder / "course")
    assert sorted(names(folder / "course", copied)) == sorted(
        map(Path.as_posix, files_of_a_copy(ROOT))
    )
    assert folder / "course/article/article.typ" in copied
