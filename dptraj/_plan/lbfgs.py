"""The paper's corridor planner: minimise with L-BFGS, check, split what offends, and repeat."""

from dataclasses import dataclass, field, replace
from functools import partial
from math import factorial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dptraj import _validate as validate
from dptraj._check import examine
from dptraj._corridor.corridor import Corridor, beyond, overlap_points
from dptraj._limits import Limits
from dptraj._plan import lbfgs_cost as terms
from dptraj._plan.lbfgs_descent import TOLERANCE, Minimum, descend
from dptraj._plan.lbfgs_route import Route, first_route, split
from dptraj._plan.result import Plan, Status
from dptraj._polynomial import energy_matrix
from dptraj._solve import Pins, energy, solve
from dptraj._trajectory import Trajectory

_MAX_STEPS, _MAX_ROUNDS, _MAX_STRETCHES = 20_000, 16, 8
_SHORTEST = 1e-3  # Seconds. A piece that is not needed would otherwise shrink for ever.
# A piece that would have to be slowed by more than this is split; less is left to the stretch.
_HURRY = 1.04
_HASTE_GROWTH = 3.0
# The rounds end once one gains less than this share, unless a piece is still far too fast.
_PROGRESS, _FAR_TOO_FAST = 0.005, 1.15
# Rough curvatures of the cost: in a waypoint, as a share of that of a piece with fixed ends; and in
# a log duration, as a multiple of the cost of that time.
_STIFFNESS, _TIMING = 0.02, 10.0
# Flying k times slower divides each quantity, or its distance from hovering, by k to this power.
_TIME_POWERS = {
    **dict.fromkeys(["speed", "horizontal_speed", "climb_rate", "descent_rate"], 1),
    **dict.fromkeys(["acceleration", "min_thrust", "max_thrust", "tilt"], 2),
    "jerk": 3,
}


class _Faults(NamedTuple):
    """For each piece."""

    outside: jax.Array
    slowdown: jax.Array  # How much slower it must fly to keep every limit; one if it keeps them.
    overshoot: jax.Array  # (N, 2): the same for the limits on speed and acceleration alone.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """What stays the same from round to round."""

    corridor: Corridor
    goal: jax.Array
    limits: Limits
    time_weight: jax.Array
    start_derivatives: jax.Array
    end_derivatives: jax.Array
    order: int = field(metadata={"static": True})

    def _spline(self, function: Any, route: Route) -> Any:
        """`solve` or `energy`. Pins at the goal and beyond cut the spare pieces off."""
        knots = jnp.arange(len(route.durations) + 1)[:, None, None]
        values = jnp.where(knots == 0, self.start_derivatives[None], 0)
        values = jnp.where(knots == route.pieces, self.end_derivatives[None], values)
        mask = jnp.broadcast_to((knots == 0) | (knots >= route.pieces), values.shape)
        durations = jnp.where(route.used, route.durations, 1)
        waypoints = route.waypoints(self.goal)
        return function(waypoints, durations, self.order, pins=Pins(values, mask), method="sqrt")

    def trajectory(self, route: Route) -> Trajectory:
        """Spare pieces take no time, and hold the state at the goal."""
        s, coefficients = self.order, self._spline(solve, route).coefficients
        state = jnp.concatenate([self.goal[None], self.end_derivatives])
        rest = jnp.pad(state / np.array([[factorial(k)] for k in range(s)]), ((0, s), (0, 0)))
        coefficients = jnp.where(route.used[:, None, None], coefficients, rest[None])
        return Trajectory(coefficients, jnp.where(route.used, route.durations, 0))

    def _weights(self, route: Route) -> tuple[jax.Array, jax.Array]:
        """kappa and rho at each inner waypoint. They keep their ratio to the time weight."""
        scale = self.time_weight / terms.TIME_WEIGHT * route.used[1:]
        kappa, rho = (jnp.maximum(x[:-1], x[1:]) * scale for x in (route.barrier, route.penalty))
        return terms.BARRIER_WEIGHT * kappa, terms.LIMIT_WEIGHT * rho

    def cost(self, route: Route, cells: Corridor) -> jax.Array:
        """The paper's J_Sigma."""
        waypoints = route.waypoints(self.goal)
        kappa, rho = self._weights(route)
        caution = jnp.minimum(route.caution[:-1], route.caution[1:])
        speed, acceleration = (
            None if limit is None else limit * caution[:, k]
            for k, limit in enumerate((self.limits.speed, self.limits.acceleration))
        )
        # The first spare piece comes to rest in one second, and that energy is not the route's.
        braking = energy_matrix(self.order)[1 : self.order, 1 : self.order]
        products = jnp.sum(self.end_derivatives[:, None] * self.end_derivatives[None], axis=-1)
        spare = (route.pieces < len(route.durations)) * jnp.sum(braking * products)
        barriers = terms.barriers(waypoints[1:-1], cells)
        return (
            (self._spline(energy, route) - spare)
            + jnp.sum(kappa * jnp.where(route.used[1:], barriers, 0))
            + self.time_weight * jnp.sum(route.haste * route.durations * route.used)
            + jnp.sum(rho * sum(terms.penalties(waypoints, route.durations, speed, acceleration)))
        )

    def _rulers(self, route: Route, cells: Corridor) -> tuple[jax.Array, jax.Array]:
        """Changes of each start (N, D, D) and log duration (N,) that cost about one unit.

        Without them, L-BFGS could not move a waypoint along an overlap that is only a face.
        """
        width = len(self.goal)
        chords = jnp.sum(jnp.diff(route.waypoints(self.goal), axis=0) ** 2, axis=1)
        spans = (route.durations[1:] + route.durations[:-1]) / 2
        stiffness = (
            _STIFFNESS * float(energy_matrix(self.order)[0, 0]) / spans ** (2 * self.order - 1)
        )
        stiffness += self.time_weight * spans / (chords[1:] + chords[:-1] + 1e-4)
        faces = terms.sides(route.starts[1:], cells)
        rows = jnp.concatenate([normals / slack[..., None] for normals, slack in faces], axis=1)
        curvature = jnp.einsum("nfi,nfj->nij", rows, rows, precision="highest")
        curvature *= self._weights(route)[0][:, None, None]
        values, vectors = jnp.linalg.eigh(curvature)
        rulers = vectors / jnp.sqrt(abs(values) + stiffness[:, None])[:, None]
        rulers = jnp.concatenate([jnp.zeros((1, width, width), rulers.dtype), rulers])
        timing = _TIMING * self.time_weight * route.haste * route.durations
        return jnp.where(route.used[:, None, None], rulers, 0), route.used / jnp.sqrt(timing)

    def minimise(self, route: Route, max_steps: Any, tolerance: float = TOLERANCE) -> Minimum:
        """One run of L-BFGS. The result's variables are a `Route`."""
        cells = route.cells(self.corridor)
        rulers, paces = self._rulers(route, cells)
        excess = jnp.maximum(route.durations - _SHORTEST, _SHORTEST / 2)

        def moved(vector: jax.Array) -> Route:
            steps = vector.reshape(len(paces), -1)
            return route._replace(
                starts=route.starts + jnp.sum(rulers * steps[:, None, 1:], axis=-1),
                durations=_SHORTEST + excess * jnp.exp(paces * steps[:, 0]),
            )

        start = jnp.zeros(route.starts.size + len(paces), paces.dtype)
        found = descend(lambda x: self.cost(moved(x), cells), start, max_steps, tolerance)
        return replace(found, variables=moved(found.variables))

    def faults(self, route: Route, trajectory: Trajectory) -> _Faults:
        """Check each piece alone, against its polytope and the two next to that."""

        def one(index: jax.Array, found: _Faults) -> _Faults:
            near = route.polytopes[index] + np.array([0, 1, -1], np.int32)
            near = jnp.clip(near, 0, len(self.corridor) - 1)
            peaks = examine(
                jax.tree.map(lambda x: x[index][None], trajectory),
                self.limits,
                jax.tree.map(lambda x: x[near], self.corridor),
            ).peaks
            factors = {}
            for name in (name for name in _TIME_POWERS if name in peaks):
                peak = peaks[name]
                hover = self.limits.gravity if name.endswith("thrust") else 0
                ratio = (peak.value - hover) / (peak.limit - hover)
                # No slowing helps if hovering itself breaks the limit.
                ratio = jnp.where(peak.ok, 1, jnp.where(ratio > 1, ratio, jnp.inf))
                factors[name] = ratio ** (1 / _TIME_POWERS[name])
            fault = _Faults(
                ~peaks["corridor"].ok,
                jnp.stack(list(factors.values())).max(),
                jnp.stack([factors["speed"], factors["acceleration"]]),
            )
            return jax.tree.map(lambda column, x: column.at[index].set(x), found, fault)

        return jax.lax.fori_loop(0, route.pieces, one, _no_faults(route))

    def tighten(self, route: Route, faults: _Faults) -> Route:
        """Mend two faults that splitting alone does not.

        The penalties see only averages over pieces, so they must aim lower where those mislead.
        And beside a moving end, a curve swings out as far as it has time to.
        """
        caution = route.caution / jnp.minimum(faults.overshoot, _HURRY) ** np.array([[0.5, 1]])
        index = jnp.arange(len(route.durations))
        swings = (index == 0) & self.start_derivatives.any()
        swings |= (index == route.pieces - 1) & self.end_derivatives.any()
        haste = route.haste * jnp.where(swings & faults.outside, _HASTE_GROWTH, 1)
        return route._replace(caution=caution, haste=haste)


def _no_faults(route: Route) -> _Faults:
    ones = jnp.ones_like(route.durations)
    return _Faults(ones < 0, ones, jnp.ones_like(route.caution))


class _Attempt(NamedTuple):
    trajectory: Trajectory
    pieces: jax.Array
    cost: jax.Array  # Infinite unless it is feasible.


def _stretch(problem: Problem, route: Route) -> tuple[_Attempt, _Faults]:
    """Slow the whole route until the limits hold. The faults are those before any slowing.

    From rest to rest the path stays the same. A moving end bends it, so each try is checked.
    """

    def attempt(state: tuple) -> tuple:
        tries, factor, _, kept, first = state
        trajectory = problem.trajectory(route._replace(durations=route.durations * factor))
        faults = problem.faults(route, trajectory)
        worst, outside = faults.slowdown.max(), faults.outside.any()
        feasible = (worst == 1) & ~outside
        cost = trajectory.energy() + problem.time_weight * trajectory.duration
        latest = _Attempt(trajectory, route.pieces, jnp.where(feasible, cost, jnp.inf))
        return (
            tries + 1,
            factor * worst * (1 + 1e-4 * 2.0**tries),
            feasible | outside | ~jnp.isfinite(worst),
            _choose(feasible | (tries == 0), latest, kept),
            _choose(tries == 0, faults, first),
        )

    state = (
        0,
        jnp.ones_like(problem.time_weight),
        False,
        _blank(problem, route),
        _no_faults(route),
    )
    return jax.lax.while_loop(lambda s: ~s[2] & (s[0] < _MAX_STRETCHES), attempt, state)[3:]


def _blank(problem: Problem, route: Route) -> _Attempt:
    shape = (len(route.durations), 2 * problem.order, len(problem.goal))
    trajectory = Trajectory(jnp.full(shape, jnp.nan, route.durations.dtype), route.durations)
    return _Attempt(trajectory, route.pieces, jnp.full((), jnp.inf, route.durations.dtype))


def _choose(condition: jax.Array, new: Any, old: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), new, old)


@jax.custom_jvp
def _no_gradient(inputs: Any) -> Any:
    return inputs


@_no_gradient.defjvp
def _refuse_gradient(*_: Any) -> Any:
    raise ValueError('a plan made with method="lbfgs" has no gradient; use method="newton"')


def _set_up(problem: Problem, start: jax.Array, count: Any) -> tuple[Route, jax.Array]:
    """The first route, through the deepest point of each overlap; and whether it is connected."""
    size = len(problem.corridor)
    points, depths = overlap_points(problem.corridor)
    inner = jnp.where(jnp.arange(1, size)[:, None] < count, points, problem.goal[None])
    waypoints = jnp.concatenate([start[None], inner, problem.goal[None]])
    durations = terms.guess_durations(waypoints, problem.limits, problem.order, problem.time_weight)
    route = first_route(waypoints, durations, count, 4 * size + 16)
    corridor, ends = problem.corridor, jnp.stack([0, jnp.asarray(count) - 1])
    outside = beyond(
        corridor.normals[ends], corridor.offsets[ends], jnp.stack([start, problem.goal])
    )
    return route, jnp.all(depths >= -corridor.tolerance / 2) & jnp.all(
        outside <= corridor.tolerance
    )


@partial(jax.jit, static_argnames="order")
def plan_lbfgs(
    corridor: Corridor,
    start: jax.Array,
    goal: jax.Array,
    limits: Limits,
    order: int,
    time_weight: Any,
    start_derivatives: jax.Array,
    end_derivatives: jax.Array,
    max_steps: Any = None,
    count: Any = None,
) -> Plan:
    """Plan through the first ``count`` polytopes, on validated float64 input.

    The first ``count + splits`` pieces of the result are the trajectory. The rest take no time.
    """
    weight = jnp.asarray(time_weight, start.dtype)
    problem = Problem(corridor, goal, limits, weight, start_derivatives, end_derivatives, order)
    problem, start = _no_gradient((problem, start))
    count = len(corridor) if count is None else count
    max_steps = _MAX_STEPS if max_steps is None else max_steps
    route, connected = _set_up(problem, start, count)

    def one_round(state: tuple) -> tuple:
        rounds, done, steps, _, route, best = state
        # Under vmap, a problem that is done still goes round with the others.
        found = problem.minimise(route, jnp.where(done, 0, max_steps - steps))
        route, steps = found.variables, steps + found.iterations
        latest, faults = _stretch(problem, route)
        feasible = jnp.isfinite(latest.cost)
        hurried = faults.slowdown > jnp.where(feasible | faults.outside.any(), _HURRY, 1)
        level = latest.cost > (1 - _PROGRESS) * best.cost
        done = feasible & (~hurried.any() | (level & (faults.slowdown.max() < _FAR_TOO_FAST)))
        done |= (steps >= max_steps) | (found.code == Status.INVALID_INPUT.value)
        done |= jnp.isinf(faults.slowdown).any()
        route = split(problem.tighten(route, faults), goal, faults.outside, hurried)
        best = _choose(latest.cost <= best.cost, latest, best)
        return rounds + 1, done, steps, found.code, route, best

    zero = jnp.zeros((), np.int32)
    state = (zero, ~connected, zero, zero, route, _blank(problem, route))
    rounds, _, steps, code, _, best = jax.lax.while_loop(
        lambda state: ~state[1] & (state[0] < _MAX_ROUNDS), one_round, state
    )
    invalid = ~connected | ((code == Status.INVALID_INPUT.value) & (rounds == 1))
    trajectory = jax.tree.map(partial(validate.nan_unless, ~invalid), best.trajectory)
    report = examine(trajectory, limits, corridor, best.pieces)
    code = jnp.where(code == Status.INVALID_INPUT.value, Status.STALLED.value, code)
    code = jnp.where(~report.ok & (code == Status.OK.value), Status.INFEASIBLE.value, code)
    code = jnp.where(steps >= max_steps, Status.STEP_LIMIT.value, code)
    code = jnp.where(invalid, Status.INVALID_INPUT.value, code).astype(np.int32)
    cost = trajectory.energy() + weight * trajectory.duration
    return Plan(trajectory, cost, code, steps, (best.pieces - count).astype(np.int32), report)
