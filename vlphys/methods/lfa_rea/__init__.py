"""Yue et al. (2023): LFA trained jointly with a network of local rPPG experts, without labels."""

from ...modeling.registry import register
from .model import LFAREAModel
from .objective import LFAREAObjective

register("lfa_rea", LFAREAModel, LFAREAObjective)
