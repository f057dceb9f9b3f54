"""What a model sees of each frame: an aligned crop of the face, or the context view."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ..utils.errors import VlphysError
from ..utils.threads import one_thread_each
from ..vitals.filters import SAMPLE_RATE_HZ
from . import body, context
from .body_motion import BodyMotion
from .detrending import without_references
from .framing import Framer, Framing
from .geometry import Similarity
from .limits import within_limits
from .picture import Picture
from .regions import CELLS, REGION_GRID, RegionMeans
from .segments import Segment, bridge_gaps, split_segments
from .sources import Source, read_ahead
from .track import FaceTracker

DARK_LEVEL = 30  # of 255
MAX_FLOAT_SIZE = 32  # a small crop's pixels are means of many, and rounding them would erase the pulse

Watcher = Callable[[float, Picture, Similarity], None]  # is shown each frame with a face, and where its crop lies


class NoSuchFaceError(VlphysError):
    """The video shows fewer faces than the number that was asked for."""


@dataclass(frozen=True)
class CropSettings:
    """The view of the face that a method takes.

    Attributes:
        size: Width of the crop in pixels.
        zoom: Its width in widths of the face square, which runs from cheek to cheek and brow to chin.
        framing: How it follows the face; see `Framer`.
        aspect: Its height over its width.
        view: "face" is the crop itself; at 5 x 5, its pixels are the mean colours of 25 regions. "context" is laid out
            in `context.py`.
        body: In the context view, hair and clothes are sampled too, and the skin is corrected over the recording.
    """

    size: int = REGION_GRID
    zoom: float = 1.0
    framing: Framing = "aligned"
    aspect: float = 1.0
    view: Literal["face", "context"] = "face"
    body: bool = False

    @property
    def height(self) -> int:
        return round(self.size * self.aspect)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of one frame's crop."""
        return context.SHAPE if self.view == "context" else (self.height, self.size, 3)

    @property
    def sampled_shape(self) -> tuple[int, int, int]:
        """Of one frame's crop as it is sampled and cached, before any correction."""
        return body.SHAPE if self.body else self.shape


CONTEXT_VIEW = CropSettings(context.COLUMNS, aspect=context.SHAPE[0] / context.COLUMNS, view="context")
BODY_VIEW = replace(CONTEXT_VIEW, body=True)


@dataclass(frozen=True)
class Face:
    """One face through one video.

    Attributes:
        segments: The spans in which it is seen.
        frame_times_s: (frames,) stamps of all the video's frames, in seconds from the first.
        warnings: What was wrong with the file, if anything.
        number: Which of the `faces_seen` it is, from 1.
        motion: (rows, 13) of the torso, for breathing; None in the first release's cache.
        portraits: (96, 96, 3) RGB of each of the `faces_seen`. They are never cached.
    """

    segments: list[Segment]
    frame_times_s: np.ndarray
    warnings: tuple[str, ...] = ()
    faces_seen: int = 1
    number: int = 1
    motion: np.ndarray | None = None
    portraits: tuple[np.ndarray, ...] = ()

    @cached_property
    def bridged_segments(self) -> list[Segment]:
        """What models read: the segments, joined across each brief loss of the face."""
        return [
            replace(s, crops=without_references(s.crops), sampled=s.crops) if s.crops.shape[1:] == body.SHAPE else s
            for s in bridge_gaps(self.segments)
        ]

    @property
    def duration_s(self) -> float:
        return float(self.frame_times_s[-1])


def long_segments(face: Face, min_frames: int, source: object) -> list[Segment]:
    """The segments of at least `min_frames` samples. Raises, naming `source`, if there is none."""
    segments = [segment for segment in face.bridged_segments if len(segment) >= min_frames]
    if not segments:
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
    return segments


def colours_of(crops: np.ndarray) -> np.ndarray:
    """Of (samples, ...) crops of either view, what is skin."""
    return context.rows_of(crops)[:, context.SKIN, :3] if crops.shape[-1] == context.CHANNELS else crops


def mean_colour(crops: np.ndarray) -> np.ndarray:
    """(samples, 3) mean RGB of the face in (samples, ...) crops of either view."""
    if crops.shape[1:] != context.SHAPE:
        return crops.mean(axis=(1, 2), dtype=np.float64)
    skin = context.rows_of(crops)[:, context.SKIN]
    return np.average(skin[..., :3], axis=1, weights=skin[..., 3].mean(axis=0, dtype=np.float64) + 1e-6)


class FaceCropper:
    """Call `add` with each frame in turn, and `take` for the crops. It follows face `number`, which counts from 1."""

    def __init__(self, settings: CropSettings, number: int = 1, watch: Watcher | None = None) -> None:
        if number < 1:
            raise VlphysError(f"--face {number}: faces count from 1")
        self.settings, self.number, self._watch = settings, number, watch
        self._tracker, self._framer = FaceTracker(number - 1), Framer(settings.framing, settings.zoom, settings.aspect)
        self._regions, self._context = RegionMeans(), body.BodyView() if settings.body else context.ContextView()
        self._body = BodyMotion()
        self._crops: list[np.ndarray] = []
        self.motion: deque[np.ndarray] = deque()  # whoever reads a stream removes the old rows

    def add(self, time_s: float, frame: Picture) -> bool:
        """Whether the face is held in this frame, which then has a crop."""
        pose, settings = self._tracker.update(time_s, frame), self.settings
        if pose is None:
            return False
        if (row := self._body.update(time_s, frame, pose, self._tracker.jumped)) is not None:
            self.motion.append(row)
        place = pose @ context.SKIN_AREA if settings.view == "context" else self._framer.update(time_s, pose)
        if self._watch:
            self._watch(time_s, frame, place)
        if settings.view == "context":
            self._context.add(time_s, frame, pose, self._tracker.jumped)
        elif settings.size == settings.height == REGION_GRID:
            self._crops.append(self._regions.update(time_s, frame.mean_colours(place, REGION_GRID * CELLS)))
        else:
            cut_out = frame.cut_out if settings.size > MAX_FLOAT_SIZE else frame.mean_colours
            self._crops.append(cut_out(place, settings.size, settings.height))
        return True

    def take(self) -> list[np.ndarray]:
        """The crops since the last call, each of `settings.shape`."""
        crops, self._crops = self._crops, []
        return crops + self._context.take()

    @property
    def faces_seen(self) -> int:
        return len(self._tracker.gallery.people)

    @property
    def portraits(self) -> tuple[np.ndarray, ...]:
        return tuple(self._tracker.gallery.portraits)

    def faces_near(self, time_s: float) -> dict[int, Similarity]:
        """By number, where each face was last seen, unless that was before the last search of the whole frame."""
        people = enumerate(self._tracker.gallery.people, start=1)
        since_s = {True: time_s - 0.1, False: self._tracker.gallery.searched_s}
        return {n: person.pose for n, person in people if person.seen_s >= since_s[n == self.number]}

    @property
    def warnings(self) -> tuple[str, ...]:
        several = f"{self.faces_seen} faces were seen and face {self.number} was followed"
        return (f"{several}; --face N or --face all chooses",) if self.faces_seen > 1 else ()


def extract_face(video: Source, settings: CropSettings, number: int = 1, watch: Watcher | None = None) -> Face:
    """Follow one face through a video and crop it from every frame.

    Finding no face is an error, unless the picture is too dark to tell: then `faces_seen` is 0.
    """
    cropper = FaceCropper(settings, number, watch)
    warnings: list[str] = []
    frame_times_s, face_times_s, brightest = [], [], 0
    with one_thread_each():
        for time_s, frame in within_limits(video, read_ahead(video.frames(warnings))):
            frame_times_s.append(time_s)
            if cropper.add(time_s, frame):
                face_times_s.append(time_s)
            elif brightest < DARK_LEVEL:
                brightest = max(brightest, np.percentile(frame.rgb(1 / 8), 99))
    faces, crops = cropper.faces_seen, cropper.take()
    if not frame_times_s:
        raise VlphysError(f"{video}: holds no frame that can be read")
    if len(frame_times_s) == 1:
        raise VlphysError(f"{video}: is a still picture, and a pulse shows only over time; give a video")
    if not crops and faces:
        raise NoSuchFaceError(f"{video}: has no face {number}; give --face a number from 1 to {faces}")
    if not crops and brightest < DARK_LEVEL:
        return Face([], np.array(frame_times_s), tuple(warnings), faces, number)
    if not crops:
        raise VlphysError(f"{video}: no face found in {frame_times_s[-1]:.1f} s; film one face, upright and well lit")
    segments = split_segments(np.array(face_times_s), np.stack(crops))
    return Face(
        segments,
        np.array(frame_times_s),
        (*warnings, *cropper.warnings),
        faces,
        number,
        np.array(cropper.motion),
        cropper.portraits,
    )


def try_extract_face(video: Source, settings: CropSettings) -> Face | str:
    """The face, or the reason that there is none."""
    try:
        face = extract_face(video, settings)
        return face if face.faces_seen else f"{video}: no face found, as the picture is too dark; film in more light"
    except VlphysError as error:
        return str(error)
    except OSError as error:
        return f"{video}: cannot be read ({error})"
