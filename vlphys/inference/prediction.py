"""The result for one face, and how it is read from that face's crops."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..utils.errors import VlphysError
from ..utils.files import staged
from ..video.crops import Face
from ..video.segments import MAX_GAP_S
from ..vitals.heart_rate import Waveform
from ..vitals.measure import Vitals, measure_rate, measure_vitals
from .estimator import Estimator, estimate_face

FROZEN_SPREAD = 1e-3  # grey levels


@dataclass(frozen=True, kw_only=True)
class Prediction(Vitals):
    """What `vlphys.pipeline(model)(video)` returns and `vlphys predict` prints: the `Vitals`, and these.

    Attributes:
        waveform: The pulse at 30 Hz, as `time_s` and `ppg`; None for a model that gives only a rate.
        coverage: The share of the video that was measured, from 0 to 1.
        gaps_s: The start and end of each span in which the face was missing.
        face: Which face was followed, from 1, of the `faces_seen`.
    """

    video: str
    duration_s: float
    coverage: float
    gaps_s: tuple[tuple[float, float], ...] = ()
    face: int = 1
    faces_seen: int = 1
    waveform: Waveform | None

    @classmethod
    def unmeasured(cls, video: str, duration_s: float, reason: str, face: int, faces_seen: int) -> "Prediction":
        nothing: dict[str, Any] = vars(Vitals().without_rate(reason)) | {"coverage": 0.0, "waveform": None}
        return cls(**nothing, video=video, duration_s=duration_s, face=face, faces_seen=faces_seen)

    def delayed(self, seconds: float) -> "Prediction":
        """With all its times that much later."""
        return replace(
            self,
            duration_s=float(self.duration_s + seconds),
            window_times_s=self.window_times_s + seconds,
            beat_times_s=self.beat_times_s + seconds,
            gaps_s=tuple((round(start + seconds, 2), round(stop + seconds, 2)) for start, stop in self.gaps_s),
            waveform=self.waveform and replace(self.waveform, time_s=self.waveform.time_s + seconds, own_rates=None),
        )

    def to_dict(self) -> dict[str, Any]:
        """All but the waveform, as plain JSON values."""
        own = {"duration_s": round(self.duration_s, 2), "coverage": round(self.coverage, 3)}
        faces = {"gaps_s": [list(gap) for gap in self.gaps_s], "face": self.face, "faces_seen": self.faces_seen}
        return {"video": self.video, **super().to_dict(), **own, **faces}

    def save_waveform(self, path: str | Path) -> None:
        """Write a CSV file with the columns `time_s,ppg`."""
        if self.waveform is None:
            raise VlphysError(f"{path}: there is no waveform to write: {self.reason or 'this model gives only a rate'}")
        with staged(Path(path)) as scratch:
            table = np.column_stack([self.waveform.time_s, self.waveform.ppg])
            np.savetxt(scratch, table, ["%.4f", "%.6g"], ",", header="time_s,ppg", comments="")


def read_face(
    estimator: Estimator, face: Face, name: str, band_hz: tuple[float, float], with_beats: bool = True
) -> Prediction:
    if not face.faces_seen:
        return Prediction.unmeasured(name, face.duration_s, "the picture is too dark to find a face", face.number, 0)
    estimate = estimate_face(estimator, face, name)
    vitals = (measure_vitals if with_beats else measure_rate)(estimate, face.duration_s, band_hz)
    if not with_beats and vitals.heart_rate_bpm is not None:
        vitals = vitals.without_beats("a stream gives the rate alone")
    if all(np.ptp(segment.crops, axis=0).max() < FROZEN_SPREAD for segment in face.segments):
        vitals = replace(vitals, quality=0.0, window_qualities=0 * vitals.window_times_s)
        vitals = vitals.without_rate("the picture is frozen")
    edges_s = [0, *(edge for s in face.segments for edge in s.time_s[[0, -1]].round(2).tolist()), face.duration_s]
    gaps_s = tuple((a, round(b, 2)) for a, b in zip(edges_s[::2], edges_s[1::2], strict=True) if b - a > MAX_GAP_S)
    coverage = 1 - sum(stop - start for start, stop in gaps_s) / face.duration_s
    missing = [f"the face is seen in {coverage:.0%} of the video, and first missing at {a:.1f} s" for a, _ in gaps_s]
    return Prediction(
        **vars(replace(vitals, warnings=(*face.warnings, *missing[:1], *vitals.warnings))),
        video=name,
        duration_s=face.duration_s,
        coverage=coverage,
        gaps_s=gaps_s,
        face=face.number,
        faces_seen=face.faces_seen,
        waveform=estimate if isinstance(estimate, Waveform) else None,
    )
