"""Heart-rate error of any models, and of open-rppg, on real video as recorded and under corruptions.

    python benchmarks/accuracy.py --data UBFC [--corruptions all] [--models M ...] [--everyone] [--peer PYTHON]

Crops and the peer's waveforms are kept, so a second run takes minutes. Run the peer on an idle computer: under load it
drops frames. Every waveform, the sensor's too, has its beats counted as in `vlphys predict`.
"""

import argparse
import os
import subprocess
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np
from waveforms import Case, Pulse, find_cases, pulses_of, scores_of

from vlphys.data.cache import FaceCache
from vlphys.data.synthetic.videos import write_video
from vlphys.evaluation.corruptions import chosen_corruptions
from vlphys.evaluation.evaluate import AS_RECORDED
from vlphys.video.views.settings import BODY_VIEW
from vlphys.vitals.confidence import RIGHT_WITHIN_BPM
from vlphys.vitals.waveform import Waveform

HEADING = ["Model", "Window, s", "MAE, bpm", "Answered", "MAE of those", "Over 5 off", "Held", "Interval's width"]


def as_file(case: Case, path: Path) -> Path:
    """The peer reads only files, so a corrupted copy is written out, all but losslessly and at its mean frame rate."""
    video = case.recording.video
    if case.condition == AS_RECORDED:
        return video.path
    fps = 1 / np.diff(FaceCache(BODY_VIEW).load(video).frame_times_s).mean()
    write_video(path, (frame.rgb() for _, frame in video.frames([])), Fraction(fps).limit_denominator(1001), crf=6)
    return path


def of_peer(python: Path, cases: list[Case], folder: Path) -> list[Pulse]:
    files = [folder / "peer" / case.condition / f"{case.recording.name}.csv" for case in cases]
    with tempfile.TemporaryDirectory() as scratch:
        pairs = [
            (as_file(case, Path(scratch, f"{number}.mp4")), file)
            for number, (case, file) in enumerate(zip(cases, files, strict=True))
            if not file.exists()
        ]
        if pairs:
            command = [python, Path(__file__).with_name("peer.py"), *(path for pair in pairs for path in pair)]
            environment = os.environ | {"ORT_DISABLE_TELEMETRY": "1"}
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)
    return [Waveform.on_grid(*np.loadtxt(file, delimiter=",", skiprows=1).T) for file in files]


def row_of(pulses: list[Pulse], cases: list[Case], window_s: float) -> str:
    scores = scores_of(pulses, cases, window_s)
    errors, held, widths = (values[scores.answered] for values in (scores.error_bpm, scores.held, scores.width_bpm))
    return (
        f"{window_s:g} | {scores.mae_bpm():.2f} | {scores.answered.mean():.0%} | {errors.mean():.2f} | "
        f"{np.mean(errors > RIGHT_WITHIN_BPM):.1%} | {held.mean():.0%} | {np.median(widths):.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--corruptions", nargs="+", default=[], help="all, or some of those of `vlphys evaluate`")
    parser.add_argument("--models", nargs="*", default=["bundled"])
    parser.add_argument("--everyone", action="store_true", help="and not the test subjects alone")
    parser.add_argument("--windows", nargs="+", type=float, default=[20], metavar="S")
    parser.add_argument("--peer", type=Path, help="a Python that has open-rppg")
    parser.add_argument("--output", type=Path, default=Path("runs/accuracy"))
    arguments = parser.parse_args()
    cases = find_cases(arguments.data, chosen_corruptions(arguments.corruptions), arguments.everyone)
    pulses = {model: pulses_of(model, cases)[0] for model in arguments.models}
    if arguments.peer:
        pulses["open-rppg"] = of_peer(arguments.peer, cases, arguments.output)
    print(f"| {' | '.join(HEADING)} |\n" + "|---" * len(HEADING) + "|")
    for name, own in pulses.items():
        for window_s in arguments.windows:
            print(f"| {name} | {row_of(own, cases, window_s)} |", flush=True)
    print(f"\n| MAE, bpm | {' | '.join(pulses)} |\n" + "|---" * (len(pulses) + 1) + "|")
    scores = [scores_of(own, cases) for own in pulses.values()]
    for condition in dict.fromkeys(case.condition for case in cases):
        print(f"| {condition} | {' | '.join(f'{own.mae_bpm(condition):.2f}' for own in scores)} |")


if __name__ == "__main__":
    main()
