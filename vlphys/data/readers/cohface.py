"""COHFACE."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np

from ...utils.text_files import read_text
from ...video.io.listing import VIDEO, Listing
from ...video.io.sources import Source
from ...vitals.reference import Reference
from ..recording import Corpus, Recording


def read_cohface(listing: Listing) -> Corpus:
    """N/N/{data.avi, data.hdf5}"""
    labels, recordings = listing.index(r"([0-9]+)/([0-9])/data\.hdf5"), []
    for path, match in listing.find(rf"([0-9]+)/([0-9])/data{VIDEO}"):
        file = labels.get(match.groups())
        label, groups = (partial(_read_label, file), _light(file)) if file else (None, {})
        breathing = partial(_read_label, file, name="respiration") if file else None
        recordings.append(
            Recording("/".join(match.groups()), match[1], Source(path), label, groups, breathing=breathing)
        )
    lists = listing.index(r"protocols/all/(test|dev)\.txt")
    tested, validated = (
        frozenset(line.partition("/")[0] for line in (read_text(lists[part,]).split() if (part,) in lists else []))
        for part in ("test", "dev")
    )
    return Corpus(
        "COHFACE", recordings, test_subjects=tested, validation_subjects=validated - tested, collection="cohface"
    )


def _light(path: Path) -> dict[str, str]:
    try:
        with h5py.File(path) as file:
            return {"light": np.ravel(file.attrs["illumination"]).astype(str)[0].item()}
    except (OSError, KeyError):
        return {}  # a damaged file is named when its label is read


def _read_label(path: Path, frame_times_s: np.ndarray, name: str = "pulse") -> Reference:
    with h5py.File(path) as file:
        time_s = np.ravel(file["time"]).astype(float)
        return Reference(time_s - time_s[0], np.ravel(file[name]).astype(float) if name in file else np.nan * time_s)
