"""Whether a rhythm is the pulse or one of its harmonics. A beat with a strong second wave looks like two.

The lines of one shape keep their phase to each other however the rate moves, while noise and sway do not.
"""

from typing import NamedTuple

import numpy as np

from .filters import GAIN_SAMPLES, SAMPLE_RATE_HZ, running_amplitude

BLOCK, MIN_PART = 600, 150  # samples over which the phases must keep to each other
BURST = 3.0  # of the usual noise
MIN_DIFFERENCE, NOTABLE_DIFFERENCE = 0.015, 0.002  # the power by which the waves of a beat differ, over their own
MIN_FUNDAMENTAL = 0.003  # the same, at the beat's own rate
OVER_NOISE, NOTABLE_OVER_NOISE = 0.6, 0.3
SLIP_HZ = 0.03  # a line that fits better this far away belongs to another oscillation
NOTABLE_OVER_SLIPPED = 0.9  # a short part cannot tell the two apart, so a near tie above the noise leaves a doubt


class Waves(NamedTuple):
    """How many turns of the rhythm make one beat, and whether another number would fit too."""

    per_beat: int = 1
    is_doubtful: bool = False


def waves_per_beat(pulse: np.ndarray, turns: np.ndarray, lowest_hz: float) -> Waves:
    """For (samples,) without a baseline, and the turns of their strongest rhythm."""
    hertz = SAMPLE_RATE_HZ * (turns[-1] - turns[0]) / (len(turns) - 1)
    counts = [count for count in (2, 3) if hertz / count >= lowest_hz - 0.01]
    if not counts:
        return Waves()
    parts = _parts(pulse - repeating_part(pulse, turns, 3))
    powers = {count: np.sum([_powers(pulse[p], turns[p], count) for p in parts], axis=0) for count in counts}
    count = max(counts, key=lambda count: powers[count][1])
    own, difference, fundamental, slipped, noise = powers[count]
    noise *= max(BLOCK / len(pulse), 1)  # the shorter the pulse, the more of its noise falls on any line
    to_beat = NOTABLE_OVER_SLIPPED * slipped if difference > OVER_NOISE * noise else slipped
    if difference <= max(NOTABLE_OVER_NOISE * noise, to_beat, NOTABLE_DIFFERENCE * own):
        return Waves()
    if difference < max(MIN_DIFFERENCE * own, OVER_NOISE * noise, slipped) or fundamental < MIN_FUNDAMENTAL * own:
        return Waves(1, is_doubtful=True)
    return Waves(count, is_doubtful=difference < 5 * MIN_DIFFERENCE * own)


def repeating_part(pulse: np.ndarray, turns: np.ndarray, harmonics: int) -> np.ndarray:
    """(samples,) the one shape that comes back with every turn."""
    waves = np.exp(2j * np.pi * np.outer(turns, np.arange(1, harmonics + 1)))
    taper = np.hanning(len(pulse) + 2)[1:-1]
    return (waves @ ((taper * pulse) @ waves.conj())).real * 2 / taper.sum()


def _parts(rest: np.ndarray) -> list[np.ndarray]:
    """The samples of each block. One ends at a burst of noise, in which the phase may have slipped by a wave."""
    parts = []
    for block in np.array_split(np.arange(len(rest)), max(round(len(rest) / BLOCK), 1)):
        noise = running_amplitude(rest[block], GAIN_SAMPLES)
        is_split = noise.max() > BURST * np.median(noise) and MIN_PART <= noise.argmax() <= len(block) - MIN_PART
        parts += np.split(block, [noise.argmax()]) if is_split else [block]
    return parts


def _powers(pulse: np.ndarray, turns: np.ndarray, count: int) -> tuple[float, ...]:
    """If `count` turns were one beat: the power of the waves, of their difference and of its lowest line, of that
    difference at a slightly other rate, and of the rest. A burst of noise counts for little in each."""
    rest = pulse - repeating_part(pulse, turns / count, 3 * count)
    noise = running_amplitude(rest, GAIN_SAMPLES) ** 2
    weights = np.hanning(len(pulse) + 2)[1:-1] * np.minimum(2 * np.median(noise) / noise, 1)
    weights /= weights.sum()

    def locked(multiples: np.ndarray, slip_hz: float = 0.0) -> np.ndarray:
        phases = np.outer(multiples, turns) + slip_hz * np.arange(len(pulse)) / SAMPLE_RATE_HZ
        return 2 * np.abs(np.exp(-2j * np.pi * phases) @ (weights * pulse)) ** 2

    between = np.array([k / count for k in range(1, 2 * count) if k % count])
    lines, slipped = locked(between), max(locked(between, slip_hz).sum() for slip_hz in (-SLIP_HZ, SLIP_HZ))
    return locked(np.array([1, 2])).sum(), lines.sum(), lines[0], slipped, weights @ rest**2
