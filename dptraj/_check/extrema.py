"""Searches for the extrema of quantities along a curve, with their gradients."""

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.kernel import one_kernel
from dptraj._backend.loops import take
from dptraj._check.first_pass import Bounds
from dptraj._check.quantities import Quantities
from dptraj._check.search import (
    NOISE,
    Extremum,
    IntervalBounds,
    branch_and_bound,
    differentiable,
    slope,
)
from dptraj._curve.piece import evaluate
from dptraj._masking import without_nan


@jax.jit
def _search(
    quantities: Quantities, best: Extremum, bounds: jax.Array, stop_above: jax.Array
) -> Extremum:
    """Return the greatest signed value of each quantity, or ``best`` if none exceeds that.

    Only the pieces whose ``bounds`` (Q, M) exceed the best value so far are searched.
    """

    @one_kernel
    def search(quantities: Quantities, *rows: jax.Array) -> Extremum:
        measure = quantities.measure

        def one(row: tuple) -> Extremum:
            index, sign, best, bounds, stop_above = row

            def curve(piece: jax.Array) -> jax.Array:
                return take(quantities.on_piece(piece)[..., 0], index, 2)

            def probe(
                origin: jax.Array, points: jax.Array, _: jax.Array, memo: jax.Array
            ) -> IntervalBounds:
                points = points + origin[None]
                first, last = sign * measure.at(points[0]), sign * measure.at(points[-1])
                bound = measure.bound(points, sign)
                noise = NOISE * jnp.finfo(bound.dtype).eps * abs(bound)
                end = (last > first).astype(bound.dtype)
                return IntervalBounds(jnp.maximum(first, last), end, bound, noise, memo)

            return branch_and_bound(curve, quantities.count, probe, best, stop_above, bounds)

        signs = quantities.signs
        return jax.lax.map(one, (np.arange(len(signs), dtype=np.int32), signs, *rows))

    return search(*jax.lax.stop_gradient((quantities, best, bounds, stop_above)))


def stay_under(quantities: Quantities, bounds: Bounds, ceilings: jax.Array) -> jax.Array:
    """Return whether each signed quantity stays at or under its entry of ``ceilings`` (Q,).

    That takes far less search than finding the maximum. The quantities must have one measure, and
    ``bounds`` are those of the first pass.
    """
    best = bounds.best._replace(value=jnp.maximum(bounds.best.value, ceilings))
    return _search(quantities, best, bounds.by_piece, ceilings).value <= ceilings


def extrema(quantities: Quantities, bounds: Bounds) -> Extremum:
    """Return each quantity's maximum, or its minimum for the sign -1, with gradients.

    The quantities must have one measure, and ``bounds`` are those of the first pass. The fields of
    the result have shape (Q,).
    """

    def at(fraction: jax.Array, curve: jax.Array) -> jax.Array:
        return quantities.measure.at(evaluate(curve, fraction))

    def one(index: jax.Array, found: Extremum) -> Extremum:
        curve = take(without_nan(quantities).on_piece(found.piece)[..., 0], index, 2)
        return differentiable(found, at, lambda *x: slope(at, *x)[1], curve)

    signs = quantities.signs
    found = _search(quantities, bounds.best, bounds.by_piece, np.full_like(signs, np.inf))
    indices = jnp.arange(len(signs), dtype=np.int32)
    return jax.vmap(one)(indices, found._replace(value=signs * found.value))
