"""The report's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from varnpf.filters import NudgedPF
from varnpf.metrics import RMSE_DEFINITIONS
from varnpf.support.checks import Array

from ...display.style import PAGE_WIDTH, colour
from ...report.paper import AVERAGE, published
from ...study.estimates import Estimate
from ..paper.experiments import NUMBERED_ROWS, REPLICAS
from . import analysis
from .evidence import PF_SIZES, UNDERFLOW, Evidence
from .verdicts import Verdict

_MARKERS = {"PF": "o", "nPF": "s", "Var-nPF": "^"}
_PAPER: dict[str, Any] = {"marker": "D", "color": "black", "ms": 4, "ls": "", "zorder": 4}


def _bars(ax: Axes, at: Any, means: Sequence[Estimate], name: str, **style: Any) -> None:
    """Draw estimates, with their 95% intervals upright."""
    values, halves = np.array([(mean.value, mean.high - mean.value) for mean in means]).T
    ax.errorbar(at, values, halves, c=colour(name), marker=_MARKERS[name], **style)


def table3_picture(claims: pd.DataFrame) -> Figure:
    """Draw Table III: each published value on our prediction interval for it."""
    fig, axes = plt.subplots(2, 3, figsize=(PAGE_WIDTH, 4.4), sharex=True, sharey="row")
    table = claims[claims["where"] == "Table III"]
    for line, quantity in zip(axes, ("RMSE", "nESS"), strict=True):
        for ax, name in zip(line, REPLICAS, strict=True):
            rows = table[(table["claim"] == quantity) & (table["filter"] == name)]
            at, paper = np.arange(len(rows)), rows["paper"].astype(float)
            ax.vlines(at, rows["low"], rows["high"], colour(name), lw=6, alpha=0.45)
            ax.plot(at, rows["ours"], "_", c=colour(name), ms=6, mew=1.6)
            hit = (rows["verdict"] == Verdict.REPLICATED).to_numpy()
            ax.plot(at[hit], paper[hit], **_PAPER)
            ax.plot(at[~hit], paper[~hit], mfc="white", mew=0.8, **_PAPER)
            ax.axvline(at[-1] - 0.5, c="0.8", lw=0.6)
            ax.set_xticks(at, rows["row"].replace({"*": "★", AVERAGE: "  Avg."}))
            ax.set(title=name if quantity == "RMSE" else "")
        line[0].set_ylabel("pooled RMSE" if quantity == "RMSE" else "nESS")
    axes[1, 1].set_xlabel("initial condition")
    handles = [
        Line2D([], [], c="0.7", lw=6, label="ours, with the 95% prediction interval"),
        Line2D([], [], label="paper: inside", **_PAPER),
        Line2D([], [], label="paper: outside", mfc="white", mew=0.8, **_PAPER),
    ]
    fig.legend(handles=handles, loc="outside upper center", ncols=3)
    return fig


def ensemble_sizes(evidence: Evidence) -> Figure:
    """Draw the PF's error against its size, across the Var-nPF's with ten particles."""
    fig, axes = plt.subplots(1, 2, figsize=(PAGE_WIDTH, 2.6))
    for ax, definition in zip(axes, ("pooled", "analysis"), strict=True):
        scores = evidence.sizes[f"rmse_{definition}"]
        _bars(ax, PF_SIZES, [Estimate.mean(scores[f"PF {n}"]) for n in PF_SIZES], "PF", label="PF")
        guided = Estimate.mean(scores["Var-nPF"])
        ax.axhspan(guided.low, guided.high, color=colour("Var-nPF"), alpha=0.25, lw=0)
        ax.axhline(guided.value, c=colour("Var-nPF"), label="Var-nPF, 10 particles")
        ax.set(xscale="log", xlabel="particles in the PF", ylabel=f"{definition} RMSE")
        ax.set_xticks([10, 20, 40, 80, 160], ["10", "20", "40", "80", "160"])
        ax.minorticks_off()
        ax.set_ylim(bottom=0)
    paper = [published("RMSE", where="Table II", filter=name) for name in ("PF", "PF 30", "PF 40")]
    axes[0].plot([10, 30, 40], paper, label="paper's PF", **_PAPER)
    target = published("RMSE", where="Table II", filter="Var-nPF")
    axes[0].axhline(target, c="black", ls="--", lw=0.8, label="paper's Var-nPF")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return fig


def open_points(evidence: Evidence) -> Figure:
    """Draw the change that each alternative reading makes to three scores."""
    scores = {"rmse_pooled": "pooled RMSE", "rmse_analysis": "analysis RMSE", "ness": "nESS"}
    fig, axes = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 4.2), sharey=True)
    for ax, (column, label) in zip(axes, scores.items(), strict=True):
        effects = analysis.effects(evidence, column)
        for level, (variant, effect) in enumerate(effects.items()):
            name = variant.partition(":")[0]
            face = "white" if effect.low <= 0 <= effect.high else colour(name)
            style = {"c": colour(name), "marker": _MARKERS[name], "mfc": face, "mew": 0.9}
            ax.errorbar(effect.value, level, xerr=effect.high - effect.value, **style)
        ax.axvline(0, c="black", lw=0.7)
        ax.set_yticks(range(len(effects)), list(effects))
        ax.set(xlabel=f"change in {label}", ylim=(len(effects) - 0.5, -0.5))
        ax.grid(axis="y")
    return fig


def gradient_check(differences: Array, readings: Mapping[str, Array]) -> Figure:
    """Draw the angle between each reading's gradients (n, 3) and finite `differences` (n, 3)."""
    fig, ax = plt.subplots(figsize=(PAGE_WIDTH, 2.0))
    for level, gradients in enumerate(readings.values()):
        jitter = np.random.default_rng(level).uniform(-0.25, 0.25, len(gradients))
        angles = analysis.angles(gradients, differences)
        ax.plot(angles, level + jitter, "o", c=colour("nPF"), ms=3, alpha=0.7, mew=0)
    ax.axvspan(90, 180, color="0.93", lw=0, zorder=0)
    ax.text(178, len(readings) - 1, "pushes the wrong way", ha="right", va="center")
    ax.set_yticks(range(len(readings)), list(readings))
    ax.set(xlim=(-3, 180), ylim=(len(readings) - 0.5, -0.5), xticks=range(0, 181, 30))
    ax.set_xlabel("angle to the finite-difference gradient, in degrees")
    return fig


def rmse_definitions(evidence: Evidence) -> Figure:
    """Draw the published RMSEs of Table III against ours, by each definition."""
    fig, axes = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 2.8), sharex=True, sharey=True)
    for ax, definition in zip(axes, RMSE_DEFINITIONS, strict=True):
        means = evidence.table[f"rmse_{definition}"].groupby(["filter", "row"]).mean()
        for name, ours in REPLICAS.items():
            style = {"c": colour(name), "marker": _MARKERS[name], "ls": ""}
            paper = analysis.published_rows("RMSE", name)
            ax.plot(means[ours][NUMBERED_ROWS], paper, label=name, **style)
            star = published("RMSE", where="Table II", filter=name)
            ax.plot(means[ours, "*"], star, "*", c=colour(name), mec="black", mew=0.5, ms=9)
        ax.axline((0, 0), slope=1, c="black", lw=0.7)
        ax.set(xlabel=f"our {definition} RMSE", xlim=(0, 11), ylim=(0, 11))
    axes[0].set_ylabel("the paper's RMSE")
    key = Line2D([], [], marker="*", c="0.7", mec="black", mew=0.5, ms=9, ls="", label="the star")
    handles = [*axes[0].get_legend_handles_labels()[0], key]
    fig.legend(handles=handles, loc="outside upper center", ncols=4)
    return fig


def fixed_truths(evidence: Evidence) -> Figure:
    """Draw the mean error on each fixed truth, beside that over new truths and the paper's."""
    fig, axes = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 2.8), sharey=True)
    means = evidence.truths["rmse_pooled"].groupby(["filter", "row", "truth"]).mean()
    at = np.arange(1, len(NUMBERED_ROWS) + 1)
    for ax, (name, ours) in zip(axes, REPLICAS.items(), strict=True):
        rows = means[name].index.get_level_values("row").astype(int)
        ax.plot(rows - 0.2, means[name], ".", c="0.6", ms=4, mew=0, label="one truth")
        new = [Estimate.mean(evidence.table.loc[(r, ours), "rmse_pooled"]) for r in NUMBERED_ROWS]
        _bars(ax, at, new, name, ls="", ms=3, label="a new truth in each run")
        ax.plot(at + 0.2, analysis.published_rows("RMSE", name), label="paper", **_PAPER)
        ax.set(title=name, xticks=at)
    axes[0].set(ylabel="pooled RMSE", ylim=(0, None))
    axes[1].set_xlabel("initial condition")
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return fig


def _sweep(ax: Axes, evidence: Evidence, name: str, setting: str, column: str) -> None:
    """Draw a score against a `setting`, through every variant of a filter that changes it."""
    levels = analysis.sweep(name, setting)
    means = [Estimate.mean(evidence.variants.loc[variant, column]) for variant in levels.values()]
    _bars(ax, list(levels), means, name, label=name)
    ax.set_xscale("log")
    ax.minorticks_off()


def thresholds(evidence: Evidence) -> Figure:
    """Draw the effect of the rollback threshold, and of the regularisation."""
    fig, (share, error, guide) = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 2.6))
    for name in ("nPF", "Var-nPF"):
        _sweep(share, evidence, name, "rollback", "rollback fraction")
        _sweep(error, evidence, name, "rollback", "rmse_analysis")
    _sweep(guide, evidence, "Var-nPF", "regularisation", "rmse_analysis")
    at_star = [evidence.repeats.loc[n, "rollback fraction"] for n in ("nPF", "nPF underflow")]
    levels, style = [NudgedPF.rollback, UNDERFLOW], {"ls": "", "mfc": "white", "mew": 0.9}
    means = [Estimate.mean(fractions) for fractions in at_star]
    _bars(share, levels, means, "nPF", label="nPF, runs like Table I's", **style)
    fraction = published("rollback fraction", filter="nPF")
    share.axhline(fraction, c="black", ls="--", lw=0.8, label="paper's nPF, one run")
    ticks = list(analysis.sweep("nPF", "rollback"))
    for ax in (share, error):
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xlabel("rollback threshold, in nats")
    share.set_ylabel("fraction rolled back")
    guide.sharey(error)
    error.set(ylabel="analysis RMSE", ylim=(0, None))
    guide.set(ylabel="analysis RMSE", xlabel="regularisation $\\epsilon$")
    fig.legend(*share.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return fig


def conventions(evidence: Evidence) -> Figure:
    """Draw three choices that change what is reported, and not what the filters do."""
    star, repeats, nudged = evidence.table.loc["*"], evidence.repeats, ("nPF", "Var-nPF")
    panels = {
        ("nESS", "nESS", "Table II"): {
            "after Bayes'\nupdate": {n: star.loc[ours, "ness"] for n, ours in REPLICAS.items()},
            "over all\nsteps": {n: star.loc[ours, "step_ness"] for n, ours in REPLICAS.items()},
        },
        ("mean nudging / BM ratio", "mean ratio", "Table I"): {
            "per\nsubinterval": {n: repeats.loc[n, "mean ratio"] for n in nudged},
            "per\nstep": {n: repeats.loc[n, "mean ratio per step"] for n in nudged},
        },
        ("pooled RMSE", "RMSE", "Table I"): {
            "lobe change\nat once": {n: repeats.loc[n, "rmse_pooled"] for n in nudged},
            "any\nrun": {n: star.loc[REPLICAS[n], "rmse_pooled"] for n in nudged},
        },
    }
    fig, axes = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 2.6))
    for ax, ((label, quantity, where), choices) in zip(axes, panels.items(), strict=True):
        for name in next(iter(choices.values())):
            shift = 0.12 * (list(REPLICAS).index(name) - 1)
            means = [Estimate.mean(scores[name]) for scores in choices.values()]
            _bars(ax, np.arange(2) + shift, means, name, ls="", label=name)
            paper = published(quantity, where=where, filter=name)
            ax.plot(2 + shift, paper, _MARKERS[name], c=colour(name), mec="black", mew=0.7)
        ax.set_xticks(range(3), [*choices, f"paper,\n{where}"])
        ax.set(ylabel=label, xlim=(-0.5, 2.5), ylim=(0, None))
    fig.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return fig


def control_sizes(evidence: Evidence) -> Figure:
    """Draw each run's largest control against its mean, with the paper's run among them."""
    clouds = {
        "proposed": [("nPF", ""), ("Var-nPF", "")],
        "applied": [("nPF", " applied"), ("Var-nPF", " applied")],
        f"applied, rollback at {UNDERFLOW} nats": [("nPF underflow", " applied")],
    }
    fig, axes = plt.subplots(1, 3, figsize=(PAGE_WIDTH, 2.8), sharex=True, sharey=True)
    for ax, (title, members) in zip(axes, clouds.items(), strict=True):
        for name, suffix in members:
            runs, family = evidence.repeats.loc[name], name.split()[0]
            x, y = runs[f"mean control{suffix}"], runs[f"max control{suffix}"]
            ax.loglog(x, y, _MARKERS[family], c=colour(name), ms=2.5, mew=0, alpha=0.6, label=name)
            paper = [published(f"{kind} control", filter=family) for kind in ("mean", "max")]
            ax.plot(*paper, mec="white", mew=0.6, **(_PAPER | {"ms": 6}))
        ax.set(title=title, xlabel="mean of $\\|u\\|$")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}")
        ax.minorticks_off()
    axes[0].set_ylabel("maximum of $\\|u\\|$")
    handles = [
        Line2D([], [], c=colour(n), marker=_MARKERS[n], ls="", label=n)
        for n, _ in clouds["applied"]
    ]
    handles.append(Line2D([], [], label="the paper's run", **_PAPER))
    fig.legend(handles=handles, loc="outside upper center", ncols=3)
    return fig
