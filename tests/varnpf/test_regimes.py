"""The two models with rare switches, against closed forms and finite differences."""

import numpy as np
import pytest
from scipy import integrate, optimize

import varnpf as vp


@pytest.mark.parametrize("model", [vp.double_well(), vp.charney_devore()], ids=["well", "blocking"])
def test_the_jacobian_matches_finite_differences(model):
    x = np.random.default_rng(0).normal(size=model.drift.n_inputs)
    differences = [model.drift(x + h) - model.drift(x - h) for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(model.jacobian(x), np.transpose(differences) / 2e-6, atol=1e-8)


def test_the_double_well_has_its_stationary_law():
    def density(x):
        return np.exp(2 * (x**2 / 2 - x**4 / 4) / 0.3)

    problem = vp.Problem(vp.double_well(0.3), vp.Observer(1.0), [1.0], 0.0, dt=0.01)
    inside = np.abs(vp.simulate(problem, [10_000.0], 0).states) < 0.5
    expected = integrate.quad(density, 0, 0.5)[0] / integrate.quad(density, 0, 4)[0]
    assert inside.mean() == pytest.approx(expected, rel=0.08)


def steady_states(model):
    guesses = np.random.default_rng(0).normal(1, 2, (100, 6))
    roots = [optimize.root(model.drift, x, jac=model.jacobian) for x in guesses]
    return np.unique([each.x.round(5) + 0.0 for each in roots if each.success], axis=0)


def test_blocked_and_zonal_flow_are_stable_with_a_saddle_between():
    model = vp.charney_devore()
    states = steady_states(model)
    unstable = [(np.linalg.eigvals(model.jacobian(x)).real > 0).sum() for x in states]
    assert unstable == [0, 1, 0]
    assert states[0, 0] < 4.5 / 4 < 0.9 * 4.5 < states[2, 0]


def test_the_first_three_modes_alone_rest_at_the_roots_of_a_cubic():
    # With b = 1/2 the coefficients are simple, and eliminating x2 and x3 leaves
    # (x1 - x1*) (C^2 + (alpha x1 - beta)^2) + gamma gamma* x1 = 0.
    alpha, beta, drag = 8 * 2**0.5 / (15 * np.pi), 0.25, 2 * 2**0.5 / (3 * np.pi)
    x1 = np.polynomial.Polynomial([0, 1])
    cubic = (x1 - 4.5) * (0.01 + (alpha * x1 - beta) ** 2) + 0.8 * drag**2 * x1
    states = steady_states(vp.charney_devore(forcing=(4.5, 0)))
    np.testing.assert_allclose(states[~states[:, 3:].any(axis=1), 0], cubic.roots(), atol=1e-5)


def test_without_mountains_the_flow_settles_at_its_forcing():
    drift = vp.charney_devore(forcing=(2, -1), topography=0).drift
    np.testing.assert_array_equal(drift(np.array([2.0, 0, 0, -1, 0, 0])), 0)
