"""Put what the command runs and shows into the wheel, under varnpf_companion/material.

pyproject.toml's own force-include would also ship hidden files, such as .ipynb_checkpoints.
"""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Material(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # it reads the clone
            return
        root = Path(self.root)
        paths = [
            root / name for name in ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE")
        ]
        # With these, an installed package can build the wheel that its site offers.
        paths += [root / "pyproject.toml", root / "hatch_build.py"]
        paths += root.glob("benchmarks/*.py")
        for folder in ("notebooks", "docs", "figures", "article", "assignments"):
            paths += (root / folder).rglob("*")
        for path in paths:
            name = path.relative_to(root)
            is_hidden = any(part.startswith((".", "__")) for part in name.parts)
            if path.is_file() and not is_hidden:
                target = f"varnpf_companion/material/{name.as_posix()}"
                build_data["force_include"][name.as_posix()] = target
