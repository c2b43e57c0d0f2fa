"""This module computes yaw, as a one-dimensional trajectory on the knots of a flight."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Integer, Real

from dptraj import _validate as validate
from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.tracing import concrete, on_any_mesh
from dptraj._curve import piece as pieces
from dptraj._curve.sampling import evaluate_pieces, knot_times, nearest_true, sample_pieces
from dptraj._curve.trajectory import Trajectory
from dptraj._masking import if_finite, nan_unless
from dptraj._types import EitherArray, Flag, Scalar

# Yaw turns at most this many times as fast as the greatest mean rate between two headings.
PEAK_RATE = 15 / 8
# The course is sampled this often in each piece, so that a sharp turn is unwrapped the right way.
_SAMPLES = 8


def wrap_angle(angles: EitherArray) -> EitherArray:
    """Wrap angles to the interval (-pi, pi]."""
    return np.pi - (np.pi - angles) % (2 * np.pi)


def solve_yaw(
    trajectory: Trajectory,
    heading: Real[ArrayLike, " *knots"] | str = "forward",
    *,
    knots: Integer[ArrayLike, " _"] | None = None,
    max_rate: Scalar | None = None,
) -> Trajectory:
    """Return a smooth yaw through given headings, as a 1-D trajectory on the flight's knots.

    Yaw is in radians, anticlockwise from the x axis. It takes the short way from each heading to
    the next and does not overshoot. Its rate and acceleration are continuous, and zero at both ends
    unless the trajectory is periodic. Where a piece has no duration, the heading at its start
    counts for its end too.

    Args:
        trajectory: the flight.
        heading: "forward", to face along the horizontal velocity at each knot; a scalar; or one
            angle for each knot, of which there are M + 1, or M if the trajectory is periodic.
        knots: the indices of the knots that the angles belong to, if not all. They rise from 0
            to M; on a periodic trajectory M is left out.
        max_rate: in rad/s. Yaw never turns faster, and lags behind headings that would need it
            to. A loop too short to make its full turn at this rate is an error.

    Examples:
        >>> line = Trajectory(jnp.array([[[0.0, 0.0], [1.0, 0.0]]]), jnp.array([2.0]))
        >>> yaw = solve_yaw(line, np.radians([170, -170]))
        >>> round(float(jnp.degrees(yaw(2.0)[0])))
        190
    """
    if not isinstance(trajectory, Trajectory) or np.ndim(trajectory.durations) != 1:
        raise ValueError("trajectory must be one dptraj.Trajectory; use jax.vmap for a batch")
    count, periodic = len(trajectory.durations), trajectory.periodic
    indices = _parse_knots(knots, count, periodic)
    dtype = validate.float_dtype(trajectory.coefficients)
    ok: Flag = True
    if isinstance(heading, str):
        if heading != "forward":
            raise ValueError(f'heading must be "forward" or angles; got {heading!r}')
        if trajectory.coefficients.shape[-1] < 2:
            raise ValueError(
                "facing forward needs a trajectory of at least two dimensions; "
                "give heading as angles instead"
            )
        angles = None
    else:
        given = validate.as_array("heading", heading)
        shape = (len(indices) - periodic,)
        if given.shape not in ((), shape):
            raise ValueError(f"heading must be a scalar or have shape {shape}; got {given.shape}")
        ok &= validate.require_finite("heading", given)
        angles = jnp.asarray(given, dtype)
    rate = None
    if max_rate is not None:
        limit = validate.as_scalar("max_rate", max_rate)
        ok &= validate.require_positive("max_rate", limit)
        rate = jnp.asarray(limit, dtype)
    coefficients, shortfall = if_finite(
        on_any_mesh(yaw_along), trajectory, angles, indices, rate, ok=ok
    )
    ok &= validate.require(
        "max_rate is too low for yaw to complete its turn in one lap. Raise it, or slow the "
        "trajectory: the angle left to turn, in rad,",
        shortfall,
        lambda x: ~(x > 1e-4),
        "zero",
    )
    # The durations are copied, since a buffer that two arguments share cannot be donated.
    return Trajectory(nan_unless(ok, coefficients), trajectory.durations.copy(), periodic)


def _parse_knots(knots: ArrayLike | None, count: int, periodic: bool) -> np.ndarray:
    if knots is None:
        return np.arange(count + 1)
    given = concrete(validate.as_array("knots", knots))
    if given is not None and given.ndim == 1 and given.size and given.dtype.kind in "iu":
        indices = np.append(given, [count] * periodic).astype(int)
        if indices[0] == 0 and indices[-1] == count and (np.diff(indices) > 0).all():
            return indices
    last = f"less than {count}" if periodic else count
    raise ValueError(f"knots must be concrete integers that rise from 0 to {last}; got {knots}")


@cached_jit()
def yaw_along(
    trajectory: Trajectory, angles: jax.Array | None, knots: jax.Array, rate: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    """Compute the yaw for `solve_yaw`, without validating the arguments.

    Args:
        trajectory: the flight.
        angles: the headings at ``knots``, or None to face along the horizontal velocity.
        knots: the indices of the knots that have a heading, from 0 to M inclusive. On a periodic
            trajectory the last of them takes no entry in ``angles``.
        rate: the limit on the yaw rate in rad/s, or None.

    Returns:
        The coefficients (M, 6, 1), and the angle by which the rate limit keeps a periodic yaw from
        closing. That angle is zero if the trajectory is not periodic.
    """
    dtype = validate.float_dtype(trajectory.coefficients)
    trajectory = jax.tree.map(lambda x: x.astype(dtype), trajectory)
    periodic, times = trajectory.periodic, knot_times(trajectory.durations)
    leg = jnp.searchsorted(knots, jnp.arange(len(times) - 1, dtype=knots.dtype), side="right") - 1
    spans = jax.ops.segment_sum(trajectory.durations, leg, len(knots) - 1)
    has_duration = spans != 0
    divisors = jnp.where(has_duration, spans, 1)
    # Knots at the same instant all take the heading of the first of them.
    source = nearest_true(jnp.append(True, has_duration))[0]
    if periodic:
        source = jnp.where(source == source[-1], len(spans), source)
    if angles is None:
        angles = _course(trajectory)[knots[source]]
    else:
        angles = jnp.broadcast_to(angles, (len(knots) - periodic,))
        angles = jnp.unwrap((jnp.append(angles, angles[0]) if periodic else angles)[source])
    turns = jnp.diff(angles)
    if rate is None:
        rates = knot_rates(turns / divisors, has_duration, periodic)
    else:
        clip_turns = partial(_clip_turns, turns, close=periodic)
        rates = knot_rates(
            clip_turns(-rate * spans, rate * spans) / divisors, has_duration, periodic
        )
        turns = clip_turns(-_mean_rate(-rates, rate) * spans, _mean_rate(rates, rate) * spans)
    reached = angles[0] + knot_times(turns)
    zeros = jnp.zeros_like(spans)
    ends = jnp.stack([zeros, rates[:-1], zeros, turns, rates[1:], zeros], axis=1)[..., None]
    legs = pieces.to_coefficients(ends, divisors).at[:, 0, 0].set(reached[:-1])
    shortfall = abs((turns - jnp.diff(angles)).sum())
    return pieces.shift(legs[leg], times[:-1] - times[knots[leg]]), shortfall * float(periodic)


def _course(trajectory: Trajectory) -> jax.Array:
    """Return the unwrapped direction of horizontal travel at each knot.

    Where there is no clear direction, that of the nearest sample with one is used.
    """
    samples = sample_pieces(trajectory.durations, _SAMPLES)
    velocity = evaluate_pieces(trajectory.coefficients, *samples, 1)
    horizontal, squared_speed = (velocity[:, :2] ** 2).sum(axis=1), (velocity**2).sum(axis=1)
    # The direction is ignored at very low speed, and on a slope steeper than about 84 degrees.
    defined = (horizontal > 1e-2 * squared_speed) & (horizontal > 1e-6 * squared_speed.max())
    course = jnp.arctan2(
        jnp.where(defined, velocity[:, 1], 0), jnp.where(defined, velocity[:, 0], 1)
    )
    size = len(course)
    index, (before, after) = jnp.arange(size, dtype="int32"), nearest_true(defined)
    course = course[jnp.where(index - before <= after - index, before, after).clip(0, size - 1)]
    if trajectory.periodic:
        course = course.at[-1].set(course[0])
    # The last term gives a NaN trajectory a NaN course.
    return jnp.unwrap(course)[::_SAMPLES] + 0 * squared_speed.sum()


def knot_rates(means: jax.Array, has_duration: jax.Array, periodic: bool) -> jax.Array:
    """Return the yaw rate at each knot, chosen to keep each quintic monotonic.

    It is the harmonic mean of the mean rates on either side, or zero unless they have one sign.

    Args:
        means: the mean yaw rate over each interval between knots.
        has_duration: whether each interval has a non-zero duration. The others are skipped.
        periodic: whether the intervals wrap round. If not, the rate is zero at both ends.
    """
    earlier, later = nearest_true(has_duration)
    last, first = (means[earlier[-1]], means[later[0]]) if periodic else 2 * [0 * means[0]]
    before = jnp.append(last, jnp.where(earlier < 0, last, means[earlier]))
    after = jnp.append(jnp.where(later < len(means), means[later], first), first)
    same_sign = before * after > 0
    return jnp.where(same_sign, 2 * before * after / jnp.where(same_sign, before + after, 1), 0)


def _mean_rate(rates: jax.Array, limit: jax.Array) -> jax.Array:
    """Return a mean rate up to which each quintic with these end rates stays within the limit.

    With end rates a and b, the rate has the control points (a, a, 5 mean - 2 a - 2 b, b, b). The
    Bernstein weight of the middle one is at most 6/16.
    """
    a, b = rates[:-1], rates[1:]
    return (2 * (a + b) + limit + 5 / 3 * (limit - jnp.maximum(a, b))) / 5


def _clip_turns(turns: jax.Array, low: jax.Array, high: jax.Array, close: bool) -> jax.Array:
    """Clip each leg's turn to [low, high], and make up any lag as soon as the bounds allow.

    With ``close``, any lag that is left at the end is made up on earlier legs, as far as can be.
    """

    def step(lag: jax.Array, leg: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        turn = jnp.clip(lag + leg[0], leg[1], leg[2])
        return lag + leg[0] - turn, turn

    lag, clipped = jax.lax.scan(step, jnp.zeros_like(turns[0]), (turns, low, high))
    if not close:
        return clipped
    # A loop must end as it began, so the remaining lag is shared in proportion to each leg's slack.
    slack = jnp.where(lag > 0, high, low) - clipped
    return clipped + slack * jnp.minimum(lag / jnp.where(slack.sum() == 0, 1, slack.sum()), 1)
