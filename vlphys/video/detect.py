"""Face detection with MTCNN, whose weights come with `facenet-pytorch`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import cv2
import numpy as np

from .geometry import Similarity, as_complex, cut_out, pixel_to_unit

# Eyes, nose tip and mouth corners in the face square, which runs from -0.5 to 0.5: brow to chin, cheek to cheek.
LANDMARKS = np.array([-0.225 - 0.22j, 0.225 - 0.22j, 0.03j, -0.18 + 0.26j, 0.18 + 0.26j])
MIN_CONFIDENCE = 0.9
SEARCH_SIDE = 480  # pixels; a frame is shrunk to this, so a face must span a twentieth of its longer side
SEARCH_MIN_SIDE, SEARCH_MIN_FACE = 128, 24
NEARBY_SIDE, NEARBY_MIN_FACE = 112, 44
NEARBY_ZOOM = Similarity(2.2)


@cache
def _mtcnn(min_face_pixels: int) -> Any:
    import torch
    from facenet_pytorch import MTCNN

    with torch.random.fork_rng(devices=[]):  # building it must not disturb a seeded run
        return MTCNN(min_face_size=min_face_pixels, keep_all=True, device="cpu")


@contextmanager
def _without_mkldnn() -> Iterator[None]:
    """It keeps a kernel for every input shape, and MTCNN's shapes keep changing: memory grows, for no gain in speed."""
    from torch.backends import mkldnn

    backend: Any = mkldnn
    was_enabled, backend.enabled = backend.enabled, False
    try:
        yield
    finally:
        backend.enabled = was_enabled


def _detect(picture: np.ndarray, min_face_pixels: int) -> list[Similarity]:
    if min(picture.shape[:2]) <= min_face_pixels:
        return []
    with _without_mkldnn():
        boxes, confidences, landmarks = _mtcnn(min_face_pixels).detect(picture, landmarks=True)
    if boxes is None:
        return []
    return [
        Similarity.fit(LANDMARKS, as_complex(points))
        for confidence, points in zip(confidences, landmarks, strict=True)
        if confidence >= MIN_CONFIDENCE
    ]


def find_faces(frame: np.ndarray) -> list[Similarity]:
    """The pose (face square to frame pixels) of every face in an RGB frame, largest first."""
    longer = max(frame.shape[:2])
    shrink = longer / np.clip(longer, SEARCH_MIN_SIDE, SEARCH_SIDE)
    small = cv2.resize(
        frame, None, fx=1 / shrink, fy=1 / shrink, interpolation=cv2.INTER_AREA if shrink > 1 else cv2.INTER_CUBIC
    )
    poses = _detect(small, SEARCH_MIN_FACE)
    if not poses:  # a face that fills the frame, as in cropped datasets, needs a margin to be found
        margin = min(small.shape[:2]) // 3
        framed = cv2.copyMakeBorder(small, margin, margin, margin, margin, cv2.BORDER_CONSTANT)
        poses = [Similarity(1, -margin * (1 + 1j)) @ pose for pose in _detect(framed, 2 * margin)]
    return sorted((Similarity(shrink) @ pose for pose in poses), key=lambda pose: -abs(pose.gain))


def find_face_near(frame: np.ndarray, pose: Similarity) -> Similarity | None:
    """The face at about `pose`, if there is one. Far cheaper than a search of the whole frame."""
    surroundings = pose @ NEARBY_ZOOM
    picture = cut_out(frame, surroundings, NEARBY_SIDE)
    found = [surroundings @ pixel_to_unit(NEARBY_SIDE) @ face for face in _detect(picture, NEARBY_MIN_FACE)]
    near = [face for face in found if abs(face.shift - pose.shift) < 0.5 * abs(pose.gain)]
    return min(near, key=lambda face: abs(face.shift - pose.shift), default=None)
