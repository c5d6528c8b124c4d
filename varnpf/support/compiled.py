"""The bridge to numba.

The inner loops are compiled once, for any model, and cached on disk. They reach the drift and
the observation operator through a `Kernel`, a record of function pointers. If numba cannot compile
a user's function, its kernel is a plain object and the very same loops run as Python.
"""

import contextlib
import functools
import hashlib
import math
import os
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any, Protocol, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba import types
from numba.experimental import structref

from .checks import Array

Function = TypeVar("Function", bound=Callable[..., Any])
_UNCOMPILED = {SimpleNamespace, FunctionType}  # the types of such a kernel, and of its functions


class Kernel(Protocol):
    """A function of the state, in the form that the loops call: many states at once.

    Attributes
    ----------
    value : callable
        ``value(states, parameters, out)`` writes the function of each row into `out`.
    adjoint : callable
        ``adjoint(states, vectors, parameters, out)`` writes the transposed Jacobian at each row
        of `states`, times the same row of `vectors`.
    parameters : ndarray, shape (p,)
        Passed at each call, so that compiled code never holds stale values. For a user's
        function, the last one counts the evaluations that central differences have taken.
    calls : ndarray, shape (1,)
        The number of states that have gone through either function.
    start : float
        When a path of this drift starts; see `starting_at`. NaN if it does not depend on time.
    clock : ndarray, shape (1,)
        Where a loop writes the time before a call: the first parameter, or a spare number.
    """

    value: Callable[[Array, Array, Array], None]
    adjoint: Callable[[Array, Array, Array, Array], None]
    parameters: Array
    calls: np.ndarray
    start: float
    clock: Array


@functools.cache
def _cache_folder() -> str | None:
    """Return a writable folder named after the compiled sources, or None if there is none.

    numba's own cache misses an edit to a function that a loop calls from another file, and it
    sits beside the source, which may be read-only. A folder per version of the source avoids both.
    """
    try:
        from . import caching  # noqa: F401
    except ImportError as error:
        warnings.warn(f"With this numba, each process must compile anew: {error}", stacklevel=1)
        return None
    digest = hashlib.sha256(numba.__version__.encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if re.search(rb"(?m)^@(loop|in_place|helper|built_in)\b", source):
            digest.update(source)
    root = Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir("varnpf"))  # type: ignore[attr-defined]
    folder = root / digest.hexdigest()[:16]
    probe = folder / f"{os.getpid()}.probe"  # where Windows denies access, tempfile hangs
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink(missing_ok=True)
    except OSError:
        return None
    return str(folder)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    """Compile with a disk cache, and without ``fastmath``, which would delete tests for NaN."""
    compiled: Any = numba.njit(error_model="numpy", **options)(function)
    if folder := _cache_folder():
        from .caching import ForgivingCache

        config: Any = numba.config
        users_folder = config.CACHE_DIR
        config.CACHE_DIR = folder  # numba reads this when it makes a cache, and not later
        with contextlib.suppress(Exception):  # then there is none
            compiled._cache = ForgivingCache(function)
        config.CACHE_DIR = users_folder
    return compiled


def loop(function: Function, **options: Any) -> Function:
    """Compile an inner loop (``@loop``); it runs as Python when given an uncompiled kernel."""
    compiled = _compile(function, **{"no_cfunc_wrapper": True, "_nrt": True} | options)
    run = compiled if numba.version_info.short >= (0, 61) else functools.partial(_raising, compiled)

    @functools.wraps(function)
    def choose(*arguments: Any, **keywords: Any) -> Any:
        all_compiled = _UNCOMPILED.isdisjoint(map(type, arguments))
        try:
            return (run if all_compiled else function)(*arguments, **keywords)
        except SystemError as error:  # how numba reports Ctrl-C, if it comes as a loop returns
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            raise (cause if isinstance(cause, KeyboardInterrupt) else error) from None

    # With this, one compiled loop calls another directly.
    choose._numba_type_ = getattr(compiled, "_numba_type_", None)  # type: ignore[attr-defined]
    return cast(Function, choose)


def inlined(function: Function) -> Function:
    """Have numba paste a small ``@loop`` or ``@helper`` into its callers, which compiles sooner."""
    source = getattr(function, "__wrapped__", function)
    vars(function).update(targetoptions={"inline": "always"}, py_func=source)
    return function


def in_place(function: Function) -> Function:
    """Compile a loop that neither makes nor returns an array, and so need count no references."""
    return loop(function, _nrt=False, forceinline=True)


def _raising(compiled: Any, *arguments: Any, **keywords: Any) -> Any:
    """Call a loop, and raise any error of its kernels: numba 0.60 prints one, and carries on."""
    errors: dict[str, Any] = {}
    usual = sys.unraisablehook
    sys.unraisablehook = lambda e: (
        errors.setdefault("first", e.exc_value) if "numba" in str(e.object) else usual(e)
    )
    try:
        return compiled(*arguments, **keywords)
    finally:
        sys.unraisablehook = usual
        if errors:
            raise errors["first"]


def helper(function: Function) -> Function:
    """Leave a function as NumPy for Python's calls, and compile it into the loops that use it."""
    numba.extending.register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)
    # The paper's equations are each used once, whereas the supporting functions are shared.
    return function if ".support." in function.__module__ else inlined(function)


def built_in(function: Function) -> Function:
    """Mark a kernel function that ships with the package (``@built_in``), so that it is cached."""
    function.compiled = _compile(function)  # type: ignore[attr-defined]
    return function


@structref.register
class _RecordType(types.StructRef):
    """numba's type of a compiled kernel."""


class _Record(structref.StructRefProxy):
    """Python's handle on a compiled kernel."""


structref.define_boxing(_RecordType, _Record)
_ROWS = types.float64[:, ::1]
_VECTOR = types.float64[::1]
VALUE_SIGNATURE = types.void(_ROWS, _VECTOR, _ROWS)
ADJOINT_SIGNATURE = types.void(_ROWS, _ROWS, _VECTOR, _ROWS)
_POINTERS = types.FunctionType(VALUE_SIGNATURE), types.FunctionType(ADJOINT_SIGNATURE)
_RECORD = _RecordType(
    [
        ("value", _POINTERS[0]),
        ("adjoint", _POINTERS[1]),
        ("parameters", _VECTOR),
        ("calls", types.int64[::1]),
        ("start", types.float64),
        ("clock", _VECTOR),
    ]
)


_Record._numba_type_ = _RECORD  # type: ignore  # read at every call; a property would be slow


def _link(value: Any, adjoint: Any) -> Any:
    record: Any = structref.new(_RECORD)  # type: ignore[call-arg]
    record.value = value
    record.adjoint = adjoint
    return record


@functools.cache
def _linker() -> Any:
    linker = _compile(_link)
    linker.compile(_RECORD(*_POINTERS))
    linker.disable_compile()  # so that any two functions of these signatures will do
    return linker


@functools.lru_cache(maxsize=64)
def _linked(value: Any, adjoint: Any) -> Any:
    """Look up two function pointers, which takes longer than a short integration."""
    return _linker()(value, adjoint)


@loop
def _fresh_record(
    linked: Any, parameters: Array, calls: np.ndarray, start: float, clock: Array
) -> Any:
    record: Any = structref.new(_RECORD)  # type: ignore[call-arg]
    record.value = linked.value
    record.adjoint = linked.adjoint
    record.parameters = parameters
    record.calls = calls
    record.start = start
    record.clock = clock
    return record


def make_kernel(
    value: Any, adjoint: Any, parameters: Array, start: float = math.nan, calls: Any = None
) -> Kernel:
    """Bundle two kernel functions, compiled or not, with their parameters and a counter."""
    calls = np.zeros(1, dtype=np.int64) if calls is None else calls
    clock = np.empty(1) if math.isnan(start) else parameters[:1]
    kernel: Any = SimpleNamespace()
    if type(value) not in _UNCOMPILED:
        kernel = _fresh_record(_linked(value, adjoint), parameters, calls, start, clock)
    # Python sees the same fields as compiled code does.
    vars(kernel).update(
        value=value, adjoint=adjoint, parameters=parameters, calls=calls, start=start, clock=clock
    )
    return kernel


def starting_at(drift: Kernel, time: float) -> Kernel:
    """Return the same drift, with the same counter, for paths that start at `time`."""
    if math.isnan(drift.start):
        return drift
    return make_kernel(drift.value, drift.adjoint, drift.parameters, float(time), drift.calls)


@numba.extending.overload(starting_at, strict=False)
def _starting_at_in_a_loop(drift: Any, time: Any) -> Any:
    return lambda drift, time: _fresh_record(
        drift, drift.parameters, drift.calls, time + 0 * drift.start, drift.clock
    )  # NaN stays NaN


def block_size() -> int:
    """Return how many numbers to step together: compiled code keeps them in the nearest cache."""
    return 2**15  # whereas NumPy wants many, to pay for each call


@numba.extending.overload(block_size)
def _block_size_in_a_loop() -> Any:
    return lambda: 1024


@inlined
@loop
def evaluate(kernel: Kernel, states: Array, size: int) -> Array:
    """Return the function's values (n, size) at `states` (n, m)."""
    out = np.empty((len(states), size))
    kernel.calls[0] += len(states)
    kernel.value(states, kernel.parameters, out)
    return out


@inlined
@loop
def pull_back(kernel: Kernel, states: Array, vectors: Array) -> Array:
    """Return ``Jacobian(state).T @ vector``, (n, m), for each row of `states` (n, m)."""
    out = np.empty(states.shape)
    kernel.calls[0] += len(states)
    kernel.adjoint(states, vectors, kernel.parameters, out)
    return out
