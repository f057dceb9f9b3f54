"""The result for one face, or for one phase of it."""

import io
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .. import __version__
from ..utils.errors import VlphysError
from ..utils.files import staged
from ..vitals.confidence import MIN_CONFIDENCE
from ..vitals.result import Vitals
from ..vitals.waveform import Waveform
from .rows import as_frame, table_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True, kw_only=True, repr=False)
class Prediction(Vitals):
    """What a pipeline returns and `vlphys predict` prints. It has the fields of `Vitals`, and these.

    Attributes:
        video: The path or name of what was measured.
        start_s: Where the measured span begins, in seconds from the first frame. All other times count from there too.
        duration_s: The length of that span.
        coverage: The share of it that was measured, from 0 to 1.
        gaps_s: The start and end of each span in which the face, or every frame, was missing.
        face: Which face was followed, from 1, of the `faces_seen`.
        faces_seen: How many faces the video shows. `portraits` holds a small RGB picture of each.
        frame_rate_fps: The usual rate of the frames, on the clock that was used.
        model: The model that read the pulse.
        version: The version of vlphys.
        min_confidence: The threshold under which rates were withheld.
        waveform: The pulse at 30 Hz, as `time_s` and `ppg`; None for a model that gives only a rate.
        phases: With events, a `Prediction` for each.
        event: For a phase, its row of the events table.

    Examples:
        >>> result = vlphys.pipeline()("me.mp4")
        >>> round(result.heart_rate_bpm), result.to_frame("windows").time_s.tolist()
        (81, [4.5])
    """

    video: str
    start_s: float = 0.0
    duration_s: float
    coverage: float
    gaps_s: tuple[tuple[float, float], ...] = ()
    face: int = 1
    faces_seen: int = 1
    frame_rate_fps: float | None = None
    model: str | None = None
    version: str = __version__
    min_confidence: float = MIN_CONFIDENCE
    waveform: Waveform | None
    portraits: tuple[np.ndarray, ...] = ()
    phases: tuple["Prediction", ...] = ()
    event: dict[str, Any] | None = None

    @classmethod
    def unmeasured(
        cls, video: str, duration_s: float, reason: str, face: int, faces_seen: int, cause: str | None = None
    ) -> "Prediction":
        """A result in which everything is withheld for one reason."""
        nothing: dict[str, Any] = vars(Vitals().without_rate(reason, cause)) | {"coverage": 0.0, "waveform": None}
        return cls(**nothing, video=video, duration_s=duration_s, face=face, faces_seen=faces_seen)

    def shifted_by(self, seconds: float) -> "Prediction":
        """A copy in which every time is `seconds` later."""
        return replace(
            super().shifted_by(seconds),
            start_s=float(self.start_s + seconds),
            gaps_s=tuple((round(start + seconds, 2), round(stop + seconds, 2)) for start, stop in self.gaps_s),
            waveform=self.waveform and replace(self.waveform, time_s=self.waveform.time_s + seconds, own_rates=None),
        )

    def delayed(self, seconds: float) -> "Prediction":
        """As `shifted_by`, but the span still starts where it did, and is that much longer."""
        return replace(self.shifted_by(seconds), start_s=self.start_s, duration_s=float(self.duration_s + seconds))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the waveforms and portraits.

        Returns:
            Plain JSON values, as `vlphys predict --json` prints them.
        """
        own: dict[str, Any] = {name: round(getattr(self, name), 2) for name in ("start_s", "duration_s")}
        own |= {"coverage": round(self.coverage, 3), "gaps_s": [list(gap) for gap in self.gaps_s]}
        own |= {name: getattr(self, name) for name in ("face", "faces_seen", "frame_rate_fps", "model", "version")}
        own |= {"phases": [phase.to_dict() for phase in self.phases]} if self.phases else {}
        return {"video": self.video, **super().to_dict(), **own, **({"event": self.event} if self.event else {})}

    def to_frame(self, kind: Literal["table", "windows", "beats"] = "table") -> "DataFrame":
        """One of the tidy tables that `vlphys predict` writes.

        Args:
            kind: "table" has a row for each phase, or one for the whole; the others one for each window or beat.

        Returns:
            A pandas DataFrame.
        """
        return as_frame(table_rows(kind, {"video": self.video}, self.to_dict()))

    def describe(self, name: str) -> list[str]:
        """As lines of text under this name, without the warnings."""
        lines = super().describe(name)
        lines += (
            [f"  {self.duration_s:.1f} s at {self.frame_rate_fps:.4g} frames a second"] if self.frame_rate_fps else []
        )
        for number, phase in enumerate(self.phases, start=1):
            label = (phase.event or {}).get("trial_type") or f"event {number}"
            lines.append("  " + Vitals.describe(phase, f"{label}, from {phase.start_s:g} s")[0])
        return lines

    def plot(self, show_faces: bool = False) -> "Figure":
        """Draw the pulse, the rate, the confidence and the breathing over time.

        Args:
            show_faces: Add a small picture of each face that was seen.

        Returns:
            A matplotlib figure.
        """
        from .plot import prediction_figure

        return prediction_figure(self, show_faces)

    def save_waveform(self, path: str | Path) -> None:
        """Write the pulse.

        Args:
            path: A CSV file, which gets the columns `time_s,ppg`.
        """
        if self.waveform is None:
            raise VlphysError(f"{path}: there is no waveform to write: {self.reason or 'this model gives only a rate'}")
        with staged(Path(path)) as scratch:
            table = np.column_stack([self.waveform.time_s, self.waveform.ppg])
            np.savetxt(scratch, table, ["%.4f", "%.6g"], ",", header="time_s,ppg", comments="")

    def __repr__(self) -> str:
        return f"<Prediction of {Vitals.describe(self, Path(self.video).name)[0]}>"

    def _repr_png_(self) -> bytes:
        self.plot().savefig(picture := io.BytesIO(), format="png", dpi=80)
        return picture.getvalue()
