"""Losses on waveforms that several methods share."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..signal.filters import SAMPLE_RATE_HZ
from .signals import FFT_SIZE, WIDE_BAND_HZ, correlation, dominant_hz, in_band, sample_at, spectrum


def spectrum_distance(first: Tensor, second: Tensor, reduction: str = "sum", size: int = FFT_SIZE) -> Tensor:
    """The "sum" or "mean" of squared differences between the normalised in-band spectra of (..., time) waveforms.

    Padding to `size` samples makes the sum independent of where a peak falls between bins, and shrinks the mean.
    """
    squares = (spectrum(first, size=size)[1] - spectrum(second, size=size)[1]).square()
    return squares.sum(-1) if reduction == "sum" else squares.mean(-1)


def frequency_ratio_loss(positives: Tensor, negatives: Tensor, ratios: Tensor) -> Tensor:
    """The mean error of each negative's dominant frequency over each positive's, against (batch, negatives) ratios."""
    measured = dominant_hz(negatives, WIDE_BAND_HZ)[:, None, :] / dominant_hz(positives)[:, :, None]
    return (measured - ratios[:, None, :]).abs().mean()


def equivariance_loss(waveform: Tensor, warped: Tensor, positions: Tensor) -> Tensor:
    """1 - r between the waveforms of (batch, copies, time) warped clips and the (batch, time) one warped alike.

    Only the samples count whose (batch, copies, time) positions lie inside the original clip.
    """
    moved = sample_at(waveform.float(), positions.flatten(1)).view_as(positions)
    return 1 - correlation(warped, moved, positions <= waveform.shape[-1] - 1).mean()


def agreement_loss(plain: Tensor, corrupted: Tensor) -> Tensor:
    """1 - r between (batch, time) waveforms. Only the corrupted one is moved, or both could settle on an artefact."""
    return 1 - correlation(plain.detach(), corrupted).mean()


def band_loss(waveforms: Tensor) -> Tensor:
    """The share of the power of (..., time) waveforms that lies outside the pulse band."""
    hertz, power = spectrum(waveforms, None)
    return 1 - (power * in_band(hertz)).sum(-1).mean()


def self_training_loss(waveforms: Tensor, pseudo_labels: Tensor) -> Tensor:
    """1 - r against pseudo-labels, both (..., time). Samples whose pseudo-label is NaN do not count."""
    known = pseudo_labels.isfinite()
    return mean_where(1 - correlation(waveforms, pseudo_labels.nan_to_num(), known), known.any(-1))


def pearson_loss(waveforms: Tensor, ppg: Tensor) -> Tensor:
    """1 - r against the contact pulse, both (..., time), over the clips that have a usable label."""
    ppg = ppg.expand_as(waveforms)
    return mean_where(1 - correlation(waveforms, ppg.nan_to_num()), usable_labels(ppg))


def shifted_to_match(ppg: Tensor, waveforms: Tensor, max_lag_s: float) -> Tensor:
    """Each (..., time) label at the lag that suits its waveform best, which makes any loss tolerant of lag.

    A finger's pulse and a camera's clock both differ from person to person, by up to half a beat. What the shift
    leaves empty gets the label's mean.
    """
    if not (most := round(max_lag_s * SAMPLE_RATE_HZ)):
        return ppg
    ppg = ppg.expand_as(waveforms)
    choices = F.pad(ppg - ppg.mean(-1, keepdim=True), (most, most)).unfold(-1, ppg.shape[-1], 1)
    best = correlation(waveforms.detach()[..., None, :], choices.nan_to_num()).argmax(-1)
    return choices.take_along_dim(best[..., None, None], dim=-2)[..., 0, :]


def usable_labels(ppg: Tensor) -> Tensor:
    """(...) true where a (..., time) label is whole and not flat."""
    return ppg.isfinite().all(-1) & (ppg.nan_to_num().std(-1) > 0)


def mean_where(values: Tensor, counted: Tensor) -> Tensor:
    """The mean of the counted values; 0 if there is none."""
    return torch.where(counted, values, 0).sum() / counted.sum().clamp_min(1)
