"""The phase of a rhythm, followed through noise. Phase is in turns: one for each cycle.

A hidden Markov model has a state for each phase and each departure from the rate's slow course. A heart's rate cannot
leap, so the model carries the phase across a bad moment, in which a filter would gain or lose a cycle.
"""

from typing import NamedTuple

import numpy as np

from .filters import SAMPLE_RATE_HZ

STEP, PHASES = 15, 48  # samples in which the rate is constant, and states in one turn
STEP_S = STEP / SAMPLE_RATE_HZ
REACH_HZ, REACH_SHARE = 0.55, 0.45  # how far the rate may depart from its course; a harmonic lies further off
EVIDENCE_PER_S = 3.5  # the log-likelihood that a wave of unit amplitude gives to its own phase
ADVANCES = np.arange(-int(REACH_HZ * STEP_S * PHASES), int(REACH_HZ * STEP_S * PHASES) + 1)  # states in one step
DEPARTURES_HZ = ADVANCES / PHASES / STEP_S
PADDING = 240  # samples; they keep a filter from wrapping around


class Heart(NamedTuple):
    """How a rate moves: by `change_hz` in a step, and back from `swing_hz` off its course. The cost is its prior's."""

    change_hz: float
    swing_hz: float
    cost_per_s: float


# Noise can pass for a lively heart, so that one must fit clearly better.
HEARTS = (Heart(0.02, 0.15, 0.0), Heart(0.08, 0.5, 0.17))


class Phase(NamedTuple):
    """(samples,) turns, and the `lock`: from 0, where any phase would fit, to 1, where it is sure."""

    turns: np.ndarray
    lock: np.ndarray


def track_phase(pulse: np.ndarray, course_hz: np.ndarray) -> Phase:
    """For (samples,) at 30 Hz with a running amplitude of 1, and 0 where they are unknown. Whole turns are crests."""
    course = np.cumsum(course_hz) / SAMPLE_RATE_HZ
    # (departures, phases): the phase in the middle of a step, for each state at its start
    middles = np.exp(2j * np.pi * (np.arange(PHASES) + ADVANCES[:, None] / 2) / PHASES)
    evidence = np.exp(EVIDENCE_PER_S * (_matches(pulse, course)[..., None] * middles.conj()).real)
    evidence *= (np.abs(DEPARTURES_HZ) <= REACH_SHARE * course_hz[::STEP, None])[..., None]
    _, chances, moves = max((_forward(evidence, heart) for heart in HEARTS), key=lambda fit: fit[0])
    chances *= _backward(evidence, moves)
    mean = (chances * middles).sum(axis=(1, 2)) / chances.sum(axis=(1, 2))
    samples, places = np.arange(len(pulse)), STEP * np.arange(len(mean)) + (STEP - 1) / 2
    ahead = np.unwrap(np.angle(mean)) / (2 * np.pi)
    return Phase(course + np.interp(samples, places, ahead), np.interp(samples, places, np.abs(mean)))


def baseband(pulse: np.ndarray, turns: np.ndarray, half_width_hz: float, known: np.ndarray | None = None) -> np.ndarray:
    """(samples,) the complex amplitude of the wave that follows these turns, within `half_width_hz`.

    It is a local least-squares fit to the `known` samples, so it holds up to an end or a gap.
    """
    carrier, weights = np.exp(-2j * np.pi * turns), np.ones(len(pulse)) if known is None else known
    hertz = np.fft.fftfreq(2 ** int(np.ceil(np.log2(len(pulse) + PADDING))), 1 / SAMPLE_RATE_HZ)
    spectra = np.fft.fft(weights * np.array([pulse * carrier, carrier**2, carrier**0]), len(hertz))
    product, image, mass = np.fft.ifft(spectra * np.exp(-0.7 * (hertz / half_width_hz) ** 4))[:, : len(pulse)]
    mass = np.maximum(mass.real, np.abs(image) + 0.1)
    return 2 * (product * mass - product.conj() * image) / (mass**2 - np.abs(image) ** 2)


def _matches(pulse: np.ndarray, course: np.ndarray) -> np.ndarray:
    """(steps, departures) the integral of the analytic signal against a wave of each rate."""
    spectrum = np.fft.fft(pulse, len(pulse) + PADDING)
    spectrum[len(spectrum) // 2 :] = 0
    steady = 2 * np.fft.ifft(spectrum)[: len(pulse)] * np.exp(-2j * np.pi * course)
    within_s = (np.arange(STEP) - (STEP - 1) / 2) / SAMPLE_RATE_HZ
    waves = np.exp(-2j * np.pi * np.outer(within_s, DEPARTURES_HZ))
    return np.pad(steady, (0, -len(pulse) % STEP)).reshape(-1, STEP) @ waves / SAMPLE_RATE_HZ


def _forward(evidence: np.ndarray, heart: Heart) -> tuple[float, np.ndarray, np.ndarray]:
    """The log-likelihood, each step's chances given the past, and the (departures, departures) moves between steps."""
    pull = np.exp(-0.25 * (DEPARTURES_HZ / heart.swing_hz) ** 2)
    moves = np.exp(-np.abs(DEPARTURES_HZ[:, None] - DEPARTURES_HZ) / heart.change_hz) * np.outer(pull, pull)
    sizes, vectors = np.linalg.eigh(moves)
    moves, settled = moves / sizes[-1], np.abs(vectors[:, -1])
    earlier = np.arange(len(ADVANCES))[:, None], (np.arange(PHASES) - ADVANCES[:, None]) % PHASES
    prior, chances, totals = settled[:, None] / PHASES, np.empty_like(evidence), np.empty(len(evidence))
    for step, seen in enumerate(evidence):
        totals[step] = (joint := prior * seen).sum()
        chances[step] = joint / totals[step]
        prior = moves @ chances[step][earlier]
    fit = np.log(totals).sum() + np.log(settled @ prior.sum(axis=1)) - heart.cost_per_s * STEP_S * len(evidence)
    return float(fit), chances, moves


def _backward(evidence: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """(steps, departures, phases) how well each state fits what comes after it."""
    later = np.arange(len(ADVANCES))[:, None], (np.arange(PHASES) + ADVANCES[:, None]) % PHASES
    fits = np.ones_like(evidence)
    for step in range(len(evidence) - 1, 0, -1):
        fit = (moves @ (fits[step] * evidence[step]))[later]
        fits[step - 1] = fit / fit.sum()
    return fits
