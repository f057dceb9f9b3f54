"""The error of a live stream's latest rate, on the test subjects as recorded and under corruptions.

    python benchmarks/live.py --data UBFC --models NAME=RUN,RUN ... [--corruptions NAME ...]

Frames are pushed one by one. From 20 s on, the last window is read every 5 s, withheld or not, and compared with the
sensor's. Several runs after one name are seeds.
"""

import argparse
from pathlib import Path

import numpy as np

import vlphys
from vlphys.data.readers import read_corpus
from vlphys.data.recording import Recording
from vlphys.data.splits import split_subjects
from vlphys.evaluation.corruptions import chosen_corruptions, corrupted
from vlphys.evaluation.evaluate import AS_RECORDED
from vlphys.measuring import Pipeline
from vlphys.vitals.waveform import HOP_S, WINDOW_S, Waveform
from vlphys.vitals.windows import read_windows


def errors_of(recording: Recording, models: list[Pipeline]) -> np.ndarray:
    """(readings, models) in bpm; NaN where a stream has no rate."""
    streams, times_s, ends_s, rates = [model.stream() for model in models], [], list[float](), []
    for time_s, frame in recording.video.frames([]):
        times_s.append(time_s)
        for stream in streams:
            stream.push(frame, time_s)
        if time_s >= WINDOW_S + HOP_S * len(ends_s):
            ends_s.append(time_s)
            rates.append([stream.latest().heart_rate_bpm for stream in streams])
    reference = recording.read_reference(np.array(times_s))
    true_bpm = read_windows(Waveform.on_grid(reference.time_s, reference.values), np.array(ends_s) - WINDOW_S).bpm
    return np.abs(np.array(rates, float) - true_bpm[:, None])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--models", nargs="+", default=["bundled"])
    parser.add_argument("--corruptions", nargs="+", default=["walking", "talking", "background"])
    arguments = parser.parse_args()
    runs = [(entry.partition("=")[0], run) for entry in arguments.models for run in entry.split("=")[-1].split(",")]
    names, models = np.array([name for name, _ in runs]), [vlphys.pipeline(run, min_confidence=0) for _, run in runs]
    corpus = read_corpus(arguments.data)
    tested = [r for r in corpus.recordings if r.subject in split_subjects(corpus, seed=0).test]
    print("| Condition | Model | MAE of each run, bpm | Readings | Without a rate |\n" + "|---" * 5 + "|")
    for condition in [AS_RECORDED, *chosen_corruptions(arguments.corruptions)]:
        recordings = tested if condition == AS_RECORDED else [corrupted(r, condition, seed=0) for r in tested]
        errors = np.concatenate([errors_of(recording, models) for recording in recordings])
        for name in dict.fromkeys(names):
            own = errors[:, names == name]
            means = ", ".join(f"{mean:.2f}" for mean in np.nanmean(own, axis=0))
            print(f"| {condition} | {name} | {means} | {own.size} | {np.isnan(own).sum()} |", flush=True)


if __name__ == "__main__":
    main()
