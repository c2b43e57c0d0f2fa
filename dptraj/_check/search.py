"""The greatest value of a function along a piecewise polynomial, by branch and bound.

A stretch of a piece lies in the hull of its Bernstein control points, which gives an upper bound.
A stretch whose bound exceeds the best value yet attained is halved; any other is passed over. The
walk runs from left to right and needs no stack, since a stretch's start tells its length.
"""

from collections.abc import Callable
from functools import partial
from math import comb
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dptraj._backend.loops import take
from dptraj._curve.piece import raised
from dptraj._curve.polynomial import bernstein_matrix
from dptraj._sweep.entries import pack, unpack

# After this many stretches of one piece, bounds count as values: too high, but never too low.
PATIENCE = 4096
NOISE = 8  # The rounding error of a bound, in units in the last place.


class Finding(NamedTuple):
    """What a probe learns of one stretch."""

    value: jax.Array  # Attained at one of its ends.
    end: jax.Array  # Which end: 0 or 1.
    bound: jax.Array  # Exceeded nowhere.
    noise: jax.Array  # The rounding error of the bound.
    memo: jax.Array  # A float for the next probe.


class Summit(NamedTuple):
    value: jax.Array
    piece: jax.Array
    fraction: jax.Array  # Of the piece's duration.


# (start of the piece (D,), control points relative to it (K, D), best value, memo) -> Finding
Probe = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], Finding]


def _control_points(curve: jax.Array, start: jax.Array, length: jax.Array) -> jax.Array:
    """Those of a stretch of the curve (K, D) on [0, 1], less the curve's constant term."""
    size = len(curve)
    k = np.arange(size)
    binomials = np.array([[comb(j, i) * (j > 0) for j in k] for i in k], curve.dtype)
    shift = binomials * raised(start, np.maximum(k[None] - k[:, None], 0))
    taylor = jnp.sum(shift[..., None] * curve[None], axis=1) * raised(length, k[:, None])
    return jnp.sum(bernstein_matrix(size).astype(curve.dtype)[..., None] * taylor[None], axis=1)


def climb(
    curves: jax.Array,
    count: jax.Array,
    probe: Probe,
    floor: Summit,
    enough: jax.Array,
    bounds: jax.Array | None = None,
    patience: int = PATIENCE,
) -> Summit:
    """Search the first ``count`` of the curves (M, K, D), each on [0, 1]. NaN beats any value.

    Only what beats the ``floor`` is looked for, and only until a value is over ``enough``. A piece
    with a known bound is not entered unless that beats the best value.
    """
    dtype = curves.dtype
    digits = jnp.finfo(dtype).nmant
    whole = np.int64 if digits > 31 else np.int32
    zero = jnp.zeros_like(curves, shape=())
    end = count.astype(dtype)

    def skip(piece: jax.Array, best: jax.Array) -> jax.Array:
        if bounds is None:
            return piece
        return jax.lax.while_loop(
            lambda x: (x < end) & (take(bounds, x.astype(np.int32)) <= best), lambda x: x + 1, piece
        )

    floor = Summit(*(zero + x.astype(dtype) for x in floor))
    first = (skip(zero, floor.value), zero, zero + 1, zero, zero, floor)

    def step(state: jax.Array) -> jax.Array:
        piece, start, length, steps, memo, best = unpack(state, first)
        curve = take(curves, piece.astype(np.int32))
        found = probe(curve[0], _control_points(curve, start, length), best.value, memo)
        settled = found.bound <= jnp.maximum(best.value, found.value) + found.noise
        spent = (steps >= patience) | ~jnp.isfinite(found.bound)
        value = jnp.where(spent & ~settled, found.bound, found.value)
        better = ~(value <= best.value) & ~jnp.isnan(best.value)
        here = (value, piece, start + found.end * length)
        best = [jnp.where(better, new, old) for new, old in zip(here, best, strict=True)]

        # The next stretch is as long as the lowest binary digit of its start.
        ticks = ((start + length) * 2.0**digits).astype(whole)
        onward = (ticks & -ticks).astype(dtype) * 2.0**-digits
        passed = settled | spent | (length <= 2.0**-digits)  # The last is one instant.
        finished = passed & (start + length == 1)
        following = skip(
            jnp.where(finished, piece + 1, piece), jnp.where(finished, best[0], np.nan)
        )
        return pack(
            (
                following,
                jnp.where(finished, 0, jnp.where(passed, start + length, start)),
                jnp.where(passed, onward, length / 2),
                jnp.where(finished, 0, steps + 1),
                found.memo,
                best,
            )
        )

    def unfinished(state: jax.Array) -> jax.Array:
        return (state[0] < end) & (unpack(state, first)[-1].value <= enough)

    last = jax.lax.while_loop(unfinished, step, pack(first))
    value, piece, fraction = unpack(last, first)[-1]
    return Summit(value, piece.astype(np.int32), fraction)


# (fraction of a piece, what else it depends on) -> a value
Along = Callable[[jax.Array, Any], jax.Array]


def slope(function: Along, fraction: jax.Array, inputs: PyTree) -> tuple[jax.Array, jax.Array]:
    """A function, and its derivative by the fraction."""
    return jax.jvp(lambda x: function(x, inputs), (fraction,), (jnp.ones_like(fraction),))


def near(value: jax.Array, rate: jax.Array) -> jax.Array:
    """Whether what has this value and rate vanishes within the search's error of the place."""
    return abs(value) < float(jnp.finfo(value.dtype).eps) ** (1 / 3) * abs(rate)


def moving(found: Summit, value: Along, condition: Along, inputs: PyTree) -> Summit:
    """Give a summit its gradients by ``inputs``, on which the search saw none.

    Its place moves so that ``condition`` stays zero. Where that is not zero, the summit is held by
    the end of a piece, and stays there.
    """
    fraction = _root(condition, found.fraction, inputs)
    return Summit(_as(found.value, value(fraction, inputs)), found.piece, fraction)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(condition: Along, fraction: jax.Array, inputs: PyTree) -> jax.Array:
    return fraction


@_root.defjvp
def _root_jvp(condition: Along, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    fraction, inputs = _root(condition, *primals), primals[1]
    residual, rate = slope(condition, fraction, inputs)
    change = jax.jvp(partial(condition, fraction), (inputs,), (tangents[1],))[1]
    free = near(residual, rate)
    return fraction, change * jnp.where(free, -1 / jnp.where(free, rate, 1), 0)


@jax.custom_jvp
def _as(value: jax.Array, live: jax.Array) -> jax.Array:
    """The first, with the derivatives of the second. That is not computed unless they are."""
    return value


_as.defjvp(lambda primals, tangents: (_as(*primals), tangents[1]))
