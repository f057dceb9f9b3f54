"""One's own study: a plain folder of videos, a CSV manifest, or a `datasets` dataset."""

import hashlib
import logging
import unicodedata
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...tables.signals import read_signal_table
from ...tables.table import BLANKS, MANIFEST_COLUMNS, NUMBERS, locate, read_manifest_table
from ...utils.errors import VlphysError, first_line
from ...utils.files import staged
from ...video.io.listing import VIDEO, Listing
from ...video.io.sources import Images, Source
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

logger = logging.getLogger(__name__)


TERMS = "Not stated."
DATASET_COLUMNS = ("video", "subject", "ppg", "ppg_rate_hz", "heart_rate_bpm")
PARTS = {"": "train", "train": "train", "test": "test"} | dict.fromkeys(
    ("validation", "valid", "val", "dev"), "validation"
)
MAX_GROUP_VALUES = 20


def read_folder(listing: Listing) -> Corpus:
    """any videos, in a folder for each subject or one file for each"""
    videos, recordings = [path for path, _ in listing.find(rf"[^/]+{VIDEO}")], []
    names = [path.relative_to(listing.root).parts for path in videos]
    while names and all(len(name) > 1 and name[0] == names[0][0] for name in names):  # unpacking adds a level
        names = [name[1:] for name in names]
    for path, name in zip(videos, names, strict=True):
        recordings.append(Recording("/".join(name), name[0] if len(name) > 1 else path.stem, Source(path)))
    notes = (
        "guessing who is who: each top folder, or each file outside one, counts as one subject. If someone is in "
        "several, they can land on both sides of the split; a manifest says who is who, and can add labels",
    )
    return Corpus("a folder of videos", recordings, TERMS, notes=notes)


def read_manifest(path: Path) -> Corpus:
    """A row for each recording. Paths are from the manifest's folder; further columns are groups."""
    table = read_manifest_table(path, needed=("video", "subject"))
    numbers = {name: table.numbers(name) for name in NUMBERS if name in table.columns}
    spellings: dict[tuple[str, str], str] = {}
    parts: dict[str, str] = {}
    recordings, videos = [], set()
    for index in range(len(table.lines)):
        row = {name: "" if cells[index].lower() in BLANKS else cells[index] for name, cells in table.columns.items()}
        given = {name: float(column[index]) for name, column in numbers.items() if not np.isnan(column[index])}
        if not row["video"] or not row["subject"]:
            raise table.error(index, "video and subject must both be filled in")
        if low := [name for name, value in given.items() if value <= 0 and name != "reference_start_s"]:
            raise table.error(index, f"{low[0]} must be positive")
        if (part := PARTS.get(_spelling_aside(row.get("split", "")))) is None:
            raise table.error(index, f"split {row['split']!r} is none of train, validation and test")
        # Ann and ann are one subject, and Dark and dark one group.
        named = {n: spellings.setdefault((n, _spelling_aside(v)), v) for n, v in row.items() if v}
        if parts.setdefault(named["subject"], part) != part:
            raise table.error(index, f"{row['subject']} is in two parts of the split; keep each subject in one")
        video = locate(path, row["video"])
        if video in videos:
            raise table.error(index, f"{row['video']} is listed twice")
        if video.is_dir() and "fps" not in given:
            raise table.error(index, f"{row['video']} is a folder of images, which needs a value for fps")
        videos.add(video)
        source = (Images if video.is_dir() else Source)(video, given.get("fps"))
        label: Any = partial(Reference.one_rate, given["heart_rate_bpm"]) if "heart_rate_bpm" in given else None
        if row.get("reference"):
            label = partial(_read_reference, locate(path, row["reference"]), row.get("reference_column"), given)
        breathing: Any = partial(Reference.one_rate, rate) if (rate := given.get("breathing_rate_per_min")) else None
        if row.get("reference") and row.get("breathing_column"):
            breathing = partial(_read_reference, locate(path, row["reference"]), row["breathing_column"], given)
        groups = {name: value for name, value in named.items() if name not in MANIFEST_COLUMNS}
        recordings.append(
            Recording(row["video"].replace("\\", "/"), named["subject"], source, label, groups, True, breathing)
        )
    return _own_corpus(f"the manifest {path.name}", recordings, parts)


def _spelling_aside(value: str) -> str:
    return unicodedata.normalize("NFKC", value).casefold().rstrip(".")


def _read_reference(path: Path, column: str | None, given: dict[str, float], frame_times_s: np.ndarray) -> Reference:
    reference = read_signal_table(path, column, given.get("reference_rate_hz"))
    logger.info("%s: column %s, clock %s", path.name, reference.column, reference.clock)
    if "reference_start_s" not in given:
        return reference
    time_s = reference.time_s - reference.time_s[0] + given["reference_start_s"]
    return replace(
        reference, time_s=time_s, device_rate=reference.device_rate and replace(reference.device_rate, time_s=time_s)
    )


def _own_corpus(title: str, recordings: list[Recording], parts: dict[str, str]) -> Corpus:
    """Columns with many different values, such as remarks, make no groups."""
    names = {name for recording in recordings for name in recording.groups}
    kept = {name for name in names if len({r.groups.get(name) for r in recordings}) <= MAX_GROUP_VALUES}
    recordings = [replace(r, groups={k: v for k, v in r.groups.items() if k in kept}) for r in recordings]
    tested, validated = (frozenset(p for p in parts if parts[p] == part) for part in ("test", "validation"))
    return Corpus(title, recordings, TERMS, tested, validated)


def read_datasets(name: str) -> Corpus:
    """A folder from `save_to_disk`, or `hf://datasets/USER/NAME`. Its splits keep their meaning."""
    import datasets

    try:
        repo_id = name.removeprefix("hf://datasets/")
        loaded = datasets.load_from_disk(name) if repo_id == name else datasets.load_dataset(repo_id)
    except Exception as error:  # local and network faults share no base class
        raise VlphysError(f"{name}: does not load as a dataset ({first_line(error)})") from error
    title = Path(repo_id).name if repo_id == name else repo_id
    return corpus_of_splits(loaded if isinstance(loaded, dict) else {"train": loaded}, title, name)


def corpus_of_splits(splits: dict[Any, Any], title: str, name: str = ".") -> Corpus:
    """From `datasets.Dataset`s by the name of their split. Relative paths start from the folder `name`."""
    import datasets

    recordings = []
    parts: dict[str, str] = {}
    for split, rows in splits.items():
        if missing := {"video", "subject"} - set(rows.column_names):
            raise VlphysError(f"{name}: has no column {min(missing)}; found {', '.join(rows.column_names)}")
        simple = [
            c for c in rows.column_names if isinstance(rows.features[c], datasets.Value) and c not in DATASET_COLUMNS
        ]
        rows = rows.with_format("arrow")  # as stored: `datasets` would decode the videos with another library
        for index in range(len(rows)):
            (row,), part = rows[index].to_pylist(), PARTS.get(split, "train")
            if parts.setdefault(str(row["subject"]), part) != part:
                raise VlphysError(f"{name}: {row['subject']} is in two splits; keep each subject in one")
            label: Any = partial(Reference.one_rate, row["heart_rate_bpm"]) if row.get("heart_rate_bpm") else None
            label = partial(_dataset_ppg, rows, index) if row.get("ppg") else label
            groups = {column: str(row[column]) for column in simple if row[column] is not None}
            video = Source(_dataset_video(row["video"], name))
            recordings.append(Recording(f"{split}/{index}", str(row["subject"]), video, label, groups))
    return _own_corpus(f"the dataset {title}", recordings, parts)


def _dataset_video(cell: Any, dataset: str) -> Path:
    """The file of a path or a `Video`. Embedded bytes are written once into the cache."""
    cell = {"path": cell} if isinstance(cell, str) else cell
    if cell.get("bytes"):
        from ..cache import cache_root

        file = cache_root() / "videos" / hashlib.sha256(cell["bytes"]).hexdigest()[:32]
        if not file.is_file():
            with staged(file) as scratch:
                scratch.write_bytes(cell["bytes"])
        return file
    if cell["path"].startswith("hf://"):
        from datasets.utils.file_utils import cached_path

        return Path(cached_path(cell["path"]))
    return Path(cell["path"]) if Path(cell["path"]).exists() else Path(dataset) / cell["path"]


def _dataset_ppg(rows: Any, index: int, frame_times_s: np.ndarray) -> Reference:
    (row,) = rows[index].to_pylist()
    if not row.get("ppg_rate_hz"):
        raise VlphysError("the column ppg needs ppg_rate_hz beside it")
    return Reference.sampled(np.array(row["ppg"], dtype=float), row["ppg_rate_hz"])
