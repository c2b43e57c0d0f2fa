"""`check`."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dptraj import _piece as piece
from dptraj import _validate as validate
from dptraj._check import measures
from dptraj._check.report import LOWER_LIMITS, Report
from dptraj._check.search import Summit
from dptraj._corridor.corridor import Corridor, validate_corridor
from dptraj._integrals import safe_norm
from dptraj._limits import Limits, validate_limits
from dptraj._padding import bucket, repeat_last
from dptraj._polynomial import derivative_factors
from dptraj._trajectory import Trajectory

_JUMP_TOLERANCE = 1e-3
_ALWAYS = ("speed", "acceleration", "jerk")
# For each limit: the measure, the curve that it is taken of, and the sign (-1 for a least value).
_QUANTITIES = {
    "speed": (measures.NORM, "velocity", 1),
    "acceleration": (measures.NORM, "acceleration", 1),
    "jerk": (measures.NORM, "jerk", 1),
    "horizontal_speed": (measures.NORM, "level velocity", 1),
    "min_thrust": (measures.NORM, "thrust", -1),
    "max_thrust": (measures.NORM, "thrust", 1),
    "climb_rate": (measures.HEIGHT, "velocity", 1),
    "descent_rate": (measures.HEIGHT, "reversed velocity", 1),
    "tilt": (measures.TILT, "thrust", 1),
}
# A jump makes every higher derivative infinite, so it breaks the limits on those.
_JUMPS = {
    "position_jump": None,
    "velocity_jump": ("acceleration", "jerk", "max_thrust", "tilt"),
    "acceleration_jump": ("jerk",),
}

# Names, and their values, pieces and fractions of the piece, each (len(names),).
Rows = tuple[list[str], Summit]


def check(
    trajectory: Trajectory,
    limits: Limits | None = None,
    corridor: Corridor | None = None,
    *,
    yaw: Trajectory | None = None,
    rtol: ArrayLike | None = None,
    jump_tolerance: ArrayLike = _JUMP_TOLERANCE,
) -> Report:
    """Find the true extremes of a trajectory over continuous time, and hold them against limits.

    The search uses Bernstein bounds, never samples, and is exact to rounding. It takes any degree,
    and works under `jax.jit` and `jax.vmap`. It computes in float64, unless it is traced with
    float64 off.

    Args:
        trajectory: one with NaN, infinity or a negative duration is reported as not ok.
        limits: speed, acceleration and jerk are always measured; the rest, if they are limited.
        corridor: the trajectory must stay in the union of its polytopes, within its tolerance.
            Pieces need not line up with polytopes.
        yaw: a 1-D trajectory. Without it, ``limits.yaw_rate`` has nothing to apply to.
        rtol: the share by which a limit may be passed: 1e-9, or 1e-6 for a float32 trajectory.
        jump_tolerance: the largest jump between pieces that is put down to rounding. A larger one
            is a violation if it is in position, or if it makes a limited quantity infinite.

    >>> line = Trajectory(np.array([[[0.0, 0.0], [3.0, 4.0]]]), np.array([2.0]))
    >>> print(check(line, Limits(speed=4.0)))
    Speed reaches 5 m/s in piece 0 at 0 s, 1 over the limit of 4.
    """
    limits = Limits() if limits is None else limits
    trajectory = _parse("trajectory", trajectory)
    yaw = None if yaw is None else _parse("yaw", yaw)
    if yaw is not None and yaw.coefficients.shape[-1] != 1:
        raise ValueError(f"yaw must have one dimension; got {yaw.coefficients.shape[-1]}")
    if corridor is not None:
        validate_corridor(corridor, trajectory.coefficients.shape[-1])
    rtol = _default_rtol(trajectory) if rtol is None else rtol
    valid = validate_limits(limits)
    for name, value in (("rtol", rtol), ("jump_tolerance", jump_tolerance)):
        tolerance = validate.as_array(name, value)
        if tolerance.ndim:
            raise ValueError(f"{name} must be a scalar; got shape {tolerance.shape}")
        valid &= validate.require(name, tolerance, lambda x: x >= 0, "zero or more")

    arguments = (trajectory, limits, corridor, yaw, rtol, jump_tolerance)
    if validate.is_traced(arguments):
        report = examine(*arguments[:3], yaw=yaw, rtol=rtol, jump_tolerance=jump_tolerance)
        return replace(report, passed=report.passed & valid)
    report = _examine_now(*jax.tree.map(lambda x: np.asarray(x, float), arguments))
    dtype = np.result_type(trajectory.coefficients.dtype, np.float32)
    return jax.tree.map(lambda x: validate.cast(x, dtype) if x.dtype.kind == "f" else x, report)


def _parse(name: str, trajectory: Any) -> Trajectory:
    if not isinstance(trajectory, Trajectory):
        raise ValueError(f"{name} must be a dptraj.Trajectory; got {type(trajectory).__name__}")
    coefficients: Any = validate.as_array(f"{name}.coefficients", trajectory.coefficients)
    durations: Any = validate.as_array(f"{name}.durations", trajectory.durations)
    if coefficients.ndim != 3 or durations.shape != coefficients.shape[:1] or not coefficients.size:
        raise ValueError(
            f"{name} must have coefficients (M, K, D) and durations (M,); got "
            f"{coefficients.shape} and {durations.shape}. Use jax.vmap for a batch"
        )
    return Trajectory(coefficients, durations, trajectory.periodic)


def _default_rtol(trajectory: Trajectory) -> float:
    return 1e-6 if trajectory.coefficients.dtype == np.float32 else 1e-9


def _examine_now(
    trajectory: Trajectory, limits: Limits, corridor: Any, yaw: Any, rtol: Any, jump_tolerance: Any
) -> Report:
    """`examine` on NumPy arrays, in float64 and on padded sizes."""
    count, yaw_count = (None if x is None else len(x.durations) for x in (trajectory, yaw))
    trajectory, corridor, yaw = jax.tree.map(
        lambda x: repeat_last(x, bucket(len(x))), (trajectory, corridor, yaw)
    )
    with jax.core.eval_context(), jax.enable_x64(True):
        report = examine(trajectory, limits, corridor, count, yaw, yaw_count, rtol, jump_tolerance)
    return jax.tree.map(np.asarray, report)


@jax.jit
def examine(
    trajectory: Trajectory,
    limits: Limits,
    corridor: Corridor | None = None,
    count: ArrayLike | None = None,
    yaw: Trajectory | None = None,
    yaw_count: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    jump_tolerance: ArrayLike = _JUMP_TOLERANCE,
) -> Report:
    """`check` without validation, on the first ``count`` pieces."""
    dtype = validate.float_dtype()
    rtol = _default_rtol(trajectory) if rtol is None else rtol
    bounds = {name: value for name, value in vars(limits).items() if value is not None}
    for name, broken in _JUMPS.items():
        if broken is None or any(limit in bounds for limit in broken):
            bounds[name] = jump_tolerance

    path = _Path(trajectory, count)
    groups = [*path.extremes(limits), path.jumps(list(_JUMPS))]
    if corridor is not None:
        normals, offsets = (jnp.asarray(x, dtype) for x in (corridor.normals, corridor.offsets))
        found = measures.excursion(path.curve(0), normals, offsets, path.count)
        groups.append((["corridor"], jax.tree.map(lambda x: x[None], found)))
        bounds["corridor"] = corridor.tolerance
    names, columns = path.locate(groups)
    if yaw is not None:
        turn = _Path(yaw, yaw_count)
        rate = measures.summits(turn.curve(1)[None], np.ones(1, dtype), turn.count, measures.NORM)
        more, rest = turn.locate([(["yaw_rate"], rate), turn.jumps(["yaw_jump"], 2 * np.pi)])
        names, columns = names + more, list(map(jnp.append, columns, rest))
        if "yaw_rate" in bounds:
            bounds["yaw_jump"] = jump_tolerance

    values, pieces, times = columns
    ceilings = jnp.stack([jnp.asarray(bounds.get(name, np.inf), dtype) for name in names])
    signs = np.array([-1 if name in LOWER_LIMITS else 1 for name in names], dtype)
    passed = jnp.isfinite(values) & (signs * values <= (signs + rtol) * ceilings)
    narrow = partial(jnp.asarray, dtype=validate.float_dtype(trajectory.coefficients))
    return Report(tuple(names), narrow(values), narrow(ceilings), passed, pieces, narrow(times))


class _Path:
    """A trajectory in the widest float type, with each unsound piece made wholly NaN."""

    def __init__(self, trajectory: Trajectory, count: ArrayLike | None) -> None:
        dtype = validate.float_dtype()
        coefficients = jnp.asarray(trajectory.coefficients, dtype)
        self.durations = durations = jnp.asarray(trajectory.durations, dtype)
        sound = (
            jnp.isfinite(coefficients).all(axis=(1, 2)) & (durations >= 0) & (durations < np.inf)
        )
        self.coefficients = jnp.where(sound[:, None, None], coefficients, jnp.nan)
        self.count = jnp.asarray(len(durations) if count is None else count, np.int32)
        self.periodic = trajectory.periodic
        self.powers = piece.powers(durations, np.arange(coefficients.shape[1]))

    def curve(self, derivative: int, size: int | None = None) -> jax.Array:
        """A derivative over the fraction of each piece, with ``size`` coefficients."""
        full = self.coefficients.shape[1]
        size = max(full - derivative, 1) if size is None else size
        factors = np.zeros((1, size, 1), self.powers.dtype)
        factors[0, : max(full - derivative, 0), 0] = derivative_factors(full, derivative)
        rolled = jnp.roll(self.coefficients, -derivative, axis=1)[:, :size]
        return rolled * factors * self.powers[:, :size]

    def extremes(self, limits: Limits) -> list[Rows]:
        """The quantities to be measured, with one search for each measure."""
        names = [n for n in _QUANTITIES if n in _ALWAYS or getattr(limits, n) is not None]
        size = max(self.coefficients.shape[1] - 1, 1)
        velocity, acceleration, jerk = (self.curve(k, size) for k in (1, 2, 3))
        curves = {"velocity": velocity, "acceleration": acceleration, "jerk": jerk}
        if len(names) > len(_ALWAYS):
            width = max(velocity.shape[-1], 3)  # With fewer axes, the flight is level.
            widen = ((0, 0), (0, 0), (0, width - velocity.shape[-1]))
            curves = {name: jnp.pad(curve, widen) for name, curve in curves.items()}
            up = np.zeros((1, size, width), velocity.dtype)
            up[0, 0, 2] = 1
            level = (np.arange(width) < 2).astype(velocity.dtype)[None, None]
            curves["thrust"] = curves["acceleration"] + up * jnp.asarray(limits.gravity, up.dtype)
            curves["level velocity"] = curves["velocity"] * level
            curves["reversed velocity"] = -curves["velocity"]
        groups = []
        for measure in dict.fromkeys(_QUANTITIES[name][0] for name in names):
            members = [name for name in names if _QUANTITIES[name][0] is measure]
            stack = jnp.stack([curves[_QUANTITIES[name][1]] for name in members])
            signs = np.array([_QUANTITIES[name][2] for name in members], stack.dtype)
            groups.append((members, measures.summits(stack, signs, self.count, measure)))
        return groups

    def jumps(self, names: list[str], period: float | None = None) -> Rows:
        """The largest jump of derivative 0, 1, ..., at the start of any piece."""
        curves = jnp.stack([self.curve(k, self.coefficients.shape[1]) for k in range(len(names))])
        index = jnp.arange(len(self.durations), dtype=np.int32)
        before = jnp.where(index == 0, self.count - 1, index - 1)
        starts, changes = curves[:, :, 0], curves[:, :, 1:].sum(axis=2)
        gaps = starts - starts[:, before] - changes[:, before]
        if period is not None:
            gaps -= period * jnp.round(gaps / period)
        joined = (index < self.count) & ((index > 0) | self.periodic)
        sizes = jnp.where(joined[None], safe_norm(gaps), 0)
        largest = sizes.max(axis=1)
        # Not argmax: on float64 it fails to lower inside a caller's program that has float64 off.
        worst = (sizes == largest[:, None]) | jnp.isnan(sizes)
        pieces = jnp.where(worst, index[None], self.count).min(axis=1)
        return names, Summit(largest, pieces, jnp.zeros_like(largest))

    def locate(self, groups: list[Rows]) -> tuple[list[str], list[jax.Array]]:
        """All names, with their values, pieces and times."""
        values, pieces, fractions = map(jnp.concatenate, zip(*(g[1] for g in groups), strict=True))
        index = jnp.arange(len(self.durations), dtype=np.int32)[None]
        share = jnp.where(index == pieces[:, None], fractions[:, None], 1)
        times = jnp.where(index <= pieces[:, None], share * self.durations[None], 0).sum(axis=1)
        return [name for group in groups for name in group[0]], [values, pieces, times]
