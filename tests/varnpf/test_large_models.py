"""The short cuts that a large model takes leave its numbers as they are."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest

import varnpf as vp
from varnpf.integrate import LowRank, times_vectors

M = 120
MODES = np.random.default_rng(0).standard_normal((M, 5))


def ring(diffusion, m=M):
    observer = vp.Observer(1.0, np.eye(m)[:3])
    return vp.Problem(vp.lorenz96(m, diffusion=diffusion), observer, np.linspace(1, 3, m), 0.1)


@pytest.mark.parametrize(
    "root",
    [
        MODES,
        MODES * np.logspace(-9, 9, M)[:, None],
        MODES * [1, 1, 1, 1e-2, 1e-4],
        np.eye(M)[:, :2],
    ],
    ids=["plain", "units", "a faint source", "diagonal"],
)
def test_thin_factors_hold_all_of_the_noise(root):
    problem = ring(root @ root.T)
    assert problem.dispersion.left.shape == root.shape
    sigma = times_vectors(problem.dispersion, np.eye(M)).T
    size = np.linalg.norm(root, axis=1, keepdims=True)
    assert (abs(sigma - problem.sigma) <= 1e-6 * size).all()
    assert (abs(times_vectors(problem.dispersion.mT, np.eye(M)) - sigma) <= 1e-12 * size).all()


def test_only_a_large_model_with_few_sources_of_noise_gets_factors():
    assert not isinstance(ring(1.0).dispersion, LowRank)
    assert not isinstance(ring(MODES[:40] @ MODES[:40].T, 40).dispersion, LowRank)
    assert not times_vectors(ring(0.0).dispersion, np.ones((2, M))).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [vp.BootstrapPF, vp.NudgedPF, vp.VarNudgedPF, vp.EnKF])
def test_a_filter_does_with_the_factors_what_it_does_with_the_matrix(kind):
    thin = ring(MODES @ MODES.T)
    dense = ring(MODES @ MODES.T)
    vars(dense)["dispersion"] = dense.sigma
    twin = vp.simulate(thin, [0.05, 0.1], 0)
    np.testing.assert_allclose(twin.states, vp.simulate(dense, [0.05, 0.1], 0).states, atol=1e-5)
    ours, theirs = (kind(5).run(each, twin.observations, 1, history=True) for each in (thin, dense))
    np.testing.assert_allclose(ours.history.particles, theirs.history.particles, atol=1e-4)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-4)


@pytest.mark.parametrize("kind", [vp.BootstrapPF, vp.EnKF])
def test_covariances_take_no_memory_until_they_are_read(kind):
    problem = ring(1.0)
    observations = vp.simulate(problem, 0.01 * np.arange(1, 51), 0).observations
    history = kind(4).run(problem, observations, 1, history="analysis").history
    tracemalloc.start()
    stream = kind(4).start(problem, 1)
    stream.update(observations)
    result = stream.result()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stream.ensemble.states[:] = 0  # which must not reach the result
    expected = [
        np.cov(states.T, aweights=weights, bias=kind is not vp.EnKF)
        for states, weights in zip(history.particles, history.weights, strict=True)
    ]
    for each in pickle.loads(pickle.dumps(result)), dataclasses.replace(result), result:
        np.testing.assert_allclose(each.analysis_cov, expected, atol=1e-12)
    assert peak < result.analysis_cov.nbytes / 4
    assert kind(4).start(problem).result().analysis_cov.shape == (0, M, M)
