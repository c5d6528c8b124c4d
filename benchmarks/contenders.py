"""One package's filters, served to `run.py`: a request per line in, an answer per line out.

Each package has its own environment, so its imports stand inside its function.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

#: Takes a filter's name, its size, observations and a seed. Returns the job to be timed, which
#: in turn returns the analysis means and the number of model evaluations.
Prepare = Callable[[str, int, Any, int], Callable[[], tuple[Any, int]]]
#: By ensemble size. The best of a grid, on other truths than the benchmark's.
LETKF_SETTINGS = {
    20: {"loc_rad": 2.5, "infl": 1.2},
    80: {"loc_rad": 4, "infl": 1.06},
    320: {"loc_rad": 6, "infl": 1.02},
}


def serve_varnpf() -> Prepare:
    """Import varnpf. After a comma, a name gives a reading of eq. (10) or another model."""
    import dataclasses

    import numpy as np
    import peer_model as model

    import varnpf as vp

    def own(state: Any) -> Any:
        x, y, z = state
        return np.array([10.0 * (y - x), 28.0 * x - y - x * z, x * y - 8 / 3 * z])

    def prepare(name: str, size: int, values: Any, seed: int) -> Callable[[], tuple[Any, int]]:
        kind, _, variant = name.partition(", ")
        chosen = getattr(vp, kind)(size, **{"sensitivity": variant} if variant == "printed" else {})
        problem, steps = vp.paper_problem(), model.STEPS_PER_OBSERVATION
        if variant == "own drift":
            problem = dataclasses.replace(problem, model=vp.Model(own, model.DIFFUSION))
        elif len(values[0]) > 3:
            problem = vp.Problem(vp.lorenz96(), vp.Observer(2.0), model.ring_start(), 2.0)
            steps = model.RING_STEPS
        observations = vp.Observations(model.DT * steps * np.arange(1, len(values) + 1), values)

        def job() -> tuple[Any, int]:
            result = chosen.run(problem, observations, seed)
            return result.analysis_mean, result.model_evaluations

        return job

    return prepare


serve_release = serve_varnpf  # with release 0.3 first on the path


def serve_jax() -> Prepare:
    """Import JAX, and write the bootstrap filter as one jitted scan, in float64."""
    import functools

    import jax
    import jax.numpy as jnp
    import numpy as np
    import peer_model as model

    jax.config.update("jax_enable_x64", True)
    root = np.linalg.cholesky(model.DIFFUSION * model.DT)

    def drift(states: Any) -> Any:  # the particles are in columns, which is JAX's quicker layout
        x, y, z = states
        return jnp.stack([10.0 * (y - x), 28.0 * x - y - x * z, x * y - 8 / 3 * z])

    def cycle(ensemble: Any, given: Any) -> Any:
        (states, log_weights), (key, y), n = ensemble, given, len(ensemble[1])
        for_noise, for_comb = jax.random.split(key)
        noise = jax.random.normal(for_noise, (model.STEPS_PER_OBSERVATION, 3, n))
        states, _ = jax.lax.scan(lambda x, z: (model.rk4(x, drift) + root @ z, None), states, noise)
        misfit = ((states - y[:, None]) ** 2).sum(axis=0) / (2 * model.NOISE_COV[0, 0])
        weights = jnp.exp(log_weights := jax.nn.log_softmax(log_weights - misfit))

        def resampled() -> Any:
            comb = (jax.random.uniform(for_comb) + jnp.arange(n)) / n
            return states[:, jnp.searchsorted(weights.cumsum(), comb).clip(max=n - 1)], jnp.zeros(n)

        degenerate = 1 / (weights @ weights) < n / 2
        return jax.lax.cond(degenerate, resampled, lambda: (states, log_weights)), states @ weights

    @functools.partial(jax.jit, static_argnums=2)
    def run(seed: int, values: Any, n: int) -> Any:
        keys = jax.random.split(jax.random.key(seed), len(values) + 1)
        spread = np.linalg.cholesky(model.PRIOR_COV) @ jax.random.normal(keys[0], (3, n))
        start = model.PRIOR_MEAN[:, None] + spread, jnp.zeros(n)
        return jax.lax.scan(cycle, start, (keys[1:], values))[1]

    def prepare(name: str, size: int, values: Any, seed: int) -> Callable[[], tuple[Any, int]]:
        values, evaluations = (
            jnp.array(values),
            4 * size * model.STEPS_PER_OBSERVATION * len(values),
        )
        return lambda: (np.asarray(run(seed, values, size)), evaluations)

    return prepare


def serve_particles() -> Prepare:
    """Import `particles`. One of its steps spans a whole interval, which is its fastest form."""
    import numpy as np
    import particles
    import peer_model as model
    from particles import collectors, distributions

    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(model.DIFFUSION * model.DT)

    class Lorenz63(particles.FeynmanKac):
        def __init__(self, values: Any) -> None:
            super().__init__(len(values))
            self.values = np.array(values)

        def M0(self, n: int) -> Any:
            return self.M(0, distributions.MvNormal(model.PRIOR_MEAN, cov=model.PRIOR_COV).rvs(n))

        def M(self, t: int, states: Any) -> Any:
            for _ in range(model.STEPS_PER_OBSERVATION):
                states = model.rk4(states) + rng.standard_normal(states.shape) @ root.T
            return states

        def logG(self, t: int, previous: Any, states: Any) -> Any:
            return distributions.MvNormal(states, cov=model.NOISE_COV).logpdf(self.values[t])

    def prepare(name: str, size: int, values: Any, seed: int) -> Callable[[], tuple[Any, int]]:
        np.random.seed(seed)  # noqa: NPY002 (the package draws from NumPy's global state)
        smc = particles.SMC(Lorenz63(values), N=size, collect=[collectors.Moments()])

        def job() -> tuple[Any, int]:
            smc.run()
            means = [moments["mean"] for moments in smc.summaries.moments]
            return means, 4 * size * model.STEPS_PER_OBSERVATION * len(values)

        return job

    return prepare


def serve_dapper() -> Prepare:
    """Import DAPPER, with its plots and progress bars off."""
    import dapper
    import dapper.mods as mods
    import dapper.tools.progressbar
    import numpy as np
    import peer_model as model
    from dapper.da_methods import LETKF, PartFilt
    from dapper.tools.localization import nd_Id_localization

    dapper.tools.progressbar.disable_progbar = True

    def prepare(name: str, size: int, values: Any, seed: int) -> Callable[[], tuple[Any, int]]:
        dapper.set_seed(seed + 1)
        m = len(values[0])
        observer = {**mods.Id_Obs(m), "noise": mods.GaussRV(C=2.0, M=m)}
        if name == "LETKF":
            f, noise, mean, steps = (
                model.ring_drift,
                np.eye(m),
                model.ring_start(),
                model.RING_STEPS,
            )
            observer["localizer"] = nd_Id_localization((m,), (2,))  # as in its own Lorenz 96 case
            method = LETKF(N=size, rot=True, **LETKF_SETTINGS[size])
        else:
            f, noise, mean = model.drift, model.DIFFUSION, model.PRIOR_MEAN
            method, steps = PartFilt(N=size, NER=0.5), model.STEPS_PER_OBSERVATION
        clock = mods.Chronology(model.DT, dko=steps, Ko=len(values) - 1, BurnIn=0)
        dynamics = {"M": m, "model": lambda x, *_: model.rk4(x, f), "noise": mods.GaussRV(C=noise)}
        hmm = mods.HiddenMarkovModel(dynamics, observer, clock, mods.GaussRV(mu=mean, C=2.0))
        placeholder = np.zeros((clock.K + 1, m))  # DAPPER wants a truth for its own scores

        def job() -> tuple[Any, int]:
            method.assimilate(hmm, placeholder, np.array(values), liveplots=False)
            return method.stats.mu.a, 4 * size * clock.K

        return job

    return prepare


def main(package: str) -> None:
    """Time the import, then answer requests until the input ends."""
    answers, sys.stdout = sys.stdout, sys.stderr  # what a package prints is not an answer
    start = time.perf_counter()
    prepare = globals()[f"serve_{package}"]()
    print(json.dumps({"seconds": time.perf_counter() - start}), file=answers, flush=True)
    for line in sys.stdin:
        job = prepare(*json.loads(line))
        start = time.perf_counter()
        means, evaluations = job()
        seconds = time.perf_counter() - start
        means = [[float(value) for value in row] for row in means]
        answer = {"seconds": seconds, "means": means, "evaluations": evaluations}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
