"""PhysNet (Yu, Li and Zhao, 2019): a supervised 3D CNN with an encoder and a decoder in time."""

from ...modeling.registry import register_method
from .model import PhysNetModel
from .objective import PhysNetObjective

register_method("physnet", PhysNetModel, PhysNetObjective)
