"""Breathing, beats and variability from real video, and breathing from generated video.

    python benchmarks/vitals_video.py [--data UBFC] [--portraits DIR_OF_JPEGS] [--people NAME ...]

UBFC-rPPG has no breathing sensor, so its reference is derived from the contact pulse, where that shows breathing.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np

import vlphys
from vlphys.data.cache import FaceCache
from vlphys.data.readers import read_corpus
from vlphys.data.synthetic.traces import simulate_pulse, wander
from vlphys.data.synthetic.videos import breathing_frames, scene_of, simulate_breath
from vlphys.evaluation.scoring import ScoringSettings, score_recording
from vlphys.measuring import Pipeline
from vlphys.vitals.measure import vitals_of_signal

FPS, SECONDS = 15, 40


def real(measure: Pipeline, data: str, people: list[str]) -> None:
    recordings = [r for r in read_corpus(data).recordings if not people or r.subject in people]
    cache, table = FaceCache(measure.estimator.crop), []
    assert not (problems := cache.fill(recordings)), problems
    print("| Video | Breathing | Sensor's | SDNN, ms | Sensor's | Interval error, ms |\n" + "|---" * 6 + "|")
    for recording in recordings:
        face = cache.load(recording.video)
        reference = recording.read_reference(face.frame_times_s)
        found, true = measure.read(face, recording.name), vitals_of_signal(reference.time_s, reference.values)
        scored = score_recording(recording, face, reference, measure.estimator, ScoringSettings(with_vitals=True))
        row = [getattr(vitals, name) for name in ("breathing_rate_per_min", "sdnn_ms") for vitals in (found, true)]
        table.append(np.array([*row, scored.waveform.get("beat_interval_mae_ms")], float))
        print(f"| {recording.name} | " + " | ".join(f"{value:.1f}" for value in table[-1]) + " |")
    breathing, true_breathing, sdnn, true_sdnn, beats = np.array(table).T
    worst = np.nanmax(np.abs(breathing - true_breathing))
    print(f"Breathing: {np.isfinite(breathing).sum()} answered, at most {worst:.1f} off")
    print(f"Intervals: {np.nanmean(beats):.1f} ms off, over {np.isfinite(beats).sum()} videos")
    errors = np.abs(sdnn - true_sdnn)
    print(f"SDNN: {np.isfinite(errors).sum()} of {np.isfinite(true_sdnn).sum()}, {np.nanmean(errors):.1f} ms off")


def generated(measure: Pipeline, folder: Path, seed: int) -> None:
    photographs, rng, times_s = (
        sorted(folder.glob("*.jpg")),
        np.random.default_rng(seed),
        np.arange(FPS * SECONDS) / FPS,
    )
    close: dict[str, list[bool]] = {"on a stand": [], "in the hand": []}
    answered_photographs = 0
    for number, (path, per_min) in enumerate(zip(photographs, np.linspace(6, 36, len(photographs)), strict=True)):
        scene = scene_of(np.asarray(cv2.imread(str(path), cv2.IMREAD_COLOR_RGB)))
        hand = np.column_stack([wander(rng, times_s, 3) + 0.3 * wander(rng, times_s, 0.6) for _ in range(3)])
        hand *= [2.5, 2.5, 0.006]
        for name, camera in zip(close, (None, hand), strict=True):
            pulse, breath = simulate_pulse(rng, times_s, rng.uniform(55, 110)), simulate_breath(rng, times_s, per_min)
            frames = np.array(list(breathing_frames(rng, pulse, breath, camera, scene=scene)))
            found = measure(frames, fps=FPS, colour_order="rgb").breathing_rate_per_min
            close[name].append(found is not None and abs(found - per_min) <= 1)
            if not close[name][-1]:
                print(f"Missed {name}: {found} for {per_min:.1f}")
        sway = np.outer(np.sin(2 * np.pi * per_min / 60 * times_s), [1.5, 3, 0.01])
        frames = np.array(list(breathing_frames(rng, 0 * times_s, 0 * times_s, (sway, hand)[number % 2], scene=scene)))
        answered_photographs += measure(frames, fps=FPS, colour_order="rgb").breathing_rate_per_min is not None
    for name, hits in close.items():
        print(f"With the camera {name}, {sum(hits)} of {len(hits)} are within 1 a minute.")
    print(f"Of {len(photographs)} swaying or shaken photographs, {answered_photographs} got a breathing rate.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data")
    parser.add_argument("--portraits", type=Path)
    parser.add_argument("--people", nargs="+", default=[])
    parser.add_argument("--model")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.data:
        real(vlphys.pipeline(arguments.model), arguments.data, arguments.people)
    if arguments.portraits:
        generated(vlphys.pipeline(arguments.model), arguments.portraits, arguments.seed)


if __name__ == "__main__":
    main()
