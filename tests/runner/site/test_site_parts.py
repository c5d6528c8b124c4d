"""What the site does without a browser: its links, its rebuilding, and where formulae break."""

import re
from pathlib import Path

import pytest
from tiny import ROOT, snapshot, write_notebook

from varnpf_companion.errors import RunError
from varnpf_companion.material import copy_material
from varnpf_companion.runner import site
from varnpf_companion.runner.destination import Destination
from varnpf_companion.runner.site import code_links
from varnpf_companion.runner.site.link_check import broken_links
from varnpf_companion.runner.site.links import Linker, is_clone
from varnpf_companion.runner.site.sphinx import equations

BROKEN = """# Home
[A page](docs/gone.md), [a heading](notebooks/01_one.ipynb#nowhere), ![a picture](gone.png),
[a file](tests/gone.py) and [`reference.gone`](varnpf/reference.py)."""


@pytest.mark.slow
def test_a_clone_is_rebuilt_only_after_a_change_and_never_with_a_broken_link(tmp_path, monkeypatch):
    source = tmp_path / "clone"
    write_notebook(source, "01_one")
    (source / "pyproject.toml").touch()
    (source / "varnpf_companion").mkdir()
    destination = Destination(tmp_path, tmp_path / "figures")
    assert site.build_site(source, destination) == []
    before = snapshot(destination.html)

    with monkeypatch.context() as patch:
        patch.setattr(site, "_run_sphinx", lambda *_: 1 / 0)
        assert site.build_site(source, destination) == []
        (destination.html / "index.html").unlink()
        with pytest.raises(ZeroDivisionError):  # a damaged site is built again
            site.build_site(source, destination)
    (destination.html / "index.html").write_bytes(before[destination.html / "index.html"])

    (source / "README.md").write_text(BROKEN)
    with pytest.raises(RunError, match="broken links") as error:
        site.build_site(source, destination)
    for name in ("docs/gone", "#nowhere", "gone.png", "tests/gone.py", "reference.py has no gone"):
        assert name in str(error.value)
    assert snapshot(destination.html) == before


def test_a_copy_has_what_it_links_to_but_no_package_and_no_solutions(tmp_path):
    copy_material(ROOT, tmp_path)
    dead = []
    for page in [*tmp_path.rglob("*.md"), *tmp_path.rglob("*.ipynb")]:
        text = re.sub(r"``.*?``", "", page.read_text("utf-8"))
        links = re.findall(r"\]\(([\w./-]+)(?:#[^)]*)?\)", text)
        dead += [f"{page.name}: {link}" for link in links if not (page.parent / link).exists()]
    assert dead == []
    reference = "varnpf/reference.py"
    assert (tmp_path / reference).read_bytes() == (ROOT / reference).read_bytes()
    assert not list(tmp_path.rglob("__init__.py"))
    assert not (tmp_path / "assignments").exists() and not is_clone(tmp_path)


def test_the_link_check_follows_files_and_anchors(tmp_path):
    good = ["a%20b.html#%C3%A9", "a b.html?mark=3", "#", "https://example.org/x", "mailto:x"]
    bad = ["a b.html#e", "gone.html", "../outside.html", "."]
    (tmp_path / "index.html").write_text("".join(f'<a id="x" href="{a}">' for a in good + bad))
    (tmp_path / "a b.html").write_text('<p id="é">', "utf-8")
    assert broken_links(tmp_path) == [f"index.html: {address}" for address in bad]


def test_a_link_to_code_follows_its_lines(tmp_path, monkeypatch):
    monkeypatch.setitem(code_links.PACKAGES, "varnpf", tmp_path)
    code = "class A:\n    @property\n    def b(self):\n        c = 1  # eq. (1)\n        return c\n"
    file = Path("varnpf/m.py")
    (tmp_path / "m.py").write_text(code)
    assert code_links.name_in_file("`m.A.b`", file) == "A.b"
    assert code_links.lines_address(file, "A.b", "11") == "?mark=2-5#L2"
    (tmp_path / "m.py").write_text("\n" * 10 + code)
    assert code_links.lines_address(file, "A.b", "1") == "?mark=14#L12"
    assert code_links.lines_address(file, "b", "1") is None


def test_a_listing_links_to_its_lines_unless_its_function_has_gone(tmp_path):
    linker = Linker(ROOT, Destination(tmp_path, tmp_path / "figures"), tmp_path)
    listing = "```python\n# varnpf/reference.py: {}\npass\n```"
    page = Path("notebooks/01_one.ipynb")
    adapted = linker.adapt(listing.format("four_d_var"), page)
    line = int(re.search(r'"../_modules/varnpf/reference.html\S*#L(\d+)"', adapted)[1])
    lines = (ROOT / "varnpf/reference.py").read_text("utf-8").splitlines()
    assert lines[line - 1].startswith("def four_d_var(")
    assert linker.adapt(listing.format("gone"), page) == listing.format("gone")
    assert linker.broken == []


def test_each_equation_of_the_map_links_to_the_reference_and_the_engine():
    rows = re.findall(r"(?m)^\| Eq\..*", (ROOT / "docs/paper-map.md").read_text("utf-8"))
    assert len(rows) == 17
    for row in rows:
        files = set(re.findall(r"`\]\(\.\./varnpf/([\w/]+)\.py\)", row))
        assert files > {"reference"}, row


LONG = "x" * 20


@pytest.mark.parametrize(
    "inner",
    [
        r"(a + b)",
        r"\frac{a + b}{2}",
        r"\left. a + b \right|",
        "|a - b|",
        r"\langle a + b \rangle",
    ],
)
def test_a_formula_breaks_only_outside_groups_and_brackets(inner):
    pieces = equations.break_at(f"{LONG}{inner} + c", equations.OPERATORS)
    assert pieces == [f"{LONG}{inner} ", "{}+ c"]


@pytest.mark.parametrize(
    "tex", [f"{LONG} = -b", f"{LONG}^-b", rf"{LONG} + b \over 2", rf"\bf {LONG} + b"]
)
def test_a_break_never_changes_the_meaning(tex):
    assert equations.break_at(tex, equations.OPERATORS) == [tex]


def test_two_columns_of_equations_are_read_downwards():
    tex = r"\begin{aligned} a&=1, & c&=3, \\[2pt] b&=2, & d&=4. \end{aligned}"
    statements = [re.sub(r"[{} ]", "", each) for each in equations.statements(tex)]
    assert statements == ["a=1,", "b=2,", "c=3,", "d=4."]


def test_a_product_breaks_between_factors_but_not_after_a_function():
    first = LONG * 3 + "B^{-1}"
    assert equations.factors(first + r"\big(y\big)") == [first, r"\big(y\big)"]
    assert len(equations.factors(first + r"\exp\big(y\big)")) == 1
