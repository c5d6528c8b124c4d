"""Time varnpf beside its release 0.3, JAX, `particles` and DAPPER."""

import json
import os
import subprocess
import sys
import tempfile
import venv
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import peer_model
from contenders import LETKF_SETTINGS
from regenerate import RELEASE, fresh_copy

import varnpf as vp
from varnpf_companion.report.paper import OBSERVATION_TIMES
from varnpf_companion.study.estimates import Estimate

HERE = Path(__file__).resolve().parent
#: `particles` needs NumPy 1, so each peer has an environment of its own.
PEERS = {
    "jax": ["jax==0.10.2", f"numpy=={np.__version__}"],
    "particles": ["particles==0.4", "numpy==1.26.4"],
    "dapper": ["dapper==1.7.1", f"numpy=={np.__version__}"],
}
Entry = tuple[str, str, int]  # a package, a filter and its size
OURS = {
    10: (
        "BootstrapPF",
        "BootstrapPF, own drift",
        "NudgedPF",
        "VarNudgedPF",
        "WeakVarNudgedPF",
        "EnKF",
    ),
    10_000: ("BootstrapPF", "BootstrapPF, own drift"),
}
ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


def interpreter(package: str) -> str:
    """Return the Python that has `package`, installing a peer the first time."""
    if package not in PEERS:
        return sys.executable
    folder = HERE.parent / f".venv-{package}"
    python, stamp = folder / ("Scripts" if os.name == "nt" else "bin") / "python", folder / "done"
    if not stamp.exists():
        print(f"Installing {package} into {folder.name} ...", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "-qq", *PEERS[package]], check=True)
        stamp.touch()
    return str(python)


class Contender:
    """A process that holds one package, and runs its filters on request."""

    def __init__(self, package: str, **environment: str) -> None:
        self.package = package
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.process: Any = subprocess.Popen(
            [interpreter(package), HERE / "contenders.py", package],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            text=True,
            env={**os.environ, **ONE_THREAD, "MPLBACKEND": "Agg", **environment},
        )
        self._answer()  # which comes when it has imported the package

    def run(self, name: str, size: int, twin: vp.Twin, seed: int) -> dict[str, float]:
        """Filter one twin experiment; return the time, the analysis RMSE and the evaluations."""
        request = [name, size, twin.observations.values.tolist(), seed]
        print(json.dumps(request), file=self.process.stdin, flush=True)
        answer = self._answer()
        squares = (answer.pop("means") - twin.observed_states) ** 2
        return {**answer, "rmse": np.sqrt(squares.mean(axis=1)).mean()}

    def _answer(self) -> dict[str, Any]:
        if line := self.process.stdout.readline():
            return json.loads(line)
        self.log.seek(0)
        raise RuntimeError(f"{self.package} stopped:\n{self.log.read()}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.process.communicate()
        self.log.close()


def warm(rounds: int) -> pd.DataFrame:
    """Compare each filter with itself in release 0.3, and each PF with JAX's."""
    entries = []
    for size, names in OURS.items():
        entries.append(("jax", "BootstrapPF", size))
        entries += [(package, name, size) for name in names for package in ("varnpf", "release")]
    with tempfile.TemporaryDirectory() as folder:
        runs = side_by_side(entries, _papers_twins(rounds), fresh_copy(RELEASE, Path(folder)))
    rows = []
    for (package, name, size), ours in runs.items():
        if package == "varnpf":
            row = {"filter": name, "N": f"{size:,}", "ms": _milliseconds(ours)}
            row["over release 0.3"] = _ratio(ours, runs["release", name, size])
            is_plain = name.startswith("BootstrapPF")
            row["over JAX"] = _ratio(ours, runs["jax", "BootstrapPF", size]) if is_plain else ""
            rows.append(row | _error_and_cost(ours))
    return pd.DataFrame(rows)


def paper(rounds: int) -> pd.DataFrame:
    """Compare the plain PFs of `particles` and DAPPER with ours, on the paper's problem."""
    packages = "varnpf", "particles", "dapper"
    entries = [(package, "BootstrapPF", size) for size in OURS for package in packages]
    runs = side_by_side(entries, _papers_twins(max(rounds // 3, 2)))
    rows = []
    for package, name, size in (entry for entry in entries if entry[0] != "varnpf"):
        theirs = runs[package, name, size]
        row = {"package": package, "N": f"{size:,}", "ms": _milliseconds(theirs)}
        rows.append(row | {"over ours": _ratio(theirs, runs["varnpf", name, size])})
    return pd.DataFrame(rows)


def ring(rounds: int) -> pd.DataFrame:
    """Compare our guided filter with DAPPER's LETKF, over 50 observations of Lorenz 96."""
    ours: Entry = "varnpf", "WeakVarNudgedPF", 20
    problem = vp.Problem(vp.lorenz96(), vp.Observer(2.0), peer_model.ring_start(), prior_cov=2.0)
    times = peer_model.DT * peer_model.RING_STEPS * np.arange(1, 51)
    twins = [vp.simulate(problem, times, seed) for seed in range(max(rounds // 6, 2) + 1)]
    runs = side_by_side([ours, *(("dapper", "LETKF", size) for size in LETKF_SETTINGS)], twins)
    rows = []
    for (_, name, size), each in runs.items():
        row = {"filter": name, "N": f"{size:,}", "ms": _milliseconds(each)}
        rows.append(row | {"over ours": _ratio(each, runs[ours])} | _error_and_cost(each))
    return pd.DataFrame(rows)


def side_by_side(
    entries: list[Entry], twins: list[vp.Twin], release: Path | None = None
) -> dict[Entry, pd.DataFrame]:
    """Give each twin experiment to every entry in turn, so that all meet the same machine.

    The first twin only warms them up. The package "release" is the varnpf in that folder.
    """
    rng = np.random.default_rng(0)
    records: dict[Entry, list[Any]] = {entry: [] for entry in entries}
    with ExitStack() as stack:
        processes = {}
        for package in {entry[0] for entry in entries}:
            path = str(release if package == "release" else HERE.parent)
            processes[package] = stack.enter_context(Contender(package, PYTHONPATH=path))
        for seed, twin in enumerate(twins):
            for package, name, size in (entries[i] for i in rng.permutation(len(entries))):
                # The first of two short runs refills the caches that other processes have emptied.
                for _ in range(2 if size == 10 else 1):
                    record = processes[package].run(name, size, twin, seed)
                records[package, name, size].append(record)
    return {entry: pd.DataFrame(runs[1:]) for entry, runs in records.items()}


def _papers_twins(rounds: int) -> list[vp.Twin]:
    return [vp.simulate(vp.paper_problem(), OBSERVATION_TIMES, seed) for seed in range(rounds + 1)]


def _milliseconds(runs: pd.DataFrame) -> str:
    return f"{1000 * runs['seconds'].median():,.1f}"


def _ratio(runs: pd.DataFrame, others: pd.DataFrame) -> str:
    """Divide round by round, since the machine's speed drifts."""
    return f"{(runs['seconds'] / others['seconds']).median():.2f}"


def _error_and_cost(runs: pd.DataFrame) -> dict[str, str]:
    error = Estimate.mean(runs["rmse"]).plus_minus()
    return {"analysis RMSE": error, "model evaluations": f"{runs['evaluations'].mean():,.0f}"}
