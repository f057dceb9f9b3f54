"""What every dataset reader yields."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from ..utils.errors import VlphysError, first_line
from ..video.sources import Source
from ..vitals.beats import find_r_peaks

Kind = Literal["ppg", "pressure", "ecg", "rate"]


@dataclass(frozen=True)
class Reference:
    """What a contact sensor measured.

    Attributes:
        time_s: (samples,) seconds from the video's first frame.
        values: (samples,) a waveform, or beats per minute if `kind` is "rate".
    """

    time_s: np.ndarray
    values: np.ndarray
    kind: Kind = "ppg"

    @classmethod
    def sampled(cls, values: np.ndarray, rate_hz: float, kind: Kind = "ppg", start_s: float = 0.0) -> "Reference":
        return cls(start_s + np.arange(len(values)) / rate_hz, np.asarray(values, dtype=float), kind)

    @classmethod
    def one_rate(cls, bpm: float, frame_times_s: np.ndarray) -> "Reference":
        return cls(frame_times_s[[0, -1]], np.full(2, bpm, dtype=float), "rate")

    def between(self, start_s: float, stop_s: float) -> "Reference":
        inside = (self.time_s >= start_s) & (self.time_s <= stop_s)
        return Reference(self.time_s[inside], self.values[inside], self.kind)

    def as_pulse(self) -> "Reference":
        """A waveform with a peak at each beat. One made from rates has the right frequency and no true phase."""
        if self.kind == "ecg":
            beats_s = find_r_peaks(self.time_s, self.values)
            if len(beats_s) < 3:
                raise VlphysError("no heartbeats were found in its ECG")
            time_s = self.between(beats_s[0], beats_s[-1]).time_s
            return Reference(time_s, np.cos(2 * np.pi * np.interp(time_s, beats_s, np.arange(len(beats_s)))))
        if self.kind == "rate":
            time_s = np.arange(self.time_s[0], self.time_s[-1] + 0.01, 0.01)
            return Reference(time_s, np.cos(2 * np.pi * np.cumsum(np.interp(time_s, self.time_s, self.values)) / 6000))
        return self


@dataclass(frozen=True)
class Recording:
    """One video of one person.

    Attributes:
        label: Given the (frames,) times of the video's frames, reads the reference. None if there is none.
        groups: What scores are broken down by, such as `{"light": "dark"}`.
        may_show_face: False where the dataset's terms forbid it.
    """

    name: str
    subject: str
    video: Source
    label: Callable[[np.ndarray], Reference] | None = None
    groups: dict[str, str] = field(default_factory=dict)
    may_show_face: bool = True

    def read_reference(self, frame_times_s: np.ndarray) -> Reference:
        """The label without its blank samples. One that is missing, damaged or beside the video raises."""
        if self.label is None:
            raise VlphysError(f"{self.name}: has no label")
        try:
            reference = self.label(frame_times_s)
            known = np.isfinite(reference.values) & np.isfinite(reference.time_s)
            known &= reference.values > 0 if reference.kind == "rate" else True
            time_s, first = np.unique(reference.time_s[known], return_index=True)
        except Exception as error:  # a damaged file can fail in any way, in any of several libraries
            raise VlphysError(f"{self.name}: its label cannot be read: {first_line(error)}") from error
        if len(time_s) < 2 or min(time_s[-1], frame_times_s[-1]) <= max(time_s[0], 0):
            raise VlphysError(f"{self.name}: its label is empty, or shares no time with the video")
        if reference.kind != "rate" and np.ptp(reference.values[known]) == 0:
            raise VlphysError(f"{self.name}: its label is flat")
        return Reference(time_s, reference.values[known][first], reference.kind)


@dataclass(frozen=True)
class Corpus:
    """A dataset.

    Attributes:
        test_subjects: The people whom the field usually tests on; `validation_subjects` likewise.
        folds: The test people of each of the dataset's own folds.
        collection: Whose people these are. Datasets of one collection may share people; empty means its own.
        notes: What the reader left out, and why.
    """

    title: str
    recordings: list[Recording]
    terms: str = "Those of the dataset's own licence or agreement; check them before publishing."
    test_subjects: frozenset[str] = frozenset()
    validation_subjects: frozenset[str] = frozenset()
    folds: tuple[frozenset[str], ...] = ()
    collection: str = ""
    notes: tuple[str, ...] = ()
