"""Find the links of a built site that lead nowhere. Links to other sites are not followed."""

import functools
import html
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

# A page's text holds no bare <, so whatever this finds is in a tag.
_ADDRESS = re.compile(
    r"""<(?:a|img|link|script)\s(?:[^<>]*?\s)?(?:href|src)=(?:"(?!data:)([^"]*)"|'([^']*)')"""
)
_ANCHOR = re.compile(r"""\s(?:id|name)=["']([^"']*)""")


def broken_links(site: Path) -> list[str]:
    """Return "page: address" for each link to a file or an anchor that the site lacks."""

    @functools.cache
    def anchors(page: Path) -> set[str]:
        return set(map(html.unescape, _ANCHOR.findall(page.read_text("utf-8", "replace"))))

    @functools.cache
    def find(folder: Path, name: str) -> Path | None:
        target = (folder / name).resolve()
        return target if target.is_relative_to(site) and target.is_file() else None

    broken = []
    for page in sorted(site.rglob("*.html")):
        if page.relative_to(site).parts[0] in ("_static", "_downloads"):
            continue
        found = _ADDRESS.findall(page.read_text("utf-8"))
        for address in dict.fromkeys(html.unescape("".join(groups)) for groups in found):
            if re.match(r"[a-zA-Z][\w+.-]*:|//", address):
                continue
            link = urlsplit(address)
            target = find(page.parent, unquote(link.path) or page.name)
            anchor = unquote(link.fragment)
            if not target or (
                anchor and target.suffix == ".html" and anchor not in anchors(target)
            ):
                # MyST turns a link to a missing file into one to an anchor of that name.
                broken.append(f"{page.relative_to(site).as_posix()}: {address.removeprefix('#')}")
    return broken
