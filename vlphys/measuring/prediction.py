"""The result for one face, and how it is read from that face's crops."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..inference.estimator import Estimator, estimate_face, in_band
from ..utils.errors import VlphysError
from ..utils.files import staged
from ..video.crops import Face, colours_of
from ..video.segments import MAX_GAP_S
from ..vitals.confidence import MIN_CONFIDENCE
from ..vitals.heart_rate import Waveform
from ..vitals.measure import measure_vitals
from ..vitals.result import Vitals

FROZEN_SPREAD = 1e-3  # grey levels


@dataclass(frozen=True, kw_only=True)
class Prediction(Vitals):
    """What `vlphys.pipeline(model)(video)` returns and `vlphys predict` prints: the `Vitals`, and these.

    Attributes:
        waveform: The pulse at 30 Hz, as `time_s` and `ppg`; None for a model that gives only a rate.
        coverage: The share of the video that was measured, from 0 to 1.
        gaps_s: The start and end of each span in which the face, or every frame, was missing.
        face: Which face was followed, from 1, of the `faces_seen`. `portraits` holds a small RGB picture of each.
        frame_rate_fps: The usual rate of the frames, on the clock that was used.
        min_confidence: The threshold under which rates were withheld.
    """

    video: str
    duration_s: float
    coverage: float
    gaps_s: tuple[tuple[float, float], ...] = ()
    face: int = 1
    faces_seen: int = 1
    frame_rate_fps: float | None = None
    min_confidence: float = MIN_CONFIDENCE
    waveform: Waveform | None
    portraits: tuple[np.ndarray, ...] = ()

    @classmethod
    def unmeasured(
        cls, video: str, duration_s: float, reason: str, face: int, faces_seen: int, cause: str | None = None
    ) -> "Prediction":
        nothing: dict[str, Any] = vars(Vitals().without_rate(reason, cause)) | {"coverage": 0.0, "waveform": None}
        return cls(**nothing, video=video, duration_s=duration_s, face=face, faces_seen=faces_seen)

    def delayed(self, seconds: float) -> "Prediction":
        """With all its times that much later."""
        return replace(
            super().delayed(seconds),
            duration_s=float(self.duration_s + seconds),
            gaps_s=tuple((round(start + seconds, 2), round(stop + seconds, 2)) for start, stop in self.gaps_s),
            waveform=self.waveform and replace(self.waveform, time_s=self.waveform.time_s + seconds, own_rates=None),
        )

    def to_dict(self) -> dict[str, Any]:
        """All but the waveform, as plain JSON values."""
        own = {"duration_s": round(self.duration_s, 2), "coverage": round(self.coverage, 3)}
        faces = {"gaps_s": [list(gap) for gap in self.gaps_s], "face": self.face, "faces_seen": self.faces_seen}
        return {"video": self.video, **super().to_dict(), **own, **faces, "frame_rate_fps": self.frame_rate_fps}

    def describe(self, name: str) -> list[str]:
        clock = (
            [f"  {self.duration_s:.1f} s at {self.frame_rate_fps:.4g} frames a second"] if self.frame_rate_fps else []
        )
        return super().describe(name) + clock

    def save_waveform(self, path: str | Path) -> None:
        """Write a CSV file with the columns `time_s,ppg`."""
        if self.waveform is None:
            raise VlphysError(f"{path}: there is no waveform to write: {self.reason or 'this model gives only a rate'}")
        with staged(Path(path)) as scratch:
            table = np.column_stack([self.waveform.time_s, self.waveform.ppg])
            np.savetxt(scratch, table, ["%.4f", "%.6g"], ",", header="time_s,ppg", comments="")


def read_face(
    estimator: Estimator,
    face: Face,
    name: str,
    band_hz: tuple[float, float],
    min_confidence: float,
    is_live: bool = False,
) -> Prediction:
    if not face.faces_seen:
        return Prediction.unmeasured(
            name, face.duration_s, "the picture is too dark to find a face; add light", face.number, 0, "dark"
        )
    estimate = estimate_face(in_band(estimator, band_hz), face, name)
    vitals = measure_vitals(estimate, face.duration_s, band_hz, None, face.motion, is_live, min_confidence)
    if all(np.ptp(colours_of(segment.crops), axis=0).max() < FROZEN_SPREAD for segment in face.segments):
        vitals = _frozen(vitals.window_times_s)
    edges_s = [0, *(edge for s in face.segments for edge in s.time_s[[0, -1]].round(2).tolist()), face.duration_s]
    gaps_s = tuple((a, round(b, 2)) for a, b in zip(edges_s[::2], edges_s[1::2], strict=True) if b - a > MAX_GAP_S)
    coverage = 1 - sum(stop - start for start, stop in gaps_s) / face.duration_s
    return Prediction(
        **vars(replace(vitals, warnings=(*face.warnings, *_gap_warnings(face, gaps_s), *vitals.warnings))),
        video=name,
        duration_s=face.duration_s,
        coverage=coverage,
        gaps_s=gaps_s,
        face=face.number,
        faces_seen=face.faces_seen,
        frame_rate_fps=_frame_rate(face.frame_times_s),
        portraits=face.portraits,
        min_confidence=min_confidence,
        waveform=estimate if isinstance(estimate, Waveform) else None,
    )


def _frozen(times_s: np.ndarray) -> Vitals:
    return Vitals(
        quality=0.0,
        confidence=0.0,
        window_times_s=times_s,
        window_rates_bpm=np.nan * times_s,
        window_qualities=0 * times_s,
        window_confidences=0 * times_s,
        window_intervals_bpm=np.full((len(times_s), 2), np.nan),
    ).without_rate("the picture is frozen")


def _gap_warnings(face: Face, gaps_s: tuple[tuple[float, float], ...]) -> list[str]:
    """One for the holes in the video itself, and one for the frames without the face."""
    holes = np.flatnonzero(np.diff(face.frame_times_s) > MAX_GAP_S)
    starts_s, lengths_s = face.frame_times_s[holes], np.diff(face.frame_times_s)[holes]
    warnings = [f"frames are missing for {lengths_s.sum():.1f} s, first at {starts_s[0]:.1f} s"] if len(holes) else []
    in_holes_s = [lengths_s[(starts_s > a - 0.1) & (starts_s < b)].sum() for a, b in gaps_s]
    faceless = [(a, b - a - hole_s) for (a, b), hole_s in zip(gaps_s, in_holes_s, strict=True) if b - a - hole_s > 0.3]
    if faceless:
        seen = 1 - sum(length_s for _, length_s in faceless) / face.duration_s
        warnings.append(f"the face is seen in {seen:.0%} of the video, and first missing at {faceless[0][0]:.1f} s")
    return warnings


def _frame_rate(frame_times_s: np.ndarray) -> float | None:
    steps_s = np.diff(frame_times_s)
    return round(float(1 / steps_s[steps_s <= MAX_GAP_S].mean()), 2) if (steps_s <= MAX_GAP_S).any() else None
