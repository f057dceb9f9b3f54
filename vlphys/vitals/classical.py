"""Pulse extraction without learning, from (samples, 3) mean RGB on the 30 Hz grid to a (samples,) waveform.

Every waveform here rises with blood volume, as a contact sensor's does.
"""

from collections.abc import Callable

import numpy as np

from .filters import PULSE_BAND_HZ, SAMPLE_RATE_HZ, band_pass

WINDOW = round(1.6 * SAMPLE_RATE_HZ)  # one beat at the slowest rate
EPSILON = 1e-12


def green(rgb: np.ndarray) -> np.ndarray:
    """The green channel, where blood absorbs most (Verkruysse et al., 2008)."""
    return -band_pass(rgb[:, 1] / max(rgb[:, 1].mean(), EPSILON), PULSE_BAND_HZ)


def pos(rgb: np.ndarray) -> np.ndarray:
    """Projection on the plane orthogonal to the skin (Wang et al., 2017)."""
    windows = _windows(rgb)
    red, green, blue = (windows / np.maximum(windows.mean(axis=-1, keepdims=True), EPSILON)).transpose(1, 0, 2)
    first, second = green - blue, green + blue - 2 * red
    return -_overlap_add(first + _spread_ratio(first, second) * second)


def chrom(rgb: np.ndarray) -> np.ndarray:
    """Difference of two chrominance signals (de Haan and Jeanne, 2013)."""
    level = np.maximum(_windows(rgb).mean(axis=-1, keepdims=True), EPSILON)
    red, green, blue = (_windows(band_pass(rgb, PULSE_BAND_HZ)) / level).transpose(1, 0, 2)
    first, second = 3 * red - 2 * green, 1.5 * red + green - 1.5 * blue
    return _overlap_add((first - _spread_ratio(first, second) * second) * np.hanning(WINDOW))


CLASSICAL: dict[str, Callable[[np.ndarray], np.ndarray]] = {"pos": pos, "chrom": chrom, "green": green}


def _windows(rgb: np.ndarray) -> np.ndarray:
    """(windows, 3, WINDOW), one sample apart."""
    return np.lib.stride_tricks.sliding_window_view(rgb.astype(np.float64), WINDOW, axis=0)


def _spread_ratio(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.std(axis=-1, keepdims=True) / np.maximum(second.std(axis=-1, keepdims=True), EPSILON)


def _overlap_add(pieces: np.ndarray) -> np.ndarray:
    pieces = pieces - pieces.mean(axis=-1, keepdims=True)
    total = np.zeros(len(pieces) + WINDOW - 1)
    for offset in range(WINDOW):
        total[offset : offset + len(pieces)] += pieces[:, offset]
    return total / WINDOW
