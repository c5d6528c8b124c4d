"""A `Result` as a figure, or as an xarray Dataset. Each library is imported when it is needed."""

import importlib.util
from typing import Any

import numpy as np
import pandas as pd

from . import checks

_ROWS = 8
_MOST_PANELS = 48
_BLUE = "#0072B2"
_PINK = "#B5478B"
_ORANGE = "#D55E00"


def plot(result: Any, twin: Any, forecast: Any, components: Any) -> Any:
    """Draw the figure that `Result.plot` describes."""
    import matplotlib.pyplot as plt
    from matplotlib.dates import ConciseDateFormatter

    seen = result.observed
    times = result.analysis_times
    m = result.mean.shape[1]
    labels = list(result.names or (f"x[{i}]" for i in range(m)))
    chosen = list(range(m) if components is None else np.ravel(np.array(components, object)))
    chosen = [labels.index(each) if each in labels else each for each in chosen]
    if not (0 < len(chosen) <= _MOST_PANELS and all(i in range(m) for i in chosen)):
        expected = f"1 to {_MOST_PANELS} names, or positions from 0 to {m - 1}"
        raise checks.invalid("components", expected, components or f"{len(chosen)}")
    if twin is not None and np.shape(getattr(twin, "states", ()))[1:] != (m,):
        raise checks.invalid("twin", f"a Twin of dimension {m}", type(twin).__name__)
    if forecast is not None:
        checks.instance("forecast", forecast, type(result))
    if not len(times):
        raise checks.invalid("result", "at least one observation to plot", "none")

    def nearest(values: Any, to: Any, j: int) -> Any:
        """Shift angles by whole turns."""
        return values - seen.period[j] * np.rint((values - to) / (seen.period[j] or np.inf))

    # A quantity that is not a component itself gets a panel of its own.
    homes: dict[int, int | None] = {}
    for j in np.flatnonzero(~np.isnan(seen.values).all(axis=0)).tolist():
        means = result.analysis_mean.T
        same = np.isclose(nearest(seen.fitted[:, j], means, j), means, 1e-9, 0).all(axis=1)
        homes[j] = int(same.argmax()) if same.any() else None
    apart = [j for j, home in homes.items() if home is None and components is None][:_ROWS]
    count = len(chosen) + len(apart) + 1
    columns = -(-count // _ROWS)
    rows = -(-count // columns)
    fig = plt.figure(figsize=(3 + 3.5 * columns, 0.8 + 1.4 * rows), layout="constrained")
    grid = fig.add_gridspec(rows, columns, height_ratios=[1] * (rows - 1) + [min(columns, 2) / 2])
    axes: list[Any] = []
    for k in range(count):
        axes.append(fig.add_subplot(grid[k % rows, k // rows], sharex=axes[0] if k else None))
        axes[k].tick_params(labelbottom=k % rows == rows - 1 or k == count - 1)

    def mark(ax: Any, j: int, line: Any) -> None:
        values = nearest(seen.values[:, j], line, j)
        ax.plot(times, values, "o", color=_ORANGE, ms=3, label="observation")

    for ax, i in zip(axes, map(int, chosen), strict=False):
        if twin is not None:
            ax.plot(twin.times, twin.states[:, i], color="black", lw=0.7, label="truth")
        for part, colour, label in (result, _BLUE, "mean"), (forecast, _PINK, "forecast"):
            if part is not None:
                t = part.analysis_times
                mean = part.analysis_mean[:, i]
                spread = 2 * np.sqrt(part.analysis_cov[:, i, i])
                if len(t) == 1:  # a band needs two times
                    ax.errorbar(t, mean, spread, fmt="s", color=colour, label=f"{label} ± 2 sd")
                    continue
                ax.plot(t, mean, color=colour, label=f"{label} ± 2 sd")
                ax.fill_between(t, mean - spread, mean + spread, color=colour, alpha=0.2, lw=0)
        # The band only joins the observation times.
        if np.isfinite(result.mean[:, i]).sum() > len(times) + 1:
            ax.plot(result.times, result.mean[:, i], ":", color=_BLUE, lw=1, label="each step")
        for j in (j for j, home in homes.items() if home == i):
            mark(ax, j, result.analysis_mean[:, i])
        ax.set_ylabel(labels[i], parse_math=False)
    for ax, j in zip(axes[len(chosen) :], apart, strict=False):
        line = seen.fitted[:, j]
        ax.plot(times, line, "--", color=_BLUE, label="h(mean)")
        mark(ax, j, line)
        ax.set_ylabel(seen.names[j] if seen.names else f"y[{j}]", parse_math=False)
    axes[-1].plot(times, result.ness, ".-", color="0.35", lw=0.8, ms=3)
    axes[-1].set(ylabel="nESS", xlabel="time", ylim=(0, 1.08))
    if isinstance(times, pd.DatetimeIndex):
        axes[-1].xaxis.axis_date(times.tz)
        locator = axes[-1].xaxis.get_major_locator()
        axes[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, times.tz))
    entries = {k: v for ax in axes for v, k in zip(*ax.get_legend_handles_labels(), strict=True)}
    fig.legend(entries.values(), entries, loc="outside upper center", ncols=5, frameon=False)
    return fig


def to_xarray(result: Any) -> Any:
    """Return the Dataset that `Result.to_xarray` describes."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("to_xarray needs the package xarray: pip install xarray") from error

    seen = result.observed
    components = list(result.names or range(result.mean.shape[1]))
    coordinates: dict[str, Any] = {"component": components, "other": components}
    coordinates["quantity"] = list(seen.names or range(seen.values.shape[1]))
    for name, times in ("time", result.analysis_times), ("step", result.times):
        coordinates[name] = times
        if isinstance(times, pd.DatetimeIndex):
            # netCDF has no time zones, and its classic form no integers large enough.
            zone = {"time_zone": "UTC"} if times.tz else {}
            plain = times.tz_convert(None) if times.tz else times
            coordinates[name] = xarray.Variable(name, plain, zone, {"dtype": "float64"})
    if isinstance(times, pd.DatetimeIndex) and not importlib.util.find_spec("cftime"):
        first = times[0].year
        last = times[-1].year
        if first < 1678 or last > 2261 or last - first > 291:  # too far for nanoseconds
            message = (
                f"To read dates from {first} to {last} back from a file, xarray needs the package "
                'cftime, or decode_times=xarray.coders.CFDatetimeCoder(time_unit="us").'
            )
            checks.warn(message)
    spread = np.sqrt(np.einsum("kii->ki", result.analysis_cov))
    variables = {
        "analysis_mean": (("time", "component"), result.analysis_mean),
        "analysis_std": (("time", "component"), spread),
        "analysis_cov": (("time", "component", "other"), result.analysis_cov),
        "observation": (("time", "quantity"), seen.values),
        "innovation": (("time", "quantity"), result.innovation),
        "ness": ("time", result.ness),
        "prior_ness": ("time", result.prior_ness),
        "step_mean": (("step", "component"), result.mean),
        "step_ness": ("step", result.step_ness),
    }
    if result.distinct_ancestors is not None:
        variables["distinct_ancestors"] = "time", result.distinct_ancestors
    attributes = {"log_likelihood": np.float64(result.log_likelihood), "diverged": result.diverged}
    attributes["likelihood_reliable"] = int(result.likelihood_reliable)
    if result.lost_at is not None:
        attributes["lost_at"] = str(result.lost_at)
    return xarray.Dataset(variables, coordinates, attributes)
