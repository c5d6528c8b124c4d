"""Every filter against the exact one, on easy problems and on those that trip other software."""

import numpy as np
import pytest
from scipy import stats
from truth import (
    EVERY_FILTER,
    PARTICLE_FILTERS,
    Linear,
    assert_filters_to,
    assert_unbiased,
    flat,
    grid_filter,
    quick,
)

import varnpf as vp
from varnpf import interval, nudging

NAN = np.nan
BASE = Linear()
CASES = {
    "times off the grid": BASE.but(times=(0.03, 0.74, 1.1)),  # 1, 8 and 4 steps in 3 subintervals
    "an observation at t = 0": BASE.but(times=(0.0, 0.3, 0.8)),
    "missing components": BASE.but(values=((1.1, NAN), (NAN, -1.3), (-0.9, 0.4))),
    "a missing row": BASE.but(values=((1.1, -0.2), (NAN, NAN), (-0.9, 0.4))),
    "nothing observed": BASE.but(values=np.full((3, 2), NAN)),
    "a partial operator": BASE.but(H=((0, 1),), R=((0.3,),), values=((-0.2,), (-1.3,), (0.4,))),
    "more sensors than states": BASE.but(
        H=((1, 0), (0, 1), (1, -1)), R=np.eye(3), times=(0.4,), values=((1.1, -0.2, 0.5),)
    ),
    "noise in one component": BASE.but(Q=((0, 0), (0, 1.5))),
    "noise along a diagonal": BASE.but(Q=((1, -1), (-1, 1))),
    "no noise": BASE.but(Q=np.zeros((2, 2))),
    "a known start": BASE.but(cov=np.zeros((2, 2))),
    "a singular prior": BASE.but(cov=((0.5, 0.5), (0.5, 0.5))),
    "a start at a fixed point": BASE.but(mean=(0, 0), cov=np.zeros((2, 2))),
    "dimension 1": Linear(
        ((-1.0,),), ((1.0,),), ((2.0,),), ((1.5,),), (0.5,), ((0.4,),), values=((2,), (-1,), (0,))
    ),
}


def check(case, each, **options):
    assert_filters_to(case.kalman(), each, case.problem(), case.observations(), **options)


def test_the_two_exact_filters_agree():
    case = CASES["dimension 1"]
    problem = case.problem(drift=lambda x: -x[0], operator=lambda x: 2 * x[0])
    by_grid = grid_filter(problem, case.observations(), np.linspace(-7, 7, 500))
    np.testing.assert_allclose(flat(*by_grid), flat(*case.kalman()), atol=1e-9)


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_the_defaults_give_the_kalman_filter(kind):
    check(BASE, kind(500), runs=30, resolution=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_the_error_falls_as_the_root_of_the_ensemble_size(kind):
    def squared_errors(n):
        results = [BASE.run(quick(kind, n), seed) for seed in range(12)]
        estimates = [flat(r.analysis_mean, r.analysis_cov, r.log_likelihood) for r in results]
        return ((estimates - flat(*BASE.kalman())) ** 2).mean(axis=1)

    # 64 times the particles should leave 1/64 of the squared error; a bias would leave it all.
    assert squared_errors(3200).mean() < squared_errors(50).mean() / 16


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_awkward_problems_give_the_kalman_filter(kind, case):
    check(CASES[case], quick(kind, 600))


@pytest.mark.slow
@pytest.mark.parametrize(
    "each",
    [
        vp.BootstrapPF(600, resample_below=0),
        vp.BootstrapPF(600, resample_below=1),
        quick(vp.NudgedPF, 600, sensitivity="printed"),
        quick(vp.NudgedPF, 600, sensitivity="transposed", normaliser="ensemble", subintervals=1),
        quick(vp.NudgedPF, 600, rollback=0.05, batch_size=1, subintervals=50),
        quick(vp.VarNudgedPF, 600, sensitivity="printed", solve="interval", regularisation=1.0),
        quick(vp.VarNudgedPF, 600, pseudo_noise=3.0, max_iterations=1),
        vp.EnKF(600, rotate=True),
    ],
)
def test_options_leave_the_answer_alone(each):
    check(BASE, each)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [vp.NudgedPF, vp.VarNudgedPF])
@pytest.mark.parametrize(
    "wrong",
    [
        pytest.param(lambda v, dW, dt: -nudging.log_radon_nikodym(v, dW, dt), id="both signs"),
        pytest.param(lambda v, dW, dt: nudging.log_radon_nikodym(v, -dW, dt), id="sign of v dW"),
        pytest.param(lambda v, dW, dt: nudging.log_radon_nikodym(v, dW, -dt), id="sign of v^2 dt"),
        pytest.param(lambda v, dW, dt: np.zeros(dW.shape[:2]), id="no weight"),
    ],
)
def test_a_wrong_radon_nikodym_term_fails_that_comparison(kind, wrong, monkeypatch):
    monkeypatch.setattr(interval, "log_radon_nikodym", wrong)
    with pytest.raises(AssertionError, match="biased"):
        check(BASE, quick(kind, 600))


def test_rolling_back_after_the_noise_is_biased_as_documented():
    with pytest.raises(AssertionError, match="biased"):
        check(BASE, quick(vp.NudgedPF, 600, rollback=0.05, rollback_decision="after_noise"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
def test_the_likelihood_is_unbiased_even_with_five_particles(kind):
    case = BASE.but(R=3 * np.array(BASE.R))
    problem, observations, each = case.problem(), case.observations(), quick(kind, 5)
    estimates = np.array([each.run(problem, observations, s).log_likelihood for s in range(200)])
    assert_unbiased(np.exp(estimates - case.kalman()[2]), 1.0, resolution=0.06)


@pytest.mark.parametrize("n_particles", [1, 2, 7])
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_without_any_randomness_even_one_particle_is_exact(kind, n_particles):
    case = BASE.but(Q=np.zeros((2, 2)), cov=np.zeros((2, 2)))
    result = case.run(kind(n_particles))
    estimate = flat(result.analysis_mean, result.analysis_cov, result.log_likelihood)
    np.testing.assert_allclose(estimate, flat(*case.kalman()), atol=1e-10)


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_one_noisy_particle_is_its_own_mean(kind):
    result = BASE.run(kind(1), history=True)
    np.testing.assert_array_equal(result.mean, result.history.particles[:, 0])
    assert np.isfinite(flat(result.mean, result.log_likelihood)).all()
    assert (result.analysis_cov == 0).all()
    assert (result.ness == 1).all()


@pytest.mark.parametrize("outlier", [1e3, 1e8])
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_an_outlier_leaves_a_finite_estimate(kind, outlier):
    case = BASE.but(values=((1.1, -0.2), (outlier, 0.0), (-0.9, 0.4)))
    result = case.run(quick(kind, 200), history="analysis")
    assert np.isfinite(flat(result.mean, result.analysis_cov, result.log_likelihood)).all()
    if kind is vp.EnKF:  # its error is that of its gain, which is a fraction
        np.testing.assert_allclose(result.analysis_mean[1], case.kalman()[0][1], atol=0.2 * outlier)
    else:  # every plain weight underflows, and the particle nearest the outlier must win
        particles = result.history.particles[1]
        density = stats.multivariate_normal(case.values[1], case.R).logpdf
        nearest = particles[density(particles @ np.transpose(case.H)).argmax()]
        np.testing.assert_allclose(result.analysis_mean[1], nearest, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_the_units_of_the_state_do_not_matter(kind):
    scale = np.array([1e-6, 1e5])
    case = BASE.but(
        A=np.outer(scale, 1 / scale) * BASE.A,
        H=BASE.H / scale,
        mean=scale * BASE.mean,
        **{name: np.outer(scale, scale) * getattr(BASE, name) for name in ("Q", "cov")},
    )
    results = [case.run(quick(kind, 600), seed) for seed in range(20)]
    assert_unbiased([r.analysis_mean / scale for r in results], BASE.kalman()[0], 0.05)


@pytest.fixture(scope="module")
def double_well():
    """The operator folds, so a proposal fitted at the mode misses a tail of the posterior."""
    observer = vp.Observer(0.3, lambda x: x[0] + 0.5 * x[0] ** 2)
    return vp.Problem(vp.Model(lambda x: x[0] - x[0] ** 3, 0.8), observer, [0.2], 0.3, dt=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", PARTICLE_FILTERS)
def test_a_nonlinear_drift_and_operator_give_the_grid_filter(kind, double_well):
    observations = vp.Observations([0.5, 0.83, 1.5], [1.2, 0.1, -0.4])
    expected = grid_filter(double_well, observations, np.linspace(-3.5, 3.5, 500))
    assert_filters_to(expected, quick(kind, 600), double_well, observations)


@pytest.mark.slow
def test_the_enkf_regresses_on_a_nonlinear_operator(double_well):
    # For x ~ N(a, p) and h = x + x^2 / 2: E h = a + (a^2 + p) / 2, cov(x, h) = p (1 + a), and
    # var h = p (1 + a)^2 + p^2 / 2.
    a, p, r, y = 0.2, 0.3, 0.3, 1.2
    predicted, cross, spread = a + (a**2 + p) / 2, p * (1 + a), p * (1 + a) ** 2 + p**2 / 2 + r
    expected = (
        a + cross / spread * (y - predicted),
        p - cross**2 / spread,
        stats.norm.logpdf(y, predicted, spread**0.5),
    )
    assert_filters_to(expected, vp.EnKF(2000), double_well, vp.Observations([0.0], [y]))
