"""Where the crop lies, given where the face is."""

import math
from typing import Literal

from ..geometry import Similarity

Framing = Literal["aligned", "fixed", "buffered", "following"]

SKIN = Similarity(0.9, -0.2j)  # in the face square: with the forehead, without the background beside the jaw
FACE_HEIGHT = 1.25  # of a detector's box, in widths of the face square
MOVE_S, FOLLOW_S = 0.25, 0.3


class Framer:
    """Call `update` with each pose of the face in turn.

    "aligned" lies on the skin and moves with it. "fixed" is upright and stays where the face was first seen.
    "buffered" is upright and stays until the face's box leaves it, then moves there in a quarter of a second.
    "following" is upright, keeps its first size, and follows the face with a short lag.
    """

    def __init__(self, framing: Framing, zoom: float, aspect: float) -> None:
        self.framing, self.zoom, self.aspect = framing, zoom, aspect
        self._move: tuple[float, Similarity, Similarity] | None = None  # its start time, and from where to where

    def update(self, time_s: float, face: Similarity) -> Similarity:
        """The map to frame pixels from the crop, whose width is 1 and whose centre is 0."""
        if self.framing == "aligned":
            return face @ SKIN @ Similarity(self.zoom)
        around_face = Similarity(abs(face.gain) * self.zoom, face.shift)
        start_s, source, target = self._move = self._move or (time_s, around_face, around_face)
        if self.framing == "following":
            middle = Similarity(target.gain, face.shift - 0.1j * abs(face.gain))  # with the forehead
            current = target.towards(middle, 1 - math.exp((start_s - time_s) / FOLLOW_S) if time_s > start_s else 1)
            self._move = (time_s, current, current)
            return current
        current = source.towards(target, min((time_s - start_s) / MOVE_S, 1))
        if self.framing == "buffered" and not self._holds(target, face):
            self._move = (time_s, current, around_face)
        return current

    def _holds(self, crop: Similarity, face: Similarity) -> bool:
        offset, crop_width, face_width = face.shift - crop.shift, abs(crop.gain), abs(face.gain)
        spare_width, spare_height = crop_width - face_width, crop_width * self.aspect - face_width * FACE_HEIGHT
        return 2 * abs(offset.real) <= spare_width and 2 * abs(offset.imag) <= spare_height
