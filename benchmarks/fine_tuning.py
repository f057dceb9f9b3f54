"""What each part of VL-phys is worth: the table of docs/results.md, from runs that differ in one flag.

    python benchmarks/fine_tuning.py --data UBFC --backbone DIR [--set_ups NAME ...] [--seeds N] [--bf16] [--output DIR]

Each run is scored on its test subjects, as recorded and under every corruption. A run that is finished is kept, so the
script can be stopped and started again. The whole table takes about two hours of one core with --bf16.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import vlphys
from vlphys.utils.files import read_json, write_json

COMMON: dict[str, Any] = {"max_steps": 600, "per_device_train_batch_size": 4, "save_strategy": "no"}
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


def figures_of(name: str, seed: int, arguments: argparse.Namespace) -> list[float]:
    """The mean error and correlation under all conditions, the error as recorded, and the seconds of a step."""
    folder = arguments.output / f"{name}_{seed}"
    if not (folder / "metrics.json").is_file():
        flags = COMMON | SET_UPS[name] | {"data": arguments.data, "backbone": arguments.backbone}
        flags |= {"bf16": True, "use_cpu": True} if arguments.bf16 else {}
        vlphys.train("vlphys", seed=seed, output_dir=folder, overwrite_output_dir=True, **flags)
    if not (kept := folder / "corruptions.json").is_file():
        write_json(kept, vlphys.evaluate(folder, arguments.data, corruptions="all"))
    scores, metrics = read_json(kept), read_json(folder / "metrics.json")
    means, step_s = scores["corruptions_mean"], 4 / metrics.get("clips_per_s", np.nan)
    return [means["mae_bpm"], means["window_r"], scores["mae_bpm"], step_s]


def mean_and_spread(values: np.ndarray, digits: int) -> str:
    spread = f" ± {values.std(ddof=1):.{digits}f}" if len(values) > 1 else ""
    return f"{values.mean():.{digits}f}{spread}" if np.isfinite(values).all() else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--backbone", type=Path, required=True)
    parser.add_argument("--set_ups", nargs="+", choices=SET_UPS, default=list(SET_UPS))
    parser.add_argument("--seeds", type=int, default=3, help="of the set-ups that have more than one")
    parser.add_argument("--bf16", action="store_true", help="for a processor with bf16 instructions")
    parser.add_argument("--output", type=Path, default=Path("runs/fine_tuning"))
    arguments = parser.parse_args()
    rows = ["| Set-up | MAE, bpm | r | MAE as recorded, bpm | Step, s |", "|---" * 5 + "|"]
    for name in arguments.set_ups:
        seeds = range(arguments.seeds if name in THREE_SEEDS else 1)
        figures = np.array([figures_of(name, seed, arguments) for seed in seeds])
        cells = [mean_and_spread(column, digits) for column, digits in zip(figures.T, (2, 3, 2, 2), strict=True)]
        rows.append(f"| {name} | {' | '.join(cells)} |")
    print("\n".join(rows))


if __name__ == "__main__":
    main()
