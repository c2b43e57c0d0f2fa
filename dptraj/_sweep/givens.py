"""Least squares along a chain of knots, by Givens rotations in Gentleman's form.

Rows are rotated one by one into a triangle that has a unit diagonal and a weight for each row, so
no square root is taken. Undoing the rotations gives each row's residual, even where computing it
from the unknowns would leave only rounding error.

An unknown whose columns are zero comes out as zero. A run of steps may keep its first knot as a
further unknown, its *anchor*. That closes a loop, and reduces a segment of a chain to one step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from dptraj._backend.loops import INDEX, Index, put, take
from dptraj._backend.tiles import stored
from dptraj._sweep.entries import rows
from dptraj._sweep.thomas import back_substitute
from dptraj._types import Array


class Cost(NamedTuple):
    """A cost in some unknowns x: ``sum of w |a . x - right|^2 - 2 load . x``.

    Each of the ``rows`` holds a, then the D entries of ``right``, and then its weight w.
    """

    rows: Float[Array, "height unknowns+D+1 L"]
    load: Float[Array, "D unknowns L"] | None


# It maps a step's index, its solved ends (2n, D, L) and its rows' residuals to an array to store.
Emit = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


@dataclass(frozen=True)
class Sweep:
    """A run of ``length`` steps, each of which eliminates one knot of n unknowns.

    Attributes:
        step: maps an index i to its `Cost` in [x_i, x_(i+1)]. A chain's last has only a load.
        zero: zeros (D, L) of the working type.
        unroll: whether to unroll the rotations of a row, which runs faster and compiles slower.
        anchored: whether the first knot is kept as the anchor.
        closing: the index (L,) of a step that ends at the anchor, if there is one.
    """

    step: Callable[[jax.Array], Cost]
    length: int
    n: int
    zero: jax.Array
    unroll: bool
    anchored: bool = False
    closing: jax.Array | None = None

    def solve(self, emit: Emit) -> jax.Array:
        """Solve the chain, and stack what every step but the last emits."""
        last, records = self._forward(INDEX(0))
        known = residuals = self._zeros(self.n, len(self.zero))
        if self.anchored:
            slack, _ = _apply_load(last, 2 * self.n)
            known = _unknowns(last.rows, slack, known[:0])
            residuals = jnp.zeros_like(known) if slack is None else slack
        return self._backward(INDEX(0), records, (known, residuals), emit, self.length - 1)

    def solve_in_segments(self, emit: Emit, length: int) -> jax.Array:
        """Do as `solve` for an open chain, with segments of ``length`` steps side by side.

        Each segment is reduced to one step in its two ends. Those are solved in the same way.
        """
        if self.length <= length + 1:
            return self.solve(emit)
        n, segment = self.n, replace(self, length=length, anchored=True)
        firsts = jnp.arange(0, self.length, length, dtype=INDEX)
        reduced, records = jax.vmap(segment._forward)(firsts)

        def step(j: jax.Array) -> Cost:
            found, load = jax.tree.map(lambda x: jnp.where(j < len(firsts), take(x, j), 0), reduced)
            identity = np.eye(*found.shape[:2], dtype=found.dtype)
            found = jnp.where(
                (identity.cumsum(1) > identity)[..., None], found, identity[..., None]
            )
            order = np.r_[n : 2 * n, :n, 2 * n : found.shape[1]]  # The anchor goes first.
            return Cost(found[:, order], None if load is None else load[:, order[: 2 * n]])

        def expand(first: jax.Array, records: Any, solved: jax.Array) -> jax.Array:
            solution = jnp.roll(solved[0], n, 0), solved[1]
            return segment._backward(first, records, solution, emit, length)

        joints = replace(self, step=step, length=len(firsts) + 1)
        solved = joints.solve_in_segments(lambda _, *solution: jnp.stack(solution), length)
        table = jax.vmap(expand)(firsts, records, solved)
        return table.reshape(-1, *table.shape[2:])[: self.length - 1]

    def _zeros(self, *shape: int) -> jax.Array:
        return jnp.zeros_like(self.zero, shape=(*shape, self.zero.shape[1]))

    def _at_anchor(self, i: jax.Array, first: Index) -> jax.Array:
        """Return which of a step's unknowns (2n, L) are those of the anchor."""
        ends = (i == first, False if self.closing is None else i == self.closing)
        return jnp.concatenate([jnp.broadcast_to(x, (self.n, self.zero.shape[1])) for x in ends])

    def _forward(self, first: Index) -> tuple[Cost, Any]:
        """Return the triangle in [the last knot, the anchor if any], and records to go back by."""
        n, carried, D = self.n, self.n * (1 + self.anchored), len(self.zero)

        def with_gap(array: jax.Array, axis: int) -> jax.Array:  # The gap is for x_(i+1).
            this, rest = jnp.split(array, [n], axis)
            return jnp.concatenate([this, jnp.zeros_like(this), rest], axis)

        def with_anchor(array: jax.Array, i: jax.Array) -> jax.Array:
            if not self.anchored:
                return array
            moves, ends = self._at_anchor(i, first)[None], array[:, : 2 * n]
            anchor = sum(jnp.split(jnp.where(moves, ends, 0), 2, 1))
            return jnp.concatenate([jnp.where(moves, 0, ends), anchor, array[:, 2 * n :]], 1)

        def eliminate(carry: tuple, _: None) -> tuple[tuple, tuple]:
            i, before = carry
            new, triangle = self.step(i), with_gap(with_gap(before.rows, 1), 0)
            triangle, rotations = lax.scan(self._insert, triangle, with_anchor(new.rows, i))
            load = None if new.load is None else with_gap(before.load, 1) + with_anchor(new.load, i)
            slack, load = _apply_load(Cost(triangle, load), n)
            return (i + 1, Cost(triangle[n:, n:], load)), (triangle[:n], slack, rotations)

        loaded = jax.eval_shape(self.step, INDEX(0)).load is not None
        empty = Cost(
            self._zeros(carried, carried + D + 1), self._zeros(D, carried) if loaded else None
        )
        (_, last), records = lax.scan(eliminate, (jnp.asarray(first), empty), length=self.length)
        return last, records

    def _insert(self, triangle: jax.Array, row: jax.Array) -> tuple[jax.Array, tuple]:
        """Rotate a row into a triangle. Also return the rotations, and what is left of the row."""
        is_weight, which = np.arange(len(row))[:, None] == len(row) - 1, np.arange(3)[:, None]

        def rotate(x: jax.Array, pivot: tuple) -> tuple[jax.Array, tuple]:
            k, u = pivot
            a, w, d = take(x, k)[None], x[-1:], u[-1:]
            total, is_c = d + w * a * a, which == 1
            c_or_s = jnp.where(total == 0, is_c.astype(x.dtype), jnp.where(is_c, d, w * a) / total)
            a, c, s = rows((rotation := stored(jnp.where(which == 0, a, c_or_s)))[:, None])
            remainder = jnp.where(is_weight, c * x, x - a * u)
            return remainder, (jnp.where(is_weight, total, c * u + s * x), rotation)

        pivots = np.arange(len(triangle), dtype=INDEX), triangle
        row, (triangle, rotations) = lax.scan(rotate, row, pivots, unroll=self.unroll)
        return triangle, (rotations, row[len(triangle) : -1])

    def _undo(self, residuals: jax.Array, record: tuple) -> tuple[jax.Array, jax.Array]:
        """Undo `_insert`. Return the residuals of the triangle's rows before it, and of the row."""

        def rotate(e: jax.Array, pivot: tuple) -> tuple[jax.Array, jax.Array]:
            r, (a, c, s) = pivot[0], rows(pivot[1][:, None])
            return c * e + a * r, r - s * e

        pivots = residuals, record[0]
        return lax.scan(rotate, -record[1], pivots, reverse=True, unroll=self.unroll)[::-1]

    def _backward(self, first: Index, records: Any, solution: tuple, emit: Emit, size: int) -> Any:
        """Substitute back through `_forward`, and stack what the first ``size`` steps emit.

        ``solution`` holds the unknowns of the triangle that it returned, and its rows' residuals.
        """
        n = self.n

        def substitute(carry: tuple, record: tuple) -> tuple[tuple, None]:
            (j, (known, r), table), (triangle, slack, rotations) = carry, record
            x, anchor = _unknowns(triangle, slack, known), known[n:]
            r = jnp.concatenate([jnp.zeros_like(x) if slack is None else slack, r])
            r, residuals = lax.scan(self._undo, r, rotations, reverse=True)
            ends = jnp.concatenate([x, known[:n]])
            if self.anchored:
                at_anchor = self._at_anchor(first + j, first)[:, None]
                ends = jnp.where(at_anchor, jnp.concatenate([anchor, anchor]), ends)
            solution = jnp.concatenate([x, anchor]), jnp.concatenate([r[:n], r[2 * n :]])
            # A row past the table's end lands on its last row, which is written next.
            return (j - 1, solution, put(table, j, emit(first + j, ends, residuals))), None

        row = jax.eval_shape(emit, INDEX(0), self._zeros(2 * n, len(self.zero)), records[2][1][0])
        start = INDEX(self.length - 1), solution, self._zeros(size, *row.shape[:-1])
        return lax.scan(substitute, start, records, reverse=True)[0][2]


def _apply_load(triangle: Cost, count: int) -> tuple[jax.Array | None, jax.Array | None]:
    """Return the residuals that the load gives a triangle's first rows, and the rest's load."""
    if (load := triangle.load) is None:
        return None, None
    slack = []
    for k, row in enumerate(rows(triangle.rows[:count])):
        slack.append(jnp.where(row[-1:] == 0, 0, load[:, 0] / row[-1:]))
        load = load[:, 1:] - load[:, :1] * row[None, k + 1 : k + load.shape[1]]
    return jnp.stack(slack), load


def _unknowns(triangle: jax.Array, slack: jax.Array | None, later: jax.Array) -> jax.Array:
    """Return the unknowns of a triangle's first rows, given those rows' residuals and the rest."""
    size, pivot_rows = len(triangle) + len(later), []
    for k, row in enumerate(rows(triangle)):
        right = row[size:-1] if slack is None else row[size:-1] + slack[k]
        pivot_rows += [row[k + 1 : size], right]
    return jnp.stack(back_substitute(pivot_rows, rows(later)))
