"""Monte Carlo estimates that carry their uncertainty."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from ..display import tables

#: Every interval, and every verdict, is at this level.
LEVEL = 0.95


def linearised_ratio(numerator: ArrayLike, denominator: ArrayLike) -> np.ndarray:
    """Return one value per run, whose mean is the ratio of two means and has that ratio's error."""
    top, bottom = np.asarray(numerator, dtype=float), np.asarray(denominator, dtype=float)
    value = top.mean() / bottom.mean()
    return value + (top - value * bottom) / bottom.mean()


@dataclass(frozen=True)
class Estimate:
    """A value, its standard error, and the number of independent runs behind them."""

    value: float
    standard_error: float
    runs: int

    @classmethod
    def mean(cls, values: ArrayLike) -> Self:
        """Estimate a mean from one value per run. Paired differences are such values too."""
        sample = np.asarray(values, dtype=float)
        if len(sample) < 2:
            raise ValueError(f"a standard error needs at least 2 runs, got {len(sample)}")
        return cls(sample.mean(), sample.std(ddof=1) / np.sqrt(len(sample)), len(sample))

    @classmethod
    def ratio(cls, numerator: ArrayLike, denominator: ArrayLike) -> Self:
        """Estimate the ratio of two means from paired runs, by the delta method."""
        return cls.mean(linearised_ratio(numerator, denominator))

    @property
    def quantile(self) -> float:
        """How many standard errors make half an interval, by Student's t."""
        return float(stdtrit(self.runs - 1, (1 + LEVEL) / 2))

    @property
    def low(self) -> float:
        """The lower end of the confidence interval."""
        return self.value - self.quantile * self.standard_error

    @property
    def high(self) -> float:
        """The upper end of the confidence interval."""
        return self.value + self.quantile * self.standard_error

    def plus_minus(self, digits: int = 2) -> str:
        """Format as "1.23 ± 0.04", with the standard error."""
        return tables.plus_minus(self.value, self.standard_error, digits)

    def interval(self, digits: int = 2) -> str:
        """Format as "1.23 [1.15, 1.31]", with the confidence interval."""
        return tables.interval(self.value, self.low, self.high, digits)


def paired_comparison(
    study: pd.DataFrame, quantities: str | Sequence[str] = ("rmse_norm", "rmse_analysis", "ness")
) -> pd.DataFrame:
    """Return each filter's mean, and the difference of each pair of filters, with 95% intervals.

    A difference is taken run by run, so whatever makes a truth hard for both filters cancels.

    Parameters
    ----------
    study : pandas.DataFrame
        What `varnpf.monte_carlo` returns.
    quantities : str or sequence of str
        Which of its columns to compare.

    Returns
    -------
    pandas.DataFrame
        The columns are ``filter``, ``quantity``, ``mean``, ``low`` and ``high``. A difference is
        named as in "Var-nPF - PF": a later filter of the study minus an earlier one.
    """
    names = study["filter"].unique()
    lines = []
    for quantity in [quantities] if isinstance(quantities, str) else quantities:
        scores = study.pivot(index="run", columns="filter", values=quantity).astype(float)
        samples = {name: scores[name] for name in names}
        for earlier, later in itertools.combinations(names, 2):
            samples[f"{later} - {earlier}"] = scores[later] - scores[earlier]
        for name, values in samples.items():
            mean = Estimate.mean(values)
            lines.append([name, quantity, mean.value, mean.low, mean.high])
    return pd.DataFrame(lines, columns=["filter", "quantity", "mean", "low", "high"])
