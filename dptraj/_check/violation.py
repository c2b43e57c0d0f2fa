"""A penalty on the checker's bounds, which is zero only for a flight that passes `check`."""

from dataclasses import dataclass
from functools import partial, reduce
from math import gcd

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj import _validate as validate
from dptraj._backend.codegen import constant_product, fused_sum, materialised
from dptraj._backend.jit_cache import cached_jit
from dptraj._backend.tiles import stored
from dptraj._backend.tracing import on_any_mesh
from dptraj._check.api import parse
from dptraj._check.checker import JUMP_TOLERANCE, Channel, default_rtol
from dptraj._check.excursion import excursion
from dptraj._check.quantities import Quantities
from dptraj._curve import piece
from dptraj._curve.each_piece import each_piece
from dptraj._curve.polynomial import parts_matrix
from dptraj._curve.trajectory import Trajectory
from dptraj._limits.measures import TILT
from dptraj._limits.table import Limits, Row, given
from dptraj._masking import if_finite, nan_unless
from dptraj._space.corridor import Corridor, Polytopes
from dptraj._types import Array, Flag

# A piece is split into this many parts, so that their control points overshoot a peak by under 5%.
# The bounds on the least thrust and the body rate are looser where the thrust is small.
_PARTS, _VELOCITY_PARTS, _NON_CONVEX_PARTS = 8, 6, 32
_KNEE = 0.01  # An excess is penalised quadratically up to this, and linearly beyond.


def violation(
    trajectory: Trajectory,
    limits: Limits | None,
    corridor: Corridor | None = None,
    *,
    yaw: Trajectory | None = None,
) -> Float[Array, ""]:
    """Return a penalty for breaking limits or leaving a corridor. If it is zero, `check` passes.

    It penalises the Bernstein control points that bound each piece, so nothing hides between
    samples. A flight within a few percent of a limit may therefore pass and still be penalised.

    Each excess counts as a fraction of its limit, or of 1 m for heights and the corridor. The
    penalty rises quadratically from zero, then linearly, and then as a logarithm, so its gradient
    is continuous, and moderate however wild the flight. Jumps between pieces count as in `check`.

    The arguments are those of `check`. A trajectory with NaN gives NaN.

    Examples:
        >>> line = Trajectory(jnp.array([[[0.0, 0.0], [3.0, 4.0]]]), jnp.array([2.0]))
        >>> [bool(violation(line, Limits(speed=speed)) > 0) for speed in (4.9, 5.1)]
        [True, False]
    """
    return on_any_mesh(_violation)(*parse(trajectory, limits, corridor, yaw))


@cached_jit()
def _violation(
    trajectory: Trajectory,
    limits: Limits,
    corridor: Corridor | None,
    yaw: Trajectory | None,
    valid: Flag,
) -> jax.Array:
    trajectory, limits, yaw = jax.tree.map(
        partial(jnp.asarray, dtype=validate.float_dtype(trajectory.coefficients)),
        (trajectory, limits, yaw),
    )
    total = _of_limits("position", trajectory, limits)
    if yaw is not None:
        total += _of_limits("yaw", yaw, limits)
    if corridor is not None:
        faces = corridor.normals, corridor.offsets, corridor.tolerance
        polytopes = Polytopes(*(jnp.asarray(x, total.dtype) for x in faces))
        count = len(corridor) if corridor.count is None else corridor.count
        total += if_finite(_of_corridor, trajectory, polytopes, count)
    return nan_unless(valid, total)


@jax.custom_jvp
def _hinge(excess: jax.Array) -> jax.Array:
    """Return Huber's loss of a positive excess, and zero for any other."""
    bent = jnp.clip(excess, 0, _KNEE)
    return bent * (excess - bent / 2) / _KNEE


_hinge.defjvps(lambda tangent, _, excess: jnp.clip(excess / _KNEE, 0, 1) * tangent)


def _sum_over(durations: jax.Array, penalties: jax.Array) -> jax.Array:
    """Sum the pieces' penalties. Padding repeats a state, so it counts only if no other does."""
    real, padding = (jnp.where(x, penalties, 0).sum() for x in (durations != 0, durations == 0))
    return jnp.where(real == 0, padding, real)


def _of_limits(channel: str, curve: Trajectory, limits: Limits) -> jax.Array:
    """Return the penalty for the limits and the jumps of the channel "position" or "yaw"."""
    rtol, rows = default_rtol(curve), given(limits, channel).values()
    wide, *tolerances = jax.tree.map(
        partial(jnp.asarray, dtype=float), (limits, rtol, JUMP_TOLERANCE)
    )
    jumps = Channel(channel, curve, None, tolerances[0], True).measure_jumps(wide, tolerances[1])
    # The jumps of a piece that is not valid are NaN.
    total = if_finite(lambda x: jnp.log1p(_hinge(x / JUMP_TOLERANCE - 1).sum()), jumps)
    total = total.astype(curve.durations.dtype)
    if not rows:
        return total
    # A piece's coefficients sum to at most 3^degree times its control points, and so does rounding.
    rounding = 2 * float(jnp.finfo(total.dtype).eps) * 3.0 ** (curve.coefficients.shape[1] - 2)
    allowed = [x.value * (1 + x.kind.sign * bool(x.derivative) * (rtol - rounding)) for x in rows]
    penalty = _PiecePenalty(tuple(row._replace(value=None) for row in rows))
    inputs = curve.coefficients, curve.durations, (allowed, limits.gravity)
    return total + _sum_over(curve.durations, each_piece(penalty, inputs))


@dataclass(frozen=True)
class _PiecePenalty:
    """The penalty of a tile of pieces for some limits, as `each_piece` takes it."""

    rows: tuple[Row, ...]

    def __call__(self, c: jax.Array, T: jax.Array, parameters: tuple) -> jax.Array:
        limits, gravity = parameters
        each = map(partial(_of_one_limit, c, T, gravity), self.rows, limits)
        return jnp.log1p(reduce(jnp.add, each))


def _of_one_limit(
    c: jax.Array, T: jax.Array, gravity: jax.Array, row: Row, limit: jax.Array
) -> jax.Array:
    """Sum the hinges of a tile's control points, for coefficients (K, D, L) and durations (L,)."""
    kind, parts = row.kind, _VELOCITY_PARTS if row.derivative == 1 else _PARTS
    curves = Quantities(c[None], T[None], T, gravity, None, (row,)).on_piece(0)[:, :, 0]
    basis = parts_matrix(len(curves), parts if kind.is_convex else _NON_CONVEX_PARTS)
    basis, counts = basis.swapaxes(0, 1), None
    if kind.is_convex and kind.measure is not TILT:  # Each point stands alone, so none need repeat.
        unique, counts = np.unique(basis.reshape(-1, len(curves)), axis=0, return_counts=True)
        basis = unique[None]
    points = stored(constant_product(basis.astype(c.dtype), curves))
    excess = jax.vmap(lambda x: kind.measure.excess(x, limit[None], kind.sign, gravity[None]))(
        points
    )
    scale = stored(1 / limit)[None, None] if row.derivative else 1
    hinges = fused_sum(_hinge(stored(excess * scale)), 0)
    weights = np.ones(len(hinges)) if counts is None else counts
    return stored(constant_product(weights.astype(c.dtype), hinges))


def _of_corridor(trajectory: Trajectory, polytopes: Polytopes, count: jax.Array) -> jax.Array:
    """Return the penalty for leaving a corridor, of which ``count`` polytopes are not padding.

    Each part of a piece is penalised for the polytope that it is nearest to lying in. But a part
    may be inside the corridor, and in no one polytope. So the penalty fades out as the checker's
    own search finds the whole flight to be inside.
    """
    curves = piece.on_unit_interval(trajectory.coefficients, trajectory.durations)
    rounding = (
        4 * jnp.finfo(curves.dtype).eps * jax.lax.stop_gradient(abs(curves).sum((1, 2)).max())
    )
    normals, offsets = polytopes.normals, polytopes.offsets + polytopes.tolerance - rounding
    basis = parts_matrix(curves.shape[1], _PARTS).astype(curves.dtype)
    points = jnp.einsum("kpj,mjd->dkpm", basis, curves, precision="highest")
    coordinates = materialised(*points.reshape(len(points), 1, -1))
    offsets = jnp.where(normals.any(2), offsets, 1)

    def outside(normals: jax.Array, offsets: jax.Array) -> jax.Array:
        """Return each part's penalty (parts, M) for one polytope. Its faces are partly unrolled."""
        total, step = jnp.zeros_like(coordinates[0]), gcd(len(offsets), 16)
        for k in range(step):
            reach = sum(normals[k::step, d, None] * x for d, x in enumerate(coordinates))
            total += _hinge(reach - offsets[k::step, None])
        return materialised(total)[0].reshape(-1, *points.shape[2:]).sum(0)

    @jax.checkpoint
    def nearer(least: jax.Array, polytope: tuple) -> tuple[jax.Array, None]:
        """Take a smooth minimum, which is zero if either penalty is."""
        low, high = (f(least, outside(*polytope[:2])) for f in (jnp.minimum, jnp.maximum))
        smooth = low / jnp.sqrt(1 + (low / jnp.where(high > 1e-18, high, 1)) ** 2)
        return jnp.where(polytope[2] < count, smooth, least), None

    others = normals[1:], offsets[1:], jnp.arange(1, len(offsets), dtype=jnp.result_type(count))
    by_part = jax.lax.scan(nearer, outside(normals[0], offsets[0]), others)[0]
    region, pieces = Polytopes(normals, offsets, polytopes.tolerance), jnp.int32(len(curves))
    fade = jnp.minimum(excursion(curves, region, pieces).value / _KNEE, 1)
    return _sum_over(trajectory.durations, jnp.log1p(by_part.sum(0))) * fade**2 * (3 - 2 * fade)
