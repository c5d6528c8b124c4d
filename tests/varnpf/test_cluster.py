"""Monte Carlo studies on a real Dask cluster of worker processes, all on loopback."""

import os
import socket
import sys
import threading
import time

import joblib
import nbformat
import pandas as pd
import psutil
import pytest
from nbclient import NotebookClient

import varnpf as vp
from varnpf.support import cluster
from varnpf_companion.runner.cli import main
from varnpf_companion.study import sweeps
from varnpf_companion.study.comparisons import Comparison
from varnpf_companion.study.settings import Settings

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")

TIMES = [0.5, 1.0]
FILTERS = {"PF": vp.BootstrapPF(10), "Var-nPF": vp.VarNudgedPF(4), "Weak": vp.WeakVarNudgedPF(4)}


def local_cluster(workers):
    any_port = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return distributed.LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", scheduler_kwargs=any_port
    )


@pytest.fixture(scope="module")
def address():
    with local_cluster(2) as running:
        running.wait_for_workers(2)
        yield running.scheduler_address


def study(**options):
    return vp.monte_carlo(vp.paper_problem(), TIMES, FILTERS, runs=24, progress=False, **options)


@pytest.fixture(scope="module")
def serial():
    return study()


def assert_same_scores(table, serial):
    columns = [name for name in serial if "seconds" not in name]
    pd.testing.assert_frame_equal(table[columns], serial[columns], check_exact=True)


def test_the_cluster_gives_the_serial_table(address, serial):
    table = study(scheduler=address, measure=lambda result, twin: {"process": os.getpid()})
    assert os.getpid() not in set(table["process"])
    assert_same_scores(table, serial)


def test_a_users_own_joblib_context_reaches_the_cluster(address, serial):
    with distributed.Client(address), joblib.parallel_config(backend="dask"):
        table = study(measure=lambda result, twin: {"process": os.getpid()})
    assert os.getpid() not in set(table["process"])
    assert_same_scores(table, serial)


def test_a_model_defined_in_a_notebook(address):
    cells = [
        "import varnpf as vp\nrate = 1.0\ndef drift(x):\n    return rate * x - x**3",
        "problem = vp.Problem(vp.Model(drift, 0.5), vp.Observer(0.1), [1.0], 0.1)\nrate = 2.0",
        "def study(**options):\n"
        "    filters = {'nPF': vp.NudgedPF(5)}\n"
        "    table = vp.monte_carlo(problem, [0.5, 1], filters, 8, progress=False, **options)\n"
        "    return table['rmse_pooled'].tolist()",
        f"study(scheduler={address!r})",
        "study()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    NotebookClient(notebook, kernel_name="python3", timeout=300).execute()
    remote, serial = (cell.outputs[-1]["data"]["text/plain"] for cell in notebook.cells[-2:])
    assert serial.count(",") == 7
    assert remote == serial


def test_a_worker_killed_midway_loses_nothing(address, serial, tmp_path):
    with distributed.Client(address) as client:
        own_workers = set(client.run(os.getpid).values())
    busy, killed = tmp_path / "busy", tmp_path / "killed"
    busy.mkdir()

    def hold_until_the_kill(result, twin):
        (busy / str(os.getpid())).touch()
        for _ in range(1200):
            if killed.exists():
                break
            time.sleep(0.05)
        return {"process": os.getpid()}

    def kill_one():
        for _ in range(1200):
            if at_work := own_workers & {int(path.name) for path in busy.iterdir()}:
                victim = psutil.Process(min(at_work))
                victim.kill()
                killed.write_text(str(victim.pid))
                return
            time.sleep(0.05)

    killer = threading.Thread(target=kill_one)
    killer.start()
    table = study(scheduler=address, measure=hold_until_the_kill)
    killer.join()
    assert int(killed.read_text()) not in set(table["process"])
    assert_same_scores(table, serial)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:  # ours, and not listening
        reserved.bind(("127.0.0.1", 0))
        nowhere = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ConnectionError, match=f"No Dask scheduler answered at '{nowhere}'"):
            study(scheduler=nowhere)


def test_a_scheduler_without_workers_says_so(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 1)
    with local_cluster(0) as empty, pytest.raises(ConnectionError, match="has no workers"):
        study(scheduler=empty.scheduler_address)


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"\[dask\]"):
        study(scheduler="unused")


def test_a_filter_from_a_file_runs_on_the_cluster(address, tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("import varnpf as vp\n\nclass Empty(vp.VarNudgedPF): ...\n")
    comparison = Comparison(Settings(final_time=0.5), [f"{file}:Empty"])
    errors = comparison.run(2, scheduler=address).study.groupby("filter")["rmse_norm"].agg(list)
    serial = Comparison(Settings(final_time=0.5)).run(2).study.query("filter == 'Var-nPF'")
    assert errors["Empty"] == pytest.approx(serial["rmse_norm"].tolist())


def test_a_sweep_on_the_cluster_gives_the_serial_numbers(address, tmp_path, no_pictures):
    flags = ["--sweep", "n_particles", "3,5", "-p", "final_time", "0.5", "--runs", "4"]
    assert main([*flags, "--scheduler", address, "--out", str(tmp_path)]) == 0
    found = pd.read_csv(tmp_path / "figures/sweep.csv").query("quantity == 'rmse_norm'")
    serial = sweeps.sweep("n_particles", [3, 5], Settings(final_time=0.5), runs=4)
    expected = serial.query("quantity == 'rmse_norm'")["mean"]
    assert found["mean"].tolist() == pytest.approx(expected.tolist(), rel=1e-5)
