"""PhysFormer (Yu et al., 2022): a supervised video transformer with temporal difference attention."""

from ...modeling.registry import register_method
from .model import PhysFormerModel
from .objective import PhysFormerObjective

register_method("physformer", PhysFormerModel, PhysFormerObjective)
