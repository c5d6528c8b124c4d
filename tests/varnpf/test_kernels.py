"""The quick forms give what NumPy gives."""

import sys

import numpy as np
import pytest

import varnpf as vp
from varnpf import interval
from varnpf.integrate import rk4_maruyama
from varnpf.likelihood import Likelihood, misfit
from varnpf.support.arrays import product


@pytest.mark.parametrize("kind", [vp.BootstrapPF, vp.EnKF])
def test_moving_a_few_steps_at_a_time_changes_nothing(kind, monkeypatch):
    problem = vp.paper_problem()
    observations = vp.simulate(problem, [0.3, 0.6], 0).observations
    whole = kind(20).run(problem, observations, 1)
    monkeypatch.setattr(interval, "_CHUNK", 120)  # two steps at a time
    np.testing.assert_allclose(kind(20).run(problem, observations, 1).mean, whole.mean, rtol=1e-12)


@pytest.mark.parametrize(("n", "k", "m"), [(1, 1, 1), (2, 3, 5), (1, 40, 40), (30, 7, 9)])
def test_small_and_large_products(n, k, m):
    rng = np.random.default_rng(0)
    a, b, out = rng.normal(size=(k, n)).T, rng.normal(size=(k, m)), np.full((n, m), np.nan)
    product(out, a, b)
    np.testing.assert_allclose(out, a @ b, atol=1e-12)


def test_the_integrator_refuses_a_forcing_of_another_shape():
    with pytest.raises(ValueError, match="forcing: expected shape"):
        rk4_maruyama(vp.paper_problem().drift_kernel(), np.ones((9, 3)), 0.1, np.ones((1, 2, 3)))


def test_the_misfit_refuses_a_precision_of_another_shape():
    wrong = Likelihood(np.ones(3), np.eye(2), 0.0, np.zeros(3))
    with pytest.raises(ValueError, match="precision: expected shape"):
        misfit(vp.paper_problem().observation_kernel(), np.ones((2, 3)), wrong)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::varnpf.UncompiledWarning")
def test_a_drift_compiles_to_the_same_numbers_if_numbas_internals_have_changed(monkeypatch):
    def path(drift):
        problem = vp.Problem(vp.Model(drift, 1.0), vp.Observer(1.0), [1.0, 0.0], 1.0)
        return vp.simulate(problem, [0.2], 0).states

    usual = path(lambda x: np.array([x[1], -(x[0] ** 3)]))
    monkeypatch.setitem(sys.modules, "varnpf.support.rewriting", None)  # its import now fails
    with pytest.raises(ImportError):
        vp.support.inlining.returning_tuples(None)
    np.testing.assert_array_equal(path(lambda y: np.array([y[1], -(y[0] ** 3)])), usual)
