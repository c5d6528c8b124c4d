"""Weights, resampling and scores: properties on generated input, and plain double sums."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import logsumexp, softmax
from truth import Linear

import varnpf as vp
from varnpf import metrics
from varnpf.weights import effective_sample_size, log_total, moments, normalise, systematic_resample

seeded = settings(derandomize=True, database=None, deadline=None)
log_weights = arrays(
    float, st.integers(1, 40), elements=st.floats(-5, 5) | st.floats(-1e6, 1e6) | st.just(-np.inf)
).filter(lambda each: each.max() > -np.inf)
LAST_OFFSET = np.nextafter(1.0, 0.0)


@seeded
@given(log_weights)
def test_log_weights_of_any_size_normalise(logs):
    weights = normalise(logs)
    np.testing.assert_allclose(weights, softmax(logs), atol=1e-12)
    assert log_total(logs) == pytest.approx(logsumexp(logs))
    assert 1 - 1e-9 <= effective_sample_size(weights) <= np.count_nonzero(weights) + 1e-9


def test_the_effective_sample_size_by_hand():
    weights = np.array([[0.25, 0.25, 0.25, 0.25], [0.5, 0.5, 0, 0], [0.5, 0.25, 0.25, 0]])
    np.testing.assert_allclose(list(map(effective_sample_size, weights)), [4, 2, 8 / 3])


@seeded
@given(log_weights, st.floats(0, LAST_OFFSET))
@example(np.zeros(10), LAST_OFFSET)
@example(np.array([-np.inf, 0, 0, 0, -np.inf]), LAST_OFFSET)
@example(np.array([-np.inf, 0, 0, 0, -np.inf]), 0.0)
def test_offspring_stay_within_one_of_their_share(logs, offset):
    weights = softmax(logs)
    counts = np.bincount(systematic_resample(weights, offset), minlength=len(weights))
    assert counts.sum() == len(counts) == len(weights)
    assert np.abs(counts - len(weights) * weights).max() <= 1 + 1e-9
    assert not counts[weights == 0].any()


@settings(seeded, max_examples=15)
@given(log_weights)
def test_resampling_is_unbiased_over_the_offset(logs):
    weights, offsets = softmax(logs), (np.arange(200) + 0.5) / 200
    parents = np.concatenate([systematic_resample(weights, offset) for offset in offsets])
    counts = np.bincount(parents, minlength=len(weights)) / 200
    np.testing.assert_allclose(counts, len(weights) * weights, atol=1 / 200 + 1e-9)


@seeded
@given(log_weights)
def test_moments_match_numpy_far_from_the_origin(logs):
    weights, states = softmax(logs), np.random.default_rng(0).normal(1e6, 1, (len(logs), 3))
    mean, covariance = moments(states, weights)
    np.testing.assert_allclose(mean, np.average(states, 0, weights), rtol=1e-13)
    np.testing.assert_allclose(covariance, np.cov(states.T, aweights=weights, ddof=0), atol=1e-8)


@seeded
@given(log_weights, st.integers(0, 100))
def test_crps_and_ranks_match_their_sums(logs, seed):
    rng, n = np.random.default_rng(seed), len(logs)
    particles, truth = rng.integers(-3, 4, (2, n, 3)) / 2, rng.integers(-4, 5, (2, 3)) / 2  # ties
    weights = np.array([softmax(logs), softmax(logs[::-1])])
    crps, ranks = metrics.crps(particles, weights, truth), metrics.ranks(particles, weights, truth)
    for k, j in np.ndindex(2, 3):
        x, w, y = particles[k, :, j], weights[k], truth[k, j]
        expected = w @ np.abs(x - y) - w @ np.abs(x[:, None] - x) @ w / 2
        assert crps[k, j] == pytest.approx(expected, abs=1e-12)
        assert ranks[k, j] == pytest.approx(w[x < y].sum())


def test_the_three_rmses_by_hand():
    case = Linear(times=(0.1, 0.3), values=((0, 0), (0, 0)))
    result = case.run(vp.BootstrapPF(3))
    errors = np.array([[0, 0], [3, 4], [6, 8], [5, -12]])  # of length 0, 5, 10 and 13
    twin = vp.Twin(result.times, result.mean - errors, case.observations())
    assert vp.rmse(result, twin, "pooled") == pytest.approx(((25 + 100 + 169) / 8) ** 0.5)
    assert vp.rmse(result, twin, "norm") == pytest.approx((5 + 10 + 13) / 4)
    assert vp.rmse(result, twin) == pytest.approx((5 + 13) / 2 / 2**0.5)
    assert metrics.scores(result, twin)["worst_error"] == pytest.approx(13 / 2**0.5)


@pytest.mark.parametrize("name", ["count", "index", "bare", "notes", "weights"])
def test_an_ensemble_replaces_only_its_fields(name):
    with pytest.raises(ValueError, match=f"a field of an Ensemble, got '{name}'"):
        vp.Ensemble(np.zeros((2, 1)), np.zeros(2))._replace(**{name: 3})
