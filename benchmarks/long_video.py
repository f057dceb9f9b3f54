"""A video of ten minutes on one worker and on two, beside bare decoding, open-rppg and an earlier release.

    python benchmarks/long_video.py --data UBFC [--peer PYTHON] [--against CHECKOUT] [--output DIR]

The video is the dataset's first one, repeated. Times include the start-up, and the
processor's time is that of all processes. Run it on an idle computer.
"""

import argparse
import json
import os
import resource
import time
from pathlib import Path

import numpy as np
from speed import HERE, PREDICT, decode, repeat, run

from vlphys.data.readers import read_corpus
from vlphys.video.io.decode import VideoFile

LENGTH_S = 600


def children_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--peer", type=Path, help="a Python that has open-rppg")
    parser.add_argument("--against", type=Path, help="another checkout of vlphys")
    parser.add_argument("--output", type=Path, default=Path("runs/long_video"))
    arguments = parser.parse_args()
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    (folder := arguments.output.resolve()).mkdir(parents=True, exist_ok=True)
    source, video = read_corpus(arguments.data).recordings[0].video.path, folder / "long.mp4"
    repeat(source, video, round(LENGTH_S / VideoFile(source).stated_duration_s()))
    start_s, processor_start_s, frames = time.perf_counter(), time.process_time(), decode(video)
    seconds, processor_s = time.perf_counter() - start_s, time.process_time() - processor_start_s
    print("| Tool | Seconds | Frames/s | Processor, s | Peak memory, MB |\n" + "|---" * 5 + "|")
    print(f"| Bare decoding | {seconds:.1f} | {frames / seconds:.0f} | {processor_s:.1f} | |", flush=True)

    commands: dict[str, list[object]] = {f"{n} workers": [*PREDICT, video, "--json", "--workers", n] for n in (1, 2)}
    if arguments.against:
        commands["earlier"] = ["env", "-C", arguments.against, "PYTHONPATH=.", *PREDICT, video]
    if arguments.peer:
        commands["open-rppg"] = [arguments.peer, HERE / "peer.py", video, folder / "pulse.csv"]
    printed = {}
    for name, command in commands.items():
        before_s, process = children_s(), run(command, folder / "run.log")
        printed[name], speed = process.output, f"{process.seconds:.1f} | {frames / process.seconds:.0f}"
        print(f"| {name} | {speed} | {children_s() - before_s:.1f} | {process.peak_mb:.0f} |", flush=True)

    whole, in_parts = (json.loads(printed[f"{n} workers"]) for n in (1, 2))
    rates = np.array([whole["window_rates_bpm"], in_parts["window_rates_bpm"]], float)
    apart = np.abs(rates[0] - rates[1])[np.isfinite(rates).all(axis=0)]
    print(f"Of {len(apart)} windows, {np.mean(apart < 0.21):.0%} agree within 0.2 bpm; the most is {apart.max():.1f}")
    print(f"Beats: {len(whole['beat_times_s'])} in one pass, and {len(in_parts['beat_times_s'])} in parts")


if __name__ == "__main__":
    main()
