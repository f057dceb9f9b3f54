"""What the video says of a rhythm: whether it looks like blood, and if there is none, what may have hidden it."""

from dataclasses import dataclass, fields

import numpy as np

from .filters import GAIN_SAMPLES, PULSE_BAND_HZ, band_pass, high_pass, running_amplitude
from .window_rate import power_spectrum

HALF_WIDTH_HZ = 0.15
BLOOD_RED, BLOOD_BLUE = 0.35, 0.65  # over green
BLUE_TRUST = 0.6  # blue is the noisiest colour
COLOUR_DISTANCES, WRONG_COLOUR_DISCOUNT = (0.2, 0.45), 0.45
EVENNESS = (0.35, 0.7)  # at the first a rhythm counts for nothing, from the second on in full
CLEARLY_EVEN = 0.8  # below it, the head need follow a rhythm only loosely to be taken for its cause
COLOURLESS = 0.15  # red and blue within this of green
LIGHT_CORRELATION, LIGHT_SHARE = 0.5, 0.15  # a rhythm this clear and this strong in the surroundings is the light's
SWAY_CORRELATION, LEAST_SWAY = 0.5, 0.04  # the second in percent of the face's width
SURE_SWAY_CORRELATION = 0.7  # the heart's own push on the head reaches 0.6
KEY_FRAME_CORRELATION, LIGHT_HARMONIC_HZ, LIGHT_LINE_SHARE = 0.75, 0.03, 0.5
KEY_FRAME_SHARES = (0.012, 0.5)  # of the samples: rarer ones make no rhythm, and neither does a video of nothing else
QUIET_REFERENCE = 0.01  # percent a sample; a reference that moves less is hardly subtracted

# Each cause, with the value at which it is named and what to do about it.
ADVICE = {
    "light": "the light changes or flickers; use daylight or a steady lamp, away from screens",
    "dark": "the face is too dark; add light from the front",
    "motion": "there is too much motion; hold the head and the camera still",
    "covered": "the face is often covered or out of view; keep it clear and turned to the camera",
    "small": "the face is small in the picture; move closer",
}
RESTLESS_LIGHT, DARK_LEVEL, RESTLESS_HEAD, COVERED_SHARE, SMALL_WIDTH = 0.08, 55, 1.0, 0.08, 45


@dataclass(frozen=True)
class Support:
    """How the video bears on one window's rhythm.

    Attributes:
        in_skin: The correlation of the rhythm with the skin's plain mean, from 0 to 1.
        evenness: From 0 to 1. Motion brightens some regions as it darkens others.
        colour_distance: From the colour of blood.
        is_light: Whether the surroundings share it, or it has no colour and they cannot vouch for it.
        is_artefact: Whether it keeps time with the head's sway or the codec's key frames.
    """

    in_skin: float
    evenness: float
    colour_distance: float
    is_light: bool
    is_artefact: bool = False

    def discounted(self, quality: float) -> float:
        """Compression can take the colour out of a pulse, so the wrong colour only asks for a sharper peak."""
        discount = np.interp(self.colour_distance, COLOUR_DISTANCES, (0, WRONG_COLOUR_DISCOUNT))
        even = np.interp(self.evenness, EVENNESS, (0, 1)) * (not self.is_light and not self.is_artefact)
        return float(max(0, quality - discount) / (1 - discount) * even)


@dataclass(frozen=True)
class Scene:
    """A face at 30 Hz. What a view of the face does not hold is None.

    Attributes:
        skin: (samples, regions, 3) RGB from 0 to 255, and `visible` the (samples, regions) share that is skin.
        bridged: (samples,) true where the face was missing.
        surroundings: (samples, zones, 3) RGB; a zone that is not in view is constant.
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

    def __getitem__(self, samples: slice | np.ndarray) -> "Scene":
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return Scene(**{name: part[samples] for name, part in parts.items() if part is not None})

    def support(self, ppg: np.ndarray, rate_bpm: float) -> Support:
        """For (samples,) of a waveform over this scene, at its rate."""
        rhythm = band_pass(ppg, (max(rate_bpm / 60 - HALF_WIDTH_HZ, 0.1), rate_bpm / 60 + HALF_WIDTH_HZ))
        changes = self._changes(self.skin)
        weights = np.ones(changes.shape[1]) if self.visible is None else self.visible.mean(axis=0) + 1e-6
        shares_light, can_vouch = False, False
        if self.surroundings is not None and (usable := np.ptp(self.surroundings[..., 1], axis=0) > 0).any():
            around = self._changes(self.surroundings[:, usable])
            light = high_pass(np.median(around[..., 1], axis=1).cumsum(), PULSE_BAND_HZ[0])
            own = high_pass((changes[..., 1] @ weights / weights.sum()).cumsum(), PULSE_BAND_HZ[0])
            in_light = _amplitude(light, rhythm)
            shares_light = in_light > max(LIGHT_CORRELATION * light.std(), LIGHT_SHARE * _amplitude(own, rhythm))
            shares_light |= _is_a_harmonic(rate_bpm / 60, light) and not self._head_moves_with(light, SWAY_CORRELATION)
            changes, can_vouch = without_references(changes, around), True
        limit = 5 * np.quantile(np.abs(changes), 0.75, axis=(0, 2), keepdims=True) + 0.1
        traces = high_pass(changes.clip(-limit, limit).cumsum(axis=0), PULSE_BAND_HZ[0])
        traces /= running_amplitude(np.linalg.norm(traces, axis=-1, keepdims=True), GAIN_SAMPLES, floor=1e-3)
        strengths = np.tensordot(rhythm, traces, 1)  # (regions, 3)
        red, green, blue = np.average(strengths, axis=0, weights=weights)
        if not abs(green) > 0:
            return Support(0.0, 0.0, np.inf, bool(shares_light))
        evenness = float(abs(green) / np.sqrt(np.average(strengths[:, 1] ** 2, weights=weights)))
        has_colour = np.abs(changes[..., 0] - changes[..., 1]).mean() > 1e-2 * np.abs(changes[..., 1]).mean()
        colourless = has_colour and max(abs(red / green - 1), abs(blue / green - 1)) < COLOURLESS
        colour_distance = float(np.hypot(red / green - BLOOD_RED, BLUE_TRUST * (blue / green - BLOOD_BLUE)))
        like_blood = colour_distance < COLOUR_DISTANCES[0]
        sway = SWAY_CORRELATION if evenness < CLEARLY_EVEN and not like_blood else SURE_SWAY_CORRELATION
        coded = not like_blood and self._key_frames_keep_time(rhythm, rate_bpm / 60)
        return Support(
            in_skin=abs(_correlation(rhythm, band_pass(traces[..., 1] @ weights, (PULSE_BAND_HZ[0], 4.0)))),
            evenness=evenness,
            colour_distance=colour_distance,
            is_light=bool(shares_light or (colourless and not can_vouch)),
            is_artefact=coded or self._head_moves_with(rhythm, sway),
        )

    def _key_frames_keep_time(self, rhythm: np.ndarray, hertz: float) -> bool:
        """Each key frame resets the codec's errors. Two or three a second beat like a heart, even in a photograph."""
        if self.key_frames is None or not KEY_FRAME_SHARES[0] < self.key_frames.mean() < KEY_FRAME_SHARES[1]:
            return False
        beat = band_pass(self.key_frames, (max(hertz - HALF_WIDTH_HZ, 0.1), hertz + HALF_WIDTH_HZ))
        return _amplitude(beat, rhythm) > KEY_FRAME_CORRELATION * float(beat.std())

    def _head_moves_with(self, rhythm: np.ndarray, correlation: float) -> bool:
        """The heart itself moves the head too, but by less than `LEAST_SWAY`."""
        if self.place is None or self.width is None or self.roll is None:
            return False
        pose = np.column_stack([self.place / np.median(self.width), np.log(self.width), np.unwrap(self.roll)])
        moves = high_pass(100 * pose, PULSE_BAND_HZ[0]).T
        sways = np.abs(moves @ rhythm) / max(np.linalg.norm(rhythm) * np.sqrt(len(rhythm)), 1e-30)
        return bool(((sways > LEAST_SWAY) & (sways > correlation * moves.std(axis=1))).any())

    def likely_cause(self) -> str | None:
        """The key of `ADVICE` for the hardship that is furthest past its limit, if any is."""
        brightness = self.skin.mean() if self.brightness is None else np.median(self.brightness)
        excess = {"dark": (DARK_LEVEL / max(brightness, 1)) ** 2, "covered": self.bridged.mean() / COVERED_SHARE}
        if self.visible is not None:
            dips = self.visible.mean(axis=1) < 0.7 * np.median(self.visible.mean(axis=1))
            excess["covered"] = (dips | self.bridged).mean() / COVERED_SHARE
        if self.place is not None and self.width is not None and self.surroundings is not None:
            head = high_pass(100 * self.place / np.median(self.width), PULSE_BAND_HZ[0])
            excess["motion"] = np.sqrt(np.mean(head**2)) / RESTLESS_HEAD
            excess["small"] = SMALL_WIDTH / np.median(self.width)
            if excess["motion"] < 1:  # a moving camera changes the surroundings too
                light = np.median(self._changes(self.surroundings)[..., 1], axis=1).cumsum()
                excess["light"] = high_pass(light, PULSE_BAND_HZ[0]).std() / RESTLESS_LIGHT
        worst = max(excess, key=lambda cause: excess[cause])
        return worst if excess[worst] > 1 else None

    def _changes(self, colours: np.ndarray) -> np.ndarray:
        """From each sample to the next, in percent; 0 across a gap."""
        logs = 100 * np.log(np.maximum(colours, 1e-3), dtype=np.float64)
        return np.diff(logs, axis=0, prepend=logs[:1]) * ~self.bridged[:, None, None]


def without_references(skin: np.ndarray, references: np.ndarray) -> np.ndarray:
    """(samples, regions, 3) changes, less what a ridge regression on (samples, zones, 3) explains in each colour."""
    own, others = skin.transpose(2, 1, 0), references.transpose(2, 1, 0)
    gram, identity = others @ others.mT, np.eye(others.shape[1])
    solved = np.linalg.solve(gram + identity * (len(skin) * QUIET_REFERENCE**2 + 1e-4 * gram), others)
    return (own - own @ others.mT @ solved).transpose(2, 1, 0)


def _is_a_harmonic(hertz: float, light: np.ndarray) -> bool:
    """Of a steady flicker. A codec distorts it, and the references cannot take out what that adds."""
    frequencies, power = power_spectrum(light)
    flicker_hz = frequencies[power.argmax()]
    is_steady = power[np.abs(frequencies - flicker_hz) < HALF_WIDTH_HZ].sum() > LIGHT_LINE_SHARE * power.sum()
    return bool(is_steady and any(abs(hertz - n * flicker_hz) < LIGHT_HARMONIC_HZ for n in (2, 3)))


def _amplitude(values: np.ndarray, rhythm: np.ndarray) -> float:
    """The root mean square of the part of `values` that follows the rhythm, at any lag. A codec can delay a change."""
    parts = [values @ wave / max(np.linalg.norm(wave), 1e-30) for wave in (rhythm, np.gradient(rhythm))]
    return float(np.hypot(*parts) / np.sqrt(len(rhythm)))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-30))
