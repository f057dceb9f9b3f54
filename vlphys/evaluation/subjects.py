"""Whom to score, given what the models were trained on."""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..data.recording import Corpus
from ..data.splits import read_split_file, split_subjects, subjects_of
from ..estimators.base import Estimator
from ..utils.errors import VlphysError

logger = logging.getLogger(__name__)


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
