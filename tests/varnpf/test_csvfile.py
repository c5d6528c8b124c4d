"""Observations.read_csv: the right numbers from files as people save them, or a clear error."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import varnpf as vp

CLEAN = "time,x,température\n0.5,1.25,-0.003\n1,,1234.5\n1.75,-2.5,NA\n"
BODY = CLEAN.partition("\n")[2]
TIMES, VALUES = [0.5, 1.0, 1.75], [[1.25, -0.003], [np.nan, 1234.5], [-2.5, np.nan]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FILLED = CLEAN.replace(",,", ",NaN,")


def each_line(template, text=CLEAN):
    return "".join(template.format(line, n=n) + "\n" for n, line in enumerate(text.splitlines()))


def quoted(text, separator):
    return each_line('"{}"', text.replace(separator, '","'))


SAME = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "a Windows code page": CLEAN.encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons and decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "quoted decimal commas": quoted(GERMAN, ";"),
    "bars": CLEAN.replace(",", "|"),
    "aligned by spaces": each_line("  {}", FILLED.replace(",", "    ")),
    "padded": CLEAN.replace(",", " , "),
    "a declared separator": "sep=;\n" + GERMAN,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "a title": "Buoy 7, spring 2024\nDepth,12\n\n" + CLEAN,
    "a title from a spreadsheet": "Boje 7;;\n;;\n" + GERMAN,
    "a title, and no column called time": "Boje 7\nZeit,a,b\n" + BODY,
    "comments": "# made by a logger\n" + CLEAN + "# the end\n",
    "no header": BODY,
    "numbered columns": "time,0,1\n" + BODY,
    "a time with its unit, last": "x,T,Time (s)\n1.25,-0.003,0.5\n,1234.5,1\n-2.5,,1.75\n",
    "trailing separators": each_line("{},"),
    "row numbers": each_line("{n},{}").removeprefix("0"),
    "remarks": 'time,x,note,y\n0.5,1.25,ok,-0.003\n1,,t,1234.5\n1.75,-2.5,"at 5,\nlate",\n',
    "other marks for a gap": CLEAN.replace(",,", ",#N/A,").replace("NA", " null "),
    "units": CLEAN.replace("\n", "\ns,1/s,°C\n", 1),
    "units, and no column called time": "Day,a,b\n[d],,%\n" + BODY,
    "a footer": CLEAN + "\n© 2024 Port office\n,,ask first\n",
    "named row numbers": each_line("{n},{}").replace("0", "Index", 1),
    "other spellings": "t,a,b\n.5,+1.25,-3E-03\n1.,,1.2345e3\n1.750,−2.5,nan\n",
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "mes données.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return vp.Observations.read_csv(path, **options)

    return write_and_read


def assert_expected(observations):
    np.testing.assert_array_equal(observations.times, TIMES)
    np.testing.assert_array_equal(observations.values, VALUES)


@pytest.mark.parametrize("form", SAME)
def test_every_ordinary_form_gives_the_same_numbers(read, form):
    assert_expected(read(SAME[form]))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (
            "b,when,a,c\n-0.003,0.5,1.25,9\n1234.5,1,,9\n,1.75,-2.5,9\n",
            {"time": "when", "columns": ["a", "b"]},
        ),
        ("-0.003,0.5,1.25\n1234.5,1,,\n,1.75,-2.5\n", {"time": 1, "columns": [2, 0]}),
        (CLEAN.replace(",", ":"), {"separator": ":"}),
        (CLEAN.replace(",,", ",-999.0,").replace("NA", "--"), {"missing": [-999, "--"]}),
        (CLEAN.replace("NA", "1"), {"missing": 1}),
        ("1,2,3\n" + CLEAN, {"skip": 1}),
        (CLEAN.encode("cp1252"), {"encoding": "cp1252", "columns": ["x", "température"]}),
    ],
)
def test_options(read, content, options):
    assert_expected(read(content, **options))


def test_open_files():
    assert_expected(vp.Observations.read_csv(io.StringIO(CLEAN)))
    assert_expected(vp.Observations.read_csv(io.BytesIO(CLEAN.encode("utf-16"))))


@pytest.mark.parametrize("mark", ".,")
def test_the_option_that_an_error_suggests_settles_it(read, mark):
    content = f"t;y\n1;1{mark}234\n"
    with pytest.raises(
        ValueError, match=rf'line 2: .1.234. may be 1.234 or 1234.*decimal="{mark}"'
    ):
        read(content)
    assert read(content, decimal=mark).values.tolist() == [[1.234]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t;y\n0,5;2\n\n1;2.5\n", "line 4 has '2.5' and line 2 has '0,5'. Use one decimal mark"),
        ("t;y\n0,5;1.234,5\n", "line 2, column 'y': .* '1.234,5'.*no thousands separator"),
        ("t,y\n0,5,1,25\n", "line 2: expected 2 cells, got 4.*commas"),
        ("t,a,b\n1,2,3\n2,4\n", "line 3: expected 3 cells, got 2.*empty cell"),
        ("Zeit,a\n1\n2,4\n", "line 2: expected 2 cells, got 1"),
        ("t,y\n1,2\n2,broken\n", "line 3, column 'y': .*missing='broken'"),
        ("t,y\n1,#DIV/0!\n", "line 2, column 'y': .*missing='#DIV/0!'"),
        ("t,y\n1,2\n2,inf\n", "line 3, column 'y': expected a finite number, got 'inf'"),
        ("t,a,b\n1,2,inf\n", "line 2, column 'b': expected a finite number, got 'inf'"),
        ("t,y\n1,1e999\n", "line 2, column 'y': expected a finite number"),
        ("t,y\n1,2 m\n", "line 2, column 'y': .*'2 m'.*unit"),
        ("t,y\n1,2\nSensor,moved\n3,4\n", "line 3, column 't': .*'Sensor'.*#"),
        ("t,y\n1,2\n2.O,4\n", "line 3, column 't': .*'2.O'"),
        ("t,y\n1,2\n2\n", "line 3: expected 2 cells"),
        ("t,y\n1,2,3\n2,4,5\n", "line 2: expected 2 cells"),
        ("t,y\n2020-01-01,2\n2020-13-01,2\n", "line 3, column 't': expected a date"),
        ("t,y\n2020-01-01,2\n,2\n", "line 3, column 't': expected a date"),
        ("O.5,1.5\n1,2\n", "line 1: .*'O.5'"),
        ("date,y\n01/02/2024,2\n", "line 2, column 'date': .*'01/02/2024'.*dayfirst"),
        ("t,y\n1,2\n,3\n", "line 3, column 't': expected a time, got none"),
        ("t,y\n2,2\n\n1,3\n", r"line 4, column 't': expected a time after 2 \(line 2\), got 1"),
        ("station,y\n1,2\n1,3\n", "line 3.*name the time's column"),
        ("year,doy,y\n2020,1,2\n2020,2,3\n", "line 3.*columns with time"),
        ("t,what,y\n1,rain,2\n1,wind,3\n", "line 3.*give each quantity a column"),
        ("t,y\n20201231,1\n20210101,2\n20210230,3\n", "line 4.*'20210230'.*False for numbers"),
        ("t,y\n1,2\nx,4\n", "line 3, column 't'"),
        ("t,time,y\n1,2,3\n", "may be the time. Pass time"),
        ("0,1,2\n0.5,3,4\n", "line 1: .*may be data.*skip=1"),
        ('t,y,note\n1,2,"open\n2,3,ok\n', "line 2: .*quotation marks"),
        ("t,y\n", "got none"),
        ("", "got none"),
        ("1\n2\n", "at least one value"),
        (b"PK\x03\x04\x14\x00", "workbook.*Save it as CSV"),
        (b"t,y\n1,\x002\n", "null characters"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_line_and_a_fix(read, content, message):
    with pytest.raises(ValueError, match=f"mes données.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "when"}, "time: expected .*'time', 'x'.*got 'when'"),
        ({"columns": ["température"]}, "columns: .*pass encoding"),
        ({"columns": 3}, "columns: expected a position from 0 to 2"),
        ({"columns": []}, "columns: expected at least one"),
        ({"columns": "time"}, "columns: .*not the time"),
        ({"separator": "::"}, "separator: expected one character"),
        ({"separator": "\n"}, "separator: expected one character"),
        ({"decimal": ";"}, "decimal: expected"),
        ({"decimal": ","}, "line 2, column 'time': .*'0.5'"),
        ({"dayfirst": "yes"}, "dayfirst: expected"),
        ({"date_format": "DD/MM"}, "date_format: expected"),
        ({"spacing": 1, "time": 0}, "spacing: expected"),
        ({"spacing": 0}, "spacing: expected"),
        ({"spacing": "1D"}, "first: expected the first row's date"),
        ({"spacing": "MS", "first": "2020-01-15"}, "first: expected a date that suits"),
        ({"names": ["a"]}, "names: expected a list of 2"),
        ({"skip": -1}, "skip: expected"),
        ({"encoding": "klingon"}, "encoding: expected"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(CLEAN.encode("cp1252"), **options)


INPUTS = Path(__file__).with_name("inputs")
DAYS = ["2019-12-30", "2019-12-31", "2020-01-02"]
FILES = [
    ("row_numbers.csv", {}, [1901, 1902, 1903], [812, 790, 845]),
    ("r_table.txt", {"time": "day"}, [1, 2, 3], [2, 7, 19]),
    ("r_table.txt", {"columns": "absent"}, ["1990-03-05", "1990-03-06", "1990-03-07"], [2, 7, 19]),
    ("units_row.csv", {}, [0.5, 1.2], [[0.91, -0.4], [0.25, -0.85]]),
    ("footer.txt", {}, [1, 2, 3], [0.612, 0.615, 0.609]),
    ("one_column.txt", {"spacing": 0.5}, [0.5, 1, 1.5, 2], [41, 47, 52, 49]),
    ("day_first.csv", {}, DAYS, [4.1, 4.3, 4.0]),
    ("ambiguous_dates.csv", {"dayfirst": True}, ["2020-02", "2020-03", "2020-04"], [4.1, 4.3, 4]),
    ("sentinel.csv", {"missing": -99.99}, [1960.04, 1960.13, 1960.21], [316.4, np.nan, 317.6]),
]


def assert_read(observations, times, values):
    times = pd.to_datetime(times) if isinstance(times[0], str) else times
    assert list(observations.times) == list(times)
    np.testing.assert_array_equal(observations.values, np.reshape(values, (len(times), -1)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "options", "times", "values"), FILES)
def test_files_as_users_have_them(name, options, times, values):
    assert_read(vp.Observations.read_csv(INPUTS / name, **options), times, values)


@pytest.mark.parametrize(
    ("name", "expectation"),
    [
        ("one_column.txt", pytest.raises(ValueError, match="spacing=1")),
        ("ambiguous_dates.csv", pytest.raises(ValueError, match=r"either way.*dayfirst=True")),
        ("sentinel.csv", pytest.warns(UserWarning, match=r"line 3.*missing=-99\.99")),
    ],
)
def test_a_file_that_needs_an_option_names_it(name, expectation):
    with expectation:
        vp.Observations.read_csv(INPUTS / name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("date,y", "%Y-%m-%d,{}", {}),
        ("y,when", "{},%Y/%m/%d", {}),
        ("spare,y,when", ",{},%Y/%m/%d", {"columns": "y"}),
        ("", "%Y%m%d,{}", {}),
        ("Datum;Pegel", "%d.%m.%Y;{}", {}),
        ("Gauge 7\nDate,Level\nUTC,m", "%m/%d/%Y 12:00:00 AM,{}", {}),
        ("date y", "%d-%b-%Y {}", {}),
        ("date,y", '"%A, %B %d, %Y",{}', {}),
        ("Date Time y", "%Y-%m-%d %H:%M {}", {}),
        ("time y", "%Y-%m-%d %H:%M {}", {}),
        ("Year,Month,Day,Hour,y", "%Y,%m,%d,%H,{}", {}),
        ("DD,MM,YY,y", "%d,%m,%Y,{}", {"time": ["YY", "MM", "DD"]}),
        ("date,y", "%d/%m/%y,{}", {"date_format": "%d/%m/%y"}),
    ],
)
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
def test_dates_as_files_spell_them(read, header, row, options, order):
    rows = list(map(str.format, pd.to_datetime(DAYS).strftime(row), [4.5, 3, 7]))
    assert_read(read("\n".join([header, *rows[::order]]), **options), DAYS, [4.5, 3, 7])


def test_a_first_column_that_may_not_be_the_time_earns_a_warning(read):
    with pytest.warns(UserWarning, match="'absent' was taken for the time, and not 'day'"):
        assert_read(read("absent,day\n2,1\n7,2\n"), [2, 7], [1, 2])


def test_repeated_negative_and_seemingly_dated_numbers(read):
    assert_read(read("t,y\n2020Q4,2\n"), ["2020-10"], [2])
    assert_read(read("day,y\n-1,2\n-1,3\n"), [-1, -1], [2, 3])
    assert_read(read("t,y\n20201231,2\n", date_format=False), [20201231], [2])
    assert_read(read("t,y\n202012,2\n202101,3\n"), ["2020-12", "2021-01"], [2, 3])


def test_without_times_no_gap_is_passed_over(read):
    options = {"spacing": "MS", "first": "2020-01-01"}
    months = ["2020-01", "2020-02", "2020-03"]
    for header in "", "flow\n":
        assert_read(read(header + "NA\n3\nNA\nThe end", **options), months, [np.nan, 3, np.nan])
    with pytest.raises(ValueError, match=r"line 2 is empty\. Write NA"):
        read("1\n\n3\n", **options)


@pytest.mark.filterwarnings("error")
def test_a_code_among_like_values_is_data(read):
    assert_read(read("t,a,b\n1,99,-99\n2,97,-120\n"), [1, 2], [[99, -99], [97, -120]])


def test_dates_names_and_error_bars_survive_a_file(read):
    times = pd.date_range("2020-10-25 01:30:00.25", periods=3, freq="h", tz="Europe/Berlin")
    written = vp.Observations(times, [[1, 2], [np.nan, 3], [4, 5]], [1, 2, 3], ["u", "v"])
    back = read(written.to_frame().to_csv())
    assert_read(back, times, written.values)
    np.testing.assert_array_equal(back.noise, written.noise)
    assert back.names == ("u", "v")


def test_what_is_not_a_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        vp.Observations.read_csv(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="source: expected the name of a file"):
        vp.Observations.read_csv(pd.DataFrame())


@pytest.mark.slow
@settings(derandomize=True, database=None, deadline=None)
@given(st.data(), st.integers(1, 5), st.integers(1, 3))
def test_what_to_frame_writes_reads_back_exactly(data, rows, columns):
    times = data.draw(arrays(float, rows, elements=st.floats(0, 1e300), unique=True))
    values = data.draw(arrays(float, (rows, columns), elements=st.floats(allow_infinity=False)))
    written = vp.Observations(np.sort(times), values)
    read = vp.Observations.read_csv(io.StringIO(written.to_frame().to_csv()))
    np.testing.assert_array_equal(read.times, written.times)
    np.testing.assert_array_equal(read.values, written.values)


PIECES = [*'012,,;.\n\n\t "#-t', "NA", "\r", "1,2\n", "2020-01-13", "9:30", "year,", "month,"]
PIECES += ["date,", "*", "45292", "----", "id,", "word"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The file")
@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=20), st.sampled_from([None, None, 1]))
def test_any_text_gives_observations_or_an_error_that_names_the_file(pieces, spacing):
    try:
        observations = vp.Observations.read_csv(io.StringIO("".join(pieces)), spacing=spacing)
    except ValueError as error:
        assert str(error).startswith("The file: ")
    else:
        assert len(observations) >= 1
