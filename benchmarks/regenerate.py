"""Time `make` and its shortcuts, beside release 0.3's. It needs a clone, and 10 to 20 minutes."""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil

from varnpf_companion.display.tables import to_markdown

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "95c4c14"


def fresh_copy(commit: str, folder: Path) -> Path:
    """Unpack a commit, which then has no kept runs and no compiled code."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def measure(clone: Path, *flags: str) -> dict[str, float]:
    """Run the command, and return its seconds and the peak memory of all its processes."""
    environment = os.environ | {"PYTHONPATH": str(clone)}
    if clone != ROOT:  # a fresh copy starts with nothing compiled
        environment["NUMBA_CACHE_DIR"] = str(clone / ".cache")
    command = [sys.executable, "paper_replication.py", *flags]
    start = time.perf_counter()
    process = psutil.Popen(command, cwd=clone, env=environment, stdout=sys.stderr)
    peak = 0
    while process.poll() is None:
        try:
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        except psutil.Error:  # one of them has just ended
            pass
        time.sleep(0.5)
    if process.returncode:
        raise SystemExit(f"{' '.join(command)} failed")
    return {"seconds": time.perf_counter() - start, "peak MB": peak / 1e6}


def main() -> None:
    """Print one table. What is timed is the last commit, without any later edits."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-release", action="store_true", help="leave out release 0.3")
    arguments = parser.parse_args()
    rows = {}
    with tempfile.TemporaryDirectory() as temporary:
        if not arguments.no_release:
            rows["make, release 0.3"] = measure(
                fresh_copy(RELEASE, Path(temporary, "0.3")), "--paper"
            )
        rows["--make"] = measure(fresh_copy("HEAD", Path(temporary, "first")), "--make")
        clone = fresh_copy("HEAD", Path(temporary, "now"))
        rows["make"] = measure(clone, "--paper")
        style = clone / "varnpf_companion" / "display" / "style.py"
        style.write_text(style.read_text("utf-8").replace("#0072B2", "#003366"), "utf-8")
        rows["make again, in other colours"] = measure(clone, "--paper")

        clone = fresh_copy("HEAD", Path(temporary, "table"))
        rows["--make table2"] = measure(clone, "--make", "table2")
        for runs in ("50", "500"):
            flags = ["--make", "table2", "-p", "final_time", "0.5", "--runs", runs]
            rows[f"the same to time 0.5, {runs} runs"] = measure(clone, *flags)

    table = pd.DataFrame(rows).T
    share = table["seconds"] / table.loc["make", "seconds"]
    table = table.round().astype(int).assign(**{"over make": share.round(2)})
    print(to_markdown(table.rename_axis("Command").reset_index()))


if __name__ == "__main__":
    main()
