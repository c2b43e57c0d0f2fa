"""A cubic B-spline on a grid of samples gives the distance to obstacles as a smooth JAX function.

The spline's value at a point is a weighted mean of samples. Under those weights, the samples'
positions have the point as their mean, and a variance of spacing^2 / 3 along each axis. Distance is
1-Lipschitz, so the error is at most sqrt(D / 3) spacings.
"""

from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.codegen import materialised, short_sum
from dptraj._backend.jit_cache import cached_jit
from dptraj._masking import nan_unless, without_nan
from dptraj._space.maps.obstacles import Obstacles, norm

_DEFAULT_SAMPLES, _MOST_SAMPLES = 2**19, 2**26
_BORDER = 2  # The grid extends this many samples beyond the bounds.
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Field(NamedTuple):
    """A field is a regular grid of samples of the distance to the obstacles.

    Attributes:
        samples: the distances, in metres.
        corner: the position of the first sample, in world axes.
        turn: the matrix that takes an offset from there to the map's axes, in spacings.
        spacing: the distance between samples, in metres.
    """

    samples: np.ndarray | jax.Array
    corner: np.ndarray
    turn: np.ndarray
    spacing: float


def _shape(extent: np.ndarray, spacing: float) -> np.ndarray:
    return np.ceil(extent / spacing) + 2 * _BORDER + 1


@lru_cache
def usual_spacing(*extent: float) -> float:
    """Return the default spacing of samples in metres, to two significant digits.

    ``extent`` is the map's size along each axis. The result is cached, since every call of
    `Map.distance` asks for it.
    """
    spacing = float(max(extent)) / _DEFAULT_SAMPLES or 1.0
    while _shape(np.array(extent), spacing).prod() > _DEFAULT_SAMPLES:
        spacing *= 1.02
    return float(f"{spacing:.2g}")


def sampled(
    obstacles: Obstacles, lower: np.ndarray, upper: np.ndarray, axes: np.ndarray, spacing: float
) -> Field:
    """Sample the distance to the obstacles on a grid that covers ``lower`` to ``upper``.

    The obstacles and both corners are in the map's axes, which are the columns of ``axes``.
    ``spacing`` is the distance between samples, in metres.
    """
    shape, corner = _shape(upper - lower, spacing), lower - _BORDER * spacing
    if shape.prod() > _MOST_SAMPLES:
        raise ValueError(
            f"a spacing of {spacing:g} m needs {shape.prod():.3g} samples, and the limit is "
            f"{_MOST_SAMPLES:,}; widen it, or narrow the map's bounds"
        )
    samples = np.empty(shape.astype(int), np.float32)
    for part in np.array_split(np.arange(samples.size), 1 + samples.size // _DEFAULT_SAMPLES):
        places = np.column_stack(np.unravel_index(part, samples.shape))
        samples.flat[part] = obstacles.approximate_distance(corner + spacing * places)
    samples[np.isinf(samples)] = norm(upper - lower)  # There is no obstacle.
    return Field(samples, axes @ corner, axes / spacing, spacing)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spline(orders: tuple[int, ...], block: jax.Array, fractions: jax.Array) -> jax.Array:
    """Evaluate the spline's derivative of these orders along the axes, within one grid cell.

    The custom JVP makes a Hessian four times as quick as JAX's would be.
    """
    for order, fraction in zip(orders, fractions, strict=True):
        rows = np.polynomial.polynomial.polyder(_SPLINE, order).astype(block.dtype)
        weights = reduce(lambda total, row: total * fraction + row, rows[::-1])
        block = reduce(jnp.add, (weights[k] * block[k] for k in range(4)))
    return materialised(block)[0]


@_spline.defjvp
def _spline_jvp(
    orders: tuple[int, ...], values: tuple, tangents: tuple
) -> tuple[jax.Array, jax.Array]:
    higher = (tuple(row.tolist()) for row in np.eye(len(orders), dtype=int) + orders)
    parts = (_spline(x, *values) * tangent for x, tangent in zip(higher, tangents[1], strict=True))
    return _spline(orders, *values), reduce(jnp.add, parts)


def interpolated(field: Field, points: jax.Array) -> jax.Array:
    """Return the field's smooth distance at points (..., D) in world axes, in their dtype."""
    # JAX gets copies, since it may reuse an array in another trace's precision: see `retyping`.
    corner, turn, spacing = (np.array(x, points.dtype) for x in field[1:])
    return _interpolated(field.samples, corner, turn, spacing, points)


@cached_jit()
def _interpolated(samples: Any, corner: Any, turn: Any, spacing: Any, points: Any) -> jax.Array:
    width, last = len(corner), np.array(samples.shape, points.dtype) - 2

    def at(point: jax.Array) -> jax.Array:
        place = short_sum((point - corner)[:, None] * turn, 0)
        within = jnp.where(place < 1, 1, jnp.where(place > last, last, place))
        cell = jnp.minimum(jnp.floor(within), last - 1)
        block = jax.lax.dynamic_slice(samples, [*(cell - 1).astype(np.int32)], (4,) * width)
        (block,), (fractions,) = (
            materialised(block.astype(points.dtype)),
            materialised(within - cell),
        )
        value = _spline((0,) * width, block, fractions)
        height, excess = jnp.maximum(value, 0), spacing**2 * short_sum((place - within) ** 2, 0)
        farther = value - height + jnp.sqrt(jnp.where(excess > 0, excess + height**2, 1))
        return jnp.where(excess > 0, farther, value)

    found = jax.vmap(at)(without_nan(points).reshape(-1, width)).reshape(points.shape[:-1])
    return nan_unless(~jnp.isnan(short_sum(abs(points), points.ndim - 1)), found)
