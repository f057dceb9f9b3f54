"""Scoring models on a dataset, with all that is needed to repeat it."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from typing import Any

from .. import __version__
from ..data.cache import FaceCache
from ..data.checking import check_recordings, refuse_or_skip
from ..data.recording import Corpus
from ..estimators.base import Estimator
from ..utils.errors import VlphysError
from .metrics import summarise
from .robustness import score_corrupted
from .scoring import ScoredRecording, ScoringSettings, score_recordings

logger = logging.getLogger(__name__)

SCORES_FORMAT = 1
LIBRARIES = ("av", "numpy", "scipy", "torch", "transformers")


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
