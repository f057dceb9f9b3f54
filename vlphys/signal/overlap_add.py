"""Joining overlapping pieces into one signal."""

from collections.abc import Iterable, Sequence

import numpy as np


def hann(length: int) -> np.ndarray:
    """A Hann taper without its two zeros, so that every sample counts."""
    return np.hanning(length + 2)[1:-1]


def overlap_add(
    pieces: Iterable[np.ndarray], starts: Sequence[int] | np.ndarray, taper: np.ndarray, gain: np.ndarray | float = 1.0
) -> np.ndarray:
    """The mean of (length, ...) pieces that begin at rising `starts`, weighted by the (length,) taper.

    Args:
        gain: (length,) by which each piece was multiplied before, as by the taper of a short-time spectrum.
    """
    total, weight = np.zeros(0), np.zeros(starts[-1] + len(taper))
    for piece, start in zip(pieces, starts, strict=True):
        total = total if total.size else np.zeros((len(weight), *piece.shape[1:]), piece.dtype)
        total[start : start + len(taper)] += (piece.T * taper).T
        weight[start : start + len(taper)] += taper * gain
    return (total.T / weight).T
