"""The ocean's steady jets and their pitchfork, on grids too fine to wait for the flow to settle.

Below some Reynolds number the only steady jet is straight. At the *pitchfork* it turns unstable,
and two bent jets branch off. A grid of `cells` x `cells` has ``cells - 1`` inner points a side.
"""

import functools
import itertools
from collections.abc import Callable

import numba
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

from varnpf.support.checks import Array
from varnpf.support.snapshot import snapshot

from .. import ocean


def regridded(psi: Array, cells: int) -> Array:
    """Return ψ (n, n) on another grid, by its sine series."""
    old, _ = ocean.sine_modes(len(psi))
    new, _ = ocean.sine_modes(cells - 1)
    shared = min(len(old), len(new))
    transfer = new[:, :shared] @ old[:shared]
    return transfer @ psi @ transfer.T * cells / (len(psi) + 1)


def solve(psi: Array, reynolds: float) -> tuple[Array, float]:
    """Return the steady ψ (n, n) near a guess, and the growth rate nearest 0 of a disturbance."""
    n = len(psi)
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)) * (n + 1) ** 2
    laplacian = sparse.kronsum(second, second, "csc")
    without_friction, with_friction = _drifts(n)

    def tendency(psi: Array) -> Array:
        zeta = laplacian @ psi
        return (1 - 1 / reynolds) * without_friction(zeta) + with_friction(zeta) / reynolds

    flat = psi.ravel()
    for _ in range(10):  # Newton's method, with each costly Jacobian used several times
        jacobian = _jacobian(tendency, flat, n)
        factors = splu(jacobian, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        start = flat
        for _ in range(3):
            flat = flat - factors.solve(tendency(flat))
        if np.abs(flat - start).max() < 1e-4:
            inverse = LinearOperator(
                jacobian.shape, lambda v, factors=factors: factors.solve(laplacian @ v)
            )
            (largest,), _ = eigs(inverse, k=1, v0=np.arange(n * n) + 1.0, tol=1e-6)
            return flat.reshape(n, n), (1 / largest).real
    raise ArithmeticError(f"no steady state was found on {n} x {n} points at Re = {reynolds:g}")


@functools.cache
def _drifts(n: int) -> list[Callable[[Array], Array]]:
    """The drift is linear in 1 / Re, so these two serve for every Re. Compile them if that pays."""
    drifts = [ocean.equations(n, reynolds)[0] for reynolds in (np.inf, 1.0)]
    return drifts if n <= ocean.POINTS else [snapshot(each, numba.njit) for each in drifts]


def _jacobian(tendency: Callable[[Array], Array], psi: Array, n: int) -> sparse.csc_matrix:
    """A point's tendency depends on the 5 x 5 values of ψ around it, so 25 differences give all."""
    j, i = np.divmod(np.arange(n * n), n)
    here = tendency(psi)
    matrix = sparse.csc_matrix((n * n, n * n))
    for row, column in itertools.product(range(5), repeat=2):
        moved = (j % 5 == row) & (i % 5 == column)
        slopes = (tendency(psi + 1e-5 * moved) - here) / 1e-5
        j_moved = j + (row - j + 2) % 5 - 2  # the one moved point within reach of each
        i_moved = i + (column - i + 2) % 5 - 2
        inside = (j_moved >= 0) & (j_moved < n) & (i_moved >= 0) & (i_moved < n)
        places = np.flatnonzero(inside), (j_moved * n + i_moved)[inside]
        matrix += sparse.csc_matrix((slopes[inside], places), matrix.shape)
    return matrix


def pitchfork(psi: Array, reynolds: float) -> tuple[Array, float]:
    """Return the straight jet (n, n) at the pitchfork, and its Reynolds number, from guesses."""
    psi, rate = solve(psi, reynolds)
    step = -0.5 * np.sign(rate)
    for _ in range(10):  # the secant method
        reynolds += step
        last_rate = rate
        psi, rate = solve(psi, reynolds)
        step *= rate / (last_rate - rate)
        if abs(step) < 0.02:
            return psi, reynolds + step
    raise ArithmeticError(f"no pitchfork was found on {len(psi)} x {len(psi)} points")


def refinement(grids: list[int]) -> pd.DataFrame:
    """Return a row for each number of ``cells``: its ``pitchfork``, and its northern jet.

    That jet is ψ at the model's own points, in the columns ``psi 0`` to ``psi 960``.
    """
    coarse = ocean.stream_function(ocean.northern_jet()).reshape(ocean.POINTS, ocean.POINTS)
    straight = (coarse - coarse[::-1]) / 2
    rows = []
    for cells in grids:
        jet, _ = solve(regridded(coarse, cells), ocean.REYNOLDS)
        _, reynolds = pitchfork(regridded(straight, cells), 30.0)
        values = regridded(jet, ocean.POINTS + 1).ravel().tolist()
        rows.append({"cells": cells, "pitchfork": reynolds})
        rows[-1] |= {f"psi {point}": value for point, value in enumerate(values)}
    return pd.DataFrame(rows)
