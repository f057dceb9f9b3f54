"""What the settings of all methods share. Every field is a command-line flag, and is saved in `config.json`."""

from dataclasses import FrozenInstanceError, dataclass, field, fields
from typing import Any, ClassVar, Self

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


class _AppliesPresets(type):
    def __call__(cls: Any, **chosen: Any) -> Any:
        flags, own = cls.resolve_flags(chosen), {f.name for f in fields(cls)}
        return cls.as_stored({name: value for name, value in flags.items() if name in own or name in chosen})


@dataclass
class MethodSettings(metaclass=_AppliesPresets):
    """`Settings(preset="paper", ...)` fills in what the preset and the given values imply. It cannot change afterwards.

    A field added later must default to the old behaviour, since old checkpoints lack it; change presets instead.
    """

    init_from: str | None = flag(None, "A run, a Hub id or `bundled` to continue from; its settings are the defaults.")
    labelled_fraction: float = flag(0.0, "Share of the training people whose labels are read.")

    not_inherited: ClassVar[tuple[str, ...]] = ("init_from", "labelled_fraction")

    @classmethod
    def as_stored(cls, values: Flags) -> Self:
        """Exactly these values and the fields' own defaults, without any preset."""
        settings = type.__call__(cls, **values)
        vars(settings)["_frozen"] = True
        return settings

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get("_frozen"):
            raise FrozenInstanceError(f"settings cannot change; build a new model with another {name}")
        super().__setattr__(name, value)

    @classmethod
    def resolve_flags(cls, chosen: Flags, inherited: Flags | None = None) -> Flags:
        """Later layers win: the preset, what is `inherited`, what the chosen flags imply, and they."""
        inherited = inherited or {}
        flags = cls.preset_flags(inherited | chosen) | inherited | cls.implied_flags(chosen) | chosen
        return flags | cls.final_flags(flags)

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        """Values that take the place of the resolved ones, such as a file's content for its name."""
        return {}

    @classmethod
    def preset_flags(cls, chosen: Flags) -> Flags:
        """Defaults for this method's flags and the Trainer's, given the flags that were chosen."""
        return {}

    @classmethod
    def implied_flags(cls, chosen: Flags) -> Flags:
        """Defaults that follow from the chosen flags, and win over those of a preset or of `--init_from`."""
        return {}

    def handed_down(self) -> Flags:
        """The defaults of a run that starts from this one."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in self.not_inherited}

    @property
    def loss_weights(self) -> dict[str, float]:
        """The losses that are on, by name. A field `NAME_weight` is the weight of loss `NAME`."""
        weights = {f.name: getattr(self, f.name) for f in fields(self) if f.name.endswith("_weight")}
        return {name.removesuffix("_weight"): weight for name, weight in weights.items() if weight}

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
