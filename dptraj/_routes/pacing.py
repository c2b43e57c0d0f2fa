"""The times at which `solve` flies a route that has none."""

import numpy as np

from dptraj._curve.yaw import PEAK_RATE
from dptraj._limits import Limits, allocate_durations
from dptraj._limits.allocation import along
from dptraj._routes.waypoints import Waypoints, hovers, waits

# A route traces a path if it has so many points, and this share of its turns are under this angle.
_LEAST_POINTS, _SHARE, _GENTLE = 9, 0.75, np.radians(30)
_SPEED, _ACCELERATION = 0.9, 0.5  # The shares of the limits that it uses. A spline overshoots.
_BLUR = 30  # Turns are measured over at least this many radii, so that noise makes none.


def turning_times(route: Waypoints, limits: Limits) -> np.ndarray:
    """Leg times that are sure to keep the given headings within the limit on yaw rate."""
    if route.yaw is None or limits.yaw_rate is None:
        return np.zeros(len(route.positions) - 1)
    return PEAK_RATE * abs(np.diff(route.yaw)) / np.asarray(limits.yaw_rate)


def leg_times(route: Waypoints, limits: Limits, loop: bool) -> np.ndarray:
    """The route's own; or as if it stopped at each point, unless the points trace a path."""
    if route.times is not None:
        return route.durations
    if limits.speed is None and limits.acceleration is None:
        raise ValueError("there is no time column, so give --speed, --acceleration or both")
    times = np.asarray(allocate_durations(route.positions, limits))
    if limits.acceleration is not None and len(route.positions) >= _LEAST_POINTS:
        times = np.minimum(times, _flowing(route, limits, loop))
    return np.maximum(np.where(hovers(route), waits(route), times), turning_times(route, limits))


def _flowing(route: Waypoints, limits: Limits, loop: bool) -> np.ndarray:
    """At the greatest speeds that the turns allow, and that it can get to and from."""
    points, still = route.positions, hovers(route)
    legs = np.diff(points, axis=0)
    lengths = np.linalg.norm(legs, axis=1)
    courses = np.where(still[:, None], 1, legs / np.where(still, 1, lengths)[:, None])
    gone = np.append(0, np.cumsum(lengths))
    blur = 0 if route.radii is None else _BLUR * route.radii[1:-1]
    ways = []
    for sign, beside in ((-1, lengths[:-1]), (1, lengths[1:])):
        there = gone[1:-1] + sign * np.maximum(beside, blur)
        ways.append(
            sign * (np.stack([np.interp(there, gone, x) for x in points.T], 1) - points[1:-1])
        )
    reach = np.linalg.norm(ways, axis=2) + 1e-30
    bends = np.linalg.norm(np.diff(ways / reach[..., None], axis=0)[0], axis=1)
    if np.mean(bends < _GENTLE) < _SHARE:
        return np.full(len(legs), np.inf)

    acceleration = _ACCELERATION * np.min(limits.acceleration)  # type: ignore[arg-type]
    squares = acceleration * reach.mean(0) / (bends + 1e-30)
    squares = np.pad(squares, 1, constant_values=min(squares[0], squares[-1]) * loop)
    top = np.inf if limits.speed is None else _SPEED * along(courses, np.asarray(limits.speed))
    tops = np.pad(np.where(still, 0, top) ** 2, 1, mode="edge")
    squares, gain = np.minimum(squares, np.minimum(tops[1:], tops[:-1])), 2 * acceleration * gone
    squares = np.minimum.accumulate(squares - gain) + gain
    speeds = np.sqrt(abs(np.minimum.accumulate((squares + gain)[::-1])[::-1] - gain))
    return 2 * lengths / (speeds[1:] + speeds[:-1] + 1e-30)
