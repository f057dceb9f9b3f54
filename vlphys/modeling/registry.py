"""Methods by name."""

from dataclasses import dataclass

from transformers import AutoConfig, AutoModel

from ..utils.errors import VlphysError
from .base import MethodModel, Objective


@dataclass(frozen=True)
class Method:
    """A network, and the objective that wraps it for training. Both read the same checkpoint."""

    name: str
    model_class: type[MethodModel]
    objective_class: type[Objective]


METHODS: dict[str, Method] = {}


def register(name: str, model_class: type[MethodModel], objective_class: type[Objective]) -> None:
    if name in METHODS:
        raise ValueError(f"a method named {name!r} is registered already")
    METHODS[name] = Method(name, model_class, objective_class)
    AutoConfig.register(model_class.config_class.model_type, model_class.config_class)
    AutoModel.register(model_class.config_class, model_class)


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise VlphysError(f"unknown method {name!r}; choose from {', '.join(sorted(METHODS))}")
    return METHODS[name]


def method_of(model_type: str | None, source: object) -> Method:
    """The method whose checkpoints have this `model_type`; `source` is named in the error."""
    for method in METHODS.values():
        if method.model_class.config_class.model_type == model_type:
            return method
    raise VlphysError(f"{source}: holds a {model_type!r} model, not one of vlphys; give the folder of a run")
