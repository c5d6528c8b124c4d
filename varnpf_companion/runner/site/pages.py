"""Prepare the site's sources: the README, the docs and the notebooks, and a gallery of them."""

import html
import json
import re
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode

from ... import manifest
from ...material import copy_file, find_notebooks, material_files
from ..destination import Destination
from ..notebook import WIDGET_NOTE, tidy_outputs
from . import gallery, kit
from .groups import ARTICLE, grouped
from .links import START, Linker, titled

_IMAGES = ("image/png", "image/gif", "image/jpeg")
_STORED = "This page shows the results stored with the notebook. Run it to compute them afresh."


def stage_pages(source: Path, destination: Destination, pages: Path) -> list[str]:
    """Fill the folder `pages` with all that Sphinx reads, and return the links to lost code."""
    (pages / "downloads").mkdir(parents=True)
    kit.write_wheel(pages / "downloads")
    kit.write_course(source, pages / "downloads")
    linker = Linker(source, destination, pages)
    names = [file.relative_to(source) for file in material_files(source)]
    docs = [name for name in names if name.parent == Path("docs") and name.suffix == ".md"]
    if START not in docs:  # a copy from before release 0.4 gets the package's
        docs.append(START)
    # Any other Markdown, such as a table, becomes a page only if a link leads to it.
    for name in [*docs, *(name for name in names if name.suffix != ".md")]:
        linker.stage(name)

    notebooks = {path: _choose_file(path, destination) for path in find_notebooks(source)}
    contents = {path: nbformat.read(file, as_version=4) for path, file in notebooks.items()}
    exhibits = gallery.find_exhibits(linker, contents)
    text = gallery.page(exhibits, linker, manifest.read(destination.root))
    (pages / "gallery.md").write_text(text, "utf-8")
    for path, notebook in contents.items():
        copy_file(notebooks[path], pages / "downloads" / path.name)
        anchors = {each.place: each.anchor for each in exhibits if each.notebook == path}
        _adapt_notebook(notebook, Path("notebooks", path.name), anchors, linker)
        _add_note(notebook, is_stored=notebooks[path] == path)
        notebook.nbformat_minor = 5
        for place, cell in enumerate(notebook.cells):  # random ids would defeat the fingerprint
            cell.id = f"cell-{place}"
        (pages / "notebooks" / path.name).write_text(json.dumps(notebook), "utf-8")

    listed = ["index", "gallery", *(f"notebooks/{path.stem}" for path in notebooks)]
    listed += [f"docs/{name.stem}" for name in docs]
    readme = source / "README.md"
    text = linker.adapt(readme.read_text("utf-8") if readme.exists() else "", Path("index.md"))
    if (pages / "CONTRIBUTING.md").exists():
        listed.append("CONTRIBUTING")
    if (pages / ARTICLE).exists():
        listed.append(ARTICLE)
    groups = grouped(listed)
    (pages / "groups.json").write_text(json.dumps(groups), "utf-8")
    text = _below_title(titled(text, "varnpf"), _kit_links("docs/start.md")) + _toctree(groups)
    (pages / "index.md").write_text(text, "utf-8")
    (pages / "modules.json").write_text(json.dumps(linker.modules), "utf-8")
    return linker.broken


def _choose_file(path: Path, destination: Destination) -> Path:
    """The destination's executed copy if it is of the present notebook, or else the stored one.

    So a site is whole after a run of a few notebooks.
    """
    executed = destination.notebooks / path.name
    return executed if executed.exists() and _sources(executed) == _sources(path) else path


def _sources(path: Path) -> list[str]:
    cells = json.loads(path.read_bytes())["cells"]
    own = [cell for cell in cells if "injected-parameters" not in cell["metadata"].get("tags", [])]
    return ["".join(cell["source"]) for cell in own]


def _add_note(notebook: NotebookNode, is_stored: bool) -> None:
    """Say, after the first cell, which results the page shows."""
    changed = html.escape(", ".join(notebook.metadata.get("varnpf", {}).get("changed", [])))
    note = changed and f"These results are not the default run's: <code>{changed}</code>."
    if is_stored:
        note = _STORED
    if note:
        notebook.cells.insert(1, _text_cell(f'<div class="admonition note"><p>{note}</p></div>'))


def _adapt_notebook(
    notebook: NotebookNode, page: Path, anchors: dict[int, str], linker: Linker
) -> None:
    """Rewrite the cells for the site. `anchors` names some of them, by their places."""
    cells = []
    for place, cell in enumerate(notebook.cells):
        if place in anchors:
            cells.append(_text_cell(f'<div class="cell-anchor" id="{anchors[place]}"></div>'))
        if cell.cell_type == "markdown":
            cell.source = linker.adapt(cell.source, page)
        elif cell.cell_type == "code":
            cell.outputs = _adapt_outputs(cell.outputs, page, linker)
            _label_fold(cell)
        cells.append(cell)

    if not cells or cells[0].cell_type != "markdown":
        cells.insert(0, _text_cell(""))
    link = f"{{download}}`Download this notebook </downloads/{page.name}>`"
    link += " · " + linker.adapt("[Read the algorithms' source](../varnpf/reference.py)", page)
    link += "\n\n" + _kit_links("../docs/start.md")
    cells[0].source = _below_title(titled(cells[0].source, page.stem), link)
    notebook.cells = cells


def _kit_links(steps: str) -> str:
    """Offer all that a reader needs to run the notebooks. `steps` is the start page's address."""
    course = f"{{download}}`the course (zip) </downloads/{kit.COURSE}>`"
    wheel = f"{{download}}`the package (wheel) </downloads/{kit.WHEEL}>`"
    return f"To run the notebooks, get {course} and {wheel}, and follow [these steps]({steps})."


def _below_title(text: str, links: str) -> str:
    heading = re.search(r"(?m)^(#+ .*|===+)$", text)
    end = heading.end() if heading else 0
    return f"{text[:end]}\n\n```{{container}} notebook-link\n{links}\n```\n{text[end:]}"


def _label_fold(cell: NotebookNode) -> None:
    """Say what a cell holds, in case it is folded: the parameters, or its opening comment."""
    contents = "the code"
    if comment := re.match(r"# (.+)", cell.source):
        contents = f"the code: {comment[1]}"
    if "parameters" in cell.metadata.get("tags", []):
        contents = "the parameters"
    prompts = {"code_prompt_show": f"Show {contents}", "code_prompt_hide": f"Hide {contents}"}
    cell.metadata.mystnb = prompts | cell.metadata.get("mystnb", {})


def _text_cell(text: str) -> NotebookNode:
    return nbformat.from_dict({"cell_type": "markdown", "metadata": {}, "source": text})


def _adapt_outputs(outputs: list[NotebookNode], page: Path, linker: Linker) -> list[NotebookNode]:
    adapted = []
    has_slider = False
    for output in tidy_outputs(outputs):  # a notebook that was saved in Jupyter is not tidy yet
        data = output.get("data", {})
        if has_slider and data.get("text/markdown") == WIDGET_NOTE:
            has_slider = False
            continue
        if "text/markdown" in data:
            data["text/markdown"] = linker.adapt(data["text/markdown"], page)
        for kind in set(_IMAGES) & set(data):
            # MyST-NB reads alt text per cell, not per output, so give it the finished element.
            element = _image(kind, data[kind], output.metadata.get(kind, {}))
            if "slider" in output.metadata:
                element = _slider(element, output.metadata.slider)
                has_slider = True
            output.data = {"text/html": element}
            output.metadata = {}
        adapted.append(output)
    return adapted


def _image(kind: str, content: str, details: dict[str, Any]) -> str:
    alt = html.escape(details.get("alt", ""))
    width = f' width="{details["width"]}"' if "width" in details else ""
    return f'<img src="data:{kind};base64,{content.strip()}" alt="{alt}"{width}>'


def _slider(first: str, slider: dict[str, Any]) -> str:
    """The frames that `sliders.slider` drew, around its `first` picture. site.js moves them."""
    frames = ""
    for place, frame in enumerate(slider["frames"]):
        is_first = place == slider["start"]
        image = first if is_first else _image("image/webp", frame["webp"], frame)
        value = html.escape(frame["value"])
        frames += f'<div data-value="{value}"{"" if is_first else " hidden"}>{image}</div>'
    limits = f'min="0" max="{len(slider["frames"]) - 1}" value="{slider["start"]}"'
    control = f'<input type="range" {limits} autocomplete="off"><output></output>'
    return (
        f'<div class="slider"><div class="frames">{frames}</div>'
        f"<label><span>{html.escape(slider['label'])}</span>{control}</label></div>"
    )


def _toctree(groups: dict[str, dict[str, str]]) -> str:
    """Make each page's "Next" follow the sidebar."""
    names = [name for group in groups.values() for name in group if name not in ("index", ARTICLE)]
    return "\n".join(["", "```{toctree}", ":hidden:", "", *names, "```", ""])
