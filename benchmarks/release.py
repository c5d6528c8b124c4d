"""Measure this checkout beside release 0.3: its first run, its size, and its tests."""

import ast
import io
import os
import re
import subprocess
import sys
import tempfile
import time
import tokenize
from pathlib import Path

import pandas as pd
from regenerate import RELEASE, ROOT, fresh_copy


def _seconds(command: list[str], clone: Path, **environment: str) -> float:
    environment = os.environ | {"PYTHONPATH": str(clone)} | environment
    start = time.perf_counter()
    subprocess.run(command, cwd=clone, env=environment, check=True, stdout=sys.stderr)
    return time.perf_counter() - start


def _row(what: str, unit: str, now: float, then: float, form: str = ".1f") -> dict[str, str]:
    return {
        "what": what,
        unit: format(now, form),
        "release 0.3": format(then, form),
        "over release 0.3": f"{now / then:.2f}",
    }


def code_tokens(clone: Path) -> int:
    """Count the tokens in varnpf/, without comments, docstrings or reference.py."""
    kinds = tokenize.NAME, tokenize.OP, tokenize.NUMBER, tokenize.STRING
    total = 0
    for path in (clone / "varnpf").rglob("*.py"):
        if path.name != "reference.py":
            source = path.read_text("utf-8")
            tokens = tokenize.generate_tokens(io.StringIO(source).readline)
            total += sum(token.type in kinds for token in tokens)
            statements = (node for node in ast.walk(ast.parse(source)) if type(node) is ast.Expr)
            total -= sum(isinstance(node.value, ast.Constant) for node in statements)
    return total


def first_run() -> pd.DataFrame:
    """Time a whole process that runs the README's first example."""
    example = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"))[0]
    command = [sys.executable, "-c", example]
    cases = {"empty cache": "0", "full cache": "0", "no compiling": "1"}
    rows = []
    with tempfile.TemporaryDirectory() as temporary:
        clones = {"now": ROOT, "then": fresh_copy(RELEASE, Path(temporary, "0.3"))}
        for case, disabled in cases.items():
            seconds = {}
            for when, clone in clones.items():
                cache = str(Path(temporary, when))
                seconds[when] = _seconds(
                    command, clone, NUMBA_CACHE_DIR=cache, NUMBA_DISABLE_JIT=disabled
                )
            rows.append(_row(case, "seconds", **seconds))
    return pd.DataFrame(rows)


def size() -> pd.DataFrame:
    """Count the `code_tokens` of this checkout and of the release."""
    with tempfile.TemporaryDirectory() as temporary:
        then = code_tokens(fresh_copy(RELEASE, Path(temporary)))
    return pd.DataFrame([_row("varnpf/", "tokens", code_tokens(ROOT), then, ",d")])


def tests() -> pd.DataFrame:
    """Time `make test` of the last commit and of the release, each with an empty compile cache."""
    # Neither installs anything: the release's Makefile reads BIN and INSTALLED, and ours PYTHON.
    this_python = [f"BIN={Path(sys.executable).parent}", "INSTALLED=", f"PYTHON={sys.executable}"]
    command = ["make", "test", *this_python]
    minutes = {}
    with tempfile.TemporaryDirectory() as temporary:
        for when, commit in {"now": "HEAD", "then": RELEASE}.items():
            clone = fresh_copy(commit, Path(temporary, when))
            minutes[when] = _seconds(command, clone, NUMBA_CACHE_DIR=f"{clone}-cache") / 60
    return pd.DataFrame([_row("make test", "minutes", **minutes)])
