"""Faces for the fit that need no video file: traces with a pulse, a flicker or less noise, and frames from memory."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..data.synthetic.noisy_traces import BREATHS_PER_MIN, log_uniform
from ..data.synthetic.portraits import read_photograph
from ..data.synthetic.torso import breathing_frames, scene_of
from ..data.synthetic.traces import PULSE_COLOUR, wander
from ..signal.filters import SAMPLE_RATE_HZ
from ..video.extraction import Face, extract_face
from ..video.io.sources import Frames
from ..video.segments import Segment
from ..video.views import body, context
from ..video.views.settings import BODY_VIEW
from ..vitals.waveform import Waveform


def uncompressed_face(photograph: Path, rng: np.random.Generator) -> Face:
    """Of a photograph without a pulse, before a camera that wanders or sways slowly."""
    fps, seconds = [(15, 30), (15, 20), (30, 10), (25, 20)][rng.integers(4)]
    times_s = np.arange(fps * seconds) / fps
    camera = np.column_stack([wander(rng, times_s, 3) + 0.3 * wander(rng, times_s, 0.6) for _ in range(3)])
    if rng.random() < 0.5:
        camera = np.outer(np.sin(2 * np.pi * log_uniform(rng, 0.1, 0.8) * times_s), rng.standard_normal(3))
    camera *= log_uniform(rng, 0.2, 1.5) * np.array([2.5, 2.5, 0.007])
    frames = breathing_frames(rng, 0 * times_s, 0 * times_s, camera, scene=scene_of(read_photograph(photograph)))
    return extract_face(Frames(photograph, fps, pixels=np.array(list(frames))), BODY_VIEW)


def quietened(face: Face, share: float) -> Face:
    """With only this share of each change in colour, as if the face had more pixels."""
    segments = [Segment(segment.start, segment.crops.copy()) for segment in face.segments]
    for rows in (context.rows_of(segment.crops) for segment in segments):
        for colours in (rows[:, : context.PLACE, :3], rows[:, body.BODY, :3]):
            colours += (share - 1) * (colours - colours.mean(axis=0))
    return replace(face, segments=segments)


def with_pulse(face: Face, pulse: Waveform, depth: float, rng: np.random.Generator) -> Face:
    luma_share = rng.uniform(0, 0.6)  # compression takes colour out of a pulse
    strengths = np.zeros(body.BODY.stop)
    strengths[context.SKIN] = rng.uniform(0.4, 1.3, context.SKIN_ROWS)
    return _with_changes(face, pulse, np.outer(strengths, -depth * (PULSE_COLOUR + luma_share * (0.8 - PULSE_COLOUR))))


def changing_pulse(rng: np.random.Generator, duration_s: float) -> Waveform:
    """A plain wave, as a lamp might give. Its rate is steady, or it steps up or down for a while, or swings widely."""
    time_s = np.arange(duration_s * SAMPLE_RATE_HZ + 2) / SAMPLE_RATE_HZ
    bpm, kind = log_uniform(rng, 32, 228) + 0 * time_s, rng.choice(["steady", "step", "swing"], p=[0.5, 0.25, 0.25])
    if kind == "step":
        edges = np.tanh((time_s - rng.uniform(0, duration_s) - [[0], [rng.uniform(5, 40)]]) / rng.uniform(0.1, 2))
        bpm = log_uniform(rng, 55, 130) + rng.choice([-15, 15, 25, 35]) * (edges[0] - edges[1]) / 2
    elif kind == "swing":
        breaths = rng.uniform(*BREATHS_PER_MIN) / 60 * time_s + rng.random()
        bpm = log_uniform(rng, 55, 110) + rng.uniform(4, 16) * np.sin(2 * np.pi * breaths)
    phase = 2 * np.pi * np.cumsum(bpm) / 60 / SAMPLE_RATE_HZ
    return Waveform(time_s, 1.4 * np.sin(phase) + rng.uniform(0, 0.5) * np.sin(2 * phase))


def flickering(face: Face, rng: np.random.Generator) -> Face:
    """Under a lamp that lights the skin, and at times everything else as well."""
    time_s = np.arange(face.duration_s * SAMPLE_RATE_HZ + 2) / SAMPLE_RATE_HZ
    wave = np.tanh(rng.uniform(0.1, 3) * np.sin(2 * np.pi * log_uniform(rng, 0.5, 4) * time_s))
    reached = np.ones(body.BODY.stop) * rng.choice([0, 0.3, 1, 1])
    reached[context.SKIN], reached[context.PLACE : context.ROWS] = 1, 0
    colour = log_uniform(rng, 0.0005, 0.02) / wave.std() * (1 + rng.normal(0, 0.07, 3))
    return _with_changes(face, Waveform(time_s, wave), np.outer(reached, colour))


def _with_changes(face: Face, course: Waveform, strengths: np.ndarray) -> Face:
    """Each row's colours follow the course, by (rows, 3) shares of their level."""
    segments = []
    for segment in face.segments:
        rows = context.rows_of(segment.crops).copy()
        changes = np.multiply.outer(np.interp(segment.time_s, course.time_s, course.ppg), strengths)
        rows[..., :3] *= 1 + changes * (rows[..., 3:] > 0)
        segments.append(Segment(segment.start, rows.reshape(segment.crops.shape)))
    return replace(face, segments=segments)
