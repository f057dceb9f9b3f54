"""`vlphys inspect`."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from ..utils.errors import counted
from .common import add_dataset_flags

MAX_NAMES_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DIR", help="a dataset's folder, a manifest or hf://datasets/USER/NAME")
    parser.add_argument("--plot", type=Path, default=Path("regions.png"), help="the picture of the tracked regions")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    add_dataset_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from ..data.readers import read_corpus
    from ..evaluation.inspection import inspect_corpus, write_region_sheet

    corpus = read_corpus(arguments.data, arguments.layout)
    facts = inspect_corpus(corpus, arguments.workers, arguments.cache_dir)
    print(json.dumps(facts) if arguments.json else _in_words(facts))
    if shown := write_region_sheet(
        [r for r in corpus.recordings if r.name not in facts["damaged_videos"]], arguments.plot
    ):
        print(f"The regions of {counted(shown, 'subject')} are drawn in {arguments.plot}", file=sys.stderr)
    return 0


def _in_words(facts: dict[str, Any]) -> str:
    subjects, recordings = counted(facts["people"], "subject"), counted(facts["recordings"], "recording")
    lines = [f"{facts['data']}: {subjects}, {recordings}, {facts['hours']:.2f} hours"]
    if facts["face_coverage"] is not None:
        lines.append("Frame rate: {lowest:g} to {highest:g} fps, median {median:g}".format(**facts["frame_rate_fps"]))
        lines.append(f"Face coverage: {facts['face_coverage']:.1%}")
    missing = facts["missing_labels"]
    lines.append(f"Missing labels: {len(missing)}")
    if missing:
        lines.append("  " + ", ".join(missing[:MAX_NAMES_SHOWN]) + (" ..." if len(missing) > MAX_NAMES_SHOWN else ""))
    for title, key in (("Damaged labels", "damaged_labels"), ("Damaged videos", "damaged_videos")):
        lines += [f"{title}: {len(facts[key])}", *(f"  {problem}" for problem in facts[key].values())]
    return "\n".join(lines + [f"Warning: {name}: {'; '.join(found)}" for name, found in facts["warnings"].items()])
