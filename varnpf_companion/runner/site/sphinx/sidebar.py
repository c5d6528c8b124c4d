"""Fill the sidebar from groups.json. Sphinx's own could not list the article, which is no page."""

import html
import json
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

from ..groups import ARTICLE


def fill_sidebar(app: Sphinx, page: str, template: str, context: dict[str, Any], _: Any) -> None:
    """Give templates/sidebar/navigation.html its entries."""

    def address(name: str) -> str:
        if name == ARTICLE:
            file = next(Path(app.outdir).glob("_downloads/*/article.pdf"))
            return context["pathto"](file.relative_to(app.outdir).as_posix(), resource=True)
        return context["pathto"](name)

    groups = json.loads(Path(app.srcdir, "groups.json").read_bytes())
    context["groups"] = {
        caption: [
            (address(name), title or html.escape(app.env.titles[name].astext()), name == page)
            for name, title in titles.items()
        ]
        for caption, titles in groups.items()
    }
    del context["toctree"]  # or the theme makes its own tree too, in a tenth of the build's time


def setup(app: Sphinx) -> None:
    app.connect("html-page-context", fill_sidebar, priority=100)  # before the theme
