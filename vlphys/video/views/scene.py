"""What a video shows besides the pulse: the skin's colours, the light, and the head's motion."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ...signal.filters import GAIN_SAMPLES, PULSE_BAND_HZ, high_pass, running_amplitude

QUIET_REFERENCE = 0.01  # percent a sample; a reference that moves less is hardly subtracted


@dataclass(frozen=True)
class Scene:
    """A face at 30 Hz. What a view of the face does not hold is None.

    Attributes:
        skin: (samples, ROIs, 3) RGB from 0 to 255, and `visible` the (samples, ROIs) share that is skin.
        bridged: (samples,) true where the face was missing.
        surroundings: (samples, zones, 3) RGB; a zone that is not in view is constant. So is `body`: hair and clothes.
        place: (samples, 2) of the head, in pixels; so is its `width`. `brightness` is 0 to 255, `roll` in radians.
        key_frames: (samples,) 1 where the codec stored a whole frame.
    """

    skin: np.ndarray
    bridged: np.ndarray
    visible: np.ndarray | None = None
    surroundings: np.ndarray | None = None
    place: np.ndarray | None = None
    width: np.ndarray | None = None
    brightness: np.ndarray | None = None
    roll: np.ndarray | None = None
    key_frames: np.ndarray | None = None
    body: np.ndarray | None = None

    def __getitem__(self, samples: slice | np.ndarray) -> "Scene":
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return Scene(**{name: part[samples] for name, part in parts.items() if part is not None})

    @cached_property
    def roi_weights(self) -> np.ndarray:
        """(ROIs,) by their share of skin. They sum to 1."""
        weights = np.ones(self.skin.shape[1]) if self.visible is None else self.visible.mean(axis=0, dtype=float) + 1e-6
        return weights / weights.sum()

    @cached_property
    def skin_changes(self) -> np.ndarray:
        """(samples, ROIs, 3) in percent, without spikes and without what the surroundings explain."""
        changes = self._changes(self.skin)
        if (around := self._moving(self.surroundings)) is not None:
            changes = without_references(changes, around)
        limit = 10 * np.abs(changes[::3]).mean(axis=(0, 2), keepdims=True) + 0.1
        return changes.clip(-limit, limit)

    @cached_property
    def mean_colour(self) -> np.ndarray:
        """(samples, 3) of the skin, in percent from its first sample."""
        return (self.roi_weights @ self.skin_changes).cumsum(axis=0)

    @cached_property
    def green_pulse(self) -> np.ndarray:
        """(samples,) the skin's mean green in percent, upside down. No model has shaped it."""
        return -self.mean_colour[:, 1]

    @cached_property
    def skin_traces(self) -> np.ndarray:
        """(samples, ROIs, 3) high-passed, each ROI at an even amplitude."""
        traces = high_pass(self.skin_changes.cumsum(axis=0), PULSE_BAND_HZ[0])
        sizes = np.sqrt(np.einsum("trc,trc->tr", traces, traces))
        return traces / running_amplitude(sizes, GAIN_SAMPLES, floor=1e-3)[..., None]

    @cached_property
    def lights(self) -> np.ndarray:
        """(2, samples) high-passed green of the surroundings and of the body, in percent; 0 where it is unknown."""
        parts = [self._moving(colours) for colours in (self.surroundings, self.body)]
        steps = [np.zeros(len(self.skin)) if part is None else np.median(part[..., 1], axis=1) for part in parts]
        return high_pass(np.cumsum(steps, axis=1).T, PULSE_BAND_HZ[0]).T

    @cached_property
    def moves(self) -> np.ndarray:
        """(4, samples) high-passed x, y, zoom and roll of the head, in percent; 0 where they are unknown."""
        if self.place is None or self.width is None or self.roll is None:
            return np.zeros((4, len(self.skin)))
        pose = np.column_stack([self.place / np.median(self.width), np.log(self.width), np.unwrap(self.roll)])
        return high_pass(100 * pose, PULSE_BAND_HZ[0]).T

    def _moving(self, colours: np.ndarray | None) -> np.ndarray | None:
        """The changes of the zones that are in view; None if there is none."""
        if colours is None or not (usable := np.ptp(colours[..., 1], axis=0) > 0).any():
            return None
        return self._changes(colours[:, usable])

    def _changes(self, colours: np.ndarray) -> np.ndarray:
        """From each sample to the next, in percent; 0 across a gap."""
        logs = 100 * np.log(np.maximum(colours, 1e-3), dtype=np.float64)
        return np.diff(logs, axis=0, prepend=logs[:1]) * ~self.bridged[:, None, None]


def without_references(skin: np.ndarray, references: np.ndarray) -> np.ndarray:
    """(samples, ROIs, 3) changes, less what a ridge regression on (samples, zones, 3) explains in each colour."""
    own, others = np.ascontiguousarray(skin.transpose(2, 0, 1)), np.ascontiguousarray(references.transpose(2, 0, 1))
    gram, identity = others.mT @ others, np.eye(others.shape[2])
    slopes = np.linalg.solve(gram + identity * (len(skin) * QUIET_REFERENCE**2 + 1e-4 * gram), others.mT @ own)
    return np.ascontiguousarray((own - others @ slopes).transpose(1, 2, 0))
