"""The least-squares problem that a spline, its adjoint and its tangents all pose.

The unknowns x_i at knot i are its derivatives 1..n, where n = s - 1. Piece i lasts T_i, and joins
knots i and i + 1. With z_i = [x_i, x_(i+1)], and each derivative of order k in it times T_i^k,

    minimise  sum of T_i^(1-2s) |C z_i - target_i|^2  -  2 sum of load_i . x_i

where some unknowns are pinned to given values. C'C is the paper's H(1), less the rows and columns
of the positions. Each of the D axes is one right-hand side.

Inside a sweep every array has a last axis of L lanes, one for each problem of a tile. A sweep asks
for each piece's terms as it needs them, so that a long curve needs no array of blocks.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt

from dptraj._backend.loops import INDEX, Index, take
from dptraj._backend.tiles import stored
from dptraj._sweep.entries import Entry, apply, minus, powers, times
from dptraj._types import Array


def read(array: jax.Array, index: Index) -> jax.Array:
    """Return one row of an array, in the widest float type available."""
    return take(array, index).astype(float)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """The matrix of the problem, and its size.

    Attributes:
        durations: NaN if the problem is refused, which makes all its results NaN.
        shortest, longest: the extreme durations.
        pinned: which unknowns are fixed. None fixes all those at the ends of an open curve.
        count: how many pieces are real, if not all. Later knots repeat the last real one.
        factor: the rows of C, of shape (s, 2n).
        closed: whether the last knot is knot 0.
        axes: D, the number of right-hand sides.
    """

    durations: Float[Array, " M *L"]
    shortest: Float[Array, " *L"]
    longest: Float[Array, " *L"]
    pinned: Bool[Array, "M+1 n *L"] | None
    count: UInt[Array, " *L"] | None
    factor: tuple[tuple[float, ...], ...] = field(metadata={"static": True})
    closed: bool = field(metadata={"static": True})
    axes: int = field(metadata={"static": True})

    @property
    def order(self) -> int:
        """Return s, the order of the minimised derivative."""
        return len(self.factor)

    @property
    def last(self) -> jax.Array:
        """Return the index (L,) of the last real knot."""
        return (
            jnp.full_like(self.shortest, len(self.durations), INDEX)
            if self.count is None
            else self.count
        )

    def pins(self, index: Index) -> jax.Array:
        """Return which unknowns (n, L) of a knot are pinned."""
        if self.pinned is not None:
            return take(self.pinned, index)
        last = len(self.durations) if self.count is None else self.count
        at_an_end = ((index == 0) | (index >= last)) & (not self.closed)
        return jnp.broadcast_to(at_an_end, (self.order - 1, *self.shortest.shape))

    def unless_padding(self, index: Index, values: jax.Array) -> jax.Array:
        """Return the values (..., L) of a piece, or zeros in the lanes where it is padding."""
        if self.count is None:
            return values
        return jnp.where(jnp.broadcast_to(index < self.count, values.shape), values, 0)

    def residual(
        self, index: Index, left: list[Entry], right: list[Entry], target: list[Entry]
    ) -> list[Entry]:
        """Return ``C z - target`` for a piece, from the n unknowns (D, L) at each of its ends."""
        scales = powers(read(self.durations, index)[None], self.order - 1)[1:]
        z = list(map(times, scales * 2, left + right))
        return list(map(stored, map(minus, apply(np.array(self.factor), z), target)))


class Problem(ABC):
    """A pytree with a `System`, a right-hand side, and what to make of the solution.

    In its lists of entries (D, L), None is zero.

    Attributes:
        float32_spread: the greatest ``longest / shortest`` to accept in float32 arithmetic.
    """

    system: System
    float32_spread: Any = np.inf

    @abstractmethod
    def target(self, index: Index) -> list[Entry]:
        """Return the s entries of a piece's target."""

    def values(self, index: Index) -> jax.Array | None:
        """Return the values (n, D, L) that a knot's unknowns have if they are pinned."""
        return None

    def load(self, index: Index) -> jax.Array | None:
        """Return the load (n, D, L) on a knot. A closed curve has none on its last knot."""
        return None

    def velocities(self) -> jax.Array | None:
        """Estimate each knot's first unknown (M + 1, D, L). Only a problem with `values` does."""
        return None

    @property
    @abstractmethod
    def width(self) -> int:
        """Return the total length of the arrays that a piece emits."""

    @abstractmethod
    def emit(self, index: Index, left: list, right: list, residual: list) -> list[Entry]:
        """Return arrays (_, L) to store for a piece, given its solved ends and ``C z - target``."""

    @abstractmethod
    def assemble(self, table: jax.Array) -> Any:
        """Return the results, from what each piece emitted (M, _, L). That is zero for padding."""

    @property
    @abstractmethod
    def results(self) -> Any:
        """Return the shapes and types of what `assemble` returns, without the lanes."""


def origin(problem: Problem, velocities: Any, index: Index) -> jax.Array:
    """Return a knot's unknowns (n, D, L) where they are pinned, and elsewhere an estimate.

    ``velocities`` is the result of `Problem.velocities`.
    """
    is_velocity = (np.arange(problem.system.order - 1) == 0)[:, None, None]
    free, values = jnp.where(is_velocity, take(velocities, index)[None], 0), problem.values(index)
    return free if values is None else jnp.where(problem.system.pins(index)[:, None], values, free)
