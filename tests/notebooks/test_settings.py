"""Each setting reaches the notebooks' results, and changed settings never pose as the paper's."""

import ast
import functools
import json
import os
import re
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from papermill.iorw import load_notebook_node
from papermill.parameterize import parameterize_notebook
from PIL import Image
from tiny import ROOT

import varnpf as vp
from varnpf_companion.display import opening, show, sliders, style
from varnpf_companion.material import MAKEABLE, find_notebooks, tags_of
from varnpf_companion.runner.cli import main
from varnpf_companion.runner.notebook import cells_to_run
from varnpf_companion.runner.parameters import read_parameters
from varnpf_companion.study import experiments, outputs
from varnpf_companion.study.settings import NAMES, NOT_THE_PAPERS, PAPER, Settings, yes_or_no

LESSONS = find_notebooks(ROOT)[:6]
CHANGES = {
    "n_particles": 6,
    "interval": 0.3,
    "final_time": 1.0,
    "dt": 0.021,
    "observation_variance": 0.5,
    "prior_variance": 4.0,
    "diffusion_scale": 3.0,
    "observed": "yz",
    "initial_condition": [1.0, 2.0, 20.0],
    "subintervals": 2,
    "batch_size": 3,
    "tolerance": 5.0,
    "rollback": 2.0,
    "sensitivity": "adjoint",
    "regularisation": 10.0,
    "pseudo_noise": 0.25,
    "solve": "interval",
    "jitter": 0.5,
    "resample_below": 0.15,
}


@pytest.fixture(autouse=True)
def as_in_jupyter(monkeypatch):
    """No folder from the command, and no settings left over from another test."""
    monkeypatch.delenv(outputs.FIGURES, raising=False)
    monkeypatch.delenv(outputs.RUNS, raising=False)
    monkeypatch.setattr(outputs, "current", outputs.Outputs())
    matplotlib.use("agg")
    with matplotlib.rc_context():
        yield


def run_cells(lesson, make=(), **parameters):
    """Run a lesson as Jupyter would, if these values were typed into its parameters cell."""
    namespace = {"__name__": "__main__"}
    for cell in cells_to_run(nbformat.read(lesson, as_version=4), make):
        if cell.cell_type == "code":
            exec(cell.source, namespace)
        if "parameters" in cell.metadata.get("tags", []):
            namespace.update(quick=True, **parameters)
    return namespace


def study_by_hand(seed, runs, **changes):
    """The paper's experiment, written out with the library alone."""
    values = {"n_particles": 10, "interval": 0.5, "final_time": 3.5, "dt": 0.01} | changes
    diffusion = np.array([[2, 1, 0.5], [1, 2, 1], [0.5, 1, 2]]) * values.get("diffusion_scale", 1)
    seen = [[0, 1, 0], [0, 0, 1]] if "observed" in values else None
    problem = vp.Problem(
        vp.lorenz63(diffusion=diffusion),
        vp.Observer(values.get("observation_variance", 2.0), seen),
        values.get("initial_condition", [1.508870, -1.531271, 25.46091]),
        values.get("prior_variance", 2.0),
        values["dt"],
    )
    times = values["interval"] * np.arange(1, 100)
    n = values["n_particles"]

    def given(names):
        return {name: values[name] for name in names.split() if name in values}

    plain = given("jitter resample_below")
    nudged = {"sensitivity": "printed"} | plain
    nudged |= given("subintervals batch_size tolerance rollback sensitivity")
    filters = {
        "PF": vp.BootstrapPF(n, **plain),
        f"PF {3 * n}": vp.BootstrapPF(3 * n, **plain),
        "nPF": vp.NudgedPF(n, **nudged),
        "Var-nPF": vp.VarNudgedPF(n, **nudged, **given("regularisation pseudo_noise solve")),
    }
    times = times[times <= values["final_time"]]
    table = vp.monte_carlo(problem, times, filters, runs, seed, progress=False)
    return table.set_index(["filter", "run"])["rmse_norm"].sort_index()


@functools.cache
def unchanged_errors(seed):
    return study_by_hand(seed, 2)["Var-nPF"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_setting_changes_table_2_as_it_changes_monte_carlo(name, tmp_path):
    change = {name: CHANGES[name]}
    run_cells(LESSONS[5], ["table2"], save_to=tmp_path, **change)

    (file,) = tmp_path.glob("runs/*.csv")
    runs = pd.read_csv(file, keep_default_na=False)
    row = "own" if name == "initial_condition" else "*"
    seed = experiments.row_seed(experiments.table_seed(0), row)
    expected = study_by_hand(seed, 2, **change)
    first = runs[runs["run"] == 0].set_index(["filter", "truth"])["rmse_norm"]
    assert first[expected.index].tolist() == pytest.approx(expected.tolist(), rel=1e-12)
    assert expected["Var-nPF"].tolist() != unchanged_errors(seed)
    assert Settings(**runs.loc[0, list(NAMES)]) == Settings(**change)

    table = pd.read_csv(tmp_path / "figures/table2_monte_carlo.csv")
    stored = pd.read_csv(ROOT / "figures/table2_monte_carlo.csv")
    assert list(table) == [*stored, "changed_settings"]
    assert table["changed_settings"].str.startswith(f"{name} = ").all()
    columns = {"RMSE": "rmse_norm", "Seconds": "seconds", "Evaluations": "model_evaluations"}
    for quantity, column in columns.items():
        ours = table[table["quantity"] == quantity].set_index("filter")["ours"]
        means = runs.groupby("filter")[column].mean()
        assert ours.to_dict() == pytest.approx(means.to_dict(), rel=1e-5)
    assert table[["paper", "verdict"]].isna().all(axis=None)
    for kind in ("md", "tex"):
        text = (tmp_path / f"figures/table2_monte_carlo.{kind}").read_text("utf-8")
        assert f"{NOT_THE_PAPERS}: {name} = " in text.replace("\\", "")
        assert "6.35" not in text.split("\n\n")[0] and "283.9" not in text
    assert list(json.loads((tmp_path / "manifest.json").read_bytes())["changed_settings"]) == [name]


@pytest.mark.slow
@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_with_every_setting_changed(lesson, monkeypatch, capsys):
    for module in (show, sliders):  # rendering is most of a quick run's cost
        monkeypatch.setattr(module, "figure_output", lambda fig, alt: ({"text/plain": alt}, {}))
    declared = {p.name: CHANGES[p.name] for p in read_parameters(lesson) if p.is_setting}
    namespace = run_cells(lesson, **declared)
    assert namespace["settings"] == Settings(**declared)
    assert namespace["problem"].obs_dim == 2
    assert outputs.current.parameters.get("runs") == namespace.get("runs")  # as cut by `quick`
    assert not re.search(r"agree.*False", capsys.readouterr().out)
    plt.close("all")


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_reads_its_settings_from_one_place(lesson):
    parameters = [p for p in read_parameters(lesson) if p.is_setting]
    assert Settings(**{p.name: p.default for p in parameters}) == PAPER
    cells = [cell.source for cell in nbformat.read(lesson, 4).cells if cell.cell_type == "code"]
    code = "\n".join(cells[1:])
    assert not re.findall(r"paper_problem|OBSERVATION_|N_PARTICLES|paper_filters", code)
    # Running the gathering cell again must not pick up a later cell's variable.
    names = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)]
    assigned = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    assert assigned & set(NAMES) <= {"dt"}


@pytest.mark.slow
@pytest.mark.parametrize("name", MAKEABLE)
def test_each_output_can_be_made_alone(name, tmp_path):
    (lesson,) = (path for path in find_notebooks(ROOT) if name in tags_of(path))
    run_cells(lesson, [name], save_to=tmp_path, final_time=0.5, n_particles=2, observed="x")
    made = {path.stem for path in tmp_path.glob("figures/*")}
    assert made == {path.stem for path in ROOT.glob(f"figures/{name}_*")} != set()
    assert (tmp_path / "runs").exists() == name.startswith("table")
    if name.startswith("table"):
        (table,) = (pd.read_csv(path) for path in tmp_path.glob("figures/*.csv"))
        assert table.filter(["paper", "verdict", "percentile"]).isna().all(axis=None)


@pytest.mark.slow
def test_the_command_its_file_and_plain_papermill_write_the_same(tmp_path, capsys):
    (tmp_path / "settings.yaml").write_text("n_particles: 3\ninterval: 2\nfinal_time: 1e0\n")
    flags = ["--runs", "2", "--jobs", "1", "-p", "interval", "1", "--out", tmp_path / "command"]
    assert main(["--make", "table2", "-f", str(tmp_path / "settings.yaml"), *map(str, flags)]) == 0
    assert capsys.readouterr().err == ""
    values = "n_particles 3,interval 1,final_time 1,runs 2,jobs 1,quick false,save_to plain"
    notebook = nbformat.read(LESSONS[5], as_version=4)
    notebook.cells = cells_to_run(notebook, ["table2"])
    nbformat.write(notebook, tmp_path / "in.ipynb")
    flags = [word for value in values.split(",") for word in ["-p", *value.split()]]
    flags += ["-r", "seed", "0"]  # which comes as text
    papermill = [sys.executable, "-m", "papermill", "in.ipynb", "out.ipynb", *flags]
    subprocess.run(papermill, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}, check=True)

    folders = [tmp_path / "command", tmp_path / "plain"]
    command, plain = (sorted(p.name for p in f.glob("[fr]*/*")) for f in folders)
    assert command == plain
    command, plain = (pd.read_csv(f / "figures/table2_monte_carlo.csv") for f in folders)
    assert command.query("quantity != 'Seconds'").equals(plain.query("quantity != 'Seconds'"))
    command, plain = (json.loads((f / "manifest.json").read_bytes())["files"] for f in folders)
    assert command == plain
    assert plain["table2_monte_carlo.md"] == {
        "seed": 0,
        "runs": 2,
        "quick": False,
        "changed_settings": {"n_particles": 3, "interval": 1.0, "final_time": 1.0},
    }


def test_a_name_that_papermill_does_not_know_is_refused(monkeypatch):
    notebook = parameterize_notebook(load_notebook_node(str(LESSONS[5])), {"n_particle": 3})
    cells = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    monkeypatch.setattr(opening, "_variables", lambda: {"In": cells})
    with pytest.raises(ValueError, match=r"no parameter 'n_particle'\. Did you mean n_particles"):
        show.begin(PAPER)


@pytest.mark.parametrize(
    ("given", "same"),
    [
        ({"initial_condition": 7}, {"initial_condition": "(-5.802, -7.589, 20.507)"}),
        ({"initial_condition": "1 2 3"}, {"initial_condition": np.array([1.0, 2, 3])}),
        ({"observed": "Z, x"}, {"observed": ["x", "z"]}),
        ({"n_particles": "1e1", "dt": "1e-2", "observed": "zyx", "initial_condition": "star"}, {}),
    ],
)
def test_a_setting_may_be_written_in_several_ways(given, same):
    assert Settings(**given) == Settings(**same)


def test_rounding_loses_no_observation():
    assert Settings(interval=0.1, final_time=0.3).times == pytest.approx([0.1, 0.2, 0.3])


def test_the_text_false_is_false():
    assert [yes_or_no("quick", word) for word in ("false", "False", "true", True)] == [0, 0, 1, 1]
    with pytest.raises(ValueError, match="quick must be true or false"):
        yes_or_no("quick", "maybe")


def test_where_no_truth_changes_lobe_at_once_the_single_run_is_the_first():
    calm = Settings(interval=0.05, final_time=0.1, initial_condition="4")
    assert next(experiments.runs_with_lobe_change(0, settings=calm)) == 0
    assert not experiments.lobe_change_is_common(0, calm)
    assert experiments.lobe_change_is_common(0, PAPER)


@pytest.mark.parametrize("name", ["seed", "runs"])
def test_a_count_that_papermill_read_as_a_float_is_refused_at_once(name):
    with pytest.raises(ValueError, match=f"{name} must be written in digits alone: 1000,"):
        show.begin(PAPER, **{name: 1e3})


def test_a_saved_figure_carries_the_note(tmp_path):
    show.begin(Settings(observed="x"), tmp_path)
    fig, _ = plt.subplots()
    show.figure(fig, "Empty axes.", "mine")
    assert [text.get_text().split()[-3:] for text in fig.texts] == [["observed", "=", "x."]]
    assert (tmp_path / "figures/mine.pdf").exists()


def test_settings_that_are_replaced_later_never_pose_as_the_papers(tmp_path, monkeypatch):
    notebook = {"settings": Settings()}
    monkeypatch.setattr(opening, "_variables", lambda: notebook)
    show.begin(notebook["settings"], tmp_path)
    notebook["settings"] = Settings(n_particles=20)
    with pytest.raises(ValueError, match=r"changed after show\.begin"):
        show.table([{"a": "1"}], "t")
    with pytest.raises(ValueError, match=r"changed after show\.begin"):
        show.figure(Figure(), "Nothing.", "f")
    assert list(tmp_path.iterdir()) == []
    show.begin(PAPER, tmp_path)  # as in notebook 12, whose `settings` is a loop's variable
    show.table([{"a": "1"}], "t")


def test_save_to_replaces_no_file_of_the_users(tmp_path):
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures/t.csv").write_text("mine")
    show.begin(PAPER, tmp_path)
    with pytest.raises(FileExistsError, match="would be lost"):
        show.csv(pd.DataFrame({"a": [1]}), "t")
    assert (tmp_path / "figures/t.csv").read_text() == "mine"


def test_savefig_after_showing_is_no_white_picture(tmp_path):
    plt.close("all")
    style.use_style()
    fig, ax = plt.subplots()
    ax.set_facecolor("red")
    show.figure(fig, "Red axes.")
    for save in (plt.savefig, plt.savefig, fig.savefig):
        save(tmp_path / "mine.png", dpi=30)
        picture = Image.open(tmp_path / "mine.png").convert("RGB")
        assert picture.getpixel((picture.width // 2, picture.height // 2)) == (255, 0, 0)
    assert plt.get_fignums() == []
