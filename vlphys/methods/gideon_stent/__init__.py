"""Gideon and Stent (2021): PhysNet trained without labels, by resampling clips in time."""

from ...modeling.registry import register_method
from .model import GideonStentModel
from .objective import GideonStentObjective

register_method("gideon_stent", GideonStentModel, GideonStentObjective)
