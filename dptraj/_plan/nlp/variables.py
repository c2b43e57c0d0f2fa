"""The unknowns of one piece, its control points, and the chain rule between the two.

A piece's unknowns z are the derivatives x at its start, its log duration, and the derivatives x at
its end. Every term of the programme reads *points*. They are the Bernstein control points of some
derivatives of the position, and the *modes*, whose squares sum to the energy. With T the duration,

    point p of derivative k = sum_a basis[k, p, a] * T ** (order[a] - k) * x[a],

where the modes count as derivative s - 1/2. So one chain rule serves all terms. Each set of points
is padded to the same length P, which is the last axis of every array and fills whole vectors.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._backend.codegen import pick, short_sum, small_product, stored
from dptraj._curve import polynomial
from dptraj._types import Array

# A piece is cut into this many parts, whose control points lie closer to it than its own do.
PARTS = 4


@cache
def control_basis(order: int, derivative: int) -> np.ndarray:
    """Return the matrix from a unit-duration piece's end derivatives to its control points."""
    factors = polynomial.derivative_factors(2 * order, derivative)[:, None]
    coefficients = factors * polynomial.backward_matrix(order)[derivative:]
    return polynomial.hull_matrix(2 * order - derivative, PARTS) @ coefficients


def pairs(vectors: jax.Array) -> jax.Array:
    """Return the upper triangles (..., D (D + 1) / 2, P) of the squares of vectors (..., D, P)."""
    left, right = np.triu_indices(vectors.shape[-2])
    return pick(vectors, left, vectors.ndim - 2) * pick(vectors, right, vectors.ndim - 2)


def _triangle(size: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix stands in its flattened upper triangle."""
    index = np.zeros((size, size), int)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


@jax.tree_util.register_static
@dataclass(frozen=True)
class Variables:
    """The layout of the unknowns and of the points, which is fixed when a solver is compiled.

    Attributes:
        order: the derivative s whose square is integrated.
        derivatives: those whose control points are needed, in rising order.
        periodic: whether the last piece's end is the first piece's start.
    """

    order: int
    dimensions: int
    derivatives: tuple[int, ...] = ()
    periodic: bool = False

    @property
    def knot(self) -> int:
        """The count of unknowns at a knot, which is also the index of the log duration."""
        return self.order * self.dimensions

    @property
    def width(self) -> int:
        """The length P to which each set of points is padded."""
        return 2 * PARTS * self.order

    @property
    def is_duration(self) -> np.ndarray:
        """A mask of the unknowns that picks the log duration."""
        return np.arange(2 * self.knot + 1) == self.knot

    @cached_property
    def basis(self) -> np.ndarray:
        """The array (K, P, 2s) from the end derivatives to each set of points, the modes last."""
        sets = [control_basis(self.order, k) for k in self.derivatives]
        sets.append(polynomial.energy_factor(self.order))
        return np.stack([np.pad(x, ((0, self.width - len(x)), (0, 0))) for x in sets])

    @cached_property
    def exponents(self) -> np.ndarray:
        """The power (K, 2s, 1) of the duration by which each set scales each end derivative."""
        own = np.array([*self.derivatives, self.order - 0.5])
        return ((np.arange(2 * self.order) % self.order)[None] - own[:, None])[..., None]

    def ends(self, unknowns: jax.Array) -> jax.Array:
        """Return the end derivatives (..., 2s, D) among the unknowns (..., n)."""
        both = jnp.concatenate([unknowns[..., : self.knot], unknowns[..., self.knot + 1 :]], -1)
        return both.reshape(*unknowns.shape[:-1], 2 * self.order, self.dimensions)

    def pack(self, ends: jax.Array, log_duration: jax.Array) -> jax.Array:
        """Return the unknowns (..., n), from end derivatives (..., 2s, D) and log durations."""
        start, end = jnp.split(ends.reshape(*log_duration.shape, -1), 2, -1)
        return jnp.concatenate([start, log_duration[..., None], end], -1)

    def bordered(self, border: jax.Array) -> jax.Array:
        """Return the flattened symmetric matrix that has only this row (n,) of the log duration."""
        row, column = np.indices((len(border),) * 2, np.int32).reshape(2, -1)
        entries = pick(border, np.where(row == self.knot, column, row))
        return jnp.where((row == self.knot) | (column == self.knot), entries, 0)

    def piece(self, unknowns: jax.Array) -> "Piece":
        """Return the piece that has these unknowns (n,)."""
        powers = jnp.exp(self.exponents * unknowns[self.knot])
        powers, ends = stored(powers, powers * self.ends(unknowns)[None])
        return Piece(self, unknowns, powers, ends, self.points(ends))

    def points(self, ends: jax.Array) -> jax.Array:
        """Return the points (K, D, P), from end derivatives (K, 2s, D) scaled for each set."""
        return stored((ends[..., None] * self.basis.mT[:, :, None]).sum(1))[0]


class Piece(NamedTuple):
    """One piece at one value of its unknowns.

    Attributes:
        powers: the duration, raised to `Variables.exponents`.
        ends: the end derivatives, times those powers.
    """

    variables: Variables
    unknowns: Float[Array, " n"]
    powers: Float[Array, "K 2s 1"]
    ends: Float[Array, "K 2s D"]
    points: Float[Array, "K D P"]

    @property
    def log_duration(self) -> jax.Array:
        return self.unknowns[self.variables.knot]

    @property
    def modes(self) -> jax.Array:
        """The array (D, P) whose squares sum to the energy."""
        return self.points[-1]

    def control_points(self, derivative: int) -> jax.Array:
        """Return the control points (D, P) of a derivative. The padding is zero."""
        return self.points[self.variables.derivatives.index(derivative)]

    def tangent(self, step: jax.Array) -> "Piece":
        """Return the first-order change of the piece along a step (n,) of its unknowns."""
        variables = self.variables
        timing = variables.exponents * step[variables.knot]
        (ends,) = stored(self.powers * variables.ends(step)[None] + timing * self.ends)
        return Piece(variables, step, timing * self.powers, ends, variables.points(ends))

    def _to_ends(self, forces: jax.Array) -> jax.Array:
        """Turn a gradient (K, D, P) in the points into one (K, 2s, D) in ``ends``."""
        basis, size = self.variables.basis, 2 * self.variables.order
        wide = np.pad(basis, ((0, 0), (0, 0), (0, 8 - size)))  # Whole vectors are quicker.
        (ends,) = stored((stored(forces)[0][..., None] * wide[:, None]).sum(2))
        return ends[..., :size].mT

    def _to_unknowns(self, forces: jax.Array) -> jax.Array:
        timing = (forces * self.variables.exponents * self.ends).sum()
        return self.variables.pack(short_sum(forces * self.powers, 0), timing)

    def gradient(self, forces: jax.Array) -> jax.Array:
        """Turn a gradient (K, D, P) in the points into the gradient (n,) in the unknowns."""
        return self._to_unknowns(self._to_ends(forces))

    def hessian(self, forces: jax.Array, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Turn a function's derivatives in the points into its flattened Hessian in the unknowns.

        Args:
            forces: its gradient (K, D, P).
            curvature: its Hessian in each point, as upper triangles (K, D (D + 1) / 2, P).

        Returns:
            The Gauss-Newton part, which takes the points as linear in the unknowns; and the rest,
            which lies in the row and the column of the log duration and is indefinite.
        """
        variables = self.variables
        drift = variables.points(stored(variables.exponents * self.ends)[0])
        distinct = jnp.append(self._in_ends(curvature), self.gradient(_times(curvature, drift)))
        (rest,) = stored(self._to_unknowns(variables.exponents * self._to_ends(forces)))
        return pick(stored(distinct)[0], _block_index(variables).ravel()), variables.bordered(rest)

    def fit(self, target: jax.Array, curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the normal equations that move the points to a target, at a fixed duration.

        The distance is in the metric of ``curvature``, and the unknowns are the end derivatives.
        """
        forces = self._to_ends(_times(curvature, target - self.points))
        index = _block_index(self.variables)
        index = np.delete(np.delete(index, self.variables.knot, 0), self.variables.knot, 1)
        matrix = pick(stored(self._in_ends(curvature))[0], index.ravel())
        return matrix, short_sum(forces * self.powers, 0).ravel()

    def _in_ends(self, curvature: jax.Array) -> jax.Array:
        """Turn a Hessian in each point into the distinct entries of that in the end derivatives."""
        basis = self.variables.basis
        left, right = np.triu_indices(basis.shape[2])
        products = (basis[..., left] * basis[..., right]).reshape(-1, len(left))
        # The first end derivative is a position, so its power is that of the set alone.
        scaled = (curvature * self.powers[:, :1] ** 2).swapaxes(0, 1).reshape(-1, len(products))
        inner = self.powers[0, :, 0] / self.powers[0, 0, 0]
        outer = pick(inner, left) * pick(inner, right)
        return (small_product(scaled, products) * outer[None]).ravel()


def _times(curvature: jax.Array, vectors: jax.Array) -> jax.Array:
    """Multiply the symmetric matrix of each point by that point's vector (K, D, P)."""
    return short_sum(pick(curvature, _triangle(vectors.shape[1]), 1) * vectors[:, None], 2)


@cache
def _block_index(variables: Variables) -> np.ndarray:
    """Return where each entry of a piece's Hessian stands among the distinct ones."""
    ends, axes = _triangle(2 * variables.order), _triangle(variables.dimensions)
    index = axes[None, :, None, :] * (ends.max() + 1) + ends[:, None, :, None]
    knot, border = variables.knot, index.max() + 1 + np.arange(2 * variables.knot + 1)
    index = np.insert(index.reshape(2 * knot, -1), knot, np.delete(border, knot), 0)
    return np.insert(index, knot, border, 1).astype(np.int32)
