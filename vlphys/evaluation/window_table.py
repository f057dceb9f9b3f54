"""`windows.csv`: every scored point, for statistics of one's own and for pooling folds."""

import csv
import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from ..utils.files import as_cell, staged
from .evaluate import AS_RECORDED, Evaluation
from .scoring import ScoredRecording

logger = logging.getLogger(__name__)

NUMBERS = ("time_s", "true_bpm", "bpm", "answered", "snr_db")


def write_window_table(
    scored: Sequence[ScoredRecording], path: Path, corrupted: dict[str, list[ScoredRecording]] | None = None
) -> None:
    """With scores under corruptions, a last column names the condition of each row."""
    _write(path, ["corruption"] if corrupted else [], _rows(scored, corrupted))


def write_window_tables(evaluations: Sequence[Evaluation], path: Path) -> None:
    """Several models share one table, with a column `model`. Each also gets its own, as FILE-1, FILE-2, ..."""
    if len(evaluations) == 1:
        write_window_table(evaluations[0].scored, path, evaluations[0].corrupted)
        return
    rows = ([*row, as_cell(e.summary["model"])] for e in evaluations for row in _rows(e.scored, e.corrupted))
    _write(path, ["corruption", "model"] if evaluations[0].corrupted else ["model"], rows)
    for number, evaluation in enumerate(evaluations, start=1):
        write_window_table(evaluation.scored, own := path.with_stem(f"{path.stem}-{number}"), evaluation.corrupted)
        logger.info("Wrote %s, with the rows of %s in %s", own, evaluation.summary["model"], path)


def _rows(scored: Sequence[ScoredRecording], corrupted: dict[str, list[ScoredRecording]] | None) -> Iterator[list[Any]]:
    for condition, recordings in ({AS_RECORDED: scored} | (corrupted or {})).items():
        for recording in recordings:
            names = as_cell(recording.name), as_cell(recording.subject)
            for row in np.column_stack([getattr(recording, name) for name in NUMBERS]).round(4).tolist():
                yield [*names, *row, condition] if corrupted else [*names, *row]


def _write(path: Path, last_columns: list[str], rows: Iterable[list[Any]]) -> None:
    with staged(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(chain([["recording", "subject", *NUMBERS, *last_columns]], rows))


def read_window_table(path: Path) -> list[ScoredRecording]:
    with path.open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    scored = []
    for names, lines in groupby(rows, key=lambda row: row[:2]):
        time_s, true_bpm, bpm, answered, snr_db = np.array([line[2:] for line in lines], dtype=float).T
        name, subject = (text.removeprefix("'") for text in names)
        scored.append(ScoredRecording(name, subject, {}, time_s, true_bpm, bpm, answered > 0, snr_db, {}, (None, None)))
    return scored
