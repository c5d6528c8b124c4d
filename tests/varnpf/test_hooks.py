"""Filters that users write, and the stream that runs them."""

import copy
import itertools
import pickle
import re
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from tiny import ROOT
from truth import EVERY_FILTER, Linear, assert_filters_to, assert_unbiased, flat, quick

import varnpf as vp
from varnpf_companion.pieces import lorenz, rk4

CASE = Linear()
LORENZ = vp.paper_problem()
TWIN = vp.simulate(LORENZ, [0.5, 1.0, 1.5], seed=1)


def numbers(result):
    moments = result.analysis_mean, result.analysis_cov, result.log_likelihood
    return flat(result.times, result.mean, result.step_ness, result.prior_ness, *moments)


class OwnSteps(vp.BootstrapPF):
    """The PF's forecast in NumPy, on the PF's own random numbers."""

    def __init__(self, n_particles, whole_path):
        super().__init__(n_particles)
        self.whole_path = whole_path

    def forecast(self, ensemble, interval, rng):
        x, path = ensemble.states, []
        for _ in range(interval.steps):
            dW = rng.normal(0, np.sqrt(interval.dt), x.shape)
            path.append(x := rk4(lorenz, x, interval.dt) + dW @ interval.problem.sigma.T)
        return vp.Ensemble(path if self.whole_path else x, ensemble.log_weights)


def test_a_forecast_of_ones_own_gives_the_pfs_result():
    ours = OwnSteps(10, True).run(LORENZ, TWIN.observations, 0, history=True)
    plain = vp.BootstrapPF(10).run(LORENZ, TWIN.observations, 0, history=True)
    np.testing.assert_allclose(numbers(ours), numbers(plain), atol=1e-8)
    np.testing.assert_allclose(ours.history.particles, plain.history.particles, atol=1e-8)


def test_a_forecast_that_gives_only_its_end_has_only_the_analysis_score():
    ours = OwnSteps(10, False).run(LORENZ, TWIN.observations, 0)
    plain = vp.BootstrapPF(10).run(LORENZ, TWIN.observations, 0)
    assert vp.rmse(ours, TWIN) == pytest.approx(vp.rmse(plain, TWIN))
    assert np.flatnonzero(np.isfinite(ours.mean[:, 0])).tolist() == [0, 50, 100, 150]
    with pytest.raises(ValueError, match="return the states after every step"):
        vp.rmse(ours, TWIN, "pooled")


class Multinomial(vp.Filter):
    def resample(self, ensemble, rng):
        n = len(ensemble.states)
        parents = rng.choice(n, n, p=np.exp(ensemble.log_weights))
        return vp.Ensemble(ensemble.states[parents], np.zeros(n))


class UpdateByResampling(vp.Filter):
    """Its update leaves equal weights, so only the loop can know the likelihood."""

    def update(self, ensemble, interval, rng):
        weights = np.exp(ensemble.log_weights + interval.log_likelihood(ensemble.states))
        states = rng.choice(ensemble.states, len(weights), p=weights / weights.sum())
        return vp.Ensemble(states, np.zeros(len(weights)))


class Pushed(vp.BootstrapPF):
    def forecast(self, ensemble, interval, rng):
        for part in interval.split(3):
            ensemble = vp.advance(ensemble, part, rng, v=0.3 * np.tanh(part.f(ensemble.states)))
        return ensemble


@pytest.mark.parametrize("kind", [Multinomial, UpdateByResampling, Pushed])
def test_each_hook_can_be_replaced_and_still_give_the_kalman_filter(kind):
    assert_filters_to(CASE.kalman(), kind(1000), CASE.problem(), CASE.observations())


@pytest.mark.parametrize("hook", ["forecast", "update", "resample"])
@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda x, w: None, "return a vp.Ensemble, got NoneType"),
        (lambda x, w: vp.Ensemble(x.T, w), r"states of shape \(5, 2\).*got \(2, 5\)"),
        (lambda x, w: vp.Ensemble(x, w[:, None]), r"got \(5, 2\) and \(5, 1\)"),
        (lambda x, w: vp.Ensemble([x] * 99, w), r"got \(99, 5, 2\)"),
        (lambda x, w: vp.Ensemble(x, w * np.nan), "finite numbers"),
        (lambda x, w: vp.Ensemble(x, w - np.inf), "some weight"),
    ],
)
def test_a_wrong_answer_names_the_hook(hook, answer, message):
    kind = type("Mine", (vp.BootstrapPF,), {hook: lambda self, ensemble, *_: answer(*ensemble)})
    with pytest.raises(ValueError, match=f"Mine.{hook}: .*{message}"):
        CASE.run(kind(5))


def test_a_control_of_the_wrong_shape_is_not_broadcast():
    class Mine(vp.Filter):
        def forecast(self, ensemble, interval, rng):
            return vp.advance(ensemble, interval, rng, v=np.ones((5, 1)))

    with pytest.raises(ValueError, match=r"v: expected shape \(5, 2\)"):
        CASE.run(Mine(5))


def test_a_particle_that_ones_own_forecast_loses_is_dropped():
    class Mine(vp.BootstrapPF):
        def forecast(self, ensemble, interval, rng):
            ensemble.states[0] = np.nan
            return ensemble

    with pytest.warns(vp.DivergenceWarning):
        result = CASE.run(Mine(5, resample_below=0))
    assert result.diverged == 1
    assert np.isfinite(result.analysis_mean).all()


def test_editing_the_ensemble_in_place_leaves_the_records_alone():
    class Mine(vp.Filter):
        def resample(self, ensemble, rng):
            ensemble.states[:] += 100
            return ensemble

    ours, plain = (CASE.run(kind(5), history=True) for kind in (Mine, vp.Filter))
    first = ours.times <= CASE.times[0]
    np.testing.assert_array_equal(ours.history.particles[first], plain.history.particles[first])


def test_an_updates_own_evidence_replaces_the_built_in_one():
    class Mine(vp.Filter):
        def update(self, ensemble, interval, rng):
            return super().update(ensemble, interval, rng).noting(("log_evidence", -2.0))

    assert CASE.run(Mine(5)).log_likelihood == -2.0 * len(CASE.times)


def edited(kind, hook, edit):
    """Return a subclass whose `hook` passes the built-in answer through `edit`."""

    def method(self, *arguments):
        return edit(getattr(kind, hook)(self, *arguments))

    return type("Mine", (kind,), {hook: method})


@pytest.mark.filterwarnings("error:Mine")
@pytest.mark.parametrize("kind", EVERY_FILTER)
@pytest.mark.parametrize("hook", ["forecast", "update"])
@pytest.mark.parametrize(
    "edit",
    [lambda e: e._replace(states=e.states + 0), lambda e: vp.Ensemble(*e).noting(*e.notes)],
    ids=["_replace", "noting"],
)
def test_an_edited_ensemble_keeps_its_steps_solves_and_evidence(kind, hook, edit):
    ours, plain = CASE.run(quick(edited(kind, hook, edit), 5)), CASE.run(quick(kind, 5))
    np.testing.assert_array_equal(numbers(ours), numbers(plain))
    assert len(ours.solves) == len(plain.solves)


@pytest.mark.parametrize(
    ("kind", "hook", "lost"),
    [
        (vp.BootstrapPF, "forecast", "forecast lost the steps of"),
        (vp.NudgedPF, "nudge", "forecast lost the steps of"),
        (vp.VarNudgedPF, "forecast", "forecast lost the solves, steps of"),
        (vp.WeakVarNudgedPF, "forecast", "forecast lost the memory, .*solves, steps of"),
        (vp.EnKF, "update", "update lost the log_evidence of"),
    ],
)
def test_a_hook_that_loses_notes_is_warned_of(kind, hook, lost):
    with pytest.warns(UserWarning, match=f"Mine.{lost}.*_replace"):
        CASE.run(edited(kind, hook, lambda e: vp.Ensemble(*e))(5))


@pytest.mark.filterwarnings("error:Mine")
def test_only_a_real_loss_is_warned_of():
    class Mine(vp.BootstrapPF):
        def forecast(self, ensemble, interval, rng):
            first, second = interval.split(2)
            return vp.advance(vp.Ensemble(*vp.advance(ensemble, first, rng)), second, rng)

    with pytest.warns(UserWarning, match="lost the steps"):
        CASE.run(Mine(5))

    class Probing(vp.BootstrapPF):
        def update(self, ensemble, interval, rng):
            vp.advance(ensemble, interval, interval.control_rng)  # steps that are not the record's
            return super().update(ensemble, interval, rng)

    assert np.isfinite(CASE.run(Probing(5)).mean).all()
    # The evidence of eq. (5) is what the loop takes anyway.
    ours = CASE.run(edited(vp.BootstrapPF, "update", lambda e: vp.Ensemble(*e))(5))
    assert ours.log_likelihood == CASE.run(vp.BootstrapPF(5)).log_likelihood


def test_a_misspelt_field_is_refused():
    with pytest.raises(ValueError, match="a field of an Ensemble, got 'weights'"):
        vp.Ensemble(np.zeros((1, 1)), np.zeros(1))._replace(weights=np.ones(1))


def test_memory_passes_from_forecast_to_forecast_but_not_back_from_a_prediction():
    class Mine(vp.Filter):
        def forecast(self, ensemble, interval, rng):
            seen = interval.memory or []
            seen.append(interval.end)
            return vp.Ensemble(np.full((1, 2), len(seen)), np.zeros(1)).noting(("memory", seen))

    stream = Mine(1).start(CASE.problem(), 0)
    for t in (1, 2, 3):
        stream.update(t, [0, 0])
        stream.forecast([9])
    assert stream.result().analysis_mean[:, 0].tolist() == [1, 2, 3]


def test_a_private_method_of_the_first_release_is_not_silently_ignored():
    with pytest.raises(TypeError, match="override `resample`"):
        type("Old", (vp.BootstrapPF,), {"_resample": lambda self, run, ensemble: ensemble})


@pytest.mark.slow
def test_a_stateful_class_from_a_notebook_cell_gives_one_answer_on_any_workers():
    source = """
class Mine(vp.BootstrapPF):
    def __init__(self, size, scale):
        super().__init__(size)
        self.scales, self.calls = np.full((size, 1), scale), 0

    def resample(self, ensemble, rng):
        self.calls += 1
        states, log_weights = super().resample(ensemble, rng)
        return vp.Ensemble(states + self.scales / self.calls, log_weights)
"""
    exec(source, cell := {"__name__": "__main__", "vp": vp, "np": np})
    filters = {"mine": cell["Mine"](7, 0.5), "PF": vp.BootstrapPF(7)}
    serial, parallel = (
        vp.monte_carlo(CASE.problem(), CASE.times, filters, 4, n_jobs=jobs, progress=False)
        for jobs in (1, 2)
    )
    pd.testing.assert_series_equal(serial["rmse_pooled"], parallel["rmse_pooled"])
    assert serial["rmse_pooled"].nunique() == 8


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_stream_gives_the_numbers_of_run_through_forecasts_and_pickles(kind):
    each, seen = quick(kind, 6), TWIN.observations
    stream = each.start(LORENZ, 3, history=True)
    assert stream.result().to_frame().empty
    for t, y in zip(seen.times, seen.values, strict=True):
        stream.forecast([t + 0.2])
        stream.update(t, y)
        stream.result()
        stream = pickle.loads(pickle.dumps(stream))
    ours, whole = stream.result(), each.run(LORENZ, seen, 3, history=True)
    np.testing.assert_array_equal(numbers(ours), numbers(whole))
    np.testing.assert_array_equal(ours.history.weights, whole.history.weights)
    assert ours.model_evaluations == whole.model_evaluations
    assert {solve.time for solve in ours.solves} <= set(ours.times)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_streams_forecast_is_the_kalman_forecast(kind):
    later = (1.6, 2.05)
    ahead = CASE.but(times=(*CASE.times, *later), values=(*CASE.values, *np.full((2, 2), np.nan)))
    forecasts = []
    for seed in range(20):
        stream = quick(kind, 600).start(CASE.problem(), seed)
        stream.update(CASE.observations())
        forecasts.append(stream.forecast(later))
    assert forecasts[0].times[[0, -1]].tolist() == [CASE.times[-1], later[-1]]
    means, covariances, _ = ahead.kalman()
    estimates = [flat(each.analysis_mean, each.analysis_cov) for each in forecasts]
    assert_unbiased(estimates, flat(means[-2:], covariances[-2:]), resolution=0.04)


@pytest.mark.slow
def test_a_stream_with_a_lambda_pickles_and_follows_a_changed_parameter():
    exec("drift = lambda x: rate + 0 * x", cell := {"__name__": "__main__", "rate": 1.0})
    problem = vp.Problem(vp.Model(cell["drift"], 0), vp.Observer(1), [0.0], 0)
    stream = vp.BootstrapPF(2).start(problem, 0)
    stream.update(1, np.nan)
    cell["rate"] = 2.0
    stream.update(2, np.ma.masked_array([50.0], mask=True))
    result = pickle.loads(pickle.dumps(stream)).result()
    np.testing.assert_allclose(result.analysis_mean[:, 0], [1, 3])
    assert result.log_likelihood == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("t", "y", "error"),
    [
        (0.4, [1, 2, 3], "times from the last observation's on"),
        (1.0, [1, 2], r"shape \(1, 3\)"),
        (1.0, None, "y: expected real numbers"),
        ([1.0], [1, 2, 3], "t: expected a number"),
        (1e12, [1, 2, 3], "at most"),
        (1.0, [1e200, 0, 0], "No particle"),
    ],
)
def test_a_failed_update_loses_nothing(t, y, error):
    each, seen = vp.NudgedPF(5), TWIN.observations
    stream = each.start(LORENZ, 0)
    stream.update(seen.times[0], seen.values[0])
    with pytest.raises((ValueError, vp.DivergenceError), match=error):
        stream.update(t, y)
    stream.update(vp.Observations(seen.times[1:], seen.values[1:]))
    np.testing.assert_array_equal(numbers(stream.result()), numbers(each.run(LORENZ, seen, 0)))


def interrupted_at(line, job):
    """Run `job`, with Ctrl-C at that one of the package's lines. Return whether it came to it."""
    count = itertools.count()

    def trace(frame, event, _):
        if not frame.f_globals.get("__name__", "").startswith("varnpf."):
            return None
        if event == "line" and next(count) == line:
            raise KeyboardInterrupt
        return trace

    usual = sys.gettrace()
    sys.settrace(trace)
    try:
        with np.errstate():  # a trace, unlike a signal, can strike as a with-block is being left
            job()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(usual)
    return False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "stride", "chunk"),
    [
        (vp.BootstrapPF, 1, 2**18),
        (vp.BootstrapPF, 7, 12),  # so small that a second thread draws the noise
        (vp.VarNudgedPF, 29, 2**18),
        (vp.WeakVarNudgedPF, 61, 2**18),
    ],
)
def test_ctrl_c_at_any_line_leaves_the_last_whole_observation(kind, stride, chunk, monkeypatch):
    monkeypatch.setattr("varnpf.interval._CHUNK", chunk)
    each, problem, seen = quick(kind, 3), CASE.problem(), CASE.observations()
    whole = each.run(problem, seen, 0, history=True)
    first_two = vp.Observations(seen.times[:2], seen.values[:2])
    reached = set()
    for line in itertools.count(0, stride):
        stream = each.start(problem, 0, history=True)
        if not interrupted_at(line, lambda stream=stream: stream.update(first_two)):
            break
        done = len(stream.result().ness)
        assert stream.time == [0, *seen.times][done]
        stream.update(vp.Observations(seen.times[done:], seen.values[done:]))
        ours = stream.result()
        np.testing.assert_array_equal(numbers(ours), numbers(whole))
        np.testing.assert_array_equal(ours.innovation, whole.innovation)
        assert ours.model_evaluations == whole.model_evaluations
        reached.add(done)
    assert reached >= {0, 1}


def test_a_copy_of_a_stream_goes_its_own_way():
    stream = vp.NudgedPF(5).start(LORENZ, 0)
    stream.update(0.1, [1, 2, 20])
    twin = copy.deepcopy(stream)
    for each in (twin, stream):
        each.update(0.2, [1, 2, 20])
    twin.update(0.3, [1, 2, 20])
    np.testing.assert_array_equal(twin.result().mean[:21], stream.result().mean)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_joblibs_other_backends_give_the_same_study_and_leave_the_warnings_alone(backend):
    def study(n_jobs):
        filters = {"mine": edited(vp.BootstrapPF, "resample", lambda e: e)(1)}
        last = lambda result, twin: {"last": result.mean[-1, 0]}  # noqa: E731
        times = 0.5 * np.arange(1, 15)
        return vp.monte_carlo(LORENZ, times, filters, 12, 0, n_jobs, measure=last, progress=False)

    serial = study(1)
    with warnings.catch_warnings(action="error", category=vp.LostTrackWarning):
        before = list(warnings.filters)
        with joblib.parallel_config(backend=backend):
            parallel = study(2)
        assert warnings.filters == before
    assert parallel["lost"].any()
    pd.testing.assert_series_equal(parallel["last"], serial["last"])


@pytest.mark.slow
def test_the_manuals_examples():
    page = (ROOT / "docs" / "own-filters.md").read_text(encoding="utf-8")
    shown = []
    names = {"__name__": "__main__", "print": shown.append}
    exec("".join(re.findall(r"(?s)```python(.*?)```", page)), names)
    tuned, study, forecast, result = shown
    assert tuned.trials == 6
    assert np.isfinite(study.loc[["PF", "pulled"]]).all(axis=None)
    assert (forecast.index.tolist(), result.index.tolist()) == ([1.1, 1.2], [0.5, 1.0])
