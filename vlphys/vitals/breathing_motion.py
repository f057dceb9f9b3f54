"""A breathing waveform from the motion of chest, shoulders and head."""

from dataclasses import dataclass

import numpy as np

from ..signal.filters import band_pass, running_amplitude
from ..video.face.body_motion import CAMERA, HEAD, RIGID, STRIPS, TIME

RATE_HZ, BAND_HZ = 5.0, (0.08, 0.75)
MIN_SEEN_SHARE = 0.6
MIN_DEPTH = 0.0004  # in face widths; less is the tracker's own noise
CAMERA_LEAK = 0.025  # the share of the camera's motion that is left after it is taken out
FIDGET = 4.0  # times the usual step
RIGID_CORRELATION, RIGID_RATIO = 0.9, 1.3
GAIN_S = 10.0


@dataclass(frozen=True)
class TorsoMotion:
    """The rise and fall of the torso.

    `rise` is (samples,) at 5 Hz; `is_rigid` if head and torso moved as one, like a photograph.
    """

    time_s: np.ndarray
    rise: np.ndarray
    is_rigid: bool


def torso_motion(motion: np.ndarray) -> TorsoMotion | str:
    """From (rows, 13) motion, or why it shows no breathing."""
    seen = np.isfinite(motion[:, STRIPS]).mean(axis=0) >= MIN_SEEN_SHARE
    if seen.sum() < 2:
        return "the shoulders are not in view"
    time_s = np.arange(motion[0, TIME], motion[-1, TIME], 1 / RATE_HZ)

    def course(steps: np.ndarray) -> np.ndarray:
        """(rows, n) changes to (samples, n) positions within the band."""
        places = np.nan_to_num(steps).cumsum(axis=0)
        return band_pass(np.column_stack([np.interp(time_s, motion[:, TIME], x) for x in places.T]), BAND_HZ, RATE_HZ)

    strips, camera = np.nan_to_num(motion[:, STRIPS][:, seen]), np.nan_to_num(motion[:, CAMERA])
    # What is left of the camera's motion, by parallax or a poor fit, still follows it.
    ridge = len(camera) * (5 * MIN_DEPTH) ** 2 * np.eye(camera.shape[1])
    strips = strips - camera @ np.linalg.solve(camera.T @ camera + ridge, camera.T @ strips)
    limit = FIDGET * np.quantile(np.abs(strips), 0.75, axis=0) + 1e-9
    courses = course(limit * np.tanh(strips / limit))
    if np.quantile(courses.std(axis=0), 0.75) < MIN_DEPTH + CAMERA_LEAK * np.linalg.norm(course(camera).std(axis=0)):
        return "the shoulders do not move"
    units = courses / running_amplitude(courses, round(GAIN_S * RATE_HZ), MIN_DEPTH / 2)
    pooled = np.median(units, axis=1)
    head, rigid = course(motion[:, [HEAD, RIGID]]).T
    if head.std() > MIN_DEPTH and _correlation(head, pooled) > 0.5:
        units = np.column_stack([units, head / running_amplitude(head, round(GAIN_S * RATE_HZ), MIN_DEPTH)])
    weights = np.array([max(_correlation(unit, pooled), 0) ** 4 for unit in units.T]) + 1e-9
    whole = course(strips) @ weights[: strips.shape[1]] / weights[: strips.shape[1]].sum()
    is_rigid = _correlation(whole, rigid) > RIGID_CORRELATION and whole.std() < RIGID_RATIO * rigid.std()
    return TorsoMotion(time_s, -units @ weights / weights.sum(), bool(is_rigid))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))
