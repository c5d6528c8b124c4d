"""Find the filters and the problem of a comparison by the names that a user gives them."""

import contextlib
import difflib
import inspect
import os
from collections.abc import Iterable, Mapping
from typing import Any

import varnpf as vp

from .. import ocean, rivals
from . import userfiles
from .settings import KINDS, NAMES, OPTIONS, Settings, options_of, parse, settings_taken_by
from .trials import ring_state
from .tuning import with_options

#: The command runs a notebook in a temporary folder. This variable names the user's own.
WORKING = "VARNPF_WORKING"

_BUILT_IN = {
    name: kind
    for module in (vp, rivals)
    for name, kind in vars(module).items()
    if inspect.isclass(kind) and issubclass(kind, vp.Filter) and not name.startswith("_")
}
_ANY_PROBLEMS = ("n_particles", "interval", "final_time", *OPTIONS)
_LORENZ96S = (*_ANY_PROBLEMS, "dt", "observation_variance", "prior_variance", "diffusion_scale")

#: What the command gives the ocean in place of the paper's values: a short study, and a point in
#: its jet to draw.
OCEAN_DEFAULTS = {
    "interval": 0.2,
    "final_time": 1.0,
    "sensitivity": "adjoint",
    "runs": 6,
    "component": 472,
}

#: A filter's class, or a filter that is ready.
Contender = type[vp.Filter] | vp.Filter


def named(given: str | Iterable[str] | Mapping[str, Contender]) -> dict[str, Contender]:
    """Return the paper's three filters, and then those that are `given`, by name."""
    if isinstance(given, str):  # as papermill's -p passes it
        given = given.replace(",", " ").split()
    pairs = given.items() if isinstance(given, Mapping) else map(_find_filter, given)
    found: dict[str, Contender] = dict(KINDS)
    for name, each in pairs:
        if not isinstance(each, vp.Filter) and not (
            inspect.isclass(each) and issubclass(each, vp.Filter)
        ):
            raise ValueError(
                f"{name} is no filter. Name a subclass of vp.Filter, or an instance of one."
            )
        if name in found:
            raise ValueError(f"two filters are named {name}. Rename one, or leave it out.")
        found[name] = each
    return found


def _find_filter(spec: str) -> tuple[str, Any]:
    if spec in _BUILT_IN or spec in KINDS:
        return spec, (_BUILT_IN | KINDS)[spec]
    if ":" not in spec and not spec.endswith(".py"):
        raise ValueError(
            f"there is no filter {spec!r}.{_hint(spec, _BUILT_IN)} Name one of your own as "
            f"mine.py:Name, or choose from {', '.join(_BUILT_IN)}."
        )
    return spec.rpartition(":")[2].strip(), _load(spec)


def _load(spec: str) -> Any:
    with contextlib.chdir(os.environ.get(WORKING) or "."):
        return userfiles.load(spec)


def options_in(contender: Contender) -> dict[str, Any]:
    """Return the options of a filter or its class, with their defaults."""
    kind = contender if inspect.isclass(contender) else type(contender)
    return {"n_particles": 1} | options_of(kind)


def has_option(contender: Contender, option: str) -> bool:
    """Return whether an option that is given without a filter's name is meant for this filter."""
    kind = contender if inspect.isclass(contender) else type(contender)
    return option in (settings_taken_by(kind) if option in NAMES else options_of(kind))


def read_option(key: str, value: Any, filters: Mapping[str, Contender]) -> tuple[str, str, Any]:
    """Check ``Name.option`` and its value, and return the name, the option and the value."""
    name, _, option = key.rpartition(".")
    if name not in filters:
        raise ValueError(
            f"{key} names no filter of this comparison.{_hint(name, filters)} They are: "
            f"{', '.join(filters)}. Add any other with --compare."
        )
    known = options_in(filters[name])
    if option not in known:
        fix = _hint(option, known)
        if hasattr(filters[name], option):
            fix = " To make it one, put @dataclass(frozen=True) above the class, and annotate it."
        raise ValueError(
            f"{name} has no option {option!r}.{fix} Its options are: {', '.join(known)}."
        )
    default = known[option]
    is_flag = isinstance(default, bool)
    if isinstance(default, int | float) and not (value is None and option in OPTIONS):
        if not isinstance(value, int | float) or isinstance(value, bool) != is_flag:
            expected = "true or false" if is_flag else "a number"
            raise ValueError(f"{key} must be {expected}, got {value!r}.")
        if isinstance(default, float):
            value = float(value)
    elif option in OPTIONS and has_option(filters[name], option):
        value = parse(option, value)
    return name, option, value


def build(name: str, contender: Contender, settings: Settings, /, **options: Any) -> vp.Filter:
    """Return a class built by `Settings.build`, or an instance as it is, but for the `options`."""
    try:
        if isinstance(contender, vp.Filter):
            return with_options(contender, options) if options else contender
        return settings.build(contender, **options)
    except TypeError as error:
        raise ValueError(
            f"{name} cannot be built ({error}). Give each of its options a default, or a value, "
            f"as in: -p {name}.OPTION VALUE"
        ) from error
    except Exception as error:
        raise ValueError(f"{name}: {error}") from error


def problem_of(problem: str | vp.Problem, settings: Settings) -> vp.Problem:
    """Return "lorenz63" or "lorenz96" with the `settings`, or any other problem as it is."""
    if problem == "lorenz63":
        return settings.problem()
    if problem == "lorenz96":
        model = vp.lorenz96(40, diffusion=settings.diffusion_scale)
        observer = vp.Observer(settings.observation_variance)
        return vp.Problem(model, observer, ring_state(40), settings.prior_variance, settings.dt)
    if problem == "ocean":
        return ocean.problem()
    if isinstance(problem, str) and ":" not in problem and not problem.endswith(".py"):
        raise ValueError(
            f"there is no problem {problem!r}. Choose lorenz63, lorenz96 or ocean, or name a "
            "vp.Problem of your own as mine.py:name."
        )
    found = _load(problem) if isinstance(problem, str) else problem
    if not isinstance(found, vp.Problem):
        raise ValueError(
            f"{problem} is no vp.Problem, but a {type(found).__name__}. Name a variable that "
            "holds one, as after: pendulum = vp.Problem(...)"
        )
    return found


def settings_of(problem: str | vp.Problem) -> tuple[str, ...]:
    """Return the settings that apply to a problem."""
    if problem == "lorenz63":
        return NAMES
    return _LORENZ96S if problem == "lorenz96" else _ANY_PROBLEMS


def refuse_other_settings(problem: str | vp.Problem, names: Iterable[str]) -> None:
    """Raise `ValueError` for a setting that would have no effect on this problem."""
    for name in names:
        if name in NAMES and name not in settings_of(problem):
            raise ValueError(
                f"{name} does not apply to the problem {name_of(problem)}. Leave it out, and set "
                "it in a vp.Problem of your own."
            )


def step_for(problem: str | vp.Problem, dt: Any) -> Any:
    """Return the setting `dt`. A user's problem has its own, against which the rest are checked."""
    if "dt" in settings_of(problem):
        return dt
    own = problem_of(problem, Settings()).dt
    if parse("dt", dt) not in (own, Settings.dt):
        refuse_other_settings(problem, ["dt"])
    return own


def name_of(problem: str | vp.Problem) -> str:
    """Return a problem's name, for a caption."""
    if not isinstance(problem, str):
        return "of your own"
    return problem.rpartition(":")[2]


def _hint(word: str, choices: Iterable[str]) -> str:
    by_lower_case = {each.lower(): each for each in choices}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[close[0]]}?" if close else ""
