"""Find the notebooks and pages, in a clone or in the installed package, and copy them out."""

import json
import os
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .errors import UsageError, suggestion
from .manifest import write_atomically

PACKAGE = Path(__file__).resolve().parent
PACKAGED = PACKAGE / "material"  # exists only in an installed wheel
CLONE = PACKAGE.parent  # otherwise the package lies in a clone

PAPER = ("01", "05", "06", "07")
"""The notebooks that write the paper's figures and tables, and the report on them."""

MAKEABLE = ("fig1", "fig2", "fig3", "fig4", "fig5", "table1", "table2", "table3")
"""What --make can ask for. Each is also the tag of the cells that it needs."""

ARTICLE = Path("article", "article.typ")
_MATERIAL = ("README.md", "notebooks/**/*", "docs/**/*", "figures/**/*", "article/**/*")
#: What a copy gets only if its pages link to it. Nothing here may hold an assignment's solutions.
LINKABLE = ("CONTRIBUTING.md", "CITATION.cff", "LICENSE", "benchmarks/*.py")
_CODE = ("varnpf/**/*.py", "varnpf_companion/**/*.py")


def default_source() -> Path:
    """Return the folder that holds README.md, notebooks/, docs/, figures/ and article/."""
    return PACKAGED if PACKAGED.is_dir() else CLONE


def find_notebooks(source: Path) -> list[Path]:
    """Return the numbered notebooks, in the order in which they run."""
    return sorted((source / "notebooks").glob("[0-9][0-9]_*.ipynb"))


def read_notebook(path: Path) -> dict[str, Any]:
    """Return a notebook's JSON, or say which file is not a notebook."""
    try:
        notebook = json.loads(path.read_bytes())
    except ValueError as error:
        raise UsageError(f"{path} is not a valid notebook: {error}") from error
    if not isinstance(notebook, dict) or not {"cells", "metadata"} <= notebook.keys():
        raise UsageError(f"{path} is not a valid notebook: it lacks cells or metadata.")
    return notebook


def select_notebooks(notebooks: list[Path], wanted: list[str]) -> list[Path]:
    """Return the notebooks named by number ("6", "06") or by name. No names selects them all."""
    if not wanted:
        return notebooks
    known = {name: path for path in notebooks for name in (path.stem[:2], path.stem, path.stem[3:])}
    chosen = set()
    for word in ",".join(wanted).split(","):
        name = Path(word.strip()).name.removesuffix(".ipynb")
        name = name.zfill(2) if name.isdigit() else name
        if name not in known:
            hint = "" if name.isdigit() else suggestion(name, known)
            names = ", ".join(path.stem for path in notebooks)
            raise UsageError(f"there is no notebook {word!r}.{hint} The notebooks are: {names}.")
        chosen.add(known[name])
    return sorted(chosen)


def tags_of(path: Path) -> set[str]:
    """Return all the tags of a notebook's cells."""
    return {
        tag for cell in read_notebook(path)["cells"] for tag in cell["metadata"].get("tags", [])
    }


def select_outputs(notebooks: list[Path], wanted: list[str]) -> dict[Path, list[str]]:
    """Return the notebooks that make the `wanted` figures and tables, and which each one makes."""
    names = []
    for word in re.findall(r"[^\s,]+", " ".join(wanted)):
        name = re.sub(r"[.-]", "", word.lower().partition("_")[0]).replace("figure", "fig")
        name = {"tablei": "table1", "tableii": "table2", "tableiii": "table3"}.get(name, name)
        if name not in MAKEABLE:
            hint = suggestion(name, MAKEABLE)
            raise UsageError(f"--make has no {word!r}.{hint} Choose from {', '.join(MAKEABLE)}.")
        names.append(name)
    if not names:
        raise UsageError(f"--make needs one or more of {', '.join(MAKEABLE)}.")
    made = {path: sorted(tags_of(path).intersection(names)) for path in notebooks}
    for name in names:
        if not any(name in its_names for its_names in made.values()):
            raise UsageError(
                f"no cell in {notebooks[0].parent} is tagged {name}. Notebooks copied from release "
                "0.2 or before have no such tags: run them with --only."
            )
    return {path: its_names for path, its_names in made.items() if its_names}


def copy_material(
    source: Path, folder: Path, answers: bool = True
) -> tuple[list[Path], list[Path]]:
    """Copy the notebooks, pages and figures, and the code that they link to, into a folder.

    Without `answers`, the cells tagged "answer" are left out.

    Returns
    -------
    copied, kept
        The new files, and those left alone because the folder has a different version of them.
    """
    copied, kept = [], []
    for name, original in files_of_a_copy(source).items():
        target = folder / name
        content = original.read_bytes()
        if original.suffix == ".ipynb" and not answers:
            content = _without_answers(read_notebook(original))
        if not target.exists():
            write_atomically(target, content)  # half a file would be kept by the next copy
            copied.append(target)
        elif target.read_bytes() != content:
            kept.append(target)
    return copied, kept


def files_of_a_copy(source: Path) -> dict[Path, Path]:
    """Return each path that a copy has, with the file from which it is made.

    The code is there to be read. It has no ``__init__.py``, and so hides no installed package.
    """
    files = {path.relative_to(source): path for path in material_files(source)}
    linkable = {path.relative_to(CLONE): path for path in material_files(CLONE, _CODE)}
    linkable |= {path.relative_to(source): path for path in material_files(source, LINKABLE)}
    unread = list(files)
    while unread:
        page = unread.pop()
        is_page = page.suffix in (".md", ".ipynb")
        text = files[page].read_text("utf-8", "replace") if is_page else ""
        for address in re.findall(r"\]\(([^()#\s]+)", text):
            name = Path(os.path.normpath(page.parent / address))
            if name in linkable and name not in files:
                files[name] = linkable[name]
                unread.append(name)
    return files


def _without_answers(notebook: dict[str, Any]) -> bytes:
    cells = [cell for cell in notebook["cells"] if "answer" not in cell["metadata"].get("tags", [])]
    return (json.dumps(notebook | {"cells": cells}, indent=1, ensure_ascii=False) + "\n").encode()


def copy_file(original: Path, target: Path) -> None:
    """Copy a file into a folder that may be new, without the permissions of a read-only install."""
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(original, target)


def make_writable_folder(folder: Path, advice: str) -> None:
    """Make a folder if need be, and raise `UsageError` unless a file can be written in it."""
    probe = folder / f".{os.getpid()}.probe"  # where Windows denies access, tempfile hangs
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise UsageError(f"cannot write to {folder}: {error.strerror}. {advice}") from error


def material_files(source: Path, patterns: Sequence[str] = _MATERIAL) -> list[Path]:
    """Return the files that match, apart from hidden ones."""
    return [
        path
        for pattern in patterns
        for path in sorted(source.glob(pattern))
        if path.is_file()
        and not any(part.startswith((".", "__")) for part in path.relative_to(source).parts)
    ]
