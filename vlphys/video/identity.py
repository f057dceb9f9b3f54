"""Telling the faces in one video apart, by where they are and how they look. This is no face recognition."""

from dataclasses import dataclass

import cv2
import numpy as np

from .geometry import Similarity
from .picture import Picture

PORTRAIT_SIDE = 32
MIN_LIKENESS = 0.7  # after a long absence, a face must look this much like someone to be them
BRIEF_ABSENCE_S = 2.0  # after a shorter one, being in the same place is enough


def likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two pictures of one size; 0 if either is blank."""
    centred = [np.subtract(patch.ravel(), cv2.mean(patch)[0], dtype=np.float32) for patch in (first, second)]
    energy = float(centred[0] @ centred[0]) * float(centred[1] @ centred[1])
    return float(centred[0] @ centred[1]) / energy**0.5 if energy else 0.0


@dataclass
class _Person:
    first_look: np.ndarray
    last_look: np.ndarray
    pose: Similarity
    seen_s: float

    def mismatch(self, time_s: float, look: np.ndarray, pose: Similarity) -> float:
        """Lower for a likelier match; infinite if this cannot be the person."""
        alike = max(likeness(self.first_look, look), likeness(self.last_look, look))
        widths_away = abs(pose.shift - self.pose.shift) / abs(self.pose.gain)
        just_seen_there = time_s - self.seen_s <= BRIEF_ABSENCE_S and widths_away < 0.75
        return 4 * (1 - alike) + min(widths_away, 1) if alike >= MIN_LIKENESS or just_seen_there else np.inf


class Gallery:
    """Numbers faces from 0 as they appear, the largest first."""

    def __init__(self) -> None:
        self._people: list[_Person] = []
        self.count = 0  # of the faces seen, those without a number too

    def identify(self, time_s: float, picture: Picture, poses: list[Similarity], wanted: int) -> dict[int, Similarity]:
        """The number of each of this frame's faces, which come largest first.

        A lone stranger gets a number only if `wanted` is still free: it may be someone known, looking away.
        """
        looks = [picture.grey(pose, PORTRAIT_SIDE) for pose in poses]
        pairs = sorted(
            (person.mismatch(time_s, looks[face], poses[face]), face, number)
            for face in range(len(poses))
            for number, person in enumerate(self._people)
        )
        numbers: dict[int, int] = {}
        for mismatch, face, number in pairs:  # the likeliest first
            if mismatch < np.inf and face not in numbers and number not in numbers.values():
                numbers[face] = number
        for face in [face for face in range(len(poses)) if face not in numbers]:
            self.count = max(self.count, len(self._people) + 1)
            if len(self._people) < max(len(poses), wanted + 1):
                numbers[face] = len(self._people)
                self._people.append(_Person(looks[face], looks[face], poses[face], time_s))
        for face, number in numbers.items():
            self.saw(number, time_s, poses[face], looks[face])
        return {number: poses[face] for face, number in numbers.items()}

    def saw(self, number: int, time_s: float, pose: Similarity, look: np.ndarray | None = None) -> None:
        person = self._people[number]
        person.pose, person.seen_s, person.last_look = pose, time_s, person.last_look if look is None else look
