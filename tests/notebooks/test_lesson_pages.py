"""What a student sees of the lessons, and that the filters' options reach them."""

import functools
import re
from unittest import mock

import matplotlib.pyplot as plt
import nbformat
import pytest
from test_settings import LESSONS, as_in_jupyter, run_cells  # noqa: F401

from varnpf_companion.display import show

each_lesson = pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)


def cells_of(lesson):
    return nbformat.read(lesson, as_version=4).cells


@each_lesson
def test_at_most_25_lines_of_set_up_show(lesson):
    lines = 0
    for cell in cells_of(lesson):
        tags = cell.metadata.get("tags", [])
        is_folded = cell.metadata.get("jupyter", {}).get("source_hidden", False)
        assert is_folded == ("hide-input" in tags), "fold it in JupyterLab and on the site alike"
        if {"parameters", "setup"} & set(tags):
            lines += 1 if is_folded else len(cell.source.splitlines())
    assert lines <= 25


@each_lesson
def test_the_settings_are_named_once_and_further_reading_comes_last(lesson):
    cells = cells_of(lesson)
    text = "\n".join(cell.source for cell in cells)
    assert len(re.findall(r"(?i)at\s+the\s+paper's\s+settings", text)) == 1
    _, sources = cells[-1].source.split("## Further reading")
    assert sources.count("\n- ") in (3, 4)


def test_the_cloud_has_frames_before_the_first_observation():
    outputs = [output for cell in cells_of(LESSONS[0]) for output in cell.get("outputs", [])]
    (slider,) = (each.metadata.slider for each in outputs if "slider" in each.get("metadata", {}))
    assert sum(0 < float(frame.value) < 0.5 for frame in slider.frames) >= 2


@functools.cache
def table_1(**change):
    """Return the numbers and the caption of a short Table I."""
    with mock.patch.object(show, "table") as table:
        numbers = run_cells(LESSONS[4], ["table1"], final_time=1.5, **change)["numbers"]
    _, _, caption, _ = table.call_args.args
    return numbers, caption


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"sensitivity": "transposed"},
        {"regularisation": 10.0},
        {"pseudo_noise": 0.25},
        {"solve": "interval"},
        {"jitter": 0.5},
        {"resample_below": 0.0},
    ],
    ids=lambda change: next(iter(change)),
)
def test_each_option_reaches_table_1(change):
    plain, _ = table_1()
    changed, caption = table_1(**change)
    for column in ("printed", "ours"):  # the single run, and the median of many
        errors = [table.query("quantity == 'RMSE, norm'")[column] for table in (plain, changed)]
        assert errors[0].tolist() != errors[1].tolist()
    assert ("as printed" in caption) == ("sensitivity" not in change)


@pytest.mark.slow
def test_a_figure_keeps_its_name_and_fig_does_not_stand_for_a_later_one(monkeypatch):
    monkeypatch.setattr(show, "figure", lambda fig, *_, **__: plt.close(fig))
    names = run_cells(LESSONS[4], ["fig4", "fig5", "table1"], final_time=0.5)
    assert [ax.get_ylabel() for ax in names["fig4"].axes] == ["$x$"] * 3
    assert names["fig"] is None
