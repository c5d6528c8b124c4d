"""The LETKF and the regularised PF, against closed forms and DAPPER's published scores."""

import numpy as np
import pytest
from scipy import stats
from truth import Linear, assert_filters_to, flat

import varnpf as vp
from varnpf.enkf import gaspari_cohn
from varnpf.metrics import analysis_errors
from varnpf.problem import STAR
from varnpf.weights import jittered

CASE = Linear()


def test_the_taper_is_gaspari_and_cohns():
    half_width = np.sqrt(10 / 3)
    values = gaspari_cohn(half_width * np.array([0, 0.5, 1 - 1e-12, 1, 1.5, 2, np.inf]))
    np.testing.assert_allclose(values, [1, 263 / 384, 5 / 24, 5 / 24, 19 / 1152, 0, 0], atol=1e-9)


def test_a_vast_radius_gives_the_global_filter():
    case = CASE.but(values=((1.1, np.nan), (0.3, -1.3), (-0.9, 0.4)))
    local, whole = (case.run(vp.EnKF(8, localisation=radius)) for radius in (1e9, None))
    np.testing.assert_allclose(
        flat(local.mean, local.analysis_cov), flat(whole.mean, whole.analysis_cov), atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("operator", [np.eye(12)[[1]], lambda x: x[1]], ids=["matrix", "function"])
@pytest.mark.parametrize("on_a_ring", [True, False])
def test_each_component_gets_the_kalman_update_of_its_tapered_observation(operator, on_a_ring):
    problem = vp.Problem(vp.lorenz96(12), vp.Observer(0.5, operator), np.zeros(12), 1.0)
    apart = np.abs(np.arange(12) - 1)
    each = vp.EnKF(6, localisation=1.2, distances=None if on_a_ring else apart[:, None])
    result = each.run(problem, vp.Observations([0.0], [2.0]), 0, history=True)
    x = result.history.prior_particles[0]
    taper = gaspari_cohn((np.minimum(apart, 12 - apart) if on_a_ring else apart) / 1.2)
    P = np.cov(x.T)
    gain = taper * P[1] / (taper * P[1, 1] + 0.5)
    assert (gain[7], gain[11] != 0) == (0, on_a_ring)
    np.testing.assert_allclose(result.analysis_mean[0], x.mean(0) + gain * (2 - x[:, 1].mean()))
    np.testing.assert_allclose(result.analysis_cov[0].diagonal(), P.diagonal() - gain * P[1])


def test_jitter_moves_only_the_copies_and_by_scotts_bandwidth():
    rng, n = np.random.default_rng(0), 20_000
    covariance = np.array([[4.0, 1.0], [1.0, 0.5]])
    states, parents = rng.multivariate_normal([0, 0], covariance, n), np.arange(n) // 2
    moves = jittered(states, np.full(n, 1 / n), parents, 2.0, rng) - states[parents]
    assert not moves[::2].any()
    np.testing.assert_allclose(np.cov(moves[1::2].T), 4 * n ** (-1 / 3) * covariance, rtol=0.08)


def test_the_regularised_filter_is_near_the_kalman_filter():
    each = vp.BootstrapPF(3000, jitter=0.2, resample_below=1)
    assert_filters_to(CASE.kalman(), each, CASE.problem(), CASE.observations())


def test_jitter_separates_the_copies_of_a_lone_survivor():
    problem = CASE.but(Q=np.zeros((2, 2))).problem()
    stream = vp.BootstrapPF(20, jitter=0.5).start(problem, 0)
    stream.update(0.1, [1e4, 0])
    assert len(np.unique(stream.ensemble.states[:, 0])) == 20


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vp.EnKF(5, localisation=0), "localisation: expected a positive"),
        (lambda: vp.EnKF(5, distances=[[0]]), "localisation: expected a radius"),
        (lambda: vp.EnKF(5, localisation=1, distances=[[-1]]), "none below 0"),
        (lambda: CASE.run(vp.EnKF(5, localisation=1, distances=[[0]])), r"shape \(2, 2\)"),
        (lambda: vp.BootstrapPF(5, jitter=-1), "jitter: expected"),
        (lambda: vp.WeakVarNudgedPF(5, jitter=1), "own kernels"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


LORENZ63 = vp.Problem(vp.lorenz63(diffusion=0.0), vp.Observer(2.0), STAR, 2.0, dt=0.01)
LORENZ96 = vp.Problem(vp.lorenz96(diffusion=0.0), vp.Observer(1.0), np.eye(40)[0], 0.001, dt=0.05)


# Settings and scores of DAPPER 1.7.1: mods/Lorenz63/sakov2012.py and mods/Lorenz96/sakov2008.py.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("each", "problem", "interval", "burn_in", "published"),
    [
        (vp.EnKF(10, inflation=1.02, rotate=True), LORENZ63, 0.25, 16, 0.60),
        (vp.BootstrapPF(800, resample_below=0.2, jitter=0.9), LORENZ63, 0.25, 16, 0.28),
        (vp.EnKF(7, inflation=1.04, rotate=True, localisation=4), LORENZ96, 0.05, 20, 0.22),
    ],
    ids=["EnKF", "regularised PF", "LETKF"],
)
def test_it_scores_what_dapper_publishes(each, problem, interval, burn_in, published):
    def after_burn_in(result, twin):
        return {"rmse": analysis_errors(result, twin)[result.analysis_times > burn_in].mean()}

    times, options = interval * np.arange(1, 1001), {"seed": 7, "measure": after_burn_in}
    scores = vp.monte_carlo(problem, times, {"ours": each}, runs=8, **options)["rmse"]
    # The published score is from one run of this length, and is rounded to two decimals.
    # Now and then a run loses the truth for a while, so take the median and a spread to match.
    spread = stats.median_abs_deviation(scores, scale="normal")
    assert abs(scores.median() - published) - 0.005 < 2 * spread < published / 3
