"""The assignments' own tests pass the solutions and other valid answers, and catch slips."""

import tomllib
import warnings

import nbformat
import pytest
from nbgrader.utils import is_grade, is_solution
from threadpoolctl import threadpool_limits
from tiny import ROOT

from varnpf_companion.coursework.execution import is_test

SOURCES = {path.stem: path for path in sorted(ROOT.glob("assignments/*/*.ipynb"))}
EDITS = tomllib.loads((ROOT / "tests/mistakes/assignments.toml").read_text("utf-8"))
each_assignment = pytest.mark.parametrize("name", SOURCES)


def cells_of(name):
    return nbformat.read(SOURCES[name], as_version=4).cells


def failed_tests(name, question="", edit=lambda answer: answer):
    """Run the answers, each after `edit`, and name the tests of `question` that then fail."""
    failed, namespace = [], {}
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        for cell in cells_of(name):
            test = cell.metadata.nbgrader.grade_id
            if is_test(cell) and test.startswith(question):
                try:
                    exec(cell.source, namespace)
                except Exception:
                    failed.append(test)
            elif is_solution(cell) and not is_grade(cell):
                exec(edit(cell.source), namespace)
            elif cell.source.startswith(("import", "def step")):  # and none of the experiments
                exec(cell.source, namespace)
    return failed


@pytest.mark.slow
@each_assignment
def test_the_solutions_pass_every_test(name):
    assert failed_tests(name) == []


@each_assignment
def test_an_answer_that_returns_nothing_passes_no_test(name):
    def emptied(answer):
        return answer.replace("### BEGIN SOLUTION", "return None")

    tests = [cell.metadata.nbgrader.grade_id for cell in cells_of(name) if is_test(cell)]
    assert failed_tests(name, edit=emptied) == tests != []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "question", "edit"),
    [(name, key, edit) for name in EDITS for key, edits in EDITS[name].items() for edit in edits],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_slip_costs_points_and_another_valid_answer_does_not(name, question, edit):
    assert sum(edit["right"] in cell.source for cell in cells_of(name) if is_solution(cell)) == 1
    new = edit.get("wrong", edit.get("valid"))
    failed = failed_tests(name, question, lambda answer: answer.replace(edit["right"], new))
    assert f"{question}_hidden" in failed if "wrong" in edit else failed == []


@each_assignment
def test_each_question_has_hidden_tests_and_a_slip_or_else_a_rubric(name):
    graded = {cell.metadata.nbgrader.grade_id: cell for cell in cells_of(name) if is_grade(cell)}
    assert sum(cell.metadata.nbgrader.points for cell in graded.values()) == 40
    for question, cell in graded.items():
        if cell.cell_type == "markdown":
            rubric = cell.source.split("| Rubric | Points |\n|---|--:|\n")[1].splitlines()
            assert sum(int(row.split("|")[-2]) for row in rubric) == cell.metadata.nbgrader.points
        elif is_test(cell) and not question.endswith("_hidden"):
            assert "BEGIN HIDDEN TESTS" in graded[f"{question}_hidden"].source
            assert any("wrong" in edit for edit in EDITS[name][question])
