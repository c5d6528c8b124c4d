"""Sphinx's settings for the site."""

import gc
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).parents[4]))  # document this code, whatever is installed

# Two savings, for the process that builds the site. It keeps nearly all that it makes, so looking
# for garbage is futile. And nbformat would load a parser of web addresses that it never uses.
gc.disable()
sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]

project = html_title = "varnpf"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "varnpf_companion.runner.site.sphinx.downloads",
    "varnpf_companion.runner.site.sphinx.equations",
    "varnpf_companion.runner.site.sphinx.sidebar",
    "varnpf_companion.runner.site.sphinx.sources",
]
exclude_patterns = ["downloads"]
# Tables in figures/ become pages when linked to, and Markdown cells may start at any level.
suppress_warnings = ["toc.not_included", "myst.header", "misc.highlighting_failure"]

nb_execution_mode = "off"
nb_render_markdown_format = "myst"
myst_enable_extensions = ["dollarmath", "amsmath", "html_image"]
myst_dmath_double_inline = True
myst_dmath_allow_labels = False
myst_heading_anchors = 4
smartquotes = False  # they would turn the -- of a flag into a dash

# One size throughout. MathJax cannot measure the text beside a formula that is folded away.
mathjax3_config = {"chtml": {"matchFontHeight": False, "scale": 1.1}}

default_role = "py:obj"  # a name in `backticks` links to its entry, if it has one
add_module_names = False
autodoc_default_options = {
    "members": True,
    "member-order": "bysource",
    # Only the engine calls these.
    "exclude-members": "check_size, check_shapes, drift_kernel, observation_kernel, for_workers",
}
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # the docstrings give types and shapes
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_google_docstring = False
napoleon_use_param = False  # several parameters may share an entry
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
viewcode_line_numbers = True

html_theme = "furo"
templates_path = ["templates"]
html_static_path = ["static"]
html_css_files = ["site.css"]
html_js_files = [("site.js", {"defer": "defer"})]
html_copy_source = False
html_show_copyright = False
html_show_search_summary = False  # a page that is opened as a file may not fetch other pages


def keep_colons(app: Sphinx, kind: str, name: str, *arguments: Any) -> None:
    """napoleon takes a property's first words, up to a colon, for its type. Give it none."""
    if kind in ("property", "attribute") and (lines := arguments[-1]):
        lines[:0] = ["..", ""]


def use_dashes(app: Sphinx, kind: str, name: str, *arguments: Any) -> None:
    """napoleon writes -- after a parameter, and counts on smartquotes."""
    lines = arguments[-1]
    lines[:] = [line.replace(" -- ", " – ") for line in lines]


def skip_fields(app: Sphinx, kind: str, name: str, member: Any, *_: Any) -> bool | None:
    """A named tuple's fields are described under its Attributes."""
    return str(member.__doc__).startswith("Alias for field number") or None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("autodoc-process-docstring", keep_colons, priority=100)  # before napoleon
    app.connect("autodoc-process-docstring", use_dashes, priority=900)
