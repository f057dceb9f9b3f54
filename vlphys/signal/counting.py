"""The count of a pulse's beats over time. Every heart rate is a difference of that count, over its time.

The spectra say which rhythm is the pulse, and its phase counts the beats. Uneven beats have no smooth phase, so where
they are clear they are counted one by one.
"""

from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from .filters import COMMON_BAND_HZ, GAIN_SAMPLES, SAMPLE_RATE_HZ, SEARCH_BAND_HZ, band_pass, running_amplitude
from .harmonics import waves_per_beat
from .phase_tracking import REACH_HZ, REACH_SHARE, baseband, track_phase
from .rate_course import HOP, rate_course
from .regularity import Regularity, regularity_of

PART, MARGIN = 2700, 600  # samples: a long pulse is counted in parts, each with a view of its neighbours
BLOCK, BLOCK_HOP = 600, 150  # samples in which single beats are judged
SKIRT = 0.7  # of the lowest rate: a filter whose edge lay in the band would bend the phase there
LEVEL_SAMPLES, MIN_RUN = 75, 150
LEAP = 0.2  # a course that changes by this share in a second has gone over to another rhythm
EDGE_BEATS, MIN_EDGE, NEXT_BEATS = 0.7, 20, 2  # the shortest edge is in samples
NOISE_WEIGHT, NOTABLE_SECOND_WAVE = 100, 0.7
DISAGREEMENT = 0.05  # between the rates of the single beats and of the phase
IN_TIME = 0.75  # the length of the mean of the single beats' phases
IN_PAIRS = 1.6  # single beats for each turn of the phase

MIN_GAIN, PASSED_HZ, HARMONICS = 0.1, 0.15, (1, 2, 3)


@dataclass(frozen=True)
class BeatCount:
    """(samples,) arrays at 30 Hz.

    Attributes:
        turns: The beats so far, with their fractions.
        lock: From 0 to 1, how sure the phase is.
        wave: The complex amplitude of the rhythm, against its tracked phase. Noise moves it away from 1.4.
        counted: False in a gap.
        doubtful: True where half or twice the count would fit too.
        irregular: 1 where single beats are clear and uneven, 0 where they are clear and even, else NaN.
        height_spread: Of the single beats around each sample, as in `Regularity`. So is `uneven_share`.
        single_bpm: The rate of those single beats; NaN if there are too few.
    """

    turns: np.ndarray
    lock: np.ndarray
    wave: np.ndarray
    counted: np.ndarray
    doubtful: np.ndarray
    irregular: np.ndarray
    height_spread: np.ndarray
    uneven_share: np.ndarray
    single_bpm: np.ndarray

    def __getitem__(self, samples: slice | np.ndarray) -> "BeatCount":
        return BeatCount(*(getattr(self, field.name)[samples] for field in fields(self)))

    def bpm(self, chosen: np.ndarray | bool = True) -> float:
        """The beats over the time, in all samples or the `chosen` ones; NaN if none of them is counted."""
        counted = self.counted & chosen
        steps = np.diff(self.turns)[counted[1:] & counted[:-1]]
        return float(60 * SAMPLE_RATE_HZ * steps.mean()) if len(steps) else np.nan


def count_beats(
    pulse: np.ndarray,
    band_hz: tuple[float, float] = SEARCH_BAND_HZ,
    known: np.ndarray | None = None,
    trace: np.ndarray | None = None,
) -> BeatCount:
    """For (samples,) at 30 Hz, either way up and not yet filtered.

    Args:
        band_hz: Where the rate is looked for.
        known: False where the pulse is filled in.
        trace: Where single beats are looked for, if not in the pulse. A model evens them out, and the skin does not.
    """
    known, trace = np.ones(len(pulse), bool) if known is None else known, pulse if trace is None else trace
    parts: list[BeatCount] = []
    for first, stop in pairwise(np.linspace(0, len(pulse), -(-len(pulse) // PART) + 1).astype(int)):
        seen = slice(max(first - MARGIN, 0), stop + MARGIN)
        part = _count_part(pulse[seen], band_hz, known[seen], trace[seen])
        if parts:
            part.turns[:] += parts[-1].turns[-1] - part.turns[first - 1 - seen.start]
        parts.append(part[first - seen.start : stop - seen.start])
    count = BeatCount(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(BeatCount)))
    for turns, sign in ((count.turns, 1), (count.turns[::-1], -1)):
        _continue_to_start(turns, sign)
    return count


def _continue_to_start(turns: np.ndarray, sign: int) -> None:
    """At an end the phase is a guess, so there the rate of the next beats holds."""
    beats = sign * (turns - turns[0])
    edge = min(max(int(np.argmax(beats >= EDGE_BEATS)), MIN_EDGE), len(turns) - 1)
    if (inner := np.argmax(beats >= beats[edge] + NEXT_BEATS)) > edge:
        turns[:edge] = turns[edge] + np.arange(-edge, 0) * (turns[inner] - turns[edge]) / (inner - edge)


def _count_part(pulse: np.ndarray, band_hz: tuple[float, float], known: np.ndarray, trace: np.ndarray) -> BeatCount:
    wave = band_pass(pulse, (SKIRT * band_hz[0], band_hz[1])) * known
    level = wave / running_amplitude(wave, LEVEL_SAMPLES, floor=0.1 * wave.std() + 1e-150)
    count = _count_along(rate_course(level, band_hz), level, band_hz, known, trace)
    # A wide swing smears the spectra, which may then mislead. Clear single beats offer another course.
    clear = count.irregular == 0
    if clear.mean() > 0.5 and abs(np.log(count.single_bpm[clear].mean() / count.bpm(clear))) > DISAGREEMENT:
        course_hz = np.interp(np.arange(len(level)), np.flatnonzero(clear), count.single_bpm[clear] / 60)
        return max(count, _count_along(course_hz, level, band_hz, known, trace), key=lambda own: own.wave.real.mean())
    return count


def _count_along(
    course_hz: np.ndarray, level: np.ndarray, band_hz: tuple[float, float], known: np.ndarray, trace: np.ndarray
) -> BeatCount:
    turns, lock = track_phase(level, course_hz)
    # The tracked phase is smooth. The wave's own is finer, as far as its amplitude shows it to be free of noise.
    own = baseband(level, turns, min(REACH_HZ, REACH_SHARE * float(np.median(course_hz))), known)
    end = min(LEVEL_SAMPLES // 2, len(own) // 4)  # a method may let its waveform fade there, which is no noise
    turns += np.angle(own + NOISE_WEIGHT * np.abs(own[end : len(own) - end]).var()) / (2 * np.pi)

    steps, doubtful = np.diff(turns, prepend=turns[0]), np.zeros(len(level), bool)
    for run in _runs(course_hz):
        waves = waves_per_beat(level[run], turns[run], band_hz[0])
        steps[run] /= waves.per_beat
        doubtful[run] = waves.is_doubtful
    count = BeatCount(steps, lock, own, np.ones(len(level), bool), doubtful, *np.full((4, len(level)), np.nan))
    _judge_single_beats(count, trace, course_hz, band_hz)
    count.turns[:] = turns[0] + count.turns.cumsum()
    return count


def _runs(course_hz: np.ndarray) -> list[np.ndarray]:
    """The samples of each stretch in which the course stays with one rhythm, if it is long enough to judge."""
    leaps = np.flatnonzero(np.abs(np.diff(np.log(course_hz[::HOP]))) > LEAP)
    return [run for run in np.split(np.arange(len(course_hz)), HOP * leaps + HOP // 2) if len(run) >= MIN_RUN]


def _judge_single_beats(
    count: BeatCount, trace: np.ndarray, course_hz: np.ndarray, band_hz: tuple[float, float]
) -> None:
    last = max(len(trace) - BLOCK, 0)
    starts = np.linspace(0, last, round(last / BLOCK_HOP) + 1).astype(int)
    owned = np.split(np.arange(len(trace)), (starts[1:] + starts[:-1] + BLOCK) // 2)
    blocks = [regularity_of(trace[n : n + BLOCK], float(np.median(course_hz[n : n + BLOCK]))) for n in starts]
    blocks = [_checked(beats, count.turns[n : n + BLOCK].cumsum()) for n, beats in zip(starts, blocks, strict=True)]
    clear = np.array([beats.is_clear and band_hz[0] <= beats.bpm / 60 <= band_hz[1] for beats in blocks])
    uneven = clear & [beats.is_irregular for beats in blocks]
    for number, (beats, own) in enumerate(zip(blocks, owned, strict=True)):
        count.height_spread[own], count.uneven_share[own] = beats.height_spread, beats.uneven_share
        count.single_bpm[own] = beats.bpm
        if uneven[number] and uneven[max(number - 2, 0) : number + 3].mean() > 0.5:  # one block alone may be noise
            # Uneven beats that repeat in pairs may as well be one beat with two waves.
            count.doubtful[own] |= beats.bpm > IN_PAIRS * 60 * SAMPLE_RATE_HZ * count.turns[own].mean()
            count.irregular[own], count.turns[own] = 1, beats.steps_at(own - starts[number])
        elif clear[number] and not uneven[number]:
            count.irregular[own] = 0
            count.doubtful[own] |= beats.second_wave > NOTABLE_SECOND_WAVE


def _checked(beats: Regularity, turns: np.ndarray) -> Regularity:
    """A second wave may be taken for a beat, or hide one. If the other beats keep time with the phase, it was so."""
    if beats.second_wave and beats.is_irregular:
        phases = np.exp(2j * np.pi * np.interp(beats.places, np.arange(len(turns)), turns))
        return beats._replace(uneven_share=0.0) if abs(phases.mean()) > IN_TIME else beats
    return beats


def follow_rate(ppg: np.ndarray, band_hz: tuple[float, float] = SEARCH_BAND_HZ) -> np.ndarray:
    """(samples,) of an unbroken waveform, with all that does not keep time with its beats turned down."""
    turns = count_beats(ppg, band_hz).turns
    in_time = sum((baseband(ppg, n * turns, PASSED_HZ) * np.exp(2j * np.pi * n * turns)).real for n in HARMONICS)
    return sized_by_interval(MIN_GAIN * ppg + (1 - MIN_GAIN) * in_time, max(band_hz[0], COMMON_BAND_HZ[0]))


def sized_by_interval(ppg: np.ndarray, lowest_hz: float) -> np.ndarray:
    """(samples,) of unit variance, in which a beat is as high as it is long.

    A model's waveform is weakest where the rate changes fast or is slow, which misleads a spectrum. A contact sensor
    shows the opposite: the longer the heart fills, the higher the beat.
    """
    level = ppg / running_amplitude(ppg, GAIN_SAMPLES)
    hertz = np.fft.rfftfreq(2 * len(ppg), 1 / SAMPLE_RATE_HZ)
    sized = np.fft.irfft(np.fft.rfft(np.concatenate([level, level[::-1]])) / hertz.clip(lowest_hz))[: len(ppg)]
    return sized / max(sized.std(), 1e-12)
