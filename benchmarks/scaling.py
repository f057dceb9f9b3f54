"""Time and peak memory of `vlphys predict` and `vlphys evaluate` on 100 and on 1,000 small videos, on one core.

python benchmarks/scaling.py [predict] [evaluate]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from vlphys.data.synthetic.traces import simulate_pulse
from vlphys.data.synthetic.videos import render_frames, write_video

FPS, SECONDS, COUNTS = 8, 8, (100, 1000)
COMMANDS = {
    "predict": "predict data --table table.csv",
    "evaluate": "evaluate --data data --split all --cache_dir cache",
}


def make_videos(root: Path, count: int) -> None:
    rng, times_s = np.random.default_rng(0), np.arange(FPS * SECONDS) / FPS
    pulse = simulate_pulse(rng, times_s, 72)
    write_video(root / "vid.mp4", render_frames(rng, times_s, pulse, (96, 96), pulse_depth=0.01), FPS)
    for number in range(count):
        (folder := root / "data" / f"subject{number}").mkdir(parents=True)
        os.link(root / "vid.mp4", folder / "vid.mp4")
        np.savetxt(folder / "ground_truth.txt", [pulse, pulse, times_s])


def main() -> None:
    print("| Command | Videos | Seconds | Processor seconds | Peak memory, MB |\n" + "|---" * 5 + "|")
    for name, count in ((name, count) for name in sys.argv[1:] or COMMANDS for count in COUNTS):
        with tempfile.TemporaryDirectory() as scratch:
            make_videos(Path(scratch), count)
            command, start_s = [sys.executable, "-m", "vlphys", *COMMANDS[name].split()], time.perf_counter()
            process = subprocess.Popen([*command, "--workers", "1"], cwd=scratch, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            assert not status
            seconds = f"{time.perf_counter() - start_s:.1f} | {usage.ru_utime + usage.ru_stime:.1f}"
            print(f"| {name} | {count} | {seconds} | {usage.ru_maxrss / 1024:.0f} |", flush=True)


if __name__ == "__main__":
    main()
