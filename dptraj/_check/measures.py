"""What is maximised: each quantity at a point, and its bound over a hull of control points."""

from collections.abc import Callable
from functools import partial
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._check.search import PATIENCE, Finding, Summit, climb
from dptraj._corridor.corridor import beyond
from dptraj._integrals import safe_norm
from dptraj._piece import evaluate
from dptraj._sweep.entries import take
from dptraj._sweep.kernel import one_kernel

_NOISE = 8  # Units in the last place.
_STRETCHES_PER_SEAM = 256


class Measure(NamedTuple):
    """A function of a curve's value. It is multiplied by a sign, to find a least value."""

    at: Callable[[jax.Array], jax.Array]  # (..., D) -> (...)
    bound: Callable[[jax.Array, jax.Array], jax.Array]  # Control points (K, D), sign -> scalar


def _squared_norm(points: jax.Array) -> jax.Array:
    """The Bernstein coefficients (2K - 1,) of |p|^2, from those (K, D) of p."""
    size = len(points)
    n, k = size - 1, range(size)
    weights = [[comb(n, i) * comb(n, j) / comb(2 * n, i + j) for j in k] for i in k]
    products = np.array(weights, points.dtype) * jnp.sum(points[:, None] * points[None], axis=-1)
    # Reading the padded rows one entry short puts the products with equal i + j in one column.
    skewed = jnp.pad(products, ((0, 0), (0, size))).reshape(-1)[:-size].reshape(size, -1)
    return skewed.sum(axis=0)


def _root(squares: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(squares, 0))


def _norm_bound(points: jax.Array, sign: jax.Array) -> jax.Array:
    return sign * _root(sign * jnp.max(sign * _squared_norm(points)))


def _tilt(thrust: jax.Array) -> jax.Array:
    sideways, upward = safe_norm(thrust[..., :2]), thrust[..., 2]
    return jnp.arctan2(sideways, jnp.where((sideways == 0) & (upward == 0), 1, upward))


def _tilt_bound(thrust: jax.Array, _: jax.Array) -> jax.Array:
    """tan^2 is a ratio of polynomials, which lies between the ratios of their coefficients."""
    sideways, upward = (_root(_squared_norm(part)) for part in (thrust[:, :2], thrust[:, 2:3]))
    upright = jnp.all(thrust[:, 2] >= 0)
    return jnp.max(jnp.arctan2(sideways, jnp.where(upright, upward, -upward)))


NORM = Measure(safe_norm, _norm_bound)
HEIGHT = Measure(lambda p: p[..., 2], lambda points, sign: jnp.max(sign * points[:, 2]))
TILT = Measure(_tilt, _tilt_bound)


def _with_gradient(value: jax.Array, live: jax.Array) -> jax.Array:
    """A maximum moves as the function does at the place where it is attained."""
    return value + (live - jax.lax.stop_gradient(live))


@partial(jax.jit, static_argnames="measure")
def summits(curves: jax.Array, signs: jax.Array, count: jax.Array, measure: Measure) -> Summit:
    """For each of Q curves (Q, M, K, D), the measure's greatest value, or least for sign -1."""

    def one(curves: jax.Array, sign: jax.Array, count: jax.Array) -> Summit:
        def probe(
            origin: jax.Array, points: jax.Array, best: jax.Array, memo: jax.Array
        ) -> Finding:
            points = points + origin[None]
            first, last = sign * measure.at(points[0]), sign * measure.at(points[-1])
            bound = measure.bound(points, sign)
            noise = _NOISE * jnp.finfo(bound.dtype).eps * abs(bound)
            end = (last > first).astype(bound.dtype)
            return Finding(jnp.maximum(first, last), end, bound, noise, memo)

        return climb(curves, count, probe)

    def each(curves: jax.Array, signs: jax.Array, count: jax.Array) -> Summit:
        return jax.lax.map(lambda pair: one(pair[0], pair[1], count), (curves, signs))

    found = one_kernel(each)(jax.lax.stop_gradient(curves), signs, count)
    live = measure.at(evaluate(jax.vmap(take)(curves, found.piece), found.fraction))
    return found._replace(value=_with_gradient(signs * found.value, live))


def farthest_outside(
    curves: jax.Array, normals: jax.Array, offsets: jax.Array, count: jax.Array
) -> Summit:
    """The greatest, over time, of the least, over polytopes, of the distance beyond a face.

    One polytope bounds a stretch. It is the one that holds the stretch's end, looked for outwards
    from the last one used; so only a new record costs a pass over the whole corridor.
    """
    size = len(offsets)
    offsets = jnp.where(jnp.any(normals != 0, axis=-1), offsets, jnp.inf)
    faces = jnp.concatenate([normals.mT, offsets[:, None]], axis=1)

    def probe(origin: jax.Array, points: jax.Array, best: jax.Array, memo: jax.Array) -> Finding:
        noise = _NOISE / 2 * jnp.finfo(points.dtype).eps * (jnp.max(abs(points)) + best)

        def reach(polytope: jax.Array, points: jax.Array) -> jax.Array:
            rows = take(faces, polytope.astype(np.int32))
            room = rows[-1] - sum(rows[d] * origin[d] for d in range(len(origin)))
            spans = sum(rows[None, d] * points[:, d, None] for d in range(len(origin)))
            return jnp.max(spans - room[None])

        def look(state: jax.Array) -> jax.Array:
            tries, least, _ = state
            turn = tries.astype(np.int32)
            away = jnp.where(turn & 1, (turn + 1) >> 1, -(turn >> 1))  # 0, 1, -1, 2, ...
            polytope = jax.lax.rem(memo.astype(np.int32) + away + size, np.int32(size))
            distance = reach(polytope, points[-1:])
            nearest = jnp.where(distance < least, polytope.astype(memo.dtype), state[2])
            return jnp.stack([tries + 1, jnp.minimum(distance, least), nearest])

        _, least, nearest = jax.lax.while_loop(
            lambda state: (state[0] < size) & (state[1] > best + noise / 2),
            look,
            jnp.stack([0 * memo, jnp.full_like(memo, jnp.inf), memo]),
        )
        # A search that stopped early has not shown that its polytope is the nearest.
        value = jnp.where(least <= best + noise / 2, best, least)
        return Finding(value, jnp.ones_like(value), reach(nearest, points), noise, nearest)

    return climb(curves, count, probe, 0.0, PATIENCE + _STRETCHES_PER_SEAM * size)


def excursion(
    curves: jax.Array, normals: jax.Array, offsets: jax.Array, count: jax.Array
) -> Summit:
    """`farthest_outside`, with a gradient. It is NaN if the corridor is not finite."""
    found = one_kernel(farthest_outside)(*jax.lax.stop_gradient((curves, normals, offsets)), count)
    point = evaluate(take(curves, found.piece), found.fraction)
    live = beyond(normals, offsets, point[None]).max(axis=-1).min()
    value = _with_gradient(found.value, jnp.where(found.value > 0, live, 0))
    sound = jnp.isfinite(normals).all() & jnp.isfinite(offsets).all()
    return found._replace(value=jnp.where(sound, value, jnp.nan))
