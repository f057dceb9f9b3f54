"""What the benchmarks of accuracy share: their cases, and models' waveforms, which are kept and scored apart.

`kept/` holds the waveforms of the runs in the docs' tables. So a change of the reading needs no new training.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from vlphys.data.cache import FaceCache
from vlphys.data.readers import read_corpus
from vlphys.data.recording import Recording
from vlphys.data.splits import split_subjects
from vlphys.evaluation.corruptions import corrupted
from vlphys.evaluation.evaluate import AS_RECORDED
from vlphys.evaluation.scoring import window_correlation
from vlphys.measuring import load_estimator
from vlphys.prediction.estimators import estimate_face
from vlphys.signal.filters import COMMON_BAND_HZ
from vlphys.utils.files import check_format
from vlphys.video.extraction import Face
from vlphys.video.views.settings import BODY_VIEW, CropSettings
from vlphys.vitals.waveform import WINDOW_S, RateSeries, Waveform, window_starts
from vlphys.vitals.windows import read_windows

KEPT, KEPT_FORMAT = Path(__file__).with_name("kept"), 1
Pulse = Waveform | RateSeries


@dataclass(frozen=True)
class Case:
    """One recording in one condition, with its sensor's pulse."""

    condition: str
    recording: Recording
    truth: Waveform

    def __str__(self) -> str:
        return f"{self.recording.name} {self.condition}"


@dataclass(frozen=True)
class Scores:
    """(windows,) arrays. `held` says whether the interval holds the true rate; `r` is its recording's correlation."""

    condition: np.ndarray
    error_bpm: np.ndarray
    answered: np.ndarray
    held: np.ndarray
    width_bpm: np.ndarray
    r: np.ndarray

    def mae_bpm(self, condition: str | None = None) -> float:
        return float(self.error_bpm[self.condition == (condition or self.condition)].mean())


def find_cases(data: Path, corruptions: Sequence[str], everyone: bool = False) -> list[Case]:
    """The test subjects, or everyone, as recorded and under each corruption."""
    corpus, cases = read_corpus(data), []
    chosen = [r for r in corpus.recordings if everyone or r.subject in split_subjects(corpus, seed=0).test]
    for recording, face in zip(chosen, faces_of(chosen, BODY_VIEW), strict=True):
        reference = recording.read_reference(face.frame_times_s)
        truth = Waveform.on_grid(reference.time_s, reference.values)
        cases += [Case(name, corrupted(recording, name, seed=0), truth) for name in corruptions]
        cases.append(Case(AS_RECORDED, recording, truth))
    return cases


def faces_of(recordings: list[Recording], crop: CropSettings) -> list[Face]:
    cache = FaceCache(crop)
    assert not (refused := cache.fill(recordings)), refused
    return [cache.load(recording.video) for recording in recordings]


def pulses_of(model: str | Path, cases: list[Case]) -> tuple[list[Pulse], CropSettings]:
    estimator = load_estimator(model)
    faces = faces_of([case.recording for case in cases], estimator.crop)
    return [estimate_face(estimator, face, model) for face in faces], estimator.crop


def kept_pulses(path: Path, cases: list[Case]) -> list[Pulse]:
    with np.load(path) as stored:
        check_format(path, int(stored["format_version"]), KEPT_FORMAT)
        crop = CropSettings(**json.loads(str(stored["crop"])))
        faces = faces_of([case.recording for case in cases], crop)
        return [_with_scene(stored[str(case)], face, crop) for case, face in zip(cases, faces, strict=True)]


def keep_pulses(path: Path, cases: list[Case], model: str | Path) -> None:
    """A waveform is kept as it was before rate tracking. The sensor's is not kept."""
    (pulses, crop), arrays = pulses_of(model, cases), {}
    for case, pulse in zip(cases, pulses, strict=True):
        is_rate = isinstance(pulse, RateSeries)
        values = pulse.bpm if isinstance(pulse, RateSeries) else pulse.plain / pulse.plain.std()
        rows = np.zeros(len(values), [("frame", np.uint16), ("bpm" if is_rate else "ppg", np.float16)])
        rows["frame"], rows["bpm" if is_rate else "ppg"] = np.round(pulse.time_s * Waveform.sampling_rate), values
        arrays[str(case)] = rows
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(path, format_version=KEPT_FORMAT, crop=json.dumps(asdict(crop)), **arrays)  # type: ignore[arg-type]


def _with_scene(rows: np.ndarray, face: Face, crop: CropSettings) -> Pulse:
    """On the face's own times, which a change of the tracker may move."""
    time_s, kept_s = np.concatenate([s.time_s for s in face.bridged_segments]), rows["frame"] / Waveform.sampling_rate
    scene = crop.kind.scene(face.bridged_segments)
    skin = Waveform(time_s, scene.green_pulse, scene=scene)
    if "bpm" in (rows.dtype.names or ()):
        return RateSeries(kept_s, rows["bpm"].astype(float), skin)
    ppg = np.interp(time_s, kept_s, rows["ppg"])
    return replace(skin, ppg=ppg, unfiltered=ppg)


def scores_of(pulses: list[Pulse], cases: list[Case], window_s: float = WINDOW_S) -> Scores:
    """Read as `vlphys predict` reads. A window without a rate takes that of its neighbours."""
    parts = []
    for pulse, case in zip(pulses, cases, strict=True):
        starts_s = window_starts(case.truth.time_s[-1], window_s)
        found, true_bpm = read_windows(pulse, starts_s, window_s), read_windows(case.truth, starts_s, window_s).bpm
        seen, (low, high), r = np.isfinite(found.bpm), found.intervals.T, np.nan
        if isinstance(pulse, Waveform):
            r = window_correlation(pulse, case.truth, window_starts(case.truth.time_s[-1]), WINDOW_S, COMMON_BAND_HZ)
        errors = np.abs(np.interp(starts_s, starts_s[seen], found.bpm[seen]) - true_bpm)
        held = (low <= true_bpm) & (true_bpm <= high)
        parts.append(np.broadcast_arrays(case.condition, errors, found.answered(), held, high - low, r))
    return Scores(*map(np.concatenate, zip(*parts, strict=True)))
