"""UBFC-rPPG, both parts, and UBFC-Phys."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ...tables.signals import read_sampled
from ...tables.table import Table
from ...utils.errors import VlphysError
from ...utils.text_files import read_text
from ...video.io.listing import VIDEO, Listing, key_of
from ...video.io.sources import Source
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

LABEL_FILE = "ground_truth.txt"
GENERATED_MARK = "generated.json"
TEST_SUBJECTS = frozenset(f"subject{number}" for number in range(38, 50))
FIRST_PART = r"[0-9]+-gt|after-exercise"  # DATASET_1, which has no usual split
NEVER_SHOWN = ("subject21", "subject27")
ONE_PERSON = dict.fromkeys(("8-gt", "10-gt", "after-exercise"), "subject42")  # reported of the two parts
TERMS = "For research use. Cite Bobbia, Macwan, Benezeth, Mansouri and Dubois, Pattern Recognition Letters, 2019."
PHYS_TASKS = {"1": "rest", "2": "speech", "3": "arithmetic"}


def read_ubfc(listing: Listing) -> Corpus:
    """subjectN/{vid.avi, ground_truth.txt} and N-gt/{vid.avi, gtdump.xmp}"""
    videos = {path.parent: path for path, _ in reversed(list(listing.find(rf"vid[^/]*{VIDEO}")))}
    labels = {path.parent: partial(read_label, path) for path, _ in listing.find(re.escape(LABEL_FILE))}
    labels |= {path.parent: partial(read_dump, path) for path, _ in listing.find(r"gtdump\.xmp")}
    named = {path for path, _ in listing.find(rf"subject[0-9]+|{FIRST_PART}", listing.folders)}
    if not labels and not named & videos.keys():
        return Corpus("UBFC-rPPG", [])
    # A folder that lacks its video is listed too, so that it is named later. One that wraps its namesake is not.
    folders = labels.keys() | {folder for folder in named if folder / folder.name not in named}
    folders |= {folder for folder, video in videos.items() if video.stem.lower() == "vid"}
    recordings = [
        Recording(
            folder.name,
            ONE_PERSON.get(folder.name, folder.name),
            Source(videos.get(folder, folder / "vid.avi")),
            labels.get(folder),
            may_show_face=folder.name not in NEVER_SHOWN,
        )
        for folder in folders
    ]
    if (listing.root / GENERATED_MARK).is_file():
        return Corpus("generated video with a synthetic pulse", recordings, "None.", collection="generated")
    first_part = frozenset(r.name for r in recordings if re.fullmatch(FIRST_PART, r.name))
    return Corpus("UBFC-rPPG", recordings, TERMS, TEST_SUBJECTS, collection="ubfc", outside_usual_split=first_part)


def read_label(path: Path, frame_times_s: np.ndarray) -> Reference:
    """The PPG row; value i belongs to frame i. The other two rows, rate and time, are faulty in some real files."""
    lines = [(n, line.strip(" \t;,")) for n, line in enumerate(read_text(path).splitlines(), 1) if line.strip(" \t;,")]
    if len(lines) != 3:
        raise VlphysError(f"{path}: expected three lines (PPG, rate, time) and found {len(lines)}")
    reference = Reference.of_frames(_numbers(path, *lines[0]), frame_times_s)
    try:
        return replace(reference, device_rate=Reference.of_frames(_numbers(path, *lines[1]), frame_times_s, "rate"))
    except VlphysError:  # that row is only checked, so its faults stop nothing
        return reference


def _numbers(path: Path, number: int, line: str) -> np.ndarray:
    cells = re.split(r",\s*" if "." in line and "," in line else r"[;\s]+", line)
    return Table(path, {"PPG": [cell.strip('"') for cell in cells]}, [number] * len(cells)).numbers("PPG")


def read_dump(path: Path, frame_times_s: np.ndarray) -> Reference:
    """Rows of time in ms, rate, SpO2 and PPG."""
    table = np.loadtxt(read_text(path).splitlines(), delimiter=",", ndmin=2)
    return Reference(table[:, 0] / 1000, table[:, 3], "ppg", Reference(table[:, 0] / 1000, table[:, 1], "rate"))


def read_ubfc_phys(listing: Listing) -> Corpus:
    """sN/{vid_sN_T1.avi, bvp_sN_T1.csv}"""
    labels, recordings = listing.index(r"bvp_(s[0-9]+)_T([0-9])\.csv"), []
    for path, match in listing.find(rf"vid_(s[0-9]+)_T([0-9]){VIDEO}"):
        subject, task = key_of(match)
        label = partial(read_sampled, labels[subject, task], 64.0, "ppg") if (subject, task) in labels else None
        recordings.append(
            Recording(f"{subject}_T{task}", subject, Source(path), label, {"task": PHYS_TASKS.get(task, task)})
        )
    tested, validated = (frozenset(f"s{number}" for number in numbers) for numbers in (range(46, 57), range(35, 46)))
    return Corpus("UBFC-Phys", recordings, test_subjects=tested, validation_subjects=validated, collection="ubfc-phys")
