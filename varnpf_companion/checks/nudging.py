"""The checks of lesson 3's coding exercises."""

import itertools
from dataclasses import replace

import numpy as np

from varnpf.support.checks import Array
from varnpf.weights import normalise

from .. import pieces
from ..study.settings import PAPER
from .feedback import GENERAL, Answer, exercise, expect, expect_shape, expect_tuple
from .linear import LINEAR, partly_observed

_SIGMA = np.array([[1.5, 0.0, 0.0], [0.7, 1.2, 0.0], [0.3, 0.6, 1.1]])  # not its own transpose


@exercise
def check_nudged_step(nudged_step: Answer) -> str:
    """Check Exercise 3.2 on four particles of Lorenz 63."""
    rng = np.random.default_rng(0)
    states, v, dW = (rng.normal(0, scale, (4, 3)) for scale in (5, 3, 0.1))
    before, dt = np.log([0.1, 0.2, 0.3, 0.4]), 0.01
    arguments = states, before, v, _SIGMA, dW
    got = nudged_step(pieces.lorenz, *map(np.copy, arguments), dt)
    moved, log_weights = expect_tuple(got, "states", "log_weights")
    right_states, right_weights = pieces.nudged_step(pieces.lorenz, *arguments, dt)

    drifted, kick = pieces.rk4(pieces.lorenz, states, dt), dW @ _SIGMA.T
    inside = pieces.rk4(lambda x: pieces.lorenz(x) + v @ _SIGMA.T, states, dt)
    euler = states + dt * pieces.lorenz(states)
    slips = {
        "With states in rows, sigma times a vector is `vector @ sigma.T`.": drifted
        + (v * dt + dW) @ _SIGMA,
        "The nudge is u = sigma v, so v goes through sigma too.": drifted + v * dt + kick,
        "The nudge acts for one step only: multiply it by dt.": drifted + v @ _SIGMA.T + kick,
        "The nudge is multiplied by dt, but the kick dW is not.": drifted
        + (v + dW) * dt @ _SIGMA.T,
        "The nudge is sigma v dt: v goes through sigma, and is multiplied by dt.": drifted
        + v
        + kick,
        "The kick is sigma dW, so dW goes through sigma too.": drifted + v * dt @ _SIGMA.T + dW,
        "The kick sigma dW is missing.": drifted + v * dt @ _SIGMA.T,
        "rk4 returns the new states, not their change.": states + right_states,
        "The particles have not been nudged.": drifted + kick,
        "That puts the control inside RK4's drift. It solves eq. (3) too, but RK4 then bends the "
        "nudge, so it is no longer a shift of the kick, and the weight of eq. (11) is only "
        "approximate. Add sigma v dt after the step, with the noise.": inside + kick,
        "That is Euler's step for the drift. Use rk4.": euler + v @ _SIGMA.T * dt + kick,
        "dW already has the variance dt. Do not scale it again.": drifted
        + (v * dt + np.sqrt(dt) * dW) @ _SIGMA.T,
    }
    hint = "Add the nudge sigma v dt and the kick sigma dW to rk4(f, states, dt)."
    expect(moved, right_states, "the new states", slips, hint=hint)

    luck, price = (v * dW).sum(axis=1), 0.5 * (v**2).sum(axis=1) * dt
    u = v @ _SIGMA.T
    slips = {
        "The states are right, but |v|^2 / 2 must be multiplied by dt.": before - luck - price / dt,
        "The states are right, but |v|^2 must be multiplied by dt / 2.": before
        - luck
        - 2 * price / dt,
        "The states are right, but v . dW is not multiplied by dt.": before - luck * dt - price,
        "The states are right, but the term v . dW is missing.": before - price,
        "The states are right, but the weights must pay for the nudge: eq. (11).": before,
        "The states are right, but eq. (11) has v in it, not u = sigma v.": before
        - np.sum(u * dW + 0.5 * u**2 * dt, axis=1),
        "The states are right, but the sign of v . dW is wrong.": before + luck - price,
        "The states are right, but |v|^2 dt / 2 must be subtracted.": before - luck + price,
        "The states are right, but the weight is upside down.": before + luck + price,
        "The states are right, but the term |v|^2 dt / 2 is missing.": before - luck,
        "The states are right, but the factor 1/2 is missing.": before - luck - 2 * price,
        "The states are right, but the old log-weights are lost.": -luck - price,
        "Each particle has its own v . dW: sum over axis 1.": before - np.sum(luck + price),
        "Return the logarithms of the weights, not the weights.": np.exp(right_weights),
    }
    got = expect_shape(log_weights, before.shape, "the new log-weights")
    verdict = "That is eq. (3), with the weight of eq. (11)."
    is_normalised = np.isclose(np.exp(got).sum(), 1) or got.max() == 0
    if is_normalised:  # only the ratios can count
        got, right_weights = normalise(got), normalise(right_weights)
        slips = {feedback: normalise(value) for feedback, value in slips.items()}
        verdict += " You normalise too. A filter allows that, but the mean weight is then lost."
    hint = "The states are right. By eq. (11), each log-weight falls by v . dW + |v|^2 dt / 2."
    expect(got, right_weights, "the new log-weights", slips, hint=hint)

    states, v, dW = rng.normal(size=(3, 6, 2))
    arguments = states, rng.normal(size=6), v, np.array([[0.8, -0.4], [0.1, 2.0]]), dW
    got = nudged_step(np.sin, *map(np.copy, arguments), 0.2)
    moved, log_weights = expect_tuple(got, "states", "log_weights")
    right_states, right_weights = pieces.nudged_step(np.sin, *arguments, 0.2)
    expect(moved, right_states, "another model, with dt = 0.2", hint=GENERAL)
    got = expect_shape(log_weights, (6,), "its log-weights", GENERAL)
    if is_normalised:
        got = normalise(got)
        right_weights = normalise(right_weights)
    expect(got, right_weights, "its log-weights", hint=GENERAL)
    return verdict


@exercise
def check_control_from_rollouts(control_from_rollouts: Answer) -> str:
    """Check Exercise 3.4 on five rollouts, near the observation and then far from it."""
    costs = np.array([1.0, 2.5, 0.5, 4.0, 3.0])
    sensitivities = np.random.default_rng(0).normal(0, 2, (5, 3))
    right = pieces.control_from_rollouts(costs, sensitivities, _SIGMA)
    got = control_from_rollouts(costs.copy(), sensitivities.copy(), _SIGMA.copy())
    hint = "Average the sensitivities with the weights normalise(-costs), and multiply by -sigma^T."
    expect_shape(
        got, (3,), "the control", "Sum over the rollouts, as in `weights @ sensitivities`."
    )
    expect(got, right, "five rollouts", _wrong_controls(costs, sensitivities), hint=hint)
    got = control_from_rollouts(costs + 1000, sensitivities.copy(), _SIGMA.copy())
    hint = "exp(-cost) underflows. `normalise` avoids that."
    expect(got, right, "the same rollouts with 1000 added to each cost", hint=hint)

    rng = np.random.default_rng(1)
    arguments = rng.uniform(0, 3, 7), rng.normal(size=(7, 2)), rng.normal(size=(2, 2))
    got = control_from_rollouts(*map(np.copy, arguments))
    right = pieces.control_from_rollouts(*arguments)
    expect(got, right, "seven rollouts in two dimensions", hint=GENERAL)
    return "Those are eqs. (8) to (10), and they survive a distant observation."


def _wrong_controls(costs: Array, sensitivities: Array) -> dict[str, Array]:
    """The control that each slip gives, and each slip in the weights with others beside it."""
    weights = normalise(-costs)
    likelihoods = np.exp(-costs)
    weightings = {
        "": weights,
        "The cheapest rollouts must count most: exp(-cost), not exp(cost).": normalise(costs),
        "Weight each rollout by exp(-cost).": np.full(len(costs), 1 / len(costs)),
        "That is sigma^T grad(Phi). Divide it by Phi.": likelihoods / len(costs),
        "Divide the weights exp(-cost) by their sum.": likelihoods,
        "The weights sum to 1, so sum the weighted terms: do not average.": weights / len(costs),
        "Phi is a mean, so its gradient is a mean too, and not a sum.": weights * len(costs),
        "`normalise` takes logarithms: give it -costs, not exp(-costs).": normalise(likelihoods),
        "A rollout's weight is exp(-cost), not its cost.": costs / costs.sum(),
        "Every rollout counts, not only the cheapest.": costs == costs.min(),
    }
    matrices = {
        "": _SIGMA.T,
        "That is u = Q grad(log Phi). Return v = sigma^T grad(log Phi).": _SIGMA @ _SIGMA.T,
        "That is grad(log Phi). Multiply it by sigma^T.": np.eye(3),
        "v takes the transpose of sigma.": _SIGMA,
        "v takes the transpose of sigma, not its inverse.": np.linalg.inv(_SIGMA),
    }
    signs = {"": -1, "That steers away from the observation: eq. (10) has a minus sign.": 1}
    controls = {}
    for slips in itertools.product(weightings, matrices, signs):
        weighting, matrix, sign = slips
        control = signs[sign] * matrices[matrix] @ (weightings[weighting] @ sensitivities)
        controls[" ".join(filter(None, slips))] = control
    return controls


@exercise
def check_rollout(rollout: Answer) -> str:
    """Check Exercise 3.5. The sensitivity may come from finite differences or the chain rule."""
    rng = np.random.default_rng(0)
    setup = replace(pieces.Setup.of(PAPER), sigma=_SIGMA)
    start = np.array([2.0, -1.0, 22.0])
    y = np.array([3.0, 5.0, 10.0])
    dW = rng.normal(0, 0.1, (20, 3))

    def variant(dW: Array = dW, sigma: Array = _SIGMA) -> tuple[float, Array]:
        return pieces.rollout(start, dW, y, replace(setup, sigma=sigma))

    got = rollout(start.copy(), dW.copy(), y.copy(), setup)
    cost, sensitivity = expect_tuple(got, "cost", "sensitivity")
    right_cost, right = variant()
    slips = {
        "That path has no noise. Add the kick sigma dW after each step.": variant(0 * dW)[0],
        "Each increment goes through sigma.": variant(sigma=np.eye(3))[0],
        "With states in rows, the kick is `increment @ sigma.T`.": variant(sigma=_SIGMA.T)[0],
        "dW already has the variance dt. Do not scale it again.": variant(0.1 * dW)[0],
        "Take one step for each row of dW.": variant(dW[:-1])[0],
        "The factor 1/2 is missing from g.": 2 * right_cost,
    }
    hint = "Take one RK4 step and one kick for each row of dW, and then g of the last state."
    expect(cost, right_cost, "the cost", slips, hint=hint, tolerance=1e-4)

    end = pieces.flow(start, 0.2, (dW @ _SIGMA.T)[:, None])[-1, 0]
    wrong_slopes = {
        "The cost is right, but that is the slope of g at the end. Move the start.": (end - y) / 2,
        "The cost is right, but the shifted runs need the same kicks too.": variant(0 * dW)[1],
        "The cost is right, but the sign is not: subtract the cost from the shifted one.": -right,
        "The cost is right, but two opposite shifts lie 2 d apart.": 2 * right,
        "The cost is right, but a shift to one side is d, and not 2 d.": right / 2,
    }
    hint = "The cost is right. Shift each component of the start by 1e-6, keep the kicks, and "
    hint += "divide the change in cost by the shift."
    expect(sensitivity, right, "the sensitivity", wrong_slopes, hint=hint, tolerance=5e-3)

    setup = replace(LINEAR, H=np.array([[1.0, -2.0]]), noise_cov=np.array([[0.5]]))
    start = np.array([1.0, 2.0])
    y = np.array([4.0])
    dW = rng.normal(0, 0.3, (3, 2))
    with partly_observed():
        got = rollout(start.copy(), dW.copy(), y.copy(), setup)
    cost, sensitivity = expect_tuple(got, "cost", "sensitivity")
    right_cost, right = pieces.rollout(start, dW, y, setup)
    expect(cost, right_cost, "another model's cost", hint=GENERAL, tolerance=1e-4)
    expect(sensitivity, right, "its sensitivity", hint=GENERAL, tolerance=5e-3)
    return "That is one term of eq. (9), and its factor in eq. (10)."
