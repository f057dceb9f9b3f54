"""iBVP."""

from functools import partial
from pathlib import Path

import numpy as np

from ...tables.table import plain_name
from ...utils.text_files import read_text
from ...video.io.listing import Listing, key_of
from ...video.io.sources import Images
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

FPS, POOR_QUALITY = 30.0, 0.3
TASKS = {"a": "rest", "b": "easy arithmetic", "c": "hard arithmetic", "d": "head movement"}
NEVER_SHOWN = ("p08", "p10", "p13", "p16", "p29", "p31", "p33")


def read_ibvp(listing: Listing) -> Corpus:
    """pNN_a/{pNN_a_rgb/*.bmp, pNN_a_bvp.csv}"""
    labels, recordings = listing.index(r"(p[0-9]+)_([a-d])_bvp\.csv"), []
    for path, match in listing.find(r"(p[0-9]+)_([a-d])_rgb", listing.image_folders):
        subject, task = key = key_of(match)
        label = partial(_read_label, labels[key]) if key in labels else None
        shown = subject not in NEVER_SHOWN and "confidential" not in str(path).lower()
        recordings.append(Recording("_".join(key), subject, Images(path, FPS), label, {"task": TASKS[task]}, shown))
    subjects = sorted({recording.subject for recording in recordings})
    return Corpus("iBVP", recordings, test_subjects=frozenset(subjects[int(0.6 * len(subjects)) :]), collection="ibvp")


def _read_label(path: Path, frame_times_s: np.ndarray) -> Reference:
    """The columns BVP and SQ2, or the first and the fourth if the names differ. Poor samples become gaps."""
    header, *rows = read_text(path).splitlines()
    names, cells = [plain_name(cell) for cell in header.split(",")], [row.split(",") for row in rows if row.strip()]

    def column(name: str, place: int) -> np.ndarray:
        place = names.index(name) if name in names else place
        return np.array([row[place] or "nan" if place < len(row) else "nan" for row in cells], float)

    return Reference.sampled(np.where(column("sq2", 3) <= POOR_QUALITY, np.nan, column("bvp", 0)), FPS)
