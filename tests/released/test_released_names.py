"""Each release's public names still exist, and take its arguments.

tests/released/names/write.py made the lists, from each release's own docs and notebooks.
"""

import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import varnpf as vp

NAMES = Path(__file__).parent / "names"
#: Signatures of 0.1 that later releases replaced under the same names, and why that is no break.
REPLACED = {
    "varnpf.Result": "it still takes those arguments, which a test below shows",
    "varnpf.filters.advance": "it took the loop's own Run, which only private hooks were given",
    "varnpf.weak.riccati.backward_sweep": "a notebook printed its source, and none called it",
}


def find(name):
    """Return what a name stands for; None for a field, which only an instance holds."""
    owner, _, member = name.rpartition(".")
    if owner and member in getattr(pkgutil.resolve_name(owner), "__dataclass_fields__", ()):
        return None
    return pkgutil.resolve_name(name)


def check_calls(function, promised):
    """Raise TypeError unless `function` takes each call that the signature `promised` took."""
    today = inspect.signature(function)
    old = inspect.signature(eval(f"lambda {promised}: None")).parameters.values()
    named = [p for p in old if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    leading = [p.name for p in old if p.kind is p.POSITIONAL_ONLY]
    today.bind(*leading, **{p.name: None for p in named})
    today.bind(*leading, **{p.name: None for p in named if p.default is p.empty})

    in_order = [p.name for p in old if p.kind <= p.POSITIONAL_OR_KEYWORD]
    for name, given in today.bind_partial(*in_order).arguments.items():
        if isinstance(given, str) and given not in (name, *leading):
            raise TypeError(f"{name} has taken the place of {given}")
    for kind in (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD):
        if kind in {p.kind for p in old} - {p.kind for p in today.parameters.values()}:
            raise TypeError(f"it takes no more {kind.description} arguments")


def broken(promises):
    """Return what is wrong with each line of `promises` that no longer holds."""
    faults = []
    for line in promises:
        name, bracket, arguments = line.partition("(")
        try:
            thing = find(name)
            if bracket:
                check_calls(thing, arguments.removesuffix(")"))
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            faults.append(f"{line}: {error}")
    return faults


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
def test_a_releases_names_take_its_arguments(release):
    promises = (NAMES / f"{release}.txt").read_text("utf-8").splitlines()
    assert len(promises) > 200
    if release == "0.1":
        promises = [line for line in promises if line.partition("(")[0] not in REPLACED]
        promises += REPLACED
    faults = broken(promises)
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    "promise",
    [
        "varnpf.gone",
        "varnpf.gone.too",
        "varnpf.Result.gone",
        "varnpf.lorenz96(size=...)",
        "varnpf.lorenz96(forcing=..., dim=...)",
        "varnpf.lorenz96(**options)",
        "varnpf.rmse(result, twin=...)",
        "varnpf.BootstrapPF(n_particles, resample_below=...)",
    ],
)
def test_a_broken_promise_is_noticed(promise):
    assert len(broken([promise])) == 1


def test_a_result_can_be_made_from_the_fields_of_0_1():
    (line,) = re.findall(r"varnpf\.Result\((.*)\)", (NAMES / "0.1.txt").read_text("utf-8"))
    twin = vp.simulate(vp.paper_problem(), [0.1, 0.2], 0)
    result = vp.BootstrapPF(5).run(vp.paper_problem(), twin.observations, 0)
    fields = {name: getattr(result, name) for name in line.split(", ")}
    for made in vp.Result(**fields), vp.Result(*fields.values()):
        assert all(getattr(made, name) is value for name, value in fields.items())
        assert vp.rmse(made, twin) == vp.rmse(result, twin)
        assert made.to_frame().equals(result.to_frame())


def test_the_kernels_of_lorenz96_take_their_released_keywords():
    x = np.array([[1.0, 2.0, 3.0, 5.0]])
    out = np.empty((1, 4))
    vp.models.lorenz96_drift(states=x, parameters=np.array([8.0]), out=out)
    assert out.tolist() == [[2, 4, 13, 0]]
    vp.models.lorenz96_adjoint(states=x, vectors=np.eye(4)[:1], parameters=np.zeros(1), out=out)
    assert out.tolist() == [[-1, 5, -5, -1]]
