"""The import paths of earlier releases, and the modules that have taken their places."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each old path, and where in the companion it leads. A package's modules move with it.
MOVED = {
    "varnpf.beyond": "legacy.beyond",
    "varnpf.course": "legacy.course",
    "varnpf.paper": "legacy.paper",
    "varnpf.report": "legacy.report",
    "varnpf.runner": "runner",
    "varnpf_companion.attractor": "study.attractor",
    "varnpf_companion.charts": "display.draw",
    "varnpf_companion.claims": "report.claims",
    "varnpf_companion.comparisons": "study.comparisons",
    "varnpf_companion.contenders": "study.contenders",
    "varnpf_companion.coursework.command": "runner.mark",
    "varnpf_companion.draw": "display.draw",
    "varnpf_companion.estimates": "study.estimates",
    "varnpf_companion.experiments": "study.experiments",
    "varnpf_companion.fingerprints": "study.fingerprints",
    "varnpf_companion.gif": "display.pictures",
    "varnpf_companion.kept": "study.kept",
    "varnpf_companion.legacy.course.checks_01": "checks.lorenz63",
    "varnpf_companion.legacy.course.checks_02": "checks.particle_filter",
    "varnpf_companion.legacy.course.checks_03": "checks.nudging",
    "varnpf_companion.legacy.course.checks_04": "checks.variational",
    "varnpf_companion.legacy.course.checks_05": "checks.var_npf",
    "varnpf_companion.legacy.course.checks_06": "checks.monte_carlo",
    "varnpf_companion.legacy.course.exercises": "checks.feedback",
    "varnpf_companion.legacy.course.pieces": "pieces",
    "varnpf_companion.legacy.course.sliders": "display.show",
    "varnpf_companion.legacy.paper.estimates": "study.estimates",
    "varnpf_companion.legacy.paper.published": "report.paper",
    "varnpf_companion.legacy.paper.style": "display.style",
    "varnpf_companion.manuscript": "display.manuscript",
    "varnpf_companion.opening": "display.opening",
    "varnpf_companion.origins": "display.origins",
    "varnpf_companion.outputs": "study.outputs",
    "varnpf_companion.paper": "report.paper",
    "varnpf_companion.pictures": "display.pictures",
    "varnpf_companion.protocols": "report.verdicts",
    "varnpf_companion.readings": "report.readings",
    "varnpf_companion.runfiles": "study.runfiles",
    "varnpf_companion.runner.code_links": "runner.site.code_links",
    "varnpf_companion.runner.errors": "errors",
    "varnpf_companion.runner.gallery": "runner.site.gallery",
    "varnpf_companion.runner.link_check": "runner.site.link_check",
    "varnpf_companion.runner.links": "runner.site.links",
    "varnpf_companion.runner.material": "material",
    "varnpf_companion.runner.pages": "runner.site.pages",
    "varnpf_companion.runner.sphinx": "runner.site.sphinx",
    "varnpf_companion.scorecards": "display.scorecards",
    "varnpf_companion.scoring": "study.scoring",
    "varnpf_companion.settings": "study.settings",
    "varnpf_companion.sharing": "legacy.paper.outputs",
    "varnpf_companion.show": "display.show",
    "varnpf_companion.sliders": "display.sliders",
    "varnpf_companion.style": "display.style",
    "varnpf_companion.sweeps": "study.sweeps",
    "varnpf_companion.tables": "display.tables",
    "varnpf_companion.timings": "report.timings",
    "varnpf_companion.trials": "study.trials",
    "varnpf_companion.tuning": "study.tuning",
    "varnpf_companion.userfiles": "study.userfiles",
    "varnpf_companion.verdicts": "report.verdicts",
    "varnpf_companion.yours": "checks.yours",
}


class Forwarder(MetaPathFinder, Loader):
    """An import hook that answers an old path with the module that has taken its place."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        for old, new in MOVED.items():
            if f"{name}.".startswith(f"{old}."):
                place = name.replace(old, f"varnpf_companion.{new}", 1)
                return ModuleSpec(name, self, origin=place)
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ and module.__spec__.origin
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.origin)


def forward_old_paths() -> None:
    """Install the hook."""
    sys.meta_path.insert(0, Forwarder())
