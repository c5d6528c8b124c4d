"""Model.from_ode: time, arguments and tables, against SciPy's solver and the Kalman filter."""

import contextlib
import functools
import pickle
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from truth import EVERY_FILTER, assert_filters_to, quick

import varnpf as vp
from varnpf import interval
from varnpf.integrate import integrated_jacobians, linearise, rk4_adjoint, rk4_maruyama
from varnpf.support import functions
from varnpf.support.compiled import starting_at

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::varnpf.UncompiledWarning")]
START, DT, Q, R = 2000.0, 0.125, 0.8, 0.5
OBSERVATIONS = vp.Observations(START + np.array([0.5, 1.0, 1.0, 2.0]), [1.9, 0.2, 0.6, -0.5])


def seasonal(t, x, rate, push):
    return -rate * (1 + np.sin(3 * t)) * x[0] + push * np.cos(4 * t)


def problem(fun=seasonal, args=(0.7, 3.0), q=Q, mean=(1.0,), cov=0.3, dt=DT, start=START, **more):
    model = vp.Model.from_ode(fun, q, args, **more)
    return vp.Problem(model, vp.Observer(R), mean, cov, dt, start=start)


def solved(fun, times, x, args, **options):
    ends = times[0], times[-1]
    return solve_ivp(fun, ends, x, t_eval=times, args=args, rtol=1e-10, atol=1e-10, **options).y.T


@functools.cache
def kalman():
    """The drift is affine, so SciPy's solutions from 0 and from 1 give each step's whole map."""
    t, mean, variance, rows, log_likelihood = START, 1.0, 0.3, [], 0.0
    for end, (y,) in zip(OBSERVATIONS.times, OBSERVATIONS.values, strict=True):
        while t < end:
            b, one = (solved(seasonal, [t, t + DT], [x], (0.7, 3.0))[1, 0] for x in (0.0, 1.0))
            t, mean, variance = t + DT, (one - b) * mean + b, (one - b) ** 2 * variance + Q * DT
        log_likelihood += stats.norm.logpdf(y, mean, (variance + R) ** 0.5)
        gain = variance / (variance + R)
        rows.append((mean := mean + gain * (y - mean), variance := (1 - gain) * variance))
    return *np.transpose(rows), log_likelihood


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_drift_that_depends_on_time_gives_the_kalman_filter(kind, monkeypatch):
    monkeypatch.setattr(interval, "_CHUNK", 1500)  # so that each interval is crossed in parts
    assert_filters_to(kalman(), quick(kind, 500), problem(), OBSERVATIONS)


def test_the_guided_filter_plans_at_the_right_times():
    # On a linear problem the right plan leaves equal weights. A plan for other times does not.
    result = vp.WeakVarNudgedPF(20).run(problem(), OBSERVATIONS, 0)
    assert result.ness.min() > 0.99


def test_every_derivative_is_taken_at_the_right_times():
    drift, start = starting_at(problem().drift_kernel(), START + 1), np.array([[0.0], [1.0]])
    path = rk4_maruyama(drift, start, 0.01, np.zeros((50, 2, 1)))
    times = START + 1 + np.array([0, 0.5])
    exponent = -0.7 * np.diff(times - np.cos(3 * times) / 3)
    assert rk4_adjoint(drift, path, 0.01, np.ones((2, 1))) == pytest.approx(np.exp(exponent[0]))
    assert integrated_jacobians(drift, path, 0.01) == pytest.approx(exponent[0], rel=1e-3)
    tangents, landings = linearise(drift, path[:-1, 0].copy(), 0.01)
    assert tangents.prod() == pytest.approx(np.exp(exponent[0]))
    np.testing.assert_allclose(landings, path[1:, 0], atol=1e-10)


class Spring(NamedTuple):
    stiffness: float
    powers: tuple


def mixed(t, x, spring, table, rows, forced, shape, gain=1.0):
    push = shape(t) * table[rows[1], spring.powers[0]] if forced else 0.0
    return [x[1], gain * push - spring.stiffness * x[0]]


def wave(t):
    return np.sin(t)


def test_new_args_need_no_new_compilation(monkeypatch):
    fun, times = functools.partial(mixed, gain=2.0), np.array([0.0, 1.0, 2.0])
    for args in [
        (Spring(2.0, (1, 0.5)), np.arange(6.0).reshape(2, 3), [0, 1], True, wave),
        (
            Spring(np.float64(3), (0, 0.1)),
            np.linspace(1, 2, 20).reshape(4, 5).T,
            [2, 4, 1],
            True,
            wave,
        ),
        (Spring(1.0, (1, 0.5)), np.ones((2, 2)), np.array([0, 1]), False, wave),
    ]:
        twin = vp.simulate(problem(fun, args, 0, (1, 0), 0, 0.01, 0), times, 0)
        np.testing.assert_allclose(
            twin.observed_states, solved(fun, times, [1, 0], args), atol=1e-7
        )
        monkeypatch.setattr(functions, "_compile", None)


def in_columns(t, x, k):
    return np.vstack((x[1, :], np.sin(t) - k * x[0, :]))


@pytest.mark.parametrize("fun", [in_columns, lambda t, x, k: expm([[0]]) * in_columns(t, x, k)])
def test_vectorized_has_scipys_meaning(fun):
    made = problem(fun, (2.0,), 0, (1, 0), 0, 0.02, 1, vectorized=True)
    with contextlib.nullcontext() if fun is in_columns else pytest.warns(vp.UncompiledWarning):
        result = vp.BootstrapPF(2).run(made, vp.Observations([2], [[np.nan] * 2]))  # as many as m
    expected = solved(fun, [1, 2], [1, 0], (2.0,), vectorized=True)[1]
    np.testing.assert_allclose(result.analysis_mean[0], expected, atol=1e-6)


@pytest.mark.parametrize("jac", [lambda t, x, a, b: [[a * t / START]], [[0.7]]])
def test_the_given_jac_is_the_one_used(jac):
    drift = problem(jac=jac).drift_kernel()
    assert integrated_jacobians(drift, np.ones((2, 1, 1)), 1e-3) == pytest.approx(0.7e-3, rel=1e-5)


def stepwise(t, x, edges, values):
    return values[np.searchsorted(edges, t, side="right") - 1]


@pytest.mark.parametrize(("start", "dt"), [(0, 1), (1871.3, 0.1), (1.7e9, 1 / 3)])
def test_a_table_is_right_at_its_jumps_and_stops_at_its_end(start, dt):
    edges = start + np.arange(4)
    made = problem(stepwise, (edges, np.array([1.0, 2, 3])), 0, [0], 0, dt, start)
    np.testing.assert_allclose(vp.simulate(made, edges).observed_states[:, 0], [0, 1, 3, 6], 1e-6)
    stream = vp.NudgedPF(2).start(made, 0)
    stream.update(edges[2], 3)
    for attempt in lambda: stream.update(start + 4, 7), lambda: vp.simulate(made, [start + 4]):
        with pytest.raises(IndexError, match="a table that ends before"):
            attempt()
    assert stream.forecast(edges[3]).analysis_mean[0] == pytest.approx(6)


def test_an_interpolated_table_is_exact():
    table = np.array([0.0, 1, 3]), np.array([0.0, 2, -2])
    made = problem(lambda t, x, *table: np.interp(t, *table), table, 0, [0], 0, 0.5, 0)
    np.testing.assert_allclose(vp.simulate(made, [1, 2, 3]).observed_states[:, 0], [1, 2, 1])


def test_a_plain_drift_does_not_read_past_an_array():
    u = np.array([1.0, 2, 3])
    made = vp.Problem(vp.Model(lambda x: (u[int(x[1])], 1.0), 0), vp.Observer(1), [0, 0], 0, 1)
    with pytest.raises(IndexError):
        vp.simulate(made, [4])


def test_workers_and_pickles_get_the_same_model():
    made, filters = problem(args=(0.2, 5.0)), {"PF": vp.BootstrapPF(5)}
    study = vp.monte_carlo(made, OBSERVATIONS.times, filters, 2, progress=False)
    seed = vp.montecarlo.run_seed(0, 1)
    twin = vp.simulate(made, OBSERVATIONS.times, seed)
    stream = pickle.loads(pickle.dumps(filters["PF"].start(made.for_workers(), seed)))
    stream.update(twin.observations)
    assert vp.rmse(stream.result(), twin) == study["rmse_analysis"][1]


class Euler(vp.BootstrapPF):
    def forecast(self, ensemble, interval, rng):
        return vp.Ensemble(ensemble.states + interval.f(ensemble.states), ensemble.log_weights)


BAD = {
    r"drift: .*one of \(t, x\).*Model.from_ode": lambda: vp.Model(lambda t, x, a=1: x, 1),
    r"fun: .*time first, got one of \(y, t\)": lambda: vp.Model.from_ode(lambda y, t: -y, 1),
    r"fun: .*got 3": lambda: vp.Model.from_ode(3, 1),
    r"args: expected a tuple": lambda: problem(args=0.7),
    r"drift: .*the 1 args.*push": lambda: problem(args=(0.7,)),
    r"jacobian: expected shape \(1, 1\)": lambda: problem(jac=np.eye(2)),
    r"t: expected the time": lambda: Euler(2).run(problem(), OBSERVATIONS),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
