"""What is maximised: each quantity at a point, and its bound over a hull of control points."""

from collections.abc import Callable
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._curve.integrals import safe_norm


class Measure(NamedTuple):
    """A function of a curve's value. It is multiplied by a sign, to find a least value."""

    at: Callable[[jax.Array], jax.Array]  # (..., D) -> (...)
    bound: Callable[[jax.Array, jax.Array], jax.Array]  # Control points (K, D), sign -> scalar
    convex_below: float  # Up to this value, it is greatest over a hull at one of the corners.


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


NORM = Measure(safe_norm, _norm_bound, np.inf)
HEIGHT = Measure(lambda p: p[..., 2], lambda points, sign: jnp.max(sign * points[:, 2]), np.inf)
TILT = Measure(_tilt, _tilt_bound, 1.5)
