"""Filling a cell: a run for each fold, and their test subjects scored together. Whatever is finished is kept."""

import hashlib
import json
import logging
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ..data.splits import Split, fold_split, for_the_usual_split, split_subjects, subjects_of
from ..evaluation.evaluate import SCORES_FORMAT, evaluate
from ..evaluation.metrics import summarise
from ..evaluation.scoring import ScoredRecording, ScoringSettings
from ..pipelines.loading import load_estimator
from ..signal.classical import CLASSICAL
from ..training.plan import resolve_plan
from ..training.run import run
from ..training.run_folder import STAGES, WHOLE_MARK
from ..utils.files import read_json, write_json
from .cells import Cell, GivenData
from .protocols import CROSS, Dataset, Protocol

logger = logging.getLogger(__name__)

SPLIT_SEED = 0
# Scores by a paper's intervals keep their earlier names, and no score by a spectral line is taken for a count.
READINGS_IN_NAMES = {"intervals": "beats", "beats": "counted beats"}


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
