"""Give nbval the comparison of comparison.py, and check the saved tables in the same execution.

The notebooks of one test session, today's and the releases', keep their runs in one new folder. So
a run that several of them need is computed once, by whichever comes first.
"""

import functools
import os
import tempfile
from collections import defaultdict
from pathlib import Path
from unittest import mock

import pytest
from comparison import csv_differences, text_differences
from nbval.plugin import IPyNbCell, IPyNbFile

from varnpf_companion.kernels import kernel_environment
from varnpf_companion.material import find_notebooks, material_files
from varnpf_companion.runner.cli import main
from varnpf_companion.runner.destination import Destination
from varnpf_companion.runner.notebook import PROGRESS_BAR, tidy_outputs

SCRATCH = pytest.StashKey[Path]()
# Too long to run in full at every test. conftest.py leaves them out.
LONG = ("09_long_runs", "10_rare_events", "12_what_if", "13_error_and_cost", "15_ocean_jet")


def pytest_configure(config):
    scratch = getattr(config, "workerinput", {}).get("scratch")
    if scratch is None:
        folder = tempfile.TemporaryDirectory(prefix="varnpf-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        scratch = folder.name
    config.stash[SCRATCH] = Path(scratch)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    """Give each of xdist's workers the same folder."""
    node.workerinput["scratch"] = str(node.config.stash[SCRATCH])


@pytest.fixture
def shared_runs(pytestconfig):
    """The folder in which this session's notebooks keep their runs."""
    return pytestconfig.stash[SCRATCH] / "runs"


@pytest.fixture
def run_quickly(shared_runs, tmp_path, monkeypatch):
    """Give the command `--quick` on a source's notebooks, with its outputs in `tmp_path`."""
    monkeypatch.setattr(Destination, "runs", shared_runs)

    def run(source, *flags):
        flags = ["--source", source, "--quick", "--no-site", "--out", tmp_path, *flags]
        assert main([str(flag) for flag in flags]) == 0

    return run


@pytest.hookimpl(wrapper=True)  # so that other plugins see the checks that are added here
def pytest_collection_modifyitems(items):
    """Adapt each notebook's cells, and follow the last with a check of the files it saved."""
    notebooks = list(dict.fromkeys(item.parent for item in items if isinstance(item, IPyNbCell)))
    for notebook in notebooks:
        notebook.get_kernel_message = as_saved(notebook.get_kernel_message)
        cells = [item for item in items if item.parent is notebook]
        for cell in cells:
            cell.compare_outputs = functools.partial(compare_outputs, cell)
        check = SavedFiles.from_parent(notebook, name="Saved files")
        items.insert(items.index(cells[-1]) + 1, check)
    paths = [notebook.path for notebook in notebooks]
    every = find_notebooks(paths[0].parents[1]) if paths else []
    if paths and sorted(paths) == [path for path in every if path.stem not in LONG]:
        items.insert(items.index(check) + 1, NoOrphans.from_parent(notebook, name="No orphans"))
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    """Start a notebook's kernel as the driver would, but have it save to a temporary folder."""
    if not isinstance(item.parent, IPyNbFile):
        return (yield)
    scratch = item.config.stash[SCRATCH]
    with mock.patch.dict(os.environ, kernel_environment(scratch / item.path.stem, scratch)):
        return (yield)


def as_saved(get_message):
    """Hide from nbval what a saved cell does not hold: progress bars and the inside of widgets."""
    capturing = set()  # the Output widgets that are taking the cell's output

    def get_saved_message(*args, **kwargs):
        while True:
            message = get_message(*args, **kwargs)
            kind, content = message["msg_type"], message["content"]
            if kind == "comm_msg" and "msg_id" in content["data"].get("state", {}):
                starts = content["data"]["state"]["msg_id"]
                (capturing.add if starts else capturing.discard)(content["comm_id"])
            if kind == "stream" and content["name"] == "stderr":
                content["text"] = PROGRESS_BAR.sub("", content["text"])
            if not (capturing and kind in ("stream", "display_data", "clear_output")):
                return message

    return get_saved_message


def compare_outputs(cell, new_outputs, stored_outputs):
    """Stand in for nbval's comparison, which is exact."""
    stored, new = texts_by_kind(stored_outputs), texts_by_kind(tidy_outputs(new_outputs))
    cell.comparison_traceback = [
        f"{kind}\n{difference}"
        for kind in sorted(stored.keys() | new.keys())
        for difference in text_differences("\n".join(stored[kind]), "\n".join(new[kind]))
    ]
    return not cell.comparison_traceback


def texts_by_kind(outputs):
    """A cell's outputs, by stream or MIME type. Of an image, only its presence counts."""
    texts = defaultdict(list)
    for output in outputs:
        if output.output_type == "stream":
            texts[output.name].append(output.text)
        elif output.output_type == "error":
            texts["error"].append(f"{output.ename}: {output.evalue}")
        for kind, content in output.get("data", {}).items():
            texts[kind].append("<image>" if kind.startswith("image/") else str(content))
    return texts


class SavedFiles(pytest.Item):
    """Each file that the notebook saved is in figures/, and each CSV has the same numbers."""

    def runtest(self):
        if problems := list(self.problems(self.path.parents[1], self.config.stash[SCRATCH])):
            pytest.fail("\n".join(problems), pytrace=False)

    def problems(self, source, scratch):
        for new in material_files(scratch / self.path.stem, ["**/*"]):
            name = f"figures/{new.relative_to(scratch / self.path.stem).as_posix()}"
            if not (source / name).exists():
                yield f"{name} is missing"
            elif new.suffix == ".csv":
                texts = (file.read_text("utf-8") for file in (source / name, new))
                yield from (f"{name}: {difference}" for difference in csv_differences(*texts))

    def reportinfo(self):
        return self.path, 0, f"{self.path.name}::{self.name}"


class NoOrphans(SavedFiles):
    """Once all the notebooks have run: each file in figures/ was saved by one of them."""

    def problems(self, source, scratch):
        for stored in material_files(source, ["figures/**/*"]):
            name = stored.relative_to(source / "figures")
            if name.parts[0] in ("long", "what_if", "ocean"):  # their quick forms' tests do these
                continue
            if not any((scratch / path.stem / name).exists() for path in find_notebooks(source)):
                yield f"no notebook writes figures/{name.as_posix()}"
