"""The file of the paper's numbers is complete and consistent, and the map of the paper is true."""

import pkgutil
import re

import pytest
from tiny import ROOT

from varnpf_companion.report.paper import AVERAGE, published, published_table
from varnpf_companion.study.experiments import NUMBERED_ROWS, REPLICAS

MAP = (ROOT / "docs" / "paper-map.md").read_text("utf-8")


@pytest.mark.parametrize("name", REPLICAS)
@pytest.mark.parametrize("quantity", ["RMSE", "nESS"])
def test_the_tables_agree_with_each_other(name, quantity):
    # The paper prints these twice over, so a slip in copying one would show.
    def entry(row):
        return published(quantity, where="Table III", row=row, filter=name)

    assert entry("*") == published(quantity, where="Table II", filter=name)
    assert sum(map(entry, NUMBERED_ROWS)) / 10 == pytest.approx(entry(AVERAGE), abs=0.0051)


def test_each_table_is_whole_and_keeps_its_digits():
    sizes = published_table().groupby("where").size()
    assert sizes[["Table I", "Table II", "Table III"]].tolist() == [7 * 2, 3 * 5, 12 * 6 + 3]
    assert published_table(quantity="rollback fraction")["digits"].tolist() == [3, 3]


@pytest.mark.parametrize("quantity", ["RMSE", "no such thing"])
def test_a_lookup_must_name_one_number(quantity):
    with pytest.raises(ValueError, match="not 1"):
        published(quantity)


def test_the_map_covers_the_paper():
    wanted = [f"Eq. ({n})" for n in range(1, 18)] + [f"Fig. {n}" for n in range(1, 6)]
    wanted += ["Table I", "Table II", "Table III"]
    assert [label for label in wanted if f"\n| {label} |" not in MAP] == []


@pytest.mark.parametrize("name", sorted(set(re.findall(r"`(\w+\.[\w.]+)`", MAP))))
def test_the_map_names_real_code(name):
    package = "" if name.startswith("varnpf_companion") else "varnpf."
    assert pkgutil.resolve_name(package + name) is not None


def test_the_map_names_the_notebook_that_saves_each_file():
    rows = re.findall(r"\| `(\w+)` \|.*\]\(\.\./(notebooks/\w+\.ipynb)\) \|", MAP)
    assert len(rows) == 9
    for name, notebook in rows:
        assert rf"\"{name}\"" in (ROOT / notebook).read_text("utf-8"), name
        assert list((ROOT / "figures").glob(f"{name}.*")), name
