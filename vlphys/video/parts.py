"""A long video in parts that can be tracked side by side, and their faces joined into those of the whole video.

A part begins at a key frame, a few seconds before the last one ends. By the seam its tracker has settled.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ
from .extraction import Face
from .face.body_motion import TIME
from .face.identity import SAME_PERSON, resemblance
from .geometry import Similarity
from .io.sources import Source
from .segments import Segment
from .views import context

MIN_PART_S, OVERLAP_S, FADE_S, END_S = 45.0, 7.0, 2.0, 0.5  # the overlap ends with the fade, and a margin after it
Span = tuple[float, float]


def spans_of_parts(video: Source, span_s: Span, most: int) -> list[Span]:
    """At most so many spans, on the grid of samples that begins with `span_s`. One, if the video cannot be cut."""
    first_s, last_s = span_s[0], min(span_s[1], video.stated_duration_s())
    count = min(most, int((last_s - first_s) // MIN_PART_S))
    if count < 2 or not len(keys_s := np.array(video.key_times_s())):
        return [span_s]
    starts_s = [first_s]
    for wanted_s in np.linspace(first_s, last_s - OVERLAP_S, count + 1)[1:-1]:
        key_s = keys_s[np.abs(keys_s - wanted_s).argmin()]
        if starts_s[-1] + 2 * OVERLAP_S < key_s < last_s - 2 * OVERLAP_S:
            starts_s.append(first_s + math.ceil((key_s - first_s) * SAMPLE_RATE_HZ) / SAMPLE_RATE_HZ)
    return list(zip(starts_s, [*(start_s + OVERLAP_S for start_s in starts_s[1:]), span_s[1]], strict=True))


@dataclass
class _Person:
    """One person's tracks, by the number of their part."""

    tracks: dict[int, Face] = field(default_factory=dict)

    def likeness(self, track: Face, part: int) -> float:
        """Infinite if the two are in one place in the frames that two parts share."""
        if part - 1 in self.tracks and track.is_where(self.tracks[part - 1]):
            return math.inf
        known = [template for face in self.tracks.values() for template in face.templates[:3]]
        return max((resemblance(own, other) for own in known for other in track.templates[:3]), default=-1)


def joined_faces(parts: Sequence[Sequence[Face]]) -> list[Face]:
    """Each person of the video as they appear, from every face of each part. A part without any has an empty one."""
    people: list[_Person] = []
    for number, faces in enumerate(parts):
        waiting = {n: face for n, face in enumerate(faces) if face.segments}
        pairs = [(person.likeness(face, number), n, person) for n, face in waiting.items() for person in people]
        for likeness, n, person in sorted(pairs, key=lambda pair: -pair[0]):
            if likeness >= SAME_PERSON and n in waiting and number not in person.tracks:
                person.tracks[number] = waiting.pop(n)
        people += [_Person({number: face}) for face in waiting.values()]

    firsts = [faces[0] for faces in parts]
    origin_s = firsts[0].start_s
    seams_s = [-math.inf, *(face.start_s - origin_s + OVERLAP_S - END_S for face in firsts[1:]), math.inf]
    times_s = [face.frame_times_s + face.start_s - origin_s for face in firsts]
    seams_s[1:-1] = [seam_s + 1e-4 for seam_s in seams_s[1:-1]]  # so that rounding puts no frame on both sides
    frames_s = [own[(own >= seams_s[n]) & (own < seams_s[n + 1])] for n, own in enumerate(times_s)]
    warnings = dict.fromkeys(warning for face in firsts for warning in face.warnings)
    portraits = [face.portraits[face.number - 1 :][:1] for face in (next(iter(p.tracks.values())) for p in people)]
    whole = replace(firsts[0], frame_times_s=np.concatenate(frames_s), warnings=tuple(warnings), faces_seen=len(people))
    whole = replace(whole, portraits=sum(portraits, ()))
    return [_joined(person, replace(whole, number=n), seams_s) for n, person in enumerate(people, start=1)]


def _joined(person: _Person, whole: Face, seams_s: list[float]) -> Face:
    segments, motion, poses = list[Segment](), [], dict[int, Similarity]()
    for number, track in person.tracks.items():
        shift_s = track.start_s - whole.start_s
        later = [Segment(own.start + round(shift_s * SAMPLE_RATE_HZ), own.crops) for own in track.segments]
        if number - 1 in person.tracks:
            segments = _continued(segments, later, round(seams_s[number] * SAMPLE_RATE_HZ))
        else:
            segments += _at_level(later, segments[-1].crops[-1], later[0].crops[0]) if segments else later
        if track.motion is not None and len(track.motion):
            rows = track.motion.copy()
            rows[:, TIME] += shift_s
            motion.append(rows[(rows[:, TIME] >= seams_s[number]) & (rows[:, TIME] < seams_s[number + 1])])
        poses |= track.poses
    return replace(whole, segments=segments, motion=np.concatenate(motion) if motion else None, poses=poses)


def _continued(earlier: list[Segment], later: list[Segment], seam: int) -> list[Segment]:
    """Where both hold the face up to the seam, the later part takes over gradually, and at the earlier one's levels."""
    before = [Segment(own.start, own.crops[: seam - own.start]) for own in earlier if own.start < seam - 1]
    after = [own for own in later if own.start + len(own) > seam + 1]
    if not (before and after):
        return before + after if not before else earlier
    last, first = before[-1], after[0]
    shared = min(round(FADE_S * SAMPLE_RATE_HZ), seam - last.start, seam - first.start)
    if last.start + len(last) < seam or shared < 1:
        after[0] = first = Segment(
            start := max(first.start, last.start + len(last)), first.crops[start - first.start :]
        )
        return before + _at_level(after, last.crops[-1], first.crops[0])
    old, offset = last.crops[-shared:], seam - first.start
    first, *rest = _at_level(
        after, old.mean(axis=0), first.crops[offset - shared : offset].mean(axis=0), with_pose=True
    )
    share = np.linspace(0, 1, shared, dtype=np.float32)[:, None, None, None]
    faded = old + share * (first.crops[offset - shared : offset] - old)
    return [
        *before[:-1],
        Segment(last.start, np.concatenate([last.crops[:-shared], faded, first.crops[offset:]])),
        *rest,
    ]


def _at_level(segments: list[Segment], wanted: np.ndarray, found: np.ndarray, with_pose: bool = False) -> list[Segment]:
    """Moved so that the crop `found` becomes `wanted`. The context view holds only changes, from any first level."""
    wanted, found = (context.rows_of(crop[None])[0, :, :3] for crop in (wanted, found))
    gain, step = (
        np.ones((len(found), context.CHANNELS), np.float32),
        np.zeros((len(found), context.CHANNELS), np.float32),
    )
    gain[:, :3] = np.maximum(wanted, 1e-6) / np.maximum(found, 1e-6)
    gain[[context.PLACE, context.CONDITIONS]] = 1
    if with_pose:
        step[context.PLACE, :3] = (wanted - found)[context.PLACE]
        step[context.CONDITIONS, context.WIDTH] = (wanted - found)[context.CONDITIONS, context.WIDTH]
    shape = segments[0].crops.shape[1:]
    return [Segment(own.start, own.crops * gain.reshape(shape) + step.reshape(shape)) for own in segments]
