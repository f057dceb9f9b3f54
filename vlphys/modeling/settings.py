"""What the settings of all methods share. Every field is a command-line flag, and is saved in `config.json`."""

from dataclasses import FrozenInstanceError, dataclass, field, fields
from typing import Any, ClassVar, Self

from ..compat import ReleasedHooks
from ..utils.errors import VlphysError

Flags = dict[str, Any]


def flag(default: Any, help: str, **metadata: Any) -> Any:
    """A dataclass field that `HfArgumentParser` turns into a flag."""
    if isinstance(default, list):
        return field(default_factory=default.copy, metadata={"help": help, **metadata})
    return field(default=default, metadata={"help": help, **metadata})


def require(condition: object, problem: str) -> None:
    if not condition:
        raise VlphysError(problem)


def is_on(value: object) -> bool:
    return bool(value) and value != "off"


@dataclass
class MethodSettings(ReleasedHooks):
    """The settings of a method. Subclass it as a dataclass: each field is a flag, and is saved in `config.json`.

    A field's default is what a new run takes. Settings cannot change once they are made.

    Attributes:
        presets: By name, the values of each preset, for these settings and for the Trainer's flags.
        legacy_values: For a checkpoint that is older than a setting, the value that gives its behaviour.
        not_inherited: The settings that `--init_from` does not hand on.
        help_groups: By heading, the settings that `--help` shows. Default: all of them.

    Examples:
        >>> @dataclass
        ... class MySettings(vlphys.MethodSettings):
        ...     width: int = 8
        ...     pearson_weight: float = 1.0
        ...     presets = {"default": {"max_steps": 100}}
        >>> MySettings(width=16).loss_weights
        {'pearson': 1.0}
    """

    init_from: str | None = flag(None, "A run, a Hub id or `bundled` to continue from; its settings are the defaults.")
    labelled_fraction: float = flag(0.0, "Share of the training subjects whose labels are read.")

    presets: ClassVar[dict[str, Flags]] = {}
    legacy_values: ClassVar[Flags] = {}
    not_inherited: ClassVar[tuple[str, ...]] = ("init_from", "labelled_fraction")
    help_groups: ClassVar[dict[str, str]] = {}

    @classmethod
    def of(cls, values: Flags) -> Self:
        """Settings with exactly these values and the fields' own defaults. No preset applies."""
        settings = type.__call__(cls, **values)
        vars(settings)["_frozen"] = True
        return settings

    @classmethod
    def as_stored(cls, values: Flags) -> Self:
        """The settings of a stored config, whichever release wrote it."""
        return cls.of(cls.legacy_values | values)

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get("_frozen"):
            raise FrozenInstanceError(f"settings cannot change; build a new model with another {name}")
        super().__setattr__(name, value)

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        """The values of the preset that the `chosen` flags name. Override it to suit them to the other flags."""
        return cls.presets.get(chosen.get("preset", getattr(cls, "preset", "default")), {})

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        """Values that take the place of the resolved ones, such as a file's content for its name."""
        return {}

    def trial_flags(self, chosen: Flags) -> Flags:
        """Flags to add to those `chosen`, for a run that is about to start on generated video."""
        return {}

    def handed_down(self) -> Flags:
        """The defaults that a run inherits from this one with `--init_from`."""
        left_out = {*self.not_inherited, *self.unused}
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in left_out}

    @property
    def unused(self) -> dict[str, str]:
        """The settings without effect in this run, each with the flag that turns it off. To give one is refused."""
        return {}

    @property
    def idle(self) -> dict[str, str]:
        """As `unused`, for settings that are harmless to give. They get a warning."""
        return {}

    def uses(self, name: str) -> bool:
        """Whether this setting is on, and no other turns it off."""
        return is_on(getattr(self, name)) and name not in self.unused

    @property
    def loss_weights(self) -> dict[str, float]:
        """The losses that are on, by name. A field `NAME_weight` is the weight of loss `NAME`, and None counts as 1."""
        names = [f.name for f in fields(self) if f.name.endswith("_weight") and f.name not in self.unused]
        weights = {name.removesuffix("_weight"): getattr(self, name) for name in names}
        return {name: 1.0 if weight is None else weight for name, weight in weights.items() if weight != 0}

    @property
    def described(self) -> dict[str, str]:
        """Further rows for the model card's table."""
        return {}

    @property
    def advice(self) -> str:
        """What to change if a run with these settings does not learn."""
        return "train for more --max_steps, try another --learning_rate, and check the video with `vlphys inspect`"

    @property
    def trains(self) -> bool:
        return True

    @property
    def stages(self) -> list[str]:
        """For a method that trains in stages, the values of its `stage` setting to run in turn."""
        return []

    @property
    def reads_pulse(self) -> bool:
        """False for a model that only serves another, or a later stage."""
        return True

    @property
    def trains_with_labels(self) -> bool:
        return self.labelled_fraction > 0

    @property
    def needs_pseudo_labels(self) -> bool:
        """Whether `Objective.losses` takes `pseudo_label`. It is offered in the context view alone."""
        return False

    @property
    def pseudo_labeller(self) -> str | None:
        """The model that reads the pseudo-labels; None for the skin's corrected green."""
        return None

    @property
    def validates_with_labels(self) -> bool:
        return self.trains_with_labels

    @property
    def only_labelled(self) -> bool:
        """Whether recordings without a label are left out of training."""
        return False

    @property
    def learns_polarity(self) -> bool:
        """Whether the waveform is fitted to that of the labels, and so learns which way is up."""
        return self.trains_with_labels

    def check(self) -> None:
        """Raise for a value out of range or a contradictory pair."""
        require(0 <= self.labelled_fraction <= 1, f"--labelled_fraction {self.labelled_fraction}: give 0 to 1")
        for name, weight in self.loss_weights.items():
            require(weight > 0, f"--{name}_weight {weight}: give 0 or more")
        require(self.loss_weights or not self.trains, "every loss has weight 0; turn at least one on")
