"""Format numbers for tables, and tables as HTML, Markdown, LaTeX and CSV.

Headers, cells and captions are plain text in every format: nothing in them is read as markup,
mathematics or a spreadsheet formula. Write symbols in Unicode (±, ≤, ε).
"""

import html
import re
import unicodedata

import pandas as pd

_NUMERIC = re.compile(r"[-+−<>≤≥≈]? ?\d[-+−–\d\s.,±\[\]()%×e/]*(?: ?(?:s|ms|µs|min))?")
# A number, alone or with its uncertainty or its unit. None of these is a sum to a spreadsheet.
_NUMBER = r"[-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?%?"
_QUANTITY = re.compile(rf"{_NUMBER}(?: ± {_NUMBER}| \[{_NUMBER}, {_NUMBER}\])?(?: (?:[mµ]?s|min))?")
# With the first letter after it, unless that starts a name such as nPF.
_TABLE_NUMBER = re.compile(r"^Table (?:[IVX]+|\d+)[:.,] ((?:[a-z](?=[a-z]*\b))?)")
_LONG_CELL = 28  # characters; a longer cell of words may wrap

_LATEX_TEXT = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    # At the start of a row, these would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
    **{sign: sign for sign in "–—‘’“”…†‡ßøØæÆłŁ°§"},
}
_LATEX_MATHS = {
    "±": r"\pm", "×": r"\times", "−": "-", "·": r"\cdot", "≤": r"\leq", "≥": r"\geq",
    "≈": r"\approx", "≠": r"\neq", "∞": r"\infty", "→": r"\rightarrow", "←": r"\leftarrow",
    "↑": r"\uparrow", "↓": r"\downarrow", "√": r"\surd", "∇": r"\nabla", "∂": r"\partial",
    "‖": r"\|", "′": "'", "★": r"\star", "⋆": r"\star", "☆": r"\star", "∗": r"\ast",
    "✓": r"\surd", "∈": r"\in", "∑": r"\Sigma", "½": "1/2", "µ": r"\mu", "ε": r"\varepsilon",
    "ϵ": r"\epsilon", "ϕ": r"\phi", "φ": r"\varphi", "λ": r"\lambda", "Λ": r"\Lambda",
    **{sign: "\\" + unicodedata.name(sign).split()[-1].lower() for sign in "αβγδζηθικμνξπρστυχψω"},
    **{sign: "\\" + unicodedata.name(sign).split()[-1].title() for sign in "ΓΔΘΞΠΣΥΦΨΩ"},
}  # fmt: skip


def plus_minus(mean: float, standard_error: float, digits: int = 2) -> str:
    """Format a Monte Carlo estimate with its standard error: "1.23 ± 0.04"."""
    return f"{mean:z.{digits}f} ± {standard_error:.{digits}f}"


def interval(value: float, low: float, high: float, digits: int = 2) -> str:
    """Format a Monte Carlo estimate with its 95% interval: "1.23 [1.15, 1.31]"."""
    return f"{value:z.{digits}f} [{low:z.{digits}f}, {high:z.{digits}f}]"


def to_html(frame: pd.DataFrame, caption: str = "") -> str:
    """Return a table that scrolls sideways when the page is too narrow for it."""
    header, *body = _rows(frame)
    sides = ["right" if numeric else "left" for numeric in _numeric_columns(frame)]

    def row(cells: list[str], tag: str) -> str:
        parts = []
        for text, side in zip(cells, sides, strict=True):
            style = f"text-align:{side}"
            if len(text) > _LONG_CELL:
                style += ";min-width:14em"
            elif tag == "td":
                style += ";white-space:nowrap"
            parts.append(f'<{tag} style="{style}">{html.escape(text)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    return "\n".join(
        [
            '<div class="varnpf-table tex2jax_ignore mathjax_ignore">',
            *([f"<p>{html.escape(caption)}</p>"] if caption else []),
            '<div style="overflow-x:auto" tabindex="0"><table style="table-layout:auto">',
            f"<thead>{row(header, 'th')}</thead><tbody>",
            *(row(cells, "td") for cells in body),
            "</tbody></table></div></div>",
        ]
    )


def to_markdown(frame: pd.DataFrame, caption: str = "") -> str:
    """Return a pipe table, below its caption."""
    header, *body = ([_escape_markdown(text) for text in cells] for cells in _rows(frame))
    rule = ["--:" if numeric else ":--" for numeric in _numeric_columns(frame)]
    table = "".join(f"| {' | '.join(cells)} |\n" for cells in [header, rule, *body])
    return f"{_escape_markdown(_text(caption))}\n\n{table}" if caption else table


def to_latex(frame: pd.DataFrame, caption: str = "", *, label: str | None = None) -> str:
    """Return a ``table`` environment for pdflatex, shrunk to the line width if it is wider.

    LaTeX numbers its tables itself, so a caption loses an opening such as "Table II:". A `label`,
    such as "tab:compare", is for references to the table, and needs a caption.
    """
    if label is not None and not (caption and re.fullmatch(r"[\w:./-]+", label, re.ASCII)):
        raise ValueError(f"label must be a name such as tab:mine, with a caption, got {label!r}.")
    caption = _TABLE_NUMBER.sub(lambda opening: opening[1].upper(), _text(caption))
    header, *body = (" & ".join(map(_escape_latex, cells)) + r" \\" for cells in _rows(frame))
    sides = "".join("r" if numeric else "l" for numeric in _numeric_columns(frame))
    lines = [
        r"% Needs \usepackage{booktabs,graphicx}",
        r"\begin{table}",
        r"\centering",
        *([rf"\caption{{{_escape_latex(caption)}}}"] if caption else []),
        *([rf"\label{{{label}}}"] if label else []),
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{sides}}}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def to_csv(frame: pd.DataFrame) -> str:
    """Return comma-separated values, with floats to six significant digits."""
    safe = frame.map(_escape_csv)
    header = [as_cell(name) for name in frame.columns]
    return safe.to_csv(index=False, header=header, float_format="%.6g", lineterminator="\n")


def as_cell(value: object) -> str:
    """Return a name as one line of text that a spreadsheet will not evaluate."""
    return str(_escape_csv(_text(value)))


def _text(value: object) -> str:
    """One line of text for a cell or a header. A missing value is blank."""
    if isinstance(value, tuple):  # a header with several levels
        return " ".join(filter(None, map(_text, value)))
    return "" if pd.isna(value) is True else " ".join(str(value).split())


def _rows(frame: pd.DataFrame) -> list[list[str]]:
    """The header and the body, as text."""
    rows = [frame.columns, *frame.itertuples(index=False, name=None)]
    return [[_text(value) for value in row] for row in rows]


def _numeric_columns(frame: pd.DataFrame) -> list[bool]:
    """For each column, whether most of its filled cells are numbers, which align to the right."""
    numeric = []
    for _, *cells in zip(*_rows(frame), strict=True):
        filled = [text for text in cells if len(text) > 1 or text.isdigit()]
        numeric.append(2 * sum(bool(_NUMERIC.fullmatch(text)) for text in filled) > len(filled))
    return numeric


def _escape_markdown(text: str) -> str:
    # A bracket starts a link only when a parenthesis follows it, so intervals stay readable.
    return re.sub(r"[\\`*_<>|&$~#]|(?<=\])\(", r"\\\g<0>", text)


def _escape_latex(text: str) -> str:
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    escaped = re.sub(r"(?<![^\s}(])-(?=\d)", "$-$", escaped)  # a minus sign, not a hyphen
    return re.sub(r"-(?=-)", "-{}", escaped)


def _latex_character(character: str) -> str:
    if character in _LATEX_TEXT:
        return _LATEX_TEXT[character]
    if character in _LATEX_MATHS:
        return rf"\ensuremath{{{_LATEX_MATHS[character]}}}"
    if character.isascii():
        return character
    plain = unicodedata.normalize("NFKD", character)
    for form, command in [("<super>", "textsuperscript"), ("<sub>", "textsubscript")]:
        if unicodedata.decomposition(character).startswith(form):
            return rf"\{command}{{{_escape_latex(plain)}}}"
    accents = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327",
                       "`'^~=.\"rvc", strict=True))  # fmt: skip
    if len(plain) == 2 and plain[0].isascii() and plain[1] in accents:
        return rf"\{accents[plain[1]]}{{{plain[0]}}}"
    # pdflatex stops at a character that it has no glyph for, so give the code point instead.
    return f"{{[}}U+{ord(character):04X}]"


def _escape_csv(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would evaluate."""
    if not isinstance(value, str):
        return value
    is_formula = len(value) > 1 and value.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + value if is_formula and not _QUANTITY.fullmatch(value) else value
