"""The studies behind the tables and the report, against SciPy and against known answers."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tiny import ROOT

import varnpf as vp
from varnpf.montecarlo import run_seed
from varnpf_companion.report import paper
from varnpf_companion.report.paper import INITIAL_CONDITIONS, OBSERVATION_TIMES
from varnpf_companion.report.verdicts import Verdict, judge_bound, judge_number
from varnpf_companion.study import experiments
from varnpf_companion.study.estimates import Estimate
from varnpf_companion.study.settings import Settings

SHORT = Settings(final_time=1)  # the tests of `study` are identities, at any length


@pytest.fixture(scope="module")
def study():
    return experiments.table_study(2, seed=1, jobs=1, scheduler=None, settings=SHORT)


@pytest.fixture(scope="module")
def claims():
    return pd.read_csv(ROOT / "figures/claims.csv", dtype={"row": str, "paper": str})


def test_a_mean_has_students_interval():
    sample = np.random.default_rng(0).gamma(2, size=7)
    mean = Estimate.mean(sample)
    assert (mean.low, mean.high) == pytest.approx(
        stats.ttest_1samp(sample, 0).confidence_interval()
    )
    with pytest.raises(ValueError, match="at least 2 runs"):
        Estimate.mean([1.0])


def test_a_ratios_interval_holds_the_true_ratio():
    rng = np.random.default_rng(1)
    bottoms = rng.gamma(4, 1, (2000, 100))
    ratios = [Estimate.ratio(bottom + rng.normal(2, 1, 100), bottom) for bottom in bottoms]
    assert np.mean([r.low <= 6 / 4 <= r.high for r in ratios]) == pytest.approx(0.95, abs=0.015)


def test_lobe_errors_sort_a_known_error_by_interval():
    problem = vp.paper_problem()
    twin = vp.simulate(problem, OBSERVATION_TIMES[:3], seed=0)
    result = vp.BootstrapPF(2).run(problem, twin.observations, seed=0)
    states = np.ones_like(twin.states)
    states[70:, 0] = -1  # one lobe change, in the second interval
    error = np.repeat([0.0, 1, 2, 4], [1, 50, 50, 50])[:, None]
    scores = experiments.lobe_errors(
        dataclasses.replace(result, mean=states + error), dataclasses.replace(twin, states=states)
    )
    for kind, intervals, total in [("change", 1, 2), ("stay", 2, 5)]:
        found = [scores[f"{kind}_{x}"] for x in ("intervals", "norm", "analysis")]
        assert found == pytest.approx([intervals, total * np.sqrt(3), total])


@pytest.mark.slow
def test_the_single_run_changes_lobe_and_is_the_first_of_its_repeats():
    run = experiments.single_run(seed=1)
    assert run.twin.states[0, 0] * run.twin.observed_states[0, 0] < 0
    repeats = experiments.single_run_study(1, seed=1, jobs=1, scheduler=None)
    first = repeats.loc["Var-nPF", "rmse_norm"].iloc[0]
    assert vp.rmse(run.replicas["Var-nPF"], run.twin, "norm") == pytest.approx(first)


@pytest.mark.slow
def test_the_runs_on_a_truth_share_it_and_nothing_else(study):
    problem = vp.paper_problem(INITIAL_CONDITIONS["4"])
    seed = run_seed(experiments.row_seed(experiments.table_seed(1), "4"), 1)
    twin = vp.simulate(problem, OBSERVATION_TIMES[:2], seed)
    seeds = [seed, *(run_seed(seed, run) for run in range(experiments.RUNS_PER_TRUTH - 1))]
    results = [vp.BootstrapPF(10).run(problem, twin.observations, each) for each in seeds]
    found = study.loc[("PF", "4", 1), "rmse_norm"].tolist()
    assert found == pytest.approx([vp.rmse(result, twin, "norm") for result in results])
    assert study.loc["PF", "rmse_norm"].is_unique


@pytest.mark.slow
def test_the_average_leaves_out_the_star_and_has_one_value_a_truth(study):
    scores = study.loc["PF", "rmse_norm"]
    average = experiments.by_truth(scores)
    assert len(average) == 2
    assert average.mean() == pytest.approx(scores.drop("*").mean())
    assert experiments.by_truth(scores, "*")[1] == pytest.approx(scores["*", 1].mean())


def test_every_number_in_the_tables_has_one_stored_verdict(claims):
    keys, numbers = ["where", "row", "filter"], paper.published_table()
    wanted = numbers[numbers["where"].str.startswith("Table")][[*keys, "quantity", "printed"]]
    found = claims[claims["where"].str.startswith("Table") & (claims["kind"] != "words")]
    found = found[[*keys, "claim", "paper"]].fillna("")
    assert sorted(found.to_numpy().tolist()) == sorted(wanted.to_numpy().tolist())
    assert claims["id"].is_unique


def test_the_stored_verdicts_follow_the_rule_and_never_the_clock(claims):
    timed = claims[claims["claim"].str.contains("runtime|time share")]
    assert set(timed["verdict"]) == {Verdict.NOT_COMPARABLE}
    assert timed["ours"].isna().all()
    for row in claims[claims["verdict"] != Verdict.NOT_COMPARABLE].itertuples():
        if row.kind == "words":
            assert row.verdict == judge_bound(float(row.paper[1:]), row.low, row.high), row.id
        elif " to " not in row.paper:
            assert row.verdict == judge_number(float(row.paper), row.low, row.high), row.id
