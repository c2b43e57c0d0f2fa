"""Planning a flight along a route, for both `plan_route` and `dptraj plan`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dptraj import _validate as validate
from dptraj._limits import Limits
from dptraj._plan.heights import require_between
from dptraj._routes import interpolation, preparation, requests, samples, thinning
from dptraj._routes.extrema import extreme_height
from dptraj._routes.flight import Flight, Yaw
from dptraj._routes.waypoints import Waypoints, ground_level, point_name, select
from dptraj._space import Tube

# The tube is narrowed by what thinning cuts off, unless less than this share of it would be left.
_LEAST_ROOM = 0.1
_GATE_SHARE = 0.5  # A waypoint that stands for others too keeps this share of its radius.


def plan_flight(
    route: Waypoints,
    limits: Limits,
    *,
    ground: bool = True,
    loop: bool = False,
    yaw: Yaw = None,
    keep_times: bool = False,
    minimize: str | int = "snap",
    max_pieces: int | None = None,
    budget: int | None = None,
    max_deviation: float | None = None,
    **settings: Any,
) -> Flight:
    """Plan a flight within the limits. Arguments not listed here are those of `plan_route`.

    Args:
        budget: the count of pieces to aim for. Unlike ``max_pieces``, it may be exceeded.
        settings: further arguments of `plan_waypoints`.
    """
    if keep_times and route.times is None:
        raise ValueError("--keep-times needs a column of times")
    route = preparation.expand(route, loop, yaw is None, planning=True)
    if route.times is not None and not keep_times:
        note = "plan chooses its own times, but for hovers; --keep-times keeps those of the file"
        route = replace(route, velocities=None, notes=(*route.notes, note))
    route = preparation.merge_hovers(preparation.clean(route, limits))
    require_between(limits, route.positions, np.dtype(float), partial(point_name, route))

    order, count = validate.parse_order(minimize), len(route.positions)
    request, notes = requests.rest_to_rest(route, limits, order), list[str]()
    if keep_times:
        request, ends, notes = requests.on_schedule(route, limits, order, loop)
        settings |= ends
    request = request._replace(
        region=None if max_deviation is None else Tube.round(route.positions, max_deviation),
        times=route.times if keep_times else None,
        total_time=request.total_time or settings.get("total_time"),
    )

    def build(limits: Limits, chosen: np.ndarray) -> Flight:
        part, radius = select(route, chosen), max_deviation
        if radius is not None and len(chosen) < count:
            room = radius - thinning.chord_error(route, chosen)
            radius = room if room > _LEAST_ROOM * radius else radius
        if part.radii is not None and len(chosen) < count:
            part = replace(part, radii=_GATE_SHARE * part.radii)
        options = order, loop, max_pieces or budget, keep_times, yaw == "forward"
        return interpolation.by_planner(part, limits, *options, max_deviation=radius, **settings)

    def within(limits: Limits) -> Flight:
        dense = route.radii is not None and count >= samples.DENSE_COUNT
        found = thinning.to_radii(route, keep_times, partial(build, limits)) if dense else None
        legs = None if keep_times else max_pieces
        found = found or thinning.to_count(route, legs, partial(build, limits))
        flight = thinning.for_whole_route(route, request._replace(limits=limits), *found, yaw)
        return flight.with_notes(*notes).fitted(max_pieces).slowed()

    # A floor that is not needed would only bend the flight away from it, so it is tried without.
    flight, floor = within(limits), ground_level(route)
    if not ground or limits.floor is not None or floor is None or not flight.verdict.ok:
        return flight
    if extreme_height(flight.trajectory, -1) >= floor - 1e-9:
        return flight
    note = "no waypoint is below z = 0, so nor is the flight; see --floor none"
    return within(replace(limits, floor=floor)).with_notes(note)
