"""What the releases stored opens whole. tests/released/stored/write.py wrote the files."""

import dataclasses
import gzip
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from truth import EVERY_FILTER

import varnpf as vp

STORED = Path(__file__).parent / "stored"
NAMES = [kind.__name__ for kind in EVERY_FILTER]
each_release = pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
with_streams = pytest.mark.parametrize("release", ["0.2", "0.3"])


def load(name):
    return pickle.loads(gzip.decompress((STORED / f"{name}.pkl.gz").read_bytes()))


def assert_same(ours, stored):
    """Compare every field that the stored object has, but for the clock's."""
    if dataclasses.is_dataclass(stored):
        for name, value in vars(stored).items():
            if name != "seconds":
                assert_same(getattr(ours, name), value)
    elif isinstance(stored, tuple):
        for pair in zip(ours, stored, strict=True):
            assert_same(*pair)
    elif np.asarray(stored).dtype.kind == "f":
        np.testing.assert_allclose(ours, stored, rtol=1e-6, atol=1e-9)
    else:
        np.testing.assert_array_equal(ours, stored)


@each_release
@pytest.mark.parametrize("name", NAMES)
def test_a_result_prints_scores_plots_and_exports(release, name, tmp_path):
    things = load(f"{release}-runs")
    result, twin = things["results"][name], things["twin"]
    dataclasses.replace(result)  # which reads every field
    assert "4 observations" in repr(result)
    np.testing.assert_array_equal(result.to_frame().iloc[:, :3], result.analysis_mean)
    assert vp.metrics.scores(result, twin)["rmse_analysis"] == vp.rmse(result, twin) > 0
    if name == "NudgedPF":
        figure = result.plot(twin)
        assert len(figure.axes) == 4
        plt.close(figure)
        result.to_xarray().to_netcdf(tmp_path / "result.nc")
        assert_same(pickle.loads(pickle.dumps(result)), result)


@each_release
def test_problems_twins_and_filters_run_as_new_ones_do(release):
    things = load(f"{release}-runs")
    problem, twin = things["problem"], things["twin"]
    assert twin.observations.to_frame().shape == twin.observed_states.shape == (4, 3)
    for name, each in things["filters"].items():
        ours = each.run(problem, twin.observations, 2)
        new = dataclasses.replace(each).run(vp.paper_problem(), twin.observations, 2)
        np.testing.assert_array_equal(ours.mean, new.mean)
        if "Weak" not in name:
            np.testing.assert_allclose(ours.mean, things["results"][name].mean, atol=1e-6)
    partial, its_twin = things["partial"]
    assert_same(vp.simulate(dataclasses.replace(partial), [0.1], 1), its_twin)
    filters = {"PF": things["filters"]["BootstrapPF"]}
    assert len(vp.monte_carlo(partial, [0.1], filters, 2, truth=its_twin, progress=False)) == 2


def test_the_weak_filter_of_the_first_release_keeps_its_sampler():
    first, second = (load(f"{r}-runs")["filters"]["WeakVarNudgedPF"] for r in ("0.1", "0.2"))
    assert (first.exact, first.window, second.exact, second.window) == (True, 2, False, 3)


@with_streams
@pytest.mark.parametrize("name", NAMES)
def test_a_stream_resumes_to_the_numbers_of_its_release(release, name):
    stream, whole = load(f"{release}-streams")[name]
    seen = load(f"{release}-runs")["twin"].observations
    np.testing.assert_allclose(stream.result().mean, whole.mean[:31])
    assert np.isfinite(stream.forecast([0.5]).mean).all()
    stream = pickle.loads(pickle.dumps(stream))
    stream.update(seen.times[-1], seen.values[-1])
    assert_same(stream.result(), whole)


@with_streams
def test_a_stream_that_had_not_started(release):
    stream, _ = load(f"{release}-streams")["unstarted"]
    things = load(f"{release}-runs")
    stream.update(things["twin"].observations)
    np.testing.assert_allclose(stream.result().mean, things["results"]["BootstrapPF"].mean)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 3 pickled the dates")
@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
@with_streams
def test_a_stream_with_dates_names_and_a_function_of_time(release):
    seen, stream, whole = load(f"{release}-dates")
    stream.update(seen.times[-1], {"level": seen.values[-1, 0]})
    assert stream.time == pd.Timestamp("2024-01-04")
    assert_same(stream.result(), whole)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::varnpf.UncompiledWarning")
def test_a_smoothed_result_and_a_sigma_that_depends_on_the_state():
    seen, stream, smoothed = load("0.3-smoothed")
    stream.update(seen.times[-1], seen.values[-1])
    assert_same(stream.result().smoothed(1), smoothed)
    assert stream.filter == vp.VarNudgedPF(8)


@pytest.mark.parametrize("name", ["0.2-result", "0.3-result", "0.3-smoothed"])
def test_a_netcdf_file_holds_what_the_same_result_exports_today(name):
    xarray = pytest.importorskip("xarray")
    stored = xarray.load_dataset(STORED / f"{name}.nc")
    if name == "0.3-smoothed":
        today = load(name)[-1].to_xarray()
    else:
        today = load(name.replace("result", "streams"))["VarNudgedPF"][1].to_xarray()
    xarray.testing.assert_equal(today[list(stored)], stored)
    assert stored.attrs.items() <= today.attrs.items()


def test_an_ensembles_loose_notes_become_its_fields():
    ensemble = vp.Ensemble(np.zeros((1, 1)), np.zeros(1))
    vars(ensemble)["notes"] = (("solve", "a"), ("solve", "b"), ("memory", 7))  # as 0.2 held them
    loaded = pickle.loads(pickle.dumps(ensemble))
    assert (loaded.solves, loaded.memory) == (("a", "b"), 7)
