"""Array operations that numba lacks, or takes seconds to compile in NumPy's own spelling."""

import numpy as np

from .checks import Array
from .compiled import in_place, loop


@in_place
def add_scaled(out: Array, x: Array, factor: float, y: Array) -> None:
    """Write ``x + factor * y`` into `out`, with no temporary array."""
    for i in range(out.size):
        out.flat[i] = x.flat[i] + factor * y.flat[i]


@in_place
def assign(out: Array, x: Array) -> None:
    """Write `x` into the start of `out`; ``out[:] = x`` takes seconds to compile."""
    for i in range(x.size):
        out.flat[i] = x.flat[i]


@in_place
def product(out: Array, a: Array, b: Array) -> None:
    """Write the matrix product ``a @ b`` into `out`. A small one is done before BLAS has begun."""
    if a.size * b.shape[1] > 200:
        return _blas_product(out, a, b)
    for i in range(len(a)):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(len(b)):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@loop
def _blas_product(out: Array, a: Array, b: Array) -> None:
    np.dot(a, b, out)


@loop
def matrix_exponential(matrix: Array) -> Array:
    """Return ``exp(matrix)`` by scaling and squaring; numba cannot call SciPy's."""
    size = 0.0
    for entry in matrix.flat:
        size += float(entry * entry)
    halvings = 0
    while size > 0.25 and halvings < 64:  # until the Frobenius norm is below 1/2
        size /= 4
        halvings += 1
    identity = np.eye(len(matrix))
    result = identity.copy()
    work = identity.copy()
    for order in range(10, 0, -1):  # the Taylor series, by Horner's rule
        product(work, matrix, result)
        add_scaled(result, identity, 0.5**halvings / order, work)
    for _ in range(halvings):
        product(work, result, result)
        assign(result, work)
    return result
