"""Making a `Flight` through a corridor or a map. The arguments are as in `making`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dptraj._curve.host import host_times
from dptraj._limits import Limits
from dptraj._plan.api import plan_corridor
from dptraj._plan.maps import plan_map
from dptraj._plan.result import Plan
from dptraj._routes.flight import Flight, Yaw, from_rest
from dptraj._space import Corridor
from dptraj._space.maps.routing import NoWay
from dptraj._space.maps.world import Map


def plan_through(
    space: Corridor | tuple[Map, float],
    start: np.ndarray,
    goal: np.ndarray,
    limits: Limits,
    *,
    minimize: str | int = "jerk",
    yaw: Yaw = None,
    max_pieces: int | None = None,
    budget: int | None = None,
    **settings: Any,
) -> Flight:
    """In a corridor, or a map with a radius. The other ``settings`` are the planner's."""
    planner: Callable[..., Plan]
    if isinstance(space, Corridor):
        planner, more = partial(plan_corridor, space, start, goal, limits), {}
    else:
        world, radius = space
        planner = partial(plan_map, world, start, goal, limits, radius)
        more = {"world": world, "radius": radius}
    planner, budget = partial(planner, minimize=minimize, **settings), max_pieces or budget or 0
    newton = settings.get("method") != "lbfgs"
    plan = planner(pieces_per_polytope="auto" if newton else None)
    corridor = space if isinstance(space, Corridor) else plan.corridor
    assert corridor is not None
    if newton and len(corridor) <= budget < len(plan.trajectory.durations):
        plan = planner(pieces_per_polytope=budget // len(corridor))
    request = from_rest(limits, corridor, np.stack([start, goal]), minimize, settings)
    arrivals = host_times(plan.trajectory.durations)[[0, -1]]
    flight = Flight(request, plan.trajectory, None, arrivals, (plan,), **more)  # type: ignore[arg-type]
    return flight.facing(yaw).finished(max_pieces)


def plan_in_map(
    world: Map,
    radius: float,
    start: np.ndarray,
    goal: np.ndarray,
    limits: Limits,
    *,
    grounded: bool,
    **settings: Any,
) -> Flight:
    """If ``grounded``, zero is a floor where there is none, unless an end is below it."""

    def plan(limits: Limits) -> Flight:
        return plan_through((world, radius), start, goal, limits, **settings)

    level = len(start) == len(goal) == 3 and min(start[2], goal[2]) >= 0
    deep = world.dimensions == 2 or world.lower[2] < 0 < world.upper[2]
    if not (grounded and limits.floor is None and level and deep):
        return plan(limits).noting(*world.notes)
    note = "neither end is below z = 0, so nor is the flight; see --floor none"
    try:
        return plan(replace(limits, floor=0.0)).noting(*world.notes, note)
    except NoWay as error:
        raise NoWay(f"{error}. Only ways above z = 0 were tried; see --floor none") from None
