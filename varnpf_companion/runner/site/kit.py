"""Make the two files with which a reader of the site starts: the wheel and the course's zip.

The same inputs give the same bytes, so that a site which has not changed is not built again.
"""

import contextlib
import tempfile
import zipfile
from pathlib import Path

import hatchling.build

import varnpf

from ...material import LINKABLE, copy_file, default_source, files_of_a_copy, material_files
from .code_links import PACKAGES

WHEEL = f"varnpf-{varnpf.__version__}-py3-none-any.whl"
COURSE = "varnpf-course.zip"

_RECIPE = ("pyproject.toml", "hatch_build.py")  # a wheel carries them, so that it can be rebuilt


def write_wheel(folder: Path) -> None:
    """Build the wheel of the code that is running, from a clone or from its installed files.

    It is for students, so it lacks the assignments, whose notebooks hold their solutions.
    """
    material = default_source()
    originals = material_files(material) + material_files(material, [*LINKABLE, *_RECIPE])
    files = {path.relative_to(material): path for path in originals}
    for name, package in PACKAGES.items():
        for path in package.rglob("*"):
            inner = path.relative_to(package)
            is_code = inner.parts[0] != "material" and "__pycache__" not in inner.parts
            if is_code and path.is_file() and not path.name.startswith("."):
                files[name / inner] = path

    with tempfile.TemporaryDirectory(prefix="varnpf-wheel-") as temporary:
        project = Path(temporary)
        for target, original in files.items():
            copy_file(original, project / target)
        (project / ".gitignore").touch()  # or hatchling would obey one in a folder above
        with contextlib.chdir(project):
            built = hatchling.build.build_wheel("dist")
        copy_file(project / "dist" / built, folder / WHEEL)


def write_course(source: Path, folder: Path) -> None:
    """Zip what ``--copy-notebooks`` would copy from `source`.

    The zip has no folder on top, since Windows and macOS make one when they unpack it.
    """
    files = files_of_a_copy(source)
    # An instructor may have run --assignments among the notebooks. That folder has solutions.
    private = [name.parent for name in files if name.name == "nbgrader_config.py"]
    with zipfile.ZipFile(folder / COURSE, "w") as archive:
        for name in sorted(files):
            if not any(name.is_relative_to(work) for work in private):
                entry = zipfile.ZipInfo(name.as_posix(), date_time=(2020, 2, 2, 0, 0, 0))
                entry.external_attr = 0o100644 << 16  # a plain file, which its owner may edit
                archive.writestr(entry, files[name].read_bytes(), zipfile.ZIP_DEFLATED)
