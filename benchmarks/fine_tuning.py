"""What each part of VL-phys is worth: the tables of docs/results.md, from runs that differ in a flag or two.

    python benchmarks/fine_tuning.py --data UBFC [--set_ups NAME ...] [--seeds N ...] [--output DIR]
    python benchmarks/fine_tuning.py --data UBFC --rescore

The first trains each run that --output lacks, for about five minutes of one core, and keeps its waveforms. Then
`vlphys compare` sets the runs side by side. The second only scores the kept waveforms again.
"""

import argparse
import os
from pathlib import Path
from typing import Any

from waveforms import KEPT, find_cases, keep_pulses, kept_pulses, scores_of

import vlphys
from vlphys.cli.main import main as command
from vlphys.evaluation.corruptions import CORRUPTIONS
from vlphys.evaluation.evaluate import AS_RECORDED
from vlphys.vl.lfa_training import BUNDLED_LFA

COMMON: dict[str, Any] = {"max_steps": 600, "per_device_train_batch_size": 4, "save_strategy": "no"}
FOUR: dict[str, Any] = {"preset": "four_losses"}
PLAIN = FOUR | {"nuisance_chance": 0.0, "max_speed": 1.0}
FACE_VIEW = PLAIN | {"view": "face", "body_references": False, "tvr_target": "map"}
TWO_SUBJECTS = FOUR | {"split_file": os.path.relpath(KEPT / "two_subjects.json")}
THREE_SEEDS: dict[str, dict[str, Any]] = {
    "step0": {"max_steps": 0},
    "default": {},
    "four": FOUR,
    "four_notext": FOUR | {"text": False},
    "four_random": FOUR | {"random_init": True},
    "four_deep": FOUR | {"vision_blocks": 6},
    "four_deep_slow": FOUR | {"vision_blocks": 6, "learning_rate": 1.3e-4, "head_lr_factor": 24.0},
    "four_deep_random": FOUR | {"vision_blocks": 6, "random_init": True},
}
ONE_SEED: dict[str, dict[str, Any]] = {
    "four_constant": FOUR | {"constant_prompt": True},
    "four_two": TWO_SUBJECTS,
    "four_two_random": TWO_SUBJECTS | {"random_init": True},
    "notext": {"text": False},
    "random": {"random_init": True},
    "lora": {"peft": "lora"},
    "vit_base": {"backbone": "google/vit-base-patch16-224"},
    "short": {"max_steps": 100},
    "short_random": {"max_steps": 100, "random_init": True},
    "rung_plain": PLAIN,
    "rung_lfa": PLAIN | {"lfa": os.path.relpath(BUNDLED_LFA), "tvr_target": "map"},
    "rung_view": FACE_VIEW,
    "rung_head": FACE_VIEW | {"head": "g"},
}
SET_UPS = THREE_SEEDS | ONE_SEED


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--set_ups", nargs="+", choices=SET_UPS, default=list(SET_UPS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2], help="a set-up with one takes the first")
    parser.add_argument("--rescore", action="store_true")
    parser.add_argument("--kept", type=Path, default=KEPT)
    parser.add_argument("--output", type=Path, default=Path("runs/fine_tuning"))
    arguments = parser.parse_args()
    cases, folders = find_cases(arguments.data, list(CORRUPTIONS)), []
    for name in arguments.set_ups:
        for seed in arguments.seeds if name in THREE_SEEDS else arguments.seeds[:1]:
            folder, kept = arguments.output / f"{name}_{seed}", arguments.kept / f"vlphys_{name}_{seed}.npz"
            if arguments.rescore:
                scores = scores_of(kept_pulses(kept, cases), cases)
                errors = f"MAE {scores.mae_bpm(AS_RECORDED):.2f} bpm as recorded and {scores.mae_bpm():.2f} over all"
                print(f"{folder.name}: {errors}, r {scores.r.mean():.3f}", flush=True)
            elif not (folder / "metrics.json").is_file():
                flags: dict[str, Any] = COMMON | SET_UPS[name] | {"output_dir": folder, "overwrite_output_dir": True}
                vlphys.train("vlphys", data=arguments.data, corruptions="all", seed=seed, **flags)
                keep_pulses(kept, cases, folder)
            folders.append(str(folder))
    if not arguments.rescore:
        raise SystemExit(command(["compare", *folders, "--table", str(arguments.output / "fine_tuning.csv")]))


if __name__ == "__main__":
    main()
