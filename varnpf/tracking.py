"""Innovations, and the watch that they allow: has the filter lost the truth? Not in the paper."""

import functools
import math

import numpy as np
from scipy import special

from .divergence import DivergenceError
from .divergence import LostTrackWarning as LostTrackWarning  # its released home
from .interval import Interval, advance
from .likelihood import misfit
from .sampling import Purpose, stream
from .support.checks import Array
from .weights import Ensemble, effective_sample_size, log_total, normalise, systematic_resample

_MEMORY = 6  # a filter is lost when two thirds of its last 6 innovations are implausible
_ECHO = 20  # for how many observations an outlier may be blamed
_FEW = 5  # fewer values of a component than this cannot stand for its density

_ADRIFT = (
    "The filter lost track at about t = {time:.6g}: the observations keep falling far outside its "
    "forecasts, so its estimates, spread and log_likelihood cannot be trusted. If the model, its "
    "noise and the prior are right, the ensemble is too small or too narrow: {cure}."
)
_COPIES = (
    "The ensemble had collapsed by t = {time:.6g}: the particles share a few values of component "
    "{component}, and no noise parts them. Its spread and log_likelihood cannot be trusted. For a "
    "constant parameter, use an EnKF or maximise log_likelihood over it. Otherwise {cure}."
)
_MISSED = (
    "The weights collapsed at t = {time:.6g}: the forecast was so wide that no particle came near "
    "the observation. That estimate and log_likelihood are worthless. Narrow any vague prior, or "
    "{cure}."
)
_OVERSTEERED = (
    "The weights collapsed at t = {time:.6g}, and log_likelihood is worthless: it is {gap:.1f} "
    "nats from what the same particles give without control. Weaken the control (rollback), or "
    "use BootstrapPF."
)


def blind_forecast(ensemble: Ensemble, interval: Interval, entropy: int) -> Ensemble | None:
    """Return a forecast without control, by which to judge one that saw the observation."""
    rng = stream(entropy, Purpose.INNOVATION, interval.number)
    try:
        return advance(ensemble, interval, rng)
    except DivergenceError:
        return None
    finally:
        interval.drift.calls[0] = 0  # this is no part of the filter's cost


def innovation(forecast: Ensemble, interval: Interval) -> tuple[Array, int, float, float]:
    """Return the observation minus its forecast (d,), in standard deviations.

    Also return how many components were observed, their sum of squares, and the log-density of the
    observation under independent Gaussians with the forecast's means and variances.
    """
    predicted = interval.h(forecast.states)
    log_weights = forecast.log_weights
    if not math.isfinite(np.vdot(predicted, predicted)):  # leave out where h is undefined
        undefined = ~np.isfinite(predicted)
        left_out = (undefined & ~np.isnan(interval.y)).any(axis=1)
        log_weights = np.where(left_out, -np.inf, log_weights)
        predicted[undefined] = 0.0
    weights = normalise(log_weights)
    mean = weights.dot(predicted)
    variance = weights.dot((predicted - mean) ** 2) + interval.noise
    errors = (interval.y - mean) / np.sqrt(variance)
    count = 0
    distance = log_volume = 0.0
    for error, each in zip(errors.tolist(), variance.tolist(), strict=True):
        if not math.isnan(error):
            count += 1
            distance += error * error
            log_volume += math.log(2 * math.pi * each)
    return errors, count, distance, -0.5 * (distance + log_volume)


@functools.cache
def _implausible(count: int, chance: float) -> float:
    """Return the sum of `count` squared standard errors that has this `chance` of being exceeded.

    Among many components a slightly narrow ensemble is significant, but it is not lost. So the
    mean square must also exceed 3.
    """
    return max(float(special.chdtri(count, chance)), 3.0 * count)


class Watch:
    """Keeps the first sign that a run has gone wrong.

    The loop takes a shallow copy for each cycle, so nothing here is changed in place.
    """

    def __init__(self, cure: str) -> None:
        self.lost_at: float | None = None
        self.message = ""
        self.likelihood_reliable = True
        self._cure = cure
        self._seen = 0
        self._shortfall = 0.0  # of the log-likelihood, behind a Gaussian forecast's
        self._strikes: list[tuple[int, float, float]] = []  # number, time and squared size
        self._range: Array | float = 0.0
        self._copies: np.ndarray | bool = False

    def see(self, interval: Interval, plain: Ensemble, after: Ensemble, evidence: float) -> Array:
        """Judge a cycle by its `plain` forecast, the ensemble `after` the update, and log p(y).

        Returns the `innovation` (d,).
        """
        errors, count, distance, gaussian = innovation(plain, interval)
        if self.lost_at is not None or not count:
            return errors
        self._seen += 1
        # A Gaussian that only guides proves nothing, unless the exact weights have collapsed too.
        judged = interval.problem.observer.log_density is None or _size(after.log_weights) < 2
        if judged and distance > _implausible(count, 0.001):
            self._check_strikes(interval.end, distance)
        else:  # so no outlier explains a collapse of the weights
            # In the long run the true likelihood beats any other forecast's, such as a Gaussian's.
            gap = gaussian - evidence - count if judged else 0.0
            self._shortfall = max(self._shortfall + gap, 0.0)
            if self._shortfall > 10:
                self.likelihood_reliable = False
            self._check_weights(interval, plain, after, evidence, too_low=gap > 10)
        if 0 in (noisy := interval.problem.noise_rates).tolist():
            self._check_copies(interval.end, after, noisy == 0)
        return errors

    def _check_strikes(self, time: float, distance: float) -> None:
        """Count an implausible innovation, unless it is the fading echo of an outlier."""
        if len(self._strikes) == 1:
            ((number, _, size),) = self._strikes
            if (age := self._seen - number) < _ECHO and distance < size / age:
                return
        self._strikes = [each for each in self._strikes if each[0] > self._seen - _MEMORY]
        self._strikes.append((self._seen, time, distance))
        # A run that is still short is judged by what there is, but never by one outlier.
        if len(self._strikes) >= max(2, 2 * min(self._seen, _MEMORY) / 3):
            self._lose(_ADRIFT, self._strikes[0][1])

    def _check_weights(
        self, interval: Interval, plain: Ensemble, after: Ensemble, evidence: float, too_low: bool
    ) -> None:
        """Look for weights so uneven that their sum, the `evidence`, is far off."""
        n = len(after.states)
        if too_low:
            best = misfit(interval.observe, after.states, interval.likelihood)[0].min()
            far = 2 * best > _implausible(np.count_nonzero(~np.isnan(interval.y)), 1e-9)
            if far and _size(after.log_weights) < min(2, n):
                self._lose(_MISSED, interval.end)
        if n > 100 and _size(after.log_weights) < n / 20:
            log_weights = plain.log_weights + interval.log_likelihood(plain.states)
            gap = abs(log_total(log_weights) - evidence)
            if gap > 1 and _size(log_weights) > 50:  # then the plain estimate is good to 0.15
                self._lose(_OVERSTEERED, interval.end, gap=gap)

    def _check_copies(self, time: float, after: Ensemble, noiseless: np.ndarray) -> None:
        """Look for a component whose weight sits on a few values, in two cycles running."""
        states = after.states
        weights = after.weights
        heaviest = states[weights.argmax()]
        spread = np.ptp(states, axis=0)
        # Particles that the dynamics drew together, down to round-off, have done no wrong.
        self._range = np.where(spread > 0, spread, self._range)
        collapsed = weights @ (states == heaviest) > 0.999
        if np.count_nonzero((states[1:] == states[:-1]) * spread):  # a quick look for any copies
            collapsed |= _few_values(states, weights)
        copies = collapsed & (self._range > 1e-9 * abs(heaviest))
        if (twice := copies & self._copies & noiseless).any():
            self._lose(_COPIES, time, component=int(twice.argmax()))
        self._copies = copies

    def _lose(self, message: str, time: float, **details: float) -> None:
        if self.lost_at is None:
            self.lost_at = time
            self.likelihood_reliable = False
            self.message = message.format(time=time, cure=self._cure, **details)


def _few_values(states: Array, weights: Array) -> np.ndarray:
    """Return which components (m,) take few values among 100 draws from the ensemble.

    Uneven weights or a small ensemble give few values too and are no fault. So
    each value must also be shared by several particles.
    """
    drawn = states[np.unique(systematic_resample(weights, 0.5, 100))]
    drawn.sort(axis=0)
    values = 1 + (drawn[1:] != drawn[:-1]).sum(axis=0)
    return values < min(_FEW, len(drawn) / 2)


def _size(log_weights: Array) -> float:
    return effective_sample_size(normalise(log_weights))
