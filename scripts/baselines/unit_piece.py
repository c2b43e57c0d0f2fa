"""The constants of a piece of unit duration."""

from functools import cache
from math import perm

import numpy as np


@cache
def gram(order: int) -> np.ndarray:
    """Q (2s, 2s), such that the energy of the coefficients c is c^T Q c."""
    powers = range(2 * order)
    factors = np.array([perm(j, order) for j in powers], float)
    exponents = np.add.outer(powers, powers) - 2 * order + 1
    return np.outer(factors, factors) / np.maximum(exponents, 1)


@cache
def end_map(order: int) -> np.ndarray:
    """A (2s, 2s), from the coefficients to derivatives 0 to s - 1 at the start, then the end."""
    end = np.array([[perm(j, k) for j in range(2 * order)] for k in range(order)], float)
    return np.concatenate([end * np.eye(order, 2 * order), end])


def in_seconds(coefficients: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """From powers of the fraction of each piece to powers of seconds."""
    return coefficients / np.vander(durations, coefficients.shape[1], increasing=True)[..., None]
