"""Tell whether two studies are the same: the same inputs, run by the same code.

Code is described as it stands in memory, with all that it reads: its defaults, its closure, and
each global that it mentions. So the description follows what would really run, whatever has been
edited, patched or read from a file since.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import re
import sys
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

import varnpf as vp

from .userfiles import SOURCES, is_installed

#: What a description holds for something whose behaviour it cannot vouch for.
UNKNOWN = "<unknown>"

_COMPANION = Path(__file__).parents[1]
_OUR_FOLDERS = (f"{Path(vp.__file__).parent}{os.sep}", f"{_COMPANION}{os.sep}")
_OUR_PACKAGES = ("varnpf", "varnpf_companion")
_LIBRARIES = ("numpy", "scipy", "numba", "pandas")

# The parts of the companion that draw, summarise or drive, but compute no run. So a new style
# costs no run.
_PRESENTATION = {
    *("checks", "coursework", "display", "runner"),  # whole rooms
    *("errors", "kernels", "manifest", "material", "timings", "verdicts"),
    *("comparisons", "contenders", "estimates", "outputs", "sweeps", "tuning"),
}

# What a user's code may call and still depend on its arguments alone, apart from `_READS`.
_PURE = {
    *_LIBRARIES,
    *("abc", "bisect", "builtins", "cmath", "collections", "contextlib", "copy", "copyreg"),
    *("dataclasses", "datetime", "enum", "fractions", "functools", "heapq", "itertools", "logging"),
    *("math", "numbers", "operator", "reprlib", "statistics", "types", "typing", "warnings"),
}
_READS = re.compile(
    r"open|input|eval|exec|globals|__import__|now|today|io|datasets|ctypeslib|DataSource"
    r"|load(txt|mat|_npz)?|read(_\w+)?|from_?(file|regex|csv)|genfromtxt|(open_)?memmap|\w+File"
)
_PLAIN = {type(None), type(...), bool, int, float, complex, str, bytes, range, slice}
_COMPILED_FUNCTIONS = ("builtin_function_or_method", "cython_function_or_method")
_RANDOM = np.random.Generator | np.random.RandomState | np.random.BitGenerator


def digest_of_code() -> str:
    """Return a digest of the libraries' versions, and of our computing code as it is on disk."""
    digest = hashlib.sha256()
    for library in _LIBRARIES:
        digest.update(metadata.version(library).encode())
    sources = sorted(Path(vp.__file__).parent.rglob("*.py"))
    for path in sorted(_COMPANION.rglob("*.py")):
        room = path.relative_to(_COMPANION).parts[0]
        if room not in _PRESENTATION and path.stem not in _PRESENTATION:
            sources.append(path)
    for path in sources:
        digest.update(path.read_bytes())
    return digest.hexdigest()


#: This covers what `loaded_code` cannot reach, such as a module that is imported late.
CODE = digest_of_code()


class Fingerprint(NamedTuple):
    """A task's `inputs`, the functions and classes of ours that it `uses`, and their `code`."""

    inputs: str
    uses: list[Any]
    code: str

    @property
    def is_certain(self) -> bool:
        """Whether an equal fingerprint means an equal result."""
        return UNKNOWN not in self.inputs + self.code


def of(task: Any) -> Fingerprint:
    """Return the fingerprint of a task, such as a `functools.partial`."""
    walk = _Walk(trusting=False)
    inputs = walk.describe(task)
    uses = list(walk.ours.values())
    return Fingerprint(inputs, uses, loaded_code(uses))


def describe(thing: Any) -> str:
    """Return a text that is equal for two things only if they behave alike under the same code.

    Our own functions and classes are described by name, and those from `userfiles` by value. Any
    other code, such as a notebook's, is `UNKNOWN`.
    """
    return _Walk(trusting=False).describe(thing)


def loaded_code(uses: Sequence[Any]) -> str:
    """Return a digest of some of our functions and classes, and of all that they would call.

    It is `UNKNOWN` if somebody else's code has been patched in.
    """
    walk = _Walk(trusting=True)
    walk.describe(list(uses))
    bodies: dict[str, str] = {}
    while waiting := sorted(walk.ours.keys() - bodies.keys()):
        for name in waiting:
            bodies[name] = walk.body(walk.ours[name])
    return _shortened(CODE + "".join(bodies.values()))


class _Walk:
    """One walk through objects. A `trusting` one is in our own code, which reads no user's file."""

    def __init__(self, trusting: bool) -> None:
        self.trusting = trusting
        self.ours: dict[str, Any] = {}  # the functions and classes that were described by name
        self._met: dict[int, tuple[Any, str]] = {}  # holding each thing keeps its id from reuse

    def describe(self, thing: Any) -> str:
        if type(thing) in _PLAIN:
            return repr(thing)
        if id(thing) not in self._met:
            self._met[id(thing)] = thing, f"cycle {len(self._met)}"
            try:
                text = self._describe_new(thing)
            except Exception:  # any object may come here, and some refuse to be looked at
                text = UNKNOWN
            self._met[id(thing)] = thing, _shortened(text) if len(text) > 200 else text
        return self._met[id(thing)][1]

    def body(self, code: FunctionType | type) -> str:
        """Describe a function or a class by value."""
        if isinstance(code, type):
            members = {
                name: value
                for name, value in vars(code).items()
                if name != "_abc_impl" and (name[:2] != "__" or _is_special_method(name, value))
            }
            return self._each("class", type(code), code.__bases__, members)
        compiled = _read(code.__code__)
        if not self.trusting and not compiled.is_pure:
            return f"{code.__name__} {UNKNOWN}"
        cells = [cell.cell_contents for cell in code.__closure__ or ()]
        read = [self._global(chain, code.__globals__) for chain in compiled.chains]
        held = self._each(compiled.digest, code.__defaults__, code.__kwdefaults__, *cells)
        return " ".join([held, self.describe(vars(code) or None), *read])

    def _each(self, kind: str, *things: Any) -> str:
        return f"{kind}({', '.join(map(self.describe, things))})"

    def _describe_new(self, thing: Any) -> str:
        kind = type(thing)
        if kind in (list, tuple):
            return self._each("", *thing)
        if kind is dict:
            return self._each("dict", *thing, *thing.values())
        if kind in (set, frozenset):
            return f"set {sorted(map(self.describe, thing))}"
        if kind is FunctionType or isinstance(thing, type):
            return self._code(thing)
        if isinstance(thing, ModuleType):
            return self._module(thing)
        if isinstance(thing, np.generic):
            return self._each(thing.dtype.str, thing.item())
        if kind is np.ndarray and not thing.dtype.hasobject:
            return self._each(str(thing.dtype), thing.shape, _digest(thing.tobytes()))
        if kind is functools.partial:
            return self._each("partial", thing.func, thing.args, thing.keywords)
        if kind is MethodType:
            return self._each("method", thing.__self__, thing.__func__)
        if kind is property:
            return self._each("property", thing.fget, thing.fset)
        if kind is functools.cached_property:
            return self._each("cached", thing.func)
        if isinstance(thing, vp.Problem):  # the rest of it is derived from these
            given = [getattr(thing, each.name) for each in dataclasses.fields(thing) if each.init]
            return self._each("problem", kind, *given)
        return self._object(thing)

    def _code(self, code: Any) -> str:
        name = f"{code.__module__}.{code.__qualname__}"
        if isinstance(code, type):
            home = code.__module__
            is_ours = _package(home) in _OUR_PACKAGES
        else:  # a wrapper may borrow any name, but not the file in which it was written
            home = code.__code__.co_filename
            is_ours = home.startswith(_OUR_FOLDERS)
            # Dask pickles a class there and back, and its methods then forget their file.
            if home not in SOURCES and code.__globals__.get("__name__") in SOURCES:
                home = code.__globals__["__name__"]
        if is_ours and _is_found_by_name(code):
            self.ours[name] = code
            return name
        if home in SOURCES and not self.trusting:
            return f"{SOURCES[home]} {self.body(code)}"
        if isinstance(code, type):
            return self._library(code.__module__, code.__name__)
        # Dataclasses and named tuples write their special methods as text.
        if is_ours or (home == "<string>" and code.__name__.startswith("__")):
            return self.body(code)
        if not is_installed(home):
            return f"{name} {UNKNOWN}"
        name = self._library(code.__globals__["__name__"], code.__code__.co_name)
        if _is_found_by_name(code) or not code.__closure__:
            return self._each(name, vars(code).get("__wrapped__"))
        return self._each(name, *(cell.cell_contents for cell in code.__closure__))

    def _library(self, module: str, name: str) -> str:
        """Name something of a library's, if that can be trusted."""
        package = _package(module).lstrip("_")
        if self.trusting:
            file = getattr(sys.modules.get(_package(module)), "__file__", None)
            is_library = _package(module) in sys.stdlib_module_names or (
                file and is_installed(file)
            )
            is_trusted = package in _PURE or (is_library and package != "unittest")  # no mock
        else:
            is_trusted = package in _PURE and not any(map(_READS.fullmatch, [name, package]))
        return f"{module}.{name}" if is_trusted else f"{module}.{name} {UNKNOWN}"

    def _module(self, module: ModuleType) -> str:
        """Describe a module that is handed on whole, so that any of its names may be read."""
        file = vars(module).get("__file__")
        if self.trusting and _package(module.__name__) in _OUR_PACKAGES:
            return module.__name__
        if file in SOURCES or (file is None and module.__name__.startswith("copy of")):
            names = {name: value for name, value in vars(module).items() if name[:2] != "__"}
            return self._each("module", names)
        return self._library(module.__name__, "")

    def _global(self, chain: tuple[str, ...], scope: dict[str, Any]) -> str:
        """Describe what a chain of names, such as np.linalg.norm, stands for."""
        name, *attributes = chain
        if name not in scope:
            return name  # a built-in
        value = scope[name]
        home = _OUR_PACKAGES[0]
        for attribute in attributes:
            if not isinstance(value, ModuleType):
                break
            if not (self.trusting or self._may_look_into(value)):
                return f"{value.__name__} {UNKNOWN}"
            name = attribute
            home = _package(value.__name__)
            value = getattr(value, attribute, None)
        # A cache of ours, a library's configuration or a hook in sys is the state of one process.
        is_state = home not in _OUR_PACKAGES or (name[0] == "_" and name.islower())
        if self.trusting and (home == "sys" or (is_state and not callable(value))):
            return name
        return self.describe(value)

    def _may_look_into(self, module: ModuleType) -> bool:
        file = vars(module).get("__file__")
        is_library = module.__name__ in sys.stdlib_module_names or (file and is_installed(file))
        return not is_library or _package(module.__name__) in {*_PURE, *_OUR_PACKAGES}

    def _object(self, thing: Any) -> str:
        if type(thing).__name__ in _COMPILED_FUNCTIONS:
            owner = getattr(thing, "__self__", None)  # np.random.normal has one
            name = self._library(thing.__module__ or "builtins", thing.__name__)
            return self._each(name, None if isinstance(owner, ModuleType) else owner)
        kind = self.describe(type(thing))
        if UNKNOWN in kind:
            return kind
        if thing is vars(sys.modules.get("scipy.stats", sys)).get(type(thing).__name__[:-4]):
            return kind  # scipy.stats.norm is the one instance of norm_gen
        if inspect.isdatadescriptor(thing) and type(thing).__module__ in _PURE:
            return kind  # a slot, or a field of a named tuple
        is_from_library = _package(type(thing).__module__) in _PURE
        if is_from_library and callable(wrapped := _wrapped(thing)):  # by njit or cache, say
            return self._each(kind, wrapped)
        if isinstance(thing, np.ufunc):  # np.frompyfunc hides the function that it was given
            return f"{thing.__name__} {UNKNOWN if ' ' in thing.__name__ else ''}"
        is_data = isinstance(thing, tuple | int | float) or dataclasses.is_dataclass(thing)
        if self.trusting and not is_data:
            return kind
        if isinstance(thing, _RANDOM):  # what it draws depends on what ran before
            return f"{kind} {UNKNOWN}"
        pickled = thing.__reduce_ex__(4)
        parts = [list(part) if isinstance(part, Iterator) else part for part in pickled]
        return self._each(kind, *parts)


class _Compiled(NamedTuple):
    digest: str
    chains: tuple[tuple[str, ...], ...]  # each global that it mentions, with its attributes
    is_pure: bool  # whether it neither opens files nor imports what might


@functools.lru_cache(maxsize=4096)
def _read(code: CodeType) -> _Compiled:
    """Read a function's instructions, and those of the functions inside it."""
    chains: list[list[str]] = []
    imported = []
    is_in_chain = False
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            chains.append([instruction.argval])
            is_in_chain = True
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and is_in_chain:
            chains[-1].append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            is_in_chain = False
        if instruction.opname == "IMPORT_NAME":
            imported.append(_package(instruction.argval))

    inner = [_read(each) for each in code.co_consts if isinstance(each, CodeType)]
    constants = [describe(each) for each in code.co_consts if not isinstance(each, CodeType)]
    text = [code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, constants]
    text += [each.digest for each in inner]
    every_chain = {*map(tuple, chains), *(chain for each in inner for chain in each.chains)}
    is_pure = _PURE.issuperset(imported) and not any(map(_READS.fullmatch, code.co_names))
    is_pure &= all(each.is_pure for each in inner)
    return _Compiled(_shortened(repr(text)), tuple(sorted(every_chain)), is_pure)


def _is_special_method(name: str, value: Any) -> bool:
    """Python adds other members with two underscores to a class, some of them only on use."""
    is_method = isinstance(value, FunctionType | staticmethod | classmethod)
    return is_method and not name.startswith(("__annotate", "__repr", "__subclasshook"))


def _is_found_by_name(code: Any) -> bool:
    found = sys.modules.get(code.__module__)
    for name in code.__qualname__.split("."):
        found = getattr(found, "__dict__", {}).get(name)
    return found is code


def _wrapped(thing: Any) -> Any:
    return getattr(thing, "__wrapped__", None) or getattr(thing, "pyfunc", None)


def _package(module: str) -> str:
    return module.partition(".")[0]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _shortened(text: str) -> str:
    """Return a digest of a description, or what was the first thing in it to be `UNKNOWN`."""
    if UNKNOWN in text:
        return f"{text.partition(UNKNOWN)[0][-60:]}{UNKNOWN}"
    return _digest(text.encode(errors="backslashreplace"))
