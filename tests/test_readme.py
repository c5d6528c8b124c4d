"""The README's example runs, and its numbers are those of the stored results."""

import re

import pandas as pd
import pytest
from scipy import stats
from tiny import ROOT

import varnpf as vp

README = (ROOT / "README.md").read_text("utf-8")
SENTENCES = " ".join(README.split())


def stored(name):
    return pd.read_csv(ROOT / f"figures/{name}.csv")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::varnpf.LostTrackWarning")
def test_the_example_tracks_and_so_would_nearly_any_other_seed():
    [example] = re.findall(r"(?s)```python\n(.*?)```", README)
    names = {}
    exec(example, names)
    # The attractor's own spread is about 8 in each component.
    assert vp.metrics.analysis_errors(names["result"], names["twin"]).max() < 4

    filters = {"the same": eval(re.search(r"vp\.VarNudgedPF\(.*?\)", example)[0])}
    times = names["twin"].observations.times
    study = vp.monte_carlo(names["problem"], times, filters, runs=60, progress=False)
    assert ((study["worst_error"] < 4) & ~study["lost"]).mean() >= 0.95


def test_the_verdict_quotes_the_report():
    facts = stored("report/facts").set_index("name")["value"]
    cuts = facts["percent-cut-norm"], facts["percent-cut-from-npf"]
    assert "error is {:.0f}% below the PF's, and {:.0f}% below the nPF's".format(*cuts) in SENTENCES
    verdicts = stored("claims").set_index("id")["verdict"]
    assert verdicts[["var-cheaper", "var-cheaper-in-seconds"]].tolist() == [
        "replicated",
        "not replicated",
    ]


def test_what_it_says_of_tuning_is_in_the_tables():
    tuned = stored("what_if/tuned").query("quantity == 'rmse_analysis'")
    assert (tuned.query("filter == 'Var-nPF tuned - PF tuned'")["high"] < 0).sum() == 5

    ring = stored("long/rmse").query("regime == 'Lorenz 96, Q = 1, every 0.2'")
    before, after = ring.set_index("quantity").loc[["Var-nPF", "Var-nPF tuned"], "value"]
    assert f"cuts its error from {before:.1f} to {after:.1f}" in SENTENCES

    gaps = pd.concat([stored("long/guided"), stored("long/untried_guided")])
    gaps = gaps.query("quantity == 'minus 4D-Var' and not regime.str.contains('Q = 0,')")
    wins = (gaps["value"] > stats.t.ppf(0.975, gaps["runs"] - 1) * gaps["standard_error"]).sum()
    assert f"the tuned Var-nPF, in {wins} of the {len(gaps)} regimes" in SENTENCES


def test_what_it_says_of_the_ocean_is_in_the_tables():
    gaps = stored("ocean/gaps").query("quantity.str.startswith('error')").set_index("filter")
    assert (gaps.loc["PF", "high"] < 0).all() and (gaps.loc["EnKF", "low"] > 0).all()
    cost = stored("ocean/cost").query("quantity == 'evaluations'").set_index("filter")["mean"]
    assert round(cost["EnKF"] / cost["Var-nPF"], 1) == 0.1
    assert "more accurate for a tenth of the cost" in SENTENCES


def test_it_is_short():
    assert len(README.split()) <= 1200
