"""Each option of the filters does what it says, and each record belongs to its moment."""

import pickle
from dataclasses import dataclass, field, replace

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from truth import EVERY_FILTER, PARTICLE_FILTERS, Linear, assert_unbiased, quick

import varnpf as vp
from varnpf.montecarlo import run_seed

CASE = Linear()
NUDGED = [vp.NudgedPF, vp.VarNudgedPF]
LORENZ = vp.paper_problem()
TWIN = vp.simulate(LORENZ, [0.5, 1.0, 1.5], seed=0)
CLOCK = ["seconds", "variational_seconds"]


def on_lorenz(each, seed=0):
    return each.run(LORENZ, TWIN.observations, seed, history=True)


@pytest.mark.parametrize("kind", NUDGED)
def test_with_zero_control_a_nudged_filter_is_the_pf(kind):
    nudged, plain = on_lorenz(kind(10, rollback=0)), on_lorenz(vp.BootstrapPF(10))
    assert nudged.controls.rolled_back.all()
    np.testing.assert_allclose(nudged.history.particles, plain.history.particles, atol=1e-8)
    np.testing.assert_allclose(nudged.history.weights, plain.history.weights, atol=1e-8)
    assert nudged.log_likelihood == pytest.approx(plain.log_likelihood)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_resampling_happens_exactly_below_the_threshold(threshold):
    times = 0.2 * np.arange(1, 13)
    observations = vp.simulate(CASE.problem(), times, 0).observations
    result = vp.BootstrapPF(50, resample_below=threshold).run(CASE.problem(), observations, 0)
    before = result.ness[:-1]
    assert threshold == 0 or before.min() < 0.5 < before.max()
    np.testing.assert_allclose(result.prior_ness[1:], np.where(before < threshold, 1, before))


@pytest.mark.parametrize(
    ("subintervals", "steps"), [(1, [7]), (3, [2, 2, 3]), (7, [1] * 7), (50, [1] * 7)]
)
@pytest.mark.parametrize("kind", NUDGED)
def test_subintervals_tile_an_interval_that_they_do_not_divide(kind, subintervals, steps):
    case = CASE.but(times=(0.7,), values=CASE.values[:1])
    controls = case.run(kind(3, subintervals=subintervals), history=True).controls
    np.testing.assert_allclose(controls.durations, 0.1 * np.array(steps))
    np.testing.assert_allclose(controls.times, controls.durations.cumsum() - controls.durations)


@pytest.mark.parametrize("kind", NUDGED)
def test_the_recorded_control_and_noise_moved_and_weighted_the_particles(kind):
    case = CASE.but(times=(0.4,), values=CASE.values[:1])
    result = case.run(kind(20, subintervals=4, rollback=0.05), history=True)  # one step each
    x, u, noise = result.history.particles, result.controls.applied, result.controls.noise
    assert 0 < result.controls.rolled_back.mean() < 1
    np.testing.assert_allclose(x[1:], x[:-1] @ case.transition(1, 0.1)[0].T + 0.1 * u + noise)
    density = stats.multivariate_normal(cov=0.1 * np.array(case.Q)).pdf
    ratio = (density(0.1 * u + noise) / density(noise)).prod(axis=0)  # model over proposal
    np.testing.assert_allclose(result.history.prior_weights[0], ratio / ratio.sum())
    size = np.linalg.norm(0.1 * u, axis=-1) / np.linalg.norm(noise, axis=-1)
    for per in ("subinterval", "step"):
        np.testing.assert_allclose(result.controls.ratio("applied", per), size)


@pytest.mark.parametrize("decision", ["before_noise", "after_noise"])
def test_rollback_drops_exactly_the_costly_controls(decision):
    controls = on_lorenz(vp.NudgedPF(10, rollback=3, rollback_decision=decision)).controls
    scaled = controls.proposed @ np.linalg.inv(LORENZ.diffusion)
    cost = 0.5 * (scaled * controls.proposed).sum(axis=-1) * controls.durations[:, None]
    if decision == "after_noise":
        cost += (scaled * controls.noise).sum(axis=-1)
    assert 0 < controls.rolled_back.mean() < 1
    np.testing.assert_array_equal(controls.rolled_back, cost > 3)


@pytest.mark.parametrize(
    ("options", "batches"),
    [({"tolerance": np.inf}, 2), ({"tolerance": 0, "max_batches": 6}, 6), ({"max_batches": 1}, 1)],
)
@pytest.mark.parametrize("batch_size", [1, 3])
def test_batches_stop_at_the_tolerance_or_the_cap_and_are_counted(options, batches, batch_size):
    case = CASE.but(times=(0.4,), values=CASE.values[:1])
    result = case.run(
        vp.NudgedPF(5, subintervals=1, batch_size=batch_size, **options), history=True
    )
    assert (result.controls.batches == batches).all()
    # For each particle: its speed, its 4 RK4 steps, and 4 steps out and 7 calls back per rollout.
    assert result.model_evaluations == 5 * (1 + 4 * 4 + batches * batch_size * 4 * (4 + 7))


@pytest.mark.parametrize("normaliser", ["particle", "ensemble"])
def test_the_tolerance_is_relative_to_the_norm_of_the_drift(normaliser):
    case = CASE.but(times=(0.4,), values=CASE.values[:1], cov=4 * np.eye(2))

    def run(cap):  # the same seed gives the same first batches, whatever the cap
        each = vp.NudgedPF(40, subintervals=1, max_batches=cap, normaliser=normaliser)
        return case.run(each, history=True)

    first, second, third = (run(cap) for cap in (1, 2, 3))
    drift = first.history.particles[0] @ np.transpose(case.A)
    speed = np.linalg.norm(drift if normaliser == "particle" else drift.mean(axis=0), axis=-1)
    change = np.linalg.norm(second.controls.proposed - first.controls.proposed, axis=-1)
    unsettled = change / speed > 0.1
    assert 0 < unsettled.mean() < 1
    np.testing.assert_array_equal(third.controls.batches, 2 + unsettled)


@pytest.mark.slow
@pytest.mark.parametrize("sensitivity", ["adjoint", "printed", "transposed"])
@pytest.mark.parametrize(("kind", "pseudo_noise"), [(NUDGED[0], 1), (NUDGED[1], 1), (NUDGED[1], 4)])
def test_each_control_aims_at_its_target(kind, pseudo_noise, sensitivity):
    case = CASE.but(times=(0.6,), values=((2.0, np.nan),))
    options = {"pseudo_noise": pseudo_noise} if kind is vp.VarNudgedPF else {}
    each = kind(30, subintervals=2, batch_size=1000, sensitivity=sensitivity, **options)
    result, H = case.run(each, history=True), np.array(case.H)[:1]
    for j in (0, 1):
        steps, target = 6 - 3 * j, 2.0
        if kind is vp.VarNudgedPF:  # only to the end of the subinterval, on the 4D-Var path
            steps, target = 3, H @ result.solves[j].path[3]
        F, noise = case.transition(steps, case.dt)
        x = result.history.particles[3 * j]
        pull = (target - x @ F.T @ H.T) / (H @ noise @ H.T + pseudo_noise * case.R[0][0]) @ H
        expected = pull @ (F.T if sensitivity == "printed" else F) @ case.Q
        error = result.controls.proposed[j] - expected
        assert_unbiased(error, 0.0, resolution=0.01)
        # The error must not grow with the control either, as it would under a wrong gain.
        assert_unbiased(error * stats.zscore(expected), 0.0, resolution=0.02)


@pytest.mark.parametrize("regularisation", [0, 2])
@pytest.mark.parametrize(("solve", "steps"), [("subinterval", [0, 3]), ("interval", [0])])
def test_4dvar_starts_from_the_weighted_ensemble(solve, steps, regularisation):
    case = CASE.but(times=(0.6,), values=CASE.values[:1])
    each = vp.VarNudgedPF(8, subintervals=2, solve=solve, regularisation=regularisation)
    result = case.run(each, history=True)
    for step, solved in zip(steps, result.solves, strict=True):
        x, w = result.history.particles[step], result.history.weights[step]
        B = np.cov(x.T, aweights=w, ddof=0) + regularisation * np.eye(2)
        G = case.H @ case.transition(6 - step, case.dt)[0]
        start = w @ x + B @ G.T @ np.linalg.solve(
            G @ B @ G.T + case.R, case.values[0] - G @ (w @ x)
        )
        assert solved.time == pytest.approx(0.1 * step)
        np.testing.assert_allclose(solved.path[0], start, atol=1e-4)


def test_unconverged_solves_are_counted_and_shown():
    cut_short = CASE.run(vp.VarNudgedPF(10, max_iterations=1, subintervals=2))
    assert "6 of 6 solves unconverged" in repr(cut_short)
    assert CASE.run(vp.VarNudgedPF(10)).unconverged == 0


@pytest.mark.parametrize("n", [2, 3, 20])
@pytest.mark.parametrize("options", [{}, {"inflation": 1.5}, {"rotate": True}])
def test_the_enkf_is_the_kalman_update_of_its_own_moments(n, options):
    history = (result := CASE.run(vp.EnKF(n, **options), history="analysis")).history
    log_likelihood = 0.0
    for k, prior in enumerate(history.prior_particles):
        case = CASE.but(
            mean=prior.mean(0), cov=np.cov(prior.T), times=(0,), values=[CASE.values[k]]
        )
        (mean,), (cov,), log_evidence = case.kalman()
        log_likelihood += log_evidence
        np.testing.assert_allclose(result.analysis_mean[k], mean)
        np.testing.assert_allclose(result.analysis_cov[k], cov * options.get("inflation", 1) ** 2)
    assert result.log_likelihood == pytest.approx(log_likelihood)


def test_rotation_moves_the_members():
    plain, rotated = (CASE.run(vp.EnKF(9, rotate=r), history="analysis") for r in (False, True))
    assert np.abs(plain.history.particles[0] - rotated.history.particles[0]).max() > 0.1


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_stored_particles_and_weights_belong_together(kind):
    result = on_lorenz(kind(10))
    history, at = result.history, result.times.searchsorted(result.analysis_times)
    np.testing.assert_allclose(
        np.einsum("tn,tnm->tm", history.weights, history.particles), result.mean
    )
    np.testing.assert_allclose(1 / (10 * (history.weights**2).sum(axis=1)), result.step_ness)
    np.testing.assert_array_equal(result.mean[at], result.analysis_mean)
    np.testing.assert_array_equal(result.step_ness[at], result.ness)
    for k, y in enumerate(TWIN.observations.values):
        x, w = history.particles[at[k]], history.weights[at[k]]
        expected = np.cov(x.T, aweights=w, ddof=int(kind is vp.EnKF))
        np.testing.assert_allclose(result.analysis_cov[k], expected, atol=1e-10)
        if kind in PARTICLE_FILTERS:  # Bayes' rule, with the real observation
            bayes = history.prior_weights[k] * stats.multivariate_normal(y, 2).pdf(x)
            np.testing.assert_array_equal(history.prior_particles[k], x)
            np.testing.assert_allclose(w, bayes / bayes.sum(), atol=1e-12)


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_the_seed_alone_decides_the_result(kind):
    each, legacy = kind(10), np.random.get_state()[1].copy()  # noqa: NPY002
    first, *others = (CASE.run(each, 5, history=keep).mean for keep in (False, True, "analysis"))
    for other in others:
        np.testing.assert_array_equal(first, other)
    assert not np.array_equal(first, CASE.run(each, 6).mean)
    generators = np.random.default_rng(1), np.random.default_rng(1)
    np.testing.assert_array_equal(*(CASE.run(each, rng).mean for rng in generators))
    np.testing.assert_array_equal(np.random.get_state()[1], legacy)  # noqa: NPY002


def test_filters_share_their_first_particles_but_not_the_truth():
    first, *others = (on_lorenz(kind(10)).history.particles[0] for kind in EVERY_FILTER)
    for other in others:
        np.testing.assert_array_equal(first, other)
    assert np.abs(first - TWIN.states[0]).min() > 0


def test_a_result_as_a_table():
    result = CASE.run(vp.BootstrapPF(20))
    frame, steps = result.to_frame(), result.to_frame("steps")
    assert list(frame) == ["mean_0", "mean_1", "std_0", "std_1", "ness"]
    expected = [*result.analysis_mean[1], *result.analysis_cov[1].diagonal() ** 0.5, result.ness[1]]
    np.testing.assert_allclose(frame.loc[0.8], expected)
    np.testing.assert_array_equal(
        steps.reset_index(), np.c_[result.times, result.mean, result.step_ness]
    )


FILTERS = {kind.__name__: quick(kind, 10) for kind in EVERY_FILTER}


def study(filters=FILTERS, runs=4, **options):
    table = vp.monte_carlo(LORENZ, [0.5, 1.0], filters, runs, seed=3, progress=False, **options)
    return table.drop(columns=CLOCK)


@pytest.mark.slow
def test_one_worker_or_two_give_the_same_table():
    pd.testing.assert_frame_equal(study(n_jobs=1), study(n_jobs=2), check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_a_run_depends_on_neither_the_other_filters_nor_the_other_runs(name):
    alone = study({name: FILTERS[name]}, runs=2)
    together = study(runs=3).query("filter == @name and run < 2").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, together[list(alone)], check_exact=True)
    twin = vp.simulate(LORENZ, [0.5, 1.0], run_seed(3, 1))
    result = FILTERS[name].run(LORENZ, twin.observations, run_seed(3, 1))
    assert alone["rmse_analysis"][1] == vp.rmse(result, twin)


@pytest.mark.parametrize(("truth", "distinct"), [("new", 4), ("fixed", 1)])
def test_all_filters_share_each_truth(truth, distinct):
    table = study(truth=truth, measure=lambda result, twin: {"end": twin.states[-1, 0]})
    assert (table.groupby("run")["end"].nunique() == 1).all()
    assert table["end"].nunique() == distinct
    assert table["log_likelihood"].nunique() == len(table)


@pytest.mark.parametrize("kind", [vp.BootstrapPF, vp.NudgedPF, vp.VarNudgedPF])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_scaling_the_state_scales_the_answer(kind, unit):
    case = Linear()
    squares = {name: unit**2 * np.array(getattr(case, name)) for name in ("Q", "R", "cov")}
    scaled = case.but(
        mean=unit * np.array(case.mean), values=unit * np.array(case.values), **squares
    )
    np.testing.assert_allclose(scaled.run(kind(8)).mean / unit, case.run(kind(8)).mean, atol=1e-7)


def test_the_default_regularisation_is_a_millionth_on_the_papers_problem():
    problem = vp.paper_problem()
    observations = vp.simulate(problem, [0.3, 0.6], 0).observations
    default, given, larger = (
        vp.VarNudgedPF(4, regularisation=each).run(problem, observations, 0).mean
        for each in (vp.VarNudgedPF.regularisation, 1e-6, 1e-5)
    )
    np.testing.assert_array_equal(default, given)
    assert not np.array_equal(default, larger)
    assert vp.VarNudgedPF(4).regularisation == 1e-6  # released programs read it as a number


def test_a_study_in_one_process_warms_each_filter_up_once():
    lengths = []

    class Counted(vp.BootstrapPF):
        def run(self, problem, observations, *arguments, **options):
            lengths.append(len(observations.times))
            return super().run(problem, observations, *arguments, **options)

    vp.monte_carlo(LORENZ, [0.5, 1.0], {"PF": Counted(5)}, 3, n_jobs=1, progress=False)
    assert lengths == [1, 2, 2, 2]  # the warm-up has one observation, and each run two


@dataclass(frozen=True)
class Logged(vp.VarNudgedPF):
    log: list = field(default_factory=list, compare=False, repr=False)


@pytest.mark.parametrize("kind", [vp.VarNudgedPF, vp.WeakVarNudgedPF, Logged])
def test_a_default_that_scales_differs_from_the_same_number_given(kind):
    default = kind(10)
    given = kind(10, regularisation=float(default.regularisation))
    assert default != given
    assert repr(default) != repr(given)
    assert len({default, given, kind(10), replace(default), replace(given)}) == 2


def test_a_subclass_compares_and_prints_by_all_that_it_holds():
    class Pulled(vp.BootstrapPF):
        def __init__(self, n_particles, pull):
            super().__init__(n_particles)
            self.pull = pull

    assert Pulled(10, 2) == Pulled(10, 2.0) != Pulled(10, 5)
    assert Pulled(10, np.ones(2)) == Pulled(10, np.ones(2)) != Pulled(10, np.arange(2))
    assert repr(Pulled(10, 2)).endswith("(n_particles=10, resample_below=0.5, jitter=0.0, pull=2)")
    assert vp.BootstrapPF(10) != vp.NudgedPF(10)
    assert Logged(10, [1]) == Logged(10, [2])
    assert "log=" not in repr(Logged(10))


def test_cloudpickle_takes_a_problem_with_lambdas():
    problem = vp.Problem(vp.Model(lambda x: -2 * x, 1.0), vp.Observer(1.0, lambda x: x**2), 3.0, 1)
    loaded = pickle.loads(cloudpickle.dumps(problem))
    assert (loaded.model.drift(3), loaded.operator(3)) == (-6, 9)
