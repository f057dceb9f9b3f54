"""SiNC (Speth, Vance, Flynn and Czajka, 2023): learning without labels and without contrast."""

from ...modeling.registry import register_method
from .model import SiNCModel
from .objective import SiNCObjective

register_method("sinc", SiNCModel, SiNCObjective)
