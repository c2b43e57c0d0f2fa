"""Flying through only some of a route's waypoints: as many as fit, or as few as stay near all."""

import heapq
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy

from dptraj._curve.host import as_curve, on_host
from dptraj._routes.curves import Curve
from dptraj._routes.exchange import Trial, exchange
from dptraj._routes.fitting import METRES_PER_RADIAN
from dptraj._routes.waypoints import PAUSE, Waypoints, hovers, waits
from dptraj._space.tube import from_leg

_EXCHANGES, _REFINEMENTS = 24, 20
_CORNER = 2  # In radii: at first, a point is kept if it lies this far from the leg that skips it.
_GOOD_ENOUGH = 1e-3  # Metres.
_TRIAL_POINTS = 4000  # A trial is judged on about this many waypoints.
_LENGTH_WEIGHT = 0.05  # A spline swings wide on a leg much longer than its neighbours.


def thin(
    route: Waypoints, legs: int, build: Callable[[np.ndarray], Curve]
) -> tuple[np.ndarray, Curve]:
    """The indices of ``legs + 1`` waypoints whose curve passes near the rest, and that curve."""
    count = len(route.positions)
    changes = np.flatnonzero(np.diff(hovers(route))) + 1
    held = {0, *changes.tolist(), count - 1}
    if len(held) > legs + 1:
        raise ValueError(f"the hovers of this route need at least {len(held) - 1} pieces")
    sample = np.arange(0, count, 1 + count // _TRIAL_POINTS)

    def attempt(chosen: np.ndarray) -> Trial[Curve]:
        curve, errors = build(chosen), np.zeros(legs)
        if not all(curve.plans):
            return Trial(chosen, errors, np.inf, None, curve)
        misses = passes(route, chosen, curve, sample)[0]
        np.maximum.at(errors, _leg_of(chosen, sample), misses)
        wanted = sample[np.argmax(misses)] if misses.max() > _GOOD_ENOUGH else None
        return Trial(chosen, errors, misses.max(), wanted, curve)

    first = _split_legs(route, sorted(held), legs, _LENGTH_WEIGHT)
    best = exchange(attempt, first, held, _EXCHANGES)
    return best.knots, best.result


def outline(route: Waypoints, keep_times: bool) -> np.ndarray:
    """The indices of the ends, the true hovers, and the corners that the radii do not cover."""
    assert route.radii is not None
    pauses = np.flatnonzero(hovers(route) & (waits(route) >= PAUSE))
    exact, count = np.flatnonzero(route.radii == 0), len(route.positions)
    held = sorted({0, count - 1, *pauses.tolist(), *(pauses + 1).tolist(), *exact.tolist()})
    enough = _CORNER * route.radii[route.radii > 0].min()
    return _split_legs(route, held, count - 1, 0, enough, keep_times)


def within_radii(
    route: Waypoints, chosen: np.ndarray, build: Callable[[np.ndarray], Curve], keep_times: bool
) -> tuple[np.ndarray, Curve]:
    """Halve each leg of an `outline` whose curve misses a waypoint that was left out."""
    assert route.radii is not None
    everything = np.arange(len(route.positions))
    for tries in range(1, _REFINEMENTS + 1):
        curve = build(chosen)
        if not all(curve.plans) or tries == _REFINEMENTS:
            break
        misses = passes(route, chosen, curve, everything, keep_times)[0]
        legs = np.unique(_leg_of(chosen, everything[misses > route.radii + 1e-6]))
        more = np.union1d(chosen, (chosen[legs] + chosen[legs + 1]) // 2)
        if len(more) == len(chosen):
            break
        chosen = more
    return chosen, curve


def shortcut(route: Waypoints, chosen: np.ndarray) -> float:
    """The farthest that a waypoint lies from the straight leg between the chosen ones round it."""
    points = route.positions
    offsets = (
        from_leg(points[a:b] - points[[a]], points[[b]] - points[[a]]) for a, b in pairwise(chosen)
    )
    return max(np.linalg.norm(x, axis=1).max() for x in offsets)


def passes(
    route: Waypoints, chosen: np.ndarray, curve: Curve, index: np.ndarray, keep_times: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """How near the curve comes to the waypoints at a rising ``index``, in their legs, and when."""
    path = as_curve(*on_host(curve.trajectory))
    bounds = path.x[curve.knots]
    points, leg = route.positions[index], _leg_of(chosen, index)
    if keep_times and route.times is not None and not np.isnan(route.times).any():
        times = np.minimum(route.times[index], path.x[-1])
        return np.linalg.norm(path(times) - points, axis=1), times
    times = np.empty(len(index))
    for k, (low, high) in enumerate(pairwise(np.searchsorted(leg, np.arange(len(chosen))))):
        grid = np.linspace(bounds[k], bounds[k + 1], 257)
        times[low:high] = grid[scipy.spatial.KDTree(path(grid)).query(points[low:high])[1]]
    times = np.where(chosen[leg] == index, bounds[leg], times)
    times = np.where(chosen[leg + 1] == index, bounds[leg + 1], times)
    distances = np.linalg.norm(path(times) - points, axis=1)
    for _ in range(3):  # Gauss-Newton steps, each kept only where it helps.
        velocity = path(times, 1)
        step = ((points - path(times)) * velocity).sum(axis=1) / ((velocity**2).sum(axis=1) + 1e-30)
        trial = np.clip(times + step, bounds[leg], bounds[leg + 1])
        nearer = np.linalg.norm(path(trial) - points, axis=1)
        times, distances = np.where(nearer < distances, trial, times), np.minimum(nearer, distances)
    return distances, times


def _leg_of(chosen: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.searchsorted(chosen[:-1], index, side="right") - 1


def _split_legs(
    route: Waypoints,
    chosen: list[int],
    legs: int,
    length_weight: float,
    enough: float = -1,
    timed: bool = False,
) -> np.ndarray:
    """Keep splitting the leg that is most bent or longest, as in Douglas and Peucker's method."""
    points = route.positions
    if route.yaw is not None:
        points = np.column_stack([points, METRES_PER_RADIAN * route.yaw])
    queue: list[tuple[float, int, int, int]] = []

    def offer(low: int, high: int) -> None:
        if high - low < 2:
            return
        inner, chord = points[low + 1 : high] - points[low], points[high] - points[low]
        share = np.clip(inner @ chord / (chord @ chord or 1), 0, 1)
        if timed and route.times is not None and not np.isnan(route.times[low : high + 1]).any():
            since = route.times[low : high + 1] - route.times[low]
            share = since[1:-1] / since[-1]
        score = np.linalg.norm(inner - share[:, None] * chord, axis=1)
        score += length_weight * np.linalg.norm(chord) * np.minimum(share, 1 - share)
        heapq.heappush(queue, (-score.max(), low, low + 1 + int(np.argmax(score)), high))

    for low, high in pairwise(chosen):
        offer(low, high)
    while len(chosen) <= legs and queue and -queue[0][0] > enough:
        _, low, middle, high = heapq.heappop(queue)
        chosen.append(middle)
        offer(low, middle)
        offer(middle, high)
    return np.sort(chosen)
