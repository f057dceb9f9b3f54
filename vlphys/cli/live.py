"""`vlphys live`."""

import argparse
import json
import math
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TYPE_CHECKING

from ..utils.errors import VlphysError, counted
from .common import add_model, add_windowing, load_pipeline

if TYPE_CHECKING:
    from ..prediction.result import Prediction

BARS, SHOWN_SAMPLES = "▁▂▃▄▅▆▇█", 90


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", default="0", help="a camera's number (0), a stream's address, or a file")
    add_model(parser)
    add_windowing(parser)
    parser.add_argument("--face", type=int, default=1, metavar="N", help="faces count from 1 as they appear")
    parser.add_argument("--every", type=float, default=1.0, metavar="S", help="seconds between results (1)")
    parser.add_argument("--seconds", type=float, default=math.inf, metavar="S", help="stop after this long")
    parser.add_argument("--fps", type=float, help="the true frame rate, in place of the source's own clock")
    parser.add_argument("--json", action="store_true", help="print one JSON object a line, one for each result")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    """Reading, tracking and the model each have a thread, so that a slow one holds up neither of the others."""
    from ..video.io.live import NewestFrames, live_frames

    if not (0 < arguments.every < math.inf and arguments.seconds > 0):
        raise VlphysError("--every and --seconds must be positive")
    stream = load_pipeline(arguments).stream(face=arguments.face)
    frames = NewestFrames(live_frames(arguments.source, arguments.fps))

    def track() -> None:
        first_s = None
        for time_s, frame in frames:
            first_s = time_s if first_s is None else first_s
            if time_s - first_s > arguments.seconds:
                return
            stream.push(frame, time_s)

    warned: set[str] = set()
    rates: list[float | None] = []
    with ThreadPoolExecutor(1) as pool:
        tracking, ended = pool.submit(track), False
        try:
            while not ended:
                if ended := bool(wait([tracking], arguments.every).done):
                    tracking.result()
                latest = stream.latest()
                rates.append(latest.heart_rate_bpm)
                print(_as_json(latest, frames.dropped) if arguments.json else _as_line(latest), flush=True)
                if latest.faces_seen > 1 and "faces" not in warned:
                    warned.add("faces")
                    print(f"vlphys: warning: following face {latest.face} of several; --face chooses", file=sys.stderr)
        finally:
            frames.stop()
            if rates:
                print(_summary(latest, rates, frames.dropped), file=sys.stderr)
    return 0


def _summary(last: "Prediction", rates: list[float | None], dropped: int) -> str:
    answered = [rate for rate in rates if rate is not None]
    words = f"no heart rate ({last.reason})"
    if answered:
        words = f"median {statistics.median(answered):.1f} bpm, from {min(answered):.1f} to {max(answered):.1f}"
        words += f", in {len(answered)} of {len(rates)} readings"
    words += f"; breathing {last.breathing_rate_per_min:.1f} a minute" if last.breathing_rate_per_min else ""
    clock = f" at {last.frame_rate_fps:.3g} frames a second" if last.frame_rate_fps else ""
    return f"Summary of {last.duration_s:.0f} s{clock}: {words}; {counted(dropped, 'frame')} dropped"


def _as_json(latest: "Prediction", dropped: int) -> str:
    return json.dumps(latest.to_dict() | {"dropped_frames": dropped})


def _as_line(latest: "Prediction") -> str:
    line = f"{latest.duration_s:6.1f} s  {latest.headline}"
    breathing = f"  breathing {latest.breathing_rate_per_min:.0f} a minute" if latest.breathing_rate_per_min else ""
    if latest.heart_rate_bpm is None or latest.waveform is None:
        return line + breathing
    ppg = latest.waveform.ppg[-SHOWN_SAMPLES::2]
    heights = (len(BARS) - 1) * (ppg - ppg.min()) / max(ppg.max() - ppg.min(), 1e-12)
    bars = BARS if (sys.stdout.encoding or "").lower().startswith("utf") else "__.--'^^"
    return (
        f"{line}, confidence {latest.confidence or 0:.2f}  "
        + "".join(bars[round(height)] for height in heights)
        + breathing
    )
