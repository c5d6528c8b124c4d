"""Where a notebook's files go, and which settings they are labelled with.

The `varnpf` command names the folders in the environment. Under plain papermill or Jupyter, the
parameter `save_to` does. With neither, nothing is written.
"""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import manifest
from .settings import PAPER, Settings, settings_taken_by

FIGURES = "VARNPF_FIGURES"
RUNS = "VARNPF_RUNS"
FRAMES = "VARNPF_FRAMES"


@dataclass
class Outputs:
    """What a notebook has declared with `show.begin`."""

    settings: Settings = PAPER
    parameters: dict[str, Any] = field(default_factory=dict)
    save_to: Path | None = None
    variable: str | None = None  # the notebook's name for `settings`, if it has one
    ignored: set[str] = field(default_factory=set)  # settings that it was given, but does not use


#: A kernel runs one notebook, so it has one of these.
current = Outputs()


def figures_folder() -> Path | None:
    """Return the folder for figures and tables, if there is one."""
    return _folder(FIGURES, "figures")


def runs_folder() -> Path | None:
    """Return the folder in which the studies' rows are kept, if there is one."""
    return _folder(RUNS, "runs")


def save(filename: str, content: str | bytes) -> None:
    """Write a file among the figures and tables, if there is a folder for them."""
    save_together({filename: content})


def save_together(files: Mapping[str, str | bytes]) -> None:
    """Do the same for the several files of one figure or table."""
    folder = figures_folder()
    if folder is None:
        return
    contents = {
        folder / name: content.encode() if isinstance(content, str) else content
        for name, content in files.items()
    }
    if is_under_the_command():  # which keeps the manifest itself
        for path, content in contents.items():
            manifest.write_atomically(path, content)
    else:
        refuse_to_replace(folder.parent, list(files))
        changed = current.settings.changed | current.settings.capped
        manifest.record(folder.parent, changed, current.parameters, files, contents=contents)


def is_under_the_command() -> bool:
    """Return whether the `varnpf` command runs this notebook, and so may store its outputs."""
    return bool(os.environ.get(FIGURES))


def refuse_ignored_settings(filters: Iterable[Any]) -> None:
    """Raise `ValueError` if papermill was given an option of these filters, to no effect."""
    for each in filters if current.ignored else ():
        for name in current.ignored.intersection(settings_taken_by(type(each))):
            raise ValueError(
                f"{name} would change this result, but this notebook does not pass it on. Add it "
                "to the parameters cell and to Settings(...), or take a new copy of the notebook."
            )


def refuse_to_replace(root: Path, filenames: list[str]) -> None:
    """Raise `FileExistsError` if saving these files under `root` would lose somebody's own."""
    for path in manifest.foreign_files(root, filenames):
        raise FileExistsError(
            f"{path} is not the output of a run and would be lost. Choose another save_to."
        )


def _folder(variable: str, name: str) -> Path | None:
    if named := os.environ.get(variable):
        return Path(named)
    return current.save_to / name if current.save_to else None
