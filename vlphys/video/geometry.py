"""Similarity transforms of the plane, with points as complex numbers x + iy."""

from dataclasses import dataclass

import cv2
import numpy as np


@dataclass(frozen=True)
class Similarity:
    """The map `point -> gain * point + shift`; the complex gain holds scale and rotation."""

    gain: complex = 1
    shift: complex = 0

    @classmethod
    def fit(cls, source: np.ndarray, target: np.ndarray, weights: np.ndarray | None = None) -> "Similarity":
        """The weighted least-squares map from `source` to `target`, both complex (points,)."""
        weights = np.ones(len(source)) if weights is None else weights
        weights = weights / weights.sum()
        source_mean, target_mean = weights @ source, weights @ target
        centred = source - source_mean
        gain = (weights @ (centred.conj() * (target - target_mean))) / (weights @ np.abs(centred) ** 2)
        return cls(complex(gain), complex(target_mean - gain * source_mean))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.gain * points + self.shift

    def __matmul__(self, first: "Similarity") -> "Similarity":
        return Similarity(self.gain * first.gain, self.gain * first.shift + self.shift)

    def inverse(self) -> "Similarity":
        return Similarity(1 / self.gain, -self.shift / self.gain)

    def towards(self, other: "Similarity", share: float) -> "Similarity":
        return Similarity(self.gain + share * (other.gain - self.gain), self.shift + share * (other.shift - self.shift))


def as_complex(points: np.ndarray) -> np.ndarray:
    """(..., 2) x and y to complex (points,)."""
    return np.ascontiguousarray(points, np.float64).view(np.complex128).ravel()


def pixel_to_unit(size: int) -> Similarity:
    """From the pixel indices of a `size` x `size` picture to the square from -0.5 to 0.5."""
    return Similarity(1 / size, (0.5 / size - 0.5) * (1 + 1j))


def cut_out(
    frame: np.ndarray,
    pose: Similarity,
    size: int,
    height: int | None = None,
    as_float: bool = False,
    max_oversampling: int = 2**16,
) -> np.ndarray:
    """The unit square, placed in `frame` by `pose`, as a picture `size` wide; a `height` extends it up and down.

    A square much larger than `size` is sampled finely and averaged down, so that no pixel's light is left out.
    """
    height, factor = height or size, min(max(1, round(abs(pose.gain) / size)), max_oversampling)
    gain = pose.gain / (size * factor)
    shift = pose.shift - gain * complex(size * factor - 1, height * factor - 1) / 2
    matrix = np.array([[gain.real, -gain.imag, shift.real], [gain.imag, gain.real, shift.imag]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    fine = cv2.warpAffine(frame, matrix, (size * factor, height * factor), flags=flags, borderMode=cv2.BORDER_REPLICATE)
    fine = fine.astype(np.float32) if as_float else fine
    return fine if factor == 1 else cv2.resize(fine, (size, height), interpolation=cv2.INTER_AREA)
