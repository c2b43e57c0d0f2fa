"""The compiled part of each planner: from padded float64 arrays to a checked `Plan`."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj import _validate as validate
from dptraj._check import examine
from dptraj._corridor import Corridor, overlap_points
from dptraj._plan import bounds, chain, implicit
from dptraj._plan.result import Plan, Status
from dptraj._plan.route import Layout, Route, Task
from dptraj._plan.terms import Form

# A leg's tube is a prism inside the round one. Its ends stand this share of the radius beyond the
# waypoints, to leave room for turning.
_TUBE_SIDES, _TUBE_OVERHANG = 14, 0.25


class Options(NamedTuple):
    """The static arguments. ``dtype`` is that of the result."""

    order: int
    dtype: np.dtype
    moving: bool
    periodic: bool = False


def _finish(
    options: Options, task: Task, corridor: Corridor | None, count: jax.Array, plan: Plan
) -> Plan:
    """Round a plan to its type, check what is then stored, and make the status agree."""
    trajectory = jax.tree.map(
        lambda x: validate.nan_unless(task.valid, x).astype(options.dtype), plan.trajectory
    )
    report = examine(trajectory, task.limits, corridor, count)
    wrong = plan.code == jnp.where(report.ok, Status.INFEASIBLE.value, Status.OK.value)
    code = jnp.where(wrong, Status.STALLED.value, plan.code)
    return replace(
        plan,
        trajectory=trajectory,
        cost=validate.nan_unless(task.valid, plan.cost).astype(options.dtype),
        code=jnp.where(task.valid, code, Status.INVALID_INPUT.value).astype(np.int32),
        report=report,
    )


def _plan(options: Options, task: Task, path: Route, corridor: Corridor | None) -> Plan:
    names, walled = bounds.given(task.limits), corridor is not None
    elastic = (options.moving or task.total_time is not None) and (walled or bool(names))
    form = Form(options.order, path.points.shape[1], names, walled, elastic, options.periodic)
    tolerance = 0.0 if corridor is None else corridor.tolerance
    problem, origin = chain.build(
        form, path, task, options.moving, tolerance, float(np.finfo(options.dtype).eps)
    )
    max_steps = jnp.where(task.valid, task.max_steps, 0)
    unknowns, code, steps = implicit.optimum(problem, max_steps)
    trajectory, energies = chain.assemble(form, unknowns, origin)
    cost = jnp.where(problem.live, energies + task.time_weight * trajectory.durations, 0).sum()
    plan = Plan(trajectory, cost, code, steps, jnp.zeros_like(steps), None)  # type: ignore[arg-type]
    return _finish(options, task, corridor, problem.count, plan)


def _tubes(points: jax.Array, radius: jax.Array) -> Corridor:
    """A polytope around each leg, no point of which is farther from the leg than ``radius``."""
    legs = points[1:] - points[:-1]
    width = legs.shape[1]
    still = (legs == 0).all(1, keepdims=True)
    forward = jnp.where(still, np.eye(width)[:1], legs)
    forward /= jnp.linalg.norm(forward, axis=1, keepdims=True)
    # A reflection that takes the first axis to the leg takes the others across it.
    mirror = forward + jnp.where(forward[:, :1] < 0, -1, 1) * np.eye(width)[:1]
    sides = 2 if width == 2 else _TUBE_SIDES
    angles = 2 * np.pi * np.arange(sides) / sides
    around = np.stack([0 * angles, np.cos(angles), np.sin(angles)], axis=1)[:, :width]
    model = np.concatenate([np.eye(width)[:1], -np.eye(width)[:1], around])[None]
    along = (model * mirror[:, None]).sum(2, keepdims=True)
    normals = model - along * (2 * mirror / (mirror**2).sum(1, keepdims=True))[:, None]
    apothem = np.sqrt(1 - _TUBE_OVERHANG**2) * (1 if width == 2 else np.cos(np.pi / sides))
    room = 0.999 * np.repeat([_TUBE_OVERHANG, apothem], [2, sides])[None]
    reach = jnp.maximum(*((normals * end[:, None]).sum(2) for end in (points[:-1], points[1:])))
    return Corridor(normals, reach + radius * room, 1e-9)


@partial(jax.jit, static_argnums=0)
def through_waypoints(
    options: Options, task: Task, layout: Layout, points: jax.Array, radius: jax.Array | None
) -> Plan:
    """``points`` has one row more than there are pieces; in a loop, the first is also the last."""
    path, tubes = Route(layout, points, jnp.ones(len(points), bool)), None
    if radius is not None:
        tubes = _tubes(points, radius)
        path = path._replace(normals=tubes.normals[layout.leg], offsets=tubes.offsets[layout.leg])
    return _plan(options, task, path, tubes)


@partial(jax.jit, static_argnums=0)
def through_corridor(
    options: Options,
    task: Task,
    layout: Layout,
    corridor: Corridor,
    stops: jax.Array,
    homes: jax.Array,
) -> Plan:
    """The legs join the overlaps and the ``stops``: the start, any waypoints, and the goal.

    ``homes`` holds the polytope of each stop.
    """
    overlaps, depths = overlap_points(corridor)
    task = task._replace(valid=task.valid & (depths >= -corridor.tolerance / 2).all())
    index = jnp.arange(len(layout.leg) + 1)
    # Before a stop come the earlier stops, and one overlap for each earlier polytope.
    passed = ((homes + jnp.arange(len(stops)))[None] <= index[:, None]).sum(1)
    pinned = jnp.diff(passed, prepend=0) > 0
    polytope = jnp.minimum(index + 1 - passed, len(overlaps))
    points = jnp.where(pinned[:, None], stops[passed - 1], overlaps[polytope - 1])
    own = polytope[layout.leg]
    path = Route(layout, points, pinned, corridor.normals[own], corridor.offsets[own])
    return _plan(options, task, path, corridor)


@partial(jax.jit, static_argnums=0)
def by_lbfgs(
    options: Options, task: Task, corridor: Corridor, count: jax.Array, stops: jax.Array
) -> Plan:
    """The paper's method, through the first ``count`` polytopes."""
    from dptraj._plan.lbfgs import plan_lbfgs

    plan = plan_lbfgs(
        corridor,
        stops[0],
        stops[-1],
        task.limits,
        options.order,
        task.time_weight,
        task.start_derivatives,
        task.end_derivatives,
        task.max_steps,
        count,
    )
    task = task._replace(valid=task.valid & (plan.code != Status.INVALID_INPUT.value))
    return _finish(options, task, corridor, count + plan.splits, plan)
