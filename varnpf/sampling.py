"""Random streams and Gaussian draws. There is no global random state."""

from enum import IntEnum

import numpy as np
from numpy.random import Generator
from scipy.linalg import lapack

from .support import checks
from .support.checks import Array

Seed = int | Generator | None


class Purpose(IntEnum):
    """What a stream is for. Giving a twin and its filter the same seed thus leaks no truth."""

    TRUTH = 0
    OBSERVATIONS = 1
    PARTICLES = 2
    CONTROL = 3
    STUDY = 4
    INNOVATION = 5


def entropy_of(seed: Seed) -> int:
    """Return the integer behind `seed`: itself, a draw from a Generator, or for None a new one."""
    if seed is None or isinstance(seed, Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    return checks.count("seed", seed, minimum=0)


def stream(entropy: int, purpose: Purpose, index: int = 0) -> Generator:
    """Return a generator that is independent of those for any other `purpose` or `index`."""
    sequence = np.random.SeedSequence(entropy, spawn_key=(purpose, index))
    return Generator(np.random.SFC64(sequence))  # NumPy's fastest bit generator


def square_root(covariance: Array) -> Array:
    """Return L (m, m) with ``L @ L.T == covariance``, also for a singular covariance."""
    cholesky, failed = lapack.dpotrf(covariance, True)  # as NumPy's, without its overhead
    if not failed:
        return cholesky.copy()
    scale, correlation = _standardised(covariance)
    values, vectors = np.linalg.eigh(correlation)
    return scale[:, None] * ((vectors * np.sqrt(values.clip(min=0))) @ vectors.T)


def independent_rows(covariance: Array) -> np.ndarray:
    """Return the fewest rows of which all others are combinations, to within round-off."""
    _, pivots, rank, _ = lapack.dpstrf(_standardised(covariance)[1])  # Cholesky, with pivoting
    return pivots[:rank] - 1


def _standardised(covariance: Array) -> tuple[Array, Array]:
    """Return the standard deviations (m,) and the correlations (m, m), which have no units."""
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    return scale, covariance / np.outer(scale, scale)


def gaussian(rng: Generator, mean: Array, root: Array, n: int) -> Array:
    """Draw `n` rows from the Gaussian with `mean` (m,) and covariance ``root @ root.T``."""
    return mean + rng.standard_normal((n, len(root))) @ root.T
