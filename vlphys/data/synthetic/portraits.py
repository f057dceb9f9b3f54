"""Videos of a photograph, with or without a synthetic pulse, under sway, flicker, cover and compression."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from ...video.io.decode import VideoFile
from ...video.io.frame import TimedFrame
from ...video.io.sources import Source
from .traces import BREATHS_PER_MIN, breath_swing, log_uniform, pulse_in_parts
from .videos import PORTRAIT_SIDE, REPEATABLE_X264, centre_face, render_frames

PORTRAIT_FORMAT = 2  # part of the cache's key: raise it when the pictures change
# How often each trouble occurs. The empty name is a calm video.
TROUBLES = {"": 0.3, "light": 0.27, "motion": 0.22, "dark": 0.05, "covered": 0.06, "small": 0.04, "grey": 0.06}


@dataclass(frozen=True)
class PortraitVideo(Source):
    """The photograph at `path`, filmed in a way that `number` decides. It is made when its frames are read."""

    number: int = 0
    has_pulse: bool = True

    def __str__(self) -> str:
        return f"{self.path.name}, take {self.number}"

    def identity(self) -> list[Any]:
        return [*super().identity(), PORTRAIT_FORMAT, self.number, self.has_pulse]

    @cached_property
    def trouble(self) -> str:
        return str(self._rng(0).choice(list(TROUBLES), p=list(TROUBLES.values())))

    @cached_property
    def times_s(self) -> np.ndarray:
        rng = self._rng(1)
        seconds, fps = rng.choice([8, 10, 10, 15, 20, 20, 30]), rng.choice([15, 15, 24, 30])
        return np.arange(seconds * fps) / fps

    @cached_property
    def pulse(self) -> np.ndarray:
        """(frames,) of unit variance, or zeros."""
        return np.interp(self.times_s, *synthetic_pulse(self._rng(2), self.times_s[-1])) * self.has_pulse

    def frames(self, warnings: list[str]) -> Iterator[TimedFrame]:
        rng, fps = self._rng(3), round(1 / self.times_s[1])
        options = {"crf": f"{rng.uniform(10, 28):.1f}", "preset": str(rng.choice(["ultrafast", "veryfast"]))}
        options |= {"g": str(rng.choice([8, 12, 15, 30, 250, 250, 250]))}
        with tempfile.TemporaryDirectory() as folder:
            with av.open(str(path := Path(folder, "video.mp4")), "w") as container:
                stream: Any = container.add_stream("libx264", rate=fps, options=options | REPEATABLE_X264)
                for number, pixels in enumerate(self._pictures(rng)):
                    if not number:
                        stream.height, stream.width = pixels.shape[:2]
                    container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
                container.mux(stream.encode())
            yield from VideoFile(path)

    def _pictures(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        portrait, trouble, times_s = centre_face(read_photograph(self.path)), self.trouble, self.times_s
        size = (96, 64) if trouble == "small" else [(208, 144), (176, 144), (144, 144)][rng.integers(3)]
        depth, shake, light = log_uniform(rng, 0.0007, 0.006), None, np.ones((len(times_s), 3))
        wave = np.sin(2 * np.pi * log_uniform(rng, 0.5, 4) * times_s)
        if trouble == "motion":
            jitter, regular = rng.normal(0, 0.7, (len(times_s), 2)), np.outer(wave, rng.normal(0, 1.5, 2))
            shake = (regular if rng.random() < 0.7 else jitter) * log_uniform(rng, 0.3, 2)
        elif trouble == "light":
            wave = np.tanh(3 * wave) if rng.random() < 0.3 else wave
            tint = rng.uniform(0.6, 1.4, 3) if rng.random() < 0.5 else np.ones(3)
            light += log_uniform(rng, 0.001, 0.03) * np.outer(wave, tint)
        elif trouble == "dark":
            light *= rng.uniform(0.15, 0.3)
        elif trouble == "covered":
            portrait, depth = _masked(rng, portrait), depth / 10
        for pixels in render_frames(rng, times_s, self.pulse, size, portrait, depth, shake, light):
            grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) if trouble == "grey" else None
            yield pixels if grey is None else cv2.cvtColor(grey, cv2.COLOR_GRAY2RGB)

    def _rng(self, part: int) -> np.random.Generator:
        return np.random.default_rng([self.number, part])


def synthetic_pulse(rng: np.random.Generator, duration_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Times at 30 Hz and a pulse of unit variance, from 30 to 240 bpm. One in eight beats unevenly."""
    times_s = np.arange(round(30 * duration_s) + 2) / 30
    rate_bpm, irregular = log_uniform(rng, *((45, 170) if rng.random() < 0.6 else (30, 240))), rng.random() < 1 / 8
    return times_s, np.add(*pulse_in_parts(rng, times_s, min(rate_bpm, 150) if irregular else rate_bpm, irregular))


def two_wave_pulse(rng: np.random.Generator, duration_s: float) -> tuple[np.ndarray, np.ndarray]:
    """As `synthetic_pulse`, with narrow beats that each have a second wave. One in three beats unevenly."""
    times_s, uneven = np.arange(round(30 * duration_s) + 2) / 30, rng.random()
    period_s = 60 / log_uniform(rng, *((50, 120) if uneven < 1 / 3 else (30, 150)))
    intervals = 1 + 0.02 * rng.standard_normal(round(2 * duration_s / period_s) + 4)
    breaths = rng.uniform(*BREATHS_PER_MIN) / 60 * period_s * np.arange(len(intervals))
    intervals /= 1 + breath_swing(rng, 60 / period_s) * np.sin(2 * np.pi * (breaths + rng.random()))
    if uneven < 1 / 6:
        intervals *= rng.lognormal(0, rng.uniform(0.12, 0.25), len(intervals))
    elif uneven < 1 / 3:
        intervals += np.diff(
            rng.uniform(0.2, 0.38) * (np.arange(len(intervals) + 1) % rng.choice([2, 2, 3, 6, 10]) == 0)
        )
    since = (times_s[:, None] / period_s + 2 - intervals.cumsum()) / rng.uniform(0.08, 0.18)
    second = rng.uniform(0, 0.3 if uneven < 1 / 3 else 0.7) * np.exp(-((since - rng.uniform(2, 3.5)) ** 2))
    pulse = (np.exp(-(since**2)) + second).sum(axis=1)
    return times_s, (pulse - pulse.mean()) / pulse.std()


def read_photograph(path: Path) -> np.ndarray:
    """(height, width, 3) RGB."""
    return np.asarray(cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR_RGB))


def _masked(rng: np.random.Generator, portrait: np.ndarray) -> np.ndarray:
    """With a mask of cloth or paper over nose, cheeks and mouth."""
    colour = rng.uniform(60, 230) * np.array([rng.uniform(0.7, 1), 1, rng.uniform(1, 1.15)])
    middle, axes = (PORTRAIT_SIDE // 2, PORTRAIT_SIDE // 2 + 26), (54, round(rng.uniform(34, 42)))
    return cv2.ellipse(portrait.copy(), middle, axes, 0, 0, 360, colour.tolist(), -1, cv2.LINE_AA)
