"""MCD-rPPG."""

from functools import partial
from pathlib import Path

import numpy as np

from ...tables.clocks import find_clock, names_a_clock
from ...tables.table import read_numeric_table
from ...utils.errors import VlphysError
from ...utils.text_files import read_text
from ...video.io.listing import VIDEO, Listing, key_of
from ...video.io.sources import Source, Stamps
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

TAKE = r"([0-9]+)_(FullHDwebcam|USBVideo|IriunWebcam)_(before|after)"
TERMS = "CC BY 4.0. Credit MCD-rPPG (github.com/ksyegorov/mcd_rppg)."


def read_mcd(listing: Listing) -> Corpus:
    """video/<id>_<camera>_<before|after>.avi, with ppg_sync/<the same>.txt and meta/<the same>.txt"""
    labels, recordings = listing.index(rf"ppg_sync/{TAKE}\.txt"), []
    clocks = listing.index(rf"meta/{TAKE}\.txt")
    for path, match in listing.find(rf"{TAKE}{VIDEO}"):
        label = partial(_read_label, labels[key_of(match)]) if key_of(match) in labels else None
        groups = {"camera": match[2], "exercise": match[3].lower()}
        stamps = Stamps(clocks[key_of(match)], _frame_times) if key_of(match) in clocks else None
        recordings.append(Recording(path.stem, match[1], Source(path, stamps=stamps), label, groups))
    return Corpus("MCD-rPPG", recordings, TERMS, collection="mcd")


def _frame_times(path: Path) -> np.ndarray:
    """A row for each frame, with its number and its time. It may list more frames than the video has."""
    if (clock := find_clock(read_numeric_table(path, names_a_clock), is_waveform=True)) is None:
        raise VlphysError(f"{path}: has no column with the frames' times")
    return clock.time_s


def _read_label(path: Path, frame_times_s: np.ndarray) -> Reference:
    """A row for each frame: the PPG, and then how far in time its sample was from the frame."""
    return Reference.of_frames(np.loadtxt(read_text(path).splitlines(), usecols=0, ndmin=1), frame_times_s)
