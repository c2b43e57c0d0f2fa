"""The integrals over each piece of its energy and of its speed.

Throughout, ``coefficients`` (..., M, K, D) and ``durations`` (..., M) are those of a `Trajectory`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.jit_cache import cached_jit
from dptraj._curve.piece import evaluate
from dptraj._curve.polynomial import gauss_rule
from dptraj._masking import if_finite
from dptraj._types import EitherArray

# For arc length, these are the intervals in a piece, the Gauss nodes on each side of an interval's
# least speed, and the bisection steps that find it.
_INTERVALS, _NODES, _BISECTIONS = 16, 8, 24


def safe_norm(vectors: jax.Array) -> jax.Array:
    """Return the norms of vectors (..., D), with a zero gradient (not NaN) at zero."""
    return safe_root(jnp.sum(vectors**2, axis=-1))


def safe_root(squared: jax.Array) -> jax.Array:
    """Return the square root, with a zero gradient (not NaN) at zero."""
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


def length(vectors: EitherArray) -> EitherArray:
    """Return the norms of vectors (..., D), in NumPy or JAX, with 1e-60 added to each square.

    In float64 the result is therefore never zero, and can be divided by.
    """
    return ((vectors**2).sum(-1) + 1e-60) ** 0.5


@cached_jit("order")
def piece_energies(coefficients: jax.Array, durations: jax.Array, order: int) -> jax.Array:
    """Return the integral of |p^(order)|^2 over each piece, with the shape of ``durations``.

    The Gauss rule is exact here. It sums only squares, so nothing cancels.
    """
    total = jnp.zeros_like(durations)
    for node, weight in zip(*gauss_rule(max(coefficients.shape[-2] - order, 1)), strict=True):
        value = evaluate(coefficients, float(node) * durations, order)
        total += float(weight) * jnp.sum(value**2, axis=-1)
    return total * durations


@cached_jit("order")
def energy(coefficients: jax.Array, durations: jax.Array, order: int) -> jax.Array:
    """Return the integral of |p^(order)|^2 over all the pieces of one trajectory."""
    return if_finite(lambda c, T: piece_energies(c, T, order).sum(), coefficients, durations)


@cached_jit()
def arc_length(coefficients: jax.Array, durations: jax.Array) -> jax.Array:
    """Return the integral of the speed over all the pieces of one trajectory."""
    return if_finite(_piece_lengths, coefficients, durations).sum()


def _piece_lengths(coefficients: jax.Array, durations: jax.Array) -> jax.Array:
    """Return the arc length (..., M) of each piece, as the integral of its speed.

    Each piece is divided into equal intervals. Each of those is split at its least speed, because
    the speed has a kink where the motion reverses.
    """
    nodes, weights = (jnp.asarray(x, durations.dtype) for x in gauss_rule(_NODES))

    def bisect(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = (low + high) / 2
        velocity, acceleration = (evaluate(coefficients, middle, k) for k in (1, 2))
        slowing = jnp.sum(velocity * acceleration, axis=-1) < 0
        return jnp.where(slowing, middle, low), jnp.where(slowing, high, middle)

    def integral(low: jax.Array, high: jax.Array) -> jax.Array:
        def term(node: jax.Array, weight: jax.Array) -> jax.Array:
            return weight * safe_norm(evaluate(coefficients, low + node * (high - low), 1))

        return (high - low) * jax.vmap(term)(nodes, weights).sum(axis=0)

    def add_interval(total: jax.Array, edges: jax.Array) -> tuple[jax.Array, None]:
        low, high = edges[0] * durations, edges[1] * durations
        cut = jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, bisect, (low, high))[0])
        return total + integral(low, cut) + integral(cut, high), None

    edges = jnp.asarray(
        (np.arange(_INTERVALS)[:, None] + np.arange(2)) / _INTERVALS, durations.dtype
    )
    return jax.lax.scan(add_interval, jnp.zeros_like(durations), edges)[0]
