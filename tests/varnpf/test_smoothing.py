"""Smoothing by ancestors, against Rauch, Tung and Striebel, and against tracing each path."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from truth import Linear, assert_unbiased, flat, intervals, quick

import varnpf as vp

CASE = Linear(
    times=(0.0, 0.4, 0.4, 0.65, 1.0, 1.2),
    values=((1, 0), (1.1, -0.2), (0.2, np.nan), (np.nan, np.nan), (-0.6, -1.3), (-0.9, 0.4)),
)
LORENZ = vp.paper_problem()
TWIN = vp.simulate(LORENZ, 0.25 * np.arange(1, 13), seed=1)


def rauch_tung_striebel(case, count):
    """Return the means and covariances at the first `count` observations, given all of those."""
    case = case.but(times=case.times[:count], values=case.values[:count])
    means, covs, _ = map(np.array, case.kalman())
    ways = list(intervals(case.times, case.dt))
    for k in range(count - 2, -1, -1):
        F, noise = case.transition(*ways[k + 1])
        forecast = F @ covs[k] @ F.T + noise
        gain = covs[k] @ F.T @ np.linalg.inv(forecast)
        means[k] += gain @ (means[k + 1] - F @ means[k])
        covs[k] += gain @ (covs[k + 1] - forecast) @ gain.T
    return means, covs


class Multinomial(vp.Filter):
    """It does not name the parents, so the loop must find them."""

    def resample(self, ensemble, rng):
        n = len(ensemble.states)
        parents = rng.choice(n, n, p=np.exp(ensemble.log_weights))
        return vp.Ensemble(ensemble.states[parents], np.zeros(n))


class Shuffling(vp.BootstrapPF):
    """It reorders its particles inside the forecast, as an auxiliary filter does."""

    def forecast(self, ensemble, interval, rng):
        order = rng.permutation(self.n_particles)
        return vp.advance(vp.Ensemble(*(each[order] for each in ensemble)), interval, rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [vp.BootstrapPF, vp.NudgedPF, vp.VarNudgedPF, Multinomial, Shuffling]
)
def test_it_gives_the_exact_smoother_at_any_lag(kind):
    options = {} if kind is Multinomial else {"resample_below": 0.9}
    runs = [CASE.run(quick(kind, 600, **options), seed, history="analysis") for seed in range(20)]
    # With a lag of 1, the first observation sees both of those at the next time. Those two share
    # one state, and so one estimate, which sees the observation after them.
    for lag, counts in {None: [6] * 6, 1: [3, 4, 4, 5, 6, 6]}.items():
        exact = [[each[k] for each in rauch_tung_striebel(CASE, n)] for k, n in enumerate(counts)]
        smoothed = [run.smoothed(lag) for run in runs]
        samples = [flat(each.analysis_mean, each.analysis_cov) for each in smoothed]
        assert_unbiased(samples, flat(*zip(*exact, strict=True)), resolution=0.03)
    assert np.abs(CASE.kalman()[0] - rauch_tung_striebel(CASE, 6)[0]).max() > 0.2


def test_the_start_and_the_steps_between_observations_are_smoothed_too():
    case, nothing = Linear(), (np.nan, np.nan)
    asked = case.but(times=(0, 0.2, *case.times), values=(nothing, nothing, *case.values))
    runs = [case.run(Shuffling(600, resample_below=1), seed, history=True) for seed in range(20)]
    samples = [flat(run.smoothed().mean[[0, 2]]) for run in runs]
    assert_unbiased(samples, flat(rauch_tung_striebel(asked, 5)[0][:2]), resolution=0.02)


@pytest.mark.parametrize("lag", [0, 1, 3, 99])
def test_it_is_the_mean_over_each_particles_own_path(lag):
    result = vp.NudgedPF(30, jitter=0.1).run(LORENZ, TWIN.observations, 0, history=True)
    history, smoothed = result.history, result.smoothed(lag)
    for row in (25, 60, 100, 299, 300):  # an observation comes every 25 steps
        own = -(-row // 25) - 1
        last = min(row // 25 - 1 + lag, 11)
        lines = np.arange(30)
        for k in range(last, own, -1):
            lines = history.ancestors[k, lines]
        weights = history.weights[25 * (last + 1) if lag else row]
        np.testing.assert_allclose(smoothed.mean[row], weights @ history.particles[row, lines])
        if row % 25 == 0:
            assert smoothed.distinct_ancestors[own] == len(set(lines))
    if lag == 0:
        np.testing.assert_allclose(smoothed.mean, result.mean)


@pytest.mark.filterwarnings("error::varnpf.LostTrackWarning")
def test_it_warns_of_a_collapse_and_a_short_lag_beats_the_filter():
    result = vp.BootstrapPF(1000).run(LORENZ, TWIN.observations, 0, history="analysis")
    assert vp.rmse(result.smoothed(1), TWIN) < vp.rmse(result, TWIN)
    long = vp.simulate(LORENZ, 0.25 * np.arange(1, 61), seed=1)
    result = vp.BootstrapPF(200).run(LORENZ, long.observations, 0, history="analysis")
    with pytest.warns(vp.LostTrackWarning, match=r"collapsed at \d+ of 60.*from t = 0.25.*lag"):
        distinct = result.smoothed().distinct_ancestors
    assert distinct[0] < 5 < distinct[-1] == 200
    assert (np.diff(distinct) >= 0).all()


@pytest.mark.slow
def test_a_smoothed_result_with_dates_plots_and_exports(tmp_path):
    observer = vp.Observer(1.0, [[1, 0], [1, 1]], period=[None, 50])
    problem = replace(CASE.problem(), observer=observer, start="2024-01-01", time_unit="1D")
    stream = vp.BootstrapPF(200).start(problem, 0, history="analysis")
    for day, y in [("02", [1, 0]), ("03", [-1, 49]), ("04", [0, np.nan])]:
        stream.update(f"2024-01-{day}", y)
    smoothed = pickle.loads(pickle.dumps(stream.result())).smoothed()
    np.testing.assert_allclose(smoothed.observed.fitted, smoothed.analysis_mean.cumsum(axis=1))
    assert smoothed.to_frame()["distinct_ancestors"].iloc[-1] == 200
    assert "smoothed" in repr(smoothed)
    figure = smoothed.plot()
    assert [ax.get_ylabel() for ax in figure.axes] == ["x[0]", "x[1]", "y[1]", "nESS"]
    plt.close(figure)
    exported = smoothed.to_xarray()
    exported.to_netcdf(tmp_path / "smoothed.nc")
    np.testing.assert_array_equal(exported["distinct_ancestors"], smoothed.distinct_ancestors)


class Clipped(vp.BootstrapPF):
    parents = None

    def forecast(self, ensemble, interval, rng):
        moved = vp.advance(ensemble, interval, rng)
        return moved._replace(states=moved.states.clip(0), parents=self.parents)


class ShuffledMidway(vp.BootstrapPF):
    def forecast(self, ensemble, interval, rng):
        for part in interval.split(2):
            ensemble = vp.advance(ensemble._replace(states=ensemble.states[::-1]), part, rng)
        return ensemble


@pytest.mark.parametrize("kind", [vp.EnKF, vp.WeakVarNudgedPF, Clipped, ShuffledMidway])
def test_members_without_ancestors_are_refused(kind):
    with pytest.raises(ValueError, match=r"have ancestors.*use BootstrapPF.*parents=np.arange"):
        CASE.run(kind(8), history=True).smoothed()


def test_a_hook_may_name_the_parents():
    kind = type("Named", (Clipped,), {"parents": range(8)})
    assert CASE.run(kind(8), history=True).smoothed().analysis_mean.min() >= 0
    with pytest.raises(ValueError, match=r"Named.forecast: expected 7 parents, from 0 to 6"):
        CASE.run(kind(7))


def test_bad_requests_say_what_to_do():
    with pytest.raises(ValueError, match="a run with history=True"):
        CASE.run(vp.BootstrapPF(8)).smoothed()
    result = CASE.run(vp.BootstrapPF(8), history=True)
    for lag in (-1, 0.5, "all"):
        with pytest.raises(ValueError, match="lag: expected a whole number"):
            result.smoothed(lag)
    with pytest.raises(ValueError, match="smoothed already"):
        result.smoothed().smoothed()
    with pytest.raises(ValueError, match="at least one observation"):
        vp.BootstrapPF(8).start(LORENZ, history=True).result().smoothed()


@pytest.mark.parametrize("lag", [0, 1, 2, None])
def test_one_time_has_one_smoothed_estimate(lag):
    times = [0.0, 0.0, 0.4, 0.4, 0.4, 0.6, 0.9, 0.9]
    seen = vp.simulate(CASE.problem(), times, 0).observations
    result = vp.BootstrapPF(300).run(CASE.problem(), seen, 0, history=True).smoothed(lag)
    for k, time in enumerate(times):
        first = times.index(time)
        np.testing.assert_allclose(result.analysis_mean[k], result.analysis_mean[first])
        np.testing.assert_allclose(result.analysis_cov[k], result.analysis_cov[first])
