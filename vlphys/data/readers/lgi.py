"""LGI-PPGI."""

import re
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...utils.errors import VlphysError
from ...video.io.listing import VIDEO, Listing
from ...video.io.sources import Source, Stamps
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

PULSE_FILE, TIMER_FILE = "cms50_stream_handler.xml", "cv_camera_sensor_timer_stream_handler.xml"
PULSE_HZ = 60.0


def read_lgi(listing: Listing) -> Corpus:
    """name_task/{*cv_camera*.avi, cms50_stream_handler.xml, cv_camera_sensor_timer_stream_handler.xml}"""
    files, recordings = set(listing.files), []
    for path, _ in listing.find(rf"[^/]*cv_camera[^/]*{VIDEO}"):
        pulse, timer = path.with_name(PULSE_FILE), path.with_name(TIMER_FILE)
        subject, *task = re.split(r"[_ ]", path.parent.name, maxsplit=1)
        stamps = Stamps(timer, _frame_stamps) if timer in files else None
        label = partial(_read_label, pulse, timer) if pulse in files else None
        groups = {"task": task[0]} if task else {}
        recordings.append(Recording(path.parent.name, subject, Source(path, stamps=stamps), label, groups))
    return Corpus("LGI-PPGI", recordings, collection="lgi")


def _values(path: Path, tag: str) -> np.ndarray:
    try:
        return np.array([element.text for element in ElementTree.parse(path).iter(tag)], dtype=float)
    except (ElementTree.ParseError, ValueError, OSError) as error:
        raise VlphysError(f"{path}: cannot be read ({error})") from error


def _frame_stamps(path: Path) -> np.ndarray:
    return _values(path, "value1") / 1000


def _read_label(path: Path, timer: Path, frame_times_s: np.ndarray) -> Reference:
    """The sensor starts first, and the two end together."""
    ppg = _values(path, "value2")
    return Reference.sampled(ppg, PULSE_HZ, start_s=np.ptp(_frame_stamps(timer)) - (len(ppg) - 1) / PULSE_HZ)
