"""Decide where a run writes, and make sure that it replaces only what an earlier run wrote."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .. import manifest
from ..errors import UsageError
from ..manifest import write_atomically as write_atomically
from ..material import PACKAGED, make_writable_folder, read_notebook
from ..study import runfiles

ADVICE = "Choose another folder with --out."

#: A keyword in the PDF of each article that a run writes.
ARTICLE_MARK = "typeset by the varnpf command"
_ARTICLE_MARK_OF_0_2 = "/Author(the varnpf developers)"
_SITE_LIST = ".varnpf-files"


@dataclass(frozen=True)
class Destination:
    """The folders of a run. Only `figures`, and the article beside it, may lie outside `root`."""

    root: Path
    figures: Path

    @property
    def notebooks(self) -> Path:
        return self.root / "notebooks"

    @property
    def runs(self) -> Path:
        return self.root / "runs"

    @property
    def article(self) -> Path:
        return self.figures.parent / "article" / "article.pdf"

    @property
    def html(self) -> Path:
        return self.root / "html"

    @property
    def manifest(self) -> Path:
        return self.root / manifest.NAME

    @property
    def is_beside_notebooks(self) -> bool:
        """Whether `figures` and `article` are the stored ones, which a default run rewrites."""
        return self.figures.parent != self.root


def choose_destination(source: Path, out: Path | None, changed: set[str]) -> Destination:
    """Return the folders for a run in which the `changed` parameters are not at their defaults.

    Only a run with the defaults and without `out` writes to the figures beside the notebooks.
    """
    if out is not None:
        if out.resolve() == source.resolve():
            raise UsageError(f"--out {out} would replace the stored notebooks and figures.")
        return Destination(out, out / "figures")
    home = Path.cwd() if source == PACKAGED else source
    if changed:
        root = home / "build" / ("quick" if changed == {"quick"} else "custom")
        return Destination(root, root / "figures")
    return Destination(home / "build", (home / "build" if source == PACKAGED else home) / "figures")


def prepare(
    destination: Destination,
    notebooks: list[Path],
    site: bool,
    article: bool,
    figures: Iterable[str] = (),
) -> None:
    """Make the folders, having checked that the run will replace nobody's own work.

    `site` and `article` say whether those are to be written, and `figures` names the files that
    are expected.
    """
    figures = list(figures)
    at_risk = foreign_figures(destination, figures)
    for path in notebooks:
        target = destination.notebooks / path.name
        if target.exists() and (
            target.samefile(path) or "varnpf" not in read_notebook(target)["metadata"]
        ):
            at_risk.append(target)
    if site:
        at_risk += _foreign_pages(destination)
    if article and not destination.is_beside_notebooks and _is_foreign(destination.article):
        at_risk.append(destination.article)
    if at_risk:
        raise UsageError(f"{at_risk[0]} is not the output of a run and would be lost. {ADVICE}")
    if notebooks or figures:
        for folder in (destination.root, destination.figures):
            make_writable_folder(folder, ADVICE)


def foreign_figures(destination: Destination, names: Iterable[str]) -> list[Path]:
    """Return those of the named figures and the manifest that exist, but that no run wrote."""
    return manifest.foreign_files(
        destination.root, [] if destination.is_beside_notebooks else names
    )


def mark_site(html: Path) -> None:
    """List a new site's files, so that a later run can tell them from any that are added."""
    (html / _SITE_LIST).write_text("\n".join(_files_in(html)), "utf-8")


def _foreign_pages(destination: Destination) -> list[Path]:
    html = destination.html
    if html.is_file() or html.is_symlink():
        return [html]
    written = set()
    if (html / _SITE_LIST).exists():
        written = set((html / _SITE_LIST).read_text("utf-8").splitlines())
    elif manifest.read(destination.root) and (html / "_static" / "site.css").exists():
        return []  # a site of release 0.1 or 0.2, which kept no list
    ignored = (_SITE_LIST, ".DS_Store", "Thumbs.db")  # the last two come from looking at a folder
    paths = [html / name for name in _files_in(html) if name not in written]
    return [path for path in paths if path.name not in ignored]


def _files_in(folder: Path) -> list[str]:
    return sorted(p.relative_to(folder).as_posix() for p in folder.rglob("*") if not p.is_dir())


def _is_foreign(article: Path) -> bool:
    if not article.exists():
        return False
    has_sources = len(list(article.parent.glob("[!.]*"))) > 1
    content = article.read_bytes()
    is_marked = ARTICLE_MARK.encode() in content or _ARTICLE_MARK_OF_0_2.encode() in content
    return has_sources or not is_marked


@contextlib.contextmanager
def folder_for_runs(destination: Destination, fresh: bool) -> Iterator[Path]:
    """Yield the folder in which studies are to look for their runs, and keep new ones.

    With `fresh` it starts empty, and each of its runs then replaces its namesake. All others stay.
    """
    if fresh:
        with tempfile.TemporaryDirectory(prefix=".runs-", dir=destination.root) as temporary:
            try:
                yield Path(temporary)
            finally:
                for path in Path(temporary).glob("*.csv"):
                    runfiles.merge(path, destination.runs / path.name)
    else:
        yield destination.runs
