"""Time and peak memory of `vlphys evaluate` on 100 and on 1,000 small recordings, from an empty cache and a full one.

python benchmarks/scaling.py [COUNT ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from vlphys.data.synthetic.traces import simulate_pulse
from vlphys.data.synthetic.videos import render_frames, write_video

FPS, SECONDS = 10, 6


def main() -> None:
    rng, times_s = np.random.default_rng(0), np.arange(FPS * SECONDS) / FPS
    pulse = simulate_pulse(rng, times_s, 72)
    print("| Recordings | Cache | Seconds | Peak memory, MB |\n|---|---|---|---|")
    for count in map(int, sys.argv[1:] or ["100", "1000"]):
        with tempfile.TemporaryDirectory() as scratch:
            root = Path(scratch)
            write_video(root / "vid.mp4", render_frames(rng, times_s, pulse, (96, 96), pulse_depth=0.01), FPS)
            for number in range(count):
                (folder := root / "data" / f"subject{number}").mkdir(parents=True)
                os.link(root / "vid.mp4", folder / "vid.mp4")
                np.savetxt(folder / "ground_truth.txt", [pulse, pulse, times_s])
            flags = [
                "--data",
                "data",
                "--model",
                "pos",
                "--split",
                "all",
                "--workers",
                "1",
                "--cache_dir",
                "cache",
                "--json",
            ]
            for cache in ("empty", "full"):
                with (root / "scores.json").open("w") as output:
                    start = time.perf_counter()
                    process = subprocess.Popen(
                        [sys.executable, "-m", "vlphys", "evaluate", *flags], cwd=root, stdout=output
                    )
                    _, status, usage = os.wait4(process.pid, 0)
                assert not status and json.loads((root / "scores.json").read_text())["people"] == count
                print(
                    f"| {count} | {cache} | {time.perf_counter() - start:.1f} | {usage.ru_maxrss / 1024:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
