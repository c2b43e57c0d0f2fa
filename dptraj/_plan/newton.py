"""A primal-dual interior-point method on a chain of pieces.

Every iterate is strictly inside its constraints. A piece whose first guess is not starts with an
excess that widens them, at a price; once the piece fits without it, the excess is gone for good.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._plan import step as steps
from dptraj._plan import terms
from dptraj._plan.result import Status
from dptraj._plan.step import Prices, in_row, total
from dptraj._plan.terms import PerConstraint, Problem, Values

# The barrier's weight, as a share of the cost of the mean piece's time.
_FIRST_LEVEL, _LAST_LEVEL, _LEVEL_FACTOR = 2e-3, 1e-5, 0.2
# The indefinite part of the Hessian is left out above this level.
_EXACT_LEVEL = 1e-3
# Newton decrements, in barrier weights a piece: to leave a level, and to stop.
_CENTRED, _CONVERGED = 5.0, 1e-2
# Knots that can slide along the curve settle slowly and gain next to nothing. So the method also
# stops after this many steps on the last level with a decrement under one barrier weight a piece.
_POLISH_STEPS = 20
# The price of a unit of excess, in the same unit as the level. Past the last, the method gives up.
_FIRST_PRICE, _LAST_PRICE, _PRICE_FACTOR = 2.0, 1e6, 5.0
# A constraint with less slack than this in the first guess takes no excess: it may have no more.
_TIGHT = 1e-3
_TO_BOUNDARY, _BACKTRACK, _TRIALS, _ARMIJO = 0.99, 0.6, 40, 1e-4
# Duals stay within this factor of barrier / slack.
_DUAL_RANGE = 1e3
# A short step is blamed on the pieces whose log duration changes by this share of the most.
_BLAME = 0.3


class State(NamedTuple):
    """An iterate. ``code`` is ``STEP_LIMIT`` for as long as the method should go on."""

    values: Values
    duals: PerConstraint
    modes: jax.Array
    damping: jax.Array
    level: jax.Array
    excess_price: jax.Array
    multiplier: jax.Array
    polished: jax.Array
    steps: jax.Array
    code: jax.Array


def prices_at(problem: Problem, state: State) -> Prices:
    """The weights at an iterate. Only the time weight carries a gradient."""
    duration = total(problem, state.values.durations)
    rate = time = problem.time_weight
    if problem.total_time is not None:
        rate, time = total(problem, state.values.energy) / duration + rate, state.multiplier
    unit = rate * duration / problem.count
    return Prices(rate, time, state.level * unit, state.excess_price * unit)


def _least(problem: Problem, values: PerConstraint) -> jax.Array:
    """The least value in each piece."""
    least = jnp.full(problem.shortest.shape, np.inf)
    for value in values.values():
        least = jnp.minimum(least, value.reshape(-1, len(least)).min(0))
    return least


def _log_sum(ratios: PerConstraint) -> jax.Array:
    """The sum of logarithms in each piece. Faces are multiplied first, to take fewer of them."""
    if "faces" in ratios:
        faces = ratios["faces"]
        first, *rest = jnp.split(faces, np.gcd(len(faces), 8))
        for part in rest:
            first *= part
        ratios = ratios | {"faces": first}
    return terms.per_piece(jax.tree.map(jnp.log, ratios))


def _move(problem: Problem, values: Values, free: jax.Array, step: jax.Array) -> Values:
    """Follow a curve tangent to the step, on which flying the same path faster is exact."""
    form = problem.form
    orders = (
        np.arange(2 * form.order)[:, None, None] % form.order * np.ones((1, form.dimensions, 1))
    )
    stretch = step[form.knot]
    index = jnp.arange(len(stretch))
    before, after = (stretch[(index + shift) % problem.count] for shift in (-1, 1))
    at_knots = jnp.repeat(jnp.stack([before + stretch, stretch + after]) / 2, form.order, axis=0)
    middle = [0 * stretch] * (1 + form.elastic)
    exponents = jnp.where(free, terms.pack(orders * at_knots[:, None], *middle), 0)
    unknowns = (values.unknowns * (1 + exponents) + step) * jnp.exp(-exponents)
    if problem.total_time is not None:
        drift = jnp.log(problem.total_time / total(problem, jnp.exp(unknowns[form.knot])))
        unknowns += in_row(problem, form.knot, drift * problem.live)
    return terms.evaluate(problem, unknowns)


def _line_search(
    problem: Problem,
    prices: Prices,
    values: Values,
    free: jax.Array,
    step: jax.Array,
    length: jax.Array,
    decrement: jax.Array,
) -> tuple[Values, jax.Array]:
    """Backtrack from ``length``. If nothing is gained, the length is zero and nothing moves."""
    cost = steps.smooth_cost(problem, prices, values)

    def trial(state: tuple) -> tuple:
        _, length, _, tries = state
        length = jnp.where(tries == _TRIALS, 0, length * _BACKTRACK)
        moved = _move(problem, values, free, jnp.where(length > 0, length * step, 0))
        ratios = jax.tree.map(jnp.divide, moved.slack, values.slack)
        change = (
            steps.smooth_cost(problem, prices, moved) - cost - prices.barrier * _log_sum(ratios)
        )
        inside = _least(problem, ratios).min() > (1 - _TO_BOUNDARY) / 3
        good = inside & (total(problem, change) <= -_ARMIJO * length * decrement)
        return moved, length, good | (tries == _TRIALS), tries + 1

    start = (values, length / _BACKTRACK, False, 0)
    return lax.while_loop(lambda state: ~state[2], trial, start)[:2]


def _drop_excess(problem: Problem, values: Values) -> Values:
    """Remove the excess of each piece that keeps a fair part of its slack without it."""
    row = problem.form.knot + 1
    excess = values.unknowns[row]
    giving = jax.tree.map(lambda s, give: jnp.where(give, s, np.inf), values.slack, problem.gives)
    dropped = in_row(problem, row, jnp.where(excess < 0.9 * _least(problem, giving), -excess, 0))
    slack = terms.relax(problem, values.slack, dropped)
    return values._replace(unknowns=values.unknowns + dropped, slack=slack)


def _advance(problem: Problem, state: State) -> State:
    form, values, prices = problem.form, state.values, prices_at(problem, state)
    barrier, free = prices.barrier, problem.free
    local = terms.Local(problem, values)
    timing = prices.time * values.durations - steps.crowding(problem, prices, values)
    gradient = local.gradient(jax.tree.map(lambda s: barrier / s, values.slack))
    gradient += in_row(problem, form.knot, timing)
    if form.elastic:
        has_excess = values.unknowns[form.knot + 1] != 0
        free &= in_row(problem, form.knot + 1, ~has_excess) == 0
        gradient += in_row(problem, form.knot + 1, prices.excess * has_excess)
    hessian = local.hessian(state.duals, state.modes)
    step, multiplier, damping = steps.solve(
        problem, prices, values, hessian, free, -gradient, state.damping
    )
    decrement = -jnp.where(free, gradient * step, 0).sum()

    slack_change, mode_change = local.change(step)
    shares = jax.tree.map(jnp.divide, slack_change, values.slack)
    stretch = abs(step[form.knot])
    longest = 1 / jnp.maximum(-_least(problem, shares) / _TO_BOUNDARY, stretch).max(initial=1)
    moved, length = _line_search(problem, prices, values, free, step, longest, decrement)
    if form.elastic:
        moved = _drop_excess(problem, moved)

    def next_dual(dual: jax.Array, slack: jax.Array, share: jax.Array, new: jax.Array) -> jax.Array:
        change = barrier / slack - dual * (1 + share)
        dual = jnp.maximum(dual + jnp.sqrt(length) * change, dual / 10)
        return jnp.clip(dual, barrier / _DUAL_RANGE / new, barrier * _DUAL_RANGE / new)

    # Where the step was cut short, damp the pieces whose durations were to change most.
    cut = (length < 0.9 * longest) | (length < 0.5)
    blamed = steps.widen(cut & (stretch > _BLAME * stretch.max()), 1, -1)
    raised = jnp.clip(steps.GROWTH * damping, steps.LEAST_DAMPING, steps.MOST_DAMPING)
    damping = jnp.where(blamed, raised, damping / steps.GROWTH)
    damping = jnp.maximum(damping, state.level > _EXACT_LEVEL)
    state = state._replace(
        values=moved,
        duals=jax.tree.map(next_dual, state.duals, values.slack, shares, moved.slack),
        modes=state.modes + length * (local.modes + mode_change - state.modes),
        damping=damping,
        multiplier=state.multiplier + length * multiplier,
        steps=state.steps + 1,
    )
    return _schedule(problem, state, decrement / (barrier * problem.count), length == 0)


def _schedule(problem: Problem, state: State, decrement: jax.Array, stuck: jax.Array) -> State:
    """Once a level is solved, raise the price of any excess, or lower the barrier, or stop."""
    exceeds = jnp.asarray(False)
    if problem.form.elastic:
        exceeds = state.values.unknowns[problem.form.knot + 1].any()
    centred, last = stuck | (decrement < _CENTRED), state.level <= _LAST_LEVEL
    near = last & (decrement < 1)
    polished = state.polished + near
    converged = near & (stuck | (decrement < _CONVERGED) | (polished >= _POLISH_STEPS))
    price = state.excess_price * jnp.where(centred & exceeds, _PRICE_FACTOR, 1)
    lowered = jnp.maximum(state.level * _LEVEL_FACTOR, _LAST_LEVEL)
    code = jnp.where(last & stuck, Status.STALLED.value, state.code)
    code = jnp.where(converged, Status.OK.value, code)
    return state._replace(
        level=jnp.where(centred & ~exceeds, lowered, state.level),
        excess_price=price,
        polished=polished,
        code=jnp.where(price > _LAST_PRICE, Status.INFEASIBLE.value, code),
    )


def prepare(problem: Problem) -> Problem:
    """Give an excess to each piece whose first guess needs one, and rescale a fixed-time rate."""
    if not problem.form.elastic and problem.total_time is None:
        return problem
    values = terms.evaluate(*lax.stop_gradient((problem, problem.guess)))
    if problem.total_time is not None:
        # The time weight means nothing now, so it becomes a floor under `Prices.rate`.
        floor = 1e-12 * total(problem, values.energy) / total(problem, values.durations) + 1e-20
        problem = replace(problem, time_weight=floor)
    if not problem.form.elastic:
        return problem
    worst = _least(problem, values.slack)
    excess = in_row(problem, problem.form.knot + 1, jnp.where(worst > 0, 0, 0.1 - 1.5 * worst))
    gives = jax.tree.map(lambda s: (s <= 0) | (s > _TIGHT), values.slack)
    return replace(problem, guess=problem.guess + excess, gives=gives)


def minimise(problem: Problem, max_steps: jax.Array) -> State:
    """Run the method from the first guess of a prepared problem."""
    values = terms.evaluate(problem, problem.guess)
    zero, energy = jnp.zeros((), np.int32), total(problem, values.energy)
    inside = _least(problem, values.slack).min() > 0
    state = State(
        values=values,
        duals={},
        modes=values.points[-problem.form.order :],
        damping=jnp.ones_like(problem.shortest),
        level=jnp.float64(_FIRST_LEVEL),
        excess_price=jnp.float64(_FIRST_PRICE),
        multiplier=(2 * problem.form.order - 1) * energy / total(problem, values.durations),
        polished=zero,
        steps=zero,
        code=zero + jnp.where(inside, Status.STEP_LIMIT.value, Status.INFEASIBLE.value),
    )
    barrier = prices_at(problem, state).barrier
    return lax.while_loop(
        lambda state: (state.code == Status.STEP_LIMIT.value) & (state.steps < max_steps),
        lambda state: _advance(problem, state),
        state._replace(duals=jax.tree.map(lambda s: barrier / s, values.slack)),
    )
