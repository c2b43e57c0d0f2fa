"""`plan_corridor` and `plan_waypoints`."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from dptraj import _validate as validate
from dptraj._corridor import Corridor, validate_route
from dptraj._limits import Limits
from dptraj._padding import bucket, repeat_last
from dptraj._plan import arguments, programs
from dptraj._plan.precision import in_float64
from dptraj._plan.programs import Options
from dptraj._plan.result import Plan, Status
from dptraj._plan.route import lay_out

_METHODS = ("newton", "lbfgs")
# Enough pieces to speed up, cruise and slow down.
_FULL_LEG = 3


def plan_corridor(
    corridor: Corridor,
    start: ArrayLike,
    goal: ArrayLike,
    limits: Limits,
    *,
    minimize: str | int = "jerk",
    time_weight: ArrayLike = 32.0,
    method: str = "newton",
    start_derivatives: ArrayLike | None = None,
    end_derivatives: ArrayLike | None = None,
    waypoints: ArrayLike | None = None,
    total_time: ArrayLike | None = None,
    pieces_per_polytope: int | None = None,
    max_steps: int | None = None,
) -> Plan:
    """Minimise energy + time_weight * duration inside a corridor, within limits at every instant.

    It works under `jax.jit` and `jax.vmap`, and the Newton method under `jax.grad`. It computes in
    float64 whatever JAX's setting, and returns the type of its arguments.

    Args:
        corridor: the polytopes, flown in order.
        start, goal: (D,), in the first and in the last polytope.
        limits: all are kept but ``yaw_rate``, since a plan has no yaw.
        minimize: "acceleration", "jerk" or "snap".
        time_weight: the energy that one second is worth.
        method: "newton", or the paper's "lbfgs".
        start_derivatives, end_derivatives: (k, D); rows are velocity, acceleration, ...; the rest
            are zero.
        waypoints: (K, D), points in the corridor that must be passed, in order.
        total_time: a fixed duration, in place of the one that ``time_weight`` would choose.
        pieces_per_polytope: by default one, but more in a corridor of up to four polytopes and
            next to a moving start or end. A waypoint makes its polytope count twice.
        max_steps: the most iterations; for the Newton method, 500 by default.

    Raises:
        ValueError: on bad input. If it is traced, the status is ``INVALID_INPUT`` instead.

    >>> corridor = Corridor.from_boxes([[0, 0], [3, 0]], [[4, 1], [4, 5]])
    >>> plan = plan_corridor(corridor, [0.5, 0.5], [3.5, 4.5], Limits(speed=2, acceleration=3))
    >>> bool(plan.ok), round(float(plan.report.max_speed), 2)
    (True, 2.0)
    """
    if not isinstance(method, str) or method not in _METHODS:
        raise ValueError(f"method must be one of {_METHODS}; got {method!r}")
    newton, ends = method == "newton", (start_derivatives, end_derivatives)
    order = arguments.newton_order(minimize, limits) if newton else validate.parse_order(minimize)
    # The planner finds gaps as it goes, so a route that looks sound need not be searched twice.
    valid = arguments.ends_are_inside(corridor, start, goal) or validate_route(
        corridor, start, goal
    )
    task, moving = arguments.parse_task(
        order, corridor.dimensions, limits, time_weight, ends, total_time, max_steps
    )
    dtype = validate.float_dtype(start, goal, waypoints, *ends)
    options, count = Options(order, dtype, moving), len(corridor)
    stops, homes = [arguments.floats("start", start)[None]], [0]
    if waypoints is not None:
        stops.append(arguments.floats("waypoints", waypoints))
        found, inside = arguments.find_homes(corridor, stops[-1])
        homes, valid = homes + found, valid & inside
    stops.append(arguments.floats("goal", goal)[None])
    points = arguments.module(stops).concatenate(stops)
    task = task._replace(valid=task.valid & valid)

    if not newton:
        extras = {
            "waypoints": waypoints,
            "total_time": total_time,
            "pieces_per_polytope": pieces_per_polytope,
        }
        for name, value in extras.items():
            if value is not None:
                raise ValueError(f'{name} needs method="newton"')
        task = task._replace(max_steps=None) if max_steps is None else task
        padded, options = _pad(corridor, bucket(count)), options._replace(moving=False)
        plan = in_float64(partial(programs.by_lbfgs, options), task, padded, count, points)
        splits = validate.concrete(plan.splits)
        return _explain(
            plan if splits is None else _trim(plan, count + int(splits)), corridor, start, goal
        )

    legs = count + len(points) - 2
    if pieces_per_polytope is None:
        shares = np.full(legs, _FULL_LEG if legs <= 2 else 2 if legs <= 4 else 1)
        shares[[end for end, state in zip((0, -1), ends, strict=True) if state is not None]] = (
            _FULL_LEG
        )
    else:
        shares = np.full(
            legs, arguments.whole_number("pieces_per_polytope", pieces_per_polytope, 1)
        )
    layout = lay_out(shares)
    plan = in_float64(
        partial(programs.through_corridor, options),
        task,
        layout,
        _pad(corridor, len(layout.leg)),
        points,
        arguments.module(homes).asarray([*homes, count - 1]),
    )
    return _explain(_trim(plan, layout.count), corridor, start, goal)


def plan_waypoints(
    waypoints: ArrayLike,
    limits: Limits,
    *,
    minimize: str | int = "snap",
    time_weight: ArrayLike = 32.0,
    start_derivatives: ArrayLike | None = None,
    end_derivatives: ArrayLike | None = None,
    periodic: bool = False,
    total_time: ArrayLike | None = None,
    max_deviation: ArrayLike | None = None,
    pieces_per_leg: int | None = None,
    max_steps: int | None = None,
) -> Plan:
    """Minimise energy + time_weight * duration through waypoints, within limits at every instant.

    Arguments that are not listed here are those of `plan_corridor`.

    Args:
        waypoints: (N, D). One that is given twice in a row is a brief stop.
        periodic: close the route into a smooth loop. Do not repeat the first waypoint.
        max_deviation: the farthest that the trajectory may stray from the straight legs, in 2-D
            or 3-D. The report calls a breach of it "corridor".
        pieces_per_leg: three by default, so that a long leg can cruise. Waypoint i is passed at
            ``trajectory.times[i * pieces_per_leg]``.

    >>> plan = plan_waypoints([[0, 0], [100, 0]], Limits(speed=5, acceleration=3), time_weight=1e3)
    >>> bool(plan.ok), bool(plan.trajectory.duration < 24)
    (True, True)
    """
    order, ends = arguments.newton_order(minimize, limits), (start_derivatives, end_derivatives)
    periodic = validate.parse_flag("periodic", periodic)
    if periodic and any(state is not None for state in ends):
        raise ValueError("a periodic trajectory has no start_derivatives or end_derivatives")
    points = arguments.floats("waypoints", validate.as_waypoints(waypoints))
    count, dimensions = points.shape
    task, moving = arguments.parse_task(
        order, dimensions, limits, time_weight, ends, total_time, max_steps
    )
    radius, valid = arguments.positive_scalar("max_deviation", max_deviation)
    if radius is not None and dimensions not in (2, 3):
        raise ValueError(f"max_deviation needs 2-D or 3-D waypoints; got {dimensions} dimensions")
    valid &= task.valid & validate.require_finite("waypoints", points)
    shares = _FULL_LEG if pieces_per_leg is None else pieces_per_leg
    legs = count - 1 + periodic
    layout = lay_out(np.full(legs, arguments.whole_number("pieces_per_leg", shares, 1)))
    options = Options(order, validate.float_dtype(waypoints, *ends), moving, periodic)
    plan = in_float64(
        partial(programs.through_waypoints, options),
        task._replace(valid=valid),
        layout,
        points[np.minimum(np.arange(len(layout.leg) + 1), legs) % count],
        radius,
    )
    return _trim(plan, layout.count)


def _explain(plan: Plan, corridor: Corridor, start: ArrayLike, goal: ArrayLike) -> Plan:
    """Raise the error that names a gap, if the planner met one and the corridor can be read."""
    if plan.status is Status.INVALID_INPUT:
        validate_route(corridor, start, goal)
    return plan


def _pad(corridor: Corridor, size: int) -> Corridor:
    return jax.tree.map(lambda x: repeat_last(arguments.floats("corridor", x), size), corridor)


def _trim(plan: Plan, count: int) -> Plan:
    """Drop the padding. Slicing in NumPy compiles nothing for a new length."""

    def trim(array: Any) -> Any:
        return (
            array[:count]
            if validate.is_traced(array)
            else jax.device_put(np.asarray(array)[:count])
        )

    if count == len(plan.trajectory.durations):
        return plan
    with jax.enable_x64(True):
        return replace(plan, trajectory=jax.tree.map(trim, plan.trajectory))
