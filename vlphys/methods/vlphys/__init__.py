"""VL-phys: a vision and a text encoder fine-tuned on frequency-augmented spatio-temporal maps."""

from ...modeling.registry import register_method
from .model import VLPhysModel
from .objective import VLPhysObjective

register_method("vlphys", VLPhysModel, VLPhysObjective)
