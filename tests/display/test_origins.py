"""Cells that are run out of order never give one setting's result another setting's label."""

import sys

import matplotlib
import nbformat
import pytest
from IPython.core.interactiveshell import InteractiveShell
from tiny import ROOT
from traitlets.config import Config

from varnpf_companion.display import opening, origins, show
from varnpf_companion.material import find_notebooks
from varnpf_companion.report import verdicts
from varnpf_companion.runner.notebook import cells_to_run
from varnpf_companion.study import experiments, outputs
from varnpf_companion.study.settings import Settings

BEGIN = """\
from varnpf_companion import show
from varnpf_companion.study.settings import Settings
settings = Settings(interval=interval)
show.begin(settings, save_to, seed=seed, runs=runs)"""
TABLE = 'show.table([{"a": str(result)}], "t")'


@pytest.fixture
def shell(monkeypatch):
    monkeypatch.delenv(outputs.FIGURES, raising=False)
    monkeypatch.delenv(outputs.RUNS, raising=False)
    monkeypatch.setattr(outputs, "current", outputs.Outputs())
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # a shell replaces it
    shell = InteractiveShell(config=Config(HistoryManager={"enabled": False}))
    for module in (opening, origins, show):
        monkeypatch.setattr(module, "get_ipython", lambda: shell)
    shell.shown = []
    for module in (opening, show):
        monkeypatch.setattr(module, "display", lambda data, **_: shell.shown.append(data))
    shell.showtraceback = lambda *_, **__: None
    matplotlib.use("agg")
    with matplotlib.rc_context():
        yield shell


def run(shell, *cells):
    for cell in cells:
        shell.run_cell(cell, store_history=True).raise_error()


def parameters(folder, **changes):
    values = {"interval": 0.5, "seed": 0, "runs": 10, "save_to": str(folder)} | changes
    return "\n".join(f"{name} = {value!r}" for name, value in values.items())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "study", "later"),
    [
        ({"interval": 1}, "result = settings.times", []),
        ({"interval": 1}, "result = 2 * interval", []),
        ({"seed": 3}, "study = seed + 1", ["result = [study for _ in 'ab']"]),
        ({"runs": 5}, "result = runs", ["result = result + 1"]),
        ({"runs": 5}, "%%time\nresult = runs", []),
        ({"seed": 3}, "study = seed", ["def get(): return study", "result = get()"]),
        ({"seed": 3}, "study = seed", ["result = []", "result.append(study)"]),
    ],
)
def test_a_result_under_another_label_is_refused(shell, tmp_path, change, study, later):
    run(shell, parameters(tmp_path, **change), BEGIN, study)
    run(shell, parameters(tmp_path), BEGIN, *later)
    ((name, value),) = change.items()
    with pytest.raises(ValueError, match=f"computed with {name} = {value}, but"):
        run(shell, TABLE)
    assert not (tmp_path / "figures").exists()
    run(shell, study, *later, TABLE)
    assert (tmp_path / "figures/t.csv").exists()


def test_a_study_that_was_interrupted_is_still_the_old_one(shell, tmp_path):
    run(shell, parameters(tmp_path, seed=1), BEGIN, "result = 1 / seed")
    run(shell, parameters(tmp_path), BEGIN)
    assert not shell.run_cell("result = 1 / seed").success
    with pytest.raises(ValueError, match="`result`, computed with seed = 1"):
        run(shell, TABLE)


def test_a_seed_that_was_never_announced_is_refused(shell, tmp_path):
    run(shell, parameters(tmp_path), BEGIN, parameters(tmp_path, seed=2), "result = seed")
    with pytest.raises(ValueError, match=r"seed = 2, but .* labelled seed = 0"):
        run(shell, TABLE)


def test_what_a_change_does_not_touch_stays_good(shell, tmp_path):
    run(shell, parameters(tmp_path), BEGIN, "result = settings.times + seed")
    run(shell, parameters(tmp_path, runs=3), BEGIN, TABLE)
    run(shell, "for seed in range(3): result = seed", TABLE)
    assert f"Saved as `{tmp_path / 'figures' / 't'}`" in shell.shown[-1]["text/markdown"]


def test_a_table_without_a_name_is_shown_with_a_remark(shell, tmp_path):
    run(shell, parameters(tmp_path), BEGIN, "result = seed", parameters(tmp_path, seed=1), BEGIN)
    run(shell, "show.table([{'a': str(result)}])")
    assert "Out of date" in shell.shown[-2]["text/markdown"]


def test_a_figure_has_alt_text_and_no_note_if_its_cell_saves_it(shell, tmp_path):
    figure = "from matplotlib.figure import Figure\nfig = Figure()\nshow.figure(fig, 'A <b>.', 'f')"
    run(shell, parameters(""), BEGIN, figure)
    assert "Not saved" in shell.shown[-1]["text/markdown"]
    run(shell, f"{figure}\nfig.savefig({str(tmp_path / 'mine.png')!r})")
    assert 'alt="A &lt;b&gt;."' in shell.shown[-1]["text/html"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "name"), [(5, "fig3"), (5, "fig4"), (5, "fig5"), (5, "table1"), (6, "table2")]
)
@pytest.mark.parametrize("change", ["interval = 0.25", "seed = 1"])
def test_a_lesson_out_of_order(shell, tmp_path, monkeypatch, number, name, change):
    monkeypatch.setattr(show, "figure_output", lambda fig, alt: ({}, {}))
    monkeypatch.setattr(show, "render", lambda fig, kind, dpi: b"")
    notebook = nbformat.read(find_notebooks(ROOT)[number - 1], as_version=4)
    first, *cells = (cell.source for cell in cells_to_run(notebook, [name]) if "outputs" in cell)
    first += f"\nquick = True\nfinal_time = 0.5\nn_particles = 2\nsave_to = {str(tmp_path)!r}"
    gathering = next(place for place, cell in enumerate(cells) if "show.begin(" in cell)
    saving = next(place for place, cell in enumerate(cells) if f'"{name}_' in cell)

    run(shell, f"{first}\n{change}", *cells[:saving])
    run(shell, first, *cells[: gathering + 1])
    with pytest.raises(ValueError, match=f"with {change}, but"):
        run(shell, cells[saving])
    assert not list(tmp_path.glob(f"figures/{name}*"))
    run(shell, *cells[gathering + 1 : saving + 1])
    assert list(tmp_path.glob(f"figures/{name}*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    find_notebooks(ROOT) + find_notebooks(ROOT / "tests/released/copy_0.3"),
    ids=lambda path: path.relative_to(ROOT).as_posix(),
)
def test_no_cell_seems_to_read_from_a_later_one(shell, path):
    """Or a second pass from the top, under other settings, would be refused."""
    sources = [cell.source for cell in nbformat.read(path, as_version=4).cells if "outputs" in cell]
    cells = [origins.read_cell(shell.transform_cell(source), {}) for source in sources]
    for place, cell in enumerate(cells):
        earlier = set().union(*(each.assigns for each in cells[:place]))
        later = set().union(*(each.assigns for each in cells[place:]))
        assert not cell.reads & (later - earlier), sources[place]


def test_outside_a_notebook_a_study_still_knows_its_settings():
    short = Settings(final_time=0.5, n_particles=2)
    study = experiments.table_study(2, 0, 1, None, settings=short, rows=["*"], adjoint=False)
    assert len(verdicts.table_numbers(study, "Table II", ["*"], ["PF"], short)) == 2
    with pytest.raises(ValueError, match="ran with n_particles = 2, final_time"):
        verdicts.table_numbers(study, "Table II", ["*"], ["PF"], Settings())
