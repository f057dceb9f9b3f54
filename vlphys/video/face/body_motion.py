"""How chest, shoulders and head rise and fall, with the camera's own motion taken out."""

import cmath
import math
from statistics import median

import cv2
import numpy as np

from ..geometry import Similarity, as_complex, cut_out
from ..io.frame import Frame

# The columns of a row of motion. Each is a change since the row before, in face widths, and NaN if it is unknown:
# the rise of six strips across the torso and of the head, that of a torso fixed to the head, and the camera.
TIME, STRIPS, HEAD, RIGID, CAMERA, COLUMNS = 0, slice(1, 7), 7, 8, slice(9, 13), 13
EVERY_S, LONGEST_STEP_S, NEW_POINTS_S = 0.19, 1.0, 4.0
SMALL_FACE = 64  # pixels; the frame is shrunk by a whole factor until the face is about this wide
TORSO_WIDTH, TORSO_BELOW = 3.0, 1.4  # in face widths: across the area, and from the face's middle to its own
TORSO_COLUMNS, TORSO_ROWS, STRIP_COUNT = 72, 32, STRIPS.stop - STRIPS.start
MAX_POINTS, MIN_POINTS, OUTLIER_PIXELS = 24, 5, 0.15
WEAKEST_CORNER = 1e-5
MIN_ROWS, MIN_TEXTURE = 6, 20.0
_down, _across = np.indices((TORSO_ROWS, TORSO_COLUMNS))
_PLACES = (_across + 0.5 + 1j * (_down + 0.5) - complex(TORSO_COLUMNS, TORSO_ROWS) / 2) / TORSO_COLUMNS


class BodyMotion:
    """Call `update` with each frame in which the face is held. About five times a second it gives a row of changes.

    Points in the background show how the camera moved. Where there are none, as before a plain wall, the head stands
    in for them.
    """

    def __init__(self) -> None:
        self._time_s = self._points_s = -math.inf
        self._grey, self._pose, self._shrink = np.zeros((0, 0), np.uint8), Similarity(), 1
        self._points: np.ndarray | None = None
        self._continues = False

    def update(self, time_s: float, frame: Frame, pose: Similarity, jumped: bool) -> np.ndarray | None:
        self._continues &= not jumped
        if time_s - self._time_s < EVERY_S:
            return None
        continues = self._continues and time_s - self._time_s <= LONGEST_STEP_S
        self._shrink = self._shrink if continues else max(round(abs(pose.gain) / SMALL_FACE), 1)
        grey = frame.shrunk_grey(self._shrink)
        pose = Similarity(1 / self._shrink, (0.5 / self._shrink - 0.5) * (1 + 1j)) @ pose
        row = np.full(COLUMNS, np.nan)
        row[TIME] = time_s
        if continues := continues and grey.shape == self._grey.shape:
            self._measure(row, grey, pose)
        if not continues or time_s - self._points_s >= NEW_POINTS_S:
            self._points, self._points_s = _background_points(grey, pose), time_s
        self._time_s, self._grey, self._pose, self._continues = time_s, grey, pose, True
        return row

    def _measure(self, row: np.ndarray, grey: np.ndarray, pose: Similarity) -> None:
        width, head = abs(self._pose.gain), pose @ self._pose.inverse()
        camera = self._camera_motion(grey) or head
        area = Similarity(TORSO_WIDTH * width, self._pose.shift + 1j * TORSO_BELOW * width)
        before, after = (
            cv2.GaussianBlur(cut_out(picture, place, TORSO_COLUMNS, TORSO_ROWS, as_float=True), (5, 5), 0)
            for picture, place in ((self._grey, area), (grey, camera @ area))
        )
        row[STRIPS] = _vertical_flow(before, after, _inside(area, grey) & _inside(camera @ area, grey))
        own, middle = camera.inverse() @ head, np.array([self._pose.shift, area.shift])
        row[[HEAD, RIGID]] = (own(middle) - middle).imag / width
        moved, turned = (camera(middle[1:])[0] - area.shift) / width, cmath.log(camera.gain)
        row[CAMERA] = moved.real, moved.imag, turned.real, turned.imag

    def _camera_motion(self, grey: np.ndarray) -> Similarity | None:
        if self._points is None or len(self._points) < MIN_POINTS:
            return None
        start = self._points
        moved, found, _ = cv2.calcOpticalFlowPyrLK(self._grey, grey, start, start.copy(), winSize=(15, 15), maxLevel=2)
        kept = found.ravel() == 1
        self._points = moved[kept]
        if kept.sum() < MIN_POINTS:
            return None
        source, target = as_complex(start[kept]), as_complex(moved[kept])
        shift = complex(median((target - source).real.tolist()), median((target - source).imag.tolist()))
        motion, misfit = Similarity(1, shift), np.abs(source + shift - target)
        for _ in range(4):
            usual = max(OUTLIER_PIXELS, median(misfit.tolist()))
            motion = Similarity.fit(source, target, 1 / (1 + (misfit / usual) ** 4))
            misfit = np.abs(motion(source) - target)
        return motion if median(misfit.tolist()) < 4 * OUTLIER_PIXELS and abs(motion.gain - 1) < 0.3 else None


def _background_points(grey: np.ndarray, pose: Similarity) -> np.ndarray | None:
    """Corners beside and above the head, clear of hair and shoulders."""
    mask, width = np.zeros_like(grey), abs(pose.gain)
    left, right, top, bottom = (
        max(round(edge), 0)
        for edge in (
            pose.shift.real - width,
            pose.shift.real + width,
            pose.shift.imag - 1.4 * width,
            pose.shift.imag + 0.5 * width,
        )
    )
    mask[8:bottom, 8:-8] = 1
    mask[top:, left:right] = 0
    if not mask.any():
        return None
    upper = cv2.GaussianBlur(grey[:bottom], (5, 5), 0)
    strengths = cv2.cornerMinEigenVal(upper, 7)
    if (best := float(strengths[mask[:bottom] > 0].max())) < WEAKEST_CORNER:
        return None
    least = max(WEAKEST_CORNER / best, 0.002)
    return cv2.goodFeaturesToTrack(upper, MAX_POINTS, least, max(grey.shape) / 16, mask=mask[:bottom], blockSize=7)


def _inside(area: Similarity, grey: np.ndarray) -> np.ndarray:
    """(rows, columns) true where the torso's area lies in the picture."""
    places, (height, width) = area(_PLACES), grey.shape
    return cv2.inRange(places.view(np.float64).reshape(*places.shape, 2), (4, 4), (width - 4, height - 4)) > 0


def _vertical_flow(before: np.ndarray, after: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """(strips,) least-squares motion downwards, in face widths; NaN for a strip that is out of view or blank."""
    if inside.any(axis=1).sum() < MIN_ROWS:
        return np.full(STRIP_COUNT, np.nan)
    mask = inside.astype(np.float32)
    before = before * (np.vdot(after, mask) / max(np.vdot(before, mask), mask.sum()))  # the light may have changed
    both = before + after
    down, right = (
        cv2.Sobel(both, -1, *way, ksize=1, scale=1 / 4, borderType=cv2.BORDER_REPLICATE) * mask
        for way in ((0, 1), (1, 0))
    )
    change = after - before
    products = np.array([down * down, right * right, down * right, down * change, right * change, mask])
    yy, xx, xy, yt, xt, seen = products.sum(1).reshape(len(products), STRIP_COUNT, -1).sum(2, dtype=np.float64)
    xx = 1.05 * xx + MIN_TEXTURE  # along a straight edge, motion counts as vertical
    flow = (xy * xt - xx * yt) / np.maximum(xx * yy - xy * xy, 1e-9) * TORSO_WIDTH / TORSO_COLUMNS
    return np.where((yy > MIN_TEXTURE) & (seen >= MIN_ROWS * TORSO_COLUMNS / STRIP_COUNT / 2), flow, np.nan)
