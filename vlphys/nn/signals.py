"""Differentiable signal operations that the methods share. Time is the last axis, at 30 Hz."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..vitals.filters import PULSE_BAND_HZ, SAMPLE_RATE_HZ

FFT_SIZE = 1024
WIDE_BAND_HZ = (0.15, 6.5)  # where a pulse lands after any ratio from 1/4 to 2
EPSILON = 1e-8


def standardise(signals: Tensor) -> Tensor:
    centred = signals - signals.mean(-1, keepdim=True)
    return centred * torch.rsqrt(centred.square().mean(-1, keepdim=True) + EPSILON)


def running_mean(signals: Tensor, samples: int) -> Tensor:
    """The centred moving average over `samples` (made odd), shortened at the ends."""
    length, half = signals.shape[-1], samples // 2
    places = torch.arange(length, device=signals.device)
    near = ((places[:, None] - places).abs() <= half).to(signals.dtype)
    return signals @ (near / near.sum(0))


def normalise_gain(signals: Tensor, samples: int) -> Tensor:
    """Divide zero-mean signals by their running amplitude, so that a burst of motion counts no more than calm."""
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


def spectrum(signals: Tensor, band_hz: tuple[float, float] | None = PULSE_BAND_HZ) -> tuple[Tensor, Tensor]:
    """(bins,) frequencies in Hz, and (..., bins) power of mean-free, padded signals that sums to 1 in the band."""
    signals = signals.float()
    size = max(FFT_SIZE, signals.shape[-1])
    transform = torch.fft.rfft(signals - signals.mean(-1, keepdim=True), size)
    hertz = torch.fft.rfftfreq(size, 1 / SAMPLE_RATE_HZ, device=signals.device)
    inside = torch.ones_like(hertz, dtype=torch.bool) if band_hz is None else in_band(hertz, band_hz)
    power = (transform.real.square() + transform.imag.square())[..., inside]
    return hertz[inside], power / (power.sum(-1, keepdim=True) + EPSILON)


def in_band(hertz: Tensor, band_hz: tuple[float, float] = PULSE_BAND_HZ) -> Tensor:
    return (hertz >= band_hz[0]) & (hertz <= band_hz[1])


def dominant_hz(signals: Tensor, band_hz: tuple[float, float] = PULSE_BAND_HZ, sharpness: float = 4.0) -> Tensor:
    """A soft arg-max of the spectrum, which has a gradient: the mean frequency under power ** sharpness."""
    hertz, power = spectrum(signals, band_hz)
    return (F.softmax(sharpness * torch.log(power + EPSILON), dim=-1) * hertz).sum(-1)
