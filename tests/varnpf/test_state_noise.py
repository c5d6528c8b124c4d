"""Noise that depends on the state, against exact filters and against constant noise."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from truth import Linear, assert_unbiased, flat, quick

import varnpf as vp
from varnpf.models import linear_map

pytestmark = pytest.mark.slow

WEIGHTED = [vp.BootstrapPF, vp.NudgedPF, vp.VarNudgedPF]
GROWTH, VOLATILITY, NOISE = 0.2, 0.5, 0.1
TIMES, LOGS = [0.5, 1.0, 1.5], [0.4, np.nan, -0.2]


def proportional(x):
    return VOLATILITY * x


def logarithm(x):
    return np.log(x[0])


def geometric(sigma=proportional, dt=0.01):
    """dX = GROWTH X dt + VOLATILITY X dW from X = 1, observed in logarithms."""
    model = vp.Model(linear_map(np.array([[GROWTH]])), sigma=sigma)
    return vp.Problem(model, vp.Observer(NOISE, logarithm), [1.0], 0.0, dt)


def kalman_in_logarithms():
    """Return the means of X and the log-likelihood. By Itô's lemma log X is a random walk."""
    mean, variance, means, log_likelihood = 0.0, 0.0, [], 0.0
    for y in LOGS:
        mean += 0.5 * (GROWTH - VOLATILITY**2 / 2)
        variance += 0.5 * VOLATILITY**2
        if not np.isnan(y):
            log_likelihood += stats.norm.logpdf(y, mean, np.sqrt(variance + NOISE))
            gain = variance / (variance + NOISE)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        means.append(np.exp(mean + variance / 2))
    return flat(means, log_likelihood)


@pytest.mark.parametrize("kind", WEIGHTED)
def test_geometric_brownian_motion_gives_the_kalman_filter_of_its_logarithm(kind):
    problem, observations = geometric(), vp.Observations(TIMES, LOGS)
    runs = [quick(kind, 500).run(problem, observations, seed) for seed in range(20)]
    samples = [flat(run.analysis_mean, run.log_likelihood) for run in runs]
    assert_unbiased(samples, kalman_in_logarithms(), resolution=0.03)


def test_the_truth_and_the_enkfs_forecast_have_itos_mean():
    # Stratonovich's reading would multiply this by exp(VOLATILITY^2), which is 1.28.
    problem, expected = geometric(dt=0.1), np.exp(2 * GROWTH)
    ends = [vp.simulate(problem, [2.0], seed).states[-1] for seed in range(800)]
    assert_unbiased(ends, expected, resolution=0.05)
    means = [vp.EnKF(500).start(problem, seed).forecast([2.0]).mean[-1] for seed in range(20)]
    assert_unbiased(means, expected, resolution=0.02)


ROOT = np.linalg.cholesky(Linear.Q)
FORMS = {
    "number": (lambda x: 0.5, 0.25),
    "diagonal": (lambda x: (0.5, 2.0), [0.25, 4.0]),
    "matrix": (lambda x: ROOT, Linear.Q),
}


@pytest.mark.parametrize("kind", [*WEIGHTED, vp.EnKF])
@pytest.mark.parametrize("form", FORMS)
def test_a_sigma_that_is_constant_gives_the_numbers_of_its_diffusion(kind, form):
    sigma, diffusion = FORMS[form]
    case, results = Linear(), []
    for noise in ({"sigma": sigma}, {"diffusion": diffusion}):
        problem = replace(case.problem(), model=vp.Model(case.problem().model.drift, **noise))
        results.append(kind(400).run(problem, case.observations(), 0, history=True))
    ours, constant = results
    np.testing.assert_allclose(ours.history.particles, constant.history.particles, atol=1e-8)
    np.testing.assert_allclose(ours.innovation, constant.innovation, atol=1e-8)
    assert ours.log_likelihood == pytest.approx(constant.log_likelihood)
    if ours.controls:
        np.testing.assert_allclose(ours.controls.ratio(), constant.controls.ratio(), atol=1e-8)


def test_the_control_is_sigma_at_the_particle_times_v():
    class Pushed(vp.NudgedPF):
        def control(self, ensemble, sub, target, horizon):
            np.testing.assert_allclose(sub.sigma(ensemble.states)[:, 0], proportional(ensemble[0]))
            return np.full((3, 1), 2.0), np.ones(3, int)

    result = Pushed(3).run(geometric(), vp.Observations([0.5], [0.0]), 0, history=True)
    starts = result.history.particles[:-1:10]
    np.testing.assert_allclose(result.controls.proposed, 2 * proportional(starts))


def test_from_ode_passes_the_time_and_its_args_to_sigma():
    def sigma(t, x, begins):
        return 1.0 if t > begins else 0.0

    model = vp.Model.from_ode(lambda t, x, begins: 0.0, args=(11.0,), sigma=sigma)
    problem = vp.Problem(model, vp.Observer(1.0), [0.0], 0.0, dt=0.25, start=10)
    stream = pickle.loads(pickle.dumps(vp.BootstrapPF(4000).start(problem, 0)))
    variances = stream.forecast([10.5, 11, 11.5, 13]).analysis_cov.ravel()
    np.testing.assert_allclose(variances, [0, 0, 0.5, 2], rtol=0.1)
    of_the_state = vp.Model.from_ode(model.drift.func, args=(11.0,), sigma=proportional)
    assert vp.simulate(replace(problem, model=of_the_state), [13], 0).states[-1] == 0


def test_an_uncompiled_sigma_and_workers_give_the_same_study():
    class Market:
        volatility = VOLATILITY

        def sigma(self, x):
            return self.volatility * x

    def study(sigma, n_jobs):
        filters, problem = {"nPF": vp.NudgedPF(3)}, geometric(sigma, dt=0.1)
        table = vp.monte_carlo(problem, [0.3], filters, 2, n_jobs=n_jobs, progress=False)
        return table["rmse_pooled"]

    with pytest.warns(vp.UncompiledWarning, match="the sigma"):
        slow = study(Market().sigma, 2)
    pd.testing.assert_series_equal(slow, study(proportional, 1))


def square_root(x):
    return np.sqrt(x[0])


@pytest.mark.parametrize("kind", [*WEIGHTED, vp.EnKF])
def test_a_particle_at_which_sigma_is_nan_is_dropped(kind):
    model = vp.Model(linear_map(np.zeros((1, 1))), sigma=square_root)
    problem = vp.Problem(model, vp.Observer(1.0), [1.0], 1.0, dt=0.1)
    with pytest.warns(vp.DivergenceWarning):
        result = kind(50).run(problem, vp.Observations([0.5, 1.0], [1.0, 1.5]), 0)
    assert 0 < result.diverged < 100
    assert np.isfinite(flat(result.mean, result.log_likelihood)).all()


def problem_of(**noise):
    return vp.Problem(vp.Model(linear_map(np.eye(2)), **noise), vp.Observer(1.0), [1.0, 2.0], 1.0)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({}, "either it or sigma, got neither"),
        ({"sigma": proportional, "diffusion": 1.0}, "got both. Give constant noise as a variance"),
        ({"sigma": 0.3}, "sigma: expected a function.*diffusion=0.09"),
        ({"diffusion": proportional}, "diffusion: expected numbers.*sigma=lambda"),
        ({"sigma": lambda x: [1, 2, 3]}, r"a diagonal of shape \(2,\).*got shape \(3,\)"),
        ({"sigma": lambda x: x[:, None]}, r"got shape \(2, 1\).*columns of zeros"),
        ({"sigma": lambda x: np.ones((4, 1))}, r"got shape \(4, 1\)"),
        ({"sigma": lambda x: np.sqrt(-x)}, r"sigma\(prior_mean\): expected finite"),
        ({"sigma": lambda t, x: x}, "sigma: expected a function of one state"),
        ({"sigma": lambda x: np.random.default_rng().normal()}, "noise is added for you"),
    ],
)
def test_a_wrong_sigma_is_refused_with_the_fix(noise, message):
    with pytest.raises(ValueError, match=message):
        problem_of(**noise)


def test_what_needs_constant_noise_says_so():
    problem = problem_of(sigma=proportional)
    with pytest.raises(ValueError, match="Use BootstrapPF, NudgedPF, VarNudgedPF or EnKF"):
        vp.WeakVarNudgedPF(5).start(problem)
    with pytest.raises(AttributeError, match=r"interval.sigma\(states\)"):
        _ = problem.sigma


@pytest.mark.parametrize(
    "sigma",
    [lambda t: t, lambda t, *rest: t, lambda time, scale=1: time, lambda s: s],
    ids=["t", "t and the rest", "time", "the drift's name for it"],
)
def test_a_sigma_of_the_time_alone_is_not_given_the_state(sigma):
    with pytest.raises(ValueError, match=r"sigma: .*time alone.*sigma\(t, x, \*args\)"):
        vp.Model.from_ode(lambda s, x: 0 * x, sigma=sigma)


def test_the_drift_says_whether_t_is_the_state():
    with pytest.raises(ValueError, match="time alone"):
        vp.Model(lambda x: -x, sigma=lambda t: t)
    assert vp.Model(lambda t: -t, sigma=lambda t: 2 * t).sigma(3) == 6  # a temperature
    assert vp.Model.from_ode(lambda _, x: -x, sigma=lambda _: 0.5).sigma(3) == 0.5


def test_a_diagonal_sigma_takes_memory_in_proportion_to_the_dimension():
    n, m = 100, 200
    model = vp.Model(vp.lorenz96(m).drift, sigma=proportional, jacobian=vp.lorenz96(m).jacobian)
    problem = vp.Problem(model, vp.Observer(1.0), np.ones(m), 0.01)
    seen = vp.Observations([0.01], np.ones((1, m)))
    each = vp.NudgedPF(n, max_batches=2)
    each.run(problem, seen, 0, history=True)  # this compiles
    tracemalloc.start()
    each.run(problem, seen, 0, history=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * n * m * m / 2  # half of what a matrix for each particle would take
