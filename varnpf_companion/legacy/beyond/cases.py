"""The problems of notebooks 08 to 10."""

from dataclasses import replace

import numpy as np

from varnpf.models import lorenz63, lorenz96
from varnpf.observations import Observer
from varnpf.problem import Problem
from varnpf.support.checks import Array
from varnpf.twin import simulate

from ...study.trials import Case, lorenz63_case
from ..paper.settings import N_PARTICLES, OBSERVATION_INTERVAL, STAR, paper_problem

CYCLES = 7  # observations per run, as in the paper

#: The analysis RMSE that DAPPER 1.7.1 lists for `dapper_case` (mods/Lorenz63/sakov2012.py), for a
#: square-root EnKF with 10 members, inflation 1.02 and rotation. It is DAPPER's number, not ours.
DAPPER_SCORE = 0.60
DAPPER_BURN_IN = 16.0


def _cycles(interval: float, count: int = CYCLES) -> Array:
    return interval * np.arange(1.0, count + 1)


def x_only_case() -> Case:
    """Return the paper's problem with only the first component observed."""
    case = lorenz63_case()
    observer = Observer(noise=2.0, operator=[[1.0, 0.0, 0.0]])
    return case._replace(problem=replace(case.problem, observer=observer))


def dapper_case(cycles: int) -> Case:
    """Return deterministic Lorenz 63, observed every 0.25: a standard test of the EnKF."""
    problem = replace(paper_problem(), model=lorenz63(diffusion=0.0))
    return Case(problem, _cycles(0.25, cycles), N_PARTICLES)


def lorenz96_case(dim: int = 40) -> Case:
    """Return Lorenz 96 with F = 8 and Q = I, all observed every 0.2 with variance 2.

    The prior has variance 2, as in the paper, about a state that a spin-up took to the attractor.
    The spin-up is short, so that chaos cannot amplify round-off into a different prior.
    """
    problem = Problem(lorenz96(dim), Observer(noise=2.0), np.full(dim, 8.0), prior_cov=2.0, dt=0.01)
    spun_up = simulate(problem, times=[5.0], seed=dim).states[-1]
    return Case(replace(problem, prior_mean=spun_up.round(3)), _cycles(0.2), 20)
