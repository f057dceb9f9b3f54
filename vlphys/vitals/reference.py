"""What a contact sensor measured."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..utils.errors import VlphysError

Kind = Literal["ppg", "pressure", "ecg", "rate"]
MIN_GAP_S = 0.5


@dataclass(frozen=True)
class Reference:
    """What a contact sensor measured.

    Attributes:
        time_s: (samples,) seconds from the video's first frame.
        values: (samples,) a waveform, or beats per minute if `kind` is "rate".
        device_rate: The rates that the device gave beside its waveform. They are only checked, never used.

    Examples:
        >>> vlphys.Reference.sampled(np.zeros(129), rate_hz=64).time_s[-1].item()
        2.0
    """

    time_s: np.ndarray
    values: np.ndarray
    kind: Kind = "ppg"
    device_rate: "Reference | None" = None

    @classmethod
    def of_frames(cls, values: np.ndarray, frame_times_s: np.ndarray, kind: Kind = "ppg") -> "Reference":
        """From a value for each frame; the longer of the two is cut."""
        count = min(len(values), len(frame_times_s))
        return cls(frame_times_s[:count], values[:count], kind)

    @classmethod
    def sampled(cls, values: np.ndarray, rate_hz: float, kind: Kind = "ppg", start_s: float = 0.0) -> "Reference":
        return cls(start_s + np.arange(len(values)) / rate_hz, np.asarray(values, dtype=float), kind)

    @classmethod
    def one_rate(cls, bpm: float, frame_times_s: np.ndarray) -> "Reference":
        return cls(frame_times_s[[0, -1]], np.full(2, bpm, dtype=float), "rate")

    @property
    def longest_step_s(self) -> float:
        """Samples that lie further apart have a gap between them."""
        return max(MIN_GAP_S, 2.5 * float(np.median(np.diff(self.time_s))))

    def at(self, times_s: np.ndarray) -> np.ndarray:
        """Its values at these times; NaN outside it and in its gaps."""
        after = np.searchsorted(self.time_s, times_s).clip(1, len(self.time_s) - 1)
        steps_s = self.time_s[after] - self.time_s[after - 1]
        in_gap = steps_s > self.longest_step_s if steps_s.max(initial=0) > MIN_GAP_S else False
        return np.where(in_gap, np.nan, np.interp(times_s, self.time_s, self.values, left=np.nan, right=np.nan))

    def between(self, start_s: float, stop_s: float) -> "Reference":
        inside = (self.time_s >= start_s) & (self.time_s <= stop_s)
        return Reference(self.time_s[inside], self.values[inside], self.kind)

    def as_pulse(self) -> "Reference":
        """A waveform with a peak at each beat. One made from rates has the right frequency and no true phase."""
        if self.kind == "ecg":
            from .beats import find_r_peaks  # its libraries are slow to import

            beats_s = find_r_peaks(self.time_s, self.values)
            if len(beats_s) < 3:
                raise VlphysError("no heartbeats were found in its ECG")
            time_s = self.between(beats_s[0], beats_s[-1]).time_s
            return Reference(time_s, np.cos(2 * np.pi * np.interp(time_s, beats_s, np.arange(len(beats_s)))))
        if self.kind == "rate":
            time_s = np.arange(self.time_s[0], self.time_s[-1] + 0.01, 0.01)
            pulse = np.cos(2 * np.pi * np.cumsum(np.interp(time_s, self.time_s, self.values)) / 6000)
            known = np.isfinite(self.at(time_s.clip(max=self.time_s[-1])))
            return Reference(time_s[known], pulse[known])
        return self
