"""PhysNet's loss."""

from torch import Tensor

from ...modeling.supervised import VariedSpeedObjective
from ...nn.losses import pearson_loss, shifted_to_match
from .config import PhysNetConfig
from .model import PhysNetModel


class PhysNetObjective(VariedSpeedObjective):
    config_class = PhysNetConfig

    def __init__(self, config: PhysNetConfig) -> None:
        super().__init__(config)
        self.network = PhysNetModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        waveforms = self.network(clips).waveform
        return {"pearson": pearson_loss(waveforms, shifted_to_match(ppg, waveforms, self.settings.max_lag_s))}
