"""Aligned face crops. At 5 x 5 pixels, a crop's pixels are the mean colours of the 25 regions."""

from dataclasses import dataclass

import cv2
import numpy as np

from ..errors import VlphysError
from .framing import Framer, Framing
from .geometry import Similarity, cut_out
from .limits import within_limits
from .sources import Source, read_ahead
from .stretches import Stretch, split_stretches
from .track import FaceTracker

REGION_GRID = 5
DARK_LEVEL = 30  # of 255
MAX_FLOAT_SIZE = 32  # a small crop's pixels are means of many, and rounding them would erase the pulse


@dataclass(frozen=True)
class CropSettings:
    """The view of the face that a method takes.

    Attributes:
        size: Width of the crop in pixels.
        zoom: Its width in widths of the face square, which runs from cheek to cheek and brow to chin.
        framing: How it follows the face; see `Framer`.
        aspect: Its height over its width.
    """

    size: int = REGION_GRID
    zoom: float = 1.0
    framing: Framing = "aligned"
    aspect: float = 1.0

    @property
    def height(self) -> int:
        return round(self.size * self.aspect)


@dataclass(frozen=True)
class Face:
    """One face through one video.

    Attributes:
        stretches: The spans in which it is seen.
        frame_times_s: (frames,) stamps of all the video's frames, in seconds from the first.
        warnings: What was wrong with the file, if anything.
    """

    stretches: list[Stretch]
    frame_times_s: np.ndarray
    warnings: tuple[str, ...] = ()
    faces_seen: int = 1

    @property
    def duration_s(self) -> float:
        return float(self.frame_times_s[-1])


class TooDarkError(VlphysError):
    """No face was found, and the picture is so dark that this says nothing of whether there is one."""

    def __init__(self, video: Source, duration_s: float) -> None:
        super().__init__(f"{video}: no face found, as the picture is too dark; film in more light")
        self.duration_s = duration_s


def extract_face(video: Source, settings: CropSettings, number: int = 0) -> Face:
    """Follow one face through a video and crop it from every frame. Faces count from 0 as they appear."""
    tracker, framer = FaceTracker(number), Framer(settings.framing, settings.zoom, settings.aspect)
    warnings: list[str] = []
    frame_times_s, face_times_s, crops, brightest = [], [], [], 0
    for time_s, frame in within_limits(video, read_ahead(video.frames(warnings))):
        frame_times_s.append(time_s)
        pose = tracker.update(time_s, frame)
        if pose is not None:
            face_times_s.append(time_s)
            crops.append(crop_face(frame, framer.update(time_s, pose), settings))
        elif brightest < DARK_LEVEL:
            brightest = max(brightest, np.percentile(frame[::8, ::8], 99))
    faces = tracker.gallery.count
    if not frame_times_s:
        raise VlphysError(f"{video}: holds no frame that can be read")
    if not crops and faces:
        raise VlphysError(f"{video}: has no face {number + 1}; give --face a number from 1 to {faces}")
    if not crops and brightest < DARK_LEVEL:
        raise TooDarkError(video, frame_times_s[-1])
    if not crops:
        raise VlphysError(f"{video}: no face found in {frame_times_s[-1]:.1f} s; film one face, upright and well lit")
    if faces > 1:
        warnings.append(f"{faces} faces were seen and face {number + 1} was followed; --face N or --face all chooses")
    stretches = split_stretches(np.array(face_times_s), np.stack(crops))
    return Face(stretches, np.array(frame_times_s), tuple(warnings), faces)


def crop_face(frame: np.ndarray, pose: Similarity, settings: CropSettings) -> np.ndarray:
    """The crop as (height, size, 3), each pixel the mean of the frame's pixels under it."""
    size, height = settings.size, settings.height
    if size > MAX_FLOAT_SIZE:
        return cut_out(frame, pose, size, height)
    factor = max(1, round(abs(pose.gain) / size))
    fine = cut_out(frame, pose, size * factor, height * factor)
    corners = cv2.integral(fine, sdepth=cv2.CV_32S if fine.size < 2**24 else cv2.CV_64F)[::factor, ::factor]
    return (np.diff(np.diff(corners, axis=0), axis=1) / factor**2).astype(np.float32)


def try_extract_face(video: Source, settings: CropSettings) -> Face | str:
    """The face, or the reason that there is none."""
    try:
        return extract_face(video, settings)
    except VlphysError as error:
        return str(error)
    except OSError as error:
        return f"{video}: cannot be read ({error})"
