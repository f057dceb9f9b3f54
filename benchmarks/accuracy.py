"""Heart-rate error of any models, and of open-rppg, on real video as recorded and under corruptions.

    python benchmarks/accuracy.py --data UBFC [--corruptions all] [--models NAME=RUN,RUN ...] [--peer PYTHON]

Crops and the peer's waveforms are kept, so a second run takes minutes. Run the peer on an idle computer: under load it
drops frames. Several runs after one name are seeds.
Every waveform, the sensor's too, gets the same treatment: a band-pass, and the spectrum's peak in each window.
"""

import argparse
import os
import subprocess
import tempfile
import time
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from vlphys.data.cache import FaceCache
from vlphys.data.corruptions.video import chosen_corruptions, corrupted
from vlphys.data.readers import read_corpus
from vlphys.data.recording import Recording
from vlphys.data.synthetic.videos import write_video
from vlphys.estimators.base import estimate_face
from vlphys.evaluation.robustness import AS_RECORDED
from vlphys.pipelines.loading import load_estimator
from vlphys.signal.filters import COMMON_BAND_HZ, SAMPLE_RATE_HZ, band_pass
from vlphys.signal.spectra import peak_rate_bpm
from vlphys.video.views.settings import CONTEXT_VIEW
from vlphys.vitals.waveform import RateSeries, Waveform, window_starts
from vlphys.vitals.windows import read_windows

WINDOWS_S, GROSS_BPM = (20, 10), 10


@dataclass(frozen=True)
class Case:
    condition: str
    recording: Recording
    truth: Waveform


def window_rates(pulse: Waveform | RateSeries, duration_s: float, window_s: int) -> np.ndarray:
    starts_s = window_starts(duration_s, window_s, window_s / 4)
    if isinstance(pulse, RateSeries):
        return pulse.means(starts_s, window_s)
    even = band_pass(np.interp(np.arange(0, duration_s, 1 / SAMPLE_RATE_HZ), pulse.time_s, pulse.ppg), COMMON_BAND_HZ)
    firsts, length = np.round(starts_s * SAMPLE_RATE_HZ).astype(int), round(window_s * SAMPLE_RATE_HZ)
    return np.nan_to_num([peak_rate_bpm(even[first : first + length]) for first in firsts])


def find_cases(data: Path, conditions: list[str], people: list[str]) -> list[Case]:
    cases, cache = [], FaceCache(CONTEXT_VIEW)
    chosen = [r for r in read_corpus(data).recordings if not people or r.subject in people]
    for condition in conditions:
        recordings = chosen if condition == AS_RECORDED else [corrupted(r, condition, seed=0) for r in chosen]
        assert not (refused := cache.fill(recordings)), refused
        for recording in recordings:
            reference = recording.read_reference(cache.load(recording.video).frame_times_s)
            cases.append(Case(condition, recording, Waveform(reference.time_s, reference.values)))
    return cases


def of_model(model: str, cases: list[Case]) -> tuple[list[Waveform | RateSeries], float]:
    """Its pulses, and its frames a second from cached crops."""
    estimator = load_estimator(model)
    cache = FaceCache(estimator.crop)
    assert not (refused := cache.fill([case.recording for case in cases])), refused
    faces, start_s = [cache.load(case.recording.video) for case in cases], time.perf_counter()
    pulses = [estimate_face(estimator, face, model) for face in faces]
    return pulses, sum(len(face.frame_times_s) for face in faces) / (time.perf_counter() - start_s)


def as_file(case: Case, path: Path) -> Path:
    """The peer reads only files, so a corrupted copy is written out, all but losslessly and at its mean frame rate."""
    video = case.recording.video
    if case.condition == AS_RECORDED:
        return video.path
    fps = 1 / np.diff(FaceCache(CONTEXT_VIEW).load(video).frame_times_s).mean()
    write_video(path, (frame.rgb() for _, frame in video.frames([])), Fraction(fps).limit_denominator(1001), crf=6)
    return path


def of_peer(python: Path, cases: list[Case], folder: Path) -> list[Waveform | RateSeries]:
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
    return [Waveform(*np.loadtxt(file, delimiter=",", skiprows=1).T) for file in files]


def errors_by_condition(pulses: list[Waveform | RateSeries], cases: list[Case], window_s: int) -> list[float]:
    errors: dict[str, list[float]] = {case.condition: [] for case in cases}
    for pulse, case in zip(pulses, cases, strict=True):
        found, true = (window_rates(signal, case.truth.time_s[-1], window_s) for signal in (pulse, case.truth))
        errors[case.condition].extend(np.abs(found - true))
    return [float(np.nanmean(values)) for values in errors.values()]


def trust(pulses: list[Waveform | RateSeries], cases: list[Case]) -> str:
    """Of the 20 s windows: the share answered, and of those the shares far off and held by the interval."""
    parts = []
    for pulse, case in zip(pulses, cases, strict=True):
        duration_s = case.truth.time_s[-1]
        windows, true = read_windows(pulse, window_starts(duration_s)), window_rates(case.truth, duration_s, 20)
        held = (windows.intervals[:, 0] <= true) & (true <= windows.intervals[:, 1])
        parts.append([windows.answered(), np.abs(windows.bpm - true) > GROSS_BPM, held])
    answered, gross, held = np.hstack(parts)
    return f"{answered.mean():.1%} | {gross[answered].mean():.1%} | {held[answered].mean():.1%}"


def print_rows(name: str, seeds: list[list[Waveform | RateSeries]], cases: list[Case], rest: str) -> None:
    errors = {window_s: np.array([errors_by_condition(p, cases, window_s) for p in seeds]) for window_s in WINDOWS_S}
    conditions = " | ".join(f"{error:.2f}" for error in errors[20].mean(axis=0))
    means = " | ".join(", ".join(f"{error:.2f}" for error in table.mean(axis=1)) for table in errors.values())
    print(f"| {name} | {conditions} | {means} | {rest} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--corruptions", nargs="+", default=[], help="all, or some of those of `vlphys evaluate`")
    parser.add_argument("--models", nargs="*", default=["bundled"])
    parser.add_argument("--people", nargs="+", default=[], help="only these, such as those not used for choosing")
    parser.add_argument("--peer", type=Path, help="a Python that has open-rppg")
    parser.add_argument("--output", type=Path, default=Path("runs/accuracy"))
    arguments = parser.parse_args()
    conditions = [AS_RECORDED, *chosen_corruptions(arguments.corruptions)]
    cases = find_cases(arguments.data, conditions, arguments.people)
    heading = ["Model", *conditions, "Mean, by seed", "In 10 s windows", "Answered", "Over 10 off", "Held", "Frames/s"]
    print(f"| {' | '.join(heading)} |\n" + "|---" * len(heading) + "|")
    if arguments.peer:
        print_rows("open-rppg", [of_peer(arguments.peer, cases, arguments.output)], cases, "| | |")
    for name, _, models in (entry.partition("=") for entry in arguments.models):
        seeds, speeds = zip(*(of_model(model, cases) for model in (models or name).split(",")), strict=True)
        pooled = f"{trust([p for pulses in seeds for p in pulses], cases * len(seeds))} | {np.median(speeds):,.0f}"
        print_rows(name, list(seeds), cases, pooled)


if __name__ == "__main__":
    main()
