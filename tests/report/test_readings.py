"""Each of the report's other readings changes the one step that it names, and nothing else."""

import numpy as np
import pytest
from scipy.linalg import expm

import varnpf as vp
from varnpf.montecarlo import run_seed
from varnpf_companion.report import readings
from varnpf_companion.study import fingerprints
from varnpf_companion.study.settings import PAPER, Settings

AS_PRINTED = {"n_particles": 10, "sensitivity": "printed"}
PROBLEM = PAPER.problem()


def run(filter, problem=PROBLEM, times=(0.5,)):
    twin = vp.simulate(problem, times, 3)
    return filter.run(problem, twin.observations, 3, history=True)


@pytest.mark.parametrize("written_out", [readings.Floored, readings.OwnWeights])
def test_the_written_out_filters_are_the_packages(written_out):
    ours = run(written_out(**AS_PRINTED), times=[0.5, 1.0])
    packages = run(vp.NudgedPF(**AS_PRINTED), times=[0.5, 1.0])
    np.testing.assert_allclose(ours.mean, packages.mean, atol=1e-6)
    np.testing.assert_array_equal(ours.controls.batches, packages.controls.batches)
    np.testing.assert_array_equal(ours.controls.rolled_back, packages.controls.rolled_back)
    assert packages.controls.rolled_back.any()


def test_a_floor_far_above_phi_switches_the_control_off():
    assert np.abs(run(readings.Floored(floor=1e20, **AS_PRINTED)).controls.proposed).max() < 1e-9


@pytest.mark.parametrize("reading", [readings.WeightByU, readings.VarWeightByU])
def test_reading_a_weights_by_u(reading):
    result = run(reading(**AS_PRINTED))
    u = result.controls.applied
    dW = result.controls.noise @ np.linalg.inv(PROBLEM.sigma).T
    log_weights = -(np.vecdot(u, dW) + 0.5 * 0.1 * np.vecdot(u, u)).sum(axis=0)
    weights = np.exp(log_weights - log_weights.max())
    np.testing.assert_allclose(result.history.prior_weights[0], weights / weights.sum(), rtol=1e-6)
    too_dear = 0.5 * 0.1 * result.controls.magnitude("proposed") ** 2 > 90
    np.testing.assert_array_equal(result.controls.rolled_back, too_dear)
    assert bool(result.solves) == (reading is readings.VarWeightByU)


@pytest.mark.parametrize("reading", [readings.ShortIntegral, readings.WeightByUShortIntegral])
def test_reading_b_integrates_the_jacobian_over_one_subinterval(reading):
    class Spy(reading):
        def carry_back(self, gradient, path, sub):
            slopes = super().carry_back(gradient, path, sub)
            seen.append((gradient[0], path[:, 0], slopes[0]))
            return slopes

    seen = []
    run(Spy(**AS_PRINTED))
    gradient, path, slope = seen[0]
    assert len(path) == 51
    x, y, z = np.trapezoid(path[:11], dx=0.01, axis=0) / 0.1  # the Jacobian is linear in them
    jacobian = np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]])
    np.testing.assert_allclose(slope, expm(0.1 * jacobian) @ gradient, rtol=1e-6)


def test_fresh_noise_changes_the_weights_and_not_the_first_move():
    once = AS_PRINTED | {"subintervals": 1, "rollback": np.inf}
    problem = Settings(interval=0.1).problem()
    ours = run(readings.FreshNoise(**once), problem, [0.1]).history
    packages = run(vp.NudgedPF(**once), problem, [0.1]).history
    np.testing.assert_allclose(ours.prior_particles, packages.prior_particles)
    assert not np.allclose(ours.prior_weights, packages.prior_weights, atol=0.01)


def test_a_rollback_by_the_whole_weight_drops_more():
    ours = run(readings.WholeWeight(rollback=10, **AS_PRINTED)).controls
    packages = run(vp.NudgedPF(rollback=10, **AS_PRINTED)).controls
    np.testing.assert_array_equal(ours.rolled_back[0], packages.rolled_back[0])  # equal weights
    assert ours.rolled_back.sum() > packages.rolled_back.sum()


def test_the_other_averages_are_ordered_as_they_must_be():
    result = run(vp.NudgedPF(**AS_PRINTED))
    scores = readings.other_averages(result, None)
    assert scores["mean over particles first: mean control"] == pytest.approx(
        result.controls.magnitude().mean()
    )
    assert scores["mean over particles first: mean ratio"] == pytest.approx(
        result.controls.ratio().mean()
    )
    assert scores["norm of the mean: mean control"] < result.controls.magnitude().mean()


def test_a_truth_at_the_priors_mean_starts_there():
    pf = vp.BootstrapPF(10)
    scores = readings.from_the_priors_mean(PAPER, {"PF": pf}, 5, [2])
    twin = vp.simulate(PROBLEM, PAPER.times, run_seed(5, 2), start=PAPER.prior_mean)
    result = pf.run(PROBLEM, twin.observations, run_seed(5, 2))
    assert scores["rmse_norm"].item() == pytest.approx(vp.rmse(result, twin, "norm"))


def test_their_runs_can_be_kept_and_a_floor_tells_them_apart():
    low = fingerprints.describe(readings.Floored(floor=1e-300, **AS_PRINTED))
    high = fingerprints.describe(readings.Floored(floor=1e-12, **AS_PRINTED))
    assert low != high
    assert fingerprints.UNKNOWN not in low + fingerprints.describe(readings.VarWeightByU(10))
