"""Let files be saved from a site that is opened from disk."""

import base64
import json
from pathlib import Path

from sphinx.application import Sphinx

_SHOWN_WELL = (".pdf", ".png")


def write_scripts(app: Sphinx, error: Exception | None) -> None:
    """Beside each file, put a script that hands its bytes to site.js.

    From disk, a browser ignores a link's `download` and shows the raw text. Nor may a page fetch
    the file, but it may load a script.
    """
    for file in sorted(Path(app.outdir).glob("_downloads/*/*")):
        if file.suffix not in _SHOWN_WELL:
            content = base64.b64encode(file.read_bytes()).decode()
            script = f'saveFile({json.dumps(file.name)}, "{content}");\n'
            file.with_name(f"{file.name}.js").write_text(script, "utf-8")


def setup(app: Sphinx) -> None:
    app.connect("build-finished", write_scripts)
