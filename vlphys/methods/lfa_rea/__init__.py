"""Yue et al. (2023): LFA trained jointly with a network of local rPPG experts, without labels."""

from ...modeling.registry import register_method
from .model import LFAREAModel
from .objective import LFAREAObjective

register_method("lfa_rea", LFAREAModel, LFAREAObjective)
