"""The comparison behind ``pytest --nbval`` rejects what it should, and only that."""

import os
import re
import subprocess
import sys

import pytest
from comparison import csv_differences, text_differences
from tiny import ROOT, drive, saving, write_notebook

from varnpf_companion.display.tables import interval, plus_minus


@pytest.mark.parametrize(
    ("stored", "new"),
    [
        (plus_minus(1.23, 0.04), plus_minus(1.38, 0.05)),
        (plus_minus(-0.02, 0.04), plus_minus(0.03, 0.04)),
        (plus_minus(0.504, 0.001), plus_minus(0.506, 0.001)),
        (interval(1.23, 1.15, 1.31), interval(1.30, 1.21, 1.38)),
        (f"PF {plus_minus(9.9, 0.1):>14} |", f"PF {plus_minus(10.1, 0.1):>14} |"),
    ],
)
def test_noise_is_accepted(stored, new):
    assert text_differences(stored, new) == []


@pytest.mark.parametrize(
    ("stored", "new"),
    [
        ("x = 1.234", "x = 1.235"),
        ("agree: True", "agree: False"),
        ("one line", "one line\nand another"),
        (plus_minus(1.23, 0.04), plus_minus(1.42, 0.04)),
        (plus_minus(1.23, 0.04), plus_minus(-1.23, 0.04)),
        (plus_minus(1.23, 0.04), plus_minus(1.23, 0.4)),
        (plus_minus(1.23, 0.04), plus_minus(9.0, 9.0)),
        (plus_minus(1.23, 0.04), plus_minus(float("nan"), 0.04)),
        (plus_minus(1.23, 0.04), interval(1.23, 1.15, 1.31)),
        (interval(1.23, 1.15, 1.31), interval(1.43, 1.35, 1.51)),
        (interval(1.23, 1.15, 1.31), interval(1.23, 1.15, 2.31)),
        (f"N = 10: {plus_minus(1, 0.5)}", f"N = 11: {plus_minus(1, 0.5)}"),
        ("took 1.2 s", "took 1.3 s"),
    ],
)
def test_changed_results_are_rejected(stored, new):
    assert len(text_differences(stored, new)) == 1


@pytest.mark.parametrize(
    ("header", "stored", "new", "agrees"),
    [
        ("filter,rmse", "PF,1.23456", "PF,1.23457", True),
        ("filter,rmse", "PF,1.23456", "PF,1.236", False),
        ("filter,rmse", "PF,1.2", "nPF,1.2", False),
        ("filter,rmse", "PF,1.2", "PF,", False),
        ("filter,rmse", "PF,1.2", "PF,1.2\nPF,1.2", False),
        ("rmse,rmse_se", "1.2,0.1", "1.5,0.12", True),
        ("rmse,rmse_se", "1.2,0.1", "1.7,0.1", False),
        ("rmse,rmse_se", "1.2,0.1", "1.2,0.5", False),
        ("ness,rmse_se", "0.2,0.1", "0.3,0.1", False),
        ("paper,ours,low,high", "5,1.2,1.0,1.4", "5,1.4,1.2,1.6", True),
        ("paper,ours,low,high", "5,1.2,1.0,1.4", "5,1.7,1.0,1.4", False),
        ("paper,ours,low,high", "5,1.2,1.0,1.4", "5.1,1.2,1.0,1.4", False),
        ("rmse,seconds", "1.2,3", "1.2,30", False),
        ("quantity,ours", "4D-Var time share,0.5", "4D-Var time share,0.7", False),
    ],
)
def test_saved_tables(header, stored, new, agrees):
    assert (csv_differences(f"{header}\n{stored}\n", f"{header}\n{new}\n") == []) == agrees


@pytest.mark.slow
def test_nbval_fails_just_the_cells_whose_results_changed(tmp_path):
    source = tmp_path / "course"
    write_notebook(
        source,
        "01_numbers",
        """
        import os, pathlib, time, ipywidgets, tqdm
        shift = float(os.environ.get("SHIFT", 0))
        """,
        "print(1.5 + shift)",
        "print(f'{1.5 + shift:.2f} ± 0.10')",
        "print(f'{1.5 + shift:.2f} ± 0.01')",
        "_ = [time.sleep(0.06) for _ in tqdm.tqdm(range(3))]",
        "_ = ipywidgets.interact(lambda n=3: print(n + shift), n=(1, 5))\nprint('beside it')",
        saving("ours/table.csv", "'rmse' + chr(10) + str(1.5 + shift)"),
        saving("ours/deleted.md", "shift"),
    )
    assert drive(source, "--update-notebooks", "--no-site").returncode == 0
    (source / "figures" / "ours" / "deleted.md").rename(source / "figures" / "ours" / "orphan.md")

    options = ["-p", "nbval_plugin", "--nbval", "--nbval-current-env", "-rf", "notebooks"]
    path = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    report = subprocess.run(
        [sys.executable, "-m", "pytest", *options],
        cwd=source,
        env=os.environ | {"SHIFT": "0.25", "PYTHONPATH": path},
        capture_output=True,
        text=True,
    ).stdout
    failed = re.findall(r"FAILED \S+::(Cell \d+|Saved files|No orphans)", report)
    assert failed == ["Cell 2", "Cell 4", "Saved files", "No orphans"], report
    assert "7 passed" in report
    assert "figures/ours/table.csv: line 2, rmse: stored 1.5, new 1.75" in report
    assert "figures/ours/deleted.md is missing" in report
    assert re.findall(r"(?m)^no notebook writes (\S+)", report) == ["figures/ours/orphan.md"]
    assert (source / "figures" / "ours" / "table.csv").read_text() == "rmse\n1.5"
