"""Show how far a notebook has come, which of the paper's outputs it has made, and the time left."""

import contextlib
import os
import re
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from tqdm import tqdm

from ..material import MAKEABLE
from .notebook import PROGRESS_BAR

_SECONDS_BETWEEN_LINES = 20  # of progress, in a log

# Rough seconds on one core, with the default parameters. A running study gives its own estimate.
_USUAL_SECONDS = dict.fromkeys(MAKEABLE, 4) | {"table1": 40, "table2": 45, "table3": 330}


class Progress(contextlib.AbstractContextManager):
    """A bar of cells on the terminal. As the kernel's stderr, it also follows a cell's own bar.

    Parameters
    ----------
    label
        The text beside the bar.
    cells
        How many cells will run.
    figures
        The folder in which they save figures and tables.
    awaited
        The outputs, such as "table2", that this notebook and later ones have yet to make. If any
        are given, the time that is shown is that of them all, and not of one study.
    """

    def __init__(self, label: str, cells: int, figures: Path, awaited: Iterable[str] = ()) -> None:
        layout = "{desc} |{bar:12}| cell {n}/{total}, {elapsed}{postfix}"
        self.bar = tqdm(desc=label, total=cells, bar_format=layout, leave=False, disable=None)
        if self.bar.disable:  # the output is a log, not a terminal
            print(label, "...", flush=True)
        self.figures = figures
        self.awaited = set(awaited)
        self.made: set[str] = set()
        self.in_hand: list[str] = []  # the output that the running cell works on, if any
        self.next_line = time.monotonic() + _SECONDS_BETWEEN_LINES

    def start_cell(self, tags: Iterable[str]) -> None:
        self.in_hand = sorted(self.awaited.intersection(tags))[:1]
        self.bar.set_postfix_str(time_left(self.awaited))

    def end_cell(self) -> None:
        for name in sorted({file.stem for file in self.figures.glob("*.*")} - self.made):
            self.made.add(name)
            output = name.partition("_")[0]
            if output in MAKEABLE:
                self.awaited.discard(output)
                line = ", ".join(filter(None, [f"    made {name}", time_left(self.awaited)]))
                tqdm.write(line)
                sys.stdout.flush()
        self.bar.update()

    def write(self, text: str) -> None:
        drawings = [line for line in PROGRESS_BAR.findall(text) if line.strip()]
        if not drawings:
            return
        status = re.sub(r"\s*\d+%\|.*\|| \[.*", "", drawings[-1]).strip()
        clock = re.search(r"<([\d:]+)", drawings[-1])
        if clock and self.awaited:
            parts = reversed(clock[1].split(":"))
            seconds = sum(int(part) * 60**place for place, part in enumerate(parts))
            status += ", " + time_left(self.awaited.difference(self.in_hand), max(seconds, 1))
        elif clock:
            status += f", {clock[1]} left"
        self.bar.set_postfix_str(status)
        if self.bar.disable and time.monotonic() > self.next_line:
            self.next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(f"    {status}", flush=True)

    def flush(self) -> None:
        """Nothing is buffered."""

    def __exit__(self, *_: object) -> None:
        self.bar.close()


def time_left(outputs: Iterable[str], seconds: float = 0) -> str:
    """Say how long these outputs usually take, after so many `seconds`; nothing for no time."""
    workers = min(os.cpu_count() or 1, 4)  # more cores than that help little in so short a job
    seconds += sum(_USUAL_SECONDS[output] for output in outputs) / workers
    if not seconds:
        return ""
    return f"about {seconds / 60:.0f} min left" if seconds >= 60 else "under a minute left"
