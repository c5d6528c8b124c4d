"""read_csv on made-up files in the layouts of agencies, buoys, loggers and spreadsheets."""

import io

import numpy as np
import pandas as pd
import pytest

import varnpf as vp

pytestmark = pytest.mark.filterwarnings("error")
GAP = np.nan
DAYS = ["2019-07-13", "2019-07-14", "2019-07-15"]
HOURS = ["2019-07-13 06:00", "2019-07-13 07:00", "2019-07-13 08:00"]


def read(text, **options):
    return vp.Observations.read_csv(io.StringIO(text), **options)


def lines(header, template, *columns):
    return "\n".join([header, *map(template.format, *columns)]) + "\n"


def check(observations, times, **columns):
    times = pd.to_datetime(times) if isinstance(times[0], str) else times
    assert list(observations.times) == list(times)
    assert observations.names == tuple(columns)
    np.testing.assert_array_equal(observations.values.T, list(columns.values()))


@pytest.mark.parametrize("mark", [".", "..", "*****", "-", "----", "–", "?", ":", "####", "_"])
@pytest.mark.parametrize("separator", ",;\t ")
def test_a_cell_without_a_letter_or_digit_is_a_gap(mark, separator):
    text = lines("year,a,b", "{},{},{}", [1950, 1951], [mark, "-.5"], [3, mark])
    check(read(text.replace(",", separator)), [1950, 1951], a=[GAP, -0.5], b=[3, GAP])


@pytest.mark.parametrize("bound", ["<0.1", "> 50", "≤2"])
def test_an_instruments_limit_is_refused_with_an_option_that_works(bound):
    text = lines("year,nitrate", "{},{}", [1950, 1951, 1952], [0.5, bound, 0.3])
    with pytest.raises(ValueError, match=f"line 3.*a bound.*missing='{bound}'"):
        read(text)
    check(read(text, missing=bound), [1950, 1951, 1952], nitrate=[0.5, GAP, 0.3])


def test_symbols_that_are_no_gap():
    with pytest.raises(ValueError, match="expected a finite number, got '∞'"):
        read("t,y\n1,2\n2,∞\n")
    text = "t,y,sign,flag,dead\n1,2,±,*,***\n2,3,±,,***\n"
    check(read(text), [1, 2], y=[2, 3], dead=[GAP, GAP])


HEADERS = {
    "a remark": "# t wind",
    "a remark, below others": "# made by hand\n#\n#Zeit wind\n#",
    "two remarks": "#time wind\n#s m/s",
    "another kind of remark": "% t wind",
    "above a remark": "Zeit wind\n# rough values",
    "above a short row of units": "Mast\n day  wind\n  m/s",
    "above a row of formats": "Zeit wind\n5s 14n",
    "above a rule": "Zeit wind\n---- ----",
    "below a wide title": "LOG mast 7 v2 1010\nZeit wind",
    "below more keys than there are rows": "Lat 52\nLon 4\nHeight 10\nDepth 3\nZeit wind",
    "below a year": "2019\nZeit wind",
    "below a small table": "lat lon zone\n52.5 4.1 GMT\n\ntime wind",
}


@pytest.mark.parametrize("kind", HEADERS)
def test_the_header_is_found(kind):
    check(read(HEADERS[kind] + "\n0.5 4\n1.5 6\n"), [0.5, 1.5], wind=[4, 6])


@pytest.mark.parametrize(
    "title",
    [
        "# speed and time\n0.5 4 7\n1.5 6 8",
        "# daily flow, made up, unchecked\n0.5,4,7\n1.5,6,8",
        "#0,1,2\n0.5,4,7\n1.5,6,8",
        "Unit,%,%\nReleased,17-01-2024,\nNotes,,\n0.5,4,7\n1.5,6,8",
        "2\n0.5 4 7\n1.5 6 8",
        "Mast, north\n\n0.5,4,7\n1.5,6,8",
    ],
)
def test_a_sentence_or_a_title_is_no_header(title):
    observations = read(title)
    assert observations.names is None
    assert observations.times.tolist() == [0.5, 1.5]
    assert observations.values.tolist() == [[4, 7], [6, 8]]


def test_a_word_in_the_data_does_not_make_a_header():
    text = "crop,year,unit,period,y\nwheat,1990,t,day,55\nwheat,1991,t,day,52"
    check(read(text, time="year"), [1990, 1991], y=[55, 52])
    assert read(",time,0,1\n0,0.5,4,7\n1,1.5,6,8").values.tolist() == [[4, 7], [6, 8]]


def test_no_data_above_the_table_is_passed_over_in_silence():
    text = "t,y\n1,2\n2,3\nt,y,z\n3,4,5\n4,5,6\n"
    with pytest.warns(UserWarning, match="line 3 was passed over.*skip=3"):
        read(text)
    check(read(text, skip=3), [3, 4], y=[4, 5], z=[5, 6])
    with pytest.raises(ValueError, match="line 3"):
        read("t,y\n1,2\nt,y\n3,4\n4,5\n")
    with pytest.raises(ValueError, match=r"line 2.*'start'"):
        read("Zeit,y\nstart,2\n3,4\n4,5\n")


LOGGERS = {
    "a buoy": ("#YY  MM DD hh mm temp\n#yr mo dy hr mn degC", "2019 07 13 0{h} 00 {y}"),
    "short names": ("YEAR,MO,DY,HR,temp", "2019,7,13,{h},{y}"),
    "a clock after the parts": ("Year,Month,Day,Time,temp", "2019,7,13,{h}:00,{y}"),
    "a counter first": ('Shed\n"#","Date Time","temp"', "{h},2019-07-13 0{h}:00,{y}"),
    "an unquoted #": ("#,Date Time,temp", "{h},2019-07-13 0{h}:00,{y}"),
    "any counter first": ("Messung;Datum;Uhrzeit;temp", "1{h};13.07.2019;0{h}:00;{y}"),
    "a counter that skips": ("id,when,temp", "{h}00,2019-07-13 0{h}:00,{y}"),
    "a record number": (
        '"LOG","mast","1","2","v3"\n"TIMESTAMP","RECORD","temp"\n"TS","RN","C"\n"","","Avg"',
        '"2019-07-13 0{h}:00:00",5{h},{y}',
    ),
    "a logger's number": ("timestamp,LoggerID,seq,temp", "2019-07-13T0{h}:00,77,{h},{y}"),
    "a gauge": (
        "# provisional\nagency\tsite_no\tdatetime\ttemp\ttemp_cd\n5s\t15s\t20d\t14n\t10s",
        "AB\t0042\t13 Jul 2019 0{h}:00\t{y}\tP",
    ),
    "a station and its place": ("STN;lat;MESS_DATUM;temp;end", "44;52.1;201907130{h};{y};end"),
}


@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("kind", LOGGERS)
def test_a_counter_or_a_constant_beside_a_date_is_neither_time_nor_data(kind, order):
    header, template = LOGGERS[kind]
    rows = [template.format(h=h, y=y) for h, y in [(6, 8.5), (7, 7), (8, 9.25)]]
    check(read("\n".join([header, *rows[::order]])), HOURS, temp=[8.5, 7, 9.25])


def test_data_that_look_like_a_counter_or_a_constant_are_kept():
    check(read(lines("date,cases", "{},{}", DAYS, [1, 2, 3])), DAYS, cases=[1, 2, 3])
    check(read(lines("rain,date,NO", "0,{},{}", DAYS, [4, 5, 9])), DAYS, rain=[0] * 3, NO=[4, 5, 9])
    text = lines("date,cases,depth", "{},{},5", DAYS, [1, 2, 3])
    with pytest.warns(UserWarning, match="'cases' counts the rows|'depth' never changes") as caught:
        check(read(text), DAYS, cases=[1, 2, 3], depth=[5, 5, 5])
    assert len(caught) == 2
    check(read(text, columns="cases"), DAYS, cases=[1, 2, 3])


def test_short_names_that_are_no_part_of_the_date():
    check(read("year,mm\n1950,812\n1951,790"), [1950, 1951], mm=[812, 790])
    text = "year,month,day,hour,min,max\n2019,7,13,6,3,9\n2019,7,13,7,5,8"
    check(read(text), HOURS[:2], min=[3, 5], max=[9, 8])


def test_two_stations_are_not_taken_for_repeated_measurements():
    with pytest.raises(ValueError, match="give each quantity a column"):
        read(lines("site_no,date,flow", "{},{},4", [1, 2, 1, 2], sorted(DAYS[:2] * 2)))


@pytest.mark.parametrize(
    ("text", "utc"),
    [
        ('"Date Time, GMT+02:00",y\n2019-07-13 06:00,4', "04:00"),
        ("Date,Time (UTC -5),y\n2019-07-13,06:00,4", "11:00"),
        ("time (UTC+2),y\n2019-07-13 06:00Z,4", "06:00"),
        ("2019-07-13 06:00 +0100 4", "05:00"),
    ],
)
def test_a_zone_beside_the_times_is_kept(text, utc):
    observations = read(text)
    assert observations.times[0] == pd.Timestamp(f"2019-07-13 {utc}Z")
    assert observations.values.tolist() == [[4]]


def test_a_time_parted_from_its_pm():
    assert read("2019-07-13 6:00 PM 4").times[0] == pd.Timestamp("2019-07-13 18:00")


def test_flags():
    text = "yyyy mm sun\n hours\n2019 11 50.1#\n2019 12 ---\n2020 1 60* Provisional\nSite closed"
    with pytest.warns(UserWarning, match="'50.1#' was read as 50.1|'Provisional'") as caught:
        check(read(text), ["2019-11", "2019-12", "2020-01"], sun=[50.1, GAP, 60])
    assert len(caught) == 2
    text = "t,y\n1,12.5 p\n2,3*\n"
    with pytest.raises(ValueError, match="flags='p'"):
        read(text)
    check(read(text, flags=["p", "*"]), [1, 2], y=[12.5, 3])
    with pytest.raises(ValueError, match=r"'3-'.*unit\.$"):  # that is a sign, and no flag
        read("t,y\n1,3-\n")


def test_each_column_may_have_its_own_mark_for_a_gap():
    text = "t,wind,bearing,wave\n1,99.0,99,99.00\n2,5,999,99.00\n3,6,120,99.00\n"
    with pytest.warns(UserWarning, match=r"missing=\{'(wind|bearing|wave)': 99+\}") as caught:
        read(text)
    assert len(caught) == 3
    missing = {"wind": 99, "bearing": [999, "MM"], 3: 99}
    observations = read(text.replace("120", "MM"), missing=missing)
    check(observations, [1, 2, 3], wind=[GAP, 5, 6], bearing=[99, GAP, GAP], wave=[GAP] * 3)
    with pytest.raises(ValueError, match=r"missing: expected .*got 'gust'"):
        read(text, missing={"gust": 99})


def test_a_spreadsheets_day_numbers():
    text = "Date,y\n43659,4\n43660,6\n"
    with pytest.warns(UserWarning, match='43659 looks like .*date_format="spreadsheet"'):
        check(read(text), [43659, 43660], y=[4, 6])
    check(read(text, date_format=False), [43659, 43660], y=[4, 6])
    check(read(text, date_format="spreadsheet"), DAYS[:2], y=[4, 6])
    for text in (
        "No;Sample date;y\n1;43659,25;4\n2;43659,291667;6",
        "Date,Time,y\n43659,06:00,4\n43659,07:00,6",
    ):
        check(read(text, date_format="spreadsheet"), HOURS[:2], y=[4, 6])
    with pytest.raises(ValueError, match="line 2, column 't': expected a day number"):
        read("t,y\n3,4", date_format="spreadsheet")


def test_the_options_that_errors_name_for_a_dates_parts():
    text = "YY MM DD hh y\n19 07 13 06 4\n19 07 13 07 6"
    with pytest.raises(ValueError, match=r"'19-07-13 06:00'.*date_format"):
        read(text)
    check(read(text, date_format="%y-%m-%d %H:%M"), HOURS[:2], y=[4, 6])
    check(read("year,doy,y\n2019,9,4", time=["year", "doy"]), ["2019-01-09"], y=[4])


def test_a_minute_is_not_taken_for_the_month():
    with pytest.raises(ValueError, match=r"date_format: .*%m is the month"):
        read("date,y\n13/07/2019,4", date_format="%d/%M/%Y")


@pytest.mark.parametrize("mark", ["-", ":", "..", "***"])
def test_a_column_of_nothing_but_gaps_is_kept_unless_it_is_for_notes(mark):
    text = f"t,a,b,Remarks\n1,{mark},2,{mark}\n2,NA,3,{mark}"
    check(read(text), [1, 2], a=[GAP, GAP], b=[2, 3])


def test_the_index_of_a_filtered_frame_is_no_data():
    frame = pd.DataFrame({"time": [0.5, 1.5, 2], "y": [4, 6, 5]}, index=[2, 3, 7])
    check(read(frame.to_csv()), [0.5, 1.5, 2], y=[4, 6, 5])
    check(read(frame.assign(time=DAYS).to_csv(header=["date", "y"])), DAYS, y=[4, 6, 5])
    check(read(frame[["y"]].to_csv()), [2, 3, 7], y=[4, 6, 5])


def test_a_counter_that_starts_again_is_no_data():
    days = [*DAYS, "2019-07-16"]
    text = lines("TIMESTAMP,RECORD,y", "{},{},{}", days, [7, 8, 0, 1], [4, 6, 9, 2])
    check(read(text), days, y=[4, 6, 9, 2])


def test_data_that_look_like_a_label_a_month_or_a_zone_are_kept():
    check(read("date,number,sensor\n2019-07-13,57,6.5"), DAYS[:1], number=[57], sensor=[6.5])
    check(read("year,mm\n1950,18\n1951,5"), [1950, 1951], mm=[18, 5])
    check(read("year,mm\n1950,NA\n1951,5"), [1950, 1951], mm=[GAP, 5])
    check(read("date,time,depth\n2019-07-13,06:00,-1000"), HOURS[:1], depth=[-1000])


def test_a_first_row_is_not_taken_for_the_header_or_for_units():
    text = "shift,when,y\nday,2019-07-13,4\nnight,2019-07-14,6"
    check(read(text), DAYS[:2], y=[4, 6])
    text = "Monat,y\n2019M07,NA\n2019M08,6"
    check(read(text, date_format="%YM%m"), ["2019-07", "2019-08"], y=[GAP, 6])
    text = "NaN,ok,2019-07-13\n4,ok,2019-07-14\n6,ok,2019-07-15"
    np.testing.assert_array_equal(read(text).values.T, [[GAP, 4, 6]])


@pytest.mark.parametrize("footer", ["© 2024 Port office", "* 3 values are estimated"])
def test_a_footnote_may_begin_with_a_symbol(footer):
    text = f"yyyy mm y\n2019 7 4\n2019 8 6\n{footer}"
    check(read(text), ["2019-07", "2019-08"], y=[4, 6])


def test_a_last_row_that_begins_with_a_gap_is_no_footnote():
    with pytest.raises(ValueError, match="line 3, column 't': expected a time"):
        read("t,a,b\n1,2,3\n?,4,")
    check(read("a,b\n1,2\n.,5\n.,.\n\nTotal", spacing=1), [1, 2, 3], a=[1, GAP, GAP], b=[2, 5, GAP])


def test_a_year_above_dates_is_a_title():
    check(read(lines("2019,\n# date,y", "{},{}", DAYS, [4, 6, 5])), DAYS, y=[4, 6, 5])


def test_a_remark_that_is_the_header_parts_the_titles_from_rows_of_names():
    text = lines("Exported,2024-03-01\n# site,date,y", "Hilltop,{},{}", DAYS, [4, 6, 5])
    check(read(text), DAYS, y=[4, 6, 5])
