"""A study's design, read from its own columns: who the subjects are, and what varies within and between them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...data.tables.table import BLANKS, plain_name
from ...video.io.sources import natural_order
from ..tables import Row

SUBJECT_COLUMNS = ("subject", "participant_id", "participant")
NO_FACTORS = re.compile(
    r"video|signal|onset|duration|start|end|events|fps|reference.*|split|" + "|".join(SUBJECT_COLUMNS)
)
USUAL_BASELINES = ("baseline", "rest", "control", "neutral", "pre")
MAX_LEVELS, MAX_NUMBERED_GROUPS = 12, 4


@dataclass(frozen=True)
class Phase:
    """One row of the study's table.

    Attributes:
        columns: The user's own, from the manifest and the event.
        row: Its vitals.
        windows: (2, windows) seconds from its onset, and the heart rate; NaN where that is withheld.
    """

    subject: str
    columns: Row
    row: Row
    windows: np.ndarray

    def level(self, factor: str) -> str | None:
        return level_of(self.columns.get(factor))


@dataclass(frozen=True)
class Factor:
    """A column that varies `within` subjects, or `between` groups of them, or is a number that each has.

    The first of the `levels` is the baseline.
    """

    name: str
    kind: Literal["within", "between", "covariate"]
    levels: list[str]


def level_of(cell: object) -> str | None:
    return None if cell is None or str(cell).strip().lower() in BLANKS else str(cell).strip()


def subject_of(columns: Row, face: int | None) -> str:
    """Without a column for it, each recording counts as a subject. So does each further face."""
    named = (level_of(value) for name, value in columns.items() if plain_name(name) in SUBJECT_COLUMNS)
    subject = next(filter(None, named), None) or str(next(value for value in columns.values() if value is not None))
    return subject if face in (None, 1) else f"{subject}, face {face}"


def factors_of(phases: Sequence[Phase], baseline: str | None) -> list[Factor]:
    """`trial_type` comes first. A column that merely names each subject or each trial is no factor."""
    names = dict.fromkeys(name for phase in phases for name in phase.columns)
    names = dict.fromkeys(name for name in names if not NO_FACTORS.fullmatch(plain_name(name)))
    found = (_factor(name, phases, baseline) for name in sorted(names, key=lambda name: name != "trial_type"))
    return [factor for factor in found if factor]


def _factor(name: str, phases: Sequence[Phase], baseline: str | None) -> Factor | None:
    subjects_at: dict[str, set[str]] = defaultdict(set)
    for phase in phases:
        if (level := phase.level(name)) is not None:
            subjects_at[level].add(phase.subject)
    levels, subjects = list(subjects_at), set().union(*subjects_at.values())
    are_numbers = all(re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]{1,2})?", level) for level in levels)
    is_within = sum(map(len, subjects_at.values())) > len(subjects)
    is_shared = len(subjects) <= 2 or any(len(own) > 1 for own in subjects_at.values())
    if len(levels) > 1 and are_numbers and not is_within and (len(levels) > MAX_NUMBERED_GROUPS or not is_shared):
        return Factor(name, "covariate", sorted(levels, key=float))
    if not (1 < len(levels) <= MAX_LEVELS and is_shared):
        return None
    if are_numbers:
        levels.sort(key=float)
    elif not is_within:
        levels.sort(key=natural_order)
    levels.sort(key=lambda level: (level != baseline, level.lower() not in USUAL_BASELINES))
    return Factor(name, "within" if is_within else "between", levels)
