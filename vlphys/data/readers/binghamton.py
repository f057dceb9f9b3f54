"""BP4D+, MMSE-HR and V4V. They draw on one collection, so a name such as F001 is one subject in all three."""

import re
import zipfile
from functools import partial
from pathlib import Path, PurePosixPath

import numpy as np

from ...tables.signals import read_sampled
from ...utils.text_files import read_text
from ...video.io.listing import VIDEO, Listing, key_of
from ...video.io.sources import Images, Source, is_image
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

TASK = r"([FM][0-9]{3})/(T[0-9]+)"
FPS, SENSOR_HZ = 25.0, 1000.0
COLLECTION = "binghamton"
MMSE_FOLDERS = re.compile(r"first 10 subjects|T10_T11_30", re.IGNORECASE)


def read_bp4d(listing: Listing) -> Corpus:
    """2D+3D/F001.zip or F001/T1/*.jpg, with Physiology/F001/T1/BP_mmHg.txt"""
    return Corpus(
        "BP4D+", [r for r in _frame_recordings(listing) if not MMSE_FOLDERS.search(str(r.video))], collection=COLLECTION
    )


def read_mmse(listing: Listing) -> Corpus:
    """'first 10 subjects 2D' and T10_T11_30Subjects, laid out as BP4D+"""
    return Corpus(
        "MMSE-HR", [r for r in _frame_recordings(listing) if MMSE_FOLDERS.search(str(r.video))], collection=COLLECTION
    )


def _frame_recordings(listing: Listing) -> list[Recording]:
    videos: dict[tuple[str, ...], Source] = {}
    for archive, _ in listing.find(r"(?<!Thermal/)[FM][0-9]{3}\.zip"):
        videos |= _archived_tasks(archive)
    videos |= {key_of(m): Images(path, FPS) for path, m in listing.find(rf"(?<!Thermal/){TASK}", listing.image_folders)}
    names = ("BP_mmHg", "Pulse Rate_BPM", "Resp_Volts")
    pressures, rates, breaths = (listing.index(rf"{TASK}/{name}\.txt") for name in names)
    recordings = []
    for key, video in videos.items():
        label = partial(read_sampled, pressures[key], SENSOR_HZ, "pressure") if key in pressures else None
        label = label or (partial(read_sampled, rates[key], SENSOR_HZ, "rate") if key in rates else None)
        subject, task = (part.upper() for part in key)
        breathing = partial(read_sampled, breaths[key], SENSOR_HZ, "ppg") if key in breaths else None
        recordings.append(Recording(f"{subject}_{task}", subject, video, label, {"task": task}, breathing=breathing))
    return recordings


def _archived_tasks(archive: Path) -> dict[tuple[str, ...], Source]:
    try:
        with zipfile.ZipFile(archive) as opened:
            folders = {PurePosixPath(name).parent for name in opened.namelist() if is_image(name)}
    except (OSError, zipfile.BadZipFile):
        return {(archive.stem.lower(), "all"): Images(archive, FPS, inside="")}  # so that it is named as damaged
    tasks = [folder for folder in folders if re.fullmatch(r"T[0-9]+", folder.name) and "__MACOSX" not in folder.parts]
    return {(archive.stem.lower(), task.name.lower()): Images(archive, FPS, inside=str(task)) for task in tasks}


def read_v4v(listing: Listing) -> Corpus:
    """Videos/{train, valid, test}/F001_T1.mkv, with F001-T1-BP.txt or lines of 'F001_T1.mkv, HR, ...'"""
    if not any(listing.find(r"[FM][0-9]{3}_T[0-9]+\.mkv|(?:validation|test)_set_gt_release\.txt")):
        return Corpus("V4V", [])
    videos = [path for path, _ in listing.find(rf"[^/]+{VIDEO}")]
    pressures: dict[str, Path] = {}
    rates: dict[str, Path] = {}
    for path, _ in listing.find(r"[^/]+\.txt"):
        with path.open("rb") as file:
            holds_rates = b".mkv" in file.read(100)
        if holds_rates:
            rates |= dict.fromkeys(re.findall(r"^\s*(\S+)\.mkv\s*,\s*HR", read_text(path), re.MULTILINE), path)
        else:
            pressures[path.stem.removesuffix("-BP").replace("-", "_")] = path

    recordings = []
    parts: dict[str, set[str]] = {"test": set(), "valid": set()}
    for video in videos:
        stem, subject = video.stem, video.stem.partition("_")[0]
        label = partial(read_sampled, pressures[stem], SENSOR_HZ, "pressure") if stem in pressures else None
        label = label or (partial(_read_frame_rates, rates[stem], stem) if stem in rates else None)
        breathing = partial(_read_frame_rates, rates[stem], stem, row="RR") if stem in rates else None
        recordings.append(Recording(stem, subject, Source(video), label, breathing=breathing))
        for part, subjects in parts.items():
            subjects.update([subject] if video.parent.name.lower().startswith(part) else [])
    tested, validated = frozenset(parts["test"]), frozenset(parts["valid"])
    return Corpus("V4V", recordings, test_subjects=tested, validation_subjects=validated, collection=COLLECTION)


def _read_frame_rates(path: Path, stem: str, frame_times_s: np.ndarray, row: str = "HR") -> Reference:
    found = re.findall(rf"^\s*{re.escape(stem)}\.mkv\s*,\s*{row}\s*,(.*)", read_text(path), re.MULTILINE)
    return Reference.of_frames(np.array(found[0].strip(", ").split(",") if found else [], float), frame_times_s, "rate")
