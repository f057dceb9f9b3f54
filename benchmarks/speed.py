"""Speed and memory of vlphys, of open-rppg and of bare decoding, in one run on an idle computer.

    python benchmarks/speed.py --data UBFC [--peer PYTHON] [--large]

Without --peer, open-rppg is installed into an environment of its own under --output.
Frames/s leaves out start-up and the first video, on which the peer compiles. Memory is summed over all processes.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

import av
import cv2
import numpy as np
import psutil

import vlphys
from vlphys.data.readers import read_corpus
from vlphys.data.synthetic.videos import write_video
from vlphys.video.io.decode import VideoFile

HERE = Path(__file__).parent
PEER, VIDEOS, LARGE_FRAMES, LONG_REPEATS = "open-rppg==0.1.1", 10, 600, 30
PREDICT = [sys.executable, "-m", "vlphys", "predict"]


@dataclass(frozen=True)
class Process:
    seconds: float
    peak_mb: float
    output: str


def run(command: Sequence[object], log: Path) -> Process:
    with log.open("w") as output, log.with_suffix(".errors").open("w") as errors:
        start_s, peak = time.perf_counter(), 0
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=errors)
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
                process.wait(0.1)
    if process.returncode:
        sys.exit(f"{command[0]} failed; see {errors.name}")
    return Process(time.perf_counter() - start_s, peak / 2**20, log.read_text())


def decode(path: Path) -> int:
    """On all cores, without converting a pixel. Gives the number of frames."""
    with av.open(str(path)) as container:
        container.streams.video[0].thread_type = "AUTO"
        return sum(1 for _ in container.decode(video=0))


def enlarge(source: Path, target: Path) -> None:
    """The first 20 s, at 1920 x 1080."""
    frames = (cv2.resize(frame.rgb(), (1440, 1080)) for _, frame in islice(VideoFile(source), LARGE_FRAMES))
    write_video(target, (np.pad(frame, [(0, 0), (240, 240), (0, 0)]) for frame in frames), 30, 23, "veryfast")


def repeat(source: Path, target: Path, times: int) -> None:
    """Without encoding again."""
    with av.open(str(target), "w") as output:
        for number in range(times):
            with av.open(str(source)) as part:
                picture = part.streams.video[0]
                stream = output.streams.video[0] if number else output.add_stream_from_template(picture)
                for packet in part.demux(picture):
                    if packet.pts is not None and packet.dts is not None and picture.duration:
                        packet.pts, packet.dts = (t + number * picture.duration for t in (packet.pts, packet.dts))
                        packet.stream = stream
                        output.mux(packet)


def compare(videos: list[Path], peer: Path, folder: Path) -> None:
    commands: dict[str, Callable[[list[Path]], list[object]]] = {
        "vlphys": lambda some: [*PREDICT, *some],
        "open-rppg": lambda some: [peer, HERE / "peer.py", *(p for v in some for p in (v, folder / "pulse.csv"))],
    }
    folder.mkdir(parents=True, exist_ok=True)
    frames = sum(map(decode, videos[1:]))
    seconds, processor_s = one_after_another({"Bare decoding": decode, "vlphys": vlphys.pipeline()}, videos)
    costs = {name: f"{1e6 * spent / frames:.0f}" for name, spent in processor_s.items()}
    bare = f"{frames / seconds['Bare decoding']:.0f} | {costs['Bare decoding']}"
    print(f"| {folder.name} | Bare decoding | {bare} | | | | |")
    for name, command in commands.items():
        one, all_of_them = (run(command(some), folder / f"{name}.log") for some in (videos[:1], videos))
        if name not in seconds:
            seconds[name] = sum(map(float, all_of_them.output.split()[1 - len(videos) :]))
        figures = f"{one.seconds:.1f} | {all_of_them.seconds:.1f} | {one.peak_mb:.0f} | {all_of_them.peak_mb:.0f}"
        speed = f"{frames / seconds[name]:.0f} | {costs.get(name, '')}"
        print(f"| {folder.name} | {name} | {speed} | {figures} |", flush=True)


def one_after_another(
    tools: dict[str, Callable[[Path], object]], videos: list[Path]
) -> tuple[dict[str, float], dict[str, float]]:
    """Each tool's seconds on the clock and of the processor, without the first video.

    The tools take turns at each video, so that a computer whose speed varies treats them alike.
    """
    seconds, processor_s = dict.fromkeys(tools, 0.0), dict.fromkeys(tools, 0.0)
    for (number, video), (name, read) in product(enumerate(videos), tools.items()):
        start_s, processor_start_s = time.perf_counter(), time.process_time()
        read(video)
        if number:
            seconds[name] += time.perf_counter() - start_s
            processor_s[name] += time.process_time() - processor_start_s
    return seconds, processor_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="UBFC-rPPG; its first ten videos are taken")
    parser.add_argument("--peer", type=Path, help="a Python that has open-rppg")
    parser.add_argument("--output", type=Path, default=Path("runs/speed"))
    parser.add_argument("--large", action="store_true", help="also 1080p, a long video and the start-up")
    arguments = parser.parse_args()
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # for the peer too
    folder, recordings = arguments.output, read_corpus(arguments.data).recordings[:VIDEOS]
    folder.mkdir(parents=True, exist_ok=True)
    peer = arguments.peer or folder / "peer" / "bin" / "python"
    if arguments.peer is None:
        subprocess.run([sys.executable, "-m", "venv", folder / "peer"], check=True)
        subprocess.run([peer, "-m", "pip", "install", "--quiet", PEER], check=True)
    videos, large, long = [r.video.path for r in recordings], folder / "large.mp4", folder / "long.mp4"
    print("| Video | Tool | Frames/s | Processor, µs a frame | One video, s | Ten, s | One, MB | Ten, MB |")
    print("|---" * 8 + "|")
    compare(videos, peer, folder / "480p")
    if not arguments.large:
        return
    enlarge(videos[0], large)
    repeat(large, long, LONG_REPEATS)
    compare([large] * VIDEOS, peer, folder / "1080p")
    others = {
        "Ten minutes of 1080p": [*PREDICT, long],
        "vlphys --help": [*PREDICT[:-1], "--help"],
        "import torch": [sys.executable, "-c", "import torch"],
    }
    for name, command in others.items():
        process = run(command, folder / "other.log")
        print(f"{name}: {process.seconds:.2f} s, {process.peak_mb:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
