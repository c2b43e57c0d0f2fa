"""How low, how high and how far from its legs a flight goes. It compiles nothing."""

from collections.abc import Callable

import numpy as np

from dptraj._curve.host import host_times, on_host
from dptraj._curve.piece import evaluate
from dptraj._curve.trajectory import Trajectory
from dptraj._space.tube import from_leg

_SAMPLES, _CANDIDATES, _ZOOMS = 2_000_000, 256, 6
# Straying is large beyond these metres and this share of the shortest leg nearby; or, at any scale,
# beyond this share of the longest.
_FAR, _OF_SHORTEST, _OF_LONGEST = 1.0, 0.1, 0.5

# (pieces (N,), fractions of them (N, S)) -> values (N, S)
Along = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _greatest(function: Along, count: int) -> tuple[float, int, float]:
    """The value, its piece and its fraction: from samples, then ever closer ones round the best."""
    pieces, grid = np.arange(count), np.linspace(0, 1, np.clip(_SAMPLES // count, 4, 48) + 1)
    fractions, step = np.broadcast_to(grid, (count, len(grid))), grid[1]
    for _ in range(_ZOOMS):
        values = function(pieces, fractions)
        best = np.argsort(-values.max(1))[:_CANDIDATES]
        pieces, places = pieces[best], fractions[best, values[best].argmax(1)]
        fractions = (places[:, None] + np.linspace(-step, step, 17)[None]).clip(0, 1)
        step = step / 8
    return float(values.max()), int(pieces[0]), float(places[0])


def heights(trajectory: Trajectory) -> tuple[float, float] | None:
    """The lowest and the highest, to a nanometre. A 2-D flight has none."""
    coefficients, durations = on_host(trajectory)
    if coefficients.shape[2] < 3:
        return None

    def extreme(sign: int) -> float:
        def height(pieces: np.ndarray, fractions: np.ndarray) -> np.ndarray:
            times = fractions * durations[pieces, None]
            return sign * evaluate(coefficients[pieces, None, :, 2:3], times)[..., 0]

        return round(sign * _greatest(height, len(durations))[0], 9) + 0.0

    return extreme(-1), extreme(1)


def beyond(trajectory: Trajectory, normals: np.ndarray, offsets: np.ndarray) -> float:
    """How far it leaves a polytope, which may have fewer dimensions; negative if it does not."""
    coefficients, durations = on_host(trajectory)
    along = coefficients[..., : normals.shape[1]] @ normals.T

    def excess(pieces: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        heights = evaluate(along[pieces, None], fractions * durations[pieces, None])
        return (heights - offsets[None, None]).max(2)

    return _greatest(excess, len(durations))[0]


def stray(
    trajectory: Trajectory, points: np.ndarray, arrivals: np.ndarray
) -> tuple[float, int, bool]:
    """The farthest from the straight leg that is being flown; that leg; and whether that is far."""
    coefficients, durations = on_host(trajectory)
    starts, legs = host_times(durations), np.diff(points, axis=0)
    turns = np.maximum.accumulate(arrivals)[1:-1]

    def distance(pieces: np.ndarray, fractions: np.ndarray) -> np.ndarray:
        times = fractions * durations[pieces, None]
        leg = np.searchsorted(turns, starts[pieces, None] + times)
        offsets = evaluate(coefficients[pieces, None], times) - points[leg]
        return np.linalg.norm(from_leg(offsets, legs[leg]), axis=2)

    farthest, piece, fraction = _greatest(distance, len(durations))
    leg = int(np.searchsorted(turns, starts[piece] + fraction * durations[piece]))
    nearby = np.linalg.norm(legs[max(leg - 1, 0) : leg + 2], axis=1)
    far = farthest > max(_FAR, _OF_SHORTEST * nearby[nearby > 0].min(initial=np.inf))
    return (
        round(farthest, 9),
        leg,
        bool(far or farthest > max(_OF_LONGEST * nearby.max(), _FAR / 20)),
    )
