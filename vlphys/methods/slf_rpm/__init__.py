"""SLF-RPM: a 3D ResNet-18 pretrained by contrast, then taught a heart rate with labels."""

from ...modeling.registry import register_method
from .model import SLFRPMModel
from .objective import SLFRPMObjective

register_method("slf_rpm", SLFRPMModel, SLFRPMObjective)
