"""Most faults lie where two features meet. So each case here draws a random mix of them.

Every filter must then give the Kalman filter's answer, or keep a relation that holds on Lorenz 63.
The cases are numbered, and a number is a seed. To try many more:

    VARNPF_CASES=500 pytest tests/varnpf/test_mixed_features.py
"""

import copy
import os
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from truth import EVERY_FILTER, Linear, assert_unbiased, intervals, quick

import varnpf as vp
from varnpf.models import linear_map

pytestmark = pytest.mark.filterwarnings(
    "ignore::varnpf.LostTrackWarning",
    "ignore:The first observation",
    "error::varnpf.UncompiledWarning",
)
CASES = int(os.environ.get("VARNPF_CASES", "24"))
DT = 0.1
DAY_0 = pd.Timestamp("2024-02-28 12:00")
FEATURES = (
    "gaps",
    "a run of gaps",
    "uneven times",
    "repeated times",
    "correlated noise",
    "noise by row",
    "a partial operator",
    "singular diffusion",
    "a singular prior",
    "units",
    "dates",
    "changing args",
    "a forecast",
    "independent components",
    "a copy",
    "a pickle",
)
FILTERS = {
    "no resampling": vp.Filter(10_000),
    "PF": vp.BootstrapPF(5000),
    "nPF": quick(vp.NudgedPF, 1000),
    "Var-nPF": quick(vp.VarNudgedPF, 1000),
    "weak": vp.WeakVarNudgedPF(1000),
    "weak, exact": vp.WeakVarNudgedPF(1000, exact=True),
    "weak, one pair": vp.WeakVarNudgedPF(2),  # whose mean and likelihood have no error at all
    "EnKF": vp.EnKF(3000, rotate=True),
    "LETKF": vp.EnKF(3000, localisation=1e6),
    "LETKF, narrow": vp.EnKF(3000, localisation=0.3),  # for independent components only
}


def affine(t, x, A, u):
    x0, x1, x2 = x  # a tuple is several times quicker than A @ x + u
    return (
        A[0, 0] * x0 + A[0, 1] * x1 + A[0, 2] * x2 + u[0],
        A[1, 0] * x0 + A[1, 1] * x1 + A[1, 2] * x2 + u[1],
        A[2, 0] * x0 + A[2, 1] * x1 + A[2, 2] * x2 + u[2],
    )


def affine_jacobian(t, x, A, u):
    return A


def covariance(rng, size, rank):
    root = rng.normal(size=(size, rank))
    return root @ root.T / max(rank, 1)


class Case:
    """``dX = (A X + u) dt + sqrt(Q) dW``, seen as ``H X + N(0, R)``. A, u and R may vary by row.

    All is drawn and solved in units near 1. Only `run` knows of other units, and of dates.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.has = {name for name in FEATURES if rng.random() < 0.5}
        self.m = 3 if "changing args" in self.has else rng.integers(1, 4)  # to compile only once
        self.draw_model()
        self.draw_times()
        self.draw_observations()
        decades = 4 * ("units" in self.has)
        self.units = 10 ** rng.uniform(-decades, decades, self.m)
        self.y_units = 10 ** rng.uniform(-decades, decades, len(self.H))
        self.pause = rng.integers(len(self.times))  # the row before which it is copied or forecasts

    def draw_model(self):
        rng, m = self.rng, self.m
        spin = rng.normal(size=(m, m))
        A = spin - spin.T - 0.5 * covariance(rng, m, m)
        self.Q = covariance(rng, m, rng.integers(m) if "singular diffusion" in self.has else m)
        self.cov = covariance(rng, m, rng.integers(m) if "a singular prior" in self.has else m)
        self.mean = rng.normal(size=m)
        d = rng.integers(1, m + 1) if "a partial operator" in self.has else m
        self.H = rng.normal(size=(d, m)) / m**0.5
        if "independent components" in self.has:
            A, self.Q, self.cov = (np.diag(each.diagonal()) for each in (A, self.Q, self.cov))
            self.H = np.eye(m)[rng.permutation(m)[:d]]
        self.first_A = A
        correlation = 0.8 * ("correlated noise" in self.has)
        spread = rng.uniform(1, 1.5, d)
        self.R = np.outer(spread, spread) * (correlation + (1 - correlation) * np.eye(d))

    def draw_times(self):
        rng = self.rng
        waits = rng.integers(1, 60, 6) / 100 if "uneven times" in self.has else np.full(6, 0.3)
        if "repeated times" in self.has:  # the first row may then be at the start
            waits[rng.choice(6, 2)] = 0
        self.unobserved = np.zeros(6, bool)
        if "a run of gaps" in self.has:
            where = np.full(rng.integers(4, 15), rng.integers(7))
            waits = np.insert(waits, where, rng.choice([0.03, 0.1, 0.25]))
            self.unobserved = np.insert(self.unobserved, where, True)
        self.times = waits.cumsum().round(2)
        self.args = [(self.first_A, np.zeros(self.m))]
        for _ in waits[1:]:
            change = "changing args" in self.has and rng.random() < 0.4
            new = rng.uniform(0.5, 1.5) * self.first_A, 3 * rng.normal(size=self.m)
            self.args.append(new if change else self.args[-1])

    def draw_observations(self):
        """Draw them near the truth. A surprise would leave few particles, and so a weak test."""
        rng, d = self.rng, len(self.H)
        shape = len(self.times), d
        self.noise = rng.uniform(1, 3, shape) if "noise by row" in self.has else None
        x, rows = rng.multivariate_normal(self.mean, self.cov / 2), []
        for args, step in zip(self.args, intervals(self.times, DT), strict=True):
            x, cov = self.predict(x, 0 * self.cov, args, step)
            x = rng.multivariate_normal(x, cov / 2)
            rows.append(rng.multivariate_normal(self.H @ x, self.R / 2))
        self.values = np.array(rows)
        self.values[self.unobserved] = np.nan
        if "gaps" in self.has:
            self.values[rng.random(shape) < 0.35] = np.nan

    def predict(self, mean, cov, args, step):
        """The push u is the column of one more component, which is always 1."""
        A = np.vstack([np.column_stack(args), np.zeros(self.m + 1)])
        F, noise = Linear(A=A, Q=np.pad(self.Q, (0, 1))).transition(*step)
        F, push = F[:-1, :-1], F[:-1, -1]
        return F @ mean + push, F @ cov @ F.T + noise[:-1, :-1]

    def kalman(self, correlated):
        """Return the means and covariances, first of any forecast, and the log-likelihood."""
        mean, cov, ahead, rows, log_likelihood = self.mean, self.cov, [], [], 0.0
        for k, step in enumerate(intervals(self.times, DT)):
            if k == self.pause and "a forecast" in self.has:
                ahead = [self.predict(mean, cov, self.args[k], (n, DT)) for n in range(1, 13)]
            mean, cov = self.predict(mean, cov, self.args[k], step)
            if (seen := ~np.isnan(self.values[k])).any():
                R = self.R if self.noise is None else np.diag(self.noise[k])
                R = R if correlated else np.diag(R.diagonal())
                y, H = self.values[k, seen], self.H[seen]
                S = H @ cov @ H.T + R[seen][:, seen]
                log_likelihood += stats.multivariate_normal.logpdf(y, H @ mean, S)
                gain = cov @ H.T @ np.linalg.inv(S)
                mean, cov = mean + gain @ (y - H @ mean), cov - gain @ S @ gain.T
            rows.append((mean, cov))
        return *map(np.array, zip(*ahead, *rows, strict=True)), log_likelihood

    def label(self, times):
        if "dates" in self.has:
            return DAY_0 + pd.to_timedelta(np.round(86400 * times), unit="s")
        return times

    def run(self, each, seed):
        """Return what `kalman` does, and each row's effective sample size."""
        units, y_units = self.units, self.y_units
        squared = np.outer(units, units)
        A, u = np.outer(units, 1 / units) * self.first_A, np.zeros(self.m)
        model = vp.Model(linear_map(A), squared * self.Q)
        if "changing args" in self.has:
            model = vp.Model.from_ode(affine, squared * self.Q, (A, u), affine_jacobian)
        operator = np.outer(y_units, 1 / units) * self.H
        observer = vp.Observer(np.outer(y_units, y_units) * self.R, operator)
        clock = {"start": DAY_0, "time_unit": "1D"} if "dates" in self.has else {}
        problem = vp.Problem(model, observer, units * self.mean, squared * self.cov, DT, **clock)

        stream, results = each.start(problem, seed), []
        for k, t in enumerate(self.label(self.times)):
            if k == self.pause and "a copy" in self.has:
                stream = copy.deepcopy(stream)
            if k == self.pause and "a pickle" in self.has:
                stream = pickle.loads(pickle.dumps(stream))
            A[:] = np.outer(units, 1 / units) * self.args[k][0]
            u[:] = units * self.args[k][1]
            if k == self.pause and "a forecast" in self.has:
                later = np.r_[0, self.times][k] + DT * np.arange(1, 13)
                results.append(stream.forecast(self.label(later)))
            noise = None if self.noise is None else y_units**2 * self.noise[k]
            stream.update(t, y_units * self.values[k], noise)
        results.append(stream.result())
        means, covs, ness = (
            np.concatenate([getattr(result, name) for result in results])
            for name in ("analysis_mean", "analysis_cov", "ness")
        )
        density_units = (~np.isnan(self.values) @ np.log(y_units)).sum()
        log_likelihood = results[-1].log_likelihood + density_units
        return means / units, covs / squared, log_likelihood, ness * each.n_particles


def check(case, name, seed):
    # A narrow LETKF sees one observation at a time, and so none of the noise's correlations.
    narrow = name == "LETKF, narrow"
    mean, cov, log_likelihood = case.kalman(correlated=not narrow)
    found_mean, found_cov, found_likelihood, sizes = case.run(FILTERS[name], seed)
    rows = len(case.times)
    if name == "weak, one pair":
        # Until its first observation, it has only the two draws from the prior.
        informed = np.maximum.accumulate(~np.isnan(case.values).all(axis=1))
        informed = np.r_[[np.r_[False, informed][case.pause]] * (len(mean) - rows), informed] > 0
        np.testing.assert_allclose(found_mean[informed], mean[informed], atol=1e-6, err_msg=name)
        assert found_likelihood == pytest.approx(log_likelihood, abs=1e-6), name
        return
    # Every observation may add an error of one standard deviation over the root of the sample size.
    observed = ~np.isnan(case.values).all(axis=1)
    tolerance = 4 * np.sqrt(1 / FILTERS[name].n_particles + (observed / sizes[-rows:]).sum())
    spread = np.sqrt(np.einsum("kii->ki", cov).clip(min=1e-12))
    scale = 2**0.5 * spread[:, :, None] * spread[:, None, :]
    assert (np.abs(found_mean - mean) / spread).max() < tolerance, name
    assert (np.abs(found_cov - cov) / scale).max() < tolerance, name
    assert narrow or abs(found_likelihood - log_likelihood) < tolerance, name


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(CASES))
def test_every_filter_gives_the_kalman_filter(seed):
    case = Case(seed)
    print(sorted(case.has))  # shown if it fails
    for name in FILTERS:
        if name != "LETKF, narrow" or "independent components" in case.has:
            check(case, name, seed)


def test_the_quick_cases_hold_every_pair_of_features():
    cases = [Case(seed).has for seed in range(24)]
    missing = [
        (a, b) for a in FEATURES for b in FEATURES if not any({a, b} <= has for has in cases)
    ]
    assert not missing


def lorenz(t, state, unit):
    x, y, z = state / unit
    return unit * 10 * (y - x), unit * (28 * x - y - x * z), unit * (x * y - 8 / 3 * z)


def lorenz_jacobian(t, state, unit):
    x, y, z = state / unit
    return (-10.0, 10.0, 0.0), (28 - z, -1.0, -x), (y, x, -8 / 3)


SMALL = [
    *(quick(kind, 10) for kind in EVERY_FILTER),
    # With fewer, its covariance can be singular, and rounding then picks among square roots.
    vp.BootstrapPF(200, jitter=1),
    vp.WeakVarNudgedPF(40),
    vp.WeakVarNudgedPF(10, exact=True),
    vp.EnKF(10, localisation=1, rotate=True),
]


@pytest.mark.parametrize("seed", range(1 + CASES // 25))
@pytest.mark.parametrize("each", SMALL, ids=lambda each: f"{type(each).__name__}")
class TestOnLorenz63:
    problem = vp.paper_problem()

    def observations(self, rng):
        times = (rng.integers(10, 50, 4) / 100).cumsum()
        values = vp.simulate(self.problem, times, rng).observations.values
        values[:-1][rng.random((3, 3)) < 0.3] = np.nan
        return vp.Observations(times, values)

    @pytest.mark.slow
    def test_rows_of_nan_do_not_change_the_law_of_a_forecast(self, each, seed):
        rng = np.random.default_rng(seed)
        observations = self.observations(rng)
        later = observations.times[-1] + rng.choice([0.1, 0.2]) * np.arange(1, 13)
        gaps = []
        for _ in range(10):
            stream = each.start(self.problem, rng)
            stream.update(observations)
            many, one = stream.forecast(later), stream.forecast(later[-1])
            gaps.append(many.analysis_mean[-1] - one.analysis_mean[0])
        assert_unbiased(gaps, 0, resolution=6)  # the attractor's own spread is 8

    @pytest.mark.slow
    def test_scaling_the_state_scales_the_answer(self, each, seed):
        rng = np.random.default_rng(seed)
        observations, paper, means = self.observations(rng), self.problem, []
        for unit in (1.0, 10 ** rng.uniform(-4, -2), 10 ** rng.uniform(2, 4)):
            model = vp.Model.from_ode(lorenz, unit**2 * paper.diffusion, (unit,), lorenz_jacobian)
            problem = vp.Problem(
                model, vp.Observer(2 * unit**2), unit * paper.prior_mean, 2 * unit**2
            )
            scaled = vp.Observations(observations.times, unit * observations.values)
            means.append(each.run(problem, scaled, seed).mean / unit)
        np.testing.assert_allclose(means[1:], [means[0]] * 2, atol=1e-4)

    def test_copies_pickles_and_forecasts_leave_the_numbers_of_one_run(self, each, seed):
        rng = np.random.default_rng(seed)
        observations, stream = self.observations(rng), each.start(self.problem, seed)
        for t, y in zip(observations.times, observations.values, strict=True):
            stream.forecast(t + np.arange(3) / 10)
            stream = (
                copy.deepcopy(stream) if rng.random() < 0.5 else pickle.loads(pickle.dumps(stream))
            )
            stream.update(t, y)
        whole = each.run(self.problem, observations, seed)
        np.testing.assert_array_equal(stream.result().mean, whole.mean)
        assert stream.result().log_likelihood == whole.log_likelihood
