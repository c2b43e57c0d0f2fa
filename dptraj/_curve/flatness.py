"""Differential flatness gives a multirotor's thrust, attitude and body rates along a flight."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.spatial.transform import Rotation
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from dptraj import _validate as validate
from dptraj._backend.codegen import first_true
from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.pytrees import public_pytree
from dptraj._backend.tracing import on_any_mesh
from dptraj._curve.integrals import safe_norm
from dptraj._curve.sampling import evaluate_pieces, find_pieces, nearest_true, sample_pieces
from dptraj._curve.trajectory import Trajectory
from dptraj._masking import if_finite, nan_safe, nan_unless, without_nan
from dptraj._types import Array, Scalar

_SAMPLES = 16  # The body's y axis is tracked at this many samples in each piece.
# These are sines of the angle between the thrust and the heading. Below the first, the y axis is
# interpolated. Above the second, a sample is too far from the singularity to tell how near the
# thrust came to the heading between samples.
_SINGULAR_SINE, _DISTANT_SINE = 0.05, 0.7


@public_pytree
@dataclass(frozen=True, eq=False)
class BodyState:
    """A body state holds a multirotor's thrust, attitude and body rates, from `flatness`.

    The leading axes of every field have the shape of the times.

    Attributes:
        thrust: per mass, in m/s^2, along the body's z axis.
        rotation: from body to world; its columns are the body's axes.
        body_rates: in rad/s, about the body's own axes.
    """

    thrust: Float[Array, " *t"]
    rotation: Float[Array, "*t 3 3"]
    body_rates: Float[Array, "*t 3"]

    @property
    def quaternion(self) -> Float[Array, "*t 4"]:
        """Return the rotation as a quaternion (x, y, z, w), with w >= 0."""
        return nan_safe(lambda x: Rotation.from_matrix(x).as_quat(canonical=True), self.rotation)


def flatness(
    trajectory: Trajectory,
    t: Real[ArrayLike, " *t"],
    yaw: Trajectory | None = None,
    *,
    drag: Real[ArrayLike, " *axes"] = 0.0,
    gravity: Scalar = 9.81,
    continuous: bool = True,
) -> BodyState:
    """Return the thrust, attitude and body rates with which a multirotor flies a trajectory.

    It is differentiable in every argument. Before the start and past the end, it is a hover.

    The model is ``a = thrust R e_z - gravity e_z - R diag(drag) R' v``, and the body's y axis is
    perpendicular to the heading (cos yaw, sin yaw, 0). In free fall any attitude would do: the
    answer is no thrust, level, and turning with the yaw. Where the thrust passes within about three
    degrees of the heading, as in a loop, the y axis is interpolated across the singularity, so that
    the attitude never flips.

    Args:
        trajectory: 3-D with z up, or 2-D for level flight.
        t: times of any shape, in seconds.
        yaw: a 1-D trajectory, as from `solve_yaw`. None is a yaw of zero.
        drag: linear drag per mass in 1/s: a scalar, or one value for each body axis.
        gravity: in m/s^2.
        continuous: whether to track the y axis along the whole flight, so that it never flips.
            False takes the attitude from each instant alone, which is far cheaper at a few times.

    Examples:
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
    ok = validate.require_non_negative("drag", drag) & validate.require_non_negative(
        "gravity", gravity
    )
    dtype = validate.float_dtype(trajectory.coefficients)
    times = jnp.asarray(validate.as_array("t", t), dtype)
    trajectory = jax.tree.map(lambda x: jnp.asarray(x, dtype), trajectory)
    model = _ForceModel(*(nan_unless(ok, jnp.asarray(x, dtype)) for x in (drag, gravity)))
    continuous = validate.parse_flag("continuous", continuous)
    return on_any_mesh(lambda c, t, yaw, model: _body_states(c, t, yaw, model, continuous))(
        trajectory, times, yaw, model
    )


def setpoints(curve: Trajectory, t: Any, derivatives: range) -> list[jax.Array]:
    """Evaluate some derivatives of a curve that stays at rest before its start and past its end."""
    values = [curve(t, k) for k in derivatives]
    # The same time may round differently in another sum of the durations.
    end = curve.duration * (1 + 16 * jnp.finfo(values[0].dtype).eps)
    t = jnp.asarray(t, values[0].dtype)[..., None]
    moving = (~((t < 0) | (t > end.astype(t.dtype))) | curve.periodic).astype(t.dtype)
    return [x * moving if k else x for k, x in zip(derivatives, values, strict=True)]


class _ForceModel(NamedTuple):
    """This model gives the forces per mass on a multirotor, with gravity and linear drag.

    With f_i = a + g e_z + drag_i v, the body's axes satisfy x . f_x = 0, y . f_y = 0 and
    z . f_z = thrust.
    """

    drag: jax.Array
    gravity: jax.Array

    def force(self, axis: int, velocity: jax.Array, acceleration: jax.Array) -> jax.Array:
        """Return f_i (3,) for the body axis i = ``axis``, in the world frame."""
        up = jnp.array([0, 0, 1], velocity.dtype)
        return acceleration + self.gravity * up + jnp.broadcast_to(self.drag, (3,))[axis] * velocity

    def unit(self, vector: jax.Array, otherwise: jax.Array, acceleration: jax.Array) -> jax.Array:
        """Normalise a force, or ``otherwise`` if the force is no larger than its rounding error."""
        noise = 64 * jnp.finfo(vector.dtype).eps * (self.gravity + abs(acceleration).sum())
        vector = jnp.where((vector**2).sum() <= noise**2, otherwise, vector)
        return vector / jnp.sqrt((vector**2).sum())

    def lateral(self, velocity: jax.Array, acceleration: jax.Array, yaw: jax.Array) -> jax.Array:
        """Return the unnormalised y axis, which is the direction of f_y crossed with the heading.

        Its two components are to the left of the heading, and upwards.
        """
        up = jnp.array([0, 0, 1], velocity.dtype)
        x, y, z = self.unit(self.force(1, velocity, acceleration), up, acceleration)
        return jnp.stack([z, x * jnp.sin(yaw) - y * jnp.cos(yaw)])

    def pose(
        self, velocity: jax.Array, acceleration: jax.Array, yaw: jax.Array, lateral: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return the thrust, and the body's axes as rows, with y nearest to ``lateral``."""
        f_x, f_y, f_z = (self.force(axis, velocity, acceleration) for axis in range(3))
        heading = jnp.stack([jnp.cos(yaw), jnp.sin(yaw), jnp.zeros_like(yaw)])
        y = jnp.stack([-lateral[0] * heading[1], lateral[0] * heading[0], lateral[1]])
        normal = self.unit(f_y, jnp.array([0, 0, 1], y.dtype), acceleration)
        y -= (y * normal).sum() * normal
        y /= jnp.sqrt((y**2).sum())
        x = self.unit(jnp.cross(y, f_x), jnp.cross(y, normal), acceleration)
        z = jnp.cross(x, y)
        return (z * f_z).sum(), jnp.stack([x, y, z])


def _track_y_axis(laterals: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Track the body's y axis through samples of `_ForceModel.lateral`, with no flips.

    The cross product vanishes where the thrust is parallel to the heading, and comes back reversed.

    Returns:
        The y axis at each sample, the sign applied to it, and whether it must be interpolated
        across each interval between samples.
    """
    sines, steps = safe_norm(laterals), jnp.diff(laterals, axis=0)
    fraction = -(laterals[:-1] * steps).sum(1) / ((steps**2).sum(1) + 1e-20)
    closest = safe_norm(laterals[:-1] + jnp.clip(fraction, 0, 1)[:, None] * steps)
    regular = sines >= _SINGULAR_SINE
    interpolated = (closest < _SINGULAR_SINE) & (jnp.maximum(sines[:-1], sines[1:]) < _DISTANT_SINE)
    interpolated |= ~regular[:-1] | ~regular[1:]
    before, after = nearest_true(regular)
    source = jnp.where(before < 0, after, before)
    left = jnp.array([[1, 0]], laterals.dtype)
    axes = jnp.where(
        regular.any(), (laterals / jnp.where(regular, sines, 1)[:, None])[source], left
    )
    flips = interpolated & ((axes[:-1] * axes[1:]).sum(1) < 0)
    signs = 1 - 2 * (jnp.cumsum(jnp.pad(flips, (1, 0)), dtype="int32") & 1).astype(laterals.dtype)
    # Where the vehicle is first upright, it faces its heading.
    upright = regular & (laterals[:, 0] > 0)
    signs *= jnp.where(upright.any(), signs[first_true(upright)], 1)
    return signs[:, None] * axes, signs, interpolated


class _Track(NamedTuple):
    """The tracked y axis between two samples, at ``start`` and ``span`` seconds later.

    ``axes`` (2, 2) holds it at both. Unless it is ``interpolated`` between them, it is ``sign``
    times `_ForceModel.lateral`.
    """

    axes: jax.Array
    sign: jax.Array
    interpolated: jax.Array
    start: jax.Array
    span: jax.Array


def _tracker(
    trajectory: Trajectory, yaw: Trajectory | None, model: _ForceModel
) -> Callable[[jax.Array], tuple[_Track, jax.Array]]:
    """Track the y axis. Return a function from a time to its `_Track`, and its time in the lap."""
    pieces, local = sample_pieces(without_nan(trajectory.durations), _SAMPLES)
    grid = without_nan(trajectory.times)[pieces] + local
    motion = (evaluate_pieces(trajectory.coefficients, pieces, local, k) for k in (1, 2))
    heading = jnp.zeros_like(grid) if yaw is None else yaw(grid)[:, 0].astype(grid.dtype)
    axes, signs, interpolated = if_finite(
        lambda x, *y: _track_y_axis(jax.vmap(x.lateral)(*y)),
        model,
        *map(_in_3d, motion),
        heading,
    )
    # A lap may end with the y axis reversed. It is then reversed on every odd lap.
    reverses = (axes[0] * axes[-1]).sum() < 0

    def at(t: jax.Array) -> tuple[_Track, jax.Array]:
        laps, lap_time = jnp.zeros_like(t), jnp.clip(t, 0, grid[-1])
        if trajectory.periodic:
            laps, lap_time = jnp.divmod(jnp.where(jnp.isinf(t), 0, t), grid[-1])
        lap_sign = 1 - 2 * ((laps % 2 == 1) & reverses).astype(t.dtype)
        k = find_pieces(grid, lap_time)
        span = jnp.where(grid[k + 1] > grid[k], grid[k + 1] - grid[k], 1)
        ends, flying = jnp.stack([axes[k], axes[k + 1]]), (t == lap_time) | trajectory.periodic
        track = lap_sign * ends, lap_sign * signs[k], interpolated[k] & flying, grid[k], span
        return _Track(*track), lap_time

    return at


def _in_3d(vectors: jax.Array) -> jax.Array:
    return jnp.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def _state(
    model: _ForceModel, motion: list, heading: list, track: _Track | None, time: jax.Array | float
) -> BodyState:
    """Return the state at one time, from derivatives 1 to 3, and the yaw and its rate."""

    def pose(v: jax.Array, a: jax.Array, yaw: jax.Array, time: jax.Array) -> tuple:
        lateral = model.lateral(v, a, yaw)
        singular = (lateral**2).sum() < (64 * jnp.finfo(v.dtype).eps) ** 2
        if track is None:
            return model.pose(v, a, yaw, jnp.where(singular, np.array([1, 0], v.dtype), lateral))
        between = track.axes[0] + (time - track.start) / track.span * (
            track.axes[1] - track.axes[0]
        )
        return model.pose(
            v, a, yaw, jnp.where(track.interpolated | singular, between, track.sign * lateral)
        )

    (thrust, rows), (_, row_rates) = jax.jvp(
        pose, (*motion[:2], heading[0], time), (*motion[1:], heading[1], jnp.ones_like(time))
    )
    rates = jnp.stack([(row_rates[i] * rows[j]).sum() for i, j in ((1, 2), (2, 0), (0, 1))])
    return BodyState(thrust, rows.T, rates)


@cached_jit("continuous")
def _body_states(
    trajectory: Trajectory,
    t: jax.Array,
    yaw: Trajectory | None,
    model: _ForceModel,
    continuous: bool,
) -> BodyState:
    """Compute the result of `flatness`, from validated arguments."""
    tracker = (
        _tracker(trajectory, yaw, model) if continuous else lambda t: (None, jnp.zeros_like(t))
    )

    def state_at(t: jax.Array) -> BodyState:
        motion = [*map(_in_3d, setpoints(trajectory, t, range(1, 4)))]
        heading = [jnp.zeros_like(t)] * 2
        if yaw is not None:
            heading = [x[0].astype(t.dtype) for x in setpoints(yaw, t, range(2))]
        state = if_finite(_state, model, motion, heading, *tracker(t))
        if model.drag.ndim:
            return state
        # With equal drag on all axes the thrust needs no attitude, so reading it alone is cheap.
        thrust = if_finite(lambda x, *y: safe_norm(x.force(2, *y)), model, *motion[:2])
        return replace(state, thrust=thrust)

    for _ in t.shape:
        state_at = jax.vmap(state_at)
    return state_at(t)
