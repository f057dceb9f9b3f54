"""What each corruption does to the picture at one moment.

An effect is made from a random generator, and maps a time and a grid of places to a `Change`. Places are complex, in
face widths from the middle of the face (x to the right, y downwards), so an effect follows the person.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

WAVES = 24


@dataclass(frozen=True)
class Change:
    """What happens to one frame. Each array spreads over the (rows, columns) grid of places.

    Attributes:
        shift: How far the picture moves, complex, in face widths.
        gain: (..., 3) factors on red, green and blue.
        cover: The (rows, columns) opacity and the (..., 3) RGB of something in front.
        noise: The sensor's noise in grey levels, at a brightness of 64. It grows with the square root of the light.
    """

    shift: np.ndarray | None = None
    gain: np.ndarray | None = None
    cover: tuple[np.ndarray, np.ndarray] | None = None
    noise: float = 0.0


Effect = Callable[[float, np.ndarray], Change]


def light(rng: np.random.Generator) -> Effect:
    """A television lights the person from one side, and the wall less. Its picture changes all the time."""
    brightness, colour = _noise(rng, 1, 0.1, 2.5), _noise(rng, 3, 0.1, 1.5)
    side, on_wall = np.exp(2j * np.pi * rng.random()), rng.uniform(0.2, 0.6)

    def change(time_s: float, places: np.ndarray) -> Change:
        reach = (1 + 0.5 * np.tanh((places * side).real)) * (on_wall + (1 - on_wall) * _person(places))
        return Change(gain=1 + reach[..., None] * (0.012 * brightness(time_s) + 0.003 * colour(time_s)))

    return change


def flicker(rng: np.random.Generator) -> Effect:
    """An LED lamp above beats against the frame rate, 55 to 150 times a minute, by 0.4% of the light."""
    hertz, tint = rng.uniform(55, 150) / 60, rng.uniform(0.7, 1.3, 3)

    def change(time_s: float, places: np.ndarray) -> Change:
        wave = np.tanh(2 * np.sin(2 * np.pi * hertz * time_s))
        return Change(gain=1 + 0.004 * wave * (1 - 0.3 * np.tanh(places.imag / 2))[..., None] * tint)

    return change


def dim(rng: np.random.Generator) -> Effect:
    """Evening: under a third of the light, which is warm, with the noise of a small sensor."""
    gain = rng.uniform(0.25, 0.33) * np.array([1.1, 1.0, 0.8])
    return lambda time_s, places: Change(gain=gain, noise=5.0)


def motion(rng: np.random.Generator) -> Effect:
    """A camera in the hand sways, rolls and trembles, and its lens is darker towards the edges."""
    sway, tremor = _noise(rng, 4, 0.05, 1.5), _noise(rng, 2, 3, 9)

    def change(time_s: float, places: np.ndarray) -> Change:
        right, down, closer, roll = sway(time_s)
        shift = 0.1 * complex(right, down) + 0.004 * complex(*tremor(time_s)) + 0.03 * complex(closer, roll) * places
        return Change(shift, 1 / (1 + 0.03 * np.abs(places - places.mean())[..., None] ** 2))

    return change


def walking(rng: np.random.Generator) -> Effect:
    """The person takes 100 to 125 steps a minute, and each step tips the face towards the sky and back."""
    hertz, lead = rng.uniform(100, 125) / 60, _noise(rng, 1, 0.02, 0.1)

    def change(time_s: float, places: np.ndarray) -> Change:
        steps, person = hertz * time_s + 0.3 * lead(time_s).item(), _person(places, edge=0.4)
        height = np.pi * np.abs(np.sin(np.pi * steps)) - 2
        shift = person * (0.03 * np.cos(np.pi * steps) - 0.025j * height)
        return Change(shift, 1 + 0.004 * height * (person * (1 - 0.5 * np.tanh(places.imag)))[..., None])

    return change


def talking(rng: np.random.Generator) -> Effect:
    """Syllables open the mouth and draw in the cheeks, while the head turns and nods against the light."""
    phrases, syllables, head = _noise(rng, 1, 0.1, 0.4), _noise(rng, 1, 1.5, 5), _noise(rng, 2, 0.15, 2)
    lamp = complex(rng.uniform(-1, 1), -1)

    def change(time_s: float, places: np.ndarray) -> Change:
        opening = np.clip(2 * phrases(time_s) + 1, 0, 1).item() * np.clip(0.7 + syllables(time_s), 0, 2).item()
        turn, depth = (
            0.07 * complex(*head(time_s)),
            np.sqrt(np.clip(1 - np.abs(_upright(places, 0.65, 0.85)) ** 2, 0, 1)),
        )
        jaw = depth * _step(places.imag - 0.3, 0.1)
        shift = 0.4 * turn * depth + 0.03 * opening * jaw * (1j - places.real)
        shading = 0.15 * depth * (turn.conjugate() * (lamp - 2 * places)).real - 0.01 * opening * jaw
        return Change(shift, 1 + shading[..., None])

    return change


def cover(rng: np.random.Generator) -> Effect:
    """Every nine seconds a hand or a cup rises to the face for one to two and a half, and throws a shadow."""
    seed = int(rng.integers(2**32))

    def change(time_s: float, places: np.ndarray) -> Change:
        turn, since_s = divmod(time_s, 9)
        draw = np.random.default_rng([seed, int(turn)])
        progress = (since_s - draw.uniform(0, 6.5)) / draw.uniform(1, 2.5)
        if not 0 < progress < 1:
            return Change()
        middle = complex(*draw.uniform([-0.3, 0], [0.3, 0.4])) + 2.5j * (2 * progress - 1) ** 4
        distance = np.abs(_upright(places - middle, 0.35, 0.5))
        colour = draw.uniform(70, 220) * (np.array([1, 0.75, 0.62]) if draw.random() < 0.5 else draw.uniform(0.4, 1, 3))
        return Change(gain=1 - 0.1 * _step(1.5 - distance, 0.5)[..., None], cover=(_step(1 - distance, 0.05), colour))

    return change


def background(rng: np.random.Generator) -> Effect:
    """As `light`, behind a virtual background that shows nothing of it."""
    lit, colour = light(rng), rng.uniform(50, 210, 3)
    return lambda time_s, places: Change(gain=lit(time_s, places).gain, cover=(1 - _person(places), colour))


def _noise(rng: np.random.Generator, count: int, low_hz: float, high_hz: float) -> Callable[[float], np.ndarray]:
    """A function of time that gives (count,) values of unit variance, with equal power in each octave of the band."""
    hertz = low_hz * (high_hz / low_hz) ** rng.random((count, WAVES))
    phases = rng.random((count, WAVES))
    return lambda time_s: np.sin(2 * np.pi * (hertz * time_s + phases)).sum(axis=1) * np.sqrt(2 / WAVES)


def _person(places: np.ndarray, edge: float = 0.1) -> np.ndarray:
    """1 on the head and the torso, and 0 around them."""
    head, torso = np.abs(_upright(places, 0.9, 1.25)), np.abs(_upright(places - 2.5j, 1.7, 1.6))
    return _step(1 + edge - np.minimum(head, torso), edge)


def _upright(places: np.ndarray, half_width: float, half_height: float) -> np.ndarray:
    """The places in units of an ellipse's axes."""
    return places.real / half_width + 1j * places.imag / half_height


def _step(values: np.ndarray, width: float) -> np.ndarray:
    return np.clip(0.5 + values / (2 * width), 0, 1)


EFFECTS = {effect.__name__: effect for effect in (light, flicker, dim, motion, walking, talking, cover, background)}
