"""Fill the compile cache in one process, so that a study's workers do not each do it."""

import gc
import sys
from collections.abc import Iterable

import varnpf as vp

from ..study.settings import PAPER


def compile_filters(filters: Iterable[vp.Filter]) -> None:
    """Take each filter through one short interval of the paper's problem."""
    problem = vp.paper_problem()
    observations = vp.simulate(problem, [0.1], seed=0).observations
    for each in filters:
        each.run(problem, observations, seed=0)


if __name__ == "__main__":
    gc.disable()  # this process is short, and keeps nearly all that it makes
    compile_filters([*PAPER.filters("printed").values(), *PAPER.filters("adjoint").values()])
    if "--paper" not in sys.argv:
        compile_filters([vp.EnKF(4), vp.WeakVarNudgedPF(4)])
