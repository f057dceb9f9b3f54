"""The cells of a protocol's tables, and the runs that fill them: one for each fold, scored together."""

import hashlib
import json
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from ..data.readers import read_corpus
from ..data.recording import Corpus
from ..data.splits import Split, fold_split, for_the_usual_split, split_subjects, subjects_of, without
from ..evaluation.evaluate import SCORES_FORMAT, evaluate
from ..evaluation.metrics import summarise
from ..evaluation.scoring import ScoredRecording, ScoringSettings
from ..measuring import load_estimator
from ..signal.classical import CLASSICAL
from ..training.plan import resolve_plan
from ..training.run import run
from ..training.run_folder import STAGES, WHOLE_MARK
from ..utils.errors import VlphysError
from ..utils.files import read_json, write_json
from .protocols import CROSS, Dataset, PaperRow, PaperTable, Protocol

logger = logging.getLogger(__name__)


RIVAL_FLAGS = ("max_steps", "num_train_epochs")

SPLIT_SEED = 0
# Scores by a paper's intervals keep their earlier names, and no score by a spectral line is taken for a count.
READINGS_IN_NAMES = {"intervals": "beats", "beats": "counted beats"}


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

    table: PaperTable
    row: PaperRow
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
    excluded = [own for own in dataset.exclude if own in names]
    return excluded + unused if len(unused) < len(corpus.recordings) else excluded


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


def is_first_process() -> bool:
    return os.environ.get("RANK", "0") == "0"


@dataclass(frozen=True)
class Reproduction:
    """The runs and scores of one paper, in one folder.

    `shared_flags` change no result, such as `cache_dir`, so they are no part of any run's name.
    """

    protocol: Protocol
    data: dict[str, GivenData]
    folder: Path
    shared_flags: dict[str, Any]
    skip_damaged: bool = False

    def stored_scores(self, cell: Cell, seed: int) -> dict[str, Any] | None:
        path = None if cell.lacks else self._scores_file(cell, seed)
        return {"reading": self._reading} | read_json(path) if path and path.is_file() else None

    def fill(self, cell: Cell, seed: int) -> None:
        """Every process trains, and the first one scores."""
        scored: list[ScoredRecording] = []
        method, skipped, learned = str(cell.row.method), dict[str, str](), True
        for split in self._splits(cell.column):
            model: str | Path = method
            if method not in CLASSICAL:
                model = self._trained(cell, split, seed)
                model = model / STAGES / cell.row.stage if cell.row.stage else model
            if is_first_process():
                learned &= method in CLASSICAL or read_json(Path(model, "metrics.json"))["learned"]
                found = self._score(model, cell.column, split.test)
                scored, skipped = scored + found.scored, skipped | found.summary["skipped"]
        if is_first_process():
            facts = {"method": method, "flags": cell.flags, "seed": seed, "learned": learned, "skipped": skipped}
            facts["reading"] = self._reading
            write_json(self._scores_file(cell, seed), {"format_version": SCORES_FORMAT, **facts, **summarise(scored)})

    @property
    def _reading(self) -> str:
        return str(self.protocol.scoring.get("reading", ScoringSettings.reading))

    def _splits(self, column: str) -> list[Split]:
        name, _, other = column.partition(CROSS)
        dataset, corpus = self.protocol.datasets[name], self.data[name].corpus
        if other:
            return [Split([], subjects_of(self.data[other].corpus))]
        if dataset.folds:
            folds = min(dataset.folds, max(len(subjects_of(corpus)), 2))
            return [fold_split(corpus, SPLIT_SEED, folds, fold) for fold in range(1, folds + 1)]
        corpus = replace(corpus, test_subjects=frozenset(dataset.test)) if dataset.test else corpus
        corpus = corpus if dataset.test_share else for_the_usual_split(corpus)
        return [split_subjects(corpus, SPLIT_SEED, dataset.test_share)]

    def _trained(self, cell: Cell, split: Split, seed: int) -> Path:
        """Rows and tables that ask for the same run share it."""
        method, given = str(cell.row.method), self.data[cell.column.partition(CROSS)[0]]
        flags = cell.flags | {"data": given.path, "exclude": given.excluded or None, "seed": seed}
        name = f"{method}-{_digest([flags, split.train, split.test if split.train else []])}"
        folder, split_file = self.folder / "runs" / name, self.folder / "splits" / f"{name}.json"
        if not (folder / "metrics.json").is_file():
            resumes = any(folder.rglob(WHOLE_MARK))
            write_json(split_file, asdict(split))
            flags |= {"split_file": split_file} if split.train else {"test_share": 0.0}
            flags |= {"resume_from_checkpoint": "latest"} if resumes else {"overwrite_output_dir": True}
            flags |= self.shared_flags | {"output_dir": folder, "skip_damaged": self.skip_damaged}
            run(resolve_plan(method, flags))
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.barrier()  # so that all processes agree on which runs are finished
        return folder

    def _score(self, model: str | Path, column: str, subjects: list[str]) -> Any:
        scoring: dict[str, Any] = self.protocol.scoring | {"band_hz": tuple(self.protocol.scoring["band_hz"])}
        corpus, shared = self.data[column.rpartition(CROSS)[2]].corpus, self.shared_flags
        options: dict[str, Any] = {"workers": shared.get("workers"), "cache_dir": shared.get("cache_dir")}
        estimators, settings = {"": load_estimator(model)}, ScoringSettings(**scoring)
        return evaluate(estimators, corpus, subjects, settings, skip_damaged=self.skip_damaged, **options)[0]

    def _scores_file(self, cell: Cell, seed: int) -> Path:
        """Named after all that its figures depend on, the recordings included."""
        data = [
            [
                self.data[name].path,
                [r.name for r in self.data[name].corpus.recordings],
                _scored_as(self.protocol.datasets[name]),
            ]
            for name in cell.column.split(CROSS)
        ]
        own_seed = None if cell.row.method in CLASSICAL else seed
        scoring = self.protocol.scoring | {"reading": READINGS_IN_NAMES.get(self._reading, self._reading)}
        key = _digest([cell.flags, cell.row.stage, own_seed, data, scoring])
        return self.folder / "scores" / f"{cell.row.method}-{key}.json"


def _scored_as(dataset: Dataset) -> dict[str, Any]:
    """What bears on its scores. Keys of format 2 count only if they are used, so older scores keep their names."""
    return {k: v for k, v in asdict(dataset).items() if k != "departures" and (v or k not in ("test", "groups"))}


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:12]
