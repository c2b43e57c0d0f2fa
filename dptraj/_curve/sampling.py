"""These functions evaluate and slice one piecewise polynomial, finding the piece for each time."""

from functools import partial, reduce
from math import perm
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from dptraj import _validate as validate
from dptraj._backend.codegen import pick_clamped
from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.lookup import lookup, scaled
from dptraj._curve import piece
from dptraj._masking import nan_safe, nan_unless_zero, without_nan

_COUNTED_PIECES = 32


@cached_jit()
def knot_times(durations: jax.Array) -> jax.Array:
    """Return the knot times (..., M + 1), starting at zero, of durations (..., M)."""
    ends = jnp.cumsum(durations, axis=-1)
    return jnp.concatenate([jnp.zeros_like(ends[..., :1]), ends], axis=-1)


@cached_jit()
def total_time(durations: jax.Array) -> jax.Array:
    """Return the last knot time of durations (..., M)."""
    return knot_times(durations)[..., -1]


def nearest_true(flags: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each index, find the nearest true flag at or before it, and at or after it.

    Returns:
        Two arrays of indices. Where there is no such flag, the index is far out of range: negative
        in the first array, and past the end in the second.
    """
    size = len(flags)
    index = jnp.arange(size, dtype="int32")
    before = jax.lax.cummax(jnp.where(flags, index, -2 * size))
    return before, jax.lax.cummin(jnp.where(flags, index, 3 * size), reverse=True)


def sample_pieces(durations: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """Return the piece index and local time of ``count`` evenly spaced samples in each piece.

    One more sample lies at the end of the last piece, so for ``durations`` (M,) both results have
    shape (count * M + 1,). A local time is in seconds since the piece began.
    """
    index = jnp.arange(count * len(durations) + 1, dtype="int32")
    pieces = jnp.minimum(index // count, len(durations) - 1)
    return pieces, durations[pieces] * (index - count * pieces).astype(durations.dtype) / count


def find_pieces(times: jax.Array, t: jax.Array) -> jax.Array:
    """Return the index of the last piece that starts at or before each ``t``, or else zero.

    ``times`` holds the M + 1 knot times. A few are just counted, which vectorises across the
    samples. More are bisected with one array, three times as fast as `jnp.searchsorted` on a CPU.
    """
    times, t = jax.lax.stop_gradient((times, t))
    halves, count, first = [], len(times) - 1, jnp.zeros_like(t + times[0], "int32")
    if count <= _COUNTED_PIECES:
        return sum(((times[k] <= t).astype("int32") for k in range(1, count)), first)
    while count > 1:
        halves.append(count // 2)
        count -= count // 2

    def step(index: jax.Array, half: jax.Array) -> tuple[jax.Array, None]:
        return index + half * (pick_clamped(times, index + half) <= t).astype(half.dtype), None

    return jax.lax.scan(step, first, jnp.array(halves, "int32"))[0]


class _Powers(NamedTuple):
    """This `Basis` for `lookup` evaluates one derivative of a polynomial in monomial form."""

    derivative: int

    def combine(self, rows: jax.Array, x: jax.Array) -> jax.Array:
        return piece.evaluate(rows, x, self.derivative)

    def weights(self, which: np.ndarray, x: jax.Array) -> jax.Array:
        factors = np.array([perm(k, self.derivative) for k in which], x.dtype)
        return factors * piece.raised(x, np.maximum(which - self.derivative, 0))

    def simplified(self, table: jax.Array) -> tuple[jax.Array, "_Powers"]:
        if not self.derivative:
            return table, self
        return piece.differentiate(table, self.derivative) + 0 * table[:, :1], _Powers(0)

    def slope(self) -> "_Powers":
        return _Powers(self.derivative + 1)


@cached_jit("derivative")
def evaluate_pieces(
    coefficients: jax.Array, index: jax.Array, time: jax.Array, derivative: int
) -> jax.Array:
    """Evaluate a derivative of chosen pieces at local times, giving shape (*time.shape, D).

    Args:
        coefficients: (M, K, D), those of all the pieces.
        index: the piece of each sample, with the shape of ``time``.
        time: seconds since that piece began. The result has its float type.
        derivative: the order of the derivative; zero for the position.
    """
    return _lookup(derivative, coefficients.astype(time.dtype), index, time)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lookup(derivative: int, coefficients: jax.Array, index: jax.Array, time: jax.Array) -> Any:
    return lookup(coefficients, index, time, _Powers(derivative))


@partial(_lookup.defjvp, symbolic_zeros=True)
def _lookup_jvp(derivative: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """Do as `nan_safe`, but so that a slope is shared with any sample of the next derivative."""
    (by_table, _, by_time), value, terms = tangents, _lookup(derivative, *primals), []
    if type(by_table) is not SymbolicZero:
        terms.append(lookup(by_table, primals[1], without_nan(primals[2]), _Powers(derivative)))
    if type(by_time) is not SymbolicZero:
        terms.append(scaled(without_nan(_lookup(derivative + 1, *primals)), by_time))
    return value, nan_unless_zero(~jnp.isnan(value), reduce(jnp.add, terms))


@cached_jit("derivative", "periodic")
def evaluate_times(
    coefficients: jax.Array, durations: jax.Array, t: Any, derivative: int, periodic: bool
) -> jax.Array:
    """Evaluate a derivative of one trajectory at the times ``t``, giving shape (*t.shape, D).

    The trajectory has ``coefficients`` (M, K, D) and ``durations`` (M,). Times wrap round if
    ``periodic``, and are otherwise clamped to the trajectory.
    """
    t, durations = (jnp.asarray(x, validate.float_dtype(coefficients)) for x in (t, durations))
    times = knot_times(durations)
    if periodic:
        t = nan_safe(jnp.mod, jnp.where(jnp.isinf(t), 0, t), times[-1])
    # This uses `where`, since `clip` would halve the gradient at the two ends.
    t = jnp.where(t < 0, 0, t)
    index = find_pieces(times, t)
    start = lookup(times[:-1, None, None], index, jnp.zeros_like(t), _Powers(0))[..., 0]
    local = jnp.where(t > times[-1], durations[-1], t - start)
    return evaluate_pieces(coefficients, index, local, derivative)


@cached_jit("size")
def cut(
    coefficients: jax.Array,
    durations: jax.Array,
    start: jax.Array,
    end: jax.Array,
    count: int,
    size: int,
) -> tuple[jax.Array, jax.Array]:
    """Return the coefficients and durations of the part of a trajectory between two times.

    Args:
        coefficients, durations: the trajectory's, of shapes (M, K, D) and (M,).
        start, end: in seconds, within the trajectory's duration.
        count: how many pieces the part is to have. If it spans fewer, its last piece is subdivided.
        size: how many rows the results have. Only the first ``count`` belong to the part.
    """
    times = knot_times(durations)
    first = find_pieces(times, start)
    last = jnp.maximum(jnp.sum(times[1:-1] < end, dtype=first.dtype), first)
    slot = first + jnp.arange(size, dtype=first.dtype)
    index = jnp.minimum(slot, last)
    begin = jnp.where(index == first, start - times[first], 0)
    span = jnp.where(index == last, end - times[last], durations[index]) - begin
    span = span / jnp.where(index == last, count - last + first, 1).astype(span.dtype)
    return piece.shift(coefficients[index], begin + span * (slot - index).astype(span.dtype)), span
