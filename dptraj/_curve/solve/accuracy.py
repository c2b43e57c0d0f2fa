"""Checks that refuse a spline which no method solves accurately.

They take NumPy or JAX values, so that one rule serves both the error raised on concrete input and
the NaN returned on traced input.
"""

from math import perm
from typing import Any

import numpy as np

from dptraj import _validate as validate
from dptraj._backend.codegen import extremes
from dptraj._types import EitherArray, Flag

# The spread is the ratio of the longest duration to the shortest. These tables give, by order s,
# the largest spread at which position, velocity and acceleration stay accurate on the worst routes
# found, which have runs of short pieces among long ones.
# The limits of the square-root form are keyed first by the bytes in a float.
# `scripts/benchmark.py precision` gives its errors.
SQRT_SPREAD = {
    4: {1: np.inf, 2: 1e8, 3: 1e5, 4: 5e3, 5: 110.0, 6: 12.0},
    8: {1: np.inf, 2: 1e14, 3: 1e12, 4: 1e8, 5: 3e4, 6: 1e3},
}
# Up to these spreads, the adjoint is accurate to about 1e-4 on a device that has no float64.
ADJOINT_SPREAD = {1: np.inf, 2: 1e4, 3: 1e3, 4: 100.0, 5: 10.0, 6: 3.0}
_USE_FLOAT64 = 'use float64 (jax.config.update("jax_enable_x64", True))'


def duration_range(order: int, dtype: np.dtype) -> tuple[float, float]:
    """Return the shortest and longest durations that ``dtype`` allows at this order.

    Outside this range, the highest coefficient overflows or silently underflows.
    """
    digits = 32 if dtype.itemsize == 4 else 280
    return 10 ** (-(digits + 4) / (2 * order - 1)), 10 ** (digits / (2 * order - 1))


def resolves(farthest: EitherArray, longest_leg: EitherArray, dtype: np.dtype) -> EitherArray:
    """Return whether ``dtype`` is precise enough for a coordinate as large as ``farthest``.

    Rounding must move it by at most 1 mm, or by at most 1e-4 of the longest leg.
    """
    rounding = farthest * (float(np.finfo(dtype).eps) / 2)
    return (rounding <= 1e-3) | (rounding <= 1e-4 * longest_leg)


def guard_points(name: str, points: EitherArray, dtype: np.dtype, guarded: bool = True) -> Flag:
    """Check that points (N, D) are finite and, if ``guarded``, that ``dtype`` resolves them.

    Bad NumPy input raises a ValueError that calls it ``name``. JAX input gives a validity flag.
    """
    nearest, farthest = extremes(abs(points))
    finite = (nearest <= farthest) & (farthest < np.inf)
    ok = validate.require_true(finite, lambda: validate.require_finite(name, points))
    # Measuring the legs costs another pass. It is skipped for a concrete route near the origin, and
    # for a traced route in float64.
    skip_legs = resolves(farthest, 0, dtype) if ok is True else dtype.itemsize > 4
    if skip_legs or not guarded:
        return ok
    longest = extremes(abs(points[1:] - points[:-1]))[1]

    def too_far() -> Flag:
        expected = f"near enough to the origin for {dtype} to resolve the route"
        advice = f"subtract a local origin, or {_USE_FLOAT64}"
        return validate.require(
            name, points, lambda x: resolves(abs(x), longest, dtype), f"{expected}: {advice}"
        )

    return ok & validate.require_true(resolves(farthest, longest, dtype), too_far)


def guard_durations(
    times: EitherArray, order: int, guarded: bool, energy_only: bool = False
) -> tuple[Flag, EitherArray, EitherArray]:
    """Check that durations are within `duration_range` and, if ``guarded``, `SQRT_SPREAD`.

    ``times`` (M,) holds the durations in the float type of the solve, and ``order`` is s.
    float32's limits are those of the coefficients. With ``energy_only`` none are stored, so the
    limits are those of the arithmetic, which is float64. But the energy must not underflow.

    Returns:
        The validity flag, the shortest duration and the longest. Bad NumPy input raises instead.
    """
    (shortest, longest), dtype = extremes(times), times.dtype
    (low, high), size = duration_range(order, dtype), 8 if energy_only else dtype.itemsize
    limit, in_range = SQRT_SPREAD[size][order], (low <= shortest) & (longest <= high)
    if size > dtype.itemsize:
        in_range = (shortest > 0) & (shortest <= high) & (longest < np.inf)

    def out_of_range() -> Flag:
        validate.require_positive("durations", times)
        expected = f"from {low:.2g} to {high:.2g} s for its powers to fit {dtype}"
        return validate.require("durations", times, lambda x: (x >= low) & (x <= high), expected)

    def too_spread() -> str:
        remedy = f", or {_USE_FLOAT64}" if size == 4 else ""
        return (
            f"durations[{times.argmax()}] = {longest:g} and durations[{times.argmin()}] = "
            f"{shortest:g} spread by more than {limit:g}, too far for an accurate answer in "
            f"float{8 * size}: merge waypoints that nearly coincide{remedy}"
        )

    ok = validate.require_true(in_range & (shortest <= longest), out_of_range)
    if guarded:
        ok &= validate.require_true(longest <= shortest * limit, too_spread)
    return ok, shortest, longest


def determined(xp: Any, durations: EitherArray, mask: EitherArray, order: int) -> EitherArray:
    """Return, for each axis, whether the waypoints and pins determine a unique curve.

    A polynomial of degree below s costs no energy, so the curve is unique only if zero is the one
    such polynomial that vanishes at every waypoint and pin. With s waypoints or more, it always is.
    With fewer, that can depend on the durations.

    Args:
        xp: the array module, `numpy` or `jax.numpy`.
        durations: (M,).
        mask: (M + 1, s - 1, D), true where a derivative is pinned.
        order: s.
    """
    times = xp.concatenate([xp.zeros_like(durations[:1]), xp.cumsum(durations)])
    t = 2 * times / times[-1] - 1
    basis = xp.stack(
        [
            xp.stack(
                [perm(j, k) / perm(order - 1, k) * t ** max(j - k, 0) for j in range(order)], -1
            )
            for k in range(order)
        ],
        axis=1,
    )
    active = xp.concatenate([xp.ones_like(mask[:, :1]), mask], axis=1).astype(basis.dtype)
    conditions = xp.moveaxis(active, -1, 0)[..., None] * basis[None]
    singular = xp.linalg.svd(conditions.reshape(mask.shape[-1], -1, order), compute_uv=False)
    return singular[:, -1] > singular[:, 0] * float(np.finfo(durations.dtype).eps) ** (2 / 3)
