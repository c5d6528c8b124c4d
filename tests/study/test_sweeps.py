"""Sweeps, the paired comparison, and the plot of particles."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import varnpf as vp
from varnpf_companion.display import draw
from varnpf_companion.runner.cli import main
from varnpf_companion.study import sweeps
from varnpf_companion.study.estimates import paired_comparison


def test_a_paired_difference_has_the_interval_of_the_paired_t_test():
    rng = np.random.default_rng(0)
    a = rng.normal(size=8)
    b = a + rng.normal(1, 0.1, size=8)
    study = pd.DataFrame(
        {"filter": np.repeat(["a", "b"], 8), "run": [*range(8)] * 2, "x": [*a, *b]}
    )
    shuffled = study.iloc[[0, *rng.permutation(np.arange(1, 16))]]
    found = paired_comparison(shuffled, "x").set_index("filter")
    assert list(found.index) == ["a", "b", "b - a"]
    expected = stats.ttest_rel(b, a).confidence_interval()
    assert found.loc["b - a", ["low", "high"]].tolist() == pytest.approx(list(expected))


@pytest.mark.slow
def test_the_command_sweeps_as_monte_carlo_does_and_resumes(tmp_path, request):
    flags = f"-p final_time 0.4 -p n_particles 4 --runs 3 --seed 7 --jobs 1 --out {tmp_path}"
    command = ["--sweep", "interval", "0.2,", "0.4", *flags.split()]
    assert main(command) == 0
    table = pd.read_csv(tmp_path / "figures/sweep.csv")
    assert list(table) == ["setting", "value", "filter", "quantity", "mean", "low", "high"]
    assert set(table["filter"]) == {*sweeps.FILTERS, *sweeps.DIFFERENCES}

    means = table.set_index(["value", "filter", "quantity"])["mean"]
    filters = {"PF": vp.BootstrapPF(4), "Var-nPF": vp.VarNudgedPF(4, sensitivity="printed")}
    for value, times in [(0.2, [0.2, 0.4]), (0.4, [0.4])]:
        direct = vp.monte_carlo(vp.paper_problem(), times, filters, 3, 7, progress=False)
        pf, guided = direct.groupby("filter")["rmse_norm"].mean()
        assert means[value, "PF", "rmse_norm"] == pytest.approx(pf, rel=1e-5)
        assert means[value, "Var-nPF - PF", "rmse_norm"] == pytest.approx(guided - pf, rel=1e-5)
    assert "n\\_particles = 4" in (tmp_path / "figures/sweep.md").read_text("utf-8")
    assert (tmp_path / "figures/sweep.pdf").read_bytes().startswith(b"%PDF")
    changed = json.loads((tmp_path / "manifest.json").read_bytes())["changed_settings"]
    assert changed == {"n_particles": 4, "interval": [0.2, 0.4], "final_time": 0.4}

    # The rows hold their seconds, so only rows that were reused give the same files.
    def kept_rows():
        return {path.name: path.read_bytes() for path in tmp_path.glob("runs/*")}

    request.getfixturevalue("no_pictures")
    (tmp_path / "runs/another-study.csv").write_text("hours of work")
    before = kept_rows()
    assert main(command) == 0
    assert kept_rows() == before
    assert main([*command, "--fresh"]) == 0
    assert [name for name in before if kept_rows()[name] == before[name]] == ["another-study.csv"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "values"), [("observed", ["x", "xz"]), ("initial_condition", ["7", (1, 2, 20)])]
)
def test_values_without_an_order_are_plotted_by_name(setting, values):
    short = sweeps.Settings(interval=0.1, final_time=0.1)
    results = sweeps.sweep(setting, values, short, runs=2)
    ax = sweeps.plot(results).axes[-1]
    labels = [label.get_text().replace("\n", " ") for label in ax.get_xticklabels()]
    assert labels == list(map(str, values))
    places = {line.get_transform().transform((0, 0))[0] for line in ax.lines[:3]}
    assert len(places) == 3  # or one interval would hide the others
    sweeps.plt.close(ax.figure)


@pytest.mark.slow
def test_a_sweep_says_so_if_its_runs_differ_in_length(tmp_path, capsys, no_pictures):
    flags = f"-p final_time 0.3 --runs 2 --jobs 1 --out {tmp_path}"
    assert main(["--sweep", "interval", "0.1,0.2", *flags.split()]) == 0
    assert "the runs last from 0.2 to 0.3" in capsys.readouterr().out


def test_three_bare_numbers_in_a_sweep_get_the_fix(capsys):
    assert main(["--sweep", "initial_condition", "1,2,20"]) == 2
    assert "in brackets" in capsys.readouterr().err


def test_particles_are_drawn_on_the_given_axes_and_broken_at_observations():
    problem = vp.paper_problem()
    observations = vp.simulate(problem, [0.05, 0.1], 0).observations
    result = vp.BootstrapPF(3).run(problem, observations, 0, history=True)
    ax = Figure().subplots()
    assert draw.particles(result, 2, ax, c="red", lw=2) is ax
    z = np.transpose([line.get_ydata() for line in ax.lines])
    assert np.isnan(z[6]).all()
    assert np.array_equal(np.delete(z, 6, axis=0), result.history.particles[:, :, 2])
    with pytest.raises(ValueError, match="history=True"):
        draw.particles(vp.BootstrapPF(3).run(problem, observations, 0, history="analysis"))
