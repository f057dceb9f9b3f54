"""Scoring a model under corruptions of the recordings that it was scored on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.cache import FaceCache
from ..data.corruptions.video import corrupted
from ..data.recording import Recording
from ..estimators.base import Estimator
from .metrics import calibration_of, overview, waveform_scores
from .scoring import ScoredRecording, ScoringSettings, score_recordings

AS_RECORDED = "recorded"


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
