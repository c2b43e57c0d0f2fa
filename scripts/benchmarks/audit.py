"""An audit of a flight against the planner's arguments, by dense samples that SciPy takes.

It shares no code with dptraj, whose records it reads only as arrays.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

SLOW_RECOVERY = "recovery_time"  # The fault of a recovery that outlasts `longest_recovery`.

_SAMPLES = 100  # In each piece.
_LIMIT_SHARE = 1e-8  # By how much of itself a limit may be passed.
_NEAR = 1e-3  # By how much a state may be missed or may jump, in its own unit.
_OUTSIDE = 1.01e-6  # Metres beyond a corridor or a tube.
_TIME_SHARE = 1e-6  # By how much of the duration a time may be missed.
_LOWER_BOUNDS = ("min_thrust", "floor")


def faults(
    arguments: dict[str, Any], trajectory: Any, arrivals: Any = None, recovery_time: Any = None
) -> list[str]:
    """Return the names of the arguments and limits that a flight in 3-D does not meet.

    Args:
        arguments: those of `plan_corridor` or `plan_waypoints`, by name.
        trajectory, arrivals, recovery_time: as a `Plan` has them.
    """
    curve = spline(trajectory)
    checks = [*_continuity(curve), *_ends(arguments, curve)]
    if "corridor" in arguments:
        checks += _in_corridor(arguments, curve, float(recovery_time or 0))
    else:
        checks += _on_route(arguments, curve, np.asarray(arrivals))
    return sorted({name for name, holds in checks if not holds})


def spline(trajectory: Any) -> PPoly:
    """Return the trajectory as SciPy's piecewise polynomial, without its pieces of no duration."""
    durations = np.asarray(trajectory.durations)
    coefficients = np.asarray(trajectory.coefficients)[durations > 0, ::-1].swapaxes(0, 1)
    return PPoly(coefficients, np.append(0, np.cumsum(durations[durations > 0])))


def longest_recovery(arguments: dict[str, Any]) -> float:
    """Return the seconds that a recovery may take: twice the least braking time, plus 0.5.

    That holds if the start moves along the straight line to the goal. Otherwise it is infinite.
    """
    limits, derivatives = arguments["limits"], np.asarray(arguments["start_derivatives"])
    if np.cross(derivatives, arguments["goal"] - arguments["start"]).any():
        return np.inf
    excess = max(float(np.linalg.norm(derivatives[0])) - limits.speed, 0)
    return 2 * excess / limits.acceleration + 0.5


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)


def _instants(curve: PPoly, begin: float = 0.0, end: float = np.inf) -> np.ndarray:
    knots = np.unique(curve.x.clip(min(begin, curve.x[-1]), end))
    return np.append(np.linspace(knots[:-1], knots[1:], _SAMPLES).T, knots[-1])


def _continuity(curve: PPoly) -> Iterator[tuple[str, Any]]:
    for order in range(3):
        before, after = curve(np.nextafter(curve.x[1:-1], 0), order), curve(curve.x[1:-1], order)
        yield "continuity", np.allclose(before, after, atol=_NEAR)


def _ends(arguments: dict[str, Any], curve: PPoly) -> Iterator[tuple[str, Any]]:
    stops = arguments["waypoints"] if "corridor" not in arguments else None
    points = (arguments["start"], arguments["goal"]) if stops is None else stops[[0, -1]]
    for end, point, time in zip(("start", "end"), points, curve.x[[0, -1]], strict=True):
        wanted = [point, *arguments.get(f"{end}_derivatives", np.zeros((2, 3)))]
        yield end, np.allclose([curve(time, k) for k in range(len(wanted))], wanted, atol=_NEAR)
    duration = curve.x[-1]
    yield "total_time", np.isclose(duration, arguments.get("total_time", duration), _TIME_SHARE)


def _limits(limits: Any, curve: PPoly, times: np.ndarray) -> Iterator[tuple[str, Any]]:
    position, velocity, acceleration, jerk = (curve(times, k) for k in range(4))
    thrust = acceleration + np.array([0, 0, limits.gravity])
    measures = {
        "speed": _norm(velocity),
        "acceleration": _norm(acceleration),
        "jerk": _norm(jerk),
        "horizontal_speed": _norm(velocity[:, :2]),
        "climb_rate": velocity[:, 2],
        "descent_rate": -velocity[:, 2],
        "min_thrust": _norm(thrust),
        "max_thrust": _norm(thrust),
        "tilt": np.arctan2(_norm(thrust[:, :2]), thrust[:, 2]),
        "body_rate": _norm(np.cross(thrust, jerk)) / _norm(thrust) ** 2,
        "floor": position[:, 2],
        "ceiling": position[:, 2],
    }
    for name, values in measures.items():
        if (bound := getattr(limits, name)) is not None:
            excess = bound - values if name in _LOWER_BOUNDS else values - bound
            allowed = _OUTSIDE if name in ("floor", "ceiling") else _LIMIT_SHARE * bound
            yield name, excess.max() <= allowed


def _in_corridor(
    arguments: dict[str, Any], curve: PPoly, recovery_time: float
) -> Iterator[tuple[str, Any]]:
    times, limits = _instants(curve), arguments["limits"]
    points = curve(times)
    outside = [(a @ points.T - b[:, None]).max(0) for a, b in arguments["corridor"].halfspaces()]
    yield "corridor", np.min(outside, axis=0).max() <= _OUTSIDE
    relaxed = set()
    if arguments.get("recover"):
        relaxed = {name for name, holds in _limits(limits, curve, np.zeros(1)) if not holds}
        yield from _limits(limits, curve, _instants(curve, recovery_time))
        deadline = longest_recovery(arguments)
        yield SLOW_RECOVERY, recovery_time <= deadline
        if deadline < curve.x[-1]:  # The samples decide, whatever time the plan reports.
            later = _limits(limits, curve, _instants(curve, deadline))
            yield SLOW_RECOVERY, all(holds for name, holds in later if name in relaxed)
    yield from (check for check in _limits(limits, curve, times) if check[0] not in relaxed)


def _on_route(
    arguments: dict[str, Any], curve: PPoly, arrivals: np.ndarray
) -> Iterator[tuple[str, Any]]:
    waypoints, late = arguments["waypoints"], _TIME_SHARE * curve.x[-1]
    in_order = (np.diff(arrivals) >= 0).all()
    yield "arrivals", in_order and abs(arrivals[[0, -1]] - curve.x[[0, -1]]).max() <= late
    misses = _norm(curve(arrivals) - waypoints)
    yield "waypoints", (misses <= arguments.get("tolerance", 0) + _NEAR).all()
    yield "times", not (abs(arrivals - arguments.get("times", np.nan)) > late).any()
    limits, radius = arguments["limits"], arguments.get("max_deviation", np.inf)
    for leg in range(len(waypoints) - 1):
        times = _instants(curve, arrivals[leg], arrivals[leg + 1])
        yield from _limits(limits[leg] if isinstance(limits, list) else limits, curve, times)
        distances = _from_legs(curve(times), waypoints)
        # One radius bounds the distance from the whole route, and a leg's own that from the leg.
        beyond = distances[:, leg] - radius[leg] if np.ndim(radius) else distances.min(1) - radius
        yield "max_deviation", beyond.max() <= _OUTSIDE


def _from_legs(points: np.ndarray, waypoints: np.ndarray) -> np.ndarray:
    """Return the distance of each point from each straight leg, as (points, legs)."""
    offsets, legs = points[:, None] - waypoints[None, :-1], np.diff(waypoints, axis=0)
    shares = ((offsets * legs).sum(2) / (legs**2).sum(1)).clip(0, 1)
    return _norm(offsets - shares[..., None] * legs)
