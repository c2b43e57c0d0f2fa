"""The integral over time of a user's function of position, velocity and acceleration.

Under `jax.jit` with no device mesh, a light function is integrated in tiles with one piece in each
lane, and its gradient comes from the same pass. Any other is vectorised over the whole curve, and
left to JAX's own differentiation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from math import perm
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dptraj import _validate as validate
from dptraj._backend.closures import Closure
from dptraj._backend.codegen import constant_product, kept_or
from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.tiles import stored
from dptraj._backend.tracing import has_no_mesh, is_staged, on_any_mesh
from dptraj._curve.each_piece import each_piece
from dptraj._curve.polynomial import gauss_rule
from dptraj._masking import if_finite
from dptraj._sweep.entries import power_rows

# Each lane gets a copy of the numbers that a function closes over, so a light one has this many.
_MOST_PARAMETERS = 64
_MOST_POINTS = 32  # The sums over the nodes are written out.


def integrate(
    function: Callable[..., Any], points: int, coefficients: jax.Array, durations: jax.Array
) -> jax.Array:
    """Integrate ``function(position, velocity, acceleration)`` over one trajectory's time.

    The function takes three arrays (D,) and must return a scalar. The Gauss rule has ``points``
    nodes in each piece. ``coefficients`` (M, K, D) and ``durations`` (M,) have no batch axes.
    """
    dtype = validate.float_dtype(coefficients)
    coefficients, durations = (jnp.asarray(x, dtype) for x in (coefficients, durations))
    # A traced function remembers how its values were sharded, which a tile does not keep.
    if is_staged() and points <= _MOST_POINTS and has_no_mesh(coefficients):
        state = [jax.ShapeDtypeStruct(coefficients.shape[2:], dtype)] * 3
        result = jax.eval_shape(lambda *x: function(*x), *state)
        if getattr(result, "shape", None) == () and result.dtype == dtype:
            closure = Closure.of(function, *state)
            if closure.is_straight_line and sum(map(np.size, closure.leaves)) <= _MOST_PARAMETERS:
                each = each_piece(_GaussRule(points), (coefficients, durations, closure.narrowed()))
                return kept_or(durations != 0, each, 0).sum()
    return if_finite(partial(vectorised, function, points), coefficients, durations)


def vectorised(
    function: Callable[..., Any], points: int, coefficients: jax.Array, durations: jax.Array
) -> jax.Array:
    """Do as `integrate`, on all the pieces at once. The arrays must have one float type."""
    states = on_any_mesh(lambda c, T: _all_states(c, T, points))(coefficients, durations)
    values = jax.vmap(jax.vmap(function, 1))(*states)
    if not isinstance(values, jax.Array) or values.ndim != 2:
        shapes = jax.tree.map(lambda x: x.shape[2:], values)
        raise ValueError(f"function must return a scalar; got shape {shapes}")
    values = values.astype(validate.float_dtype(values, durations))
    weights = (
        gauss_rule(points)[1].astype(values.dtype)[:, None] * durations.astype(values.dtype)[None]
    )
    return (weights * kept_or(weights != 0, values, 0)).sum()


@cached_jit("points")
def _all_states(coefficients: jax.Array, durations: jax.Array, points: int) -> list[jax.Array]:
    """Return position, velocity and acceleration at the Gauss nodes, each (points, D, M)."""
    c = jnp.moveaxis(coefficients, 0, -1)
    product = partial(jnp.tensordot, axes=1, precision="highest")
    states = [
        product(_basis(points, len(c), k, c.dtype), _scaled(c, durations, k)) for k in range(3)
    ]
    # Padding gets no gradient, since the integrand may well have no derivative at rest.
    return [jnp.where((durations != 0)[None, None], x, jax.lax.stop_gradient(x)) for x in states]


@cache
def _basis(points: int, size: int, derivative: int, dtype: np.dtype) -> np.ndarray:
    """Return the matrix from the result of `_scaled` to a derivative at the Gauss nodes."""
    powers = np.arange(max(size - derivative, 1))
    factors = [perm(k + derivative, derivative) * (derivative < size) for k in powers]
    return (gauss_rule(points)[0][:, None] ** powers * factors).astype(dtype)


def _scaled(c: jax.Array, T: jax.Array, derivative: int) -> jax.Array:
    """Return the coefficients (K, D, L) that a derivative keeps, the k-th of them times T^k."""
    kept = c[min(derivative, len(c) - 1) :]
    return stored(kept * power_rows(T, range(len(c)))[: len(kept), None])


@dataclass(frozen=True)
class _GaussRule:
    """Gauss's rule with some number of ``points``, as `each_piece` takes it."""

    points: int

    def __call__(self, c: jax.Array, T: jax.Array, function: Closure) -> jax.Array:
        states = [
            stored(constant_product(_basis(self.points, len(c), k, c.dtype), _scaled(c, T, k)))
            if function.reads(k)
            else jnp.zeros_like(c, shape=(self.points, *c.shape[1:]))
            for k in range(3)
        ]
        values = jax.vmap(partial(jax.vmap(lambda f, *state: f(*state), -1), function))(*states)
        return T * stored(constant_product(gauss_rule(self.points)[1].astype(T.dtype), values))
