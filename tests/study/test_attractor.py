"""The attractor's time scales, against values found in other ways."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from varnpf_companion.pieces import lorenz, lorenz_jacobian, rk4
from varnpf_companion.study import attractor

pytestmark = pytest.mark.slow


def test_doubling_time_matches_the_tangent_linear_model():
    def with_errors(rows):
        states, errors = rows[:, :3], rows[:, 3:]
        change = (lorenz(states + errors) - lorenz(states - errors)) / 2  # exact: f is quadratic
        return np.hstack([lorenz(states), change])

    rng = np.random.default_rng(1)
    rows = np.hstack([attractor.points_on_attractor(rng, 200), rng.standard_normal((200, 3))])
    growth = []
    for _ in range(3500):
        rows = rk4(with_errors, rows, 0.01)
        size = np.linalg.norm(rows[:, 3:], axis=1)
        rows[:, 3:] /= size[:, None]
        growth.append(np.log(size) / 0.01)
    expected = np.log(2) / np.mean(growth[500:])
    assert attractor.doubling_time(0).value == pytest.approx(expected, rel=0.02)


def test_lobe_time_matches_the_crossings_that_scipy_finds():
    starts = attractor.points_on_attractor(np.random.default_rng(1), 200)
    solution = solve_ivp(
        lambda t, flat: lorenz(flat.reshape(-1, 3)).ravel(), (0, 40), starts.ravel(), rtol=1e-6
    )
    crossings = np.count_nonzero(np.diff(np.sign(solution.y[::3])))
    assert attractor.lobe_time(0).value == pytest.approx(200 * 40 / crossings, rel=0.06)


@pytest.mark.parametrize("measure", [attractor.doubling_time, attractor.lobe_time])
def test_standard_errors_match_the_scatter_between_seeds(measure):
    estimates = [measure(seed, 20, 30) for seed in range(40)]
    values, errors = np.transpose([(each.value, each.standard_error) for each in estimates])
    assert values.std(ddof=1) == pytest.approx(errors.mean(), rel=0.4)


def test_the_lessons_jacobian_matches_finite_differences():
    state, shifts = np.array([1.0, -2.0, 20.0]), 1e-4 * np.eye(3)
    measured = (lorenz(state + shifts) - lorenz(state - shifts)).T / 2e-4
    assert lorenz_jacobian(state) == pytest.approx(measured, abs=1e-6)
