"""`plan_map`: a route, a corridor, a plan, and its clearance."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Real

from dptraj import _validate as validate
from dptraj._backend.tracing import concrete, is_traced, namespace
from dptraj._check import Report
from dptraj._curve.trajectory import Trajectory
from dptraj._limits import Limits, validate_limits
from dptraj._plan import heights
from dptraj._plan.corridor_api import plan_corridor
from dptraj._plan.result import Plan, Status
from dptraj._space import Corridor
from dptraj._space.faces import resized
from dptraj._space.maps.clearance import Closest
from dptraj._space.maps.trip import Trip
from dptraj._space.maps.world import RADIUS, Map, approach, require_suited

_BRAKING = 1.5  # A moving start wants this multiple of its shortest stop.
_FACES = 12  # Polytopes have a multiple of this: no power of two, which would be trimmed.
_LEADS = 16  # The lengths that are tried, if it cannot have all of that.


def plan_map(
    world: Map,
    start: Real[ArrayLike, " D"],
    goal: Real[ArrayLike, " D"],
    limits: Limits,
    radius: float = RADIUS,
    *,
    via: Real[ArrayLike, "N D"] | None = None,
    **planning: object,
) -> Plan:
    """Plan a flight that keeps a radius from every obstacle, within limits at every instant.

    The search runs on the host, so the points and the radius cannot be traced by `jax.jit` or
    `jax.vmap`; all else can. A gradient is that within the corridor that was found.

    Args:
        radius: the vehicle's, in metres.
        via: points for the corridor to go by. To pass them exactly, give ``waypoints`` instead.
        planning: those of `plan_corridor`. Here ``pieces_per_polytope`` is "auto" by default.

    Returns:
        A plan with its ``corridor``. Its ``report.peaks["clearance"]`` is `Map.clearance`.

    Raises:
        ValueError: as `Map.corridor` and `plan_corridor` do.
    """
    options: dict[str, Any] = planning
    if via is not None and options.get("waypoints") is not None:
        raise ValueError("give via or waypoints, not both")
    if options.get("method", "newton") == "newton":
        options.setdefault("pieces_per_polytope", "auto")
    require_suited(world)
    validate_limits(limits)
    floor, ceiling = (
        default if value is None or (known := concrete(value)) is None else float(known)
        for value, default in ((limits.floor, -np.inf), (limits.ceiling, np.inf))
    )
    stops = options.get("waypoints") if via is None else via
    trip = Trip(world, start, goal, radius, stops, (floor, ceiling))
    for name, points in (("start", [start]), ("goal", [goal]), ("via[{}]", via)):
        if points is not None and len(array := validate.floats(name, points)):
            heights.require_between(limits, array, np.dtype(np.float32), name.format)

    def through(corridor: Corridor, **changes: Any) -> Plan:
        plan = plan_corridor(_in_one_shape(corridor), start, goal, limits, **options | changes)
        report = with_clearance(plan.report, world, plan.trajectory, trip.radius)
        wrong = (plan.code == Status.OK.value) & ~report.ok
        code = plan.code + wrong.astype(np.int32) * Status.STALLED.value
        return replace(plan, report=report, code=code, corridor=corridor)

    plans = []
    for corridor in _corridors(trip, start, limits, options.get("start_derivatives")):
        plans.append(plan := through(corridor))
        if is_traced(plan.code) or plan.ok:
            break
    else:
        plan = plans[0]
    warm = options.get("warm_start")
    if warm is None or is_traced(plan) or not _is_clear(warm, trip):
        return plan
    # No new corridor need hold the warm start. Within the bounds alone, it is judged as it is.
    kept = through(trip.bounds(), max_steps=0)
    return replace(kept, corridor=None) if kept and (not plan or kept.cost < plan.cost) else plan


def _is_clear(warm: Trajectory, trip: Trip) -> bool:
    try:
        return bool(trip.world.clearance(warm) >= trip.radius)
    except ValueError:  # A warm start need not be sound.
        return False


def _corridors(trip: Trip, start: Any, limits: Limits, derivatives: Any) -> Iterator[Corridor]:
    """The likeliest first. A moving start may need one that begins straight ahead."""
    state = None if derivatives is None else concrete(validate.floats("derivatives", derivatives))
    plain = trip.corridor()
    if state is None or state.shape[1:] != (trip.width,) or not state[:1].any():
        yield plain
        return
    validate.require_finite("start_derivatives", state)
    brake = None if limits.acceleration is None else concrete(limits.acceleration)
    seconds = 1.0 if brake is None else np.linalg.norm(state[0]) / brake.min() / 2
    run, router = _BRAKING * seconds * state[0], trip.router
    normals, offsets = plain.halfspaces()[0]
    roomy = (normals @ (concrete(validate.floats("start", start)) + run) <= offsets).all()
    if roomy:
        yield plain
    shares = np.linspace(1, 0, _LEADS, endpoint=False)[:, None]
    leads = (trip.stops[0] + shares * trip.local(run)).clip(*router.bounds)
    need = np.full(_LEADS, trip.radius * (1 + 1e-4))
    clear = router.obstacles.keep_clear(trip.stops[[0] * _LEADS], leads, need)
    clear &= router.obstacles.distance(leads, 2 * trip.radius) > 1.1 * trip.radius
    if clear.any():
        yield trip.corridor(leads[clear.argmax()])
    if not roomy:
        yield plain


def _in_one_shape(corridor: Corridor) -> Corridor:
    """So that few planners are compiled."""
    faces = int(np.any(corridor.normals, 2).sum(1).max())
    normals, offsets = resized(corridor.normals, corridor.offsets, faces + -faces % _FACES)
    return Corridor(normals, offsets, corridor.tolerance)


def with_clearance(report: Report, world: Map, trajectory: Trajectory, radius: float) -> Report:
    """With one more peak, which shares nothing with any corridor."""
    sound = is_traced(trajectory) or all(np.isfinite(x).all() for x in jax.tree.leaves(trajectory))
    distance, piece, time = approach(world, trajectory) if sound else Closest(np.nan, 0, np.nan)
    columns = jax.tree.leaves(report)
    xp = namespace(columns) if is_traced(columns) else np
    down = 1 - float(np.finfo(report.values.dtype).eps)
    row = distance * down, radius, distance >= radius, piece, time
    longer = (xp.append(x, xp.asarray(y, x.dtype)) for x, y in zip(columns, row, strict=True))
    return Report((*report.names, "clearance"), *longer)
