"""The hybrid loss of LSTC-rPPG."""

import torch
from torch import Tensor

from ...modeling.supervised import VariedSpeedObjective
from ...nn.losses import mean_where, shifted_to_match, usable_labels
from ...nn.signals import standardise
from .config import LSTCConfig
from .model import LSTCModel

SCALE_FORGIVEN = 0.2  # the paper's lambda
POWER_FLOOR = 1e-2  # of a unit-variance signal's mean power; without it, empty bins would rule the logarithm


def scale_invariant_error(waveforms: Tensor, ppg: Tensor) -> Tensor:
    """Equations 7 and 8, for each of (batch, time) waveforms."""
    spectra = (torch.view_as_real(torch.fft.rfft(x.float(), norm="ortho")).square().sum(-1) for x in (waveforms, ppg))
    estimated, true = ((power + POWER_FLOOR).log() for power in spectra)
    return (estimated - true).square().mean(-1) - SCALE_FORGIVEN * (estimated - true).mean(-1).square()


class LSTCObjective(VariedSpeedObjective):
    config_class = LSTCConfig

    def __init__(self, config: LSTCConfig) -> None:
        super().__init__(config)
        self.network = LSTCModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        waveforms, usable = self.network(clips).waveform, usable_labels(ppg)
        target = standardise(shifted_to_match(ppg, waveforms, self.settings.max_lag_s).nan_to_num())
        return {
            "time": mean_where((waveforms - target).square().mean(-1), usable),
            "frequency": mean_where(scale_invariant_error(waveforms, target), usable),
        }
