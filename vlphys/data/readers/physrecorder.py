"""RLAP and SUMS. Both were recorded with PhysRecorder, which stamps frames and pulse with one Unix clock."""

from functools import partial
from pathlib import Path

import numpy as np

from ...utils.errors import VlphysError
from ...video.io.sources import Images, Source, Stamps
from ..recording import Corpus, Recording, Reference
from ..tables.clocks import UNIX_SECONDS
from ..tables.table import read_numeric_table
from .listing import VIDEO, Listing, key_of

RLAP_TAKE, SUMS_TAKE = r"(p[0-9]{3})/([RET][0-9])", r"([0-9]{6})/(v[0-9]{2})"
STAMPS = "frames_timestamp.csv"


def read_rlap(listing: Listing) -> Corpus:
    """pNNN/R1/{pictures_ZIP_RAW_RGB/ or video_ZIP_*, BVP.csv, frames_timestamp.csv}"""
    copies = [  # the least compressed one wins
        *listing.find(rf"{RLAP_TAKE}/video_\w*H264{VIDEO}"),
        *listing.find(rf"{RLAP_TAKE}/video_\w*MJPG{VIDEO}"),
        *listing.find(rf"{RLAP_TAKE}/pictures_\w*", listing.image_folders),
    ]
    videos = {key_of(match): path for path, match in copies}
    return Corpus("RLAP", _recordings(listing, RLAP_TAKE, videos), collection="rlap")


def read_sums(listing: Listing) -> Corpus:
    """NNNNNN/vNN/{*_face.avi, BVP.csv, frames_timestamp.csv}"""
    videos = {key_of(match): path for path, match in listing.find(rf"{SUMS_TAKE}/[^/]*face{VIDEO}")}
    return Corpus("SUMS", _recordings(listing, SUMS_TAKE, videos), collection="sums")


def _recordings(listing: Listing, take: str, videos: dict[tuple[str, ...], Path]) -> list[Recording]:
    labels, recordings = listing.index(rf"{take}/BVP\.csv"), []
    for (subject, task), path in videos.items():
        stamps = Stamps(path.with_name(STAMPS), _frame_stamps)
        video = Images(path, stamps=stamps) if path.is_dir() else Source(path, stamps=stamps)
        label = partial(_read_label, labels[subject, task], stamps.path) if (subject, task) in labels else None
        recordings.append(Recording(f"{subject}/{path.parent.name}", subject, video, label, {"task": path.parent.name}))
    return recordings


def _stamped(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The column of Unix times, whatever its name or place, and the others."""
    table = read_numeric_table(path, lambda name: name in ("timestamp", "bvp", "frame"))
    columns = {name: table.numbers(name) for name in table.columns}
    for name, values in columns.items():
        if UNIX_SECONDS[0] < np.nanmedian(values) < UNIX_SECONDS[1]:
            return columns.pop(name), columns
    raise VlphysError(f"{path}: has no column of Unix times")


def _frame_stamps(path: Path) -> np.ndarray:
    return _stamped(path)[0]


def _read_label(path: Path, stamps: Path, frame_times_s: np.ndarray) -> Reference:
    time_s, columns = _stamped(path)
    return Reference(time_s - _frame_stamps(stamps)[0], columns.get("bvp", next(reversed(columns.values()))))
