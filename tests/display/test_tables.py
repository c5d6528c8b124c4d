"""Tables keep their text in every format, and notebooks save only when the driver asks."""

import base64
import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from PIL import Image
from tiny import ROOT

from varnpf_companion.display import show, style, tables

NAMES = [
    "my_filter_2", "A & B", "a|b", "<b>N<10</b>", "=SUM(A1)", "[x](y)", "*50%* #1",
    r"$\alpha$ {~^}", "`a` &amp; --b", "@cell", "-1+cmd",
]  # fmt: skip
AWKWARD = pd.DataFrame({"<filter> | name_": NAMES, "=RMSE": tables.plus_minus(-1.234, 0.04)})
SYMBOLS = "± ≤ ≥ ≈ × − – → ★ ε σ λ Φ Δ é ü ç 10⁻⁶ x₀ ½ µs 漢"

needs_latex = pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext on PATH",
)


def cells_of(html):
    """The text of each cell as a browser would show it."""
    cells = []

    class Cells(HTMLParser):
        def handle_starttag(self, tag, attributes):
            cells.extend([""] * (tag in ("td", "th")))

        def handle_data(self, data):
            if cells:
                cells[-1] += data.strip("\n")

    Cells().feed(html)
    return cells


def compile_latex(folder, *sources):
    """The text of the PDF that pdflatex makes of some tables."""
    body = "\\clearpage\n".join(sources)
    preamble = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    (folder / "t.tex").write_text(preamble + "\n" + body + r"\end{document}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    latex = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert latex.returncode == 0, latex.stdout[-1500:]
    assert "Float too large" not in latex.stdout
    return subprocess.check_output(["pdftotext", "-layout", "t.pdf", "-"], cwd=folder, text=True)


@pytest.fixture
def shown(monkeypatch):
    """The (data, metadata) of all that is displayed."""
    displayed = []
    monkeypatch.setattr(
        show,
        "display",
        lambda data, metadata=None, raw=False: displayed.append((data, metadata)),
    )
    monkeypatch.delenv("VARNPF_FIGURES", raising=False)
    return displayed


def test_estimates_are_formatted():
    assert tables.plus_minus(1.234, 0.041) == "1.23 ± 0.04"
    assert tables.plus_minus(-0.0001, 0.25, digits=3) == "0.000 ± 0.250"
    assert tables.interval(1.23, -1.149, 1.311) == "1.23 [-1.15, 1.31]"


def test_html_and_markdown_keep_text():
    expected = [*AWKWARD.columns, *AWKWARD.to_numpy().ravel()]
    assert cells_of(tables.to_html(AWKWARD)) == expected
    assert cells_of(MarkdownIt().enable("table").render(tables.to_markdown(AWKWARD))) == expected


def test_csv_holds_no_formula():
    header, *rows = csv.reader(io.StringIO(tables.to_csv(AWKWARD)))
    assert header == ["<filter> | name_", "'=RMSE"]
    assert [row[0] for row in rows] == ["'" * (name[0] in "=@-") + name for name in NAMES]
    assert {row[1] for row in rows} == {"-1.23 ± 0.04"}


@pytest.mark.slow
@needs_latex
def test_latex_keeps_text_and_symbols(tmp_path):
    symbols = pd.DataFrame({"sign": SYMBOLS.split()})
    text = compile_latex(tmp_path, tables.to_latex(AWKWARD, "5% & more"), tables.to_latex(symbols))
    for piece in [
        "5% & more",
        "A & B",
        "a|b",
        "<b>N<10</b>",
        "=SUM(A1)",
        "[x](y)",
        "--b",
        "≤",
        "σ",
    ]:
        assert piece.replace(" ", "") in text.replace(" ", "")


@pytest.mark.slow
@needs_latex
def test_stored_tables_compile(tmp_path):
    sources = [path.read_text("utf-8") for path in sorted(ROOT.glob("figures/**/*.tex"))]
    text = compile_latex(tmp_path, *sources)
    assert text.count("\f") == len(sources) >= 3
    assert "[U+" not in text, "a symbol lacks an entry in varnpf_companion/display/tables.py"


def test_a_table_is_saved_in_three_formats_in_its_subfolder(shown, tmp_path, monkeypatch):
    monkeypatch.setenv("VARNPF_FIGURES", str(tmp_path))
    show.table(pd.DataFrame({"rmse": ["1.5"]}), "ours/t")
    saved = {path.name: path.read_text("utf-8") for path in (tmp_path / "ours").iterdir()}
    assert saved.keys() == {"t.csv", "t.md", "t.tex"}
    assert all("1.5" in text for text in [shown[0][0]["text/html"], *saved.values()])


def test_csv_comes_from_the_data(shown, tmp_path, monkeypatch):
    monkeypatch.setenv("VARNPF_FIGURES", str(tmp_path))
    data = pd.DataFrame({"runs": [1234567, 2], "rmse": [1 / 3, None]})
    show.table(AWKWARD, "t", data=data)
    assert (tmp_path / "t.csv").read_text() == "runs,rmse\n1234567,0.333333\n2,\n"


def test_without_a_folder_a_note_says_that_nothing_is_saved(shown, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    show.table(AWKWARD, "t")
    show.figure(Figure(), "Nothing", "f")
    assert ["Not saved" in data.get("text/markdown", "") for data, _ in shown] == [False, True] * 2
    assert list(tmp_path.iterdir()) == []


def test_figure_is_shown_on_white_saved_and_closed(shown, tmp_path, monkeypatch):
    monkeypatch.setenv("VARNPF_FIGURES", str(tmp_path))
    fig, ax = plt.subplots()
    ax.plot([1, 2])
    show.figure(fig, "A rising line", "f")
    ((data, metadata),) = shown
    picture = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))).convert("RGB")
    assert picture.getpixel((0, 0)) == (255, 255, 255)
    assert metadata["image/png"]["alt"] == "A rising line"
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")
    assert Image.open(tmp_path / "f.png").width > picture.width
    assert not plt.fignum_exists(fig.number)


@pytest.mark.parametrize(
    ("label", "family"),
    [
        ("PF 30", "PF"),
        ("nPF printed", "nPF"),
        ("Var-nPF (adjoint)", "Var-nPF"),
        ("Weak Var-nPF 20", "Weak Var-nPF"),
        ("raw observations", "observations"),
    ],
)
def test_a_label_has_its_familys_colour(label, family):
    assert style.colour(label) == style.COLOURS[family]


def test_an_unknown_family_is_refused():
    with pytest.raises(ValueError, match="UKF"):
        style.colour("UKF")


@pytest.mark.parametrize("text", ["-1+2", "-1/2", "+1-2", "-1 (2)", "-2e3-1"])
def test_a_sum_stays_text_in_a_csv_file(text):
    assert tables.to_csv(pd.DataFrame({text: [text]})) == f"'{text}\n'{text}\n"


@pytest.mark.parametrize(
    ("caption", "in_latex"),
    [
        ("Table II: from the star.", "From the star."),
        ("Table I, from 300 runs.", "From 300 runs."),
        ("Table 3. nESS by row.", "nESS by row."),
        ("Table II beside ours.", "Table II beside ours."),
    ],
)
def test_latex_numbers_a_table_itself(caption, in_latex):
    latex = tables.to_latex(pd.DataFrame({"a": [1]}), caption, label="tab:my_own")
    assert f"\\caption{{{in_latex}}}\n\\label{{tab:my_own}}\n" in latex
