"""Check a request in full before any notebook starts."""

import argparse
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from varnpf.support.cluster import connect

from .. import material
from ..errors import UsageError
from ..study.settings import Settings, listed, optional_text
from . import arguments
from .destination import Destination, choose_destination, prepare
from .parameters import (
    PLACEMENT,
    Parameter,
    gathers_settings,
    injected_values,
    read_parameters,
    resolve,
)


@dataclass(frozen=True)
class Plan:
    """A checked request: what to run, with which parameters, and where to write."""

    notebooks: list[Path]
    make: dict[Path, list[str]]  # under --make, the figures and tables of each notebook
    given: dict[str, str]  # as the flags and files have them, even if they equal a default
    overrides: dict[Path, dict[str, Any]]
    changed: set[str]
    changed_settings: set[str]  # those of `changed` that make it another experiment
    destination: Destination
    fresh: bool
    update_notebooks: bool
    update_timings: bool
    article: bool
    site: bool
    is_compiled: bool = False  # whether the filters that will run have been compiled already


def make_plan(
    request: argparse.Namespace, source: Path, notebooks: list[Path], edited: Iterable[str] = ()
) -> Plan:
    """Return the plan for the parsed command line, or raise `UsageError`.

    `edited` names the settings that a notebook's own code is known to change.
    """
    given, out = given_and_out(request)
    declared = [parameter for path in notebooks for parameter in read_parameters(path)]
    overrides = resolve(given, declared)
    make = {}
    if request.make is not None:
        make = material.select_outputs(notebooks, request.make or list(material.MAKEABLE))
    chosen = list(make) or _choose_notebooks(request, notebooks)
    for path in chosen:
        if left := _values_left_in(path, declared, given):
            _note(f"{path.name} keeps values from an earlier run of papermill: {listed(left)}.")
            overrides[path] = left | overrides.get(path, {})
    settings = {path: _settings_of(path, declared, overrides) for path in chosen}
    # A setting may also have been edited in a notebook's own parameters cell.
    changed_settings = {name for each in settings.values() if each for name in each.changed}
    changed_settings.update(edited)
    changed = {name for values in overrides.values() for name in values} - set(PLACEMENT)
    changed |= changed_settings
    _check_flags(request, source, changed, out)

    skipped = []
    if changed_settings and not request.only:  # the others are about the paper's settings
        skipped = [path for path in chosen if not gathers_settings(path)]
        chosen = [path for path in chosen if path not in skipped]

    destination = choose_destination(source, out, changed)
    if request.make == []:  # a newcomer's first command leaves the stored figures as they are
        destination = Destination(destination.root, destination.root / "figures")
    for address in {values.get("scheduler") for values in overrides.values()} - {None}:
        check_scheduler(str(address))
    has_article = (source / material.ARTICLE).exists() and not make
    article = has_article and not changed and (request.article or not request.only)
    site = bool(chosen) and not (request.no_site or make)
    prepare(destination, chosen, site, article, _expected_figures(source, chosen, make))

    for name in sorted(changed - {p.name for p in declared if p.notebook in chosen} - set(edited)):
        _note(f"none of the chosen notebooks uses {name}.")
    if skipped:
        numbers = ", ".join(path.stem[:2] for path in skipped)
        print(f"Not run, since they do not take the changed settings: {numbers}.")
    if has_article and changed:
        print("The article is not rebuilt: its sentences are about the default parameters.")
    elif has_article and not article:
        print("The article is not rebuilt after --only, unless you add --article.")
    return Plan(
        notebooks=chosen,
        make=make,
        given=dict(given),
        overrides=overrides,
        changed=changed,
        changed_settings=changed_settings,
        destination=destination,
        fresh=request.fresh or request.update_timings,
        update_notebooks=request.update_notebooks or request.update_timings,
        update_timings=request.update_timings,
        article=article,
        site=site,
    )


def given_and_out(request: argparse.Namespace) -> tuple[list[tuple[str, str]], Path | None]:
    """Return the parameters that are set, and the output folder: --out, or else `save_to`."""
    given = arguments.given_parameters(request)
    out = request.out
    if out is None and (folder := optional_text(dict(given).get("save_to"))):
        out = Path(folder).expanduser().resolve()
    return [(name, text) for name, text in given if name != "save_to"], out


def check_scheduler(address: str) -> None:
    """Raise `UsageError` unless a Dask scheduler with workers answers at `address`."""
    try:
        with connect(address):
            pass
    except (ConnectionError, ImportError, ValueError) as error:
        raise UsageError(str(error)) from error


def _choose_notebooks(request: argparse.Namespace, notebooks: list[Path]) -> list[Path]:
    if request.only or not (request.paper or request.article):
        return material.select_notebooks(notebooks, request.only)
    if request.article:
        return []
    chosen = [path for path in notebooks if path.stem[:2] in material.PAPER]
    if not chosen:
        raise UsageError(f"--paper needs one of the notebooks {', '.join(material.PAPER)}.")
    return chosen


def _values_left_in(
    path: Path, declared: list[Parameter], given: list[tuple[str, str]]
) -> dict[str, Any]:
    """What papermill once set in a notebook counts as given, unless a flag says otherwise."""
    own = [parameter for parameter in declared if parameter.notebook == path]
    names = {parameter.name for parameter in own}
    left = {name: value for name, value in injected_values(path).items() if name not in dict(given)}
    left.pop("save_to", None)  # the command chooses the folder
    undeclared = {name: value for name, value in left.items() if name not in names}
    texts = [(name, str(value)) for name, value in left.items() if name in names]
    return undeclared | resolve(texts, own).get(path, {})


def _settings_of(
    path: Path, declared: list[Parameter], overrides: dict[Path, dict[str, Any]]
) -> Settings | None:
    """Check a notebook's settings together, as its own cell will. None means that it has none."""
    defaults = {p.name: p.default for p in declared if p.notebook == path and p.is_setting}
    values = {name: overrides.get(path, {}).get(name, defaults[name]) for name in defaults}
    try:
        return Settings(**values) if values else None
    except ValueError as error:
        raise UsageError(str(error)) from None


def _expected_figures(source: Path, chosen: list[Path], make: dict[Path, list[str]]) -> list[str]:
    """The stored files whose names the chosen notebooks hold. The driver checks any others."""
    code = "".join(path.read_text("utf-8") for path in chosen)
    wanted = tuple(name for names in make.values() for name in names)
    expected = []
    for path in material.material_files(source, ["figures/**/*"]):
        name = path.relative_to(source / "figures").as_posix()
        is_named = f'"{name.removesuffix(path.suffix)}\\"' in code  # as a notebook's JSON has it
        if is_named and (not make or name.startswith(wanted)):
            expected.append(name)
    return expected


def _note(message: str) -> None:
    print(f"varnpf: note: {message}", file=sys.stderr)


def _check_flags(
    request: argparse.Namespace, source: Path, changed: set[str], out: Path | None
) -> None:
    """Refuse flags that cannot be used together, or on this source."""
    update = "--update-timings" if request.update_timings else None
    update = update or ("--update-notebooks" if request.update_notebooks else None)
    if request.make is not None and (update or request.article or request.only):
        other = update or ("--article" if request.article else "--only")
        raise UsageError(f"--make runs only some cells, so it cannot be used with {other}.")
    if changed and (update or request.article):
        raise UsageError(
            f"{update or '--article'} belongs to the default run, so it cannot be used with a "
            f"changed parameter ({', '.join(sorted(changed))})."
        )
    if update and out:
        raise UsageError(f"{update} writes beside the notebooks, so it takes no --out.")
    if request.update_timings and (material.PACKAGED.is_dir() or source != material.CLONE):
        raise UsageError("--update-timings needs a clone, and that clone's own notebooks.")
    if update and source == material.PACKAGED:
        raise UsageError("--update-notebooks needs a clone, or a copy named with --source.")
    if request.article and not (source / material.ARTICLE).exists():
        raise UsageError(f"--article needs {source / material.ARTICLE}, which is not there.")
    if request.article and not request.only and (update or request.paper):
        raise UsageError(f"--article runs no notebook. {update or '--paper'} builds it too.")
