"""Weighted ensembles, eq. (2): log-weights, effective sample size, moments and resampling."""

import math
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from .sampling import gaussian, square_root
from .support import checks
from .support.checks import Array

#: While a user's hook runs, this gathers what is noted on any ensemble: see `varnpf.hooks`.
NOTED: ContextVar[dict[str, Any] | None] = ContextVar("noted", default=None)
_NOTE_OF = {"steps": "steps", "solves": "solve", "controls": "control"}  # one item of these fields
_FIELD_OF = {note: field for field, note in _NOTE_OF.items()}


class _Particles(NamedTuple):
    states: Array
    log_weights: Array


class Ensemble(_Particles):
    """Particles (N, m) and their log-weights (N,), which always travel together: eq. (2).

    It unpacks into those two. The other fields are notes for the loop's records. Change any field
    with ``ensemble._replace(name=value)``, which keeps the rest.

    Attributes
    ----------
    steps, solves, controls : tuple
        The `Steps` that led here, the 4D-Var solves on the way, and the rows of `Controls`.
    dropped : int
        How many particles blew up on the way.
    log_evidence : float or None
        An update's estimate of log p(y | earlier observations).
    revised_evidence : float
        A forecast's correction to the estimates for earlier observations.
    lookahead_ness : float or None
        The nESS of any weights by which a forecast resampled ahead.
    memory : object
        What a forecast leaves for the next, which finds it as `Interval.memory`.
    parents : ndarray of int, shape (N,), or None
        For smoothing: which of the particles that a hook was given each of these comes from.
    trail : tuple or None
        For smoothing: the states from which `advance` set out, and those at which it arrived.
    """

    steps: tuple[Any, ...] = ()
    solves: tuple[Any, ...] = ()
    controls: tuple[Any, ...] = ()
    dropped: int = 0
    log_evidence: float | None = None
    revised_evidence: float = 0.0
    lookahead_ness: float | None = None
    memory: Any = None
    parents: np.ndarray | None = None
    trail: tuple[Any, Array] | None = None

    @property
    def weights(self) -> Array:
        """The weights (N,), scaled so that they sum to 1."""
        return normalise(self.log_weights)

    def _replace(self, **fields: Any) -> "Ensemble":
        """Return a copy in which these fields have new values."""
        states = fields.pop("states", self.states)
        log_weights = fields.pop("log_weights", self.log_weights)
        for name in fields:
            if name not in Ensemble.__annotations__:
                raise checks.invalid("_replace", "a field of an Ensemble", repr(name))
        return self._with(Ensemble(states, log_weights), fields)

    __replace__ = _replace

    def bare(self) -> "Ensemble":
        """Return the particles and their log-weights, without the notes."""
        return Ensemble(self.states, self.log_weights)

    def noting(self, *notes: tuple[str, Any]) -> "Ensemble":
        """Return a copy with more notes, each a pair such as ``("memory", value)``.

        A "steps", "solve" or "control" joins the earlier ones, and "dropped" adds to their number.
        """
        fields: dict[str, Any] = {}
        for name, value in notes:
            if field := _FIELD_OF.get(name):
                fields[field] = (*fields.get(field, getattr(self, field)), value)
            elif name == "dropped":
                fields[name] = fields.get(name, self.dropped) + value
            else:
                fields[name] = value
        return self._with(self.bare(), fields)

    @property
    def notes(self) -> tuple[tuple[str, Any], ...]:
        """All the notes, as the pairs that `noting` takes."""
        pairs = []
        for name, value in vars(self).items():
            pairs += (
                [(_NOTE_OF[name], each) for each in value] if name in _NOTE_OF else [(name, value)]
            )
        return tuple(pairs)

    def _with(self, particles: "Ensemble", fields: dict[str, Any]) -> "Ensemble":
        """Give `particles` this ensemble's notes, and then `fields`."""
        vars(particles).update(vars(self), **fields)
        if (noted := NOTED.get()) is not None:
            noted.update(fields)
        return particles


def equally_weighted(states: Array) -> Ensemble:
    """Return `states` (N, m) with a weight of 1/N each."""
    return Ensemble(states, np.full(len(states), -math.log(len(states))))


def normalise(log_weights: Array) -> Array:
    """Return weights (N,) that sum to 1, from unnormalised log-weights (N,)."""
    # With the largest shifted to exp(0) = 1, the weights cannot all underflow.
    weights = np.exp(log_weights - log_weights[log_weights.argmax()])
    return weights / weights.sum()


def log_total(log_weights: Array) -> float:
    """Return the logarithm of the sum of the weights (N,)."""
    return float(np.logaddexp.reduce(log_weights))


def effective_sample_size(weights: Array) -> float:
    """Return ``1 / <w, w>``: N for equal weights (N,), and 1 for a lone survivor."""
    return float(1 / weights.dot(weights))


def moments(states: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean (m,) and covariance (m, m) of the weighted ensemble of eq. (2)."""
    mean = weights.dot(states)  # on small arrays, dot takes a third of the time of @
    anomalies = states - mean
    return mean, (anomalies.T * weights).dot(anomalies)


def systematic_resample(weights: Array, offset: float, n: int | None = None) -> np.ndarray:
    """Choose N parents by laying an evenly spaced comb over the cumulative weights.

    Parameters
    ----------
    weights : ndarray, shape (N,)
        Normalised weights.
    offset : float
        One uniform draw from [0, 1), which shifts the whole comb.
    n : int, optional
        How many to choose, if not N.

    Returns
    -------
    ndarray of int, shape (N,)
        Particle i appears ``N * weights[i]`` times, rounded up or down.
    """
    n = len(weights) if n is None else n
    cumulative = weights.cumsum()
    teeth = (np.arange(float(n)) + offset) * (cumulative[-1] / max(n, 1))
    # Round-off may push the last tooth past the end; it then takes the last live particle.
    last_live = cumulative.searchsorted(cumulative[-1])
    return cumulative[:last_live].searchsorted(teeth, side="right")


def jittered(
    states: Array, weights: Array, parents: np.ndarray, jitter: float, rng: np.random.Generator
) -> Array:
    """Return ``states[parents]`` (N, m), with Gaussian noise on each copy but a parent's first.

    The noise has the ensemble's covariance, times the square of ``jitter * N^(-1 / (m + 4))``.
    That is Scott's rule for a kernel's width, so the bias that it brings vanishes as N grows.
    """
    n, m = states.shape
    if weights @ weights > 1 - 1e-10:  # a lone survivor has no spread, so ask all the particles
        weights = np.full(n, 1 / n)
    covariance = moments(states, weights)[1] / max(float(1 - weights @ weights), 1e-10)
    root = jitter * n ** (-1 / (m + 4)) * square_root(covariance)
    children = states[parents]
    copies = np.flatnonzero(parents[1:] == parents[:-1]) + 1
    children[copies] = gaussian(rng, children[copies], root, len(copies))
    return children
