"""Gideon and Stent (2021): PhysNet trained without labels, by resampling clips in time."""

from ...modeling.registry import register
from .model import GideonStentModel
from .objective import GideonStentObjective

register("gideon_stent", GideonStentModel, GideonStentObjective)
