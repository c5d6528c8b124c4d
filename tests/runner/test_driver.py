"""The driver, run for real on tiny notebooks."""

import json
import os
import re
import signal
import subprocess
import sys
import time

import nbformat
import psutil
import pytest
from tiny import COMMAND, drive, saving, snapshot, write_notebook

from varnpf_companion.runner import driver
from varnpf_companion.runner.cli import main

pytestmark = pytest.mark.slow

NOISY = """
import time, warnings, ipywidgets, tqdm
for i in tqdm.tqdm(range(3)):
    time.sleep(0.06)
    if i == 1:
        warnings.warn("look out")
display(ipywidgets.IntSlider())
seed + 1
"""


@pytest.fixture(autouse=True)
def nothing_imported_early(monkeypatch):
    """Tiny notebooks need none of the libraries. Where a test starts the command, they load."""
    monkeypatch.setattr("varnpf_companion.kernels._SLOW_IMPORTS", ["os"])


@pytest.fixture
def source(tmp_path):
    folder = tmp_path / "mes leçons {1}"
    (folder / "figures").mkdir(parents=True)
    (folder / "figures" / "first.txt").write_text("stored")
    write_notebook(folder, "01_first", saving("first.txt", "[seed, quick, step, sizes, label]"))
    return folder


def run(source, *arguments):
    return main(["--source", str(source), "--no-site", *map(str, arguments)])


def test_parameters_reach_the_notebook_and_the_manifest(source, tmp_path):
    before = snapshot(source)
    label = 'é"; raise \\'
    arguments = ["--seed", "3", "-p", "step", "1e-3", "-p", "sizes", "[1, 2]", "-p", "label", label]
    result = drive(source, "--no-site", "--out", "résultats 1", *arguments)
    assert (result.returncode, result.stderr) == (0, "")

    out = tmp_path / "résultats 1"
    assert (out / "figures" / "first.txt").read_text() == str([3, False, 0.001, [1, 2], label])
    assert str(out / "figures") in result.stdout
    assert snapshot(source) == before
    text = (out / "manifest.json").read_text("utf-8")
    manifest = json.loads(text)
    assert manifest["seed"] == 3
    assert manifest["versions"]["python"] == sys.version.split()[0]
    assert manifest["notebooks"]["01_first"]["parameters"]["step"] == 0.001
    assert manifest["notebooks"]["01_first"]["files"] == ["first.txt"]
    assert "/" not in text


@pytest.mark.parametrize(
    ("arguments", "folder"),
    [("--quick", "build/quick/figures"), ("--seed 1", "build/custom/figures"), ("", "figures")],
)
def test_only_a_default_run_replaces_the_stored_figures(source, arguments, folder):
    notebooks = snapshot(source / "notebooks")
    assert run(source, *arguments.split()) == 0
    assert (source / folder / "first.txt").read_text().startswith("[")
    assert ((source / "figures" / "first.txt").read_text() == "stored") == bool(arguments)
    assert snapshot(source / "notebooks") == notebooks


def test_an_updated_notebook_holds_results_and_no_noise(source):
    path = write_notebook(source, "01_first", NOISY)
    assert run(source, "--update-notebooks") == 0
    first = path.read_text("utf-8")
    outputs = json.loads(first)["cells"][-1]["outputs"]
    assert outputs[0]["text"][0] == "<cell>:5: UserWarning: look out\n"
    assert outputs[-1]["data"] == {"text/plain": ["1"]}
    assert "%|" not in first

    write_notebook(source, "01_first", NOISY)  # with new random cell ids
    assert run(source, "--update-notebooks", "--jobs", "1") == 0
    assert path.read_text("utf-8") == first


def test_the_kernel_is_this_interpreter(source, tmp_path, monkeypatch):
    decoy = tmp_path / "jupyter" / "kernels" / "python3" / "kernel.json"
    decoy.parent.mkdir(parents=True)
    decoy.write_text('{"argv": ["no-such-python"], "display_name": "x", "language": "python"}')
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    write_notebook(source, "01_first", "import sys", saving("first.txt", "sys.prefix"))
    assert run(source) == 0
    assert (source / "figures" / "first.txt").read_text() == sys.prefix


def test_a_failure_names_the_notebook_and_publishes_none_of_it(source, capsys):
    (source / "figures" / "second.txt").write_text("stored")
    write_notebook(source, "02_second", saving("second.txt", "'new'"), "1 / 0")
    assert run(source) == 1
    assert "02_second.ipynb failed in cell [3]: ZeroDivisionError" in capsys.readouterr().err
    assert (source / "figures" / "first.txt").read_text() != "stored"
    assert (source / "figures" / "second.txt").read_text() == "stored"


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["sys.exit()", "pass"], "SystemExit"),
        (["sys.exit(0)"], "SystemExit: 0"),
        (["raise SystemExit(3)"], "SystemExit: 3"),
        (["%%capture\nsys.exit()"], "SystemExit"),
        (["exit()"], "exit() or quit()"),
        (["quit(0)", "pass"], "exit() or quit()"),
        (["raise KeyboardInterrupt"], "KeyboardInterrupt"),
        (["os._exit(0)"], "Kernel died"),
        (["os.kill(os.getpid(), 9)", "pass"], "Kernel died"),
    ],
    ids=str,
)
def test_a_notebook_that_stops_early_fails_and_overwrites_nothing(source, capsys, cells, message):
    write_notebook(source, "01_first", "import sys", saving("first.txt", "'new'"), *cells)
    before = snapshot(source)
    assert run(source, "--update-notebooks") == 1
    error = capsys.readouterr().err
    assert "01_first.ipynb failed" in error
    assert message in error
    assert snapshot(source) == before


def test_the_cache_is_filled_before_a_notebook_starts_workers(source, tmp_path, monkeypatch):
    done = tmp_path / "compiled"
    stand_in = [sys.executable, "-c", f"import time; time.sleep(3); open({str(done)!r}, 'w')"]
    monkeypatch.setattr(driver, "_start_compiling", lambda *_: subprocess.Popen(stand_in))
    write_notebook(source, "01_first", "import os  # and varnpf", f"os.remove({str(done)!r})")
    assert run(source) == 0


def test_paper_runs_its_notebooks_unless_others_are_named(source, capsys):
    write_notebook(source, "02_lesson", saving("lessons/a.txt", 1), saving("lessons/b.txt", 2))
    write_notebook(source, "07_report")

    def done(*arguments):
        assert run(source, "--paper", *arguments) == 0
        output = capsys.readouterr().out
        assert "article" not in output.lower()  # this source has none
        return re.findall(r"\] (\d\d)_\w+ done", output), output

    assert done()[0] == ["01", "07"]
    numbers, summary = done("--only", "1", "2")
    assert numbers == ["01", "02"]
    assert "\n    first, 2 in lessons/\n" in summary
    assert (source / "figures" / "lessons" / "b.txt").read_text() == "2"


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "kill"])
def test_stopping_leaves_whole_outputs_and_no_worker(source, tmp_path, stop):
    started = tmp_path / "started"
    work = f"""
        import time, joblib
        def work():
            pathlib.Path({str(started)!r}).touch()
            time.sleep(300)
        joblib.Parallel(2)(joblib.delayed(work)() for _ in range(4))
        """
    write_notebook(source, "01_first", saving("first.txt", "'new'"), work)
    write_notebook(source, "02_waiting", "pass")
    before = snapshot(source)
    command = psutil.Popen(
        [*COMMAND, "--source", source, "--no-site"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as in a terminal
    )
    try:
        deadline = time.monotonic() + 120
        while not started.exists() and command.poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
        family = command.children(recursive=True)
    finally:
        command.send_signal(stop)
    _, error = command.communicate(timeout=60)

    assert len(family) >= 4  # the kernel, two workers, and the next notebook's kernel
    assert command.returncode == 130
    assert error.strip() == "varnpf: stopped. Finished notebooks and runs are kept."
    _, left = psutil.wait_procs(family, timeout=1)
    assert [process for process in left if process.status() != psutil.STATUS_ZOMBIE] == []
    assert snapshot(source) == before


def test_a_kill_ends_the_calling_program_again_after_the_command(source, no_pictures):
    # Otherwise a pool that the program forks later can outlive its kill, and hang the program.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    flags = ["--sweep", "n_particles", "2,3", "--quick", "--jobs", "1"]
    assert main([*flags, "--out", str(source.parent / "sweep")]) == 0
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_values_left_by_an_earlier_papermill_run_are_in_the_manifest(source, capsys):
    path = source / "notebooks" / "01_first.ipynb"
    notebook = nbformat.read(path, as_version=4)
    left = 'seed = 9\nsave_to = "elsewhere"'
    stale = nbformat.v4.new_code_cell(left, metadata={"tags": ["injected-parameters"]})
    notebook.cells.insert(2, stale)
    nbformat.write(notebook, path)
    for flags, seed in [([], 9), (["--runs", "3"], 9), (["--seed", "0"], 0)]:
        assert run(source, "--out", source / "out", *flags) == 0
        assert ("earlier run of papermill: seed = 9" in capsys.readouterr().err) == bool(seed)
        assert (source / "out/figures/first.txt").read_text().startswith(f"[{seed},")
        assert json.loads((source / "out/manifest.json").read_bytes())["seed"] == seed
        assert "elsewhere" not in (source / "out/manifest.json").read_text()


ONE_JOB = "--jobs", "1"  # or a notebook that names varnpf has the filters compiled for its workers
EDITED = """
    from varnpf_companion import opening
    from varnpf_companion.study.settings import Settings
    settings = Settings(n_particles=20, rollback="inf")
    opening.begin(settings, seed=4)
    """


def test_an_edited_gathering_cell_counts_as_a_changed_setting(source, capsys):
    write_notebook(source, "01_first", EDITED, saving("first.txt", 1))
    write_notebook(source, "07_report", "1 / 0")  # it is about the paper's settings, and is skipped
    before = snapshot(source)
    assert run(source, "--update-notebooks", *ONE_JOB) == 1
    assert "01_first.ipynb sets n_particles = 20, rollback = inf in" in capsys.readouterr().err
    assert run(source, *ONE_JOB) == 0
    assert snapshot(source).items() >= before.items()
    assert (source / "build/custom/figures/first.txt").read_text() == "1"
    manifest = json.loads((source / "build/custom/manifest.json").read_bytes())
    changed = {"n_particles": 20, "rollback": "inf"}
    assert manifest["files"]["first.txt"]["changed_settings"] == changed
    assert manifest["notebooks"]["01_first"]["parameters"].items() >= changed.items()
    assert manifest["seed"] == 4


@pytest.mark.parametrize(
    ("flags", "edit"),
    [
        ("-p n_particles 30", "n_particles = 20"),
        ("-p n_particles 10", "n_particles = 20"),  # the default, but asked for
        ("--seed 3", "seed = 4"),
    ],
)
def test_an_edited_gathering_cell_does_not_silently_undo_a_flag(source, capsys, flags, edit):
    path = write_notebook(source, "01_first", EDITED)
    path.write_text(path.read_text().replace("step = 0.01", "n_particles = 10"))
    assert run(source, *flags.split(), *ONE_JOB) == 1
    assert f"{edit} in its own code, which would undo" in capsys.readouterr().err


def test_a_setting_keeps_all_its_digits(source):
    gathering = """
        from varnpf_companion import opening
        from varnpf_companion.study.settings import Settings
        opening.begin(Settings(interval=interval, initial_condition=(1 / 7, 2, 20)))
        """
    path = write_notebook(source, "01_first", gathering)
    path.write_text(path.read_text().replace("step = 0.01", "interval = 0.5"))
    assert run(source, "-p", "interval", 1 / 3, *ONE_JOB) == 0
    manifest = json.loads((source / "build/custom/manifest.json").read_bytes())
    assert manifest["changed_settings"] == {"interval": 1 / 3, "initial_condition": [1 / 7, 2, 20]}


def test_a_file_that_a_cell_writes_does_not_vanish_in_silence(source, capsys):
    for name in ("data.csv", "old.png"):
        (source / "notebooks" / name).write_text("as it was")
    writing = """
        import pathlib
        pathlib.Path("mine.png").write_text("new")
        pathlib.Path("old.png").write_text("new")
        """
    write_notebook(source, "01_first", writing)
    assert run(source) == 0
    assert re.findall(r"(\S+) is not kept", capsys.readouterr().err) == ["mine.png", "old.png"]


def test_a_users_own_figure_is_kept_though_its_name_was_not_expected(source, tmp_path, capsys):
    (tmp_path / "out/figures").mkdir(parents=True)
    (tmp_path / "out/figures/first.txt").write_text("mine")
    assert run(source, "--out", tmp_path / "out") == 1
    assert "would be lost" in capsys.readouterr().err
    assert (tmp_path / "out/figures/first.txt").read_text() == "mine"
