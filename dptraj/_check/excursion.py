"""These searches find how far a curve leaves a union of convex cells.

The cells are the polytopes of a corridor, or the capsules round the legs of a tube.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.codegen import computed_once, first_true
from dptraj._backend.kernel import one_kernel
from dptraj._backend.loops import take
from dptraj._check.search import (
    MAX_INTERVALS,
    NOISE,
    Extremum,
    IntervalBounds,
    branch_and_bound,
    differentiable,
    near,
    slope,
)
from dptraj._curve.integrals import safe_norm
from dptraj._curve.piece import evaluate
from dptraj._masking import without_nan
from dptraj._space import Region, Tube
from dptraj._space.tube import distance_from_leg
from dptraj._types import Scalar

# The search of one piece may visit this many more intervals for each cell of the region.
_INTERVALS_PER_CELL = 256

# This takes one cell's parameters, an origin (D,) and points (K, D) relative to that origin. It
# returns how far the farthest point is outside the cell.
CellDistance = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def _outside_polytope(cell: jax.Array, origin: jax.Array, points: jax.Array) -> jax.Array:
    slack = cell[-1] - sum(cell[d] * origin[d] for d in range(len(origin)))
    spans = sum(cell[None, d] * points[:, d, None] for d in range(len(origin)))
    # The gradient of a maximum compares it with each value, so those must not be computed again.
    return jnp.max(computed_once(spans - slack[None]))


def _outside_capsule(cell: jax.Array, origin: jax.Array, points: jax.Array) -> jax.Array:
    start, leg = cell[:-1].reshape(2, -1)
    return safe_norm(distance_from_leg(points + (origin - start)[None], leg[None])).max() - cell[-1]


def _cells(region: Region) -> tuple[jax.Array, CellDistance]:
    """Return the parameters of each cell of a region, and the `CellDistance` that reads them."""
    if not isinstance(region, Tube):
        offsets = jnp.where(jnp.any(region.normals != 0, axis=-1), region.offsets, jnp.inf)
        return jnp.concatenate([region.normals.mT, offsets[:, None]], axis=1), _outside_polytope
    columns = [region.starts, region.ends - region.starts, region.radii[:, None]]
    return jnp.concatenate(columns, axis=1), _outside_capsule


def _search(
    cell_distance: CellDistance,
    curves: jax.Array,
    cells: jax.Array,
    count: jax.Array,
    least: jax.Array,
    stop_above: jax.Array,
) -> Extremum:
    """Maximise over time the signed distance outside the nearest cell, from ``least`` upwards.

    Any one cell gives an upper bound on an interval. The search tries cells outwards from the last
    one used, and stops at one whose distance from the interval's end is at most the best value so
    far. So only a new maximum costs a pass over all the cells.
    """
    size = len(cells)

    def probe(
        origin: jax.Array, points: jax.Array, best: jax.Array, memo: jax.Array
    ) -> IntervalBounds:
        magnitude = jnp.max(abs(points)) + jnp.where(best > -np.inf, abs(best), 0)
        noise = NOISE / 2 * jnp.finfo(points.dtype).eps * magnitude

        def outside(cell: jax.Array, points: jax.Array) -> jax.Array:
            return cell_distance(take(cells, cell.astype(np.int32)), origin, points)

        def try_next_cell(state: jax.Array) -> jax.Array:
            tries, least, _ = state
            attempt = tries.astype(np.int32)
            # The offsets run 0, 1, -1, 2, ...
            offset = jnp.where(attempt & 1 == 1, (attempt + 1) >> 1, -(attempt >> 1))
            cell = jax.lax.rem(memo.astype(np.int32) + offset + size, np.int32(size))
            distance = outside(cell, points[-1:])
            nearest = jnp.where(distance < least, cell.astype(memo.dtype), state[2])
            return jnp.stack([tries + 1, jnp.minimum(distance, least), nearest])

        _, least, nearest = jax.lax.while_loop(
            lambda state: (state[0] < size) & (state[1] > best + noise / 2),
            try_next_cell,
            jnp.stack([0 * memo, jnp.full_like(memo, jnp.inf), memo]),
        )
        # A search that stopped early has not shown that its cell is the nearest.
        value = jnp.where(least <= best + noise / 2, best, least)
        return IntervalBounds(value, jnp.ones_like(value), outside(nearest, points), noise, nearest)

    lowest = Extremum(least, *[jnp.zeros_like(least)] * 2)
    most = MAX_INTERVALS + _INTERVALS_PER_CELL * size
    return branch_and_bound(partial(take, curves), count, probe, lowest, stop_above, None, most)


def _farthest(
    curves: jax.Array, region: Region, count: jax.Array, least: Scalar, stop_above: Scalar
) -> Extremum:
    """Find the greatest distance outside the region, or stop once it exceeds ``stop_above``.

    The value is NaN if the region is not finite. No gradient passes.
    """
    cells, cell_distance = _cells(region)
    inputs = (curves, cells, count, *(jnp.asarray(x, curves.dtype) for x in (least, stop_above)))
    found = one_kernel(partial(_search, cell_distance))(*jax.lax.stop_gradient(inputs))
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(region)]).all()
    return found._replace(value=jnp.where(finite, found.value, jnp.nan))


def stays_within(
    curves: jax.Array, region: Region, count: jax.Array, tolerance: jax.Array
) -> jax.Array:
    """Return whether the first ``count`` curves (M, K, D) stay within ``tolerance`` of the region.

    Each curve is a polynomial on [0, 1]. The search ends at the first point that is farther out.
    """
    return _farthest(curves, region, count, 0, tolerance).value <= tolerance


def excursion(curves: jax.Array, region: Region, count: jax.Array, least: float = 0) -> Extremum:
    """Return the greatest signed distance of the curves outside the region, and where it occurs.

    Only the first ``count`` of the curves (M, K, D) are searched, each on [0, 1]. The distance is
    negative inside, but never under ``least``, which shortens the search. It is differentiable.
    """
    found = _farthest(curves, region, count, least, np.inf)
    cells, cell_distance = _cells(without_nan(region))

    def distances(fraction: jax.Array, inputs: tuple) -> jax.Array:
        point = evaluate(inputs[0], fraction)
        each = jax.vmap(cell_distance, (0, None, None))
        return computed_once(each(inputs[1], point, jnp.zeros_like(point[None])))

    def condition(fraction: jax.Array, inputs: tuple) -> jax.Array:
        """Return a residual that is zero at a stationary point, or where two cells tie."""
        values, rates = slope(distances, fraction, inputs)
        nearest = first_true(values == values.min())
        gaps, rate_gaps = values - values[nearest], abs(rates - rates[nearest])
        ties = (rates * rates[nearest] < 0) & near(gaps, rate_gaps)
        return jnp.where(ties.any(), gaps[first_true(ties)], rates[nearest])

    def distance(fraction: jax.Array, inputs: tuple) -> jax.Array:
        return distances(fraction, inputs).min()

    inputs = without_nan(take(curves, found.piece)), cells
    with_gradient = differentiable(found, distance, condition, inputs)
    return jax.tree.map(partial(jnp.where, found.value == least), found, with_gradient)
