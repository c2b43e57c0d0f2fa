"""Make commands for crazyflow, the JAX simulator of the Crazyflie, without importing it."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from dptraj._curve.flatness import flatness, setpoints
from dptraj._curve.trajectory import Trajectory
from dptraj._masking import nan_safe
from dptraj._types import Array


def to_crazyflow(
    trajectory: Trajectory, t: Real[ArrayLike, " *t"], yaw: Trajectory | None = None
) -> Float[Array, "... 16"]:
    """Return the state commands of crazyflow 0.4 at times ``t``, as (*batch, *t.shape, 16).

    A command is the position, the velocity, the acceleration, the yaw as a quaternion (x, y, z, w),
    and the body rates. Before the start and past the end, it is a hover. It works under `jax.jit`,
    and is differentiable in every argument.

    Args:
        trajectory: 3-D. With batch axes (worlds, drones), one time gives what ``state_control``
            takes.
        yaw: with the same batch axes. None is a yaw of zero.

    Examples:
        >>> hover = Trajectory(jnp.ones((1, 1, 3)), jnp.ones(1))
        >>> to_crazyflow(hover, jnp.arange(5) / 100).shape
        (5, 16)
    """
    if not isinstance(trajectory, Trajectory) or trajectory.coefficients.shape[-1] != 3:
        raise ValueError("trajectory must be a dptraj.Trajectory of three dimensions")
    batch = trajectory.durations.shape[:-1]
    if yaw is not None and (not isinstance(yaw, Trajectory) or yaw.durations.shape[:-1] != batch):
        raise ValueError(f"yaw must be a dptraj.Trajectory with the same batch axes, {batch}")
    commands = partial(_commands, t)
    for _ in batch:
        commands = jax.vmap(commands)  # type: ignore[assignment]
    return commands(trajectory, yaw)


def _commands(t: ArrayLike, trajectory: Trajectory, yaw: Trajectory | None) -> jax.Array:
    motion = setpoints(trajectory, t, range(3))
    zero = jnp.zeros_like(motion[0][..., :1])
    half = zero if yaw is None else yaw(t).astype(zero.dtype) / 2
    quaternion = zero, zero, nan_safe(jnp.sin, half), nan_safe(jnp.cos, half)
    # The controller too takes its attitude from each instant alone.
    rates = flatness(trajectory, t, yaw, continuous=False).body_rates
    return jnp.concatenate([*motion, *quaternion, rates], -1)
