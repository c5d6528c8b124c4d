"""The compile cache is hit, notices edits, needs no write access, and can be done without."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from varnpf.support import caching, compiled

pytestmark = pytest.mark.slow

INNER = "from .compiled import loop\n@loop\ndef rate():\n    return {}\n"
OUTER = "from .inner import loop, rate\n@loop\ndef twice():\n    return 2 * rate()\n"
CALL = """
from numba.core import event
from small.outer import twice
with event.install_recorder("numba:compile") as compiling:
    print([twice(), len(compiling.buffer) // 2])
"""
EVERYTHING = """
import warnings, varnpf as vp
from truth import EVERY_FILTER, Linear, quick
warnings.simplefilter("error")
own = Linear().problem(lambda x: (2 * x[1] - 0.5 * x[0], -0.7 * x[0] - 0.2 * x[1]))
answers = []
for problem in (own if __name__ == "__main__" else Linear().problem(), vp.paper_problem()):
    observations = vp.simulate(problem, [0.1, 0.2], 0).observations
    filters = [quick(kind, 3) for kind in EVERY_FILTER]
    filters.append(quick(vp.NudgedPF, 3, sensitivity="printed"))
    answers += [float(each.run(problem, observations, 0).log_likelihood) for each in filters]
print(answers)
"""


def python(code, folder, **environment):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | environment
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture
def package(tmp_path):
    """The package's bridge to numba with two tiny loops, which compile far sooner than its own."""
    folder = tmp_path / "small"
    folder.mkdir()
    shutil.copy(compiled.__file__, folder)
    shutil.copy(caching.__file__, folder)
    (folder / "checks.py").write_text("Array = object")
    (folder / "inner.py").write_text(INNER.format(1))
    (folder / "outer.py").write_text(OUTER)
    return folder


def test_the_cache_is_hit_until_another_file_is_edited(package, tmp_path):
    def value_and_compilations():
        return python(CALL, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    installed = sorted(package.rglob("*"))
    assert value_and_compilations() == [2, 2]
    assert value_and_compilations() == [2, 0]
    (package / "inner.py").write_text(INNER.format(5))
    assert value_and_compilations() == [10, 2]
    assert sorted(package.rglob("*")) == installed


def test_a_damaged_cache_is_written_anew(package, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    python(CALL, tmp_path, **cache)
    (index,) = tmp_path.rglob("outer*.nbi")
    (code,) = tmp_path.rglob("inner*.nbc")
    index.write_bytes(b"")
    code.write_bytes(code.read_bytes()[:100])
    assert python(CALL, tmp_path, **cache) == [2, 2]
    assert python(CALL, tmp_path, **cache) == [2, 0]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on a file's size")
def test_it_runs_on_a_full_disk(package, tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))"
    assert python(full + CALL, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == [2, 2]
    assert not list(tmp_path.rglob("*.nbc"))


def test_it_runs_where_nothing_can_be_written(package, tmp_path):
    # Permissions do not stop root, but nobody can make a folder where a file stands.
    (blocked := package / "__pycache__").touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked / "home"))
    assert python(CALL, tmp_path, **homes) == [2, 2]


def test_without_numba_the_same_loops_give_the_same_numbers():
    tests = Path(__file__).parents[1]
    plain = python(EVERYTHING, tests.parent, NUMBA_DISABLE_JIT="1", PYTHONPATH=str(tests))
    exec(EVERYTHING.replace('warnings.simplefilter("error")', ""), here := {"__name__": "here"})
    np.testing.assert_allclose(plain, here["answers"], atol=1e-6)
