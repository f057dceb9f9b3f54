"""Network pieces that several methods use."""

import math
from typing import Any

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
    steps = [old // new if old % new == 0 else 1 for old, new in zip(features.shape[2:], size, strict=True)]
    features = F.avg_pool3d(features, steps) if max(steps) > 1 else features
    # Neither ONNX nor Apple's GPUs have adaptive pooling, so uneven spans are a matrix product.
    for axis, (old, new) in enumerate(zip(features.shape[2:], size, strict=True), start=2):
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


def convolution_layer(
    inputs: int,
    outputs: int,
    kernel: tuple[int, int, int] = (3, 3, 3),
    activation: type[nn.Module] = nn.ELU,
    **options: Any,
) -> nn.Sequential:
    """A size-keeping 3D convolution, batch norm and an activation."""
    height, width, time = (side // 2 for side in kernel)
    convolution = nn.Conv3d(inputs, outputs, kernel, padding=(height, width, time), **options)
    return nn.Sequential(convolution, nn.BatchNorm3d(outputs), activation())


def halve_by_max(features: Tensor, in_time: bool = False, min_side: int = 1) -> Tensor:
    """Max pooling by two, which stops shrinking the picture at `min_side`."""
    steps = [2 if side >= 2 * min_side else 1 for side in features.shape[2:4]] + [1 + in_time]
    return F.max_pool3d(features, steps) if max(steps) > 1 else features
