"""`Limits`, and the first guess of durations that they give."""

from dataclasses import dataclass, fields
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dptraj import _validate as validate
from dptraj._integrals import safe_norm

# A repeated waypoint gets this share of the longest leg's time, since durations must be positive.
_PAUSE_SHARE = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Limits:
    """What the vehicle can do, in metres, seconds and radians. None means no limit.

    The third axis points up; a 2-D trajectory is level flight.

    Attributes:
        speed, acceleration, jerk: the largest norm of each derivative.
        horizontal_speed: the largest norm of the velocity in the first two axes.
        climb_rate, descent_rate: the largest upward and downward speed, both positive.
        min_thrust, max_thrust: bounds on thrust per mass, ``|acceleration + gravity * up|``.
        tilt: the largest angle between the thrust and the vertical.
        yaw_rate: the largest rate of turn of the yaw channel.
        gravity: used by the thrust and tilt limits.
    """

    speed: ArrayLike | None = None
    acceleration: ArrayLike | None = None
    jerk: ArrayLike | None = None
    horizontal_speed: ArrayLike | None = None
    climb_rate: ArrayLike | None = None
    descent_rate: ArrayLike | None = None
    min_thrust: ArrayLike | None = None
    max_thrust: ArrayLike | None = None
    tilt: ArrayLike | None = None
    yaw_rate: ArrayLike | None = None
    gravity: ArrayLike = 9.81


def validate_limits(limits: Limits) -> validate.Flag:
    """Raise on a limit that is not a positive, finite scalar. Traced limits give a flag."""
    if not isinstance(limits, Limits):
        raise ValueError(f"limits must be a dptraj.Limits; got {limits!r}")
    ok: validate.Flag = True
    for field in fields(limits):
        name, value = f"limits.{field.name}", getattr(limits, field.name)
        if value is None and field.default is None:
            continue
        value = validate.as_array(name, value)
        if value.ndim:
            raise ValueError(f"{name} must be a scalar; got shape {value.shape}")
        ok &= validate.require_positive(name, value)
    return ok


def allocate_durations(
    waypoints: ArrayLike, limits: Limits, *, periodic: bool = False
) -> jax.Array:
    """A first guess of durations: each leg flown from rest to rest with a trapezoid of speed.

    Only ``limits.speed`` and ``limits.acceleration`` count, and one of them is needed. The curve
    that `solve` draws with these durations may break the limits; `plan_waypoints` keeps them.
    A repeated waypoint gets a tenth of the longest duration (one second, if nothing moves).

    Args:
        waypoints: (M + 1, D), or (M, D) if ``periodic``.
        limits: the speed and acceleration of the trapezoid.
        periodic: add the leg back to the first waypoint.

    >>> allocate_durations([[0, 0], [10, 0]], Limits(speed=2, acceleration=1)).tolist()
    [7.0]
    """
    points = validate.as_waypoints(waypoints)
    ok = validate_limits(limits) & validate.require_finite("waypoints", points)
    if limits.speed is None and limits.acceleration is None:
        raise ValueError("limits must give a speed or an acceleration to allocate durations")
    dtype = validate.float_dtype(waypoints)
    xp = np if isinstance(points, np.ndarray) else jnp
    points = points.astype(float) if points.dtype.kind != "f" else points
    legs = xp.diff(xp.concatenate([points, points[:1]]) if periodic else points, axis=0)
    speed, acceleration = (
        None if limit is None else jnp.asarray(limit, dtype)
        for limit in (limits.speed, limits.acceleration)
    )
    return _trapezoid(validate.nan_unless(ok, jnp.asarray(legs, dtype)), speed, acceleration)


@partial(jax.jit, inline=True)
def _trapezoid(
    legs: jax.Array, speed: jax.Array | None, acceleration: jax.Array | None
) -> jax.Array:
    distance = safe_norm(legs)
    still = distance == 0
    distance = jnp.where(still, 1, distance)
    if acceleration is None:
        times = distance / jnp.asarray(speed)
    else:
        times = 2 * jnp.sqrt(distance / acceleration)
        if speed is not None:
            cruises = distance * acceleration > speed**2
            times = jnp.where(cruises, distance / speed + speed / acceleration, times)
    pause = jnp.where(still.all(), 1, _PAUSE_SHARE * jnp.max(jnp.where(still, 0, times)))
    return jnp.where(still, pause, times)
