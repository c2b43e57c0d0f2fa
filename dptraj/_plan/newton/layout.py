"""Straight legs, and how they are cut into pieces."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dptraj._padding import bucket, repeat_last
from dptraj._types import Array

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

    leg: Int[Array, " M"]
    place: Int[Array, " M"]
    shares: Int[Array, " M"]
    count: Int[Array, ""]


def lay_out(shares: np.ndarray) -> Layout:
    """From the count of pieces in each leg."""
    leg = np.repeat(np.arange(len(shares)), shares)
    place = np.arange(len(leg)) - (np.cumsum(shares) - shares)[leg]
    size = bucket(len(leg))
    if size > _FINE_BUCKETS:
        size -= (size - len(leg)) // (size // 8) * (size // 8)
    legs, places, sizes = (repeat_last(x, size) for x in (leg, place, shares[leg]))
    return Layout(legs, places, sizes, np.int64(len(leg)))  # type: ignore[arg-type]


class Legs(NamedTuple):
    """Straight legs.

    Attributes:
        points: the ends of the legs, then padding.
        pinned: the points that the trajectory must pass.
        normals, offsets: the polytope of each piece.
    """

    layout: Layout
    points: Float[Array, "M+1 D"]
    pinned: Bool[Array, " M+1"]
    normals: Float[Array, "M F D"] | None = None
    offsets: Float[Array, "M F"] | None = None
