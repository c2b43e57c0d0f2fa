"""The minimum-energy spline, posed as a `Problem` whose result is its coefficients.

A piece of duration T has the energy ``T^(1-2s) |m|^2``. Its *modes* m are the Legendre coefficients
of p^(s) on [0, 1], and are the problem's residual ``C z - target``. Positions enter only through
the target, as the difference between the piece's two waypoints.
"""

from dataclasses import dataclass, field
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._backend.loops import INDEX, Index
from dptraj._backend.tiles import at_lanes, stored
from dptraj._curve import polynomial
from dptraj._sweep.entries import Entry, apply, powers, times
from dptraj._sweep.system import Problem, System, read
from dptraj._types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spline(Problem):
    """A spline through waypoints. `Problem` documents its methods.

    Attributes:
        waypoints: if closed, the last repeats the first.
        pin_values: the pinned derivatives at each knot. With no pins, those at the two ends.
        guarded: whether to refuse a result that would be inaccurate.
    """

    system: System
    waypoints: Float[Array, "M+1 D *L"]
    pin_values: Float[Array, "knots n D *L"]
    guarded: bool = field(metadata={"static": True})

    @property
    def width(self) -> int:
        return 2 * self.system.order * self.system.axes

    @property
    def results(self) -> Any:
        shape = (len(self.system.durations), 2 * self.system.order, self.system.axes)
        return jax.ShapeDtypeStruct(shape, self.waypoints.dtype)

    def target(self, index: Index) -> list[Entry]:
        leg = read(self.waypoints, index + 1) - read(self.waypoints, index)
        return list(map(stored, apply(polynomial.energy_factor(self.system.order)[:, :1], [leg])))

    def values(self, index: Index) -> jax.Array | None:
        if self.system.closed and self.system.pinned is None:
            return None
        return read(self.pin_values, index)  # Of two rows, every knot but 0 reads the last.

    def velocities(self) -> jax.Array:
        """Estimate each knot's velocity as the mean velocity of the shorter adjacent piece.

        Next to a very short piece, the velocity contributes far more than the higher derivatives.
        Without this estimate, its rounding error would reach them multiplied by the squared ratio
        of the durations.
        """
        T, points = self.system.durations.astype(float)[:, None], self.waypoints.astype(float)
        mean, closed = (points[1:] - points[:-1]) * (1 / T), self.system.closed
        knots, count = np.arange(len(points), dtype=INDEX)[:, None, None], self.system.count

        def neighbours(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Return the rows of the pieces before and after each knot."""
            first, last = x[:1], x[-1:] if count is None else at_lanes(x, count - 1)[None]
            start, end = (last, first) if closed else (first, last)
            before, after = jnp.concatenate([start, x]), jnp.concatenate([x, end])
            return before, after if count is None else jnp.where(
                knots < count[None, None], after, end
            )

        return jnp.where(jnp.less(*neighbours(T)), *neighbours(mean))

    def emit(self, index: Index, left: list, right: list, residual: list) -> list[Entry]:
        """Return a piece's 2s coefficients: the paper's c = A_b(T) d, by way of the modes."""
        s, T = self.system.order, read(self.system.durations, index)[None]
        one = 0 * T + 1  # It is NaN for a refused problem.
        start = [read(self.waypoints, index), *left]
        high = apply(polynomial.mode_matrix(s), residual)
        return [
            *(x * (one / factorial(k)) for k, x in enumerate(start)),
            *map(times, powers(1 / T, 2 * s - 1)[s:], high),
        ]

    def assemble(self, table: jax.Array) -> Any:
        return table.reshape(len(table), -1, self.system.axes, table.shape[-1])
