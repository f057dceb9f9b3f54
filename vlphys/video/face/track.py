"""Following one face through a video: rare detection, and alignment on every frame."""

from dataclasses import dataclass

import cv2
import numpy as np

from ..geometry import Similarity, as_complex, pixel_to_unit
from ..io.frame import Frame
from .detect import LANDMARKS, find_face_near, find_faces
from .identity import BRIEF_ABSENCE_S, SAME_PERSON, STRANGER_S, Gallery, likeness, resemblance, template_of

SIDE = 48  # pixels of the aligned grey patch, so the cost hardly depends on the frame
MAX_STEPS, SETTLED_PIXELS, STILL_PIXELS = 6, 0.1, 0.05
OUTLIER_MISFITS = 2.0  # mean misfits at which a pixel, such as one of a blink, counts half
JUMP_LIKENESS = 0.85  # below it, the face has moved further than small steps reach
JUMP_SIDE, MAX_POINTS, MIN_POINTS, OUTLIER_PIXELS = 96, 48, 6, 0.5

_PLACES = pixel_to_unit(SIDE)(np.arange(SIDE) + 1j * np.arange(SIDE)[:, None])
_CENTRE_WEIGHTS = np.clip(1.25 - 4 * np.abs(_PLACES) ** 2, 0.02, 1).ravel().astype(np.float32)
_DAMPING = 1e-3 * np.eye(6)

# Correlations of the aligned patch with its key patch.
LOST_CORRELATION, RETURNED_CORRELATION, STALE_CORRELATION, SUDDEN_DROP = 0.7, 0.88, 0.95, 0.02
MIN_KEY_AGE_S = 0.3  # a key patch that is renewed faster would follow a passing hand
NEXT_FRAME = 0.7  # the least resemblance of a face to itself a frame earlier
SEARCH_EVERY_S, CHECK_EVERY_S = 0.5, 3.0
FIRST_REDETECTION_S, REDETECTION_EVERY_S = 5.0, 30.0  # searches of the whole frame for other faces
MAX_MISSED_CHECKS = 2
MAX_DRIFT = 0.08  # of the face's width
DRIFT_CORRECTION_S = 4.0  # slow enough to stay below the pulse band


# Aligning frames with a key picture of the face, and not with each other, so that errors don't add up.


def _patch_of(frame: Frame, pose: Similarity) -> np.ndarray:
    return cv2.GaussianBlur(frame.grey(pose, SIDE).astype(np.float32), (3, 3), 0)


class KeyPatch:
    def __init__(self, frame: Frame, pose: Similarity) -> None:
        self._patch, self._large = _patch_of(frame, pose), frame.grey(pose, JUMP_SIDE)
        down, right = np.gradient(SIDE * self._patch)
        turning = (right + 1j * down) * _PLACES.conj()
        # How the patch changes with zoom, turn, the two shifts, contrast and brightness.
        changes = [turning.real, turning.imag, right, down, self._patch - self._patch.mean(), np.ones_like(right)]
        self._changes = np.array(changes, np.float32).reshape(len(changes), -1)
        self._solver = self._solver_for(_CENTRE_WEIGHTS)  # the last one serves the first step in the next frame

    def align(self, frame: Frame, pose: Similarity) -> tuple[Similarity, float]:
        """The pose that brings `frame` onto the key patch, starting from `pose`, and how alike the two then are."""
        found = self._refine(frame, pose)
        if found[1] < JUMP_LIKENESS:
            return max(found, self._refine(frame, pose @ self._jump(frame, pose)), key=lambda result: result[1])
        return found

    def correlation(self, frame: Frame, pose: Similarity) -> float:
        """With the frame as it lies at `pose`, without aligning it."""
        return likeness(self._patch, _patch_of(frame, pose))

    def _refine(self, frame: Frame, start: Similarity) -> tuple[Similarity, float]:
        """Inverse compositional Gauss-Newton steps (Baker and Matthews, 2004), on all pixels."""
        pose, solver = start, self._solver
        for step in range(MAX_STEPS):
            patch = _patch_of(frame, pose)
            misfit = (patch - self._patch).ravel()
            if step:
                solver = self._solver_for(_robust_weights(misfit))
            zoom, turn, right, down = (solver[0] @ (solver[1] @ misfit)).tolist()
            pose = pose @ Similarity(complex(1 + zoom, turn), complex(right, down)).inverse()
            if not _is_plausible(start.inverse() @ pose):
                return start, 0.0
            if SIDE * max(map(abs, (zoom, turn, right, down))) < (SETTLED_PIXELS if step else STILL_PIXELS):
                break
        self._solver = solver
        return pose, likeness(self._patch, patch)

    def _solver_for(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(4, 6) and (6, pixels), whose product takes a misfit to the zoom, turn and shifts that explain it."""
        weighted = self._changes * weights
        return cv2.invert(weighted @ self._changes.T + _DAMPING)[1][:4], weighted

    def _jump(self, frame: Frame, pose: Similarity) -> Similarity:
        """A large motion in the face square, from Lucas-Kanade points on a pyramid; none if they don't show one."""
        points = cv2.goodFeaturesToTrack(self._large, MAX_POINTS, qualityLevel=0.01, minDistance=6)
        if points is None:
            return Similarity()
        moved, status, _ = cv2.calcOpticalFlowPyrLK(
            self._large, frame.grey(pose, JUMP_SIDE), points, points.copy(), winSize=(13, 13), maxLevel=2
        )
        source, target = (as_complex(places)[status.ravel() == 1] for places in (points, moved))
        if len(source) < MIN_POINTS:
            return Similarity()
        motion, to_unit = Similarity.fit(source, target), pixel_to_unit(JUMP_SIDE)
        for _ in range(2):
            motion = Similarity.fit(source, target, 1 / (1 + np.abs((motion(source) - target) / OUTLIER_PIXELS) ** 2))
        motion = to_unit @ motion @ to_unit.inverse()
        return motion if _is_plausible(motion) else Similarity()


def _is_plausible(motion: Similarity) -> bool:
    return abs(motion.gain - 1) < 0.4 and abs(motion.shift) < 1


def _robust_weights(misfit: np.ndarray) -> np.ndarray:
    """Soft weights: a hard cut would make the crop jump as pixels enter and leave."""
    return _CENTRE_WEIGHTS / (
        1 + np.square(misfit / (OUTLIER_MISFITS * cv2.norm(misfit, cv2.NORM_L1) / len(misfit) + 1e-3))
    )


@dataclass
class _Key:
    """A picture of the face that frames are aligned with.

    `pose` is where the face last lay while it still matched this key well.
    """

    patch: KeyPatch
    template: np.ndarray
    time_s: float
    pose: Similarity

    @classmethod
    def of(cls, time_s: float, frame: Frame, pose: Similarity) -> "_Key":
        return cls(KeyPatch(frame, pose), template_of(frame, pose), time_s, pose)


class FaceTracker:
    """Call `update` with each frame in turn. It follows face `number` of its gallery, and never another.

    Whenever the face's appearance changes, the track goes on only if it still resembles the person. So a cut ends it.

    Attributes:
        correlation: Of the latest frame with its key patch, up to 1.
        jumped: Whether the latest pose was found anew, so that it does not continue the one before.
    """

    def __init__(self, number: int = 0) -> None:
        self.number, self.gallery = number, Gallery()
        self.correlation, self.jumped = 1.0, True
        self._keys: list[_Key] = []  # the last two
        self._pose: Similarity | None = None
        self._last_frame: Frame | None = None
        self._next_detection_s = -np.inf
        self._missed_checks = 0
        self._correction = Similarity()
        self._correction_start_s: float | None = None
        self._next_redetection_s = FIRST_REDETECTION_S

    def update(self, time_s: float, frame: Frame) -> Similarity | None:
        """The map from the face square to this frame's pixels, or None while no face is held."""
        self.jumped, last_frame, self._last_frame = self._pose is None, self._last_frame, frame
        if self._pose is not None and last_frame is not None:
            self._pose = pose = self._follow(time_s, frame, last_frame, self._pose)
            if pose is not None and (time_s < self._next_detection_s or self._check(time_s, frame, pose)):
                return self._corrected(time_s, frame, pose)
            self._pose, self._next_detection_s, self.jumped = None, time_s, True
        elif (pose := self._returned(time_s, frame)) is not None:
            self._pose, self._next_detection_s = pose, time_s + CHECK_EVERY_S
            return self._corrected(time_s, frame, pose)
        return self._search(time_s, frame) if time_s >= self._next_detection_s else None

    def _follow(self, time_s: float, frame: Frame, last_frame: Frame, last: Similarity) -> Similarity | None:
        key, person, before = self._keys[-1], self.gallery.people[self.number], self.correlation
        pose, self.correlation = key.patch.align(frame, last)
        changed = self.correlation < max(STALE_CORRELATION, before - SUDDEN_DROP)
        if self.correlation < LOST_CORRELATION or (
            changed
            and not self._is_same_person(key, frame, pose)
            # A turn has no such step.
            and resemblance(template_of(last_frame, last), template_of(frame, pose)) < NEXT_FRAME
        ):
            person.faded = before < STALE_CORRELATION
            return None
        person.saw(time_s, pose)
        if self.correlation >= STALE_CORRELATION:
            key.pose = pose
        elif time_s - key.time_s >= MIN_KEY_AGE_S:
            self._keys = [key, _Key.of(time_s, frame, pose)]
        return pose

    def _is_same_person(self, key: _Key, frame: Frame, pose: Similarity) -> bool:
        return resemblance(key.template, template_of(frame, pose)) >= SAME_PERSON

    def _returned(self, time_s: float, frame: Frame) -> Similarity | None:
        """A face that was covered comes back where it was, which costs far less to try than a search."""
        if not self._keys or time_s - self.gallery.people[self.number].seen_s > BRIEF_ABSENCE_S:
            return None
        for key in self._keys:
            if key.patch.correlation(frame, key.pose) >= LOST_CORRELATION:
                pose, correlation = key.patch.align(frame, key.pose)
                if correlation >= RETURNED_CORRELATION and self._is_same_person(key, frame, pose):
                    self._keys, self.correlation, self._missed_checks = [key], correlation, 0
                    self.gallery.people[self.number].saw(time_s, pose)
                    return pose
        return None

    def _search(self, time_s: float, frame: Frame) -> Similarity | None:
        face = self._identify(time_s, frame).get(self.number)
        self._next_detection_s = time_s + (CHECK_EVERY_S if face else SEARCH_EVERY_S)
        if face is not None:
            self._pose, self._keys, self.correlation = face, [_Key.of(time_s, frame, face)], 1.0
            self._missed_checks, self._correction_start_s = 0, None
        return face

    def _identify(self, time_s: float, frame: Frame) -> dict[int, Similarity]:
        faces = [find_face_near(frame, face) or face for face in find_faces(frame)]
        return self.gallery.identify(time_s, frame, faces)

    def _check(self, time_s: float, frame: Frame, pose: Similarity) -> bool:
        """Detect again, and start a correction if the track has drifted. False once the face is given up."""
        face = find_face_near(frame, pose)
        if face is not None:
            self.gallery.people[self.number].saw(time_s, pose, template_of(frame, face))
        self._next_detection_s = time_s + (CHECK_EVERY_S if face else SEARCH_EVERY_S)
        if time_s >= self._next_redetection_s:
            self._identify(time_s, frame)
            self._next_redetection_s = time_s + (STRANGER_S if self.gallery.has_strangers else REDETECTION_EVERY_S)
            self._next_detection_s = min(self._next_detection_s, self._next_redetection_s)
        self._missed_checks = 0 if face else self._missed_checks + 1
        if face is not None and self._correction_start_s is None:
            correction = pose.inverse() @ face
            if np.abs(correction(LANDMARKS) - LANDMARKS).mean() > MAX_DRIFT:
                self._correction, self._correction_start_s = correction, time_s
        if self._missed_checks > MAX_MISSED_CHECKS:
            self._keys, self.gallery.people[self.number].faded = [], True
        return bool(self._keys)

    def _corrected(self, time_s: float, frame: Frame, pose: Similarity) -> Similarity:
        """Ease the crop onto the detection. A jump would put a step, which has every frequency, into the traces."""
        if self._correction_start_s is None:
            return pose
        progress = (time_s - self._correction_start_s) / DRIFT_CORRECTION_S
        if progress < 1:
            return pose @ Similarity().towards(self._correction, (1 - np.cos(np.pi * progress)) / 2)
        self._pose, self._correction_start_s = pose @ self._correction, None
        self._keys = [_Key.of(time_s, frame, self._pose)]
        return self._pose
