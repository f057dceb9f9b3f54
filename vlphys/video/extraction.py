"""From a video to the crops of one face: decoding, tracking and sampling in one pass."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..signal.filters import SAMPLE_RATE_HZ
from ..utils.errors import VlphysError
from ..utils.parallel import one_thread_each
from .face.body_motion import BodyMotion
from .face.identity import Person
from .face.track import FaceTracker
from .geometry import Similarity
from .io.frame import Frame, TimedFrame, check_length, within_limits
from .io.sources import Source, read_ahead
from .patch import PatchFrame, Roi
from .segments import Segment, bridge_gaps, split_segments
from .views.settings import CropSettings

DARK_LEVEL = 30  # of 255
WHOLE = (0.0, math.inf)

Watcher = Callable[[float, Frame, Similarity], None]  # is shown each frame with a face, and where its crop lies


class NoSuchFaceError(VlphysError):
    """The video shows fewer faces than the number that was asked for."""


@dataclass(frozen=True)
class Face:
    """One face through one video, or through a span of it. Its times count from `start_s` of the video.

    Attributes:
        segments: The spans in which it is seen, as they were sampled.
        frame_times_s: (frames,) stamps of all the frames.
        warnings: What was wrong with the file, if anything.
        number: Which of the `faces_seen` it is, from 1.
        motion: (rows, 13) of the torso, for breathing; None for a patch, and in caches of format 1 without it.
        portraits: (96, 96, 3) RGB of each of the `faces_seen`. They are never cached.
        crop: The view that the segments were sampled in; None if they need no correction, as simulated ones.
        is_patch: Whether it is a fixed patch that the user gave, and no face.
        poses: Where it is in each second of the video. They are never cached.
        templates: How it looks, to know it again in another part of the video. They are never cached.
    """

    segments: list[Segment]
    frame_times_s: np.ndarray
    warnings: tuple[str, ...] = ()
    faces_seen: int = 1
    number: int = 1
    motion: np.ndarray | None = None
    portraits: tuple[np.ndarray, ...] = ()
    crop: CropSettings | None = None
    start_s: float = 0.0
    is_patch: bool = False
    poses: dict[int, Similarity] = field(default_factory=dict)
    templates: tuple[np.ndarray, ...] = ()

    @cached_property
    def bridged_segments(self) -> list[Segment]:
        """What models read: the segments, joined across each brief loss of the face, and corrected."""
        return [self.crop.kind.corrected(s) if self.crop else s for s in bridge_gaps(self.segments)]

    def is_where(self, other: "Face") -> bool:
        """Whether the two are mostly in one place while both are seen, so that they are one person."""
        pairs = [(pose, other.poses[second]) for second, pose in self.poses.items() if second in other.poses]
        return sum(abs(own.shift - its.shift) < 0.5 * abs(own.gain) for own, its in pairs) > max(len(pairs) / 2, 1)

    @property
    def duration_s(self) -> float:
        return float(self.frame_times_s[-1])


def long_segments(face: Face, min_frames: int, source: object) -> list[Segment]:
    """The segments of at least `min_frames` samples. Raises, naming `source`, if there is none."""
    if segments := [segment for segment in face.bridged_segments if len(segment) >= min_frames]:
        return segments
    found_s = max((len(segment) for segment in face.bridged_segments), default=0) / SAMPLE_RATE_HZ
    needed_s = np.ceil(10 * min_frames / SAMPLE_RATE_HZ) / 10
    if face.duration_s > 1.5 * needed_s and (len(face.bridged_segments) > 1 or face.faces_seen > 1):
        raise VlphysError(
            f"{source}: the video cuts away from the face, or loses it, after {found_s:.1f} s at most, and "
            f"{needed_s:.1f} s at a stretch are needed; use one unbroken shot of the person"
        )
    raise VlphysError(
        f"{source}: too short: the face is seen for {found_s:.1f} s at a stretch and {needed_s:.1f} s are needed; "
        "record for longer"
    )


class FaceCropper:
    """Call `add` with each frame in turn, and `take` for the crops. It follows face `number`, from 1, or the `roi`."""

    def __init__(
        self, settings: CropSettings, number: int = 1, watch: Watcher | None = None, roi: Roi | None = None
    ) -> None:
        if number < 1:
            raise VlphysError(f"--face {number}: faces count from 1")
        self.settings, self.number, self._watch, self._roi = settings, number, watch, roi
        self._tracker, self._sampler, self._body = FaceTracker(number - 1), settings.kind.sampler(), BodyMotion()
        self._is_first = True
        self.motion: deque[np.ndarray] = deque()  # whoever reads a stream removes the old rows

    def add(self, time_s: float, frame: Frame) -> bool:
        """Whether the face is held in this frame, which then has a crop."""
        if self._roi is not None:
            patch = PatchFrame.of(frame, self._roi)
            place, self._is_first = self._sampler.add(time_s, patch, patch.pose, self._is_first), False
        elif (pose := self._tracker.update(time_s, frame)) is not None:
            if (row := self._body.update(time_s, frame, pose, self._tracker.jumped)) is not None:
                self.motion.append(row)
            place = self._sampler.add(time_s, frame, pose, self._tracker.jumped)
        else:
            return False
        if self._watch:
            self._watch(time_s, frame, place)
        return True

    def expect(self, templates: Sequence[np.ndarray]) -> None:
        """Before the first frame: face 1 is the one that looks like this."""
        self._tracker.gallery.people.append(Person(list(templates), Similarity(), -math.inf, -math.inf))

    def take(self) -> list[np.ndarray]:
        """The crops since the last call."""
        return self._sampler.take()

    @property
    def faces_seen(self) -> int:
        return 1 if self._roi is not None else len(self._tracker.gallery.people)

    @property
    def portraits(self) -> tuple[np.ndarray, ...]:
        return tuple(self._tracker.gallery.portraits)

    @property
    def templates(self) -> tuple[np.ndarray, ...]:
        people = self._tracker.gallery.people
        return tuple(people[self.number - 1].templates) if self.number <= len(people) else ()

    def faces_near(self, time_s: float) -> dict[int, Similarity]:
        """By number, where each face was last seen, unless that was before the last search of the whole frame."""
        people = enumerate(self._tracker.gallery.people, start=1)
        since_s = {True: time_s - 0.1, False: self._tracker.gallery.searched_s}
        return {n: person.pose for n, person in people if person.seen_s >= since_s[n == self.number]}

    @property
    def warnings(self) -> tuple[str, ...]:
        return advice_on_faces(self.faces_seen, self.number)


def advice_on_faces(seen: int, number: int) -> tuple[str, ...]:
    several = f"{seen} faces were seen and face {number} was followed"
    return (f"{several}; --face N or --face all chooses",) if seen > 1 else ()


def extract_face(
    video: Source,
    settings: CropSettings,
    number: int = 1,
    watch: Watcher | None = None,
    *,
    span_s: tuple[float, float] = WHOLE,
    roi: Roi | None = None,
    progress: Callable[[float], None] | None = None,
    max_faces: float = math.inf,
    is_part: bool = False,
    known_by: Sequence[np.ndarray] = (),
) -> Face:
    """Follow one face through a span of a video and crop it from every frame.

    Finding no face is an error, unless the picture is too dark to tell: then `faces_seen` is 0.

    Args:
        progress: Is told the time of each frame. It may raise to stop the work.
        max_faces: The video is refused as soon as it has shown more.
        is_part: The span is one of several, so it may show no face.
        known_by: The templates of face 1, which is then followed from the moment that it shows.
    """
    cropper, start_s = FaceCropper(settings, number, watch, roi), span_s[0]
    if known_by:
        cropper.expect(known_by)
    warnings: list[str] = []
    frame_times_s, face_times_s, poses, brightest = [], [], {}, 0
    check_length(video, min(video.stated_duration_s(), span_s[1]) - start_s)
    with one_thread_each():
        for time_s, frame in within_limits(video, read_ahead(frames_in(video, span_s, warnings))):
            check_length(video, time_s - start_s)
            frame_times_s.append(time_s - start_s)
            if cropper.add(time_s - start_s, frame):
                face_times_s.append(time_s - start_s)
                if roi is None and int(time_s) not in poses:
                    poses[int(time_s)] = cropper.faces_near(time_s - start_s)[number]
            elif brightest < DARK_LEVEL:
                brightest = max(brightest, np.percentile(frame.rgb(1 / 8), 99))
            if cropper.faces_seen > max_faces:
                raise VlphysError(
                    f"{video}: shows {cropper.faces_seen} faces, and the limit is {max_faces}; give --face N"
                )
            if progress:
                progress(time_s)
    faces, crops = cropper.faces_seen, cropper.take()
    if len(frame_times_s) < 2 and start_s:
        raise VlphysError(f"{video}: ends before {start_s:g} s, where the span begins")
    if not frame_times_s:
        raise VlphysError(f"{video}: holds no frame that can be read")
    if len(frame_times_s) == 1 and span_s == WHOLE:
        raise VlphysError(f"{video}: is a still picture, and a pulse shows only over time; give a video")
    if not crops and faces:
        raise NoSuchFaceError(f"{video}: has no face {number}; give --face a number from 1 to {faces}")
    if not crops and brightest >= DARK_LEVEL and not is_part:
        raise VlphysError(
            f"{video}: no face found in {frame_times_s[-1]:.1f} s; film one face, upright and well lit; "
            "for other skin, give --roi"
        )
    return Face(
        segments=split_segments(np.array(face_times_s), np.stack(crops)) if crops else [],
        frame_times_s=np.array(frame_times_s),
        warnings=(*warnings, *cropper.warnings),
        faces_seen=faces,
        number=number,
        motion=np.array(cropper.motion) if roi is None else None,
        portraits=cropper.portraits,
        crop=settings,
        start_s=start_s,
        is_patch=roi is not None,
        poses=poses,
        templates=cropper.templates,
    )


def frames_in(video: Source, span_s: tuple[float, float], warnings: list[str]) -> Iterator[TimedFrame]:
    """On the video's own clock. Decoding stops at the span's end."""
    for time_s, frame in video.frames_from(span_s[0], warnings):
        if time_s > span_s[1] + 1e-6:
            return
        if time_s >= span_s[0] - 1e-6:
            yield max(time_s, span_s[0]), frame


def try_extract_face(video: Source, settings: CropSettings) -> Face | str:
    """The face, or the reason that there is none."""
    try:
        face = extract_face(video, settings, roi=video.roi)
        return face if face.faces_seen else f"{video}: no face found, as the picture is too dark; film in more light"
    except VlphysError as error:
        return str(error)
    except OSError as error:
        return f"{video}: cannot be read ({error})"
