"""Learnable frequency augmentation, pretrained on its own to make negative clips for VL-phys."""

from ...modeling.registry import register
from .model import LFAModel
from .objective import LFAObjective

register("lfa", LFAModel, LFAObjective)
