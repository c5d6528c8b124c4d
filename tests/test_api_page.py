"""docs/api.md lists the public interface, and the docstrings that it shows name each argument."""

import inspect
import re

import pytest
from tiny import ROOT

import varnpf as vp
from varnpf_companion.runner.site.code_links import with_api_entries

PAGE = (ROOT / "docs" / "api.md").read_text("utf-8")
ENTRIES = re.findall(r"\.\. auto\w+:: (\S+)", with_api_entries(PAGE))
FILTERS = [vp.BootstrapPF, vp.NudgedPF, vp.VarNudgedPF, vp.WeakVarNudgedPF, vp.EnKF]
DESCRIPTIONS = [vp.Model, vp.Observer, vp.Observations, vp.Problem]


def test_each_public_name_has_one_entry():
    assert {f"varnpf.{name}" for name in vp.__all__} <= set(ENTRIES)
    assert len(set(ENTRIES)) == len(ENTRIES) == PAGE.count("\n| [`")


@pytest.mark.parametrize(
    "target", [*FILTERS, *DESCRIPTIONS, vp.Filter.run, vp.simulate, vp.monte_carlo]
)
def test_a_docstring_names_each_argument(target):
    arguments = set(inspect.signature(target).parameters) - {"self"}
    if target is vp.WeakVarNudgedPF:  # it inherits this one only to refuse it
        arguments.discard("jitter")
    assert arguments - set(re.findall(r"\w+", target.__doc__)) == set()


@pytest.mark.slow
def test_the_example_runs(capsys):
    exec(re.search(r"(?s)```python\n(.*?)```", PAGE)[1], {})
    assert "mean_0" in capsys.readouterr().out
