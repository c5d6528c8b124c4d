"""Check a notebook's parameters, and say under which settings it runs."""

import difflib
import re
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import Any

from IPython.core.getipython import get_ipython
from IPython.display import display

from varnpf.support import checks

from ..study import outputs
from ..study.settings import NAMES, Settings, listed, optional_text, parse
from . import origins

_SHARED = ("seed", "quick", "runs", "jobs", "scheduler", "save_to")


def begin(
    settings: Settings, save_to: Any = None, *, announce: bool = True, **parameters: Any
) -> None:
    """Say which settings the notebook runs under, and label all that it saves with them.

    Parameters
    ----------
    settings
    save_to : str or Path, optional
        A folder for ``figures/``, ``runs/`` and ``manifest.json``. The `varnpf` command sets its
        own, with ``--out``.
    announce : bool
        False for a notebook that sets up problems of its own, to which "These are the paper's
        settings" would not apply.
    **parameters
        The seed and the like, for the manifest.
    """
    ignored = _ignored_settings(settings)
    _read_digits(parameters)
    for name, least in [("seed", 0), ("runs", 2), ("repeats", 0)]:
        if name in parameters:
            given = parameters[name]
            whole = checks.count(name, given, minimum=least)
            if isinstance(given, float):  # as papermill reads 1e3. Later cells would fail on it
                raise ValueError(f"{name} must be written in digits alone: {whole}, not {given}.")
            parameters[name] = whole
    checks.within_limit("runs", max(parameters.get("runs", 0), parameters.get("repeats", 0)))
    outputs.current = outputs.Outputs(settings, parameters | asdict(settings) | settings.capped)
    outputs.current.ignored = set(ignored)
    if _variables().get("settings") is settings:
        outputs.current.variable = "settings"
    origins.follow(parameters | asdict(settings), outputs.current.variable)
    if (folder := optional_text(save_to)) and not outputs.is_under_the_command():
        root = Path(folder).expanduser().resolve()
        outputs.refuse_to_replace(root, [])
        root.mkdir(parents=True, exist_ok=True)
        outputs.current.save_to = root

    message = "These are the paper's settings." if announce else ""
    if settings.changed:
        message = (
            f"**Not the paper's settings: `{listed(settings.changed)}`.** The paper's numbers and "
            "our verdicts are left out. Sentences that describe a result on Lorenz 63 were "
            "written for the paper's settings, and may not hold here."
        )
    if settings.capped:
        message += f" An interval has so few steps that `{listed(settings.capped)}` is what runs."
    if ignored:
        message += f" **This notebook has no such parameter, and ignores `{listed(ignored)}`.**"
    # The command copies these values into the manifest, so that it says what really ran. They
    # go as text, since JSON has no infinity, and with every digit, since the command compares them.
    changed = {name: str(value) for name, value in settings.changed.items()}
    ran = {"parameters": parameters, "changed_settings": changed}
    display({"text/markdown": message}, metadata={"ran": ran}, raw=True)


def refuse_later_settings() -> None:
    """Raise `ValueError` if the running cell's result would not be the one that its label names."""
    announced = outputs.current.settings
    now = _variables().get(outputs.current.variable)
    if isinstance(now, Settings) and now != announced:
        raise ValueError(
            "`settings` was changed after show.begin, so this result would get the wrong label. "
            "Make the change in the first cell of code, and run the notebook again from there."
        )
    if mixture := origins.mixture():
        raise ValueError(mixture)


def _variables() -> dict[Any, Any]:
    """Those of the notebook, or none outside a notebook."""
    shell = get_ipython()
    return shell.user_ns if shell else {}


def _read_digits(parameters: dict[str, Any]) -> None:
    """``papermill -r seed 3`` passes text. Later cells need the number, so they get it too."""
    for values in (parameters, _variables()):
        for name in ("seed", "runs", "repeats", "jobs"):
            if isinstance(text := values.get(name), str) and re.fullmatch(r"-?[0-9]+", text):
                values[name] = int(text)


def _ignored_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings that papermill was given in vain, and refuse a misspelt parameter.

    papermill only warns of either, and then runs with the default.
    """
    ignored = {}
    cells = _variables().get("In", [])
    # papermill adds its cell, under this heading, just after the parameters cell.
    pairs = [pair for pair in pairwise(cells) if pair[1].startswith("# Parameters\n")]
    for declared, injected in pairs[-1:]:
        if "seed" not in _assigned(declared):  # then that was no parameters cell
            break
        # A lesson may ignore a setting that does not bear on it, so that one file serves them all.
        ignorable = NAMES if _assigned(declared).intersection(NAMES) else ()
        known = sorted({*ignorable, *_SHARED, *_assigned(declared)})
        for name in sorted(_assigned(injected).difference(known)):
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(known)}."
            raise ValueError(f"there is no parameter {name!r}. {hint}")
        for name in _assigned(injected).difference(_assigned(declared)).intersection(NAMES):
            value = parse(name, _variables().get(name, getattr(settings, name)))
            if value != getattr(settings, name):
                ignored[name] = value
    return dict(sorted(ignored.items()))


def _assigned(cell: str) -> set[str]:
    return set(re.findall(r"(?m)^([\w-]+) = ", cell))
