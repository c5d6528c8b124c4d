"""Innovations, and the warning of a filter that is lost or has collapsed."""

import warnings

import numpy as np
import pytest
from scipy import stats
from truth import EVERY_FILTER, Linear, assert_unbiased, quick

import varnpf as vp
from varnpf.problem import STAR

pytestmark = pytest.mark.filterwarnings("error::varnpf.LostTrackWarning")
QUIET = vp.Problem(vp.lorenz63(diffusion=0.01), vp.Observer(2.0), STAR, 2.0)
TIMES = 0.25 * np.arange(1, 101)


def level(noise, diffusion, prior_variance):
    case = Linear(((0.0,),), ((diffusion,),), ((1.0,),), ((noise,),), (0.0,), ((prior_variance,),))
    return case.but(dt=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_the_innovations_are_the_kalman_filters(kind):
    case, expected = Linear(values=((1.1, np.nan), (np.nan, np.nan), (-0.9, 2.4))), []
    case.kalman(expected)
    found = np.array([case.run(quick(kind, 600), seed).innovation for seed in range(20)])
    np.testing.assert_array_equal(np.isnan(found[0]), np.isnan(case.values))
    assert_unbiased(found[:, ~np.isnan(case.values)], expected, resolution=0.02)


def test_ten_guided_particles_do_not_flatter_their_innovation():
    # With precise observations, their own forecast lands on the observation.
    case, expected = Linear(R=1e-4 * np.eye(2), times=(0.4,), values=((2.5, 0.5),)), []
    case.kalman(expected)
    found = [case.run(vp.WeakVarNudgedPF(10), seed).innovation[0] for seed in range(30)]
    np.testing.assert_allclose(np.median(found, axis=0), expected, rtol=0.3)


def test_a_lost_stream_warns_once_with_the_time_and_a_cure():
    twin, stream = vp.simulate(QUIET, TIMES, 0), vp.EnKF(3, inflation=0.7).start(QUIET, 0)
    with pytest.warns(vp.LostTrackWarning, match="lost track.*more inflation") as caught:
        for t, y in zip(TIMES, twin.observations.values, strict=True):
            stream.update(t, y)
    result = stream.result()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert f"t = {result.lost_at:g}:" in str(caught[0].message)
    errors = vp.metrics.analysis_errors(result, twin)
    assert np.median(errors[result.lost_at > TIMES]) < 2 < errors[result.lost_at <= TIMES].mean()


@pytest.mark.slow
def test_a_study_counts_lost_runs_and_does_not_warn():
    filters = {"PF": vp.BootstrapPF(10), "EnKF": vp.EnKF(20, inflation=1.1, rotate=True)}
    table = vp.monte_carlo(QUIET, TIMES, filters, runs=10, progress=False)
    assert table["lost"].tolist() == (table["rmse_analysis"] > 2).tolist()
    assert table.groupby("filter")["lost"].mean().to_dict() == {"PF": 1, "EnKF": 0}


@pytest.mark.slow
def test_most_short_runs_that_go_wrong_are_flagged():
    filters = {"PF": vp.BootstrapPF(10)}
    table = vp.monte_carlo(vp.paper_problem(), [0.5, 1.0, 1.5], filters, 300, progress=False)
    assert table["lost"][table["rmse_analysis"] > 6].mean() > 0.6
    assert table["lost"][table["rmse_analysis"] < 2].mean() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("when", [0, 1, 8])
@pytest.mark.parametrize("size", [10, 1000])
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_lone_outlier_is_no_alarm(kind, size, when):
    problem, times = Linear().problem(), 0.4 * np.arange(1, 21)
    values = vp.simulate(problem, times, 0).observations.values.copy()
    values[when, 0] += size
    result = quick(kind, 200).run(problem, vp.Observations(times, values), 0)
    assert result.innovation[when, 0] > size / 2
    assert result.lost_at is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", [vp.Filter, vp.BootstrapPF, vp.NudgedPF, vp.VarNudgedPF])
def test_a_static_parameter_that_collapses_is_reported(kind):
    values = np.random.default_rng(0).normal(3, 0.1, (200, 1))
    case = level(0.01, 0.0, 100.0).but(times=np.arange(1.0, 201), values=values)
    for seed in range(3):
        with pytest.warns(vp.LostTrackWarning, match="collapsed.*jitter"):
            case.run(quick(kind, 100), seed)


def trend(count, seed):
    """A level that climbs at a constant, unknown rate."""
    case = Linear(((0, 1.0), (0, 0)), ((0.5, 0), (0, 0)), ((1.0, 0),), ((0.4,),), (0, 0), np.eye(2))
    case = case.but(dt=1.0, times=np.arange(1.0, count + 1))
    return case.but(values=vp.simulate(case.problem(), case.times, seed).observations.values)


@pytest.mark.slow
def test_a_parameter_whose_spread_has_shrunk_to_a_quarter_is_reported():
    too_narrow = []
    for seed in range(10):
        case = trend(120, seed)
        with warnings.catch_warnings(action="ignore", category=vp.LostTrackWarning):
            result = case.run(vp.BootstrapPF(400), seed)
        if result.analysis_cov[-1, 1, 1] < case.kalman()[1][-1, 1, 1] / 16:
            too_narrow.append(result)
    assert len(too_narrow) >= 3
    assert all(each.lost_at is not None and not each.likelihood_reliable for each in too_narrow)


def test_three_values_of_a_parameter_are_too_few():
    class Stuck(vp.Filter):
        def forecast(self, ensemble, interval, rng):
            ensemble.states[:, 1] = rng.choice([-0.1, 0.0, 0.1], self.n_particles)
            return vp.advance(ensemble, interval, rng)

    with pytest.warns(vp.LostTrackWarning, match="few values of component 1.*EnKF or maximise"):
        trend(2, 0).run(Stuck(300), 0)


@pytest.mark.parametrize("each", [vp.BootstrapPF(5000), vp.EnKF(500)])
def test_a_parameter_that_keeps_its_spread_is_no_alarm(each):
    for seed in range(3):
        case = trend(15, seed)
        variance = case.run(each, seed).analysis_cov[-1, 1, 1]
        assert variance == pytest.approx(case.kalman()[1][-1, 1, 1], rel=0.4)


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_component_that_noise_reaches_through_another_is_no_alarm(kind):
    case = Linear(
        ((0, 1.0), (-1, -0.1)), ((0, 0), (0, 0.2)), ((1.0, 0),), ((1.0,),), (1, 0), np.eye(2)
    )
    case = case.but(times=0.5 * np.arange(1, 21))
    values = vp.simulate(case.problem(), case.times, 0).observations.values
    assert case.but(values=values).run(quick(kind, 20), 0).lost_at is None


def test_particles_that_the_dynamics_draw_together_have_not_collapsed():
    problem = vp.Problem(vp.lorenz63(gamma=5, diffusion=0), vp.Observer(2.0), [3, 3, 4], 0.01)
    twin = vp.simulate(problem, np.arange(1.0, 61), 0)
    result = vp.BootstrapPF(20).run(problem, twin.observations, 0)
    assert result.analysis_cov[-1].max() < 1e-25
    assert result.lost_at is None


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_vague_prior_gives_the_likelihood_or_a_warning(kind):
    case = level(15099.0, 1469.0, 1e12).but(times=(1.0, 2, 3), values=((1120,), (1160,), (963,)))
    for seed in range(10):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = case.run(quick(kind, 100), seed)
        if caught:
            assert "log_likelihood are worthless" in str(caught[0].message)
            assert "(unreliable)" in repr(result)
        else:
            assert result.log_likelihood == pytest.approx(case.kalman()[2], abs=4)


def test_a_likelihood_that_is_many_nats_off_is_marked():
    problem, times = Linear(R=0.02 * np.eye(2)).problem(), 0.4 * np.arange(1, 31)
    values = vp.simulate(problem, times, 0).observations.values
    case = Linear(R=0.02 * np.eye(2), times=times, values=values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        poor, good = (case.run(kind(10)) for kind in (vp.BootstrapPF, vp.WeakVarNudgedPF))
    assert poor.log_likelihood < case.kalman()[2] - 30
    assert good.log_likelihood == pytest.approx(case.kalman()[2])
    assert (poor.likelihood_reliable, good.likelihood_reliable) == (False, True)


class TestTooStrongAControl:
    """One step of a random walk, observed through its logarithm."""

    observations = vp.Observations([1.0], [np.log(0.3)])
    x = np.linspace(1e-4, 3, 3000)
    g = stats.norm.pdf(np.log(0.3), np.log(x), 0.1**0.5) * (x[1] - x[0])
    exact = np.log(g @ stats.norm.pdf(x, 1, 1.25**0.5))

    @pytest.fixture(scope="class")
    @staticmethod
    def problem():
        model = level(0.1, 1.0, 0.25).problem().model
        return vp.Problem(model, vp.Observer(0.1, lambda x: np.log(x[0])), [1.0], 0.25, 1)

    @pytest.mark.slow
    def test_the_advice_cures_it(self, problem):
        each = vp.NudgedPF(1000, rollback=1)
        estimates = [each.run(problem, self.observations, s).log_likelihood for s in range(20)]
        assert_unbiased(estimates, self.exact, resolution=0.04)

    @pytest.mark.slow
    def test_it_is_reported_and_the_error_is_variance_and_not_bias(self, problem):
        with pytest.warns(vp.LostTrackWarning, match="log_likelihood is worthless.*rollback"):
            result = vp.NudgedPF(1000).run(problem, self.observations, 0, history=True)
        start, v = result.history.particles[0], result.controls.applied[0]
        # Integrate each particle's weight of eq. (11) over its noise, by quadrature.
        dW = self.x - start - v
        weight = np.exp([vp.nudging.log_radon_nikodym(v, w[None, :, None], 1.0)[0] for w in dW.T]).T
        first, second = ((stats.norm.pdf(dW) * weight**k) @ self.g for k in (1, 2))
        assert np.log(first.mean()) == pytest.approx(self.exact, abs=0.05)
        assert result.log_likelihood < self.exact - 1
        assert np.median(second / first) > 1e3  # the mean rests on draws that never come
