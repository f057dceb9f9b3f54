"""Differentiable signal operations that the methods share. Time is the last axis, at 30 Hz."""

from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..signal import filters
from ..signal.filters import PULSE_BAND_HZ, SAMPLE_RATE_HZ

FFT_SIZE = 1024
WIDE_BAND_HZ = (0.15, 6.5)  # where a pulse lands after any ratio from 1/4 to 2
EPSILON = 1e-8


def full_precision(signals: Tensor) -> Tensor:
    """In half precision `EPSILON` rounds to 0, and a constant signal would give NaN."""
    return signals if signals.dtype == torch.float64 else signals.float()


def standardise(signals: Tensor) -> Tensor:
    centred = full_precision(signals - signals.mean(-1, keepdim=True))
    return (centred * torch.rsqrt(centred.square().mean(-1, keepdim=True) + EPSILON)).to(signals.dtype)


def running_mean(signals: Tensor, samples: int) -> Tensor:
    """The centred moving average over `samples` (made odd), shortened at the ends."""
    return _filtered(signals, _averaging(signals.shape[-1], samples))


def high_pass(signals: Tensor, cutoff_hz: float) -> Tensor:
    """The zero-phase filter of `signal.filters.high_pass`."""
    return _filtered(signals, _high_passing(signals.shape[-1], cutoff_hz))


def without_autocast(tensor: Tensor) -> AbstractContextManager:
    """Within it, operations on the tensor's device keep their precision."""
    kind = tensor.device.type
    return torch.autocast(kind, enabled=False) if torch.amp.is_autocast_available(kind) else nullcontext()


def dot_products(first: Tensor, second: Tensor) -> Tensor:
    """Of each of (..., n, width) with each of (..., m, width), in fp32: a loss compares nearly equal ones."""
    with without_autocast(first):
        return first.float() @ second.float().mT


def _filtered(signals: Tensor, matrix: np.ndarray) -> Tensor:
    signals = full_precision(signals)
    with without_autocast(signals):
        return signals @ signals.new_tensor(matrix)


@lru_cache(32)
def _averaging(length: int, samples: int) -> np.ndarray:
    near = np.abs(np.arange(length)[:, None] - np.arange(length)) <= samples // 2
    return (near / near.sum(0)).astype(np.float32)


@lru_cache(32)
def _high_passing(length: int, cutoff_hz: float) -> np.ndarray:
    matrix = filters.high_pass(np.eye(length), cutoff_hz).T
    return np.where(np.abs(matrix) < 1e-9, 0, matrix).astype(np.float32, order="C")


def normalise_gain(signals: Tensor, samples: int) -> Tensor:
    """Divide zero-mean signals by their running amplitude, so that a burst of motion counts no more than calm."""
    signals = full_precision(signals)
    return signals * torch.rsqrt(running_mean(signals.square(), samples) + EPSILON)


def sample_at(signals: Tensor, positions: Tensor) -> Tensor:
    """Read (batch, ..., time) signals at fractional (batch, samples) positions, by linear interpolation."""
    positions = positions.reshape(len(positions), *[1] * (signals.ndim - 2), -1)
    before = positions.floor().clamp(0, signals.shape[-1] - 2)
    index = before.long().expand(*signals.shape[:-1], -1)
    return torch.lerp(signals.gather(-1, index), signals.gather(-1, index + 1), (positions - before).to(signals.dtype))


def correlation(first: Tensor, second: Tensor, mask: Tensor | None = None) -> Tensor:
    """Pearson's r along time, over the samples where `mask` is true; 0 if either signal is flat."""
    weights = torch.ones_like(first, dtype=torch.float32) if mask is None else mask.float()
    weights = weights / weights.sum(-1, keepdim=True).clamp_min(1)
    first, second = (x.float() - (x.float() * weights).sum(-1, keepdim=True) for x in (first, second))
    spreads = [(x.square() * weights).sum(-1) + EPSILON for x in (first, second)]
    return (first * second * weights).sum(-1) * torch.rsqrt(spreads[0] * spreads[1])


def spectrum(
    signals: Tensor, band_hz: tuple[float, float] | None = PULSE_BAND_HZ, size: int = FFT_SIZE
) -> tuple[Tensor, Tensor]:
    """(bins,) frequencies in Hz, and (..., bins) power that sums to 1 in the band. Signals are padded to `size`."""
    signals = signals.float()
    size = max(size, signals.shape[-1])
    transform = torch.fft.rfft(signals - signals.mean(-1, keepdim=True), size)
    hertz = np.fft.rfftfreq(size, 1 / SAMPLE_RATE_HZ)
    low, high = band_hz or (0, np.inf)
    inside = slice(np.searchsorted(hertz, low), np.searchsorted(hertz, high, side="right"))
    power = (transform.real.square() + transform.imag.square())[..., inside]
    return signals.new_tensor(hertz[inside]), power / (power.sum(-1, keepdim=True) + EPSILON)


def in_band(hertz: Tensor, band_hz: tuple[float, float] = PULSE_BAND_HZ) -> Tensor:
    return (hertz >= band_hz[0]) & (hertz <= band_hz[1])


def dominant_hz(signals: Tensor, band_hz: tuple[float, float] = PULSE_BAND_HZ, sharpness: float = 4.0) -> Tensor:
    """A soft arg-max of the spectrum, which has a gradient: the mean frequency under power ** sharpness."""
    hertz, power = spectrum(signals, band_hz)
    return (F.softmax(sharpness * torch.log(power + EPSILON), dim=-1) * hertz).sum(-1)


def positive_inverse(matrices: Tensor) -> Tensor:
    """Gauss-Jordan elimination of small positive definite matrices. Neither ONNX nor every device has a solver."""
    size = matrices.shape[-1]
    identity = torch.eye(size, device=matrices.device)
    work = torch.cat([matrices, identity.expand_as(matrices)], dim=-1)
    for n in range(size):
        pivot_row = work[..., n : n + 1, :] / work[..., n : n + 1, n : n + 1]
        work = work - (work[..., n : n + 1] - identity[:, n : n + 1]) * pivot_row
    return work[..., size:]


def quadrature(signals: Tensor) -> Tensor:
    """(..., time) signals with each frequency a quarter of a cycle later: their Hilbert transform."""
    return _filtered(signals, _quarter_turning(signals.shape[-1]))


@lru_cache(32)
def _quarter_turning(length: int) -> np.ndarray:
    turned = np.fft.irfft(-1j * np.fft.rfft(np.eye(length), 2 * length))[:, :length]
    return np.where(np.abs(turned) < 1e-9, 0, turned).astype(np.float32)


def filter_bank(signals: Tensor, centres_hz: tuple[float, float], bands: int) -> Tensor:
    """(..., time) to (..., bands, time). The bands' centres run between `centres_hz` in equal ratios.

    The filters have no phase, and each one's gain falls to 0 at its neighbours' centres.
    """
    return _filtered(signals, _band_splitting(signals.shape[-1], centres_hz, bands)).unflatten(-1, (bands, -1))


@lru_cache(8)
def _band_splitting(length: int, centres_hz: tuple[float, float], bands: int) -> np.ndarray:
    hertz, (low, high) = np.fft.rfftfreq(2 * length, 1 / SAMPLE_RATE_HZ).clip(1e-3), centres_hz
    distances = np.log(hertz / low) / np.log(high / low) * (bands - 1) - np.arange(bands)[:, None]
    gains = np.cos(np.pi / 2 * distances.clip(-1, 1)) ** 2
    responses = np.fft.irfft(np.fft.rfft(np.eye(length), 2 * length)[:, None] * gains)[..., :length]
    return np.where(np.abs(responses) < 1e-9, 0, responses).reshape(length, -1).astype(np.float32)
