"""Speed and memory of video to traces, on generated 640 x 480 video of one and of ten minutes.

    python benchmarks/front_end.py [VIDEO ...]      # the videos are measured as well

Each video is measured in a fresh process, after the detector has been loaded. One thread decodes and one tracks.
"""

import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import av
import numpy as np

from vlphys.data.generated import default_portrait, render_frames, write_video
from vlphys.data.simulation import simulate_pulse
from vlphys.video.crops import CropSettings, extract_face
from vlphys.video.decode import VideoFile
from vlphys.video.sources import Source

LOOP_S = 10


def make_videos(folder: Path) -> list[Path]:
    """Ten seconds, played forwards and backwards, then repeated without encoding again."""
    rng, times_s = np.random.default_rng(0), np.arange(30 * LOOP_S) / 30
    frames = list(render_frames(rng, times_s, simulate_pulse(rng, times_s, 72), (640, 480)))
    write_video(folder / "loop.mp4", frames + frames[::-1], 30, crf=23)
    paths = []
    for minutes in (1, 10):
        paths.append(folder / f"{minutes}-minutes.mp4")
        with av.open(str(paths[-1]), "w") as target:
            for repeat in range(minutes * 30 // LOOP_S):
                with av.open(str(folder / "loop.mp4")) as source:
                    picture = source.streams.video[0]
                    stream = target.streams.video[0] if repeat else target.add_stream_from_template(picture)
                    for packet in source.demux(picture):
                        if packet.pts is not None and packet.dts is not None and picture.duration:
                            packet.pts, packet.dts = (t + repeat * picture.duration for t in (packet.pts, packet.dts))
                            packet.stream = stream
                            target.mux(packet)
    return paths


def measure(path: Path) -> str:
    default_portrait()  # loads the detector
    start = time.perf_counter()
    face = extract_face(Source(path), CropSettings())
    speed = len(face.frame_times_s) / (time.perf_counter() - start)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    start = time.perf_counter()
    decoded = sum(1 for _ in zip(range(1800), VideoFile(path), strict=False))
    decoding = decoded / (time.perf_counter() - start)
    traces_mb = sum(stretch.crops.nbytes for stretch in face.stretches) / 2**20
    figures = f"{len(face.frame_times_s)} | {speed:.0f} | {decoding:.0f} | {peak_mb:.0f} | {traces_mb:.1f}"
    return f"| {path.parent.name}/{path.name} | {figures} |"


def main() -> None:
    os.environ.update(OMP_NUM_THREADS="1", OPENCV_FOR_THREADS_NUM="1")
    print("| Video | Frames | Frames/s | Decoding alone | Peak memory, MB | Traces, MB |\n" + "|---" * 6 + "|")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        for path in [*map(Path, sys.argv[1:]), *pool.submit(make_videos, Path(folder)).result()]:
            print(pool.submit(measure, path).result(), flush=True)


if __name__ == "__main__":
    main()
