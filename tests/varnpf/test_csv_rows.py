"""read_csv loses no row in silence, takes no date for data, and suggests options that work."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from test_csv_layouts import GAP, check, read

import varnpf as vp

pytestmark = pytest.mark.filterwarnings("error")


def attempt(text, **options):
    """Return the values that were read, or None after an error, and all the messages."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            values = read(text, **options).values
        except ValueError as error:
            return None, str(error)
    return values, " ".join(str(each.message) for each in caught)


STAMPS = {
    "t": (lambda k: f"{k + 0.5}", {}),
    "Zeit": (lambda k: f"{k + 1}", {}),
    "date": (lambda k: f"2019-07-{k + 13}", {}),
    "when": (lambda k: f"Week{k + 10}/1/2019", {"date_format": "Week%W/%w/%Y"}),
    "shift": (lambda k: ["early", "late", "night"][k % 3], {"spacing": 1}),
    "plot": (lambda k: f"North{k}", {"spacing": 1}),
    "": (None, {"spacing": 1}),
}
WORDS = ["Total", "broken", "Source", "*", "?", "NA", ""]


def random_file(rng):
    """Return a small table with slips, its options, and the number that marks each line."""
    name = rng.choice(list(STAMPS))
    stamp, options = STAMPS[name]
    width = rng.integers(1, 4)
    rows = [["Harbour log"], ["# checked in 2020"]][: rng.integers(3)]
    rows.append([name] * bool(name) + ["alpha", "beta", "gamma"][:width])
    marks = {}
    sound = False  # until a sound row has come, a line of words is as good a header as the first
    for k in range(rng.integers(2, 8)):
        mark = 701.25 + k
        cells = [stamp(k)] if stamp else []
        cells += [str(mark), *rng.choice(["3.5", "4.5", "NA"], width - 1)]
        match rng.integers(16):
            case 0 if stamp:
                cells[0] = rng.choice(WORDS)
            case 1:
                cells.append(rng.choice([*WORDS, "8"]))
            case 2 if width > 1:
                cells.pop()
            case 3 if sound:
                rows.append(list(rng.choice(WORDS, len(cells))))
            case 4 if sound or k == 0:
                cells = [f"{cell}m" for cell in cells]
            case 5:
                cells.insert(0, rng.choice(WORDS[:3]))
            case _:
                sound = True
        rows.append(cells)
        marks[len(rows)] = mark
    separator = rng.choice(list(",;\t"))
    return "\n".join(separator.join(row) for row in rows), options, marks


def lines_named(messages):
    spans = re.findall(r"from line (\d+) to line (\d+)", messages)
    within = {line for first, last in spans for line in range(int(first), int(last))}
    return within | set(map(int, re.findall(r"line (\d+)", messages)))


@pytest.mark.slow
def test_every_line_with_a_number_is_read_or_named():
    rng = np.random.default_rng(0)
    outcomes = []
    for _ in range(1000):
        text, options, marks = random_file(rng)
        values, messages = attempt(text, **options)
        if values is not None:
            unread = {line for line, mark in marks.items() if mark not in values}
            assert unread <= lines_named(messages), text
        outcomes.append("refused" if values is None else "warned" if messages else "read")
    assert min(map(outcomes.count, ["refused", "warned", "read"])) > 30


@pytest.mark.parametrize("separator", ",; ")
def test_rows_that_bear_names_are_no_footer(separator):
    text = "crew,catch\nAnchor,12\nBuoy,NA\nCleat,7\nDavit,NA\nChecked".replace(",", separator)
    check(read(text, spacing=1), [1, 2, 3, 4], catch=[12, GAP, 7, GAP])
    with pytest.raises(ValueError, match=r"'Anchor'.*spacing"):
        read(text)
    text = "term year y\nAutumn 1990 5\nSpring 1991 8\nTotal NA 13"
    with pytest.warns(UserWarning, match="line 4.*'Total'.*passed over"):
        check(read(text, spacing=1, columns="y"), [1, 2], y=[5, 8])


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("t,y\n1,2\n2,3\nTotal,5", 4),
        ("t,y\n0s,1.5m\n1,2\n2,3", 2),
        ("Zeit,y\n0,\nSensor,y\n1,2\n2,3", 2),
    ],
)
def test_a_line_that_is_passed_over_is_named_until_it_is_a_remark(text, line):
    with pytest.warns(UserWarning, match=f"line {line}.* passed over"):
        check(read(text), [1, 2], y=[2, 3])
    rows = text.splitlines()
    rows[line - 1] = "# " + rows[line - 1]
    check(read("\n".join(rows)), [1, 2], y=[2, 3])


def test_ditto_marks_that_swallow_a_row():
    with pytest.warns(UserWarning, match="line 4 lies inside a quoted cell"):
        read('t,y,note\n1,2,dry\n2,3,"\n3,4,"\n4,5,wet', columns="y")


def test_a_constant_beside_years_of_any_name():
    text = "Année;Mois;Est\n1990;07;4.5\n1991;07;3\n1992;07;6"
    with pytest.warns(UserWarning, match="'Mois' never changes.*columns"):
        read(text)
    check(read(text, columns="Est"), [1990, 1991, 1992], Est=[4.5, 3, 6])


@pytest.mark.parametrize("name", ["Date", "decimal date", "Yr", "dec_year", "doy"])
def test_a_second_time_is_not_read_as_data_in_silence(name):
    text = f"Date,{name},y\n43659,2019.53,4\n43660,2019.54,6"
    with pytest.warns(UserWarning, match=f"'{name}' is named like a time.*columns"):
        read(text, date_format="spreadsheet")
    days = ["2019-07-13", "2019-07-14"]
    check(read(text, date_format="spreadsheet", columns="y"), days, y=[4, 6])


@pytest.mark.parametrize("first", [[1, 2, 4], [2, 1, 4]], ids=["rising", "not"])
@pytest.mark.parametrize(
    "top", ["AI0,AI1", "Probe 1 (V),Probe 2 (V)", "A,B,From,By\nAmp,Amp,0.5,0.25"]
)
def test_a_file_without_times_names_spacing(top, first):
    text = "\n".join([top, *(f"{each},7" for each in first)])
    assert "spacing" in attempt(text)[1]
    values = read(text, spacing=1, skip=top.count("\n") + 1).values
    assert values.tolist() == [[each, 7] for each in first]


@pytest.mark.parametrize("order", [["Lake", "Year"], ["Year"]], ids=["in turn", "mixed"])
def test_several_series_in_one_file(order):
    frame = pd.DataFrame({"Lake": ["Mere", "Tarn"] * 2, "Year": [7, 7, 8, 8], "y": [1, 2, 3, 4]})
    with pytest.raises(ValueError, match=r"If 'Lake' names several series.*DataFrame") as caught:
        read(frame.sort_values(order).to_csv(index=False))
    one = eval(re.search(r"as in (.*?\]):", str(caught.value))[1])
    check(vp.Observations(one["Year"], one[["y"]]), [7, 8], y=[1, 3])


@pytest.mark.parametrize("kinds", ["Axis\tTime", "Axis\tTime\tTime"])
def test_a_list_of_keys_holds_no_header_and_a_note_may_be_left_out(kinds):
    text = f"Rig\tB\nTime\t09:30\n{kinds}\nStep\t0.25\n\nX\tLoad\tComment\n0\t4\n0.25\t6\n0.5\t5"
    check(read(text), [0, 0.25, 0.5], Load=[4, 6, 5])


@pytest.mark.parametrize("header", ["t,y", "t,a,b,c"])
def test_a_header_that_does_not_fit_is_blamed(header):
    text = f"# a survey\n{header}\n1,4,7\n2,6,8"
    with pytest.raises(ValueError, match=r"line 2: the header does not fit.*skip=2"):
        read(text)
    assert vp.Observations.read_csv(io.StringIO(text), skip=2).values.tolist() == [[4, 7], [6, 8]]
