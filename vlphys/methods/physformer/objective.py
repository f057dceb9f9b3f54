"""PhysFormer's losses in time and in frequency."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...modeling.supervised import VariedSpeedObjective
from ...nn.losses import mean_where, pearson_loss, shifted_to_match, usable_labels
from ...nn.signals import spectrum
from ...signal.filters import SAMPLE_RATE_HZ
from .config import PhysFormerConfig
from .model import PhysFormerModel

BAND_HZ, ONE_BPM_BINS, SPREAD_BINS = (39.5 / 60, 179.5 / 60), round(60 * SAMPLE_RATE_HZ), 1.0


def rate_shares(waveforms: Tensor) -> Tensor:
    """(batch, 140) shares of the Hann-tapered power at 40 to 179 bpm."""
    taper = torch.hann_window(waveforms.shape[-1], periodic=False, device=waveforms.device)
    return spectrum((waveforms - waveforms.mean(-1, keepdim=True)) * taper, BAND_HZ, ONE_BPM_BINS)[1]


def frequency_loss(shares: Tensor, true_bins: Tensor) -> Tensor:
    """(batch,) cross-entropy of the true rate, plus the divergence from a bell around it. The shares are the logits."""
    logs, bins = shares.log_softmax(-1), torch.arange(shares.shape[-1], device=shares.device)
    bell = (-0.5 * ((bins - true_bins[:, None]) / SPREAD_BINS) ** 2).softmax(-1)
    return F.nll_loss(logs, true_bins, reduction="none") + F.kl_div(logs, bell, reduction="none").sum(-1)


class PhysFormerObjective(VariedSpeedObjective):
    config_class = PhysFormerConfig

    def __init__(self, config: PhysFormerConfig) -> None:
        super().__init__(config)
        self.network = PhysFormerModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        waveforms, true_bins = self.network(clips).waveform, rate_shares(ppg.nan_to_num()).argmax(-1)
        return {
            "pearson": pearson_loss(waveforms, shifted_to_match(ppg, waveforms, self.settings.max_lag_s)),
            "frequency": mean_where(frequency_loss(rate_shares(waveforms), true_bins), usable_labels(ppg)),
        }
