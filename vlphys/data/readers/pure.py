"""PURE."""

import re
from functools import partial
from pathlib import Path

import numpy as np

from ...utils.errors import VlphysError
from ...utils.files import read_json
from ...video.io.listing import Listing
from ...video.io.sources import Images, Stamps, image_files
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

TASKS = ("still", "talking", "slow translation", "fast translation", "small rotation", "medium rotation", "talking")


def read_pure(listing: Listing) -> Corpus:
    """SS-TT/Image<stamp>.png beside SS-TT.json"""
    labels, recordings = listing.index(r"([0-9]{2})-(0[1-7])\.json"), []
    folders = {match.groups(): path for path, match in listing.find(r"([0-9]{2})-(0[1-7])", listing.image_folders)}
    for key in folders.keys() | (labels.keys() if folders else set()):
        folder = folders.get(key) or labels[key].with_suffix("")
        stamps = Stamps(labels[key], _seconds_of_label) if key in labels else Stamps(folder, _seconds_of_names)
        label = partial(_read_label, labels[key]) if key in labels else None
        groups = {"motion": TASKS[int(key[1]) - 1]}
        recordings.append(Recording("-".join(key), key[0], Images(folder, stamps=stamps), label, groups))
    return Corpus("PURE", recordings, test_subjects=frozenset({"02", "03", "10"}), collection="pure")


def _nanoseconds_of_names(folder: Path) -> list[int]:
    numbers = [re.search(r"[0-9]{16,}", path.name) for path in image_files(folder)]
    if not all(numbers):
        raise VlphysError(f"{folder}: its images' names hold no time stamps, and no JSON file lists them all")
    return [int(number[0]) for number in numbers if number]


def _frame_nanoseconds(label: Path) -> list[int]:
    """The label's stamps; if frames are missing from the folder, only their names can tell which."""
    stamps = [entry["Timestamp"] for entry in read_json(label).get("/Image", [])]
    folder = label.with_suffix("")
    return stamps if len(stamps) == len(image_files(folder)) else _nanoseconds_of_names(folder)


def _seconds(nanoseconds: list[int], origin: int) -> np.ndarray:
    return np.array([stamp - origin for stamp in nanoseconds]) / 1e9  # as integers first: a float would lose digits


def _seconds_of_names(folder: Path) -> np.ndarray:
    stamps = _nanoseconds_of_names(folder)
    return _seconds(stamps, stamps[0])


def _seconds_of_label(label: Path) -> np.ndarray:
    stamps = _frame_nanoseconds(label)
    return _seconds(stamps, stamps[0])


def _read_label(path: Path, frame_times_s: np.ndarray) -> Reference:
    samples = read_json(path)["/FullPackage"]
    time_s = _seconds([sample["Timestamp"] for sample in samples], _frame_nanoseconds(path)[0])
    ppg, rates = (
        np.array([s["Value"].get(name, np.nan) for s in samples], float) for name in ("waveform", "pulseRate")
    )
    return Reference(time_s, ppg, "ppg", Reference(time_s, rates, "rate"))
