"""Make Markdown that was written for a code host and for Jupyter work on the site."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from ...material import copy_file, default_source
from ..destination import Destination
from . import code_links, kit

START = Path("docs/start.md")

# Code and mathematics come first in the pattern, so that nothing in them is taken for a link.
_LINK = re.compile(
    r"(?s:```.*?```|\$\$.*?\$\$)|"
    r"`(?P<file>(?:varnpf|varnpf_companion|figures)/[\w/]+\.(?:py|csv))`|`[^`\n]*`|\$[^$\n]*\$|"
    r"(?P<image>!?)\[(?P<text>(?:[^\[\]]|\[[^\[\]]*\])*)\]\((?P<path>[^():#\s]+)(?P<anchor>#[^)]*)?\)"
)
# The start of what `show.source` displays.
_LISTING = re.compile(r"(?s)```python\n# (?P<file>[\w/]+\.py): (?P<name>[\w.]+)\n.*```")
_RENAMED = {Path("README.md"): "index.md", Path("figures"): "gallery.md"}


def is_clone(source: Path) -> bool:
    """Whether `source` has every file that its pages link to, as a copy or a wheel has not."""
    return (source / "pyproject.toml").exists() and (source / "varnpf_companion").is_dir()


@dataclass
class Linker:
    """Rewrites links, and copies the files that they lead to into the folder `pages`."""

    source: Path
    destination: Destination
    pages: Path
    #: The modules that need a page of source, with their files.
    modules: dict[str, str] = field(default_factory=dict)
    #: Links to code that is no longer there. Other broken links are found in the built site.
    broken: list[str] = field(default_factory=list)

    def computed(self, name: Path) -> Path | None:
        """Return the destination's own version of a figure, a table or the article."""
        file = self.destination.figures.parent / name
        is_output = (
            file.is_relative_to(self.destination.figures) or file == self.destination.article
        )
        return file if is_output and file.is_file() else None

    def original(self, name: Path) -> Path:
        """Return the file that the site shows for a path of the repository."""
        if name == START and not (self.source / name).exists():
            return default_source() / name
        return code_links.installed(name) or self.computed(name) or self.source / name

    def stage(self, name: Path) -> None:
        """Copy a file among the pages, unless it is there. Markdown becomes a page with a title."""
        target = self.pages / name
        if target.exists():
            return
        copy_file(self.original(name), target)
        if name.suffix == ".md":
            text = target.read_text("utf-8")
            if name == Path("docs/api.md"):
                text = code_links.with_api_entries(text)
            if name == START:
                text = _with_kit(text)
            target.write_text(titled(self.adapt(text, name), name.as_posix()), "utf-8")

    def adapt(self, text: str, page: Path) -> str:
        """Return a page's text with links and hidden answers that work on the site."""
        text = _LINK.sub(lambda mention: self._link_mention(mention, page), text)
        text = _with_link_to_listed_code(text, page)
        text = _LINK.sub(lambda link: self._link(link, page) if link["path"] else link[0], text)
        # Jupyter finds mathematics anywhere. MyST needs blank lines between it and any HTML.
        text = re.sub(r"(?s)<summary>.*?</summary>", _summary, text)
        return re.sub(r"(?<!`)</details>", "\n\n</details>\n", text)

    def _link_mention(self, mention: re.Match[str], page: Path) -> str:
        """A file of code or of results that the text names becomes a link."""
        if mention["file"] and self.original(Path(mention["file"])).is_file():
            return f"[{mention[0]}]({_to_root(page)}{mention['file']})"
        return mention[0]

    def _link(self, link: re.Match[str], page: Path) -> str:
        name = Path(os.path.normpath(page.parent / unquote(link["path"])))
        if name.is_absolute() or name.parts[:1] == ("..",):
            return link[0]
        if name in _RENAMED:
            return f"[{link['text']}]({_to_root(page)}{_RENAMED[name]}{link['anchor'] or ''})"
        original = self.original(name)
        if not original.is_file():
            # A folder has no page, and only a clone has every file: there the link is a fault.
            return link[0] if is_clone(self.source) and not original.is_dir() else link["text"]
        if name.suffix == ".py" and code_links.installed(name):
            return self._link_to_code(link, name, page)
        self.stage(name)
        if name.suffix in (".md", ".ipynb"):
            return link[0]
        return f"{link['image']}[{link['text']}]({link['path']})"  # only a page has anchors

    def _link_to_code(self, link: re.Match[str], file: Path, page: Path) -> str:
        module = code_links.module_of(file)
        self.modules[module] = str(self.original(file))
        lines = link["anchor"] or ""
        if name := code_links.name_in_file(link["text"], file):
            row = link.string[: link.start()].rpartition("\n")[2]
            equation = re.match(r"\| Eq\. \((\d+)\)", row)
            lines = code_links.lines_address(file, name, equation[1] if equation else None) or ""
            if not lines and is_clone(self.source):
                self.broken.append(f"{page.as_posix()}: {file.as_posix()} has no {name}")
        address = f"{_to_root(page)}_modules/{module.replace('.', '/')}.html{lines}"
        return f'<a href="{address}">{link["text"]}</a>'


def titled(text: str, title: str) -> str:
    """Return Markdown that has a heading. Sphinx would call its page "no title"."""
    has_heading = re.search(r"(?m)^(#+ |===+$)", text)
    return text if has_heading else f"# `{title}`\n\n{text}"


def _with_kit(text: str) -> str:
    """Offer the two files where the start page names them. A copy may name an older wheel."""
    text = re.sub(r"varnpf-[\w.]+-py3-none-any\.whl", kit.WHEEL, text)
    for name in (kit.COURSE, kit.WHEEL):
        text = text.replace(f"`{name}`", f"{{download}}`{name} </downloads/{name}>`")
    return text


def _with_link_to_listed_code(text: str, page: Path) -> str:
    """Follow a function's listing with a link to its lines, if its file still has it."""
    listing = _LISTING.fullmatch(text)
    if not listing or not code_links.lines_address(Path(listing["file"]), listing["name"], None):
        return text
    link = f"[`{listing['name']}`]({_to_root(page)}{listing['file']})"
    return f"{text}\n\n<small>See {link} in its file.</small>"


def _to_root(page: Path) -> str:
    return "../" * len(page.parent.parts)


def _summary(match: re.Match[str]) -> str:
    title = re.sub(r"\$([^$]+)\$", r'<span class="math">\\(\1\\)</span>', match[0])
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", title) + "\n\n"
