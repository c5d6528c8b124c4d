"""The terminal cost ``g(x, y)`` of eq. (7): the negative log-likelihood of an observation.

The paper calls g the log-likelihood; only its negative is a cost to be minimised.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .support.checks import Array
from .support.compiled import Kernel, evaluate, inlined, loop, pull_back


class Likelihood(NamedTuple):
    """The density ``p(y | x) = exp(log_constant - g(x, y))`` of one observation.

    Attributes
    ----------
    value : ndarray, shape (d,)
        The observation y, with NaN where a component was not observed.
    precision : ndarray, shape (d, d)
        The inverse covariance of the observed components, and zero elsewhere.
    log_constant : float
    period : ndarray, shape (d,)
        That of each angle, and 0 for any other component.
    """

    value: Array
    precision: Array
    log_constant: float
    period: Array


def likelihoods(values: Array, noise: Array, period: Array | None = None) -> list[Likelihood]:
    """Return the likelihood of each row of `values` (K, d), under the covariance `noise` (d, d).

    Leaving a component out of a Gaussian deletes its row and column of the covariance, so the
    inverse must be taken after that, once for each pattern of gaps.
    """
    numbers = np.asarray(noise, dtype=float).tobytes()
    gaps = [row.tobytes() for row in np.isnan(values)]
    by_pattern = {pattern: _density(numbers, pattern) for pattern in set(gaps)}
    period = np.zeros(len(noise)) if period is None else period
    return [
        Likelihood(y, *by_pattern[pattern], period) for y, pattern in zip(values, gaps, strict=True)
    ]


@functools.lru_cache(maxsize=4)  # a stream, or a study, asks for the same again and again
def _density(noise: bytes, gaps: bytes) -> tuple[Array, float]:
    d = len(gaps)
    observed = ~np.frombuffer(gaps, bool)
    covariance = np.frombuffer(noise).reshape(d, d)[observed][:, observed]
    precision = np.zeros((d, d))
    precision[observed[:, None] & observed] = np.linalg.inv(covariance).ravel()
    return precision, -0.5 * float(np.linalg.slogdet(2 * np.pi * covariance)[1])


@loop
def misfit(observe: Kernel, states: Array, likelihood: Likelihood) -> tuple[Array, Array]:
    """Return g (n,) at each of `states` (n, m), and its gradient with respect to h(x), (n, d)."""
    y, precision, _, period = likelihood
    n = len(states)
    d = len(y)
    if len(precision) != d or precision.shape[1] != d:
        raise ValueError("precision: expected shape (d, d), for a value of shape (d,)")
    residual = evaluate(observe, states, d)
    weighted = np.empty((n, d))
    cost = np.empty(n)
    for i in range(n):
        for j in range(d):
            residual[i, j] = 0.0 if math.isnan(y[j]) else residual[i, j] - y[j]
            if period[j]:  # the shorter way round the circle
                residual[i, j] -= period[j] * np.rint(residual[i, j] / period[j])
            weighted[i, j] = 0.0
        for k in range(d):
            for j in range(d):
                weighted[i, j] += residual[i, k] * precision[k, j]
        g = 0.0
        for j in range(d):
            g += 0.5 * residual[i, j] * weighted[i, j]
        cost[i] = np.inf if math.isnan(g) else g  # a state at which h is undefined cannot give y
    return cost, weighted


def log_gaussian(observe: Kernel, states: Array, likelihood: Likelihood) -> Array:
    """Return log p(y | x), (n,), at `states` (n, m). For an angle, the noise is wrapped."""
    cost, slope = misfit(observe, states, likelihood)
    for j in likelihood.period.nonzero()[0].tolist():  # the noise may have gone the long way round
        if precision := likelihood.precision[j, j]:
            period = likelihood.period[j]
            total = np.zeros(len(states))
            for turn in period * np.arange(1, 2 + 6 / (period * precision**0.5)):
                extra = 0.5 * precision * turn**2
                total += np.exp(turn * slope[:, j] - extra) + np.exp(-turn * slope[:, j] - extra)
            cost -= np.log1p(np.nan_to_num(total))
    return likelihood.log_constant - cost


def unwrapped(predicted: Array, likelihood: Likelihood) -> Array:
    """Shift the angles in `predicted` (n, d), in place, by whole turns: into one bunch, near y."""
    for j in likelihood.period.nonzero()[0].tolist():
        period = likelihood.period[j]
        turns = (predicted[:, j] - np.nan_to_num(likelihood.value[j])) / period
        centre = np.angle(np.nansum(np.exp(2j * np.pi * turns))) / (2 * np.pi)
        predicted[:, j] -= period * np.rint(turns - centre)
    return predicted


@inlined
@loop
def cost_and_gradient(
    observe: Kernel, states: Array, likelihood: Likelihood
) -> tuple[Array, Array]:
    """Return g (n,) and its gradient with respect to the state (n, m), at `states` (n, m)."""
    cost, weighted = misfit(observe, states, likelihood)
    return cost, pull_back(observe, states, weighted)
