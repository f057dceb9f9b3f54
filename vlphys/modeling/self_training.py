"""The settings of methods that learn from pseudo-labels."""

from dataclasses import dataclass
from pathlib import Path

from .settings import Flags, MethodSettings, flag, require


@dataclass
class SelfTrainingSettings(MethodSettings):
    teacher: str | None = flag(
        None, "The model whose reading of each recording is the pseudo-label. Default: --init_from, else green."
    )
    self_training_weight: float = flag(0.0, "1 - r against a pseudo-label, read from the whole recording.")

    not_inherited = (*MethodSettings.not_inherited, "teacher")

    @classmethod
    def final_flags(cls, flags: Flags) -> Flags:
        teacher = flags.get("teacher")
        return {"teacher": str(Path(teacher).resolve())} if teacher and Path(teacher).exists() else {}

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
