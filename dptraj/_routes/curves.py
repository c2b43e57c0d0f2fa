"""From a prepared route to a curve through all of its waypoints, by `solve` or by the planner."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Int

from dptraj import _validate as validate
from dptraj._curve.solve import solve
from dptraj._curve.trajectory import Trajectory
from dptraj._curve.yaw import short_way, solve_yaw
from dptraj._limits import Limits
from dptraj._plan.api import plan_waypoints
from dptraj._plan.headings import through_headings
from dptraj._plan.newton.shares import full_leg
from dptraj._plan.result import Plan, too_little_time
from dptraj._routes.pacing import leg_times, turning_times
from dptraj._routes.samples import end_motions, is_dense
from dptraj._routes.waypoints import Waypoints, hovers, place, select, waits

MAX_PLANNED_LEGS = 10_000


@dataclass(frozen=True)
class Curve:
    """A trajectory and the knot at which it meets each waypoint.

    Attributes:
        yaw: through the route's headings.
        plans: the one that it came from, if any.
        causes: why that plan failed, in the route's own terms.
    """

    trajectory: Trajectory
    knots: Int[np.ndarray, " N"]
    yaw: Trajectory | None = None
    plans: tuple[Plan, ...] = ()
    causes: tuple[str, ...] = ()


def solved(route: Waypoints, limits: Limits, order: int, loop: bool) -> Curve:
    """At the times that `leg_times` gives."""
    points = select(route, np.arange(len(route.positions) - loop))
    knots = np.arange(len(route.positions))
    pins, ends = points.pins(order, periodic=loop), end_motions(route, order, loop)
    if pins is not None:
        for end, motion in zip((0, -1), ends, strict=True):
            if motion is not None:
                pins.values[end, : len(motion)] = motion
        ends = [None, None]
    trajectory = solve(
        points.positions,
        leg_times(route, limits, loop),
        order,
        start_derivatives=ends[0],
        end_derivatives=ends[1],
        pins=pins,
        periodic=loop,
    )
    sound = points.yaw is not None and np.isfinite(trajectory.coefficients).all()
    return Curve(trajectory, knots, solve_yaw(trajectory, points.yaw) if sound else None)  # type: ignore[arg-type]


def planned(
    route: Waypoints,
    limits: Limits,
    loop: bool,
    budget: int | None,
    keep_times: bool = False,
    forward: bool = False,
    **settings: Any,
) -> Curve:
    """In ``budget`` pieces if one a leg is few enough. ``settings`` are those of `plan_waypoints`.

    To the planner, a run of hovers is one hold. A loop that has one is planned from there.
    """
    still = hovers(route)
    if len(still) > MAX_PLANNED_LEGS:
        raise ValueError(
            f"{len(still):,} legs are over the limit of {MAX_PLANNED_LEGS:,} for plan; "
            "use --tolerance, --max-pieces, or solve"
        )
    per_leg = 1 if keep_times and is_dense(route) else full_leg(settings.get("time_weight"))
    if budget is not None:
        per_leg = int(np.clip((budget - still.sum()) // max((~still).sum(), 1), 1, per_leg))
    shares = np.where(still, 1, per_leg)
    knots = np.append(0, np.cumsum(shares))
    pauses = waits(route) if keep_times else np.maximum(waits(route), turning_times(route, limits))
    if still.all():
        coefficients = np.zeros(
            (len(still), 2 * validate.parse_order(settings["minimize"]), route.positions.shape[1])
        )
        coefficients[:, 0] = route.positions[0]
        return _turned(route, Curve(Trajectory(coefficients, pauses), knots))  # type: ignore[arg-type]

    legs = np.roll(np.arange(len(still)), -int(np.argmax(still)) * loop)
    moves, periodic = np.flatnonzero(~still[legs]), loop and not still.any()
    index = np.append(legs[moves], legs[moves[-1]] + 1)  # The points that the planner is given.
    own = slice(len(index) - periodic)
    point = np.cumsum(~still[legs]) - ~still[legs]  # That at which each leg begins.
    holds = np.bincount(point, (pauses * still)[legs], len(index))
    if still.any():
        settings["holds"] = holds
    if route.radii is not None:
        settings["tolerance"] = route.radii[index][own]
    if limits.yaw_rate is not None and route.yaw is not None:
        settings["yaw"] = np.append(0, np.cumsum(np.diff(route.yaw)[legs[moves]]))[own]
    elif limits.yaw_rate is not None and forward:
        settings["yaw"] = "forward"
    if keep_times:
        times = _from(route, legs)[np.append(0, moves + 1)]
        settings["times"] = times[own]
        if periodic and not np.isnan(times[-1]):
            settings["total_time"] = times[-1]
    plan = plan_waypoints(
        route.positions[index][own], limits, periodic=periodic, pieces_per_leg=per_leg, **settings
    )

    trajectory, causes = plan.trajectory, []
    if plan.rushed is not None and int(plan.rushed[0]) >= 0:
        first, last = np.asarray(plan.rushed)
        ends = int(index[first]), int(index[last - 1]) + 1
        causes.append(too_little_time(*ends, *(place(route, end) for end in ends)))
    if still.any():
        waited = np.append(0, np.cumsum(holds > 0))[point + ~still[legs]]
        begins = np.roll(per_leg * point + waited, legs[0])
        source = np.repeat(begins - knots[:-1], shares) + np.arange(knots[-1])
        durations = np.asarray(trajectory.durations)[source]
        durations[knots[:-1][still]] = pauses[still]
        trajectory = Trajectory(np.asarray(trajectory.coefficients)[source], durations, loop)  # type: ignore[arg-type]
    return _turned(route, Curve(trajectory, knots, None, (plan,), tuple(causes)))


def _from(route: Waypoints, legs: np.ndarray) -> np.ndarray:
    """The times at the ends of these legs, which may go round a loop from any point."""
    assert route.times is not None
    times, first = route.times, legs[0]
    return np.append(times[first:], times[1 : first + 1] + times[-1]) - times[first]


def _turned(route: Waypoints, curve: Curve) -> Curve:
    if route.yaw is None or not np.isfinite(curve.trajectory.coefficients).all():
        return curve
    headings, none = route.yaw.copy(), np.zeros(len(curve.trajectory.durations), bool)
    if curve.trajectory.periodic:
        headings[-1] = headings[-2] + short_way(headings[0] - headings[-2])
    return replace(curve, yaw=through_headings(curve.trajectory, curve.knots, headings, none))
