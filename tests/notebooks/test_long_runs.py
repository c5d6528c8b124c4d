"""A sample of each table in `figures/long`, computed again.

It uses the problems and the scores of the stored notebooks 9, 10 and 13, and the options that their
tuning chose.
"""

import ast
import functools

import nbformat
import numpy as np
import pandas as pd
import pytest
from tiny import ROOT

import varnpf as vp
from varnpf_companion import rivals
from varnpf_companion.study import trials
from varnpf_companion.study.settings import PAPER

pytestmark = pytest.mark.slow

SAMPLE = [  # a regime, a column, and how many of its truths
    ("Lorenz 63, the paper's", "Var-nPF", 1),
    ("Lorenz 63, the paper's", "nPF tuned", 1),
    ("Lorenz 63, the paper's", "tuned (L)ETKF", 4),
    ("Lorenz 63, the paper's", "Weak Var-nPF", 2),
    ("Lorenz 63, the paper's", "equal cost", 3),
    ("Lorenz 63, Q = 0.01, every 0.25", "Var-nPF tuned", 1),
    ("Lorenz 96, Q = 1, every 0.2", "Var-nPF tuned", 1),
    ("Lorenz 96, Q = 0.01", "tuned (L)ETKF", 1),
    ("Lorenz 96, Q = 0, every 0.05", "Weak Var-nPF", 1),
]


@functools.cache
def definitions(number, *wanted):
    """Run a notebook's imports, functions and `wanted` assignments, and none of its studies."""
    (path,) = ROOT.glob(f"notebooks/{number}_*.ipynb")
    names = {}
    for cell in (cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"):
        for statement in ast.parse(cell.source).body:
            targets = getattr(statement, "targets", [])
            assigned = {getattr(node, "id", "") for each in targets for node in ast.walk(each)}
            defines = isinstance(statement, ast.Import | ast.ImportFrom | ast.FunctionDef)
            if defines or assigned & {*wanted} or "parameters" in cell.metadata.get("tags", []):
                exec(ast.unparse(statement), names)
    return names


def table(name):
    return pd.read_csv(ROOT / f"figures/long/{name}.csv", thousands=",")


def options(text):
    return eval(f"dict({text})", {"inf": np.inf})


def published(name, row, column):
    found = table(name)
    return found.set_index([found.columns[0], "quantity"]).sort_index().loc[row, column]


def assert_agrees(values, stored):
    """Chaos turns another processor's rounding into another run, so allow what chance would."""
    chance = 4 * stored.standard_error * (stored.runs / len(values)) ** 0.5
    assert np.mean(values) == pytest.approx(stored.value, abs=chance)


def long_runs(case, each, truths, **more):
    scoring = {"measure": trials.long_scores, "progress": False}
    return vp.monte_carlo(case.problem, case.times, {"it": each}, truths, 0, **scoring | more)


@pytest.mark.parametrize(("regime", "column", "truths"), SAMPLE)
def test_a_cell_of_the_long_runs_comes_out_again(regime, column, truths):
    notebook = definitions("09", "lorenz63", "regimes")
    case = notebook["regimes"][regime]
    chosen = table("settings").set_index("regime").loc[regime]
    each = {
        "Var-nPF": vp.VarNudgedPF(case.size),
        "nPF tuned": vp.NudgedPF(case.size, **options(chosen["nPF tuned"])),
        "Var-nPF tuned": vp.VarNudgedPF(case.size, **options(chosen["Var-nPF tuned"])),
        "tuned (L)ETKF": vp.EnKF(case.size, **options(chosen["tuned (L)ETKF"])),
        "Weak Var-nPF": vp.WeakVarNudgedPF(case.size),
        "equal cost": notebook["large"](case, int(chosen["size at equal cost"])),
    }[column]
    runs = long_runs(case, each, truths)
    assert_agrees(runs["RMSE"], published("rmse", regime, column))
    cost = published("cost", regime, column)
    assert runs["evaluations"].mean() / 1000 == pytest.approx(cost.value, rel=0.05)


@pytest.mark.parametrize(("errors", "gaps"), [("rmse", "guided"), ("untried", "untried_guided")])
def test_the_paired_differences_are_those_of_the_means(errors, gaps):
    lines = table(gaps).query("quantity.str.startswith('minus')")
    assert len(lines) > 20
    for regime, quantity, value in lines[["regime", "quantity", "value"]].to_numpy():
        first = published(errors, regime, "Var-nPF tuned")
        second = published(errors, regime, quantity.removeprefix("minus "))
        assert value == pytest.approx(first.value - second.value, abs=2e-4)


def test_a_row_of_the_rare_switches_comes_out_again():
    notebook = definitions("10")
    notebook["jobs"] = 1
    case = notebook["well"](0.1)
    twins, _, _ = notebook["truths"](case, 40, 0)
    (chosen,) = table("rare_settings").query("switches.str.contains('well, Q = 0.1:')").iloc
    filters = {
        "PF": vp.BootstrapPF(10),
        "EnKF": vp.EnKF(10, **options(chosen["EnKF"])),
        "Var-nPF tuned": vp.VarNudgedPF(10, **options(chosen["Var-nPF tuned"])),
    }
    scores = {name: notebook["score"](each, case, twins) for name, each in filters.items()}
    # The double well is not chaotic, so the same truths give nearly the same means anywhere.
    for name, found in scores.items():
        for file, column in [("right", "right regime"), ("delay", "delay"), ("brier", "Brier")]:
            stored = published(file, chosen["switches"], name)
            assert found[column].mean() == pytest.approx(stored.value, abs=stored.standard_error)
        cost = published("rare_cost", chosen["switches"], name)
        assert found["cost"].mean() / 1000 == pytest.approx(cost.value, rel=0.02)
    gap = published("rare_gaps", chosen["switches"], "minus EnKF")
    again = scores["Var-nPF tuned"]["Brier"] - scores["EnKF"]["Brier"]
    assert again.mean() == pytest.approx(gap.value, abs=gap.standard_error)


@pytest.mark.parametrize(
    ("name", "kind", "size", "truths"),
    [
        ("4D-Var", rivals.FourDVar, 1, 100),
        ("EnKF", vp.EnKF, 10, 200),
        ("PF tuned", vp.BootstrapPF, 300, 100),
        ("Var-nPF tuned", vp.VarNudgedPF, 10, 20),
    ],
)
def test_a_point_of_error_against_cost_comes_out_again(name, kind, size, truths):
    points = table("error_and_cost").set_index(["problem", "filter", "size"])
    stored = points.loc["The paper's problem", name, size]
    runs = long_runs(trials.lorenz63_case(), kind(size, **options(stored.settings)), truths)
    assert_agrees(runs["RMSE"], stored)
    assert runs["evaluations"].mean() == pytest.approx(stored.evaluations, rel=0.05)


def test_a_row_of_the_distribution_comes_out_again():
    each = PAPER.build(vp.VarNudgedPF, n_particles=100)
    runs = long_runs(trials.lorenz63_case(), each, 25, history="analysis")
    for column, quantity in [("crps", "CRPS"), ("coverage",) * 2, ("spread over error",) * 2]:
        assert_agrees(runs[column], published("distribution", "Var-nPF printed, 100", quantity))


def test_a_claim_about_cost_comes_out_again_and_stands_in_the_ledger():
    def ratio(interval):
        case = trials.lorenz63_case(interval)
        study = vp.monte_carlo(case.problem, case.times, PAPER.filters(), 4, 0, progress=False)
        work = study.groupby("filter")["model_evaluations"].mean()
        return work["Var-nPF"] / work["nPF"]

    claims = table("claims").set_index("id")
    stored = claims.loc["var-scales-with-interval"]
    width = stored.high - stored.low
    assert ratio(1.75) - ratio(0.5) == pytest.approx(stored.ours, abs=1.5 * width)
    ledger = pd.read_csv(ROOT / "figures/claims.csv", index_col="id")
    pd.testing.assert_frame_equal(ledger.loc[claims.index, claims.columns], claims)
