"""The ensemble Kalman filter: not in the paper, but the usual yardstick in its field."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from .divergence import blow_up, diverged
from .filters import Filter
from .integrate import jacobians
from .interval import Interval
from .problem import Problem
from .records import Keep
from .support import checks
from .support.checks import Array
from .weights import Ensemble, equally_weighted


@dataclass(frozen=True)
class EnKF(Filter):
    """The square-root ensemble Kalman filter, with the symmetric transform; localised, the LETKF.

    It moves its members where a particle filter reweights them, so its nESS is always 1. Its
    log-likelihood is that of a Gaussian fitted to the whole ensemble, also with localisation.

    Parameters
    ----------
    n_particles : int
        The number of members.
    inflation : float
        The factor on the members' distances from their mean after each update.
    rotate : bool
        Whether to mix the members at random after each update, keeping their mean and
        covariance. This breaks up the outliers that a deterministic transform breeds.
    localisation : float, optional
        A radius. Each component is then updated apart, and an observation's variance is divided
        by Gaspari and Cohn's taper: about 0.6 at the radius, and 0 from 3.65 times the radius on.
    distances : array_like, shape (m, d), optional
        From each component to each observed quantity. By default the components lie on a ring,
        one unit apart, and an observation is as near as the nearest component that it depends on.
    """

    _: KW_ONLY
    inflation: float = 1.0
    rotate: bool = False
    localisation: float | None = None
    distances: Any = field(default=None, repr=False)
    unbiased_covariance: ClassVar[bool] = True
    cure: ClassVar[str] = "use more members, more inflation or, in many dimensions, localisation"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check("inflation", checks.number)
        checks.choice("rotate", self.rotate, (False, True))
        if self.localisation is not None:
            self._check("localisation", checks.number)
        if self.distances is not None:
            if self.localisation is None:
                raise checks.invalid("localisation", "a radius, since distances are given", None)
            table = checks.array("distances", self.distances)
            if table.ndim != 2 or table.min() < 0:
                received = f"shape {table.shape}, with a least entry of {table.min()}"
                raise checks.invalid("distances", "shape (m, d), and none below 0", received)
            object.__setattr__(self, "distances", tuple(map(tuple, table.tolist())))  # hashable

    def check_size(self, problem: Problem, steps: Sequence[int], history: Keep) -> None:
        """Also refuse a `log_density`, which only weights can honour."""
        super().check_size(problem, steps, history)
        if problem.observer.log_density is not None:
            received = "a log_density. Use a particle filter, or leave it out for an approximation"
            raise checks.invalid("observer", "Gaussian noise, as an EnKF has no weights", received)

    def update(self, ensemble: Ensemble, interval: Interval, rng: np.random.Generator) -> Ensemble:
        """Move the members by the Kalman update of their own mean and covariance."""
        likelihood = interval.likelihood
        observed = ~np.isnan(likelihood.value)
        if not observed.any():
            return ensemble
        predicted = interval.h(ensemble.states)[:, observed]
        was_alive = ensemble.log_weights > -np.inf
        alive = was_alive & ~diverged(predicted)
        if not alive.any():
            raise blow_up("The observation operator of every member", interval.end)
        # The survivors take turns to stand in for any lost members.
        members = np.resize(np.flatnonzero(alive), self.n_particles)
        states = ensemble.states[members]
        predicted = predicted[members]

        mean = states.mean(axis=0)
        anomalies = states - mean
        expected = predicted.mean(axis=0)
        departures = predicted - expected
        innovation = likelihood.value[observed] - expected
        precision = likelihood.precision[observed][:, observed]
        shift, updated, log_density = _kalman(anomalies, departures, innovation, precision)
        if self.localisation is not None:
            distances = self._distances(interval, states)[:, observed]
            noise = np.linalg.inv(precision)
            for j, taper in enumerate(gaspari_cohn(distances / self.localisation)):
                near = taper > 0
                local = _tapered_precision(noise[near][:, near], taper[near])
                shift[[j]], updated[:, [j]], _ = _kalman(
                    anomalies[:, [j]], departures[:, near], innovation[near], local
                )
        anomalies = self.inflation * updated
        if self.rotate and self.n_particles > 1:
            anomalies = _rotated(anomalies, interval.control_rng)
        states = mean + shift + anomalies
        if diverged(states).any():
            raise blow_up("The Kalman update", interval.end)
        return equally_weighted(states)._replace(
            log_evidence=likelihood.log_constant + log_density,
            dropped=int((was_alive & ~alive).sum()),
        )

    def _distances(self, interval: Interval, states: Array) -> Array:
        """Return the distances (m, d) from each component to each observed quantity."""
        m = states.shape[1]
        d = len(interval.y)
        if self.distances is not None:
            if (shape := np.shape(self.distances)) != (m, d):
                raise checks.invalid("distances", f"shape {(m, d)}", f"shape {shape}")
            return np.array(self.distances)
        distances = np.full((d, m), np.inf)
        quantity, component = np.nonzero(_dependence(interval, states))
        gaps = np.abs(component[:, None] - np.arange(m))
        np.minimum.at(distances, quantity, np.minimum(gaps, m - gaps))
        return distances.T


def _dependence(interval: Interval, states: Array) -> Array:
    """Return a table (d, m) that is not zero where an observed quantity depends on a component.

    A Jacobian would miss a threshold or a step. So the members (N, m) swap one component at a time,
    and we see which of their observations change.
    """
    if not callable(interval.problem.observer.operator):  # a matrix
        return jacobians(interval.observe, states[:1], len(interval.y))[0]
    before = interval.h(states)
    changed = []
    for j in range(states.shape[1]):
        swapped = states.copy()
        swapped[:, j] = np.roll(states[:, j], 1)
        changed.append((interval.h(swapped) != before).any(axis=0))
    return np.transpose(changed)


def _tapered_precision(noise: Array, taper: Array) -> Array:
    """Return the inverse of the covariance `noise` (d, d), with its diagonal divided by `taper`.

    That adds independent noise, so a far observation says nothing of a near one's error either.
    """
    scale = np.sqrt(np.outer(taper, taper))  # by which even a tiny taper leaves a sound matrix
    scaled = noise * scale
    np.fill_diagonal(scaled, noise.diagonal())
    return np.linalg.inv(scaled) * scale


def _kalman(
    anomalies: Array, departures: Array, innovation: Array, precision: Array
) -> tuple[Array, Array, float]:
    """Return the mean's shift (m,), the new anomalies (N, m), and the innovation's log-density.

    The members' `departures` (N, d) from their mean observation, and the `innovation` (d,), are
    put in units of the noise. Each singular direction is then a scalar Kalman update.
    """
    whiten = np.linalg.cholesky(precision)
    innovation = innovation @ whiten
    scale = np.sqrt(max(len(anomalies) - 1, 1))
    left, spread, right = np.linalg.svd(departures @ whiten / scale, full_matrices=False)
    variance = 1 + spread**2
    projected = left.T @ anomalies
    along = right @ innovation
    across = innovation - along @ right
    distance = across @ across + (along**2 / variance).sum()
    return (
        (along * spread / variance) @ projected / scale,
        anomalies + (left * (variance**-0.5 - 1)) @ projected,
        -0.5 * (distance + np.log(variance).sum()),
    )


def gaspari_cohn(distance: Array) -> Array:
    """Return the usual taper: like ``exp(-distance^2 / 2)``, but exactly 0 from 3.65 on."""
    r = np.minimum(distance / np.sqrt(10 / 3), 2.0)
    inner = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    outer = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1))
    return np.where(r < 1, inner, outer)


def _rotated(anomalies: Array, rng: np.random.Generator) -> Array:
    """Return `anomalies` (N, m) turned by a uniformly random rotation that keeps the mean zero.

    Only the image of their column space matters, so no N x N matrix is needed.
    """
    _, spread, right = np.linalg.svd(anomalies, full_matrices=False)
    rank = min(len(anomalies) - 1, len(spread))
    draws = rng.standard_normal((len(anomalies), rank))
    frame, triangle = np.linalg.qr(draws - draws.mean(axis=0))
    # Fixing the signs that QR and SVD leave open makes the frame uniform, and the run repeatable.
    signs = np.sign(triangle.diagonal()) * np.copysign(1.0, right[:rank].sum(axis=1))
    return (frame * signs * spread[:rank]) @ right[:rank]
