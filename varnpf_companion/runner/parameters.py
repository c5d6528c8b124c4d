"""Read the notebooks' ``parameters`` cells, and check the command line's values against them."""

import ast
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..errors import UsageError, suggestion
from ..material import read_notebook
from ..study import settings

PLACEMENT = ("jobs", "scheduler", "save_to")
"""Parameters that say where the work is done, and saved. They change no result."""

# Limits of the shared parameters. A standard error needs two runs.
_RANGES = {
    "seed": (0, math.inf),
    "runs": (2, 1_000_000),
    "repeats": (0, 1_000_000),
    "jobs": (-1024, 1024),
}
_WORDS = {"true": True, "false": False, "none": None, "null": None, "inf": math.inf}
_SWITCHES = {"yes": True, "on": True, "no": False, "off": False}
_EXPONENT = re.compile(r"[-+]?[\d.]+[eE][-+]?\d+")  # which YAML takes for text, as in 1e-3


@dataclass(frozen=True)
class Parameter:
    """One ``name = literal  # help`` line of a notebook's parameters cell."""

    notebook: Path
    name: str
    default: Any
    help: str
    is_setting: bool = False  # whether it is a field of `Settings`, and checked as one
    is_late: bool = False  # whether it stands after the cell that papermill overrides


def gathers_settings(path: Path) -> bool:
    """Return whether a notebook makes `Settings` of its own, and so can run under any."""
    return any("Settings(" in "".join(cell["source"]) for cell in read_notebook(path)["cells"])


def read_parameters(path: Path) -> list[Parameter]:
    """Return the parameters that a notebook declares."""
    cells = read_notebook(path)["cells"]
    # A notebook of one's own may have a `dt` or an `interval` that means something else.
    has_settings = gathers_settings(path)
    tagged = [cell for cell in cells if "parameters" in cell["metadata"].get("tags", [])]
    parameters = []
    for place, cell in enumerate(tagged):
        for name, default, help_text in _assignments("".join(cell["source"]), path):
            is_setting = has_settings and name in settings.NAMES
            parameters.append(Parameter(path, name, default, help_text, is_setting, place > 0))
    return parameters


def _assignments(source: str, path: Path) -> Iterator[tuple[str, Any, str]]:
    problem = f"the parameters cell of {path.name} may hold only `name = literal  # help` lines"
    try:
        for statement in ast.parse(source).body:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    line = source.splitlines()[(statement.end_lineno or 1) - 1]
                    after = line.encode()[statement.end_col_offset :].decode()
                    yield name, ast.literal_eval(value), after.strip().lstrip("# ")
                case _:
                    raise UsageError(problem)
    except (SyntaxError, ValueError) as error:
        raise UsageError(problem) from error


def injected_values(path: Path) -> dict[str, Any]:
    """Return the values that an earlier run of papermill left in a notebook."""
    values: dict[str, Any] = {}
    for cell in read_notebook(path)["cells"]:
        if "injected-parameters" in cell["metadata"].get("tags", []):
            source = "".join(cell["source"]).replace("float('inf')", "1e999")
            source = source.replace('float("inf")', "1e999")
            values |= {name: value for name, value, _ in _assignments(source, path)}
    return values


def read_parameters_file(path: Path) -> dict[str, str]:
    """Return the values in a YAML file of papermill's, each as the text that -p would be given."""
    form = 'Write a line such as `n_particles: 20` for each parameter, and a star in quotes: "*".'
    try:
        document = yaml.compose(path.read_bytes(), yaml.SafeLoader)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}.") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}," if mark else ""
        raise UsageError(f"{path}{place} is not valid YAML. {form}") from error
    if document is None or document.tag.endswith(":null"):
        return {}
    if not isinstance(document, yaml.MappingNode):
        raise UsageError(f"{path} does not give values by name. {form}")
    values: dict[str, str] = {}
    for key, node in document.value:
        place = f"{path}, line {key.start_mark.line + 1}"
        try:
            name = _as_written(key)
            text = _as_written(node)
        except RecursionError:
            raise UsageError(f"{place}: a value may not contain itself. {form}") from None
        if values.setdefault(name, text) != text:
            raise UsageError(f"{place}: {name} is given twice, with different values.")
    return values


def _as_written(node: yaml.Node, is_item: bool = False) -> str:
    """Return a value's own text. YAML would read 020 as 16, 3:30 as 210 and 1.10 as 1.1."""
    if isinstance(node, yaml.SequenceNode):
        return f"[{', '.join(_as_written(item, True) for item in node.value)}]"
    if isinstance(node, yaml.MappingNode):
        pairs = (f"{_as_written(key, True)}: {_as_written(each, True)}" for key, each in node.value)
        return f"{{{', '.join(pairs)}}}"
    kind = node.tag.rpartition(":")[2]
    if kind == "null":
        return "None"
    if kind == "float":
        return node.value.lower().replace(".inf", "inf")
    is_number = getattr(node, "style", None) is None and _EXPONENT.fullmatch(node.value)
    is_text = kind in ("str", "timestamp") and not is_number
    return repr(node.value) if is_item and is_text else node.value


def resolve(
    given: Iterable[tuple[str, str]], declared: list[Parameter]
) -> dict[Path, dict[str, Any]]:
    """Turn (name, text) pairs into, for each notebook, the values that differ from its defaults."""
    names = sorted({parameter.name for parameter in declared})
    values: dict[tuple[Path, str], Any] = {}
    overrides: dict[Path, dict[str, Any]] = {}
    for name, text in given:
        if name not in names:
            raise UsageError(
                f"there is no parameter {name!r}.{suggestion(name, names)} "
                f"The parameters are: {', '.join(names)}."
            )
        for parameter in (p for p in declared if p.name == name):
            value = parse_value(text, parameter)
            if values.setdefault((parameter.notebook, name), value) != value:
                raise UsageError(f"{name} is given twice, with different values.")
            if value != _default_of(parameter):
                if parameter.is_late:
                    raise UsageError(
                        f"{parameter.notebook.name} sets {name} in a second cell tagged "
                        "parameters, which would undo your value. Move that line to the first."
                    )
                overrides.setdefault(parameter.notebook, {})[name] = value
    return overrides


def _default_of(parameter: Parameter) -> Any:
    if parameter.is_setting:
        return parse_value(str(parameter.default), parameter)
    return _as_lists(parameter.default)


def parse_value(text: str, parameter: Parameter) -> Any:
    """Return what a text means as a value of the parameter, whose default shows its type."""
    name, default = parameter.name, _as_lists(parameter.default)
    if parameter.is_setting:
        try:
            return _as_lists(settings.parse(name, text))
        except ValueError as error:
            raise UsageError(str(error)) from None
    if isinstance(default, str):
        return text
    try:
        value = _as_lists(ast.literal_eval(_Words().visit(ast.parse(text.strip(), mode="eval"))))
    except (SyntaxError, ValueError, TypeError):
        value = text
    if name == "scheduler":
        return settings.optional_text(text)
    if default is None:
        return value
    try:
        return _convert(value, default, name)
    except ValueError:
        expected = _describe(default, name)
        raise UsageError(f"{name} must be {expected}, got {text!r}.") from None


class _Words(ast.NodeTransformer):
    """Read a bare word as the constant that it names (false, None), or else as text."""

    def visit_Name(self, node: ast.Name) -> ast.Constant:
        return ast.Constant(_WORDS.get(node.id.lower(), node.id))


def _as_lists(value: Any) -> Any:
    """papermill passes lists on as lists, but would turn tuples into text."""
    return [_as_lists(item) for item in value] if isinstance(value, list | tuple) else value


def _convert(value: Any, default: Any, name: str) -> Any:
    """Return the value in the type of the default. Raise ValueError if it does not fit."""
    if isinstance(default, list) and isinstance(value, list) and value:
        example = _example(default)
        return value if example is None else [_convert(item, example, name) for item in value]
    if isinstance(default, bool) and isinstance(value, str):
        value = _SWITCHES.get(value.lower(), value)
    if type(default) in (int, float) and type(value) in (int, float):
        low, high = _limits(default, name)
        is_whole = isinstance(value, int) or value.is_integer()
        fits = low <= value <= high and (is_whole or isinstance(default, float))
        if fits and (name, value) != ("jobs", 0):
            return type(default)(value)
    elif type(value) is type(default) and not isinstance(default, list):
        return value
    raise ValueError(value)


def _example(default: list) -> Any:
    """The item that stands for all of a list's items: the least, if they are numbers."""
    kinds = set(map(type, default))
    if kinds == {int}:
        return min(default)
    if kinds and kinds <= {int, float}:
        return 0.0  # a vector, whose components may have either sign
    return default[0] if len(kinds) == 1 else None


def _limits(default: float, name: str) -> tuple[float, float]:
    """A positive default marks a count or a scale, which cannot go negative."""
    if name in _RANGES:
        return _RANGES[name]
    if isinstance(default, int):
        return (min(default, 1) if default >= 0 else -math.inf), math.inf
    return (0 if default > 0 else -math.inf), math.inf


def _describe(default: Any, name: str) -> str:
    if isinstance(default, bool):
        return "true or false"
    if isinstance(default, list):
        example = _example(default)
        each = "" if example is None else f", each item {_describe(example, name)}"
        return f"a list such as {default}{each}"
    if not isinstance(default, int | float):
        return f"a {type(default).__name__} such as {default!r}"
    if name == "jobs":
        return f"a number of processes from 1 to {_RANGES[name][1]}, or -1 for all cores"
    low, high = _limits(default, name)
    kind = "a whole number" if isinstance(default, int) else "a number"
    if math.isfinite(high):
        return f"{kind} from {low} to {high:,}"
    return f"{kind} of at least {low}" if math.isfinite(low) else kind
