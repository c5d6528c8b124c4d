"""The verdict rule does what its words say, and its ranges hold what they promise."""

import numpy as np
import pandas as pd
import pytest
from tiny import ROOT

import varnpf as vp
from varnpf_companion.report import claims, verdicts
from varnpf_companion.report.paper import AVERAGE, INITIAL_CONDITIONS, PAPER_RUNS, published_table
from varnpf_companion.report.verdicts import Verdict, judge_bound, judge_number
from varnpf_companion.study import experiments
from varnpf_companion.study.estimates import Estimate
from varnpf_companion.study.experiments import RUNS_PER_TRUTH
from varnpf_companion.study.settings import PAPER

TRUTHS = 100


def errors_like_the_pfs(rng, truths, runs):
    """Mostly small, with disasters whose chance depends on the truth."""
    lost = rng.random((truths, runs)) < rng.beta(2, 4, (truths, 1))
    return np.where(lost, rng.uniform(7, 20, lost.shape), rng.gamma(8, 0.45, lost.shape))


def errors_like_the_var_npfs(rng, truths, runs):
    """Very skewed: a few truths defeat nearly every run."""
    lost = rng.random((truths, runs)) < rng.beta(0.4, 2, (truths, 1))
    usual = rng.gamma(10, 0.25, (truths, 1)) * rng.gamma(20, 0.05, lost.shape)
    return np.where(lost, rng.uniform(7, 20, lost.shape), usual)


def ness_like_ours(rng, truths, runs):
    return rng.normal(0.26, 0.035, (truths, 1)) + rng.normal(0, 0.06, (truths, runs))


def miss_rate(draw, predict, scale=1.0):
    """How often a true 100-run mean on a new truth, times `scale`, is outside our range."""
    rng, misses = np.random.default_rng(1), []
    papers = scale * draw(rng, 10_000, PAPER_RUNS).mean(axis=1)
    for _ in range(400):
        low, high = verdicts.single_run_interval(predict(draw(rng, TRUTHS, RUNS_PER_TRUTH)), 4)
        misses.append(np.mean((papers < low) | (papers > high)))
    return np.mean(misses)


@pytest.mark.parametrize("draw", [errors_like_the_pfs, errors_like_the_var_npfs, ness_like_ours])
def test_a_true_mean_on_one_truth_misses_about_one_time_in_twenty_or_less(draw):
    assert 0.02 < miss_rate(draw, verdicts.one_truth_means) < 0.06


def test_without_the_margin_skewed_scores_would_miss_too_often():
    assert (
        miss_rate(errors_like_the_pfs, lambda x: verdicts.one_truth_means(x, margin=False)) > 0.08
    )


@pytest.mark.parametrize("draw", [errors_like_the_pfs, ness_like_ours])
def test_uncorrected_means_would_be_too_lenient(draw):
    assert miss_rate(draw, lambda scores: scores.mean(axis=1)) < 0.02


def test_a_false_mean_is_caught():
    assert miss_rate(ness_like_ours, verdicts.one_truth_means, scale=0.5) > 0.85


def test_the_correction_keeps_the_mean_and_leaves_the_variance_between_truths():
    rng = np.random.default_rng(2)
    scores = rng.normal(5, 2, (50_000, 1)) + rng.normal(0, 3, (50_000, 4))
    values = verdicts.one_truth_means(scores)
    assert values.mean() == pytest.approx(scores.mean())
    assert values.var() == pytest.approx(4 + 9 / 100, abs=0.1)
    assert verdicts.one_truth_means(np.ones((3, 2))).tolist() == [1, 1, 1]
    with pytest.raises(ValueError, match="2 runs on each"):
        verdicts.one_truth_means(scores[:, :1])


def test_a_true_single_run_misses_about_one_time_in_twenty():
    runs = errors_like_the_pfs(np.random.default_rng(2), 4000 * 301, 1).reshape(4000, 301)
    found = [judge_number(x[0].round(2), *verdicts.single_run_interval(x[1:], 2)) for x in runs]
    assert found.count(Verdict.NOT_REPLICATED) / 4000 == pytest.approx(0.05, abs=0.015)


def test_a_claim_that_is_barely_false_is_seldom_replicated():
    means = map(Estimate.mean, np.random.default_rng(3).normal(0, 1, (4000, 100)))
    found = [judge_bound(-1e-9, mean.low, mean.high) for mean in means]
    assert found.count(Verdict.REPLICATED) / 4000 == pytest.approx(0.025, abs=0.01)


@pytest.mark.parametrize(
    ("paper", "low", "high", "verdict"),
    [
        (1.5, 1.0, 2.0, Verdict.REPLICATED),
        (2.0, 1.0, 2.0, Verdict.REPLICATED),
        (1.5, 1.0, 2.1, Verdict.UNDECIDED),
        (0.0, 0.0, 0.1, Verdict.UNDECIDED),
        (2.1, 1.0, 2.0, Verdict.NOT_REPLICATED),
        (0.9, 1.0, 9.0, Verdict.NOT_REPLICATED),  # a wide range can still refute
    ],
)
def test_numbers(paper, low, high, verdict):
    assert judge_number(paper, low, high) == verdict


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [(0.5, 1, Verdict.REPLICATED), (0.9, 1.2, Verdict.UNDECIDED), (1.1, 2, Verdict.NOT_REPLICATED)],
)
def test_bounds(low, high, verdict):
    assert judge_bound(1.0, low, high) == verdict


def test_values_that_round_to_the_papers_count_half():
    assert verdicts.percentile(0.1, [0.01, 0.1004, 0.14, 0.3], digits=1) == 50
    assert verdicts.percentile(0.1, [0.01, 0.1004, 0.14, 0.3], digits=3) == 37.5


@pytest.mark.slow
@pytest.mark.parametrize("draw", [errors_like_the_pfs, errors_like_the_var_npfs, ness_like_ours])
def test_a_true_average_of_ten_rows_misses_about_one_time_in_twenty(draw):
    rng, misses = np.random.default_rng(4), []
    papers = draw(rng, 20_000, PAPER_RUNS).reshape(2000, -1).mean(axis=1)
    levels = [list(INITIAL_CONDITIONS), range(TRUTHS), range(RUNS_PER_TRUTH)]
    index = pd.MultiIndex.from_product(levels, names=["row", "truth", "run"])
    for _ in range(30):
        scores = pd.Series(draw(rng, 11 * TRUTHS, RUNS_PER_TRUTH).ravel(), index)
        scores["*"] = 99.0  # the average leaves the star out
        low, high = verdicts.single_run_interval(verdicts.simulated_averages(scores), 4)
        misses.append(np.mean((papers < low) | (papers > high)))
    assert np.mean(misses) == pytest.approx(0.05, abs=0.015)


def study_about_the_paper(scale, spread):
    """A study whose truths scatter evenly about each published value, times `scale`."""
    lines = []
    for n in published_table().query("where in ['Table II', 'Table III']").itertuples():
        if n.quantity in verdicts.SCORES and n.row != AVERAGE:
            for truth, factor in enumerate(np.linspace(1 - spread, 1 + spread, 5)):
                key = n.filter, n.row or "*", truth
                value = verdicts.SCORES[n.quantity], scale * factor * n.paper
                lines += [(*key, run, *value) for run in (0, 1)]
    index = ["filter", "row", "truth", "run"]
    table = pd.DataFrame(lines, columns=[*index, "score", "value"])
    return table.pivot_table("value", index, "score")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "spread", "of_rows", "of_averages"),
    [
        (1, 0.1, Verdict.REPLICATED, Verdict.REPLICATED),
        (1, 0.4, Verdict.UNDECIDED, Verdict.REPLICATED),
        (1.5, 0.1, Verdict.NOT_REPLICATED, Verdict.NOT_REPLICATED),
    ],
)
def test_the_tables_verdicts_follow_the_evidence(scale, spread, of_rows, of_averages):
    judged = verdicts.judge_tables(study_about_the_paper(scale, spread))
    assert len(judged) == 2 * 5 + 12 * 6
    np.testing.assert_allclose(judged["ours"] / scale, judged["paper"], atol=0.0051)
    assert set(judged["verdict"][judged["row"] != AVERAGE]) == {of_rows}
    assert set(judged["verdict"][judged["row"] == AVERAGE]) == {of_averages}


def test_a_range_from_few_truths_does_not_reach_below_zero():
    index = pd.MultiIndex.from_product(
        [["PF"], ["*"], range(2), range(2)], names=["filter", "row", "truth", "run"]
    )
    study = pd.DataFrame({"rmse_norm": [1.0, 1.1, 15.0, 16.0], "ness": [0.1, 0.1, 0.9, 0.9]}, index)
    numbers = verdicts.table_numbers(study, "Table II", ["*"], ["PF"], PAPER)
    assert numbers.set_index("quantity").loc["RMSE", "low"] == 0


def scores_of_a_study(draw, rng):
    levels = [list(INITIAL_CONDITIONS), range(TRUTHS), range(RUNS_PER_TRUTH)]
    index = pd.MultiIndex.from_product(levels, names=["row", "truth", "run"])
    return pd.Series(draw(rng, 11 * TRUTHS, RUNS_PER_TRUTH).ravel(), index)


def test_the_column_test_tells_one_truth_from_new_truths():
    rng = np.random.default_rng(5)
    scores = scores_of_a_study(ness_like_ours, rng)
    simulated = {"one": verdicts.one_truth(scores), "new": verdicts.new_truths(scores)}
    runs_of_the_paper = {
        "one": lambda: ness_like_ours(rng, 11, PAPER_RUNS),
        "new": lambda: ness_like_ours(rng, 11 * PAPER_RUNS, 1).reshape(11, -1),
    }
    for true, draw in runs_of_the_paper.items():
        columns = [pd.Series(draw().mean(axis=1).round(2), verdicts.ROWS) for _ in range(10)]
        for offered, table in simulated.items():
            fitting = sum(verdicts.column_test(c, table)["outcome"] == "fits" for c in columns)
            assert fitting >= 8 if offered == true else fitting <= 1


def test_the_matching_size_is_where_the_means_cross():
    luck = np.random.default_rng(6).normal(0, 0.1, 400)
    errors = {size: 10 - np.log(size) + luck for size in (10, 20, 40, 80)}
    errors["Var-nPF"] = 10 - np.log(30) + luck[::-1]
    sizes = (
        pd.DataFrame(errors).rename_axis(index="run", columns="filter").stack().to_frame("error")
    )
    found = claims.matching_size(sizes, "error", seed=0)
    assert found.value == pytest.approx(30)
    assert 29 < found.low < 30 < found.high < 31


@pytest.mark.slow
def test_the_sizes_study_borrows_the_runs_that_it_would_have_computed():
    singles = experiments.single_run_study(1, seed=1, jobs=1, scheduler=None)
    sizes = claims.sizes_study({20: vp.BootstrapPF(20)}, singles, 4, seed=1)
    afresh = experiments.row_study("*", {"Var-nPF": PAPER.filters()["Var-nPF"]}, 4, seed=1)
    borrowed = sizes["rmse_norm"].unstack("filter")["Var-nPF"]
    np.testing.assert_allclose(borrowed, afresh["rmse_norm"])


def test_the_observations_own_error_is_what_the_report_says():
    twin = vp.simulate(PAPER.problem(), 0.01 * np.arange(1, 4001), seed=0)
    errors = np.sqrt(((twin.observations.values - twin.observed_states) ** 2).mean(axis=1))
    facts = pd.read_csv(ROOT / "figures/report/facts.csv", index_col="name")
    assert facts.loc["observation-error", "value"] == pytest.approx(errors.mean(), abs=0.03)
