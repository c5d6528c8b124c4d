"""The command's --sweep: run a comparison at each point of a grid, and write its files."""

import argparse
import math
import os
import sys
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from tqdm import tqdm

from .. import manifest
from ..display import manuscript, pictures, show, style, tables
from ..study import outputs, sweeps
from ..study.settings import PAPER, as_text, listed
from . import request
from .destination import Destination, choose_destination, folder_for_runs, prepare
from .parameters import Parameter
from .request import Request

_OPTIONS: dict[str, Any] = {"seed": 0, "quick": False, "runs": 100, "jobs": -1, "scheduler": None}
_FILES = [f"sweep.{kind}" for kind in ("csv", "md", "tex", "pdf", "png")]


def run_sweep(flags: argparse.Namespace, source: Path) -> None:
    """Carry out each ``--sweep``, with any ``--compare``, ``--problem`` or ``--tune``."""
    declared = [Parameter(Path(), name, value, "", True) for name, value in asdict(PAPER).items()]
    declared += [Parameter(Path(), name, value, "") for name, value in _OPTIONS.items()]
    checked = request.read(flags, declared)
    options = {name: checked.given.get(name, value) for name, value in _OPTIONS.items()}
    if options["quick"]:
        options |= {"runs": min(options["runs"], 4), "jobs": 1}
    destination = choose_destination(source, checked.out, set(checked.grid))
    request.try_briefly(checked)
    prepare(destination, [], site=False, article=False, figures=_FILES)

    start = time.perf_counter()
    before = os.environ.get(outputs.RUNS, "")
    try:
        with folder_for_runs(destination, flags.fresh) as folder:
            os.environ[outputs.RUNS] = str(folder)
            results, notes = _run(checked, options)
    finally:
        os.environ[outputs.RUNS] = before
    _write(checked, options, results, notes, destination, time.perf_counter() - start)


def _run(checked: Request, options: dict[str, Any]) -> tuple[pd.DataFrame, list[str]]:
    """Return the sweep's lines, and sentences for its caption on options and on tuning."""
    start = time.perf_counter()
    parts = []
    notes: dict[str, None] = {}
    for done, (point, each) in enumerate(zip(checked.points, checked.comparisons, strict=True)):
        status = f"[{done + 1}/{len(checked.points)}] {listed(point)}"
        if done:
            left = (time.perf_counter() - start) / done * (len(checked.points) - done)
            status += f"; about {tqdm.format_interval(left)} left"
        print(status, flush=True)
        outcome = each.run(options["runs"], options["seed"], options["jobs"], options["scheduler"])
        for sentence in outcome.warnings:
            print(f"varnpf: warning: at {listed(point)}: {sentence}", file=sys.stderr)
        spread = [] if _is_plain(checked) else ["spread_over_error"]
        parts.append(sweeps.lines_at(point, outcome, [*sweeps.QUANTITIES, *spread]))
        notes |= dict.fromkeys(manuscript.own_options(outcome, without=list(point)))
        for sentence in manuscript.tunings(outcome):
            notes[f"At {listed(point)}, {sentence}"] = None
    return pd.concat(parts, ignore_index=True), list(notes)


def _is_plain(checked: Request) -> bool:
    """Whether this is one setting and the paper's three filters, whose files keep their form."""
    is_papers = not any(checked.given.get(name) for name in ("filters", "problem", "tune"))
    return is_papers and len(checked.grid) == 1 and "." not in next(iter(checked.grid))


def _caption(checked: Request, options: dict[str, Any], notes: list[str]) -> str:
    first = checked.comparisons[0]
    swept = " and ".join(checked.grid)
    runs = f"Means and 95% intervals over {options['runs']} paired runs at each value"
    if _is_plain(checked):
        others = {name: value for name, value in first.settings.changed.items() if name != swept}
        is_printed = swept != "sensitivity" and "sensitivity" not in others
        sentences = [
            f"Not the paper's experiment: a sweep of {swept}. The other settings are the "
            f"paper's{f', except {listed(others)}' if others else ''}.",
            f"{runs}, with seed {options['seed']}{' and eq. (10) as printed' * is_printed}.",
        ]
    else:
        sentences = [f"A sweep of {swept}.", manuscript.experiment(first, list(checked.grid))]
        sentences.append(f"{runs}, with seed {options['seed']}.")
    ends = [each.settings.times[-1] for each in checked.comparisons]
    if "interval" in checked.grid and not math.isclose(min(ends), max(ends)):
        sentences.append(
            f"A run ends with its last observation, so the runs last from {min(ends):g} to "
            f"{max(ends):g}."
        )
    return " ".join([*sentences, *notes, *_what_really_ran(checked)])


def _what_really_ran(checked: Request) -> list[str]:
    """Say where a setting was more than could be used, so that no label misleads."""
    sentences: dict[str, None] = {}
    for point, each in zip(checked.points, checked.comparisons, strict=True):
        settings = each.settings
        if "dt" in point and settings.dt > settings.interval:
            dt = as_text(settings.dt)
            sentences[f"At dt = {dt}, a step is one interval, {settings.step:g}."] = None
        if settings.capped:
            where = listed({"interval": settings.interval, "dt": settings.dt})
            sentences[f"At {where}, there are steps for only {listed(settings.capped)}."] = None
    return list(sentences)


def _write(
    checked: Request,
    options: dict[str, Any],
    results: pd.DataFrame,
    notes: list[str],
    destination: Destination,
    seconds: float,
) -> None:
    caption = _caption(checked, options, notes)
    plt.switch_backend("agg")
    style.use_style()
    fig = sweeps.plot(results)
    if _is_plain(checked):
        show.stamp(fig, caption)
        results = results.drop(columns=list(checked.grid))
    table = sweeps.as_table(results)
    contents = {
        "sweep.csv": tables.to_csv(results).encode(),
        "sweep.md": tables.to_markdown(table, caption).encode(),
        "sweep.tex": tables.to_latex(table, caption, label="tab:sweep").encode(),
        "sweep.pdf": pictures.render(fig, "pdf", 300, caption),
        "sweep.png": pictures.render(fig, "png", 300, caption),
    }
    plt.close(fig)

    settings = checked.comparisons[0].settings
    compared = {
        name: value for name, value in checked.given.items() if name not in asdict(PAPER) and value
    }
    parameters = compared | options | asdict(settings) | checked.grid
    details = {
        "setting": ", ".join(checked.grid),
        "values": [
            next(iter(each.values())) if len(each) == 1 else each for each in checked.points
        ],
        "parameters": parameters,
        "seconds": round(seconds, 1),
        "files": _FILES,
    }
    changed = settings.changed | checked.grid
    files = {destination.figures / name: content for name, content in contents.items()}
    manifest.record(destination.root, changed, parameters, _FILES, sweep=details, contents=files)
    print(f"\n{table.to_string(index=False)}\n\n{caption}\n")
    print(f"Table and plot: {destination.figures / 'sweep'}.csv, .md, .tex, .pdf and .png")
    print(f"Runs: {destination.runs}")
