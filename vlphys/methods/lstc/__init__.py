"""LSTC-rPPG: a supervised temporal hourglass."""

from ...modeling.registry import register
from .model import LSTCModel
from .objective import LSTCObjective

register("lstc", LSTCModel, LSTCObjective)
