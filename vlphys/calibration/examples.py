"""Windows whose true rate is known, or that have none, as several estimators read them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from ..data.synthetic.noisy_traces import band_noise, bursts, log_uniform
from ..data.synthetic.portraits import synthetic_pulse, two_wave_pulse
from ..estimators.base import ClassicalEstimator, Estimator, estimate_face
from ..pipelines.loading import load_estimator
from ..signal import classical
from ..signal.filters import SEARCH_BAND_HZ
from ..video.extraction import Face
from ..video.views import context
from ..video.views.scene import Scene
from ..video.views.settings import CONTEXT_VIEW
from ..vitals.evidence import Features
from ..vitals.waveform import WINDOW_S, Waveform, window_starts
from ..vitals.windows import Reading, window_readings
from .cases import Case
from .changed_faces import changing_pulse

SIGNALS, CLASSICAL, MIN_SAMPLES = 3000, ("pos", "green", "pbv", "chrom"), 235
MIN_TRUE_WAVE = 0.6  # of a clean wave's 1.4; a jump of the phase dips below it
BLIND_SHARE, OTHER_WINDOWS_SHARE = 0.25, 0.3  # of the faces, and of the waveforms


@dataclass(frozen=True)
class Example:
    """One waveform in windows of one length.

    Attributes:
        bpm: (windows,) as read. `true_bpm` is NaN where there is no pulse.
        exact: (windows,) false without a pulse, and where a glitch of the sensor leaves the true count in doubt.
    """

    group: str
    cause: str | None
    window_s: float
    bpm: np.ndarray
    true_bpm: np.ndarray
    exact: np.ndarray
    features: list[Features]


def video_examples(cases: list[Case]) -> list[Example]:
    estimators, examples = {name: load_estimator(name) for name in ("bundled", "simulated")}, list[Example]()
    estimators |= {name: ClassicalEstimator(classical.CLASSICAL[name], CONTEXT_VIEW) for name in CLASSICAL}
    for number, (group, cause, face, truth) in enumerate(tqdm(cases, disable=None)):
        if face.bridged_segments and max(map(len, face.bridged_segments)) >= MIN_SAMPLES:
            rng = np.random.default_rng([number, 0])
            for waveform in list(_waveforms(face, estimators, rng)):
                examples += _examples(group, cause, waveform, truth, rng)
    return examples


def signal_examples() -> list[Example]:
    """Simulated contact signals, from clean to noise alone, with a wandering baseline and bursts of motion."""
    examples = list[Example]()
    for number in range(SIGNALS):
        rng = np.random.default_rng([number, 1])
        seconds, make = rng.choice([6, 10, 20, 30, 60]), two_wave_pulse if number % 3 == 0 else synthetic_pulse
        pulse = changing_pulse(rng, seconds) if number % 6 == 1 else Waveform(*make(rng, seconds))
        noise = band_noise(rng, pulse.ppg.shape, rng.uniform(0, 4)) * bursts(rng, pulse.time_s, rng.uniform(0, 1))
        has_pulse = rng.random() < 0.75
        signal = Waveform(pulse.time_s, has_pulse * pulse.ppg + log_uniform(rng, 0.02, 4) * noise)
        examples += _examples(str(number), None, signal, pulse if has_pulse else None, rng)
    return examples


def _examples(
    group: str, cause: str | None, waveform: Waveform, truth: Waveform | None, rng: np.random.Generator
) -> Iterator[Example]:
    """In the usual windows, and at times in shorter or longer ones too."""
    others_s = [log_uniform(rng, 1, 40)] if rng.random() < OTHER_WINDOWS_SHARE else []
    for window_s in (WINDOW_S, *others_s):
        starts_s = window_starts(waveform.time_s[-1], window_s)
        found = window_readings(waveform, starts_s, window_s, SEARCH_BAND_HZ)
        true = window_readings(truth, starts_s, window_s, SEARCH_BAND_HZ) if truth else {}
        if numbers := [number for number in found if truth is None or number in true]:
            bpm, true_bpm = (np.array([side[n].bpm if side else np.nan for n in numbers]) for side in (found, true))
            exact = np.array([n in true and _is_exact(true[n]) for n in numbers])
            yield Example(group, cause, window_s, bpm, true_bpm, exact, [found[n].features for n in numbers])


def _is_exact(truth: Reading) -> bool:
    return truth.irregular == 1 or truth.features["weakest"] > MIN_TRUE_WAVE


def _waveforms(face: Face, estimators: dict[str, Estimator], rng: np.random.Generator) -> Iterator[Waveform]:
    """By the bundled model, by one that lacks the body, as by methods that see the skin alone, and by a blind one."""
    plain = replace(face, crop=None, segments=[replace(s, crops=s.crops[:, : context.SHAPE[0]]) for s in face.segments])
    seen = []
    for name in ("bundled", *["simulated"] * (rng.random() < 0.5), str(rng.choice(CLASSICAL))):
        waveform = estimate_face(estimators[name], face if name == "bundled" else plain, name)
        assert isinstance(waveform, Waveform) and waveform.scene is not None
        if waveform.unfiltered is not None:
            seen.append(waveform)
        if name != "bundled":
            skin_alone = Scene(waveform.scene.skin[:, : 5 * context.COLUMNS], waveform.bridged)
            seen.append(Waveform(waveform.time_s, waveform.plain, scene=skin_alone))
    yield from seen
    if rng.random() < BLIND_SHARE:
        yield _blind(seen[0] if rng.random() < 0.6 else seen[rng.integers(len(seen))], rng)


def _blind(waveform: Waveform, rng: np.random.Generator) -> Waveform:
    """What a model that has not learned may give: a pattern of its own, whatever the skin does."""
    samples = len(waveform.time_s)
    if rng.random() < 0.5:
        pattern = changing_pulse(rng, waveform.time_s[-1]).ppg[:samples]
    else:
        pattern = np.resize(band_noise(rng, (600,), rng.uniform(0, 3))[: rng.integers(10, 70)], samples)
    pattern = pattern / pattern.std() + log_uniform(rng, 0.02, 1.5) * band_noise(rng, (samples,), 1)
    return Waveform(waveform.time_s, pattern, None, waveform.scene, None if waveform.unfiltered is None else pattern)
