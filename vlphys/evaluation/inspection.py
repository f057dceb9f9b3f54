"""What a dataset holds, and what is wrong with it."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ..data.cache import FaceCache
from ..data.recording import Corpus, Recording
from ..data.splits import subjects_of
from ..measuring import load_estimator
from ..prediction.estimators import Estimator, estimate_face
from ..signal.filters import SAMPLE_RATE_HZ
from ..utils.errors import VlphysError, counted
from ..utils.files import staged
from ..video.extraction import Face
from ..video.face.track import FaceTracker
from ..video.views.context import SKIN_AREA
from ..video.views.settings import CONTEXT_VIEW, regions_on_face
from ..vitals.reference import Reference
from ..vitals.waveform import Waveform
from .label_checks import (
    MIN_CORRELATION,
    NOTABLE_RATE_ERROR_BPM,
    align,
    bad_spans_s,
    device_rate_error_bpm,
    dropped_frames,
)

NOTABLE_LAG_S, NOTABLE_DRIFT_S = 0.3, 0.2
LOW_COVERAGE = 0.9
MAX_PICTURES, PICTURES_IN_A_ROW = 18, 6


def inspect_corpus(corpus: Corpus, workers: int | None = None, cache_dir: str | None = None) -> dict[str, Any]:
    """Track every recording, which fills the cache, and check every label against the bundled model's pulse."""
    estimator, checks = load_estimator(None), {}
    cache = FaceCache(estimator.crop, cache_dir)
    damaged = cache.fill(corpus.recordings, workers)
    seconds, frame_rates, face_seconds, damaged_labels = [], [], [], {}
    warnings: dict[str, list[str]] = {}
    for recording in [r for r in corpus.recordings if r.name not in damaged]:
        face = cache.load(recording.video)
        duration_s, problems = max(face.duration_s, 1e-9), list(face.warnings)
        seconds.append(duration_s)
        frame_rates.append((len(face.frame_times_s) - 1) / duration_s)
        face_seconds.append(min(duration_s, sum(map(len, face.segments)) / SAMPLE_RATE_HZ))
        if face_seconds[-1] < LOW_COVERAGE * duration_s:
            problems.append(f"the face is seen in {face_seconds[-1] / duration_s:.0%} of the video")
        checks[recording.name] = {"dropped_frames": dropped_frames(face.frame_times_s)}
        try:
            if recording.label is not None:
                reference = recording.read_reference(face.frame_times_s)
                checks[recording.name] |= _check_label(reference, face, estimator)
                time_s = reference.time_s
                shared_s = min(time_s[-1], duration_s) - max(time_s[0], 0)
                if shared_s < LOW_COVERAGE * duration_s - 1:
                    problems.append(f"the label covers {shared_s:.1f} of the video's {duration_s:.1f} s")
        except VlphysError as error:
            damaged_labels[recording.name] = str(error)
        problems += _in_words(checks[recording.name], duration_s)
        warnings |= {recording.name: problems} if problems else {}
    spread = np.percentile(frame_rates, [0, 50, 100]).round(2).tolist() if frame_rates else [None] * 3
    return {
        "data": corpus.title,
        "people": len(subjects_of(corpus)),
        "recordings": len(corpus.recordings),
        "hours": sum(seconds) / 3600,
        "frame_rate_fps": dict(zip(("lowest", "median", "highest"), spread, strict=True)),
        "face_coverage": sum(face_seconds) / sum(seconds) if seconds else None,
        "missing_labels": [recording.name for recording in corpus.recordings if recording.label is None],
        "damaged_labels": damaged_labels,
        "damaged_videos": damaged,
        "warnings": warnings,
        "checks": checks,
        "notes": list(corpus.notes),
    }


def _check_label(reference: Reference, face: Face, estimator: Estimator) -> dict[str, Any]:
    """Lag and drift are None where the video's pulse is too unclear to tell, or the label has no waveform."""
    found: dict[str, Any] = {"lag_s": None, "drift_percent": None, "correlation": None, "inverted": None}
    if reference.kind != "rate" and any(len(segment) >= estimator.min_frames for segment in face.bridged_segments):
        waveform = estimate_face(estimator, face, "")
        assert isinstance(waveform, Waveform)
        match = align(waveform, reference.as_pulse())
        found["correlation"] = round(match.correlation, 2)
        if match.correlation >= MIN_CORRELATION:
            found |= {
                "lag_s": round(match.lag_s, 2),
                "drift_percent": round(100 * match.drift, 2),
                "inverted": match.sign < 0,
            }
    error = device_rate_error_bpm(reference)
    return found | {"device_rate_error_bpm": error and round(error, 1), "bad_reference_s": bad_spans_s(reference)}


def _in_words(check: dict[str, Any], duration_s: float) -> list[str]:
    lag_s, drift, error = (check.get(name) or 0 for name in ("lag_s", "drift_percent", "device_rate_error_bpm"))
    bad = check.get("bad_reference_s") or [(0, 0)]
    findings = {
        f"{counted(check['dropped_frames'], 'frame')} dropped": check["dropped_frames"],
        f"the label {'lags' if lag_s > 0 else 'leads'} the video by {abs(lag_s):.2f} s": abs(lag_s) > NOTABLE_LAG_S,
        f"the label's clock drifts by {drift:+.2f}% against the video's": abs(drift) / 100 * duration_s
        > NOTABLE_DRIFT_S,
        "the label's pulse matches the video's at no lag": (check.get("correlation") or 1) < MIN_CORRELATION,
        f"the device's rate is {error:+.0f} bpm off that of its own waveform": abs(error) > NOTABLE_RATE_ERROR_BPM,
        f"the reference is bad for {sum(b - a for a, b in bad):.0f} s, first at {bad[0][0]:.0f} s": bad[0][1],
    }
    return [words for words, holds in findings.items() if holds]


def write_region_sheet(recordings: list[Recording], path: Path) -> int:
    """Write a sheet of faces under their grid of regions, one for each subject who may be shown. Gives their number."""
    if not cv2.haveImageWriter(str(path)):
        raise VlphysError(f"{path}: not a picture format; end the name in .png or .jpg")
    subjects = list({r.subject: r for r in reversed(recordings) if r.may_show_face}.values())[::-1]
    tiles = [_tile(recording) for recording in subjects[:MAX_PICTURES]]
    if tiles:
        columns = min(len(tiles), PICTURES_IN_A_ROW)
        padded = tiles + [np.zeros_like(tiles[0])] * (-len(tiles) % columns)
        sheet = np.vstack([np.hstack(padded[first : first + columns]) for first in range(0, len(padded), columns)])
        with staged(path) as scratch:
            scratch.write_bytes(cv2.imencode(path.suffix, sheet[..., ::-1])[1].tobytes())
    return len(tiles)


def _tile(recording: Recording) -> np.ndarray:
    tracker = FaceTracker()
    frame, pose = next((f, p) for time_s, f in recording.video.frames([]) if (p := tracker.update(time_s, f)))
    return regions_on_face(frame, pose @ SKIN_AREA, CONTEXT_VIEW, recording.name[-24:])
