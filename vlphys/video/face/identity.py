"""Telling the faces in one video apart, by where they are and how they look. This is no face recognition."""

from dataclasses import dataclass

import cv2
import numpy as np

from ..geometry import Similarity
from ..io.frame import Frame

TEMPLATE_SIDE, HEAD = 64, Similarity(1.6, -0.1j)  # in the face square: with hair, ears and collar
PORTRAIT_SIDE = 96
TEMPLATE_SLACK = 3  # pixels by which each quarter of a template may shift
SAME_PERSON = 0.62  # the least `resemblance` of two templates of one person
SAME_AFTER_A_TURN = 0.42  # enough for someone who was lost gradually, a moment ago and in the same place
NEW_TEMPLATE, MAX_TEMPLATES = 0.85, 16
BRIEF_ABSENCE_S = 2.5
STRANGER_S = 1.0  # an unknown face must stay this long to count; it may be someone known, half covered


def likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The correlation of two pictures of one size; 0 if either is blank."""
    one, other = first.ravel() - cv2.mean(first)[0], second.ravel() - cv2.mean(second)[0]
    energy = float(one.dot(one)) * float(other.dot(other))
    return float(one.dot(other)) / energy**0.5 if energy else 0.0


def template_of(picture: Frame, pose: Similarity) -> np.ndarray:
    """(64, 64) fine detail of the head, which the strength and direction of the light hardly change."""
    grey = np.log(picture.grey(pose @ HEAD, TEMPLATE_SIDE) + np.float32(16))
    detail = cv2.GaussianBlur(grey, (0, 0), 0.7) - cv2.GaussianBlur(grey, (0, 0), 2)
    return np.tanh(detail / (2 * np.abs(detail).mean() + 1e-6))


def resemblance(first: np.ndarray, second: np.ndarray) -> float:
    """From -1 to 1: the mean correlation of the four quarters of two templates, each at its best shift."""
    half, inner = TEMPLATE_SIDE // 2, TEMPLATE_SIDE // 2 - TEMPLATE_SLACK
    scores = [
        cv2.matchTemplate(
            first[top - TEMPLATE_SLACK : top + half, left - TEMPLATE_SLACK : left + half],
            second[top : top + inner, left : left + inner],
            cv2.TM_CCORR_NORMED,
        ).max()
        for top in (TEMPLATE_SLACK, half)
        for left in (TEMPLATE_SLACK, half)
    ]
    return float(np.mean(scores))


@dataclass
class Person:
    """One face of a video.

    `faded` says that the track was lost gradually, as in a turn, and not from one frame to the next.
    """

    templates: list[np.ndarray]
    pose: Similarity
    first_s: float
    seen_s: float
    faded: bool = False

    def resemblance(self, template: np.ndarray) -> float:
        return max(resemblance(known, template) for known in self.templates)

    def was_just_at(self, time_s: float, pose: Similarity) -> bool:
        return time_s - self.seen_s <= BRIEF_ABSENCE_S and abs(pose.shift - self.pose.shift) < 0.75 * abs(
            self.pose.gain
        )

    def mismatch(self, time_s: float, template: np.ndarray, pose: Similarity, numbered: bool) -> float:
        """Lower for a likelier match; infinite if this cannot be the person.

        A face that was lost in the video's first second is too little known to be told from the next one in its place.
        """
        alike, widths_away = self.resemblance(template), abs(pose.shift - self.pose.shift) / abs(self.pose.gain)
        enough, barely_known = SAME_PERSON, numbered and self.seen_s - self.first_s < STRANGER_S - 1e-6
        if self.was_just_at(time_s, pose):
            enough = -1 if barely_known else SAME_AFTER_A_TURN if self.faded else SAME_PERSON
        return 4 * (1 - alike) + min(widths_away, 1) if alike >= enough else np.inf

    def saw(self, time_s: float, pose: Similarity, template: np.ndarray | None = None) -> None:
        """The first template is kept for good; later ones if they are new, until newer ones take their place."""
        self.pose, self.seen_s, self.faded = pose, time_s, False
        if template is not None and all(
            resemblance(known, template) < NEW_TEMPLATE for known in reversed(self.templates)
        ):
            self.templates = [self.templates[0], *self.templates[1:][2 - MAX_TEMPLATES :], template]


class Gallery:
    """Numbers faces from 0 as they appear, the largest first."""

    def __init__(self) -> None:
        self.people: list[Person] = []
        self.portraits: list[np.ndarray] = []  # (96, 96, 3) RGB of each, to show which is which
        self.searched_s = 0.0
        self._strangers: list[Person] = []

    @property
    def has_strangers(self) -> bool:
        """Whether someone was seen who has no number yet."""
        return bool(self._strangers)

    def identify(self, time_s: float, picture: Frame, poses: list[Similarity]) -> dict[int, Similarity]:
        """The pose of each numbered person among this frame's faces, which come largest first."""
        self.searched_s, templates = time_s, [template_of(picture, pose) for pose in poses]
        everyone, known = self.people + self._strangers, len(self.people)
        pairs = sorted(
            (number >= known, person.mismatch(time_s, templates[face], poses[face], number < known), face, number)
            for face in range(len(poses))
            for number, person in enumerate(everyone)
        )
        numbers: dict[int, int] = {}
        for _, mismatch, face, number in pairs:  # numbered people first, and the likeliest among them
            if mismatch < np.inf and face not in numbers and number not in numbers.values():
                numbers[face] = number
        self._strangers, found = [], {}
        for face, (pose, template) in enumerate(zip(poses, templates, strict=True)):
            number = numbers.get(face, len(everyone))
            person = everyone[number] if face in numbers else Person([template], pose, time_s, time_s)
            person.saw(time_s, pose, template)
            if number < known:
                found[number] = pose
            elif not known or self._has_stayed(person, time_s):
                found[len(self.people)] = pose
                self.people.append(person)
                self.portraits.append(picture.cut_out(Similarity(2 * abs(pose.gain), pose.shift), PORTRAIT_SIDE))
            else:
                self._strangers.append(person)
        return found

    def _has_stayed(self, stranger: Person, time_s: float) -> bool:
        """In the place of someone who was just there, it may be that person behind a hand, so it must wait."""
        in_a_known_place = any(person.was_just_at(time_s, stranger.pose) for person in self.people)
        return time_s - stranger.first_s >= STRANGER_S - 1e-6 and not in_a_known_place
