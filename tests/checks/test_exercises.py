"""The exercises, read from the lessons themselves; see varnpf_companion.checks.feedback."""

import contextlib
import io
import re
import tomllib

import matplotlib
import nbformat
import pytest
from threadpoolctl import threadpool_limits
from tiny import ROOT

from varnpf_companion.checks.feedback import CORRECT, UNSOLVED, WRONG
from varnpf_companion.display import show, sliders
from varnpf_companion.runner.cli import main

HEADING = re.compile(r"^### Exercise (\d+\.\d+) \((derive|code|explore)\)", re.MULTILINE)
HIDDEN = re.compile(r"<details>.*?</details>", re.DOTALL)
PYTHON = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
CHECK = re.compile(r"^(?:checks\.)?(check_\w+)\(.*\)\Z", re.MULTILINE)


@pytest.fixture(params=["01", "02", "03", "04", "05", "06"])
def lesson(request):
    (path,) = ROOT.glob(f"notebooks/{request.param}_*.ipynb")
    return path


@pytest.fixture(scope="module")
def copy_without_answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("course")
    assert main(["--copy-notebooks", str(folder), "--no-answers"]) == 0
    assert not list(folder.rglob("1_particles*"))
    return folder


def cells_of(lesson):
    return nbformat.read(lesson, as_version=4).cells


def hidden_code(cell):
    return [code for answer in HIDDEN.findall(cell.source) for code in PYTHON.findall(answer)]


def printed(code, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, namespace)
    return output.getvalue()


def test_each_kind_of_exercise_is_set_and_answered(lesson):
    _, *parts = HEADING.split("\n".join(cell.source for cell in cells_of(lesson)))
    numbers, kinds, bodies = parts[0::3], parts[1::3], parts[2::3]
    assert set(kinds) == {"derive", "code", "explore"}
    assert numbers == [f"{int(lesson.name[:2])}.{i + 1}" for i in range(len(numbers))]
    for number, kind, body in zip(numbers, kinds, bodies, strict=True):
        assert "<summary>Answer</summary>" in body, f"Exercise {number} has no hidden answer"
        if kind == "code":
            assert re.search(r"(?m)^(checks\.)?check_\w+\(", body), (
                f"Exercise {number} has no check"
            )


def test_a_copy_without_answers_loses_them_and_nothing_else(lesson, copy_without_answers):
    whole = cells_of(lesson)
    answers = [cell for cell in whole if "<details>" in cell.source]
    assert answers and all(HIDDEN.fullmatch(cell.source) for cell in answers)
    copied = cells_of(copy_without_answers / "notebooks" / lesson.name)
    assert copied == [cell for cell in whole if cell not in answers]


@pytest.mark.slow
def test_checks_accept_the_answers_and_reject_mistakes(lesson, monkeypatch):
    monkeypatch.delenv("VARNPF_FIGURES", raising=False)
    # Rendering is most of a quick run's cost, and nbval does it anyway.
    for module in (show, sliders):
        monkeypatch.setattr(module, "figure_output", lambda fig, alt: ({"text/plain": alt}, {}))
    matplotlib.use("agg")
    mistakes = tomllib.loads((ROOT / "tests/mistakes" / f"{lesson.stem}.toml").read_text("utf-8"))
    cells, namespace = cells_of(lesson), {"__name__": "__main__"}
    last = max(i for i, cell in enumerate(cells) if hidden_code(cell))
    with matplotlib.rc_context(), threadpool_limits(1):
        for i, cell in enumerate(cells[: last + 1]):
            if cell.cell_type == "markdown":
                for code in hidden_code(cell):
                    printed(code, namespace)
                continue
            output = printed(cell.source, namespace)
            if "parameters" in cell.metadata.get("tags", []):
                namespace.update(quick=True, jobs=1)
            if call := CHECK.search(cell.source.rstrip()):
                assert output.startswith(UNSOLVED), f"{call[1]} on the stub: {output}"
                (answer,) = hidden_code(cells[i + 1])
                try_answer(answer, call[0], mistakes.pop(call[1]), namespace)
    assert not mistakes, "these checks are in no exercise"


def fixed(function):
    values = []

    def first_value(*arguments):
        values.append(values[0] if values else function(*arguments))
        return values[0]

    return first_value


def try_answer(answer, call, mistakes, namespace):
    assert {"wrong", "valid"} <= {key for mistake in mistakes for key in mistake}
    for mistake in mistakes:
        assert mistake["right"] in answer
        edit = mistake.get("wrong", mistake.get("valid"))
        output = printed(f"{answer.replace(mistake['right'], edit)}\n{call}", dict(namespace))
        assert output.startswith(WRONG if "wrong" in mistake else CORRECT), f"{edit}: {output}"
        assert mistake.get("feedback", "") in output
    # A hard-coded answer: the value that the check's first message gives away, for every input.
    name = re.search(r"\((\w+)\)", call)[1]
    output = printed(f"{answer}\n{name} = fixed({name})\n{call}", namespace | {"fixed": fixed})
    assert output.startswith(WRONG), f"{call} accepts a hard-coded answer"
    output = printed(f"{answer}\n{call}", dict(namespace))
    assert output.startswith(CORRECT), f"{call} rejects the answer: {output}"
