"""Notebook 12 is too long to run in full, so run its quick form and recompute a sample of it."""

import re

import numpy as np
import pandas as pd
import pytest
from tiny import ROOT

import varnpf as vp
from varnpf_companion.study import trials
from varnpf_companion.study.settings import Settings

pytestmark = pytest.mark.slow

STORED = ROOT / "figures" / "what_if"


def test_it_runs_quickly_and_saves_the_files_that_are_stored(run_quickly, tmp_path):
    run_quickly(ROOT, "--only", "12")
    new = tmp_path / "figures" / "what_if"
    assert sorted(path.name for path in new.iterdir()) == sorted(p.name for p in STORED.iterdir())
    for path in new.glob("*.csv"):
        assert list(pd.read_csv(path)) == list(pd.read_csv(STORED / path.name))


def test_the_reversal_at_the_lobe_time_is_what_a_new_study_gives():
    filters = {"PF": vp.BootstrapPF(10), "Var-nPF": vp.VarNudgedPF(10, sensitivity="printed")}
    study = vp.monte_carlo(vp.paper_problem(), [1.75, 3.5], filters, 100, 0, progress=False)
    errors = study.pivot(index="run", columns="filter", values="rmse_norm")
    loss = errors["Var-nPF"] - errors["PF"]
    sweeps = pd.read_csv(STORED / "sweeps.csv").set_index(["setting", "value", "reading"])
    stored = sweeps.query("filter == 'Var-nPF - PF' and quantity == 'rmse_norm'")
    stored = stored.loc["interval", "1.75", "printed"]
    # Chaos amplifies another processor's rounding, so allow for the error of the mean.
    assert stored["mean"] == pytest.approx(loss.mean(), abs=3 * loss.sem())
    assert min(stored["low"], loss.mean() - 2 * loss.sem()) > 0


def assert_agrees(name, query, values, runs):
    """The stored mean of so many `runs` is that of a sample of them, as far as chance allows."""
    (stored,) = (
        pd.read_csv(STORED / f"{name}.csv").query(f"quantity == 'rmse_analysis' and {query}").iloc
    )
    standard_error = (stored["high"] - stored["mean"]) / 2 * (runs / len(values)) ** 0.5
    assert values.mean() == pytest.approx(stored["mean"], abs=3 * standard_error)


def errors_of(each, problem, times, runs):
    return vp.monte_carlo(problem, times, {"it": each}, runs, 0, progress=False)["rmse_analysis"]


def test_the_two_repairs_together_come_out_again():
    both = vp.VarNudgedPF(10, sensitivity="printed", regularisation=10.0, subintervals=17)
    errors = errors_of(both, vp.paper_problem(), [1.75, 3.5], 40)
    assert_agrees("causes", "filter == 'both'", errors, 200)

    ring = vp.Problem(vp.lorenz96(40), vp.Observer(2.0), trials.ring_state(40), 2.0)
    both = vp.VarNudgedPF(20, regularisation=1.0, pseudo_noise=0.1)
    assert_agrees("ring", "filter == 'both'", errors_of(both, ring, 0.2 * np.arange(1, 31), 2), 10)


def test_a_tuned_filter_and_the_rule_come_out_again():
    chosen = pd.read_csv(STORED / "choices.csv", index_col="Interval").loc[1.75, "Var-nPF"]
    tuned = vp.VarNudgedPF(10, **eval(f"dict({chosen})", {"inf": np.inf}))
    errors = errors_of(tuned, vp.paper_problem(), [1.75, 3.5], 30)
    assert_agrees("tuned", "interval == 1.75 and filter == 'Var-nPF tuned'", errors, 100)

    # By the rule as the notebook words it, with Q = 0.2, an interval of 0.5, and a variance of 2.
    ruled = vp.VarNudgedPF(10, regularisation=2.0, pseudo_noise=0.05, rollback=np.inf)
    calm = Settings(diffusion_scale=0.1)
    errors = errors_of(ruled, calm.problem(), calm.times, 30)
    query = "regime == 'diffusion_scale = 0.1' and filter == 'Var-nPF by rule'"
    assert_agrees("rule", query, errors, 100)


def test_the_example_of_the_manual_runs():
    (example,) = re.findall(
        r"(?s)```python\n(import .*?)```", (ROOT / "docs/settings.md").read_text("utf-8")
    )
    names = {}
    exec(example, names)
    assert len(names["ax"].lines) == 10
