"""`windows.csv`: every scored point, for statistics of one's own and for pooling folds."""

import csv
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from ..utils.files import as_cell, staged
from .robustness import AS_RECORDED
from .scoring import ScoredRecording

NUMBERS = ("time_s", "true_bpm", "bpm", "answered", "snr_db")


def write_windows(
    scored: Sequence[ScoredRecording], path: Path, corrupted: dict[str, list[ScoredRecording]] | None = None
) -> None:
    """With scores under corruptions, a last column names the condition of each row."""
    with staged(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["recording", "subject", *NUMBERS, *["corruption"] * bool(corrupted)])
        for condition, recordings in ({AS_RECORDED: scored} | (corrupted or {})).items():
            for recording in recordings:
                names = as_cell(recording.name), as_cell(recording.subject)
                rows = np.column_stack([getattr(recording, name) for name in NUMBERS]).round(4).tolist()
                writer.writerows([*names, *row, *[condition] * bool(corrupted)] for row in rows)


def read_windows(path: Path) -> list[ScoredRecording]:
    with path.open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    scored = []
    for names, lines in groupby(rows, key=lambda row: row[:2]):
        time_s, true_bpm, bpm, answered, snr_db = np.array([line[2:] for line in lines], dtype=float).T
        name, subject = (text.removeprefix("'") for text in names)
        scored.append(ScoredRecording(name, subject, {}, time_s, true_bpm, bpm, answered > 0, snr_db, {}, (None, None)))
    return scored
