"""The extremes of a `Measure` along curves, with their gradients."""

from functools import partial

import jax
import jax.numpy as jnp

from dptraj._backend.kernel import one_kernel
from dptraj._backend.loops import take
from dptraj._check.search import NOISE, Finding, Summit, climb, moving, slope
from dptraj._curve.piece import evaluate
from dptraj._limits.measures import Measure


@partial(jax.jit, static_argnames="measure")
def summits(curves: jax.Array, signs: jax.Array, count: jax.Array, measure: Measure) -> Summit:
    """For each of Q curves (Q, M, K, D), the measure's greatest value, or least for sign -1."""

    @one_kernel
    def search(curves: jax.Array, sign: jax.Array, count: jax.Array) -> Summit:
        def probe(
            origin: jax.Array, points: jax.Array, best: jax.Array, memo: jax.Array
        ) -> Finding:
            points = points + origin[None]
            first, last = sign * measure.at(points[0]), sign * measure.at(points[-1])
            bound = measure.bound(points, sign)
            noise = NOISE * jnp.finfo(bound.dtype).eps * abs(bound)
            end = (last > first).astype(bound.dtype)
            return Finding(jnp.maximum(first, last), end, bound, noise, memo)

        return climb(curves, count, probe)

    def at(fraction: jax.Array, curve: jax.Array) -> jax.Array:
        return measure.at(evaluate(curve, fraction))

    def one(curves: jax.Array, sign: jax.Array) -> Summit:
        found = search(jax.lax.stop_gradient(curves), sign, count)
        found = found._replace(value=sign * found.value)
        return moving(found, at, lambda *x: slope(at, *x)[1], take(curves, found.piece))

    return jax.vmap(one)(curves, signs)
