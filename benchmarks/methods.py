"""The docs' table of methods. Every row has the same subjects, corruptions and post-processing.

    python benchmarks/methods.py --data UBFC [--methods NAME ...] [--kept DIR] [--output DIR]

A baseline whose waveforms are kept is only scored. Any other trains first, with its default preset and seed 0. All of
that takes over an hour of one core. Every waveform is read as `vlphys predict` reads it.
"""

import argparse
from pathlib import Path

import numpy as np
from waveforms import KEPT, find_cases, keep_pulses, kept_pulses, pulses_of, scores_of

import vlphys
from vlphys.evaluation.evaluate import AS_RECORDED
from vlphys.signal.classical import CLASSICAL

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


def trained(method: str, data: Path, folder: Path) -> Path:
    if not (folder / "metrics.json").is_file():
        vlphys.train(method, data=data, seed=0, output_dir=folder, overwrite_output_dir=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument(
        "--methods", nargs="*", default=["vlphys_default_0", "bundled", "simulated", *TRAINED, *CLASSICAL]
    )
    parser.add_argument("--kept", type=Path, default=KEPT, help="an empty folder makes every baseline train anew")
    parser.add_argument("--output", type=Path, default=Path("runs/methods"))
    arguments = parser.parse_args()
    cases = find_cases(arguments.data, CORRUPTIONS)
    print(f"| Method | As recorded | {' | '.join(CORRUPTIONS)} | Mean | r | Answered |\n" + "|---" * 9 + "|")
    for method in arguments.methods:
        if not (path := arguments.kept / f"{method}.npz").is_file() and method in TRAINED:
            keep_pulses(path, cases, trained(method, arguments.data, arguments.output / method))
        pulses = kept_pulses(path, cases) if path.is_file() else pulses_of(method, cases)[0]
        scores = scores_of(pulses, cases)
        errors = " | ".join(f"{scores.mae_bpm(condition):.2f}" for condition in (AS_RECORDED, *CORRUPTIONS, None))
        print(f"| {method} | {errors} | {np.mean(scores.r):.2f} | {scores.answered.mean():.0%} |", flush=True)


if __name__ == "__main__":
    main()
