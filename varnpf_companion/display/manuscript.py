"""The table and the figures of a comparison, ready for a manuscript."""

import contextlib
import copy
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import varnpf as vp
from varnpf.montecarlo import run_seed
from varnpf.support import checks

from ..report import paper
from ..study import contenders, outputs, scoring
from ..study.comparisons import Comparison, Outcome
from ..study.settings import KINDS, listed, options_of, settings_taken_by
from . import draw, pictures, show, style, tables

#: The columns of a study that a table shows, and their headings. One of `COSTS` follows them.
SCORES = {
    "rmse_norm": "RMSE (norm)",
    "rmse_analysis": "RMSE (analysis)",
    "ness": "nESS",
    "spread_over_error": "Spread / error",
}
COSTS = {"model_evaluations": "Evaluations / 1000", "seconds": "Seconds"}

_COLOURS = ("#CC79A7", "#56B4E9", "#332288", "#882255", "#999933", "#663300", "#555555")
_MARKERS = "DvPX*<>hp"
_PROBLEMS = {
    "lorenz63": "Stochastic Lorenz 63",
    "lorenz96": "Stochastic Lorenz 96 (40 components)",
    "ocean": "The ocean's double gyre (vorticity at 961 points)",
}
_READINGS = {"printed": "as printed", "adjoint": "by the adjoint", "transposed": "transposed"}


def check_view(comparison: Comparison, component: int, cost: str) -> None:
    """Raise `ValueError` now for a `component` or a `cost` that could not be shown later."""
    checks.choice("cost", cost, tuple(COSTS))
    last = comparison.case.dim - 1
    if checks.count("component", component, minimum=0) > last:
        raise ValueError(f"component must be from 0 to {last} in this problem, got {component}.")


def looks(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Return a colour and a marker for each filter. The paper's three keep those of the lessons."""
    others = zip(itertools.cycle(_COLOURS), itertools.cycle(_MARKERS))
    found = {}
    for name in names:
        if name in KINDS:
            found[name] = draw.look(name)
        else:
            colour, marker = next(others)
            found[name] = {"color": colour, "marker": marker, "label": as_plain_text(name)}
    return found


def as_plain_text(name: str) -> str:
    """Matplotlib reads dollars as mathematics, and hides a label that starts with an underscore."""
    text = name.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    """Return the differences worth showing, each as (first, second), of the many in a CSV file."""
    wanted = []
    for earlier, later in itertools.combinations(names, 2):
        is_papers = earlier in KINDS and later in KINDS
        are_tuned = earlier.endswith(" tuned") and later.endswith(" tuned")
        if is_papers or are_tuned or earlier in ("PF", "Var-nPF") or later == f"{earlier} tuned":
            wanted.append((later, earlier))
    return sorted(wanted, key=lambda pair: names.index(pair[0]))


def cells(means: pd.DataFrame, quantity: str) -> pd.Series:
    """Return the lines of one quantity as text, with as many decimals as their size needs."""
    numbers = means.loc[means["quantity"] == quantity, ["mean", "low", "high"]]
    digits = {"ness": 3, "model_evaluations": 0}.get(quantity, 2)
    if quantity == "model_evaluations":
        numbers = numbers / 1000
    if (largest := numbers["mean"].abs().max()) > 0:
        digits = max(digits, 1 - math.floor(math.log10(largest)))
    texts = []
    for mean, low, high in numbers.to_numpy():
        if abs(mean) < 1e7:
            texts.append(tables.interval(mean, low, high, digits))
        else:
            texts.append(f"{mean:.1e} [{low:.1e}, {high:.1e}]")
    return pd.Series(texts, numbers.index, dtype=object)


def table(outcome: Outcome, cost: str = "model_evaluations") -> pd.DataFrame:
    """Return each filter's scores as text, then the paired differences, then the paper's own."""
    headings = SCORES | {cost: COSTS[cost]}
    means = outcome.means(headings)
    names = list(outcome.filters)
    labels = {name: name for name in names}
    labels |= {f"{first} - {second}": f"{first} − {second}" for first, second in pairs(names)}
    rows: dict[str, dict[str, str]] = {name: {} for name in names}
    for quantity, heading in headings.items():
        for line, text in cells(means, quantity).items():
            if label := labels.get(means.loc[line, "filter"]):
                rows.setdefault(label, {})[heading] = text
    rows = {label: rows[label] for label in labels.values() if label in rows}
    for name in _as_in_the_paper(outcome):
        printed = paper.published_table(where="Table II", filter=name).set_index("quantity")
        rows[f"{name}, as published"] = {
            SCORES["rmse_norm"]: printed.loc["RMSE", "printed"],
            SCORES["ness"]: printed.loc["nESS", "printed"],
        }
    failed = means[means["quantity"] == "failed_runs"].set_index("filter")["mean"]
    for name in names if len(failed) else []:
        rows[name]["Failed runs"] = f"{failed.get(name, 0):.0f}"

    columns = [*headings.values(), "Failed runs"]
    found = pd.DataFrame(list(rows.values()), index=list(rows), columns=columns, dtype=object)
    return found.dropna(axis="columns", how="all").fillna("–").rename_axis("Filter").reset_index()


def _as_in_the_paper(outcome: Outcome) -> list[str]:
    """Those of the paper's filters that ran as in its Table II."""
    comparison = outcome.comparison
    if comparison.problem != "lorenz63" or comparison.settings.changed:
        return []
    papers = comparison.settings.filters()
    return [name for name, each in papers.items() if outcome.filters[name] == each]


def caption(outcome: Outcome) -> str:
    """Return all that a reader needs to run the comparison again."""
    comparison = outcome.comparison
    sentences = [
        experiment(comparison),
        *own_options(outcome),
        *tunings(outcome),
        f"Means and 95% intervals over {outcome.runs} paired runs, with seed {outcome.seed}.",
        *(
            sentence.partition(" The first error")[0]
            for sentence in scoring.failures(outcome.study)
        ),
    ]
    return " ".join(sentences)


def experiment(comparison: Comparison, without: Sequence[str] = ()) -> str:
    """Describe the problem and the settings, `without` those that a sweep varies."""
    settings = comparison.settings
    name = contenders.name_of(comparison.problem)
    problem = _PROBLEMS.get(str(comparison.problem), f"The problem {name}")
    always = ("n_particles", "interval", "final_time")
    values = {key: getattr(settings, key) for key in always} | settings.changed
    if "interval" not in without and "dt" not in without:
        values |= settings.capped
    values = {key: value for key, value in values.items() if key not in (*without, "sensitivity")}
    parts = [listed(values)] if values else []
    if "sensitivity" not in without:
        parts.append(f"eq. (10) {_READINGS[settings.sensitivity]}")
    given = f", with {', and '.join(parts)}" if parts else ""
    which = "settings" if comparison.problem == "lorenz63" else "options of the filters"
    return f"{problem}{given}. Other {which} are those of arXiv:2603.16705, as varnpf reads them."


def own_options(outcome: Outcome, without: Sequence[str] = ()) -> list[str]:
    """Give each filter's options, as far as the settings and the package's defaults do not."""
    papers = outcome.comparison.settings.filters()["Var-nPF"]
    sentences = []
    for name, each in outcome.filters.items():
        packaged = next(kind for kind in type(each).__mro__ if kind.__module__.startswith("varnpf"))
        usual = options_of(packaged) | {"n_particles": papers.n_particles}
        usual |= {option: getattr(papers, option) for option in settings_taken_by(packaged)}
        values = {}
        for option in contenders.options_in(each):
            value = getattr(each, option, None)
            is_plain = isinstance(value, int | float | str) and f"{name}.{option}" not in without
            if is_plain and value != usual.get(option):
                values[option] = value
        if values and name not in outcome.tuned:
            sentences.append(f"{name} has {listed(values)}.")
    return sentences


def tunings(outcome: Outcome) -> list[str]:
    """Say what tuning chose for each filter, and from how many trials."""
    return [f"{name} has {tuned} on other truths." for name, tuned in outcome.tuned.items()]


def paths(outcome: Outcome, component: int = 0) -> Figure:
    """Draw the paper's Fig. 4 for all the filters: one component of run 0, against time.

    For a model of more than three components, a map of the error in all of them stands beside it.
    """
    problem = outcome.comparison.case
    seed = run_seed(outcome.seed, 0)
    columns = 2 if problem.dim > 3 else 1
    size = (style.PAGE_WIDTH, 0.8 + len(outcome.filters))
    fig, axes = plt.subplots(
        len(outcome.filters), columns, figsize=size, sharex=True, squeeze=False
    )
    try:
        twin = vp.simulate(problem, outcome.comparison.times, seed)
    except vp.DivergenceError:
        axes[0, 0].set_title("The truth of this run blew up.")
        return fig

    limit = 2 * twin.states.std(axis=0).mean() or 1.0
    for row, (name, look) in zip(axes, looks(list(outcome.filters)).items(), strict=True):
        ax = row[0]
        result = _first_run(outcome.filters[name], problem, twin, seed)
        title = name if result else f"{name}: failed in this run"
        ax.set_title(as_plain_text(title), loc="left")
        ax.set(ylabel=_component_name(outcome, component))
        _draw_twin(ax, problem, twin, component)
        ax.margins(y=0.3)
        ax.set_ylim(ax.get_ylim())  # the same for all, however far a particle strays
        if result is None:
            continue
        if result.history and result.history.particles.shape[1] > 1:
            with contextlib.suppress(ValueError):  # its forecast gave only the last states
                draw.particles(result, component, ax, color=look["color"], label="particles")
        known = np.isfinite(result.mean[:, component])
        mean = result.mean[known, component]
        ax.plot(result.times[known], mean, color=look["color"], linewidth=1.6, label="mean")
        if columns == 2:
            errors = (result.mean - twin.states)[known].T
            mesh = row[1].pcolormesh(
                result.times[known],
                np.arange(problem.dim),
                errors,
                cmap="RdBu_r",
                vmin=-limit,
                vmax=limit,
                rasterized=True,
            )
            row[1].set_ylabel("component")
            fig.colorbar(mesh, ax=row[1], label="error", aspect=8, pad=0.02)
    for ax in axes[-1]:
        ax.set_xlabel("time")
    draw.legend_above(fig, axes[0, 0])
    return fig


def _first_run(each: vp.Filter, problem: vp.Problem, twin: vp.Twin, seed: int) -> vp.Result | None:
    """Return a filter's result, with its particles if they are few, or None if it fails."""
    keep = each.n_particles * twin.states.size < 10**7
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(Exception):
        return copy.deepcopy(each).run(problem, twin.observations, seed, history=keep)
    return None  # the table has the count


def _draw_twin(ax: Axes, problem: vp.Problem, twin: vp.Twin, component: int) -> None:
    ax.plot(twin.times, twin.states[:, component], c=style.colour("truth"), label="truth", zorder=4)
    states = twin.states[[0, -1]]
    seen = np.array([np.ravel(problem.operator(state.copy())) for state in states])
    # Observations belong in this picture only if one of their columns is this component itself.
    for column in np.flatnonzero((seen == states[:, [component]]).all(axis=0))[:1]:
        draw.draw_observations(ax, twin.observations.times, twin.observations.values[:, column])


def _component_name(outcome: Outcome, component: int) -> str:
    if outcome.comparison.problem == "lorenz63":
        return f"${'xyz'[component]}$"
    names = outcome.comparison.case.names
    return as_plain_text(names[component]) if names else f"component {component}"


def errors(outcome: Outcome, cost: str = "model_evaluations") -> Figure:
    """Draw each filter's error in every run, and its mean error against its mean `cost`."""
    names = list(outcome.filters)
    means = outcome.means(["rmse_analysis", cost]).set_index(["filter", "quantity"]).sort_index()
    fig, (left, right) = plt.subplots(1, 2, figsize=(style.PAGE_WIDTH, 1.6 + 0.3 * len(names)))
    labels = []
    for place, (name, look) in enumerate(looks(names).items()):
        runs = outcome.study[outcome.study["filter"] == name]
        offsets = np.linspace(-0.3, 0.3, len(runs))
        dots = {"color": look["color"], "alpha": 0.35, "markersize": 2.5, "markeredgewidth": 0}
        left.plot(runs["rmse_analysis"], place + offsets, "o", **dots)
        failed = (runs["error"] != "").sum()
        labels.append(as_plain_text(f"{name} ({failed} failed)" if failed else name))
        if failed:
            continue
        mean, _, high = means.loc[name, "rmse_analysis"]
        mark = look | {"linestyle": "", "markersize": 6, "markeredgecolor": "black", "mew": 0.5}
        left.errorbar(mean, place, xerr=high - mean, ecolor="black", **mark)
        if spent := means.loc[(name, cost), "mean"]:
            right.errorbar(spent, mean, yerr=high - mean, **mark)
        else:  # it never runs the model
            right.axhline(mean, color=look["color"], linestyle=":", label=look["label"])
    left.set_yticks(range(len(names)), labels)
    left.set(xlabel="RMSE (analysis) of each run", ylim=(len(names) - 0.5, -0.5), xlim=(0, None))
    right.set(xlabel=f"{cost.replace('_', ' ')} for one run", ylabel="mean RMSE (analysis)")
    if right.containers:
        right.set(xscale="log", xmargin=0.1, ylim=(0, None))
        right.xaxis.set_minor_formatter("")
        right.set_xlim(*_whole_decades(*right.get_xlim()))
        right.legend(loc="upper left", bbox_to_anchor=(1, 1), handletextpad=0.2)
    return fig


def _whole_decades(low: float, high: float) -> tuple[float, float]:
    return 10.0 ** math.floor(math.log10(low)), 10.0 ** math.ceil(math.log10(high))


def show_table(outcome: Outcome, cost: str = "model_evaluations") -> None:
    """Show the `table`, and save it as compare.md, compare.tex and compare.csv."""
    frame = table(outcome, cost)
    text = caption(outcome)
    if _as_in_the_paper(outcome):
        text += " The published numbers seem to rest on one truth, where each run here has its own."
    show.table(frame, caption=text)
    files = {
        "compare.md": tables.to_markdown(frame, text),
        "compare.tex": tables.to_latex(frame, text, label="tab:compare"),
        "compare.csv": tables.to_csv(outcome.means([*SCORES, "rmse_pooled", cost])),
    }
    _save(outcome, files)


def show_figure(outcome: Outcome, fig: Figure, alt: str, name: str) -> None:
    """Show a figure, and save it as NAME.pdf and NAME.png, with the caption in its metadata."""
    if outputs.figures_folder():
        text = caption(outcome)
        files = {f"{name}.{kind}": pictures.render(fig, kind, 300, text) for kind in ("pdf", "png")}
        _save(outcome, files)
    show.figure(fig, alt)


def _save(outcome: Outcome, files: Mapping[str, str | bytes]) -> None:
    """The manifest labels a file by the notebook's parameters, so they must be the outcome's."""
    begun = outputs.current.parameters
    made = (outcome.comparison.settings, outcome.seed, outcome.runs)
    if made != (outputs.current.settings, begun.get("seed"), begun.get("runs")):
        raise ValueError(
            "these results were made under other settings than the notebook now has. Run the "
            "cell that makes them again."
        )
    outputs.save_together(files)
