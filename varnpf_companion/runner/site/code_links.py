"""Find the code that a link names, and write the API page's entries.

A link such as ``[`reference.advect`](../varnpf/reference.py)`` opens the file on a code host. On
the site it leads to that function's lines, which are looked up at each build.
"""

import ast
import functools
import re
from pathlib import Path

import varnpf

from ...material import PACKAGE

#: The code that ran, wherever it is installed.
PACKAGES = {"varnpf": Path(varnpf.__file__).parent, "varnpf_companion": PACKAGE}

_API_ROW = re.compile(r"(?m)^\| \[(?P<text>`[\w.]+`)\]\(\.\./(?P<path>varnpf[\w/]+\.py)\)")


def installed(name: Path) -> Path | None:
    """Return where a path of the repository is, if it lies in one of the packages."""
    if name.parts and name.parts[0] in PACKAGES:
        return PACKAGES[name.parts[0]].joinpath(*name.parts[1:])
    return None


def module_of(name: Path) -> str:
    """Return the module's name for a path such as varnpf/weak/filter.py."""
    return ".".join(name.with_suffix("").parts).removesuffix(".__init__")


def name_in_file(text: str, file: Path) -> str:
    """Return the name that a link's text gives within `file`, or "" if it means the whole file."""
    code = re.fullmatch(r"`(\w+(?:\.\w+)*)`", text)
    if not code or code[1].endswith(".py"):
        return ""
    parts = code[1].split(".")
    for prefix in ("vp", *file.with_suffix("").parts):
        if parts[:1] == [prefix] and (len(parts) > 1 or not _definition(file, prefix)):
            del parts[0]
    return ".".join(parts)


def lines_address(file: Path, name: str, equation: str | None) -> str | None:
    """Return the end of an address that marks the lines of `name`, or None if `file` lacks it.

    If comments such as ``# eq. (9)`` single out lines for `equation`, only those are marked.
    """
    node = _definition(file, name)
    if node is None:
        return None
    first = min(part.lineno for part in [node, *getattr(node, "decorator_list", [])])
    lines = _text(file).splitlines()
    numbers = range(first, (node.end_lineno or first) + 1)
    comment = re.compile(rf"\S  # .*[Ee]q\. \({equation}\)")
    marked = [str(number) for number in numbers if comment.search(lines[number - 1])]
    return f"?mark={','.join(marked) or f'{first}-{numbers[-1]}'}#L{first}"


def with_api_entries(page: str) -> str:
    """Follow each section of the API page with the docstrings of the names that its rows list."""
    sections = []
    for section in re.split(r"(?m)^(?=## )", page):
        entries = ""
        for row in list(_API_ROW.finditer(section)):
            file = Path(row["path"])
            name = name_in_file(row["text"], file)
            node = _definition(file, name)
            if node is None:  # it stays a link to the file, and is reported as any other is
                continue
            module = "varnpf" if row["text"].startswith("`vp.") else module_of(file)
            kind = "class" if isinstance(node, ast.ClassDef) else "function"
            entries += f".. auto{kind}:: {module}.{name}\n\n"
            section = section.replace(row[0], f'| <a href="#{module}.{name}">{row["text"]}</a>')
        sections.append(f"{section}\n```{{eval-rst}}\n{entries}```\n\n" if entries else section)
    return "".join(sections)


def _definition(file: Path, name: str) -> ast.stmt | None:
    """The statement that defines a function, class, method or constant."""
    body = _statements(_text(file))
    node = None
    for part in name.split("."):
        node = next((statement for statement in body if _defined_by(statement) == part), None)
        body = getattr(node, "body", [])
    return node


def _defined_by(statement: ast.stmt) -> str | None:
    match statement:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return name
        case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
            return name
    return None


def _text(file: Path) -> str:
    path = installed(file)
    return path.read_text("utf-8") if path and path.is_file() else ""


@functools.cache
def _statements(code: str) -> list[ast.stmt]:
    return ast.parse(code).body
