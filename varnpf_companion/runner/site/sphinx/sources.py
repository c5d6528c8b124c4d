"""Complete viewcode's pages: one for each module that a link names, and an anchor on each line."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.highlighting import PygmentsBridge


def pages_of_linked_modules(app: Sphinx) -> Iterator[tuple[str, dict[str, Any], str]]:
    """viewcode shows only the modules that have an entry on the API page. Add the others."""
    modules = json.loads(Path(app.srcdir, "modules.json").read_bytes())
    for module, file in modules.items():
        page = f"_modules/{module.replace('.', '/')}"
        if not Path(app.outdir, f"{page}.html").exists():
            code = Path(file).read_text("utf-8")
            body = PygmentsBridge().highlight_block(code, "python", linenos="inline")
            context = {"title": module, "body": f"<h1>Source code for {module}</h1>{body}"}
            yield page, context, "page.html"


def anchor_lines(app: Sphinx, page: str, template: str, context: dict[str, Any], _: Any) -> None:
    """Name the lines L1, L2 and so on, as code hosts do."""
    if page.startswith("_modules/"):
        number = r'<span class="linenos">( *(\d+))</span>'
        context["body"] = re.sub(
            number, r'<span class="linenos" id="L\2">\1</span>', context["body"]
        )


def mend_links_to_entries(
    app: Sphinx, page: str, template: str, context: dict[str, Any], _: Any
) -> None:
    """viewcode takes all of a file's entries for varnpf.NAME if one is. Some are MODULE.NAME."""
    if page.startswith("_modules/"):
        entries = {entry[0] for entry in app.env.get_domain("py").get_objects()}
        module = page.removeprefix("_modules/").replace("/", ".")
        for name in re.findall(r'<div class="viewcode-block" id="([\w.]+)"', context["body"]):
            right = f"varnpf.{name}" if f"varnpf.{name}" in entries else f"{module}.{name}"
            for guess in (f"varnpf.{name}", f"{module}.{name}"):
                context["body"] = context["body"].replace(f'#{guess}"', f'#{right}"')


def setup(app: Sphinx) -> None:
    app.connect("html-collect-pages", pages_of_linked_modules, priority=900)  # after viewcode
    app.connect("html-page-context", anchor_lines)
    app.connect("html-page-context", mend_links_to_entries)
