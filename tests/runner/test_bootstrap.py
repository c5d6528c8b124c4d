"""paper_replication.py in a fresh clone, with a real venv and pip, and packages made up here."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from tiny import ROOT

from varnpf_companion.runner import bootstrap

pytestmark = pytest.mark.slow

PROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]

[project]
name = "varnpf"
version = "1"
dependencies = ["madeup>=1"]
optional-dependencies = { dev = [] }
"""
# As hatchling does, it points to the clone by a full path in UTF-8.
BACKEND = """
import shutil

def build_editable(folder, *_, **__):
    shutil.copy("varnpf-1-py3-none-any.whl", folder)
    return "varnpf-1-py3-none-any.whl"
"""
COMMAND = """
import sys, madeup

def main():
    print("ran", sys.argv[1:], madeup.VERSION)
    return 7
"""


def write_wheel(folder, name, version, files):
    info = f"{name}-{version}.dist-info"
    files[f"{info}/METADATA"] = f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    files[f"{info}/WHEEL"] = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
    files[f"{info}/RECORD"] = "".join(f"{path},,\n" for path in files)
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for path, text in files.items():
            wheel.writestr(path, text)


@pytest.fixture
def clone(tmp_path):
    folder = tmp_path / "Ángela's clone"
    runner = Path("varnpf_companion/runner")
    needed = ["__init__.py", "errors.py", "legacy/paths.py", "runner/bootstrap.py"]
    for name in ["paper_replication.py", *(f"varnpf_companion/{name}" for name in needed)]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    (folder / runner / "cli.py").write_text(COMMAND)
    (folder / "pyproject.toml").write_text(PROJECT)
    (folder / "backend.py").write_text(BACKEND)
    (folder / "requirements.lock").write_text("madeup==1\n")
    write_wheel(folder, "varnpf", 1, {"_varnpf.pth": str(folder)})
    for version in (1, 2):
        write_wheel(tmp_path, "madeup", version, {"madeup.py": f"VERSION = {version}"})
    return folder


def start(clone, *arguments, online=True, before=""):
    """Run the script with a Python that has no packages. pip reads only the test's folder."""
    environment = {name: value for name, value in os.environ.items() if name[:4] != "PIP_"}
    environment.pop("PYTHONPATH", None)
    environment |= {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1", "PYTHONUTF8": "1"}
    if online:
        environment["PIP_FIND_LINKS"] = clone.parent.as_uri()
    code = f"import sys, runpy\n{before}\nrunpy.run_path('paper_replication.py', None, '__main__')"
    command = [sys.executable, "-S", "-c", code, *arguments]
    return subprocess.run(
        command, cwd=clone, env=environment, capture_output=True, encoding="utf-8"
    )


def assert_one_sentence(result, fix):
    assert result.returncode == 1
    assert len(result.stderr.splitlines()) == 1
    assert fix in result.stderr


def test_the_life_of_an_environment(clone):
    assert_one_sentence(start(clone, "--make", online=False), "check the network")

    first = start(clone, "--make", "a b")
    assert first.returncode == 7, first.stderr
    assert first.stdout.index("Installing") < first.stdout.index("ran ['--make', 'a b'] 1")
    assert start(clone, online=False).stdout == "ran [] 1\n"

    # Any folder finds the clone, by a path that every code page can read.
    (link,) = clone.glob(".venv/**/_varnpf.pth")
    assert link.read_bytes().isascii()
    assert (link.parent / link.read_text()).samefile(clone)

    # An interruption has left half a package.
    (clone / ".venv/.installed").write_text("unfinished")
    (link.parent / "madeup.py").unlink()
    assert start(clone).stdout.endswith("ran [] 1\n")

    (clone / "requirements.lock").write_text("madeup==2\n")
    assert start(clone).stdout.endswith("ran [] 2\n")

    (clone / ".venv/.installed").unlink()  # as if the user had installed it
    assert start(clone, online=False).stdout == "ran [] 2\n"


def test_a_python_that_has_the_packages_installs_nothing(clone):
    packages = clone.parent / "madeup-2-py3-none-any.whl"
    result = start(clone, online=False, before=f"sys.path.append({str(packages)!r})")
    assert result.stdout == "ran [] 2\n"
    assert not (clone / ".venv").exists()


@pytest.mark.parametrize(
    ("before", "fix"),
    [
        ("sys.version_info = (3, 10, 9)", "Python 3.11 or later"),
        ("sys.modules['ensurepip'] = None", "-venv"),
        ("sys.modules['venv'] = None", "-venv"),
    ],
)
def test_a_python_that_cannot_install_is_told_the_fix(clone, before, fix):
    assert_one_sentence(start(clone, "--make", before=before), fix)
    assert not (clone / ".venv").exists()


def test_a_folder_that_is_not_ours_is_left_alone(clone):
    (clone / ".venv").mkdir()
    (clone / ".venv/notes.txt").write_text("mine")
    assert_one_sentence(start(clone, "--make"), "rename or delete it")
    assert [path.name for path in (clone / ".venv").iterdir()] == ["notes.txt"]


def test_help_does_not_wait_for_an_installation(clone):
    assert start(clone, "--help").stdout.strip() == bootstrap._FIRST_STEPS
    assert not (clone / ".venv").exists()
