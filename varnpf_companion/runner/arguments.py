"""The command line's flags and its help text."""

import argparse
import re
import textwrap
from pathlib import Path

from varnpf import __version__

from ..errors import UsageError, suggestion
from ..material import PAPER
from .parameters import Parameter, read_parameters_file

_MAY_STAND_ALONE = ("make", "compare", "lab", "test")


def _folder(text: str) -> Path:
    if not text.strip():
        raise argparse.ArgumentTypeError("expected the name of a folder, got an empty text")
    return Path(text).expanduser().resolve()


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. Values stay text until they are checked against the notebooks."""
    parser = argparse.ArgumentParser(
        description="Run the notebooks, which regenerate the paper's figures and tables,\n"
        "and build the article and a site from them.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
        add_help=False,  # the help lists the notebooks' parameters, so it needs --source first
    )
    # Before Python 3.14, argparse would take a value such as -1e-3 for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("-h", "--help", action="store_true", help="show this help and exit")
    add("--version", action="version", version=f"varnpf {__version__}")
    add("--quick", action="store_true", help="a smoke run at small sizes")
    add("--paper", action="store_true",
        help=f"run only the notebooks that replicate the paper: {', '.join(PAPER)}")  # fmt: skip
    add("--only", nargs="+", action="extend", default=[], metavar="NN",
        help="run only these notebooks, by number or name")  # fmt: skip
    add("--make", nargs="*", action="extend", metavar="NAME",
        help="compute all of fig1 to fig5 and table1 to table3, or those named")  # fmt: skip
    add("--sweep", nargs="+", action="append", metavar=("NAME", "A,B,C"),
        help="compare the filters at these values of a setting, or of Name.option; repeat it for"
        " every combination")  # fmt: skip
    add("--compare", nargs="*", action="extend", metavar="FILTER",
        help="set filters such as EnKF or mine.py:Name beside the paper's three")  # fmt: skip
    add("--problem", metavar="NAME",
        help="lorenz63, lorenz96, ocean, or a vp.Problem as in mine.py:name")  # fmt: skip
    add("--tune", nargs="+", action="append", metavar=("NAME", "A,B,C"),
        help="add each filter with the best of these values of an option, chosen on other truths;"
        " repeat it for every combination")  # fmt: skip
    add("--article", action="store_true",
        help="only build the article, from the stored figures; or after --only")  # fmt: skip
    add("--out", type=_folder, metavar="DIR",
        help="write to DIR/figures, DIR/runs, DIR/notebooks, DIR/article and DIR/html")  # fmt: skip
    add("--seed", metavar="N", help="short for -p seed N")
    add("--runs", metavar="N", help="short for -p runs N")
    add("--jobs", metavar="N", help="short for -p jobs N; with --mark, hand-ins run at once")
    add("--scheduler", metavar="ADDRESS", help="run Monte Carlo studies on this Dask cluster")
    add("-p", "--parameter", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"),
        help="set a parameter in every notebook that has it; may be repeated")  # fmt: skip
    add("-f", "--parameters-file", type=_folder, action="append", default=[], metavar="FILE",
        help="set parameters from a YAML file of `name: value` lines; -p overrides it")  # fmt: skip
    add("--fresh", action="store_true",
        help="compute every run again, although it is kept in runs/")  # fmt: skip
    add("--no-site", action="store_true", help="do not build the site")
    add("--update-notebooks", action="store_true",
        help="also rewrite the stored notebooks; needs the default parameters")  # fmt: skip
    add("--update-timings", action="store_true",
        help="as --update-notebooks, and file the seconds that they quote anew")  # fmt: skip
    add("--copy-notebooks", type=_folder, metavar="DIR",
        help="copy the notebooks to DIR for editing, overwriting nothing, and exit")  # fmt: skip
    add("--no-answers", action="store_true",
        help="with --copy-notebooks, leave the lessons' answers out")  # fmt: skip
    add("--assignments", type=_folder, metavar="DIR",
        help="write the assignments to DIR/student and DIR/instructor, and exit")  # fmt: skip
    add("--mark", type=_folder, metavar="DOWNLOAD",
        help="mark the hand-ins in a folder or a zip, from Moodle, from Canvas or with a subfolder"
        " a student, by the assignments in --source; write the marks and feedback to --out."
        " This runs the students' code")  # fmt: skip
    add("--show-hidden-tests", action="store_true",
        help="with --mark, show the hidden tests in the feedback")  # fmt: skip
    add("--choose", action="append", default=[], metavar="FILE",
        help="with --mark, mark this one of a student's copies, or fill in this column of the"
        " gradebook; may be repeated")  # fmt: skip
    add("--gradebook", type=_folder, metavar="CSV",
        help="with --mark, fill in this export of Moodle or Canvas, as gradebook.csv")  # fmt: skip
    add("--source", type=_folder, metavar="DIR",
        help="run the notebooks in DIR/notebooks, such as an edited copy")  # fmt: skip
    add("--lab", nargs=argparse.REMAINDER,
        help="open JupyterLab, which is given any flags that follow")  # fmt: skip
    add("--test", nargs=argparse.REMAINDER,
        help="in a clone, run every check, or only: quick, lint, code, notebooks or wheel;"
        " pytest is given any flags that follow")  # fmt: skip
    return parser


def parse(parser: argparse.ArgumentParser, argv: list[str] | None) -> argparse.Namespace:
    """Parse the arguments, suggesting the flag that a misspelt one stands for."""
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        flags = re.findall(r"--[a-z-]+", parser.format_help())
        hint = suggestion(unknown[0].split("=")[0], flags)
        raise UsageError(f"unknown argument {unknown[0]!r}.{hint} See --help.")
    return arguments


def refuse_other_flags(arguments: argparse.Namespace, task: str, *allowed: str) -> None:
    """Refuse any flag that `task` would ignore. Flags are named as attributes of `arguments`."""
    for name, value in vars(arguments).items():
        is_given = value or (value == [] and name in _MAY_STAND_ALONE)
        if is_given and name not in (task, *allowed):
            raise UsageError(f"--{task} cannot be used with --{name.replace('_', '-')}.")


def given_parameters(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """Return (name, text) for each parameter that a flag sets, or else a file of parameters."""
    flags = [(name, getattr(arguments, name)) for name in ("seed", "runs", "jobs", "scheduler")]
    flags.append(("quick", "true" if arguments.quick else None))
    given = [(name, text) for name, text in [*flags, *arguments.parameter] if text is not None]
    from_files: dict[str, str] = {}
    for path in arguments.parameters_file:
        from_files |= read_parameters_file(path)
    overridden = dict(given)
    return given + [(name, text) for name, text in from_files.items() if name not in overridden]


def describe_parameters(declared: list[Parameter]) -> str:
    """List each parameter with its default, its notebooks and its help."""
    groups: dict[str, list[Parameter]] = {}
    for parameter in declared:
        groups.setdefault(f"{parameter.name} = {parameter.default!r}", []).append(parameter)
    lines = ["parameters, with their defaults and notebooks (set one with -p NAME VALUE):"]
    for setting, group in groups.items():
        lines.append(f"  {setting}  ({', '.join(p.notebook.stem[:2] for p in group)})")
        lines += [" " * 6 + line for line in textwrap.wrap(group[0].help, 72)]
    return "\n".join(lines)
