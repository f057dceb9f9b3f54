"""What a dataset holds, and what is wrong with it."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np

from ..utils.errors import VlphysError
from ..utils.files import staged
from ..video.crops import CropSettings
from ..video.framing import SKIN
from ..video.overlay import regions_on_face
from ..video.track import FaceTracker
from ..vitals.filters import SAMPLE_RATE_HZ
from .cache import FaceCache
from .recording import Corpus, Recording
from .splits import people_of

LOW_COVERAGE = 0.9
MOST_PICTURES, PICTURES_IN_A_ROW = 18, 6


def inspect_corpus(corpus: Corpus, workers: int | None = None, cache_dir: str | None = None) -> dict[str, Any]:
    """Track every recording, which fills the cache, and read every label."""
    cache = FaceCache(CropSettings(), cache_dir)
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
        try:
            if recording.label is not None:
                time_s = recording.read_reference(face.frame_times_s).time_s
                shared_s = min(time_s[-1], duration_s) - max(time_s[0], 0)
                if shared_s < LOW_COVERAGE * duration_s - 1:
                    problems.append(f"the label covers {shared_s:.1f} of the video's {duration_s:.1f} s")
        except VlphysError as error:
            damaged_labels[recording.name] = str(error)
        warnings |= {recording.name: problems} if problems else {}
    spread = np.percentile(frame_rates, [0, 50, 100]).round(2).tolist() if frame_rates else [None] * 3
    return {
        "data": corpus.title,
        "people": len(people_of(corpus)),
        "recordings": len(corpus.recordings),
        "hours": sum(seconds) / 3600,
        "frame_rate_fps": dict(zip(("lowest", "median", "highest"), spread, strict=True)),
        "face_coverage": sum(face_seconds) / sum(seconds) if seconds else None,
        "missing_labels": [recording.name for recording in corpus.recordings if recording.label is None],
        "damaged_labels": damaged_labels,
        "damaged_videos": damaged,
        "warnings": warnings,
        "notes": list(corpus.notes),
    }


def draw_regions(recordings: list[Recording], path: Path) -> int:
    """Write a sheet of faces under their grid of regions, one for each person who may be shown. Gives their number."""
    if not cv2.haveImageWriter(str(path)):
        raise VlphysError(f"{path}: not a picture format; end the name in .png or .jpg")
    people = list({r.subject: r for r in reversed(recordings) if r.may_show_face}.values())[::-1]
    tiles = [_tile(recording) for recording in people[:MOST_PICTURES]]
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
    return regions_on_face(frame, pose @ SKIN, recording.name[-24:])
