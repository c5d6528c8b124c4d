"""Ctrl-C, the end of the main thread and a change inside numba cost no result."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from test_compile_cache import python
from tiny import ROOT

import varnpf as vp
from varnpf import interval
from varnpf.support.compiled import loop

PROBLEM = vp.paper_problem()
SEEN = vp.Observations([0.3], [[0.0, 1.0, 12.0]])
LARGE = vp.BootstrapPF(10_000)  # its noise comes in four parts, from a second thread


def test_a_draw_that_outlives_an_interruption_takes_nothing_from_the_stream(monkeypatch):
    late = []

    class Interrupted(ThreadPoolExecutor):
        def submit(self, draw):  # as when Ctrl-C comes while the thread starts
            late.append(draw)
            raise KeyboardInterrupt

    class Overtaken(ThreadPoolExecutor):
        def submit(self, draw):
            while late:
                late.pop()()
            return super().submit(draw)

    expected = LARGE.run(PROBLEM, SEEN, 0).mean
    stream = LARGE.start(PROBLEM, 0)
    monkeypatch.setattr(interval, "ThreadPoolExecutor", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        stream.update(SEEN)
    monkeypatch.setattr(interval, "ThreadPoolExecutor", Overtaken)
    stream.update(SEEN)
    np.testing.assert_array_equal(stream.result().mean, expected)


@pytest.mark.parametrize("granted", range(4))
def test_the_noise_is_the_same_wherever_the_second_thread_is_refused(monkeypatch, granted):
    class Closing(ThreadPoolExecutor):
        left = granted

        def submit(self, draw):
            self.left -= 1
            if self.left == -1:
                raise RuntimeError("cannot schedule new futures after interpreter shutdown")
            return super().submit(draw)

    expected = LARGE.run(PROBLEM, SEEN, 0).mean
    threads = threading.active_count()
    monkeypatch.setattr(interval, "ThreadPoolExecutor", Closing)
    np.testing.assert_array_equal(LARGE.run(PROBLEM, SEEN, 0).mean, expected)
    assert threading.active_count() == threads


OUTLIVING = """
import threading, varnpf as vp
def work():
    threading.main_thread().join()
    seen = vp.Observations([0.3], [[0.0, 1.0, 12.0]])
    print(vp.BootstrapPF(10_000).run(vp.paper_problem(), seen, 0).log_likelihood)
threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    assert python(OUTLIVING, ROOT) == LARGE.run(PROBLEM, SEEN, 0).log_likelihood


@pytest.mark.parametrize(
    ("cause", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (MemoryError, SystemError)]
)
def test_ctrl_c_that_numba_wraps_in_a_system_error_comes_out_as_itself(cause, raised):
    inner = SystemError("_numba_unpickle returned a result with an exception set")
    inner.__cause__ = cause()

    def fail():
        raise SystemError("CPUDispatcher returned a result with an exception set") from inner

    with pytest.raises(raised):
        loop(lambda kernel: kernel())(fail)


# Only the package's own imports fail, as if numba had moved those names and mended its own code.
RENAMED = """
import builtins, json, warnings
usual = builtins.__import__
def without_core(name, globals=None, *rest, **more):
    if name.startswith("numba.core") and (globals or {}).get("__name__", "").startswith("varnpf"):
        raise ImportError(name)
    return usual(name, globals, *rest, **more)
builtins.__import__ = without_core
with warnings.catch_warnings(record=True, action="always") as caught:
    import varnpf as vp
    problem = vp.Problem(vp.Model(lambda x: -x, 0), vp.Observer(1, lambda x: x), 1.0, 0)
    result = vp.BootstrapPF(2).run(problem, vp.Observations([1.0], [0.0]), 0)
print(json.dumps([result.mean[-1, 0], [str(each.message) for each in caught]]))
"""


@pytest.mark.slow
def test_without_numbas_internals_a_run_is_slower_and_says_so():
    mean, messages = python(RENAMED, ROOT)
    assert mean == pytest.approx(np.exp(-1))
    assert sum("each process must compile anew" in each for each in messages) == 1
    assert sum("runs as plain Python" in each for each in messages) == 2
