"""VitalVideos."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...utils.files import read_json
from ...video.io.listing import VIDEO, Listing
from ...video.io.sources import Source, Stamps
from ...vitals.reference import Reference
from ..recording import Corpus, Recording


def read_vitalvideos(listing: Listing) -> Corpus:
    """a JSON file for each subject, with GUID and scenarios, beside the MP4 files that it names"""
    videos, recordings, absent = {path for path, _ in listing.find(rf"[^/]+{VIDEO}")}, [], 0
    folders = {path.parent for path in videos}
    for path in [path for path, _ in listing.find(r"[^/]+\.json") if path.parent in folders and _is_ours(path)]:
        entry = read_json(path)
        tone = entry.get("participant", {}).get("fitzpatrick")
        for number, scenario in enumerate(entry["scenarios"]):
            streams = scenario.get("recordings", {})
            if (video := path.parent / streams.get("RGB", {}).get("filename", "")) not in videos:
                absent += 1
                continue
            stamps = Stamps(path, partial(_frame_stamps, number)) if streams["RGB"].get("timeseries") else None
            label = partial(_read_label, path, number) if streams.get("ppg", {}).get("timeseries") else None
            groups = {"skin_tone": str(tone)} if tone else {}
            recordings.append(Recording(video.stem, str(entry["GUID"]), Source(video, stamps=stamps), label, groups))
    notes = (f"{absent} listed videos are absent and left out",) if absent and recordings else ()
    return Corpus("VitalVideos", recordings, collection="vitalvideos", notes=notes)


def _is_ours(path: Path) -> bool:
    content = path.read_bytes()
    return b'"GUID"' in content and b'"scenarios"' in content


def _series(path: Path, scenario: int, stream: str) -> np.ndarray:
    """(samples, 2) stamps in ms and values."""
    entries: Any = read_json(path)["scenarios"][scenario]["recordings"][stream].get("timeseries") or [[0, 0]]
    return np.array([entry[:2] for entry in entries], dtype=float)


def _frame_stamps(scenario: int, path: Path) -> np.ndarray:
    return _spread(_series(path, scenario, "RGB")[:, 0]) / 1000


def _spread(stamps: np.ndarray) -> np.ndarray:
    """Entries that share a stamp are placed evenly before the next."""
    distinct, first = np.unique(stamps, return_index=True)
    return np.interp(np.arange(len(stamps)), first, distinct)


def _read_label(path: Path, scenario: int, frame_times_s: np.ndarray) -> Reference:
    stamps_ms, ppg = _series(path, scenario, "ppg").T
    return Reference(_spread(stamps_ms) / 1000 - _frame_stamps(scenario, path)[0], ppg)
