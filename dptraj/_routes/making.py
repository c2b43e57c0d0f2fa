"""Making a `Flight` from a route.

Throughout, ``max_pieces`` must be met, and ``budget`` is the count of pieces to aim for.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dptraj import _validate as validate
from dptraj._curve.host import as_curve, host_times, on_host
from dptraj._curve.piece import evaluate
from dptraj._curve.yaw import short_way
from dptraj._limits import Limits, validate_limits
from dptraj._plan.heights import require_between
from dptraj._plan.request import Request
from dptraj._routes import curves, extent, samples, smoothing, thinning
from dptraj._routes.curves import Curve
from dptraj._routes.flight import SURE_DERIVATIVES, Flight, Yaw, from_rest, loosened
from dptraj._routes.pacing import leg_times
from dptraj._routes.waypoints import Waypoints, hovers, merged, place, prepare, select
from dptraj._space import Tube

Build = Callable[[np.ndarray], Curve]
_LEAST_ROOM = 0.1  # Of the deviation allowed. With less left by thinning, aiming for it is futile.
_GATE = 0.5  # The share of its radius that a waypoint keeps, if it stands for others too.
_MOST_GATES = 1000  # Beyond, `solve` smooths a route as samples, however far apart they are.
_EARTH_RADIUS = 6.3e6


def solve_route(
    route: Waypoints,
    limits: Limits,
    *,
    minimize: str | int = "snap",
    loop: bool = False,
    yaw: Yaw = None,
    max_pieces: int | None = None,
) -> Flight:
    """The smoothest flight at the route's times. The limits are measured, not enforced."""
    route = _vetted(prepare(route, loop, keep_yaw=yaw is None), limits)
    order = validate.parse_order(minimize)
    if route.radii is not None and route.times is None:
        route = replace(route, times=host_times(leg_times(route, limits, loop)))
    sampled = (
        samples.is_dense(route) or len(route.positions) > _MOST_GATES or order not in (2, 3, 4)
    )
    rounded = route.velocities is not None and order > 1 and samples.is_rough(route)
    if (route.radii is not None and sampled) or (route.radii is None and rounded):
        return _smoothed(route, limits, order, loop).facing(yaw).fitted(max_pieces)

    route = merged(route)
    request, ends, notes = _on_time(route, limits, order, loop)

    def build(chosen: np.ndarray) -> Curve:
        if route.radii is None:
            return curves.solved(select(route, chosen), limits, order, loop)
        return curves.planned(route, Limits(), loop, 1, True, minimize=order, **ends)

    thins = route.times is None and _too_many(route, max_pieces)
    found = thinning.thin(route, max_pieces or 0, build) if thins else _whole(route, build)
    flight = _through(route, request, *found, yaw)
    if route.times is not None:
        flight = replace(flight, arrivals=route.times)
    return flight.noting(*notes).fitted(max_pieces)


def _vetted(route: Waypoints, limits: Limits) -> Waypoints:
    """Without columns that say nothing, or contradict the positions."""
    validate_limits(limits, route.positions.shape[1])
    if route.radii is not None and not route.radii.any():
        route = replace(route, radii=None)
    if route.times is None:
        route = replace(route, velocities=None)
    if not samples.velocities_agree(route):
        message = "the velocities do not match the positions and times, and were ignored"
        warnings.warn(message, stacklevel=1)
        route = replace(route, velocities=None)
    samples.warn_of_noise(route)
    return route


def _in_motion(end: str, velocity: np.ndarray) -> str:
    return (
        f"the samples {end} in motion, and so does the flight: {np.linalg.norm(velocity):.3g} m/s"
    )


def _on_time(
    route: Waypoints, limits: Limits, order: int, loop: bool
) -> tuple[Request, dict[str, Any], list[str]]:
    """The request to keep the route's times, its moving ends for a planner, and notes."""
    states, ends, notes = [], {}, []
    for name, motion in zip(("start", "end"), samples.end_motions(route, order, loop), strict=True):
        state = np.zeros((min(order - 1, SURE_DERIVATIVES), route.positions.shape[1]))
        if motion is not None:
            state, ends[f"{name}_derivatives"] = motion[: len(state)], motion
            notes.append(_in_motion(name, motion[0]))
        states.append(state)
    total_time = None if route.times is None or np.isnan(route.times[-1]) else route.times[-1]
    request = Request(
        limits, start_derivatives=states[0], end_derivatives=states[1], total_time=total_time
    )
    return request, ends, notes


def _smoothed(route: Waypoints, limits: Limits, order: int, loop: bool) -> Flight:
    assert route.times is not None
    notes = list(route.notes)
    if route.radii is None:
        found = smoothing.along_velocities(route, order, loop)
        notes.append(
            "the positions are rounded or noisy, so the flight is fitted to the velocities too"
        )
    else:
        found = smoothing.smooth(route, route.radii, minimize=order, periodic=loop)
    coefficients, durations = on_host(found.trajectory)
    velocities = evaluate(coefficients[[0, -1]], np.array([0, durations[-1]]), 1)
    for end, velocity in zip(("start", "end"), velocities, strict=True):
        if abs(velocity).max() > 1e-6 and not loop:
            notes.append(_in_motion(end, velocity))
    radii = np.full(len(route.times), np.inf) if route.radii is None else route.radii
    request = Request(limits, None, route.positions, radii, total_time=route.times[-1])
    flight = Flight(
        request, found.trajectory, found.yaw, route.times, route=route, origin=route.origin
    )
    turned = None if found.yaw is None else found.yaw_deviation
    return flight.noting(*notes, deviation=found.deviation, yaw_deviation=turned)


def ground(route: Waypoints) -> float | None:
    """Zero, if no waypoint is below it; but for how the Earth falls away from an origin."""
    if route.positions.shape[1] < 3:
        return None
    heights, level = route.positions[:, 2], (route.positions[:, :2] ** 2).sum(1)
    drop = 0 if route.origin is None else level / (2 * _EARTH_RADIUS) + 1e-6
    return min(float(heights.min()), 0.0) if (heights >= -drop).all() else None


def plan_route(
    route: Waypoints,
    limits: Limits,
    *,
    grounded: bool = True,
    loop: bool = False,
    yaw: Yaw = None,
    keep_times: bool = False,
    **settings: Any,
) -> Flight:
    """A flight within the limits. If ``grounded``, the `ground` is a floor where there is none."""
    if keep_times and route.times is None:
        raise ValueError("--keep-times needs a column of times")
    route = prepare(route, loop, yaw is None, planning=True)
    if route.times is not None and not keep_times:
        note = "plan chooses its own times, but for hovers; --keep-times keeps those of the file"
        route = replace(route, velocities=None, notes=(*route.notes, note))
    route = merged(_vetted(route, limits))
    require_between(limits, route.positions, np.dtype(float), partial(place, route))
    plan = partial(_planned, route, loop=loop, yaw=yaw, keep_times=keep_times, **settings)
    flight, floor = plan(limits=limits), ground(route)
    # A floor that is not needed would only bend the flight away from it.
    if grounded and limits.floor is None and floor is not None and flight.verdict.ok:
        lowest = (extent.heights(flight.trajectory) or (0,))[0]
        if lowest < floor - 1e-9:
            flight = plan(limits=replace(limits, floor=floor))
            return flight.noting(
                "no waypoint is below z = 0, so nor is the flight; see --floor none"
            )
    return flight


def _planned(
    route: Waypoints,
    limits: Limits,
    *,
    loop: bool,
    yaw: Yaw,
    keep_times: bool,
    minimize: str | int = "snap",
    max_pieces: int | None = None,
    budget: int | None = None,
    max_deviation: float | None = None,
    **settings: Any,
) -> Flight:
    """The other ``settings`` are those of `plan_waypoints`."""
    tube = None if max_deviation is None else Tube.round(route.positions, max_deviation)
    request = from_rest(limits, tube, route.positions, minimize, settings)
    notes: list[str] = []
    if keep_times:
        request, ends, notes = _on_time(route, limits, validate.parse_order(minimize), loop)
        total_time = request.total_time or settings.get("total_time")
        request = request._replace(region=tube, times=route.times, total_time=total_time)
        settings |= ends

    def build(chosen: np.ndarray) -> Curve:
        part, radius = select(route, chosen), max_deviation
        if radius is not None and len(chosen) < len(route.positions):
            room = radius - thinning.shortcut(route, chosen)  # It is from the original legs.
            radius = room if room > _LEAST_ROOM * radius else radius
        if part.radii is not None and len(chosen) < len(route.positions):
            part = replace(part, radii=_GATE * part.radii)
        more = {"minimize": minimize, "max_deviation": radius, **settings}
        return curves.planned(
            part, limits, loop, max_pieces or budget, keep_times, yaw == "forward", **more
        )

    count = len(route.positions)
    dense = route.radii is not None and count >= samples.DENSE_COUNT
    if dense and 2 * len(chosen := thinning.outline(route, keep_times)) < count:
        found = thinning.within_radii(route, chosen, build, keep_times)
    elif _too_many(route, max_pieces) and not keep_times:
        found = thinning.thin(route, max_pieces or 0, build)
    else:
        found = _whole(route, build)
    return _through(route, request, *found, yaw).noting(*notes).finished(max_pieces)


def _too_many(route: Waypoints, most_legs: int | None) -> bool:
    return most_legs is not None and len(route.positions) - 1 > most_legs


def _whole(route: Waypoints, build: Build) -> tuple[np.ndarray, Curve]:
    return (everything := np.arange(len(route.positions))), build(everything)


def _through(
    route: Waypoints, request: Request, chosen: np.ndarray, curve: Curve, yaw: Yaw
) -> Flight:
    """From the curve through the ``chosen`` waypoints."""
    everything = np.arange(len(route.positions))
    request = request._replace(points=route.positions, radii=route.radii, headings=route.yaw)
    flight = Flight(request, curve.trajectory, curve.yaw, plans=curve.plans, route=route)
    flight = flight.noting(*route.notes, causes=curve.causes, origin=route.origin)
    if count := hovers(select(route, chosen)).sum():
        flight = flight.noting(f"hovers or stops where a position repeats: {count}")
    if not flight.finite:
        return replace(flight, arrivals=np.zeros(len(everything)))
    flight = flight.facing(yaw)
    if len(chosen) == len(everything):
        return replace(flight, arrivals=host_times(curve.trajectory.durations)[curve.knots])
    distances, times = thinning.passes(route, chosen, curve, everything, request.times is not None)
    turned = None
    if route.yaw is not None and flight.yaw is not None:
        reached = as_curve(*on_host(flight.yaw))(times)[:, 0]
        turned = abs(short_way(reached - route.yaw)).max()
    return flight.noting(
        f"flies through {len(chosen)} of the {len(everything)} waypoints",
        request=loosened(request, chosen),
        arrivals=times,
        deviation=distances.max(),
        yaw_deviation=turned,
    )
