"""What a filter returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from . import smoothing
from .support import checks, display
from .support.checks import Array
from .support.dates import Times


@dataclass(frozen=True, eq=False)
class History:
    """Every particle and its weight. At an observation: after Bayes' update, before resampling.

    Attributes
    ----------
    times : ndarray, shape (S,)
        Every step with ``history=True``; the observation times with ``history="analysis"``.
    particles : ndarray, shape (S, N, m)
    weights : ndarray, shape (S, N)
    prior_particles, prior_weights : ndarray, shapes (K, N, m) and (K, N)
        The ensemble at each observation time, just before Bayes' update.
    ancestors : ndarray of int, shape (K, N), or None
        Particle i at observation k descends from particle ``ancestors[k, i]`` of the observation
        before, or of the first draws. None if the filter's members have no ancestors.
    predicted : ndarray of shape (K, N, d), or None
        With the ancestors: the observation operator at each particle, at each observation.
    """

    times: Times
    particles: Array
    weights: Array
    prior_particles: Array
    prior_weights: Array
    ancestors: np.ndarray | None = None
    predicted: Array | None = None


@dataclass(frozen=True, eq=False)
class Controls:
    """The nudges of each particle in each of the J control subintervals.

    A sigma that depends on the state is taken, for these records, where the subinterval starts.

    Attributes
    ----------
    times, durations : ndarray, shape (J,)
        When each subinterval starts, and its length.
    proposed : ndarray, shape (J, N, m)
        The control u of eq. (8), before any rollback.
    rolled_back : ndarray of bool, shape (J, N)
    batches : ndarray of int, shape (J, N)
        How many batches of rollouts each control took.
    noise : ndarray, shape (J, N, m)
        The Brownian forcing ``sigma dW``, summed over the subinterval.
    step_noise : ndarray, shape (J, N)
        The mean of ``dt / |sigma dW|`` over the subinterval's integrator steps.
    """

    times: Times
    durations: Array
    proposed: Array
    rolled_back: np.ndarray
    batches: np.ndarray
    noise: Array
    step_noise: Array

    @property
    def applied(self) -> Array:
        """The control that moved the particles, (J, N, m): zero where it was rolled back."""
        return np.where(self.rolled_back[..., None], 0.0, self.proposed)

    def magnitude(self, control: Literal["proposed", "applied"] = "proposed") -> Array:
        """Return ``|u|``, with shape (J, N)."""
        checks.choice("control", control, ("proposed", "applied"))
        return np.linalg.norm(getattr(self, control), axis=-1)

    def ratio(
        self,
        control: Literal["proposed", "applied"] = "proposed",
        per: Literal["subinterval", "step"] = "subinterval",
    ) -> Array:
        """Return how far the nudge moves a particle over how far the noise does, (J, N).

        The paper does not say over what time the two are compared, so `per` does.
        """
        checks.choice("per", per, ("subinterval", "step"))
        magnitude = self.magnitude(control)
        with np.errstate(all="ignore"):  # without noise there is no nudge either
            scale = self.durations[:, None] / np.linalg.norm(self.noise, axis=-1)
            ratio = magnitude * (scale if per == "subinterval" else self.step_noise)
        return np.where(magnitude > 0, ratio, 0.0)


@dataclass(frozen=True, eq=False)
class Solve:
    """One variational solve.

    Attributes
    ----------
    time : float
        Where its window starts.
    converged : bool
    seconds : float
    path : ndarray of shape (steps + 1, m), or None
        The optimal path from `time` to the observation; kept with ``history=True``.
    """

    time: float
    converged: bool
    seconds: float
    path: Array | None


@dataclass(frozen=True, eq=False)
class Observed:
    """The observations as the filter took them, in the observer's order.

    Attributes
    ----------
    values, fitted : ndarray, shape (K, d)
        Each observation, and the observation operator at the analysis mean. Once smoothed, the
        second is the mean of that operator.
    names, period : tuple of str or None, and ndarray of shape (d,)
        The observer's.
    """

    values: Array
    fitted: Array
    names: Sequence[str] | None
    period: Array


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of one run of a filter, over T - 1 steps and K observations.

    If the problem starts at a date, every time in it is a date.

    Attributes
    ----------
    times : ndarray, shape (T,)
        The start, and the end of every integrator step.
    mean, step_ness : ndarray, shapes (T, m) and (T,)
        The weighted mean and the effective sample size over N, at each of `times`.
    analysis_times : ndarray, shape (K,)
    analysis_mean, analysis_cov : ndarray, shapes (K, m) and (K, m, m)
        The moments after Bayes' update and before resampling. A small ensemble's covariances
        are worked out when you first read them.
    ness, prior_ness : ndarray, shape (K,)
        The effective sample size over N at that same moment, and just before the update.
    lookahead_ness : ndarray of shape (K,), or None
        For `WeakVarNudgedPF`, the nESS of the weights by which it resampled ahead: the lowest
        in each window.
    log_likelihood : float
        The estimate of log p(all observations).
    likelihood_reliable : bool
        False if the filter was lost, or that estimate fell far below a Gaussian forecast's. True
        is no guarantee.
    innovation : ndarray, shape (K, d)
        Each observation minus its forecast, over the standard deviation expected of that. The
        forecast has not seen the observation, so these are about standard normal if all is well.
    lost_at : float or None
        The time that a `LostTrackWarning` named.
    solves : tuple of Solve
        Every 4D-Var solve, converged or not.
    diverged : int
        How many particles blew up and were dropped.
    model_evaluations : int
        Evaluations of the drift, or of its adjoint, at one state. A whole Jacobian counts as m.
    difference_evaluations : int
        The further evaluations of the drift that central differences took: 2m for each derivative
        of a model with no `jacobian` or `adjoint`. Releases up to 0.3 did not count them.
    seconds : float
        Wall time; a first run includes compiling.
    history : History or None
    controls : Controls or None
        Both are kept only on request, and `controls` only by the paper's nudged filters.
    names : tuple of str, or None
        The problem's names for the state's components.
    observed : Observed
        The observations, in the observer's order.
    distinct_ancestors : ndarray of int, shape (K,), or None
        After `smoothed`: on how many different particles each estimate rests.
    """

    times: Times
    mean: Array
    step_ness: Array
    analysis_times: Times
    analysis_mean: Array
    analysis_cov: Array
    ness: Array
    prior_ness: Array
    lookahead_ness: Array | None
    log_likelihood: float
    likelihood_reliable: bool
    innovation: Array
    lost_at: float | None
    solves: tuple[Solve, ...]
    diverged: int
    model_evaluations: int
    seconds: float
    history: History | None
    controls: Controls | None
    names: tuple[str, ...] | None
    observed: Observed
    distinct_ancestors: np.ndarray | None = None
    difference_evaluations: int = 0

    @property
    def unconverged(self) -> int:
        """How many 4D-Var solves stopped without converging."""
        return sum(not solve.converged for solve in self.solves)

    @property
    def variational_seconds(self) -> float:
        """The part of `seconds` that went into 4D-Var."""
        return sum((solve.seconds for solve in self.solves), 0.0)

    def smoothed(self, lag: int | None = None) -> Result:
        """Return the result with each estimate revised in the light of later observations.

        Each particle takes the weight of its descendants. Resampling leaves fewer ancestors the
        further one looks back: `distinct_ancestors` counts them, and a `LostTrackWarning` says
        where too few are left. A `lag` of a few observations usually keeps most of the gain.

        The run needs a history. With ``history="analysis"``, the mean between observations is NaN.
        The members of `EnKF` and `WeakVarNudgedPF` have no ancestors, so they cannot be smoothed.

        Parameters
        ----------
        lag : int, optional
            How many later observations each estimate may use; by default, all. Observations made
            at one time are always used together.

        Returns
        -------
        Result
            Its means, covariances, `ness`, `step_ness` and the history's `weights` are the
            smoother's. The rest is the filter's, as it was.
        """
        return smoothing.smoothed(self, lag)

    def to_frame(self, at: Literal["observations", "steps"] = "observations") -> pd.DataFrame:
        """Return a table indexed by ``time``.

        At "observations" its columns are ``mean_0, ..., std_0, ..., ness``; at "steps" they are
        ``mean_0, ..., ness``. The problem's `names`, if it has any, replace the numbers. A smoothed
        result has its ``distinct_ancestors`` too, at the observations.
        """
        checks.choice("at", at, ("observations", "steps"))
        if at == "steps":
            times = self.times
            ness = self.step_ness
            blocks = {"mean": self.mean}
        else:
            times = self.analysis_times
            ness = self.ness
            spread = np.sqrt(np.einsum("kii->ki", self.analysis_cov))
            blocks = {"mean": self.analysis_mean, "std": spread}
        columns = {
            f"{name}_{self.names[j] if self.names else j}": column
            for name, block in blocks.items()
            for j, column in enumerate(block.T)
        }
        columns["ness"] = ness
        if at == "observations" and self.distinct_ancestors is not None:
            columns["distinct_ancestors"] = self.distinct_ancestors
        return pd.DataFrame(columns, pd.Index(times, name="time"))

    def plot(
        self, twin: Any = None, *, forecast: Result | None = None, components: Any = None
    ) -> Any:
        """Draw each component's mean and band, the observations and the nESS.

        Parameters
        ----------
        twin : Twin, optional
            Its truth is drawn too.
        forecast : Result, optional
            What `Stream.forecast` returned.
        components : list of int or str, optional
            Those to draw. By default all, and up to 8 observed quantities that are none of them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return display.plot(self, twin, forecast, components)

    def to_xarray(self) -> Any:
        """Return an `xarray.Dataset`, for ``to_netcdf``. Dates with a time zone come in UTC.

        It needs the extra ``xarray``.
        """
        return display.to_xarray(self)

    def __repr__(self) -> str:
        parts = [f"{len(self.ness)} observations"]
        if len(self.ness):
            parts.append(f"mean nESS {self.ness.mean():.2f}")
            doubt = "" if self.likelihood_reliable else " (unreliable)"
            parts.append(f"log-likelihood {self.log_likelihood:.1f}{doubt}")
        if self.distinct_ancestors is not None:
            parts.append("smoothed")
        if self.lost_at is not None:
            dated = isinstance(self.lost_at, pd.Timestamp)
            parts.append(f"lost at {self.lost_at}" if dated else f"lost at t = {self.lost_at:.6g}")
        if self.solves:
            parts.append(f"{self.unconverged} of {len(self.solves)} solves unconverged")
        if self.diverged:
            parts.append(f"{self.diverged} particles diverged")
        return f"Result({', '.join(parts)})"


def _read_covariances(result: Result) -> Array:
    """The covariances (K, m, m) after Bayes' update."""
    fields = vars(result)
    if callable(fields["analysis_cov"]):  # a run left them undone, to save time and memory
        fields["analysis_cov"] = fields["analysis_cov"]()
    return fields["analysis_cov"]


Result.analysis_cov = property(  # type: ignore[assignment]
    _read_covariances, lambda result, value: vars(result).update(analysis_cov=value)
)
