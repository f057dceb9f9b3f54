"""The settings of methods that learn from pseudo-labels."""

from dataclasses import dataclass
from pathlib import Path

from .settings import Flags, MethodSettings, flag, require


@dataclass
class SelfTrainingSettings(MethodSettings):
    teacher: str | None = flag(
        None, "The model whose reading of each recording is the pseudo-label. Without it, --init_from or green."
    )
    self_training_weight: float = flag(2.0, "1 - r against a pseudo-label, read from the whole recording.")
    pearson_weight: float | None = flag(None, "1 - r against the contact pulse. It is 1 with --labelled_fraction.")
    spectral_gate: bool = flag(False, "Add a filter to the mixing head that is chosen for each clip; it needs labels.")

    not_inherited = (*MethodSettings.not_inherited, "teacher", "pearson_weight")

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        teacher = flags.get("teacher")
        return {"teacher": str(Path(teacher).resolve())} if teacher and Path(teacher).exists() else {}

    @property
    def unused(self) -> dict[str, str]:
        return {} if self.labelled_fraction else {"pearson_weight": "--labelled_fraction 0"}

    @property
    def needs_pseudo_labels(self) -> bool:
        return bool(self.self_training_weight)

    @property
    def pseudo_labeller(self) -> str | None:
        return self.teacher or self.init_from

    @property
    def learns_polarity(self) -> bool:
        return self.trains_with_labels or bool(self.self_training_weight)

    def check(self) -> None:
        super().check()
        require(self.needs_pseudo_labels or not self.teacher, "--teacher: no part of this run reads pseudo-labels")
        require(
            self.pearson_weight != 0 or not self.labelled_fraction,
            "--labelled_fraction and --pearson_weight 0 contradict; drop one",
        )
        require(
            self.labelled_fraction or self.init_from or not self.spectral_gate,
            "--spectral_gate learns only from labels; add --labelled_fraction, or start from a model that has one",
        )
