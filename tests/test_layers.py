"""Imports keep to the layers of docs/architecture.md, and measuring needs only what vlphys-lite installs."""

import ast
import re
import tomllib
import zipfile
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT, python

PACKAGE = ROOT / "vlphys"
HEAVY = ("torch", "torchvision", "transformers", "datasets", "accelerate", "peft", "timm", "huggingface_hub", "pyarrow")
HEAVY += ("sklearn", "neurokit2", "pandas")


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def layers():
    """Each folder or file of the page's first table, with its row's number and its program."""
    table = (ROOT / "docs/architecture.md").read_text().split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?`) \| (\S+) \|", table, re.MULTILINE)
    return {name: (number, row[1]) for number, row in enumerate(rows) for name in re.findall(r"`(\w+)", row[0])}


def imports_of(name):
    """The modules of vlphys that this one imports anywhere, in functions and for annotations too."""
    package = MODULES[name].relative_to(ROOT).parent.parts
    for node in ast.walk(ast.parse(MODULES[name].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = ".".join([*package[: len(package) - node.level + 1], *filter(None, [node.module])])
            yield from (f"{base}.{alias.name}" if f"{base}.{alias.name}" in MODULES else base for alias in node.names)


IMPORTS = {name: set(imports_of(name)) - {"vlphys"} for name in MODULES if name not in ("vlphys", "vlphys.__main__")}
BETWEEN_PARTS = {(name.split(".")[1], other.split(".")[1]) for name in IMPORTS for other in IMPORTS[name]}


def test_the_page_names_every_part():
    assert layers().keys() == {
        path.stem for path in PACKAGE.iterdir() if path.name[0] not in "_." and path.stem != "py"
    }


def test_no_import_points_upward():
    rows = layers()
    assert {(own, other) for own, other in BETWEEN_PARTS if rows[other][0] < rows[own][0]} == set()


def test_no_modules_and_no_parts_import_each_other():
    parts = {part: {other for own, other in BETWEEN_PARTS if own == part != other} for part in layers()}
    for graph in (IMPORTS, parts):
        assert set(TopologicalSorter(graph).static_order()) >= graph.keys()  # a cycle raises, and names itself


def test_measuring_turns_to_fine_tuning_only_to_load_a_model():
    rows = layers()
    crossing = {pair for pair in BETWEEN_PARTS if [rows[part][1] for part in pair] == ["measuring", "fine-tuning"]}
    assert crossing == {("measuring", "modeling")}


def test_the_lite_wheel_is_the_same_source_and_measures_without_pytorch(video, tmp_path):
    wheels = {}
    for name, folder in (("lite", ROOT / "lite"), ("full", ROOT)):
        python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path / name, cwd=folder)
        wheels[name] = zipfile.ZipFile(next((tmp_path / name).glob("*.whl")))
    lite, full = ({n for n in wheel.namelist() if n.startswith("vlphys/")} for wheel in wheels.values())
    assert lite - {"vlphys/LICENSE"} == full
    assert {"vlphys/prompts/default.txt", "vlphys/reproduction/papers/lstc.toml"} <= lite
    needs = [
        tomllib.loads((f / "pyproject.toml").read_text())["project"]["dependencies"] for f in (ROOT / "lite", ROOT)
    ]
    assert set(needs[0]) < set(needs[1])
    wheels["lite"].extractall(tmp_path / "site")
    script = f"""
import sys
sys.modules.update(dict.fromkeys({HEAVY}))
from vlphys.cli.main import main
from vlphys.utils.files import PROMPTS
assert (PROMPTS / "default.txt").is_file()
assert "site" in sys.modules["vlphys"].__file__
assert main(["predict", {str(video)!r}, "--output_dir", "out"]) == 0 and main(["train", "vlphys"]) == 1
assert main(["predict", {str(video)!r}, "--model", "ica", "--table", "t.csv", "--report", "r.html"]) == 0
assert main(["vitals", "out/video.csv", "--beats", "b.csv"]) == 0
"""
    result = python("-c", script, cwd=tmp_path / "site")
    assert float(result.stdout.split()[1]) == pytest.approx(81, abs=1)
    assert "pip install" in result.stderr
