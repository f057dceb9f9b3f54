"""Methods by name."""

from collections.abc import Callable
from dataclasses import dataclass, fields

from transformers import AutoConfig, AutoModel, TrainingArguments

from ..utils.errors import VlphysError
from ..utils.registry import Registry
from .base import MethodConfig, MethodModel, Objective
from .settings import MethodSettings


@dataclass(frozen=True)
class Method:
    """A network, and the objective that wraps it for training. Both read the same checkpoint."""

    name: str
    model_class: type[MethodModel]
    objective_class: type[Objective]

    @property
    def settings_class(self) -> type[MethodSettings]:
        return self.model_class.config_class.settings_class


METHODS: Registry[Method] = Registry("method", "vlphys.baselines")
_MODEL_TYPES: set[str] = set()
_LISTENERS: list[Callable[[type[MethodConfig]], None]] = []


def register_method(name: str, model_class: type[MethodModel], objective_class: type[Objective]) -> None:
    """Make `vlphys train NAME` and `vlphys.train(NAME)` train this method, and every loader open its checkpoints.

    Args:
        name: Of the method.
        model_class: The network that predicts.
        objective_class: What wraps it for training.

    Raises:
        TypeError: If a class lacks something that a method needs.
        ValueError: If the name, or the config's `model_type`, is taken.

    Examples:
        >>> vlphys.register_method("mine", torch.nn.Linear, vlphys.Objective)
        Traceback (most recent call last):
        TypeError: register_method: the model must be a subclass of vlphys.MethodModel
    """
    _check_classes(model_class, objective_class)
    config_class = model_class.config_class
    if config_class.model_type in _MODEL_TYPES:
        raise ValueError(f"a method with the model_type {config_class.model_type!r} is registered already")
    METHODS.add(name, Method(name, model_class, objective_class))
    _MODEL_TYPES.add(config_class.model_type)
    AutoConfig.register(config_class.model_type, config_class)
    AutoModel.register(config_class, model_class)
    for tell in _LISTENERS:
        tell(config_class)


def for_each_config(tell: Callable[[type[MethodConfig]], None]) -> None:
    """Call `tell` with the config class of every method, also of those that are registered later."""
    for method in list(METHODS.values()):
        tell(method.model_class.config_class)
    _LISTENERS.append(tell)


def _check_classes(model_class: type[MethodModel], objective_class: type[Objective]) -> None:
    def need(condition: object, problem: str) -> None:
        if not condition:
            raise TypeError(f"register_method: {problem}")

    def derives(found: object, base: type) -> bool:
        return isinstance(found, type) and issubclass(found, base) and found is not base

    need(derives(model_class, MethodModel), "the model must be a subclass of vlphys.MethodModel")
    need(derives(objective_class, Objective), "the objective must be a subclass of vlphys.Objective")
    config = getattr(model_class, "config_class", None)
    need(derives(config, MethodConfig), "the model's config_class must be a subclass of vlphys.MethodConfig")
    need(objective_class.config_class is config, "the model and the objective must have the same config_class")
    config = model_class.config_class
    need(config.model_type and getattr(config, "title", None), "the config needs a model_type and a title")
    settings = getattr(config, "settings_class", None)
    need(derives(settings, MethodSettings), "the config's settings_class must be a subclass of vlphys.MethodSettings")
    need(model_class.processor is not MethodModel.processor, "the model must define the property `processor`")
    need(objective_class.losses is not Objective.losses, "the objective must define `losses`")
    clashes = {f.name for f in fields(config.settings_class)} & {f.name for f in fields(TrainingArguments)}
    need(not clashes, f"these settings are flags of the Trainer already: {', '.join(sorted(clashes))}")


def method_of(model_type: str | None, source: object) -> Method:
    """The method whose checkpoints have this `model_type`; `source` is named in the error."""
    for method in METHODS.values():
        if method.model_class.config_class.model_type == model_type:
            return method
    raise VlphysError(
        f"{source}: holds a {model_type!r} model, which is no method known here; give the folder of a run, "
        "or install the package that brings that method"
    )
