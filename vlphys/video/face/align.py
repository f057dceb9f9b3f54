"""Aligning frames with a key picture of the face, and not with each other, so that errors don't add up."""

import cv2
import numpy as np

from ..geometry import Similarity, as_complex, pixel_to_unit
from ..io.frame import Frame
from .identity import likeness

SIDE = 48  # pixels of the aligned grey patch, so the cost hardly depends on the frame
MAX_STEPS, SETTLED_PIXELS, STILL_PIXELS = 6, 0.1, 0.05
OUTLIER_MISFITS = 2.0  # mean misfits at which a pixel, such as one of a blink, counts half
JUMP_LIKENESS = 0.85  # below it, the face has moved further than small steps reach
JUMP_SIDE, MAX_POINTS, MIN_POINTS, OUTLIER_PIXELS = 96, 48, 6, 0.5

_PLACES = pixel_to_unit(SIDE)(np.arange(SIDE) + 1j * np.arange(SIDE)[:, None])
_CENTRE_WEIGHTS = np.clip(1.25 - 4 * np.abs(_PLACES) ** 2, 0.02, 1).ravel().astype(np.float32)
_DAMPING = 1e-3 * np.eye(6)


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
