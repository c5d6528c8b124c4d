"""Valid and mistaken ways to write the nPF and the Var-nPF, and the checks' verdicts on them.

``python tests/checks/student_filters.py FIRST COUNT`` tries each on COUNT seeds from FIRST on, and
prints the rates of false verdicts that docs/instructors.md gives.
"""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.special import log_softmax, softmax
from threadpoolctl import threadpool_limits

from varnpf_companion import pieces
from varnpf_companion.checks.feedback import Mistake
from varnpf_companion.checks.filters import examine

# The lessons' answer. Each variant is a list of edits to this text.
ANSWER = """
def answer(states, observations, setup, rng):
    log_weights = np.zeros(len(states))
    all_states = []
    all_log_weights = []
    for y in observations:
        mean, B = background(states, log_weights, setup.epsilon)
        for left in range(setup.steps, 0, -setup.substeps):
            PLAN
            v = np.array([aim(x, target, horizon, setup, rng) for x in states])
            for _ in range(setup.substeps):
                dW = np.sqrt(setup.dt) * rng.standard_normal(states.shape)
                states, log_weights = nudged_step(
                    setup.f, states, log_weights, v, setup.sigma, dW, setup.dt
                )
            pass
        log_weights = bayes_update(setup.h(states), log_weights, y, setup.noise_cov)
        all_states.append(states)
        all_log_weights.append(log_weights)
        states, log_weights = resample_if_needed(states, log_weights, rng)
    return all_states, all_log_weights
"""
SUMMARISE = "mean, B = background(states, log_weights, setup.epsilon); "
PLANS = {
    "nPF": "target = y; horizon = left",
    "Var-nPF": f"{SUMMARISE}path = four_d_var(mean, B, y, left, setup); "
    "target = setup.h(path[setup.substeps]); horizon = setup.substeps",
}
AIM = "np.array([aim(x, target, horizon, setup, rng) for x in states])"
AIM_ALL = "aim_all(states, target, horizon, setup, rng)"
RESAMPLE = "resample_if_needed(states, log_weights, rng)"
DRAW = "dW = np.sqrt(setup.dt) * rng.standard_normal(states.shape)"
UPDATE = "log_weights = bayes_update(setup.h(states), log_weights, {}, setup.noise_cov)"


def aim_all(states, target, horizon, setup, rng, count=None):
    """All the particles at once, by a first-order adjoint of a model with a constant Jacobian."""
    ends = np.repeat(states[None], count or setup.rollouts, axis=0)
    for _ in range(horizon):
        dW = rng.normal(0, np.sqrt(setup.dt), ends.shape)
        ends = pieces.rk4(setup.f, ends, setup.dt) + dW @ setup.sigma.T
    miss = setup.h(ends) - target
    pull = miss @ np.linalg.inv(setup.noise_cov)
    step = np.eye(2) + setup.dt * setup.jacobian(states[0])
    slopes = pull @ setup.H @ np.linalg.matrix_power(step, horizon)
    votes = softmax(-0.5 * np.sum(pull * miss, axis=-1), axis=0)
    v = -np.sum(votes[..., None] * slopes, axis=0) @ setup.sigma
    price = 0.5 * np.sum(v**2, axis=1, keepdims=True) * setup.substeps * setup.dt
    return np.where(price > setup.rollback, 0, v)


def always_multinomial(states, log_weights, rng):
    parents = rng.choice(len(states), len(states), p=softmax(log_weights))
    return states[parents], np.full(len(states), -np.log(len(states)))


def inside_rk4(f, states, log_weights, v, sigma, dW, dt):
    states = pieces.rk4(lambda x: f(x) + v @ sigma.T, states, dt) + dW @ sigma.T
    return states, log_weights - np.sum(v * dW + 0.5 * v**2 * dt, axis=1)


def unwhitened(mean, B, y, steps, setup):
    def cost(start):
        g, gradient = pieces.rollout(start, np.zeros((steps, 2)), y, setup)
        pull = np.linalg.solve(B, start - mean)
        return g + 0.5 * (start - mean) @ pull, gradient + pull

    start = optimize.minimize(cost, mean, jac=True, method="L-BFGS-B").x
    return pieces.noise_free_path(start, steps, setup)


def step_with(move="v @ sigma.T", pay="v", loss="c * dW + 0.5 * c**2 * dt"):
    """An edit that gives the filter a nudged step of its own."""
    step = f"""
def nudged_step(f, states, log_weights, v, sigma, dW, dt):
    c = {pay}
    states = rk4(f, states, dt) + ({move}) * dt + dW @ sigma.T
    return states, log_weights - np.sum({loss}, axis=1)
"""
    return ("\ndef answer", f"{step}\ndef answer")


FAST = (AIM, AIM_ALL)
VALID = {
    "the answer": [],
    "vectorised": [FAST],
    "fifty rollouts": [(AIM, AIM_ALL.replace("rng", "rng, 50"))],
    "one rollout": [(AIM, AIM_ALL.replace("rng", "rng, 1"))],
    "noise drawn first": [
        FAST,
        ("v = aim", "noise = rng.normal(size=(*states.shape, setup.substeps)); v = aim"),
        (DRAW, "dW = np.sqrt(setup.dt) * noise[..., _]"),
    ],
    "a second generator": [(AIM, AIM_ALL.replace("rng", "rng.spawn(1)[0]"))],
    "normalised weights": [FAST, ("pass", "log_weights = log_softmax(log_weights)")],
    "always multinomial": [FAST, ("resample_if_needed", "always_multinomial")],
    "nudge inside RK4": [FAST, ("nudged_step", "inside_rk4")],
    "no rollback": [(AIM, AIM_ALL.replace("setup", "replace(setup, rollback=np.inf)"))],
}
SOLVE_ONCE = [(SUMMARISE, ""), ("y, left, setup", "y, setup.steps, setup")]
ELAPSED = ("path[setup.substeps]", "path[setup.steps - left + setup.substeps]")
VALID_VAR_NPF = {
    "one solve": [FAST, *SOLVE_ONCE, ELAPSED],
    "unwhitened": [FAST, ("four_d_var", "unwhitened")],
}

# Each slip has the words that its feedback must hold, and its edits.
SLIPS = {
    "weight dropped": ("no weight for the nudge", [("states, log_weights = nu", "states, _ = nu")]),
    "u given as v": ("u and v", [("log_weights, v,", "log_weights, v @ setup.sigma.T,")]),
    "u in the weight": ("u and v", [step_with(pay="v @ sigma.T")]),
    "moved by v": ("u and v", [step_with(move="v")]),
    "whole horizon": ("wrong horizon", [("target, horizon,", "target, setup.steps,")]),
    "never resampled": ("no resampling", [(RESAMPLE, "states, log_weights")]),
    "v is zero": ("no steering", [("log_weights, v,", "log_weights, 0 * v,")]),
    "sign of v": ("steered away", [("log_weights, v,", "log_weights, -v,")]),
    "no price": ("lacks the term", [step_with(loss="c * dW")]),
    "y in each subinterval": (
        "use it once",
        [(UPDATE.format("y"), ""), ("pass", UPDATE.format("y"))],
    ),
    "weights not reset": ("equal weights", [("states, log_weights = re", "states, _ = re")]),
    "record overwritten": (
        "changed afterwards",
        [("states, log_weights = nu", "states, log_weights[:] = nu")],
    ),
    "dW not scaled": ("wrong spread", [("np.sqrt(setup.dt) * rng", "rng")]),
}
NPF_SLIPS = {
    "short horizon": ("wrong horizon", [("horizon = left", "horizon = setup.substeps")]),
    "late horizon": ("wrong horizon", [("horizon = left", "horizon = left - setup.substeps")]),
    "first observation": ("the second", [("target = y", "target = observations[0]")]),
}
VAR_NPF_SLIPS = {
    "long horizon": ("wrong horizon", [("horizon = setup.substeps", "horizon = left")]),
    "pseudo for y": ("pseudo-observation is in", [(UPDATE.format("y"), UPDATE.format("target"))]),
    "pseudo and y": ("pseudo-observation is in", [("pass", UPDATE.format("target"))]),
    "whole window": ("wrong time", [("y, left, setup", "y, setup.steps, setup")]),
    "short window": ("wrong time", [("y, left, setup", "y, setup.substeps, setup")]),
    "stale background": ("wrong time", [(SUMMARISE, "")]),
    "first target": ("wrong time", SOLVE_ONCE),
    "path's end": ("wrong time", [("path[setup.substeps]", "path[-1]")]),
    "one step early": ("wrong time", [("path[setup.substeps]", "path[setup.substeps - 1]")]),
    "y at the last": (
        "last subinterval",
        [("target = ", "target = y if left == setup.substeps else ")],
    ),
    "the nPF": ("That is the nPF", [("target, horizon,", "y, left,")]),
}


def variants(name):
    """Return each variant's (words of feedback, edits). A valid one has no words."""
    valid = VALID | (VALID_VAR_NPF if name == "Var-nPF" else {})
    slips = SLIPS | (VAR_NPF_SLIPS if name == "Var-nPF" else NPF_SLIPS)
    slips = {label: (words, [FAST, *edits]) for label, (words, edits) in slips.items()}
    return {label: (None, edits) for label, edits in valid.items()} | slips


def written(name, edits):
    source = ANSWER.replace("PLAN", PLANS[name])
    for old, new in edits:
        assert old in source, old
        source = source.replace(old, new)
    namespace = vars(pieces) | globals() | {"log_softmax": log_softmax, "replace": replace}
    exec(source, namespace)
    return namespace["answer"]


def outcome(name, label, seed):
    """Return "right", or the kind of false verdict, and the check's words."""
    words, edits = variants(name)[label]
    try:
        verdict = examine(written(name, edits), name, np.random.default_rng(seed))
    except Mistake as mistake:
        if words is None:
            return "refused", str(mistake)
        return "right" if words in str(mistake) else "misnamed", str(mistake)
    return "right" if words is None else "passed", verdict


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    threadpool_limits(1)
    for name in PLANS:
        totals = Counter()
        for place, (label, (words, _)) in enumerate(variants(name).items()):
            for seed in range(first, first + count):
                kind, text = outcome(name, label, [seed, place])
                totals["slips" if words else "valid", kind] += 1
                if kind != "right":
                    print(f"{name}, {label}, seed {seed}: {kind}: {text}")
        print(name, dict(totals), flush=True)
