"""The CSV file in which one study's runs are kept.

A file's name stands for the study and for the code that ran it, so new code starts a new file.
The last column, ``check``, gives the number of a run and a checksum of its rows. A run whose
checksum is wrong counts as missing, and a file that holds any such line is set aside whole.
"""

import contextlib
import csv
import hashlib
import io
import itertools
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..manifest import locked, write_atomically

#: The subfolder for files that somebody has edited or damaged.
SET_ASIDE = "set_aside"

_ABSENT = "<NA>"  # in a column that only other runs have
_WORDS = {"True": True, "False": False, "None": None}

#: The rows of each run, by its number. A row gives the text of each of its cells, by column.
Runs = dict[int, list[dict[str, str]]]


def read(path: Path) -> Runs:
    """Return the sound runs in a file, and leave each of them in it once."""
    content = _content(path)
    runs, _ = _parse(path, content)
    return runs if content == _text(path, runs) else _rewrite(path, {})


def add(path: Path, runs: Runs) -> None:
    """Add whole runs to a file."""
    header, _, lines = _text(path, runs).partition(b"\n")
    with locked(path), contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
        has_these_columns = file.readline() == header + b"\n"
        if has_these_columns and file.seek(-1, io.SEEK_END) and file.read() == b"\n":
            file.write(lines)
            return
    _rewrite(path, runs)


def merge(new: Path, old: Path) -> None:
    """Put the runs of the file `new` in the place of their namesakes in `old`. The others stay."""
    _rewrite(old, _parse(new, _content(new))[0])


def as_cells(row: Mapping[Any, Any]) -> dict[str, str]:
    """Return a row as text. Raise `ValueError` if `as_values` would not give that row back."""
    if not all(isinstance(name, str) and name != "check" for name in row):
        raise ValueError("a column's name cannot be kept")
    return {_cell(name): _cell(value) for name, value in row.items()}


def as_values(cells: Mapping[str, str]) -> dict[str, Any]:
    """Undo `as_cells`."""
    return {name.removeprefix("'"): _value(text) for name, text in cells.items()}


def _cell(value: Any) -> str:
    if isinstance(value, str) and len(f"{value}.".splitlines()) == 1 and "\0" not in value:
        # An apostrophe marks text that we, or a spreadsheet, would take for something else.
        is_formula = value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula or value == _ABSENT or _value(value) != value else value
    if isinstance(value, np.float64 | np.int64 | np.bool_):
        value = value.item()
    if value is None or type(value) in (bool, int, float):
        return repr(value)
    raise ValueError(f"a {type(value).__name__} cannot be kept")


def _value(text: str) -> Any:
    if text.startswith("'"):
        return text[1:]
    for kind in (float,) if "." in text else (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return _WORDS.get(text, text)


def _rewrite(path: Path, new: Runs) -> Runs:
    """Write a file anew, with its sound runs and the `new` ones, and return them all."""
    with locked(path):
        content = _content(path)
        runs, is_all_ours = _parse(path, content)
        if not is_all_ours:
            _set_aside(path, content)
        runs |= new
        write_atomically(path, _text(path, runs))
    return runs


def _set_aside(path: Path, content: bytes) -> None:
    names = (path.parent / SET_ASIDE / f"{path.stem}-{n}.csv" for n in itertools.count(1))
    copy = next(name for name in names if not name.exists())
    write_atomically(copy, content)
    print(note_of(copy), file=sys.stderr)


def note_of(copy: Path) -> str:
    """Return the message for a file that has been set aside."""
    return (
        f"varnpf: note: a file of runs had been edited or damaged, so it is set aside as {copy}. "
        "Any run that could not be read from it is computed again."
    )


def _content(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


def _parse(path: Path, content: bytes) -> tuple[Runs, bool]:
    """Return the sound runs in a file's `content`, and whether it holds nothing else."""
    header, *lines = content.decode("utf-8-sig", "replace").splitlines() or [""]
    is_all_ours = not content.startswith(b"\xef\xbb\xbf") and bool(lines or not header)
    by_check = defaultdict(list)
    for line in filter(None, lines):
        cells, _, check = line.rpartition(",")
        by_check[check].append(cells)

    runs: Runs = {}
    for check, run in by_check.items():
        number = check.partition("_")[0]
        # Two commands at once may both have added this run. It must count only once.
        once = list(dict.fromkeys(run))
        sound = [each for each in (run, once) if check == _check(path, header, number, each)]
        is_all_ours &= bool(sound)
        if sound:
            names, *rows = csv.reader([header, *sound[0]])
            pairs = (zip(names[:-1], row, strict=True) for row in rows)
            runs[int(number)] = [{k: v for k, v in row if v != _ABSENT} for row in pairs]
    return runs, is_all_ours


def _text(path: Path, runs: Runs) -> bytes:
    names = list(dict.fromkeys(name for rows in runs.values() for row in rows for name in row))
    header = _line([*names, "check"])
    lines = [header] if runs else []
    for number, rows in runs.items():
        run = [_line(row.get(name, _ABSENT) for name in names) for row in rows]
        check = _check(path, header, str(number), run)
        lines += [f"{cells},{check}" for cells in run]
    return "".join(f"{line}\n" for line in lines).encode()


def _line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(cells)
    return text.getvalue()


def _check(path: Path, header: str, number: str, run: list[str]) -> str:
    text = "\n".join([path.name, header, number, *run])
    return f"{number}_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
