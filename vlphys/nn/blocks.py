"""Network pieces that several methods use."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models.video.resnet import BasicBlock, Conv3DSimple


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


def halve(features: Tensor, in_time: bool, min_side: int = 1) -> Tensor:
    """Average pooling by two that takes any size, and stops shrinking the picture at `min_side`."""
    height, width, time = features.shape[2:]
    height, width = (side if side < 2 * min_side else math.ceil(side / 2) for side in (height, width))
    return pool_to(features, (height, width, math.ceil(time / 2) if in_time else time))


def resnet_block(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    """The basic block of a 3D ResNet."""
    changes_shape = stride != 1 or inputs != outputs
    shortcut = nn.Sequential(nn.Conv3d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm3d(outputs))
    return BasicBlock(inputs, outputs, Conv3DSimple, stride, shortcut if changes_shape else None)
