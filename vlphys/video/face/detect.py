"""Face detection with YuNet (Wu, Peng and Yu, 2023), whose weights are in the package."""

import threading

import cv2
import numpy as np

from ...utils.files import PACKAGE_DATA
from ...utils.parallel import quiet_opencv
from ..geometry import Similarity, as_complex, pixel_to_unit
from ..io.frame import Frame

WEIGHTS = PACKAGE_DATA / "yunet" / "face_detection_yunet_2023mar.onnx"
# Eyes, nose tip and mouth corners in the face square, which runs from -0.5 to 0.5: brow to chin, cheek to cheek.
LANDMARKS = np.array([-0.222 - 0.238j, 0.222 - 0.238j, 0.014j, -0.193 + 0.226j, 0.193 + 0.226j])
MIN_SCORE, MIN_NEARBY_SCORE = 0.8, 0.7
SEARCH_SIDE = 480  # pixels; a frame is shrunk to this, so a face must span a twentieth of its longer side
SEARCH_MIN_SIDE, SEARCH_MIN_FACE = 128, 16
NEARBY_SIDE, NEARBY_ZOOM = 96, Similarity(2.2)

_of_this_thread = threading.local()


def _detect(rgb: np.ndarray, min_score: float) -> list[Similarity]:
    if not hasattr(_of_this_thread, "detector"):
        weights, no_config = np.fromfile(WEIGHTS, np.uint8), np.empty(0, np.uint8)  # it cannot open every path
        with quiet_opencv():  # OpenCV 5 warns of a choice of device that nobody made
            _of_this_thread.detector = cv2.FaceDetectorYN.create("onnx", weights, no_config, (NEARBY_SIDE, NEARBY_SIDE))
    detector = _of_this_thread.detector
    detector.setInputSize(rgb.shape[1::-1])
    detector.setScoreThreshold(min_score)
    _, rows = detector.detect(cv2.cvtColor(rgb, cv2.COLOR_RGB2BGR))
    faces = [] if rows is None else [Similarity.fit(LANDMARKS, as_complex(row[4:14])) for row in rows]
    return [face for face in faces if abs(face.gain) >= SEARCH_MIN_FACE]


def find_faces(picture: Frame) -> list[Similarity]:
    """The pose (face square to pixels) of every face in a picture, largest first."""
    longer = max(picture.size)
    scale = float(np.clip(longer, SEARCH_MIN_SIDE, SEARCH_SIDE) / longer)
    small = picture.rgb(scale)
    poses = _detect(small, MIN_SCORE)
    if not poses:  # a face that fills the frame, as in cropped datasets, is found when it is smaller and has a margin
        scale *= (shrink := SEARCH_MIN_SIDE / max(small.shape))
        margin = SEARCH_MIN_SIDE // 4
        framed = np.pad(Frame.of_rgb(small).rgb(shrink), [(margin, margin), (margin, margin), (0, 0)])
        poses = [Similarity(1, -margin * (1 + 1j)) @ pose for pose in _detect(framed, MIN_SCORE)]
    return sorted((Similarity(1 / scale) @ pose for pose in poses), key=lambda pose: -abs(pose.gain))


def find_face_near(picture: Frame, pose: Similarity) -> Similarity | None:
    """The face at about `pose`, if there is one. Far cheaper than a search of the whole picture."""
    surroundings = pose @ NEARBY_ZOOM
    faces = _detect(picture.cut_out(surroundings, NEARBY_SIDE), MIN_NEARBY_SCORE)
    found = [surroundings @ pixel_to_unit(NEARBY_SIDE) @ face for face in faces]
    near = [face for face in found if abs(face.shift - pose.shift) < 0.5 * abs(pose.gain)]
    return min(near, key=lambda face: abs(face.shift - pose.shift), default=None)
