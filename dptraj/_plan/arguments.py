"""The checks on the planners' arguments. Concrete values raise; traced ones clear `Task.valid`."""

from dataclasses import fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dptraj import _validate as validate
from dptraj._corridor.corridor import Corridor, beyond, validate_corridor
from dptraj._limits import Limits, validate_limits
from dptraj._plan.route import Task
from dptraj._solve.arguments import end_state as end_state

_NEWTON_ORDERS = (2, 3, 4)
_NEWTON_STEPS = 500


def floats(name: str, value: Any) -> Any:
    """An array of floats, in NumPy unless it is traced."""
    array = validate.as_array(name, value)
    if not validate.is_traced(array):
        return np.asarray(array, float)
    return array if array.dtype.kind == "f" else array.astype(float)


def module(*values: Any) -> Any:
    """NumPy, which keeps float64 and compiles nothing, unless a value is traced."""
    return jnp if validate.is_traced(values) else np


def positive_scalar(name: str, value: Any) -> tuple[Any, validate.Flag]:
    """The value, and whether it is valid. None passes."""
    if value is None:
        return None, True
    array = floats(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar; got shape {array.shape}")
    return array, validate.require_positive(name, array)


def whole_number(name: str, value: Any, least: int) -> int:
    if not validate.is_integer(value) or value < least:
        raise ValueError(f"{name} must be an int, {least} or more; got {value!r}")
    return int(value)


def newton_order(minimize: str | int, limits: Limits) -> int:
    order = validate.parse_order(minimize)
    if order not in _NEWTON_ORDERS:
        raise ValueError(
            f"the Newton planner minimises acceleration, jerk or snap; got minimize={minimize!r}"
        )
    if order == 2 and getattr(limits, "jerk", None) is not None:
        raise ValueError('limits.jerk needs minimize="jerk" or "snap", or the acceleration jumps')
    return order


def parse_task(
    order: int,
    dimensions: int,
    limits: Limits,
    time_weight: Any,
    ends: tuple[Any, Any],
    total_time: Any,
    max_steps: Any,
) -> tuple[Task, bool]:
    """The task, and whether its start or end may be moving."""
    valid = validate_limits(limits)
    given = (f.name for f in fields(limits) if getattr(limits, f.name) is not None)
    limits = replace(limits, **{name: floats(name, getattr(limits, name)) for name in given})
    if time_weight is None:
        raise ValueError("time_weight must be a positive number; got None")
    time_weight, good_weight = positive_scalar("time_weight", time_weight)
    total_time, good_time = positive_scalar("total_time", total_time)
    states, moving = [], False
    for name, value in zip(("start_derivatives", "end_derivatives"), ends, strict=True):
        state = np.zeros((0, dimensions)) if value is None else floats(name, value)
        state = end_state(name, state, order, dimensions, state.dtype)
        valid &= validate.require_finite(name, state)
        moving |= validate.is_traced(state) or bool(state.any())
        rest = np.zeros((order - 1 - len(state), dimensions), state.dtype)
        states.append(module(state).concatenate([state, rest]))
    if max_steps is None:
        max_steps = _NEWTON_STEPS
    elif not validate.is_traced(max_steps):
        known = max_steps.item() if getattr(max_steps, "shape", None) == () else max_steps
        max_steps = min(whole_number("max_steps", known, 0), np.iinfo(np.int32).max)
    valid &= good_weight & good_time
    return Task(limits, time_weight, states[0], states[1], total_time, max_steps, valid), moving


def ends_are_inside(corridor: Corridor, start: Any, goal: Any) -> bool:
    """Whether it is plain, without tracing, that the start and the goal lie in the corridor."""
    validate_corridor(corridor)
    if validate.is_traced(corridor, start, goal):
        return False
    ends = [floats("start", start), floats("goal", goal)]
    if any(end.shape != (corridor.dimensions,) or not np.isfinite(end).all() for end in ends):
        return False
    normals, offsets = (np.asarray(x) for x in (corridor.normals, corridor.offsets))
    if not (np.isfinite(normals).all() and np.isfinite(offsets).all()):
        return False
    outside = beyond(normals[[0, -1]], offsets[[0, -1]], np.stack(ends))
    return bool(outside.max() <= corridor.tolerance)


def find_homes(corridor: Corridor, waypoints: Any) -> tuple[list, validate.Flag]:
    """For each waypoint, the first polytope that holds it, from that of the one before."""
    if waypoints.ndim != 2 or waypoints.shape[1] != corridor.dimensions:
        raise ValueError(
            f"waypoints must have shape (points, {corridor.dimensions}); got {waypoints.shape}"
        )
    valid = validate.require_finite("waypoints", waypoints)
    normals, offsets, points = jax.tree.map(
        lambda x: x if (known := validate.concrete(x)) is None else known,
        (corridor.normals, corridor.offsets, waypoints),
    )
    distances = beyond(normals[None], offsets[None], points[:, None]).max(axis=-1)
    homes: list = [0]
    for index, distance in enumerate(distances):
        distance = module(distance).where(np.arange(len(corridor)) >= homes[-1], distance, np.inf)
        inside = distance <= corridor.tolerance
        if validate.is_traced(inside):
            valid &= inside.any()
        elif not inside.any():
            raise ValueError(
                f"waypoints[{index}] is {distance.min():.3g} m outside polytope "
                f"{distance.argmin()}, the nearest from polytope {homes[-1]} on; "
                "waypoints must lie in the corridor, in its order"
            )
        homes.append(inside.argmax())
    return homes[1:], valid
