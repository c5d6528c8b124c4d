"""The stretch of time that a filter must cross, and `advance`, which moves particles across it."""

import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from .divergence import LARGEST_STATE, blow_up, diverged
from .integrate import Sigma, StateNoise, brownian_increments, sample_paths, sigma_at, stage_times
from .likelihood import Likelihood, log_gaussian, misfit, unwrapped
from .nudging import log_radon_nikodym
from .problem import Problem
from .support import checks
from .support.checks import Array
from .support.compiled import Kernel, evaluate, make_kernel, starting_at
from .weights import Ensemble, log_total

_CHUNK = 2**18  # numbers simulated at once
np.empty(8 * _CHUNK)  # once it has freed this, glibc keeps each chunk's memory for the next


class Interval(NamedTuple):
    """The way from t_k to the next observation, or a part of it. Hooks get one from the loop.

    Attributes
    ----------
    problem : Problem
    time, dt, steps : float, float, int
        It starts at `time`, and lasts `steps` integrator steps of length `dt`.
    steps_left : int
        From its start to the observation; more than `steps` in all but the last subinterval.
    likelihood : Likelihood
        That of the observation.
    noise : ndarray, shape (d,)
        The variance of each component's noise: the observation's own, or else the observer's.
    number : int
        How many observations came before.
    control_rng : numpy.random.Generator
        For draws that are not the particles' noise, so that they leave that noise as it was.
    memory : object
        What the last forecast noted as its ``memory``, or None.
    keep_steps, keep_controls : bool
        Whether the run keeps every particle at every step, and every control.
    drift, observe : Kernel
        f and h, as the compiled loops take them. A path of this drift starts at `time`.
    state_noise : StateNoise or None
        The same for a sigma that depends on the state.
    """

    problem: Problem
    time: float
    dt: float
    steps: int
    steps_left: int
    likelihood: Likelihood
    noise: Array
    number: int
    control_rng: Generator
    memory: Any
    keep_steps: bool
    keep_controls: bool
    drift: Kernel
    observe: Kernel
    state_noise: StateNoise | None = None

    @property
    def y(self) -> Array:
        """The coming observation (d,), with NaN where a component was not observed."""
        return self.likelihood.value

    @property
    def observed(self) -> bool:
        """Whether any component was observed."""
        return not all(map(math.isnan, self.y.tolist()))

    @property
    def end(self) -> float:
        """The time after its last step."""
        return self.time + self.dt * self.steps

    @property
    def dispersion(self) -> Sigma:
        """The sigma of eq. (1), as `sample_paths` takes it: a matrix, factors, or a function."""
        return self.state_noise or self.problem.dispersion

    def sigma(self, states: Array) -> Array:
        """Return the matrix sigma (n, m, m) at each of `states` (n, m), at the interval's start."""
        n, m = self._rows(states).shape
        sigma = sigma_at(self.state_noise or self.problem.sigma, states, self.time)
        return np.broadcast_to(sigma if sigma.shape[-2] == m else sigma * np.eye(m), (n, m, m))

    def f(self, states: Array, t: float | None = None) -> Array:
        """Return the drift (n, m) at each of `states` (n, m); `Model.from_ode`'s needs `t`."""
        if t is not None:  # at either end of the interval, take its own side of any jump
            first, _, last = stage_times(self.time, self.dt * self.steps, 0)
            self.drift.clock[0] = min(max(t, first), last)
        elif not math.isnan(self.drift.start):
            raise checks.invalid("t", "the time, on which this drift may depend", None)
        return evaluate(self.drift, self._rows(states), self.problem.dim)

    def h(self, states: Array) -> Array:
        """Return the observation operator (n, d) at each of `states` (n, m).

        Angles are shifted by whole turns, so that ``y - h`` is the wrapped residual.
        """
        return unwrapped(evaluate(self.observe, self._rows(states), len(self.y)), self.likelihood)

    def log_likelihood(self, states: Array) -> Array:
        """Return log p(y | x), (n,), for each x of `states` (n, m)."""
        if self.problem.observer.log_density is not None:
            return self.problem.log_density(self.y, self._rows(states))
        return log_gaussian(self.observe, self._rows(states), self.likelihood)

    def log_evidence(self, prior: Ensemble) -> float:
        """Return log p(y | earlier observations), as the sum of the weights of eq. (5)."""
        return log_total(prior.log_weights + self.log_likelihood(prior.states))

    def softened(self, states: Array) -> "Interval":
        """Return the interval with a Gaussian guide no steeper, over `states`, than `log_density`.

        Heavy tails are flat at an outlier, and a Gaussian would steer every particle to it.
        """
        cost = misfit(self.observe, self._rows(states), self.likelihood)[0]
        cost -= cost.mean()
        exact = -self.log_likelihood(states)
        slope = cost @ (exact - exact.mean()) / (cost @ cost)
        if not slope < 1:  # NaN too, as for a density with bounds
            return self
        precision = max(slope, 1e-12) * self.likelihood.precision
        return self._replace(likelihood=self.likelihood._replace(precision=precision))

    def uncounted(self) -> "Interval":
        """Return the same interval for a check, whose use of the model is no part of the cost."""
        f = self.drift
        return self._replace(drift=make_kernel(f.value, f.adjoint, f.parameters, f.start))

    def split(self, count: int) -> list["Interval"]:
        """Return `count` subintervals, as equal as whole steps allow, and none empty."""
        count = min(count, self.steps)
        return [
            self.part(slice(self.steps * j // count, self.steps * (j + 1) // count))
            for j in range(count)
        ]

    def part(self, steps: slice) -> "Interval":
        """Return the part that covers the steps from ``steps.start`` up to ``steps.stop``."""
        count = steps.stop - steps.start
        if count == self.steps:
            return self
        time = self.time + self.dt * steps.start
        left = self.steps_left - steps.start
        drift = starting_at(self.drift, time)
        return self._replace(time=time, steps=count, steps_left=left, drift=drift)

    def with_noise(self, rng: Generator, n: int) -> Iterator[tuple["Interval", Array]]:
        """Yield parts that fit in memory, each with its dW (steps, n, m) for `n` particles.

        If there are several, a second thread draws the next part's noise while the caller uses
        this one's. Drawing is most of a large filter's work.
        """
        m = self.problem.dim
        if 0 < self.steps * n * m <= _CHUNK:
            yield self, brownian_increments(rng, self.dt, self.steps, n, m)
            return
        parts = [self.part(steps) for steps in chunks(self.steps, n * m)]
        with ThreadPoolExecutor(1) as thread:
            draws = (_order(thread, rng, self.dt, part.steps, n, m) for part in parts)
            next_draw: Any = next(draws, None)
            for part in parts:
                draw = next_draw
                next_draw = next(draws, None)  # ordered now, so that the thread never waits
                yield part, draw()

    def coming_noise(self, rng: Generator, n: int) -> Array:
        """Return the dW (steps, n, m) that `advance` will draw next, without using them up."""
        state = rng.bit_generator.state
        dW = brownian_increments(rng, self.dt, self.steps, n, self.problem.dim)
        rng.bit_generator.state = state
        return dW

    def check_shapes(self, ensemble: Ensemble, v: Array | None) -> None:
        """Refuse an ensemble or a control that NumPy would broadcast, or a loop read past."""
        shape = (len(ensemble.log_weights), self.problem.dim)
        if ensemble.states.shape != shape or ensemble.log_weights.ndim != 1:
            received = f"{ensemble.states.shape} and {ensemble.log_weights.shape}"
            raise checks.invalid("ensemble", f"shapes (N, {shape[1]}) and (N,)", received)
        if v is not None and np.shape(v) != shape:
            raise checks.invalid("v", f"shape {shape}, one row a particle", np.shape(v))

    def _rows(self, states: Array) -> Array:
        states = np.ascontiguousarray(states, dtype=float)
        if states.shape[1:] != (self.problem.dim,):  # compiled code would read past the end
            raise checks.invalid("states", f"shape (n, {self.problem.dim})", states.shape)
        return states


def _order(thread: ThreadPoolExecutor, *arguments: Any) -> Callable[[], Any]:
    """Have `thread` draw `brownian_increments`, and return the call that collects them."""
    draw = functools.partial(brownian_increments, *arguments)
    try:
        return thread.submit(draw).result
    except RuntimeError:  # as when the main thread has ended; from here on, the caller draws
        thread.shutdown()
        return draw


def advance(
    ensemble: Ensemble, interval: Interval, rng: Generator, v: Array | None = None
) -> Ensemble:
    """Move the particles across `interval` by eq. (3), and weight them by eq. (11).

    The control is ``u = sigma v``, and `v` has shape (N, m). Without it the particles follow
    eq. (1) and keep their weights.
    """
    interval.check_shapes(ensemble, v)
    dt = interval.dt
    for part, dW in interval.with_noise(rng, len(ensemble.states)):  # usually one part: the whole
        if v is None:
            kicks = dW
            log_weights = ensemble.log_weights[None]
        else:
            kicks = v * dt + dW  # eq. (3): sigma times this is u dt + sigma dW
            log_weights = ensemble.log_weights + log_radon_nikodym(v, dW, dt)  # eq. (11)
        # Each step is a Runge-Kutta step of the drift, plus sigma times that step's kick.
        path = sample_paths(part.drift, interval.dispersion, ensemble.states, dt, kicks)
        ensemble = after_steps(ensemble, part, path[1:], log_weights)  # the path's last states
    return ensemble


class Steps(NamedTuple):
    """What a run keeps of some steps, which began `steps_left` steps before the observation."""

    steps_left: int
    mean: Array
    ess: Array
    particles: Array | None
    weights: Array | None


def chunks(count: int, size: int) -> list[slice]:
    """Split `count` items of `size` numbers each into slices, so that memory stays bounded."""
    length = max(1, _CHUNK // size)
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


def after_steps(before: Ensemble, interval: Interval, path: Array, log_weights: Array) -> Ensemble:
    """Return the ensemble at the end of a path, with a summary of the way among its notes.

    Parameters
    ----------
    before : Ensemble
        Its notes are carried over.
    interval : Interval
        What the path covers.
    path : ndarray, shape (steps, N, m)
        The particles after each step. One that blew up gets zero weight, and the path of a
        survivor, so that it stays finite.
    log_weights : ndarray, shape (steps, N), or (1, N) if they did not change
    """
    if not np.vdot(path[-1], path[-1]) < LARGEST_STATE**2:  # a quick first look
        lost = diverged(path[-1])
        alive = log_weights[0] != -np.inf
        if not (alive & ~lost).any():
            last_gone = diverged(path).argmax(axis=0)[lost].max()
            raise blow_up("Every particle", interval.time + interval.dt * (last_gone + 1))
        path[:, lost] = path[:, [(alive & ~lost).argmax()]]
        log_weights = np.where(lost, -np.inf, log_weights)
        before = before._replace(dropped=before.dropped + int((lost & alive).sum()))
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    steps = Steps(
        steps_left=interval.steps_left,
        mean=(weights[:, None] @ path)[:, 0],
        ess=1 / np.vecdot(weights, weights),
        particles=path if interval.keep_steps else None,
        weights=weights if interval.keep_steps else None,
    )
    if interval.keep_controls:  # a history is kept, and with it the particles' ancestors
        origin, end = before.trail or (before.states, before.states)
        unbroken = np.array_equal(end, before.states)
        before = before._replace(trail=(origin if unbroken else None, path[-1].copy()))
    return before._replace(
        states=path[-1], log_weights=log_weights[-1], steps=(*before.steps, steps)
    )
