"""Whether stated confidences are true, and what withholding the unsure rates gains."""

import numpy as np

BINS = 10


def calibration_bins(confidence: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(bins, 3) for each tenth of the scale that holds any: the mean confidence, the share right, and the count."""
    numbers = np.minimum(confidence * BINS, BINS - 1).astype(int)
    members = [numbers == number for number in np.unique(numbers)]
    return np.array([[confidence[m].mean(), right[m].mean(), m.sum()] for m in members]).reshape(-1, 3)


def calibration_error(confidence: np.ndarray, right: np.ndarray) -> float:
    """The expected calibration error: the mean gap between confidence and share right, over ten bins by their size."""
    stated, observed, counts = calibration_bins(confidence, right).T
    return float(np.average(np.abs(stated - observed), weights=counts))


def error_by_coverage(confidence: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share that is answered and its mean error, each (points,), as the threshold falls."""
    counts = np.arange(1, len(errors) + 1)
    return counts / len(errors), np.cumsum(errors[np.argsort(-confidence, kind="stable")]) / counts
