"""Build the static site with Sphinx, from the README, the docs and the executed notebooks."""

import hashlib
import shutil
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from ...errors import RunError
from ...material import material_files
from ..destination import Destination, mark_site
from .code_links import PACKAGES
from .link_check import broken_links
from .links import is_clone
from .pages import stage_pages

_CONFIGURATION = Path(__file__).with_name("sphinx")
_BUILDERS = ("sphinx", "furo", "myst-nb", "myst-parser", "sphinx-mathjax-offline", "pygments")
_FINGERPRINT = ".varnpf-fingerprint"


def build_site(source: Path, destination: Destination) -> list[str]:
    """Replace the destination's site with a new one, and return the warnings about it.

    In a clone, a broken link raises `RunError`, and the old site stays. In a user's copy of the
    notebooks it is a warning.
    """
    # Not under the destination, whose name may hold signs such as %, which Sphinx misreads.
    with tempfile.TemporaryDirectory(prefix="varnpf-site-") as temporary:
        folder = Path(temporary).resolve()
        pages = folder / "pages"
        html = folder / "html"
        broken = stage_pages(source, destination, pages)
        last = destination.html / _FINGERPRINT
        if not broken and last.is_file() and last.read_bytes() == _fingerprint(pages, last.parent):
            return []

        warnings = _run_sphinx(pages, html, folder / "trees")
        broken += broken_links(html)
        if broken and is_clone(source):
            raise RunError(
                "\n".join(["the site has broken links, so it was not written:", *broken])
            )
        warnings += [f"broken link: {link}" for link in broken]
        if not warnings:  # otherwise the next run builds again, and repeats them
            (html / _FINGERPRINT).write_bytes(_fingerprint(pages, html))
        mark_site(html)
        _replace(destination.html, html)
    return warnings


def _run_sphinx(pages: Path, html: Path, trees: Path) -> list[str]:
    options = ["-q", "--no-color", "-c", _CONFIGURATION, "-d", trees, pages, html]
    sphinx = subprocess.run(
        [sys.executable, "-X", "utf8", "-m", "sphinx", *map(str, options)],
        cwd=pages.parent,  # so that no file of the user's is imported in place of a library
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if sphinx.returncode:
        raise RunError(f"the notebooks ran, but the site could not be built:\n{sphinx.stderr}")
    return sphinx.stderr.replace(f"{pages}/", "").splitlines()


def _fingerprint(pages: Path, html: Path) -> bytes:
    """A digest of a site and of all that it is made from. While it stands, so can the site."""
    files = material_files(pages, ["**/*"]) + material_files(html, ["**/*"])
    for package in PACKAGES.values():
        files += material_files(package, ["**/*.py", "**/*.css", "**/*.js", "**/*.html"])
    digest = hashlib.sha256(" ".join(map(metadata.version, _BUILDERS)).encode())
    for file in files:
        digest.update(f"{file.parent.name}/{file.name}".encode() + file.read_bytes())
    return digest.hexdigest().encode()


def _replace(old: Path, new: Path) -> None:
    """Bring the new site beside the old one first, so that it takes its place by a rename."""
    with tempfile.TemporaryDirectory(prefix=".site-", dir=old.parent) as temporary:
        arrived = Path(temporary, "new")
        shutil.move(new, arrived)
        if old.exists():
            old.rename(Path(temporary, "old"))
        arrived.rename(old)
