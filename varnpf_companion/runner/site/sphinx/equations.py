r"""Let formulae break over lines where a typesetter would, which MathJax 3 cannot do itself.

A displayed equation is set twice: as it was written, and in pieces that flow like words. site.js
shows the pieces where the whole does not fit. The best break is between statements (at \qquad or
a new row), the next best at a relation, then at a plus or a minus, and last between factors.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from docutils import nodes
from sphinx.application import Sphinx

GAPS = {r"\quad", r"\qquad"}
RELATIONS = {"=", "<", ">", r"\approx", r"\propto", r"\sim", r"\le", r"\leq", r"\ge", r"\geq"}
OPERATORS = {"+", "-", r"\times"}

# \left and \right make one token with their delimiter, which need have no partner.
_TOKEN = re.compile(r"(?s)(?:(?P<sized>\\left|\\right)\b\s*)?(?:\\[a-zA-Z]+|\\.|\S)")
_GROUPS = {"{": 1, "}": -1, r"\begin": 1, r"\end": -1, r"\left": 1, r"\right": -1}
_BRACKETS = {"(": 1, ")": -1, "[": 1, "]": -1, r"\{": 1, r"\}": -1, r"\langle": 1, r"\rangle": -1}
_BEFORE_A_SIGN = {"", "^", "_", ",", ":", r"\not", *GAPS, *RELATIONS, *OPERATORS}
_REACH_FAR = {"&", r"\\", "%", r"\over", r"\choose", r"\color", r"\rm", r"\bf", r"\displaystyle"}
_TAG = re.compile(r"\\tag\{([^{}]*)\}")
_ROWS = re.compile(r"(?s)\\begin\{(aligned|gathered|split)\}((?:(?!\\end\{\1).)*)\\end\{\1\}")
_SHORT = 20  # characters of TeX, which are not worth a line of their own


def outer_tokens(tex: str) -> Iterator[re.Match[str]]:
    """Yield the tokens that lie in no group, bracket or pair of bars."""
    groups = 0
    brackets = 0
    is_in_bars = False
    for token in _TOKEN.finditer(tex):
        groups += _GROUPS.get(token["sized"] or token[0], 0)
        brackets += _BRACKETS.get(token[0], 0)
        if groups == brackets == 0:
            is_in_bars ^= token[0] in ("|", r"\|")
            if not is_in_bars:
                yield token


def split_at(tex: str, separators: Collection[str]) -> list[str]:
    """Split at the outer `separators`, and drop them."""
    pieces = []
    start = 0
    for token in outer_tokens(tex):
        if token[0] in separators:
            pieces.append(tex[start : token.start()])
            start = token.end()
    return [*pieces, tex[start:]]


def break_at(tex: str, signs: Collection[str], after: bool = False) -> list[str]:
    """Split before, or `after`, each outer sign that has two operands. {} keeps the spacing."""
    tokens = list(outer_tokens(tex))
    if any(token[0] in _REACH_FAR for token in tokens):
        return [tex]
    cuts = [0]
    previous = ""
    for token in tokens:
        has_script = tex[token.end() :].lstrip()[:1] in ("^", "_", "")
        is_binary = token[0] in signs and previous not in _BEFORE_A_SIGN and not has_script
        # In running text the piece before the break shares its line, so it may be short.
        if is_binary and (len(tex) if after else token.start() - cuts[-1]) > _SHORT:
            cuts.append(token.end() if after else token.start())
        previous = token[0]
    pieces = [tex[start:end] for start, end in pairwise([*cuts, None])]
    if after:
        return [piece + "{}" for piece in pieces[:-1]] + pieces[-1:]
    return pieces[:1] + ["{}" + piece for piece in pieces[1:]]


def factors(tex: str) -> list[str]:
    """Split a long product before each large bracket that holds no function's argument."""
    cuts = [0]
    previous = ""
    for token in outer_tokens(tex):
        if token[0] in _REACH_FAR:
            return [tex]
        is_bracket = tex.startswith((r"\big(", r"\Big(", r"\left("), token.start())
        if is_bracket and previous in ("}", ")") and token.start() - cuts[-1] > 2 * _SHORT:
            cuts.append(token.start())
        previous = token[0]
    return [tex[start:end] for start, end in pairwise([*cuts, None])]


def statements(tex: str) -> list[str]:
    """Split an equation into the statements that stand side by side, or in rows."""
    rows = _ROWS.fullmatch(tex.strip())
    if not rows:
        return split_at(tex, GAPS)
    columns: dict[int, list[str]] = {}  # `aligned` pairs its cells, and is read downwards
    for row in split_at(rows[2], {r"\\"}):
        cells = split_at(re.sub(r"^\[[^]]*\]", "", row), {"&"})  # without a row's extra space
        for column in range(0, len(cells), 2):
            columns.setdefault(column, []).append("{}".join(cells[column : column + 2]))
    found = [split_at(cell, GAPS) for column in columns.values() for cell in column]
    return [statement for each in found for statement in each if statement.strip("{} \n")]


def in_pieces(tex: str) -> nodes.container:
    """Return a displayed equation as nested boxes, so that the outer breaks are taken first."""
    equation = nodes.container(classes=["in-pieces"])
    for statement in statements(_TAG.sub("", tex)):
        sides = []
        for side in break_at(statement, RELATIONS):
            terms = [_term(term) for term in break_at(side, OPERATORS)]
            sides.append(_box("side", terms))
        equation += _box("statement", sides)
    if tag := _TAG.search(tex):
        equation += _box("tag", [_formula(rf"\text{{({tag[1]})}}")])
    return equation


def set_displayed(app: Sphinx, document: nodes.document) -> None:
    for equation in list(document.findall(nodes.math_block)):
        tex = equation.astext()
        both = nodes.container(classes=["equation"])
        equation.parent.replace(equation, both)
        both += equation
        if not (equation.get("no-wrap") or equation.get("nowrap")):
            # Sphinx would wrap it in `split`, inside which \tag is an error.
            equation[:] = [nodes.Text(rf"\[{tex}\]")]
            equation["no-wrap"] = equation["nowrap"] = True
            both += in_pieces(tex)


def set_inline(app: Sphinx, document: nodes.document) -> None:
    """Let a long formula break after a sign, but never part one from its punctuation."""
    for formula in list(document.findall(nodes.math)):
        pieces = break_at(formula.astext(), RELATIONS | OPERATORS, after=True)
        words = [_box("unbroken", [_formula(piece)]) for piece in pieces]
        parent = formula.parent
        place = parent.index(formula)
        if place and isinstance(parent[place - 1], nodes.Text):
            before = parent[place - 1].astext()
            rest = before.rstrip('(["')
            parent[place - 1] = nodes.Text(rest)
            words[0].insert(0, nodes.Text(before[len(rest) :]))
        if place + 1 < len(parent) and isinstance(parent[place + 1], nodes.Text):
            after = parent[place + 1].astext()
            rest = after.lstrip(".,;:!?)]'\"-")
            parent[place + 1] = nodes.Text(rest)
            words[-1] += nodes.Text(after.removesuffix(rest))
        parent.replace(formula, words)


def _term(tex: str) -> nodes.inline:
    return _box("term", [_formula(rf"\displaystyle {factor}") for factor in factors(tex)])


def _box(kind: str, contents: Sequence[nodes.Node]) -> nodes.inline:
    return nodes.inline("", "", *contents, classes=[kind])


def _formula(tex: str) -> nodes.math:
    return nodes.math(tex, tex)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", set_inline, priority=900)  # once the titles have been collected
    app.connect("doctree-read", set_displayed, priority=901)
