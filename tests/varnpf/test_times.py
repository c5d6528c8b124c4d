"""The prior's time, repeated times and dates."""

import datetime
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tiny import ROOT
from truth import EVERY_FILTER, Linear, assert_filters_to, flat, quick

import varnpf as vp
from varnpf.models import linear_map
from varnpf.support.dates import Clock

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASE, PF = Linear(times=(0.5, 0.5, 1.25)), vp.BootstrapPF(5)
DATES = pd.DatetimeIndex(["2020-03-28 12:00", "2020-03-28 12:00", "2020-03-29 06:00"])


def problem(start="2020-03-28", time_unit="1D"):
    parts = vars(CASE.problem())
    arguments = (parts[name] for name in ("model", "observer", "prior_mean", "prior_cov", "dt"))
    return vp.Problem(*arguments, start=start, time_unit=time_unit)


def numbers_of(result):
    return flat(result.mean, result.analysis_cov, result.log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_FILTER)
def test_repeated_dates_give_the_kalman_filter(kind):
    observations = vp.Observations(DATES, CASE.values)
    assert_filters_to(CASE.kalman(), quick(kind, 600), problem(), observations)


def test_calendar_years_need_a_start():
    def run(**start):
        made = vp.Problem(
            vp.Model(linear_map(np.array([[-0.1]])), 0.01), vp.Observer(1), 10, 1, 0.1, **start
        )
        return vp.EnKF(400).run(made, vp.Observations([2020, 2021, 2022], [10, 9, 8.2]), 0)

    assert run(start=2020).analysis_mean[0, 0] == pytest.approx(10, abs=4 * 0.5 / 400**0.5)
    with pytest.warns(UserWarning, match="far from the prior's time, 0.0.*as its start"):
        run()


def test_a_stream_warns_of_a_far_start_as_soon_as_it_sees_a_spacing():
    stream = PF.start(CASE.problem(), 0)
    stream.forecast([50, 51])
    stream.update(50, [0, 0])
    stream.update(50, [0, 0])
    with pytest.warns(UserWarning, match="first observation, at 50.0"):
        stream.update(51, [0, 0])
    stream.update(51.1, [0, 0])
    PF.run(CASE.problem(), vp.Observations([0, 50, 51], [[np.nan] * 2, [0, 0], [0, 0]]), 0)


BERLIN = DATES.tz_localize("UTC").tz_convert("Europe/Berlin")  # its clocks go forward that night
FORMS = {
    "pandas": (DATES, {}),
    "a Series": (pd.Series(DATES.as_unit("ns")), {"time_unit": pd.Timedelta(days=1)}),
    "periods": (DATES.to_period("h"), {"time_unit": "D"}),
    "NumPy": (DATES.values.astype("M8[h]"), {"start": np.datetime64("2020-03-28")}),
    "datetime": (list(DATES.to_pydatetime()), {"start": datetime.date(2020, 3, 28)}),
    "ISO": (["2020-03-28T12:00", "2020-03-28 12:00:00", "2020-03-29T06"], {"time_unit": "24h"}),
    "day first": (list(DATES.strftime("%d.%m.%Y %H:%M")), {"start": "28 March 2020"}),
    "month first": (list(DATES.strftime("%m/%d/%Y %I:%M %p")), {"start": "Mar 28, 2020"}),
    "compact": (list(DATES.strftime("%Y%m%d%H")), {"start": "20200328"}),
    "a zone": (BERLIN, {"start": "2020-03-28T00:00Z"}),
    "offsets": (list(map(str, BERLIN)), {"start": "2020-03-28 01:00 GMT+1"}),
    "a spaced offset": (BERLIN, {"start": "2020-03-27 19:00 UTC -05:00"}),
    "pandas' day": (DATES, {"time_unit": pd.offsets.Day()}),
    "ISO minutes": (DATES, {"time_unit": "PT23H60M"}),
    "units since the start": (CASE.times, {"time_unit": np.timedelta64(1, "D")}),
    "years": (1871 + np.array(CASE.times), {"start": 1871, "time_unit": None}),
    "before 0": (np.array(CASE.times) - 8, {"start": -8, "time_unit": None}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_gives_the_same_numbers(form):
    times, options = FORMS[form]
    result = PF.run(problem(**options), vp.Observations(times, CASE.values), 0)
    np.testing.assert_array_equal(numbers_of(result), numbers_of(CASE.run(PF)))


@pytest.mark.parametrize(
    ("spelling", "utc"),
    [
        ("00:00 UTC -05:00", "05:00"),
        ("00:00 UTC-5", "05:00"),
        ("00:00:00 GMT - 0530", "05:30"),
        ("12:00 AM utc -05", "05:00"),
        ("00:00:00 -0500 EST", "05:00"),
        ("00:00:00 GMT-0500 (EST)", "05:00"),
        ("00:00-05:00", "05:00"),
        ("09:00 +5:30", "03:30"),
        ("1:00 PM GMT +1", "12:00"),
        ("05:00:00.0Z", "05:00"),
        ("05:00 UTC", "05:00"),
    ],
)
def test_a_zone_keeps_its_offset(spelling, utc):
    for day in "2024-01-01", "1 Jan 2024", "01/01/2024":
        assert observed(f"{day} {spelling}").times[0] == pd.Timestamp(f"2024-01-01 {utc}Z")


@pytest.mark.parametrize("zone", ["CET", "CET+1", "EST -05:00", "UTC+5.5", "UTC +25:00"])
def test_a_zone_that_is_in_doubt_is_refused(zone):
    with pytest.raises(ValueError, match=r"any zone like \+01:00"):
        observed(f"2024-01-01 00:00 {zone}")


@pytest.mark.parametrize(
    "unit", ["P1M", "P1M2D", "P1D2M", "MS", "3MS", "1 Ms", "P0.5D", "PT0.5H", "1,5h", "1 1h"]
)
def test_a_unit_that_pandas_would_misread_is_refused(unit):
    with pytest.raises(ValueError, match="time_unit: expected a fixed length"):
        problem(time_unit=unit)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        ("ms", 0.001),
        ("min", 60),
        ("P1DT1M", 86460),
        ("PT1.5S", 1.5),
        ("1 days 12:00:00", 129600),
        ("1h 30min", 5400),
        (datetime.timedelta(days=1, hours=12), 129600),
        (pd.offsets.Day(2), 172800),
        (pd.offsets.Hour(3), 10800),
    ],
)
def test_a_fixed_length_is_read_rightly(unit, seconds):
    assert Clock.checked("2020-01-01", unit).unit.total_seconds() == seconds


def test_results_come_back_as_dates():
    made = problem(pd.Timestamp("2020-03-28 01:00", tz="Europe/Berlin"))
    twin = vp.simulate(made, BERLIN, 0)
    result = quick(vp.VarNudgedPF, 5).run(made, twin.observations, 0, history=True)
    for times in result.analysis_times, result.to_frame().index, twin.observations.times:
        assert list(map(str, times)) == list(map(str, BERLIN))
    for times in result.times, result.history.times, twin.times, result.controls.times:
        assert times[0] == made.start == result.solves[0].time
    plain = vp.simulate(CASE.problem(), CASE.times, 0)
    np.testing.assert_array_equal(twin.observed_states, plain.observed_states)
    assert twin.observations.values[0, 0] != twin.observations.values[1, 0]
    for truth in "new", twin:
        study = vp.monte_carlo(made, BERLIN, {"PF": PF}, 2, truth=truth, progress=False)
        truth = plain if truth is twin else truth
        same = vp.monte_carlo(
            CASE.problem(), CASE.times, {"PF": PF}, 2, truth=truth, progress=False
        )
        assert study["rmse_pooled"].equals(same["rmse_pooled"])


def test_a_stream_takes_dates_and_survives_what_it_refuses():
    stream = PF.start(problem(), 0)
    for t, y in zip(DATES, CASE.values, strict=True):
        for bad in ("2020-03-27", y), ("soon", y), (BERLIN[2], y), (t, [1]), (t, y, -1), (t,):
            with pytest.raises(ValueError, match="expected"):
                stream.update(*bad)
        stream.update(str(t), y)
    stream = pickle.loads(pickle.dumps(stream))
    assert stream.time == DATES[-1]
    assert stream.forecast("2020-04-02").to_frame().index[0] == pd.Timestamp("2020-04-02")
    np.testing.assert_array_equal(numbers_of(stream.result()), numbers_of(CASE.run(PF)))


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.datetimes(datetime.datetime(1000, 1, 1)), min_size=2, max_size=4),
    st.sampled_from(["1s", "7min", "1D", "365.25D"]),
)
def test_a_date_comes_back_from_the_models_time_exactly(moments, unit):
    start, *rest = sorted(moment.replace(microsecond=0) for moment in moments)
    clock, times = Clock.checked(start, unit), vp.Observations(rest, [0] * len(rest)).times
    assert list(clock.labels(clock.numbers(times))) == rest


@pytest.mark.slow
def test_the_manuals_examples(tmp_path, monkeypatch):
    page = (ROOT / "docs" / "own-models.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    Path("gauge.csv").write_text(re.search(r"(?s)```text\n(.*?)```", page)[1])
    _, dated, *others = re.findall(r"(?s)```python\n(.*?)```", page)
    exec(dated + "".join(others), names := {"np": np, "print": (shown := []).append})
    assert len(dated.splitlines()) <= 10
    assert Path("gauge.png").stat().st_size > 0
    forecast = names["forecast"].to_frame()
    assert forecast.index[-1] == pd.Timestamp("2020-01-09")
    variance = np.exp(-1.4) * forecast["std_0"].iloc[0] ** 2 + 0.25 * (1 - np.exp(-1.4))
    assert forecast["std_0"].iloc[-1] ** 2 == pytest.approx(variance, rel=4 * (2 / 500) ** 0.5)
    np.testing.assert_allclose(shown[0][:, 0], [1, 3, 6])


def observed(*times):
    return vp.Observations(list(times), np.zeros((len(times), 2)))


BAD = {
    r'times: .*dates. Give the Problem start="2020-03-28 12:00:00".*time_unit': lambda: PF.run(
        CASE.problem(), observed(*DATES)
    ),
    r"start: expected a date with a time zone": lambda: PF.run(problem(), observed(*BERLIN)),
    r"times: .*start on, 1871.0.*got 1.0": lambda: PF.run(problem(1871, None), observed(1)),
    r"times: .*all times or none.*index 1": lambda: observed("2020-01-01", "2020-01-02T00:00Z"),
    r"times: day and month could be either way": lambda: observed("01/02/2020"),
    r"times: .*day first, got '02/14/2020'": lambda: observed("13/01/2020", "02/14/2020"),
    r"times: .*year in full.*got '1/2/20'": lambda: observed("1/2/20"),
    r"times: .*got '2020-02-30'": lambda: observed("2020-02-30"),
    r"times: .*got 'NaT'": lambda: observed(DATES[0], pd.NaT),
    r"times: .*got '2020-01-01 10:00 EST'": lambda: observed("2020-01-01 10:00 EST"),
    r"times: .*increasing order.*index 1": lambda: observed(*DATES[::-1]),
    r"time_unit: .*got None": lambda: problem(time_unit=None),
    r"time_unit: .*got 1": lambda: problem(time_unit=1),
    r"time_unit: .*got '1'": lambda: problem(time_unit="1"),
    r"time_unit: .*365.25D.*got '1M'": lambda: problem(time_unit="1M"),
    r"time_unit: .*got '-1D'": lambda: problem(time_unit="-1D"),
    r"start: expected a date, since there is a time_unit": lambda: problem(1871),
    r'start: .*For a date, write "20201231"': lambda: problem(20201231, None),
    r"start: .*one number or date": lambda: problem([1, 2], None),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()
