"""A study's design, read from its own columns, and its means, changes and agreement.

The 95% intervals are over subjects, and each subject counts once.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import special  # the distributions, without the start-up of scipy.stats

from ..prediction.rows import Row
from ..tables.table import BLANKS, plain_name
from ..video.io.sources import natural_order

SUBJECT_COLUMNS = ("subject", "participant_id", "participant")
NO_FACTORS = re.compile(
    r"video|signal|onset|duration|start|end|events|fps|reference.*|split|" + "|".join(SUBJECT_COLUMNS)
)
USUAL_BASELINES = ("baseline", "rest", "control", "neutral", "pre")
MAX_LEVELS, MAX_NUMBERED_GROUPS = 12, 4

EVERYONE, TINY = "all", 1e-30
MIN_SHARE = 0.75  # of the subjects, whose phases must reach a time for it to be in the time course


@dataclass(frozen=True)
class StudyRow:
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


def factors_of(phases: Sequence[StudyRow], baseline: str | None) -> list[Factor]:
    """`trial_type` comes first. A column that merely names each subject or each trial is no factor."""
    names = dict.fromkeys(name for phase in phases for name in phase.columns)
    names = dict.fromkeys(name for name in names if not NO_FACTORS.fullmatch(plain_name(name)))
    found = (_factor(name, phases, baseline) for name in sorted(names, key=lambda name: name != "trial_type"))
    return [factor for factor in found if factor]


def _factor(name: str, phases: Sequence[StudyRow], baseline: str | None) -> Factor | None:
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


class Estimate(NamedTuple):
    """The interval and `p` are NaN for fewer than two subjects."""

    value: float
    low: float
    high: float
    p: float
    subjects: int


def mean_of(values: np.ndarray) -> Estimate:
    """Of (subjects,) values with NaN for those who have none, by Student's t."""
    values = values[np.isfinite(values)]
    if (count := len(values)) < 2:
        return Estimate(float(values[0]) if count else np.nan, np.nan, np.nan, np.nan, count)
    return _by_t(values.mean(), values.var(ddof=1) / count, count - 1, count)


def difference_of(values: np.ndarray, others: np.ndarray) -> Estimate:
    """Between two groups, by Welch's t."""
    groups = [group[np.isfinite(group)] for group in (values, others)]
    difference, counts = mean_of(values).value - mean_of(others).value, np.array([len(group) for group in groups])
    if counts.min() < 2:
        return Estimate(difference, np.nan, np.nan, np.nan, int(counts.sum()))
    variances = np.array([group.var(ddof=1) for group in groups]) / counts + TINY
    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    return _by_t(difference, variances.sum(), freedom, int(counts.sum()))


def correlation_of(first: np.ndarray, second: np.ndarray) -> Estimate:
    """Pearson's r, with Fisher's interval."""
    if (count := len(first)) < 4 or not (np.ptp(first) and np.ptp(second)):
        return Estimate(np.nan, np.nan, np.nan, np.nan, count)
    r = float(np.corrcoef(first, second)[0, 1].clip(-1 + 1e-12, 1 - 1e-12))
    low, high = np.tanh(np.arctanh(r) + special.ndtri([0.025, 0.975]) / np.sqrt(count - 3))
    return _by_t(r, (1 - r**2) / (count - 2), count - 2, count)._replace(low=low, high=high)


def _by_t(value: float, variance: float, freedom: float, subjects: int) -> Estimate:
    error = np.sqrt(variance + TINY)
    reach, p = special.stdtrit(freedom, 0.975) * error, 2 * special.stdtr(freedom, -abs(value) / error)
    return Estimate(float(value), float(value - reach), float(value + reach), float(p), subjects)


@dataclass(frozen=True)
class Group:
    """One vital of some subjects.

    Attributes:
        values: (subjects, levels) each subject's mean; NaN where all of its rows there lack the vital.
        rows: (levels,) how many rows each cell has, of which `withheld` lack the vital.
    """

    name: str
    subjects: list[str]
    values: np.ndarray
    rows: np.ndarray
    withheld: np.ndarray

    @classmethod
    def of(cls, name: str, phases: Sequence[StudyRow], within: Factor | None, vital: str) -> "Group":
        levels, cells = within.levels if within else [EVERYONE], defaultdict(list)
        for phase in phases:
            if (level := phase.level(within.name) if within else EVERYONE) is not None:
                cells[phase.subject, level].append(phase.row[vital])
        subjects = list(dict.fromkeys(subject for subject, _ in cells))
        values, (rows, withheld) = np.full((len(subjects), len(levels)), np.nan), np.zeros((2, len(levels)), int)
        for (subject, level), found in cells.items():
            known, column = [value for value in found if value is not None], levels.index(level)
            values[subjects.index(subject), column] = np.mean(known) if known else np.nan
            rows[column] += len(found)
            withheld[column] += len(found) - len(known)
        return cls(name, subjects, values, rows, withheld)

    @property
    def is_balanced(self) -> bool:
        """Whether at least half of the subjects have every level. The means are then of those alone."""
        return 2 * np.isfinite(self.values).all(axis=1).sum() >= np.isfinite(self.values).any(axis=1).sum()

    @property
    def counted(self) -> np.ndarray:
        return self.values[np.isfinite(self.values).all(axis=1)] if self.is_balanced else self.values

    @property
    def changes(self) -> np.ndarray:
        """(subjects, levels - 1) from the first level."""
        return self.values[:, 1:] - self.values[:, :1]


def groups_of(phases: Sequence[StudyRow], within: Factor | None, between: Factor | None, vital: str) -> list[Group]:
    if between is None:
        return [Group.of(EVERYONE, phases, within, vital)]
    return [
        Group.of(name, [p for p in phases if p.level(between.name) == name], within, vital) for name in between.levels
    ]


def time_course(phases: Sequence[StudyRow]) -> tuple[np.ndarray, list[Estimate]]:
    """Seconds from the onset, and the heart rate there. Every point is of the same subjects."""
    rates: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for phase in phases:
        for time_s, bpm in phase.windows.T[np.isfinite(phase.windows[1])].tolist():
            rates[phase.subject][round(time_s, 1)].append(bpm)
    times_s = sorted({time_s for own in rates.values() for time_s in own})
    times_s = [time_s for time_s in times_s if np.mean([time_s in own for own in rates.values()]) >= MIN_SHARE]
    whole = [own for own in rates.values() if own.keys() >= set(times_s)]
    return np.array(times_s), [mean_of(np.array([np.mean(own[time_s]) for own in whole])) for time_s in times_s]


def limits_of_agreement(differences: Sequence[np.ndarray]) -> tuple[Estimate, float, float]:
    """The bias and its 95% limits, from each subject's (windows,) differences (Bland and Altman, 1999)."""
    means = np.array([own.mean() for own in differences])
    between = means.var(ddof=1) if len(means) > 1 else 0.0
    spread = 1.96 * np.sqrt(between + np.mean([own.var() for own in differences]))
    return mean_of(means), float(means.mean() - spread), float(means.mean() + spread)
