"""Kept runs are reused only when that cannot change a result."""

import contextlib
import functools
import random
import re
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import varnpf as vp
from varnpf_companion.runner.destination import Destination, folder_for_runs
from varnpf_companion.study import experiments, fingerprints, kept, outputs, runfiles, userfiles
from varnpf_companion.study.settings import Settings

SHORT = Settings(final_time=0.5)
FILTERS = {"=PF, small": vp.BootstrapPF(5), 10: vp.BootstrapPF(10), "NA": vp.EnKF(5)}


@pytest.fixture
def computed(tmp_path, monkeypatch):
    """The number of each run that is computed, while runs are kept in `tmp_path`."""
    monkeypatch.setenv(outputs.RUNS, str(tmp_path))
    numbers = []
    quietly = kept._quietly

    def counting(task, batch):
        numbers.extend(batch)
        return quietly(task, batch)

    monkeypatch.setattr(kept, "_quietly", counting)
    return numbers


def study(runs=4, settings=SHORT, filters=FILTERS, seed=0, **options):
    return kept.study("test", settings, filters, runs, seed, progress=False, **options)


def assert_is_right(table, runs=4):
    direct = vp.monte_carlo(SHORT.problem(), SHORT.times, FILTERS, runs, 0, progress=False)
    pd.testing.assert_frame_equal(
        table.drop(columns="seconds"), direct.drop(columns="seconds"), check_exact=True
    )


def test_runs_are_reused_and_extended(computed, tmp_path):
    first = study()
    assert_is_right(first)
    pd.testing.assert_frame_equal(study(), first, check_exact=True)
    assert_is_right(study(6), 6)
    assert_is_right(study([5, 0, 9]), [5, 0, 9])
    assert computed == [0, 1, 2, 3, 4, 5, 9]
    (file,) = tmp_path.iterdir()
    saved = pd.read_csv(file)
    assert len(saved) == 7 * len(FILTERS)
    assert set(saved["final_time"]) == {0.5}
    assert "'=PF, small" in set(saved["filter"])  # text, and no formula


def test_an_interrupted_study_goes_on(computed, monkeypatch):
    def stop_at_run_2(path, runs):
        if 2 in runs:
            raise KeyboardInterrupt
        add(path, runs)

    add = runfiles.add
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runfiles, "add", stop_at_run_2)
        study()
    computed.clear()
    assert_is_right(study())
    assert computed == [2, 3]


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"settings": replace(SHORT, diffusion_scale=1.0000001)},
        {"filters": FILTERS | {"NA": vp.EnKF(5, inflation=1.1)}},
        {"truth": "fixed"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_other_inputs_compute_afresh(computed, change):
    study(2)
    study(2, **change)
    study(2)
    assert computed == [0, 1, 0, 1]


def test_other_code_computes_afresh(computed, monkeypatch, tmp_path):
    study(2)
    monkeypatch.setattr(fingerprints, "CODE", "edited")
    study(2)
    assert computed == [0, 1, 0, 1]
    assert [len(pd.read_csv(file)) for file in tmp_path.iterdir()] == [2 * len(FILTERS)] * 2


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("varnpf/weights.py", True),
        ("experiments.py", True),
        ("varnpf_companion/display/style.py", False),
    ],
)
def test_the_digest_covers_what_computes_and_not_what_draws(name, counts, monkeypatch):
    def edited(path):
        return read_bytes(path) + b"#" * path.as_posix().endswith(name)

    read_bytes = fingerprints.Path.read_bytes
    before = fingerprints.digest_of_code()
    monkeypatch.setattr(fingerprints.Path, "read_bytes", edited)
    assert (fingerprints.digest_of_code() != before) == counts


def test_code_of_ones_own_is_never_trusted(computed):
    for value in (1, 2):
        table = study(2, measure=lambda result, twin, value=value: {"mine": value})
        assert set(table["mine"]) == {value}

    class Mine(vp.BootstrapPF):
        pass

    study(2, filters={"mine": Mine(5)})
    study(2, filters={"mine": Mine(5)})
    assert computed == [0, 1] * 4


def without_line(text, number):
    lines = text.splitlines(keepends=True)
    return b"".join(lines[:number] + lines[number + 1 :])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "again"),
    [
        (lambda text: text[:-30], [3]),
        (lambda text: text[:-1], []),
        (lambda text: text.replace(b"\n", b"\r\n"), []),
        (lambda text: without_line(text, 5), [1]),
        (lambda text: text.replace(b"NA,2,", b"NA,2,1"), [2]),
        (lambda text: text + text.splitlines(keepends=True)[1], []),
        (lambda text: text.replace(b"rmse_pooled,rmse_norm", b"rmse_norm,rmse_pooled"), range(4)),
        (lambda text: b"\xff\x00" * 50, range(4)),
        (lambda text: b"", range(4)),
    ],
)
def test_a_damaged_run_is_computed_again(computed, tmp_path, damage, again):
    study()
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    computed.clear()
    assert_is_right(study())
    assert_is_right(study(5), 5)
    assert_is_right(study(5), 5)
    assert computed == [*again, 4]


def test_runs_that_two_commands_added_at_once_count_once(computed, tmp_path):
    study(3)
    (file,) = tmp_path.iterdir()
    first = file.read_bytes()
    file.unlink()
    study()  # the same runs again, with other seconds
    file.write_bytes(first + file.read_bytes().partition(b"\n")[2])
    assert_is_right(study())
    assert len(pd.read_csv(file)) == 4 * len(FILTERS)


def test_without_a_folder_everything_is_computed(computed, monkeypatch, tmp_path):
    monkeypatch.delenv(outputs.RUNS)
    monkeypatch.chdir(tmp_path)
    assert_is_right(study())
    study()
    assert computed == [0, 1, 2, 3] * 2
    assert list(tmp_path.iterdir()) == []


def test_a_patched_filter_is_not_taken_for_ours(computed, monkeypatch):
    study(2)
    monkeypatch.setattr(vp.BootstrapPF, "resample", lambda self, ensemble, rng: ensemble)
    study(2)
    assert computed == [0, 1] * 2


def assert_same_scores(table, direct):
    pd.testing.assert_frame_equal(
        table.drop(columns="seconds"), direct.drop(columns="seconds"), check_exact=True
    )


def directly(runs=4, filters=FILTERS, seed=0, **options):
    return vp.monte_carlo(SHORT.problem(), SHORT.times, filters, runs, seed, **options)


def first_particle(weights, *_):
    return np.zeros(len(weights), int)


def ones(*arguments, **options):
    return np.ones_like(NORM(*arguments, **options))


NORM = np.linalg.norm
PATCHES = [
    (vp.filters, "systematic_resample", first_particle),
    (
        vp.filters,
        "systematic_resample",
        functools.wraps(vp.weights.systematic_resample)(lambda *a: first_particle(*a)),
    ),
    (vp.filters, "systematic_resample", mock.Mock(side_effect=first_particle)),
    (vp.BootstrapPF, "resample", vp.Filter.resample),
    (vp.divergence, "LARGEST_STATE", 1e90),
    (np.linalg, "norm", ones),
    (vp.metrics, "np", mock.Mock(wraps=np, inf=np.inf, nan=np.nan)),
]


@pytest.mark.slow
@pytest.mark.parametrize("patch", PATCHES, ids=lambda patch: patch[1])
def test_patched_code_neither_reads_nor_spoils_the_kept_runs(computed, patch):
    study(2)
    with mock.patch.object(*patch):
        assert_same_scores(study(3), directly(3))
    assert_is_right(study(3), 3)
    assert computed == [0, 1, 0, 1, 2, 2]


def test_code_counts_as_it_is_loaded_and_not_as_its_file_now_is(computed):
    # What an import before an edit leaves: a function from our file, which that file does not hold.
    scope = {}
    source = "def systematic_resample(weights, offset): return np.zeros(len(weights), int)"
    exec(compile(source, vp.weights.__file__, "exec"), vars(vp.weights), scope)
    with mock.patch.object(vp.filters, "systematic_resample", scope["systematic_resample"]):
        two_steps = replace(SHORT, interval=0.25)
        old = study(2, two_steps)
    assert not study(2, two_steps)["rmse_norm"].equals(old["rmse_norm"])


def test_runs_from_a_worker_with_other_code_are_not_kept(computed, monkeypatch, tmp_path):
    quietly = kept._quietly
    monkeypatch.setattr(kept, "_signed", lambda task, _, runs: (quietly(task, runs), "older"))
    with pytest.warns(UserWarning, match="workers have other code"):
        assert_is_right(study())
    assert list(tmp_path.iterdir()) == []


def test_a_wrapper_does_not_pass_for_the_function(computed):
    @functools.wraps(experiments.lobe_errors)
    def mine(result, twin):
        return {"stay_norm": -1.0}

    study(2, measure=experiments.lobe_errors)
    assert set(study(2, measure=mine)["stay_norm"]) == {-1.0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        lambda: {"seed": np.random.default_rng(1), "truth": "fixed"},
        lambda: {"seed": np.int64(3), "runs": np.int64(2), "truth": "fixed"},
        lambda: {"runs": [0, 0, 1]},
        lambda: {"runs": (3, 1, 3)},
        lambda: {"runs": 2.0},
        lambda: {"filters": {1: vp.BootstrapPF(2), "1": vp.BootstrapPF(3)}},
        lambda: {"filters": {(1, "a"): vp.BootstrapPF(2), "a\nb": vp.BootstrapPF(3)}},
        lambda: {"truth": vp.simulate(SHORT.problem(), SHORT.times, 5)},
    ],
)
def test_a_study_gives_what_monte_carlo_gives(computed, arguments):
    for _ in range(2):
        assert_same_scores(study(**arguments()), directly(**arguments()))


def test_without_a_seed_each_study_is_new(computed):
    assert not study(2, seed=None)["rmse_norm"].equals(study(2, seed=None)["rmse_norm"])


@pytest.mark.parametrize(
    "arguments",
    [
        {"runs": 10**9},
        {"runs": range(10**9)},
        {"runs": 0},
        {"runs": []},
        {"runs": [-1]},
        {"filters": {}},
    ],
)
def test_a_study_refuses_what_monte_carlo_refuses(computed, arguments):
    with pytest.raises(ValueError) as refusal:
        directly(**arguments)
    with pytest.raises(ValueError, match=re.escape(str(refusal.value))):
        study(**arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "is_kept"),
    [
        ("{'=A1': '=1+1', 'a': '-1+2', 'b': '', 'c': '1.5', 'd': \"'x\", 'e': 'True'}", True),
        ("{'a': None, 'b': 'None', 'c': float('nan'), 'd': 'a,\"b\"', 'e': '<NA>'}", True),
        ("{f'only {twin.states[0, 0] > 1.5}': 1.5}", True),
        ("{'matrix': np.eye(2)}", False),
        ("{'a': 'two\\nlines'}", False),
        ("{'a': np.float32(0.1)}", False),
        ("{'seed': 7}", False),
        ("{'check': 7, 5: 1}", False),
    ],
)
def test_a_measure_comes_back_as_it_was(computed, tmp_path, monkeypatch, columns, is_kept):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "m.py").write_text(f"import numpy as np\ndef m(result, twin): return {columns}")
    measure = userfiles.load(f"{tmp_path}/m.py:m")
    for runs in (4, 4, [2]):
        assert_same_scores(study(runs, measure=measure), directly(runs, measure=measure))
    assert len(computed) == (4 if is_kept else 9)
    for file in tmp_path.glob("*.csv"):
        assert not re.search(r"(?m)(^|,)(=|-1\+)", file.read_text("utf-8"))


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: text.replace(b"\n", b",my remark\n"),
        lambda text: text + b"Run 2 looks odd.\n",
    ],
)
def test_an_edited_file_is_set_aside_with_a_message(computed, tmp_path, capsys, edit):
    study()
    (file,) = tmp_path.iterdir()
    file.write_bytes(edited := edit(file.read_bytes()))
    assert_is_right(study())
    assert_is_right(study())
    (copy,) = tmp_path.glob("set_aside/*")
    assert copy.read_bytes() == edited
    assert capsys.readouterr().err.count(str(copy)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_any_history_gives_monte_carlos_answer_and_loses_no_run(seed, tmp_path, monkeypatch):
    rng = random.Random(seed)
    destination = Destination(tmp_path, tmp_path / "figures")
    monkeypatch.setattr(sys, "path", list(sys.path))
    problem = SHORT.problem()
    quietly = kept._quietly

    def edit():
        (tmp_path / "mine.py").write_text(
            "import varnpf as vp\nclass Mine(vp.BootstrapPF):\n"
            "    def resample(self, ensemble, rng):\n"
            "        states, log_weights = super().resample(ensemble, rng)\n"
            f"        return vp.Ensemble(states + {rng.randrange(3)}, log_weights)\n"
        )

    def ask():
        filters = {"mine": userfiles.load(f"{tmp_path}/mine.py:Mine")(4), "PF": vp.BootstrapPF(3)}
        runs = rng.choice([rng.randint(1, 6), rng.choices(range(8), k=3)])
        arguments = (problem, [0.2, 0.4], filters, runs, 0)
        table = kept.monte_carlo("history", *arguments, progress=False)
        assert_same_scores(table, vp.monte_carlo(*arguments, progress=False))

    def midway(action):
        """Do something between two batches of a study."""
        left = [rng.randint(1, 3)]

        def batch(task, numbers):
            left[0] -= 1
            if left == [0]:
                action()
            return quietly(task, numbers)

        return mock.patch.object(kept, "_quietly", batch)

    def interrupt():
        raise KeyboardInterrupt

    def on_disk():
        tables = {file.name: pd.read_csv(file) for file in tmp_path.glob("runs/*.csv")}
        return {(name, run) for name, table in tables.items() for run in table["run"]}

    edit()
    for _ in range(10):
        before = on_disk()
        if rng.random() < 0.2:
            edit()
        with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
            folder = stack.enter_context(folder_for_runs(destination, fresh=rng.random() < 0.3))
            monkeypatch.setenv(outputs.RUNS, str(folder))
            if rng.random() < 0.3:
                stack.enter_context(mock.patch.object(*rng.choice(PATCHES)))
            if rng.random() < 0.5:
                stack.enter_context(
                    midway(rng.choice([interrupt, ask]))
                )  # `ask` is a second writer
            ask()
        assert before <= on_disk()
    assert on_disk()
    assert not (destination.runs / runfiles.SET_ASIDE).exists()


def test_fresh_replaces_the_runs_that_it_makes_and_no_others(computed, tmp_path, monkeypatch):
    destination = Destination(tmp_path, tmp_path / "figures")
    tables = []
    for runs, fresh in [(4, False), (2, True), (4, False)]:
        with folder_for_runs(destination, fresh) as folder:
            monkeypatch.setenv(outputs.RUNS, str(folder))
            tables.append(study(runs).query("filter == 'NA'")["seconds"].tolist())
    assert computed == [0, 1, 2, 3, 0, 1]
    assert tables[2] == tables[1] + tables[0][2:]
