"""The docs' table of methods. Every row has the same subjects, corruptions and post-processing.

    python benchmarks/methods.py --data UBFC [--methods NAME ...] [--runs LABEL=RUN ...] [--output DIR]

Each baseline trains with its default preset and seed 0, and is kept, so the script can be stopped and started again.
Every waveform is filtered along its rate, and read as `vlphys predict` reads it. The whole takes an hour of one core.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import vlphys
from vlphys.data.readers import read_corpus
from vlphys.data.splits import split_subjects
from vlphys.estimators.base import Estimator
from vlphys.evaluation.evaluate import evaluate
from vlphys.evaluation.scoring import ScoringSettings
from vlphys.pipelines.loading import load_estimator
from vlphys.signal.classical import CLASSICAL
from vlphys.signal.rate_tracking import follow_rate
from vlphys.video.segments import Segment
from vlphys.video.views.settings import CropSettings
from vlphys.vitals.waveform import RateSeries, Waveform

TRAINED = [
    "lstc",
    "mixer",
    "gideon_stent",
    "sinc",
    "contrast_phys",
    "physnet",
    "physformer",
    "tscan",
    "lfa_rea",
    "slf_rpm",
]
CORRUPTIONS = ["light", "motion", "talking", "compression"]


@dataclass(frozen=True)
class RateTracked:
    """An estimator with rate tracking in place of its own post-processing. A rate alone stays as it is."""

    inner: Estimator
    crop: CropSettings
    min_frames: int

    def __call__(self, segments: list[Segment]) -> Waveform | RateSeries:
        found = self.inner(segments)
        if isinstance(found, RateSeries):
            return found
        plain = found.ppg if found.unfiltered is None else found.unfiltered
        pieces = np.split(plain, np.cumsum([len(segment) for segment in segments])[:-1])
        return Waveform(found.time_s, np.concatenate([follow_rate(piece) for piece in pieces]), unfiltered=plain)


def model_of(method: str, data: Path, output: Path) -> str | Path:
    if method in TRAINED and not (output / method / "metrics.json").is_file():
        vlphys.train(method, data=data, seed=0, output_dir=output / method, overwrite_output_dir=True)
    return output / method if method in TRAINED else method


def row_of(model: str | Path, data: Path) -> str:
    corpus, inner = read_corpus(data), load_estimator(model)
    estimators: dict[str, Estimator] = {"": RateTracked(inner, inner.crop, inner.min_frames)}
    subjects = split_subjects(corpus, seed=0).test
    scores = evaluate(estimators, corpus, subjects, ScoringSettings(), workers=1, corruptions=CORRUPTIONS)[0].summary
    means, errors = scores["corruptions_mean"], (f"{row['mae_bpm']:.2f}" for row in scores["corruptions"].values())
    r = "-" if means["window_r"] is None else f"{means['window_r']:.2f}"
    return " | ".join([*errors, f"{means['mae_bpm']:.2f}", r, f"{means['coverage']:.0%}"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--methods", nargs="*", default=["bundled", "simulated", *CLASSICAL, *TRAINED])
    parser.add_argument("--runs", nargs="+", default=[], metavar="LABEL=RUN", help="further rows")
    parser.add_argument("--output", type=Path, default=Path("runs/methods"))
    arguments = parser.parse_args()
    print(f"| Method | As recorded | {' | '.join(CORRUPTIONS)} | Mean | r | Answered |\n" + "|---" * 9 + "|")
    for label, _, run in (entry.partition("=") for entry in arguments.runs):
        print(f"| {label} | {row_of(run, arguments.data)} |", flush=True)
    for method in arguments.methods:
        print(
            f"| {method} | {row_of(model_of(method, arguments.data, arguments.output), arguments.data)} |", flush=True
        )


if __name__ == "__main__":
    main()
