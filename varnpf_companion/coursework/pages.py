"""Write a page of feedback for each student, and a page of all the answers to each question."""

import functools
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup
from nbformat import NotebookNode
from nbgrader.utils import is_solution

from ..manifest import write_atomically
from . import markup
from .course import safe_name
from .execution import first_error, is_test, without_paths
from .hand_ins import typed_text
from .ledger import read_stored
from .questions import Question, explain
from .results import Result, Row

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
    undefined=jinja2.StrictUndefined,
)
_TEMPLATES.filters |= {"inline": markup.inline, "code": markup.code, "with_code": markup.with_code}
_TEMPLATES.filters["markdown"] = functools.partial(markup.markdown, is_trusted=True)  # the marker's
_TEMPLATES.filters["number"] = "{:g}".format
_TEMPLATES.globals["code_style"] = Markup(markup.CODE_STYLE)


def write_pages(
    out: Path, results: list[Result], doubles: list[Result], show_hidden_tests: bool
) -> int:
    """Write all the pages, remove those of `doubles`, and count the pages of written answers."""
    for result in doubles:
        _feedback_path(out, result).unlink(missing_ok=True)
    written = defaultdict(list)
    for result in results:
        _write(_feedback_path(out, result), feedback_page(result, show_hidden_tests))
        for row in result.rows:
            if not is_test(row.cell):
                written[result.assignment, row.name].append(row)
    for (assignment, name), rows in written.items():
        source = out / "instructor" / safe_name(assignment) / f"{rows[0].result.name}.ipynb"
        others = [other for each, other in written if each == assignment and other != name]
        page = _answers_page(rows, read_stored(source).cells if source.exists() else [], others)
        _write(out / "written" / assignment / f"{name}.html", page)
    return len(written)


def feedback_page(result: Result, show_hidden_tests: bool) -> str:
    """Return a student's page. Its cells are the sheet's, which hold no solution or rubric."""
    by_question: dict[int, list[Row]] = defaultdict(list)
    for row in result.rows:
        by_question[id(row.question)].append(row)
    tests = result.graded if show_hidden_tests else result.sheet
    questions = [_question(rows, tests.cells) for rows in by_question.values()]
    opening = [result.sheet.cells[i].source for row in result.rows[:1] for i in row.question.prompt]
    heading = re.match(r"\s*# +(.+)", "\n".join(opening))
    return _TEMPLATES.get_template("feedback.html").render(
        result=result,
        title=heading[1] if heading else result.assignment,
        questions=questions,
        is_provisional=bool(result.entry.waiting) or any(row.check for row in result.rows),
    )


def _question(rows: list[Row], tests: list[NotebookNode]) -> dict[str, Any]:
    result = rows[0].result
    question = rows[0].question
    cells = [result.sheet.cells[index] for index in question.work]
    names = [cell.metadata.nbgrader.grade_id for cell in cells if is_solution(cell)]
    boxes = [result.comments[name] for name in names]
    unlisted = [box for box in boxes if all(box is not row.box for row in rows)]
    comments = [*(row.comment for row in rows), *(box.manual_comment for box in unlisted)]
    # nbgrader leaves a comment of its own on an answer that is as it was on the sheet.
    is_blank = bool(boxes) and all(box.auto_comment for box in boxes)
    is_blank = is_blank and not (result.problem or question.added)
    return {
        "title": question.title,
        "text": question.text,
        "points": sum(row.points or 0 for row in rows),
        "possible": sum(row.possible for row in rows),
        "is_marked": all(row.points is not None for row in rows),
        "is_provisional": any(row.check for row in rows),
        "cause": _cause(rows, is_blank),
        "comments": [comment for comment in comments if comment],
        "work": [] if is_blank and len(cells) == len(boxes) else list(map(_cell, cells)),
        "tests": [(row, tests[row.index].source) for row in rows if is_test(row.cell)],
    }


def _cause(rows: list[Row], is_blank: bool) -> str:
    """The first cause of a lost mark. A mark given by hand has its comment instead."""
    lost = [row for row in rows if row.points is not None and row.points < row.possible]
    lost = [row for row in lost if row.grade.manual_score is None]
    if lost and not rows[0].result.entry.copy:
        return "Nothing was handed in."
    if lost and is_blank:
        return "There is no answer."
    for row in lost:
        if first_error(row.cell):
            return explain(row.result.graded.cells, row.question, row.index)
    return ""


def _answers_page(rows: list[Row], solutions: list[NotebookNode], others: list[str]) -> str:
    first = rows[0]
    named = {cell.metadata.get("nbgrader", {}).get("grade_id"): cell for cell in solutions}
    return _TEMPLATES.get_template("answers.html").render(
        first=first,
        others=others,
        rubric=_cell(named[first.name], is_trusted=True) if first.name in named else "",
        answers=[(row, _answer(row), _printed(row.result, row.question)) for row in rows],
    )


def _answer(row: Row) -> list[Markup]:
    """The student's cells of a question, each with its output."""
    if row.automatic == 0 and len(row.question.work) <= 1:
        return []
    cells = [row.result.graded.cells[index] for index in row.question.work]
    return [part for cell in cells for part in (_cell(cell), *_outputs(cell))]


def _printed(result: Result, question: Question) -> list[Markup]:
    """What the lecturer's cells of a question gave with the student's functions."""
    cells = [result.graded.cells[index] for index in question.cells if index not in question.work]
    return [output for cell in cells for output in _outputs(cell) if result.entry.copy]


def _cell(cell: NotebookNode, is_trusted: bool = False) -> Markup:
    if cell.cell_type == "code":
        return markup.code(cell.source)
    return markup.markdown(typed_text(cell), cell.get("attachments"), is_trusted=is_trusted)


def _outputs(cell: NotebookNode) -> list[Markup]:
    parts = []
    for output in cell.get("outputs", []):
        data = output.get("data", {})
        if "image/png" in data:
            parts.append(markup.picture("image/png", data["image/png"], "A figure of this cell"))
        else:
            is_error = output.output_type == "error"
            text = first_error(cell) if is_error else output.get("text", data.get("text/plain", ""))
            parts.append(Markup('<pre class="output">{}</pre>').format(without_paths(text)))
    return parts


def _feedback_path(out: Path, result: Result) -> Path:
    return out / "feedback" / result.student.key / result.assignment / f"{result.name}.html"


def _write(path: Path, page: str) -> None:
    write_atomically(path, page.encode(errors="replace"))
