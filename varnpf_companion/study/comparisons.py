"""Any filters beside the paper's three, on any problem: what ``--compare`` and ``--sweep`` run."""

import copy
import functools
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import varnpf as vp
from varnpf.support.checks import Array

from . import contenders, scoring, tuning
from .contenders import Contender
from .estimates import paired_comparison
from .settings import NAMES, OPTIONS, PAPER, Settings, as_text, parse, settings_taken_by

_PROBES = 3  # a filter that fails only now and then is scored, and not refused


@dataclass(frozen=True)
class Comparison:
    """Some filters, and the experiment in which to set them beside the paper's three.

    A bad argument raises `ValueError` at once.

    Parameters
    ----------
    settings : Settings
        A filter's class is built with N, and with each setting that it takes.
    filters : list of str, or dict
        Names such as "EnKF" and "mine.py:Floored", or a dictionary of classes and instances.
    problem : str or varnpf.Problem
        "lorenz63", "lorenz96", "ocean", or one of your own, as in "mine.py:pendulum".
    options : dict
        Options of single filters, as in ``{"EnKF.inflation": 1.1}``.
    tune : dict
        Values to try together, as in ``{"regularisation": [1, 10], "EnKF.inflation": [1, 1.1]}``.
        Each filter that has one of these options appears again, as "Name tuned".
    """

    settings: Settings = PAPER
    filters: str | Iterable[str] | Mapping[str, Contender] = ()
    problem: str | vp.Problem = "lorenz63"
    options: Mapping[str, Any] = field(default_factory=dict)
    tune: tuning.Grid = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("options", "tune"):
            if not isinstance(getattr(self, name), Mapping):
                raise ValueError(f"{name} must be a dictionary, got {getattr(self, name)!r}.")
        contenders.refuse_other_settings(self.problem, self.settings.changed.keys() - {"dt"})
        contenders.step_for(self.problem, self.settings.dt)
        steps = self.case.count_steps(self.times, self.case.clock.origin).tolist()
        for name, each in self._every_trial():
            if self.problem == "ocean" and _needs_whole_jacobians(each):
                raise ValueError(
                    f"{name} needs whole Jacobians, and on the ocean a run would take hours. Set "
                    'sensitivity to "adjoint", and leave out any WeakVarNudgedPF.'
                )
            try:
                each.check_size(self.case, steps, False)
            except ValueError as error:
                raise ValueError(f"the job is too large for {name}: {error}") from None

    @functools.cached_property
    def case(self) -> vp.Problem:
        """The problem itself."""
        return contenders.problem_of(self.problem, self.settings)

    @property
    def times(self) -> Array:
        """The observation times (K,), which count from the problem's start."""
        return self.case.clock.origin + self.settings.times

    @functools.cached_property
    def _named(self) -> dict[str, Contender]:
        return contenders.named(self.filters)

    @functools.cached_property
    def grids(self) -> dict[str, dict[str, list[Any]]]:
        """The values to tune over, by the name of the filter and then of the option."""
        tuning.combinations(self.tune)  # which checks the grid's form and size
        grids: dict[str, dict[str, list[Any]]] = {}
        for key, values in self.tune.items():
            owners = [
                name for name, each in self._named.items() if contenders.has_option(each, key)
            ]
            if "." not in key and not owners:
                every = {
                    option
                    for each in self._named.values()
                    for option in contenders.options_in(each)
                }
                raise ValueError(
                    f"no filter of this comparison has an option {key!r} to tune. Their options "
                    f"are: {', '.join(sorted(every - {'n_particles'}))}."
                )
            for full in [key] if "." in key else [f"{name}.{key}" for name in owners]:
                read = [contenders.read_option(full, value, self._named) for value in values]
                name, option, _ = read[0]
                if option in grids.setdefault(name, {}):
                    raise ValueError(f"{full} is tuned twice. Give its values once.")
                if f"{name} tuned" in self._named:
                    raise ValueError(f"two filters would be named {name} tuned. Rename yours.")
                grids[name][option] = list(dict.fromkeys(value for _, _, value in read))
        return {name: grids[name] for name in self._named if name in grids}

    def build(self, name: str, /, **changes: Any) -> vp.Filter:
        """Return one of the filters, with its `options` and any further `changes`."""
        options = {}
        for key, given in self.options.items():
            owner, option, value = contenders.read_option(key, given, self._named)
            if owner == name:
                options[option] = value
        options = {
            key: value
            for key, value in (options | changes).items()
            if value is not None or key not in OPTIONS
        }
        return contenders.build(name, self._named[name], self.settings, **options)

    def at(self, point: Mapping[str, Any]) -> "Comparison":
        """Return the comparison with other values of some settings, or of ``Name.option``."""
        changes = {name: parse(name, value) for name, value in point.items() if name in NAMES}
        contenders.refuse_other_settings(self.problem, changes)
        options = {key: value for key, value in point.items() if key not in NAMES}
        # A class may have its own default for a setting, which a sweep must replace at every value.
        forced = {
            f"{name}.{option}": changes[option]
            for name, kind in self._named.items()
            if isinstance(kind, type)
            for option in settings_taken_by(kind)
            if option in changes
        }
        settings = replace(self.settings, **changes)
        return replace(self, settings=settings, options=forced | dict(self.options) | options)

    def try_briefly(self) -> None:
        """Raise `ValueError` if a filter refuses the problem. This also compiles the filters."""
        first = [self.case.clock.origin + min(2 * self.case.dt, self.settings.interval)]
        for name in self._named:
            refusals = []
            for seed in range(_PROBES):
                try:
                    with warnings.catch_warnings(action="ignore"):
                        observations = vp.simulate(self.case, first, seed).observations
                        copy.deepcopy(self.build(name)).run(self.case, observations, seed)
                    break
                except vp.DivergenceError:
                    break
                except (ValueError, TypeError, NotImplementedError) as error:
                    refusals.append(scoring.in_words(error))
                except Exception:  # the study will count it
                    break
            if len(refusals) == _PROBES:
                raise ValueError(
                    f"{name} cannot run on this problem. {refusals[0].rstrip('.')}. Mend that, "
                    "choose another problem, or leave the filter out."
                )

    def run(
        self, runs: int = 100, seed: int = 0, jobs: int | None = None, scheduler: str | None = None
    ) -> "Outcome":
        """Tune what is to be tuned, and score all the filters on the same `runs` twins.

        Run i is that of ``vp.monte_carlo(problem, times, filters, runs, seed)``. Tuning takes half
        as many truths, from another seed. Only the runs that are not on file are computed.
        """
        filters = {name: self.build(name) for name in self._named}
        tuned = {}
        for name, grid in self.grids.items():
            with warnings.catch_warnings(action="ignore", category=tuning.EdgeWarning):
                tuned[f"{name} tuned"] = tuning.tune(
                    functools.partial(self.build, name),
                    grid,
                    self.case,
                    self.times,
                    runs=max(2, runs // 2),
                    seed=seed,
                    jobs=jobs,
                    scheduler=scheduler,
                )
        filters |= {name: found.filter for name, found in tuned.items()}

        parts = []
        for name, each in filters.items():
            with warnings.catch_warnings(action="ignore", category=vp.DivergenceWarning):
                part = scoring.score(
                    self.case,
                    self.times,
                    {name: each},
                    runs,
                    seed,
                    jobs,
                    scheduler=scheduler,
                    labels={"filter": name} | self._settings_behind(each),
                )
            parts.append(part)
        return Outcome(self, filters, tuned, pd.concat(parts, ignore_index=True), runs, seed)

    def _settings_behind(self, each: vp.Filter) -> dict[str, Any]:
        """Only these label a filter's runs, so that a PF's serve every value of `rollback`."""
        names = [name for name in contenders.settings_of(self.problem) if name not in OPTIONS]
        own = ["n_particles", *settings_taken_by(type(each))]
        values = {name: getattr(self.settings, name) for name in names}
        return values | {name: getattr(each, name, None) for name in own}

    def _every_trial(self) -> Iterable[tuple[str, vp.Filter]]:
        for name in self._named:
            yield name, self.build(name)
            for point in tuning.combinations(self.grids[name]) if name in self.grids else []:
                yield name, self.build(name, **point)


def _needs_whole_jacobians(each: vp.Filter) -> bool:
    reading = each.sensitivity if isinstance(each, vp.NudgedPF) else "adjoint"
    return reading != "adjoint" or isinstance(each, vp.WeakVarNudgedPF)


@dataclass(frozen=True)
class Outcome:
    """The scores of a `Comparison`, with all that made them.

    Attributes
    ----------
    comparison : Comparison
    filters : dict of varnpf.Filter
        Those that ran, by name.
    tuned : dict of tuning.Tuned
        What tuning found, by the name of the tuned filter.
    study : pandas.DataFrame
        A row for each filter and run. See `scoring.score`.
    runs, seed : int
    """

    comparison: Comparison
    filters: dict[str, vp.Filter]
    tuned: dict[str, tuning.Tuned]
    study: pd.DataFrame
    runs: int
    seed: int

    def means(self, quantities: Iterable[str]) -> pd.DataFrame:
        """Return `paired_comparison`, and the quantity ``failed_runs`` for a filter that has any.

        Such a filter has no means, since the runs that it survived are the easy ones.
        """
        table = paired_comparison(self.study, list(quantities))
        failed = self.study.query("error != ''").groupby("filter", sort=False).size()
        for name, count in failed.items():
            table.loc[len(table)] = [name, "failed_runs", count, count, count]
        return table.dropna(subset="mean").reset_index(drop=True)

    @property
    def warnings(self) -> list[str]:
        """Whatever a reader of the means should know, in sentences."""
        found = scoring.failures(self.study)
        for name, tuned in self.tuned.items():
            for option in tuned.edges:
                found.append(
                    f"{name} has {option} = {as_text(tuned.chosen[option])}, at the edge of the "
                    "grid. A wider grid may do better."
                )
        for name, count in self.study.groupby("filter", sort=False)["diverged"].sum().items():
            if count:
                found.append(f"{count:,.0f} particles of {name} blew up, and were dropped.")
        problem = self.comparison.case
        size = np.abs(problem.prior_mean).max() + np.sqrt(problem.noise_cov.max())
        if (worst := self.study["worst_error"].max()) > scoring.BLOWN_UP * size:
            found.append(
                f"Errors reach {worst:.1g}. Unless the model grows so, its steps are too long: "
                "lower dt."
            )
        return found
