"""Real training steps at full size: ViT-B/16 and BERT with random weights, and the baselines' `paper` presets.

    python benchmarks/full_size.py [NAME ...]       # default: all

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
from vlphys.data.generated import generate_dataset
from vlphys.methods.vlphys.prompts import read_template

PAPER = ["--preset", "paper", "--max_steps", "1"]
RUNS = {
    "default": ["vlphys", "--backbone", "backbone", "--max_steps", "2", "--warmup_steps", "0"],
    "paper": ["vlphys", "--backbone", "backbone", "--preset", "paper", "--max_steps", "2"],
    **{name: [name, *PAPER] for name in ("lfa_rea", "lstc", "gideon_stent", "slf_rpm")},
}
COMMON = ["--data", "data", "--test_share", "0", "--per_device_train_batch_size", "1", "--logging_steps", "1"]


def save_backbone(folder: Path) -> None:
    ViTModel(ViTConfig()).save_pretrained(folder / "vision")
    BertForMaskedLM(BertConfig()).save_pretrained(folder / "text")
    tiny_text([read_template("default")]).tokenizer.save_pretrained(folder / "text")


def main() -> None:
    names = sys.argv[1:] or list(RUNS)
    print("| Run | Parameters | Seconds a step | Last loss | Gradient norm | Peak memory, GB |\n" + "|---" * 6 + "|")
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
            *_, log, summary = json.loads((folder / name / "trainer_state.json").read_text())["log_history"]
            print(
                f"| {name} | {facts['parameters']:,} | {summary['train_runtime'] / facts['steps']:.1f} "
                f"| {log['loss']:.3g} | {log['grad_norm']:.3g} | {usage.ru_maxrss / 2**20:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
