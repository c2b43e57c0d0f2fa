"""What a planner is given: a route of straight legs, and a task."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dptraj._limits import Limits
from dptraj._padding import bucket, repeat_last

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
    legs, places, sizes = (repeat_last(x, size) for x in (leg, place, shares[leg]))
    return Layout(legs, places, sizes, np.int64(len(leg)))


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
