"""Learnable frequency augmentation, pretrained on its own to make negative clips for VL-phys."""

from ...modeling.registry import register_method
from .model import LFAModel
from .objective import LFAObjective

register_method("lfa", LFAModel, LFAObjective)
