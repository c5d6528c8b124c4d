"""A copied or unpickled stream follows the user's parameters, as the original does."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

import varnpf as vp

MODEL = """
import pickle, numpy as np, varnpf as vp
u = 0.0
def push():
    return u
def drift(x):
    return push()
def start(drift):
    problem = vp.Problem(vp.Model(drift, 0), vp.Observer(1), [0], 0, dt=1)
    return vp.BootstrapPF(2).start(problem, 0)
"""
RESUME = """
import pickle
stream = pickle.loads(open("saved", "rb").read())
u = 5.0
print(stream.forecast([1]).analysis_mean.item())
"""


@pytest.mark.slow
@pytest.mark.parametrize("way", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_in_the_same_process(way):
    exec(MODEL, cell := {"__name__": "__main__"})
    original = cell["start"](cell["drift"])
    twin = way(original)
    cell["u"] = 5.0
    twin.update(1, np.nan)
    assert twin.ensemble.states.tolist() == [[5], [5]]
    assert original.time == 0
    assert isinstance(twin, vp.Stream)


@pytest.mark.slow
def test_in_another_process(tmp_path):
    def run(program):
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        quick = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": path}
        command = [sys.executable, "-c", program]
        done = subprocess.run(command, cwd=tmp_path, env=quick, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    run(MODEL + "u = 2.0\nopen('saved', 'wb').write(pickle.dumps(start(drift)))")
    # Without the model, with the saved value of u, and with another.
    done = run(RESUME + MODEL + "u = 2.0" + RESUME + "u = 3.0" + RESUME)
    assert done.stdout.split() == ["2.0", "5.0", "2.0"]
    assert done.stderr.count("keeps its saved") == 1
