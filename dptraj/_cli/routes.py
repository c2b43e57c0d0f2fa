"""From the waypoints of a file to a curve: loops, hovers, and the choice of solver.

A route that is a loop ends with its first waypoint again.
"""

from argparse import Namespace
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from dptraj import _plan as planners
from dptraj._limits import allocate_durations
from dptraj._solve import solve
from dptraj._trajectory import Trajectory
from dptraj._yaw import PEAK_RATE
from dptraj.io._waypoints import Waypoints

MAX_PLANNED_LEGS = 10_000
_PIECES_PER_LEG = 3
_PAUSE = 0.5  # Seconds at a repeated waypoint that has no time.
_DENSE_COUNT, _DENSE_STEP = 33, 0.25  # Samples, not waypoints: this many, this few seconds apart.
_GENTLE_START = 1.0  # The first leg's length over its time squared, in m/s^2.


@dataclass(frozen=True)
class Curve:
    """A trajectory, the knot at which it meets each waypoint, and the plans that it came from."""

    trajectory: Trajectory
    knots: np.ndarray
    plans: tuple[planners.Plan, ...] = ()
    notes: tuple[str, ...] = ()


def select(route: Waypoints, index: np.ndarray) -> Waypoints:
    columns = (route.positions, route.times, route.yaw)
    positions, times, yaw = (None if column is None else column[index] for column in columns)
    return Waypoints(np.asarray(positions), times, yaw, route.notes)


def hovers(route: Waypoints) -> np.ndarray:
    """For each leg, whether it stays in one place."""
    return np.asarray(~np.diff(route.positions, axis=0).any(axis=1))


def prepare(route: Waypoints, options: Namespace) -> Waypoints:
    """Close the loop, drop a yaw that is overridden, and make each hover one leg."""
    if options.yaw is not None:
        route = replace(route, yaw=None)
    if options.loop:
        route = _close(route)
    idle = hovers(route)
    if route.yaw is not None:
        idle &= np.diff(route.yaw) == 0
    return select(route, np.concatenate([[True], ~(idle[:-1] & idle[1:]), [True]]))


def _close(route: Waypoints) -> Waypoints:
    points = route.positions
    size = np.ptp(points, axis=0).max()
    if not size:
        raise ValueError("a loop needs at least two different positions")
    if abs(points[-1] - points[0]).max() <= 1e-6 * size:  # Closed already, but for rounding.
        return replace(route, positions=np.concatenate([points[:-1], points[:1]]))
    closed = select(route, np.append(np.arange(len(route.positions)), 0))
    if closed.yaw is not None:
        closed = replace(closed, yaw=np.unwrap(closed.yaw))
    if route.times is None:
        return closed
    lengths = np.linalg.norm(np.diff(closed.positions, axis=0), axis=1)
    pace = route.durations[~hovers(route)].sum() / lengths[:-1].sum()
    note = "no time is given for the leg that closes the loop; it has the mean speed of the others"
    times = np.append(route.times, route.times[-1] + pace * lengths[-1])
    return replace(closed, times=times, notes=(*route.notes, note))


def _turning_times(route: Waypoints, options: Namespace) -> np.ndarray:
    """Leg times that are sure to keep the given headings within the limit on yaw rate."""
    if route.yaw is None or options.yaw_rate is None:
        return np.zeros(len(route.positions) - 1)
    return PEAK_RATE * abs(np.diff(route.yaw)) / options.yaw_rate


def solve_route(route: Waypoints, options: Namespace) -> Curve:
    if route.times is not None:
        durations = route.durations
    elif options.speed is None and options.acceleration is None:
        raise ValueError("there is no time column, so give --speed, --acceleration or both")
    else:
        durations = np.asarray(allocate_durations(route.positions, options.limits))
        durations = np.where(hovers(route), _PAUSE, durations)
        durations = np.maximum(durations, _turning_times(route, options))
    points = Waypoints(route.positions[:-1] if options.loop else route.positions)
    order = options.minimize or 4
    pins = points.pins(order, periodic=options.loop)
    ends: dict[str, Any] = {}
    notes = []
    for name, end in (("start", 0), ("end", -1)):
        motion = None if options.loop or order == 1 else _sampled_motion(route, end)
        if motion is not None:
            ends[f"{name}_derivatives"] = motion[: order - 1]
            speed = np.linalg.norm(motion[0])
            notes.append(f"the samples {name} in motion, and so does the flight: {speed:.3g} m/s")
    trajectory = solve(points.positions, durations, order, pins=pins, periodic=options.loop, **ends)
    return Curve(trajectory, np.arange(len(route.positions)), notes=tuple(notes))


def _sampled_motion(route: Waypoints, end: int) -> np.ndarray | None:
    """Velocity, acceleration and jerk at an end of dense samples, if it cannot be at rest.

    Stopping within one short sample would take an acceleration that no vehicle has.
    """
    if route.times is None or len(route.times) < _DENSE_COUNT:
        return None
    inward = slice(None, None, -1 if end else 1)
    times = route.times[inward] - route.times[end]
    offsets = route.positions[inward] - route.positions[end]
    step = abs(times[1])
    if step > _DENSE_STEP or np.linalg.norm(offsets[1]) <= _GENTLE_START * step**2:
        return None
    count = max(np.searchsorted(abs(times), 2 * _DENSE_STEP), 6)
    quartic = np.polynomial.polynomial.polyfit(times[:count], offsets[:count], 4)
    return quartic[1:4] * np.array([[1], [2], [6]])


def planner_settings(options: Namespace) -> dict[str, Any]:
    """The keywords that both planners take, where the user gave them."""
    names = ("minimize", "time_weight", "total_time", "max_steps")
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def plan_route(route: Waypoints, options: Namespace, budget: int | None) -> Curve:
    """Plan from rest to rest between hovers, in ``budget`` pieces if one a leg is few enough."""
    still = hovers(route)
    if len(still) > MAX_PLANNED_LEGS:
        raise ValueError(
            f"{len(still):,} legs are over the limit of {MAX_PLANNED_LEGS:,} for plan; "
            "use --max-pieces, or solve"
        )
    per_leg = _PIECES_PER_LEG
    if budget is not None:
        per_leg = int(np.clip((budget - still.sum()) // max((~still).sum(), 1), 1, per_leg))
    knots = np.concatenate([[0], np.cumsum(np.where(still, 1, per_leg))])

    def plan(points: np.ndarray, periodic: bool = False) -> planners.Plan:
        return planners.plan_waypoints(
            points,
            options.limits,
            periodic=periodic,
            max_deviation=options.max_deviation,
            pieces_per_leg=per_leg,
            **planner_settings(options),
        )

    if not still.any():
        whole = plan(route.positions[:-1], True) if options.loop else plan(route.positions)
        return Curve(whole.trajectory, knots, (whole,))
    if options.total_time is not None:
        raise ValueError("--total-time cannot be used on a route with a hover")
    waits = np.full(len(still), _PAUSE) if route.times is None else route.durations
    waits = np.maximum(waits, _turning_times(route, options))
    # A loop is planned from its first hover round to it again, then turned back.
    first = int(np.argmax(still)) if options.loop else 0
    legs = np.roll(np.arange(len(still)), -first)
    cuts = np.flatnonzero(still[legs][:-1] | still[legs][1:]) + 1
    parts: list[tuple[Any, Any]] = []
    plans = []
    for low, high in pairwise([0, *cuts, len(legs)]):
        points = route.positions[np.append(legs[low], legs[low:high] + 1)]
        if still[legs[low]]:
            constant = np.zeros((1, 2 * (options.minimize or 4), points.shape[1]))
            constant[0, 0] = points[0]
            parts.append((constant, waits[legs[low:high]]))
        else:
            plans.append(plan(points))
            parts.append((plans[-1].trajectory.coefficients, plans[-1].trajectory.durations))
    arrays: Any = (np.roll(np.concatenate(x), knots[first], 0) for x in zip(*parts, strict=True))
    return Curve(Trajectory(next(arrays), next(arrays), options.loop), knots, tuple(plans))
