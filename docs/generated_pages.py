"""The hooks of MkDocs: the pages that are made from the README and from the code."""

import argparse
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import vlphys
from vlphys.cli.main import build_parser
from vlphys.cli.train import help_of
from vlphys.modeling.registry import METHODS
from vlphys.prediction.rows import COLUMNS

ROOT = Path(__file__).parents[1]
BY_TASK = {
    "Measuring": "pipeline measuring.Pipeline prediction.stream.PulseStream prediction.rows.StudyTables VlphysError",
    "Training and scoring": "train Run evaluate load_adapter run_recipe",
    "Your own training script": "build_model load_dataset PulseTrainer PulseOutput",
    "Adding a backbone": "register_backbone Backbone VisionTower TextTower",
    "Adding a method": "register_method MethodSettings MethodConfig MethodModel Objective ClipProcessor CropSettings",
    "Adding a dataset": "register_reader Listing Corpus Recording Source Reference",
}


def on_files(files: Any, config: Any) -> Any:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace('"docs/', '"')
    pages = {
        "index.md": re.sub(r"\]\((?!http|#)(docs/)?", lambda link: "](" if link[1] else "](../", readme),
        "interface.md": _interface(),
        "fields.md": _fields(),
        "flags.md": _flags(),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The site has no copy of the repository's other files, so a link to one becomes its path."""

    def as_path(link: re.Match[str]) -> str:
        words, path = link.groups()
        return words if path in words else f"{words} (`{path}`)"

    return re.sub(r"\[([^\]]*)\]\(\.\./([^)]*)\)", as_path, markdown)


def _interface() -> str:
    listed = {name for names in BY_TASK.values() for name in names.split()}
    if missing := set(vlphys.__all__) - listed - {"Prediction"}:  # which has a page of its own
        raise ValueError(f"no task lists {', '.join(missing)}")
    page = "# Functions and classes\n\n"
    for task, names in BY_TASK.items():
        page += f"## {task}\n\n" + "".join(
            f"::: vlphys.{n}\n    options: {{heading_level: 3}}\n\n" for n in names.split()
        )
    return page


def _fields() -> str:
    tables = "".join(f"- `--{kind}`: {', '.join(f'`{name}`' for name in names)}\n" for kind, names in COLUMNS.items())
    return (
        "# Result fields\n\n`vlphys predict --json` prints the fields of a `Prediction`.\n\n"
        "::: vlphys.Prediction\n\n::: vlphys.vitals.result.Vitals\n    options: {members: false}\n\n"
        f"## Tables\n\nAfter the keys of the manifest and the event come these columns.\n\n{tables}"
    )


def _flags() -> str:
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    texts = {name: parser.format_help() for name, parser in commands.choices.items() if name != "train"}
    methods = sorted(METHODS, key=lambda name: name != "vlphys")
    texts |= {f"train {name}": help_of(name, {"data": "DIR"}, {}, everything=name == "vlphys") for name in methods}
    return "# Commands and flags\n\n" + "".join(f"## {name}\n\n```text\n{text}```\n\n" for name, text in texts.items())
