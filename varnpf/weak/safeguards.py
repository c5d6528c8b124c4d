"""Checks of what the weak-constraint filter takes on trust: a fixed model, and its Jacobians.

Like the loop's own check for a lost track, they are not counted in a filter's cost.
"""

from typing import Any

import numpy as np

from ..integrate import jacobians
from ..interval import Interval
from ..support import checks
from ..support.checks import Array
from ..support.compiled import Kernel, evaluate
from ..support.functions import BuiltInFunction
from ..tracking import LostTrackWarning
from ..weights import Ensemble
from .variational import paths_across

_PROBES = 5  # how many particles try out the model


def remembered(interval: Interval, states: Array) -> Interval:
    """Return `interval` with a note, as its `memory`, of what the model does to a few `states`.

    It is without its kernels, which cannot be pickled.
    """
    starts = states[:: len(states) // _PROBES + 1].copy()
    memory = starts, _response(interval, starts)
    return interval._replace(drift=None, observe=None, memory=memory)  # type: ignore[arg-type]


def has_changed(interval: Interval) -> bool:
    """Return whether the model now crosses a `remembered` interval otherwise than it did."""
    if interval.memory is None:  # a stream that release 0.2 saved
        return False
    starts, then = interval.memory
    return not np.allclose(_response(interval, starts), then, rtol=1e-10, atol=0, equal_nan=True)


def _response(interval: Interval, starts: Array) -> Any:
    """Return where `starts` (n, m) end without noise, and the observation's likelihood there."""
    try:
        ends = paths_across([interval.uncounted()], starts)[0][-1]
        return np.append(ends, interval.log_likelihood(ends))
    except Exception:  # such as from a table that no longer reaches back so far
        return np.nan


def warn_if_unanchored(interval: Interval, states: Array) -> None:
    """Warn if the observations no longer hold in a cloud that is too wide for a linear model."""
    seen = interval.h(states)
    spread = seen - seen.mean(axis=0)
    # The cloud's variance, in units of the observation's.
    if np.vecdot(spread @ interval.likelihood.precision, spread).mean() > 0.02:
        return
    drifts = interval.uncounted().f(np.vstack([states.mean(axis=0), states]), interval.time)
    # Under a linear drift, the mean of the drifts is the drift of the mean.
    bend = np.abs(drifts[1:].mean(axis=0) - drifts[0])
    if (bend > 0.4 * drifts[1:].std(axis=0) + 1e-9 * np.abs(drifts[0])).any():
        checks.warn(
            "The observations are too noisy to hold in WeakVarNudgedPF's Gaussian, so its "
            "estimates may be far off. Give a useless observation as NaN, or use exact=True.",
            LostTrackWarning,
        )


def check_jacobians(interval: Interval, ensemble: Ensemble) -> None:
    """Refuse a user's Jacobian, or adjoint, that is not the derivative at the heaviest particle."""
    problem = interval.problem
    if not (problem.uses_differences or isinstance(problem.model.drift, BuiltInFunction)):
        _check_jacobian("drift", interval.uncounted().drift, problem.dim, ensemble)
    if problem.observer.jacobian:
        _check_jacobian("operator", interval.observe, problem.obs_dim, ensemble)


def _check_jacobian(name: str, kernel: Kernel, size: int, ensemble: Ensemble) -> None:
    x = ensemble.states[ensemble.log_weights.argmax()]
    given = jacobians(kernel, x[None], size)[0]
    wrong: Any = True
    for fraction in (1e-2, 1e-8, 1e-5):  # no one step suits every function
        steps = fraction * (ensemble.states.std(axis=0) + np.abs(x))
        below, at, above = (
            evaluate(kernel, x + side * np.diag(steps), size).T for side in (-1, 0, 1)
        )
        change = (above - below) / 2
        # Allow a hundredth of each value's largest change, and more at a kink.
        slack = 0.01 * np.abs(change).max(axis=1, keepdims=True) + np.abs(above - 2 * at + below)
        wrong &= np.abs(given * steps - change) > slack
        if not wrong.any():
            return
    i, j = np.argwhere(wrong)[0]
    expected = f"entry [{i}, {j}] to be about {change[i, j] / steps[j]:.4g} at x = {x}"
    fix = "This filter relies on it: correct it, leave it out, or use exact=True"
    raise checks.invalid(f"the {name}'s jacobian", expected, f"{given[i, j]:.4g}. {fix}")
