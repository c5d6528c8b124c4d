"""varnpf/reference.py stands alone, and gives the engine's numbers seed for seed."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import varnpf as vp
from varnpf import reference

SOURCE = Path(reference.__file__).read_text("utf-8")
READINGS = {"printed": reference.printed_gradient, "adjoint": reference.adjoint_gradient}
# The two differ by rounding alone, which the chaos amplifies, so these runs are short.
TIMES = [0.5, 1.0]
ROUNDING = 1e-10  # on these seeds they are within 1e-12; another CPU rounds otherwise


def assert_same(ours, engines):
    np.testing.assert_allclose(ours, engines, rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_twin_and_the_pf_are_the_engines(seed):
    problem = vp.paper_problem()
    twin = vp.simulate(problem, TIMES, seed)
    truth, observations = reference.twin_experiment(seed, len(TIMES))
    assert_same(truth, twin.states)
    assert_same(observations, twin.observations.values)
    result = vp.BootstrapPF(30).run(problem, twin.observations, seed)
    assert_same(reference.particle_filter(observations, 30, seed), result.mean)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("reading", READINGS)
@pytest.mark.parametrize("engine", [vp.NudgedPF, vp.VarNudgedPF])
def test_the_nudged_filters_are_the_engines(engine, reading, seed):
    _, observations = reference.twin_experiment(seed, len(TIMES))
    data = vp.Observations(TIMES, observations)
    result = engine(10, sensitivity=reading).run(vp.paper_problem(), data, seed)
    variational = engine is vp.VarNudgedPF
    means = reference.nudged_filter(observations, 10, seed, variational, READINGS[reading])
    assert_same(means, result.mean)


@pytest.mark.slow
def test_a_reader_may_change_what_is_observed(monkeypatch):
    operator = np.array([[1.0, 0, 0], [0, 0, 1]])
    monkeypatch.setattr(reference, "H", operator)
    problem = vp.Problem(vp.lorenz63(), vp.Observer(2, operator), reference.PRIOR_MEAN, 2, dt=0.01)
    _, observations = reference.twin_experiment(0, len(TIMES))
    data = vp.Observations(TIMES, observations)
    result = vp.VarNudgedPF(10, sensitivity="printed").run(problem, data, 0)
    assert_same(reference.nudged_filter(observations, 10, 0, variational=True), result.mean)


def test_the_adjoint_is_the_gradient_and_the_printed_formula_is_not():
    start = reference.PRIOR_MEAN
    y = np.array([-5.0, -8.0, 15.0])
    dW = reference.draw_dW(50, start, np.random.default_rng(0))

    def final_misfit(x):
        return reference.g(reference.advect(x, dW)[-1], y)

    slopes = [(final_misfit(start + d) - final_misfit(start - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
    path = reference.advect(start, dW)
    np.testing.assert_allclose(reference.adjoint_gradient(path, y), slopes, rtol=1e-5)
    assert not np.allclose(reference.printed_gradient(path, y), slopes, rtol=0.1)


def test_it_is_short_and_names_every_equation():
    assert len(SOURCE.splitlines()) <= 320  # one sitting's reading, with room for a comment
    assert {int(n) for n in re.findall(r"(?i)eq\. \((\d+)\)", SOURCE)} == set(range(1, 18))


@pytest.mark.slow
def test_a_copy_runs_with_numpy_and_scipy_alone(tmp_path):
    nodes = list(ast.walk(ast.parse(SOURCE)))
    modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    modules += [name.name for node in nodes if isinstance(node, ast.Import) for name in node.names]
    assert {module.split(".")[0] for module in modules} == {"collections", "numpy", "scipy"}

    copy = tmp_path / "copy_of_reference.py"
    copy.write_text(SOURCE.replace("seed in range(10)", "seed in range(1)"), "utf-8")
    printed = subprocess.check_output([sys.executable, "-I", copy], text=True)
    problem = vp.paper_problem()
    twin = vp.simulate(problem, 0.5 * np.arange(1, 8), seed=0)
    filters = {
        "PF": vp.BootstrapPF(10),
        "nPF": vp.NudgedPF(10, sensitivity="printed"),
        "Var-nPF": vp.VarNudgedPF(10, sensitivity="printed"),
    }
    scores = dict(re.findall(r"(\S+) +mean RMSE ([\d.]+)", printed))
    for name, engine in filters.items():
        expected = vp.rmse(engine.run(problem, twin.observations, seed=0), twin, "norm")
        assert float(scores[name]) == pytest.approx(expected, abs=0.051)
