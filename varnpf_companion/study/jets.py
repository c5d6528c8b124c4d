"""The long computations of notebook 15, on the ocean jet.

They are here because only our own code's runs can be kept. Each is a task for `kept.rows`: its last
argument lists the runs, and run i has the truth of `varnpf.monte_carlo`'s run i.
"""

import warnings

import numpy as np
import pandas as pd

import varnpf as vp
from varnpf.metrics import analysis_ensembles
from varnpf.montecarlo import run_seed
from varnpf.support.checks import Array
from varnpf.support.threads import one_thread

from .. import ocean


def truth(problem: vp.Problem, times: Array, seed: int, run: int) -> vp.Twin:
    """Return one truth, with its observations."""
    with one_thread():  # the other cores have truths of their own
        return vp.simulate(problem, times, run_seed(seed, run))


def indices(problem: vp.Problem, times: Array, seed: int, runs: list[int]) -> pd.DataFrame:
    """Return each truth's jet index, in a row for each run and time."""
    parts = []
    for run in runs:
        index = ocean.jet_index(truth(problem, times, seed, run).observed_states)
        parts.append(pd.DataFrame({"run": run, "time": times, "truth": index}))
    return pd.concat(parts)


def tracks(
    problem: vp.Problem, times: Array, filter: vp.Filter, seed: int, runs: list[int]
) -> pd.DataFrame:
    """Return a filter's scores, in a row for each run and time. They are NaN if it blew up.

    The columns are the jet index of the ``truth`` and of the ``estimate``, the weight that is on
    the ``south`` jet, the ``error`` and the claimed ``spread`` in ψ as root mean squares over the
    basin, the ``ness``, and the whole run's ``evaluations``.
    """
    parts = []
    for run in runs:
        twin = truth(problem, times, seed, run)
        columns = {"run": run, "time": times, "truth": ocean.jet_index(twin.observed_states)}
        if result := _filtered(problem, twin, filter, run_seed(seed, run)):
            particles, weights = analysis_ensembles(result)
            mean = result.analysis_mean
            errors = ocean.stream_function(mean - twin.observed_states)
            departures = ocean.stream_function(particles - mean[:, None])
            columns |= {
                "estimate": ocean.jet_index(mean),
                "south": np.vecdot(weights, ocean.jet_index(particles) < 0),
                "error": np.sqrt((errors**2).mean(axis=1)),
                "spread": np.sqrt(np.vecdot(weights, (departures**2).mean(axis=2))),
                "ness": result.ness,
                "evaluations": float(result.model_evaluations),
            }
        parts.append(pd.DataFrame(columns))
    scores = ["estimate", "south", "error", "spread", "ness", "evaluations"]
    return pd.concat(parts).reindex(columns=["run", "time", "truth", *scores])


def maps(
    problem: vp.Problem, times: Array, filter: vp.Filter, seed: int, runs: list[int]
) -> pd.DataFrame:
    """Return a filter's mean ψ, in a row for each run and time, with a column for each point."""
    parts = []
    for run in runs:
        result = _filtered(problem, truth(problem, times, seed, run), filter, run_seed(seed, run))
        means = result.analysis_mean if result else np.full((len(times), problem.dim), np.nan)
        part = pd.DataFrame(ocean.stream_function(means).round(4)).add_prefix("psi ")
        parts.append(pd.concat([pd.DataFrame({"run": run, "time": times}), part], axis=1))
    return pd.concat(parts)


def _filtered(problem: vp.Problem, twin: vp.Twin, filter: vp.Filter, seed: int) -> vp.Result | None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vp.LostTrackWarning)  # the scores will show that
        try:
            return filter.run(problem, twin.observations, seed, history="analysis")
        except vp.DivergenceError:
            return None
