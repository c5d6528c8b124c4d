"""Typeset the article with Typst, from the notebooks' figures and tables."""

import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

import typst

from ..errors import RunError
from ..material import ARTICLE, copy_file, material_files
from ..study.settings import NOT_THE_PAPERS
from .destination import ARTICLE_MARK, Destination, write_atomically

# Without a date or the machine's own fonts in it, the same article is the same file.
_MAIN = f"""#set document(date: none, keywords: "{ARTICLE_MARK}")
#include "{ARTICLE.as_posix()}"
"""


def build_article(source: Path, destination: Destination, fresh: Iterable[str] = ()) -> list[str]:
    """Replace the destination's article with a new one, and return Typst's warnings.

    The article reads "/figures/...". These are the stored files, except for those named in `fresh`,
    which this run wrote. Any other file in the destination may be left from other parameters.
    """
    with tempfile.TemporaryDirectory(prefix="varnpf-article-") as temporary:
        root = Path(temporary)
        for file in material_files(source, ("article/**/*", "figures/**/*")):
            copy_file(file, root / file.relative_to(source))
        for name in fresh:
            copy_file(destination.figures / name, root / "figures" / name)
        for table in root.glob("figures/*.md"):
            if NOT_THE_PAPERS in table.read_text("utf-8"):
                raise RunError(f"the article was not rebuilt: {table.name} has changed settings.")
        (root / "main.typ").write_text(_MAIN, "utf-8")

        def words(report: typst.TypstError | typst.TypstWarning) -> str:
            return re.sub(rf"[^\s(]*{re.escape(root.name)}[/\\]", "", report.diagnostic).strip()

        try:
            pdf, warnings = typst.compile_with_warnings(
                root / "main.typ", root=root, ignore_system_fonts=True
            )
        except typst.TypstError as error:
            raise RunError(f"the article was not rebuilt.\n{words(error)}") from error
    write_atomically(destination.article, pdf)
    return [words(warning) for warning in warnings]
