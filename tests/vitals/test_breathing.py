"""Breathing from generated video."""

import numpy as np
import pytest

import vlphys
from vlphys.data.synthetic.traces import simulate_pulse, wander
from vlphys.data.synthetic.videos import breathing_frames, simulate_breath

FPS = 10
TIMES = np.arange(40 * FPS) / FPS


def in_the_hand(rng):
    return np.column_stack([wander(rng, TIMES, 2) for _ in range(3)]) * [2.5, 2.5, 0.005]


def film(per_min, camera=None, bpm=75):
    rng = np.random.default_rng(per_min)
    pulse = simulate_pulse(rng, TIMES, bpm) if bpm else 0 * TIMES
    breath = simulate_breath(rng, TIMES, per_min) if per_min else 0 * TIMES
    return np.array(list(breathing_frames(rng, pulse, breath, camera)))


def measured(frames):
    return vlphys.pipeline()(frames, fps=FPS, colour_order="rgb")


@pytest.mark.parametrize(("per_min", "held"), [(6, False), (15, True), (36, True)])
def test_the_shoulders_give_the_rate(per_min, held):
    found = measured(film(per_min, in_the_hand(np.random.default_rng(0)) if held else None))
    assert found.breathing_rate_per_min == pytest.approx(per_min, abs=1)
    assert "motion" in found.breathing_source


def test_it_stands_without_a_heart_rate_and_works_live():
    stream = vlphys.pipeline().stream()
    for time_s, frame in zip(TIMES, film(18, bpm=None), strict=True):
        stream.push(frame, time_s, colour_order="rgb")
    assert stream.latest().heart_rate_bpm is None
    assert stream.latest().breathing_rate_per_min == pytest.approx(18, abs=1)


def test_a_swaying_or_shaken_photograph_gets_none():
    sway = np.outer(np.sin(2 * np.pi * 0.25 * TIMES), [2, 4, 0.01])
    for camera in (sway, in_the_hand(np.random.default_rng(1))):
        assert measured(film(0, camera, bpm=None)).breathing_rate_per_min is None


def test_with_only_a_face_it_falls_back_on_the_pulse_and_says_so():
    pulse = np.sin(2 * np.pi * (1.25 * TIMES + 0.06 * np.sin(2 * np.pi * 0.25 * TIMES)))
    frames = np.array(list(breathing_frames(np.random.default_rng(0), 2 * pulse, 0 * TIMES)))[:, 35:135, 50:142]
    found = measured(frames)
    assert (found.breathing_rate_per_min, found.breathing_source) == (pytest.approx(15, abs=1), "pulse")
    assert "shoulders are not in view" in found.warnings[-1]
