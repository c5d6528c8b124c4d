"""Other readings of the paper, which the report tries and docs/readings.md lists.

Each filter changes one step of the nPF. They stand here, and not in the report's cells, so that
their runs can be kept on file. Build them with ``sensitivity="printed"``.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

import varnpf as vp
from varnpf import integrate, likelihood, nudging
from varnpf.interval import Interval, after_steps
from varnpf.likelihood import Likelihood
from varnpf.montecarlo import run_seed
from varnpf.records import control_row
from varnpf.support.checks import Array

from ..study.settings import PAPER, Settings


@dataclass(frozen=True, kw_only=True)
class Floored(vp.NudgedPF):
    """Eq. (8) with ``Phi + floor`` as its denominator, so that a hopeless particle gets no control.

    With no floor this is the nPF, written out so that a subclass can change its `rollouts`.
    """

    floor: float = 0.0

    def control(
        self, ensemble: vp.Ensemble, sub: Interval, target: Likelihood, horizon: int
    ) -> tuple[Array, np.ndarray]:
        """Return each particle's v (N, m), and how many batches it took (N,)."""
        states = ensemble.states
        n, m = states.shape
        sigma = sub.problem.sigma
        log_floor = np.log(self.floor) if self.floor else -np.inf
        allowed_change = self.tolerance * np.linalg.norm(sub.f(states), axis=1)  # eq. (13)

        v = np.zeros((n, m))
        batches = np.zeros(n, dtype=int)
        log_sum = np.full(n, -np.inf)  # of exp(-g) + floor, over the rollouts so far
        unsettled = np.arange(n)
        for batch in range(1, self.max_batches + 1):
            starts = states[unsettled].repeat(self.batch_size, axis=0)
            g, slopes = self.rollouts(starts, sub, target, horizon)
            g = g.reshape(-1, self.batch_size)
            slopes = slopes.reshape(-1, self.batch_size, m)

            # Eq. (8) is a weighted mean of the slopes. The new batch takes its share of the weight.
            old = log_sum[unsettled]
            new = np.logaddexp(old, np.logaddexp.reduce(np.logaddexp(-g, log_floor), axis=1))
            shares = np.exp(-g - new[:, None])
            from_batch = -(shares[:, :, None] * slopes).sum(axis=1) @ sigma
            change = from_batch + np.expm1(old - new)[:, None] * v[unsettled]
            v[unsettled] += change
            log_sum[unsettled] = new
            batches[unsettled] = batch

            if batch > 1:  # eq. (14)
                moved = np.linalg.norm(change @ sigma.T, axis=1) > allowed_change[unsettled]
                unsettled = unsettled[moved]
            if len(unsettled) == 0:
                break
        return v, batches

    def rollouts(
        self, starts: Array, sub: Interval, target: Likelihood, horizon: int
    ) -> tuple[Array, Array]:
        """Return g (n,) at the end of one rollout from each of `starts`, and its slope (n, m)."""
        dW = integrate.brownian_increments(sub.control_rng, sub.dt, horizon, *starts.shape)
        path = integrate.rk4_maruyama(sub.drift, starts, sub.dt, dW @ sub.problem.sigma.T)
        g, gradient = likelihood.cost_and_gradient(sub.observe, path[-1], target)
        return g, self.carry_back(gradient, path, sub)

    def carry_back(self, gradient: Array, path: Array, sub: Interval) -> Array:
        """Return the last two factors of eq. (10), as printed, along `path` (steps + 1, n, m)."""
        return nudging.printed_sensitivity(sub.drift, path, sub.dt, gradient, False)


class EntryByEntry(Floored):
    """Eq. (10) with the exponential of each entry, in the place of the matrix's."""

    def carry_back(self, gradient: Array, path: Array, sub: Interval) -> Array:
        factor = np.exp(integrate.integrated_jacobians(sub.drift, path, sub.dt))
        return np.einsum("nij,nj->ni", factor, gradient)


class ShortIntegral(Floored):
    """Reading B: the integral in eq. (10) covers only the first subinterval of the rollout."""

    def carry_back(self, gradient: Array, path: Array, sub: Interval) -> Array:
        return super().carry_back(gradient, path[: sub.steps + 1], sub)


class LiteralSign(vp.NudgedPF):
    """g is the log-likelihood, as the text says, and not its negative."""

    def control(
        self, ensemble: vp.Ensemble, sub: Interval, target: Likelihood, horizon: int
    ) -> tuple[Array, np.ndarray]:
        upside_down = target._replace(precision=-target.precision)
        return super().control(ensemble, sub, upside_down, horizon)


class OwnWeights(vp.NudgedPF):
    """The nPF's nudge, written out so that a subclass can change what it costs a particle."""

    def nudge(
        self, ensemble: vp.Ensemble, sub: Interval, target: Likelihood, horizon: int, rng: Generator
    ) -> vp.Ensemble:
        """Cross the subinterval `sub`, steering for a `target` that is `horizon` steps ahead."""
        v, batches = self.control(ensemble, sub, target, horizon)
        rolled_back = ~(self.expected_loss(v, ensemble, sub) <= self.rollback)  # NaN too
        dW = integrate.brownian_increments(rng, sub.dt, sub.steps, *v.shape)
        if sub.keep_controls:
            ensemble = ensemble.noting(("control", control_row(sub, v, rolled_back, batches, dW)))

        applied = np.where(rolled_back[:, None], 0.0, v)
        forcing = (applied * sub.dt + dW) @ sub.problem.sigma.T
        path = integrate.rk4_maruyama(sub.drift, ensemble.states, sub.dt, forcing)
        log_weights = ensemble.log_weights + self.log_factor(applied, dW, sub)
        return after_steps(ensemble, sub, path[1:], log_weights)

    def expected_loss(self, v: Array, ensemble: vp.Ensemble, sub: Interval) -> Array:
        """Return the nats (N,) that the rollback compares with its threshold."""
        return 0.5 * np.vecdot(v, v) * sub.dt * sub.steps

    def log_factor(self, v: Array, dW: Array, sub: Interval) -> Array:
        """Return the logarithm of eq. (11) after each step, (steps, N)."""
        return nudging.log_radon_nikodym(v, dW, sub.dt)


class WholeWeight(OwnWeights):
    """Roll back a control that would leave the particle too far behind the heaviest."""

    def expected_loss(self, v: Array, ensemble: vp.Ensemble, sub: Interval) -> Array:
        behind = ensemble.log_weights.max() - ensemble.log_weights
        return behind + super().expected_loss(v, ensemble, sub)


class FreshNoise(OwnWeights):
    """Eq. (11) with other noise than that which moved the particle."""

    def log_factor(self, v: Array, dW: Array, sub: Interval) -> Array:
        other = sub.control_rng.normal(0, np.sqrt(sub.dt), dW.shape)
        return super().log_factor(v, other, sub)


class WeightByU(OwnWeights):
    """Reading A: eq. (11), and so the rollback, has ``u = sigma v`` in the place of v."""

    def expected_loss(self, v: Array, ensemble: vp.Ensemble, sub: Interval) -> Array:
        return super().expected_loss(v @ sub.problem.sigma.T, ensemble, sub)

    def log_factor(self, v: Array, dW: Array, sub: Interval) -> Array:
        return super().log_factor(v @ sub.problem.sigma.T, dW, sub)


class VarWeightByU(WeightByU, vp.VarNudgedPF):
    """Reading A in the Var-nPF."""


class WeightByUShortIntegral(WeightByU, ShortIntegral):
    """Readings A and B together."""


def other_averages(result: vp.Result, twin: vp.Twin) -> dict[str, float]:
    """Score the proposed control, and its ratio to the noise, in other ways than Table I's.

    The keys are like "norm of the mean: max control". It needs a run with history.
    """
    controls = result.controls
    if controls is None or result.history is None:
        return {}
    at_starts = result.times.searchsorted(controls.times + 1e-9) - 1
    weights = result.history.weights[at_starts]  # (J, N)
    noise_speed = np.linalg.norm(controls.noise, axis=2) / controls.durations[:, None]
    inverse_sigma = np.linalg.inv(_PAPERS_SIGMA)

    scores = {}
    vectors = {"control": controls.proposed, "ratio": controls.proposed / noise_speed[:, :, None]}
    for quantity, u in vectors.items():
        size = np.linalg.norm(u, axis=2)
        ways = {
            "mean over particles first": size.mean(axis=1),
            "weighted mean first": (weights * size).sum(axis=1),
            "norm of the mean": np.linalg.norm(u.mean(axis=1), axis=1),
            "v in place of u": np.linalg.norm(u @ inverse_sigma.T, axis=2),
        }
        for way, values in ways.items():
            scores[f"{way}: mean {quantity}"] = values.mean()
            scores[f"{way}: max {quantity}"] = values.max()
    return scores


_PAPERS_SIGMA = PAPER.problem().sigma


def from_the_priors_mean(
    settings: Settings, filters: Mapping[str, vp.Filter], seed: int, runs: list[int]
) -> pd.DataFrame:
    """Score `filters` as `varnpf.monte_carlo` does, on truths that start at the prior's mean."""
    problem = settings.problem()
    parts = []
    for run in runs:
        twin = vp.simulate(problem, settings.times, run_seed(seed, run), start=problem.prior_mean)
        scores = vp.monte_carlo(
            problem, settings.times, filters, [run], seed, truth=twin, progress=False
        )
        parts.append(scores)
    return pd.concat(parts)
