"""How time and memory grow with a job's size, with a sigma, and with a large model."""

import dataclasses
import multiprocessing
import statistics
import time
import tracemalloc
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import peer_model
import psutil

import varnpf as vp
from varnpf.support.compiled import evaluate, pull_back
from varnpf.support.threads import one_thread
from varnpf_companion import ocean
from varnpf_companion.report.paper import OBSERVATION_INTERVAL, OBSERVATION_TIMES

FILTERS = [vp.BootstrapPF, vp.NudgedPF, vp.VarNudgedPF, vp.WeakVarNudgedPF]
Job = Callable[[], object]


def one_run(kind: type[vp.Filter], particles: int, observations: int = 7) -> Job:
    """Return a job that filters the paper's problem once."""
    problem, times = vp.paper_problem(), OBSERVATION_INTERVAL * np.arange(1, observations + 1)
    twin = vp.simulate(problem, times, seed=0)
    return lambda: kind(particles).run(problem, twin.observations, seed=0)


def ring_run(kind: type[vp.Filter], dim: int, observations: int = 5) -> Job:
    """Return a job that filters Lorenz 96 once, with 20 particles."""
    problem = vp.Problem(vp.lorenz96(dim), vp.Observer(2.0), peer_model.ring_start(dim), 2.0)
    twin = vp.simulate(problem, 0.2 * np.arange(1, observations + 1), seed=0)
    return lambda: kind(20).run(problem, twin.observations, seed=0)


def state_noise(rounds: int) -> pd.DataFrame:
    """Divide the time with a sigma that depends on the state by that with constant noise."""
    constant = vp.paper_problem()
    root = constant.sigma
    sigmas = {  # each is about as large as the constant noise, so that the work is the same
        "number": lambda x: 1.4 + 0.001 * x[0],
        "diagonal": lambda x: 1.4 + 0.001 * x,
        "matrix": lambda x: (1 + 0.001 * x[0]) * root,
        "np.diag(...)": lambda x: np.diag(1.4 + 0.001 * x),
    }
    problems = [constant]
    for sigma in sigmas.values():
        model = dataclasses.replace(constant.model, diffusion=None, sigma=sigma)
        problems.append(dataclasses.replace(constant, model=model))
    observations = vp.simulate(constant, OBSERVATION_TIMES, 0).observations
    rows = []
    for each in (vp.BootstrapPF(10), vp.BootstrapPF(10_000), vp.NudgedPF(10), vp.VarNudgedPF(10)):
        jobs: list[Job] = [partial(each.run, problem, observations, 0) for problem in problems]
        repeats = rounds if each.n_particles == 10 else max(rounds // 6, 1)
        first, *others = median_seconds(jobs, repeats)
        row = {"filter": type(each).__name__, "N": f"{each.n_particles:,}"}
        rows.append(row | {k: f"{s / first:.2f}" for k, s in zip(sigmas, others, strict=True)})
    return pd.DataFrame(rows)


def study(kind: type[vp.Filter], n_jobs: int) -> Job:
    """Return a job that runs a Monte Carlo study of 100 runs, with ten particles."""
    problem = vp.paper_problem()
    return lambda: vp.monte_carlo(
        problem, OBSERVATION_TIMES, {"it": kind(10)}, 100, 0, n_jobs, progress=False
    )


def median_seconds(jobs: list[Job], repeats: int) -> list[float]:
    """Time `jobs` in turn, after one turn to warm up."""
    seconds: list[list[float]] = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, times in zip(jobs, seconds, strict=True):
            start = time.perf_counter()
            job()
            times.append(time.perf_counter() - start)
    return [statistics.median(times[1:]) for times in seconds]


def peak_megabytes(job: Job) -> float:
    """Return the most that `job` has allocated at once, compiled code's arrays included."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth() -> pd.DataFrame:
    """Give the factors on time and memory of ten times the size, and of a second worker."""
    rows = []
    for kind in FILTERS:
        row = {"filter": kind.__name__}
        for change, jobs in {
            "300 → 3,000 particles": [one_run(kind, 300), one_run(kind, 3000)],
            "350 → 3,500 steps": [one_run(kind, 10), one_run(kind, 10, observations=70)],
            "20 → 200 dimensions": [ring_run(kind, 20), ring_run(kind, 200)],
        }.items():
            small, large = median_seconds(jobs, repeats=1 if "dimensions" in change else 3)
            less, more = (peak_megabytes(job) for job in jobs)
            row[change] = f"{large / small:.1f} ({more / less:.1f})"
        one, two = median_seconds([study(kind, 1), study(kind, 2)], repeats=1)
        rows.append(row | {"1 → 2 workers": f"{two / one:.2f}"})
    return pd.DataFrame(rows)


def _large_run(kind: type[vp.Filter], particles: int) -> float:
    warnings.simplefilter("ignore", vp.LostTrackWarning)  # the nPF's log-likelihood is poor
    start = time.perf_counter()
    one_run(kind, particles, observations=2)()
    return time.perf_counter() - start


def in_a_new_process(job: Callable[[], Any]) -> tuple[Any, float]:
    """Return what `job` returns, and the most resident memory, in MB, that its process had."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        worker = psutil.Process(pool.submit(_pid).result())
        peak = 0
        running = pool.submit(job)
        while not running.done():
            peak = max(peak, worker.memory_info().rss)
            time.sleep(0.002)
        return running.result(), peak / 1e6


def large_ensembles(particles: int = 100_000) -> pd.DataFrame:
    """Measure the resident memory of a whole new process that runs a large filter."""
    rows = []
    for kind in [*FILTERS, vp.EnKF]:
        one_run(kind, 10)()  # fills the compile cache: the compiler's memory is not the filter's
        seconds, peak = in_a_new_process(partial(_large_run, kind, particles))
        rows.append(
            {"filter": kind.__name__, "seconds": f"{seconds:.1f}", "peak MB": f"{peak:.0f}"}
        )
    return pd.DataFrame(rows)


def double_gyre() -> pd.DataFrame:
    """Time a user's model of 961 components: setting it up, and each filter on it."""
    for kind in (vp.BootstrapPF, vp.VarNudgedPF):  # as above, this fills the compile cache
        ring_run(kind, 4, observations=1)()
    vp.simulate(vp.Problem(vp.lorenz63(), vp.Observer(1.0, [[1, 0, 0]]), [1, 1, 1], 1.0), [0.1])
    rows, peak = in_a_new_process(_gyre_rows)
    return pd.DataFrame([*rows, {"job": f"all of this, in {peak:.0f} MB"}]).fillna("")


def _gyre_rows() -> list[dict[str, str]]:
    warnings.simplefilter("ignore", vp.LostTrackWarning)
    with one_thread():
        start = time.process_time()
        problem = ocean.problem()
        observations = vp.simulate(problem, 0.1 * np.arange(1, 11), seed=0).observations
        vp.VarNudgedPF(2).run(problem, vp.Observations([problem.dt], observations.values[:1]), 0)
        rows = [{"job": "set up and compile", "seconds": f"{time.process_time() - start:.1f}"}]
        filters = [vp.BootstrapPF(10), vp.BootstrapPF(100), vp.EnKF(20)]
        for each in [*filters, vp.NudgedPF(10), vp.VarNudgedPF(10)]:
            rows.append(_beside_its_evaluations(each, problem, observations))
    return rows


def _beside_its_evaluations(
    each: vp.Filter, problem: vp.Problem, observations: vp.Observations
) -> dict[str, str]:
    """Time a run, and then as many bare calls of the compiled drift and adjoint as it counted."""
    start = time.process_time()
    result = each.run(problem, observations, 0)
    seconds = time.process_time() - start
    # A particle's step takes 4 drifts. A step that is differentiated takes 7, and 4 adjoints.
    moving = 4 * each.n_particles * (len(result.times) - 1)
    adjoints = 4 * (result.model_evaluations - moving) // 11
    drift = problem.drift_kernel()
    states = result.analysis_mean
    start = time.process_time()
    for _ in range((result.model_evaluations - adjoints) // len(states)):
        evaluate(drift, states, problem.dim)
    for _ in range(adjoints // len(states)):
        pull_back(drift, states, states)
    alone = time.process_time() - start
    return {
        "job": f"{type(each).__name__}({each.n_particles})",
        "seconds": f"{seconds:.1f}",
        "model evaluations": f"{result.model_evaluations:,}",
        "over their time alone": f"{seconds / alone:.2f}",
    }


def _pid() -> int:
    return psutil.Process().pid
