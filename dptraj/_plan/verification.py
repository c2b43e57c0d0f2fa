"""Verification checks a flight, as it is stored, against the request as it was made.

The caller says when the flight passes each point, and the flight is then evaluated there.
"""

from collections.abc import Iterator
from math import perm
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from dptraj import _validate as validate
from dptraj._backend.codegen import first_true
from dptraj._backend.tracing import namespace
from dptraj._check import Report, check_concrete, check_unvalidated
from dptraj._check.checker import JUMP_TOLERANCE
from dptraj._check.report import quantity
from dptraj._curve.piece import evaluate
from dptraj._curve.sampling import knot_times
from dptraj._curve.trajectory import Trajectory
from dptraj._curve.yaw import wrap_angle
from dptraj._limits import Limits, on_motion
from dptraj._masking import nan_unless
from dptraj._plan import recovery
from dptraj._plan.holds import stands_still
from dptraj._plan.request import Options, Request
from dptraj._plan.result import Plan, Status, Verdict
from dptraj._space import Corridor, Region
from dptraj._types import Array, EitherArray, Flag, Scalar

# A state may be missed by `JUMP_TOLERANCE`, plus an allowance for rounding. For a derivative, that
# is a fraction of the polynomial's terms, which cancel. For a float32 position, it is what `solve`
# accepts: a distance, plus a fraction of the longest leg.
_CANCELLATION, _FLOAT32_METRES, _FLOAT32_FRACTION = 1e-5, 1e-3, 2e-4
_TIME_TOLERANCE = 1e-6  # A time may be missed by this fraction of the flight's duration.
_ENDS = ("start", "end")


class Arrivals(NamedTuple):
    """These give the piece in which each requested point is reached, and the time within it."""

    pieces: Int[EitherArray, " N"]
    times: Float[EitherArray, " N"]


class Result(NamedTuple):
    """A result is a planner's output before verification.

    Attributes:
        knots: the index of the knot at each requested point. The last is the count of real pieces.
        cells: for each piece, its leg or polytope.
        relaxed: in a recovery, for each limit on motion, the first piece that must keep it.

    The other fields are those of `Plan`.
    """

    trajectory: Trajectory
    knots: Int[Array, " N"]
    cost: Float[Array, ""]
    code: Int[Array, ""]
    iterations: Int[Array, ""]
    splits: Int[Array, ""]
    cells: Int[Array, " M"] | None = None
    relaxed: Int[Array, " limits"] | None = None
    yaw: Trajectory | None = None
    arrivals: Float[Array, " N"] | None = None
    rushed: Int[Array, " 2"] | None = None


def verify(
    request: Request,
    trajectory: Trajectory,
    arrivals: Arrivals | None,
    yaw: Trajectory | None = None,
) -> Verdict:
    """Verify a concrete trajectory against a request, on the host.

    Args:
        arrivals: when the trajectory passes each of the request's points; None if it has none.
        yaw: a 1-D trajectory on the same knots, or None if there is no yaw.
    """
    report = check_concrete(trajectory, request.limits, request.region, yaw)
    if request.points is None:
        return Verdict(report, None)
    assert arrivals is not None
    trajectory, yaw = jax.tree.map(np.asarray, (trajectory, yaw))
    return Verdict(report, _report(request, trajectory, yaw, arrivals, len(trajectory.durations)))


def _report(
    request: Request,
    trajectory: Trajectory,
    yaw: Trajectory | None,
    arrivals: Arrivals,
    count: Scalar,
    **more: tuple,
) -> Report:
    """Return `Plan.misses`, with any ``more`` rows like those of `_misses`."""
    dtype = np.result_type(trajectory.coefficients.dtype, np.float32)
    trajectory, yaw = jax.tree.map(lambda x: x.astype(float), (trajectory, yaw))
    with np.errstate(all="ignore"):
        groups = dict(_misses(request, trajectory, yaw, arrivals, count, dtype)) | more
    xp, names = namespace(groups), tuple(" ".join(groups).split())
    columns = zip(*groups.values(), strict=True)
    values, limits, pieces, times = (xp.concatenate([*map(xp.atleast_1d, x)]) for x in columns)
    passed = xp.isfinite(values) & (values <= limits)
    values, limits, times = (x.astype(dtype) for x in (values, limits, times))
    return Report(names, values, limits, passed, pieces, times)


def _at_ends(
    coefficients: EitherArray, times: EitherArray, points: EitherArray, rows: list
) -> EitherArray:
    """Return by how much two pieces miss their states, and the sizes of the terms that cancel.

    The states are the ``points`` and ``rows`` of derivatives. The result is (2, 2, s): misses or
    terms, start or end, and the derivatives from position up.
    """
    xp = namespace(coefficients, times, points, rows)
    orders, powers = np.indices((1 + max(map(len, rows)), coefficients.shape[1]))
    wanted = xp.stack([xp.pad(x, ((1, len(orders) - 1 - len(x)), (0, 0))) for x in rows])
    wanted = xp.where((orders[:, :1] == 0)[None], points[:, None], wanted)
    weights = np.vectorize(perm)(powers, orders)[None].astype(float)
    weights = weights * times[:, None, None] ** (powers - orders).clip(0)[None].astype(float)
    values = (
        xp.stack([coefficients, abs(coefficients)])[:, :, None] * weights[None, ..., None]
    ).sum(3)
    return xp.sqrt(((values - xp.stack([wanted, 0 * wanted])) ** 2).sum(-1))


def _misses(
    request: Request,
    trajectory: Trajectory,
    yaw: Trajectory | None,
    arrivals: Arrivals,
    count: Scalar,
    dtype: np.dtype,
) -> Iterator[tuple[str, tuple]]:
    """Yield each requirement's name, with its worst miss, the tolerance, the piece and the time.

    The states at the two ends come as one item. Its names are joined by spaces, and its values are
    arrays with an entry for each name.
    """
    coefficients, durations = trajectory.coefficients, trajectory.durations
    xp, index = namespace(trajectory), np.arange(len(durations), dtype=arrivals.pieces.dtype)

    def length(vectors: EitherArray) -> EitherArray:
        return xp.sqrt((vectors**2).sum(-1))

    def flight_time(piece: EitherArray, time: EitherArray) -> EitherArray:
        return xp.where(index < piece, durations, 0).sum() + time

    def worst(misses: EitherArray, allowed: EitherArray) -> tuple:
        excess = misses - allowed
        k = first_true((excess == excess.max()) | xp.isnan(excess))
        piece, time = arrivals.pieces[k], arrivals.times[k]
        return misses[k], (allowed + xp.zeros_like(misses))[k], piece, flight_time(piece, time)

    assert request.points is not None
    points, tolerance = request.points, xp.asarray(JUMP_TOLERANCE)
    if dtype.itemsize == 4:
        tolerance += _FLOAT32_METRES + _FLOAT32_FRACTION * abs(points[1:] - points[:-1]).max()
    first, last = (xp.asarray(piece, arrivals.pieces.dtype) for piece in (0, count - 1))
    duration = flight_time(last, durations[last])
    radii = xp.zeros(len(points)) if request.radii is None else request.radii
    states = request.start_derivatives, request.end_derivatives
    given = [points[:0] if x is None or trajectory.periodic else x for x in states]
    ends = xp.stack([first, last]), xp.stack([0 * duration, durations[last]])
    misses, terms = _at_ends(coefficients[ends[0]], ends[1], points[np.array([0, -1])], given)
    position = (np.arange(misses.shape[1]) == 0)[None]
    end_tolerance = tolerance + radii[np.array([0, -1]), None]
    allowed = xp.where(position, end_tolerance, JUMP_TOLERANCE + _CANCELLATION * terms)
    sides, orders = np.stack([np.arange(misses.shape[1]) <= len(x) for x in given]).nonzero()
    names = (
        f"{_ENDS[i]}_{validate.DERIVATIVE_NAMES[k]}" for i, k in zip(sides, orders, strict=True)
    )
    when = xp.where(sides > 0, duration, 0)
    yield " ".join(names), (misses[sides, orders], allowed[sides, orders], ends[0][sides], when)

    pieces, times = arrivals
    misses = length(evaluate(coefficients[pieces], times) - points)
    later = (pieces[1:] > pieces[:-1]) | ((pieces[1:] == pieces[:-1]) & (times[1:] >= times[:-1]))
    in_piece = (pieces <= last) & (times >= 0) & (times <= durations[pieces])
    # Points with a radius are passed where the flight comes nearest, in any order.
    exact = radii == 0
    in_order = xp.append(True, later | ~exact[1:] | ~exact[:-1])
    yield "waypoint", worst(xp.where(in_piece & in_order, misses, np.inf), tolerance + radii)
    if request.headings is not None:
        reached = 0 if yaw is None else evaluate(yaw.coefficients[pieces], times)[:, 0]
        turns = reached - request.headings
        misses = xp.where(xp.isnan(request.headings), 0, abs(wrap_angle(turns)))
        yield "heading", worst(misses, JUMP_TOLERANCE)
    if request.times is not None:
        arrival_times = xp.append(0, xp.cumsum(durations))[pieces] + times
        misses = xp.where(xp.isnan(request.times), 0, abs(arrival_times - request.times))
        yield "arrival", worst(misses, _TIME_TOLERANCE * duration)
    if request.holds is not None:
        still = stands_still(coefficients[pieces])
        misses = xp.maximum(request.holds - xp.where(still, durations[pieces] - times, 0), 0)
        yield "hold", worst(misses, _TIME_TOLERANCE * duration)
    if request.total_time is not None:
        miss = abs(duration - request.total_time)
        yield "total_time", (miss, _TIME_TOLERANCE * request.total_time, last, duration)


def rounded(result: Result, valid: Flag, dtype: np.dtype) -> Result:
    """Return the result with its trajectory, yaw and cost rounded to ``dtype``.

    They are NaN if the code is ``COST_NOT_FINITE``, or if ``valid`` is false. In the latter case,
    the code becomes ``INVALID_INPUT``.
    """
    usable = valid & (result.code != Status.COST_NOT_FINITE.value)
    trajectory, yaw, cost = jax.tree.map(
        lambda x: nan_unless(usable, x).astype(dtype),
        (result.trajectory, result.yaw, result.cost),
    )
    code = jnp.where(valid, result.code, Status.INVALID_INPUT.value).astype(np.int32)
    return result._replace(trajectory=trajectory, yaw=yaw, cost=cost, code=code)


def _by_name(limits: Limits, relaxed: jax.Array | None) -> dict[str, jax.Array]:
    return {} if relaxed is None else dict(zip(on_motion(limits), relaxed, strict=True))


def _check_legs(request: Request, result: Result, whole: Report) -> Report:
    """Check each piece against the limits and the region of its own leg, and amend the report.

    Each row of the result gives the worst violation, if there is one. Else it keeps the peak from
    ``whole``, the report on the whole flight, with the limit that applies at that peak.
    """

    def one(index: jax.Array, curves: tuple, limits: Limits, region: Region | None) -> Report:
        flight, yaw = (x and Trajectory(x.coefficients[None], x.durations[None]) for x in curves)
        first = _by_name(limits, result.relaxed)
        return check_unvalidated(
            flight, limits, region, yaw=yaw, relaxed={k: first[k] - index for k in first}
        )

    assert result.cells is not None and not isinstance(request.region, Corridor)
    cells, durations = result.cells, result.trajectory.durations
    limits = jax.tree.map(lambda x: x[cells], request.leg_limits)
    region = request.region and jax.vmap(request.region.part)(cells[:, None])
    index = jnp.arange(len(cells))
    each = jax.vmap(one)(
        *lax.stop_gradient((index, (result.trajectory, result.yaw), limits, region))
    )
    broken = ~each.passed & (real := (index < result.knots[-1])[:, None])
    signs = np.array([quantity(name).sign for name in each.names], each.values.dtype)[None]
    excess = jnp.where(broken, jnp.nan_to_num(signs * (each.values - each.limits)), -np.inf).T
    fails, worst = broken.any(0), first_true(excess == excess.max(1, keepdims=True))
    piece, column = jnp.where(fails, worst, whole.pieces), np.arange(len(whole.names))
    return Report(
        whole.names,
        jnp.where(fails, each.values[piece, column], whole.values),
        each.limits[piece, column],
        whole.passed & ~fails,
        piece,
        jnp.where(fails, knot_times(durations)[piece] + each.times[piece, column], whole.times),
        jnp.where(real, jnp.asarray(each.slacks), np.inf).min(0),
        each.unlimited,
    )


def _to_plan(recover: bool, request: Request, result: Result, report: Report) -> Plan:
    """Measure the misses, and build the `Plan`.

    The status becomes ``STALLED`` if the solver's ``OK`` or ``INFEASIBLE`` contradicts the verdict.
    """
    # A miss is a norm that is usually zero, where it has no gradient.
    asked, flight, yaw = lax.stop_gradient((request, result.trajectory, result.yaw))
    count, more, recovery_time = result.knots[-1], {}, None
    pieces = jnp.minimum(result.knots, count - 1).astype(np.int32)
    times = jnp.where(result.knots == count, flight.durations[pieces], 0).astype(float)
    if recover:
        first = 0 * count if result.relaxed is None else result.relaxed.max()
        durations = result.trajectory.durations
        recovery_time = jnp.where(jnp.arange(len(durations)) < first, durations, 0).sum()
        taken = lax.stop_gradient(recovery_time).astype(float)
        assert asked.start_derivatives is not None
        longest = recovery.longest(asked.limits, asked.leg_limits, asked.start_derivatives)
        more["recovery"] = taken, longest, first.astype(np.int32), taken
    verdict = Verdict(report, _report(asked, flight, yaw, Arrivals(pieces, times), count, **more))
    contradicted = result.code == jnp.where(verdict.ok, Status.INFEASIBLE.value, Status.OK.value)
    return Plan(
        result.trajectory,
        result.cost,
        jnp.where(contradicted, Status.STALLED.value, result.code),
        result.iterations,
        result.splits,
        verdict.report,
        verdict.misses,
        recovery_time=recovery_time,
        yaw=result.yaw,
        arrivals=result.arrivals,
        rushed=None if result.rushed is None else jnp.where(verdict.ok, -1, result.rushed),
    )


def conclude(options: Options, request: Request, result: Result) -> Plan:
    """Verify a result from `rounded` against the request, and return its `Plan`.

    This is the last step of both planners. With ``options.recover``, it also checks how long the
    recovery takes.
    """
    count, relaxed = result.knots[-1], _by_name(request.limits, result.relaxed)
    report = check_unvalidated(
        result.trajectory, request.limits, request.region, count, result.yaw, count, relaxed=relaxed
    )
    if request.leg_limits is not None:
        report = _check_legs(request, result, report)
    return _to_plan(options.recover, request, result, report)
