"""Keep the import paths of earlier releases working. What they name now lives in the companion."""

import functools
import importlib
import inspect
import sys
from importlib.machinery import ModuleSpec
from typing import Any

_LEGACY = "varnpf_companion.legacy"
_MOVED = tuple(f"varnpf.{name}" for name in ("beyond", "course", "paper", "report", "runner"))
_REMOVED = {
    "varnpf": (),
    "varnpf.hooks": ("normalised",),
    "varnpf.nudging": ("add_rollout", "feynman_kac_control"),
    "varnpf.sampling": ("Stream",),
}
_OLD_HOOKS = {
    **dict.fromkeys(("_forecaster", "_forecast", "_aimer"), "forecast"),
    **{
        f"_{name}": name
        for name in ["update", "resample", "control", "roll_back", "most_likely_path"]
    },
}


class _Finder:
    """An import hook that loads the companion's table of old paths, once one of them is used."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in _MOVED:
            return None
        return importlib.import_module(f"{_LEGACY}.paths").Forwarder().find_spec(name)


def _old_attribute(module: str, name: str) -> Any:
    if f"{module}.{name}" in _MOVED:
        return importlib.import_module(f"{module}.{name}")
    if name in _REMOVED[module]:
        return getattr(importlib.import_module(f"{_LEGACY}.library"), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def refuse_old_hooks(subclass: type) -> None:
    """A private method of 0.1, if overridden, would never be called, and nothing would say so."""
    for name, hook in _OLD_HOOKS.items():
        method = vars(subclass).get(name)
        if inspect.isfunction(method) and "run" in inspect.signature(method).parameters:
            raise TypeError(f"{subclass.__name__}.{name} is no longer called: override `{hook}`.")


def forward_old_names() -> None:
    """Install the forwarding. Nothing of the companion is imported until an old name is used."""
    sys.meta_path.insert(0, _Finder())
    for module in _REMOVED:
        vars(sys.modules[module])["__getattr__"] = functools.partial(_old_attribute, module)
