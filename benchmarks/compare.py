"""Train any list of variants or methods over seeds, on one split, and print one Markdown table.

    python benchmarks/compare.py --data DIR --seeds 0 1 2 --variants default no_text pos "mine=vlphys --head l"

A variant is a name in variants.toml, NAME=METHOD FLAGS, or pos, chrom or green. Flags that this script does not
know go to every run. A finished run is not repeated, so an interrupted comparison continues.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import loky
import numpy as np

from vlphys.data.cache import FaceCache
from vlphys.data.readers import read_corpus
from vlphys.data.splits import people_of
from vlphys.evaluation.evaluate import evaluate
from vlphys.evaluation.metrics import rate_metrics
from vlphys.evaluation.scoring import ScoringSettings
from vlphys.inference.estimator import long_segments
from vlphys.inference.pipelines import load_estimator
from vlphys.modeling.loading import load_model
from vlphys.vitals.classical import CLASSICAL

TIMED_RECORDINGS = 10
COLUMNS = [
    "Variant",
    "Test MAE, bpm",
    "MAE, all people",
    "Prompt accuracy",
    "Training, s",
    "Frames/s",
    "Parameters",
    "Labels",
]


def train(command: list[str], folder: Path, threads: int) -> None:
    """Run one training, unless `folder` holds the finished result of the same command."""
    log, record = folder.with_name(f"{folder.name}.log"), folder.with_name(f"{folder.name}.json")
    if (folder / "metrics.json").is_file() and record.is_file() and json.loads(record.read_text()) == command:
        return
    print(f"Training {folder.name}; its output is in {log}", file=sys.stderr, flush=True)
    with log.open("w") as output:
        flags = ["--output_dir", str(folder), "--overwrite_output_dir", "--disable_tqdm", "true"]
        environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
        done = subprocess.run(
            [sys.executable, "-m", "vlphys", "train", *command, *flags], stdout=output, stderr=output, env=environment
        )
    if done.returncode:
        sys.exit(f"{folder.name} failed: {log.read_text().splitlines()[-1]}")
    record.write_text(json.dumps(command))


def measure(model: str | Path, data: Path, test_people: list[str]) -> dict[str, Any]:
    """Errors on the test people and on everyone, and the speed from cached crops to rates."""
    estimator = load_estimator(model)
    corpus = read_corpus(data)
    (everyone,) = evaluate({"": estimator}, corpus, people_of(corpus), ScoringSettings())
    cache, frames, start = FaceCache(estimator.crop), 0, time.perf_counter()
    for recording in corpus.recordings[:TIMED_RECORDINGS]:
        segments = long_segments(cache.load(recording.video), estimator.min_frames, recording.name)
        estimator(segments)
        frames += sum(map(len, segments))
    test = rate_metrics([recording for recording in everyone.scored if recording.subject in test_people])
    facts = {
        "test": test["mae_bpm"],
        "all": everyone.summary["mae_bpm"],
        "speed": frames / (time.perf_counter() - start),
    }
    if model in CLASSICAL:
        return facts | {"size": 0, "labels": "none"}
    size = sum(parameter.numel() for parameter in load_model(model).parameters())
    return facts | {"size": size} | json.loads((Path(model) / "metrics.json").read_text())


def row(name: str, runs: list[dict[str, Any]]) -> list[str]:
    def each(key: str, form: str) -> str:
        return ", ".join(format(run[key], form) for run in runs if run.get(key) is not None) or "-"

    def median(key: str) -> str:
        return f"{np.median([run[key] for run in runs]):,.0f}" if key in runs[0] else "-"

    labels = runs[0]["labels"] + ("; saw the test video" if runs[0].get("trained_on_test_video") else "")
    figures = [each("test", ".2f"), each("all", ".2f"), each("prompt_accuracy", ".0%")]
    return [name, *figures, median("training_s"), median("speed"), median("size"), labels]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--variants", nargs="+", required=True)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--output", type=Path, default=Path("runs/compare"))
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time; they share the cores")
    arguments, common = parser.parse_known_args()

    listed = tomllib.loads(Path(__file__).with_name("variants.toml").read_text())
    variants = {name: flags or listed.get(name) for name, _, flags in (v.partition("=") for v in arguments.variants)}
    if unknown := [name for name, flags in variants.items() if not flags and name not in CLASSICAL]:
        parser.error(f"unknown variants {unknown}; choose from {', '.join([*listed, *CLASSICAL])}")
    commands = {
        arguments.output / f"{name}-{seed}": [
            *shlex.split(flags),
            "--data",
            str(arguments.data.resolve()),
            "--seed",
            str(seed),
            *common,
        ]
        for name, flags in variants.items()
        for seed in arguments.seeds
        if flags
    }
    if not commands:
        parser.error("name at least one variant that trains; its split is the one that all are scored on")
    arguments.output.mkdir(parents=True, exist_ok=True)
    threads = max(1, loky.cpu_count() // arguments.jobs)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        list(pool.map(lambda folder: train(commands[folder], folder, threads), commands))
    test_people, *others = (json.loads((folder / "split.json").read_text())["test"] for folder in commands)
    if any(other != test_people for other in others):
        sys.exit("the runs have different test people; give --split_seed and --test_share to all of them or none")

    table = [COLUMNS, ["---"] * len(COLUMNS)]
    for name, flags in variants.items():
        models = [arguments.output / f"{name}-{seed}" for seed in arguments.seeds] if flags else [name]
        table.append(row(name, [measure(model, arguments.data, test_people) for model in models]))
    print("\n".join(f"| {' | '.join(cells)} |" for cells in table))


if __name__ == "__main__":
    main()
