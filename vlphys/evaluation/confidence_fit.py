"""Fitting the confidence model: from windows whose true rate is known to the file that `vitals.confidence` reads."""

import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.model_selection import GroupKFold
from sklearn.neural_network import MLPClassifier
from tqdm import tqdm

from ..data.synthetic.portraits import synthetic_pulse, two_wave_pulse
from ..data.synthetic.traces import band_noise, bursts, log_uniform
from ..measuring import load_estimator
from ..prediction.estimators import ClassicalEstimator, Estimator, estimate_face
from ..signal import classical
from ..signal.filters import SEARCH_BAND_HZ
from ..utils.files import staged
from ..video.extraction import Face
from ..video.views import context
from ..video.views.scene import Scene
from ..video.views.settings import CONTEXT_VIEW
from ..vitals.confidence import CONFIDENCE_FORMAT, MIN_CONFIDENCE, RIGHT_WITHIN_BPM, Layer, Network, recording_features
from ..vitals.evidence import CONDITIONS, Features
from ..vitals.waveform import WINDOW_S, Waveform, window_starts
from ..vitals.windows import WindowReading, window_readings
from .confidence_cases import Case, changing_pulse
from .metrics import calibration_error

SIGNALS, CLASSICAL, MIN_SAMPLES = 3000, ("pos", "green", "pbv", "chrom"), 235
MIN_TRUE_WAVE = 0.6  # of a clean wave's 1.4; a jump of the phase dips below it
BLIND_SHARE, OTHER_WINDOWS_SHARE = 0.25, 0.3  # of the faces, and of the waveforms

HIDDEN, MEMBERS, PENALTY, FOLDS = 10, 6, 30.0, 4
COVERAGE, QUANTILE_PENALTY = 0.9, 3e-3
Stored = dict[str, Any]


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


def _is_exact(truth: WindowReading) -> bool:
    return truth.irregular == 1 or truth.features["weakest"] > MIN_TRUE_WAVE


def _waveforms(face: Face, estimators: dict[str, Estimator], rng: np.random.Generator) -> Iterator[Waveform]:
    """By the bundled model, by one that lacks the body, as by methods that see the skin alone, and by a blind one."""
    plain = replace(face, crop=None, segments=[replace(s, crops=s.crops[:, : context.SHAPE[0]]) for s in face.segments])
    seen = []
    networks = ["bundled", "simulated"] if rng.random() < 0.5 else ["bundled"]
    for name in (*networks, str(rng.choice(CLASSICAL))):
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


def fit_confidence(videos: list[Example], signals: list[Example], path: Path) -> str:
    """Write the file, and give a report of the cross-validation by subject."""
    stored, lines = {"format_version": CONFIDENCE_FORMAT, "cause": _fit_causes(videos)}, []
    for kind, examples in (("video", videos), ("signal", signals)):
        stored[kind], report = _fit_kind(examples)
        lines.append(f"{kind}: {report}")
    with staged(path) as scratch:
        scratch.write_text(json.dumps(stored, separators=(",", ":")) + "\n", encoding="utf-8")
    return "\n".join(lines)


def _fit_kind(examples: list[Example]) -> tuple[Stored, str]:
    """The interval and the recording's confidence are fitted to confidences of subjects that were held out."""
    rows = [row for example in examples for row in example.features]
    errors = np.nan_to_num(np.concatenate([np.abs(e.bpm - e.true_bpm) for e in examples]), nan=np.inf)
    groups, right = np.array([e.group for e in examples for _ in e.features]), errors <= RIGHT_WITHIN_BPM
    held_out = np.zeros(len(rows))
    for train, test in GroupKFold(FOLDS).split(rows, groups=groups):
        network = Network.from_dict(_fit_classifier([rows[n] for n in train], right[train]))
        held_out[test] = expit(network([rows[n] for n in test])[:, 0])
    answered = held_out >= MIN_CONFIDENCE
    timed = np.flatnonzero(answered & np.concatenate([example.exact for example in examples]))
    by_example = np.split(held_out, np.cumsum([len(example.bpm) for example in examples])[:-1])
    stored = {
        "window": _fit_classifier(rows, right),
        **_fit_interval([rows[n] for n in timed], errors[timed], groups[timed], held_out[timed]),
        "recording": _fit_recording(examples, by_example),
    }
    return stored, (
        f"{len(rows)} windows, {right.mean():.0%} right. Held out, {answered[right].mean():.1%} of the right ones are "
        f"answered, and {answered[np.isinf(errors)].mean():.1%} of those without a pulse; "
        f"{np.mean(errors[answered] > 10):.1%} of the answers are over 10 bpm off; "
        f"the calibration error is {calibration_error(held_out, right):.3f}"
    )


def _fit_classifier(rows: list[Features], right: np.ndarray) -> Stored:
    # The share of visible skin mostly tells one training subject from another, by hair and beard.
    names, values, scaling = _standardised(rows, [name for name in rows[0] if name != "visible"])
    with warnings.catch_warnings(action="ignore"):  # they need not settle to the last digit
        members = [
            MLPClassifier((HIDDEN,), "tanh", solver="lbfgs", alpha=PENALTY, max_iter=150, random_state=seed).fit(
                values, right
            )
            for seed in range(MEMBERS)
        ]
    return _stored(names, scaling, *_mean_of([list(zip(m.coefs_, m.intercepts_, strict=True)) for m in members]))


def _fit_interval(rows: list[Features], errors: np.ndarray, groups: np.ndarray, confidences: np.ndarray) -> Stored:
    """Conformalised quantile regression (Romano, Patterson and Candes, 2019), of the log of the error.

    Each fold's network is corrected on subjects that it has not seen, and the result is the mean of the networks.
    Unsure windows need the most correction, so it is a line through the network's answer and the confidence.
    """
    (names, values, scaling), logs = _standardised(rows, list(rows[0])), np.log(errors + 0.05)
    members, held_out = [], np.zeros(len(rows))
    for train, test in GroupKFold(FOLDS).split(values, groups=groups):
        members.append(_fit_quantile(values[train], logs[train]))
        held_out[test] = Network(names, members[-1]).of_values(values[test])[:, 0]
    line = QuantileRegressor(quantile=COVERAGE, alpha=0).fit(np.column_stack([held_out, 1 - confidences]), logs)
    (first, (weights, bias)), (gain, widening) = _mean_of(members), line.coef_
    return {
        "half_width": _stored(names, scaling, first, (gain * weights, gain * bias + line.intercept_)),
        "widening": _stored(["doubt"], (np.zeros(1), np.ones(1)), (np.array([[widening]]), np.zeros(1))),
    }


def _fit_quantile(values: np.ndarray, targets: np.ndarray) -> list[Layer]:
    """A perceptron under the pinball loss. No line would do: an error is either small, or a whole slipped beat."""
    torch.manual_seed(0)
    inputs, wanted = torch.from_numpy(values).float(), torch.from_numpy(targets).float()
    layers = torch.nn.Linear(values.shape[1], HIDDEN), torch.nn.Linear(HIDDEN, 1)
    network = torch.nn.Sequential(layers[0], torch.nn.Tanh(), layers[1])
    optimizer = torch.optim.LBFGS(network.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        excess = wanted - network(inputs)[:, 0]
        pinball = COVERAGE * excess + torch.nn.functional.softplus(-excess, beta=20)
        total = pinball.mean() + QUANTILE_PENALTY * sum(layer.weight.square().sum() for layer in layers)
        total.backward()
        return total

    optimizer.step(loss)
    return [(layer.weight.detach().numpy().T, layer.bias.detach().numpy()) for layer in layers]


def _mean_of(members: list[list[Layer]]) -> list[Layer]:
    """Perceptrons of two layers, joined into one that gives the mean of their outputs."""
    firsts, lasts = zip(*members, strict=True)
    first = np.hstack([weights for weights, _ in firsts]), np.hstack([biases for _, biases in firsts])
    last = np.vstack([weights for weights, _ in lasts]) / len(members), np.mean([bias for _, bias in lasts], axis=0)
    return [first, last]


def _fit_recording(examples: list[Example], confidences: list[np.ndarray]) -> Stored:
    """A logistic regression without an intercept, so that one window alone keeps its own confidence."""
    usual = [(e, own) for e, own in zip(examples, confidences, strict=True) if e.window_s == WINDOW_S]
    offsets, rows = zip(*(recording_features(e.bpm, own) for e, own in usual), strict=True)
    values = np.array([list(row.values()) for row in rows])
    signs = np.array([2 * _mean_is_right(e, c) - 1 for e, c in usual])
    slopes = minimize(lambda w: np.logaddexp(0, -signs * (offsets + values @ w)).sum() + w @ w, 0 * values[0]).x
    return _stored(list(rows[0]), (0 * slopes, 1 + 0 * slopes), (slopes[:, None], np.zeros(1)))


def _mean_is_right(example: Example, confidences: np.ndarray) -> bool:
    used = confidences >= min(MIN_CONFIDENCE, confidences.max())
    return bool(abs(example.bpm[used].mean() - example.true_bpm.mean()) <= RIGHT_WITHIN_BPM)


def _fit_causes(examples: list[Example]) -> Stored:
    rows, causes = zip(*((row, e.cause) for e in examples if e.cause is not None for row in e.features), strict=True)
    names, values, scaling = _standardised(list(rows), list(CONDITIONS))
    model = LogisticRegression(C=0.3, class_weight="balanced", max_iter=500).fit(values, causes)
    return _stored(names, scaling, (model.coef_.T, model.intercept_)) | {"outputs": model.classes_.tolist()}


def _standardised(rows: list[Features], names: list[str]) -> tuple[list[str], np.ndarray, tuple[np.ndarray, ...]]:
    """The names that vary, their standardised values, and their means and spreads."""
    values = np.array([[row[name] for name in names] for row in rows])
    varies = values.std(axis=0) > 0
    mean, spread = values[:, varies].mean(axis=0), values[:, varies].std(axis=0)
    return np.array(names)[varies].tolist(), (values[:, varies] - mean) / spread, (mean, spread)


def _stored(names: list[str], scaling: tuple[np.ndarray, ...], *layers: Layer) -> Stored:
    """With the standardising folded into the first layer."""
    (mean, spread), (weights, biases) = scaling, layers[0]
    folded = [(weights / spread[:, None], biases - (mean / spread) @ weights), *layers[1:]]
    return {"inputs": names, "layers": [[part.astype(float).round(4).tolist() for part in layer] for layer in folded]}
