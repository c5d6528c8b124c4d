"""Notebook 15 is too long to run in full, so run its quick form and recompute a sample of it."""

import numpy as np
import pandas as pd
import pytest
from tiny import ROOT, drive

import varnpf as vp
from varnpf_companion import ocean
from varnpf_companion.study import jets

STORED = ROOT / "figures" / "ocean"
TIMES = 0.2 * np.arange(1, 17)

pytestmark = pytest.mark.slow


def test_it_runs_quickly_keeps_its_runs_and_saves_the_files_that_are_stored(tmp_path):
    result = drive(ROOT, "--quick", "--only", "15", "--no-site", "--out", tmp_path)
    assert result.returncode == 0, result.stderr
    new = tmp_path / "figures" / "ocean"
    assert sorted(path.name for path in new.iterdir()) == sorted(p.name for p in STORED.iterdir())
    for path in new.glob("*.csv"):
        assert list(pd.read_csv(path)) == list(pd.read_csv(STORED / path.name))
    kept = {path.name.split("-")[1] for path in (tmp_path / "runs").glob("*.csv")}
    assert kept == {"indices", "grids", "tracks", "maps"}


@pytest.mark.parametrize(("name", "observations"), [("EnKF", 16), ("Var-nPF", 1)])
def test_a_stored_run_comes_out_again(name, observations):
    options = pd.read_csv(STORED / "choices.csv", index_col="Filter").loc[name, "Options"]
    options = eval(f"dict({options})")
    if name == "EnKF":
        each = vp.EnKF(10, **options)
    else:
        fixed = {"max_batches": 1, "subintervals": 50, "solve": "interval", "rollback": np.inf}
        each = vp.VarNudgedPF(10, **fixed, **options)
    stored = pd.read_csv(STORED / "switch.csv").query("filter == @name").head(observations)
    run = int(stored["run"].iloc[0])
    new = jets.tracks(ocean.problem(), TIMES[:observations], each, 0, [run])
    # This flow is not chaotic, so another processor's rounding stays small.
    for column in ("truth", "estimate", "error"):
        np.testing.assert_allclose(new[column], stored[column], atol=0.005)
