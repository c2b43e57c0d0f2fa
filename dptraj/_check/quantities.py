"""The quantities that the checker measures along a curve, one piece at a time."""

from dataclasses import dataclass, field, replace
from math import perm

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dptraj._backend.loops import Index, take
from dptraj._backend.tiles import stored
from dptraj._limits.measures import Measure
from dptraj._limits.table import Row
from dptraj._sweep.entries import power_rows
from dptraj._types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quantities:
    """Q quantities along one curve. In a tile, every array has a last axis of lanes.

    Attributes:
        coefficients, durations: the curve's. A piece that is not valid has the duration NaN.
        count: how many pieces are not padding.
        gravity: in m/s^2.
        firsts: the first piece on which each quantity is measured, if not always piece 0.
        rows: what each quantity is, without its limit.
    """

    coefficients: Float[Array, "M K D *L"]
    durations: Float[Array, " M *L"]
    count: Int[Array, " *L"]
    gravity: Float[Array, " *L"]
    firsts: Int[Array, " Q *L"] | None
    rows: tuple[Row, ...] = field(metadata={"static": True})

    @property
    def measure(self) -> Measure:
        """Return the measure, if all the quantities have the same."""
        return self.rows[0].kind.measure

    @property
    def signs(self) -> np.ndarray:
        """Return 1 for each quantity whose maximum is sought, and -1 for each minimum."""
        return np.array([row.kind.sign for row in self.rows], self.durations.dtype)

    def __getitem__(self, chosen: list[int]) -> "Quantities":
        firsts = None if self.firsts is None else jnp.stack([self.firsts[k] for k in chosen])
        return replace(self, firsts=firsts, rows=tuple(self.rows[k] for k in chosen))

    def on_piece(self, index: Index) -> jax.Array:
        """Return each measure's argument on one piece, as polynomials (K, D, Q, L) on [0, 1].

        With no lanes, L is one.
        """
        c, T = take(self.coefficients, index), take(self.durations, index)
        c, T, gravity = c.reshape(*c.shape[:2], -1), T.reshape(-1), self.gravity.reshape(-1)
        size = max(len(c) - min(row.derivatives[0] for row in self.rows), 1)
        powers = power_rows(T, range(size))[:, None] * (1 + 0 * T)[None, None]  # This keeps NaN.
        # With fewer than three axes the flight is level, so any missing axis is filled with zeros.
        missing = max(3 - c.shape[1], 0) * any(not row.always_measured for row in self.rows)

        def derivative(order: int) -> jax.Array:
            factors = np.array([perm(k, order) for k in range(order, order + size)], c.dtype)
            rest = c[order : order + size]
            rest = jnp.pad(rest, ((0, size - len(rest)), (0, missing), (0, 0)))
            return rest * factors[:, None, None] * powers

        def argument(k: int, row: Row) -> jax.Array:
            curves = list(map(derivative, row.derivatives))
            if self.firsts is not None:
                enforced = jnp.asarray(index, self.firsts.dtype) >= self.firsts[k].reshape(1, 1, -1)
                curves = [curve * enforced.astype(c.dtype) for curve in curves]
            return row.kind.measured_vector(gravity[None, None], *curves)

        return stored(jnp.stack([argument(*pair) for pair in enumerate(self.rows)], 2))
