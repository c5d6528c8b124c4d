"""Choose a filter's options together, on truths that no table reports."""

import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

import varnpf as vp

from . import scoring
from .settings import as_text, listed, options_of

#: Tuning uses ``seed + TUNING_OFFSET``. The defaults of `WeakVarNudgedPF` were chosen on seed 1000.
TUNING_OFFSET = 1000
MOST_COMBINATIONS = 1000

#: The values to try, by the name of an option.
Grid = Mapping[str, Sequence[Any]]


class Tuned(NamedTuple):
    """What `tune` found. Printed, it says so in words.

    Attributes
    ----------
    filter : varnpf.Filter
        The best one.
    chosen : dict
        Its values of the grid's options.
    trials, failed : int
        How many combinations were tried, and how many of them failed in some run.
    edges : list of str
        The options whose best value was the grid's least or greatest.
    """

    filter: vp.Filter
    chosen: dict[str, Any]
    trials: int
    failed: int
    edges: list[str]

    def __str__(self) -> str:
        failed = f", of which {self.failed} failed" if self.failed else ""
        return f"{listed(self.chosen)}, the best of {self.trials} trials{failed}"


def tune(
    filter: vp.Filter | Callable[..., vp.Filter],
    grid: Grid,
    problem: vp.Problem,
    times: Any,
    runs: int = 50,
    seed: int = 0,
    jobs: int | None = None,
    *,
    scheduler: str | None = None,
) -> Tuned:
    """Try every combination of the grid, and return the one with the least analysis RMSE.

    It warns if the choice lies at the edge of the grid, where a wider one might do better. A
    combination that fails in any run is passed over.

    Parameters
    ----------
    filter : varnpf.Filter or callable
        The filter to vary, or a function that makes one from the grid's options.
    grid : dict
        Such as ``{"regularisation": [0.1, 1, 10], "subintervals": [5, 10, 20]}``.
    problem, times
        As for `varnpf.monte_carlo`.
    runs : int
        The truths for each trial. All trials share them.
    seed : int
        The seed of the study that you will report. Tuning uses another, ``seed + 1000``.
    jobs, scheduler
        The worker processes, or the address of a Dask scheduler.
    """

    def mean_error(trial: vp.Filter) -> float:
        with warnings.catch_warnings(action="ignore", category=vp.DivergenceWarning):
            study = scoring.score(
                problem,
                times,
                {"trial": trial},
                runs,
                seed + TUNING_OFFSET,
                jobs,
                scheduler=scheduler,
                progress=False,
            )
        return study["rmse_analysis"].mean(skipna=False)

    tuned = best_of(filter, grid, mean_error)
    if tuned.edges:
        values = listed({name: tuned.chosen[name] for name in tuned.edges})
        message = (
            f"Tuning {type(tuned.filter).__name__} chose {values}, at the edge of the grid. "
            "A wider grid may do better."
        )
        warnings.warn(message, EdgeWarning, stacklevel=2)
    return tuned


class EdgeWarning(UserWarning):
    """Tuning chose the least or the greatest value that it was given."""


def best_of(
    filter: vp.Filter | Callable[..., vp.Filter], grid: Grid, error: Callable[[vp.Filter], float]
) -> Tuned:
    """The search of `tune`, for any `error` of a filter. NaN marks a trial that failed."""
    points = combinations(grid)
    if isinstance(filter, vp.Filter):
        trials = [with_options(filter, point) for point in points]
    else:
        trials = [filter(**point) for point in points]
    errors = [error(each) for each in tqdm(trials, desc="tuning", unit="trial", leave=False)]
    sound = [place for place, each in enumerate(errors) if math.isfinite(each)]
    # Rounding lets a tie go to the first, whatever the processor.
    best = min(sound, key=lambda place: float(f"{errors[place]:.7g}"), default=0)
    if not sound:
        message = f"Every trial of {type(trials[0]).__name__} failed, so tuning kept the first."
        warnings.warn(message, stacklevel=3)
    chosen = points[best]
    edges = [name for name in grid if sound and _is_at_edge(chosen[name], grid[name])]
    return Tuned(trials[best], chosen, len(trials), len(trials) - len(sound), edges)


def combinations(grid: Grid) -> list[dict[str, Any]]:
    """Return every point of a grid. The last of its names changes fastest."""
    for name, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) == 0:
            raise ValueError(f"{name} needs a list of values, got {values!r}.")
    refuse_too_many(math.prod(map(len, grid.values())))
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def refuse_too_many(count: int) -> None:
    """Raise `ValueError` for a grid that nobody would wait for."""
    if count > MOST_COMBINATIONS:
        raise ValueError(
            f"the grid has {count:,} combinations, and the limit is {MOST_COMBINATIONS:,}. "
            "Give fewer values."
        )


def with_options(filter: vp.Filter, changes: Mapping[str, Any]) -> vp.Filter:
    """Return a filter with other options. Unlike `dataclasses.replace`, it takes any class."""
    kind = type(filter)
    for name in changes.keys() - options_of(kind).keys() - {"n_particles"}:
        known = ", ".join(["n_particles", *options_of(kind)])
        raise ValueError(f"{kind.__name__} has no option {name!r}. Its options are: {known}.")
    options = {name: getattr(filter, name) for name in options_of(kind) if hasattr(filter, name)}
    try:
        is_faithful = as_text(vars(kind(filter.n_particles, **options))) == as_text(vars(filter))
    except TypeError:
        is_faithful = False
    if not is_faithful:
        raise ValueError(
            f"this {kind.__name__} cannot be made again from its attributes, so its options cannot "
            "be varied. Give the class in place of the instance, or make it a dataclass."
        )
    options |= changes
    return kind(options.pop("n_particles", filter.n_particles), **options)


def _is_at_edge(value: Any, values: Sequence[Any]) -> bool:
    """Words and switches have no edge, and nothing lies beyond 0 or infinity."""
    numbers = [each for each in values if not isinstance(each, bool | str | None)]
    if len(numbers) < 2 or value not in numbers or value in (0, math.inf):
        return False
    return value in (min(numbers), max(numbers))
