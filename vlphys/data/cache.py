"""Face crops, extracted once and kept as `datasets` folders, and the check of which recordings can be used."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import datasets
import numpy as np
import pyarrow as pa
from filelock import FileLock
from tqdm import tqdm

from ..utils.errors import VlphysError
from ..utils.files import read_json, staged, write_json
from ..utils.parallel import in_processes
from ..video.extraction import Face, long_segments, try_extract_face
from ..video.io.sources import Source
from ..video.segments import Segment
from ..video.views.settings import CropSettings
from .recording import Recording

logger = logging.getLogger(__name__)


CACHE_FORMAT = 1  # part of every key: raise it when an older entry can no longer be read
MOTION_FILE = "motion.npy"  # the first release wrote none

SERIOUS_DAMAGE = r"cut off|damaged: (?![12] )"  # some datasets end each video with a broken frame


def cache_root() -> Path:
    return Path(os.environ.get("VLPHYS_CACHE") or Path(datasets.config.HF_DATASETS_CACHE) / "vlphys")


def _extract(settings: CropSettings, folder: Path, video: Source) -> Face | str:
    """A worker of a cluster has another working directory."""
    return try_extract_face(video if Path.cwd() == folder else replace(video, path=folder / video.path), settings)


class FaceCache:
    """Entries are keyed by a video's path, size and time of change, and appear whole or not at all."""

    def __init__(self, settings: CropSettings, root: str | Path | None = None) -> None:
        self.settings = settings
        self.root = Path(root) if root else cache_root()

    def fill(self, recordings: Sequence[Recording], workers: int | None = None) -> dict[str, str]:
        """Extract what is missing, and return the error of each recording that failed, by name.

        Processes that share the cache take turns, so the first does the work and the rest find it done.
        """
        self.root.mkdir(parents=True, exist_ok=True)
        errors = {}
        with FileLock(self.root / "fill.lock"):
            pending = {r.video: r for r in recordings if not self._holds(r.video)}
            if pending:
                logger.info("Extracting %d of %d videos into %s", len(pending), len(recordings), self.root)
                results = in_processes(partial(_extract, self.settings, Path.cwd()), list(pending), workers)
                for video, result in tqdm(results, "Tracking faces", len(pending), unit="video"):
                    if not isinstance(result, Face):
                        errors[video] = result
                    elif not self._holds(video):  # two paths may lead to one file
                        self._store(video, result)
        return {recording.name: errors[recording.video] for recording in recordings if recording.video in errors}

    def load(self, video: Source) -> Face:
        """The cached face. Its crops are mapped from disk, not read."""
        entry, shape = self._entry(video), (-1, *self.settings.kind.sampled_shape)
        try:
            table, facts = datasets.Dataset.load_from_disk(str(entry)).data, read_json(entry / "video.json")
            motion = np.load(entry / MOTION_FILE) if (entry / MOTION_FILE).is_file() else None
        except (OSError, ValueError, IndexError) as error:
            raise VlphysError(f"{video}: its cache entry is damaged; delete {entry} and run again") from error
        segments = [
            Segment(start.as_py(), crops.values.to_numpy().reshape(shape))
            for start, crops in zip(table["start"], table["crops"], strict=True)
            if start.as_py() >= 0
        ]
        times_s, warnings = np.array(facts["frame_times_s"]), tuple(facts["warnings"])
        return Face(segments, times_s, warnings, motion=motion, crop=self.settings, is_patch=video.roi is not None)

    def _holds(self, video: Source) -> bool:
        try:
            return self._entry(video).is_dir()
        except OSError:  # a missing file is named when it is extracted
            return False

    def _entry(self, video: Source) -> Path:
        # Settings at their default are left out, so that a new setting leaves the keys of old entries alone.
        settings = {k: v for k, v in asdict(self.settings).items() if k == "size" or v != getattr(CropSettings, k)}
        key = [CACHE_FORMAT, *video.identity(), settings, *([video.roi] if video.roi else [])]
        return self.root / hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]

    def _store(self, video: Source, face: Face) -> None:
        # `datasets` cannot reopen a folder without rows, so a row that starts at -1 stands in for none.
        segments = face.segments or [Segment(-1, np.zeros(0, np.float32))]
        crops = [pa.LargeListArray.from_arrays([0, s.crops.size], pa.array(s.crops.ravel())) for s in segments]
        table = pa.table({"start": [segment.start for segment in segments], "crops": pa.chunked_array(crops)})
        entry = self._entry(video)
        datasets.disable_progress_bars()
        with staged(entry) as scratch:
            datasets.Dataset(table, fingerprint=entry.name).save_to_disk(str(scratch), num_shards=1)
            if face.motion is not None:
                np.save(scratch / MOTION_FILE, face.motion)
            write_json(
                scratch / "video.json", {"frame_times_s": face.frame_times_s.tolist(), "warnings": face.warnings}
            )


@dataclass
class Checked:
    """By recording: the `samples` in long enough segments, why it was `skipped`, and its `warnings`."""

    samples: dict[str, int] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)


def check_recordings(
    cache: FaceCache, recordings: Sequence[Recording], min_frames: int, workers: int | None, skip_damaged: bool
) -> Checked:
    """Fill the cache, and stop at damaged recordings unless they may be skipped."""
    checked = Checked(skipped=cache.fill(recordings, workers))
    for recording in [r for r in recordings if r.name not in checked.skipped]:
        face = cache.load(recording.video)
        if damage := [warning for warning in face.warnings if re.match(SERIOUS_DAMAGE, warning)]:
            checked.skipped[recording.name] = f"{recording.video}: {damage[0]}"
            continue
        for warning in face.warnings:
            logger.warning("Warning: %s: %s", recording.video, warning)
            checked.warnings.setdefault(recording.name, []).append(warning)
        try:
            checked.samples[recording.name] = sum(map(len, long_segments(face, min_frames, recording.video)))
        except VlphysError as error:
            checked.skipped[recording.name] = str(error)
    refuse_or_skip(checked.skipped, skip_damaged)
    return checked


def refuse_or_skip(problems: dict[str, str], skip_damaged: bool) -> None:
    if problems and not skip_damaged:
        raise VlphysError(f"{' | '.join(problems.values())} | or leave them out with --skip_damaged")
    for problem in problems.values():
        logger.warning("Skipped %s", problem)
