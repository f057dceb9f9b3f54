"""What each part of VL-phys is worth: the table of docs/results.md, from runs that differ in one flag.

    python benchmarks/fine_tuning.py --data UBFC [--set_ups NAME ...] [--seeds N] [--bf16] [--kept DIR] [--output DIR]

Each run is scored on its test subjects, as recorded and under every corruption. A run whose waveforms are kept is only
scored. Any other trains first, for about eight minutes of one core.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from waveforms import KEPT, Case, find_cases, kept_pulses, scores_of

import vlphys
from vlphys.data.corruptions.video import CORRUPTIONS
from vlphys.evaluation.robustness import AS_RECORDED

COMMON: dict[str, Any] = {"max_steps": 600, "per_device_train_batch_size": 4, "save_strategy": "no"}
COMMON |= {"backbone": "facebook/dinov2-small", "text_backbone": "sentence-transformers/all-MiniLM-L6-v2"}
THREE_SEEDS: dict[str, dict[str, Any]] = {
    "default": {},
    "step0": {"max_steps": 0},
    "random": {"random_init": True},
    "notext": {"text": False},
    "resample": {"negatives": "resample"},
    "no_body": {"body_references": False},
}
ONE_SEED: dict[str, dict[str, Any]] = {
    "frozen": {"freeze_encoders": True},
    **{kind: {"peft": kind} for kind in ("lora", "bottleneck", "vpt", "coop")},
    **{f"blocks{count}": {"vision_blocks": count} for count in (4, 12)},
}
SET_UPS = THREE_SEEDS | ONE_SEED


def trained(name: str, seed: int, arguments: argparse.Namespace) -> Path:
    if not ((folder := arguments.output / f"{name}_{seed}") / "metrics.json").is_file():
        flags = COMMON | SET_UPS[name] | ({"bf16": True, "use_cpu": True} if arguments.bf16 else {})
        flags = {flag: value for flag, value in flags.items() if flag != "text_backbone" or flags.get("text", True)}
        vlphys.train("vlphys", data=arguments.data, seed=seed, output_dir=folder, overwrite_output_dir=True, **flags)
    return folder


def figures_of(name: str, seed: int, cases: list[Case], arguments: argparse.Namespace) -> list[float]:
    """The mean error and correlation under all conditions, and the error as recorded."""
    pulses = kept_pulses(arguments.kept / f"vlphys_{name}_{seed}.npz", cases, partial(trained, name, seed, arguments))
    scores = scores_of(pulses, cases)
    return [scores.mae_bpm(), scores.r.mean(), scores.mae_bpm(AS_RECORDED)]


def mean_and_spread(values: np.ndarray, digits: int) -> str:
    spread = f" ± {values.std(ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{values.mean():.{digits}f}{spread}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--set_ups", nargs="+", choices=SET_UPS, default=list(SET_UPS))
    parser.add_argument("--seeds", type=int, default=3, help="of the set-ups that have more than one")
    parser.add_argument("--bf16", action="store_true", help="for a processor with bf16 instructions")
    parser.add_argument("--kept", type=Path, default=KEPT, help="an empty folder makes every set-up train anew")
    parser.add_argument("--output", type=Path, default=Path("runs/fine_tuning"))
    arguments = parser.parse_args()
    rows = ["| Set-up | MAE, bpm | r | MAE as recorded, bpm |", "|---" * 4 + "|"]
    cases = find_cases(arguments.data, list(CORRUPTIONS))
    for name in arguments.set_ups:
        seeds = range(arguments.seeds if name in THREE_SEEDS else 1)
        figures = np.array([figures_of(name, seed, cases, arguments) for seed in seeds])
        cells = [mean_and_spread(column, digits) for column, digits in zip(figures.T, (2, 3, 2), strict=True)]
        rows.append(f"| {name} | {' | '.join(cells)} |")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
