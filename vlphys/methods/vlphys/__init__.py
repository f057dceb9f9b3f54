"""VL-phys: a vision and a text encoder fine-tuned on frequency-augmented spatio-temporal maps."""

from ...modeling.registry import register
from .model import VLPhysModel
from .objective import VLPhysObjective

register("vlphys", VLPhysModel, VLPhysObjective)
