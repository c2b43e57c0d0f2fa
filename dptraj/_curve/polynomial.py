"""These constants describe a polynomial piece of unit duration, and are built in exact rationals.

A piece of order ``s`` has degree ``2s - 1``. At any other duration, each entry of these matrices
is the constant here times a power of the duration. The symbols A_f, A_b, Q and H are those of the
paper (Wang et al., 2021).
"""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from math import comb, factorial, perm

import numpy as np


def _exact(rows: int, columns: int, entry: Callable[[int, int], int | Fraction]) -> np.ndarray:
    values = [Fraction(entry(i, j)) for i in range(rows) for j in range(columns)]
    return np.array(values, dtype=object).reshape(rows, columns)


def _exact_forward(s: int) -> np.ndarray:
    return _exact(2 * s, 2 * s, lambda i, j: perm(j, i % s) * (i >= s or i == j))


def _exact_backward(s: int) -> np.ndarray:
    def entry(row: int, column: int) -> Fraction:
        i, j = row % s + 1, column % s + 1  # The paper counts from one within each block.
        if row < s:  # These rows are the paper's block U and the zero block.
            return Fraction(row == column, factorial(j - 1))
        terms = [(k, comb(2 * s - j - k - 1, s - 1)) for k in range(s - max(i, j) + 1)]
        if column < s:  # This is block V.
            total = (-1) ** i * sum((-1) ** k * comb(s, i + k) * c for k, c in terms)
        else:  # This is block W.
            total = (-1) ** (i + j) * sum(comb(s - k - 1, i - 1) * c for k, c in terms)
        return Fraction(total, factorial(j - 1))

    return _exact(2 * s, 2 * s, entry)


def _exact_legendre(s: int) -> np.ndarray:
    """Return a matrix whose column k holds the coefficients of Legendre's P_k on [0, 1]."""
    return _exact(s, s, lambda i, k: (-1) ** (i + k) * comb(k, i) * comb(k + i, i))


def _exact_modes(s: int) -> np.ndarray:
    """Return a matrix whose row k maps end derivatives to the integral of p^(s) P_k."""
    moments = _exact(s, 2 * s, lambda i, j: Fraction(perm(j, s), i + j - s + 1) if j >= s else 0)
    return _exact_legendre(s).T @ moments @ _exact_backward(s)


@cache
def forward_matrix(s: int) -> np.ndarray:
    """Return A_f(1), which maps coefficients to derivatives 0..s-1 at the start, then the end."""
    return _exact_forward(s).astype(float)


@cache
def backward_matrix(s: int) -> np.ndarray:
    """Return A_b(1), which maps end derivatives to coefficients (the paper's Proposition 1)."""
    return _exact_backward(s).astype(float)


@cache
def energy_matrix(s: int) -> np.ndarray:
    """Return H(1) = A_b' Q A_b, the matrix of the energy as a quadratic in end derivatives."""
    modes = _exact_modes(s)
    return (modes.T @ _exact(s, s, lambda i, j: (2 * i + 1) * (i == j)) @ modes).astype(float)


@cache
def energy_factor(s: int) -> np.ndarray:
    """Return the factor C of the energy matrix, of shape (s, 2s), with C'C = H(1).

    It maps end derivatives to the *modes* of the piece: the coefficients of p^(s) in orthonormal
    Legendre polynomials. Mode k involves only the derivatives from s-1-k up.
    """
    return np.sqrt(2 * np.arange(s) + 1)[:, None] * _exact_modes(s).astype(float)


@cache
def mode_matrix(s: int) -> np.ndarray:
    """Return the matrix that maps the Legendre modes of p^(s) to the coefficients s..2s-1.

    Its product with `energy_factor` is the lower half of A_b(1).
    """
    integrate = _exact(s, s, lambda i, j: Fraction(i == j, perm(s + i, s)))
    return (integrate @ _exact_legendre(s)).astype(float) * np.sqrt(2 * np.arange(s) + 1)


@cache
def coefficient_modes(s: int, stretch: bool = False) -> np.ndarray:
    """Return C A_f(1), which maps coefficients to the Legendre modes of p^(s).

    With ``stretch``, the matrix gives the modes' derivative with respect to log T instead. That is
    taken at fixed end derivatives, so the matrix is C diag(order of each derivative) A_f(1).
    """
    orders = _exact(2 * s, 2 * s, lambda i, j: (i == j) * (i % s if stretch else 1))
    exact = _exact_modes(s) @ orders @ _exact_forward(s)
    return np.sqrt(2 * np.arange(s) + 1)[:, None] * exact.astype(float)


@cache
def factorials(size: int) -> np.ndarray:
    """Return the factorials (size, 1) that turn coefficients into derivatives at time zero."""
    return np.array([[factorial(k)] for k in range(size)], float)


@cache
def derivative_factors(size: int, derivative: int) -> np.ndarray:
    """Return the factors by which differentiation scales coefficients ``derivative..size-1``."""
    return np.array([perm(k, derivative) for k in range(derivative, size)], dtype=float)


@cache
def bernstein_matrix(size: int) -> np.ndarray:
    """Return the matrix from ``size`` monomial coefficients on [0, 1] to Bernstein points."""
    return _exact(size, size, lambda i, j: Fraction(comb(i, j), comb(size - 1, j))).astype(float)


@cache
def hull_matrix(size: int, parts: int) -> np.ndarray:
    """Return the matrix from ``size`` coefficients to the Bernstein points of a subdivision.

    The interval [0, 1] is split into ``parts`` equal parts. Neighbouring parts share a control
    point, so the matrix has ``parts * (size - 1) + 1`` rows.
    """

    def restriction(part: int) -> np.ndarray:
        return _exact(
            size, size, lambda i, j: Fraction(comb(j, i) * part ** max(j - i, 0), parts**j)
        )

    first, *rest = (bernstein_matrix(size) @ restriction(k).astype(float) for k in range(parts))
    return np.concatenate([first, *(points[1:] for points in rest)])


def parts_matrix(size: int, parts: int) -> np.ndarray:
    """Return the rows of `hull_matrix` as (size, parts, size): each control point of each part."""
    return hull_matrix(size, parts)[np.arange(size)[:, None] + (size - 1) * np.arange(parts)]


@cache
def gauss_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Legendre nodes and weights on [0, 1], exact up to degree ``2 * nodes - 1``."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2
