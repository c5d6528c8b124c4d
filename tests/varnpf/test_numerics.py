"""The integrator, its derivatives, the control and 4D-Var, against closed forms and differences."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from truth import Linear, assert_unbiased

import varnpf as vp
from varnpf import nudging
from varnpf.integrate import jacobians, linearise, rk4_adjoint, rk4_maruyama
from varnpf.likelihood import cost_and_gradient, likelihoods
from varnpf.models import linear_map
from varnpf.variational import solve_4dvar, variational_cost

CASE = Linear()
LORENZ = vp.paper_problem()
STAR = LORENZ.prior_mean


def lorenz63(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def differences(function, x, step=1e-5):
    columns = [(function(x + e) - function(x - e)) / (2 * step) for e in step * np.eye(len(x))]
    return np.transpose(columns)


def flow(problem, start, dt, steps):
    return rk4_maruyama(problem.drift_kernel(), start[None], dt, np.zeros((steps, 1, len(start))))


def likelihood_of(value, noise):
    return likelihoods(np.array([value], float), np.array(noise))[0]


@pytest.mark.parametrize(
    ("drift", "formula", "dim"),
    [
        (vp.lorenz63().drift, lorenz63, 3),
        (
            vp.lorenz63(2, 3, 5).drift,
            lambda x: [2 * (x[1] - x[0]), x[0] * (3 - x[2]) - x[1], x[0] * x[1] - 5 * x[2]],
            3,
        ),
        *[
            (
                vp.lorenz96(m, 7).drift,
                lambda x: (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 7,
                m,
            )
            for m in (4, 5, 40)
        ],
        (
            linear_map(np.array([[1.0, 2, 3], [4, 5, 6]])),
            lambda x: [x @ [1, 2, 3], x @ [4, 5, 6]],
            3,
        ),
        (linear_map(np.eye(3)), lambda x: x, 3),
    ],
)
def test_built_in_functions_and_their_jacobians(drift, formula, dim):
    x = np.random.default_rng(0).normal(0, 5, dim)
    np.testing.assert_allclose(drift(x), formula(x), atol=1e-12)
    np.testing.assert_allclose(drift.jacobian(x), differences(drift, x), atol=1e-7)


def test_rk4_has_order_four():
    exact = solve_ivp(lambda t, x: lorenz63(x), (0, 0.2), STAR, "DOP853", rtol=1e-13, atol=1e-13)
    ends = [flow(LORENZ, STAR, 0.2 / steps, steps)[-1, 0] for steps in (80, 160, 320)]
    errors = np.linalg.norm(ends - exact.y[:, -1], axis=1)
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 4, atol=0.15)


def test_the_forcing_is_added_after_each_step_for_any_number_of_states():
    rng = np.random.default_rng(0)
    start, forcing = rng.normal(size=(1300, 2)), rng.normal(size=(3, 1300, 2))  # several blocks
    expected = [start]
    for push in forcing:
        expected.append(expected[-1] @ CASE.transition(1, 0.1)[0].T + push)
    path = rk4_maruyama(CASE.problem().drift_kernel(), start, 0.1, forcing)
    np.testing.assert_allclose(path, expected, atol=1e-12)


def test_the_adjoint_differentiates_the_discrete_noisy_path():
    rng, drift = np.random.default_rng(0), LORENZ.drift_kernel()
    forcing, direction = rng.normal(size=(10, 1, 3)), rng.normal(size=(1, 3))

    def path(x):
        return rk4_maruyama(drift, x[None], 0.05, forcing)  # long steps, far from the exact flow

    expected = differences(lambda x: np.vdot(path(x)[-1], direction), STAR)
    np.testing.assert_allclose(rk4_adjoint(drift, path(STAR), 0.05, direction)[0], expected, 1e-7)


def test_jacobians_of_the_drift_and_of_one_step():
    states = np.random.default_rng(0).normal(STAR, 5, (4, 3))
    of_drift = jacobians(LORENZ.drift_kernel(), states, 3)
    of_step, _ = linearise(LORENZ.drift_kernel(), states, 0.05)
    for x, first, second in zip(states, of_drift, of_step, strict=True):
        np.testing.assert_allclose(first, differences(lorenz63, x), atol=1e-7)
        expected = differences(lambda x: flow(LORENZ, x, 0.05, 1)[1, 0], x)
        np.testing.assert_allclose(second, expected, atol=1e-7)


def test_the_cost_skips_a_missing_component_and_its_correlation():
    x, H = np.array([0.3, -0.8]), np.array(CASE.H)
    observe, likelihood = CASE.problem().observation_kernel(), likelihood_of([np.nan, 2], CASE.R)
    cost, gradient = cost_and_gradient(observe, x[None], likelihood)
    assert cost[0] == pytest.approx((H[1] @ x - 2) ** 2 / (2 * CASE.R[1][1]))
    np.testing.assert_allclose(gradient[0], H[1] * (H[1] @ x - 2) / CASE.R[1][1])


@pytest.mark.parametrize("size", [1, 2, 3, 10])
@pytest.mark.parametrize("scale", [0, 1e-8, 0.3, 3, 15])
def test_matrix_exponential(size, scale):
    matrix = scale * np.random.default_rng(0).normal(size=(size, size))
    expected = expm(matrix)
    tolerance = 1e-8 * np.abs(expected).max()
    np.testing.assert_allclose(nudging.matrix_exponential(matrix), expected, 0, tolerance)


@pytest.mark.parametrize("transpose", [False, True])
def test_the_printed_sensitivity_is_the_exponential_of_the_integrated_jacobian(transpose):
    rng = np.random.default_rng(0)
    path, gradient = rng.normal(STAR, 3, (12, 90, 3)), rng.normal(size=(90, 3))
    result = nudging.printed_sensitivity(LORENZ.drift_kernel(), path, 0.01, gradient, transpose)
    for i in (0, 89):
        matrix = expm(np.trapezoid([differences(lorenz63, x) for x in path[:, i]], dx=0.01, axis=0))
        expected = (matrix.T if transpose else matrix) @ gradient[i]
        np.testing.assert_allclose(result[i], expected, atol=1e-7)


@pytest.mark.parametrize("reading", range(3))
def test_batches_of_rollouts_in_one_call_are_those_of_a_call_each(reading):
    starts = np.random.default_rng(0).normal(STAR, 3, (12, 3))
    kernels = LORENZ.drift_kernel(), LORENZ.observation_kernel()
    setting = LORENZ.sigma, 0.01, 7, likelihood_of(np.array(STAR), np.eye(3)), reading
    together = nudging.rollouts(*kernels, starts, *setting, np.random.default_rng(1), batches=3)
    rng = np.random.default_rng(1)
    apart = [nudging.rollouts(*kernels, part, *setting, rng) for part in np.split(starts, 3)]
    for whole, parts in zip(together, zip(*apart, strict=True), strict=True):
        np.testing.assert_allclose(whole, np.concatenate(parts), rtol=1e-12)


def controls(x, y, reading, *, batch_size, copies, steps=5, case=CASE):
    """Return independent estimates of u at the state x, each from two batches of rollouts."""
    problem = case.problem()
    kernels = problem.drift_kernel(), problem.observation_kernel()
    v, _ = nudging.adaptive_control(
        *kernels,
        np.tile(x, (copies, 1)),
        problem.sigma,
        case.dt,
        steps,
        likelihood_of(y, case.R),
        nudging.SENSITIVITIES.index(reading),
        batch_size,
        2,
        0.0,
        np.ones((copies, 1)),
        np.random.default_rng(0),
    )
    return v @ problem.sigma.T


@pytest.mark.slow
@pytest.mark.parametrize("reading", nudging.SENSITIVITIES)
@pytest.mark.parametrize("Q", [CASE.Q, ((1, -1), (-1, 1))], ids=["full noise", "singular noise"])
def test_the_monte_carlo_control_converges_to_the_closed_form(reading, Q):
    case, x, y = CASE.but(Q=Q), np.array([0.5, -1.0]), np.array([1.0, 0.3])
    (F, noise), H = case.transition(5, case.dt), np.array(case.H)
    pull = H.T @ np.linalg.solve(H @ noise @ H.T + case.R, y - H @ F @ x)
    # Q grad(log Phi) has the transpose of F; eq. (10) as printed has F itself.
    right, printed = np.array(Q) @ F.T @ pull, np.array(Q) @ F @ pull
    assert np.abs(right - printed).max() > 0.5
    estimates = controls(x, y, reading, batch_size=2000, copies=20, case=case)
    assert_unbiased(estimates, printed if reading == "printed" else right, resolution=0.02)


def test_the_control_survives_a_phi_that_underflows():
    x, y = np.zeros(2), np.array([1e3, 0.0])
    F, H = CASE.transition(5, CASE.dt)[0], np.array(CASE.H)
    expected = CASE.Q @ F.T @ H.T @ np.linalg.solve(CASE.R, y)  # the rollouts' noise is 1 in 1000
    estimates = controls(x, y, "adjoint", batch_size=2, copies=5)
    np.testing.assert_allclose(estimates, np.tile(expected, (5, 1)), rtol=0.01)


def test_the_radon_nikodym_weight_has_mean_one_and_undoes_the_nudge():
    n, dt, v = 100_000, 0.1, np.array([1.5, -0.5])
    dW = np.random.default_rng(0).normal(0, dt**0.5, (4, n, 2))
    weights = np.exp(nudging.log_radon_nikodym(np.tile(v, (n, 1)), dW, dt))
    assert_unbiased(weights.T, 1.0, resolution=0.01)
    nudged = (dW + v * dt).sum(axis=0)
    assert_unbiased(weights[-1, :, None] * nudged, 0.0, resolution=0.01)


def test_the_4dvar_gradient_matches_finite_differences():
    rng = np.random.default_rng(0)
    kernels, root = (LORENZ.drift_kernel(), LORENZ.observation_kernel()), rng.normal(size=(3, 3))
    likelihood = likelihood_of([-3, np.nan, 20], LORENZ.diffusion)

    def cost(z):
        return variational_cost(z, *kernels, STAR, root, 0.01, 50, likelihood)

    z = rng.normal(size=3)
    np.testing.assert_allclose(cost(z)[1], differences(lambda z: cost(z)[0], z), rtol=1e-6)


@pytest.mark.parametrize("cov", [CASE.cov, ((1, 2), (2, 4)), ((0, 0), (0, 0))])
def test_linear_4dvar_matches_its_closed_form(cov):
    problem, B, y = CASE.problem(), np.array(cov, float), np.array([3.0, 1.0])
    F = CASE.transition(6, CASE.dt)[0]
    G, mean = CASE.H @ F, problem.prior_mean
    pull = np.linalg.solve(G @ B @ G.T + CASE.R, y - G @ mean)
    start = mean + B @ G.T @ pull
    kernels = problem.drift_kernel(), problem.observation_kernel()
    path, cost, converged = solve_4dvar(*kernels, mean, B, CASE.dt, 6, likelihood_of(y, CASE.R))
    assert converged
    np.testing.assert_allclose(path[[0, -1]], [start, F @ start], atol=1e-4)
    assert cost == pytest.approx(pull @ (y - G @ mean) / 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
def test_4dvar_backs_off_from_a_trial_that_blows_up_or_else_says_that_it_is_stuck():
    def solve(h, mean, variance, y):
        still = vp.Model(np.zeros_like, 0.0)
        problem = vp.Problem(still, vp.Observer(0.01, h), mean, variance)
        kernels = problem.drift_kernel(), problem.observation_kernel()
        likelihood = likelihood_of(y, problem.noise_cov)
        return solve_4dvar(*kernels, problem.prior_mean, problem.prior_cov, 0.1, 1, likelihood)

    # The first trial lies one standard deviation down, where the logarithm is NaN.
    x = np.geomspace(1e-4, 10, 200_000)
    for variance, y in np.random.default_rng(0).uniform([1.1, -4], [50, -0.5], (20, 2)):
        lowest = np.min((x - 1) ** 2 / variance + (np.log(x) - y) ** 2 / 0.01) / 2
        _, cost, converged = solve(np.log, [1.0], variance, [y])
        assert converged
        assert cost == pytest.approx(lowest, abs=1e-5)
    # No square root is negative, so the search ends against x = 0, on a slope.
    for y in (-0.1, -0.3, -1.0):
        assert not solve(np.sqrt, [1.0, 1.0], 0.3, [y, 2.0]).converged


@pytest.mark.slow
def test_simulate_draws_from_the_chain_and_the_observation_noise():
    # Strongly correlated noise tells sigma from its transpose.
    case = CASE.but(Q=((1.0, -1.3), (-1.3, 2.0)), times=(0.33,), values=((np.nan, np.nan),))
    problem = case.problem()
    twins = [vp.simulate(problem, case.times, seed) for seed in range(1500)]
    (mean,), (cov,), _ = case.kalman()
    states = np.array([twin.states[-1] for twin in twins])
    noise = [twin.observations.values[0] for twin in twins] - states @ np.transpose(case.H)
    both = np.hstack([states - mean, noise])
    expected = np.block([[cov, np.zeros((2, 2))], [np.zeros((2, 2)), np.array(case.R)]])
    assert_unbiased(both, 0.0, resolution=0.03)
    assert_unbiased(both[:, :, None] * both[:, None], expected, resolution=0.04)


def test_the_grid_holds_every_observation_time_and_no_step_is_longer_than_dt():
    times = [0.0, 0.004, 0.1 + 0.2, 0.777, 1.277]
    twin = vp.simulate(LORENZ, times, 0, start=[1, 2, 3])
    assert set(times) <= set(twin.times)
    assert len(twin.times) == 1 + 1 + 30 + 48 + 50
    assert 0 < np.diff(twin.times).min() <= np.diff(twin.times).max() < 0.01 + 1e-12
    assert twin.observed_states[0].tolist() == [1, 2, 3]
