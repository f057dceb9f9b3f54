"""Takes the package from the folder above, which hatchling's own file selection does not reach."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SharedSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root).resolve().parent
        for folder, target in (("vlphys", "vlphys"), ("prompts", "vlphys/prompts")):
            for path in (root / folder).rglob("*"):
                if path.is_file() and "__pycache__" not in path.parts:
                    build_data["force_include"][str(path)] = f"{target}/{path.relative_to(root / folder).as_posix()}"
        build_data["force_include"][str(root / "LICENSE")] = "vlphys/LICENSE"
