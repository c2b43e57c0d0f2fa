"""The checker's first pass, which bounds every piece in tiles and leaves few for the search.

A piece is split into a few parts. It lies in the convex hull of their Bernstein control points, and
passes through the ends of each. So these give an upper bound on a quantity, and values it attains.
"""

from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from dptraj._backend.codegen import constant_product, short_max, short_sum
from dptraj._backend.tiles import in_tiles, stored
from dptraj._check import jumps
from dptraj._check.quantities import Quantities
from dptraj._check.search import Extremum
from dptraj._curve.polynomial import hull_matrix, parts_matrix
from dptraj._limits.measures import HEIGHT
from dptraj._types import Array

_PARTS = 4


class Bounds(NamedTuple):
    """Bounds on the maxima of Q signed quantities, before any search.

    Attributes:
        best: the greatest value at the end of a part, with its place.
        highest, by_piece: upper bounds on the whole curve and on each piece. NaN gives infinity.
        size: for a height, the greatest sum of the magnitudes of a piece's coefficients.
    """

    best: Extremum
    highest: Float[Array, " Q *L"]
    by_piece: Float[Array, "Q M *L"]
    size: Float[Array, " Q *L"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Joints:
    """How the first pass is to measure the jumps between pieces, as `jumps.gaps` describes them.

    ``limits`` holds each quantity's limit, or None. ``tolerance`` is the largest jump that is put
    down to rounding.
    """

    limits: list[jax.Array | None]
    tolerance: jax.Array
    orders: int = field(metadata={"static": True})
    periodic: bool = field(metadata={"static": True})
    period: float | None = field(metadata={"static": True})


def run(
    quantities: Quantities, joints: Joints | None = None
) -> tuple[Bounds, Extremum | None, jax.Array]:
    """Return one curve's `Bounds`, its worst jumps, and `is_valid` (M,).

    A piece that is not valid measures as NaN. No gradient passes.
    """

    def floats(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, quantities.durations.dtype)

    count, pieces = len(quantities.rows), len(quantities.durations)
    bounds = Bounds(
        Extremum(*[floats(count)] * 3), floats(count), floats(count, pieces), floats(count)
    )
    worst = None if joints is None else Extremum(*[floats(joints.orders)] * 3)
    results = bounds, worst, floats(pieces).update(dtype=bool)
    return in_tiles(_on_tile, lax.stop_gradient((quantities, joints)), results, float64=True)


def is_valid(coefficients: jax.Array, durations: jax.Array) -> jax.Array:
    """Return which pieces have finite coefficients (M, K, D), and a duration in [0, inf)."""
    finite = short_sum(short_sum(0 * coefficients, 1), 1) == 0
    return finite & (durations >= 0) & (durations < np.inf)


def _on_tile(arguments: tuple[Quantities, Joints | None], _: str) -> tuple:
    """Do as `run`, on a tile."""
    quantities, joints = arguments
    c, count, rows = quantities.coefficients, quantities.count, quantities.rows
    T = stored(jnp.where(is_valid(c, quantities.durations), quantities.durations, jnp.nan))
    kinds, each = [(row.kind.measure, row.kind.sign) for row in rows], dict[int, Bounds]()
    for kind in dict.fromkeys(kinds):
        group = [k for k, other in enumerate(kinds) if other == kind]
        found = _bounds(replace(quantities, durations=T)[group])
        each |= {k: jax.tree.map(itemgetter(j), found) for j, k in enumerate(group)}
    bounds = Bounds(Extremum(T[:0], T[:0], T[:0]), T[:0], T[None][:0], T[:0])
    if rows:
        bounds = jax.tree.map(lambda *x: jnp.stack(x), *(each[k] for k in range(len(rows))))
    if joints is None:
        return bounds, None, ~jnp.isnan(T)
    limited = [(rows[k], x, each[k].highest) for k, x in enumerate(joints.limits) if x is not None]
    # A jump may be as small as the rounding of its terms, so it takes the widest type there is.
    wide = c.astype(float), T.astype(float)
    gaps = jumps.gaps(*wide, joints.orders, count, joints.periodic, joints.period).astype(c.dtype)
    rates = jumps.decay_rates(limited, joints.tolerance)
    return bounds, jumps.worst(gaps, T, rates, joints.tolerance), ~jnp.isnan(T)


def _bounds(quantities: Quantities) -> Bounds:
    """Return the `Bounds` of a tile of quantities that have one measure and one sign."""
    measure, signs = quantities.measure, quantities.signs[:, None]
    # The other quantities are not convex, so they need the measure's own bound on each part.
    convex = bool((signs > 0).all()) and measure.convex_below > -np.inf

    def bound_piece(carry: tuple, index: jax.Array) -> tuple[tuple, jax.Array]:
        best, place, highest, size = carry
        curves = quantities.on_piece(index)
        degree, real = len(curves) - 1, (index < quantities.count)[None]
        basis = (hull_matrix if convex else parts_matrix)(degree + 1, _PARTS).astype(curves.dtype)
        if convex:
            values = stored(measure.at(constant_product(basis, curves).swapaxes(0, 1)))
            bound, ends = short_max(values), values[:: max(degree, 1)]
            bound = jnp.where(bound < measure.convex_below, bound, np.inf)
        else:
            points = stored(constant_product(basis, curves).swapaxes(1, 2))
            sign = jnp.broadcast_to(signs, points.shape[2:])
            bound = short_max(stored(measure.bound(points, sign)))
            bound = jnp.where(bound < np.inf, bound, np.inf)
            ends = jnp.concatenate([points[0], points[-1, :, -1:]], 1)
            ends = stored(signs[None] * measure.at(ends))
        for part in range(len(ends)):
            better = real & (ends[part] > best)
            place = jnp.where(better, index * (_PARTS + 1) + part, place)
            best = jnp.where(better, ends[part], best)
        if measure is HEIGHT:
            size = jnp.maximum(size, jnp.where(real, short_sum(abs(curves[:, 2]), 0), 0))
        bound = stored(jnp.where(real, bound, -np.inf))
        return (best, place, jnp.maximum(highest, bound), size), bound

    zeros = jnp.zeros_like(quantities.durations, shape=(len(signs), len(quantities.count)))
    start = zeros - np.inf, zeros.astype(np.int32), zeros - np.inf, zeros
    pieces = jnp.arange(len(quantities.durations), dtype=np.int32)
    (best, place, highest, size), by_piece = lax.scan(bound_piece, start, pieces)
    piece, part = (f(place, np.int32(_PARTS + 1)).astype(best.dtype) for f in (lax.div, lax.rem))
    return Bounds(Extremum(best, piece, part / _PARTS), highest, by_piece.swapaxes(0, 1), size)
