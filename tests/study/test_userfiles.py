"""A user's own file is loaded as it now stands, runs on workers, and never gets stale runs."""

import functools
import pickle
import subprocess
import sys

import cloudpickle
import pandas as pd
import pytest

import varnpf as vp
from varnpf_companion.study import fingerprints, kept, outputs
from varnpf_companion.study.userfiles import load

MINE = """\
from __future__ import annotations
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import helpers
import varnpf as vp

SCALE = float(Path(__file__).with_name("scale.txt").read_text()) * float(os.environ["GAIN"])

@dataclass(frozen=True)
class Shaken(vp.BootstrapPF):
    size: float = 1.0

    def resample(self, ensemble, rng):
        states, log_weights = super().resample(ensemble, rng)
        shake = helpers.twice(rng.normal(0, self.size * SCALE, states.shape))
        return vp.Ensemble(states + shake, log_weights)

def drift(x):
    return np.array([x[1], -helpers.twice(np.sin(x[0]))])

def pendulum():
    return vp.Problem(vp.Model(drift, 0.1), vp.Observer(1.0), [1.0, 0.0], 1.0)
"""
TIMES = [0.1, 0.2]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "my ideas: new"[: 8 if sys.platform == "win32" else None]
    folder.mkdir()
    (folder / "mine.py").write_text(MINE)
    (folder / "helpers.py").write_text("FACTOR = 2\ndef twice(x):\n    return FACTOR * x\n")
    (folder / "scale.txt").write_text("1")
    monkeypatch.setenv("GAIN", "1")
    monkeypatch.setenv(outputs.RUNS, str(tmp_path / "runs"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    return folder


def replace_in(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def study(folder, run=None, **options):
    run = run or functools.partial(kept.monte_carlo, "mine")
    filters = {"mine": load(f"{folder}/mine.py:Shaken")(5)}
    return run(vp.paper_problem(), TIMES, filters, 2, 0, progress=False, **options)


def assert_same_scores(first, second):
    pd.testing.assert_frame_equal(
        first.drop(columns="seconds"), second.drop(columns="seconds"), check_exact=True
    )


def test_an_unchanged_file_gives_the_same_objects(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.setenv("USERPROFILE", str(folder))
    assert load(f"{folder}/mine.py:Shaken") is load("~/mine.py:Shaken")
    assert "helpers" not in sys.modules


@pytest.mark.parametrize("name", ["numpy.py", "2nd try-b.v2.py", "no_suffix", "ünï.txt"])
def test_a_file_may_have_any_name(folder, name):
    (folder / name).write_text("import math\nvalue = math.floor(3.5)")
    assert load(f"{folder / name}:value") == 3


def test_two_folders_have_siblings_of_their_own(folder):
    for value in "12":
        (folder / value / "parts").mkdir(parents=True)
        (folder / value / "parts" / "inner.py").write_text(f"value = {value}")
        (folder / value / "mine.py").write_text("from parts.inner import value")
    assert [load(f"{folder / value}/mine.py:value") for value in "12"] == [1, 2]


@pytest.mark.parametrize(
    ("source", "spec", "message"),
    [
        ("", "other.py:A", "there is no file .*other.py"),
        ("", "bad.py", "as in mine.py:MyFilter"),
        ("", r"C:\ideas\bad.py", "as in mine.py:MyFilter"),
        ("import os\nFloored = Other = 1", "bad.py:Floor", "mean Floored.*are: Floored, Other."),
        ("a = 1\nb = (", "bad.py:a", "bad.py, line 2: SyntaxError"),
        ("a = 1\n\nimport absent_module", "bad.py:a", "bad.py, line 3: ModuleNotFoundError"),
        ("import helpers\nhelpers.twice(None)", "bad.py:a", "helpers.py, line 3: TypeError"),
        ("import sys\nsys.exit(0)", "bad.py:a", "line 2: it exits.*__main__"),
    ],
)
def test_an_error_names_its_cause(folder, monkeypatch, source, spec, message):
    monkeypatch.chdir(folder)
    (folder / "bad.py").write_text(source)
    with pytest.raises(ValueError, match=message):
        load(spec)


def patch_helper(folder, _):
    load(f"{folder}/mine.py:helpers").FACTOR = 3


def patch_method(folder, _):
    load(f"{folder}/mine.py:Shaken").resample = vp.BootstrapPF.resample


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda folder, _: replace_in(folder / "mine.py", "states + shake", "states - shake"),
        lambda folder, _: replace_in(folder / "helpers.py", "2", "3"),
        lambda folder, _: replace_in(folder / "scale.txt", "1", "3"),
        lambda _, monkeypatch: monkeypatch.setenv("GAIN", "3"),
        patch_helper,
        patch_method,
    ],
)
def test_runs_are_kept_until_anything_changes(folder, monkeypatch, change):
    before = study(folder)
    pd.testing.assert_frame_equal(study(folder), before, check_exact=True)  # even the seconds
    change(folder, monkeypatch)
    after = study(folder)
    assert_same_scores(after, study(folder, vp.monte_carlo))
    assert not after["rmse_norm"].equals(before["rmse_norm"])


@pytest.mark.parametrize(
    ("source", "is_certain"),
    [
        ("def f(): return np.linalg.norm(np.maximum(np.ones(2), math.pi))", True),
        ("from scipy.stats import norm\ndef f(): return norm.logpdf(1)", True),
        ("from scipy.interpolate import CubicSpline\nf = CubicSpline([0, 1], [1, 2])", True),
        ("import numba\n@numba.njit\ndef g(): return 1\ndef f(): return g()", True),
        ("import pandas as pd\nf = pd.Timestamp('2020-01-01')", True),
        ("def f(): return np.loadtxt('scale.txt')", False),
        ("from numpy import loadtxt as table\ndef f(): return table('scale.txt')", False),
        ("def f(): return open('scale.txt')", False),
        ("def f(): return os.environ['GAIN']", False),
        ("from os import getenv\ndef f(): return getenv('GAIN')", False),
        ("def f(): return np.random.normal()", False),
        ("rng = np.random.default_rng(0)\ndef f(): return rng.normal()", False),
        ("def f():\n    import helpers\n    return helpers.FACTOR", False),
    ],
)
def test_code_that_reads_the_world_as_it_runs_is_not_trusted(folder, source, is_certain):
    (folder / "other.py").write_text(f"import math, os\nimport numpy as np\n{source}")
    assert fingerprints.of(load(f"{folder}/other.py:f")).is_certain == is_certain


def test_what_is_loaded_is_pickled_by_value(folder):
    data = cloudpickle.dumps(load(f"{folder}/mine.py:drift"))
    for file in folder.glob("*.py"):
        file.unlink()
    assert list(pickle.loads(data)([0.0, 4.0])) == [4.0, 0.0]


WITHOUT_THE_FILE = """
hidden = folder.rename(folder.with_name("hidden"))
kept.monte_carlo("mine", *study, 1, 0, n_jobs=2)
any_port = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
with distributed.LocalCluster(
    n_workers=1, threads_per_worker=2, host="127.0.0.1", scheduler_kwargs=any_port
) as cluster:
    for runs in (2, 3):
        table = kept.monte_carlo("mine", *study, runs, 0, scheduler=cluster.scheduler_address)
assert table["rmse_norm"].tolist() == vp.monte_carlo(*study, 3, 0)["rmse_norm"].tolist()
hidden.rename(folder)
"""


@pytest.mark.slow
def test_workers_need_no_file_and_their_runs_serve_another_process(folder):
    pytest.importorskip("distributed")

    def seconds(work):
        """Each gets a new process, since other tests patch the code that this one has loaded."""
        program = [
            "import pathlib, distributed, varnpf as vp",
            "from varnpf_companion import kept",
            "from varnpf_companion.study.userfiles import load",
            f"folder = pathlib.Path({str(folder)!r})",
            "problem = load(f'{folder}/mine.py:pendulum')()",
            f"study = problem, {TIMES}, dict(mine=load(f'{{folder}}/mine.py:Shaken')(5))",
            work,
            "print(list(table['seconds']))",
        ]
        command = [sys.executable, "-c", "\n".join(program)]
        printed = subprocess.run(command, capture_output=True, text=True)
        assert printed.returncode == 0, printed.stderr
        return printed.stdout

    assert seconds(WITHOUT_THE_FILE) == seconds("table = kept.monte_carlo('mine', *study, 3, 0)")


def test_a_changed_adjoint_makes_another_study(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def fingerprint(product):
        (tmp_path / "decay.py").write_text(
            "import varnpf as vp\n"
            f"model = vp.Model(lambda x: -x, 1.0, adjoint=lambda x, v: {product})\n"
            "problem = vp.Problem(model, vp.Observer(1.0), [0.0], 1.0)\n"
        )
        return fingerprints.of(load(f"{tmp_path}/decay.py:problem"))

    first = fingerprint("-v")
    assert first.is_certain
    assert fingerprint("-v").inputs == first.inputs != fingerprint("-1.000001 * v").inputs
