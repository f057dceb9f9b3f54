"""The chance that a rate is within 5 bpm, its 90% interval, and the likely cause of a poor one.

Each comes from a small fitted model of the features in `evidence.py`. Video and contact signals have one each.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..utils.errors import VlphysError
from ..utils.files import PACKAGE_DATA, check_format, read_json
from .evidence import Features

CONFIDENCE_FILE, CONFIDENCE_FORMAT = PACKAGE_DATA / "confidence.json", 2
RIGHT_WITHIN_BPM, MIN_CONFIDENCE = 5.0, 0.7
MIN_CAUSE_CHANCE = 0.6  # general advice is better than a wrong one
ADVICE = {
    "light": "the light changes or flickers; use daylight or a steady lamp, away from screens",
    "dark": "the face is too dark; add light from the front",
    "motion": "there is too much motion; hold the head and the camera still",
    "covered": "the face is covered or often out of view; keep it clear and turned to the camera",
    "small": "the face is small in the picture; move closer",
    "grey": "the video has no colour; film in colour, which tells a pulse from a change of light",
}
GENERAL_ADVICE = "record for longer, in steady light and with less compression"
Layer = tuple[np.ndarray, np.ndarray]  # (inputs, outputs) weights, and biases


@dataclass(frozen=True)
class Network:
    """A multilayer perceptron on named features. With one layer it is a linear model."""

    inputs: list[str]
    layers: list[Layer]

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Network":
        return cls(stored["inputs"], [(np.array(weights), np.array(biases)) for weights, biases in stored["layers"]])

    def __call__(self, rows: list[Features]) -> np.ndarray:
        """(rows, outputs)."""
        values = np.array([[row[name] for name in self.inputs] for row in rows])
        return self.of_values(values.reshape(-1, len(self.inputs)))

    def of_values(self, values: np.ndarray) -> np.ndarray:
        for weights, biases in self.layers[:-1]:
            values = np.tanh(values @ weights + biases)
        return values @ self.layers[-1][0] + self.layers[-1][1]


@dataclass(frozen=True)
class ConfidenceModel:
    """Four fitted networks.

    `window` gives log-odds, and `recording` adds to a recording's. `half_width` gives log bpm, and `widening` adds
    to that by the window's doubt.
    """

    window: Network
    half_width: Network
    widening: Network
    recording: Network

    def window_confidences(self, windows: list[Features]) -> np.ndarray:
        return _chance(self.window(windows)[:, 0])

    def half_widths_bpm(self, windows: list[Features]) -> np.ndarray:
        doubts = 1 - self.window_confidences(windows)[:, None]
        return np.exp(self.half_width(windows) + self.widening.of_values(doubts))[:, 0].clip(0.1, 60)

    def recording_confidence(self, bpm: np.ndarray, confidences: np.ndarray) -> float:
        """For the mean of (windows,) rates. Windows err apart, so it is surer than a typical one of them."""
        log_odds, features = recording_features(bpm, confidences)
        return float(_chance(log_odds + self.recording([features])[0, 0]))


def recording_features(bpm: np.ndarray, confidences: np.ndarray) -> tuple[float, Features]:
    """The log-odds of the mean confidence, and features that are all 0 for a single window."""
    mean = float(confidences.mean().clip(1e-3, 1 - 1e-3))
    log_odds, count = float(np.log(mean / (1 - mean))), float(np.log(min(len(bpm), 12)))
    scatter = float(np.log1p(np.abs(bpm - np.median(bpm)).mean() / RIGHT_WITHIN_BPM))
    features = {"count": count, "count_by_odds": count * log_odds, "scatter": scatter}
    return log_odds, features | {"best": float(confidences.max()) - float(confidences.mean())}


def confidence_model(is_video: bool) -> ConfidenceModel:
    return _fitted()["video" if is_video else "signal"]


def likely_cause(conditions: list[Features]) -> str | None:
    """A key of `ADVICE`, from each window's `condition_features`; None unless one trouble stands out."""
    causes, network = _fitted()["cause"]
    scores = network(conditions).mean(axis=0)
    chance = 1 / np.exp(scores - scores.max()).sum()
    return (chance >= MIN_CAUSE_CHANCE and causes[int(scores.argmax())]) or None


def checked_min_confidence(value: float | None) -> float:
    if value is not None and not 0 <= value <= 1:
        raise VlphysError(f"--min_confidence {value}: give a chance from 0 to 1, such as {MIN_CONFIDENCE}")
    return MIN_CONFIDENCE if value is None else float(value)


@cache
def _fitted() -> dict[str, Any]:
    stored = read_json(CONFIDENCE_FILE)
    check_format(CONFIDENCE_FILE, stored["format_version"], CONFIDENCE_FORMAT)
    models = {
        kind: ConfidenceModel(**{name: Network.from_dict(part) for name, part in stored[kind].items()})
        for kind in ("video", "signal")
    }
    return models | {"cause": (stored["cause"]["outputs"], Network.from_dict(stored["cause"]))}


def _chance(log_odds: Any) -> np.ndarray:
    """To three digits, so that what is printed is what was compared with the threshold."""
    return np.round(0.5 + 0.5 * np.tanh(log_odds / 2), 3)
