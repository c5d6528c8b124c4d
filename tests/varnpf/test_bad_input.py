"""Ordinary input just works, bad input is named in an error, and a blow-up is never silent."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import stats
from tiny import ROOT
from truth import EVERY_FILTER, PARTICLE_FILTERS, Linear, assert_unbiased, flat, quick

import varnpf as vp
from varnpf.models import linear_map
from varnpf.sampling import square_root
from varnpf.support import checks, dates

seeded = settings(derandomize=True, database=None, deadline=None)
MANUAL = ROOT / "docs" / "own-models.md"
CASE = Linear()
PROBLEM, OBSERVATIONS, PF = CASE.problem(), CASE.observations(), vp.BootstrapPF(5)


def problem(
    drift=None, jacobian=None, diffusion=1, noise=1, operator=None, mean=(1, 2), cov=1, dt=0.1
):
    model = vp.Model(drift or PROBLEM.model.drift, diffusion, jacobian)
    return vp.Problem(model, vp.Observer(noise, operator), mean, cov, dt)


def study(times=(1,), filters=None, **options):
    return vp.monte_carlo(PROBLEM, times, filters or {"PF": PF}, **options)


def read_only(value):
    array = np.array(value, float)
    array.flags.writeable = False
    return array


FORMS = {
    "lists": lambda value: value,
    "integers": lambda value: np.array(value, np.int16),
    "single precision": lambda value: np.array(value, np.float32),
    "big-endian": lambda value: np.array(value, ">f8"),
    "read-only": read_only,
    "column-major": lambda value: np.array(value, float, order="F"),
    "strided": lambda value: np.repeat(np.array(value, float), 2, axis=-1)[..., ::2],
    "pandas": lambda value: (pd.DataFrame if np.ndim(value) == 2 else pd.Series)(value),
    "nullable pandas": lambda value: FORMS["pandas"](value).convert_dtypes(),
}


@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_every_form_of_array_gives_the_same_result_and_is_left_alone(kind):
    numbers = {
        "diffusion": [[2, 1], [1, 3]],
        "noise": [2, 3],
        "operator": [[1, 2], [0, 1]],
        "mean": [1, 2],
        "cov": [[2, -1], [-1, 1]],
        "times": [1, 2],
        "values": [[3, 1], [0, -2]],
    }
    means = []
    for form in FORMS.values():
        given = {name: form(value) for name, value in numbers.items()}
        *for_problem, times, values = given.items()
        observations = vp.Observations(times[1], values[1])
        means.append(quick(kind, 5).run(problem(**dict(for_problem)), observations, 0).mean)
        np.testing.assert_array_equal(means[-1], means[0])
        for name, value in given.items():
            np.testing.assert_array_equal(np.array(value, float), numbers[name])


def test_later_edits_of_the_callers_arrays_change_nothing():
    mean, values = np.array([1.0, 2.0]), np.ones((1, 2))
    made, observations = problem(mean=mean), vp.Observations([1], values)
    mean[:], values[:] = 0, 0
    assert made.prior_mean.tolist() == [1, 2]
    assert observations.values.tolist() == [[1, 1]]


@pytest.mark.parametrize("form", [2, 2.0, np.float32(2), [2, 2], [[2, 0], [0, 2]]])
def test_a_covariance_may_be_a_number_a_diagonal_or_a_matrix(form):
    made = problem(diffusion=form, noise=form, cov=form)
    np.testing.assert_array_equal(
        [made.diffusion, made.noise_cov, made.prior_cov], [2 * np.eye(2)] * 3
    )


def test_single_precision_times_are_read_as_typed():
    times = vp.Observations(np.float32([0.1, 0.3]), [1, 2]).times
    assert times.tolist() == [0.1, 0.3]
    assert problem(dt=np.float32(0.01)).count_steps(times).tolist() == [10, 20]


@pytest.mark.parametrize(
    "values",
    [
        [[1, None]],
        np.ma.masked_equal([[1, -999]], -999),
        np.ma.masked_invalid([[1, np.inf]]),
        pd.DataFrame({"a": [1], "b": pd.array([pd.NA], "Float64")}),
    ],
)
def test_every_way_to_mark_a_gap(values):
    np.testing.assert_array_equal(vp.Observations([1], values).values, [[1, np.nan]])


BAD = {
    r"times: .*increasing order.*1.0 after 2.0 at index 1": lambda: vp.Observations([2, 1], [0, 0]),
    r"times: .*start on, 0.0.*-1": lambda: study(times=[-1]),
    r"times: expected finite.*nan at index \[1\]": lambda: vp.Observations([1, np.nan], [0, 0]),
    r"times: expected at least one number": lambda: vp.Observations([], []),
    r"times: expected shape \(n,\), got shape \(2, 1\)": lambda: vp.Observations(
        [[1], [2]], [0, 0]
    ),
    r"times: expected real numbers": lambda: vp.Observations(pd.to_timedelta(["1D"]), [0]),
    r"values: expected shape \(3, d\).*got shape \(2, 3\)": lambda: vp.Observations(
        [1, 2, 3], np.ones((2, 3))
    ),
    r"values: .*got inf at index \[0, 1\]": lambda: vp.Observations([1], [[0, np.inf]]),
    r"values: .*regular array, got \[\[1\], \[1, 2\]\]": lambda: vp.Observations(
        [1, 2], [[1], [1, 2]]
    ),
    r"values: expected real numbers.*1j": lambda: vp.Observations([1], [1j]),
    r"values: expected real numbers.*'a'": lambda: vp.Observations([1], ["a"]),
    r"observations: .*shape \(1, 2\).*got shape \(1, 3\)": lambda: PF.run(
        PROBLEM, vp.Observations([1], [[1, 2, 3]])
    ),
    r"observations: expected an instance of Observations": lambda: PF.run(PROBLEM, [[1, 2]]),
    r"problem: expected an instance of Problem": lambda: PF.run(OBSERVATIONS, PROBLEM),
    r"model: expected an instance of Model": lambda: vp.Problem(np.sin, vp.Observer(1), 0, 1),
    r"diffusion: .*symmetric.*0.5 at \[0, 1\] but 0.0 at \[1, 0\]": lambda: problem(
        diffusion=[[1, 0.5], [0, 1]]
    ),
    r"diffusion: .*semi-definite.*eigenvalue of -1": lambda: problem(diffusion=[[1, 2], [2, 1]]),
    r"diffusion: .*semi-definite.*eigenvalue of -1e-08": lambda: problem(
        diffusion=[[0, 1e-8], [1e-8, 0]]
    ),
    r"diffusion: .*variance of -1": lambda: problem(diffusion=-1),
    r"diffusion: .*shape \(2, 2\) to match prior_mean, got shape \(3,\)": lambda: problem(
        diffusion=[1, 1, 1]
    ),
    r"noise: expected a positive definite.*variance of 0": lambda: problem(noise=0),
    r"noise: expected a positive definite.*eigenvalue": lambda: problem(noise=np.ones((2, 2))),
    r"noise: .*to match the operator, got shape \(2,\)": lambda: problem(
        noise=[1, 1], operator=[[1, 0]]
    ),
    r"prior_cov: .*square matrix, got shape \(2, 1\)": lambda: problem(cov=[[1], [1]]),
    r"prior_cov: expected finite numbers, got inf": lambda: problem(cov=np.inf),
    r"prior_mean: expected shape \(2,\), got shape \(3,\)": lambda: problem(mean=[1, 2, 3]),
    r"prior_mean: expected real numbers.*None": lambda: problem(mean=None),
    r"operator: expected shape \(d, 2\).*got shape \(2, 1\)": lambda: problem(operator=[[1], [0]]),
    r"operator: expected shape \(d, 2\).*got shape \(2,\)": lambda: problem(operator=[1, 0]),
    r"dt: expected a positive number.*0": lambda: problem(dt=0),
    r"dt: expected a positive number.*'0.1'": lambda: problem(dt="0.1"),
    r"drift: expected a function.*3": lambda: problem(3),
    r"drift: .*one state of shape \(2,\).*TypeError": lambda: problem(lambda x: x()),
    r"drift: .*its one number is x\[0\]": lambda: problem(lambda x: [0.0][x], mean=1),
    r"drift: .*IndexError": lambda: problem(lambda x: [x[1], x[2]]),
    r"drift: .*change from call to call": lambda: problem(
        lambda x: x + np.random.default_rng().random()
    ),
    r"drift\(prior_mean\): expected shape \(2,\), got shape \(1,\)": lambda: problem(
        lambda x: x[0]
    ),
    r"drift\(prior_mean\): .*got shape \(2, 1\)": lambda: problem(lambda x: x[:, None]),
    r"drift\(prior_mean\): .*got None": lambda: problem(lambda x: None),
    r"drift\(prior_mean\): expected finite.*nan": lambda: problem(lambda x: np.log(-x)),
    r"jacobian: expected shape \(2, 2\), got shape \(2,\)": lambda: problem(np.sin, np.cos),
    r"jacobian: .*the transpose": lambda: problem(
        lambda x: [x[1], -x[0]], lambda x: [[0, -1], [1, 0]]
    ),
    r"jacobian: expected None": lambda: vp.Observer(1, np.eye(2), np.cos),
    r"start: expected shape \(2,\)": lambda: vp.simulate(PROBLEM, [1], start=[1]),
    r"seed: .*-1": lambda: PF.run(PROBLEM, OBSERVATIONS, -1),
    r"seed: .*0.5": lambda: vp.simulate(PROBLEM, [1], 0.5),
    r"history: expected False or True or 'analysis'": lambda: PF.run(
        PROBLEM, OBSERVATIONS, history="all"
    ),
    r"dim: .*at least 4, got 3": lambda: vp.lorenz96(3),
    r"runs: .*at least 1, got 0": lambda: study(runs=0),
    r"n_jobs: .*got 0": lambda: study(n_jobs=0),
    r"filters: expected a dictionary": lambda: study(filters=[PF]),
    r"filters\['PF'\]: expected an instance": lambda: study(filters={"PF": vp.BootstrapPF}),
    r"truth: .*these times": lambda: study(truth=vp.simulate(PROBLEM, [2], 0)),
    r"twin: expected": lambda: vp.rmse(CASE.run(PF), vp.simulate(PROBLEM, [2], 0)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


@pytest.mark.parametrize("value", [-1, np.nan, "many", None, [2, 2], 1j])
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_no_option_of_a_filter_goes_unchecked(kind, value):
    valid = vars(kind(1)) | ({"localisation": 1} if kind is vp.EnKF else {})
    for name, default in vars(kind(1)).items():
        if value is default:  # None is what some options have by default
            continue
        with pytest.raises(ValueError, match=f"{name}: expected .*, got"):
            kind(**valid | {name: value})


@pytest.mark.parametrize("size", [0, 2.5, True, np.inf])
def test_an_ensemble_size_is_a_whole_number(size):
    with pytest.raises(ValueError, match="n_particles: expected a whole number of at least 1"):
        vp.BootstrapPF(size)
    assert vp.BootstrapPF(1e3) == vp.BootstrapPF(np.int8(100) * np.int64(10))


def run_for(each, duration, made=PROBLEM, count=1, **options):
    times = np.linspace(0, duration, count + 1)[1:]
    return each.run(made, vp.Observations(times, np.zeros((count, made.obs_dim))), **options)


def large(dim):
    return vp.Problem(vp.lorenz96(dim), vp.Observer(1), np.zeros(dim), 1)


# Each of these would take hours, or more memory than there is.
PAST_THE_LIMIT = {
    "dimension": lambda: large(10**6),
    "runs": lambda: study(runs=10**400),
    "batches": lambda: vp.NudgedPF(1, max_batches=1e30),
    "steps x dimension": lambda: run_for(PF, 1e308),
    "particles x dimension": lambda: run_for(vp.EnKF(1e12), 1),
    "rollouts x steps x dimension": lambda: run_for(vp.NudgedPF(1, batch_size=1e12), 1),
    "particles x steps x dimension": lambda: study([1e6], {"PF": vp.BootstrapPF(1e7)}),
    "particles x stored steps x dimension": lambda: run_for(vp.EnKF(1e6), 1e3, history=True),
    "observations x dimension x dimension": lambda: run_for(PF, 1, large(400), count=10_000),
    "steps in the window x dimension x dimension": lambda: run_for(
        vp.WeakVarNudgedPF(2), 1e3, large(400)
    ),
}


@pytest.mark.parametrize("limit", checks.LIMITS)
def test_a_job_past_a_limit_is_refused(limit):
    with pytest.raises(ValueError, match=f"^{limit}: expected at most {checks.LIMITS[limit]:,}"):
        PAST_THE_LIMIT[limit]()


def test_the_manual_states_the_limits():
    page = MANUAL.read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(.+?)` \| ([\d,]+) \|", page.partition("## Limits")[2], re.MULTILINE)
    assert {name: int(size.replace(",", "")) for name, size in rows} == checks.LIMITS


anything = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.just(10**400)
    | st.floats()
    | st.text(max_size=2),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
) | arrays(float, array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=2))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@settings(seeded, max_examples=150)
@given(st.sampled_from(["diffusion", "noise", "operator", "mean", "cov", "dt"]), anything)
def test_any_argument_gives_a_finite_problem_or_a_clear_error(name, value):
    try:
        made = problem(**{name: value})
    except ValueError as error:
        assert re.match(r"\w+: expected .+, got .", str(error))
    else:
        assert np.isfinite(flat(made.prior_mean, made.prior_root, made.sigma, made.noise_cov)).all()
        assert 0 < made.dt < np.inf


@seeded
@given(st.lists(st.floats(), max_size=4))
def test_times_pass_exactly_when_they_never_decrease(times):
    if times and times == sorted(times) and np.isfinite(times).all():
        assert dates.times("times", times).tolist() == times
    else:
        with pytest.raises(ValueError, match="times: expected"):
            dates.times("times", times)


@seeded
@given(st.integers(1, 6), st.integers(0, 6), st.integers(0, 8), st.integers(0, 1000))
def test_a_covariance_of_any_rank_and_units_has_a_root(size, rank, decades, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-decades, decades, (size, 1))
    factor = units * rng.normal(size=(size, rank))
    root = square_root(checks.covariance("cov", factor @ factor.T))
    scale = units * units.T
    np.testing.assert_allclose(root @ root.T / scale, factor @ factor.T / scale, atol=1e-9)


@pytest.fixture(scope="module")
def explosive():
    """dx/dt = x^2 for x > 0, so x blows up at t = 1 / x(0); a negative x stays where it is."""
    return vp.Model(lambda x: x[0] ** 2 if x[0] > 0 else 0.0, diffusion=1e-8)


def time_in(error):
    return float(re.search(r"diverged by t = ([\d.]+)\. Try a smaller dt", str(error.value))[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_when_every_particle_blows_up_the_error_gives_the_time(kind, explosive):
    made = vp.Problem(explosive, vp.Observer(1), 1.0, 1e-8)
    with pytest.raises(vp.DivergenceError) as error:
        quick(kind, 5).run(made, vp.Observations([0.5, 2.0], [2.0, 0.0]), 0)
    assert 1 <= time_in(error) < 1.05


@pytest.mark.slow
def test_when_the_truth_blows_up_the_error_gives_the_time_and_the_run(explosive):
    made = vp.Problem(explosive, vp.Observer(1), 2.0, 0)
    with pytest.raises(vp.DivergenceError, match="Run 0, the truth") as error:
        vp.monte_carlo(made, [1.0], {"PF": PF}, runs=1, progress=False)
    assert 0.5 <= time_in(error) < 0.55


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_when_some_particles_blow_up_just_those_are_dropped(kind, explosive):
    made, y = vp.Problem(explosive, vp.Observer(0.5), 0.0, 1.0, dt=0.05), -0.5
    with pytest.warns(vp.DivergenceWarning, match="particles diverged"):
        results = [quick(kind, 200).run(made, vp.Observations([1.0], [y]), s) for s in range(12)]
    for result in results:
        assert np.isfinite(flat(result.mean, result.analysis_cov, result.log_likelihood)).all()
    if kind in PARTICLE_FILTERS:  # the lost ones had no likelihood, so the answer is still exact
        start = np.linspace(-6, 0.99, 7000)
        end = np.where(start > 0, start / (1 - start), start)
        mass = stats.norm.pdf(start) * stats.norm.pdf(y, end, 0.5**0.5) * (start[1] - start[0])
        estimates = [(r.analysis_mean[0, 0], r.log_likelihood) for r in results]
        assert_unbiased(estimates, [mass @ end / mass.sum(), np.log(mass.sum())], resolution=0.03)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_a_step_too_long_for_a_stiff_model_is_reported(kind):
    stiff = vp.Problem(vp.Model(linear_map(np.array([[-1e4]])), 1), vp.Observer(1), 1, 1)
    with pytest.raises(vp.DivergenceError, match="Try a smaller dt"):
        quick(kind, 5).run(stiff, vp.Observations([1], [0]), 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_an_observation_too_large_to_square_is_reported(kind):
    with pytest.raises(vp.DivergenceError, match=r"t = 0\.4\b"):
        CASE.but(values=((1e200, 0), (0, 0), (0, 0))).run(quick(kind, 5))
