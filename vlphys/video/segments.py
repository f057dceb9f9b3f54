"""From crops on the video's own clock to unbroken segments on the even grid that models read."""

from dataclasses import dataclass

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ, interpolate_at, resample_evenly

MAX_GAP_S = 0.5  # shorter gaps, such as dropped frames, are interpolated
MAX_BRIDGED_S = 2.5  # a face that is lost for less is read as one segment, with the gap marked
BLOCK = 128  # samples resampled at a time, to bound the memory that large crops take


@dataclass(frozen=True)
class Segment:
    """A span in which the face is never missing, or only briefly.

    Attributes:
        start: Index of its first sample on the 30 Hz grid that begins at the video's first frame.
        crops: (samples, size, size, 3) RGB from 0 to 255; float32 up to 32 pixels a side, else uint8.
        bridged: (samples,) true where the face was missing and the crop is made up; None if it never was.
        sampled: The crops as they were sampled, if `crops` have been corrected since.
    """

    start: int
    crops: np.ndarray
    bridged: np.ndarray | None = None
    sampled: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.crops)

    @property
    def time_s(self) -> np.ndarray:
        return (self.start + np.arange(len(self))) / SAMPLE_RATE_HZ


def split_segments(times_s: np.ndarray, crops: np.ndarray) -> list[Segment]:
    """Cut (frames, ...) crops at every gap in their times, and put each piece on the grid."""
    cuts = np.flatnonzero(np.diff(times_s) > MAX_GAP_S) + 1
    pieces = zip(np.split(times_s, cuts), np.split(crops, cuts), strict=True)
    return [_on_grid(times, piece) for times, piece in pieces if len(times) > 1]


def bridge_gaps(segments: list[Segment]) -> list[Segment]:
    """Join the segments that only a brief loss of the face parts, such as a passing hand or a stalled call."""
    groups: list[list[Segment]] = []
    for segment in segments:
        if groups and segment.time_s[0] - groups[-1][-1].time_s[-1] <= MAX_BRIDGED_S:
            groups[-1].append(segment)
        else:
            groups.append([segment])
    return [group[0] if len(group) == 1 else _joined(group) for group in groups]


def _joined(segments: list[Segment]) -> Segment:
    seen = np.concatenate([segment.start + np.arange(len(segment)) for segment in segments]) - segments[0].start
    real, bridged = np.concatenate([segment.crops for segment in segments]), np.ones(seen[-1] + 1, bool)
    crops = np.empty((len(bridged), *real.shape[1:]), real.dtype)
    crops[seen], bridged[seen] = real, False
    crops[bridged] = interpolate_at(np.flatnonzero(bridged), seen, real)
    crops[bridged, ..., 3:] = 0  # the context view's mark of what is visible
    return Segment(segments[0].start, crops, bridged)


def _on_grid(times_s: np.ndarray, crops: np.ndarray) -> Segment:
    start, last = np.round(times_s[[0, -1]] * SAMPLE_RATE_HZ).astype(int)
    grid_s = np.arange(start, last + 1) / SAMPLE_RATE_HZ
    even = np.empty((len(grid_s), *crops.shape[1:]), crops.dtype)
    for first in range(0, len(grid_s), BLOCK):
        block_s = grid_s[first : first + BLOCK]
        low, high = np.searchsorted(times_s, [block_s[0] - 1 / SAMPLE_RATE_HZ, block_s[-1] + 1 / SAMPLE_RATE_HZ])
        near = slice(max(low - 2, 0), high + 2)
        values = resample_evenly(block_s, times_s[near], crops[near].astype(np.float32))
        even[first : first + BLOCK] = values.round() if crops.dtype == np.uint8 else values
    return Segment(int(start), even)
