"""What the quality score is worth: error against coverage, on real video and on simulated traces.

    python benchmarks/quality.py --data UBFC [--model M]

The simulated traces are fresh ones, of the kind that the bundled model was trained on.
"""

import argparse
from collections.abc import Iterator

import numpy as np

from vlphys.data.cache import FaceCache
from vlphys.data.readers import read_corpus
from vlphys.data.synthetic.hard_traces import simulate_hard_crops
from vlphys.inference.estimator import Estimator, estimate_face
from vlphys.inference.pipelines import load_estimator
from vlphys.video.crops import CropSettings, Face
from vlphys.video.segments import Segment
from vlphys.vitals.heart_rate import Waveform, window_starts

THRESHOLDS, SIMULATED, CLOSE_BPM = (0, 0.1, 0.2, 0.3, 0.4, 0.6), 600, 5


def real_faces(data: str, crop: CropSettings) -> Iterator[tuple[Face, Waveform]]:
    cache, recordings = FaceCache(crop), read_corpus(data).recordings
    assert not (problems := cache.fill(recordings)), problems
    for recording in recordings:
        face = cache.load(recording.video)
        reference = recording.read_reference(face.frame_times_s)
        yield face, Waveform.on_grid(reference.time_s, reference.values)


def simulated_faces(crop: CropSettings) -> Iterator[tuple[Face, Waveform]]:
    rng = np.random.default_rng(2**32)
    for _ in range(SIMULATED):
        crops, pulse = simulate_hard_crops(rng, crop.size, 20)
        segment = Segment(0, crops)
        yield Face([segment], segment.time_s), Waveform(segment.time_s, pulse)


def print_table(name: str, estimator: Estimator, faces: Iterator[tuple[Face, Waveform]]) -> None:
    parts = []
    for face, truth in faces:
        starts_s = window_starts(face.duration_s)
        found = estimate_face(estimator, face, name).read_windows(starts_s)
        parts.append([np.abs(found.bpm - truth.read_windows(starts_s).bpm), found.quality])
    errors, quality = np.hstack(parts)
    for low, high in zip(THRESHOLDS, (*THRESHOLDS[1:], np.inf), strict=True):
        kept, step = errors[quality >= low], errors[(quality >= low) & (quality < high)]
        figures = f"{len(kept) / len(errors):.0%} | {kept.mean():.2f} | {np.mean(kept <= CLOSE_BPM):.0%}"
        print(f"| {name} | {low} | {figures} | {np.sum(step <= CLOSE_BPM)} of {len(step)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--model")
    arguments = parser.parse_args()
    estimator = load_estimator(arguments.model)
    print("| Data | Least quality | Coverage | MAE, bpm | Within 5 | Within 5, up to the next |\n" + "|---" * 6 + "|")
    print_table("real", estimator, real_faces(arguments.data, estimator.crop))
    print_table("simulated", estimator, simulated_faces(estimator.crop))


if __name__ == "__main__":
    main()
