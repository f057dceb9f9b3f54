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
    corruption: str,
    seed: int,
    cache: FaceCache,
    estimator: Estimator,
    settings: ScoringSettings,
    workers: int | None,
) -> tuple[list[ScoredRecording], dict[str, str]]:
    """The scores of the corrupted copies, and why each that the model refused was refused.

    A refused copy still counts, with no estimate in any window. Leaving it out would reward giving up.
    """
    copies = [corrupted(recording, corruption, seed) for recording in recordings]
    refused = cache.fill(copies, workers)
    usable = [copy for copy in copies if copy.name not in refused]
    scored, problems = score_recordings(usable, cache, estimator, replace(settings, with_vitals=False))
    by_name = {recording.name: recording for recording in scored}
    return [by_name.get(r.name) or r.unmeasured(settings.band_hz) for r in as_recorded], refused | problems


def summarise_conditions(
    scored: dict[str, list[ScoredRecording]], refused: dict[str, dict[str, str]]
) -> dict[str, Any]:
    """The fields that begin with `corruptions`, from the scores by condition."""
    rows: dict[str, dict[str, Any]] = {
        name: overview(part) | {"window_r": waveform_scores(part)["window_r"], "refused": refused.get(name, {})}
        for name, part in scored.items()
    }
    columns = {name: [row[name] for row in rows.values()] for name in ("mae_bpm", "window_r", "coverage")}
    means = {name: None if None in values else float(np.mean(values)) for name, values in columns.items()}
    everything = [recording for part in scored.values() for recording in part]
    return {"corruptions": rows, "corruptions_mean": means, "corruptions_calibration": calibration_of(everything)}
