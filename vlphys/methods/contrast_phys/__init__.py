"""Contrast-Phys (Sun and Li, 2022), and with some labels Contrast-Phys+ (2024)."""

from ...modeling.registry import register_method
from .model import ContrastPhysModel
from .objective import ContrastPhysObjective

register_method("contrast_phys", ContrastPhysModel, ContrastPhysObjective)
