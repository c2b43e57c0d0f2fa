"""The first guess: each leg flown straight from rest to rest, so that every constraint holds.

A leg of several pieces speeds up in the first, cruises, and slows down in the last.

With a moving start or end there is no such safe guess, and two ways out that no small change joins:
fly on along the route, or brake first and then come back to it. Each gets a guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj import _polynomial as polynomial
from dptraj._plan import bounds, terms
from dptraj._plan.route import Route, Task

# The share of each limit that the guess uses.
_CAUTION = 0.7
# `Problem.shortest`, as a share of the time that the piece would take at top speed.
_SHORTEST = 0.05
# A leg of no length still needs a time, so each is timed as if longer by this share of the mean.
_LENGTHEN = 0.05
# A moving start is guessed to stop in this share of the time that would be safe.
_BRAKE = 0.5


class Guess(NamedTuple):
    """For each piece: its start and end (2, pieces, D), the velocities there, and its timing."""

    positions: jax.Array
    velocities: jax.Array
    durations: jax.Array
    shortest: jax.Array


def _peaks(order: int, distance: float, end_speed: float) -> np.ndarray:
    """(4, 1): the top speed, acceleration and jerk of a unit piece from rest, then its energy."""
    ends = np.zeros(2 * order)
    ends[order : order + 2] = distance, end_speed
    peaks = [abs(terms.control_basis(order, k) @ ends).max() for k in (1, 2, 3)]
    return np.array([*peaks, ends @ polynomial.energy_matrix(order) @ ends])[:, None]


def _times(order: int, task: Task, changes: jax.Array, peaks: jax.Array, of: int = 0) -> jax.Array:
    """The cheapest time within the limits for each of the changes in derivative ``of``.

    ``peaks`` are those of a unit change in unit time.
    """
    needs = peaks[:3] * bounds.demands(task.limits, changes) / _CAUTION
    balance = (2 * (order - of) - 1) * peaks[3] * (changes**2).sum(1) / task.time_weight
    roots = 1 / np.array([1 - of, 2 - of, 3 - of, 2 * (order - of)])[of:, None]
    return ((jnp.concatenate([needs[of:], balance[None]]) + 1e-60) ** roots).max(0)


def _straight(
    order: int, task: Task, ends: jax.Array, place: jax.Array, shares: jax.Array, real: jax.Array
) -> Guess:
    """Piece ``place`` of ``shares``, on the leg between ``ends`` (2, pieces, D)."""
    hop, ramp = _peaks(order, 1, 0), _peaks(order, 0.5, 1)
    legs = ends[1] - ends[0]
    weights = jnp.where(real, 1 / shares, 0)
    length = (jnp.sqrt((legs**2).sum(1) + 1e-30) * weights).sum() + 1e-6
    extra = _LENGTHEN * length / weights.sum()
    padded = jnp.where(legs < 0, -1, 1) * jnp.sqrt(legs**2 + extra**2)
    part = jnp.sqrt((padded**2).sum(1)) / length

    # A leg that the speed limit makes slow needs only a small share of its time for each ramp.
    cruise = bounds.demands(task.limits, padded)[0] / _CAUTION
    brisk = _times(order, task, padded, jnp.asarray(hop * (np.arange(4) > 0)[:, None]))
    share = jnp.clip(0.3 * (brisk / (cruise + 1e-9 * brisk)) ** 1.5, 0.01, 1 / shares)
    top = 1 / (1 - jnp.minimum(share, 0.5))
    ramps = jnp.stack([top, top / share, top / share**2, 2 * top**2 / share ** (2 * order - 3)])
    times = _times(order, task, padded, jnp.where(shares[None] > 1, ramp * ramps, hop))

    knots = jnp.stack([place, place + 1])
    inside = (knots > 0) & (knots < shares[None])
    clock = share[None] + (knots - 1) * ((1 - 2 * share) / jnp.maximum(shares - 2, 1))[None]
    between = ends[:1] + (top[None] * (clock - share[None] / 2))[..., None] * legs[None]
    clock = jnp.where(inside, clock, knots > 0)
    durations = times * (clock[1] - clock[0])
    # The top speed is that of one hop as long as the whole route.
    whole = _times(order, task, padded / part[:, None], jnp.asarray(hop)) * _CAUTION / hop[0, 0]
    return Guess(
        jnp.where(inside[..., None], between, ends),
        jnp.where(inside, (top / times)[None], 0)[..., None] * legs[None],
        durations,
        _SHORTEST * jnp.minimum(whole * part / shares, durations),
    )


def first_guesses(order: int, route: Route, task: Task, moving: bool) -> list[Guess]:
    """Guesses at every knot but the first and the last, in the order in which to try them."""
    leg, place, shares, count = route.layout
    index = jnp.arange(len(leg))
    live, ends = index < count, route.points[jnp.stack([leg, leg + 1])]
    guesses = [_straight(order, task, ends, place, shares.astype(float), live)]
    if moving:
        speeds = jnp.stack([task.start_derivatives[0], -task.end_derivatives[0]])
        times = _BRAKE * _times(order, task, speeds, jnp.asarray(_peaks(order, 0.5, 1)), of=1)
        spare = (speeds != 0).any(1)[:, None] & (shares > 2)[None]
        turns = spare & jnp.stack([leg == 0, leg == leg[-1]])
        stops = ends + jnp.where(turns[..., None], (speeds * times[:, None] / 2)[:, None], 0)
        first, last = turns & jnp.stack([index == 0, index >= count - 1])
        outer, rest = first | last, shares - turns.sum(0)
        place = jnp.clip(place - turns[0], 0, rest - 1)
        inner = _straight(order, task, stops, place, rest.astype(float), live & ~outer)
        ramps = jnp.where(
            first[None, :, None], jnp.stack([ends[0], stops[0]]), jnp.stack([stops[1], ends[1]])
        )
        ramp_times = jnp.maximum(jnp.where(first, times[0], times[1]), inner.durations / 10)
        brake = inner._replace(
            positions=jnp.where(outer[None, :, None], ramps, inner.positions),
            velocities=jnp.where(outer[None, :, None], 0, inner.velocities),
            durations=jnp.where(outer, ramp_times, inner.durations),
        )
        guesses.append(brake)
    if task.total_time is None:
        return guesses
    stretches = [task.total_time / jnp.where(live, g.durations, 0).sum() for g in guesses]
    return [
        Guess(g.positions, g.velocities / stretch, g.durations * stretch, g.shortest * stretch)
        for g, stretch in zip(guesses, stretches, strict=True)
    ]
