"""The extremes of a `Measure` along curves, with their gradients."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._backend.codegen import first_true
from dptraj._backend.kernel import one_kernel
from dptraj._backend.loops import take
from dptraj._check.search import NOISE, Finding, Summit, climb, moving, slope
from dptraj._curve.piece import evaluate
from dptraj._curve.polynomial import hull_matrix
from dptraj._limits.measures import Measure
from dptraj._types import Array

_PARTS = 4


class Survey(NamedTuple):
    """A first look at signed values: the best that is seen attained, and a bound on each piece."""

    best: Summit
    bounds: Float[Array, " M"]


def survey(curves: jax.Array, sign: int, count: jax.Array, measure: Measure) -> Survey:
    """From the control points of a few parts of every piece (M, K, D), which one product gives."""
    size = curves.shape[1]
    basis = hull_matrix(size, _PARTS).astype(curves.dtype)
    curves = jax.lax.stop_gradient(curves)
    axes = [
        jnp.matmul(curves[..., d], basis.T, precision="highest") for d in range(curves.shape[2])
    ]
    values = sign * measure.at(jnp.stack(axes, axis=-1))
    live = jnp.arange(len(curves), dtype=np.int32) < count
    # NaN bounds nothing either, and is not left for a reduction to lose.
    bounds = jnp.where((sign > 0) & (values < measure.convex_below), values, np.inf).max(axis=1)
    # The parts begin and end on the curve.
    attained = jnp.where(live[:, None], values[:, :: max(size - 1, 1)], -np.inf)
    attained = jnp.where(jnp.isnan(attained), -np.inf, attained).ravel()
    place, width = first_true(attained == attained.max()), len(attained) // len(curves)
    best = Summit(attained.max(), place // width, (place % width).astype(curves.dtype) / _PARTS)
    return Survey(best, jnp.where(live, bounds, -np.inf))


@partial(jax.jit, static_argnames="measure")
def _search(
    curves: jax.Array,
    signs: jax.Array,
    count: jax.Array,
    seen: Survey,
    enough: jax.Array,
    measure: Measure,
) -> Summit:
    """For each of Q curves (Q, M, K, D), the greatest signed value."""

    @one_kernel
    def search(
        curves: jax.Array, sign: jax.Array, count: jax.Array, seen: Survey, enough: jax.Array
    ) -> Summit:
        def probe(
            origin: jax.Array, points: jax.Array, best: jax.Array, memo: jax.Array
        ) -> Finding:
            points = points + origin[None]
            first, last = sign * measure.at(points[0]), sign * measure.at(points[-1])
            bound = measure.bound(points, sign)
            noise = NOISE * jnp.finfo(bound.dtype).eps * abs(bound)
            end = (last > first).astype(bound.dtype)
            return Finding(jnp.maximum(first, last), end, bound, noise, memo)

        return climb(curves, count, probe, seen.best, enough, seen.bounds)

    inputs = jax.lax.stop_gradient((curves, signs, count, seen, enough))
    return jax.vmap(search, (0, 0, None, 0, 0))(*inputs)


def stay_under(
    curves: jax.Array,
    signs: jax.Array,
    count: jax.Array,
    seen: Survey,
    ceilings: jax.Array,
    measure: Measure,
) -> jax.Array:
    """Whether each signed value does. That takes far less search than finding its greatest."""
    floor = seen.best._replace(value=jnp.maximum(seen.best.value, ceilings))
    return (
        _search(curves, signs, count, seen._replace(best=floor), ceilings, measure).value
        <= ceilings
    )


def summits(
    curves: jax.Array, signs: jax.Array, count: jax.Array, seen: Survey, measure: Measure
) -> Summit:
    """The measure's greatest value on each curve, or least for sign -1, with gradients."""

    def at(fraction: jax.Array, curve: jax.Array) -> jax.Array:
        return measure.at(evaluate(curve, fraction))

    def one(found: Summit, curves: jax.Array) -> Summit:
        return moving(found, at, lambda *x: slope(at, *x)[1], take(curves, found.piece))

    found = _search(curves, signs, count, seen, jnp.full_like(signs, np.inf), measure)
    return jax.vmap(one)(found._replace(value=signs * found.value), curves)
