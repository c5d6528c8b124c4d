"""The command checks a request before any notebook starts."""

import errno
import socket
from pathlib import Path

import nbformat
import pytest
from tiny import snapshot, write_notebook

from varnpf_companion.errors import UsageError
from varnpf_companion.material import find_notebooks, select_notebooks
from varnpf_companion.runner.cli import main
from varnpf_companion.runner.parameters import read_parameters, read_parameters_file, resolve


@pytest.fixture
def source(tmp_path):
    for name in ("01_first", "02_second"):
        write_notebook(tmp_path / "course", name, "raise SystemError('a notebook started')")
    return tmp_path / "course"


def refusal(source, capsys, *arguments):
    """The message with which a request is refused, having changed nothing."""
    before = snapshot(source.parent)
    assert main(["--source", str(source), *map(str, arguments)]) == 2
    assert snapshot(source.parent) == before
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("step", "1e-3", 0.001),
        ("step", "2", 2.0),
        ("runs", "1e3", 1000),
        ("quick", "TRUE", True),
        ("sizes", "[1, 2, 3]", [1, 2, 3]),
        ("sizes", "5,6", [5, 6]),
        ("start", "[-1, 2.5, 3]", [-1.0, 2.5, 3.0]),
        ("label", "1e-3", "1e-3"),
        ("scheduler", "tcp://127.0.0.1:8786", "tcp://127.0.0.1:8786"),
    ],
)
def test_values_mean_what_they_say(source, name, text, value):
    path = find_notebooks(source)[0]
    assert repr(resolve([(name, text)], read_parameters(path))[path][name]) == repr(value)


def test_a_default_value_is_no_change(source):
    given = [("quick", "false"), ("seed", "0"), ("sizes", "[10, 30]"), ("scheduler", "none")]
    assert resolve(given, read_parameters(find_notebooks(source)[0])) == {}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p sede 1", "no parameter 'sede'. Did you mean seed?"),
        ("--quik", "Did you mean --quick?"),
        ("--only 07", "no notebook '07'. The notebooks are: 01_first, 02_second"),
        ("--only secnd", "Did you mean second?"),
        ("--seed -1", "seed must be a whole number of at least 0, got '-1'"),
        ("--seed 1.5", "seed must be a whole number"),
        ("--seed true", "seed must be a whole number"),
        ("--runs 1", "runs must be a whole number from 2 to 1,000,000"),
        ("--runs 1e12", "runs must be a whole number from 2"),
        ("--jobs 0", "jobs must be a number of processes"),
        ("-p quick maybe", "quick must be true or false"),
        ("-p step -1e-3", "step must be a number of at least 0"),
        ("-p step nan", "step must be a number"),
        ("-p step print(1)", "step must be a number"),
        ("-p sizes 3", "sizes must be a list such as [10, 30]"),
        ("-p sizes []", "sizes must be a list"),
        ("-p sizes [0]", "each item a whole number of at least 1"),
        ("--seed 1 -p seed 2", "seed is given twice"),
        ("--update-notebooks --quick", "changed parameter (quick)"),
        ("--update-notebooks --seed 3", "changed parameter (seed)"),
        ("--update-timings --runs 3", "changed parameter (runs)"),
        ("--update-timings", "--update-timings needs a clone"),
        ("--article --quick", "changed parameter (quick)"),
        ("--article", "article.typ, which is not there"),
    ],
)
def test_a_bad_request_is_refused(source, capsys, arguments, message):
    assert message in refusal(source, capsys, *arguments.split())


def test_help_lists_each_parameter(source, capsys):
    assert main(["--source", str(source), "--help"]) == 0
    text = capsys.readouterr().out
    assert "sizes = (10, 30)  (01, 02)\n      ensemble sizes" in text
    assert "label = 'a # b'  (01, 02)\n      a name" in text


@pytest.mark.parametrize("wanted", [["2", "01"], ["01,02"], ["second", "notebooks/01_first.ipynb"]])
def test_notebooks_run_in_order_however_they_are_named(source, wanted):
    notebooks = find_notebooks(source)
    assert select_notebooks(notebooks, wanted) == notebooks


def test_a_damaged_notebook_is_named(source, capsys):
    (source / "notebooks" / "02_second.ipynb").write_text("<<<<<<< HEAD")
    assert "02_second.ipynb is not a valid notebook" in refusal(source, capsys)


def test_out_cannot_be_the_source(source, capsys):
    assert "would replace the stored" in refusal(source, capsys, "--quick", "--out", source)


@pytest.mark.parametrize("name", ["html/mine.html", "manifest.json"])
def test_out_cannot_replace_other_work(source, capsys, name):
    path = source.parent / "out" / name
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    assert "would be lost" in refusal(source, capsys, "--out", source.parent / "out")


def test_out_must_be_a_folder(source, capsys):
    (source.parent / "file").touch()
    assert "cannot write to" in refusal(source, capsys, "--out", source.parent / "file")


@pytest.mark.slow
def test_an_unreachable_scheduler_is_refused(source, capsys):
    pytest.importorskip("distributed", reason="needs the dask extra")
    with socket.socket() as reserved:  # bound, so nobody else's, but not listening
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert address in refusal(source, capsys, "--scheduler", address)


def test_a_students_edits_survive_copying_and_running(source, capsys):
    copy = source.parent / "mes leçons"
    command = ["--source", str(source), "--copy-notebooks", str(copy)]
    assert main(command) == 0
    edited = write_notebook(copy, "01_first", "my_answer = 42")
    answer = edited.read_bytes()
    (copy / "notebooks" / "02_second.ipynb").unlink()

    assert main(command) == 0
    assert f"Kept your version of {edited}" in capsys.readouterr().out
    assert edited.read_bytes() == answer
    assert len(find_notebooks(copy)) == 2
    assert "would be lost" in refusal(source, capsys, "--out", copy)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--make table2 -p interval -1", "interval: expected a"),
        (
            "--make fig4 -p observed xq",
            'observed must name each of x, y and z at most once, as in "x"',
        ),
        ("--make fig4 -p observed xx", "observed must name"),
        ("--paper -p final_time 0.2", "Raise final_time, or lower interval"),
        ("--make fig1 -p initial_condition 1,2", "or three numbers"),
        ("--make table2 -p initial_condition 11", "a row of Table III"),
        ("--make table2 -p n_particles 2.5", "n_particles: expected a whole number"),
        ("--make table2 -p n_particles 1e9", "too large with n_particles = 1000000000"),
        ("--make table2 -p final_time 1e30", "too large with final_time"),
        ("--make table2 -p dt 1e-12", "too large with dt"),
        ("--make table2 -p subintervals 60", "only 50 steps"),
        ("--make tabel2", "Did you mean table2?"),
        ("--make fig1 --only 1", "cannot be used with --only"),
        ("--sweep intervall 1,2", "Did you mean interval?"),
        ("--sweep interval", "needs values"),
        ("--sweep interval 0.5,-1", "interval: expected a"),
        ("--sweep interval 0.5,4", "Raise final_time"),
        ("--sweep interval 1 -p interval 2", "given twice"),
        ("--sweep interval 1 -p n_particle 2", "Did you mean n_particles?"),
        ("--sweep interval 1 --runs 1", "runs must be"),
        ("--sweep interval 1 --make fig1", "cannot be used with --make"),
    ],
)
def test_a_bad_setting_is_refused_before_any_work(tmp_path, capsys, arguments, message):
    assert main([*arguments.split(), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sede: 1", "Did you mean seed?"),
        ("seed = 1", "does not give values by name"),
        ("seed: 1\nlabel: *", "line 2, is not valid YAML"),
        ("runs: [1, 2]", "runs must be"),
        ("runs: 5\nseed: 1\nruns: 6", "line 3: runs is given twice"),
        ("sizes: &a [*a]", "may not contain itself"),
    ],
)
def test_a_bad_file_of_parameters_is_refused(source, capsys, content, message):
    (source / "p.yaml").write_text(content)
    assert message in refusal(source, capsys, "-f", source / "p.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_of_parameters_is_read_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "p.yaml").write_bytes("# mine\r\nstep: 1e-3\r\nquick: no\r\n".encode(encoding))
    assert read_parameters_file(tmp_path / "p.yaml") == {"step": "1e-3", "quick": "no"}


def test_a_value_that_a_second_parameters_cell_would_undo_is_refused(source, capsys):
    path = find_notebooks(source)[0]
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(
        2, nbformat.v4.new_code_cell("seed = 5", metadata={"tags": ["parameters"]})
    )
    nbformat.write(notebook, path)
    for seed in ("0", "1"):
        assert "second cell tagged parameters" in refusal(source, capsys, "--seed", seed)


@pytest.mark.parametrize(
    "names",
    [
        "html/.buildinfo html/index.html",
        "html/.varnpf-files html/notes.txt",
        "article/article.pdf",
        "figures/table2_monte_carlo.tex",
    ],
)
def test_only_what_a_run_wrote_is_replaced(tmp_path, capsys, names):
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    before = snapshot(tmp_path)
    assert main(["--paper", "--out", str(tmp_path)]) == 2
    assert "is not the output of a run" in capsys.readouterr().err
    assert snapshot(tmp_path) == before


def test_a_full_disk_leaves_no_half_copy(source, monkeypatch):
    def fill_up(path, content):
        write_bytes(path, content[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    write_bytes = Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert main(["--source", str(source), "--copy-notebooks", str(source.parent / "copy")]) == 1
    assert snapshot(source.parent / "copy") == {}


def test_a_setting_edited_in_the_notebook_counts_as_changed(source, capsys):
    path = write_notebook(source, "01_first", "Settings(n_particles=n_particles)")
    path.write_text(path.read_text().replace("step = 0.01", "n_particles = 20"))
    assert "changed parameter (n_particles)" in refusal(source, capsys, "--update-notebooks")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *(("runs", text) for text in ("020", "3:30", "0x10", "1_000", "1e3", "0o17")),
        *(("step", text) for text in ("1:30.5", "1e-3", "010", ".5")),
        *(("label", text) for text in ("no", "1.10", "007", "2020-01-01", "12:30")),
        *(("quick", text) for text in ("yes", "Off", "TRUE", "1")),
        *(("sizes", text) for text in ("[010, 20]", "[1e1, 20]", "[1:30]", "['5']")),
    ],
)
def test_a_value_means_the_same_in_a_file_as_after_p(source, name, text):
    declared = [each for path in source.glob("notebooks/*") for each in read_parameters(path)]

    def outcome(given):
        try:
            return resolve(given, declared)
        except UsageError:
            return "refused"

    (source / "p.yaml").write_text(f"{name}: {text}")
    assert outcome(read_parameters_file(source / "p.yaml").items()) == outcome([(name, text)])


def test_a_file_of_parameters_may_use_yamls_own_forms(tmp_path):
    (tmp_path / "p.yaml").write_text("a: .inf\nb: ~\nc:\n  - PF 30\n  - 1e-3\nd: '*'\nd: '*'")
    expected = {"a": "inf", "b": "None", "c": "['PF 30', 1e-3]", "d": "*"}
    assert read_parameters_file(tmp_path / "p.yaml") == expected
