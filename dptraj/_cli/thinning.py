"""Fitting a route that has no fixed times, by flying through only some of its waypoints."""

import heapq
from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy

from dptraj._cli.routes import Curve, hovers, select
from dptraj.io._arrays import as_curve, on_host
from dptraj.io._fit import METRES_PER_RADIAN, easiest_knot
from dptraj.io._waypoints import Waypoints

_EXCHANGES = 24
_GOOD_ENOUGH = 1e-3  # Metres.
_TRIAL_POINTS = 4000  # A trial is judged on about this many waypoints.
_LENGTH_WEIGHT = 0.05  # A spline swings wide on a leg much longer than its neighbours.


def thin(
    route: Waypoints, legs: int, build: Callable[[Waypoints], Curve]
) -> tuple[np.ndarray, Curve]:
    """The indices of ``legs + 1`` waypoints whose curve passes near the rest, and that curve."""
    count = len(route.positions)
    changes = np.flatnonzero(np.diff(hovers(route))) + 1
    held = {0, *changes.tolist(), count - 1}
    if len(held) > legs + 1:
        raise ValueError(f"the hovers of this route need at least {len(held) - 1} pieces")
    sample = np.arange(0, count, 1 + count // _TRIAL_POINTS)

    def attempt(chosen: np.ndarray) -> tuple[Curve, np.ndarray]:
        curve = build(select(route, chosen))
        if not all(plan.ok for plan in curve.plans):
            return curve, np.full(len(sample), np.inf)
        return curve, passes(route, chosen, curve, sample)[0]

    chosen = _split_legs(route, sorted(held), legs)
    curve, misses = attempt(chosen)
    tried = set(held)
    for _ in range(_EXCHANGES):
        # Give up the waypoint between the two easiest legs for one in the hardest leg.
        errors = np.zeros(legs)
        np.maximum.at(errors, _leg_of(chosen, sample), misses)
        easiest = easiest_knot(chosen, errors, tried)
        if easiest is None or not _GOOD_ENOUGH < misses.max() < np.inf:
            break
        tried.add(easiest)
        trial = np.union1d(np.setdiff1d(chosen, [easiest]), [sample[np.argmax(misses)]])
        trial_curve, trial_misses = attempt(trial)
        if trial_misses.max() < misses.max():
            chosen, curve, misses, tried = trial, trial_curve, trial_misses, set(held)
    return chosen, curve


def passes(
    route: Waypoints, chosen: np.ndarray, curve: Curve, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How near the curve comes to the waypoints at a rising ``index``, in their legs, and when."""
    path = as_curve(*on_host(curve.trajectory))
    bounds = path.x[curve.knots]
    points, leg = route.positions[index], _leg_of(chosen, index)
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


def _split_legs(route: Waypoints, chosen: list[int], legs: int) -> np.ndarray:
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
        score = np.linalg.norm(inner - share[:, None] * chord, axis=1)
        score += _LENGTH_WEIGHT * np.linalg.norm(chord) * np.minimum(share, 1 - share)
        heapq.heappush(queue, (-score.max(), low, low + 1 + int(np.argmax(score)), high))

    for low, high in pairwise(chosen):
        offer(low, high)
    while len(chosen) <= legs:
        _, low, middle, high = heapq.heappop(queue)
        chosen.append(middle)
        offer(low, middle)
        offer(middle, high)
    return np.sort(chosen)
