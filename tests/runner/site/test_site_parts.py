"""What the site does without a browser: its links, its rebuilding, and where formulae break."""

import re
import zipfile
from pathlib import Path

import pytest
from tiny import ROOT, snapshot, write_notebook

from varnpf_companion.errors import RunError
from varnpf_companion.material import copy_material, find_notebooks
from varnpf_companion.runner import site
from varnpf_companion.runner.destination import Destination
from varnpf_companion.runner.site import code_links, groups, kit
from varnpf_companion.runner.site.link_check import broken_links
from varnpf_companion.runner.site.links import START, Linker, is_clone
from varnpf_companion.runner.site.sphinx import equations

BROKEN = """# Home
[A page](docs/gone.md), [a heading](notebooks/01_one.ipynb#nowhere), ![a picture](gone.png),
[a file](tests/gone.py) and [`reference.gone`](varnpf/reference.py)."""


@pytest.mark.slow
def test_a_clone_is_rebuilt_only_after_a_change_and_never_with_a_broken_link(tmp_path, monkeypatch):
    source = tmp_path / "clone"
    write_notebook(source, "01_one")
    (source / "docs").mkdir()
    (source / "docs/start.md").write_text("# Start")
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


def unzipped(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_the_zip_is_a_copy_but_for_an_instructors_solutions(tmp_path):
    copy = tmp_path / "copy"
    copy_material(ROOT, copy, answers=False)
    expected = {path.relative_to(copy).as_posix(): data for path, data in snapshot(copy).items()}
    work = copy / "notebooks/work"
    (work / "instructor/1").mkdir(parents=True)
    (work / "instructor/1/1.ipynb").write_text("a solution")
    (work / "nbgrader_config.py").touch()
    kit.write_course(copy, tmp_path)
    assert unzipped(tmp_path / kit.COURSE) == expected
    assert "notebooks/data/nile.csv" in expected


@pytest.mark.slow
def test_the_sites_wheel_has_no_solutions(tmp_path):
    """tests/test_packaging.py shows that it is the project's wheel in all else."""
    kit.write_wheel(tmp_path)
    files = unzipped(tmp_path / kit.WHEEL)
    notebooks = {name: data for name, data in files.items() if name.endswith(".ipynb")}
    assert len(notebooks) == len(find_notebooks(ROOT))
    mark = b"BEGIN SOLUTION"
    assert mark in (ROOT / "assignments/1_particles/1_particles.ipynb").read_bytes()
    assert [name for name, data in notebooks.items() if mark in data] == []


def test_the_start_page_names_this_release_even_in_an_older_copy(tmp_path):
    text = (ROOT / "docs/start.md").read_text("utf-8")
    assert set(re.findall(r"[\w.-]+\.whl", text)) == {kit.WHEEL}
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/start.md").write_text("# Start\npip install varnpf-0.0.1-py3-none-any.whl")
    pages = tmp_path / "pages"
    Linker(tmp_path, Destination(tmp_path, tmp_path / "figures"), pages).stage(START)
    assert (pages / START).read_text().endswith(f"pip install {kit.WHEEL}")


def test_every_page_of_every_release_has_a_group_and_a_users_page_is_their_own_work():
    ours = {f"docs/{path.stem}" for path in ROOT.glob("docs/*.md")}
    released = ROOT / "tests/released"
    for source in (ROOT, released, released / "copy_0.2", released / "copy_0.3"):
        ours |= {f"notebooks/{path.stem}" for path in find_notebooks(source)}
    theirs = ["notebooks/01_mine", "docs/notes"]
    grouped = groups.grouped([*ours, *theirs])
    titles = {page: title for group in grouped.values() for page, title in group.items()}
    assert sum(map(len, grouped.values())) == len(titles) == len(ours) + len(theirs)
    assert [page for page in titles if not titles[page]] == theirs, "add it to groups.GROUPS"
    assert list(grouped["Your own work"])[-2:] == theirs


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
