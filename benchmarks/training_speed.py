"""Real training steps: clips a second, and peak memory.

    python benchmarks/training_speed.py NAME ... [--backbone NAME] [--against CHECKOUT]

`default`, `fp32`, `resample` and `compiled` are VL-phys with --backbone and MiniLM. Any baseline's name is a
step of its `paper` preset. With --against, each also runs from another checkout of vlphys, such as an earlier release.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from vlphys.data.synthetic.videos import generate_dataset

BATCH = "--per_device_train_batch_size"
EXTRA = {
    "default": [],
    "resample": ["--negatives", "resample"],
    "fp32": ["--bf16", "false"],
    "compiled": ["--torch_compile"],
}
COMMON = ["--data", "data", "--test_share", "0", "--cache_dir", "cache", "--save_strategy", "no"]


def flags_of(name: str, backbone: str) -> list[str]:
    if name in EXTRA:
        encoders = ["--backbone", backbone, "--text_backbone", "sentence-transformers/all-MiniLM-L6-v2"]
        return ["vlphys", *encoders, BATCH, "4", "--max_steps", "20", "--logging_steps", "20", *EXTRA[name]]
    if name == "tiny":
        return ["vlphys", "--backbone", "tiny", "--max_steps", "40"]
    return [name, "--preset", "paper", BATCH, "2" if name == "contrast_phys" else "1", "--max_steps", "1"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+")
    parser.add_argument("--backbone", default="facebook/dinov2-small", help="a Hub id, or a folder's whole path")
    parser.add_argument("--against", type=Path, nargs=1, default=[])
    arguments = parser.parse_args()
    print("| Run | Checkout | Parameters | Clips/s | Peak memory, GB |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        generate_dataset(Path(scratch, "data"), subjects=1, duration_s=21)
        for name in arguments.names:
            for checkout in [Path(__file__).parents[1], *arguments.against]:
                flags = [*flags_of(name, arguments.backbone), *COMMON, "--output_dir", "run", "--overwrite_output_dir"]
                command, environment = [sys.executable, "-m", "vlphys", "train", *flags], dict(os.environ)
                environment["PYTHONPATH"] = str(checkout.resolve())
                process = subprocess.Popen(command, cwd=scratch, stdout=sys.stderr, env=environment)
                _, status, usage = os.wait4(process.pid, 0)
                if status:
                    sys.exit(f"{name} failed")
                facts = json.loads(Path(scratch, "run", "metrics.json").read_text())
                figures = f"{facts['parameters']:,} | {facts['clips_per_s']:.3g} | {usage.ru_maxrss / 2**20:.1f}"
                print(f"| {name} | {checkout.resolve().name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
