"""The pictures of lesson 6. Each takes one score per run, for each filter."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...display.style import colour
from ...study.estimates import Estimate
from ..paper.experiments import REPLICAS
from ..paper.settings import INITIAL_CONDITIONS


def spread_of_runs(scores: Mapping[str, pd.Series], count: int) -> Figure:
    """Draw the first `count` runs' RMSEs as dots, and their mean with its 95% interval."""
    fig, ax = plt.subplots(figsize=(6.5, 2.5))
    for level, (name, values) in enumerate(scores.items()):
        jitter = np.random.default_rng(level).uniform(-0.3, 0.1, count)
        ax.plot(values[:count], level + jitter, "o", c=colour(name), ms=3.5, alpha=0.7, mew=0)
        mean = Estimate.mean(values[:count])
        ax.errorbar(mean.value, level + 0.27, xerr=mean.high - mean.value, fmt="D", c="black")
    ax.set_yticks(range(len(scores)), list(scores))
    ax.set(xlim=(0, 1.05 * max(map(max, scores.values()))), ylim=(len(scores) - 0.4, -0.6))
    ax.set(xlabel="pooled RMSE", title=f"{count} runs, and their mean with its 95% interval")
    return fig


def across_initial_conditions(runs: pd.DataFrame) -> Figure:
    """Draw each filter's mean RMSE from each initial condition of `table_runs`."""
    fig, ax = plt.subplots(figsize=(6.5, 2.7))
    places = np.arange(len(INITIAL_CONDITIONS))
    for shift, marker, (name, ours) in zip((-0.2, 0, 0.2), "os^", REPLICAS.items(), strict=True):
        means = [Estimate.mean(runs.loc[(row, ours), "rmse_pooled"]) for row in INITIAL_CONDITIONS]
        values, halves = np.array([(mean.value, mean.high - mean.value) for mean in means]).T
        ax.errorbar(places + shift, values, halves, fmt=marker, c=colour(name), label=name)
    ax.set_xticks(places, [row.replace("*", "★") for row in INITIAL_CONDITIONS])
    ax.set(xlabel="initial condition", ylabel="pooled RMSE", ylim=(0, None))
    fig.legend(loc="outside upper center", ncols=3)
    return fig
