"""Turn a drift or an observation operator, however it was written, into a `Kernel`."""

import contextlib
import functools
import inspect
import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba import types
from numpy.typing import ArrayLike

from . import checks
from .arrays import assign
from .bound import Bound
from .checks import Array
from .compiled import ADJOINT_SIGNATURE, VALUE_SIGNATURE, Kernel, make_kernel
from .inlining import address, all_floats, as_floats, on_stack, returning_tuples
from .snapshot import fingerprint, refresh_helpers, snapshot, source_of

StateFunction = Callable[[Array], Any]
_Rows = Callable[..., None]  # the form of `Kernel.value`, or of `Kernel.adjoint`
_RELATIVE_STEP = np.finfo(float).eps ** (1 / 3)  # balances truncation against round-off
_MOST_REMEMBERED = 64
_OTHER_SIZE = "A drift, adjoint, sigma or operator must always return the same number of values"
TRANSPOSED = "the transpose of that. Transpose J"
#: How a derivative can be wrong, each with its fix.
SLIPS = (
    "other values. Check that it has every term of the drift, and takes x before v",
    TRANSPOSED,
    "the negative of that. Change its sign",
)
_compiled: dict[tuple[Any, ...], Any] = {}  # by fingerprint
_uncompilable: set[tuple[Any, ...]] = set()  # by fingerprint, without the parameters' values
_jit = functools.partial(numba.njit, error_model="numpy")


class UncompiledWarning(UserWarning):
    """A function runs as plain Python: the results are the same, but they come more slowly."""


@dataclass(frozen=True, eq=False)
class BuiltInFunction:
    """A function of the state that already has the form of a `Kernel`, and can also be called."""

    value: Any
    adjoint: Any
    parameters: Array
    n_inputs: int
    n_outputs: int

    def __call__(self, state: ArrayLike) -> Array:
        """Return the function of one state (m,), with shape (d,)."""
        out = np.empty((1, self.n_outputs))
        self.value(checks.vector("state", state, self.n_inputs)[None], self.parameters, out)
        return out[0]

    def jacobian(self, state: ArrayLike) -> Array:
        """Return the Jacobian at one state (m,), with shape (d, m)."""
        copies = np.tile(checks.vector("state", state, self.n_inputs), (self.n_outputs, 1))
        out = np.empty_like(copies)
        self.adjoint(copies, np.eye(self.n_outputs), self.parameters, out)
        return out


def kernel_of(
    name: str,
    function: StateFunction,
    jacobian: StateFunction | None,
    state: Array,
    size: int,
    scale: Array | float = 1.0,
    adjoint: Any = None,
) -> Kernel:
    """Return the kernel of `function` as it behaves now, compiled if numba can do that.

    `function` maps one state to `size` values, and a warning calls it `name`. Without a
    `jacobian` or an `adjoint`, central differences stand in, with steps to suit each component's
    usual `scale`. Near `state` (m,), compiled code must agree with Python before it is trusted.
    """
    if isinstance(function, BuiltInFunction):
        return make_kernel(function.value.compiled, function.adjoint.compiled, function.parameters)
    code, parameters = _packed(function)
    start = function.first if _is_timed(function) else math.nan  # type: ignore[attr-defined]
    units = np.ones(len(state))
    derivative = jacobian or adjoint
    if not derivative:  # whole powers of 1,000, so that another prior seldom compiles anew
        units *= 1000 ** np.ceil(np.log10(np.where(scale, scale, 1.0)) / 3).clip(max=0)
    key = (size, tuple(units), *fingerprint(code), *fingerprint(_packed(derivative)[0]))
    outline = tuple(item for item in key if not isinstance(item, bytes))
    is_new = key not in _compiled
    if not (is_new and (outline in _uncompilable or numba.config.DISABLE_JIT)):  # type: ignore[attr-defined]
        try:
            value, matrices, products = _compiled.get(key) or _compile(
                function, jacobian, adjoint, units, size
            )
            if is_new or isinstance(function, Bound):  # other args may overflow an integer
                _verify(value, function, state, size)
                if jacobian:
                    _verify(matrices, jacobian, state, size * len(state))
                if adjoint:
                    _verify(products, adjoint, state, size, _near(state + 1))
        except Exception as error:  # numba reports unsupported code through many exception types
            if outline not in _uncompilable:
                _uncompilable.add(outline)
                checks.warn(_explain(name, function, derivative, error), UncompiledWarning)
        else:
            _compiled[key] = value, matrices, products
            if len(_compiled) > _MOST_REMEMBERED:
                del _compiled[next(iter(_compiled))]
            return make_kernel(value, products, parameters, start)
    refresh_helpers(function)
    refresh_helpers(derivative)
    value, products = _python_kernel(function, jacobian, adjoint, units)
    return make_kernel(value, products, parameters, start)


def _python_kernel(function: Any, jacobian: Any, adjoint: Any, units: Any = None) -> Any:
    """Return a kernel's `value` and `adjoint`, as plain Python."""
    value = _python_rows(function)
    if adjoint:
        return value, _python_rows(adjoint)
    return value, _adjoint(_python_rows(jacobian) if jacobian else _differences(value, units))


def _packed(function: Any) -> tuple[Any, Array]:
    """Return what is compiled of `function`, and the parameters that are passed to that."""
    return function.packed() if isinstance(function, Bound) else (function, np.zeros(1))


def _is_timed(function: Any) -> bool:
    return isinstance(function, Bound) and isinstance(function.first, float)


def sample(function: StateFunction, state: Array, size: int, *vectors: Array) -> Array:
    """Return the `size` values of `function` near `state` (m,), to tell it from another function.

    Next to the state too, since at a fixed point a drift is zero whatever its parameters.
    """
    out = np.empty((2, size))
    with np.errstate(all="ignore"):
        _python_rows(snapshot(function))(_near(state), *vectors, _packed(function)[1], out)
    return out


def agree(first: Array, second: Array) -> bool:
    """Return whether two results of `sample` differ by round-off at most."""
    scale = np.abs(first[np.isfinite(first)]).max(initial=0.0)
    return np.allclose(first, second, rtol=1e-6, atol=1e-12 * scale, equal_nan=True)


@np.errstate(all="ignore")
def slip_in(
    function: Any, jacobian: Any, adjoint: Any, state: Array, spread: Array | float, dt: float
) -> str:
    """Return how differences of `function` contradict its square `jacobian` or its `adjoint`.

    That is one of `SLIPS`, or "". For any vectors d and v, ``adjoint(x, v) @ d`` must equal
    ``v @ (J d)``, and J d takes only two evaluations. We try three states within about a `spread`
    (m,) of `state` (m,), at times up to `dt` from the start.
    """
    value, products = _python_kernel(snapshot(function), snapshot(jacobian), snapshot(adjoint))
    rng = np.random.default_rng(0)
    centre = _near(state)[1]
    scale = abs(centre) + spread
    steps = np.logspace(-2, -9, 8)[:, None]  # no one step suits every function
    above, below, given = np.empty((3, 8, len(state)))
    for share in (0.0, 0.5, 1.0):
        offset, d, v = rng.standard_normal((3, len(state)))
        x = centre + share * spread * offset
        d *= scale
        v /= scale
        clock = _packed(function)[1] + share * dt  # of these, Python reads only the time
        value(x + steps * d, clock, above)
        value(x - steps * d, clock, below)
        products(np.array([x, x]), np.array([v, d]), clock, given)
        terms = v * (above - below) / (2 * steps)
        readings = given[0] @ d, given[1] @ v, -given[0] @ d  # right, untransposed, or negated
        errors = abs(np.subtract.outer(readings, terms.sum(axis=1)))
        fits = (errors <= 1e-5 * np.linalg.norm(terms, axis=1)).any(axis=1)
        if not fits[0] and np.isfinite(terms).all(axis=1).any():
            return SLIPS[fits.argmax()]
    return ""


def _near(state: Array) -> Array:
    """Return `state` (m,) and a neighbour with no symmetry of its own, with shape (2, m)."""
    offset = 0.01 * (1.5 + np.cos(np.arange(len(state)))) * np.where(state == 0, 0.1, state)
    return np.array([state, state + offset])


def _compile(function: Any, jacobian: Any, adjoint: Any, units: Array, size: int) -> Any:
    """Return the compiled function, its Jacobian and its adjoint."""
    m = len(units)
    value = _compiled_rows(function, m, size)
    if adjoint:
        return value, None, _compiled_rows(adjoint, m, m, inputs=2)
    if not jacobian:
        matrices = _jit(inline="always")(_differences(value, units))
    else:
        matrices = _compiled_rows(jacobian, m, size * m)
    return value, matrices, _jit(ADJOINT_SIGNATURE)(_adjoint(matrices))


def _verify(compiled: _Rows, function: Any, state: Array, size: int, *vectors: Array) -> None:
    out = np.empty((2, size))
    compiled(_near(state), *vectors, _packed(function)[1], out)
    if not agree(sample(function, state, size, *vectors), out):
        raise ArithmeticError("compiled, it gives other values")


def _jit_users(function: Any) -> Any:
    with contextlib.suppress(ImportError, AttributeError):  # should numba's internals have changed
        from .powers import MARK

        setattr(function, MARK, True)
    return _jit(function, boundscheck=True)  # or a table would be read past its end


def _python_rows(function: Any) -> _Rows:
    """Apply `function` to each row, giving NaN past a blow-up, as compiled code does."""
    source = source_of(function)
    timed = _is_timed(function)

    def rows(states: Array, *arrays: Array) -> None:
        *vectors, parameters, out = arrays  # only an adjoint has vectors
        function = source._replace(first=parameters[0]) if timed else source
        out[:] = np.nan
        finite = np.flatnonzero(np.isfinite(states).all(axis=1))
        if timed and function.vectorized and len(finite) > 1:
            values = function.func(function.first, states[finite].T.copy(), *function.args)
            out[finite] = np.reshape(values, (out.shape[1], len(finite))).T
            return
        for i in finite:
            try:
                values = function(states[i].copy(), *[each[i].copy() for each in vectors])
                out[i] = np.ravel(values).reshape(out.shape[1])
            except ArithmeticError:
                pass
            except ValueError as error:
                if _without_value(error) not in _domain_errors():
                    raise

    return rows


@functools.cache
def _domain_errors() -> set[str]:
    """Return this Python's words for errors such as ``math.log(-1)``, which have no own type."""
    messages = set()
    for name in ("sqrt", "isqrt", "log", "log1p", "acos", "acosh", "atanh", "sin", "gamma"):
        for argument in (-2, math.inf):
            try:
                getattr(math, name)(argument)
            except (ArithmeticError, TypeError):
                pass
            except ValueError as error:
                messages.add(_without_value(error))
    return {*messages, "math domain error"}  # `pow` and `cmath` still say so


def _without_value(error: ValueError) -> str:
    return str(error).partition(", got")[0]


def _compiled_rows(function: Any, m: int, size: int, inputs: int = 1) -> Any:
    """Compile the same as `_python_rows`, for states of `m` components. An adjoint has 2 inputs."""
    # Should numba's internals have changed, this fails here, and the function runs as Python.
    from numba.core.compiler_lock import global_compiler_lock

    packed = isinstance(function, Bound)
    inner = snapshot(_packed(function)[0], _jit_users)
    before = after = ()
    if isinstance(inner, functools.partial):  # numba takes its arguments by position
        signature = inspect.signature(source_of(inner.func))
        bound = signature.bind(*inner.args, *range(inputs), **inner.keywords)
        bound.apply_defaults()
        before = inner.args
        after = bound.args[len(before) + inputs :]
        inner = inner.func

    def rows_by(inner: Any) -> _Rows:
        def one_by_one(states: Array, parameters: Array, out: Array) -> None:
            x = numba.carray(on_stack(m), m)  # a copy, in case the function writes to its argument
            for i in range(len(states)):
                for j in range(m):
                    x[j] = states.flat[i * m + j]
                result = inner(x, parameters) if packed else inner(*before, x, *after)
                if _write(result, address(out), i * size, (i + 1) * size) != (i + 1) * size:
                    raise ValueError(_OTHER_SIZE)

        def in_pairs(states: Array, vectors: Array, parameters: Array, out: Array) -> None:
            x = numba.carray(on_stack(m), m)
            v = numba.carray(on_stack(m), m)
            for i in range(len(states)):
                assign(x, states[i])
                assign(v, vectors[i])
                result = inner(x, v, parameters) if packed else inner(*before, x, v, *after)
                if _write(result, address(out), i * m, (i + 1) * m) != (i + 1) * m:
                    raise ValueError(_OTHER_SIZE)

        def all_at_once(states: Array, parameters: Array, out: Array) -> None:
            flat = np.empty(out.size)
            if _write(inner(states.T.copy(), parameters), address(flat), 0, out.size) != out.size:
                raise ValueError(_OTHER_SIZE)
            for i in range(len(out)):
                for j in range(size):
                    out[i, j] = flat[j * len(out) + i]

        if inputs == 2:
            return _jit(ADJOINT_SIGNATURE)(in_pairs)
        return _jit(VALUE_SIGNATURE)(all_at_once if packed and function.vectorized else one_by_one)

    # Two threads inside `catch_warnings` would mix up the filters; numba's own use holds this lock.
    with global_compiler_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        try:
            return rows_by(returning_tuples(inner))
        except Exception:  # such as a tuple from one branch, and an array from another
            return rows_by(inner)


def _write(result: Any, out: Any, start: int, stop: int) -> int:
    """Write a number, or any nesting of arrays, lists and tuples, flat into ``out[start:stop]``.

    Returns where it ends. It exists only in compiled code, and `out` is a pointer.
    """
    raise NotImplementedError


@numba.extending.overload(_write, strict=False, jit_options={"forceinline": True})
def _write_by_type(result: Any, out: Any, start: Any, stop: Any) -> Any:
    def number(result: Any, out: Any, start: Any, stop: Any) -> Any:
        if start < stop:
            out[start] = result
        return start + 1

    def sequence(result: Any, out: Any, start: Any, stop: Any) -> Any:
        for each in result:
            start = _write(each, out, start, stop)
        return start

    def mixed_tuple(result: Any, out: Any, start: Any, stop: Any) -> Any:
        return _write(result[1:], out, _write(result[0], out, start, stop), stop)

    if isinstance(result, types.Number | types.Boolean):
        return number
    if isinstance(result, types.Array) and result.ndim == 0:
        return lambda result, out, start, stop: _write(result.item(), out, start, stop)
    if isinstance(result, types.Tuple) and all_floats(result):  # such as (0, 1.5)
        return lambda result, out, start, stop: _write(as_floats(result), out, start, stop)
    if isinstance(result, types.Tuple):
        return mixed_tuple if len(result) else lambda result, out, start, stop: start
    return sequence


def _differences(value: Any, units: Array) -> _Rows:
    """Return a function that writes one state's Jacobian (1, d * m) by central differences.

    Each step is a small part of its component, or of that one's `units` (m,) if they are larger.
    """

    def matrices(states: Array, parameters: Array, out: Array) -> None:
        m = states.shape[1]
        parameters[-1] += 2 * m
        pair = np.empty((2, m))
        values = np.empty((2, out.shape[1] // m))
        for j in range(m):
            for k in range(m):
                pair[0, k] = pair[1, k] = states[0, k]
            step = _RELATIVE_STEP * max(abs(states[0, j]), units[j])
            pair[0, j] -= step
            pair[1, j] += step
            value(pair, parameters, values)
            for k in range(values.shape[1]):
                out[0, k * m + j] = (values[1, k] - values[0, k]) / (pair[1, j] - pair[0, j])

    return matrices


def _adjoint(matrices: Any) -> _Rows:
    """Return a kernel's `adjoint`, from a function that writes one state's Jacobian."""

    def adjoint(states: Array, vectors: Array, parameters: Array, out: Array) -> None:
        m = states.shape[1]
        d = vectors.shape[1]
        matrix = np.empty((1, d * m))
        for i in range(len(states)):
            moved = i == 0  # a state is repeated when all of its Jacobian is wanted
            for j in range(m):
                moved |= states[i, j] != states[i - 1, j]
            if moved:
                matrices(states[i : i + 1], parameters, matrix)
            for j in range(m):
                total = 0.0
                for k in range(d):
                    total += matrix[0, k * m + j] * vectors[i, k]
                out[i, j] = total

    return adjoint


def _explain(name: str, function: Any, derivative: Any, error: Exception) -> str:
    lines = [line for line in str(error).splitlines() if line and "pipeline" not in line]
    reason = lines[0][:160] if lines else type(error).__name__
    if unsupported := re.search(r">>> (.+)", str(error)):
        reason = f"it cannot do {unsupported[1][:160]}"
    if isinstance(error, AssertionError):
        reason = "in nested lists, write 0.0 and 1.0 for 0 and 1"
    if re.search(r"global name '(before|after|inner|constant_\d+)'", reason):  # of `_compiled_rows`
        reason = "it depends on a Python object; try a plain function of numbers and arrays"
    function = function.func if isinstance(function, Bound) else function
    label = getattr(function, "__name__", type(function).__name__)
    other = " or its Jacobian or adjoint" if derivative else ""
    return (
        f"numba cannot compile the {name} {label!r}{other}, so it runs as plain Python, which is "
        f"much slower ({reason})"
    )
