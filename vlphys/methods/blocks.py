"""Network pieces that several methods use."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn


class ResidualBlock(nn.Module):
    """Two size-keeping convolutions around a ReLU, added to the input."""

    def __init__(self, convolution: type[nn.Conv1d | nn.Conv3d], width: int, kernel: int = 3) -> None:
        super().__init__()
        self.first = convolution(width, width, kernel, padding=kernel // 2)
        self.second = convolution(width, width, kernel, padding=kernel // 2)

    def forward(self, features: Tensor) -> Tensor:
        return features + self.second(F.relu(self.first(features)))


def pool_to(features: Tensor, size: tuple[int, int, int]) -> Tensor:
    """Average (batch, channels, height, width, time) features down to `size`."""
    if not torch.compiler.is_exporting():
        return features if features.shape[2:] == size else F.adaptive_avg_pool3d(features, size)
    for axis, (old, new) in enumerate(zip(features.shape[2:], size, strict=True), start=2):  # ONNX has no such pool
        if old != new:
            spans = [range(n * old // new, -(-(n + 1) * old // new)) for n in range(new)]
            shares = features.new_tensor([[(place in span) / len(span) for span in spans] for place in range(old)])
            features = (features.movedim(axis, -1) @ shares).movedim(-1, axis)
    return features
