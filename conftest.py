"""Make ``pytest --nbval`` compare numbers as CONTRIBUTING.md describes, and sort the tests."""

import gc
import os
import sys

import matplotlib
import pytest

# Idle BLAS threads sleep at once. By default they spin, on cores that other tests need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
if not __file__.isascii():  # xdist sends its workers this path in UTF-8, whatever the code page
    os.environ.setdefault("PYTHONIOENCODING", "utf-8")
matplotlib.use("agg")  # where there is a screen, each figure would get a window
# Importing and compiling make many objects and little garbage, so look for it less often.
gc.set_threshold(50_000)
# What is imported to collect the tests keeps its bytecode, for each process that they start.
sys.dont_write_bytecode = False

pytest_plugins = ["nbval_plugin"]  # tests/nbval_plugin.py
# test_released.py runs the first. Other tests run the long studies, in their quick form.
collect_ignore_glob = ["tests/released/*/*", "notebooks/09_*", "notebooks/1[0235]_*"]

LONGEST = ("notebooks", "test_released", "test_packaging", "test_site", "test_marking")


def group_of(item):
    """A file's tests share its fixtures, and the notebooks share their studies."""
    return "notebooks" if item.path.suffix == ".ipynb" else item.path.stem


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Under xdist, keep a group on one worker, and start the longest first."""
    if hasattr(config, "workerinput"):
        rank = {group: place for place, group in enumerate(LONGEST)}
        items.sort(key=lambda item: rank.get(group_of(item), len(rank)))
        for item in items:
            item.add_marker(pytest.mark.xdist_group(group_of(item)))


def pytest_collection_finish():
    """Spare `collect_garbage` a search through all that has been imported."""
    gc.freeze()
    sys.dont_write_bytecode = bool(sys.flags.dont_write_bytecode)


@pytest.fixture(autouse=True, scope="module")
def collect_garbage():
    """Whatever a file's tests left open warns now, and not in a later test that counts warnings."""
    yield
    gc.collect()
    gc.freeze()  # so that the next search passes over what has survived this one


@pytest.fixture
def no_pictures(monkeypatch):
    """Save empty files for the figures of a test that draws nothing new, and looks at none."""
    monkeypatch.setattr("varnpf_companion.display.pictures.render", lambda *_: b"")
