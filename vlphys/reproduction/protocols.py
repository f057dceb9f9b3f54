"""Reading a paper's protocol: its datasets, its way to score, its tables and their published figures."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .. import compat
from ..utils.errors import VlphysError, first_line
from ..utils.files import check_format

PAPERS = Path(__file__).with_name("papers")
DEPARTURES = Path(__file__).with_name("departures.toml")
PROTOCOL_FORMAT = 3  # 2 adds `reading`, `departures`, `test` and `groups`; 3 renames two readings
CROSS = ">"  # in a column: train on the first dataset, test on all of the second
# A metric's heading, its place in what `vlphys evaluate --json` prints, and the factor to the papers' unit.
METRICS: dict[str, tuple[str, str, float]] = {
    "mae": ("MAE", "mae_bpm", 1),
    "rmse": ("RMSE", "rmse_bpm", 1),
    "sd": ("SD", "std_bpm", 1),
    "r": ("r", "pearson_r", 1),
} | {
    f"{short}_{name}": (f"{heading} {label}", f"vitals.{vital}.all.{key}", 1 if name == "r" else factor)
    for short, heading, vital, factor in (
        ("rf", "Breathing (Hz)", "breathing_rate_per_min", 1 / 60),
        ("lf", "LF", "lf_nu", 1),
        ("hf", "HF", "hf_nu", 1),
        ("ratio", "LF/HF", "lf_hf_ratio", 1),
    )
    for name, label, key in (("sd", "SD", "std"), ("rmse", "RMSE", "rmse"), ("r", "r", "pearson_r"))
}


@dataclass(frozen=True)
class Dataset:
    """One dataset of a paper. Without `folds`, `test_share` or `test`, its usual split is taken.

    Attributes:
        test: The subjects whom the paper tests on.
        groups: The values of each group, such as the task, whose recordings are kept.
        flags: Of the paper's own method.
        departures: How our use of it differs from the paper's.
    """

    title: str
    folds: int | None = None
    test_share: float | None = None
    exclude: list[str] = field(default_factory=list)
    flags: dict[str, Any] = field(default_factory=dict)
    test: list[str] = field(default_factory=list)
    groups: dict[str, list[str]] = field(default_factory=dict)
    departures: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class PaperRow:
    """One line of a table.

    Attributes:
        published: For each column that the paper fills, a figure for each metric.
        method: A method or a classical one; None where vlphys has no such method.
        backbone: The name under which the user must give this row's own backbone.
        stage: The earlier stage of the run whose model is scored.
    """

    label: str
    published: dict[str, list[float]]
    method: str | None = None
    flags: dict[str, Any] = field(default_factory=dict)
    backbone: str | None = None
    stage: str | None = None


@dataclass(frozen=True)
class PaperTable:
    name: str
    title: str
    metrics: list[str]
    rows: list[PaperRow]
    departures: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Protocol:
    """How one paper was run.

    `choices` say what was chosen where the paper is silent; `scoring` fills `ScoringSettings`.
    """

    name: str
    title: str
    method: str
    choices: list[str]
    scoring: dict[str, Any]
    datasets: dict[str, Dataset]
    tables: list[PaperTable]
    departures: list[str] = field(default_factory=list)

    def heading(self, column: str) -> str:
        return " to ".join(self.datasets[name].title for name in column.split(CROSS))

    def departures_of(self, table: PaperTable, methods: Iterable[str], columns: Iterable[str]) -> list[str]:
        """How a table with these methods and columns differs from what was published."""
        of_methods = tomllib.loads(DEPARTURES.read_text(encoding="utf-8"))
        found = [
            *self.departures,
            *table.departures,
            *(words for method in methods for words in of_methods.get(method, [])),
        ]
        found += [
            words for column in columns for name in column.split(CROSS) for words in self.datasets[name].departures
        ]
        return list(dict.fromkeys(found))


def paper_names() -> list[str]:
    return sorted(path.stem for path in PAPERS.glob("*.toml"))


def read_protocol(paper: str) -> Protocol:
    """One of `paper_names`, or a file of the same form."""
    wanted = "".join(filter(str.isalnum, paper.lower())).removesuffix("rppg")
    known = [name for name in paper_names() if name.replace("_", "") == wanted]
    path = PAPERS / f"{known[0]}.toml" if known else Path(paper)
    if not path.is_file():
        raise VlphysError(f"{paper}: choose from {', '.join(paper_names())}, or give a protocol file")
    try:
        stored = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        check_format(path, version := stored.pop("format_version"), PROTOCOL_FORMAT)
        stored = compat.stored_protocol(stored, version)
        datasets = {name: Dataset(**entry) for name, entry in stored.pop("datasets").items()}
        tables = [
            PaperTable(**table | {"rows": [PaperRow(**row) for row in table["rows"]]}) for table in stored.pop("tables")
        ]
        protocol = Protocol(path.stem, datasets=datasets, tables=tables, **stored)
        for table in tables:
            metrics = [METRICS[name] for name in table.metrics]
            for column, figures in (pair for row in table.rows for pair in row.published.items()):
                if len(figures) != len(metrics):
                    raise ValueError(f"table {table.name} needs {len(metrics)} figures for {protocol.heading(column)}")
                protocol.heading(column)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise VlphysError(f"{path}: is not a protocol ({type(error).__name__}: {first_line(error)})") from error
    return protocol


def figure_of(scores: dict[str, Any], metric: str) -> float | None:
    _, place, factor = METRICS[metric]
    found: Any = scores
    for key in place.split("."):
        found = (found or {}).get(key)
    return None if found is None else factor * found
