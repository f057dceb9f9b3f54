"""Run by the peer's own Python, from `speed.py` and `accuracy.py`: `python peer.py VIDEO CSV [VIDEO CSV ...]`.

Writes the waveform of open-rppg's default model for each video, and prints the seconds that each took.
"""

import sys
import time
from pathlib import Path

import numpy as np
import rppg

if __name__ == "__main__":
    model = rppg.Model()
    for video, target in zip(sys.argv[1::2], map(Path, sys.argv[2::2]), strict=True):
        start_s = time.perf_counter()
        model.process_video(video)
        print(time.perf_counter() - start_s, flush=True)
        ppg, time_s = model.bvp()
        target.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(target, np.column_stack([time_s, ppg]), delimiter=",", header="time_s,ppg", comments="")
