"""MCD-rPPG."""

from functools import partial
from pathlib import Path

import numpy as np

from ...utils.text_files import read_text
from ...video.io.sources import Source
from ..recording import Corpus, Recording, Reference
from .listing import VIDEO, Listing, key_of

TAKE = r"([0-9]+)_(FullHDwebcam|USBVideo|IriunWebcam)_(before|after)"
TERMS = "CC BY 4.0. Credit MCD-rPPG (github.com/ksyegorov/mcd_rppg)."


def read_mcd(listing: Listing) -> Corpus:
    """video/<id>_<camera>_<before|after>.avi, with ppg_sync/<the same>.txt"""
    labels, recordings = listing.index(rf"ppg_sync/{TAKE}\.txt"), []
    for path, match in listing.find(rf"{TAKE}{VIDEO}"):
        label = partial(_read_label, labels[key_of(match)]) if key_of(match) in labels else None
        groups = {"camera": match[2], "exercise": match[3].lower()}
        recordings.append(Recording(path.stem, match[1], Source(path), label, groups))
    return Corpus("MCD-rPPG", recordings, TERMS, collection="mcd")


def _read_label(path: Path, frame_times_s: np.ndarray) -> Reference:
    """A row for each frame: the PPG, and then how far in time its sample was from the frame."""
    return Reference.of_frames(np.loadtxt(read_text(path).splitlines(), usecols=0, ndmin=1), frame_times_s)
