"""Weak-constraint 4D-Var and its filter. test_exact_filters.py holds the tests of every filter."""

import gzip
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from truth import Linear, assert_filters_to, assert_unbiased, flat, grid_filter

import varnpf as vp
from varnpf.integrate import linearise, rk4_maruyama
from varnpf.metrics import analysis_errors
from varnpf.models import linear_map
from varnpf.problem import STAR
from varnpf.weak import filter as weak
from varnpf.weak import riccati, sampler
from varnpf.weak.riccati import Gaussian
from varnpf.weak.variational import WeakConstraintProblem

LINEAR = Linear()


def intervals_of(problem, observations):
    seen = []

    class Spy(vp.Filter):
        def forecast(self, ensemble, interval, rng):
            seen.append(interval)
            return ensemble

    Spy(1).run(problem, observations, 0)
    return seen


def task_for(problem, observations):
    prior = Gaussian(problem.prior_mean, problem.prior_root)
    return WeakConstraintProblem(prior, intervals_of(problem, observations))


def constant_paths(task):
    return [np.tile(task.background.mean, (interval.steps + 1, 1)) for interval in task.intervals]


@pytest.mark.parametrize("size", [1, 2, 7])
def test_inverse_cholesky_matches_lapack(size):
    root = np.random.default_rng(size).standard_normal((size, size))
    out = np.zeros((size, size))
    riccati.inverse_cholesky(root @ root.T, out)
    expected = np.linalg.inv(np.linalg.cholesky(np.eye(size) + root @ root.T))
    np.testing.assert_allclose(out, expected, atol=1e-12)


def test_a_twisted_gaussian_is_the_product_of_two_gaussians():
    rng = np.random.default_rng(0)
    (mean, centre, slope), (root, factor) = rng.normal(size=(3, 4)), rng.normal(size=(2, 4, 4))
    curvature, precision = factor @ factor.T, np.linalg.inv(root @ root.T)
    covariance = np.linalg.inv(precision + curvature)
    shift = -covariance @ (slope + curvature @ (mean - centre))
    value = riccati.Value(centre, curvature, slope)
    (new_mean, new_root), effort, log_width = riccati.twisted_gaussian(Gaussian(mean, root), value)
    np.testing.assert_allclose(new_mean, mean + shift)
    np.testing.assert_allclose(new_root @ new_root.T, covariance)
    assert effort == pytest.approx(shift @ precision @ shift / 2)
    assert log_width == pytest.approx(np.linalg.slogdet(covariance @ precision)[1] / 2)


def test_the_step_jacobian_matches_finite_differences():
    drift, state = vp.paper_problem().drift_kernel(), np.array([[1.0, -2.0, 20.0]])
    tangents, _ = linearise(drift, state, 0.05)
    ahead, behind = (linearise(drift, state + h * np.eye(3), 0.05)[1] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(tangents[0], (ahead - behind).T / 2e-6, atol=1e-7)


def test_one_step_from_any_guess_solves_a_linear_problem():
    task = task_for(LINEAR.problem(), LINEAR.observations())
    plan = task.improve(constant_paths(task))
    np.testing.assert_allclose(plan.paths[-1][-1], LINEAR.kalman()[0][-1], atol=1e-9)


def test_the_value_function_is_the_negative_log_likelihood_of_what_is_to_come():
    task = task_for(LINEAR.problem(), LINEAR.observations())
    starts = np.random.default_rng(0).standard_normal((6, 2))
    known = [LINEAR.but(mean=start, cov=np.zeros((2, 2))).kalman()[2] for start in starts]
    total = task.improve(constant_paths(task)).legs[0].value(starts) + known
    np.testing.assert_allclose(total, total[0], atol=1e-9)


def test_gauss_newton_finds_the_minimum_that_scipy_finds_on_lorenz63():
    problem, steps = vp.paper_problem(), 12
    observations = vp.Observations([0.12], [[-3.0, -4.0, 21.0]])
    drift = problem.drift_kernel()

    def residuals(noise):
        start, xi = noise[:3], noise[3:].reshape(steps, 1, 3)
        start = (problem.prior_mean + problem.prior_root @ start)[None]
        end = rk4_maruyama(drift, start, 0.01, 0.1 * xi @ problem.sigma.T)[-1, 0]
        return np.concatenate([noise, (end - observations.values[0]) / np.sqrt(2)])

    expected = optimize.least_squares(residuals, np.zeros(3 * steps + 3)).cost
    task = task_for(problem, observations)
    plan = task.solve(constant_paths(task), max_iterations=50, tolerance=1e-9)
    assert plan.converged
    assert plan.cost == pytest.approx(expected, abs=1e-6)


def test_the_weight_is_the_ratio_of_the_two_gaussian_densities():
    rng = np.random.default_rng(1)
    shrink = np.array([[[0.8, 0.0], [0.3, 0.5]]])
    law = riccati.Feedback(
        rng.normal(size=(1, 2)), rng.normal(size=(1, 2, 2)), np.ones((1, 2)), shrink
    )
    landing, z = np.ones((4, 2)), rng.normal(size=(4, 2))
    xi, centre = (law.twist(landing, each)[0] for each in (z, 0 * z))
    np.testing.assert_allclose(law.untwist(landing[None], xi[None])[0], z)
    twisted = stats.multivariate_normal(centre[0], shrink[0].T @ shrink[0])
    expected = stats.norm.logpdf(xi).sum(axis=1) - twisted.logpdf(xi)
    np.testing.assert_allclose(riccati.log_density_ratio(law, z[None], xi[None])[0], expected)


@pytest.mark.parametrize("options", [{"window": 1}, {"window": 2}, {"exact": True}], ids=str)
def test_two_particles_give_the_kalman_mean_and_likelihood(options):
    means, _, log_likelihood = LINEAR.kalman()
    result = LINEAR.run(vp.WeakVarNudgedPF(2, **options))
    np.testing.assert_allclose([result.ness, result.lookahead_ness], 1.0)
    np.testing.assert_allclose(result.analysis_mean, means, atol=1e-9)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)


@pytest.mark.slow
def test_a_static_parameter_keeps_its_spread():
    values = np.random.default_rng(0).normal(3, 0.1, (200, 1))
    parts = ((0.0,),), ((0.0,),), ((1.0,),), ((0.01,),), (0.0,), ((100.0,),)
    case = Linear(*parts, dt=1.0, times=np.arange(1.0, 201), values=values)
    for n in (10, 100, 1000):
        result = case.run(vp.WeakVarNudgedPF(n))
        assert result.lost_at is None
        assert result.analysis_mean[-1, 0] == pytest.approx(values.mean(), abs=0.1 / 200**0.5 / 2)
        shrinking = result.analysis_cov[-50:, 0, 0] * np.arange(151, 201) / 0.01
        assert shrinking.mean() == pytest.approx(1, abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("diffusion", [0.01, 0.0])
def test_with_weak_noise_it_keeps_the_truth(diffusion):
    problem = vp.Problem(vp.lorenz63(diffusion=diffusion), vp.Observer(2.0), STAR, 2.0)
    twin = vp.simulate(problem, 0.25 * np.arange(1, 201), 0)
    kept = vp.WeakVarNudgedPF(10).run(problem, twin.observations, 0)
    assert analysis_errors(kept, twin)[100:].mean() < 2**0.5 / 2  # half an observation's error
    assert kept.lost_at is None
    if not diffusion:  # the exact sampler is then left with copies of one particle
        lost = vp.WeakVarNudgedPF(10, exact=True).run(problem, twin.observations, 0)
        assert analysis_errors(lost, twin)[100:].mean() > 2**0.5
        assert lost.lost_at is not None


@pytest.mark.parametrize("outlier", [1e3, 1e8])
def test_after_an_outlier_it_goes_on_as_if_that_were_missing(outlier):
    case = LINEAR.but(values=((1.1, -0.2), (outlier, 0.0), (-0.9, 0.4)))
    without = LINEAR.but(values=((1.1, -0.2), (np.nan, np.nan), (-0.9, 0.4)))
    np.testing.assert_allclose(
        case.run(vp.WeakVarNudgedPF(10)).analysis_mean[-1], without.kalman()[0][-1]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"window": 1},
        {"window": 2, "exact": True},
        {"antithetic": False},
        {"defensive": 0.0},
        {"defensive": 0.9},
        {"rollback": 0.0},
    ],
    ids=str,
)
def test_every_option_keeps_the_kalman_answer(options):
    each = vp.WeakVarNudgedPF(1000, **options)
    assert_filters_to(LINEAR.kalman(), each, LINEAR.problem(), LINEAR.observations())


@pytest.mark.slow
def test_a_plan_for_the_wrong_observations_leaves_the_likelihood_unbiased(monkeypatch):
    def misled(background, intervals):
        wrong = [
            each._replace(likelihood=each.likelihood._replace(value=each.likelihood.value + 0.3))
            for each in intervals
        ]
        return WeakConstraintProblem(background, wrong)

    monkeypatch.setattr(weak, "WeakConstraintProblem", misled)
    problem, observations, exact = LINEAR.problem(), LINEAR.observations(), LINEAR.kalman()[2]
    each = vp.WeakVarNudgedPF(3, exact=True, window=2)
    results = [each.run(problem, observations, seed) for seed in range(300)]
    assert np.mean([result.ness for result in results]) < 0.99
    assert_unbiased([np.exp(r.log_likelihood - exact) for r in results], 1.0, resolution=0.03)


def test_without_its_weight_the_filter_fails_the_kalman_comparison(monkeypatch):
    monkeypatch.setattr(sampler, "log_density_ratio", lambda law, z, xi: np.zeros(z.shape[:2]))
    with pytest.raises(AssertionError, match="biased"):
        each = vp.WeakVarNudgedPF(1000)
        assert_filters_to(LINEAR.kalman(), each, LINEAR.problem(), LINEAR.observations())


@pytest.mark.slow
def test_on_lorenz63_it_agrees_with_a_large_bootstrap_filter():
    problem = vp.paper_problem()
    observations = vp.simulate(problem, [0.25, 0.5, 0.75], seed=0).observations
    gaps = []
    for seed in range(20):
        ours = vp.WeakVarNudgedPF(200).run(problem, observations, seed)
        plain = vp.BootstrapPF(5000).run(problem, observations, seed)
        means = (ours.analysis_mean - plain.analysis_mean).ravel()
        gaps.append([*means, ours.log_likelihood - plain.log_likelihood])
    assert_unbiased(gaps, 0.0, resolution=0.03)


@pytest.fixture(scope="module")
def two_modes():
    """Only the square is observed, and the record is longer than the window."""
    model, observer = vp.Model(lambda x: -0.2 * x[0], 0.2), vp.Observer(0.1, lambda x: x[0] ** 2)
    problem = vp.Problem(model, observer, [0.3], 0.3, dt=0.1)
    observations = vp.Observations(0.4 * np.arange(1, 7), [1.0, 0.8, 1.1, 0.9, 1.2, 0.7])
    return grid_filter(problem, observations, np.linspace(-4, 4, 500)), problem, observations


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"exact": True}, {"starts": 1}], ids=str)
def test_on_two_modes_it_converges_to_the_grid_filter(two_modes, options):
    exact, *data = two_modes
    assert_filters_to(exact, vp.WeakVarNudgedPF(4000, **options), *data)

    def squared_error(n):
        results = [vp.WeakVarNudgedPF(n, **options).run(*data, seed) for seed in range(8)]
        found = [flat(r.analysis_mean, r.analysis_cov, r.log_likelihood) for r in results]
        return np.mean((found - flat(*exact)) ** 2)

    assert squared_error(6400) < squared_error(100) / 10


@pytest.mark.slow
def test_without_a_search_or_plain_particles_it_misses_a_mode(two_modes):
    with pytest.raises(AssertionError, match="biased"):
        each = vp.WeakVarNudgedPF(4000, defensive=0, starts=1)
        assert_filters_to(two_modes[0], each, *two_modes[1:])


@pytest.mark.slow
def test_ten_particles_weigh_two_modes_while_the_window_holds_them(two_modes):
    (means, *_), *data = two_modes
    found = [vp.WeakVarNudgedPF(10).run(*data, seed).analysis_mean[:3] for seed in range(20)]
    np.testing.assert_allclose(np.mean(found, axis=0), means[:3], atol=0.07)  # one mode is 0.25 off


def test_unfinished_and_abandoned_solves_are_counted():
    assert LINEAR.run(vp.WeakVarNudgedPF(4)).unconverged == 0
    assert LINEAR.run(vp.WeakVarNudgedPF(4, max_iterations=1)).unconverged == 3
    assert LINEAR.run(vp.WeakVarNudgedPF(4, rollback=0.0)).unconverged == 3


def with_gaps(observations, times):
    """Return the observations with a row of NaN at each of `times`."""
    every = np.r_[observations.times, times]
    values = np.vstack([observations.values, np.full((len(times), 3), np.nan)])
    return vp.Observations(np.sort(every), values[every.argsort()])


@pytest.mark.slow
def test_a_forecast_over_many_times_stays_with_a_large_pf():
    problem, later = vp.paper_problem(), 1.5 + 0.1 * np.arange(1, 13)
    observations = vp.simulate(problem, [0.5, 1.0, 1.5], seed=1).observations

    def forecast(each, seed):
        stream = each.start(problem, seed)
        stream.update(observations)
        return stream.forecast(later).analysis_mean

    expected = forecast(vp.BootstrapPF(10_000), 0)
    assert expected[-1, 2] == pytest.approx(16.3, abs=0.5)
    found = np.mean([forecast(vp.WeakVarNudgedPF(10), seed) for seed in range(30)], axis=0)
    np.testing.assert_allclose(found, expected, atol=1.5)  # the spread reaches 9


@pytest.mark.slow
@pytest.mark.parametrize("gap", [3, 20])
def test_it_finds_the_truth_again_after_a_long_run_of_gaps(gap):
    problem, errors = vp.paper_problem(), []
    for seed in range(4):
        twin = vp.simulate(problem, np.r_[0.5, 1, 1 + gap + np.arange(4) / 2], seed)
        observations = with_gaps(twin.observations, np.linspace(1.1, 0.9 + gap, 30))
        result = vp.WeakVarNudgedPF(10).run(problem, observations, seed)
        assert np.abs(result.mean).max() < 60  # the attractor reaches z = 50
        errors.append(result.analysis_mean[-3:] - twin.observed_states[-3:])
    assert np.mean(np.square(errors)) < 2  # an observation's variance


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The first observation")
@pytest.mark.parametrize("rows", [1, 7, 600])
def test_two_particles_stay_exact_through_any_number_of_gaps(rows):
    gaps = np.full((rows, 2), np.nan)
    times = np.r_[0.4, np.linspace(0.5, 2, rows), 2.2, 2.5, 2.6, 3]
    case = LINEAR.but(times=times, values=np.vstack([[1, 0], gaps, LINEAR.values, [0, 1]]))
    means, _, log_likelihood = case.kalman()
    result = case.run(vp.WeakVarNudgedPF(2))
    np.testing.assert_allclose(result.analysis_mean, means, atol=1e-9)
    assert result.log_likelihood == pytest.approx(log_likelihood, abs=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
@pytest.mark.parametrize("second", [0.0, np.nan])
@pytest.mark.parametrize("options", [{}, {"window": 1}, {"exact": True}], ids=str)
@pytest.mark.parametrize("keeper", [np.ones(1), {0: 1.0}], ids=["compiled", "uncompiled"])
def test_a_changed_parameter_leaves_the_past_alone(keeper, options, second):
    u = keeper.copy()
    problem = vp.Problem(vp.Model(lambda x: u[0], 1e-4), vp.Observer(100), [0], 1e-4, dt=0.5)
    stream = vp.WeakVarNudgedPF(10, **options).start(problem, 0)
    for t, (u[0], y) in enumerate([(1, 0), (1, second), (0, 0), (0, 0), (2, 0)], 1):
        stream.update(t, y)
    np.testing.assert_allclose(stream.result().analysis_mean[:, 0], [1, 2, 2, 2, 4], atol=0.03)


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
def test_a_changed_operator_leaves_the_past_alone():
    sensor = {"offset": 0.0}
    observer = vp.Observer(1, lambda x: x[0] + sensor["offset"])
    problem = vp.Problem(vp.Model(linear_map(np.zeros((1, 1))), 0), observer, [0], 1)
    stream = vp.WeakVarNudgedPF(2).start(problem, 0)
    for t, sensor["offset"] in enumerate([0.0, 0.0, 5.0, 5.0], 1):
        stream.update(t, 1 + sensor["offset"])
    np.testing.assert_allclose(stream.result().analysis_mean[:, 0], [1 / 2, 2 / 3, 3 / 4, 4 / 5])


def scalar(drift, jacobian, variance=1.0):
    """Uncompiled, since the functions are kept in a list."""
    both = [drift, jacobian]
    model = vp.Model(lambda x: both[0](x[0]), 1, lambda x: [[both[1](x[0])]])
    problem = vp.Problem(model, vp.Observer(0.5), [0.0], variance, dt=0.25)
    return problem, vp.Observations([0.5, 1, 1.5, 2], [0.3, 1.5, 2.0, -0.1])


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
class TestAGivenJacobian:
    @pytest.mark.parametrize(
        ("drift", "wrong"),
        [
            (np.negative, lambda x: 1),
            (np.negative, lambda x: -1.05),
            (lambda x: -x - x**2 / 4, lambda x: -1),  # right at the prior mean
            (lambda x: -x, lambda x: -1 if x < 1 else 0),  # and on the way from there
        ],
    )
    def test_a_wrong_one_is_refused_unless_the_filter_is_exact(self, drift, wrong):
        data = scalar(drift, wrong, variance=0.01)
        with pytest.raises(ValueError, match=r"drift's jacobian: expected entry \[0, 0\].*exact"):
            vp.WeakVarNudgedPF(10).run(*data, 0)
        assert np.isfinite(vp.WeakVarNudgedPF(10, exact=True).run(*data, 0).log_likelihood)

    def test_so_is_an_operators(self):
        gain = {"of": 2.0}
        observer = vp.Observer(1, lambda x: gain["of"] * x[1], lambda x: [2.0, 0.0])
        problem = vp.Problem(LINEAR.problem().model, observer, [0, 0], 1)
        with pytest.raises(ValueError, match="operator's jacobian"):
            vp.WeakVarNudgedPF(10).run(problem, vp.Observations([1], [0]), 0)

    @pytest.mark.slow
    @pytest.mark.parametrize("variance", [0, 1e-20, 1, 1e8])
    @pytest.mark.parametrize(
        ("drift", "right"),
        [
            (np.sin, np.cos),
            (lambda x: -(np.tanh(x) ** 3), lambda x: -3 * np.tanh(x) ** 2 * (1 - np.tanh(x) ** 2)),
            (lambda x: -abs(x), lambda x: -np.sign(x)),
            (lambda x: 1e3 - x, lambda x: -1),
        ],
    )
    def test_a_right_one_passes(self, drift, right, variance):
        result = vp.WeakVarNudgedPF(4).run(*scalar(drift, right, variance), 0)
        assert np.isfinite(result.analysis_mean).all()


@pytest.mark.parametrize("name", ["kernels", "exact", "a gap in the window"])
def test_a_window_that_release_0_2_pickled_slides_on_to_the_same_numbers(name):
    path = Path(__file__).parents[1] / "released" / "weak" / "0.2-windows.pkl.gz"
    saved, (times, values), means, log_likelihood = pickle.loads(
        gzip.decompress(path.read_bytes())
    )[name]
    stream = pickle.loads(saved)
    stream.update(vp.Observations(times, values))
    np.testing.assert_allclose(stream.result().analysis_mean, means, atol=1e-8)
    assert stream.result().log_likelihood == pytest.approx(log_likelihood)


@pytest.mark.parametrize(("variance", "diffusion"), [(1e6, 2.0), (2.0, 2.0), (2.0, 0.0)])
def test_useless_observations_draw_a_warning_and_useful_ones_do_not(variance, diffusion):
    model = vp.lorenz63(diffusion=diffusion)
    problem = vp.Problem(model, vp.Observer(variance), vp.paper_problem().prior_mean, 2.0)
    twin = vp.simulate(problem, 0.1 * np.arange(1, 21), seed=20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        vp.WeakVarNudgedPF(10).run(problem, twin.observations, seed=20)
    assert any("too noisy" in str(each.message) for each in caught) == (variance == 1e6)
