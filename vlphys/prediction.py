"""The result for one video."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .errors import VlphysError
from .files import staged
from .vitals.heart_rate import Waveform
from .vitals.summary import Vitals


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
