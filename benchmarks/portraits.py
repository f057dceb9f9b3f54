"""Simulation: synthetic pulses in still portraits, and the same portraits with noise and shake and no pulse.

    python benchmarks/portraits.py DIR_OF_JPEGS [--model M] [--keep DIR] [--melanin]

Skin tone is the individual typology angle (ITA) of the cheeks in the photograph. The synthetic pulse has the same
relative depth at every tone, which flatters dark skin. With --melanin it falls to 40% in the darkest, as real
melanin weakens it.
"""

import argparse
import tempfile
from pathlib import Path

import cv2
import numpy as np

import vlphys
from vlphys.data.cache import FaceCache
from vlphys.data.recording import Recording
from vlphys.data.synthetic.traces import simulate_pulse
from vlphys.data.synthetic.videos import centre_face, render_frames, write_video
from vlphys.signal.counting import count_beats
from vlphys.video.io.sources import Source

FPS, SECONDS, FRAME_SIZE, CRF, PULSE_DEPTH = 30, 20, (240, 200), 18, 0.003
SHAKES = ("sway alone", "jitter", "a regular shake")
TONES = {"light (ITA above 41)": 41, "intermediate (10 to 41)": 10, "brown and dark (below 10)": -np.inf}


def typology_angle(portrait: np.ndarray) -> float:
    cheeks = np.hstack([portrait[128:142, 92:106], portrait[128:142, 150:164]])
    lightness, _, yellow = np.median(cv2.cvtColor(cheeks.astype(np.float32) / 255, cv2.COLOR_RGB2Lab), axis=(0, 1))
    return float(np.degrees(np.arctan2(lightness - 50, yellow)))


def shake_of(kind: str, rng: np.random.Generator, times_s: np.ndarray) -> np.ndarray:
    """(frames, 2) pixels, on top of the sway that every video has."""
    jitter = rng.normal(0, 0.7, (len(times_s), 2))
    regular = np.outer(np.sin(2 * np.pi * rng.uniform(0.8, 2.5) * times_s), rng.normal(0, 1.5, 2))
    return dict(zip(SHAKES, (0 * jitter, jitter, regular), strict=True))[kind]


def film(path: Path, portrait: np.ndarray, rate_bpm: float | None, shake: str, seed: int, depth: float) -> float | None:
    """Write the video unless it exists, and return the rate that was really planted."""
    rng, times_s = np.random.default_rng(seed), np.arange(FPS * SECONDS) / FPS
    pulse = simulate_pulse(rng, times_s, rate_bpm) if rate_bpm else np.zeros_like(times_s)
    if not path.exists():
        frames = render_frames(rng, times_s, pulse, FRAME_SIZE, portrait, depth, shake_of(shake, rng, times_s))
        write_video(path, frames, FPS, CRF)
    return count_beats(pulse).bpm() if rate_bpm else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("portraits", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--keep", type=Path, help="keep the videos here, and reuse them")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--melanin", action="store_true")
    arguments = parser.parse_args()
    photographs, measure = sorted(arguments.portraits.glob("*.jpg")), vlphys.pipeline(arguments.model)
    rates = np.linspace(45, 180, len(SHAKES) * len(photographs)).reshape(len(SHAKES), -1)
    rates = np.random.default_rng(arguments.seed).permuted(rates, axis=1).T
    errors: dict[str, list[float]] = {tone: [] for tone in TONES}
    answered_without_pulse = dict.fromkeys(SHAKES, 0)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        cache = FaceCache(measure.estimator.crop, folder / "cache")
        folder.mkdir(parents=True, exist_ok=True)
        for number, photograph in enumerate(photographs):
            portrait = centre_face(np.asarray(cv2.imread(str(photograph), cv2.IMREAD_COLOR_RGB)))
            tone = next(name for name, lowest in TONES.items() if typology_angle(portrait) > lowest)
            takes = [*zip(rates[number], np.roll(SHAKES, number), strict=True), *((None, shake) for shake in SHAKES)]
            for take, (rate_bpm, shake) in enumerate(takes):
                share = (
                    np.interp(typology_angle(portrait), (-30, 41), (0.4, 1)) if arguments.melanin and rate_bpm else 1
                )
                depth = float(PULSE_DEPTH * share)
                video = Source(folder / f"{photograph.stem}-{arguments.seed}-{take}-{depth:.5f}.mp4")
                true_bpm = film(
                    video.path, portrait, rate_bpm, shake, 1000 * arguments.seed + 10 * number + take, depth
                )
                assert not (problems := cache.fill([Recording("", "", video)], workers=1)), problems
                found_bpm = measure.read(cache.load(video), str(video)).heart_rate_bpm
                if true_bpm is None:
                    answered_without_pulse[shake] += found_bpm is not None
                else:
                    errors[tone].append(np.nan if found_bpm is None else abs(found_bpm - true_bpm))

    print("| Skin tone | Videos | Answered | Within 3 bpm, of all | MAE where answered, bpm |\n" + "|---" * 5 + "|")
    for tone, found in (errors | {"all": [error for part in errors.values() for error in part]}).items():
        if len(values := np.array(found)):
            figures = f"{np.isfinite(values).sum()} | {np.mean(values <= 3):.0%} | {np.nanmean(values):.2f}"
            print(f"| {tone} | {len(values)} | {figures} |")
    for shake, count in answered_without_pulse.items():
        print(f"With {shake} and no pulse, {count} of {len(photographs)} got a heart rate.")


if __name__ == "__main__":
    main()
