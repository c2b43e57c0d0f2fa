"""The first guess: each leg flown straight from rest to rest, so that every constraint holds.

A leg of several pieces speeds up in the first, cruises, and slows down in the last.

With a moving start or end there is no such safe guess, and two ways out that no small change joins:
fly on along the route, or brake first and then come back to it. Each gets a guess.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._curve import polynomial
from dptraj._limits import Limits, given
from dptraj._plan.newton import terms
from dptraj._plan.newton.layout import Legs
from dptraj._plan.request import Options, Request
from dptraj._types import Array, EitherArray

# The share of each limit that the guess uses.
_CAUTION = 0.7
# `Problem.shortest`, as a share of the time that the piece would take at top speed.
_SHORTEST = 0.05
# A leg of no length still needs a time, so each is timed as if longer by this share of the mean.
_LENGTHEN = 0.05
# A moving start is guessed to stop in this share of the time that would be safe.
_BRAKE = 0.5


class Guess(NamedTuple):
    """For each piece: its start and end, the velocities there, and its timing."""

    positions: Float[Array, "2 M D"]
    velocities: Float[Array, "2 M D"]
    durations: Float[Array, " M"]
    shortest: Float[Array, " M"]


class _Pace(NamedTuple):
    """What sets the time of a move. Peaks are of derivatives 1..order, then the energy."""

    order: int
    limits: Limits
    time_weight: jax.Array

    def peaks(self, distance: float, end_speed: float) -> np.ndarray:
        """(order + 1, 1): those of a piece of unit duration from rest."""
        s, ends = self.order, np.zeros(2 * self.order)
        ends[s : s + 2] = distance, end_speed
        peaks = [abs(terms.control_basis(s, k) @ ends).max() for k in range(1, s + 1)]
        return np.array([*peaks, ends @ polynomial.energy_matrix(s) @ ends])[:, None]

    def demands(self, legs: jax.Array) -> jax.Array:
        """(order, legs): each leg's length over what each derivative is allowed; zero if any."""
        needs, gravity = [jnp.zeros(len(legs))] * self.order, jnp.asarray(self.limits.gravity)
        for name, row in given(self.limits).items():
            demand = row.kind.demand(getattr(self.limits, name), gravity, legs)
            needs[row.derivative - 1] = jnp.maximum(needs[row.derivative - 1], demand)
        return jnp.stack(needs) / _CAUTION

    def times(self, changes: jax.Array, peaks: EitherArray, of: int = 0) -> jax.Array:
        """The cheapest time within the limits for each of the changes in derivative ``of``.

        ``peaks`` are those of a unit change in unit time.
        """
        needs, rank = peaks[:-1] * self.demands(changes), self.order - of
        balance = (2 * rank - 1) * peaks[-1] * (changes**2).sum(1) / self.time_weight
        roots = 1 / np.array([*range(1, rank + 1), 2 * rank])[:, None]
        return ((jnp.concatenate([needs[of:], balance[None]]) + 1e-60) ** roots).max(0)


def _straight(
    pace: _Pace, ends: jax.Array, place: jax.Array, shares: jax.Array, real: jax.Array
) -> Guess:
    """Piece ``place`` of ``shares``, on the leg between ``ends`` (2, pieces, D)."""
    order, hop, ramp = pace.order, pace.peaks(1, 0), pace.peaks(0.5, 1)
    place, shares = place.astype(float), shares.astype(float)
    legs = ends[1] - ends[0]
    weights = jnp.where(real, 1 / shares, 0)
    length = (jnp.sqrt((legs**2).sum(1) + 1e-30) * weights).sum() + 1e-6
    extra = _LENGTHEN * length / weights.sum()
    padded = jnp.where(legs < 0, -1.0, 1.0) * jnp.sqrt(legs**2 + extra**2)
    part = jnp.sqrt((padded**2).sum(1)) / length

    # A leg that the speed limit makes slow needs only a small share of its time for each ramp.
    cruise = pace.demands(padded)[0]
    brisk = pace.times(padded, hop * (np.arange(order + 1) > 0)[:, None])
    share = jnp.clip(0.3 * (brisk / (cruise + 1e-9 * brisk)) ** 1.5, 0.01, 1 / shares)
    top = 1 / (1 - jnp.minimum(share, 0.5))
    ramps = jnp.stack(
        [*(top / share**k for k in range(order)), 2 * top**2 / share ** (2 * order - 3)]
    )
    times = pace.times(padded, jnp.where(shares[None] > 1, ramp * ramps, hop))

    knots = jnp.stack([place, place + 1])
    inside = (knots > 0) & (knots < shares[None])
    clock = share[None] + (knots - 1) * ((1 - 2 * share) / jnp.maximum(shares - 2, 1))[None]
    between = ends[:1] + (top[None] * (clock - share[None] / 2))[..., None] * legs[None]
    clock = jnp.where(inside, clock, jnp.minimum(knots, 1))
    durations = times * (clock[1] - clock[0])
    # The top speed is that of one hop as long as the whole route.
    whole = pace.times(padded / part[:, None], hop) * _CAUTION / hop[0, 0]
    return Guess(
        jnp.where(inside[..., None], between, ends),
        jnp.where(inside, (top / times)[None], 0)[..., None] * legs[None],
        durations,
        _SHORTEST * jnp.minimum(whole * part / shares, durations),
    )


def first_guesses(
    options: Options, legs: Legs, request: Request, time_weight: jax.Array
) -> list[Guess]:
    """Guesses at every knot but the first and the last, in the order in which to try them."""
    pace, (leg, place, shares, count) = (
        _Pace(options.order, request.limits, time_weight),
        legs.layout,
    )
    index = jnp.arange(len(leg))
    live, ends = index < count, legs.points[jnp.stack([leg, leg + 1])]
    guesses = [_straight(pace, ends, place, shares, live)]
    if options.moving:
        assert request.start_derivatives is not None and request.end_derivatives is not None
        speeds = jnp.stack([request.start_derivatives[0], -request.end_derivatives[0]])
        times = _BRAKE * pace.times(speeds, pace.peaks(0.5, 1), of=1)
        spare = (speeds != 0).any(1)[:, None] & (shares > 2)[None]
        turns = spare & jnp.stack([leg == 0, leg == leg[-1]])
        stops = ends + jnp.where(turns[..., None], (speeds * times[:, None] / 2)[:, None], 0)
        first, last = turns & jnp.stack([index == 0, index >= count - 1])
        outer, rest = first | last, shares - turns.sum(0)
        place = jnp.clip(place - turns[0].astype(int), 0, rest - 1)
        inner = _straight(pace, stops, place, rest, live & ~outer)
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
    if request.total_time is None:
        return guesses
    stretches = [request.total_time / jnp.where(live, g.durations, 0).sum() for g in guesses]
    return [
        Guess(g.positions, g.velocities / stretch, g.durations * stretch, g.shortest * stretch)
        for g, stretch in zip(guesses, stretches, strict=True)
    ]
