"""From examples to the file that `vitals.confidence` reads."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.model_selection import GroupKFold
from sklearn.neural_network import MLPClassifier

from ..evaluation.calibration import calibration_error
from ..utils.files import staged
from ..vitals.confidence import CONFIDENCE_FORMAT, MIN_CONFIDENCE, RIGHT_WITHIN_BPM, Network, recording_features
from ..vitals.evidence import CONDITIONS, Features
from .examples import Example

HIDDEN, MEMBERS, PENALTY, FOLDS = 10, 3, 30.0, 4
COVERAGE, MAX_INTERVAL_WINDOWS = 0.9, 3000
Stored = dict[str, Any]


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
    groups, right = [e.group for e in examples for _ in e.features], errors <= RIGHT_WITHIN_BPM
    held_out = np.zeros(len(rows))
    for train, test in GroupKFold(FOLDS).split(rows, groups=groups):
        network = Network.from_dict(_fit_classifier([rows[n] for n in train], right[train]))
        held_out[test] = expit(network([rows[n] for n in test])[:, 0])
    answered = held_out >= MIN_CONFIDENCE
    timed = np.flatnonzero(answered & np.isfinite(errors))
    by_example = np.split(held_out, np.cumsum([len(example.bpm) for example in examples])[:-1])
    stored = {
        "window": _fit_classifier(rows, right),
        "half_width": _fit_half_width([rows[n] for n in timed], errors[timed]),
        "recording": _fit_recording(examples, by_example),
    }
    return stored, (
        f"{len(rows)} windows, {right.mean():.0%} right. Held out, {answered[right].mean():.1%} of the right ones are "
        f"answered, and {answered[np.isinf(errors)].mean():.1%} of those without a pulse; "
        f"{np.mean(errors[answered] > 10):.1%} of the answers are over 10 bpm off; "
        f"the calibration error is {calibration_error(held_out, right):.3f}"
    )


def _fit_classifier(rows: list[Features], right: np.ndarray) -> Stored:
    """Several small perceptrons, joined into one that gives the mean of their log-odds."""
    names, values, scaling = _standardised(rows, list(rows[0]))
    with warnings.catch_warnings(action="ignore"):  # they need not settle to the last digit
        members = [
            MLPClassifier((HIDDEN,), "tanh", solver="lbfgs", alpha=PENALTY, max_iter=150, random_state=seed).fit(
                values, right
            )
            for seed in range(MEMBERS)
        ]
    first = np.hstack([m.coefs_[0] for m in members]), np.hstack([m.intercepts_[0] for m in members])
    last = block_diag(*(m.coefs_[1] for m in members)).mean(axis=1, keepdims=True)
    return _stored(names, scaling, first, (last, np.mean([m.intercepts_[1] for m in members], axis=0)))


def _fit_half_width(rows: list[Features], errors: np.ndarray) -> Stored:
    """Conformalised quantile regression (Romano, Patterson and Candes, 2019), of the log of the error."""
    (names, values, scaling), logs = _standardised(rows, list(rows[0])), np.log(errors + 0.05)
    order = np.random.default_rng(0).permutation(len(rows))
    fitted, spare = np.split(order, [min(MAX_INTERVAL_WINDOWS, 2 * len(order) // 3)])
    line = QuantileRegressor(quantile=COVERAGE, alpha=2e-3).fit(values[fitted], logs[fitted])
    shift = np.quantile(logs[spare] - line.predict(values[spare]), COVERAGE)
    return _stored(names, scaling, (line.coef_[:, None], np.array([line.intercept_ + shift])))


def _fit_recording(examples: list[Example], confidences: list[np.ndarray]) -> Stored:
    """A logistic regression without an intercept, so that one window alone keeps its own confidence."""
    offsets, rows = zip(*map(recording_features, (e.bpm for e in examples), confidences), strict=True)
    values = np.array([list(row.values()) for row in rows])
    signs = np.array([2 * _median_is_right(e, c) - 1 for e, c in zip(examples, confidences, strict=True)])
    slopes = minimize(lambda w: np.logaddexp(0, -signs * (offsets + values @ w)).sum() + w @ w, 0 * values[0]).x
    return _stored(list(rows[0]), (0 * slopes, 1 + 0 * slopes), (slopes[:, None], np.zeros(1)))


def _median_is_right(example: Example, confidences: np.ndarray) -> bool:
    used = confidences >= min(MIN_CONFIDENCE, confidences.max())
    return bool(abs(np.median(example.bpm[used]) - np.median(example.true_bpm)) <= RIGHT_WITHIN_BPM)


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


def _stored(names: list[str], scaling: tuple[np.ndarray, ...], *layers: tuple[np.ndarray, np.ndarray]) -> Stored:
    """With the standardising folded into the first layer."""
    (mean, spread), (weights, biases) = scaling, layers[0]
    folded = [(weights / spread[:, None], biases - (mean / spread) @ weights), *layers[1:]]
    return {"inputs": names, "layers": [[part.round(4).tolist() for part in layer] for layer in folded]}
