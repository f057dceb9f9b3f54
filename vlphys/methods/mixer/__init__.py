"""The mixer: a small network that weighs the context view's traces, with no encoder."""

from ...modeling.registry import register_method
from .model import MixerModel
from .objective import MixerObjective

register_method("mixer", MixerModel, MixerObjective)
