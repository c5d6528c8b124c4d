"""The ``varnpf`` command, which is also ``python paper_replication.py``."""

import argparse
import contextlib
import gc
import signal
import sys
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from .. import material
from ..errors import EditedSettingsError, RunError, UsageError, tolerate_any_name
from ..report import timings
from . import arguments, mark, tools
from .parameters import read_parameters
from .plan import Plan, make_plan


def main(argv: list[str] | None = None) -> int:
    """Run the command. The status is 1 for a failed run, 2 for bad usage and 130 if stopped."""
    tolerate_any_name()
    gc.set_threshold(50_000)  # as in the kernels: look for garbage less often
    # nbformat would spend two seconds on loading this parser of web addresses, and never use it.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    try:
        return _dispatch(argv)
    except (UsageError, RunError, OSError) as error:
        print(f"varnpf: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print("\nvarnpf: stopped. Finished notebooks and runs are kept.", file=sys.stderr)
        return 130


def _dispatch(argv: list[str] | None) -> int:
    parser = arguments.build_parser()
    request = arguments.parse(parser, argv)
    if request.test is not None:
        arguments.refuse_other_flags(request, "test")
        return tools.test(request.test)
    if request.lab is not None:
        arguments.refuse_other_flags(request, "lab", "source")
        return tools.lab(request.source, request.lab)
    _carry_out(request, parser)
    return 0


def _carry_out(request: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    if mark.is_asked_for(request) and not request.help:
        with _stopping_on_signals():
            mark.run(request)
        return
    if request.no_answers and not request.copy_notebooks:
        raise UsageError("--no-answers belongs with --copy-notebooks.")
    source = request.source or material.default_source()
    notebooks = material.find_notebooks(source)
    if not notebooks:
        raise UsageError(f"there is no notebook such as 01_name.ipynb in {source / 'notebooks'}.")
    if request.help:
        declared = [parameter for path in notebooks for parameter in read_parameters(path)]
        print(parser.format_help(), arguments.describe_parameters(declared), sep="\n")
    elif request.copy_notebooks:
        _copy(source, request.copy_notebooks, answers=not request.no_answers)
    elif (
        request.sweep or request.tune or request.problem is not None or request.compare is not None
    ):
        from .compare import run_comparison  # it imports plotting, which takes seconds
        from .sweep import run_sweep

        with _stopping_on_signals():
            (run_sweep if request.sweep else run_comparison)(request, source)
    else:
        try:
            _run(make_plan(request, source, notebooks), source)
        except EditedSettingsError as edit:  # only running a notebook could have shown this
            if request.update_notebooks or request.update_timings or request.article:
                advice = "The stored notebooks and the article need the paper's settings."
                raise RunError(f"{edit} {advice}") from None
            print(f"{edit} Starting again, as for any changed setting.", flush=True)
            _run(make_plan(request, source, notebooks, edit.names), source)


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    """Make a kill or a closed terminal stop the kernel and its workers, as Ctrl-C does."""
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    unhandled = [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:  # a process forked later would inherit the handler, and could outlive its kill
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


@_stopping_on_signals()
def _run(plan: Plan, source: Path) -> None:
    # Jupyter takes seconds to import, which --help and a usage error need not wait for.
    from .article import build_article
    from .driver import run_notebooks

    files = run_notebooks(plan)
    destination = plan.destination
    summary = [""]
    if plan.notebooks:
        summary += [f"Figures and tables ({len(files)} files): {destination.figures}"]
        summary += textwrap.indent(textwrap.fill(_describe(files), 76), "    ").splitlines()
        summary += [f"Executed notebooks ({len(plan.notebooks)}): {destination.notebooks}"]
        if destination.runs.exists():
            summary += [f"Runs, kept for next time: {destination.runs}"]
        summary += [f"Manifest: {destination.manifest}"]
    if plan.update_notebooks:
        summary += [f"Stored notebooks, rewritten: {source / 'notebooks'}"]
    if plan.update_timings:
        summary += [f"Timings, rewritten: {timings.FILE}"]
    if plan.article:
        print("Building the article ...", flush=True)
        for warning in build_article(source, destination, files):
            print(f"varnpf: article: {warning}", file=sys.stderr)
        summary += [f"Article: {destination.article}"]
    if plan.site:
        from .site import build_site

        print("Building the site ...", flush=True)
        for warning in build_site(source, destination):
            print(f"varnpf: site: {warning}", file=sys.stderr)
        summary += [f"Site: {destination.html / 'index.html'}"]
    print(*summary, sep="\n")


def _describe(files: list[str]) -> str:
    """Name the outputs on top of the folder, and count the files in each subfolder."""
    on_top = dict.fromkeys(Path(name).stem for name in files if "/" not in name)
    below = Counter(name.split("/")[0] for name in files if "/" in name)
    return ", ".join([*on_top, *(f"{count} in {folder}/" for folder, count in below.items())])


def _copy(source: Path, folder: Path, answers: bool) -> None:
    copied, kept = material.copy_material(source, folder, answers)
    for path in kept:
        print(f"Kept your version of {path}")
    print(f"Copied {len(copied)} files to {folder}")
    # Jupyter serves nothing above the folder that it is given, and the lessons link to ../docs.
    print("To open the notebooks, run `jupyter lab` there, and go to the folder notebooks.")
