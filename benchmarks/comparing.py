"""Time a comparison beside the same call of `vp.monte_carlo`, and watch a sweep's memory."""

import os
import tempfile
import time
from pathlib import Path

import pandas as pd
from regenerate import ROOT, measure

import varnpf as vp
from varnpf_companion.display.tables import to_markdown
from varnpf_companion.study import outputs
from varnpf_companion.study.comparisons import Comparison

RUNS = 100
ROUNDS = 3


def seconds(work) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def one_round(folder: Path) -> dict[str, float]:
    """Return the processor's seconds for each job, in one process and with nothing kept yet."""
    os.environ[outputs.RUNS] = str(folder)
    comparison = Comparison(filters=["EnKF"])
    comparison.try_briefly()  # so that compiling is not timed
    filters = comparison.settings.filters() | {"EnKF": vp.EnKF(10)}
    return {
        "vp.monte_carlo": seconds(
            lambda: vp.monte_carlo(comparison.case, comparison.times, filters, RUNS)
        ),
        "the same as a comparison": seconds(lambda: comparison.run(RUNS)),
        "again, from its kept runs": seconds(lambda: comparison.run(RUNS)),
        "with one more filter": seconds(lambda: Comparison(filters=["EnKF", "FourDVar"]).run(RUNS)),
    }


def main() -> None:
    """Print two tables."""
    with tempfile.TemporaryDirectory() as temporary:
        rounds = [one_round(Path(temporary, str(number))) for number in range(ROUNDS)]
        table = pd.DataFrame(rounds).median().round(1).rename_axis("Job")
        print(to_markdown(table.reset_index(name="seconds")))

        rows = []
        for count in (4, 40):
            values = ",".join(str(1 + each) for each in range(count))
            flags = ["--sweep", "pseudo_noise", values, "-p", "final_time", "0.5", "--runs", "10"]
            found = measure(ROOT, *flags, "--jobs", "1", "--out", f"{temporary}/sweep {count}")
            rows.append({"values": count, "peak MB": round(found["peak MB"])})
        print(to_markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
