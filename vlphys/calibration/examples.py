"""Recordings whose true rate is known, or that have none, as several estimators read them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..data.cache import FaceCache
from ..data.corruptions.video import CORRUPTIONS, corrupted
from ..data.readers import read_corpus
from ..data.recording import Recording
from ..data.splits import split_subjects
from ..data.synthetic.noisy_traces import band_noise, bursts, log_uniform
from ..data.synthetic.portraits import PortraitVideo, synthetic_pulse, two_wave_pulse
from ..data.synthetic.traces import LUMA
from ..estimators.base import ClassicalEstimator, Estimator, estimate_face
from ..pipelines.loading import load_estimator
from ..signal import classical
from ..signal.filters import SAMPLE_RATE_HZ, SEARCH_BAND_HZ, interpolate_at
from ..video.extraction import Face, extract_face
from ..video.io.sources import Source
from ..video.patch import MIN_SIDE
from ..video.segments import Segment
from ..video.views import body, context
from ..video.views.scene import Scene
from ..video.views.settings import BODY_VIEW, CONTEXT_VIEW
from ..vitals.evidence import Features
from ..vitals.waveform import WINDOW_S, Waveform, window_starts
from ..vitals.windows import window_readings
from .changed_faces import flickering, quietened, uncompressed_face, with_pulse

TAKES, PULSELESS_TAKES, SIGNALS = range(440), range(10_000, 10_210), 2500
PATCHES, PATCHED_TAKES = 6, 90  # of each real video; and the takes that give one
UNCOMPRESSED_TAKES, QUIETENED_SHARE = 5, 0.35  # of each photograph; and of the takes without a pulse
CAUSES = {"flicker": "light", "background": "light", "dim": "dark", "walking": "motion", "talking": "motion"}
CAUSES |= {"light": "light", "motion": "motion", "cover": "covered"}
CLASSICAL = ("pos", "green", "pbv", "chrom")
MIN_SAMPLES = 235
Case = tuple[str, str | None, Face, Waveform | None]  # as in `Example`: its group and cause; its face and true pulse


@dataclass(frozen=True)
class Example:
    """One reading of one recording.

    Attributes:
        group: Its subject or photograph. A group is never on both sides of a split.
        bpm: (windows,) as read, and `true_bpm` NaN where there is no pulse.
        cause: The trouble that was put into it, if any. None if the example says nothing about causes.
    """

    group: str
    bpm: np.ndarray
    true_bpm: np.ndarray
    features: list[Features]
    cause: str | None = None


def video_examples(data: Path, portraits: Path) -> list[Example]:
    """The training subjects under each corruption, also cut short and at other speeds, and filmed photographs."""
    rng = np.random.default_rng(0)
    cases = [*_real_faces(data, rng), *_portrait_faces(portraits, rng)]
    return _read_all(cases, rng) + grey_examples(cases) + further_examples(data, portraits) + clean_examples(portraits)


def further_examples(data: Path, portraits: Path) -> list[Example]:
    """Fixed patches of skin, as `--roi` takes them, and strong, steady pulses, which a lamp could be taken for."""
    rng, cache, cases = np.random.default_rng(2), FaceCache(BODY_VIEW), list[Case]()
    for recording in _training_recordings(data):
        face = cache.load(recording.video)
        truth = _contact_pulse(recording, face)
        cases += [(recording.subject, None, _patch(recording.video, face, rng), truth) for _ in range(PATCHES)]
    for video, face in _filmed(portraits):
        if video.number < PATCHED_TAKES and video.trouble != "small" and face.segments:
            cases.append((video.path.name, None, _patch(video, face, rng), _pulse_of(video)))
        if not video.has_pulse and video.trouble in ("", "dark", "small"):
            time_s = np.arange(face.duration_s * SAMPLE_RATE_HZ + 2) / SAMPLE_RATE_HZ
            phase = 2 * np.pi * log_uniform(rng, 0.53, 3.8) * time_s
            pulse = Waveform(time_s, 1.4 * np.sin(phase) + rng.uniform(0, 0.5) * np.sin(2 * phase))
            cases.append((video.path.name, None, with_pulse(face, pulse, log_uniform(rng, 0.002, 0.01), rng), pulse))
    return _read_all(cases, rng)


def clean_examples(portraits: Path) -> list[Example]:
    """Photographs as a good camera gives them, without compression. Low noise alone must not pass for a pulse."""
    rng, cases = np.random.default_rng(3), list[Case]()
    faces = [(path, uncompressed_face(path, rng)) for path in sorted(portraits.glob("*.jpg")) * UNCOMPRESSED_TAKES]
    for video, face in _filmed(portraits):
        if not video.has_pulse and rng.random() < QUIETENED_SHARE:
            faces.append((video.path, quietened(face, log_uniform(rng, 0.05, 0.5))))
    for path, face in faces:
        cases.append((path.name, None, face, None))
        if rng.random() < 0.4:
            pulse = Waveform(*synthetic_pulse(rng, face.duration_s))
            cases.append((path.name, None, with_pulse(face, pulse, log_uniform(rng, 0.0003, 0.005), rng), pulse))
    return _read_all(cases, rng)


def _patch(video: Source, face: Face, rng: np.random.Generator) -> Face:
    """Somewhere on the cheeks or the forehead, as they lie in the first frame."""
    first = context.rows_of(face.segments[0].crops)[0]
    width, middle = first[context.CONDITIONS, context.WIDTH], first[context.PLACE, :2]
    offset = [(-0.27, 0.03), (0.27, 0.03), (0, -0.5), (0, 0)][rng.integers(4)]
    sides = np.maximum(width * rng.uniform(0.2, 0.45 if any(offset) else 0.9, 2), MIN_SIDE)
    box = np.maximum([*(middle + width * np.array(offset) - sides / 2), *sides], 0).round().astype(int)
    return extract_face(video, BODY_VIEW, roi=box.tolist())


def grey_examples(cases: list[Case]) -> list[Example]:
    """Some of the short cases without their colour, as from a monochrome camera."""
    greyed: list[Case] = []
    # Added flicker is left out: without colour, one that lights the skin alone is a pulse in every respect.
    filmed = [case for case in cases if case[1] is not None and case[2].duration_s < 31]
    filmed += [case for case in cases if case[1] is None and case[3] is not None and case[2].duration_s < 13]
    for group, _, face, truth in filmed[::5]:
        segments = [Segment(segment.start, segment.crops.copy()) for segment in face.segments]
        for rows in (context.rows_of(segment.crops) for segment in segments):
            for part in (rows[:, : context.PLACE, :3], rows[:, body.BODY, :3]):
                part[:] = (part @ LUMA)[..., None]
        greyed.append((group, "grey", replace(face, segments=segments), truth))
    return _read_all(greyed, np.random.default_rng(1))


def _read_all(cases: list[Case], rng: np.random.Generator) -> list[Example]:
    estimators, examples = {name: load_estimator(name) for name in ("bundled", "simulated")}, []
    estimators |= {name: ClassicalEstimator(classical.CLASSICAL[name], CONTEXT_VIEW) for name in CLASSICAL}
    for group, cause, face, truth in tqdm(cases, disable=None):
        if face.bridged_segments and max(map(len, face.bridged_segments)) >= MIN_SAMPLES:
            for waveform in _readings(face, estimators, rng):
                examples += _example(group, waveform, truth, face.duration_s, cause)
    return examples


def signal_examples() -> list[Example]:
    """Simulated contact signals, from clean to noise alone, with a wandering baseline and bursts of motion."""
    examples = []
    for number in range(SIGNALS):
        rng = np.random.default_rng([number, 1])
        time_s, pulse = (two_wave_pulse if number % 3 == 0 else synthetic_pulse)(rng, rng.choice([6, 10, 20, 30, 60]))
        noise = band_noise(rng, pulse.shape, rng.uniform(0, 4)) * bursts(rng, time_s, rng.uniform(0, 1))
        has_pulse = rng.random() < 0.75
        signal = Waveform(time_s, has_pulse * pulse + log_uniform(rng, 0.02, 4) * noise)
        examples += _example(str(number), signal, Waveform(time_s, pulse) if has_pulse else None, time_s[-1], None)
    return examples


def _example(
    group: str, waveform: Waveform, truth: Waveform | None, duration_s: float, cause: str | None
) -> list[Example]:
    starts_s = window_starts(duration_s)
    found = window_readings(waveform, starts_s, WINDOW_S, SEARCH_BAND_HZ)
    true = window_readings(truth, starts_s, WINDOW_S, SEARCH_BAND_HZ) if truth else {}
    numbers = [number for number in found if truth is None or number in true]
    bpm, true_bpm = (np.array([side[n].bpm if side else np.nan for n in numbers]) for side in (found, true))
    return [Example(group, bpm, true_bpm, [found[n].features for n in numbers], cause)] if numbers else []


def _readings(face: Face, estimators: dict[str, Estimator], rng: np.random.Generator) -> Iterator[Waveform]:
    """By the bundled model, by one that lacks the body, and as by methods that see the skin alone."""
    plain = replace(face, crop=None, segments=[replace(s, crops=s.crops[:, : context.SHAPE[0]]) for s in face.segments])
    for name in ("bundled", *["simulated"] * (rng.random() < 0.5), str(rng.choice(CLASSICAL))):
        waveform = estimate_face(estimators[name], face if name == "bundled" else plain, name)
        assert isinstance(waveform, Waveform) and waveform.scene is not None
        if waveform.unfiltered is not None:
            yield waveform
        if name != "bundled":
            skin_alone = Scene(waveform.scene.skin[:, : 5 * context.COLUMNS], waveform.bridged)
            ppg = waveform.ppg if waveform.unfiltered is None else waveform.unfiltered
            yield Waveform(waveform.time_s, ppg, scene=skin_alone)


def _training_recordings(data: Path) -> list[Recording]:
    corpus = read_corpus(data)
    return [r for r in corpus.recordings if r.subject in split_subjects(corpus, 0, None).train]


def _contact_pulse(recording: Recording, face: Face) -> Waveform:
    reference = recording.read_reference(face.frame_times_s)
    return Waveform.on_grid(reference.time_s, reference.values)


def _real_faces(data: Path, rng: np.random.Generator) -> Iterator[Case]:
    training, cache = _training_recordings(data), FaceCache(BODY_VIEW)
    copies = [(name, corrupted(r, name, seed=0) if name else r) for r in training for name in ("", *CORRUPTIONS)]
    refused = cache.fill([recording for _, recording in copies])
    for name, recording in [copy for copy in copies if copy[1].name not in refused]:
        face = cache.load(recording.video)
        truth = _contact_pulse(recording, face)
        yield recording.subject, CAUSES.get(name, ""), face, truth
        part, its_truth = _replayed(face, truth, 1, 20, rng)
        yield recording.subject, None, flickering(part, rng), its_truth
        for speed, seconds in ((log_uniform(rng, 0.45, 1.5), 40), (log_uniform(rng, 0.55, 1.1), 12), (1, 10), (1, 9)):
            yield recording.subject, None, *_replayed(face, truth, speed, seconds, rng)


def _replayed(
    face: Face, truth: Waveform, speed: float, seconds: float, rng: np.random.Generator
) -> tuple[Face, Waveform]:
    """A random part of the longest segment, at another speed."""
    segment = max(face.segments, key=len)
    time_s = np.arange(min(seconds * SAMPLE_RATE_HZ, (len(segment) - 1) / speed)) / SAMPLE_RATE_HZ
    read_s = speed * time_s + rng.uniform(segment.time_s[0], segment.time_s[-1] - speed * time_s[-1])
    crops = interpolate_at(read_s, segment.time_s, segment.crops).astype(np.float32)
    return Face([Segment(0, crops)], time_s, crop=face.crop), Waveform(
        time_s, np.interp(read_s, truth.time_s, truth.ppg)
    )


def _filmed(folder: Path) -> Iterator[tuple[PortraitVideo, Face]]:
    photographs, cache = sorted(folder.glob("*.jpg")), FaceCache(BODY_VIEW)
    videos = [PortraitVideo(photographs[n // 2 % len(photographs)], number=n, has_pulse=n % 2 == 0) for n in TAKES]
    videos += [PortraitVideo(photographs[n % len(photographs)], number=n, has_pulse=False) for n in PULSELESS_TAKES]
    refused = cache.fill([Recording(str(video), "", video) for video in videos])
    return ((video, cache.load(video)) for video in videos if str(video) not in refused)


def _pulse_of(video: PortraitVideo) -> Waveform | None:
    return Waveform.on_grid(video.times_s, video.pulse) if video.has_pulse else None


def _portrait_faces(folder: Path, rng: np.random.Generator) -> Iterator[Case]:
    """Those without a pulse serve again with one added to their traces, or a flicker, which costs no filming."""
    for video, face in _filmed(folder):
        yield video.path.name, video.trouble, face, _pulse_of(video)
        if not video.has_pulse and rng.random() < 0.4:
            yield video.path.name, None, flickering(face, rng), None
        elif not video.has_pulse and video.trouble not in ("grey", "covered"):
            pulse = Waveform(*two_wave_pulse(rng, face.duration_s))
            yield video.path.name, None, with_pulse(face, pulse, log_uniform(rng, 0.0007, 0.006), rng), pulse
