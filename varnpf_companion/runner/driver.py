"""Run the notebooks in order, and publish each one's files once it has succeeded."""

import contextlib
import functools
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import nbformat

from .. import manifest
from ..errors import EditedSettingsError, RunError
from ..kernels import Kernel
from ..material import PAPER, material_files
from ..report import timings
from ..study import outputs, runfiles, settings
from .destination import ADVICE, folder_for_runs, foreign_figures, write_atomically
from .execute import execute
from .notebook import tidy, values_that_ran
from .parameters import PLACEMENT, parse_value, read_parameters
from .plan import Plan


def run_notebooks(plan: Plan) -> list[str]:
    """Carry out a plan, and return the names of the figures' and tables' files."""
    if not plan.notebooks:
        return []
    variables = {timings.UPDATE: "1"} if plan.update_timings else {}
    if plan.changed:  # the timings on file are those of the default parameters
        variables[timings.MEASURE] = "1"
    if plan.site or plan.update_notebooks:  # the site's sliders need their frames
        variables[outputs.FRAMES] = "1"
    if plan.make:
        names = [name for names in plan.make.values() for name in names]
        print(f"Making {', '.join(names)} in {plan.destination.figures}", flush=True)
    written = []
    with contextlib.ExitStack() as cleanup:
        folder = tempfile.TemporaryDirectory(prefix="varnpf-", ignore_cleanup_errors=True)
        scratch = Path(cleanup.enter_context(folder))
        runs = cleanup.enter_context(folder_for_runs(plan.destination, plan.fresh))
        variables[outputs.RUNS] = str(runs)
        cleanup.callback(_name_runs_set_aside, runs, set(runs.glob(f"{runfiles.SET_ASIDE}/*")))
        kernels = [Kernel(scratch / path.stem, scratch, variables) for path in plan.notebooks]
        studies = [path for path in plan.notebooks if _starts_workers(plan, path)]
        if studies:
            compiler = cleanup.enter_context(_start_compiling(plan, kernels[0].environment))
            cleanup.callback(compiler.kill)
        for index, path in enumerate(plan.notebooks):
            label = f"[{index + 1}/{len(kernels)}] {path.stem}"
            for following in kernels[index + 1 : index + 2]:
                cleanup.callback(following.stop, now=True)
                following.start_early()
            if studies and (index > 0 or path in studies):
                _wait_for(compiler)
            written += _run_notebook(plan, path, kernels[index], label)
        _name_files_not_kept(kernels[0].folder, plan.notebooks[0].parent)
    return written


def _name_runs_set_aside(runs: Path, earlier: set[Path]) -> None:
    """A kernel has said so too, but only in its notebook."""
    for copy in sorted(set(runs.glob(f"{runfiles.SET_ASIDE}/*")) - earlier):
        print(runfiles.note_of(copy), file=sys.stderr)


def _name_files_not_kept(working: Path, originals: Path) -> None:
    """Cells work in a temporary copy of the notebooks' folder, so what they write there is lost."""
    for file in material_files(working, ["**/*"]):
        name = file.relative_to(working)
        original = originals / name
        if original.is_file() and original.read_bytes() == file.read_bytes():
            continue
        print(
            f"varnpf: note: {name} is not kept, since the command runs cells in a temporary "
            'folder. Give a full path, or use `name="mine"` in show.figure or show.table.',
            file=sys.stderr,
        )


def _starts_workers(plan: Plan, path: Path) -> bool:
    if plan.is_compiled:
        return False
    return _parameters(plan, path).get("jobs", 1) != 1 and b"varnpf" in path.read_bytes()


def _start_compiling(plan: Plan, environment: dict[str, str]) -> subprocess.Popen:
    """Compile beside the first notebook. If that fails, a notebook will meet the same error."""
    command = [sys.executable, "-m", f"{__package__}.precompile"]
    if all(path.stem[:2] in PAPER for path in plan.notebooks):
        command.append("--paper")
    quiet = subprocess.DEVNULL
    return subprocess.Popen(command, env=environment, stdout=quiet, stderr=quiet)


def _wait_for(compiler: subprocess.Popen) -> None:
    try:
        compiler.wait(timeout=5)
    except subprocess.TimeoutExpired:
        print("Compiling the filters, for this run and later ones ...", flush=True)
        compiler.wait()


def _parameters(plan: Plan, path: Path) -> dict:
    return {p.name: p.default for p in read_parameters(path)} | plan.overrides.get(path, {})


def _run_notebook(plan: Plan, path: Path, kernel: Kernel, label: str) -> list[str]:
    original = path.read_bytes()
    on_file = timings.FILE.read_bytes()
    overrides = plan.overrides.get(path, {})
    has_changes = any(name not in PLACEMENT for name in overrides)
    watch = functools.partial(_check_gathered, plan, path)
    awaited = _awaited(plan, path)

    start = time.perf_counter()
    try:
        executed = execute(path, overrides, kernel, label, plan.make.get(path, ()), watch, awaited)
        notebook = tidy(executed, keep_injected=has_changes)
        if plan.update_notebooks and path.read_bytes() != original:
            raise RunError(f"{path.name} was edited while it ran, so it was not rewritten.")
    except BaseException:
        if plan.update_timings:  # the stored notebook still quotes the old ones
            write_atomically(timings.FILE, on_file)
        raise
    seconds = time.perf_counter() - start

    files = _publish(plan, path, notebook, kernel.figures, seconds)
    print(f"{label} done in {seconds:.1f} s", flush=True)
    return files


def _awaited(plan: Plan, path: Path) -> list[str]:
    """What --make still has to make, from this notebook on, if its usual times apply."""
    if plan.changed:
        return []
    return [name for notebook, names in plan.make.items() if notebook >= path for name in names]


def _check_gathered(plan: Plan, path: Path, cell: nbformat.NotebookNode) -> None:
    """Stop at the cell that gathers the settings, if an edit to it has upset the plan."""
    ran = values_that_ran([cell])
    if not ran:
        return
    used = settings.Settings(**ran["changed_settings"])
    if used.capped:
        note = f"an interval has so few steps that {settings.listed(used.capped)} is what runs."
        print(f"varnpf: note: {note}", file=sys.stderr)
    for parameter in read_parameters(path):
        name = parameter.name
        if name in plan.given:
            asked = parse_value(plan.given[name], parameter)
        elif name in plan.overrides.get(path, {}):
            asked = plan.overrides[path][name]
        else:
            continue
        if parameter.is_setting:
            _refuse_undoing(path, name, settings.parse(name, asked), getattr(used, name))
        elif name == "runs" and ran["parameters"].get("quick"):
            continue  # a smoke run may do fewer
        elif name in ("seed", "runs", "quick"):
            _refuse_undoing(path, name, asked, ran["parameters"].get(name, asked))
    if used.changed and not plan.changed_settings:
        message = f"{path.name} sets {settings.listed(used.changed)} in its own code."
        raise EditedSettingsError(message, used.changed)


def _refuse_undoing(path: Path, name: str, asked: Any, used: Any) -> None:
    if used != asked:
        raise RunError(
            f"{path.name} sets {settings.listed({name: used})} in its own code, "
            f"which would undo your value of {settings.as_text(asked)}. Leave out one of them."
        )


def _publish(
    plan: Plan, path: Path, notebook: nbformat.NotebookNode, staged: Path, seconds: float
) -> list[str]:
    """Move an executed notebook and its `staged` files into place, and return their names."""
    destination = plan.destination
    files = sorted(f.relative_to(staged).as_posix() for f in staged.rglob("*") if f.is_file())
    for foreign in foreign_figures(destination, files):
        raise RunError(f"{foreign} is not the output of a run and would be lost. {ADVICE}")

    parameters, changed = _what_ran(plan, path, notebook)
    details: dict[str, Any] = {"parameters": parameters, "changed_settings": changed}
    details |= {"seconds": round(seconds, 1), "files": files}
    contents = {
        destination.figures / name: (staged / name).read_bytes()
        for name in files
        if not _is_stored_already(plan, staged, name)
    }
    if plan.update_notebooks:
        contents[path] = _serialise(notebook)
    labels = {name: parameters[name] for name in plan.overrides.get(path, {})} | changed
    # This entry marks the copy as an output, which a later run may replace.
    notebook.metadata.varnpf = {
        "changed": [f"{name} = {labels[name]!r}" for name in labels if name not in PLACEMENT]
    }
    contents[destination.notebooks / path.name] = _serialise(notebook)
    notebooks = {path.stem: details}
    root = destination.root
    manifest.record(root, changed, parameters, files, notebooks=notebooks, contents=contents)
    return files


def _is_stored_already(plan: Plan, staged: Path, name: str) -> bool:
    """Whether this is the PDF of a stored figure whose picture has not changed.

    A PDF gives each point to ten decimals, so another processor's round-off would rewrite it.
    """
    stored = plan.destination.figures / name
    if plan.update_notebooks or not plan.destination.is_beside_notebooks or stored.suffix != ".pdf":
        return False
    old = stored.with_suffix(".png")
    new = (staged / name).with_suffix(".png")
    return all(map(Path.exists, (stored, old, new))) and old.read_bytes() == new.read_bytes()


def _what_ran(
    plan: Plan, path: Path, notebook: nbformat.NotebookNode
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return all the parameters, and the settings that were not the paper's.

    A notebook's own word counts, since its cell that gathers the settings may have been edited.
    """
    parameters = _parameters(plan, path)
    ran = values_that_ran(notebook.cells)
    if not ran:
        return parameters, {}
    used = settings.Settings(**ran["changed_settings"])
    parameters |= {name: getattr(used, name) for name in settings.NAMES if name in parameters}
    changed = used.changed | used.capped
    return parameters | ran["parameters"] | changed, changed


def _serialise(notebook: nbformat.NotebookNode) -> bytes:
    return (nbformat.writes(notebook) + "\n").encode()
