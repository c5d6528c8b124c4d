"""The three baselines of varnpf_companion.rivals, against the Kalman filter and closed forms."""

import numpy as np
import pytest
from truth import Linear, assert_filters_to, intervals

import varnpf as vp
from varnpf_companion.rivals import FourDVar, IterativeEnKF, TheObservation
from varnpf_companion.study import trials

pytestmark = pytest.mark.filterwarnings("ignore::varnpf.LostTrackWarning")

GAPS = Linear(
    times=(0.0, 0.4, 0.8, 1.25, 1.6),
    values=((0.9, -0.9), (1.1, np.nan), (np.nan, np.nan), (-0.6, -1.3), (-0.9, 0.4)),
)


def test_4dvar_is_a_kalman_update_whose_covariance_is_reset_and_takes_no_noise():
    mean = np.array(GAPS.mean)
    expected = []
    for y, interval in zip(np.array(GAPS.values), intervals(GAPS.times, GAPS.dt), strict=True):
        F, _ = GAPS.transition(*interval)
        seen = ~np.isnan(y)
        H = np.array(GAPS.H)[seen]
        B = 0.7 * F @ F.T
        gain = B @ H.T @ np.linalg.inv(H @ B @ H.T + np.array(GAPS.R)[seen][:, seen])
        mean = F @ mean + gain @ (y[seen] - H @ F @ mean)
        expected.append(mean)
    result = GAPS.run(FourDVar(background=0.7))
    np.testing.assert_allclose(result.analysis_mean, expected, atol=1e-4)
    assert np.isfinite(result.mean).all()
    assert len(result.solves) == len(GAPS.times)
    assert np.isnan(result.log_likelihood)


def test_the_observation_is_its_own_estimate_and_costs_nothing():
    result = GAPS.but(H=np.eye(2)).run(TheObservation())
    expected = [(0.9, -0.9), (1.1, -0.9), (1.1, -0.9), (-0.6, -1.3), (-0.9, 0.4)]
    np.testing.assert_array_equal(result.analysis_mean, expected)
    assert result.model_evaluations == 0
    assert np.isnan(result.log_likelihood)


@pytest.mark.parametrize("H", [GAPS.H, ((0.0, 1.0), (1.0, 0.0)), ((2.0, 0.0), (0.0, 2.0))])
def test_an_observation_of_anything_but_the_state_is_no_estimate(H):
    with pytest.raises(ValueError, match="sees the state itself"):
        GAPS.but(H=H).run(TheObservation())


def test_the_iterative_enkf_tends_to_the_kalman_filter():
    linear = Linear()
    each = IterativeEnKF(100)
    assert_filters_to(linear.kalman(), each, linear.problem(), linear.observations())


def test_iterating_changes_nothing_on_a_linear_model():
    plain = GAPS.run(vp.EnKF(6, inflation=1.1))
    iterated = GAPS.run(IterativeEnKF(6, inflation=1.1, tolerance=0.0))
    np.testing.assert_allclose(iterated.mean, plain.mean, atol=1e-10)
    np.testing.assert_allclose(iterated.analysis_cov, plain.analysis_cov, atol=1e-10)
    assert iterated.model_evaluations == 10 * plain.model_evaluations


def test_the_iterative_enkf_finds_the_start_that_a_precise_observation_demands():
    # dx/dt = x - x^3 has a closed form. Noise-free, x(1) = y fixes x(0), which the EnKF misses.
    def flow(x, t):
        return x / np.sqrt(x**2 + (1 - x**2) * np.exp(-2 * t))

    problem = vp.Problem(vp.double_well(0.0), vp.Observer(1e-8), [0.5], 0.02, dt=0.01)
    observations = vp.Observations([1.0], [[flow(0.2, 1.0)]])
    for each, is_right in [(IterativeEnKF(8, tolerance=1e-6), True), (vp.EnKF(8), False)]:
        history = each.run(problem, observations, 0, history=True).history
        # The straight line through the members' forecasts, from x(1) back to x(0).
        line = np.polyfit(history.prior_particles[0, :, 0], history.particles[0, :, 0], 1)
        assert (abs(np.polyval(line, flow(0.2, 1.0)) - 0.2) < 1e-4) == is_right


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
def test_one_iteration_is_the_enkf_also_where_the_noise_depends_on_the_state():
    class Sigma:  # which is not compiled, and so is quick to start
        def __call__(self, x):
            return 0.3 * x

    model = vp.Model(vp.double_well().drift, sigma=Sigma())
    problem = vp.Problem(model, vp.Observer(0.1), [0.5], 0.02, dt=0.1)
    observations = vp.Observations([0.5, 1.0], [[0.4], [1.1]])
    plain = vp.EnKF(5).run(problem, observations, 0)
    once = IterativeEnKF(5, iterations=1).run(problem, observations, 0)
    np.testing.assert_allclose(once.mean, plain.mean)


@pytest.mark.slow
def test_the_iterative_enkf_scores_what_dapper_lists():
    # mods/Lorenz63/sakov2012.py lists 0.31 for these settings, and 0.60 without iterating.
    case = trials.long_lorenz63_case(0.25, 200, diffusion=0.0)
    each = IterativeEnKF(10, inflation=1.02, rotate=True)
    study = trials.Lab(0, 4, 1, None).run(case, {"it": each}, 1, trials.long_scores)
    assert study["RMSE"].median() == pytest.approx(0.31, abs=0.06)


@pytest.mark.parametrize("each", [FourDVar(), IterativeEnKF(4)], ids=repr)
@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
def test_every_call_of_the_model_is_counted(each):
    calls = []

    class Counting:  # which cannot be compiled, so it runs as it is written
        def __call__(self, x):
            calls.append(x)
            return -np.sin(x)

        def jacobian(self, x):
            calls.append(x)
            return np.diag(-np.cos(x))

    drift = Counting()
    problem = vp.Problem(vp.Model(drift, 0.1, drift.jacobian), vp.Observer(0.1), [1.0], 1.0, 0.1)
    stream = each.start(problem, 0)
    stream.update(0.5, [0.3])
    calls.clear()
    before = stream.result().model_evaluations
    stream.update(1.0, [1.5])
    watch = 4 * 5 * each.n_particles  # the loop's own plain forecast, which judges the filter
    assert stream.result().model_evaluations - before == len(calls) - watch > watch


@pytest.mark.parametrize(
    ("kind", "options", "name"),
    [
        (FourDVar, {"n_particles": 10}, "n_particles"),
        (FourDVar, {"background": 0.0}, "background"),
        (TheObservation, {"n_particles": 2}, "n_particles"),
        (IterativeEnKF, {"n_particles": 10, "iterations": 0}, "iterations"),
        (IterativeEnKF, {"n_particles": 10, "tolerance": -1.0}, "tolerance"),
        (IterativeEnKF, {"n_particles": 10, "localisation": 4.0}, "localisation"),
    ],
)
def test_a_bad_option_is_named(kind, options, name):
    with pytest.raises(ValueError, match=name):
        kind(**options)


def test_the_observation_goes_the_short_way_round_an_angle():
    observer = vp.Observer(1.0, period=[360, None])
    problem = vp.Problem(
        vp.Model(vp.models.linear_map(np.zeros((2, 2))), 1.0), observer, [340, 0], 0
    )
    seen = vp.Observations([1, 2, 3], [[355, 400], [5, 0], [np.nan, 700]])
    result = TheObservation().run(problem, seen, 0)
    assert result.analysis_mean.tolist() == [[355, 400], [365, 0], [365, 700]]


def test_an_iterative_enkf_too_large_for_memory_is_refused():
    with pytest.raises(ValueError, match=r"n_particles: expected at most 10,000.*Use an EnKF"):
        IterativeEnKF(30_000)
