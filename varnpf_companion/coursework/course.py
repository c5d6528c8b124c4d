"""An nbgrader course folder: the instructor's notebooks, and the sheets made from them."""

import hashlib
import logging
import os
import re
import shutil
import sysconfig
import tempfile
import warnings
from pathlib import Path
from typing import Any

import nbformat
from nbgrader.converters import GenerateAssignment, NbGraderException
from nbgrader.coursedir import CourseDirectory
from nbgrader.preprocessors import SaveCells
from traitlets.config import Config, PyFileConfigLoader

from ..errors import RunError, UsageError
from ..manifest import write_atomically
from ..material import (
    copy_file,
    default_source,
    make_writable_folder,
    material_files,
    read_notebook,
)

SETTINGS = "nbgrader_config.py"


def write_assignments(folder: Path) -> None:
    """Copy our assignments to `folder`/instructor, and make `folder`/student from what is there."""
    ours = default_source() / "assignments"
    if not ours.is_dir() and not (folder / "instructor").is_dir():
        raise UsageError(
            "the site's wheel has no assignments, as they hold solutions. Use a clone."
        )
    make_writable_folder(folder, "Choose another folder.")
    for original in material_files(ours, ["**/*"]):
        name = original.relative_to(ours)
        target = folder / (name if original.name == SETTINGS else "instructor" / name)
        if not target.exists():
            copy_file(original, target)
        elif target.read_bytes() != original.read_bytes():
            print(f"Kept your version of {target}")

    sources, settings, files = find_sources(folder), read_settings(folder), {}
    for assignment, source in sources.items():
        for file, content in make_handout(source, settings).items():
            is_sheet = file == source.name
            files[folder / "student" / assignment / file] = (
                _stamped(content) if is_sheet else content
            )
    for target in files:
        if target.suffix == ".ipynb" and target.exists() and _was_edited(target):
            raise UsageError(f"{target} has been edited and would be lost. Move it away first.")
    for target, content in files.items():
        write_atomically(target, content)
    print(f"To hand out ({', '.join(sources)}): {folder / 'student'}")
    print(f"Solutions, tests and rubrics: {folder / 'instructor'}")


def find_sources(folder: Path) -> dict[str, Path]:
    """Return the instructor's notebook of each assignment, by the name of its folder."""
    sources: dict[str, Path] = {}
    for path in material_files(folder, ["instructor/*/*.ipynb"]):
        read_notebook(path)
        if sources.setdefault(path.parent.name, path) != path:
            raise UsageError(f"{path.parent} holds several notebooks. An assignment has one.")
    if not sources or not (folder / SETTINGS).is_file():
        raise UsageError(f"{folder} is not a folder that `varnpf --assignments` wrote.")
    return sources


def read_settings(folder: Path) -> Config:
    """Return the course's settings for nbgrader."""
    try:
        return PyFileConfigLoader(SETTINGS, path=str(folder)).load_config()
    except Exception as error:
        raise UsageError(f"{folder / SETTINGS} cannot be read: {error!r}") from error


def make_handout(source: Path, settings: Config) -> dict[str, bytes]:
    """Return an assignment's files by name: its data, and its sheet, which has no solution."""
    steps = GenerateAssignment(config=settings).preprocessors
    steps = [step for step in steps if step is not SaveCells]
    with tempfile.TemporaryDirectory(prefix="varnpf-") as temporary:
        add_assignment(source, Path(temporary), settings, no_database=True, preprocessors=steps)
        folder = Path(temporary, "student", safe_name(source.parent.name))
        files = material_files(folder, ["**/*"])
        return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def make_sheet(source: Path, settings: Config) -> nbformat.NotebookNode:
    """Return the sheet of an assignment, with an id for each cell."""
    sheet = nbformat.reads(make_handout(source, settings)[source.name].decode(), as_version=4)
    if sheet.nbformat_minor < 5:
        sheet.nbformat_minor = 5
        for index, cell in enumerate(sheet.cells):
            cell.id = f"{digest(source.name)}-{index}"
    return sheet


def safe_name(name: str) -> str:
    """Return a name for nbgrader, which strips it, forbids a + and takes it as a file pattern.

    A full stop in front would hide the folder of that name.
    """
    plain = re.sub(r'^\.|[\[\]*?+/\\:<>|"]', "_", name.strip())[:80]
    return plain if plain == name else f"{plain}-{digest(name)[:4]}"


def add_assignment(source: Path, root: Path, settings: Config, **options: Any) -> None:
    """Copy an assignment into the course at `root`, and enter its tests in the gradebook."""
    assignment = source.parent.name
    course = CourseDirectory(root=str(root), config=settings)
    course.assignment_id = safe_name(assignment)
    shutil.copytree(source.parent, root / "instructor" / course.assignment_id, dirs_exist_ok=True)
    log = logging.Logger("nbgrader")
    log.addHandler(errors := _LastLines())
    # nbgrader calls alembic by name, and this Python's environment need not be the active one.
    programs, path = sysconfig.get_path("scripts"), os.environ.get("PATH", "")
    if not path.startswith(programs):
        os.environ["PATH"] = programs + os.pathsep + path
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="nbgrader")  # about its use of SQLAlchemy
            GenerateAssignment(course, config=settings, log=log, force=True, **options).start()
    except NbGraderException as error:
        reason = errors.lines[1] if len(errors.lines) > 1 else error
        advice = " Mark it into a new --out." if "submissions associated" in str(reason) else ""
        raise RunError(f"nbgrader failed on {assignment}: {reason}.{advice}") from error


class _LastLines(logging.Handler):
    """The last line of each error. nbgrader logs a headline, and then the traceback."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines += record.getMessage().strip().splitlines()[-1:]


def digest(*parts: object) -> str:
    """Return a fingerprint, by which a later run can tell whether the parts have changed."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def assignment_digest(source: Path, settings_file: Path) -> str:
    """Return a fingerprint of all that a mark depends on, apart from the hand-in."""
    cells = read_notebook(source)["cells"]
    parts: list[object] = [("".join(c["source"]), c["metadata"].get("nbgrader")) for c in cells]
    parts.append(settings_file.read_bytes())
    for folder, subfolders, names in os.walk(source.parent, followlinks=True):
        subfolders[:] = sorted(set(subfolders) - {".ipynb_checkpoints", "__pycache__"})
        for path in (Path(folder, name) for name in sorted(names) if name != ".DS_Store"):
            if path.suffix != ".ipynb":
                with path.open("rb") as file:
                    content = hashlib.file_digest(file, "sha256").hexdigest()
                parts.append((path.relative_to(source.parent).as_posix(), content))
    return digest(*parts)


def _cells_digest(notebook: Any) -> str:
    return digest(*("".join(cell["source"]) for cell in notebook["cells"]))


def _stamped(content: bytes) -> bytes:
    sheet = nbformat.reads(content.decode(), as_version=4)
    sheet.metadata.varnpf = {"blank": _cells_digest(sheet)}
    return (nbformat.writes(sheet) + "\n").encode()


def _was_edited(path: Path) -> bool:
    sheet = read_notebook(path)
    return sheet["metadata"].get("varnpf", {}).get("blank") != _cells_digest(sheet)
