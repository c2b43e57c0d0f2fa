"""These functions find jumps between pieces: one that is large, or small ones that add up.

A small jump is put down to rounding. But a series of them can move the vehicle faster than a limit
allows, while every piece keeps that limit. So small jumps are summed, and the sum decays at a rate
equal to the slack in the limits. While the sum stays within the tolerance, a curve with no jumps
stays that close to the trajectory.
"""

from math import perm

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.codegen import short_sum
from dptraj._backend.tiles import at_lanes, stored
from dptraj._check.search import NOISE, Extremum
from dptraj._curve.integrals import safe_root
from dptraj._curve.piece import differentiate, evaluate
from dptraj._curve.sampling import evaluate_pieces
from dptraj._limits.table import Row
from dptraj._masking import without_nan

# A flight at its limit has no slack, but still has rounding errors. So the sum of jumps decays by a
# further tolerance each second, or by this fraction of the limit if that is less.
_EXTRA_SLACK = 0.01


def decay_rates(
    limited: list[tuple[Row, jax.Array, jax.Array]], tolerance: jax.Array
) -> list[jax.Array]:
    """Return the rate at which the sum of jumps decays, for each derivative below a limited one.

    Args:
        limited: for each limited quantity, its row, its limit, and an upper bound on it.
        tolerance: the largest jump that is put down to rounding.
    """
    rates: dict[int, jax.Array] = {}
    for row, limit, highest in limited:
        # A rate of turn is no derivative of the acceleration, so its slack absorbs no jumps.
        slack = jnp.maximum(limit - highest, 0) if row.kind.span == 1 else 0
        slack += jnp.minimum(tolerance, _EXTRA_SLACK * limit)
        for order in range(limited_orders(row)):
            rate = slack if order == row.derivative - 1 else tolerance
            rates[order] = jnp.minimum(rates.get(order, rate), rate)
    return [rates[order] for order in sorted(rates)]


def limited_orders(row: Row) -> int:
    """Return how many derivatives, from the value on, a limit requires to be continuous."""
    return row.derivative * (row.kind.sign > 0)


def gaps(
    coefficients: jax.Array,
    durations: jax.Array,
    orders: int,
    count: jax.Array,
    periodic: bool,
    period: float | None,
) -> jax.Array:
    """Return the jump (M, orders, D, L) in each derivative at the start of each piece.

    Args:
        coefficients, durations: those of L trajectories, of shapes (M, K, D, L) and (M, L).
        orders: how many derivatives to measure, beginning with the value itself.
        count: (L,), how many pieces are not padding. The rest have no jumps.
        periodic: whether the first piece follows the last. If not, it has no jump.
        period: if given, jumps in the value are taken modulo this, as for an angle.
    """
    size, T = coefficients.shape[1], durations[:, None, None]

    def term(power: int) -> jax.Array:
        """Return each derivative's coefficient (M, orders, D, L) of one power of the time."""
        factors = np.array([perm(power + k, k) for k in range(orders)], coefficients.dtype)
        rows = coefficients[:, power : power + orders]
        rows = jnp.pad(rows, ((0, 0), (0, orders - rows.shape[1]), (0, 0), (0, 0)))
        return rows * factors[None, :, None, None]

    def before(values: jax.Array) -> jax.Array:
        return jnp.concatenate(
            [at_lanes(values, count - 1)[None] if periodic else values[:1], values[:-1]]
        )

    start, change = term(0) + 0 * T, 0 * term(0)  # A duration of NaN gives a jump of NaN.
    for power in range(size - 1, 0, -1):
        change = (change + term(power)) * T
    jumps = start - before(start) - before(change)
    if period is not None:
        turns = jnp.where(
            (np.arange(orders) == 0)[None, :, None, None], jnp.round(jumps / period), 0
        )
        jumps -= period * turns
    index = jnp.arange(len(durations), dtype=count.dtype)[:, None]
    joined = (index < count[None]) & ((index > 0) | periodic)
    return jnp.where(joined[:, None, None], jumps, 0)


def sizes(jumps: jax.Array) -> jax.Array:
    """Return the norms (orders, L) of one piece's jumps (orders, D, L)."""
    return safe_root(short_sum(jumps * jumps, 1))


def sizes_at(
    pieces: jax.Array,
    coefficients: jax.Array,
    durations: jax.Array,
    count: jax.Array,
    period: float | None,
) -> jax.Array:
    """Return the jump in each derivative k at the start of ``pieces[k]``, for its gradient.

    A jump that is only rounding has none. The other arguments are one trajectory's, as in `gaps`.
    """
    earlier, orders = (
        jnp.where(pieces > 0, pieces, count) - 1,
        np.arange(len(pieces), dtype=np.int32),
    )
    before, after = without_nan(coefficients[jnp.stack([earlier, pieces])])
    ending = jnp.stack([_padded(differentiate(x, k), len(x)) for k, x in enumerate(before)])
    starts = jnp.stack([differentiate(x, k)[0] for k, x in enumerate(after)])
    T = without_nan(durations[earlier])
    jumps = starts - evaluate_pieces(ending, jnp.asarray(orders), T, 0)
    if period is not None:
        jumps -= period * jnp.where((orders == 0)[:, None], jnp.round(jumps / period), 0)
    found, terms = sizes(jumps), sizes(evaluate(abs(ending), T))
    return found * (found > NOISE * jnp.finfo(T.dtype).eps * terms).astype(T.dtype)


def _padded(coefficients: jax.Array, size: int) -> jax.Array:
    return jnp.pad(coefficients, ((0, size - len(coefficients)), (0, 0)))


def worst(
    jumps: jax.Array, durations: jax.Array, decay_rates: list[jax.Array], tolerance: jax.Array
) -> Extremum:
    """Return the largest jump in each derivative, and the piece that begins there.

    Args:
        jumps: (M, orders, D, L), the result of `gaps`.
        durations: (M, L), those of the pieces.
        decay_rates: the result of `decay_rates`. Other derivatives have no running sum.
        tolerance: (L,), the largest jump that is put down to rounding. A running sum of such jumps
            counts as a jump where it exceeds this.

    Returns:
        An `Extremum` whose fields have shape (orders, L).
    """
    zeros, tolerance = jnp.zeros_like(jumps[0, :, 0]), tolerance[None]
    rates = jnp.stack([*decay_rates, *[zeros[0] + np.inf] * (len(zeros) - len(decay_rates))])

    def step(carry: tuple, piece: tuple) -> tuple[tuple, None]:
        (total, largest, place), (index, jump, duration) = carry, piece
        size = stored(sizes(jump))
        total = total + jnp.where(((size <= tolerance) & (rates < np.inf))[:, None], jump, 0)
        drift, allowance = stored(sizes(total)), duration[None] * rates
        size = jnp.where(drift > jnp.maximum(size, tolerance), drift, size)
        worse = ~(size <= largest) & ~jnp.isnan(largest)
        total *= jnp.where(drift > allowance, 1 - allowance / drift, 0)[:, None]
        return (total, jnp.where(worse, size, largest), jnp.where(worse, index, place)), None

    pieces = jnp.arange(len(jumps), dtype=np.int32), jumps, durations
    start = jnp.zeros_like(jumps[0]), zeros, zeros.astype(np.int32)
    _, largest, place = jax.lax.scan(step, start, pieces)[0]
    return Extremum(largest, place, zeros)
