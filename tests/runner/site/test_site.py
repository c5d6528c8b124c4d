"""The site and the notebooks' sliders, in headless Chromium with its scrollbars showing."""

import contextlib
import io
import itertools
import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import url2pathname

import nbformat
import pytest
from playwright.sync_api import expect, sync_playwright
from tiny import PAPER_FIGURES, PAPER_TABLES, ROOT, drive, write_article, write_notebook

import varnpf as vp
from varnpf_companion.display import sliders
from varnpf_companion.material import find_notebooks
from varnpf_companion.runner.cli import main
from varnpf_companion.runner.destination import Destination
from varnpf_companion.runner.site import build_site, kit

pytestmark = pytest.mark.browser

PHONE = {"width": 390, "height": 740}
LAPTOP = {"width": 1366, "height": 768}
# Wider than any font that a system would choose. A lone "monospace" would also be made smaller.
WIDE_FONT = "article { font-family: monospace, monospace; letter-spacing: 0.1em; }"
AUDIT = Path(__file__).with_name("audit_page.js").read_text("utf-8")
SETTLE = """async () => {
    for (let still = 0, last; still < 10; last = scrollY) {
        await new Promise(requestAnimationFrame);
        still = scrollY === last ? still + 1 : 0;
    }
}"""
LINKS = "links => links.map(link => [link.textContent.replace(/\\s+/g, ' '), link.href])"
SHOWN = """slider => [
    slider.querySelector("output").innerText,
    ...[...slider.querySelectorAll("img")]
        .filter(image => image.checkVisibility({visibilityProperty: true}) && image.naturalWidth)
        .map(image => image.src),
]"""
PATIENTLY = {"timeout": 120_000}
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
NO_GPU = "--disable-gpu"  # without a screen, Chromium would imitate one at great cost

LESSON = r"""# Tricky
See [the next](02_faulty.ipynb), [home](../README.md) and [the article](../article/article.pdf).
The code is in [filters](../varnpf/filters.py#L9) and [show](../varnpf_companion/display/show.py),
but not in [this folder](../varnpf_companion/checks) or [a test](../tests/tiny.py).
See [a table](../figures/ours/t.md), `varnpf/reference.py` and `varnpf/gone.py`.

<table><tr><td>No_heading_and_no_space_0123456789</td><td>No_heading_and_no_space</td></tr></table>

$$\begin{aligned} a_1 &< b_1 \\ c &= \boldsymbol{d} \end{aligned} \tag{3}$$
$$a_1 + a_2 + a_3 + a_4 + a_5 + a_6 + a_7 + a_8 + a_9 = b_1 + b_2 + b_3 + b_4 + b_5 + b_6 \tag{4}$$
Inline, $a_1 + a_2 + a_3 + a_4 + a_5 + a_6 + a_7 + a_8 + a_9 = b_1 + b_2 + b_3 + b_4 + b_5 + b_6$.
<details><summary>Answer for $x$</summary>
It is $x^2$.
</details>"""
FAULTY = r"""# Faulty
A bare \alpha, $\frac{1}$, <a href="gone.html">a link</a>.
$$\frac{a_1 + a_2 + a_3 + a_4 + a_5 + a_6 + a_7 + a_8 + a_9 + b_1 + b_2 + b_3 + b_4 + b_5}{2}$$

<div style="width: 900px"><img src="gone.png"></div>
<div style="overflow: hidden"><table style="width: 900px"><tr><td>Cut</td></tr></table></div>"""
SLIDER = """
    import warnings
    import matplotlib.pyplot as plt
    from varnpf_companion import show
    def draw(slope):
        print("drawn for", slope)
        if slope == 13:
            raise ValueError("refused")
        if slope != 4:
            warnings.warn("steep")
        return plt.figure(figsize=(2, 1)).add_subplot().plot([0, slope])[0].figure
    show.slider(draw, "slope", range(1, 20), 4, "A line")
    """
SLIDER_NOTEBOOK = "notebooks/01_slider.ipynb"
OUTPUTS = r"""
    import pandas as pd
    from varnpf_companion.study.settings import Settings
    show.begin(Settings(n_particles=20), label=label)
    show.text(r"Generated $\beta_1$.")
    show.table(pd.DataFrame({f"column {n}": ["<b>PF</b>"] for n in range(12)}), "ours/t")
    show.table([{"Filter": "PF"}], "table2_monte_carlo")
    print("[2.  2.4]", "A long warning. " * 20, sep="\n")
    """


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program,
            args=[*OFFLINE, NO_GPU],
            ignore_default_args=["--hide-scrollbars"],
        )


@pytest.fixture(scope="module")
def built(browser, tmp_path_factory):
    """The site of the committed notebooks, and the warnings about it."""
    folder = tmp_path_factory.mktemp("site")
    destination = Destination(folder, folder / "figures")
    return destination.html, build_site(ROOT, destination)


@pytest.fixture(scope="module")
def site(built):
    return built[0]


@pytest.fixture(scope="module")
def window(browser):
    """One window for all the tests, with no network. A new one would cost as much as a page."""
    with browser.new_context(offline=True) as context:
        yield context.new_page()


@pytest.fixture
def page(window):
    window.set_viewport_size(LAPTOP)
    return window


def visit(page, path):
    page.goto(path.as_uri())
    page.evaluate("window.siteReady")


def follow(page, link):
    with page.expect_navigation():
        link.click()
    page.evaluate("window.siteReady")


def file_at(address):
    return Path(url2pathname(urlsplit(address).path))


def linked_file(link):
    return file_at(link.evaluate("link => link.href"))


def assert_saves(page, link, file):
    """From disk, a click must save the file, and not show it."""
    with page.expect_download() as saved:
        page.get_by_role("link", name=link).first.click()
    assert saved.value.suggested_filename == file.name
    assert saved.value.path().read_bytes() == file.read_bytes()


def audit(page, path):
    """Return all that is wrong with a page on a phone or on a laptop, and in a wide font."""
    problems = []
    listeners = {
        "requestfailed": lambda request: problems.append(f"not loaded: {request.url}"),
        "pageerror": lambda error: problems.append(f"script error: {error}"),
    }
    for event, listener in listeners.items():
        page.on(event, listener)
    page.set_viewport_size(PHONE)
    visit(page, path)
    problems += [f"{problem} (on a phone)" for problem in page.evaluate(AUDIT)]
    font = page.add_style_tag(content=WIDE_FONT)
    problems += [f"{problem} (on a phone, in a wide font)" for problem in page.evaluate(AUDIT)]
    font.evaluate("style => style.remove()")
    page.set_viewport_size(LAPTOP)
    problems += [f"{problem} (on a laptop)" for problem in page.evaluate(AUDIT)]
    for event, listener in listeners.items():
        page.remove_listener(event, listener)
    return problems


def kinds(problems):
    return {problem.split(":")[0] for problem in problems}


def test_there_is_no_warning(built):
    assert built[1] == []


@pytest.mark.parametrize(
    "name",
    [
        "index",
        "gallery",
        "_modules/varnpf/reference",
        *(f"notebooks/{path.stem}" for path in find_notebooks(ROOT)),
        *(f"docs/{path.stem}" for path in sorted(ROOT.glob("docs/*.md"))),
    ],
)
def test_page_reads_well_offline_at_both_widths(page, site, name):
    assert audit(page, site / f"{name}.html") == []
    if name.startswith("notebooks/"):
        links = page.locator(".notebook-link a:visible").evaluate_all(LINKS)
        files = {text: file_at(address) for text, address in links}
        assert files["Download this notebook"].read_bytes() == (ROOT / f"{name}.ipynb").read_bytes()
        assert files["the course (zip)"] == next(site.glob(f"_downloads/*/{kit.COURSE}"))
        assert files["the package (wheel)"] == next(site.glob(f"_downloads/*/{kit.WHEEL}"))
        assert files["these steps"] == site / "docs/start.html"
        # The lessons' sliders work. After a change to one, run `make notebooks`.
        controls = page.locator(".slider").all()
        assert len(controls) == (ROOT / f"{name}.ipynb").read_text("utf-8").count("show.slider(")
        for slider in controls:
            assert len(set(slide(slider).values())) >= 3


def slide(slider):
    """Move a slider from end to end by its keys, and return the picture at each value."""
    control = slider.locator("input")
    control.press("Home")
    pictures = {}
    for _ in range(int(control.get_attribute("max")) + 1):
        value, picture = slider.evaluate(SHOWN)  # exactly one picture shows, and has loaded
        pictures[value] = picture
        slider.page.keyboard.press("ArrowRight")
    return pictures


def test_the_gallery_has_each_figure_and_table_with_its_files_and_command(page, site):
    visit(page, site / "gallery.html")
    sections = page.locator("article section section").all()
    for section, name in zip(sections, f"{PAPER_FIGURES} {PAPER_TABLES}".split(), strict=True):
        is_figure = name.startswith("fig")
        expect(section.locator("img" if is_figure else "table")).to_be_visible()
        assert len(section.locator("> p").nth(int(is_figure)).inner_text()) > 30  # the caption
        expect(section.locator("pre")).to_have_text(f"varnpf --make {name.split('_')[0]}")
        for label in ("PDF", "PNG") if is_figure else ("CSV", "TeX"):
            served = linked_file(section.get_by_role("link", name=label, exact=True))
            assert served.read_bytes() == (ROOT / f"figures/{name}.{label.lower()}").read_bytes()

    assert_saves(page, "TeX", ROOT / "figures/table1_single_run.tex")
    assert_saves(page, "claims.csv", ROOT / "figures/claims.csv")

    figure = sections[1].locator("img")
    figure.click()
    assert page.locator("dialog img").bounding_box()["width"] > 1.2 * figure.bounding_box()["width"]
    page.keyboard.press("Escape")
    follow(page, sections[1].get_by_role("link", name="The cell that makes it"))
    expect(page.locator(":target + .cell pre")).to_be_in_viewport()
    expect(page.locator(".cell pre", has_text='"fig2_schematic"')).to_be_visible()


def test_the_map_leads_to_an_equations_lines(page, site):
    cases = [
        ("Eq. (9)", "reference.feedback_control", "# eq. (9)"),
        ("Eq. (17)", "reference.R", "R = "),
        ("Eq. (5)", "filters.Filter.update", "def update("),
    ]
    visit(page, site / "docs/paper-map.html")
    addresses = {}
    for row, name, _ in cases:
        link = page.locator("tr", has_text=row).get_by_role("link", name=name, exact=True)
        addresses[name] = link.evaluate("link => link.href")
    for _, name, words in cases:
        page.goto(addresses[name])
        page.evaluate("window.siteReady")
        marked = page.locator(".marked").first
        expect(marked).to_be_in_viewport()
        lines = (ROOT / "varnpf" / f"{name.split('.')[0]}.py").read_text("utf-8").splitlines()
        assert words in lines[int(marked.inner_text()) - 1]


def test_a_link_into_a_notebook_lands_on_its_target(page, site):
    """Each notebook is tried at the last anchor that the site links to."""
    anchors = {}
    for path in sorted(site.rglob("*.html")):
        anchors.update(
            re.findall(r'href="[^"]*\b(\d\d_\w+\.html)#([^"]+)"', path.read_text("utf-8"))
        )
    assert len(anchors) >= 3
    for (name, anchor), size in zip(anchors.items(), itertools.cycle([LAPTOP, PHONE])):
        page.set_viewport_size(size)
        page.goto(f"{(site / 'notebooks' / name).as_uri()}#{anchor}")
        page.evaluate("window.siteReady")
        page.evaluate(SETTLE)
        assert 0 <= page.locator(":target").bounding_box()["y"] < size["height"] / 3, (name, anchor)


def test_the_start_page_saves_both_files_and_marks_its_place_in_the_sidebar(page, site):
    visit(page, site / "docs/start.html")
    for name in (kit.COURSE, kit.WHEEL):
        assert_saves(page, name, next(site.glob(f"_downloads/*/{name}")))
    expect(page.locator(".sidebar-tree .current-page")).to_have_text("Install and start")
    captions = ["Getting started", "The course", "The replication", "Going further"]
    expect(page.locator(".caption")).to_have_text([*captions, "Your own work", "Reference"])


def test_a_notebook_on_a_small_laptop_has_its_links_and_room_for_100_columns(page, site):
    page.set_viewport_size({"width": 1280, "height": 720})
    visit(page, site / "notebooks/10_rare_events.html")
    expect(page.locator(".sidebar-tree .current-page")).to_be_in_viewport()
    assert_saves(page, "Download this notebook", ROOT / "notebooks/10_rare_events.ipynb")
    article = linked_file(page.get_by_role("link", name="The article (PDF)"))
    assert article.read_bytes() == (ROOT / "article/article.pdf").read_bytes()
    source = linked_file(page.get_by_role("link", name="Read the algorithms"))
    assert source == site / "_modules/varnpf/reference.html"
    assert "four_d_var" in source.read_text("utf-8")

    overflow = """code => {
        code.textContent = "x".repeat(100);
        code.style.whiteSpace = "pre";
        return code.scrollWidth - code.clientWidth;
    }"""
    assert page.locator(".cell_input pre:visible").first.evaluate(overflow) == 0


def test_each_card_of_table_1_names_its_filter(page, site):
    page.set_viewport_size(PHONE)
    visit(page, site / "gallery.html")
    cards = page.locator("#table1 table.cards tbody tr").all_inner_texts()
    names = [re.match(r"\s*Filter\s+(\S+)", card)[1] for card in cards]
    assert names == ["nPF"] * (len(names) // 2) + ["Var-nPF"] * (len(names) // 2) != []


def test_a_search_for_a_class_gives_its_reference_first(page, site):
    page.goto((site / "search.html").as_uri() + "?q=VarNudgedPF")
    follow(page, page.locator("#search-results li a").first)
    assert page.url.endswith("docs/api.html#varnpf.VarNudgedPF")
    entry = page.locator("dl:has(> :target)")
    expect(entry).to_contain_text(vp.VarNudgedPF.__doc__.splitlines()[0])
    follow(page, page.locator(":target .viewcode-link"))
    expect(page.locator(":target")).to_contain_text("class VarNudgedPF")
    assert "no title" not in (site / "searchindex.js").read_text("utf-8")


def test_a_partial_run_builds_a_whole_site_and_faults_are_found(page, tmp_path):
    source = tmp_path / "mes leçons"
    path = write_notebook(source, "01_tricky", SLIDER, OUTPUTS, text=LESSON)
    notebook = nbformat.read(path, as_version=4)
    notebook.cells[-1].metadata.tags = ["hide-input", "table2"]
    notebook.cells[1].metadata.tags += ["hide-input"]
    nbformat.write(notebook, path)
    write_article(source, "Unused")
    write_notebook(source, "02_faulty", text=FAULTY)
    (source / "README.md").write_text("# Home\n\n[A lesson](notebooks/01_tricky.ipynb)\n")
    out = tmp_path / "100%s and 5%20"
    run = drive(source, "--only", "1", "-p", "label", "<i>", "--jobs", "1", "--out", out)
    assert run.returncode == 0, run.stderr
    assert "broken link: notebooks/02_faulty.html: gone.html" in run.stderr

    tricky, faulty = sorted(out.glob("html/notebooks/*.html"))
    visit(page, tricky)
    assert "label = &#x27;&lt;i&gt;&#x27;" in tricky.read_text("utf-8")
    article = linked_file(page.get_by_role("link", name="the article", exact=True))
    assert article.read_bytes() == b"the stored article"
    for text, code in [
        ("filters", "BootstrapPF"),
        ("show", "save_figure"),
        ("varnpf/reference.py", "advect"),
    ]:
        link = page.get_by_role("link", name=text, exact=True)
        assert code in linked_file(link).read_text("utf-8")
    expect(page.get_by_role("link", name="a table")).to_have_count(1)
    # The user's notebooks are listed, and the package supplies the start page that the copy lacks.
    entries = ["Overview", "Install and start", "The article (PDF)", "Figures and tables"]
    expect(page.locator(".sidebar-tree a")).to_have_text([*entries, "Tricky", "Faulty"])
    expect(page.locator("article")).to_contain_text("this folder or a test.")
    assert "no title" not in (out / "html/searchindex.js").read_text("utf-8")

    expect(page.locator(".slider output")).to_have_text("4")
    pictures = slide(page.locator(".slider"))
    assert list(pictures) == ["1", "4", "7", "10", "16", "19"]  # 13 is refused
    assert len(set(pictures.values())) == 6
    expect(page.locator("article")).not_to_contain_text("Run this notebook")
    drawn, warning = page.locator(".stream, .stderr").all()
    assert drawn.text_content().strip() == "drawn for 4"
    sizes = "pre => [getComputedStyle(pre).fontSize, pre.scrollWidth - pre.clientWidth]"
    assert warning.locator("pre").evaluate(sizes) == drawn.locator("pre").evaluate(sizes)

    page.reload()  # a browser may put the handle back where it was
    page.evaluate("window.siteReady")
    expect(page.locator(".slider input")).to_have_value("1")
    expect(page.locator(".slider img:visible")).to_have_attribute("src", pictures["4"])
    assert slide(page.locator(".slider")) == pictures

    expect(page.locator("pre", has_text="seed = 0")).to_be_hidden()
    page.get_by_text("Show the parameters").click()
    expect(page.locator("pre", has_text="seed = 0")).to_be_visible()

    expect(page.locator("pre", has_text="show.text")).to_be_hidden()
    expect(page.locator(".varnpf-table").first).to_be_visible()
    assert audit(page, tricky) == []
    expect(page.locator("pre", has_text="show.text")).to_be_visible()

    visit(page, out / "html/gallery.html")
    expect(page.locator(".warning")).to_have_text(
        "Not the paper's settings: n_particles = 20, label = <i>."
    )
    command = "varnpf --make table2 -p n_particles 20 -p label '<i>' --source ."
    expect(page.locator("article pre")).to_contain_text(command)

    assert "results stored with the notebook" in faulty.read_text("utf-8")
    assert kinds(audit(page, faulty)) == {
        "raw LaTeX",
        "bad mathematics",
        "not loaded",
        "no alt text",
        "too wide",
        "clipped formula",
        "formula with a scrollbar",
        "clipped table",
    }


@contextlib.contextmanager
def jupyter(browser, folder, arguments, notebook):
    """Run `jupyter ARGUMENTS` in a folder, and yield a page on which `notebook` is open."""
    token = secrets.token_hex()
    private = {f"JUPYTER_{kind}_DIR": str(folder / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--LabApp.expose_app_in_browser=True",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    server = subprocess.Popen(
        [sys.executable, "-m", "jupyter", *arguments, *options],
        cwd=folder,
        env=os.environ | private | {"JUPYTER_TOKEN": token, "PYTHONPATH": str(ROOT)},
    )
    try:
        deadline = time.monotonic() + 120
        while not list(folder.glob("RUNTIME/jpserver-*-open.html")):
            assert server.poll() is None and time.monotonic() < deadline, "JupyterLab did not start"
            time.sleep(0.2)
        port = json.loads(next(folder.glob("RUNTIME/jpserver-*.json")).read_text())["port"]
        with browser.new_context() as context:
            page = context.new_page()
            page.set_default_timeout(180_000)
            page.goto(f"http://127.0.0.1:{port}/lab/tree/{notebook}?token={token}")
            yield page
    finally:
        server.terminate()
        server.wait(timeout=60)


@pytest.fixture(scope="module")
def lab(browser, tmp_path_factory):
    """JupyterLab in a copy of the course, started by the command that copying prints."""
    folder = tmp_path_factory.mktemp("lab") / "mes leçons"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["--copy-notebooks", str(folder)]) == 0
    arguments = re.search(r"`jupyter (.*?)` there", printed.getvalue())[1].split()
    drawing = """
        import matplotlib.pyplot as plt
        from varnpf_companion import show
        def draw(slope):
            return plt.figure(figsize=(3, 1)).add_subplot().plot([0, slope])[0].figure
        """
    write_notebook(folder, "01_slider", drawing, 'show.slider(draw, "k", range(9), 0, "A line")')
    with jupyter(browser, folder, arguments, SLIDER_NOTEBOOK) as page:
        page.set_viewport_size({"width": 1366, "height": 1200})  # cells out of sight are not drawn
        yield page


def command(lab, name, **arguments):
    call = "([name, given]) => jupyterapp.commands.execute(name, given).then(() => {})"
    lab.evaluate(call, [name, arguments])


def test_a_slider_in_jupyterlab_works_while_its_kernel_lives_and_then_says_so(lab):
    picture = lab.locator(".jp-OutputArea img:visible")
    handle = lab.locator(".noUi-handle:visible")
    note = lab.locator(".jp-OutputArea em:visible", has_text=sliders.STILL)
    session = "window.jupyterapp?.shell.currentWidget?.sessionContext"

    def wait_for_the_kernel():
        lab.wait_for_function(f"{session}?.session?.kernel?.status === 'idle'")

    def assert_moves_to(value):
        handle.wait_for()
        before = picture.get_attribute("src")
        handle.press("ArrowRight")
        expect(picture).to_have_attribute("alt", f"The same figure for k = {value}.", **PATIENTLY)
        assert picture.get_attribute("src") != before
        expect(note).to_have_count(0)

    def assert_is_still():
        expect(note).to_be_visible(**PATIENTLY)
        expect(picture).to_have_attribute("alt", "A line")
        expect(handle).to_have_count(0)
        assert "model not found" not in lab.inner_text("body")

    wait_for_the_kernel()
    command(lab, "notebook:run-all-cells")
    expect(picture).to_have_attribute("alt", "A line", **PATIENTLY)
    assert_moves_to(1)

    command(lab, "docmanager:save")
    lab.reload()
    assert_moves_to(2)

    command(lab, "docmanager:save")
    command(lab, "application:close")
    expect(handle).to_have_count(0)
    command(lab, "docmanager:open", path=SLIDER_NOTEBOOK)
    assert_moves_to(3)

    lab.evaluate(f"{session}.restartKernel()")
    assert_is_still()
    wait_for_the_kernel()
    command(lab, "notebook:run-all-cells")  # as the note advises
    assert_moves_to(1)

    command(lab, "docmanager:save")
    lab.evaluate(f"{session}.shutdown()")
    lab.reload()
    lab.wait_for_function("document.body.textContent.includes('model not found')")
    assert_is_still()


def test_the_lessons_links_work_in_jupyterlab(lab):
    lab.wait_for_function("window.jupyterapp?.shell.currentWidget")
    lesson = "notebooks/01_lorenz63.ipynb"
    command(lab, "docmanager:open", path=lesson, kernelPreference={"shouldStart": False})
    lab.get_by_role("link", name="notation page").click()
    expect(lab.locator(".jp-MarkdownViewer h1")).to_contain_text("Notation", timeout=60_000)
