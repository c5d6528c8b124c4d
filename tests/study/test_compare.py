"""--compare, --problem and --tune, held to `vp.monte_carlo` called directly."""

import re
import shutil
import subprocess
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from tiny import ROOT
from truth import Linear, assert_filters_to

import varnpf as vp
from varnpf_companion import rivals
from varnpf_companion.display import manuscript, tables
from varnpf_companion.runner.cli import main
from varnpf_companion.study import outputs, scoring, tuning, userfiles
from varnpf_companion.study.comparisons import Comparison
from varnpf_companion.study.settings import Settings

PAGE = (ROOT / "docs" / "own-filters.md").read_text("utf-8")
BLOCKS = re.findall(r"(?s)```python\n(.*?)```", PAGE)
MINE = "\n".join(each for each in BLOCKS if re.search("class (Floored|Feedback)", each))
MINE += """
class Empty(vp.VarNudgedPF):
    floor = 1.0

@dataclass(frozen=True)
class Finer(vp.VarNudgedPF):
    subintervals: int = 10

class Flaky(vp.BootstrapPF):
    def update(self, ensemble, interval, rng):
        if interval.time > 0.05 and interval.y[0] < -1:
            raise RuntimeError("bad luck")
        return super().update(ensemble, interval, rng)

class Plain(vp.BootstrapPF):
    def __init__(self, n_particles, gain, **options):
        super().__init__(n_particles, **options)
        self.gain = gain

PF = ready = vp.VarNudgedPF(3)
well = vp.Problem(vp.double_well(0.3), vp.Observer(0.25), [-1.0], 0.1, dt=0.001, start=5.0)
hidden = Settings(observed="x").problem()
"""
SHORT = Settings(interval=0.1, final_time=0.2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(
        f"from varnpf_companion.study.settings import Settings\n{MINE}"
    )
    (tmp_path / "broken.py").write_text("x = 1\ny = z\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(outputs.RUNS, str(tmp_path / "runs"))
    yield tmp_path
    plt.close("all")


def direct(problem, times, each, runs, seed, column="rmse_analysis"):
    return vp.monte_carlo(problem, times, {"it": each}, runs, seed, progress=False)[column]


def scores(outcome, name, column="rmse_analysis"):
    return outcome.study.query("filter == @name")[column].tolist()


@pytest.mark.slow
def test_the_manual_leads_from_an_idea_to_a_compiled_table(folder, capsys):
    command = re.search(r"```sh\nvarnpf (.*?) +#", PAGE)[1].split()
    flags = "--runs 3 --seed 5 --jobs 2 -p final_time 1 --tune Floored.floor 0.5,2"
    assert main([*command, *flags.split()]) == 0
    assert "at the edge of the grid" in capsys.readouterr().err

    table = pd.read_csv("results/figures/compare.csv")
    assert list(table) == ["filter", "quantity", "mean", "low", "high"]
    means = table.query("quantity == 'rmse_analysis'").set_index("filter")["mean"]
    floored = userfiles.load("mine.py:Floored")(10, sensitivity="printed")
    expected = {
        name: direct(vp.paper_problem(), [0.5, 1.0], each, 3, 5).mean()
        for name, each in [("Floored", floored), ("EnKF", vp.EnKF(10))]
    }
    assert means[list(expected)].to_dict() == pytest.approx(expected, rel=1e-5)
    assert means["EnKF - Floored"] == pytest.approx(np.diff([*expected.values()])[0], rel=1e-4)
    assert "Floored tuned" in means
    assert "final_time = 1" in Image.open("results/figures/compare_paths.png").info["Description"]

    if shutil.which("pdflatex"):
        (folder / "paper.tex").write_text(re.search(r"(?s)```latex\n(.*?)```", PAGE)[1])
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True, check=True)
        assert "tab:compare" in (folder / "paper.aux").read_text()


@pytest.mark.parametrize("case", [Linear(), Linear(values=((1.1, np.nan), (np.nan,) * 2, (0, 1)))])
def test_the_manuals_feedback_filter_is_the_kalman_filter_on_a_linear_problem(case):
    feedback = userfiles.load("mine.py:Feedback")(500, regularisation=10.0)
    assert_filters_to(case.kalman(), feedback, case.problem(), case.observations())


def test_that_feedback_evens_the_weights():
    # From a known start the exact control makes all weights equal. Any control would be unbiased.
    case = Linear(cov=np.zeros((2, 2)), dt=0.01, times=(0.4,), values=((3.0, -2.0),))
    assert case.run(userfiles.load("mine.py:Feedback")(200)).ness[0] > 0.95
    assert case.run(vp.BootstrapPF(200)).ness[0] < 0.5


def test_a_class_gets_the_settings_and_an_instance_stays_as_it_is():
    names = [f"mine.py:{name}" for name in ("Empty", "Finer", "Plain", "ready")]
    names += ["WeakVarNudgedPF", "IterativeEnKF", "FourDVar"]
    settings = Settings(interval=0.1, final_time=0.2, n_particles=4, tolerance=5, jitter=1)
    comparison = Comparison(settings, names, options={"Plain.gain": 2, "PF.n_particles": 9})
    assert comparison.build("PF") == vp.BootstrapPF(9, jitter=1)
    assert comparison.build("ready") == vp.VarNudgedPF(3)
    assert comparison.build("WeakVarNudgedPF") == vp.WeakVarNudgedPF(4)
    assert comparison.build("IterativeEnKF") == rivals.IterativeEnKF(4)
    assert comparison.build("FourDVar") == rivals.FourDVar()
    assert (comparison.build("Plain").gain, comparison.build("Plain").jitter) == (2, 1)
    assert comparison.build("Finer").subintervals == 10
    assert comparison.at({"subintervals": 5}).build("Finer").subintervals == 5

    outcome = Comparison(settings, names[:1] + names[3:4]).run(2)
    assert scores(outcome, "Empty") == scores(outcome, "Var-nPF")
    assert re.search("ready has n_particles = 3, .*sensitivity = adj", manuscript.caption(outcome))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lorenz96", "mine.py:well"])
def test_another_problem_gets_the_times_and_the_filters_settings(name):
    dt = 0.001 if "well" in name else 0.01
    settings = Settings(interval=0.03, final_time=0.06, n_particles=3, subintervals=3, dt=dt)
    comparison = Comparison(settings, "EnKF", name)
    outcome = comparison.run(2, seed=3)
    problem = comparison.case
    assert problem.dim == (1 if "well" in name else 40)
    nudged = vp.NudgedPF(3, subintervals=3, sensitivity="printed")
    times = problem.start + np.array([0.03, 0.06])
    assert scores(outcome, "nPF") == direct(problem, times, nudged, 2, 3).tolist()
    assert not manuscript.table(outcome)["Filter"].str.contains("published").any()
    assert len(manuscript.paths(outcome).axes) == (4 if problem.dim == 1 else 12)


@pytest.mark.slow
def test_a_filter_that_fails_is_counted_and_never_averaged():
    outcome = Comparison(SHORT, ["mine.py:Flaky", "TheObservation"]).run(8)
    seeds = [vp.montecarlo.run_seed(0, run) for run in range(8)]
    twins = [vp.simulate(SHORT.problem(), SHORT.times, seed) for seed in seeds]
    count = sum(twin.observations.values[1, 0] < -1 for twin in twins)
    assert 0 < count < 8
    means = outcome.means(["rmse_analysis"])
    assert means[means["filter"].str.contains("Flaky")].to_numpy().tolist() == [
        ["Flaky", "failed_runs", count, count, count]
    ]
    assert f"Flaky failed in {count} of 8 runs" in manuscript.caption(outcome)
    assert "(mine.py, line" in outcome.warnings[0]
    table = manuscript.table(outcome).set_index("Filter")
    assert table.loc["Flaky"].tolist() == ["–"] * 5 + [str(count)]
    assert f"Flaky ({count} failed)" in str(manuscript.errors(outcome).axes[0].get_yticklabels())


@pytest.mark.slow
def test_only_what_is_new_is_computed_and_an_edit_is_never_missed(folder, monkeypatch):
    def added(comparison):
        before = set(folder.glob("runs/*"))
        outcome = comparison.run(2)
        return outcome, sorted(
            path.name.split("-")[0] for path in {*folder.glob("runs/*")} - before
        )

    first, _ = added(Comparison(SHORT))
    again, new = added(Comparison(SHORT, "mine.py:Floored"))
    assert new == ["Floored"]
    assert scores(again, "nPF", "seconds") == scores(first, "nPF", "seconds")
    assert added(Comparison(SHORT).at({"pseudo_noise": 2}))[1] == ["Var"]

    file = folder / "mine.py"
    file.write_text(file.read_text().replace("variances, self.floor", "variances, 9 * self.floor"))
    edited = Comparison(SHORT, "mine.py:Floored").run(2)
    assert scores(edited, "Floored") != scores(again, "Floored")


def test_the_papers_numbers_stand_only_beside_the_papers_filters():
    outcome = Comparison(options={"nPF.batch_size": 1}).run(2)
    table = manuscript.table(outcome).set_index("Filter")["RMSE (norm)"]
    published = table.filter(like="published").to_dict()
    assert published == {"PF, as published": "6.35", "Var-nPF, as published": "2.91"}


@pytest.mark.slow
def test_eight_filters_look_different_and_their_names_stay_text():
    names = ["$a_1$", "_b", "=1+1", r"\c & 5%", "e|f"]
    outcome = Comparison(SHORT, dict.fromkeys(names, vp.BootstrapPF)).run(2)
    looks = manuscript.looks(list(outcome.filters)).values()
    assert len({each["color"] for each in looks}) == len({each["marker"] for each in looks}) == 8
    fig = manuscript.errors(outcome)
    fig.canvas.draw()
    labels = [text.get_text().strip() for text in fig.axes[1].get_legend().get_texts()]
    assert labels[3:5] == [r"\$a_1\$", "_b"]
    assert "\n'=1+1," in tables.to_csv(outcome.means(["ness"]))
    assert r"\textbackslash{}c \& 5\%" in tables.to_latex(manuscript.table(outcome))


def test_results_are_not_saved_under_later_parameters(monkeypatch):
    outcome = Comparison(SHORT).run(2)
    monkeypatch.setattr(outputs, "current", outputs.Outputs(SHORT, {"seed": 1, "runs": 2}))
    with pytest.raises(ValueError, match="made under other settings"):
        manuscript.show_table(outcome)


@dataclass(frozen=True)
class Biased(vp.EnKF):
    """Its error is least at a = b = 1, and a step in either alone makes it worse."""

    a: float = 0.0
    b: float = 0.0

    def update(self, ensemble, interval, rng):
        if self.a > 1:
            raise RuntimeError("too much")
        updated = super().update(ensemble, interval, rng)
        bias = 10 * (1 - self.a * self.b + abs(self.a - self.b))
        return updated._replace(states=updated.states + bias)


def test_tuning_varies_options_together_on_seeds_of_its_own(monkeypatch):
    seeds = set()
    score = scoring.score

    def spy(*arguments, **options):
        seeds.add(arguments[4])
        return score(*arguments, **options)

    monkeypatch.setattr(scoring, "score", spy)
    grid = {"a": [0, 1, 2], "b": [0, 1]}
    with pytest.warns(tuning.EdgeWarning, match="chose b = 1, at the edge"):
        found = tuning.tune(Biased(5), grid, SHORT.problem(), SHORT.times, runs=2, seed=7)
    assert found.filter == Biased(5, a=1, b=1)
    assert str(found) == "a = 1, b = 1, the best of 6 trials, of which 2 failed"
    assert seeds == {1007}


@pytest.mark.slow
def test_each_filter_with_a_tuned_option_gets_a_row():
    grid = {"regularisation": [1e-6, 10], "subintervals": [1, 2]}
    outcome = Comparison(SHORT, "EnKF", tune=grid).run(4)
    assert {name: each.trials for name, each in outcome.tuned.items()} == {
        "nPF tuned": 2,
        "Var-nPF tuned": 4,
    }
    trials = [SHORT.build(vp.VarNudgedPF, **point) for point in tuning.combinations(grid)]
    best = min(trials, key=lambda each: direct(SHORT.problem(), SHORT.times, each, 2, 1000).mean())
    assert scores(outcome, "Var-nPF tuned") == list(
        direct(SHORT.problem(), SHORT.times, best, 4, 0)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--compare missing.py:A", "there is no file"),
        ("--compare mine.py", "as in mine.py:MyFilter"),
        ("--compare mine.py:Flored", "Did you mean Floored?"),
        ("--compare enkf", "Did you mean EnKF?"),
        ("--compare mine.py:well", "well is no filter"),
        ("--compare broken.py:A", "broken.py, line 2: NameError"),
        ("--compare EnKF EnKF", "two filters are named EnKF"),
        ("--compare mine.py:PF", "two filters are named PF"),
        ("--compare mine.py:Plain", "-p Plain.OPTION VALUE"),
        ("--compare mine.py:Floored -p Floored.flor 1", "Did you mean floor?"),
        ("--compare mine.py:Floored -p Floored.floor high", "must be a number"),
        ("--compare mine.py:Empty --sweep Empty.floor 1,2", "@dataclass"),
        ("--compare -p EnKF.inflation 2", "Add any other with --compare"),
        ("--compare EnKF -p inflation 2", "Name.inflation"),
        ("--compare EnKF --tune EnKF.inflation 1,-1", "EnKF: inflation: expected"),
        ("--compare --tune interval 1,2", "no filter of this comparison has an option"),
        ("--tune rollback 1,2 --tune nPF.rollback 3,4", "tuned twice"),
        ("--tune rollback 1,2 --sweep rollback 3,4", "given twice"),
        ("--compare --problem lorenz95", "Choose lorenz63, lorenz96 or ocean"),
        ("--compare --problem mine.py:Floored", "no vp.Problem"),
        ("--problem lorenz96 -p observed xyz", "observed does not apply"),
        ("--problem mine.py:well -p dt 0.01", "dt does not apply"),
        ("--problem mine.py:well --sweep prior_variance 1,2", "prior_variance does not apply"),
        ("--compare TheObservation --problem mine.py:hidden", "cannot run on this problem"),
        ("--compare TheObservation --sweep observed xyz,x", "cannot run on this problem"),
        ("--compare -p component 3", "from 0 to 2"),
        ("--compare -p PF.n_particles 1e12", "too large for PF"),
        ("--compare --make fig1", "cannot be used with --make"),
        ("--sweep diffusion_scale 1,5;2,5", "decimal commas"),
        ("--sweep diffusion_scale 1,5 2,5", "decimal commas"),
        ("--sweep diffusion_scale 1,5, 2,5", "decimal commas"),
        (
            " ".join(f"--sweep {name} 1,2,3,4,5,6" for name in ("jitter", "rollback", "tolerance"))
            + " --tune pseudo_noise 1,2,3,4,5",
            "1,080 combinations, and the limit is 1,000",
        ),
    ],
)
def test_a_bad_request_is_refused_before_any_work(folder, capsys, arguments, message):
    assert main([*arguments.split(), "--out", "out"]) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "out").exists()


@pytest.mark.slow
def test_a_sweep_runs_every_combination_for_every_filter(capsys):
    flags = "--sweep Floored.floor 0.5,8 --sweep subintervals 1,2,5 --runs 2 --jobs 1 --out out"
    short = "-p interval 0.1 -p final_time 0.2"
    assert main(["--compare", "mine.py:Floored", *flags.split(), *short.split()]) == 0
    assert " left\n" in capsys.readouterr().out
    table = pd.read_csv("out/figures/sweep.csv").query("quantity == 'rmse_analysis'")
    assert list(table)[-4:] == ["low", "high", "Floored.floor", "subintervals"]
    means = table.set_index(["filter", "Floored.floor", "subintervals"])["mean"].sort_index()
    assert len(means["Floored"]) == 6
    for (floor, count), mean in means["Floored"].items():
        each = SHORT.build(userfiles.load("mine.py:Floored"), floor=floor, subintervals=count)
        assert mean == pytest.approx(
            direct(SHORT.problem(), SHORT.times, each, 2, 0).mean(), rel=1e-5
        )


@pytest.mark.slow
def test_a_sweeps_labels_are_true(capsys):
    flags = "--runs 2 --jobs 1 --out out -p final_time 1"
    assert main(["--sweep", "dt", "0.125,0.1250000000000001,1", *flags.split()]) == 0
    assert pd.read_csv("out/figures/sweep.csv", dtype=str)["value"].nunique() == 3
    printed = capsys.readouterr()
    assert "At dt = 1, a step is one interval, 0.5." in printed.out
    assert "warning: at dt = 1:" in printed.err
