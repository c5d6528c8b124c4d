"""Drifts as people write them: the right answer, never old parameters, and one warning if slow."""

import functools
import importlib
import math
import pickle
import sys
import types

import cloudpickle
import joblib
import numba
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import interp1d
from tiny import ROOT
from truth import EVERY_FILTER, Linear, flat, quick

import varnpf as vp
from varnpf.integrate import jacobians
from varnpf.models import linear_map
from varnpf.support import functions
from varnpf.support.snapshot import fingerprint, snapshot

pytestmark = pytest.mark.slow

compiles = pytest.mark.filterwarnings("error::varnpf.UncompiledWarning")

# Every drift below is x -> A @ x, so the built-in linear map gives the right answer.
CASE = Linear(A=((0, 1), (-2, -1)), times=(0.3, 0.6), values=((1, -1), (np.nan, -1)))
INTEGERS = np.array(CASE.A)
STRIDED = np.repeat(INTEGERS, 2, axis=1).astype(float)[:, ::2]
LINE = interp1d([-1, 1], [2, -2], fill_value="extrapolate")


@pytest.fixture(autouse=True)
def nothing_reported_yet(monkeypatch):
    monkeypatch.setattr(functions, "_uncompilable", set())


def with_parameters(x, stiffness, damping=1.0, gain=1):
    return [gain * x[1], -stiffness * x[0] - damping * x[1]]


def in_place(x):
    x[0], x[1] = x[1], -2 * x[0] - x[1]
    return x


def unpacking(state, stiffness=2):
    x, v = state
    return v, force(x, stiffness) + friction(v)


def force(x, stiffness):
    return -stiffness * x


@numba.njit
def friction(v):
    return -v


class Oscillator:
    def __init__(self):
        self.stiffness = 2

    def drift(self, x):
        return np.array(with_parameters(x, self.stiffness))

    __call__ = drift


def edited(x):
    slope = np.array([x[1], -x[0]])
    slope[1] = 2 * slope[1] - x[1]
    return slope


def two_ways(x):
    if x[0] > 0:
        return np.array([x[1], -2 * x[0] - x[1]])
    return STRIDED @ x


def new_array(x, stiffness):
    return np.array([x[1], -stiffness * x[0] - x[1]])


COMPILABLE = {
    "a new array from a helper": lambda x: new_array(x, 2),
    "the sum of two new arrays": lambda x: new_array(x, 2) / 2 + new_array(x, 2) / 2,
    "a new array that is then edited": edited,
    "a new array from only one branch": two_ways,
    "a partial that returns a list": functools.partial(with_parameters, stiffness=2),
    "a tuple, a default and helpers": unpacking,
    "edits in place, under njit": numba.njit(in_place),
    "a strided matrix": lambda x: STRIDED @ x,
}
UNCOMPILABLE = {
    "an integer matrix": lambda x: INTEGERS @ x,
    "a method": Oscillator().drift,
    "a callable object": Oscillator(),
    "SciPy": lambda x: (x[1], LINE(x[0]) - x[1]),
    "pandas, after edits in place": lambda x: pd.Series(in_place(x)),
    "a keyword-only default": lambda x, *, k=2: with_parameters(x, k),
}


def outcomes(problem, filters=EVERY_FILTER):
    results = [quick(kind, 3).run(problem, CASE.observations(), 0) for kind in filters]
    truth = vp.simulate(problem, CASE.times, 0).observations.values
    return flat(truth, *(flat(result.mean, result.log_likelihood) for result in results))


def assert_right(problem, case=CASE, **options):
    expected = outcomes(case.problem(), **options)
    np.testing.assert_allclose(outcomes(problem, **options), expected, atol=1e-6)


@compiles
@pytest.mark.parametrize("form", COMPILABLE)
def test_compiled_drifts(form):
    assert_right(CASE.problem(COMPILABLE[form]))


@pytest.mark.parametrize("form", UNCOMPILABLE)
def test_uncompiled_drifts_say_so_once(form):
    with pytest.warns(vp.UncompiledWarning, match="cannot compile the drift") as caught:
        assert_right(CASE.problem(UNCOMPILABLE[form]))
    assert len(caught) == 1


@compiles
@pytest.mark.parametrize(
    ("model", "allocates"),
    [
        (vp.Model(lambda x: np.array([x[1], 0]), 1), False),
        (vp.Model(lambda x: [x[1], -x[0]], 1), False),
        (vp.Model.from_ode(lambda t, x, k: new_array(x, k), 1, args=(2.0,)), False),
        (vp.Model(edited, 1), True),
    ],
)
def test_an_array_that_is_only_returned_is_never_made(model, allocates):
    compiled = vp.Problem(model, vp.Observer(1), [1, 2], 1).drift_kernel().value
    (code,) = compiled.inspect_llvm().values()
    body = code[code.index("\ndefine") :].partition("\n}")[0]
    assert ("@NRT_MemInfo_" in body) == allocates


@compiles
def test_a_jacobian_may_mix_integers_and_floats():
    model = vp.Model(unpacking, CASE.Q, lambda x: np.array([[0, 1], [-2.0, -1]]))
    assert_right(vp.Problem(model, CASE.problem().observer, CASE.mean, CASE.cov, CASE.dt))


def test_an_uncompiled_operator_beside_a_compiled_drift():
    sensors = {"H": np.array(CASE.H)}
    with pytest.warns(vp.UncompiledWarning, match="cannot compile the operator"):
        assert_right(CASE.problem(operator=lambda x: sensors["H"] @ x))


@compiles
def test_a_given_jacobian_is_the_one_used():
    # A scalar operator, and a Jacobian of mixed types that is off by a factor on purpose.
    observer = vp.Observer(1, lambda x: x[0] * x[1], lambda x: ((3 * x[1], 3 * x[0], 0),))
    problem = vp.Problem(vp.lorenz63(), observer, [1, 2, 3], 1)
    states = np.array([[1.0, 2, 3], [1, 5, 3]])
    matrices = jacobians(problem.observation_kernel(), states, 1)
    assert matrices.tolist() == [[[6, 3, 0]], [[15, 3, 0]]]


def test_a_jacobian_with_a_row_of_integers_gets_a_hint():
    model = vp.Model(unpacking, CASE.Q, lambda x: 1 * np.array([[0, 1], [-2.0, -1.0]]))
    problem = vp.Problem(model, CASE.problem().observer, CASE.mean, CASE.cov, CASE.dt)
    with pytest.warns(vp.UncompiledWarning, match=r"or its Jacobian.*write 0\.0"):
        assert_right(problem)


def test_code_that_numba_would_get_wrong_is_not_trusted():
    big = 2**40  # numba takes its square for 0, and the drift is 0 at the prior mean either way
    case = CASE.but(mean=(0, 0))
    with pytest.warns(vp.UncompiledWarning, match="other values"):
        assert_right(case.problem(lambda x: (x[1], -(big * big) / 2.0**79 * x[0] - x[1])), case)


def decayed(fun, *args, jac=None):
    """Return x(1) from x(0) = 1."""
    problem = vp.Problem(vp.Model.from_ode(fun, 0, args, jac), vp.Observer(1), [1], 0)
    return vp.simulate(problem, [1]).states[-1, 0]


def power_of_ten(k):
    return 10**k


@compiles
def test_a_power_of_integers_is_pythons_at_any_time_and_in_any_helper():
    def later(t, x, k):
        return -(10**k) * power_of_ten(-k) * x if t > 0.5 else 0 * x

    for k in (0, -1, 30):
        assert decayed(later, k) == pytest.approx(np.exp(-0.5))


def test_other_numba_code_keeps_its_integer_powers():
    assert isinstance(numba.njit(power_of_ten)(2), int)


def test_new_args_are_checked_against_python():
    def squared(t, x, n):
        return -(n * n) / float(n) / n * x

    assert decayed(squared, 3) == pytest.approx(np.exp(-1))
    with pytest.warns(vp.UncompiledWarning, match="other values") as caught:
        for n in (2**32, 3, 2**40):
            assert decayed(squared, n) == pytest.approx(np.exp(-1))
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e4])
def test_differences_suit_the_units_of_the_state(unit):
    units = [unit]
    model = vp.Model(lambda x: units[0] * np.sin(x / units[0]), 0)
    kernel = vp.Problem(model, vp.Observer(1), [0], unit**2).drift_kernel()
    assert jacobians(kernel, np.array([[0.5 * unit]]), 1) == pytest.approx(np.cos(0.5), rel=1e-5)


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning", "ignore::varnpf.DivergenceWarning")
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_where_the_operator_is_undefined_no_particle_counts(kind):
    root = {"of": math.sqrt}  # uncompiled, it raises below 0
    problem = vp.Problem(
        CASE.problem().model, vp.Observer(1, lambda x: root["of"](x[0])), [0.3, 0], 1, 0.1
    )
    result = quick(kind, 30).run(problem, vp.Observations([0.1], [1.0]), 0, history="analysis")
    assert np.isfinite(flat(result.mean, result.log_likelihood)).all()
    if kind is vp.EnKF:
        assert result.diverged == (result.history.prior_particles[0, :, 0] < 0).sum() > 0
    else:
        undefined = result.history.particles[0, :, 0] < 0
        assert undefined.any()
        assert not result.history.weights[0, undefined].any()


def on_the_line(operator):
    """Filter a state at rest, whose prior has its mean at 1 and reaches below 0."""
    problem = vp.Problem(
        vp.Model(linear_map(np.zeros((1, 1))), 0), vp.Observer(1, operator), [1], 1
    )
    return vp.BootstrapPF(50).run(problem, vp.Observations([1], [0.5]), 0)


def rephrased(x):
    try:
        return math.sqrt(x)
    except ValueError:
        pass
    raise ValueError("a concentration is negative")


def mistaken(x):
    if x < 0:
        raise ValueError("my own words about the math domain")
    return x


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
@pytest.mark.parametrize(
    ("undefined", "with_nan"),
    [
        (math.log, np.log),
        (np.vectorize(math.log), np.log),
        (lambda x: math.acos(math.exp(-x)), lambda x: np.arccos(np.exp(-x))),
        # Every version of Python has other words than "math domain error" for this one.
        (lambda x: math.isqrt(math.floor(x)), lambda x: np.floor(np.sqrt(np.floor(x)))),
    ],
)
def test_an_error_from_math_counts_as_nan_whatever_its_words(undefined, with_nan):
    ways = {"math": undefined, "numpy": with_nan}
    result, expected = (on_the_line(lambda x, way=way: ways[way](x[0])) for way in ways)
    assert result.log_likelihood == pytest.approx(expected.log_likelihood)


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
@pytest.mark.parametrize(
    ("faulty", "words"),
    [
        (mistaken, "my own words"),
        (rephrased, "is negative"),
        (lambda x: math.fabs(np.ones(int(x > 0)).reshape(1)[0]), "cannot reshape"),
    ],
)
def test_any_other_value_error_reaches_the_user(faulty, words):
    hidden = [faulty]
    with pytest.raises(ValueError, match=words):
        on_the_line(lambda x: hidden[0](x[0]))


@compiles
def test_the_manuals_example():
    page = (ROOT / "docs" / "own-models.md").read_text(encoding="utf-8")
    exec(page.split("```python")[1].split("```")[0], example := {"print": (shown := []).append})
    large = vp.BootstrapPF(20_000).run(example["problem"], example["observations"], 0).to_frame()
    for j in "01":  # within four standard errors, at the example's effective sample size
        error = (shown[0][f"mean_{j}"] - large[f"mean_{j}"]) / large[f"std_{j}"]
        assert (error.abs() < 4 / np.sqrt(100 * shown[0]["ness"].min())).all()


@compiles
def test_a_drift_whose_length_changes_is_refused():
    problem = vp.Problem(
        vp.Model(lambda x: -x if x[0] > 1 else x[:1], 0), vp.Observer(1), [2, 2], 0
    )
    with pytest.raises(ValueError, match="same number of values"):
        vp.simulate(problem, [1.0], 0)


SETTINGS = "by_attribute = by_argument = 0.0"
MODEL = """
import functools, numba, numpy as np
import users_settings as settings

by_global = by_helper = by_njit = 0.0
by_array = np.zeros(2)

def helper(module):
    return by_helper + module.by_argument

@numba.njit
def jitted():
    return by_njit

def make(by_closure):
    def drift(x, by_partial, by_default=0.0):
        k = 2 + by_global + by_array[1] + by_closure + by_partial + by_default
        k += settings.by_attribute + helper(settings) + jitted()
        return np.array([x[1], -k * x[0] - x[1]])
    return functools.partial(drift, by_partial=0.0)

drift = make(0.0)

class Oscillator:
    by_class, by_object = 0.0, 0.0

    def __call__(self, x):
        return x[1], -(2 + by_global + self.by_class + self.by_object) * x[0] - x[1]
"""
# Each adds 1 to the stiffness.
CHANGES = [
    "by_global += 1",
    "by_array[1] += 1",
    "by_helper += 1",
    "jitted(); by_njit += 1",
    "settings.by_attribute += 1",
    "settings.by_argument += 1",
    "drift.func.__closure__[0].cell_contents += 1",
    "drift.func.__defaults__ = (1.0,)",
    "drift.keywords['by_partial'] += 1",
    "def helper(module): return 1 + by_helper + module.by_argument",
]


def stiffer_by(extra):
    return CASE.but(A=((0, 1), (-2 - extra, -1)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder of the user's modules, which workers that start from now on can import."""
    path = tmp_path_factory.mktemp("user")
    (path / "users_settings.py").write_text(SETTINGS)
    (path / "users_model.py").write_text(MODEL)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(path)
        joblib.externals.loky.get_reusable_executor(reuse=False).shutdown()
        yield path


@pytest.fixture
def model(folder):
    yield importlib.import_module("users_model")
    del sys.modules["users_model"], sys.modules["users_settings"]


@pytest.mark.parametrize("change", CHANGES)
def test_every_change_of_a_parameter_is_noticed(model, change):
    before, old = fingerprint(model.drift), snapshot(model.drift)
    assert fingerprint(model.drift) == fingerprint(old) == before
    exec(change, vars(model))
    assert fingerprint(model.drift) != before
    assert snapshot(model.drift)(np.array([1.0, 0.0])).tolist() == [0, -3]


def test_a_snapshot_keeps_the_variables_that_functions_share():
    source = (
        "def prepare(x):\n    global k\n    k = 2 * x\ndef drift(x):\n    prepare(x)\n    return k"
    )
    exec(source, cell := {"k": 0})
    assert snapshot(cell["drift"])(3) == 6


def study(problem, **options):
    filters = {"PF": vp.BootstrapPF(3), "nPF": quick(vp.NudgedPF, 3)}
    table = vp.monte_carlo(problem, CASE.times, filters, runs=1, progress=False, **options)
    return table[["rmse_pooled", "log_likelihood"]]


def assert_right_on_two_workers(problem, case):
    np.testing.assert_allclose(study(problem, n_jobs=2), study(case.problem()), atol=1e-6)


@compiles
def test_changed_parameters_reach_compiled_code_here_and_in_workers(model):
    problem = CASE.problem(model.drift)
    assert_right(problem)
    assert problem.drift_kernel().value is CASE.problem(model.drift).drift_kernel().value
    exec("\n".join(CHANGES), vars(model))
    assert_right(problem, stiffer_by(len(CHANGES)))
    assert_right_on_two_workers(problem, stiffer_by(len(CHANGES)))


def test_an_uncompiled_drift_in_a_parallel_study_warns_here_once(model, capfd):
    problem = CASE.problem(oscillator := model.Oscillator())
    with pytest.warns(vp.UncompiledWarning) as caught:
        assert_right_on_two_workers(problem, CASE)
        oscillator.by_object = model.by_global = 1.0
        assert_right_on_two_workers(problem, stiffer_by(2))
    assert len(caught) == 1
    assert "cannot compile" not in capfd.readouterr().err


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
def test_a_change_that_cannot_reach_the_workers_is_an_error(model):
    model.Oscillator.by_class = 1.0
    problem = CASE.problem(model.Oscillator())
    np.testing.assert_allclose(study(problem), study(stiffer_by(1).problem()), atol=1e-6)
    with pytest.raises(ValueError, match="drift: expected the same values in every process"):
        study(problem, n_jobs=2)


@compiles
def test_a_drift_from_a_notebook_cell_has_no_file_and_needs_none():
    cell = {"__name__": "__main__", "k": 2}
    exec(compile("drift = lambda x: (x[1], -k * x[0] - x[1])", "<cell 1>", "exec"), cell)
    problem = CASE.problem(cell["drift"])
    cell["k"] = 3
    assert_right_on_two_workers(problem, stiffer_by(1))


STALE = """
import functools, numba

k = 2.0

@numba.njit
def stiffness():
    return k

@numba.njit
def force(x):
    return -stiffness() * x[0] - x[1]

table = {"one": 1.0, "forces": [force]}

class Oscillator:
    def drift(self, x):
        return x[1], self.acceleration(x)

    @staticmethod
    def acceleration(x):
        return force(x)
"""


@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
@pytest.mark.parametrize(
    "drift",
    [
        "lambda x: (table['one'] * x[1], force(x))",
        "lambda x: (x[1], table['forces'][0](x))",
        "Oscillator().drift",
        "functools.partial(lambda x, f: (x[1], f(x)), f=force)",  # this one compiles
    ],
)
def test_an_njit_helper_follows_its_globals_wherever_it_is_kept(drift):
    exec(STALE, cell := vars(module := types.ModuleType("cell")))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "cell", module)
        problem = CASE.problem(eval(drift, cell))
        for extra in (1, 0):
            cell["k"] = 2.0 + extra
            assert_right(problem, stiffer_by(extra), filters=[vp.BootstrapPF])
            np.testing.assert_allclose(
                study(problem), study(stiffer_by(extra).problem()), atol=1e-6
            )


LIBRARY = """
import numba, threading

lock = threading.Lock()  # which can be neither compiled nor pickled

def negative(x):
    with lock:
        return -x

numba.extending.overload(negative)(lambda x: lambda x: -x)  # as numba does for NumPy's functions
"""
BESIDE_IT = "k = 2.0\ndef force(x):\n    return k * x[0] + x[1]"


@compiles
@pytest.mark.parametrize("place", ["site-packages", "dist-packages", "target"])
def test_a_library_is_left_alone_wherever_it_is_installed(place, tmp_path, monkeypatch):
    (installed := tmp_path / place).mkdir()
    (installed / "a_library.py").write_text(LIBRARY)
    own = installed if place == "target" else tmp_path
    (own / "beside_it.py").write_text(BESIDE_IT)
    if place == "target":
        (installed / "a_library-1.dist-info").mkdir()
        (installed / "a_library-1.dist-info" / "RECORD").write_text("a_library.py,,\n")
    for folder in (installed, own):
        monkeypatch.syspath_prepend(folder)
    library, mine = map(importlib.import_module, ["a_library", "beside_it"])
    try:
        problem = CASE.problem(lambda x: (x[1], library.negative(mine.force(x))))
        mine.k = 3.0
        assert_right(problem, stiffer_by(1), filters=[vp.BootstrapPF])
        sent = cloudpickle.dumps(problem.for_workers())
        mine.k = 2.0
        assert pickle.loads(sent).model.drift(np.array([1.0, 0.0])) == (0, -3)
    finally:
        del sys.modules["a_library"], sys.modules["beside_it"]
