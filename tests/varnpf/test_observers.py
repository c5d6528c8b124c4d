"""Error bars, angles, counts and names, against quadrature."""

import functools
import io
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from truth import EVERY_FILTER, PARTICLE_FILTERS, assert_filters_to, assert_unbiased, flat, quick

import varnpf as vp
from varnpf.models import linear_map

pytestmark = pytest.mark.filterwarnings("error::varnpf.LostTrackWarning")
PF = vp.BootstrapPF(5)


def walk(observer, mean=0.0, variance=1.0, **options):
    """A random walk whose prior and step have the same variance."""
    still = linear_map(np.zeros((np.size(mean),) * 2))
    return vp.Problem(vp.Model(still, variance), observer, mean, variance, 0.25, **options)


def by_quadrature(density, values, mean=0.0, variance=1.0):
    """Filter `walk` at times 1, 2, ..., where ``density(y, grid)`` is p(y | x)."""
    grid, step = np.linspace(*(mean + variance**0.5 * np.array([-14, 14])), 700, retstep=True)
    moves = stats.norm.pdf(grid[:, None], grid, variance**0.5) * step
    mass, rows, log_likelihood = stats.norm.pdf(grid, mean, variance**0.5) * step, [], 0.0
    for y in values:
        mass = moves @ mass * density(y, grid)
        log_likelihood += np.log(mass.sum())
        mass /= mass.sum()
        rows.append((mass @ grid, mass @ (grid - mass @ grid) ** 2))
    return *np.transpose(rows), log_likelihood


def at_whole_times(values, **options):
    return vp.Observations(1 + np.arange(len(values)), values, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_each_observation_may_have_its_own_variance(kind):
    values = np.array([[1.0, 0.2], [np.nan, -1.0], [0.5, 3.0]])
    noise = np.array([[0.5, 4.0], [np.nan, 0.7], [2.0, 9.0]])

    def density(row, x):
        return np.nanprod(stats.norm.pdf(row[0], x[:, None], row[1] ** 0.5), axis=1)

    made = walk(vp.Observer([[50, 40], [40, 50]], [[1], [1]]))
    expected = by_quadrature(density, zip(values, noise, strict=True))
    assert_filters_to(expected, quick(kind, 600), made, at_whole_times(values, noise=noise))


def test_error_bars_reach_simulate_streams_studies_and_the_innovations():
    made, times, noise = walk(vp.Observer(1), [0, 0]), np.arange(400), np.tile([0.25, 100], 200)
    twin = vp.simulate(made, times, 0, noise=noise)
    squares = (twin.observations.values - twin.observed_states) ** 2 / noise[:, None]
    assert_unbiased(squares.ravel(), 1, 0.07)
    result = vp.EnKF(50).run(made, twin.observations, 0)
    assert_unbiased(result.innovation.ravel() ** 2, 1, 0.07)
    stream = vp.EnKF(50).start(made, 0)
    for row in zip(times[:3], twin.observations.values, noise, strict=False):
        stream.update(*row)
    np.testing.assert_array_equal(stream.result().analysis_mean, result.analysis_mean[:3])
    studies = [
        vp.monte_carlo(walk(observer), [1, 2], {"PF": PF}, 2, progress=False, **options)
        for observer, options in [(vp.Observer(1), {"noise": [4, 4]}), (vp.Observer(4), {})]
    ]
    np.testing.assert_allclose(*(study["log_likelihood"] for study in studies))


def wrapped_normal(y, x, variance, period):
    return stats.norm.pdf(y + period * np.arange(-20, 21), x[:, None], variance**0.5).sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("operator", [None, lambda x: x[0] % 360])
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_an_angle_crosses_north(kind, operator):
    values = [357, 359, 1, 3]
    expected = by_quadrature(lambda y, x: wrapped_normal(y, x, 4, 360), values, 356, 4)
    assert (expected[0][-1], expected[1][-1] ** 0.5) == pytest.approx((361.8, 1.6), abs=0.05)
    made = walk(vp.Observer(4, operator, period=360), 356, 4)
    assert_filters_to(expected, quick(kind, 600), made, at_whole_times(values), resolution=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
def test_noise_as_wide_as_the_circle_is_wrapped(kind):
    def density(y, x):
        return stats.norm.pdf(y[0], x) * wrapped_normal(y[1], x, 2, 3)

    values, observer = [[0.3, 2.9], [-1, 1.4]], vp.Observer([1, 2], [[1], [1]], period=[None, 3])
    expected = by_quadrature(density, values)
    assert_filters_to(expected, quick(kind, 600), walk(observer), at_whole_times(values))


def test_simulated_angles_are_wrapped_and_have_standard_innovations():
    made = walk(vp.Observer(100, period=360), 350, 400)
    twin = vp.simulate(made, np.arange(300), 0)
    assert np.ptp(twin.states) > 360 > twin.observations.values.max()
    assert twin.observations.values.min() >= 0
    assert_unbiased(vp.EnKF(100).run(made, twin.observations, 0).innovation ** 2, 1, 0.12)


def poisson(y, x):
    return y[0] * x[0] - np.exp(x[0]) - math.lgamma(y[0] + 1)


def cauchy(y, x):
    return -np.log(np.pi * (1 + (y - x[0]) ** 2))


@functools.cache
def counter():
    return vp.Observer(4, lambda x: np.exp(x[0]), log_density=poisson)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::varnpf.UncompiledWarning")
@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
def test_counts_give_the_posterior_by_quadrature(kind):
    def density(y, x):
        return 1 if np.isnan(y) else stats.poisson.pmf(y, np.exp(x))

    values = [2, 0, np.nan, 5]
    expected = by_quadrature(density, values, 1, 0.2)
    assert_filters_to(expected, quick(kind, 600), walk(counter(), 1, 0.2), at_whole_times(values))


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
def test_heavy_tails_with_a_gap_give_the_posterior_by_quadrature(kind):
    def density(y, x):
        return np.nanprod(stats.cauchy.pdf(y, x[:, None]), axis=1)

    values = [[0.5, np.nan], [9.0, 0.2], [np.nan, -0.4]]
    made = walk(vp.Observer(10, [[1], [1]], log_density=cauchy), 0, 0.3)
    expected = by_quadrature(density, values, 0, 0.3)
    assert_filters_to(expected, quick(kind, 600), made, at_whole_times(values))


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
def test_ten_guided_particles_do_not_chase_an_outlier_that_heavy_tails_explain(kind):
    values, made = [0, 30, 0.5], walk(vp.Observer(1, log_density=cauchy), 0, 0.3)
    mean, variance, _ = by_quadrature(stats.cauchy.pdf, values, 0, 0.3)
    runs = [quick(kind, 10).run(made, at_whole_times(values), seed) for seed in range(10)]
    errors = [(run.analysis_mean[:, 0] - mean) ** 2 / variance for run in runs]
    assert np.mean(errors) < 0.5  # as two independent draws from the posterior would manage


def test_scipys_densities_work_in_a_study_of_a_given_twin():
    twin = vp.simulate(walk(vp.Observer(1)), [1, 2], 0)
    own = vp.Observer(1e-4, log_density=lambda y, x: stats.norm.logpdf(y, x))
    with pytest.warns(vp.UncompiledWarning, match="log_density"):
        studies = [
            vp.monte_carlo(walk(observer), [1, 2], {"PF": PF}, 2, truth=twin, progress=False)
            for observer in (own, vp.Observer(1))
        ]
    np.testing.assert_allclose(*(study["log_likelihood"] for study in studies))


NAMED = walk(vp.Observer([1, 3], names=["u", "v"]), [0, 0], names=["east", "north"])
TABLES = {
    "a file": lambda: vp.Observations.read_csv(io.StringIO("t,v,depth,u\n1,2,9,1\n2,4,9,3\n")),
    "case and units": lambda: vp.Observations.read_csv(io.StringIO("t,V (m),U [m]\n1,2,1\n2,4,3")),
    "renamed": lambda: vp.Observations.read_csv(io.StringIO("1,2,1\n2,4,3"), names=["v", "u"]),
    "a DataFrame": lambda: at_whole_times(pd.DataFrame({"v": [2, 4], "u": [1, 3]})),
    "with noise": lambda: at_whole_times([[2, 1], [4, 3]], noise=[[3, 1]] * 2, names=["v", "u"]),
    "no names": lambda: at_whole_times(pd.DataFrame([[1, 2], [3, 4]])),
}


def numbers_of(result):
    return flat(result.mean, result.log_likelihood)


@pytest.mark.parametrize("table", TABLES)
def test_columns_are_matched_by_name(table):
    plain = PF.run(walk(vp.Observer([1, 3]), [0, 0]), at_whole_times([[1, 2], [3, 4]]), 0)
    np.testing.assert_array_equal(numbers_of(PF.run(NAMED, TABLES[table](), 0)), numbers_of(plain))


def test_a_stream_matches_by_name_and_the_states_names_serve_without_an_operator():
    for made in NAMED, walk(vp.Observer(1), [0, 0], names=["u", "v"]):
        stream = PF.start(made, 0)
        stream.update(1, {"v": 2, "u": 1})
        stream.update(2, pd.Series({"v": None, "u": 3}))
        np.testing.assert_array_equal(stream.result().observed.values, [[1, 2], [3, np.nan]])


def test_names_label_the_frames():
    twin = vp.simulate(NAMED, [1], 0)
    assert list(twin.observations.to_frame()) == ["u", "v"]
    frame = PF.run(NAMED, twin.observations, 0).to_frame()
    assert list(frame) == ["mean_east", "mean_north", "std_east", "std_north", "ness"]
    assert list(TABLES["a file"]().to_frame()) == ["y0", "y1", "y2"]  # as in release 0.1


def with_density(log_density, values):
    return PF.run(walk(vp.Observer(1, log_density=log_density), [0, 0]), at_whole_times(values))


BAD = {
    r"observations: .*\['u', 'v'\], got \['u', 'w'\].*pass names": lambda: PF.run(
        NAMED, at_whole_times([[1, 2]], names=["u", "w"])
    ),
    r"names: .*1 different names, got \['a', 'b'\]": lambda: walk(vp.Observer(1), names=["a", "b"]),
    r"observer's names: .*1 different": lambda: walk(vp.Observer(1, names=["a", "b"])),
    r"names: .*different names": lambda: vp.Observer(1, names=["a", "a"]),
    r"noise: .*shape \(2,\) or \(2, 3\), got shape \(3,\)": lambda: at_whole_times(
        np.ones((2, 3)), noise=[1, 2, 3]
    ),
    r"noise: .*got nan at index \[1, 0\]": lambda: at_whole_times([1, 2], noise=[1, np.nan]),
    r"noise: .*got 0.0": lambda: at_whole_times([1], noise=0),
    r"period: .*got -1": lambda: walk(vp.Observer(1, period=-1)),
    r"period: .*got \[1, 2\]": lambda: walk(vp.Observer(1, period=[1, 2])),
    r"observer: .*EnKF has no weights": lambda: vp.EnKF(5).start(walk(counter())),
    r"observer: .*nothing can be drawn": lambda: vp.monte_carlo(
        walk(counter()), [1], {"PF": PF}, progress=False
    ),
    r"log_density: expected a function of \(y, x\)": lambda: vp.Observer(1, log_density=2),
    r"log_density: .*TypeError": lambda: with_density(lambda x: 0, [[1, 2]]),
    r"log_density: .*one for each of y, got 3": lambda: with_density(
        lambda y, x: [0] * 3, [[1, 2]]
    ),
    r"log_density: .*allow for gaps": lambda: with_density(poisson, [[np.nan, 2]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
