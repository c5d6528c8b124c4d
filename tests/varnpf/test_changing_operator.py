"""An operator that changes with time: the refusal names two ways, and both are exact."""

import numpy as np
import pytest
from truth import assert_unbiased

import varnpf as vp
from varnpf.models import linear_map

TIMES, VALUES = np.array([1.0, 2.0, 3.0]), np.array([0.4, 1.5, 1.9])
STILL = vp.Model(linear_map(np.zeros((1, 1))), 0.0)
# A constant x, with prior N(0, 1), is seen as t x + N(0, 1).
EXACT = TIMES @ VALUES / (1 + TIMES @ TIMES)


@pytest.mark.parametrize(
    "operator",
    [TIMES.reshape(3, 1, 1), lambda t, x: t * x, [np.sin, np.cos], [[[1]], [[1], [2]]]],
    ids=["matrices", "function of time", "functions", "unequal matrices"],
)
def test_the_refusal_names_the_ways(operator):
    with pytest.raises(ValueError, match=r"changes with time.*NaN.*be the time"):
        vp.Problem(STILL, vp.Observer(1.0, operator), [0.0], 1.0)


def last_means(problem, observations):
    runs = (vp.BootstrapPF(2000).run(problem, observations, seed) for seed in range(10))
    return [result.analysis_mean[-1, 0] for result in runs]


def test_every_row_with_gaps():
    problem = vp.Problem(STILL, vp.Observer(1.0, TIMES[:, None]), [0.0], 1.0, dt=1)
    observations = vp.Observations(TIMES, np.where(np.eye(3), VALUES, np.nan))
    assert_unbiased(last_means(problem, observations), EXACT, resolution=0.01)


@pytest.mark.slow
def test_time_as_a_component():
    model = vp.Model(lambda x: (0.0, 1.0), 0.0)
    problem = vp.Problem(model, vp.Observer(1.0, lambda x: x[1] * x[0]), [0, 0], [1, 0], dt=1)
    observations = vp.Observations(TIMES, VALUES)
    assert_unbiased(last_means(problem, observations), EXACT, resolution=0.01)
