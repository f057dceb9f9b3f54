"""Pulse extraction without learning, from (samples, 3) mean RGB on the 30 Hz grid to a (samples,) waveform.

Every waveform here rises with blood volume, as a contact sensor's does.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .filters import PULSE_BAND_HZ, SAMPLE_RATE_HZ, band_pass, high_pass, overlap_add

ICA_BAND_HZ = (0.75, 4.0)  # the colours are only high-passed before they are separated
WINDOW = round(1.6 * SAMPLE_RATE_HZ)  # one beat at the slowest rate
LONG_WINDOW = 128
BLOOD_VOLUME_SIGNATURE = np.array([0.33, 0.77, 0.53])  # as its authors measured it
EPSILON = 1e-12

MAX_SWEEPS, SETTLED_RADIANS = 100, 1e-6


def green(rgb: np.ndarray) -> np.ndarray:
    """The green channel, where blood absorbs most (Verkruysse et al., 2008)."""
    return -band_pass(rgb[:, 1] / max(rgb[:, 1].mean(), EPSILON), PULSE_BAND_HZ)


def pos(rgb: np.ndarray) -> np.ndarray:
    """Projection on the plane orthogonal to the skin (Wang et al., 2017)."""
    windows = _windows(rgb)
    red, green, blue = (windows / np.maximum(windows.mean(axis=-1, keepdims=True), EPSILON)).transpose(1, 0, 2)
    first, second = green - blue, green + blue - 2 * red
    return -_added(first + _spread_ratio(first, second) * second)


def chrom(rgb: np.ndarray) -> np.ndarray:
    """Difference of two chrominance signals (de Haan and Jeanne, 2013)."""
    level = np.maximum(_windows(rgb).mean(axis=-1, keepdims=True), EPSILON)
    red, green, blue = (_windows(band_pass(rgb, PULSE_BAND_HZ)) / level).transpose(1, 0, 2)
    first, second = 3 * red - 2 * green, 1.5 * red + green - 1.5 * blue
    return _added((first - _spread_ratio(first, second) * second) * np.hanning(WINDOW))


def ica(rgb: np.ndarray) -> np.ndarray:
    """Of the colours' independent components, the one with the sharpest peak (Poh, McDuff and Picard, 2010)."""
    changes = high_pass(rgb / np.maximum(rgb.mean(axis=0), EPSILON) - 1, ICA_BAND_HZ[0])
    if np.linalg.matrix_rank(changes, 1e-7) < 3:  # grey or frozen video has nothing to separate
        return green(rgb)
    sources, hertz = independent_components(changes), np.fft.rfftfreq(len(rgb), 1 / SAMPLE_RATE_HZ)
    power = np.abs(np.fft.rfft(sources, axis=0)[(ICA_BAND_HZ[0] <= hertz) & (hertz <= ICA_BAND_HZ[1])]) ** 2
    sharpest = sources[:, (power.max(axis=0) / power.sum(axis=0)).argmax()]
    return _rising_as_skin_darkens(band_pass(sharpest, PULSE_BAND_HZ), rgb)


def pbv(rgb: np.ndarray) -> np.ndarray:
    """The mix that keeps the known colour of the pulse and has the least variance (de Haan and van Leest, 2014)."""
    windows = _windows(_relative_changes(rgb), LONG_WINDOW)
    covariances = windows @ windows.mT
    covariances += np.eye(3) * (1e-6 * np.trace(covariances, axis1=1, axis2=2)[:, None, None] + EPSILON)
    weights = np.linalg.solve(covariances, BLOOD_VOLUME_SIGNATURE)
    weights /= (weights @ BLOOD_VOLUME_SIGNATURE)[:, None]
    return -_added(np.einsum("wc,wct->wt", weights, windows))


def lgi(rgb: np.ndarray) -> np.ndarray:
    """Green, once the colours' strongest direction is taken out (Pilz, Zaunseder, Krajewski and Blazek, 2018)."""
    windows = _windows(rgb)
    return _green_without(np.linalg.svd(windows, full_matrices=False)[0][..., 0], windows)


def omit(rgb: np.ndarray) -> np.ndarray:
    """The same with the first direction of a QR decomposition (Alvarez Casado and Bordallo Lopez, 2023)."""
    windows = _windows(rgb)
    return _green_without(np.linalg.qr(windows)[0][..., 0], windows)


CLASSICAL: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    method.__name__: method for method in (pos, chrom, green, ica, pbv, lgi, omit)
}


def _green_without(directions: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """For (windows, 3) unit vectors and (windows, 3, length) colours."""
    return -_added(windows[:, 1] - directions[:, 1:2] * np.einsum("wc,wct->wt", directions, windows))


def _relative_changes(rgb: np.ndarray) -> np.ndarray:
    return band_pass(rgb / np.maximum(rgb.mean(axis=0), EPSILON) - 1, (PULSE_BAND_HZ[0], 4.0))


def _rising_as_skin_darkens(waveform: np.ndarray, rgb: np.ndarray) -> np.ndarray:
    return waveform if waveform @ green(rgb) >= 0 else -waveform


def _windows(rgb: np.ndarray, length: int = WINDOW) -> np.ndarray:
    """(windows, 3, length), one sample apart."""
    return np.lib.stride_tricks.sliding_window_view(rgb.astype(np.float64), length, axis=0)


def _spread_ratio(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first.std(axis=-1, keepdims=True) / np.maximum(second.std(axis=-1, keepdims=True), EPSILON)


def _added(pieces: np.ndarray) -> np.ndarray:
    """(windows, length) pieces, one sample apart, as one waveform. Its ends fade, as in the methods' papers."""
    count, length = pieces.shape
    summed = overlap_add(pieces - pieces.mean(axis=-1, keepdims=True), np.arange(count), np.ones(length))
    return summed * np.convolve(np.ones(count), np.ones(length)) / length


def independent_components(mixed: np.ndarray) -> np.ndarray:
    """(samples, channels) of full rank to as many sources of unit variance, in any order and with any sign.

    The whitened channels are rotated in pairs until their matrices of fourth-order cumulants are most nearly diagonal.
    """
    white = np.linalg.svd(mixed - mixed.mean(axis=0), full_matrices=False)[0] * np.sqrt(len(mixed))
    count, products = white.shape[1], (white[:, :, None] * white[:, None]).reshape(len(white), -1)
    pairs = np.multiply.outer(np.eye(count), np.eye(count))
    gaussian = pairs + pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1)
    cumulants = ((products.T @ products / len(white)).reshape(gaussian.shape) - gaussian).reshape(-1, count, count)
    unmixing = np.eye(count)
    for _ in range(MAX_SWEEPS):
        largest = 0.0
        for i, j in combinations(range(count), 2):
            apart, across = cumulants[:, i, i] - cumulants[:, j, j], 2 * cumulants[:, i, j]
            angle, turn = np.arctan2(2 * apart @ across, apart @ apart - across @ across) / 4, np.eye(count)
            turn[np.ix_((i, j), (i, j))] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            cumulants, unmixing, largest = turn.T @ cumulants @ turn, unmixing @ turn, max(largest, abs(angle))
        if largest < SETTLED_RADIANS:
            break
    return white @ unmixing
