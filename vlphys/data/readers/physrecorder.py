"""RLAP and SUMS. Both were recorded with PhysRecorder, which stamps frames and pulse with one Unix clock."""

from functools import partial
from pathlib import Path

import numpy as np

from ...tables.clocks import UNIX_SECONDS
from ...tables.table import read_numeric_table
from ...utils.errors import VlphysError
from ...video.io.listing import VIDEO, Listing, key_of
from ...video.io.sources import Images, Source, Stamps
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

RLAP_TAKE, SUMS_TAKE = r"(p[0-9]{3})_?/([RET][0-9])", r"([0-9]{6})/(v[0-9]{2})"
STAMPS = "frames_timestamp.csv"
# From the authors' nutrition label and datasheet. The first fold validates and the last one tests.
RLAP_FOLDS = (
    (5, 7, 17, 26, 28, 30),
    (4, 6, 9, 20, 21, 33, 44, 46, 50, 53, 57),
    (2, 10, 13, 14, 15, 27, 32, 36, 43, 45, 48, 52, 55, 56),
    (3, 11, 18, 23, 24, 31, 35, 38, 40, 42, 49, 58),
    (1, 8, 12, 16, 19, 22, 25, 34, 37, 39, 41, 47, 51, 54),
)
RLAP_IN_NO_FOLD = ("p009/t3", "p029/", "p033/t3", "p046/t2")  # they lack too many frames or samples


def read_rlap(listing: Listing) -> Corpus:
    """pNNN/R1/{pictures_ZIP_RAW_RGB/ or video_ZIP_*, BVP.csv, frames_timestamp.csv}"""
    copies = [  # the least compressed one wins
        *listing.find(rf"{RLAP_TAKE}/video_\w*H264{VIDEO}"),
        *listing.find(rf"{RLAP_TAKE}/video_\w*MJPG{VIDEO}"),
        *listing.find(rf"{RLAP_TAKE}/pictures_\w*", listing.image_folders),
    ]
    videos = {key_of(match): path for path, match in copies}
    recordings = _recordings(listing, RLAP_TAKE, videos)
    folds = tuple(frozenset(f"p{number:03}" for number in fold) for fold in RLAP_FOLDS)
    return Corpus(
        "RLAP",
        recordings,
        test_subjects=folds[-1],
        validation_subjects=folds[0],
        folds=folds,
        collection="rlap",
        outside_usual_split=frozenset(r.name for r in recordings if r.name.lower().startswith(RLAP_IN_NO_FOLD)),
    )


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
