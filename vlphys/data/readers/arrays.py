"""MMPD and SCAMPS, which keep frames and label together in one MAT file."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat

from ...utils.text_files import read_text
from ...video.io.listing import Listing
from ...video.io.sources import Array
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

FPS = 30.0
MMPD_GROUPS = {"skin_color": "skin_tone", "light": "light", "motion": "motion"}
SCAMPS_BLOCK = 100  # frames read at a time


def read_mmpd(listing: Listing) -> Corpus:
    """subjectN/pN_N.mat"""
    recordings = [
        Recording(
            path.stem,
            f"subject{match[1]}",
            Array(path, FPS, read=_mmpd_frames),
            partial(_mmpd_label, path),
            _mmpd_groups(path),
        )
        for path, match in listing.find(r"p([0-9]+)_[0-9]+\.mat")
    ]
    return Corpus("MMPD", recordings, collection="mmpd")


def _mmpd_frames(path: Path) -> Iterator[np.ndarray]:
    return iter(loadmat(path, variable_names=["video"])["video"])


def _mmpd_label(path: Path, frame_times_s: np.ndarray) -> Reference:
    return Reference.sampled(loadmat(path, variable_names=["GT_ppg"])["GT_ppg"].ravel(), FPS)


def _mmpd_groups(path: Path) -> dict[str, str]:
    try:
        fields = loadmat(path, variable_names=list(MMPD_GROUPS))
    except Exception:  # a damaged file is named when its frames are read
        return {}
    values = {group: fields[name].ravel()[0] for name, group in MMPD_GROUPS.items() if name in fields}
    return {g: v.replace("Watching Videos", "Walking") if isinstance(v, str) else f"{v:g}" for g, v in values.items()}


def read_scamps(listing: Listing) -> Corpus:
    """P000001.mat"""
    recordings = [
        Recording(
            path.stem,
            path.stem,
            Array(path, FPS, read=_scamps_frames),
            partial(_scamps_label, path),
            breathing=partial(_scamps_label, path, name="d_br"),
        )
        for path, _ in listing.find(r"P[0-9]{6}\.mat")
    ]
    # The columns of the official split are not known here, so a row counts by the words in it.
    rows = [
        line.lower() for path, _ in listing.find(r"ScampsTrainTestSplit\.csv") for line in read_text(path).splitlines()
    ]
    by_part = {part: " ".join(row for row in rows if part in row) for part in ("test", "val")}
    tested, validated = (frozenset(r.name for r in recordings if r.name.lower() in text) for text in by_part.values())
    return Corpus("SCAMPS", recordings, test_subjects=tested, validation_subjects=validated, collection="scamps")


def _scamps_frames(path: Path) -> Iterator[np.ndarray]:
    """h5py shows MATLAB's axes backwards: colour, width, height, time."""
    with h5py.File(path) as file:
        frames = file["RawFrames" if "RawFrames" in file else "Xsub"]
        for first in range(0, frames.shape[-1], SCAMPS_BLOCK):
            yield from frames[..., first : first + SCAMPS_BLOCK].T


def _scamps_label(path: Path, frame_times_s: np.ndarray, name: str = "d_ppg") -> Reference:
    with h5py.File(path) as file:
        return Reference.sampled(np.ravel(file.get(name, [])), FPS)
