"""Scoring models on a dataset: whom to score, under which corruptions, and all that is needed to repeat it."""

import csv
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..data.cache import FaceCache, check_recordings, refuse_or_skip
from ..data.recording import Corpus, Recording
from ..data.splits import read_split_file, split_subjects, subjects_of
from ..prediction.estimators import Estimator
from ..utils.errors import VlphysError
from ..utils.files import as_cell, staged
from .corruptions import corrupted
from .metrics import calibration_of, overview, summarise, waveform_scores
from .scoring import ScoredRecording, ScoringSettings, score_recordings

logger = logging.getLogger(__name__)


SCORES_FORMAT = 1
LIBRARIES = ("av", "numpy", "scipy", "torch", "transformers")

AS_RECORDED = "recorded"

NUMBERS = ("time_s", "true_bpm", "bpm", "answered", "snr_db")


@dataclass(frozen=True)
class Evaluation:
    """One model's scored recordings, the JSON object that sums them up, and their scores under each corruption."""

    scored: list[ScoredRecording]
    summary: dict[str, Any]
    corrupted: dict[str, list[ScoredRecording]] = field(default_factory=dict)


def provenance(settings: ScoringSettings, seed: int) -> dict[str, Any]:
    scoring = {name: value for name, value in asdict(settings).items() if name != "with_vitals"}
    scoring["band_hz"] = list(settings.band_hz)
    return {**scoring, "seed": seed, "versions": {"vlphys": __version__} | {name: version(name) for name in LIBRARIES}}


def evaluate(
    estimators: dict[str, Estimator],
    corpus: Corpus,
    subjects: list[str],
    settings: ScoringSettings,
    *,
    seed: int = 0,
    workers: int | None = None,
    skip_damaged: bool = False,
    cache_dir: str | None = None,
    corruptions: Sequence[str] = (),
) -> list[Evaluation]:
    """Every estimator on the same recordings: one that any of them cannot use is left out for all."""
    chosen = set(subjects)
    recordings = [recording for recording in corpus.recordings if recording.subject in chosen]
    skipped = {recording.name: f"{recording.name}: has no label" for recording in recordings if recording.label is None}
    if len(skipped) == len(recordings):
        raise VlphysError(f"{corpus.title}: none of the chosen recordings has a label; `vlphys predict` needs none")
    refuse_or_skip(skipped, skip_damaged)

    results = {}
    warnings: dict[str, list[str]] = {}
    for name, estimator in estimators.items():
        cache, usable = FaceCache(estimator.crop, cache_dir), [r for r in recordings if r.name not in skipped]
        checked = check_recordings(cache, usable, estimator.min_frames, workers, skip_damaged)
        usable = [recording for recording in usable if recording.name not in checked.skipped]
        results[name], problems = score_recordings(usable, cache, estimator, settings)
        refuse_or_skip(problems, skip_damaged)
        skipped |= checked.skipped | problems
        warnings = checked.warnings | warnings
        for recording, warning in ((r.name, warning) for r in results[name] for warning in r.warnings):
            if warning not in warnings.setdefault(recording, []):
                warnings[recording].append(warning)
                logger.warning("Warning: %s: %s", recording, warning)
    if len(skipped) == len(recordings):
        raise VlphysError(f"{corpus.title}: no recording is left to score")

    facts = {"data": corpus.title, **provenance(settings, seed), "skipped": skipped, "warnings": warnings}
    facts["recording_coverage"] = 1 - len(skipped) / len(recordings)
    usable, evaluations = [recording for recording in recordings if recording.name not in skipped], []
    for name, estimator in estimators.items():
        scored = [recording for recording in results[name] if recording.name not in skipped]
        summary = {"format_version": SCORES_FORMAT, "model": name, **summarise(scored, seed), **facts}
        cache = FaceCache(estimator.crop, cache_dir)
        corrupted, conditions = score_corrupted(usable, scored, corruptions, seed, cache, estimator, settings, workers)
        evaluations.append(Evaluation(scored, summary | conditions, corrupted))
    return evaluations


def subjects_to_score(
    corpus: Corpus, estimators: Iterable[Estimator], split: str, split_file: Path | None, seed: int
) -> tuple[list[str], str]:
    """The subjects, and how they were chosen. A model that was trained on this dataset brings its own test subjects."""
    if split == "all":
        return subjects_of(corpus), "everyone"
    if split_file:
        given = read_split_file(split_file, corpus)
        return given.test, given.rule
    own = {tuple(subjects) for estimator in estimators if (subjects := _recorded(estimator, corpus, ["test"]))}
    if len(own) > 1:
        raise VlphysError("the models were tested on different subjects; choose with --split_file or --split all")
    if own:
        return list(own.pop()), "the model's own test subjects"
    usual = split_subjects(corpus, seed)
    return usual.test, usual.rule.replace("--split_seed", "--seed")


def note_who_was_seen(scores: dict[str, Any], estimator: Estimator, corpus: Corpus) -> None:
    """Add `seen_in_training` to a model's scores, and warn if it names anyone."""
    seen = trained_on(estimator, corpus)
    scores["seen_in_training"] = [subject for subject in scores["split"]["people"] if subject in seen]
    if names := ", ".join(scores["seen_in_training"]):
        logger.warning("Warning: %s was trained on the video of %s", scores["model"], names)
    elif "people" in _record(estimator):
        logger.warning("Warning: %s was published without names, so it may have seen these subjects", scores["model"])


def trained_on(estimator: Estimator, corpus: Corpus) -> list[str]:
    """The dataset's subjects whose video the model has seen."""
    parts = ["train", "test"] if _record(estimator).get("trained_on_test_video") else ["train"]
    return _recorded(estimator, corpus, parts)


def _record(estimator: Any) -> dict[str, Any]:
    return getattr(estimator, "record", {})


def _recorded(estimator: Estimator, corpus: Corpus, parts: list[str]) -> list[str]:
    """Those of the dataset's subjects who are in these parts of the model's split."""
    record = _record(estimator)
    names = {name for part in parts for name in record.get("split", {}).get(part, [])}
    # A run on several datasets puts each one's collection or folder before its subjects' names.
    prefixes = [
        source["prefix"]
        for source in record.get("sources", [])
        if source["kind"] == (corpus.collection or corpus.title)
    ]
    return [subject for subject in subjects_of(corpus) if any(prefix + subject in names for prefix in prefixes)]


def score_corrupted(
    recordings: Sequence[Recording],
    as_recorded: Sequence[ScoredRecording],
    corruptions: Sequence[str],
    seed: int,
    cache: FaceCache,
    estimator: Estimator,
    settings: ScoringSettings,
    workers: int | None,
) -> tuple[dict[str, list[ScoredRecording]], dict[str, Any]]:
    """The scores of the corrupted copies by corruption, and the summary's fields that begin with `corruptions`.

    A refused copy still counts, with no estimate in any window. Leaving it out would reward giving up.
    """
    by_corruption, refused = {}, {}
    for kind in corruptions:
        copies = [corrupted(recording, kind, seed) for recording in recordings]
        unreadable = cache.fill(copies, workers)
        usable = [copy for copy in copies if copy.name not in unreadable]
        scored, problems = score_recordings(usable, cache, estimator, replace(settings, with_vitals=False))
        by_name = {recording.name: recording for recording in scored}
        by_corruption[kind] = [by_name.get(r.name) or r.unmeasured(settings.band_hz) for r in as_recorded]
        refused[kind] = unreadable | problems
    return by_corruption, _summarise({AS_RECORDED: list(as_recorded)} | by_corruption, refused) if corruptions else {}


def _summarise(scored: dict[str, list[ScoredRecording]], refused: dict[str, dict[str, str]]) -> dict[str, Any]:
    rows: dict[str, dict[str, Any]] = {
        name: overview(part) | {"window_r": waveform_scores(part)["window_r"], "refused": refused.get(name, {})}
        for name, part in scored.items()
    }
    columns = {name: [row[name] for row in rows.values()] for name in ("mae_bpm", "window_r", "coverage")}
    means = {name: None if None in values else float(np.mean(values)) for name, values in columns.items()}
    everything = [recording for part in scored.values() for recording in part]
    return {"corruptions": rows, "corruptions_mean": means, "corruptions_calibration": calibration_of(everything)}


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
