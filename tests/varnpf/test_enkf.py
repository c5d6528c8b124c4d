"""The square-root EnKF's update. test_baselines.py has its published score."""

import numpy as np
import pytest
from scipy import stats
from truth import Linear

import varnpf as vp
from varnpf.enkf import gaspari_cohn
from varnpf.models import linear_map

LINEAR = Linear(times=(0.4,), values=((1.1, -0.2),))


@pytest.mark.parametrize("members", [2, 3, 12])
@pytest.mark.parametrize("rotate", [False, True])
def test_the_update_is_the_kalman_update_of_the_sample_moments(members, rotate):
    result = LINEAR.run(vp.EnKF(members, inflation=1.1, rotate=rotate), history=True)
    prior, H, y = result.history.prior_particles[0], np.array(LINEAR.H), LINEAR.values[0]
    mean, cov = prior.mean(axis=0), np.cov(prior.T)
    S = H @ cov @ H.T + LINEAR.R
    gain = cov @ H.T @ np.linalg.inv(S)
    np.testing.assert_allclose(result.analysis_mean[0], mean + gain @ (y - H @ mean))
    np.testing.assert_allclose(result.analysis_cov[0], 1.1**2 * (cov - gain @ H @ cov), atol=1e-12)
    assert result.log_likelihood == pytest.approx(stats.multivariate_normal.logpdf(y, H @ mean, S))


def test_rotation_makes_the_members_forget_their_order():
    def memory(rotate):
        history = LINEAR.run(vp.EnKF(2000, rotate=rotate), history=True).history
        return np.corrcoef(history.prior_particles[0, :, 0], history.particles[-1, :, 0])[0, 1]

    assert memory(rotate=False) > 0.9
    assert abs(memory(rotate=True)) < 4 / np.sqrt(2000)


def at_rest(m, observer):
    return vp.Problem(vp.Model(linear_map(np.zeros((m, m))), 0), observer, np.zeros(m), 1)


@pytest.mark.parametrize("radius", [0.01, 0.3, 1, 100])
def test_a_far_observation_says_little_of_a_near_ones_correlated_error(radius):
    noise = np.array([[1, 0.9], [0.9, 1]])
    each = vp.EnKF(4000, localisation=radius)
    result = each.run(at_rest(2, vp.Observer(noise)), vp.Observations([0], [[1, 1]]), 0)
    noise[1, 1] /= max(gaspari_cohn(np.array(1 / radius)), 1e-12)
    gain = np.linalg.inv(np.eye(2) + noise)[0]  # for a small radius, (0.5, 0)
    np.testing.assert_allclose(result.analysis_mean[0], gain.sum(), atol=0.04)
    np.testing.assert_allclose(result.analysis_cov[0].diagonal(), 1 - gain[0], atol=0.04)


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
@pytest.mark.parametrize(
    "operator",
    [lambda x: max(x[0], 0.0), lambda x: np.floor(x[0]), lambda x: max(x[0], x[2])],
    ids=["a threshold", "steps", "the larger of two"],
)
def test_the_letkf_finds_what_the_operator_reads_whichever_member_is_first(operator):
    hidden = [operator]  # from the compiler, which would take longer than the test
    problem = at_rest(4, vp.Observer(0.1, lambda x: hidden[0](x)))
    observations = vp.Observations([0], [1.5])
    for seed in range(6):
        local, whole = (
            vp.EnKF(200, localisation=radius).run(problem, observations, seed).analysis_mean[0]
            for radius in (1, None)
        )
        assert local[0] == pytest.approx(whole[0])
        assert local[0] > 0.3
