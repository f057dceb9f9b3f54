"""A fixed patch of skin in place of a face: a palm, a cropped dataset, or a fingertip on the lens."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from ..utils.errors import VlphysError
from .geometry import Similarity
from .io.frame import Frame

Roi = str | Sequence[int]
MIN_SIDE = 8  # pixels


def checked_roi(roi: Roi | None) -> str | tuple[int, ...] | None:
    """None, "frame", or the left, top, width and height in pixels. Text such as "10,20,50,50" is taken too."""
    if roi is None or (isinstance(roi, str) and roi == "frame"):
        return roi
    try:
        left, top, width, height = map(int, roi.split(",") if isinstance(roi, str) else roi)
    except (TypeError, ValueError):
        raise VlphysError(f"--roi {roi}: give `frame`, or X,Y,W,H in whole pixels") from None
    if min(left, top) < 0 or min(width, height) < MIN_SIDE:
        raise VlphysError(f"--roi {roi}: give a corner inside the picture, and sides of {MIN_SIDE} pixels or more")
    return left, top, width, height


@dataclass(frozen=True, eq=False)
class PatchFrame(Frame):
    """A frame whose crops all show its `box`, wherever they are placed. Its surroundings stay as they are."""

    box: tuple[int, ...] = ()

    @classmethod
    def of(cls, frame: Frame, roi: Roi) -> "PatchFrame":
        left, top, width, height = box = (0, 0, *frame.size) if isinstance(roi, str) else tuple(roi)
        if left + width > frame.size[0] or top + height > frame.size[1]:
            raise VlphysError("--roi {},{},{},{}: reaches outside the picture of {} x {}".format(*box, *frame.size))
        return cls(frame.planes, frame.to_rgb, frame.quarter_turns, frame.is_key, box)

    @property
    def pose(self) -> Similarity:
        """Of a face that would fill the box."""
        left, top, width, height = self.box
        return Similarity(min(width, height / 1.6), complex(left + width / 2, top + height / 2))

    def mean_colours(self, pose: Similarity, size: int, height: int | None = None) -> np.ndarray:
        (left, top, wide, high), means = self.box, []
        for plane in self.planes:
            step = round(self.planes[0].shape[1] / plane.shape[1])
            part = np.rot90(plane, self.quarter_turns)[top // step : (top + high) // step]
            part = part[:, left // step : (left + wide) // step].astype(np.float32, order="C")
            means.append(cv2.resize(part, (size, height or size), interpolation=cv2.INTER_AREA))
        return self.in_colour(means)

    def cut_out(self, pose: Similarity, size: int, height: int | None = None) -> np.ndarray:
        return self.mean_colours(pose, size, height).clip(0, 255).round().astype(np.uint8)
