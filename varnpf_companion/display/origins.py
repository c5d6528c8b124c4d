"""Remember under which settings each of a notebook's variables was computed.

Cells can be run in any order, so a table may be drawn from a study that ran under other settings,
another seed or another number of runs. One rule catches that in any notebook: whatever a cell
assigns has the origins of all that the cell reads.
"""

import ast
import contextlib
import dis
import re
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

from IPython.core.getipython import get_ipython

from ..study.settings import Settings, as_text, listed

#: For each (parameter, value) that went into something, the first variable that it went into.
Origin = dict[tuple[str, str], str | None]

_TIMER = re.compile(r"(?m)\A\s*%%(?:time|capture|prun)\b.*|%time +")  # these run the code they get


class Cell(NamedTuple):
    """The variables that a cell reads before it assigns them, and those that it assigns."""

    reads: set[str]
    assigns: set[str]
    is_literal: bool = False  # whether it only has lines such as `seed = 0`


def follow(label: Mapping[str, Any], variable: str | None) -> None:
    """From now on, results are to bear this `label`. `variable` holds the notebook's `Settings`."""
    shell: Any = get_ipython()
    if shell:
        if not hasattr(shell, "varnpf_origins"):
            shell.varnpf_origins = _Follower(shell)
        shell.varnpf_origins.announce(label, variable)


def mixture() -> str:
    """Say what the running cell reads that was computed under another label, if anything."""
    follower = getattr(get_ipython(), "varnpf_origins", None)
    return follower.mixture() if follower else ""


class _Follower:
    """The origins of the variables in one kernel."""

    def __init__(self, shell: Any) -> None:
        self.shell = shell
        self.origins: dict[str, Origin] = {}
        self.label: dict[str, str] = {}
        self.declared: dict[str, str] = {}  # the label's variables, as they were when it was given
        self.variable: str | None = None
        self.cell = Cell(set(), set())
        self.before: dict[str, Any] = dict(shell.user_ns)
        self.contents: dict[str, list[Any]] = {}
        self.is_announcing = False
        shell.events.register("pre_run_cell", self.start_cell)
        shell.events.register("post_run_cell", self.end_cell)

    def announce(self, label: Mapping[str, Any], variable: str | None) -> None:
        variables = self.shell.user_ns
        self.label = {name: as_text(value) for name, value in label.items()}
        self.declared = {name: as_text(variables[name]) for name in label if name in variables}
        self.variable = variable
        self.is_announcing = True
        for name in self.declared:
            self.origins[name] = {(name, self.label[name]): None}

    def start_cell(self, info: Any) -> None:
        variables = self.shell.user_ns
        source = self.shell.transform_cell(_TIMER.sub("", info.raw_cell))
        self.cell = read_cell(source, variables)
        self.before = dict(variables)
        self.contents = {name: _items(variables.get(name)) for name in self.cell.reads}
        self.is_announcing = False

    def end_cell(self, result: Any) -> None:
        variables = self.shell.user_ns
        origin = self._origin_of_cell()
        # A cell that was interrupted has left the old value in whatever it did not reach.
        made = set(self.cell.assigns) if result is not None and result.success else set()
        made |= {name for name, value in variables.items() if value is not self.before.get(name)}
        for name in made & variables.keys():
            if name in self.declared and (self.is_announcing or self.cell.is_literal):
                value = as_text(variables[name])
                value = self.label[name] if value == self.declared[name] else value
                self.origins[name] = {(name, value): None}
            elif not isinstance(variables[name], ModuleType):
                self.origins[name] = _gone_into(name, origin)
        for name, items in self.contents.items():  # a list or a dictionary that has been added to
            if name not in made and [*map(id, items)] != [*map(id, _items(variables.get(name)))]:
                self.origins[name] = _gone_into(name, origin) | self.origins.get(name, {})
        self.cell = Cell(set(), set())
        self.before = {}
        self.contents = {}

    def mixture(self) -> str:
        stale = {
            pair: variable
            for pair, variable in self._origin_of_cell().items()
            if self.label.get(pair[0], pair[1]) != pair[1]
        }
        if not stale:
            return ""
        made = sorted({f"`{variable}`" for variable in stale.values() if variable})
        then = dict(stale.keys())
        now = {name: self.label[name] for name in then}
        source = f"{', '.join(made)}, computed with " if made else ""
        return (
            f"This cell uses {source}{listed(then)}, but the notebook's results are labelled "
            f"{listed(now)}. Run the cells again in order, from the first cell of code."
        )

    def _origin_of_cell(self) -> Origin:
        origin: Origin = {}
        for name in sorted(self.cell.reads - {self.variable}):
            origin = self.origins.get(name, {}) | origin
        settings = self.shell.user_ns.get(self.variable)
        if self.variable in self.cell.reads | self.cell.assigns and isinstance(settings, Settings):
            pairs = [(name, as_text(value)) for name, value in asdict(settings).items()]
            origin = dict.fromkeys(pairs) | origin
        return (dict.fromkeys(self.label.items()) | origin) if self.is_announcing else origin


def _gone_into(name: str, origin: Origin) -> Origin:
    return {pair: first or name for pair, first in origin.items()}


def _items(value: Any) -> list[Any]:
    if type(value) is dict:
        return list(value.values())
    return list(value) if type(value) is list else []


def read_cell(source: str, variables: Mapping[str, Any]) -> Cell:
    """Return what a cell reads, itself or through the notebook's functions among `variables`."""
    try:
        tree = ast.parse(source)
        code = compile(tree, "<cell>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)
    except (SyntaxError, ValueError):  # then it will not run either
        return Cell(set(), set())

    reads: set[str] = set()
    assigns: set[str] = set()
    used: set[str] = set()
    defined: dict[str, list[CodeType]] = {}
    for instruction in dis.get_instructions(code):
        value = instruction.argval
        if instruction.opname in ("STORE_NAME", "STORE_GLOBAL"):
            assigns.add(value)
        elif instruction.opname in ("LOAD_NAME", "LOAD_GLOBAL"):
            used.add(value)
            reads |= {value} - assigns
        elif isinstance(value, CodeType):
            defined.setdefault(value.co_name, []).append(value)

    # A function reads its globals when it is called, and a comprehension or a lambda at once.
    waiting = used | {name for name in defined if name.startswith("<")}
    seen = set()
    while waiting:
        seen.add(name := waiting.pop())
        bodies = defined.get(name, [])
        if name not in assigns:
            bodies = [*bodies, *_bodies(variables.get(name))]
        mentioned = {each for body in bodies for each in _globals(body)}
        reads |= mentioned - assigns
        waiting |= mentioned - seen
    return Cell(reads, assigns, all(map(_is_literal, tree.body)))


def _bodies(value: Any) -> list[CodeType]:
    """The code of a notebook's function, or of the methods of its class."""
    kind = value if isinstance(value, type) else type(value)
    members = [value, *(vars(kind).values() if kind.__module__ == "__main__" else ())]
    functions = [each for each in members if isinstance(each, FunctionType)]
    return [each.__code__ for each in functions if each.__module__ == "__main__"]


def _globals(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
        elif isinstance(instruction.argval, CodeType):
            yield from _globals(instruction.argval)


def _is_literal(statement: ast.stmt) -> bool:
    with contextlib.suppress(ValueError, TypeError):
        if isinstance(statement, ast.Assign):
            ast.literal_eval(statement.value)
            return True
    return False
