"""The faces that the confidence is fitted on. Each has a known pulse, or none."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data.cache import FaceCache
from ..data.corruptions.video import CORRUPTIONS, corrupted
from ..data.readers import read_corpus
from ..data.recording import Recording
from ..data.splits import split_subjects
from ..data.synthetic.noisy_traces import log_uniform
from ..data.synthetic.portraits import PortraitVideo, synthetic_pulse, two_wave_pulse
from ..data.synthetic.traces import LUMA
from ..signal.filters import SAMPLE_RATE_HZ, interpolate_at
from ..video.extraction import Face, extract_face
from ..video.io.sources import Source
from ..video.patch import MIN_SIDE
from ..video.segments import Segment
from ..video.views import body, context
from ..video.views.settings import BODY_VIEW
from ..vitals.waveform import Waveform
from .changed_faces import changing_pulse, flickering, quietened, uncompressed_face, with_pulse

TAKES, PULSELESS_TAKES = range(440), range(10_000, 10_210)
PATCHES, PATCHED_TAKES = 8, 90  # of each real video; and the takes that give one
# Each cheek, the forehead and the whole face: its offset from the middle and its largest sides, in face widths.
PATCH_PLACES = np.array(
    [[(-0.27, 0.03), (0.45, 0.45)], [(0.27, 0.03), (0.45, 0.45)], [(0, -0.5), (0.8, 0.35)], [(0, 0), (0.9, 0.9)]]
)
UNCOMPRESSED_TAKES, QUIETENED_SHARE = 5, 0.35  # of each photograph; and of the takes without a pulse
CAUSES = {"flicker": "light", "background": "light", "dim": "dark", "walking": "motion", "talking": "motion"}
CAUSES |= {"light": "light", "motion": "motion", "cover": "covered"}


class Case(NamedTuple):
    """One face, and its true pulse if it has one.

    Attributes:
        group: Its subject or photograph. A group is never on both sides of a split.
        cause: The trouble that was put into it, or "" for none. None if it says nothing about causes.
    """

    group: str
    cause: str | None
    face: Face
    truth: Waveform | None


def video_cases(data: Path, portraits: Path) -> list[Case]:
    """The training subjects under each corruption, also cut short and at other speeds, and filmed photographs."""
    rng = np.random.default_rng(0)
    real, filmed = list(_real_faces(data, rng)), list(_portrait_faces(portraits, rng))
    # Added flicker is not greyed: without colour, one that lights the skin alone is a pulse in every respect.
    plain = [case for case in real + filmed if case.cause is not None or (case.truth and case.face.duration_s < 13)]
    grey = [_greyed(case) for case in [*plain[::5], *(case for case in real if case.cause == "")]]
    patches = list(_patches(data, portraits, rng))
    others = [*_strong_pulses(portraits, rng), *_clean_faces(portraits, rng)]
    return [*real, *filmed, *grey, *patches, *others, *_slower_patches(patches), *_flickering_faces(real + patches)]


def _patches(data: Path, portraits: Path, rng: np.random.Generator) -> Iterator[Case]:
    """Fixed patches of skin, as `--roi` takes them."""
    for recording in _training_recordings(data):
        face = FaceCache(BODY_VIEW).load(recording.video)
        truth = _contact_pulse(recording, face)
        yield from (Case(recording.subject, "", _patch(recording.video, face, rng), truth) for _ in range(PATCHES))
    for video, face in _filmed(portraits):
        if video.number < PATCHED_TAKES and video.trouble != "small" and face.segments:
            yield Case(video.path.name, None if video.trouble else "", _patch(video, face, rng), _pulse_of(video))


def _slower_patches(patches: list[Case]) -> Iterator[Case]:
    """The real subjects beat fast, so without these a slow rhythm in a patch would pass for noise."""
    rng = np.random.default_rng(1)
    for group, cause, face, truth in patches * 2:
        if truth and face.duration_s > 40:
            yield Case(group, None, *_replayed(face, truth, log_uniform(rng, 0.45, 0.8), 20, rng))
        elif not truth and cause == "":
            pulse = changing_pulse(rng, face.duration_s)
            yield Case(group, None, with_pulse(face, pulse, log_uniform(rng, 0.002, 0.01), rng), pulse)


def _flickering_faces(cases: list[Case]) -> Iterator[Case]:
    """A patch and a tightly framed face have no surroundings to show a lamp, so its colour must."""
    rng = np.random.default_rng(2)
    for group, cause, face, truth in cases * 2:
        if cause == "" and truth and face.duration_s > 40:
            part, its_truth = _replayed(face, truth, 1, 25, rng)
            yield Case(group, None, flickering(part, rng), its_truth)
        elif cause == "":
            yield Case(group, None, flickering(face, rng), truth)


def _strong_pulses(portraits: Path, rng: np.random.Generator) -> Iterator[Case]:
    """Neither a steady pulse nor one whose rate changes fast must be taken for a lamp."""
    for video, face in _filmed(portraits):
        for _ in range(2 if not video.has_pulse and video.trouble in ("", "dark", "small") else 0):
            pulse = changing_pulse(rng, face.duration_s)
            yield Case(
                video.path.name, video.trouble, with_pulse(face, pulse, log_uniform(rng, 0.001, 0.01), rng), pulse
            )


def _clean_faces(portraits: Path, rng: np.random.Generator) -> Iterator[Case]:
    """Photographs as a good camera gives them, without compression. Low noise alone must not pass for a pulse."""
    faces = [(path, uncompressed_face(path, rng)) for path in sorted(portraits.glob("*.jpg")) * UNCOMPRESSED_TAKES]
    for video, face in _filmed(portraits):
        if not video.has_pulse and rng.random() < QUIETENED_SHARE:
            faces.append((video.path, quietened(face, log_uniform(rng, 0.05, 0.5))))
    for path, face in faces:
        yield Case(path.name, None, face, None)
        if rng.random() < 0.4:
            pulse = Waveform(*synthetic_pulse(rng, face.duration_s))
            yield Case(path.name, None, with_pulse(face, pulse, log_uniform(rng, 0.0003, 0.005), rng), pulse)


def _patch(video: Source, face: Face, rng: np.random.Generator) -> Face:
    """Somewhere on the cheeks or the forehead, as they lie in the first frame. One in three fills its picture."""
    first = context.rows_of(face.segments[0].crops)[0]
    width, middle = first[context.CONDITIONS, context.WIDTH], first[context.PLACE, :2]
    offset, most = PATCH_PLACES[rng.integers(len(PATCH_PLACES))]
    sides = np.maximum(width * rng.uniform(0.15, most, 2), MIN_SIDE)
    box = np.maximum([*(middle + width * offset - sides / 2), *sides], 0).round().astype(int)
    patch = extract_face(video, BODY_VIEW, roi=box.tolist())
    for rows in (context.rows_of(segment.crops) for segment in patch.segments) if rng.random() < 1 / 3 else ():
        rows[:, context.SURROUNDINGS] = rows[:, body.BODY] = (1, 1, 1, 0)
    return patch


def _greyed(case: Case) -> Case:
    """As from a monochrome camera."""
    segments = [Segment(segment.start, segment.crops.copy()) for segment in case.face.segments]
    for rows in (context.rows_of(segment.crops) for segment in segments):
        for part in (rows[:, : context.PLACE, :3], rows[:, body.BODY, :3]):
            part[:] = (part @ LUMA)[..., None]
    return case._replace(cause="grey", face=replace(case.face, segments=segments))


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
        yield Case(recording.subject, CAUSES.get(name, ""), face, truth)
        part, its_truth = _replayed(face, truth, 1, 20, rng)
        yield Case(recording.subject, None, flickering(part, rng), its_truth)
        for speed, seconds in ((log_uniform(rng, 0.45, 1.5), 40), (log_uniform(rng, 0.55, 1.1), 12), (1, 10), (1, 9)):
            yield Case(recording.subject, None, *_replayed(face, truth, speed, seconds, rng))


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
        yield Case(video.path.name, video.trouble, face, _pulse_of(video))
        if not video.has_pulse and rng.random() < 0.4:
            yield Case(video.path.name, None, flickering(face, rng), None)
        elif not video.has_pulse and video.trouble not in ("grey", "covered"):
            pulse = Waveform(*two_wave_pulse(rng, face.duration_s))
            yield Case(video.path.name, None, with_pulse(face, pulse, log_uniform(rng, 0.0007, 0.006), rng), pulse)
