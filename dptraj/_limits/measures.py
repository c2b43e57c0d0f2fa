"""A measure gives a limited quantity at a point, and bounds it from a curve's control points.

Any axes after those that are named are a batch, so that a CPU vectorises along them.
"""

from collections.abc import Callable
from functools import reduce
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.codegen import fused_sum, short_max, short_sum
from dptraj._backend.tiles import stored
from dptraj._curve.integrals import safe_root

_SOFTENING = 1e-3  # An excess rounds the tip of a norm by this fraction of its scale.


class Measure(NamedTuple):
    """A scalar function of a curve's value, whose extrema the checker finds.

    Attributes:
        at: maps a point (D,) to its value.
        bound: maps control points (K, D) and a sign to an upper bound on ``sign * at`` along the
            curve. The sign is -1 to find a minimum.
        excess: maps control points (K, D), a limit, its sign and gravity to smooth values (_,) in
            the limit's unit. If none is positive, the curve keeps the limit.
        convex_below: up to this value, the maximum over a convex hull is at one of its vertices.
    """

    at: Callable[[jax.Array], jax.Array]
    bound: Callable[[jax.Array, jax.Array], jax.Array]
    excess: Callable[[jax.Array, jax.Array, int, jax.Array], jax.Array]
    convex_below: float


def norm(vector: jax.Array) -> jax.Array:
    """Return the norm of a vector (D,), with a zero gradient (not NaN) at zero."""
    return safe_root(short_sum(vector * vector, 0))


def _product(
    pair: Callable[[jax.Array, jax.Array], jax.Array], a: jax.Array, b: jax.Array
) -> jax.Array:
    """Return the Bernstein coefficients (2K - 1,) of a product of two curves with K control points.

    ``pair`` is the product of two points. It is applied to arrays (K, D) of them.
    """
    n, terms = len(a) - 1, []
    for i in range(n + 1):
        products = pair(a[i : i + 1], b)
        weights = [comb(n, i) * comb(n, j) / comb(2 * n, i + j) for j in range(n + 1)]
        products *= np.array(weights, products.dtype).reshape(-1, *[1] * (products.ndim - 1))
        terms.append(jnp.pad(products, [(i, n - i)] + [(0, 0)] * (products.ndim - 1)))
    return stored(reduce(jnp.add, terms))


def _cross(a: jax.Array, b: jax.Array, axis: int = 1) -> jax.Array:
    return jnp.cross(jnp.broadcast_to(a, b.shape), b, axis=axis)


def _squared_norm(points: jax.Array) -> jax.Array:
    """Return the Bernstein coefficients (2K - 1,) of |p|^2, from those (K, D) of p."""
    return _product(lambda a, b: short_sum(a * b, 1), points, points)


def _root(squares: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.maximum(squares, 0))


def _norm_bound(points: jax.Array, sign: jax.Array) -> jax.Array:
    return sign * _root(sign * short_max(sign[None] * _squared_norm(points)))


def _tilt(thrust: jax.Array) -> jax.Array:
    sideways, upward = norm(thrust[:2]), thrust[2]
    return jnp.arctan2(sideways, jnp.where((sideways == 0) & (upward == 0), 1, upward))


def _tilt_bound(thrust: jax.Array, _: jax.Array) -> jax.Array:
    """Return an upper bound on the tilt, from the thrust's control points.

    tan^2 is a ratio of polynomials, which lies between the ratios of their coefficients.
    """
    sideways, upward = (_root(_squared_norm(part)) for part in (thrust[:, :2], thrust[:, 2:3]))
    upright = short_max(-thrust[:, 2])[None] <= 0
    return short_max(jnp.arctan2(sideways, jnp.where(upright, upward, -upward)))


def turn_rate_terms(thrust: jax.Array, jerk: jax.Array) -> jax.Array:
    """Return the control points (2K - 1, 4) of f x j and |f|^2, for the thrust f and the jerk j.

    The arguments are control points (K, 3). The thrust turns at the rate |f x j| / |f|^2, which is
    at most the greatest such ratio at a control point.
    """
    return jnp.concatenate([_product(_cross, thrust, jerk), _squared_norm(thrust)[:, None]], 1)


def _ratio(crossed: jax.Array, thrust: jax.Array, jerk: jax.Array) -> jax.Array:
    """Return the rate of turn of the thrust f, from |f x j|^2, |f|^2 and |j|^2, for the jerk j.

    A thrust that reverses along a line counts as a very fast turn.
    """
    info = jnp.finfo(thrust.dtype)
    numerator = safe_root(crossed + (info.eps * jerk) ** 2)
    at_zero_thrust = jnp.where((numerator == 0) & (thrust == 0), 0, info.max**0.5 + 0 * numerator)
    return jnp.where(thrust > 0, numerator / jnp.where(thrust > 0, thrust, 1), at_zero_thrust)


def _turn_rate(thrust_and_jerk: jax.Array) -> jax.Array:
    thrust, jerk = thrust_and_jerk[:3], thrust_and_jerk[3:]
    return _ratio(*(short_sum(x * x, 0) for x in (_cross(thrust, jerk, 0), thrust, jerk)))


def _turn_rate_bound(thrust_and_jerk: jax.Array, _: jax.Array) -> jax.Array:
    thrust, jerk = thrust_and_jerk[:, :3], thrust_and_jerk[:, 3:]
    crossed = short_sum(_product(_cross, thrust, jerk) ** 2, 1)
    return short_max(stored(_ratio(crossed, _squared_norm(thrust), _squared_norm(jerk))))


def _square(points: jax.Array) -> jax.Array:
    return fused_sum(points * points, 1)


def _mean(points: jax.Array) -> jax.Array:
    return fused_sum(points, 0)[None] / len(points)


def _norm_excess(points: jax.Array, limit: jax.Array, sign: int, _: jax.Array) -> jax.Array:
    squares = _square(points) if sign > 0 else _squared_norm(points)
    return sign * (squares * (1 / limit) - limit) / 2


def _tilt_excess(thrust: jax.Array, limit: jax.Array, _: int, gravity: jax.Array) -> jax.Array:
    """Bound |f| sin(tilt - limit) / g, for the thrust f.

    Under a right angle, that is convex. Over it, the level thrust needs a lower bound, which is its
    part along its mean.
    """
    level, softening = thrust[:, :2], (_SOFTENING * gravity * limit) ** 2
    mean = _mean(level)
    least = fused_sum(level * mean, 1) / jnp.sqrt(_square(mean) + softening)
    sideways = jnp.where(limit < np.pi / 2, jnp.sqrt(_square(level) + softening), least)
    excess = (sideways * jnp.cos(limit) - thrust[:, 2] * jnp.sin(limit)) / gravity
    return jnp.where(limit < np.pi, excess, 0)


def _turn_rate_excess(points: jax.Array, limit: jax.Array, _: int, gravity: jax.Array) -> jax.Array:
    """Bound |f x j| - limit |f|^2, for the thrust f and the jerk j in units of a typical thrust."""
    typical = jnp.sqrt(_mean(_square(points[:, :3])) + (gravity / 10) ** 2)
    thrust, jerk = jnp.split(stored(points / typical[:, None]), 2, 1)
    crossed = _square(_product(_cross, thrust, jerk))
    return jnp.sqrt(crossed + (_SOFTENING * limit) ** 2) - limit * _squared_norm(thrust)


NORM = Measure(norm, _norm_bound, _norm_excess, np.inf)
HEIGHT = Measure(
    lambda point: point[2],
    lambda points, sign: short_max(sign[None] * points[:, 2]),
    lambda points, limit, sign, _: sign * (points[:, 2] - limit),
    np.inf,
)
TILT = Measure(_tilt, _tilt_bound, _tilt_excess, 1.5)
TURN_RATE = Measure(_turn_rate, _turn_rate_bound, _turn_rate_excess, -np.inf)
