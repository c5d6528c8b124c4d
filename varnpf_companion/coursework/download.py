"""Read the files of a download: a folder or a zip, with any zips that the students put in it.

A zip is read in memory. Nothing is unpacked, so no name in it can reach a file of the marker's.
"""

import contextlib
import io
import os
import re
import time
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from nbformat import NotebookNode

from ..errors import UsageError
from .hand_ins import parse_cells

MOST_FILES = 20_000  # in all the zips of a download together
MOST_BYTES = 2_000_000_000  # likewise, once unpacked
LARGEST_FILE = 100_000_000
_DEEPEST_ZIP = 2
# A student who has only one name is often enrolled with a full stop for the other: ". Name".
_LITTER = re.compile(r"\.(?![ ,])|__MACOSX|__pycache__")
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)


@dataclass(frozen=True, eq=False)
class File:
    """A file or a folder of the download."""

    path: PurePosixPath  # within the download, where a zip counts as a folder
    cells: list[NotebookNode] | None = None  # if it is a notebook
    saved: float | None = None  # in seconds since 1970
    problem: str = "is not a notebook"
    is_folder: bool = False


class _TooLarge(Exception):
    """A zip would pass the limits."""


def read_download(download: Path) -> list[File]:
    """Return all that a folder or a zip holds, apart from the hidden files that programs leave."""
    reader = _Reader()
    top = PurePosixPath()
    if download.is_dir():
        return list(reader.folder(download, top))
    if not download.is_file() or download.suffix == ".ipynb":
        raise UsageError(f"{download} is not a folder or a zip. --mark takes one of those.")
    try:
        return list(reader.zip(download, top, depth=1))
    except _TooLarge as error:
        raise UsageError(
            f"{download} {error}. If you trust it, unpack it yourself and mark the folder."
        ) from error
    except _DAMAGED as error:
        raise UsageError(f"{download} is not a zip, or is damaged: {error}.") from error


class _Reader:
    """Counts what the zips hold against the limits, before it reads any of it."""

    def __init__(self) -> None:
        self.files = 0
        self.bytes = 0

    def folder(self, folder: Path, inside: PurePosixPath) -> Iterator[File]:
        for path in sorted(folder.iterdir()):
            name = inside / _plain(path.name)
            if _is_litter(name):
                continue
            try:
                if path.is_dir() and not (path.is_symlink() and inside.parts):
                    yield File(name, is_folder=True)
                    yield from self.folder(path, name)
                elif path.is_file():
                    with path.open("rb") as stream:
                        about = os.fstat(stream.fileno())
                        yield from self._file(stream, name, about.st_size, about.st_mtime, 0)
                else:
                    yield File(name, problem="is a link that was not followed")
            except OSError as error:
                yield File(name, problem=f"cannot be read ({error.strerror})")

    def zip(self, source: Path | IO[bytes], inside: PurePosixPath, depth: int) -> Iterator[File]:
        with zipfile.ZipFile(source) as archive:
            members = sorted(archive.infolist(), key=lambda member: member.filename)
            self._count(members)
            for member in members:
                name = PurePosixPath(_name_in_zip(member))
                if name.is_absolute() or ".." in name.parts or re.match(r"\w:/", str(name)):
                    label = inside / str(name).replace("/", "\\")
                    yield File(label, problem="has a path that leads out of the zip")
                elif name.parts and not _is_litter(name):
                    yield from self._member(archive, member, inside / name, depth)
                elif name.parent.parts and not _is_litter(name.parent):
                    # A zip need not list its folders, and this may be all that a student sent.
                    yield File(inside / name.parent, is_folder=True)

    def _count(self, members: list[zipfile.ZipInfo]) -> None:
        size = sum(member.file_size for member in members)
        if self.files + len(members) > MOST_FILES:
            raise _TooLarge(f"passes the limit of {MOST_FILES:,} zipped files")
        if self.bytes + size > MOST_BYTES:
            raise _TooLarge(f"passes the limit of {MOST_BYTES / 1e9:g} GB once unpacked")
        self.files += len(members)
        self.bytes += size

    def _member(
        self, archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: PurePosixPath, depth: int
    ) -> Iterator[File]:
        has_date = member.date_time[0] > 1980
        saved = time.mktime((*member.date_time, 0, 0, -1)) if has_date else None
        if member.is_dir():
            yield File(name, is_folder=True)
        elif member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            # Python cannot bound what the other methods unpack to.
            yield File(name, problem="is compressed in an unusual way; unpack the zip yourself")
        else:
            try:
                with archive.open(member) as stream:
                    yield from self._file(stream, name, member.file_size, saved, depth)
            except _DAMAGED:
                yield File(name, problem="is damaged, or needs a password")

    def _file(
        self, stream: IO[bytes], name: PurePosixPath, size: int, saved: float | None, depth: int
    ) -> Iterator[File]:
        is_zip = name.suffix.lower() == ".zip" and depth < _DEEPEST_ZIP
        if size > LARGEST_FILE and (depth or not is_zip):
            yield File(name, problem=f"is larger than {LARGEST_FILE / 1e6:g} MB")
        elif is_zip:
            try:
                source = io.BytesIO(stream.read(size)) if depth else stream
                yield from self.zip(source, name, depth + 1)
            except _TooLarge as error:
                yield File(name, problem=str(error))
            except _DAMAGED:
                yield File(name, problem="is a damaged zip")
        else:
            start = stream.read(64)
            cells = parse_cells(start + stream.read(size)) if b"{" in start else None
            yield File(name, cells, saved)


def _name_in_zip(member: zipfile.ZipInfo) -> str:
    name = member.filename
    with contextlib.suppress(UnicodeError):  # macOS writes UTF-8 without saying so
        name = name.encode("cp437").decode()
    return _plain(name).replace("\\", "/")


def _plain(name: str) -> str:
    """One spelling of each accent, and nothing that a terminal would obey."""
    name = unicodedata.normalize("NFC", name.encode(errors="replace").decode())
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", name)


def _is_litter(path: PurePosixPath) -> bool:
    return any(_LITTER.match(part) for part in path.parts)
