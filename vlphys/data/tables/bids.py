"""The Brain Imaging Data Structure (BIDS): which files belong together, and what a physio file's sidecar says."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from ...utils.errors import VlphysError
from ...utils.files import read_json
from ...utils.text_files import read_text
from .table import Table, plain_name, read_table

PHYSIO, EVENTS = "_physio.tsv.gz", "events.tsv"
ENTITY_COLUMNS = {"ses": "session", "task": "task", "acq": "acquisition", "run": "run", "recording": "recording"}


def is_bids(folder: Path) -> bool:
    is_marked = any((folder / name).is_file() for name in ("dataset_description.json", "participants.tsv"))
    return is_marked and any(path.is_dir() for path in folder.glob("sub-*"))


def entities_of(path: Path) -> dict[str, str]:
    """`sub-01_task-rest_video.mp4` has {"sub": "01", "task": "rest"}."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([A-Za-z0-9+]+)", path.name))


def inherited_by(path: Path, ending: str) -> list[Path]:
    """The files with this ending that apply to `path`, the nearest last.

    A file applies if it lies in the same folder or above it, and has no entity that `path` lacks.
    """
    own, folders = entities_of(path).items(), list(path.absolute().parents)
    depth = next((number for number, folder in enumerate(folders) if folder.name.startswith("sub-")), -1) + 1
    found = []
    for folder in reversed(folders[: depth + 1]):
        named = [file for file in folder.glob(f"*{ending}") if re.fullmatch(rf"([a-z]+-[^_]+_)*{ending}", file.name)]
        fitting = [file for file in named if entities_of(file).items() <= own]
        found += sorted(fitting, key=lambda file: len(entities_of(file)))
    return found


def read_participants(root: Path) -> dict[str, dict[str, str]]:
    """The further columns of `participants.tsv`, by `sub-<label>`."""
    if not (path := root / "participants.tsv").is_file():
        return {}
    table, found = read_table(path, ("participant_id",)), {}
    others = {table.headings[name]: table.texts(name) for name in table.columns if name != "participant_id"}
    for row, written in enumerate(table.columns["participant_id"]):
        if (subject := f"sub-{written.removeprefix('sub-')}") in found:
            raise table.error(row, f"{subject} stands twice")
        found[subject] = {heading: cells[row] for heading, cells in others.items()}
    return found


def read_physio(path: Path) -> tuple[Table, dict[str, Any]]:
    """The samples, which have no header, and what their JSON sidecars say."""
    sidecars = inherited_by(path, "physio.json")
    if (beside := path.with_name(path.name.removesuffix(".tsv.gz") + ".json")).is_file():
        sidecars.append(beside)
    facts: dict[str, Any] = {name: value for file in sidecars for name, value in read_json(file).items()}
    hertz, start_s, names = (facts.get(name) for name in ("SamplingFrequency", "StartTime", "Columns"))
    are_numbers = all(isinstance(value, int | float) and math.isfinite(value) for value in (hertz, start_s))
    if not (are_numbers and facts["SamplingFrequency"] > 0 and isinstance(names, list)):
        raise VlphysError(f"{path}: needs a JSON file of its name with SamplingFrequency, StartTime and Columns")
    lines = np.array(read_text(path).rstrip("\n").split("\n"), StringDType())
    if len(odd := np.flatnonzero(np.strings.count(lines, "\t") != len(names) - 1)):
        raise VlphysError(f"{path}, line {odd[0] + 1}: does not have the {len(names)} Columns that its JSON file names")
    columns, rest = {}, lines
    for name in names:
        columns[plain_name(str(name))], _, rest = np.strings.partition(rest, np.array("\t", StringDType()))
    return Table(path, columns, np.arange(1, len(lines) + 1), delimiter="\t"), facts
