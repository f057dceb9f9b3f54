"""MAHNOB-HCI and DEAP, whose references are in BioSemi's BDF files."""

import logging
import pickle
import re
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...tables.table import read_table
from ...utils.errors import VlphysError
from ...video.io.listing import VIDEO, Listing
from ...video.io.sources import Source
from ...vitals.reference import Reference
from ..recording import Corpus, Recording

logger = logging.getLogger(__name__)

MAHNOB_TEST_SUBJECTS = frozenset({"3", "4", "9", "11", "17", "27"})  # those of SLF-RPM; none are official
MAHNOB_SCORED_FRAMES = (306, 2135)
DEAP_TRIAL_START, DEAP_TRIAL_S = 4, 60
DEAP_PPG_CHANNEL, DEAP_HZ, DEAP_LEAD_SAMPLES = 38, 128.0, 384


@lru_cache(1)
def _read_bdf(path: Path, channel: str) -> tuple[np.ndarray, float, np.ndarray]:
    """A channel, its sampling rate, and the status codes, which are the low 16 bits of the last channel."""
    import edfio

    bdf = edfio.read_bdf(path, header_encoding="latin-1")
    signal, status = bdf.get_signal(channel), bdf.get_signal("Status") if "Status" in bdf.labels else bdf.signals[-1]
    return signal.data, signal.sampling_frequency, status.digital & 0xFFFF


def read_mahnob(listing: Listing) -> Corpus:
    """Sessions/N/{P1-...C1 trigger....avi, Part_1_S_Trial1_emotion.bdf}"""
    signals = {path.parent: path for path, _ in listing.find(r"Part_[0-9]+_[^/]*\.bdf")}
    videos = {path.parent: (path, match[1]) for path, match in listing.find(rf"P([0-9]+)-[^/]*C1 trigger[^/]*{VIDEO}")}
    emotion = {folder for folder, path in signals.items() if re.search(r"_S_Trial[0-9]+_emotion", path.name)}
    recordings = [
        Recording(folder.name, subject, Source(video), partial(_read_ecg, signals[folder]) if signals else None)
        for folder, (video, subject) in videos.items()
        if folder in emotion or not signals
    ]
    others = len(signals) - len(emotion)
    notes = [f"{others} sessions that are no emotion trials are left out"] if others else []
    if lacking := (emotion - videos.keys()) | (videos.keys() - signals.keys() if signals else set()):
        notes.append(f"left out, as they lack the video or the BDF file: {', '.join(sorted(f.name for f in lacking))}")
    return Corpus("MAHNOB-HCI", recordings, test_subjects=MAHNOB_TEST_SUBJECTS, collection="mahnob", notes=tuple(notes))


def _read_ecg(path: Path, frame_times_s: np.ndarray) -> Reference:
    """The video starts at the first status code. Papers score 30 s of it, so the label is cut to those."""
    ecg, rate_hz, status = _read_bdf(path, "EXG2")
    first, last = np.flatnonzero(status)[[0, -1]]
    reference = Reference.sampled(ecg[first : last + 1], rate_hz, "ecg")
    if len(frame_times_s) <= MAHNOB_SCORED_FRAMES[1]:
        logger.warning("Warning: %s: the video ends before frame %d; all of it counts", path, MAHNOB_SCORED_FRAMES[1])
        return reference
    return reference.between(*frame_times_s[list(MAHNOB_SCORED_FRAMES)])


def read_deap(listing: Listing) -> Corpus:
    """face_video/sNN/sNN_trialNN.avi with sNN.bdf, or with sNN.dat and participant_ratings.csv"""
    originals, pickles = listing.index(r"(s[0-9]{2})\.bdf"), listing.index(r"(s[0-9]{2})\.dat")
    ratings, recordings = listing.index(r"participant_ratings\.csv").get(()), []
    for path, match in listing.find(rf"(s[0-9]{{2}})_trial([0-9]{{2}}){VIDEO}"):
        subject, trial, label = match[1].lower(), int(match[2]), None
        if (subject,) in pickles and (ratings or (subject,) not in originals):
            label = partial(_read_preprocessed, pickles[subject,], ratings, trial)
        elif (subject,) in originals:
            label = partial(_read_original, originals[subject,], trial)
        recordings.append(Recording(path.stem, subject, Source(path), label))
    return Corpus("DEAP", recordings, collection="deap")


def _read_original(path: Path, trial: int, frame_times_s: np.ndarray) -> Reference:
    ppg, rate_hz, status = _read_bdf(path, "Plet")
    onsets = np.flatnonzero(np.diff((status == DEAP_TRIAL_START).astype(int), prepend=0) == 1)
    if len(onsets) < trial:
        raise VlphysError(f"{path}: marks {len(onsets)} trials, not {trial}")
    return Reference.sampled(ppg[onsets[trial - 1] :][: round(DEAP_TRIAL_S * rate_hz)], rate_hz)


def _read_preprocessed(path: Path, ratings: Path | None, trial: int, frame_times_s: np.ndarray) -> Reference:
    """Videos are numbered as they were shown, and the rows by film: the ratings link the two."""
    if ratings is None:
        raise VlphysError(f"{path}: needs participant_ratings.csv to tell which of its rows is this trial")
    columns = ["participant_id", "trial", "experiment_id"]
    participants, trials, films = map(read_table(ratings, columns).numbers, columns)
    (film,) = films[(participants == int(path.stem[1:])) & (trials == trial)]
    return Reference.sampled(_pickled_ppg(path)[int(film) - 1, DEAP_LEAD_SAMPLES:], DEAP_HZ)


class _ArraysOnly(pickle.Unpickler):
    """A pickle can run any code. This one builds NumPy arrays and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        is_numpy = module.partition(".")[0] == "numpy" and name in ("_reconstruct", "_frombuffer", "ndarray", "dtype")
        if not is_numpy and (module, name) != ("_codecs", "encode"):
            raise VlphysError(f"the pickle asks for {module}.{name}, which is not allowed")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


@lru_cache(1)
def _pickled_ppg(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        return _ArraysOnly(file, encoding="latin1").load()["data"][:, DEAP_PPG_CHANNEL].copy()
