"""Load a filter or a problem from a user's own file, which is named as in ``mine.py:Floored``.

The file, and the modules that it imports from its own folder, are taken out of `sys.modules` once
they have run. So they go to workers by value, and two folders may each have a ``helpers.py``.
"""

import contextlib
import difflib
import functools
import hashlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import cloudpickle

from varnpf.support.snapshot import _is_installed as is_installed

#: A digest of each source that was loaded here, under its file's name and under its module's.
SOURCES: dict[str, str] = {}

_NEVER_SIBLINGS = {"__main__", "varnpf", "varnpf_companion", *sys.stdlib_module_names}
_opened: ContextVar[set[str] | None] = ContextVar("opened", default=None)


@dataclass(frozen=True)
class _Loaded:
    """A module, the files that were opened while it ran, and what `_state` then said of them."""

    module: ModuleType
    files: list[str]
    state: list[Any]


_loaded: dict[Path, _Loaded] = {}


def load(spec: str) -> Any:
    """Return the object that ``FILE.py:Name`` names.

    The file runs again only after a change to it, to a file that it read, or to an environment
    variable that it mentions. Until then, each call gives the same objects.

    Raises
    ------
    ValueError
        If the file or the name is missing, or if the file raises an error.
    """
    file, _, name = (part.strip() for part in spec.rpartition(":"))
    if not (file and name.isidentifier()):
        raise ValueError(f"{spec!r} must be a file and a name in it, as in mine.py:MyFilter.")
    path = Path(file)
    with contextlib.suppress(RuntimeError):  # ~ before a name that is no user's
        path = path.expanduser()
    path = path.resolve()
    if not path.is_file():
        raise ValueError(f"there is no file {path}. Give its path from {Path.cwd()}, or in full.")
    if path.suffix == ".ipynb":
        raise ValueError(f"{file} is a notebook. Copy {name} and its imports into a .py file.")

    known = _loaded.get(path)
    if known is None or known.state != _state(known.files):
        with _watching() as opened:
            module = _run(path)
        files = [each for each in opened if each in SOURCES or not is_installed(each)]
        known = _loaded[path] = _Loaded(module, files, _state(files))
    if name not in vars(known.module):
        raise ValueError(f"{file} does not define {name}. {_other_names(known.module, name)}")
    return vars(known.module)[name]


def _other_names(module: ModuleType, wanted: str) -> str:
    names = [
        name
        for name, value in vars(module).items()
        if not (name.startswith("_") or isinstance(value, ModuleType))
    ]
    if not names:
        return "It defines no name at all. Has it been saved?"
    close = difflib.get_close_matches(wanted, names, n=1)
    return f"{f'Did you mean {close[0]}? ' if close else ''}Its names are: {', '.join(names)}."


def _run(path: Path) -> ModuleType:
    """Run a file as a module, under a name that no other module has."""
    name = re.sub(r"\W", "_", f"_file_{path.stem}")
    loader = _Loader(name, str(path))
    module = importlib.util.module_from_spec(ModuleSpec(name, loader, origin=str(path)))
    module.__file__ = str(path)
    try:
        with _Siblings(path.parent).importable(module):
            loader.exec_module(module)
    except (Exception, SystemExit) as error:
        raise ValueError(_explain(error, path)) from error
    return module


def _explain(error: BaseException, path: Path) -> str:
    """Say at which line of the user's own files the error arose."""
    frames = [
        each for each in traceback.extract_tb(error.__traceback__) if each.filename in SOURCES
    ]
    place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else str(path)
    cause = f"{type(error).__name__}: {error}"
    fix = "Mend that, so that the file can be imported."
    if isinstance(error, SyntaxError) and error.filename in SOURCES:
        place = f"{error.filename}, line {error.lineno}"
        cause = f"{type(error).__name__}: {error.msg}"
    elif isinstance(error, SystemExit):
        cause = "it exits when it is imported"
        fix = 'Put what only a script should do under `if __name__ == "__main__":`.'
    return f"{place}: {cause.rstrip('.')}. {fix}"


class _Loader(SourceFileLoader):
    """Compiles the source each time, since a .pyc file misses an edit within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        source = self.get_data(self.path)
        SOURCES[self.path] = SOURCES[fullname] = hashlib.sha256(source).hexdigest()
        return compile(source, self.path, "exec", dont_inherit=True)


class _Siblings:
    """An import hook for the modules and packages in one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path or [str(self.folder), *sys.path])
        if spec is None or not self._holds(name, spec):
            return None
        if spec.origin:  # a folder without __init__.py has nothing to run
            spec.loader = _Loader(name, spec.origin)
        return spec

    def _holds(self, name: str, spec: ModuleSpec | None) -> bool:
        if not isinstance(spec, ModuleSpec) or name.partition(".")[0] in _NEVER_SIBLINGS:
            return False
        if spec.origin is None:
            places = spec.submodule_search_locations or []
            return any(Path(each) == self.folder.joinpath(*name.split(".")) for each in places)
        if self.folder.name.lower() not in spec.origin.lower():  # quick, for thousands of modules
            return False
        file = Path(spec.origin)
        return file.suffix == ".py" and self.folder in file.parents and not is_installed(str(file))

    def _take_out(self) -> dict[str, ModuleType]:
        """Remove the folder's modules from `sys.modules`, and return them."""
        names = [
            name
            for name, module in list(sys.modules.items())
            if self._holds(name, getattr(module, "__dict__", {}).get("__spec__"))
        ]
        return {name: sys.modules.pop(name) for name in names}

    @contextlib.contextmanager
    def importable(self, module: ModuleType) -> Iterator[None]:
        """Let `module` import its siblings as they now stand on disk."""
        importlib.invalidate_caches()
        earlier = self._take_out()
        before = set(sys.modules)
        sys.modules[module.__name__] = module  # dataclasses look it up
        sys.meta_path.insert(0, self)
        try:
            yield
            for name in sys.modules.keys() - before:
                if self._holds(name, getattr(sys.modules[name], "__spec__", None)):
                    cloudpickle.register_pickle_by_value(sys.modules[name])
        finally:
            sys.meta_path.remove(self)
            self._take_out()
            sys.modules.pop(module.__name__, None)
            sys.modules.update(earlier)
        if str(self.folder) not in sys.path:  # for an import inside a function
            sys.path.append(str(self.folder))


@contextlib.contextmanager
def _watching() -> Iterator[set[str]]:
    """Yield a set, which gains the name of each file that Python opens."""
    _start_listening()
    opened: set[str] = set()
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


@functools.cache  # such a hook cannot be removed, so it is added once
def _start_listening() -> None:
    def listen(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := _opened.get()) is not None:
            with contextlib.suppress(TypeError):  # a descriptor has no name
                opened.add(str(Path(os.fsdecode(arguments[0])).absolute()))

    sys.addaudithook(listen)


def _state(files: list[str]) -> list[Any]:
    """Return a digest of each file, and the environment variables that the sources mention."""
    state: list[Any] = []
    for file in filter(os.path.isfile, files):
        with contextlib.suppress(OSError), Path(file).open("rb") as stream:
            state.append(hashlib.file_digest(stream, "sha256").digest())
        if file in SOURCES:
            words = re.findall(r"""["'](\w+)["']""", Path(file).read_text("utf-8", "replace"))
            state.append([os.environ.get(word) for word in words])
    return state
