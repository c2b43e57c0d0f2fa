"""`flatness`: from a trajectory and its yaw to what a multirotor must do to fly them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.scipy.spatial.transform import Rotation
from jax.typing import ArrayLike

from dptraj import _validate as validate
from dptraj._trajectory import Trajectory


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class BodyState:
    """What `flatness` returns. Every field has the shape of the times in front.

    Attributes:
        thrust: per mass, in m/s^2, along the body's z axis.
        rotation: (3, 3), from body to world; its columns are the body's axes.
        body_rates: (3,), in rad/s, about the body's own axes.
    """

    thrust: jax.Array
    rotation: jax.Array
    body_rates: jax.Array

    @property
    def quaternion(self) -> jax.Array:
        """The rotation as (x, y, z, w), with w >= 0."""
        return Rotation.from_matrix(self.rotation).as_quat(canonical=True)


def flatness(
    trajectory: Trajectory,
    t: ArrayLike,
    yaw: Trajectory | None = None,
    *,
    drag: ArrayLike = 0.0,
    gravity: ArrayLike = 9.81,
) -> BodyState:
    """Thrust, attitude and body rates at times of any shape. Differentiable in every argument.

    The model is ``a = thrust R e_z - gravity e_z - R diag(drag) R' v``, and the body's y axis is
    square to the heading (cos yaw, sin yaw, 0). In free fall any attitude would do: the answer is
    no thrust, level, and turning with the yaw. If the thrust lies along the heading, the body's y
    axis is the level one to its left.

    Args:
        trajectory: 3-D with z up, or 2-D for level flight.
        t: in seconds.
        yaw: a 1-D trajectory, as from `solve_yaw`. None is a yaw of zero.
        drag: linear drag per mass in 1/s: a scalar, or one value for each body axis.
        gravity: in m/s^2.

    >>> hover = Trajectory(jnp.zeros((1, 1, 3)), jnp.ones(1))
    >>> round(float(flatness(hover, 0.5).thrust), 2)
    9.81
    """
    for name, curve, widths in (("trajectory", trajectory, (2, 3)), ("yaw", yaw, (1,))):
        if curve is None and name == "yaw":
            continue
        shape = jnp.shape(curve.coefficients) if isinstance(curve, Trajectory) else ()
        if len(shape) != 3 or shape[2] not in widths:
            raise ValueError(
                f"{name} must be one dptraj.Trajectory of {' or '.join(map(str, widths))} "
                "dimensions; use jax.vmap for a batch"
            )
    drag, gravity = validate.as_array("drag", drag), validate.as_array("gravity", gravity)
    if drag.shape not in ((), (3,)) or gravity.ndim:
        raise ValueError(
            "drag must be a scalar or have shape (3,), and gravity must be a scalar; "
            f"got {drag.shape} and {gravity.shape}"
        )
    ok: validate.Flag = True
    for name, value in (("drag", drag), ("gravity", gravity)):
        ok &= validate.require(name, value, lambda x: (x >= 0) & (x < jnp.inf), "zero or more")
    motion = jnp.stack([trajectory(t, k) for k in (1, 2, 3)], axis=-2)
    dtype = motion.dtype
    if yaw is None:
        heading = jnp.zeros((*motion.shape[:-2], 2), dtype)
    else:
        heading = jnp.concatenate([yaw(t), yaw(t, 1)], axis=-1).astype(dtype)
    motion = validate.nan_unless(ok, motion)
    return _body_states(motion, heading, jnp.asarray(drag, dtype), jnp.asarray(gravity, dtype))


@jax.jit
def _body_states(
    motion: jax.Array, heading: jax.Array, drag: jax.Array, gravity: jax.Array
) -> BodyState:
    def one(motion: jax.Array, heading: jax.Array) -> BodyState:
        velocity, acceleration, jerk = jnp.pad(motion, ((0, 0), (0, 3 - motion.shape[1])))
        (thrust, axes), (_, turning) = jax.jvp(
            lambda v, a, yaw: _pose(v, a, yaw, drag, gravity),
            (velocity, acceleration, heading[0]),
            (acceleration, jerk, heading[1]),
        )
        rates = jnp.stack([(turning[i] * axes[j]).sum() for i, j in ((1, 2), (2, 0), (0, 1))])
        return BodyState(thrust, axes.T, rates)

    for _ in motion.shape[:-2]:
        one = jax.vmap(one)
    return one(motion, heading)


def _pose(
    velocity: jax.Array,
    acceleration: jax.Array,
    yaw: jax.Array,
    drag: jax.Array,
    gravity: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The thrust, and the body's axes as rows.

    With f_i = a + g e_z + drag_i v, the model says x . f_x = 0, y . f_y = 0, z . f_z = thrust.
    """
    up = jnp.array([0, 0, 1], velocity.dtype)
    forces = [acceleration + gravity * up + d * velocity for d in jnp.broadcast_to(drag, (3,))]
    noise = 64 * jnp.finfo(velocity.dtype).eps * (gravity + abs(acceleration).sum())

    def unit(vector: jax.Array, otherwise: jax.Array) -> jax.Array:
        vector = jnp.where((vector**2).sum() <= noise**2, otherwise, vector)
        return vector / jnp.sqrt((vector**2).sum())

    ahead = jnp.stack([jnp.cos(yaw), jnp.sin(yaw), jnp.zeros_like(yaw)])
    y = unit(jnp.cross(forces[1], ahead), jnp.cross(up, ahead))
    x = unit(jnp.cross(y, forces[0]), ahead)
    z = jnp.cross(x, y)
    return (z * forces[2]).sum(), jnp.stack([x, y, z])
