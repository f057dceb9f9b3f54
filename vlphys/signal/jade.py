"""Independent component analysis by JADE (Cardoso and Souloumiac, 1993), which the method `ica` was published with."""

from itertools import combinations

import numpy as np

MAX_SWEEPS, SETTLED_RADIANS = 100, 1e-6


def independent_components(mixed: np.ndarray) -> np.ndarray:
    """(samples, channels) of full rank to as many sources of unit variance, in any order and with any sign.

    The whitened channels are rotated in pairs until their matrices of fourth-order cumulants are most nearly diagonal.
    """
    white = np.linalg.svd(mixed - mixed.mean(axis=0), full_matrices=False)[0] * np.sqrt(len(mixed))
    count, products = white.shape[1], (white[:, :, None] * white[:, None]).reshape(len(white), -1)
    pairs = np.multiply.outer(np.eye(count), np.eye(count))
    gaussian = pairs + pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1)
    cumulants = ((products.T @ products / len(white)).reshape(gaussian.shape) - gaussian).reshape(-1, count, count)
    unmixing = np.eye(count)
    for _ in range(MAX_SWEEPS):
        largest = 0.0
        for i, j in combinations(range(count), 2):
            apart, across = cumulants[:, i, i] - cumulants[:, j, j], 2 * cumulants[:, i, j]
            angle, turn = np.arctan2(2 * apart @ across, apart @ apart - across @ across) / 4, np.eye(count)
            turn[np.ix_((i, j), (i, j))] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            cumulants, unmixing, largest = turn.T @ cumulants @ turn, unmixing @ turn, max(largest, abs(angle))
        if largest < SETTLED_RADIANS:
            break
    return white @ unmixing
