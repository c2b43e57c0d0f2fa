"""Finishing turns a solution or a warm start into the stored flight, with its holds and yaw."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._backend.codegen import first_true
from dptraj._curve import quadrature
from dptraj._curve.integrals import length
from dptraj._curve.sampling import knot_times
from dptraj._curve.trajectory import Trajectory
from dptraj._curve.yaw import yaw_along
from dptraj._plan import headings, holds
from dptraj._plan.initial.guess import relaxed_pieces
from dptraj._plan.initial.time_allocation import LIMIT_FRACTION
from dptraj._plan.ipm import Solution
from dptraj._plan.mesh import Mesh
from dptraj._plan.nlp.times import FixedTimes
from dptraj._plan.nlp.transcription import assemble
from dptraj._plan.problem import Problem
from dptraj._plan.request import Options, Request
from dptraj._plan.result import Status
from dptraj._plan.verification import Result, rounded

# A run of pieces between two fixed times is reported as having too little time if its violation is
# at least its neighbours', and exceeds this fraction of the greatest.
_ATTRIBUTION_THRESHOLD = 0.3


def _cost(time_weight: jax.Array, energy: jax.Array | float, duration: jax.Array) -> jax.Array:
    fastest = jnp.isinf(time_weight)
    return jnp.where(fastest, duration, energy + jnp.where(fastest, 0, time_weight) * duration)


def _rushed(problem: Problem, mesh: Mesh, violation: jax.Array) -> jax.Array:
    """Return `Plan.rushed`: the waypoints at the ends of the first run that has too little time.

    A run is the pieces between two fixed times. It has too little time if the limits on speed or
    yaw rate need more, or if the solver's ``violation`` (M,) is concentrated in it.
    """
    legs = problem.legs
    assert legs.times is not None
    runs = FixedTimes.of(legs.times, mesh.leg, mesh.count)
    worst = jnp.zeros(len(mesh.leg)).at[runs.first].max(jnp.where(runs.timed, violation, 0))
    worst = worst[runs.first]
    neighbours = jnp.pad(worst, 1)[jnp.stack([runs.first, runs.last + 2])].max(0)
    too_short = (worst >= neighbours) & (worst > _ATTRIBUTION_THRESHOLD * worst.max())

    chords = jnp.diff(legs.points, axis=0)
    least_times = (
        LIMIT_FRACTION * problem.time_allocation(jnp.arange(len(chords))).limit_ratios(chords)[0]
    )
    if legs.radii is not None:
        least_times *= jnp.maximum(1 - (legs.radii[1:] + legs.radii[:-1]) / length(chords), 0)
    if legs.yaw_times is not None:
        least_times = jnp.maximum(least_times, legs.yaw_times.sum(0))
    too_short = runs.timed & (too_short | (runs.totals(mesh.at_start(least_times)) > runs.spans))
    piece = first_true(too_short)
    ends = jnp.stack([mesh.leg[runs.first[piece]], mesh.leg[runs.last[piece]] + 1])
    return jnp.where(too_short.any(), ends, -1).astype(np.int32)


def solved(problem: Problem, time_weight: jax.Array, mesh: Mesh, solution: Solution) -> Result:
    """Convert the solver's solution to a `Result`, which has no holds or yaw yet.

    Args:
        time_weight: the user's, which sets the reported cost. The problem's own may differ.
        mesh: the mesh on which the problem was solved.
    """
    flight, energy = assemble(problem, mesh, solution.unknowns)
    timed = problem.legs.times is not None and not problem.in_corridor
    return Result(
        trajectory=flight,
        knots=jnp.append(0, jnp.cumsum(mesh.pieces))[problem.places],
        cost=_cost(time_weight, energy, flight.durations.sum()),
        code=solution.code,
        iterations=solution.steps,
        splits=0 * solution.steps,
        cells=problem.legs.cells[mesh.leg],
        relaxed=relaxed_pieces(problem, mesh),
        rushed=_rushed(lax.stop_gradient(problem), mesh, solution.violation) if timed else None,
    )


def warm_start_result(problem: Problem, time_weight: jax.Array, ours: Result) -> Result:
    """Convert the problem's warm start to a `Result`, with the status ``STALLED``.

    Args:
        time_weight: the user's, which sets the reported cost.
        ours: the result of `solved`, which supplies the other fields, such as the iteration count.
    """
    warm, legs = problem.warm_start, problem.legs
    assert warm is not None
    energy = warm.curve.energy(problem.variables.order)
    if problem.running_cost is not None:
        energy += _integral(warm.curve, lax.stop_gradient(problem.running_cost), 8)
    knots = jnp.searchsorted(warm.legs, problem.places).astype(int)
    return ours._replace(
        trajectory=warm.curve,
        knots=jnp.where(problem.places > legs.last, warm.size, knots),
        cost=_cost(time_weight, energy, warm.curve.durations.sum()),
        code=jnp.full_like(ours.code, Status.STALLED.value),
        cells=legs.cells[jnp.minimum(warm.legs, legs.last)],
        relaxed=jax.tree.map(jnp.zeros_like, ours.relaxed),
    )


def finish(
    options: Options, request: Request, time_weight: jax.Array, problem: Problem, result: Result
) -> Result:
    """Add the request's holds and yaw to a result, and round it to ``options.dtype``.

    For a route through waypoints, this also sets the arrival times and each piece's leg.

    Args:
        time_weight: the user's, at which the time of the holds is added to the cost.
        result: from `solved` or `warm_start_result`, for this ``problem``.
    """
    flight, knots, cost, yaw = result.trajectory, result.knots, result.cost, None
    waits = flight.durations < 0
    if request.holds is not None:
        flight, knots, waits = holds.with_holds(flight, knots, request.holds)
        cost += _cost(time_weight, 0, request.holds.sum())
        if problem.running_cost is not None:
            waiting = replace(flight, durations=jnp.where(waits, flight.durations, 0))
            cost += _integral(waiting, problem.running_cost, 1)
    if request.headings is not None:
        yaw = headings.through_headings(flight, knots, request.headings, waits)
    elif options.forward:
        rate = (request.leg_limits or request.limits).yaw_rate
        rate = None if rate is None else jnp.min(rate)
        turning = yaw_along(flight, None, jnp.arange(len(waits) + 1), rate)[0]
        yaw = Trajectory(turning, flight.durations, flight.periodic)
    result = result._replace(trajectory=flight, knots=knots, cost=cost, yaw=yaw)
    if problem.running_cost is not None:
        code = jnp.where(jnp.isfinite(cost), result.code, Status.COST_NOT_FINITE.value)
        result = result._replace(code=code)
    result = rounded(result, problem.valid, options.dtype)
    if problem.in_corridor:
        return result
    # The leg of each piece follows from the knots at the waypoints, which are verified.
    legs = jnp.searchsorted(knots, jnp.arange(len(waits)), side="right").astype(int) - 1
    arrivals = knot_times(result.trajectory.durations)[knots]
    return result._replace(cells=jnp.minimum(legs, problem.legs.last), arrivals=arrivals)


def _integral(curve: Trajectory, function: Callable[..., jax.Array], points: int) -> jax.Array:
    """Return ``curve.integrate(function, points)``, in the form that compiles fastest."""
    return quadrature.vectorised(function, points, curve.coefficients, curve.durations)
