"""The integral over time of a user's function of position, velocity and acceleration.

Under `jax.jit`, a light function is integrated in tiles with one piece in each lane, and its
gradient comes from the same pass. Any other is vectorised over the whole curve, and left to JAX's
own differentiation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from math import perm
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from dptraj import _validate as validate
from dptraj._backend.closures import Closure
from dptraj._backend.codegen import constant_product, short_sum
from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.tiles import in_tiles, stored
from dptraj._backend.tracing import is_staged
from dptraj._curve.polynomial import gauss_rule
from dptraj._sweep.entries import power_rows

# Each lane gets a copy of the numbers that a function closes over, so a light one has this many.
_MOST_PARAMETERS = 64
_MOST_POINTS = 32  # The sums over the nodes are written out.

# The coefficients and durations of some pieces, and the function to integrate over them.
_Pieces = tuple[jax.Array, jax.Array, Closure]


def integrate(
    function: Callable[..., Any], points: int, coefficients: jax.Array, durations: jax.Array
) -> jax.Array:
    """Integrate ``function(position, velocity, acceleration)`` over one trajectory's time.

    The function takes three arrays (D,) and must return a scalar. The Gauss rule has ``points``
    nodes in each piece. ``coefficients`` (M, K, D) and ``durations`` (M,) have no batch axes.
    """
    dtype = validate.float_dtype(coefficients)
    coefficients, durations = (jnp.asarray(x, dtype) for x in (coefficients, durations))
    if is_staged() and points <= _MOST_POINTS:
        state = [jax.ShapeDtypeStruct(coefficients.shape[2:], dtype)] * 3
        result = jax.eval_shape(lambda *x: function(*x), *state)
        if getattr(result, "shape", None) == () and result.dtype == dtype:
            closure = Closure.of(function, *state)
            if closure.is_straight_line and sum(map(np.size, closure.leaves)) <= _MOST_PARAMETERS:
                return _integrals((coefficients, durations, closure), points).sum()
    return vectorised(function, points, coefficients, durations)


def vectorised(
    function: Callable[..., Any], points: int, coefficients: jax.Array, durations: jax.Array
) -> jax.Array:
    """Do as `integrate`, on all the pieces at once. The arrays must have one float type."""
    values = jax.vmap(jax.vmap(function, 1))(*_all_states(coefficients, durations, points))
    if not isinstance(values, jax.Array) or values.ndim != 2:
        shapes = jax.tree.map(lambda x: x.shape[2:], values)
        raise ValueError(f"function must return a scalar; got shape {shapes}")
    values = values.astype(validate.float_dtype(values, durations))
    weights = (
        gauss_rule(points)[1].astype(values.dtype)[:, None] * durations.astype(values.dtype)[None]
    )
    return (weights * jnp.where(weights != 0, values, 0)).sum()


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


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _integrals(pieces: _Pieces, points: int) -> jax.Array:
    """Return the integral (M,) over each piece."""
    return _on_each_piece(pieces, _Rule(points, None))[0]


@partial(_integrals.defjvp, symbolic_zeros=True)
def _integrals_jvp(points: int, primals: tuple[_Pieces], tangents: tuple[_Pieces]) -> Any:
    ((c, T, closure),) = tangents
    varying = tuple(k for k, x in enumerate(closure.leaves) if not isinstance(x, SymbolicZero))
    values, *gradients = _on_each_piece(primals[0], _Rule(points, varying))
    changes = [c, T, *(jnp.asarray(closure.leaves[k])[None] for k in varying)]
    terms = [
        (gradient * change).reshape(len(values), -1).sum(1).astype(values.dtype)
        for gradient, change in zip(gradients, changes, strict=True)
        if not isinstance(change, SymbolicZero)
    ]
    return values, sum(terms, jnp.zeros_like(values))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _on_each_piece(pieces: _Pieces, rule: "_Rule") -> list[jax.Array]:
    """Return the results of a rule, with a first axis of pieces."""

    def one(c: jax.Array, T: jax.Array) -> list[jax.Array]:
        closure = pieces[2].narrowed()
        like = (
            [T] if rule.varying is None else [T, c, T, *(closure.leaves[k] for k in rule.varying)]
        )
        return in_tiles(rule, (c, T, closure), like, hint=None)

    return jax.vmap(one)(*pieces[:2])


@_on_each_piece.defjvp
def _on_each_piece_jvp(rule: "_Rule", primals: tuple[_Pieces], tangents: tuple[_Pieces]) -> Any:
    def as_one_tile(pieces: _Pieces) -> list[jax.Array]:
        c, T, closure = pieces
        closure = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.expand_dims(x, -1), (*np.shape(x), len(T))),
            closure.narrowed(),
        )
        return [jnp.moveaxis(x, -1, 0) for x in rule((jnp.moveaxis(c, 0, -1), T, closure), "")]

    return jax.jvp(as_one_tile, primals, tangents)


@dataclass(frozen=True)
class _Rule:
    """Gauss's rule on a tile of pieces, which returns a list that begins with their integrals.

    Unless ``varying`` is None, it goes on with their gradients by the coefficients, by the
    durations, and by each of the function's parameters whose index is in ``varying``.
    """

    points: int
    varying: tuple[int, ...] | None

    def __call__(self, pieces: _Pieces, _: str) -> list[jax.Array]:
        c, T, closure = pieces
        weights, lasts = gauss_rule(self.points)[1].astype(T.dtype)[:, None], T != 0
        bases = {k: _basis(self.points, len(c), k, c.dtype) for k in range(3) if closure.reads(k)}
        states = {
            k: stored(constant_product(basis, _scaled(c, T, k))) for k, basis in bases.items()
        }

        def values_of(states: dict, parameters: dict) -> jax.Array:
            leaves = [parameters.get(k, x) for k, x in enumerate(closure.leaves)]
            unread = jnp.zeros_like(c, shape=(self.points, *c.shape[1:]))
            at_a_node = jax.vmap(lambda f, *state: f(*state), -1)
            return jax.vmap(partial(at_a_node, replace(closure, leaves=leaves)))(
                *(states.get(k, unread) for k in range(3))
            )

        if self.varying is None:
            return [jnp.where(lasts, T * short_sum(weights * values_of(states, {}), 0), 0)]
        values, pull_back = jax.vjp(values_of, states, {k: closure.leaves[k] for k in self.varying})
        by_states, by_parameters = pull_back(weights * T[None])
        mean = stored(short_sum(weights * values, 0))
        by_c, by_T, powers = jnp.zeros_like(c), mean, power_rows(T, range(len(c)))[:, None]
        for k, basis in bases.items():
            by_scaled = stored(constant_product(basis.T, stored(by_states[k])))
            size = len(by_scaled)
            by_c += jnp.pad(by_scaled * powers[:size], ((len(c) - size, 0), (0, 0), (0, 0)))
            if size > 1:
                rates = np.arange(1, size, dtype=c.dtype)[:, None, None] * powers[: size - 1]
                by_T += short_sum(short_sum(by_scaled[1:] * c[k + 1 :] * rates, 0), 0)
        found = [T * mean, by_c, by_T, *by_parameters.values()]
        return [stored(jnp.where(jnp.broadcast_to(lasts, x.shape), x, 0)) for x in found]
