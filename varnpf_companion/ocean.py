"""The wind-driven double gyre: a large model of one's own, written on the public interface.

Wind drives two gyres in a square basin, and a jet leaves the west coast between them. With ψ the
stream function and ζ = ∇²ψ the vorticity,

    dζ/dt = -J(ψ, ζ + βy) + ∇²ζ / Re - α sin(2πy).

The water sticks to the east and west coasts, and slips along the other two. The jet bends either
north or south, and noise in the wind switches it now and then. This is an idealised jet, and not
the model of the Kuroshio that the paper cites. On its coarse grid, ψ is about 11% off.

A *state* is ζ at the n x n inner points, row by row from the south-west. A *field* is the same
with the coasts round it.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

import varnpf as vp

Array = np.ndarray

POINTS = 31  # inner points along each side, so a state has 961 components
REYNOLDS = 35.0
BETA = 1000.0  # how fast the Coriolis force grows to the north
WIND = 1000.0  # α
GUSTS = 16.0  # the noise's peak in ζ, per root of time, on each of the 4 x 4 largest sine modes
STEP = 0.004  # with 0.005, RK4 blows up now and then
GAUGES = [(x, y) for y in (0.25, 0.5, 0.75) for x in (0.25, 0.5)]  # where ψ is observed
GAUGE_ERROR = 0.1  # a standard deviation; ψ itself reaches about 2


def sine_modes(n: int) -> tuple[Array, Array]:
    """Return the sine transform (n, n), its own inverse, and h² d²/dx² of each mode (n,)."""
    angles = np.pi * np.arange(1, n + 1) / (n + 1)
    sines = np.sqrt(2 / (n + 1)) * np.sin(np.outer(angles, np.arange(1, n + 1)))
    return sines, 2 * np.cos(angles) - 2


def equations(n: int = POINTS, reynolds: float = REYNOLDS) -> tuple[Callable, Callable]:
    """Return ``drift(x)`` on n x n points, and ``adjoint(x, v)``: its transposed Jacobian times v.

    They are flat loops over constant sizes, which numba compiles soonest and runs fastest.
    """
    h = 1 / (n + 1)
    row = n + 2
    size = row * row
    inner = np.arange(size).reshape(row, row)[1:-1, 1:-1].ravel()
    y = h * np.arange(row).repeat(row)
    planetary = BETA * y
    wind = WIND * np.sin(2 * np.pi * y)
    # A coast that the water sticks to has ζ = 2ψ / h², with ψ one point away. Friction feels that.
    drag = np.tile(np.isin(np.arange(row), [1, n]), row) * 2 / (reynolds * h**4)

    # On each sine mode in x, ∇² is a tridiagonal matrix in y. These are its inverse pivots.
    sines, curvature = sine_modes(n)
    pivots = np.tile(1 / (curvature - 2), n)
    for k in range(n, n * n):
        pivots[k] = 1 / (1 / pivots[k] - pivots[k - n])

    def poisson(x: Array) -> Array:
        """Solve ∇²ψ = x for the inner points, with ψ = 0 on the coasts."""
        modes = (x.reshape(n, n) @ sines).reshape(n * n)
        for k in range(n, n * n):  # eliminate northwards
            modes[k] -= pivots[k - n] * modes[k - n]
        for k in range(n * n - 1, -1, -1):  # and substitute southwards
            north = modes[k + n] if k + n < n * n else 0.0
            modes[k] = pivots[k] * (h * h * modes[k] - north)
        return (modes.reshape(n, n) @ sines).reshape(n * n)

    def field(x: Array) -> Array:
        out = np.zeros(size)
        for k in range(n * n):
            out[inner[k]] = x[k]
        return out

    def state(a: Array) -> Array:
        out = np.empty(n * n)
        for k in range(n * n):
            out[k] = a[inner[k]]
        return out

    def jacobian(a: Array, b: Array) -> Array:
        """Return J(a, b) of two fields, in Arakawa's form: it conserves energy and enstrophy."""
        out = np.zeros(size)
        for k in range(row + 1, size - row - 1):
            north = k + row
            south = k - row
            a_x = a[k + 1] - a[k - 1]
            a_y = a[north] - a[south]
            total = b[north] * (a_x + a[north + 1] - a[north - 1])
            total -= b[south] * (a_x + a[south + 1] - a[south - 1])
            total -= b[k + 1] * (a_y + a[north + 1] - a[south + 1])
            total += b[k - 1] * (a_y + a[north - 1] - a[south - 1])
            total += b[north + 1] * (a[k + 1] - a[north])
            total -= b[south - 1] * (a[south] - a[k - 1])
            total += b[north - 1] * (a[north] - a[k - 1])
            total -= b[south + 1] * (a[k + 1] - a[south])
            out[k] = total * (1 / (12 * h * h))
        return out

    def friction(a: Array) -> Array:
        """Return ∇²a / Re of a field."""
        out = np.zeros(size)
        for k in range(row + 1, size - row - 1):
            around = a[k + 1] + a[k - 1] + a[k + row] + a[k - row]
            out[k] = (around - 4 * a[k]) * (1 / (reynolds * h * h))
        return out

    def drift(x: Array) -> Array:
        zeta = field(x)
        psi = field(poisson(x))
        return state(jacobian(zeta + planetary, psi) + friction(zeta) + drag * psi - wind)

    def adjoint(x: Array, v: Array) -> Array:
        # ∇² is symmetric, and the sum of c J(a, b) is the same for each rotation of a, b and c.
        v = field(v)
        by_zeta = jacobian(field(poisson(x)), v) + friction(v)
        by_psi = jacobian(v, field(x) + planetary) + drag * v
        return state(by_zeta) + poisson(state(by_psi))

    return drift, adjoint


def model(n: int = POINTS, reynolds: float = REYNOLDS, gusts: float = GUSTS) -> vp.Model:
    """Return the double gyre, with independent noise on each of the 4 x 4 largest sine modes."""
    drift, adjoint = equations(n, reynolds)
    waves = np.sin(np.pi * np.outer(np.arange(1, 5), np.arange(1, n + 1)) / (n + 1))
    modes = np.kron(waves, waves)
    return vp.Model(drift, diffusion=gusts**2 * modes.T @ modes, adjoint=adjoint)


def stream_function(states: Array) -> Array:
    """Return ψ at the inner points, for `states` (..., n²). Water flows along its contours."""
    n = math.isqrt(states.shape[-1])
    sines, curvature = sine_modes(n)
    modes = sines @ states.reshape(-1, n, n) @ sines
    psi = sines @ (modes / np.add.outer(curvature, curvature)) @ sines / (n + 1) ** 2
    return psi.reshape(states.shape)


def mirrored(states: Array) -> Array:
    """Swap north and south in `states` (..., n²). The mirror image of a solution is one too."""
    n = math.isqrt(states.shape[-1])
    return -states.reshape(-1, n, n)[:, ::-1].reshape(states.shape)


@functools.cache
def northern_jet() -> Array:
    """Return the steady state (961,) whose jet bends north, by waiting for the flow to settle."""
    calm = model(gusts=0.0)
    nudge = np.full(POINTS**2, -5.0)  # from rest, the flow would stay symmetric
    spin_up = vp.Problem(calm, vp.Observer(1.0, nudge[None]), nudge, prior_cov=0.0, dt=STEP / 2)
    return vp.simulate(spin_up, times=[12.0], seed=0).states[-1].round(3)


def jet_index(states: Array) -> Array:
    """Return a number for each of `states` (..., 961): 1 at the northern jet, -1 at the other."""
    pattern = northern_jet() - mirrored(northern_jet())
    return 2 * states @ pattern / (pattern @ pattern)


@functools.cache
def problem() -> vp.Problem:
    """Return the double gyre, started near its northern jet, with ψ observed at the `GAUGES`."""
    gyre = model()
    points = [round(y * (POINTS + 1) - 1) * POINTS + round(x * (POINTS + 1) - 1) for x, y in GAUGES]
    operator = stream_function(np.eye(POINTS**2)[points])  # the inverse of ∇² is symmetric
    prior_cov = 0.25 * np.asarray(gyre.diffusion)  # what the noise adds in a quarter of a time unit
    return vp.Problem(gyre, vp.Observer(GAUGE_ERROR**2, operator), northern_jet(), prior_cov, STEP)
