"""Imports keep to the layers of docs/architecture.md, and measuring needs only what vlphys-lite installs."""

import ast
import re
import tomllib
import zipfile

import pytest
from helpers import ROOT, python

PACKAGE = ROOT / "vlphys"
HEAVY = ("torch", "torchvision", "transformers", "datasets", "accelerate", "peft", "timm", "huggingface_hub", "pyarrow")
HEAVY += ("sklearn", "neurokit2", "pandas")


def layers():
    """Each folder or file of the page's first table, with its row's number."""
    rows = re.findall(r"^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text().split("\n## ")[0], re.MULTILINE)
    return {name: number for number, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}


def imported_parts(path):
    """The parts of vlphys that a file imports anywhere, in functions too."""
    package = path.relative_to(ROOT).parent.parts
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = [*package[: len(package) - node.level + 1], *(node.module or "").split(".")]
            yield from (module[1] or alias.name for alias in node.names)


def test_every_import_points_downward():
    rank, upward = layers(), set()
    assert rank.keys() == {path.stem for path in PACKAGE.iterdir() if path.name[0] not in "_." and path.stem != "py"}
    for path in PACKAGE.glob("[!_]*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        above = {part for part in imported_parts(path) if part in rank and part != own and rank[part] <= rank[own]}
        upward |= {(path.relative_to(PACKAGE).as_posix(), part) for part in above}
    assert upward == set()


def test_the_lite_wheel_is_the_same_source_and_measures_without_pytorch(video, tmp_path):
    wheels = {}
    for name, folder in (("lite", ROOT / "lite"), ("full", ROOT)):
        python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / name, cwd=folder)
        wheels[name] = zipfile.ZipFile(next((tmp_path / name).glob("*.whl")))
    lite, full = ({n for n in wheel.namelist() if n.startswith("vlphys/")} for wheel in wheels.values())
    assert (
        lite - {"vlphys/LICENSE"} == full
        and {"vlphys/prompts/default.txt", "vlphys/reproduction/papers/lstc.toml"} <= lite
    )
    needs = [
        tomllib.loads((f / "pyproject.toml").read_text())["project"]["dependencies"] for f in (ROOT / "lite", ROOT)
    ]
    assert set(needs[0]) < set(needs[1])
    wheels["lite"].extractall(tmp_path / "site")
    script = f"""
import sys
sys.modules.update(dict.fromkeys({HEAVY}))
from vlphys.cli.main import main
assert "site" in sys.modules["vlphys"].__file__
assert main(["predict", {str(video)!r}, "--output_dir", "out"]) == 0 and main(["train", "vlphys"]) == 1
assert main(["predict", {str(video)!r}, "--model", "ica", "--table", "t.csv", "--report", "r.html"]) == 0
assert main(["vitals", "out/video.csv", "--beats", "b.csv"]) == 0
"""
    result = python("-c", script, cwd=tmp_path / "site")
    assert float(result.stdout.split()[1]) == pytest.approx(81, abs=1) and "pip install" in result.stderr
