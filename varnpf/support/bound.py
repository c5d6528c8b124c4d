"""A user's function that takes more than the state, and how its other arguments reach a loop."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .checks import Array

_parsed = functools.lru_cache(maxsize=64)(functools.partial(compile, filename="", mode="eval"))


class Bound(NamedTuple):
    """``func(first, x, *args)`` as a function of x, where `first` is a time or an observation.

    With `vectorized`, `func` takes states in columns, as it does for ``solve_ivp``. An adjoint
    has the `inputs` "x, v": a vector follows the state.
    """

    func: Callable[..., Any]
    first: Any
    args: tuple[Any, ...] = ()
    vectorized: bool = False
    inputs: str = "x"

    def __call__(self, state: Array, *vector: Array) -> Any:
        """Return the function of one state (m,)."""
        if self.vectorized:
            return np.ravel(self.func(self.first, np.reshape(state, (-1, 1)), *self.args))
        return self.func(self.first, state, *vector, *self.args)

    def packed(self) -> tuple[Callable[[Array, Array], Any], Array]:
        """Return the same call as a function ``(x, p)``, and its numbers `p`, with `first` first.

        Compiled code that reads its arguments from `p` serves any others of the same types. The
        last number of `p` is spare.
        """
        numbers: list[float] = []
        arrays = [np.zeros(1)]  # these fill `p` from its end, so their sizes move no number
        home = {"__name__": getattr(getattr(self.func, "func", self.func), "__module__", "")}

        def constant(value: Any) -> str:
            home[name := f"constant_{len(home)}"] = value
            return name

        def read(value: Any) -> str:
            """Store `value`, and return the expression that reads it back."""
            if isinstance(value, list):
                with contextlib.suppress(ValueError):  # a ragged list stays as it is
                    value = np.array(value)
            if isinstance(value, tuple):
                kind = constant(type(value)) if hasattr(value, "_fields") else ""
                return f"{kind}({''.join(read(item) + ', ' for item in value)})"
            plain = type(value) is np.ndarray or isinstance(value, int | float | np.generic)
            dtype = {"f": "float", "i": "int", "u": "int", "b": "bool"}.get(
                np.asarray(value).dtype.kind if plain else ""
            )
            if dtype is None or (dtype == "int" and np.any(np.abs(value) > 2**53)):
                return constant(value)
            if np.ndim(value) == 0:
                numbers.append(value)
                return f"{dtype}(p[{len(numbers) - 1}])"
            arrays.insert(0, value.ravel())
            back = sum(map(len, arrays))
            array = f"p[-{read(back)}:][:{read(value.size)}].reshape({read(value.shape)})"
            return array if dtype == "float" else f"{array}.astype({constant(np.dtype(dtype))})"

        func = self.func
        arguments = [read(self.first), self.inputs, *map(read, self.args)]
        if isinstance(func, functools.partial):  # which numba cannot call
            named = [f"{name}={constant(value)}" for name, value in func.keywords.items()]
            arguments = [*map(constant, func.args), *arguments, *named]
            func = func.func
        call = f"lambda {self.inputs}, p: {constant(func)}({', '.join(arguments)})"
        return eval(_parsed(call), home), np.concatenate([numbers, *arrays], dtype=float)
