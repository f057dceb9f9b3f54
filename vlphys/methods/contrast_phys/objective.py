"""The spatio-temporal contrast of Contrast-Phys."""

import torch
from torch import Tensor

from ...modeling.supervised import VariedSpeedObjective
from ...nn.losses import mean_where, usable_labels
from ...nn.signals import dot_products, spectrum
from .config import ContrastPhysConfig
from .model import ContrastPhysModel

BAND_HZ = (40 / 60, 250 / 60)


def contrast(spectra: Tensor, others: Tensor, counted: Tensor, same_samples: bool) -> Tensor:
    """The mean squared distance of (clips, samples, bins) spectra to `others` of their clip, less that to the rest.

    Args:
        counted: (clips,) true for the clips of `others` that take part.
        same_samples: Whether `others` are the spectra themselves, so that each sample's distance to itself is left out.
    """
    means = [x.mean(1) for x in (spectra, others)]
    squares = [x.square().sum(-1).mean(1) for x in (spectra, others)]
    distances = (squares[0][:, None] + squares[1] - 2 * dot_products(*means)) / spectra.shape[-1]
    own, samples = torch.eye(len(spectra), dtype=torch.bool, device=spectra.device), spectra.shape[1]
    near = mean_where(distances, own & counted) * (samples / (samples - 1) if same_samples else 1)
    return near - mean_where(distances, ~own & counted)


class ContrastPhysObjective(VariedSpeedObjective):
    config_class = ContrastPhysConfig

    def __init__(self, config: ContrastPhysConfig) -> None:
        super().__init__(config)
        self.network = ContrastPhysModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        parts = self.network.physnet.parts(self.network.volumes(clips))
        spectra = self._sampled_spectra(
            torch.cat([parts, parts.mean(1, True)], 1) if self.settings.with_mean else parts
        )
        labelled = usable_labels(ppg)
        loss = contrast(spectra, spectra, torch.ones_like(labelled), same_samples=True)
        if self.settings.trains_with_labels:
            true = self._sampled_spectra(ppg.nan_to_num()[:, None])
            loss = loss + contrast(spectra, true, labelled, same_samples=False)
        return {"contrastive": loss}

    def _sampled_spectra(self, waveforms: Tensor) -> Tensor:
        """(batch, parts, time) to (batch, parts * views, bins), from windows at random times."""
        windows = waveforms.unfold(-1, self.settings.view_frames, 1)
        starts = torch.randint(windows.shape[2], (*windows.shape[:2], self.settings.views, 1))
        chosen = windows.take_along_dim(starts.to(windows.device), dim=2).flatten(1, 2)
        return spectrum(chosen, BAND_HZ, size=self.settings.view_frames)[1]
