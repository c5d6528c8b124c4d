"""Run the benchmarks of docs/performance.md, and print their tables as Markdown."""

import argparse
import re
import warnings

import pandas as pd
import peers
import release
import scaling

import varnpf as vp
from varnpf_companion.display.tables import to_markdown

PAGE = release.ROOT / "docs" / "performance.md"


def write_into_page(name: str, results: pd.DataFrame) -> None:
    """Replace what stands between the comments ``<!-- name -->`` and ``<!-- end -->``.

    The page describes this version alone, so the columns about an earlier release are left out.
    """
    table = to_markdown(results.drop(columns=results.filter(like="release").columns))
    block = re.compile(rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)")
    page = block.sub(lambda found: f"{found[1]}\n{table}\n{found[2]}", PAGE.read_text("utf-8"))
    PAGE.write_text(page, "utf-8")


def main() -> None:
    """Run the parts that the command line names, or all of them but the tests."""
    parts = {
        "first-run": release.first_run,
        "size": release.size,
        "warm": lambda: peers.warm(arguments.rounds),
        "sigma": lambda: scaling.state_noise(arguments.rounds),
        "peers": lambda: peers.paper(arguments.rounds),
        "lorenz96": lambda: peers.ring(arguments.rounds),
        "growth": scaling.growth,
        "memory": scaling.large_ensembles,
        "ocean": scaling.double_gyre,
        "tests": release.tests,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name in parts if name != "tests"]
    parser.add_argument("--only", nargs="+", choices=parts, default=usual, help="parts to run")
    parser.add_argument("--rounds", type=int, default=30, help="twin experiments (default: 30)")
    parser.add_argument("--update-docs", action="store_true", help=f"write them into {PAGE.name}")
    arguments = parser.parse_args()
    if arguments.rounds < 2:
        parser.error(f"--rounds: expected at least 2, got {arguments.rounds}")
    warnings.simplefilter("ignore", vp.LostTrackWarning)  # some small ensembles do
    for name in arguments.only:
        results = parts[name]()
        print(f"## {name}\n\n{to_markdown(results)}", flush=True)
        if arguments.update_docs:
            write_into_page(name, results)


if __name__ == "__main__":
    main()
