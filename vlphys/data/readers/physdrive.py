"""PhysDrive, as released and in rPPG-Toolbox's form."""

from functools import partial
from pathlib import Path

import numpy as np

from ...video.io.listing import VIDEO, Listing, key_of
from ...video.io.sources import Images, Source
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

TAKE = r"([ABC][MF][ZHWY][0-9]+)/([ABC][ST0-9])"
LIGHTS = {"z": "noon", "h": "dusk", "w": "night", "y": "rain"}
ROADS = {"a": "flat and free", "b": "flat and congested", "c": "bumpy and congested"}
FPS = 30.0


def read_physdrive(listing: Listing) -> Corpus:
    """AMH1/AS/{RGB.mp4 or Align/*.png, Label/BVP.mat}"""
    videos: dict[tuple[str, ...], Source] = {
        key_of(match): Images(path, FPS) for path, match in listing.find(rf"{TAKE}/Align", listing.image_folders)
    }
    videos |= {key_of(match): Source(path) for path, match in listing.find(rf"{TAKE}/RGB{VIDEO}")}
    pulses, breaths = (listing.index(rf"{TAKE}/Label/{name}\.mat") for name in ("BVP", "RESP"))
    recordings = []
    for key, video in videos.items():
        subject, session = key
        label = partial(_read_stretched, pulses[key]) if key in pulses else None
        breathing = partial(_read_stretched, breaths[key]) if key in breaths else None
        groups = {"light": LIGHTS[subject[2]], "road": ROADS[session[0]], "vehicle": subject[0].upper()}
        recordings.append(Recording("/".join(key).upper(), subject.upper(), video, label, groups, breathing=breathing))
    return Corpus("PhysDrive", recordings, "For academic use; commercial use is banned.", collection="physdrive")


def _read_stretched(path: Path, frame_times_s: np.ndarray) -> Reference:
    """The label has no clock, and spans the video."""
    from scipy.io import loadmat

    variables = {name.upper(): values for name, values in loadmat(path).items() if not name.startswith("__")}
    values = np.ravel(variables.get(path.stem.upper(), next(iter(variables.values())))).astype(float)
    return Reference(np.linspace(0, frame_times_s[-1], len(values)), values)
