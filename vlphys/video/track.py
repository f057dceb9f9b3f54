"""Following one face through a video: rare detection, and Lucas-Kanade alignment on every frame."""

import cv2
import numpy as np

from .detect import LANDMARKS, find_face_near, find_faces
from .geometry import Similarity, as_complex, pixel_to_unit
from .identity import PORTRAIT_SIDE, Gallery, likeness
from .picture import Picture

PATCH_SIDE = 96  # pixels; points are tracked in an aligned grey patch, so the cost hardly depends on the frame
MAX_POINTS, MIN_POINTS = 48, 6
OUTLIER_PIXELS = 0.5
LOST_CORRELATION, STALE_CORRELATION = 0.6, 0.9  # of the patch with its key patch
SEARCH_EVERY_S, CHECK_EVERY_S = 0.5, 3.0
FIRST_CENSUS_S, CENSUS_EVERY_S = 5.0, 30.0  # searches of the whole frame for other faces
MAX_MISSED_CHECKS = 2
MAX_DRIFT = 0.08  # of the face's width
GLIDE_S = 4.0  # slow enough to stay below the pulse band

_TO_UNIT = pixel_to_unit(PATCH_SIDE)


class _KeyPatch:
    """A picture of the aligned face. Later frames are matched to it and not to each other, so errors don't add up."""

    def __init__(self, frame: Picture, pose: Similarity) -> None:
        self.patch = frame.grey(pose, PATCH_SIDE)
        self.points = cv2.goodFeaturesToTrack(self.patch, MAX_POINTS, qualityLevel=0.01, minDistance=6)

    def align(self, frame: Picture, pose: Similarity) -> tuple[Similarity, float]:
        """The pose that brings `frame` onto the key patch, starting from `pose`, and how alike the two then are."""
        if self.points is None:
            return pose, 0.0
        patch = frame.grey(pose, PATCH_SIDE)
        alike = likeness(self.patch, patch)
        halvings = 0 if alike >= STALE_CORRELATION else 2  # only a jump needs the coarse pictures
        moved, status, _ = cv2.calcOpticalFlowPyrLK(
            self.patch, patch, self.points, self.points.copy(), winSize=(13, 13), maxLevel=halvings
        )
        followed = status.ravel() == 1
        if followed.sum() < MIN_POINTS:
            return pose, 0.0
        source, target = as_complex(self.points)[followed], as_complex(moved)[followed]
        motion = Similarity.fit(source, target)
        for _ in range(2):  # soft weights: a hard cut would make the crop jump as points enter and leave
            misfit = np.abs(motion(source) - target) / OUTLIER_PIXELS
            motion = Similarity.fit(source, target, 1 / (1 + misfit**2))
        if not 0.7 < abs(motion.gain) < 1.4:
            return pose, 0.0
        pose = pose @ _TO_UNIT @ motion @ _TO_UNIT.inverse()
        if alike < STALE_CORRELATION:  # may be this frame's motion alone: look again, aligned
            alike = likeness(self.patch, frame.grey(pose, PATCH_SIDE))
        return pose, alike


class FaceTracker:
    """Call `update` with each frame in turn. It follows face `number` of its gallery, and never another."""

    def __init__(self, number: int = 0) -> None:
        self.number, self.gallery = number, Gallery()
        self._key: _KeyPatch | None = None
        self._pose: Similarity | None = None
        self._next_look_s = -np.inf
        self._missed_checks = 0
        self._correction = Similarity()
        self._glide_start_s: float | None = None
        self._next_census_s = FIRST_CENSUS_S

    def update(self, time_s: float, frame: Picture) -> Similarity | None:
        """The map from the face square to this frame's pixels, or None while no face is held."""
        if self._key is not None and self._pose is not None:
            pose, alike = self._key.align(frame, self._pose)
            if alike >= LOST_CORRELATION:
                self._pose = pose
                self.gallery.saw(self.number, time_s, pose)
                if alike < STALE_CORRELATION:
                    self._key = _KeyPatch(frame, pose)
                if time_s < self._next_look_s or self._check(time_s, frame, pose):
                    return self._corrected(time_s, frame, pose)
            self._key, self._next_look_s = None, time_s
        return self._search(time_s, frame) if time_s >= self._next_look_s else None

    def _search(self, time_s: float, frame: Picture) -> Similarity | None:
        face = self.gallery.identify(time_s, frame, find_faces(frame), self.number).get(self.number)
        self._next_look_s = time_s + (CHECK_EVERY_S if face else SEARCH_EVERY_S)
        if face is None:
            return None
        self._pose = find_face_near(frame, face) or face
        self._key, self._missed_checks, self._glide_start_s = _KeyPatch(frame, self._pose), 0, None
        return self._pose

    def _check(self, time_s: float, frame: Picture, pose: Similarity) -> bool:
        """Detect again, and start a glide if the track has drifted. False once the face is given up."""
        face = find_face_near(frame, pose)
        if face is not None:
            self.gallery.saw(self.number, time_s, pose, frame.grey(face, PORTRAIT_SIDE))
        if time_s >= self._next_census_s:
            self.gallery.identify(time_s, frame, find_faces(frame), self.number)
            self._next_census_s = time_s + CENSUS_EVERY_S
        self._next_look_s = time_s + (CHECK_EVERY_S if face else SEARCH_EVERY_S)
        self._missed_checks = 0 if face else self._missed_checks + 1
        if face is not None and self._glide_start_s is None:
            correction = pose.inverse() @ face
            if np.abs(correction(LANDMARKS) - LANDMARKS).mean() > MAX_DRIFT:
                self._correction, self._glide_start_s = correction, time_s
        return self._missed_checks <= MAX_MISSED_CHECKS

    def _corrected(self, time_s: float, frame: Picture, pose: Similarity) -> Similarity:
        """Ease the crop onto the detection. A jump would put a step, which has every frequency, into the traces."""
        if self._glide_start_s is None:
            return pose
        progress = (time_s - self._glide_start_s) / GLIDE_S
        if progress < 1:
            return pose @ Similarity().towards(self._correction, (1 - np.cos(np.pi * progress)) / 2)
        self._pose, self._glide_start_s = pose @ self._correction, None
        self._key = _KeyPatch(frame, self._pose)
        return self._pose
