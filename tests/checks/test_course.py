"""The lessons' machinery: feedback, the display of source, sliders, and the pieces."""

import ast
import inspect
import textwrap

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.linalg import expm

import varnpf as vp
from varnpf_companion import pieces
from varnpf_companion.checks.feedback import (
    CORRECT,
    UNSOLVED,
    WRONG,
    exercise,
    expect,
    expect_tuple,
)
from varnpf_companion.display import show, sliders


@exercise
def check_doubled(doubled):
    x = np.array([1.0, 3.0])
    expect(doubled(x), 2 * x, "two numbers", {"That is the square.": x**2})
    return "Doubled."


def unsolved(x):
    raise NotImplementedError


@pytest.mark.parametrize(
    ("answer", "verdict", "feedback"),
    [
        (lambda x: list(x + x), CORRECT, "Doubled."),
        (unsolved, UNSOLVED, "Replace"),
        (lambda x: x**2, WRONG, "That is the square."),
        (lambda x: 3 * x, WRONG, "expected [2. 6.] but got [3. 9.]"),
        (lambda x: x * np.nan, WRONG, "nan"),
        (lambda x: 2 * x[None], WRONG, "expected shape (2,) but got shape (1, 2)"),
        (lambda x: None, WRONG, "`return` missing"),
        (lambda x: "six", WRONG, "got a str"),
        (lambda x: x[5], WRONG, "raised IndexError"),
        (lambda x: expect_tuple(x, "a", "b"), WRONG, "`return a, b`"),
    ],
)
def test_a_check_explains_and_never_raises(answer, verdict, feedback, capsys):
    check_doubled(answer)
    output = capsys.readouterr().out
    assert output.startswith(verdict)
    assert feedback in output


@pytest.mark.parametrize(
    "function", [vp.nudging.grad_phi, vp.nudging.log_radon_nikodym, vp.Filter.forecast]
)
def test_shown_source_is_the_real_code_with_a_short_docstring(function):
    (shown,) = ast.parse(show.abridged_source(function)).body
    (real,) = ast.parse(textwrap.dedent(inspect.getsource(function))).body
    assert shown.name == function.__name__
    assert ast.get_docstring(shown) == function.__doc__.splitlines()[0]
    assert list(map(ast.dump, shown.body[1:])) == list(map(ast.dump, real.body[1:]))


def test_a_slider_replaces_its_figure_or_says_why_it_cannot(monkeypatch):
    def draw(size):
        fig = Figure((1, 1))
        fig.text(0.5, 0.5, str(6 // size))
        return fig

    shown = []
    widgets = []
    monkeypatch.setattr(sliders.ipywidgets.Widget, "_widget_construction_callback", widgets.append)
    monkeypatch.setattr(sliders, "display", lambda output, **_: shown.append(output))
    show.slider(draw, "<size>", [0, 1, 2, 3], start=2, alt='A "digit".')
    (picture,) = (each for each in widgets if isinstance(each, sliders.ipywidgets.HTML))
    first = picture.value
    assert shown[1]["image/png"] in first and 'alt="A &quot;digit&quot;."' in first
    shown[-1].value = 3
    assert shown[1]["image/png"] not in picture.value and "&lt;size&gt; = 3" in picture.value
    shown[-1].value = 0
    assert picture.value.startswith("No figure for &lt;size&gt; = 0: ZeroDivisionError")
    shown[-1].value = 2
    assert picture.value == first


def test_a_slider_refuses_a_start_that_it_cannot_show():
    with pytest.raises(ValueError, match="start must be one of"):
        show.slider(Figure, "size", [1, 2], start=3, alt="Nothing.")


def test_flow_adds_each_kick_after_its_step():
    rng = np.random.default_rng(0)
    states, kicks = rng.normal(0, 5, (4, 3)), rng.normal(0, 0.1, (10, 4, 3))
    path = pieces.flow(states, 0.1, kicks)
    for kick, packaged in zip(kicks, path[1:], strict=True):
        states = pieces.rk4(pieces.lorenz, states, 0.01) + kick
        assert packaged == pytest.approx(states)


def test_the_4dvar_pieces_match_the_formulas_of_a_linear_model():
    A, H, noise = np.array([[0.0, 1.0], [-2.0, -0.3]]), np.array([[1.0, 0.5]]), 0.7
    mean, B, y = np.array([1.0, -1.0]), np.array([[1.0, 0.4], [0.4, 2.0]]), np.array([3.0])
    model = vp.Model(vp.models.linear_map(A), diffusion=0.0)
    problem, C = vp.Problem(model, vp.Observer(noise, H), [0, 0], 1.0), H @ expm(A)
    miss = C @ mean - y

    cost, gradient = pieces.observation_term(problem, y, 100)(mean)
    assert cost == pytest.approx(0.5 * miss @ miss / noise)
    assert gradient == pytest.approx(C.T @ miss / noise)
    start = mean - B @ C.T @ np.linalg.solve(C @ B @ C.T + noise, miss)
    assert pieces.best_path(problem, mean, B, y, 100)[0] == pytest.approx(start, abs=1e-4)
