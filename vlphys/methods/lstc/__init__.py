"""LSTC-rPPG: a supervised temporal hourglass."""

from ...modeling.registry import register_method
from .model import LSTCModel
from .objective import LSTCObjective

register_method("lstc", LSTCModel, LSTCObjective)
