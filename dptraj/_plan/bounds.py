"""Every limit as one kind of convex constraint on a derivative y of the trajectory:

    sqrt(weight . (y - centre)^2 + rounding^2) + slope . y <= bound

Each is scaled so that its slack is about the share of the limit that is unused. A convex
constraint that holds at the Bernstein control points of a piece holds at every instant.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._limits import Limits

# The tip of the tilt cone is rounded by this share of gravity, which costs 0.02% of the tilt.
_TIP = 0.02


class Cone(NamedTuple):
    """The parameters of the constraint. Vectors have one entry a dimension."""

    weight: jax.Array
    centre: jax.Array
    slope: jax.Array
    rounding: jax.Array
    bound: jax.Array


DERIVATIVE = {
    "speed": 1,
    "horizontal_speed": 1,
    "climb_rate": 1,
    "descent_rate": 1,
    "acceleration": 2,
    "min_thrust": 2,
    "max_thrust": 2,
    "tilt": 2,
    "jerk": 3,
}


def given(limits: Limits) -> tuple[str, ...]:
    """The names of the limits that the planner must keep."""
    return tuple(name for name in DERIVATIVE if getattr(limits, name) is not None)


def cone(limits: Limits, name: str, dimensions: int) -> Cone:
    """The constraint for one limit. With no third axis, the flight is level."""
    limit, gravity = jnp.asarray(getattr(limits, name)), jnp.asarray(limits.gravity)
    axes = np.arange(dimensions)
    every, level, up = (jnp.asarray(mask, float) for mask in (axes >= 0, axes < 2, axes == 2))
    zero, one = jnp.zeros(dimensions), jnp.ones(())
    if name in ("climb_rate", "descent_rate"):
        return Cone(zero, zero, (up if name == "climb_rate" else -up) / limit, one, 2 * one)
    if name == "min_thrust":
        # The outside of a ball is not convex, so the upward part of the thrust must suffice.
        return Cone(zero, zero, -up / gravity, one, 2 - limit / gravity)
    if name == "max_thrust":
        rounding = one if dimensions > 2 else jnp.hypot(1, gravity / limit)
        return Cone(every / limit**2, -gravity * up, zero, rounding, np.sqrt(2) * one)
    if name == "tilt":
        # Past a right angle the cone is not convex; the thrust is then kept above the horizon.
        cotangent = 1 / jnp.tan(jnp.minimum(limit, np.pi / 2))
        return Cone(level * (cotangent / gravity) ** 2, zero, -up / gravity, _TIP * one, one)
    weight = level if name == "horizontal_speed" else every
    return Cone(weight / limit**2, zero, zero, one, np.sqrt(2) * one)


def demands(limits: Limits, legs: jax.Array) -> jax.Array:
    """(3, legs): the length of each leg over the speed, acceleration and jerk allowed along it.

    The acceleration is one that is allowed in every direction. An absent limit gives zero.
    """
    axes = np.arange(legs.shape[1])[None]
    length, level = (jnp.sqrt((legs**2 * mask).sum(1) + 1e-30) for mask in (axes >= 0, axes < 2))
    rise, gravity = (legs * (axes == 2)).sum(1), jnp.asarray(limits.gravity)
    needs = [0 * length] * 3
    for name in given(limits):
        limit = jnp.asarray(getattr(limits, name))
        if name == "tilt":
            limit = gravity * jnp.sin(jnp.minimum(limit, np.pi / 2))
        elif name.endswith("thrust"):
            limit = jnp.maximum(abs(limit - gravity), 1e-9 * gravity)
        distance = {"horizontal_speed": level, "climb_rate": rise, "descent_rate": -rise}
        k = DERIVATIVE[name] - 1
        needs[k] = jnp.maximum(needs[k], distance.get(name, length) / limit)
    return jnp.stack(needs)
