"""Colourless flicker over real video and over photographs: it must never be given as a heart rate.

    python benchmarks/flicker.py --data UBFC --portraits DIR_OF_JPEGS [--people NAME ...] [--model M]

Each real video's first 30 s get three flickers, from 0.1% to 3% and from 42 to 180 a minute. One of the three is
cropped to the face, which leaves no surroundings to compare with. The frames are rounded to whole grey levels with
a camera's noise, and not compressed again.
"""

import argparse
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import cv2
import numpy as np

import vlphys
from vlphys.data.readers import read_corpus
from vlphys.data.synthetic.videos import centre_face, render_frames
from vlphys.video.face.detect import find_faces
from vlphys.video.io.frame import Frame, TimedFrame
from vlphys.video.io.sources import Source
from vlphys.vitals.waveform import Waveform, window_starts
from vlphys.vitals.windows import read_windows

FRAMES, DEPTHS, WRONG_BPM = 900, (0.001, 0.003, 0.01, 0.03), 5


@dataclass(frozen=True, eq=False)
class Flickering(Source):
    pictures: Iterable[tuple[float, np.ndarray]] = ()
    depth: float = 0.0
    hertz: float = 0.0

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        rng, grain = np.random.default_rng(0), None
        for time_s, rgb in self.pictures:
            grain = rng.normal(0, 0.7, (2 * len(rgb), *rgb.shape[1:])).astype(np.float32) if grain is None else grain
            light, top = 1 + self.depth * np.sin(2 * np.pi * self.hertz * time_s), rng.integers(len(rgb))
            lit = cv2.addWeighted(rgb, light, grain[top : top + len(rgb)], 1, 0, dtype=cv2.CV_8U)
            yield time_s, Frame.of_rgb(lit)


def real_takes(video: Source) -> list[list[tuple[float, np.ndarray]]]:
    whole = [(time_s, frame.rgb(0.5)) for time_s, frame in islice(video.frames([]), FRAMES)]
    face = find_faces(Frame.of_rgb(whole[0][1]))[0]
    rows, columns = (
        slice(max(round(at - 0.75 * abs(face.gain)), 0), round(at + 0.75 * abs(face.gain)))
        for at in (face.shift.imag, face.shift.real)
    )
    return [whole, whole, [(time_s, np.ascontiguousarray(rgb[rows, columns])) for time_s, rgb in whole]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--portraits", type=Path, required=True)
    parser.add_argument("--people", nargs="+", default=[])
    parser.add_argument("--model")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    measure, rng, counts = vlphys.pipeline(arguments.model), np.random.default_rng(arguments.seed), Counter[str]()
    recordings = [r for r in read_corpus(arguments.data).recordings if r.subject in (arguments.people or [r.subject])]
    for number, recording in enumerate(recordings):
        takes = real_takes(recording.video)
        reference = recording.read_reference(np.array([time_s for time_s, _ in takes[0]]))
        truth = Waveform.on_grid(reference.time_s, reference.values)
        rates = read_windows(truth, window_starts(takes[0][-1][0])).bpm
        for take, pictures in enumerate(takes):
            depth, hertz = DEPTHS[(number + take) % len(DEPTHS)], rng.uniform(0.7, 3)
            found = measure(Flickering(Path(recording.name), pictures=pictures, depth=depth, hertz=hertz), face=1)
            rate = found.heart_rate_bpm
            outcome = "withheld" if rate is None else "right" if np.abs(rate - rates).min() <= WRONG_BPM else "wrong"
            counts[outcome] += 1
            print(f"{recording.name}, {depth:.1%} at {60 * hertz:.0f}: {rate} for {np.median(rates):.1f}, {outcome}")
    for number, path in enumerate(sorted(arguments.portraits.glob("*.jpg"))):
        portrait, times_s = centre_face(np.asarray(cv2.imread(str(path), cv2.IMREAD_COLOR_RGB))), np.arange(600) / 30
        frames = zip(times_s, render_frames(rng, times_s, 0 * times_s, (240, 200), portrait), strict=True)
        found = measure(Flickering(path, pictures=frames, depth=DEPTHS[number % 4], hertz=rng.uniform(0.7, 3)), face=1)
        counts["photographs without a rate" if found.heart_rate_bpm is None else "photographs with a rate"] += 1
    print(", ".join(f"{name}: {count}" for name, count in counts.items()))


if __name__ == "__main__":
    main()
