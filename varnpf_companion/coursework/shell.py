"""Write a flag's value so that the marker can paste it into a shell, and know it again."""

import os
import re
import shlex
from pathlib import Path


def quoted(text: str) -> str:
    """Return the name of a file or a column, which someone else chose, as one harmless word."""
    if os.name == "nt":  # no quotes there stop every shell's expansions, so --choose takes a ?
        return '"' + re.sub(r'["$`%!]', "?", text) + '"'
    return shlex.quote(text)


def fits(name: str, typed: str) -> bool:
    """Return whether `typed` spells `name`. A ? stands for any character."""
    return len(name) == len(typed) and all(b in (a, "?") for a, b in zip(name, typed, strict=True))


def fits_path(path: Path, typed: Path) -> bool:
    """Return whether one absolute path `fits` another. On Windows, capitals do not matter."""
    return fits(os.path.normcase(path), os.path.normcase(typed))


def lies_in(folder: Path, typed: str) -> bool:
    """Return whether the path `typed`, which may hold a ?, is `folder` or lies inside it."""
    path = Path(typed).resolve()
    return any(fits_path(folder, each) for each in (path, *path.parents))
