"""Compile a user's function of one state so that a call to it allocates nothing.

An array on the heap costs ten times as much as the Lorenz 63 drift itself. So the state is put on
the stack, and ``return np.array([a, b])`` is compiled as ``return a, b``.
"""

from typing import Any

import numba
from numba import types

_intrinsic: Any = numba.extending.intrinsic  # its first argument is not passed by a caller


@_intrinsic(prefer_literal=True)
def on_stack(_: Any, size: Any) -> Any:
    """Return a pointer to a constant number of floats, which last until the caller returns."""
    from numba.core import cgutils  # late, so that without it only this compilation fails

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(numba.float64), size.literal_value
        )

    return types.CPointer(numba.float64)(size), generate


@_intrinsic
def address(_: Any, array: Any) -> Any:
    """Return a pointer to an array's numbers. Handing that on, numba counts no references."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


def all_floats(kind: Any) -> Any:
    """Return the type of a number, or of a grid of tuples, with floats throughout; or else None."""
    if isinstance(kind, types.Tuple | types.UniTuple):
        parts = set(map(all_floats, kind.types))
        same = len(parts) == 1 and None not in parts
        return types.UniTuple(parts.pop(), len(kind)) if same else None
    return numba.float64 if isinstance(kind, types.Integer | types.Float) else None


@_intrinsic
def as_floats(_: Any, tuples: Any) -> Any:
    """Convert to `all_floats`, since a loop over mixed types is compiled once for each item."""
    floats = all_floats(tuples)
    return floats(floats), lambda context, builder, _, arguments: arguments[0]


def returning_tuples(function: Any) -> Any:
    """Return a twin of a jitted `function`, for a caller that only reads the result's numbers.

    If numba's internals have changed, this or its first call fails, and `function` itself serves.
    """
    from .rewriting import rewritten

    return rewritten(function)
