"""A model's own adjoint: it gives what a Jacobian gives, and a wrong one is refused."""

import dataclasses
import functools
import pickle
import warnings

import numba
import numpy as np
import pytest
from truth import EVERY_FILTER

import varnpf as vp
from varnpf.support import functions

DAMPING = 0.1
TIMES = [0.3, 0.6]


def swing(x):
    return np.array([x[1], -3 * np.sin(x[0]) - DAMPING * x[1]])


def swing_jacobian(x):
    return np.array([[0.0, 1.0], [-3 * np.cos(x[0]), -DAMPING]])


def swing_adjoint(x, v):
    return np.array([-3 * np.cos(x[0]) * v[1], v[0] - DAMPING * v[1]])


def pumped(t, x, gains):
    return x[1], -(gains[0] + gains[1] * np.sin(t)) * np.sin(x[0])


def pumped_jacobian(t, x, gains):
    return (0.0, 1.0), (-(gains[0] + gains[1] * np.sin(t)) * np.cos(x[0]), 0.0)


def pumped_adjoint(t, x, v, gains):
    return -(gains[0] + gains[1] * np.sin(t)) * np.cos(x[0]) * v[1], v[0]


def ring(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


def ring_adjoint(x, v):
    carried = np.roll(x, 1) * v
    carrier = (np.roll(x, -1) - np.roll(x, 2)) * v
    return np.roll(carried, 1) - np.roll(carried, -2) + np.roll(carrier, -1) - v


def problem_of(model, mean=(1.0, 0.0)):
    return vp.Problem(model, vp.Observer(0.1, np.eye(len(mean))[:1]), mean, 0.2, dt=0.1)


def run(each, model):
    return each.run(problem_of(model), vp.Observations(TIMES, [0.8, 0.4]), seed=1)


def assert_alike(ours, theirs):
    np.testing.assert_allclose(ours.mean, theirs.mean, atol=1e-7)
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood)
    assert ours.model_evaluations == theirs.model_evaluations


@pytest.fixture
def in_python(monkeypatch):
    """Spare a test the compiler, as NUMBA_DISABLE_JIT does."""
    monkeypatch.setattr(functions, "_compiled", {})
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)


OPTIONS = [
    *(kind(6) for kind in EVERY_FILTER),
    vp.NudgedPF(6, sensitivity="printed"),
    vp.VarNudgedPF(6, sensitivity="transposed", solve="interval"),
]


@pytest.mark.slow
@pytest.mark.parametrize("each", OPTIONS, ids=range(len(OPTIONS)))
def test_every_filter_does_with_an_adjoint_what_it_does_with_a_jacobian(each):
    ours = run(each, vp.Model(swing, 0.3, adjoint=swing_adjoint))
    assert_alike(ours, run(each, vp.Model(swing, 0.3, swing_jacobian)))
    assert ours.difference_evaluations == 0


@pytest.mark.slow
def test_it_takes_time_arguments_and_noise_that_depends_on_the_state(request):
    def both(gains):
        options = {"args": (gains,), "sigma": lambda x: 0.3 + 0.1 * x[0] ** 2}
        ours = vp.Model.from_ode(pumped, adjoint=pumped_adjoint, **options)
        theirs = vp.Model.from_ode(pumped, jac=pumped_jacobian, **options)
        assert_alike(run(vp.VarNudgedPF(6), ours), run(vp.VarNudgedPF(6), theirs))

    both([3.0, 2.0])
    both([1.0, -4.0])  # the same compiled code
    request.getfixturevalue("in_python")
    both([3.0, 2.0])


@pytest.mark.slow
def test_a_partial_is_compiled_and_may_write_to_its_arguments():
    def careless(pull, x, v, damping):
        x[0] = -pull * np.cos(x[0]) * v[1]
        v[1] = v[0] - damping * v[1]
        return [x[0], v[1]]

    model = vp.Model(swing, 0.3, adjoint=functools.partial(careless, 3.0, damping=DAMPING))
    with warnings.catch_warnings(action="error"):
        ours = run(vp.NudgedPF(6), model)
    assert_alike(ours, run(vp.NudgedPF(6), vp.Model(swing, 0.3, swing_jacobian)))


@pytest.mark.slow
def test_it_follows_a_changed_parameter_into_a_pickle_and_a_worker(monkeypatch):
    problem = problem_of(vp.Model(swing, 0.3, adjoint=swing_adjoint))
    monkeypatch.setitem(globals(), "DAMPING", 2.0)
    each = vp.VarNudgedPF(6)
    expected = run(each, vp.Model(swing, 0.3, swing_jacobian))
    stream = each.start(problem, seed=1)
    stream.update(TIMES[0], 0.8)
    stream = pickle.loads(pickle.dumps(stream))
    stream.update(TIMES[1], 0.4)
    assert_alike(stream.result(), expected)
    here, there = (
        vp.monte_carlo(problem, TIMES, {"it": each}, 2, n_jobs=n, progress=False) for n in (1, 2)
    )
    assert here["rmse_analysis"].equals(there["rmse_analysis"])


def all_but_one_small_term(x, v):
    return ring_adjoint(x, v) + 0.02 * v * (np.arange(len(x)) == 7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("adjoint", "fix"),
    [
        (lambda x, v: -ring_adjoint(x, v), "Change its sign"),
        (lambda x, v: (ring(x + v) - ring(x - v)) / 2, "Transpose"),  # J v, for a quadratic drift
        (all_but_one_small_term, "every term"),
        (lambda v, x: ring_adjoint(x, v), "x before v"),
        (lambda x, v: ring_adjoint(x, v)[1:], r"shape \(1000,\), got shape \(999,\)"),
        (lambda x, v: np.outer(x, v), r"got shape \(1000, 1000\)"),
        (lambda x, v: v * np.nan, "finite"),
        (lambda x: x, r"a function of \(x, v\)"),
        (np.eye(2), r"a function of \(x, v\)"),
    ],
)
def test_a_wrong_adjoint_is_refused_with_the_fix(adjoint, fix):
    with pytest.raises(ValueError, match=f"^adjoint.*{fix}"):
        problem_of(vp.Model(ring, 1.0, adjoint=adjoint), np.zeros(1000))


def test_a_term_that_is_zero_at_the_start_is_missed_too():
    def at_the_start(t, x, v, gains):
        return pumped_adjoint(0.0, x, v, gains)

    with pytest.raises(ValueError, match="every term"):
        problem_of(vp.Model.from_ode(pumped, 0.3, ([3.0, 2.0],), adjoint=at_the_start))
    with pytest.raises(ValueError, match="every term"):
        problem_of(vp.Model(lambda x: -x - x**3, 0.3, adjoint=lambda x, v: -v), [0.0])


@pytest.mark.parametrize(
    ("drift", "adjoint", "mean"),
    [
        (ring, ring_adjoint, np.zeros(300)),
        (lambda x: np.sin(x), lambda x, v: np.cos(x) * v, [1e5, 1e-6]),
        (lambda x: -np.abs(x), lambda x, v: -np.sign(x) * v, np.zeros(50)),
        (lambda x: np.sqrt(x), lambda x, v: v / (2 * np.sqrt(x)), np.full(9, 0.01)),
        (lambda x: 1.0, lambda x, v: 0.0, [0.0]),
    ],
    ids=["large", "units", "kinks", "bounded", "constant"],
)
def test_a_right_adjoint_of_an_awkward_drift_is_accepted(drift, adjoint, mean):
    assert problem_of(vp.Model(drift, 1.0, adjoint=adjoint), mean).model.adjoint is adjoint


def test_it_is_refused_beside_a_jacobian_or_a_drift_of_the_other_kind():
    with pytest.raises(ValueError, match=r"adjoint.*Leave one out"):
        vp.Model(swing, 0.3, swing_jacobian, adjoint=swing_adjoint)
    with pytest.raises(ValueError, match=r"adjoint.*Leave one out"):
        vp.Model.from_ode(pumped, 0.3, jac=pumped_jacobian, adjoint=pumped_adjoint)
    with pytest.raises(ValueError, match=r"adjoint.*from_ode"):
        dataclasses.replace(vp.Model.from_ode(pumped, 0.3), adjoint=swing_adjoint)


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_result_counts_what_differences_took(kind, in_python):
    calls = []

    def counted(x):
        calls.append(1)
        return swing(x)

    def count(model):
        stream = kind(4).start(problem_of(model), seed=1)
        calls.clear()
        for t in TIMES:
            stream.update(t, 0.8)
        return len(calls), stream.result().difference_evaluations

    without, differences = count(vp.Model(counted, 0.3))
    needed, none = count(vp.Model(counted, 0.3, adjoint=swing_adjoint))
    if kind is vp.WeakVarNudgedPF:  # it checks a given derivative, at each observation
        assert differences >= without - needed > 0.9 * differences
    else:
        assert differences == without - needed
    assert none == 0


@pytest.mark.slow
def test_compiled_differences_are_counted_alike(request):
    model = vp.Model.from_ode(pumped, 0.3, ([3.0, 2.0],))
    compiled = run(vp.NudgedPF(4), model).difference_evaluations
    request.getfixturevalue("in_python")
    assert compiled == run(vp.NudgedPF(4), model).difference_evaluations > 0


@pytest.mark.parametrize(
    ("each", "adjoint", "words"),
    [
        (vp.NudgedPF(2), None, "200 evaluations.*adjoint"),
        (vp.WeakVarNudgedPF(2), None, "200 evaluations.*adjoint"),
        (vp.VarNudgedPF(2, sensitivity="printed"), ring_adjoint, "100 calls of the adjoint"),
        (vp.WeakVarNudgedPF(2), ring_adjoint, "100 calls of the adjoint"),
        (vp.VarNudgedPF(2), ring_adjoint, None),
        (vp.BootstrapPF(2), None, None),
        (vp.EnKF(2), None, None),
    ],
)
def test_a_large_model_is_warned_of_costly_derivatives(each, adjoint, words, in_python):
    problem = problem_of(vp.Model(ring, 1.0, adjoint=adjoint), np.zeros(100))
    observations = vp.Observations([0.1], [0.5])
    with warnings.catch_warnings(action="error"):  # so the warning must come before the work
        if words:
            with pytest.raises(UserWarning, match=words):
                each.run(problem, observations, 0)
        else:
            assert each.run(problem, observations, 0).difference_evaluations == 0
