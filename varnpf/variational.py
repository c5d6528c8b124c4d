"""Strong-constraint 4D-Var, eq. (15): the most likely noise-free path to the next observation."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from .integrate import rk4_adjoint, rk4_maruyama
from .likelihood import Likelihood, cost_and_gradient
from .sampling import square_root
from .support.checks import Array
from .support.compiled import Kernel, loop


class Solution(NamedTuple):
    """The optimal path (steps + 1, m), its cost, and whether the optimiser converged."""

    path: Array
    cost: float
    converged: bool


@loop
def variational_cost(
    z: Array,
    drift: Kernel,
    observe: Kernel,
    mean: Array,
    root: Array,
    dt: float,
    steps: int,
    likelihood: Likelihood,
) -> tuple[float, Array]:
    """Return eq. (15) and its exact gradient (m,), for the start ``x = mean + root @ z``.

    With ``root @ root.T`` the background covariance, the first term of eq. (15) is ``|z|^2 / 2``.
    So nothing is inverted, and a nearly singular ensemble does not slow the optimiser.
    """
    m = len(z)
    x = (mean + root @ z).reshape(1, m)
    path = rk4_maruyama(drift, x, dt, np.zeros((steps, 1, m)))  # the strong constraint: no noise
    background_term = 0.5 * (z @ z)
    observation_term, gradient_at_end = cost_and_gradient(observe, path[steps], likelihood)
    gradient_at_start = rk4_adjoint(drift, path, dt, gradient_at_end)[0]
    if not np.isfinite(observation_term[0] + gradient_at_start.sum()):  # the path blew up
        return np.inf, np.zeros(m)
    return background_term + observation_term[0], z + gradient_at_start @ root


def solve_4dvar(
    drift: Kernel,
    observe: Kernel,
    mean: Array,
    covariance: Array,
    dt: float,
    steps: int,
    likelihood: Likelihood,
    max_iterations: int = 200,
) -> Solution:
    """Minimise eq. (15) from the background mean, by SciPy's L-BFGS-B without bounds.

    Parameters
    ----------
    drift, observe : Kernel
    mean : ndarray, shape (m,)
    covariance : ndarray, shape (m, m)
        The background, regularised if need be.
    dt, steps : float, int
        The observation lies `steps` steps of length `dt` ahead.
    likelihood : Likelihood
    max_iterations : int

    Returns
    -------
    Solution
        A local minimum, which for a long window need not be the lowest.
    """
    root = square_root(covariance)
    origin = np.zeros(len(mean))
    costs = {}  # at each point that has been tried
    slopes = {}

    # SciPy asks for the cost and then for its gradient, and one pass gives both. Its own way to
    # return both would cost as much as that pass.
    def cost_at(z: Array) -> float:
        cost, slope = variational_cost(z, drift, observe, mean, root, dt, steps, likelihood)
        costs[z.tobytes()] = cost
        slopes[z.tobytes()] = slope
        # L-BFGS-B would stop at an infinite cost, and call that convergence. From a finite one
        # above the background's, it backs off.
        return cost if cost < np.inf else 2 * costs[origin.tobytes()]

    with np.errstate(all="ignore"):  # a trial path may blow up
        z, _, report = fmin_l_bfgs_b(
            cost_at, origin, fprime=lambda z: slopes[z.tobytes()], maxiter=max_iterations
        )
    start = mean + root @ z
    path = rk4_maruyama(drift, start[None], dt, np.zeros((steps, 1, len(start))))
    cost = costs[z.tobytes()]
    converged = report["warnflag"] == 0
    if np.inf in costs.values():  # it may have stopped on a slope, next to paths that blow up
        converged = cost < np.inf and np.abs(slopes[z.tobytes()]).max() < 0.01
    return Solution(path[:, 0], cost, bool(converged))
