"""Integrals over each piece: energy and arc length. Coefficients have shape (..., K, D)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._curve.piece import evaluate
from dptraj._curve.polynomial import gauss_rule

_CELLS, _NODES, _BISECTIONS = 16, 8, 24


def safe_norm(vectors: jax.Array) -> jax.Array:
    """The norm along the last axis, with a zero gradient (not NaN) at zero."""
    squared = jnp.sum(vectors**2, axis=-1)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))


@partial(jax.jit, static_argnames="order")
def piece_energies(coefficients: jax.Array, durations: jax.Array, order: int) -> jax.Array:
    """The integral of |p^(order)|^2, by a Gauss rule that is exact and adds only squares."""
    total = jnp.zeros_like(durations)
    for node, weight in zip(*gauss_rule(max(coefficients.shape[-2] - order, 1)), strict=True):
        value = evaluate(coefficients, float(node) * durations, order)
        total += float(weight) * jnp.sum(value**2, axis=-1)
    return total * durations


@jax.jit
def piece_lengths(coefficients: jax.Array, durations: jax.Array) -> jax.Array:
    """The integral of speed. Each cell is cut at its least speed, where a reversal has its kink."""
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

    def add_cell(total: jax.Array, edges: jax.Array) -> tuple[jax.Array, None]:
        low, high = edges[0] * durations, edges[1] * durations
        cut = jax.lax.stop_gradient(jax.lax.fori_loop(0, _BISECTIONS, bisect, (low, high))[0])
        return total + integral(low, cut) + integral(cut, high), None

    edges = jnp.asarray((np.arange(_CELLS)[:, None] + np.arange(2)) / _CELLS, durations.dtype)
    return jax.lax.scan(add_cell, jnp.zeros_like(durations), edges)[0]
