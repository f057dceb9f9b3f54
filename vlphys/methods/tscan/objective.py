"""TS-CAN's loss."""

from torch import Tensor

from ...modeling.supervised import VariedSpeedObjective
from ...nn.losses import mean_where, shifted_to_match, usable_labels
from ...nn.signals import standardise
from .config import TSCANConfig
from .model import TSCANModel


def derivative_loss(changes: Tensor, ppg: Tensor, max_lag_s: float = 0.0) -> Tensor:
    """The mean squared error of (batch, time) changes against the label's, at unit spread. The last has no label."""
    target = shifted_to_match(standardise(ppg.diff()), changes[:, :-1], max_lag_s).nan_to_num()
    return mean_where((changes[:, :-1] - target).square().mean(-1), usable_labels(ppg))


class TSCANObjective(VariedSpeedObjective):
    config_class = TSCANConfig

    def __init__(self, config: TSCANConfig) -> None:
        super().__init__(config)
        self.network = TSCANModel(config)
        self.post_init()

    def losses(self, clips: Tensor, ppg: Tensor) -> dict[str, Tensor]:
        clips, ppg = self.at_random_speeds(clips, ppg)
        return {"derivative": derivative_loss(self.network.derivative(clips), ppg, self.settings.max_lag_s)}
