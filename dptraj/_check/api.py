"""The checker's entry point, `check`, validates its arguments and calls the compiled search."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from dptraj import _validate as validate
from dptraj._backend.tracing import concrete, eagerly, is_traced, on_any_mesh
from dptraj._check.checker import JUMP_TOLERANCE, check_unvalidated, default_rtol
from dptraj._check.report import Report
from dptraj._curve.trajectory import Trajectory, as_single
from dptraj._limits import Limits, validate_limits
from dptraj._masking import nan_unless
from dptraj._padding import bucket, repeat_last
from dptraj._space import Region
from dptraj._space.corridor import Corridor, validate_corridor
from dptraj._types import EitherArray, Flag, Scalar

_SAME_DURATION = 1e-5  # Two sums of durations in float32 may differ by this fraction.


def check(
    trajectory: Trajectory,
    limits: Limits | None = None,
    corridor: Corridor | None = None,
    *,
    yaw: Trajectory | None = None,
    rtol: Scalar | None = None,
    jump_tolerance: Scalar = JUMP_TOLERANCE,
) -> Report:
    """Find the extrema of a trajectory over continuous time, and compare them with limits.

    The search uses Bernstein bounds, never samples, and is exact to rounding. It takes any degree,
    and works under `jax.jit` and `jax.vmap`. It computes in float64, unless it is traced with
    float64 off.

    Args:
        trajectory: what to check. One with NaN, infinity or a negative duration is not ok.
        limits: speed, acceleration and jerk are always measured; the rest, if they are limited.
        corridor: the trajectory must stay in the union of its polytopes, within its tolerance.
            Pieces need not line up with polytopes.
        yaw: a 1-D trajectory of the same duration. Without one, the vehicle does not turn.
        rtol: the relative tolerance on each limit; by default 1e-9, or 1e-6 for float32. For a
            height, it is relative to the limit and to the terms that cancel in the height.
        jump_tolerance: the largest jump between pieces that is put down to rounding. A larger one
            is a violation if it is in position, or if it makes a limited quantity infinite. So
            are smaller ones that add up faster than the slack in the limits allows.

    Returns:
        A `Report` of each quantity's worst value, where it occurs, and whether it passes.

    Examples:
        >>> line = Trajectory(np.array([[[0.0, 0.0], [3.0, 4.0]]]), np.array([2.0]))
        >>> print(check(line, Limits(speed=4.0)))
        Speed reaches 5 m/s in piece 0 at 0 s, 1 over the limit of 4.
    """
    trajectory, limits, corridor, yaw, valid = parse(trajectory, limits, corridor, yaw)
    corridor = corridor and replace(corridor, count=None)  # Its padding only repeats a polytope.
    rtol = default_rtol(trajectory) if rtol is None else rtol
    for name, value in (("rtol", rtol), ("jump_tolerance", jump_tolerance)):
        valid &= validate.require(
            name, validate.as_scalar(name, value), lambda x: x >= 0, "zero or more"
        )
    if not is_traced(trajectory, limits, corridor, yaw, rtol, jump_tolerance):
        return check_concrete(trajectory, limits, corridor, yaw, rtol, jump_tolerance)
    report = on_any_mesh(partial(check_unvalidated, separate_verdict=True))(
        trajectory, limits, corridor, None, yaw, None, rtol, jump_tolerance
    )
    return replace(report, passed=report.passed & valid, slacks=nan_unless(valid, report.slacks))


def parse(
    trajectory: Trajectory, limits: Limits | None, corridor: Corridor | None, yaw: Trajectory | None
) -> tuple[Trajectory, Limits, Corridor | None, Trajectory | None, Flag]:
    """Validate and return these arguments of `check`, and whether the traced ones are valid."""
    limits = Limits() if limits is None else limits
    trajectory = as_single("trajectory", trajectory)
    valid = validate_limits(limits, trajectory.coefficients.shape[-1])
    if yaw is not None:
        yaw = as_single("yaw", yaw)
        valid &= _validate_yaw(yaw, trajectory)
    if corridor is not None:
        validate_corridor(corridor, trajectory.coefficients.shape[-1])
    return trajectory, limits, corridor, yaw, valid


def _validate_yaw(yaw: Trajectory, trajectory: Trajectory) -> Flag:
    if yaw.coefficients.shape[-1] != 1:
        raise ValueError(f"yaw must have one dimension; got {yaw.coefficients.shape[-1]}")

    def total(durations: jax.Array) -> EitherArray:
        known = concrete(durations)
        return (
            durations.sum(dtype=validate.float_dtype())
            if known is None
            else float(known.sum(dtype=float))
        )

    yaw_duration, flight_duration = total(yaw.durations), total(trajectory.durations)
    # A duration that is not finite passes here, and is reported like any other NaN.
    differs = abs(yaw_duration - flight_duration) > _SAME_DURATION * abs(flight_duration)
    return validate.require_true(
        differs ^ True,
        lambda: (
            f"yaw lasts {yaw_duration:.6g} s, but the trajectory lasts {flight_duration:.6g} s; "
            "they must last equally long, as with solve_yaw(trajectory)"
        ),
    )


def check_concrete(
    trajectory: Trajectory,
    limits: Limits,
    region: Region | None = None,
    yaw: Trajectory | None = None,
    rtol: Scalar | None = None,
    jump_tolerance: Scalar = JUMP_TOLERANCE,
) -> Report:
    """Run `check_unvalidated` eagerly on concrete arrays, and return its report in NumPy.

    The search runs in float64, on arrays that are padded to standard sizes so that few programs are
    compiled.

    Args:
        trajectory, limits, yaw, rtol, jump_tolerance: as for `check`, but already validated.
        region: the corridor or tube in which the trajectory must stay, or None.
    """
    dtype = np.result_type(trajectory.coefficients.dtype, np.float32)
    rtol = default_rtol(trajectory) if rtol is None else rtol
    count, yaw_count = (None if x is None else len(x.durations) for x in (trajectory, yaw))
    # The static order is dropped, since each value of it would compile another program.
    curves = [x and replace(x, order=None) for x in (trajectory, yaw)]
    (trajectory, yaw), region = jax.tree.map(
        lambda x: repeat_last(np.asarray(x, float), bucket(len(x))), (curves, region)
    )
    limits, *tolerances = jax.tree.map(
        lambda x: np.asarray(x, float), (limits, rtol, jump_tolerance)
    )
    with eagerly(), jax.enable_x64(True):
        report = check_unvalidated(trajectory, limits, region, count, yaw, yaw_count, *tolerances)
    report = jax.tree.map(np.asarray, report)
    return jax.tree.map(lambda x: validate.cast(x, dtype) if x.dtype.kind == "f" else x, report)
