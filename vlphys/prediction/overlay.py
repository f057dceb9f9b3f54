"""A copy of the video with the regions, the rate and the waveform drawn in."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from ..utils.files import staged
from ..video.extraction import FaceCropper, frames_in
from ..video.geometry import Similarity
from ..video.io.sources import Source
from ..video.patch import Roi
from ..video.views.settings import YELLOW, CropSettings, draw_regions
from .result import Prediction

MIN_SIDE, MAX_SIDE, SHOWN_S = 480, 1280, 6.0
WHITE, BLUE, FONT = (255, 255, 255), (110, 190, 255), cv2.FONT_HERSHEY_SIMPLEX


def write_overlay(
    source: Source, crop: CropSettings, prediction: Prediction, path: Path, roi: Roi | None = None
) -> None:
    """H.264 without sound, on the clock that was used for measuring."""
    places: list[Similarity] = []
    cropper = FaceCropper(crop, prediction.face, lambda time_s, frame, place: places.append(place), roi)
    with staged(path) as scratch, av.open(str(scratch.absolute()), "w") as container:
        stream: Any = None
        last_tick, span_s = -1, (prediction.start_s, prediction.start_s + prediction.duration_s + 0.01)
        for time_s, frame in frames_in(source, span_s, []):
            scale = float(np.clip(max(frame.size), MIN_SIDE, MAX_SIDE)) / max(frame.size)
            pixels = frame.rgb(scale).copy()
            if cropper.add(time_s, frame) and cropper.take():
                draw_regions(pixels, Similarity(scale) @ places.pop(), crop)
            numbered = cropper.faces_near(time_s) if prediction.faces_seen > 1 else {}
            for number, pose in numbered.items():
                corner = scale * (pose.shift - abs(pose.gain) * (0.5 + 0.85j))
                cv2.putText(
                    pixels, f"face {number}", (round(corner.real), max(round(corner.imag), 16)), FONT, 0.6, YELLOW, 2
                )
            _draw_results(pixels, prediction, time_s)
            if stream is None:
                rate = Fraction(prediction.frame_rate_fps or 30).limit_denominator(1001)
                stream = container.add_stream("libx264", rate=rate, options={"crf": "20", "preset": "veryfast"})
                stream.height, stream.width = (side // 2 * 2 for side in pixels.shape[:2])
                stream.codec_context.time_base = Fraction(1, 1000)
            drawn = av.VideoFrame.from_ndarray(pixels, format="rgb24")
            last_tick = max(round(1000 * (time_s - prediction.start_s)), last_tick + 1)
            drawn.pts, drawn.time_base = last_tick, Fraction(1, 1000)
            container.mux(stream.encode(drawn))
        container.mux(stream.encode())


def _draw_results(pixels: np.ndarray, prediction: Prediction, time_s: float) -> None:
    height, width = pixels.shape[:2]
    band = height // 6
    pixels[-band:] //= 3
    words, size = "no heart rate", min(band / 75, width / 700)
    if len(prediction.window_times_s):
        rate_bpm = prediction.window_rates_bpm[np.abs(prediction.window_times_s - time_s).argmin()]
        words = f"{rate_bpm:.0f} bpm" if np.isfinite(rate_bpm) else words
    cv2.putText(pixels, words, (10, height - band // 2), FONT, size, WHITE, 2, cv2.LINE_AA)
    if prediction.breathing_rate_per_min is not None:
        words = f"breathing {prediction.breathing_rate_per_min:.0f} a minute"
        cv2.putText(pixels, words, (10, height - band // 6), FONT, 0.5 * size, WHITE, 1, cv2.LINE_AA)
    if (waveform := prediction.waveform) is not None:
        shown = slice(*np.searchsorted(waveform.time_s, [time_s - SHOWN_S, time_s]))
        across = width * (0.98 + 0.6 * (waveform.time_s[shown] - time_s) / SHOWN_S)
        up = waveform.ppg[shown] / (2.5 * waveform.ppg[shown].std() + 1e-12) if len(across) else across
        points = np.column_stack([across, height - band / 2 * (1 + 0.9 * up.clip(-1, 1))]).round().astype(np.int32)
        cv2.polylines(pixels, [points], False, BLUE, 2, cv2.LINE_AA)
