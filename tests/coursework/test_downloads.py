"""Reading a download: whose each file is, which copy counts, and what a hand-in may hold."""

import copy
import io
import json
import zipfile
from xml.etree import ElementTree

import nbformat
import pytest
from classroom import RIGHT, write_tiny_course, write_zip
from nbformat.v4 import new_markdown_cell, new_output

from varnpf_companion.coursework import download, markup
from varnpf_companion.coursework.copies import find_chosen, find_copies, receive
from varnpf_companion.coursework.course import make_sheet, read_settings
from varnpf_companion.coursework.execution import first_error
from varnpf_companion.coursework.hand_ins import cells_to_json, fill_in, parse_cells, typed_text
from varnpf_companion.coursework.ledger import Entry
from varnpf_companion.coursework.people import Person, find_people
from varnpf_companion.errors import UsageError

NOTEBOOK = json.dumps({"cells": [{"cell_type": "code", "source": "1"}]})
EARLY, LATE = (2025, 3, 1, 9, 0, 0), (2025, 3, 1, 17, 0, 0)


def people_of(path):
    people, left_out = find_people(download.read_download(path), path)
    return {person.label: [each.name for each in people[person]] for person in people}, left_out


def zipped(files):
    return write_zip(io.BytesIO(), files).getvalue()


LAYOUTS = {
    "moodle": {
        "Student A_123_assignsubmission_file/a.ipynb": "Student A (123)",
        "Student A_123_assignsubmission_onlinetext/onlinetext.html": "Student A (123)",
        "Student A_124_assignsubmission_file_/work/b.ipynb": "Student A (124)",
        "Étudiante B_9_assignsubmission_onlinetext/onlinetext.html": "Étudiante B (9)",
        "Student C/by e-mail.ipynb": "Student C",
    },
    "flat moodle": {
        "Student A_123_assignsubmission_file_1_2_3_a.ipynb": "Student A (123)",
        "Student A_123_assignsubmission_onlinetext_onlinetext.html": "Student A (123)",
        "Default group_assignsubmission_file_a.ipynb": "Default group",
    },
    "canvas": {
        "studenta_123_456_1_particles.ipynb": "studenta (123)",
        "studenta_LATE_123_457_1_particles-1.ipynb": "studenta (123)",
        "studenta_124_458_notes.pdf": "studenta (124)",
        "student_b_LATE_7_text.html": "student_b (7)",
    },
    "anonymous canvas": {
        "anon_aB3xZ_456_a.ipynb": "Anonymous (anon_aB3xZ)",
        "LATE_anon_12345_457_a.ipynb": "Anonymous (anon_12345)",
    },
    "folders": {
        "Student A/studenta_2025_03_draft.ipynb": "Student A",
        "Student A/deeper/b.ipynb": "Student A",
        "Student B.ipynb": "Student B",
        "Student C/a.ipynb": "Student C",
    },
    "dated names": {f"{name}_2025_03_work.ipynb": f"{name}_2025_03_work" for name in "abcd"},
}


@pytest.mark.parametrize("form", ["folder", "zip", "zip of a folder"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_person_is_one_student(tmp_path, layout, form):
    around = "class/" if form == "zip of a folder" else ""
    files = {around + name: NOTEBOOK if "ipynb" in name else "text" for name in LAYOUTS[layout]}
    litter = {"__MACOSX/._a.ipynb": "", f"{around}.ipynb_checkpoints/a.ipynb": NOTEBOOK}
    path = write_zip(tmp_path / "class.zip", files | litter | {f"{around}index.html": "a list"})
    if form == "folder":
        with zipfile.ZipFile(path) as archive:
            archive.extractall(path := tmp_path / "class")
    people, left_out = people_of(path)
    owners = sorted(label for label, names in people.items() for _ in names)
    assert owners == sorted(LAYOUTS[layout].values()) and set(people) == set(owners)
    assert len(left_out) == 1 and "index.html" in left_out[0]


def test_zips_inside_a_download_are_read(tmp_path):
    own = zipped({"work/a.ipynb": NOTEBOOK})
    write_zip(tmp_path / "moodle.zip", {"Student A_1_assignsubmission_file/all.zip": own})
    write_zip(tmp_path / "submissions.zip", {"studentb_2_3_all.zip": own})
    (tmp_path / "Student C.zip").write_bytes(own)
    (tmp_path / "Student D").mkdir()
    write_zip(tmp_path / "data.zip", {"counts.csv": "1"})
    labels = ["Student A (1)", "studentb (2)", "Student C"]
    people, left_out = people_of(tmp_path)
    assert people == {label: ["a.ipynb"] for label in labels} | {"Student D": []}
    assert left_out == ["data.zip/counts.csv is not a notebook."]


def test_a_late_batch_of_one_student_is_not_taken_for_a_folder_around_a_class(tmp_path):
    files = {"Student A/work/a.ipynb": NOTEBOOK, "Student A/b.ipynb": NOTEBOOK}
    assert list(people_of(write_zip(tmp_path / "late.zip", files))[0]) == ["Student A"]


def test_a_path_that_leads_out_of_a_zip_is_left_out(tmp_path):
    names = ["../a.ipynb", "/b.ipynb", "Student A/../../c.ipynb", "..\\d.ipynb", "C:\\e.ipynb"]
    files = dict.fromkeys([*names, "Student B/a.ipynb"], NOTEBOOK)
    people, left_out = people_of(write_zip(tmp_path / "in.zip", files))
    assert people == {"Student B": ["a.ipynb"]}
    assert len(left_out) == 5 and all("leads out of the zip" in line for line in left_out)
    assert list(tmp_path.iterdir()) == [tmp_path / "in.zip"]


@pytest.mark.parametrize(("limit", "value"), [("MOST_FILES", 5), ("MOST_BYTES", 5000)])
def test_a_zip_beyond_a_limit_is_refused_unread(tmp_path, monkeypatch, limit, value):
    large = {f"Student A/{number}.txt": " " * 1000 for number in range(6)}
    monkeypatch.setattr(download, limit, value)
    files = {"Student A/all.zip": zipped(large), "Student B/a.ipynb": NOTEBOOK}
    inner, other = download.read_download(write_zip(tmp_path / "in.zip", files))
    assert "passes the limit" in inner.problem and other.cells

    write_zip(tmp_path / "large.zip", large)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(UsageError, match="passes the limit"):
        download.read_download(tmp_path / "large.zip")


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course")
    write_tiny_course(folder)
    return make_sheet(folder / "instructor/tiny/tiny.ipynb", read_settings(folder))


def work(sheet, *more, ran=None, **sources):
    cells = [cell | {"source": sources.get(cell.id, cell.source)} for cell in sheet.cells]
    if ran:
        cells[1]["metadata"] = {"execution": {"shell.execute_reply": ran}}
    return json.dumps({"cells": [*cells, *more]})


def offer(sheet, entry, path, files, choose=()):
    """Return the name of the copy that is to be marked next, if there is one."""
    found = download.read_download(write_zip(path, files))
    people, _ = find_people(found, path)
    (copies,) = find_copies({"tiny": sheet}, people, find_chosen(found, choose))["tiny"].values()
    best = receive(entry, copies, path.name)
    return best and best.upload.name


def test_the_latest_copy_counts_and_otherwise_the_marker_is_asked(sheet, tmp_path):
    draft, final = (work(sheet, **RIGHT, q3=text) for text in ("So.", "It is so."))
    ran = [work(sheet, **RIGHT, q3=hour, ran=f"2025-03-01T{hour}:00:00Z") for hour in ("09", "17")]
    half, blank = work(sheet, **RIGHT), work(sheet)
    moodle = "A_1_assignsubmission_file"
    for files, expected in [
        ({"A/tiny.ipynb": (draft, EARLY), "A/z.ipynb": (final, LATE)}, "z.ipynb"),
        ({"A/a.ipynb": (final, LATE), "A/z.ipynb": (draft, EARLY)}, "a.ipynb"),
        ({"A/a.ipynb": (final, EARLY), "A/z.ipynb": (blank, LATE)}, "a.ipynb"),
        ({"A/a.ipynb": final, "A/z.ipynb": half}, "a.ipynb"),
        ({"A/a.ipynb": final, "A/z.ipynb": final}, "z.ipynb"),
        ({"A/a.ipynb": ran[1], "A/z.ipynb": ran[0]}, "a.ipynb"),
        ({"a_1_99_t.ipynb": draft, "a_1_100_t-1.ipynb": final}, "t-1.ipynb"),
        ({"a_1_99_final.ipynb": final, "a_1_100_draft.ipynb": draft}, None),
        ({"A/a.ipynb": final, "A/z.ipynb": draft}, None),
        ({"A/a.ipynb": (final, EARLY), "A/z.ipynb": (half, LATE)}, None),
        ({"A/a.ipynb": (ran[1], EARLY), "A/z.ipynb": (ran[0], LATE)}, None),
        ({f"{moodle}/a": (final, LATE), f"{moodle}/z": (draft, (*LATE[:5], 4))}, None),
    ]:
        entry = Entry(Person("A"))
        assert offer(sheet, entry, tmp_path / "in.zip", files) == expected, list(files)
        assert bool(entry.waiting) == (expected is None)


def test_an_earlier_download_does_not_undo_a_later_one(sheet, tmp_path):
    first, second, third = ({"A/a.ipynb": work(sheet, q3=text)} for text in "123")
    entry = Entry(Person("A"))
    assert offer(sheet, entry, tmp_path / "in.zip", first)
    assert offer(sheet, entry, tmp_path / "late.zip", second)
    assert not offer(sheet, entry, tmp_path / "in.zip", first) and not entry.waiting
    assert offer(sheet, entry, tmp_path / "late.zip", first)  # the same download, changed back
    older = {"A/a.ipynb": (third["A/a.ipynb"], EARLY)}
    assert not offer(sheet, entry, tmp_path / "older.zip", older) and entry.waiting
    assert offer(sheet, entry, tmp_path / "older.zip", older, ["a.ipynb"]) and not entry.waiting


def test_a_blank_sheet_replaces_no_work_and_a_later_hand_in_settles_a_choice(sheet, tmp_path):
    both = {"A/a.ipynb": work(sheet, q3="1"), "A/b.ipynb": work(sheet, q3="2")}
    entry = Entry(Person("A"))
    assert offer(sheet, entry, tmp_path / "blank.zip", {"A/a.ipynb": work(sheet)})
    assert not offer(sheet, entry, tmp_path / "in.zip", both) and entry.waiting
    assert offer(sheet, entry, tmp_path / "late.zip", {"A/c.ipynb": work(sheet, q3="3")})
    assert not offer(sheet, entry, tmp_path / "in.zip", both) and not entry.waiting
    blank = {"A/a.ipynb": work(sheet, ask="Why not?")}
    assert not offer(sheet, entry, tmp_path / "later.zip", blank) and entry.waiting


def test_a_later_copy_with_fewer_answers_waits_for_a_choice(sheet, tmp_path):
    entry = Entry(Person("A"))
    assert offer(sheet, entry, tmp_path / "in.zip", {"A/a.ipynb": work(sheet, **RIGHT, q3="So.")})
    draft = {"A/a.ipynb": (work(sheet, **RIGHT), (2025, 4, 1, 0, 0, 0))}
    assert not offer(sheet, entry, tmp_path / "late.zip", draft) and entry.waiting


def test_a_kept_copy_gives_its_cells_no_names_that_a_sheet_may_have(sheet):
    numbered = copy.deepcopy(sheet)
    for index, cell in enumerate(numbered.cells):
        cell.id = f"cell-{index}"
    cells = parse_cells(work(numbered, **{"cell-1": "mine"}).encode())
    cells[1:1] = parse_cells(NOTEBOOK.encode())
    assert fill_in(numbered, parse_cells(cells_to_json(cells))) == fill_in(numbered, cells)


@pytest.mark.parametrize("is_locked", [True, False])
def test_a_corrected_question_is_not_taken_for_the_students_text(sheet, is_locked):
    corrected = copy.deepcopy(sheet)
    corrected.cells[-2].source = "## The reason\nHow so?"
    corrected.cells[-2].metadata.nbgrader.locked = is_locked
    assert fill_in(corrected, parse_cells(work(sheet).encode())) == (corrected, [])


def picture_cell(text, **pictures):
    attachments = {f"{name}.png": {"image/png": data} for name, data in pictures.items()}
    return {"cell_type": "markdown", "source": text, "attachments": attachments}


def test_merged_cells_keep_both_pictures_of_one_name_and_survive_a_missing_one(sheet):
    from nbconvert import HTMLExporter

    cells = [
        picture_cell("![a](attachment:image.png)", image="AAAA"),
        picture_cell('<img src="attachment:image.png" width=9>', image=["BB", "BB\n"]),
        picture_cell("![c](attachment:my%20plot.png)", **{"my plot": "CCCC"}),
        picture_cell("![d](attachment:image.png) ![e](attachment:bad.png)", bad=7),
    ]
    filled, _ = fill_in(sheet, parse_cells(work(sheet, *cells).encode()))
    nbformat.validate(filled)
    answer = filled.cells[-1]
    page = markup.markdown(typed_text(answer), answer.attachments)
    assert [page.count(f"base64,{letter * 4}") for letter in "ABC"] == [1, 1, 1]
    assert page.count("this picture is not in the notebook") == 2
    assert "base64,BBBB" in HTMLExporter(template_name="basic").from_notebook_node(filled)[0]


def test_an_import_in_a_locked_cell_is_kept_and_any_other_line_is_named(sheet):
    edited = "import os; k = 2\nfrom math import (\n    pi,\n)\nassert halve(3) == 1.5"
    filled, notes = fill_in(sheet, parse_cells(work(sheet, q2=edited).encode()))
    kept = ["import os", "from math import (\n    pi,\n)", "assert halve(3) == 1.5"]
    assert [cell.source for cell in filled.cells[5:8]] == kept
    assert notes[1].endswith("did not run: `k = 2`.")


@pytest.mark.parametrize(
    "text",
    [
        "<script>alert(1)</script> <img src=x onerror=alert(1)> </details></section>",
        "[a](javascript:alert(1)) <https://example.org> ![a](https://example.org/a.png)",
        r"$\text{<b onclick=x>} \href{javascript:x}{y} \style{position:fixed}{z}$",
        r"$$\frac{1}{ <i> $$ and $\text{&lt;b&gt;}$",
        '```"><b>\n<b>\n```',
    ],
)
def test_a_students_text_stays_text(text):
    elements = list(ElementTree.fromstring(f"<p>{markup.markdown(text)}</p>").iter())
    plain = {"p", "em", "span", "pre", "code"}
    assert all(element.tag in plain or element.tag.startswith("m") for element in elements)
    attributes = {name for element in elements for name in element.attrib}
    assert attributes <= {"class", "display", "stretchy", "lspace", "rspace"}


def test_mathematics_and_line_breaks_need_no_script():
    page = markup.markdown(r"one<br>two `a<br>b`, $\frac{a}{\mathbb E} < \mathcal N$")
    assert "one<br>two" in page and "<code>a&lt;br&gt;b</code>" in page
    assert "<mfrac>" in page and "𝔼" in page and "𝒩" in page
    assert "±" in markup.markdown(r"2$\pm$1")  # as in Jupyter


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("| a | b |\n|--|--|\n| $p(y|x)$ | last |", "</math></span></td>\n<td>last</td>"),
        ("So\n$$\na\n=\nb\n- c\n+ d\n$$\nholds.", "<mo>−</mo><mi>c</mi>"),
        ("> $$\n> a\n> $$", "<mrow><mi>a</mi></mrow>"),
        ("```\n$$\na | b\n$$\n```", "$$\na | b\n$$"),
        (r"$a \cancel{b}$", 'notation="updiagonalstrike"'),
    ],
)
def test_no_part_of_a_formula_is_lost_or_taken_for_markdown(text, shown):
    assert shown in markup.markdown(text)


@pytest.mark.parametrize(
    "text",
    [
        "a*x + b*y",
        "x**2 + y**2",
        "(a+b)*c*(d), u[i]*v[j]*w and σ*τ*2.*.5",
        "(x^*) and (y^*)",
        "a * b * c, in __init__",
    ],
)
def test_arithmetic_keeps_its_signs(text):
    assert markup.markdown(text) == f"<p>{text}</p>\n"
    assert markup.markdown(f"*So {text} holds*") == f"<p><em>So {text} holds</em></p>\n"


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("**(see this)**. *well*-put", "<strong>(see this)</strong>. <em>well</em>-put"),
        ("x<sub>k<sup>*2*</sup></sub>", "x<sub>k<sup><em>2</em></sup></sub>"),
        ("<b>open <i><u>crossed</i></u>", "&lt;b&gt;open <i>&lt;u&gt;crossed</i>&lt;/u&gt;"),
        ("<b onclick=x>a</b>", "&lt;b onclick=x&gt;a&lt;/b&gt;"),
        ("`<sub>k</sub>`", "<code>&lt;sub&gt;k&lt;/sub&gt;</code>"),
        ("f[i](x)", "f[i](x)"),
    ],
)
def test_emphasis_and_closed_tags_are_obeyed(text, shown):
    assert markup.markdown(text) == f"<p>{shown}</p>\n"


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("No such file: '/srv/a marker/course/data.csv'", "No such file: 'data.csv'"),
        ("no name 'x' in 'numpy' (/opt/env/numpy/core.py)", "no name 'x' in 'numpy' (core.py)"),
        (r"cannot open 'C:\\Users\\A Marker\\data.csv'", "cannot open 'data.csv'"),
        ("invalid syntax (123456.py, line 2)", "invalid syntax (line 2)"),
        ("for /: 'a' and 'b', not 1/2/3 or f(x)/n/2", "for /: 'a' and 'b', not 1/2/3 or f(x)/n/2"),
    ],
)
def test_a_reason_names_no_folder(message, shown):
    cell = new_markdown_cell() | {"outputs": [new_output("error", ename="E", evalue=message)]}
    assert first_error(cell) == f"E: {shown}"
