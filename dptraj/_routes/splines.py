"""B-splines on chosen breaks, and least squares in them, in time linear in the samples."""

import numpy as np
import scipy

from dptraj._curve.host import hosted
from dptraj._curve.polynomial import factorials, gauss_rule
from dptraj._curve.trajectory import Trajectory


class Splines:
    """Of degree 2s - 1. Those of a loop close smoothly, and need at least 2s intervals.

    An end that is ``held`` is at rest: its first s coefficients do not move.
    """

    def __init__(self, breaks: np.ndarray, order: int, loop: bool, held: tuple[bool, bool]):
        self.breaks, self.order, self.loop, self.degree = breaks, order, loop, 2 * order - 1
        count, degree = len(breaks) - 1, self.degree
        if loop:
            period = breaks[-1] - breaks[0]
            ends = breaks[-degree - 1 : -1] - period, breaks[1 : degree + 1] + period
            # Numbering from both ends in turn keeps the matrix banded.
            index = np.arange(count + degree) % count
            self.slots = np.minimum(2 * index, 2 * (count - index) - 1)
        else:
            ends = np.repeat(breaks[0], degree), np.repeat(breaks[-1], degree)
            self.slots = np.arange(count + degree)
        self.knots, self.size = np.concatenate([ends[0], breaks, ends[1]]), self.slots.max() + 1
        self.band = degree * (1 + loop) + 1 + loop
        self.held = np.zeros((2, self.size), bool)
        self.held[0, :order], self.held[1, -order:] = held
        self.free = ~(self.held[0] | self.held[1])

    def interval(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.breaks[1:-1], times, side="right")

    def rows(self, times: np.ndarray, derivative: int = 0) -> "Rows":
        """A derivative at these times, as a linear map of the coefficients."""
        width = self.degree + 1
        comb = np.eye(width)[np.arange(len(self.slots)) % width]  # Those that overlap stay apart.
        values = scipy.interpolate.BSpline(self.knots, comb, self.degree)(times, derivative)
        columns = self.interval(times)[:, None] + np.arange(width)
        return Rows(self, np.take_along_axis(values, columns % width, 1), self.slots[columns])

    def energy(self) -> tuple["Rows", np.ndarray]:
        """Rows, and weights with which their squares sum to the energy."""
        (nodes, weights), spans = gauss_rule(self.order), np.diff(self.breaks)[:, None]
        times = self.breaks[:-1, None] + spans * nodes
        return self.rows(times.ravel(), self.order), (spans * weights).ravel()

    def factor(self, bands: np.ndarray) -> np.ndarray:
        """Cholesky's, of the matrix whose blocks (band, size, D, D) are at and below the diagonal.

        Where rounding has left it indefinite, its diagonal is raised until it is not.
        """
        width = bands.shape[2]
        lower = np.zeros((self.band * width, self.size, width))
        for a, b in np.ndindex(width, width):
            first = int(a < b)
            lower[first * width + a - b :: width, :, b][: self.band - first] = bands[
                first:, :, a, b
            ]
        lower[0, ~self.free] = 1
        lower = lower.reshape(len(lower), -1)
        for raised in 10.0 ** np.arange(-15, 0):
            lower[0] *= 1 + raised
            factor, failed = scipy.linalg.lapack.dpbtrf(lower, lower=1)
            if not failed:
                return factor
        raise ValueError("the times are too unevenly spaced to be smoothed")

    def solve(self, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
        right = (right * self.free[:, None]).reshape(factor.shape[1], -1)
        return scipy.linalg.lapack.dpbtrs(factor, right, lower=1)[0].reshape(self.size, -1)

    def least_squares(
        self, ends: np.ndarray, *terms: tuple["Rows", np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """The coefficients, for terms of rows, weights and values. ``ends`` are the held values."""
        rows, weights = self.energy()
        spans = np.repeat(np.diff(self.breaks), self.order)
        # A little energy settles what the samples leave open.
        faint = 1e-12 * terms[0][1].min() * weights * spans ** (2 * self.order - 1)
        terms = (*terms, (rows, faint, np.zeros(1)))
        bands = sum(rows.gram(weights[:, None]) for rows, weights, _ in terms)
        factor, found = self.factor(np.asarray(bands)[..., None]), self.held.T @ ends
        for _ in range(2):
            pull = sum(x.matrix.T @ (w[:, None] * (y - x.matrix @ found)) for x, w, y in terms)
            found = found + self.solve(factor, np.asarray(pull))
        return found

    def trajectory(self, coefficients: np.ndarray, origin: np.ndarray) -> Trajectory:
        curve = scipy.interpolate.BSpline(self.knots, coefficients[self.slots], self.degree)
        rows = [curve(self.breaks[:-1], k) for k in range(self.degree + 1)]
        pieces = np.stack(rows, 1) / factorials(self.degree + 1)
        pieces[:, 0] += origin
        return hosted(pieces, np.diff(self.breaks), self.loop)


class Rows:
    """A sparse matrix with 2s entries in a row."""

    def __init__(self, splines: Splines, values: np.ndarray, columns: np.ndarray):
        self.splines, (count, width), size = splines, values.shape, splines.size
        starts = np.arange(count + 1)
        self.matrix = scipy.sparse.csr_array(
            (values.ravel(), columns.ravel(), width * starts), (count, size)
        )
        values, columns = values * splines.free[columns], columns.astype(np.int32)
        a, b = np.tril_indices(width)
        places = abs(columns[:, a] - columns[:, b]) * size + np.minimum(
            columns[:, a], columns[:, b]
        )
        self.pairs = scipy.sparse.csc_array(
            ((values[:, a] * values[:, b]).ravel(), places.ravel(), len(a) * starts),
            (splines.band * size, count),
        )

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """(band, size, ...): the bands of A' W A, for each of the weights (rows, ...)."""
        bands = self.pairs @ weights.reshape(len(weights), -1)
        return bands.reshape(self.splines.band, self.splines.size, *weights.shape[1:])
