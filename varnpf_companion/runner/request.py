"""Read and check what --compare, --problem, --sweep and --tune ask for, before any work."""

import argparse
import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import UsageError, suggestion
from ..study import contenders, tuning
from ..study.comparisons import Comparison
from ..study.settings import NAMES, Settings, parse
from . import arguments
from .parameters import Parameter, parse_value
from .plan import check_scheduler, given_and_out

_FLAGS = (
    *("compare", "problem", "tune", "sweep", "out", "parameter", "parameters_file", "fresh"),
    *("no_site", "source", "seed", "quick", "runs", "jobs", "scheduler"),
)


@dataclass(frozen=True)
class Request:
    """A checked request. Without --sweep its `grid` is empty, and has a single point."""

    points: list[dict[str, Any]]
    comparisons: list[Comparison]  # one for each point
    grid: dict[str, list[Any]]
    given: dict[str, Any]  # the parameters that flags and files set, without any Name.option
    out: Path | None


def read(flags: argparse.Namespace, declared: list[Parameter]) -> Request:
    """Return the request, or raise `UsageError`. `declared` are the parameters that it may set."""
    arguments.refuse_other_flags(flags, "sweep" if flags.sweep else "compare", *_FLAGS)
    texts, out = given_and_out(flags)
    given, options = _read_parameters(texts, {each.name: each for each in declared})
    with _as_usage_error():
        grid = _read_grid("--sweep", flags.sweep or [])
        tune = _read_grid("--tune", flags.tune or [])
        _refuse_repeats(grid, tune, dict(flags.parameter))
        tuning.refuse_too_many(math.prod(map(len, [*grid.values(), *tune.values()])))

        # A name may hold spaces, but commas only part the names.
        names = [name.strip() for word in flags.compare or [] for name in word.split(",")]
        given["filters"] = [name for name in names if name]
        if flags.problem is not None:
            given["problem"] = flags.problem
        if given.get("problem") == "ocean":
            names_here = {each.name for each in declared} - grid.keys()
            usual = contenders.OCEAN_DEFAULTS
            given = {name: usual[name] for name in usual if name in names_here} | given
        if options:
            given["options"] = options
        if tune:
            given["tune"] = tune
        values = {each.name: each.default for each in declared} | given
        points = tuning.combinations(grid)
        comparisons = [_comparison_at(point, values, given) for point in points]
    if values["scheduler"]:
        check_scheduler(values["scheduler"])
    return Request(points, comparisons, grid, given, out)


def try_briefly(request: Request) -> None:
    """Raise `UsageError` if a filter refuses the problem."""
    with _as_usage_error():
        for each in request.comparisons:
            each.try_briefly()


@contextlib.contextmanager
def _as_usage_error() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise UsageError(str(error)) from None


def _comparison_at(
    point: dict[str, Any], values: dict[str, Any], given: dict[str, Any]
) -> Comparison:
    problem = values.get("problem", "lorenz63")
    contenders.problem_of(problem, Settings())
    contenders.refuse_other_settings(problem, [*given, *point])
    settings = {name: value for name, value in (values | point).items() if name in NAMES}
    settings["dt"] = contenders.step_for(problem, settings.get("dt", Settings.dt))
    comparison = Comparison(
        Settings(**settings),
        values["filters"],
        problem,
        {key: point.get(key, value) for key, value in values.get("options", {}).items()},
        values.get("tune", {}),
    )
    return comparison.at(point) if point else comparison


def _read_parameters(
    texts: list[tuple[str, str]], declared: dict[str, Parameter]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the values of the parameters, and those of each ``Name.option``."""
    given = {}
    options = {}
    for name, text in texts:
        if dict(texts)[name] != text:
            raise UsageError(f"{name} is given twice, with different values.")
        if "." in name:
            options[name] = _option_value(text)
        elif name in declared and name != "filters":
            given[name] = parse_value(text, declared[name])
        else:
            known = [each for each in declared if each != "filters"]
            raise UsageError(
                f"there is no parameter {name!r}.{suggestion(name, known)} Give one filter's "
                f"option as Name.{name}. The parameters are: {', '.join(known)}."
            )
    return given, options


def _option_value(text: str) -> Any:
    """An option has no default here to show its type, so its text must."""
    with contextlib.suppress(ValueError):
        return int(text)
    with contextlib.suppress(ValueError):
        return float(text.replace("−", "-"))
    return parse_value(text, Parameter(Path(), "option", None, ""))


def _read_grid(flag: str, lines: list[list[str]]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for name, *words in lines:
        if name in grid:
            raise UsageError(f"{flag} has {name} twice. Give all its values at once.")
        if flag == "--sweep" and name not in NAMES and "." not in name:
            raise UsageError(
                f"there is no setting {name!r} to sweep.{suggestion(name, NAMES)} Give one "
                f"filter's option as Name.{name}. The settings are: {', '.join(NAMES)}."
            )
        values = []
        for text in _split(flag, name, " ".join(words)):
            value = _setting_value(name, text) if name in NAMES else _option_value(text)
            if value not in values:
                values.append(value)
        grid[name] = values
    return grid


def _setting_value(name: str, text: str) -> Any:
    try:
        return parse(name, text)
    except ValueError as error:
        hint = ' In a sweep, put three numbers in brackets: "7,(1,2,20)".'
        raise UsageError(f"{error}{hint if name == 'initial_condition' else ''}") from None


def _split(flag: str, name: str, text: str) -> list[str]:
    """Split a list of values, unless a comma in it may be a decimal point."""
    if name != "initial_condition":  # whose three numbers stand in brackets
        text = text.strip("[]() ")
    item = r"[\[(].*?[\])]|[^\s,;]+"
    items = re.findall(item, text)
    if not items:
        raise UsageError(f"{flag} {name} needs values, as in: {flag} interval 0.25,0.5,1")
    gaps = set(re.split(item, text)[1:-1])
    is_mixed = len({gap.strip() for gap in gaps}) > 1 or (len(gaps) > 1 and "." not in text)
    if re.search(r"\d,\d", re.sub(r"[\[(].*?[\])]", "", text)) and is_mixed:
        raise UsageError(
            f"{flag} {name} {text!r} may hold decimal commas. Write each number with a point, "
            "and put only commas between them, as in: 1.5,2.5"
        )
    return items


def _refuse_repeats(grid: dict[str, Any], tune: dict[str, Any], fixed: dict[str, str]) -> None:
    """A value that -p fixes may also be tuned: it is then that of the untuned filter."""
    for name in grid:
        if name in fixed or name in tune:
            other = "-p" if name in fixed else "--tune"
            raise UsageError(f"{name} is given twice, by --sweep and by {other}.")
