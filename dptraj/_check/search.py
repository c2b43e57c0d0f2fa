"""Branch and bound finds the greatest value of a function along a piecewise polynomial.

An interval of a piece lies in the convex hull of its Bernstein control points, which gives an upper
bound. An interval whose bound exceeds the best value yet attained is halved; any other is pruned.
The search runs from left to right and needs no stack, since the start of the next interval
determines its length.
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
from dptraj._masking import with_derivatives_of
from dptraj._sweep.entries import pack, unpack

# After this many intervals of one piece, an upper bound is accepted as if it were attained. The
# maximum found may then be too high, but is never too low.
MAX_INTERVALS = 4096
NOISE = 8  # This is the rounding error of a bound, in units in the last place.


class IntervalBounds(NamedTuple):
    """These bounds bracket the maximum of a function over one interval.

    Attributes:
        value: a value that is attained at one of the interval's ends.
        end: which end that is, 0 or 1.
        bound: a value that is exceeded nowhere in the interval.
        noise: the rounding error of the bound.
        memo: a float that is passed to the next call of the `Probe`.
    """

    value: jax.Array
    end: jax.Array
    bound: jax.Array
    noise: jax.Array
    memo: jax.Array


class Extremum(NamedTuple):
    """An extremum has a value, a piece, and a place as a fraction of that piece's duration."""

    value: jax.Array
    piece: jax.Array
    fraction: jax.Array


# A probe bounds the function on one interval. It takes the start of the piece (D,), the interval's
# control points (K, D) relative to that, the best value so far, and the last `IntervalBounds.memo`.
Probe = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], IntervalBounds]


def _control_points(curve: jax.Array, start: jax.Array, length: jax.Array) -> jax.Array:
    """Return the control points of an interval of a curve (K, D), less its constant term."""
    size = len(curve)
    k = np.arange(size)
    binomials = np.array([[comb(j, i) * (j > 0) for j in k] for i in k], curve.dtype)
    shift = binomials * raised(start, np.maximum(k[None] - k[:, None], 0))
    taylor = jnp.sum(shift[..., None] * curve[None], axis=1) * raised(length, k[:, None])
    return jnp.sum(bernstein_matrix(size).astype(curve.dtype)[..., None] * taylor[None], axis=1)


def branch_and_bound(
    curve: Callable[[jax.Array], jax.Array],
    count: jax.Array,
    probe: Probe,
    incumbent: Extremum,
    stop_above: jax.Array,
    bounds: jax.Array | None = None,
    max_intervals: int = MAX_INTERVALS,
) -> Extremum:
    """Maximise a function along a piecewise polynomial. NaN counts as greater than any value.

    Args:
        curve: maps a piece's index to its coefficients (K, D) on [0, 1].
        count: how many of the pieces to search.
        probe: bounds the function on one interval.
        incumbent: the best value known so far, with its place. Only greater values are sought.
        stop_above: the search stops once a value exceeds this.
        bounds: an upper bound (M,) on each piece, to skip those that cannot exceed the best value.
            None skips no piece.
        max_intervals: how many intervals of one piece to search before accepting upper bounds.

    Returns:
        The greatest value found and its place, or ``incumbent`` if nothing exceeds that.
    """
    dtype, zero = stop_above.dtype, jnp.zeros_like(curve(jnp.zeros_like(count)), shape=())
    digits = jnp.finfo(dtype).nmant
    integer = np.int64 if digits > 31 else np.int32

    def skip(piece: jax.Array, best: jax.Array) -> jax.Array:
        if bounds is None:
            return piece
        return jax.lax.while_loop(
            lambda x: (x < count) & (take(bounds, x) <= best), lambda x: x + 1, piece
        )

    def search_piece(state: tuple) -> tuple:
        piece, memo, best = state
        coefficients, first = curve(piece), (zero, zero + 1, zero, memo, best)

        def step(state: jax.Array) -> jax.Array:
            start, length, steps, memo, best = unpack(state, first)
            found = probe(
                coefficients[0], _control_points(coefficients, start, length), best.value, memo
            )
            pruned = found.bound <= jnp.maximum(best.value, found.value) + found.noise
            exhausted = (steps >= max_intervals) | ~jnp.isfinite(found.bound)
            value = jnp.where(exhausted & ~pruned, found.bound, found.value)
            better = ~(value <= best.value) & ~jnp.isnan(best.value)
            here = (value, piece.astype(dtype), start + found.end * length)
            best = [jnp.where(better, new, old) for new, old in zip(here, best, strict=True)]

            # The next interval is as long as the lowest binary digit of its start.
            ticks = ((start + length) * 2.0**digits).astype(integer)
            next_length = (ticks & -ticks).astype(dtype) * 2.0**-digits
            # An interval as short as the float spacing is a single instant, and cannot be halved.
            advance = pruned | exhausted | (length <= 2.0**-digits)
            interval = (
                jnp.where(advance, start + length, start),
                jnp.where(advance, next_length, length / 2),
            )
            return pack((interval, steps + 1, found.memo, best))

        def unfinished(state: jax.Array) -> jax.Array:
            return (state[0] < 1) & (unpack(state, first)[-1].value <= stop_above)

        *_, memo, best = unpack(jax.lax.while_loop(unfinished, step, pack(first)), first)
        return skip(piece + 1, best.value), memo, best

    incumbent = Extremum(*(zero + x.astype(dtype) for x in incumbent))
    start = skip(jnp.zeros_like(zero, count.dtype), incumbent.value), zero, incumbent
    best = jax.lax.while_loop(
        lambda x: (x[0] < count) & (x[2].value <= stop_above), search_piece, start
    )[2]
    return best._replace(piece=best.piece.astype(np.int32))


# This is a function of the fraction of a piece's duration, and of a pytree of other inputs.
Along = Callable[[jax.Array, Any], jax.Array]


def slope(function: Along, fraction: jax.Array, inputs: PyTree) -> tuple[jax.Array, jax.Array]:
    """Return ``function(fraction, inputs)`` and its derivative with respect to ``fraction``."""
    return jax.jvp(lambda x: function(x, inputs), (fraction,), (jnp.ones_like(fraction),))


def near(value: jax.Array, rate: jax.Array) -> jax.Array:
    """Return whether a function with this ``value`` and the slope ``rate`` has a root close by.

    Close means within eps^(1/3), which allows for the search's error in the place of an extremum.
    """
    return abs(value) < float(jnp.finfo(value.dtype).eps) ** (1 / 3) * abs(rate)


def differentiable(found: Extremum, value: Along, condition: Along, inputs: PyTree) -> Extremum:
    """Make an extremum differentiable with respect to ``inputs``, which the search treats as fixed.

    Args:
        found: the extremum from the search.
        value: the function of which it is an extremum.
        condition: the optimality condition. By the implicit function theorem, the place moves so
            that this stays zero. Where it is not zero, the place is a piece's end, and is fixed.
        inputs: the second argument of both functions. It must hold no NaN.
    """
    fraction = _root(condition, found.fraction, inputs)
    found = found._replace(value=with_derivatives_of(found.value, value(fraction, inputs)))
    return found._replace(fraction=fraction)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(condition: Along, fraction: jax.Array, inputs: PyTree) -> jax.Array:
    """Return ``fraction``, with the implicit derivative of a root of ``condition`` if it is one."""
    return fraction


@_root.defjvp
def _root_jvp(condition: Along, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    fraction, inputs = _root(condition, *primals), primals[1]
    residual, rate = slope(condition, fraction, inputs)
    change = jax.jvp(partial(condition, fraction), (inputs,), (tangents[1],))[1]
    is_root = near(residual, rate)
    return fraction, change * jnp.where(is_root, -1 / jnp.where(is_root, rate, 1), 0)
