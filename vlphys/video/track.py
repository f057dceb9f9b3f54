"""Following one face through a video: rare detection, and alignment on every frame."""

import numpy as np

from .align import KeyPatch
from .detect import LANDMARKS, find_face_near, find_faces
from .geometry import Similarity
from .identity import PORTRAIT_SIDE, Gallery
from .picture import Picture

LOST_CORRELATION, STALE_CORRELATION = 0.7, 0.95  # of the patch with its key patch
SEARCH_EVERY_S, CHECK_EVERY_S = 0.5, 3.0
FIRST_CENSUS_S, CENSUS_EVERY_S = 5.0, 30.0  # searches of the whole frame for other faces
MAX_MISSED_CHECKS = 2
MAX_DRIFT = 0.08  # of the face's width
GLIDE_S = 4.0  # slow enough to stay below the pulse band


class FaceTracker:
    """Call `update` with each frame in turn. It follows face `number` of its gallery, and never another."""

    def __init__(self, number: int = 0) -> None:
        self.number, self.gallery = number, Gallery()
        self._key: KeyPatch | None = None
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
                    self._key = KeyPatch(frame, pose)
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
        self._key, self._missed_checks, self._glide_start_s = KeyPatch(frame, self._pose), 0, None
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
        self._key = KeyPatch(frame, self._pose)
        return self._pose
