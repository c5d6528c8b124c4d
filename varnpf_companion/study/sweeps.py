"""What if? Run a comparison at several values of some settings, on paired twins."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from ..display import manuscript
from .comparisons import Comparison, Outcome
from .settings import NAMES, PAPER, Settings, as_text, parse

FILTERS = ("PF", "nPF", "Var-nPF")
DIFFERENCES = ("nPF - PF", "Var-nPF - PF", "Var-nPF - nPF")

#: The columns of `varnpf.monte_carlo` that are shown, and their labels.
SHOWN = {
    "rmse_norm": "RMSE (norm)",
    "rmse_analysis": "RMSE (analysis)",
    "ness": "nESS",
    "model_evaluations": "model evaluations",
}
QUANTITIES = (*SHOWN, "rmse_pooled", "seconds")

_SHIFT = 3.5  # in points, or one filter's interval would hide another's
_COLUMNS = ("setting", "value", "filter", "quantity", "mean", "low", "high")
_MOST_WRITTEN = 10  # a map with more rows or columns has no room for numbers


def sweep(
    setting: str,
    values: Iterable[Any],
    settings: Settings = PAPER,
    *,
    runs: int = 100,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    reading: str | None = None,
    quantities: Sequence[str] = QUANTITIES,
) -> pd.DataFrame:
    """Compare the PF, the nPF and the Var-nPF at each of the `values` of one `setting`.

    At each value this is ``vp.monte_carlo(problem, times, filters, runs, seed)``, so the filters
    share their truths and observations. The other settings are those of `settings`, but that
    a `reading` replaces its `sensitivity`.

    Returns
    -------
    pandas.DataFrame
        ``setting`` and ``value``, and then the columns of `estimates.paired_comparison`.
    """
    if setting not in NAMES:
        raise ValueError(f"there is no setting {setting!r}. The settings are: {', '.join(NAMES)}.")
    distinct = list(dict.fromkeys(parse(setting, value) for value in values))
    if reading:
        settings = replace(settings, sensitivity=reading)
    variants = [Comparison(replace(settings, **{setting: value})) for value in distinct]
    parts = []
    for value, variant in zip(distinct, variants, strict=True):
        outcome = variant.run(runs, seed, jobs, scheduler)
        for sentence in outcome.warnings:
            warnings.warn(f"At {setting} = {as_text(value)}: {sentence}", stacklevel=2)
        parts.append(lines_at({setting: value}, outcome, quantities)[list(_COLUMNS)])
    return pd.concat(parts, ignore_index=True)


def lines_at(point: Mapping[str, Any], outcome: Outcome, quantities: Sequence[str]) -> pd.DataFrame:
    """Return a sweep's lines for one point of its grid, with a last column for each setting."""
    texts = {name: as_text(value) for name, value in point.items()}
    lines = outcome.means(quantities)
    lines.insert(0, "setting", ", ".join(texts))
    lines.insert(1, "value", ", ".join(texts.values()))
    return lines.assign(**texts)


def _settings_in(results: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the values of each swept setting, by its name."""
    names = results["setting"].iloc[0].split(", ")
    return {name: results[name if len(names) > 1 else "value"] for name in names}


def _filters_in(results: pd.DataFrame) -> list[str]:
    found = [name for name in results["filter"].unique() if " - " not in name]
    return sorted(found, key=lambda name: (*FILTERS, name).index(name))


def as_table(results: pd.DataFrame) -> pd.DataFrame:
    """Return a `sweep` as cells of text, with a row for each value and filter or difference."""
    names = _filters_in(results)
    shown = [*names, *(" - ".join(pair) for pair in manuscript.pairs(names))]
    columns = {}
    for quantity, label in SHOWN.items():
        columns[manuscript.COSTS.get(quantity, label)] = manuscript.cells(results, quantity)
    failed = results.loc[results["quantity"] == "failed_runs", "mean"]
    columns["Failed runs"] = failed.map("{:.0f}".format)

    lines = pd.DataFrame(_settings_in(results) | {"Filter": results["filter"]} | columns)
    lines = lines.assign(point=pd.factorize(results["value"])[0])
    lines = lines.assign(
        place=pd.Categorical(results["filter"].where(results["filter"].isin(shown)), shown)
    )
    table = lines.groupby(["point", "place"], observed=True).first().reset_index(drop=True)
    return table.dropna(axis="columns", how="all").fillna("–")


def plot(results: pd.DataFrame) -> Figure:
    """Draw a `sweep`: each filter's scores on the left, and the paired differences on the right.

    A sweep of two settings gets a map of the differences instead.
    """
    if len(_settings_in(results)) == 2:
        return _map(results)
    looks = manuscript.looks(_filters_in(results))
    differences = {}
    for first, second in manuscript.pairs(list(looks)):
        if first in FILTERS or second == "Var-nPF":
            look = looks[first] | {"label": manuscript.as_plain_text(f"{first} − {second}")}
            if second != "PF":
                look |= {"linestyle": "--", "markerfacecolor": "white"}
            differences[f"{first} - {second}"] = look

    fig, axes = plt.subplots(len(SHOWN), 2, figsize=(6.5, 7), sharex=True)
    for (left, right), (quantity, label) in zip(axes, SHOWN.items(), strict=True):
        for ax, lines in ((left, looks), (right, differences)):
            shifts = np.linspace(-_SHIFT, _SHIFT, len(lines)) * (len(lines) / 3) ** 0.5
            for (name, look), shift in zip(lines.items(), shifts, strict=True):
                draw_line(ax, results, name, quantity, look, shift=shift)
        right.axhline(0, color="black", linewidth=0.6, zorder=0)
        left.set(ylabel=label, xmargin=0.07)
        right.set(ylabel="difference", xmargin=0.07)
        left.set_ylim(bottom=0)
        if quantity == "model_evaluations":
            left.yaxis.set_major_formatter("{x:,.0f}")
            right.yaxis.set_major_formatter("{x:,.0f}")
    for ax in axes[0]:
        columns = 3 if len(looks) == len(FILTERS) else 2
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=columns, columnspacing=0.8)
    for ax in axes[-1]:
        ax.set_xlabel(results["setting"].iloc[0])
    fig.align_ylabels()
    return fig


def _map(results: pd.DataFrame) -> Figure:
    """Draw each filter's two errors minus the PF's, over the values of two settings."""
    (across, x), (up, y) = _settings_in(results).items()
    order = {"index": y.unique(), "columns": x.unique()}
    has_room = max(x.nunique(), y.nunique()) <= _MOST_WRITTEN
    names = [name for name in _filters_in(results) if name != "PF"]
    errors = list(SHOWN)[:2]
    height = 0.7 + 0.3 * min(y.nunique(), _MOST_WRITTEN)
    size = (6.5, 0.4 + height * len(names))
    fig, axes = plt.subplots(len(names), 2, figsize=size, sharex=True, sharey=True, squeeze=False)
    for column, quantity in zip(axes.T, errors, strict=True):
        lines = results[results["quantity"] == quantity]
        lines = lines[lines["filter"].isin([f"{name} - PF" for name in names])]
        limit = lines["mean"].abs().max() if lines["mean"].any() else 1.0
        for ax, name in zip(column, names, strict=True):
            own = lines[lines["filter"] == f"{name} - PF"].set_index([up, across])
            mean, low, high = (own[end].unstack().reindex(**order) for end in _COLUMNS[-3:])
            sns.heatmap(
                mean.where((low > 0) | (high < 0) | mean.isna(), 0).astype(float),
                annot=mean.map("{:+.2g}".format).replace("-", "−", regex=True)
                if has_room
                else None,
                annot_kws={"color": "black", "size": 8},
                fmt="",
                cmap=sns.blend_palette(["#5AB4AC", "white", "#D8A365"], as_cmap=True),
                vmin=-limit,
                vmax=limit,
                linewidths=0.5,
                linecolor="0.85",
                cbar=not has_room,
                ax=ax,
            )
            ax.set_facecolor("0.6")
            ax.set_title(manuscript.as_plain_text(f"{name} − PF: {SHOWN[quantity]}"))
            ax.set(xlabel=across, ylabel=up, ylim=(0, y.nunique()))
            ax.tick_params(length=0)
            ax.tick_params(axis="y", labelrotation=0)
            ax.label_outer()
    key = "Green: the filter beats the PF. Brown: it loses. White: undecided. Grey: no score."
    fig.suptitle(key, size=8.5)
    return fig


def draw_line(
    ax: Axes,
    results: pd.DataFrame,
    name: str,
    quantity: str,
    look: Mapping[str, Any],
    *,
    shift: float = 0,
) -> None:
    """Draw one filter's or difference's `quantity` over the values, with its 95% intervals.

    `shift` moves the drawing to the right, in points, and leaves its data as they are.
    """
    line = results[(results["filter"] == name) & (results["quantity"] == quantity)]
    line = line.set_index("value").reindex(results["value"].unique()).reset_index()  # with any gaps
    x = pd.to_numeric(line["value"], errors="coerce").to_numpy(float)
    is_scale = np.isfinite(x).all() and results["setting"].iloc[0] != "initial_condition"
    options = dict(look)
    if not is_scale:  # names have no order, so no line joins them
        x = np.arange(len(line), dtype=float)
        options["linestyle"] = ""
        ax.set_xlim(-0.5, len(x) - 0.5)
    elif x.min() > 0 and x.max() > 10 * x.min():
        ax.set_xscale("log")
        ax.xaxis.set_minor_locator(plt.NullLocator())
    if not is_scale or _are_apart(x, ax):
        ax.set_xticks(x, line["value"].str.replace(", ", ",\n"))
    order = np.argsort(x)
    half = (line["high"] - line["mean"]).to_numpy()
    means = line["mean"].to_numpy()
    drawn = ax.errorbar(x[order], means[order], half[order], elinewidth=0.8, **options)
    if shift:
        moved = offset_copy(ax.transData, ax.get_figure(root=True), x=shift, units="points")
        for artist in drawn.get_children():
            artist.set_transform(moved)


def _are_apart(x: np.ndarray, ax: Axes) -> bool:
    """Whether a label at each value would leave room for its neighbours."""
    places = np.sort(np.log(x) if ax.get_xscale() == "log" else x)
    return bool(np.all(np.diff(places) > np.ptp(places) / 12))
