"""Trapezoidal speed profiles give a first guess of durations from the limits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Integer, Real

from dptraj import _validate as validate
from dptraj._backend.tracing import concrete, is_traced, namespace
from dptraj._curve.integrals import safe_norm
from dptraj._limits.table import Limits, validate_limits
from dptraj._masking import if_finite
from dptraj._types import Array, EitherArray

# Durations must be positive, so a repeated waypoint gets this fraction of the longest leg's time.
_PAUSE_FRACTION = 0.1


def allocate_durations(
    waypoints: Real[ArrayLike, "N D"],
    limits: Limits,
    count: Integer[ArrayLike, ""] | None = None,
    *,
    periodic: bool = False,
) -> Float[Array, " M"]:
    """Guess each leg's duration, as if flown from rest to rest with a trapezoidal speed profile.

    Only ``limits.speed`` and ``limits.acceleration`` count, and one of them is needed. The curve
    that `solve` gives for these durations may break the limits; `plan_waypoints` keeps them.
    A repeated waypoint gets a tenth of the longest duration (one second, if nothing moves).

    Args:
        waypoints: (M + 1, D), or (M, D) if ``periodic``.
        limits: the speed and acceleration of the trapezoid.
        count: the number of legs before any padding, as in `solve`. Later waypoints are ignored,
            and later legs get the duration of a repeated waypoint.
        periodic: add the leg back to the first waypoint.

    Examples:
        >>> allocate_durations([[0, 0], [10, 0]], Limits(speed=2, acceleration=1)).tolist()
        [7.0]
    """
    points = validate.as_waypoints(waypoints)
    ok = validate_limits(limits, points.shape[1])
    periodic = validate.parse_flag("periodic", periodic)
    if count is not None:
        pieces, xp = len(points) - 1 + periodic, jnp if is_traced(points, count) else np
        count = validate.parse_count(count, pieces, periodic).astype(int)
        ok &= True if concrete(count) is not None else (count > int(periodic)) & (count <= pieces)
        real = np.arange(len(points)) <= count - int(periodic)
        points = xp.where(real[:, None], points, xp.asarray(points)[0 if periodic else count][None])
    ok &= validate.require_finite("waypoints", points)
    if limits.speed is None and limits.acceleration is None:
        raise ValueError("limits must give a speed or an acceleration to allocate durations")
    dtype = validate.float_dtype(waypoints)
    xp = namespace(points)
    points = points.astype(float) if points.dtype.kind != "f" else points
    legs = xp.diff(xp.concatenate([points, points[:1]]) if periodic else points, axis=0)
    speed, acceleration = (
        None if limit is None else jnp.asarray(limit, dtype)
        for limit in (limits.speed, limits.acceleration)
    )
    return if_finite(_trapezoid, jnp.asarray(legs, dtype), speed, acceleration, ok=ok)


def along(courses: EitherArray, limit: EitherArray) -> EitherArray:
    """Return the magnitude that a limit allows along each of the unit vectors ``courses`` (N, D).

    A limit with one entry for each axis gives (N,). A scalar limit is returned as it is.
    """
    return 1 / (abs(courses) / limit[None]).max(1) if limit.ndim else limit


@partial(jax.jit, inline=True)
def _trapezoid(
    legs: jax.Array, speed: jax.Array | None, acceleration: jax.Array | None
) -> jax.Array:
    distance = safe_norm(legs)
    still = distance == 0
    distance = jnp.where(still, 1, distance)
    course = jnp.where(still[:, None], 1, legs / distance[:, None])
    speed, acceleration = (x if x is None else along(course, x) for x in (speed, acceleration))
    if acceleration is None:
        times = distance / jnp.asarray(speed)
    else:
        times = 2 * jnp.sqrt(distance / acceleration)
        if speed is not None:
            cruises = distance * acceleration > speed**2
            times = jnp.where(cruises, distance / speed + speed / acceleration, times)
    pause = jnp.where(still.all(), 1, _PAUSE_FRACTION * jnp.max(jnp.where(still, 0, times)))
    return jnp.where(still, pause, times)
