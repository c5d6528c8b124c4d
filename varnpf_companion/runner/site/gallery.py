"""The site's page of the paper's figures and tables, each with its files, cell and command."""

import html
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

from ...material import MAKEABLE, default_source, material_files
from ...study.settings import as_text, listed
from ..parameters import PLACEMENT, read_parameters
from .links import Linker

_TABLES = {"table1": "Table I", "table2": "Table II", "table3": "Table III"}
_FURTHER = {
    "article/article.pdf": "[The article]({}) discusses our results.",
    "figures/claims.csv": "[`claims.csv`]({}) has our verdict on each published number and claim.",
}
_FORMATS = {".pdf": "PDF", ".png": "PNG", ".csv": "CSV", ".tex": "TeX"}


@dataclass
class Exhibit:
    """A figure or a table of the paper, and what the notebook that makes it says of it."""

    tag: str  # such as "fig4"
    name: str  # of its files, such as "fig4_state_x"
    notebook: Path | None = None
    place: int = 0  # of the first cell that makes it
    is_tagged: bool = False  # whether --make can find its cells
    caption: str = ""
    alt: str = ""

    @property
    def title(self) -> str:
        return _TABLES.get(self.tag, self.tag.replace("fig", "Fig. "))

    @property
    def anchor(self) -> str:
        return f"make-{self.tag}"

    def file(self, suffix: str) -> Path:
        return Path("figures", self.name + suffix)


def find_exhibits(linker: Linker, notebooks: dict[Path, NotebookNode]) -> list[Exhibit]:
    """Return those of the paper's figures and tables that were computed or are stored."""
    exhibits = []
    for tag in MAKEABLE:
        pattern = [f"{tag}_*.md" if tag in _TABLES else f"{tag}_*.png"]
        files = material_files(linker.destination.figures, pattern)
        files += material_files(linker.source / "figures", pattern)
        candidates = [_exhibit(tag, file.stem, notebooks) for file in files]
        # A user's own fig1_draft.png may lie beside the file that a notebook makes.
        exhibits += sorted(candidates, key=lambda each: each.notebook is None)[:1]
    return exhibits


def _exhibit(tag: str, name: str, notebooks: dict[Path, NotebookNode]) -> Exhibit:
    for path, notebook in notebooks.items():
        cells = notebook.cells
        for place, cell in enumerate(cells):
            if cell.cell_type != "code" or not _saves(cell, name):
                continue
            exhibit = Exhibit(tag, name, path, place, is_tagged=_is_tagged(cell, tag))
            while exhibit.place and _is_tagged(cells[exhibit.place - 1], tag):
                exhibit.place -= 1
            for output in cell.outputs:
                details = output.get("metadata", {}).get("image/png", {})
                exhibit.alt = details.get("alt", exhibit.alt)
            caption = re.compile(rf"(?s)\*\*{exhibit.title} of the paper\.\*\*\s(.*?)(\n\n|$)")
            for following in cells[place + 1 : place + 2]:
                if found := caption.match(following.source):
                    exhibit.caption = found[1]
            return exhibit
    return Exhibit(tag, name)


def _saves(cell: NotebookNode, name: str) -> bool:
    """Whether a cell saves `name`. In older notebooks only the code says so."""
    labels = [output.get("metadata", {}) for output in cell.outputs]
    is_labelled = any(name in (label.get("figure"), label.get("table")) for label in labels)
    return is_labelled or f'"{name}"' in cell.source


def _is_tagged(cell: NotebookNode, tag: str) -> bool:
    return tag in cell.metadata.get("tags", [])


def page(exhibits: list[Exhibit], linker: Linker, manifest: dict[str, Any]) -> str:
    """Return the gallery as Markdown. `manifest` tells under which values each file was made."""
    parts = ["# Figures and tables"]
    if exhibits:
        parts += [
            "These are our versions of the paper's figures and tables. "
            "Click a figure to enlarge it. The command below each one makes it afresh."
        ]
    else:
        parts += ["None of the paper's figures and tables has been made in this folder."]
    further = [
        text.format(name)
        for name, text in _FURTHER.items()
        if linker.original(Path(name)).is_file()
    ]
    parts += [linker.adapt(" ".join(further), Path("gallery.md"))]
    for exhibit in exhibits:
        parts += _section(exhibit, linker, manifest)
    return "\n\n".join(filter(None, parts)) + "\n"


def _section(exhibit: Exhibit, linker: Linker, manifest: dict[str, Any]) -> list[str]:
    shown = exhibit.file(".md" if exhibit.tag in _TABLES else ".png")
    changed: dict[str, Any] = {}
    note = "This run did not make it. Here is the stored one, from the default run."
    if linker.computed(shown):
        settings, others = _changes(exhibit, shown.name, manifest)
        changed = settings | others
        heading = "Not the paper's settings" if settings else "Not the default run"
        values = html.escape(listed(changed))
        note = f"<b>{heading}:</b> <code>{values}</code>." if changed else ""
    kind = "warning" if changed else "note"
    parts = [f"({exhibit.tag})=\n## {exhibit.title}"]
    parts += [note and f'<div class="admonition {kind}"><p>{note}</p></div>']

    if exhibit.tag in _TABLES:
        parts += [linker.original(shown).read_text("utf-8")]  # it starts with its caption
    else:
        linker.stage(shown)
        alt = html.escape(" ".join((exhibit.alt or exhibit.title).split()))
        parts += [f'<img src="{shown.as_posix()}" alt="{alt}" class="exhibit">']
        # The caption's links lead from its notebook's folder.
        caption = re.sub(r"\]\((?!\w+:|#)", "](notebooks/", exhibit.caption)
        parts += [linker.adapt(caption, Path("gallery.md")) or alt]

    links = []
    for suffix, label in _FORMATS.items():
        if linker.original(exhibit.file(suffix)).is_file():
            linker.stage(exhibit.file(suffix))
            links.append(f"{{download}}`{label} <{exhibit.file(suffix).as_posix()}>`")
    if exhibit.notebook:
        address = html.escape(f"notebooks/{exhibit.notebook.stem}.html#{exhibit.anchor}")
        number = int(exhibit.notebook.stem[:2])
        links.append(f'<a href="{address}">The cell that makes it, in notebook&nbsp;{number}</a>')
    return [
        *parts,
        " · ".join(links),
        f"````shell\n{_command(exhibit, changed, linker.source)}\n````",
    ]


def _changes(
    exhibit: Exhibit, filename: str, manifest: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that were not the paper's when a file was made, and other changed parameters."""
    label = manifest.get("files", {}).get(filename, {})
    values = label
    for run in manifest.get("notebooks", {}).values():
        # A notebook's last run lists all its parameters, but may not be the one that left the file.
        if filename in run["files"]:
            values = run["parameters"] | label
    others = {}
    for parameter in read_parameters(exhibit.notebook) if exhibit.notebook else []:
        value = values.get(parameter.name, parameter.default)
        is_other = not parameter.is_setting and parameter.name not in PLACEMENT
        if is_other and as_text(value) != as_text(parameter.default):
            others[parameter.name] = value
    return label.get("changed_settings", {}), others


def _command(exhibit: Exhibit, changed: dict[str, Any], source: Path) -> str:
    words = ["varnpf", "--paper"]
    if exhibit.is_tagged:
        words = ["varnpf", "--make", exhibit.tag]
    elif exhibit.notebook:
        words = ["varnpf", "--only", exhibit.notebook.stem[:2]]
    for name, value in changed.items():
        words += ["-p", name, as_text(value)]
    if source.resolve() != default_source():
        return f"{shlex.join(words)} --source .  # in the folder that holds notebooks/"
    return shlex.join(words)
