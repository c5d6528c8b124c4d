"""The command's --lab and --test, which start JupyterLab and the checks in this same Python."""

import importlib.util
import signal
import subprocess
import sys
from pathlib import Path

from ..errors import UsageError, suggestion
from ..material import CLONE, PACKAGED

_COMPILE = [f"{__package__}.precompile"]
_LINT = [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]]
_NBVAL = ["--nbval", "--nbval-current-env"]
_SIDE_BY_SIDE = [
    *("--numprocesses", "logical", "--maxprocesses", "4"),
    *("--dist", "loadgroup", "--no-loadscope-reorder"),
]

#: What --test can ask for besides "lint", and pytest's arguments for it.
PARTS = {
    "all": [*_SIDE_BY_SIDE, *_NBVAL, "-m", "", "notebooks", "tests"],
    "quick": [*_SIDE_BY_SIDE, "-m", "not slow and not browser and not wheel"],
    "code": _SIDE_BY_SIDE,
    "notebooks": [*_NBVAL, "notebooks"],
    "wheel": ["-m", "wheel"],
}


def lab(source: Path | None, options: list[str]) -> int:
    """Open JupyterLab in `source`, or else in the clone or the current folder."""
    folder = source or (Path.cwd() if PACKAGED.is_dir() else CLONE)
    if not folder.is_dir():
        raise UsageError(f"there is no folder {folder}.")
    # JupyterLab answers Ctrl-C itself, by asking whether to stop its kernels.
    previous = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        return _start(["jupyterlab", *options], folder).wait()
    finally:
        signal.signal(signal.SIGINT, previous)


def test(words: list[str]) -> int:
    """Run the checks that the first word names, or all. Further words are pytest's."""
    part = "all"
    options = list(words)
    if options and (options[0] == "--quick" or not options[0].startswith("-")):
        part = options.pop(0).removeprefix("--")
    choices = [*PARTS, "lint"]
    if part not in choices:
        hint = suggestion(part, choices)
        raise UsageError(f"--test has no {part!r}.{hint} Choose from {', '.join(choices)}.")
    if not (CLONE / "tests").is_dir() or not importlib.util.find_spec("pytest"):
        raise UsageError("--test needs a clone. There, run: python paper_replication.py --test")

    if part == "lint":
        return _lint()
    if part != "wheel":
        with _start(_COMPILE):  # or each of pytest's workers would compile for itself
            if part == "all" and _lint():
                return 1
    return _start(["pytest", *PARTS[part], *options]).wait()


def _lint() -> int:
    return max(_start(tool).wait() for tool in _LINT)


def _start(arguments: list[str], folder: Path = CLONE) -> subprocess.Popen:
    return subprocess.Popen([sys.executable, "-m", *arguments], cwd=folder)
