"""Run by the peer's own Python, from `speed.py`: `python peer.py FOLDER VIDEO...`.

Writes the waveform of open-rppg's default model to FOLDER/pulse-N.csv, and prints the seconds that each video took.
"""

import sys
import time

import numpy as np
import rppg

if __name__ == "__main__":
    model = rppg.Model()
    for number, video in enumerate(sys.argv[2:], start=1):
        start_s = time.perf_counter()
        model.process_video(video)
        print(time.perf_counter() - start_s, flush=True)
        ppg, time_s = model.bvp()
        table = np.column_stack([time_s, ppg])
        np.savetxt(f"{sys.argv[1]}/pulse-{number}.csv", table, delimiter=",", header="time_s,ppg", comments="")
