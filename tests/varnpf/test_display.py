"""A result as a figure, as a netCDF file, and on its way."""

import io
import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import varnpf as vp
from varnpf.models import linear_map

NAMES, PF = ["Höhe", r"$\speed$"], vp.BootstrapPF(20)


def experiment(start="1871-01-01"):
    """The second component is observed as an angle, and so is the sum of both, as it is."""
    observer = vp.Observer(0.1, [[0, 1], [1, 1]], names=["bearing", "sum"], period=[360, None])
    model, unit = vp.Model(linear_map(-np.eye(2) / 100), 1), "365.25D" if start else None
    problem = vp.Problem(model, observer, [0, -9], 1, 0.3, start=start, time_unit=unit, names=NAMES)
    twin = vp.simulate(problem, [1, 2.5, 2.5, 90], 0)
    stream = PF.start(problem, 0)
    stream.update(twin.observations)
    return twin, stream


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, "1871-01-01", "1871-01-01T00:00+02:00"])
def test_the_plot_shows_the_results_numbers(start):
    twin, stream = experiment(start)
    result, forecast = pickle.loads(pickle.dumps(stream.result())), stream.forecast([91, 92])
    fig = result.plot(twin, forecast=forecast)
    fig.savefig(io.BytesIO())
    plt.close(fig)
    assert [ax.get_ylabel() for ax in fig.axes] == [*NAMES, "sum", "nESS"]
    first, second, total, ness = ([line.get_ydata() for line in ax.lines] for ax in fig.axes)
    values = twin.observations.values
    for i, lines in enumerate([first, second[:4]]):
        expected = twin.states, result.analysis_mean, forecast.analysis_mean, result.mean
        for line, table in zip(lines, expected, strict=True):
            np.testing.assert_array_equal(line, table[:, i])
    np.testing.assert_allclose(second[4], (values[:, 0] + 180) % 360 - 180)
    np.testing.assert_allclose(total, [result.analysis_mean.sum(axis=1), values[:, 1]])
    np.testing.assert_array_equal(ness, [result.ness])
    top = fig.axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(result.to_frame().eval("mean_Höhe + 2 * std_Höhe").max())


def test_components_are_chosen_by_name_or_position():
    result = experiment()[1].result()
    fig = result.plot(components=[NAMES[1], 0])
    plt.close(fig)
    assert [ax.get_ylabel() for ax in fig.axes] == [*NAMES[::-1], "nESS"]
    for name, value in {"components": "depth", "twin": result, "forecast": 3}.items():
        with pytest.raises(ValueError, match=f"{name}: expected"):
            result.plot(**{name: value})


@pytest.mark.parametrize("start", [0, "1871-01-01 00:00:01", "1871-01-01T00:00+02:00"])
def test_a_netcdf_file_holds_the_result(start, tmp_path):
    xarray = pytest.importorskip("xarray")
    twin, stream = experiment(start)
    result = stream.result()
    result.to_xarray().to_netcdf(tmp_path / "run.nc", engine="scipy")
    saved = xarray.load_dataset(tmp_path / "run.nc", engine="scipy")
    np.testing.assert_array_equal(saved["analysis_cov"], result.analysis_cov)
    np.testing.assert_array_equal(saved["step_mean"].sel(component="Höhe"), result.mean[:, 0])
    np.testing.assert_array_equal(saved["observation"], twin.observations.values)
    np.testing.assert_array_equal(
        saved["time"], np.array(result.analysis_times, saved["time"].dtype)
    )
    assert saved.attrs["log_likelihood"] == result.log_likelihood


@pytest.mark.parametrize("start", ["0850-03-01", "1650-01-01T00:00+02:00", "2200-01-01"])
def test_dates_beyond_nanoseconds_reach_a_netcdf_file_with_a_way_back(start, tmp_path, monkeypatch):
    xarray = pytest.importorskip("xarray", minversion="2025.1.2")
    monkeypatch.setitem(sys.modules, "cftime", None)
    result = experiment(start)[1].result()
    with pytest.warns(UserWarning, match=r'cftime, or .*CFDatetimeCoder\(time_unit="us"\)'):
        result.to_xarray().to_netcdf(tmp_path / "run.nc", engine="scipy")
    coder = xarray.coders.CFDatetimeCoder(time_unit="us")
    saved = xarray.load_dataset(tmp_path / "run.nc", engine="scipy", decode_times=coder)
    np.testing.assert_array_equal(saved["time"], np.array(result.analysis_times, "M8[us]"))


def test_a_run_shows_its_progress_only_on_request(capsys):
    twin, stream = experiment()
    assert capsys.readouterr().err == ""
    result = PF.run(stream.problem, twin.observations, 0, progress=True)
    assert "4/4" in capsys.readouterr().err
    assert result.log_likelihood == stream.result().log_likelihood
