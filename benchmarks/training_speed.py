"""Real training steps: `tiny`, ViT-B/16 and BERT with random weights, and the baselines' `paper` presets.

    python benchmarks/training_speed.py [NAME ...]       # default: all

The encoders are saved to a folder and come in through `--backbone`, by the code that loads a Hub id's download.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from transformers import BertConfig, BertForMaskedLM, ViTConfig, ViTModel

from vlphys.backbones.tiny import tiny_text
from vlphys.data.synthetic.videos import generate_dataset
from vlphys.methods.vlphys.prompts import read_template

BATCH = "--per_device_train_batch_size"
FULL_SIZE = ["vlphys", "--backbone", "backbone", BATCH, "4", "--warmup_steps", "0"]
RUNS = {
    "tiny": ["vlphys", "--backbone", "tiny", "--max_steps", "40"],
    "default": [*FULL_SIZE, "--max_steps", "4"],
    "paper": [*FULL_SIZE, "--preset", "paper", "--max_steps", "2"],
    **{
        name: [name, "--preset", "paper", BATCH, "1", "--max_steps", "1"]
        for name in ("lfa_rea", "lstc", "gideon_stent", "slf_rpm")
    },
}
COMMON = ["--data", "data", "--test_share", "0"]


def save_backbone(folder: Path) -> None:
    ViTModel(ViTConfig()).save_pretrained(folder / "vision")
    BertForMaskedLM(BertConfig()).save_pretrained(folder / "text")
    tiny_text([read_template("default")]).tokenizer.save_pretrained(folder / "text")


def main() -> None:
    names = sys.argv[1:] or list(RUNS)
    print("| Run | Parameters | Clips/s | Waiting for data | Peak memory, GB |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        generate_dataset(folder / "data", subjects=1, duration_s=21)
        if {"default", "paper"} & set(names):
            save_backbone(folder / "backbone")
        for name in names:
            flags = [*RUNS[name], *COMMON, "--output_dir", name, "--cache_dir", "cache", "--save_strategy", "no"]
            process = subprocess.Popen([sys.executable, "-m", "vlphys", "train", *flags], cwd=folder, stdout=sys.stderr)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit(f"{name} failed")
            facts = json.loads((folder / name / "metrics.json").read_text())
            print(
                f"| {name} | {facts['parameters']:,} | {facts['clips_per_s']:.3g} | {facts['data_wait_share']:.1%} "
                f"| {usage.ru_maxrss / 2**20:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
