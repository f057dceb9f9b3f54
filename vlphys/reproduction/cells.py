"""From a protocol and the datasets at hand to the cells of its tables, each with what it takes to fill it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..data.readers import read_corpus
from ..data.recording import Corpus
from ..data.splits import without
from ..signal.classical import CLASSICAL
from ..utils.errors import VlphysError
from .protocols import CROSS, Dataset, Protocol, Row, Table

RIVAL_FLAGS = ("max_steps", "num_train_epochs")


@dataclass(frozen=True)
class GivenData:
    """One dataset at hand.

    `corpus` is without the `excluded` subjects and recordings.
    """

    path: str
    corpus: Corpus
    excluded: list[str]


@dataclass(frozen=True)
class Cell:
    """One row's figures on one dataset. If it cannot be run, `lacks` says what is missing."""

    table: Table
    row: Row
    column: str
    flags: dict[str, Any] = field(default_factory=dict)
    lacks: str | None = None


def match_datasets(protocol: Protocol, given: Sequence[str]) -> dict[str, GivenData]:
    """Each path is recognised by its layout, or named as NAME=PATH."""
    found, by_title = {}, {dataset.title: name for name, dataset in protocol.datasets.items()}
    for entry in given:
        name, _, path = entry.partition("=")
        path = path if name in protocol.datasets and path else entry
        corpus = read_corpus(path)
        title = "UBFC-rPPG" if corpus.collection == "generated" else corpus.title  # it has that layout
        if path == entry and not (name := by_title.get(title, "")):
            raise VlphysError(
                f"{path}: holds {corpus.title}, which this paper does not use; to let it stand in, give NAME={path} "
                f"with a NAME from {', '.join(protocol.datasets)}"
            )
        if name in found:
            raise VlphysError(f"{path}: is the second folder for {protocol.datasets[name].title}; give one")
        excluded = _left_out(corpus, protocol.datasets[name])
        place = path if path.startswith("hf://") else str(Path(path).expanduser().resolve())
        found[name] = GivenData(place, without(corpus, excluded), excluded)
    return found


def _left_out(corpus: Corpus, dataset: Dataset) -> list[str]:
    """The subjects and recordings that the paper does not use, such as the first part of UBFC-rPPG."""
    names = {own for recording in corpus.recordings for own in (recording.name, recording.subject)}
    unused = [
        r.name
        for r in corpus.recordings
        if r.name in corpus.outside_usual_split
        or any(r.groups.get(g, kept[0]) not in kept for g, kept in dataset.groups.items())
    ]
    return [own for own in dataset.exclude if own in names] + unused * (len(unused) < len(corpus.recordings))


def list_cells(
    protocol: Protocol,
    data: dict[str, GivenData],
    flags_for: Callable[[str], dict[str, Any]],
    backbones: dict[str, str],
    tables: Sequence[str] = (),
    rows: Sequence[str] = (),
) -> list[Cell]:
    """Those of the named tables and rows, or all. `flags_for` gives the user's flags for a method."""
    pairs = [(table, row) for table in protocol.tables for row in table.rows]
    for flag, wanted, known in (
        ("--tables", tables, [table.name for table in protocol.tables]),
        ("--rows", rows, [row.label for table, row in pairs if not tables or table.name in tables]),
    ):
        if unknown := [name for name in wanted if name not in known]:
            raise VlphysError(f"{flag} {unknown[0]}: choose from {', '.join(dict.fromkeys(known))}")
    return [
        _cell(protocol, Cell(table, row, column), data, flags_for, backbones)
        for table, row in pairs
        if (not tables or table.name in tables) and (not rows or row.label in rows)
        for column in row.published
    ]


def _cell(
    protocol: Protocol,
    cell: Cell,
    data: dict[str, GivenData],
    flags_for: Callable[[str], dict[str, Any]],
    backbones: dict[str, str],
) -> Cell:
    row, names, flags = cell.row, cell.column.split(CROSS), dict[str, Any]()
    lacking = [protocol.datasets[name].title for name in names if name not in data]
    lacking += [f"--backbones {row.backbone}=FOLDER"] if row.backbone and row.backbone not in backbones else []
    if row.method is None or lacking:
        lacks = "not in vlphys" if row.method is None else f"needs {' and '.join(lacking)}"
        return Cell(cell.table, row, cell.column, lacks=lacks)
    if row.method not in CLASSICAL:
        given = flags_for(row.method)
        own = protocol.datasets[names[0]].flags if row.method == protocol.method else {}
        own = {name: value for name, value in own.items() if not (name in RIVAL_FLAGS and given.keys() & RIVAL_FLAGS)}
        flags = own | given | row.flags | ({"backbone": backbones[row.backbone]} if row.backbone else {})
    return Cell(cell.table, row, cell.column, flags)
