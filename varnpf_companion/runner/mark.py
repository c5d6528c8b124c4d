"""The coursework part of the ``varnpf`` command: --assignments and --mark."""

import argparse
import importlib.util
import re

from ..errors import UsageError
from .arguments import refuse_other_flags

_MARKING_FLAGS = ("show_hidden_tests", "choose", "gradebook")


def is_asked_for(request: argparse.Namespace) -> bool:
    """Whether any of the coursework's own flags was given."""
    return any(getattr(request, flag) for flag in ("assignments", "mark", *_MARKING_FLAGS))


def run(request: argparse.Namespace) -> None:
    """Hand out the assignments, or mark them."""
    if request.mark:
        refuse_other_flags(request, "mark", "source", "out", "only", "jobs", *_MARKING_FLAGS)
        if not (request.source and request.out):
            raise UsageError(
                "--mark needs --source, the folder that --assignments wrote, and --out."
            )
    elif request.assignments:
        refuse_other_flags(request, "assignments")
    else:
        raise UsageError("--show-hidden-tests, --choose and --gradebook belong with --mark.")
    for package in ("nbgrader", "latex2mathml", "psutil"):
        if not importlib.util.find_spec(package):
            raise UsageError(
                f'coursework needs {package}. In a clone, run: pip install ".[course]"'
            )
    # nbgrader takes seconds to import, which a usage error need not wait for.
    from ..coursework import course, marking

    if request.assignments:
        course.write_assignments(request.assignments)
        return
    marking.mark(
        request.mark,
        request.source,
        request.out,
        request.only,
        jobs=_jobs(request.jobs),
        choose=request.choose,
        show_hidden_tests=request.show_hidden_tests,
        gradebook=request.gradebook,
    )


def _jobs(text: str | None) -> int:
    if text is not None and not re.fullmatch(r"-?0*[1-9][0-9]*", text.strip()):
        raise UsageError(f"--jobs takes a number of workers, or -1 for all cores, not {text!r}.")
    return int(text or -1)
