"""TS-CAN (Liu, Fromm, Patel and McDuff, 2020): 2D convolutions with temporal shifts and attention."""

from ...modeling.registry import register_method
from .model import TSCANModel
from .objective import TSCANObjective

register_method("tscan", TSCANModel, TSCANObjective)
