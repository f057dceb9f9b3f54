"""The faces that the confidence is fitted on. Each has a known pulse, or none."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..data.cache import FaceCache
from ..data.readers import read_corpus
from ..data.recording import Recording
from ..data.splits import split_subjects
from ..data.synthetic.portraits import PortraitVideo, read_photograph, synthetic_pulse, two_wave_pulse
from ..data.synthetic.traces import BREATHS_PER_MIN, LUMA, PULSE_COLOUR, log_uniform, wander
from ..data.synthetic.videos import breathing_frames, scene_of
from ..signal.filters import SAMPLE_RATE_HZ, interpolate_at
from ..video.extraction import Face, extract_face
from ..video.io.sources import Frames, Source
from ..video.patch import MIN_SIDE
from ..video.segments import Segment
from ..video.views import body, context
from ..video.views.settings import BODY_VIEW
from ..vitals.waveform import Waveform
from .corruptions import CORRUPTIONS, corrupted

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
            yield Case(group, None, under_flicker(part, rng), its_truth)
        elif cause == "":
            yield Case(group, None, under_flicker(face, rng), truth)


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
    if rng.random() < 1 / 3:
        for rows in (context.rows_of(segment.crops) for segment in patch.segments):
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
        yield Case(recording.subject, None, under_flicker(part, rng), its_truth)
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
            yield Case(video.path.name, None, under_flicker(face, rng), None)
        elif not video.has_pulse and video.trouble not in ("grey", "covered"):
            pulse = Waveform(*two_wave_pulse(rng, face.duration_s))
            yield Case(video.path.name, None, with_pulse(face, pulse, log_uniform(rng, 0.0007, 0.006), rng), pulse)


def uncompressed_face(photograph: Path, rng: np.random.Generator) -> Face:
    """Of a photograph without a pulse, before a camera that wanders or sways slowly."""
    fps, seconds = [(15, 30), (15, 20), (30, 10), (25, 20)][rng.integers(4)]
    times_s = np.arange(fps * seconds) / fps
    camera = np.column_stack([wander(rng, times_s, 3) + 0.3 * wander(rng, times_s, 0.6) for _ in range(3)])
    if rng.random() < 0.5:
        camera = np.outer(np.sin(2 * np.pi * log_uniform(rng, 0.1, 0.8) * times_s), rng.standard_normal(3))
    camera *= log_uniform(rng, 0.2, 1.5) * np.array([2.5, 2.5, 0.007])
    frames = breathing_frames(rng, 0 * times_s, 0 * times_s, camera, scene=scene_of(read_photograph(photograph)))
    return extract_face(Frames(photograph, fps, pixels=np.array(list(frames))), BODY_VIEW)


def quietened(face: Face, share: float) -> Face:
    """With only this share of each change in colour, as if the face had more pixels."""
    segments = [Segment(segment.start, segment.crops.copy()) for segment in face.segments]
    for rows in (context.rows_of(segment.crops) for segment in segments):
        for colours in (rows[:, : context.PLACE, :3], rows[:, body.BODY, :3]):
            colours += (share - 1) * (colours - colours.mean(axis=0))
    return replace(face, segments=segments)


def with_pulse(face: Face, pulse: Waveform, depth: float, rng: np.random.Generator) -> Face:
    luma_share = rng.uniform(0, 0.6)  # compression takes colour out of a pulse
    strengths = np.zeros(body.BODY.stop)
    strengths[context.SKIN] = rng.uniform(0.4, 1.3, context.SKIN_ROWS)
    return _with_changes(face, pulse, np.outer(strengths, -depth * (PULSE_COLOUR + luma_share * (0.8 - PULSE_COLOUR))))


def changing_pulse(rng: np.random.Generator, duration_s: float) -> Waveform:
    """A plain wave, as a lamp might give. Its rate is steady, or it steps up or down for a while, or swings widely."""
    time_s = np.arange(duration_s * SAMPLE_RATE_HZ + 2) / SAMPLE_RATE_HZ
    bpm, kind = log_uniform(rng, 32, 228) + 0 * time_s, rng.choice(["steady", "step", "swing"], p=[0.5, 0.25, 0.25])
    if kind == "step":
        edges = np.tanh((time_s - rng.uniform(0, duration_s) - [[0], [rng.uniform(5, 40)]]) / rng.uniform(0.1, 2))
        bpm = log_uniform(rng, 55, 130) + rng.choice([-15, 15, 25, 35]) * (edges[0] - edges[1]) / 2
    elif kind == "swing":
        breaths = rng.uniform(*BREATHS_PER_MIN) / 60 * time_s + rng.random()
        bpm = log_uniform(rng, 55, 110) + rng.uniform(4, 16) * np.sin(2 * np.pi * breaths)
    phase = 2 * np.pi * np.cumsum(bpm) / 60 / SAMPLE_RATE_HZ
    return Waveform(time_s, 1.4 * np.sin(phase) + rng.uniform(0, 0.5) * np.sin(2 * phase))


def under_flicker(face: Face, rng: np.random.Generator) -> Face:
    """Under a lamp that lights the skin, and at times everything else as well."""
    time_s = np.arange(face.duration_s * SAMPLE_RATE_HZ + 2) / SAMPLE_RATE_HZ
    wave = np.tanh(rng.uniform(0.1, 3) * np.sin(2 * np.pi * log_uniform(rng, 0.5, 4) * time_s))
    reached = np.ones(body.BODY.stop) * rng.choice([0, 0.3, 1, 1])
    reached[context.SKIN], reached[context.PLACE : context.ROWS] = 1, 0
    colour = log_uniform(rng, 0.0005, 0.02) / wave.std() * (1 + rng.normal(0, 0.07, 3))
    return _with_changes(face, Waveform(time_s, wave), np.outer(reached, colour))


def _with_changes(face: Face, course: Waveform, strengths: np.ndarray) -> Face:
    """Each row's colours follow the course, by (rows, 3) shares of their level."""
    segments = []
    for segment in face.segments:
        rows = context.rows_of(segment.crops).copy()
        changes = np.multiply.outer(np.interp(segment.time_s, course.time_s, course.ppg), strengths)
        rows[..., :3] *= 1 + changes * (rows[..., 3:] > 0)
        segments.append(Segment(segment.start, rows.reshape(segment.crops.shape)))
    return replace(face, segments=segments)
