"""From a route of straight legs to a `Problem` with a first guess, and back to a trajectory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj import _polynomial as polynomial
from dptraj._integrals import piece_energies
from dptraj._limits import Limits
from dptraj._padding import bucket, repeat_last
from dptraj._piece import to_coefficients
from dptraj._plan import bounds, terms
from dptraj._plan.terms import Form, Problem
from dptraj._trajectory import Trajectory

# The first guess uses this share of each limit.
_CAUTION = 0.7
# `Problem.shortest`, as a share of the time that the piece would take at top speed.
_SHORTEST = 0.05
# A given start or end may lie on a limit, but the barrier needs some slack there.
_GRAZE = 1e-10
# Above this many pieces padding costs more than compiling, so there are four sizes an octave.
_FINE_BUCKETS = 512


class Layout(NamedTuple):
    """How legs are cut into pieces. The arrays have one entry a piece, padding included.

    Attributes:
        leg: the leg of each piece.
        place: the index of each piece within its leg.
        shares: how many pieces that leg has.
        count: how many pieces are real.
    """

    leg: Any
    place: Any
    shares: Any
    count: Any


def lay_out(shares: np.ndarray) -> Layout:
    """From the count of pieces in each leg."""
    leg = np.repeat(np.arange(len(shares)), shares)
    place = np.arange(len(leg)) - (np.cumsum(shares) - shares)[leg]
    size = bucket(len(leg))
    if size > _FINE_BUCKETS:
        size -= (size - len(leg)) // (size // 8) * (size // 8)
    return Layout(*(repeat_last(x, size) for x in (leg, place, shares[leg])), np.int64(len(leg)))


class Route(NamedTuple):
    """Straight legs.

    Attributes:
        points: (pieces + 1, D), the ends of the legs, then padding.
        pinned: (pieces + 1,), the points that the trajectory must pass.
        normals, offsets: (pieces, faces, D) and (pieces, faces), the polytope of each piece.
    """

    layout: Layout
    points: jax.Array
    pinned: jax.Array
    normals: jax.Array | None = None
    offsets: jax.Array | None = None


class Task(NamedTuple):
    """What is asked of a trajectory, wherever it goes. ``valid`` is false on bad traced input."""

    limits: Limits
    time_weight: Any
    start_derivatives: Any
    end_derivatives: Any
    total_time: Any
    max_steps: Any
    valid: Any


def _peaks(order: int, ends: np.ndarray) -> np.ndarray:
    """The largest control points of three derivatives of a unit piece, then its energy."""
    peaks = [abs(terms.control_basis(order, k) @ ends).max() for k in (1, 2, 3)]
    return np.array([*peaks, ends @ polynomial.energy_matrix(order) @ ends])


def _leg_times(order: int, task: Task, legs: jax.Array, peaks: jax.Array) -> jax.Array:
    """The cheapest time for each leg within the limits, given the `_peaks` of a unit leg."""
    needs = peaks[:3] * bounds.demands(task.limits, legs) / _CAUTION
    balance = (2 * order - 1) * peaks[3] * (legs**2).sum(1) / task.time_weight
    roots = 1 / np.array([[1], [2], [3], [2 * order]])
    return ((jnp.concatenate([needs, balance[None]]) + 1e-60) ** roots).max(0)


def _first_guess(form: Form, route: Route, task: Task) -> tuple[jax.Array, ...]:
    """Fly each leg straight, from rest to rest, so that every constraint holds.

    A leg of several pieces speeds up in the first, cruises, and slows down in the last.

    Returns:
        For each piece: where it starts and ends (2, pieces, D), the velocities there, its
        duration, and `Problem.shortest`.
    """
    s, layout, unit = form.order, route.layout, np.eye(2 * form.order)
    hop, ramp = _peaks(s, unit[s])[:, None], _peaks(s, unit[s] / 2 + unit[s + 1])[:, None]
    live = jnp.arange(len(layout.leg)) < layout.count
    origin, target = route.points[layout.leg], route.points[layout.leg + 1]
    legs, shares = target - origin, layout.shares.astype(float)
    lengths = jnp.sqrt((legs**2).sum(1) + 1e-30)
    total = jnp.where(live, lengths / shares, 0).sum() + 1e-6
    # A leg of no length still needs a time, so each is lengthened, along every axis alike.
    extra = 0.05 * total / jnp.where(live, 1 / shares, 0).sum()
    padded = jnp.where(legs < 0, -1, 1) * jnp.sqrt(legs**2 + extra**2)

    cruise = bounds.demands(task.limits, padded)[0] / _CAUTION
    # The time to reach top speed, from that of a hop with no limit on speed.
    brisk = _leg_times(s, task, padded, jnp.asarray(hop * (np.arange(4) > 0)[:, None]))
    share = jnp.clip(0.3 * (brisk / (cruise + 1e-9 * brisk)) ** 1.5, 0.01, 1 / shares)
    top = 1 / (1 - share)
    ramped = ramp * jnp.stack([top, top / share, top / share**2, 2 * top**2 / share ** (2 * s - 3)])
    times = _leg_times(s, task, padded, jnp.where(shares[None] > 1, ramped, hop))

    knots = jnp.stack([layout.place, layout.place + 1])
    inside = (knots > 0) & (knots < layout.shares[None])
    share, top, shares = share[None], top[None], shares[None]
    clock = share + (knots - 1) * (1 - 2 * share) / jnp.maximum(shares - 2, 1)
    progress = top * (clock - share / 2)
    between = origin[None] + progress[..., None] * legs[None]
    positions = jnp.where(inside[..., None], between, jnp.stack([origin, target]))
    velocities = jnp.where(inside, top / times[None], 0)[..., None] * legs[None]
    clock = jnp.where(inside, clock, knots > 0)
    durations = times * (clock[1] - clock[0])

    # At top speed, a piece takes its part of the time of one hop as long as the whole route.
    part = jnp.sqrt((padded**2).sum(1)) / total
    fastest = (
        part * _leg_times(s, task, padded / part[:, None], jnp.asarray(hop)) * _CAUTION / hop[0, 0]
    )
    shortest = _SHORTEST * jnp.minimum(fastest / shares[0], durations)
    if task.total_time is not None:
        stretch = task.total_time / jnp.where(live, durations, 0).sum()
        durations, velocities, shortest = (
            durations * stretch,
            velocities / stretch,
            shortest * stretch,
        )
    return positions, velocities, durations, shortest


def _cones(form: Form, task: Task, count: jax.Array, pieces: int, margin: float) -> bounds.Cone:
    """The parameters of the limits, point by point."""
    sizes = [len(terms.control_basis(form.order, bounds.DERIVATIVE[n])) for n in form.limits]
    each = [bounds.cone(task.limits, name, form.dimensions) for name in form.limits]
    cones = jax.tree.map(
        lambda *values: jnp.stack(values)[np.repeat(np.arange(len(sizes)), sizes)][..., None], *each
    )
    given = np.concatenate(
        [
            np.arange(n) < form.order - bounds.DERIVATIVE[name]
            for n, name in zip(sizes, form.limits, strict=True)
        ]
    )
    mirrored = np.concatenate([run[::-1] for run in np.split(given, np.cumsum(sizes)[:-1])])
    index = jnp.arange(pieces)[None]
    fixed = (given[:, None] & (index == 0)) | (mirrored[:, None] & (index == count - 1))
    room = jnp.where(fixed & (not form.periodic), _GRAZE, -margin)
    return cones._replace(bound=cones.bound + jnp.where(index < count, room, 1e3))


def build(
    form: Form, route: Route, task: Task, tolerance: jax.Array | float, rounding: float
) -> tuple[Problem, jax.Array]:
    """The problem, and the origin (pieces, D) of each piece's positions.

    Args:
        tolerance: how far outside its polytope a piece may go, where it has no other room.
        rounding: the relative precision of the type in which the trajectory will be stored.
            Constraints are tightened so that they survive it.
    """
    s, layout, pieces = form.order, route.layout, len(route.layout.leg)
    index = jnp.arange(pieces)
    live = index < layout.count
    positions, velocities, durations, shortest = _first_guess(form, route, task)
    origin = lax.stop_gradient(positions[0])
    rest = jnp.zeros((2, s - 2, *origin.shape))
    ends = jnp.concatenate([(positions - origin[None])[:, None], velocities[:, None], rest], 1)
    held = jnp.stack([index == 0, index == layout.count - 1]) & (not form.periodic)
    if not form.periodic:
        wanted = jnp.stack([task.start_derivatives, task.end_derivatives])[:, :, None]
        moving = jnp.where(held[:, None, :, None], wanted, ends[:, 1:])
        ends = jnp.concatenate([ends[:, :1], moving], 1)
    ends = jnp.where(live[None, None, :, None], ends, 0).reshape(2 * s, pieces, -1).swapaxes(1, 2)
    corners = jnp.stack([layout.place == 0, layout.place == layout.shares - 1])
    pinned = corners & route.pinned[jnp.stack([layout.leg, layout.leg + 1])]
    fixed = held[:, None] | (pinned[:, None] & (np.arange(s) == 0)[None, :, None])
    free = jnp.broadcast_to(~fixed.reshape(2 * s, 1, pieces), ends.shape)

    normals = offsets = None
    if route.normals is not None and route.offsets is not None:
        normals = jnp.where(live[None, None], route.normals.transpose(1, 2, 0), 0)
        offsets = jnp.where(live[None], route.offsets.T, 1) - (normals * origin.T[None]).sum(1)
        reach = (normals[None] * ends[::s, None]).sum(2).max(0)
        length = abs(ends[s]).sum(0) + 1
        margin = rounding * (2 * abs(origin).sum(1) + 8 ** (s - 1) * length)
        room = offsets - reach + tolerance
        offsets += lax.stop_gradient(tolerance - jnp.minimum(tolerance + margin[None], room / 2))
    cones = None
    if form.limits:
        cones = _cones(form, task, layout.count, pieces, 8 ** (s - 1) * rounding)
    excess = [jnp.zeros(pieces)] * form.elastic
    problem = Problem(
        guess=terms.pack(ends, jnp.where(live, jnp.log(durations), 0), *excess),
        free=terms.pack(free, *[live] * (1 + form.elastic)) & live[None],
        count=layout.count,
        normals=normals,
        offsets=offsets,
        cones=cones,
        time_weight=task.time_weight,
        total_time=task.total_time,
        shortest=shortest,
        form=form,
    )
    return problem, origin


def assemble(form: Form, unknowns: jax.Array, origin: jax.Array) -> tuple[Trajectory, jax.Array]:
    """The trajectory of a solved chain, and the energy of each piece."""
    durations = jnp.exp(unknowns[form.knot])
    local = to_coefficients(terms.end_derivatives(form, unknowns).transpose(2, 0, 1), durations)
    coefficients = jnp.concatenate([local[:, :1] + origin[:, None], local[:, 1:]], 1)
    energies = piece_energies(local, durations, form.order)
    return Trajectory(coefficients, durations, form.periodic), energies
