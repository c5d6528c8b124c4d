"""The studies behind notebooks 08 to 10 and 13."""

import nbformat
import numpy as np
import pandas as pd
import pytest
from tiny import ROOT
from truth import Linear, assert_unbiased

import varnpf as vp
from varnpf_companion.display import scorecards
from varnpf_companion.study import trials, tuning

LAB = trials.Lab(seed=0, runs=4, jobs=1, scheduler=None)


def test_tuning_picks_the_best_on_seeds_that_are_not_reported(monkeypatch):
    seeds, monte_carlo = [], vp.monte_carlo

    def spy(*arguments, **options):
        seeds.append(arguments[4])
        return monte_carlo(*arguments, **options)

    monkeypatch.setattr(vp, "monte_carlo", spy)
    monkeypatch.setitem(trials.GRIDS, vp.EnKF, {"inflation": (0.01, 1.1, 4.0)})
    case = trials.lorenz63_case(interval=0.1)
    tuned = LAB.tuned(case, vp.EnKF, scale=5)
    LAB.run(case, {"EnKF": tuned}, scale=1)
    assert tuned == vp.EnKF(10, inflation=1.1)
    assert len(set(seeds)) == 2


def test_tuning_passes_over_a_setting_that_blows_up():
    case = trials.lorenz63_case()
    with pytest.raises(vp.DivergenceError):
        LAB.run(case, {"EnKF": vp.EnKF(10, inflation=1e6)}, scale=1)
    assert LAB.tuned(case, vp.EnKF, 1, {"inflation": (1e6, 1.1)}).inflation == 1.1


@pytest.mark.slow
def test_a_right_filter_has_flat_ranks_and_raw_observations_have_their_known_error():
    problem = Linear(H=np.eye(2), R=2 * np.eye(2)).problem()
    case = trials.Case(problem, np.array([0.4, 0.8, 1.2]), 500)
    study = LAB.run(case, {"PF": vp.BootstrapPF(500)}, 75, trials.distribution_scores)
    assert_unbiased(study.filter(like="rank_"), 1 / trials.RANK_BINS, resolution=0.01)
    # The root of a mean of two squares of variance 2 is a chi variable with two degrees.
    assert_unbiased(study["rmse_observations"], np.sqrt(np.pi / 2), resolution=0.03)


def test_differences_pair_only_the_runs_that_both_filters_have():
    index = [("a", 0), ("a", 1), ("a", 2), ("b", 0), ("b", 1)]
    index = pd.MultiIndex.from_tuples(index, names=["filter", "run"])
    study = pd.DataFrame({"rmse_analysis": [1.0, 10.0, 99.0, 2.0, 11.01]}, index)
    assert scorecards.difference(study, "a", "b").tolist() == pytest.approx([-1.0, -1.01])


@pytest.mark.slow
def test_the_long_studies_run_quickly_and_save_the_files_that_are_stored(run_quickly, tmp_path):
    run_quickly(ROOT, "--only", "9", "10", "13")
    stored, new = (sorted(folder.glob("figures/long/*")) for folder in (ROOT, tmp_path))
    assert [path.name for path in new] == [path.name for path in stored] != []
    for old, fresh in zip(stored, new, strict=True):
        if old.suffix == ".csv":
            assert list(pd.read_csv(old)) == list(pd.read_csv(fresh))


def test_the_riccati_step_of_notebook_8_is_gaussian_conditioning():
    # The notebook's own check is scalar, so it cannot see a misplaced transpose.
    path, names = ROOT / "notebooks/08_weak_constraint.ipynb", {"np": np}
    (cell,) = (c for c in nbformat.read(path, 4).cells if "def step_back" in c.source)
    exec(cell.source, names)
    rng = np.random.default_rng(0)
    (M, G, root), (c, y, a) = rng.normal(size=(3, 3, 3)), rng.normal(size=(3, 3))
    R = root @ root.T
    best_noise, S, s = names["step_back"](np.linalg.inv(R), -np.linalg.solve(R, y), M, c, G)
    # One step before y is observed, it is Gaussian with mean M d + c and covariance G G^T + R.
    precision = np.linalg.inv(G @ G.T + R)
    np.testing.assert_allclose(S, M.T @ precision @ M)
    np.testing.assert_allclose(s, M.T @ precision @ (c - y))
    np.testing.assert_allclose(best_noise(a), G.T @ precision @ (y - a))


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_no_rival_gets_more_trials_than_the_nudged_filters(noise):
    case = trials.long_lorenz63_case(0.5, diffusion=noise)
    grids = {kind: trials.grid_for(kind, case) for kind in trials.GRIDS}
    nudged = [grids.pop(kind) for kind in (vp.NudgedPF, vp.VarNudgedPF)]
    # Runs without noise use the last two for the EnKF.
    grids |= {"local": trials.LOCALISED, "global": trials.GLOBAL}
    if not noise:
        del grids[vp.EnKF]
    most = max(len(tuning.combinations(grid)) for grid in grids.values())
    assert most <= min(len(tuning.combinations(grid)) for grid in nudged)


@pytest.mark.slow
def test_coverage_is_that_of_the_central_nine_tenths():
    problem = Linear(H=np.eye(2), R=2 * np.eye(2)).problem()
    case = trials.Case(problem, np.array([0.4, 0.8, 1.2]), 500)
    study = LAB.run(case, {"PF": vp.BootstrapPF(500)}, 50, trials.distribution_scores)
    assert_unbiased(study["coverage"], 0.9, resolution=0.015)
