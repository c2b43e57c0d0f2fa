"""A primal-dual interior-point method on a chain of pieces.

Every iterate is strictly inside its constraints. Where the first guess is not, the pieces around
start with an excess that widens them, at a rising price. Once all fit without, it is gone for good.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._plan import step as steps
from dptraj._plan import terms
from dptraj._plan.derivatives import Local
from dptraj._plan.result import Status
from dptraj._plan.step import Prices, in_row, total
from dptraj._plan.terms import PerConstraint, Problem, Values

# The level is the barrier's weight, as a share of the cost of the mean piece's time.
_TOP_LEVEL, _FIRST_LEVEL, _LAST_LEVEL, _LEVEL_FACTOR = 5e-3, 2e-3, 1e-5, 0.15
# The indefinite part of the Hessian is left out above this level.
_EXACT_LEVEL = 1e-3
# Newton decrements, in barrier weights a piece: to raise the level, to lower it, and to stop.
_FAR, _CENTRED, _CONVERGED = 1e3, 3.0, 1e-2
# Knots that can slide along the curve settle slowly and gain next to nothing. So the method also
# stops after this many steps on the last level that each gain less than `_CENTRED`.
_POLISH_STEPS = 20
# The price of the largest excess, in barrier weights. At first it just balances the barrier. If it
# reaches the last value, the excess has stopped yielding to its price, and the method gives up.
_FIRST_PRICE, _LAST_PRICE, _PRICE_FACTOR = 300.0, 2e5, 6.0
# A step shorter than this that gains little is held back by rounding: waiting would not help.
_CRAWL = 0.01
# A price has also done its work once the decrement is under this share of it.
_SETTLED = 5e-4
# The least first excess, and one that is too small to go on with, in metres or shares of a limit.
_FIRST_EXCESS, _NO_EXCESS = 0.3, 1e-8
# A constraint with less slack than this in the first guess takes no excess: it may have no more.
_TIGHT = 1e-3
_TO_BOUNDARY, _BACKTRACK, _TRIALS, _ARMIJO = 0.99, 0.6, 30, 0.1
# Duals stay within these multiples of barrier / slack.
_LEAST_DUAL, _MOST_DUAL = 0.1, 1e3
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
    return Prices(rate, time, state.level * unit, state.excess_price * state.level * unit)


def _least(problem: Problem, values: PerConstraint) -> jax.Array:
    """The least value in each piece."""
    least = jnp.full(problem.shortest.shape, np.inf)
    for value in values.values():
        least = jnp.minimum(least, value.reshape(-1, len(least)).min(0))
    return least


def _log_sum(ratios: PerConstraint) -> jax.Array:
    """The sum of logarithms in each piece, or NaN if a slack has shrunk too far.

    Faces are multiplied first, to take fewer logarithms.
    """
    ratios = jax.tree.map(lambda r: jnp.where(r > (1 - _TO_BOUNDARY) / 3, r, np.nan), ratios)
    if "faces" in ratios:
        faces = ratios["faces"]
        first, *rest = jnp.split(faces, np.gcd(len(faces), 8))
        for part in rest:
            first *= part
        ratios = ratios | {"faces": first}
    return terms.per_piece(jax.tree.map(jnp.log, ratios))


def _line_search(
    problem: Problem,
    prices: Prices,
    values: Values,
    step: jax.Array,
    longest: jax.Array,
    decrement: jax.Array,
    curvature: jax.Array,
    point_change: jax.Array,
) -> tuple[Values, jax.Array]:
    """Backtrack from ``longest``. If nothing is gained, the length is zero and nothing moves.

    The points are far from linear in the durations. So if the straight step fails, the search goes
    on along a curve, on which the points stay as near as they can to their linear prediction.
    """
    row, cost = problem.form.knot, steps.smooth_cost(problem, prices, values)

    def trial(state: tuple) -> tuple:
        _, length, _, tries = state
        length = jnp.where(tries > 1, length * _BACKTRACK, length)
        unknowns = values.unknowns + length * step
        if problem.total_time is not None:
            drift = jnp.log(problem.total_time / total(problem, jnp.exp(unknowns[row])))
            unknowns += in_row(problem, row, drift * problem.live)
        unknowns = lax.cond(
            tries > 0,
            lambda z: steps.project(problem, z, curvature, values.points + length * point_change),
            lambda z: z,
            unknowns,
        )
        last = tries == _TRIALS
        moved = terms.evaluate(problem, jnp.where(last, values.unknowns, unknowns))
        ratios = jax.tree.map(jnp.divide, moved.slack, values.slack)
        change = (
            steps.smooth_cost(problem, prices, moved) - cost - prices.barrier * _log_sum(ratios)
        )
        good = total(problem, change) <= -_ARMIJO * length * decrement
        return moved, jnp.where(last, 0, length), good | last, tries + 1

    return lax.while_loop(lambda state: ~state[2], trial, (values, longest, False, 0))[:2]


def _drop_excess(problem: Problem, values: Values) -> Values:
    """Remove the excesses if every piece keeps some slack without.

    One piece that lost its excess early could lock its neighbours in.
    """
    row = problem.form.knot + 1
    excess = values.unknowns[row]
    giving = jax.tree.map(lambda s, give: jnp.where(give, s, np.inf), values.slack, problem.gives)
    dropped = in_row(
        problem, row, jnp.where((excess < 0.9 * _least(problem, giving)).all(), -excess, 0)
    )
    slack = terms.relax(problem, values.slack, dropped)
    return values._replace(unknowns=values.unknowns + dropped, slack=slack)


def _advance(problem: Problem, state: State) -> State:
    form, values, prices = problem.form, state.values, prices_at(problem, state)
    barrier, free = prices.barrier, problem.free
    local = Local(problem, values)
    timing = prices.time * values.durations - steps.crowding(problem, prices, values)
    gradient = local.gradient(jax.tree.map(lambda s: barrier / s, values.slack))
    gradient += in_row(problem, form.knot, timing)
    if form.elastic:
        has_excess = values.unknowns[form.knot + 1] != 0
        free &= in_row(problem, form.knot + 1, ~has_excess) == 0
        gradient += in_row(problem, form.knot + 1, prices.excess * values.unknowns[form.knot + 1])
    hessian = local.hessian(state.duals, state.modes)
    step, multiplier, damping = steps.solve(
        problem, prices, values, hessian, free, -gradient, state.damping
    )
    decrement = -jnp.where(free, gradient * step, 0).sum()

    slack_change, point_change = local.change(step)
    shares = jax.tree.map(jnp.divide, slack_change, values.slack)
    stretch = abs(step[form.knot])
    longest = 1 / jnp.maximum(-_least(problem, shares) / _TO_BOUNDARY, stretch).max(initial=1)
    moved, length = _line_search(
        problem, prices, values, step, longest, decrement, hessian.curvature, point_change
    )
    if form.elastic:
        moved = _drop_excess(problem, moved)

    def next_dual(dual: jax.Array, slack: jax.Array, share: jax.Array, new: jax.Array) -> jax.Array:
        # Along a curved wall the slack grows less than predicted, and the dual must know it.
        share = jnp.minimum(share, (new / slack - 1) / jnp.maximum(length, 1e-9))
        change = barrier / slack - dual * (1 + share)
        dual = jnp.maximum(dual + jnp.sqrt(length) * change, dual / 10)
        return jnp.clip(dual, barrier * _LEAST_DUAL / new, barrier * _MOST_DUAL / new)

    # Where the step was cut short, damp the pieces whose durations were to change most.
    cut = (length < 0.9 * longest) | (length < 0.5)
    blamed = steps.widen(cut & (stretch > _BLAME * stretch.max()), 1, -1)
    raised = jnp.clip(steps.GROWTH * damping, steps.LEAST_DAMPING, steps.MOST_DAMPING)
    damping = jnp.where(blamed, raised, damping / steps.GROWTH)
    damping = jnp.maximum(damping, state.level > _EXACT_LEVEL)
    state = state._replace(
        values=moved,
        duals=jax.tree.map(next_dual, state.duals, values.slack, shares, moved.slack),
        modes=state.modes + length * (local.modes + point_change[-form.order :] - state.modes),
        damping=damping,
        multiplier=state.multiplier + length * multiplier,
        steps=state.steps + 1,
    )
    return _schedule(problem, state, decrement / (barrier * problem.count), length)


def _schedule(problem: Problem, state: State, decrement: jax.Array, length: jax.Array) -> State:
    """Once a level is solved, raise the price of any excess, or lower the barrier, or stop."""
    excess = abs(state.values.unknowns[problem.form.knot + 1]).max() * problem.form.elastic
    exceeds = excess > 0
    stuck = length == 0
    burden = state.excess_price * excess**2
    centred, last = stuck | (decrement < _CENTRED + _SETTLED * burden), state.level <= _LAST_LEVEL
    centred |= (length < _CRAWL) & (length * decrement < _CENTRED / 3)
    near = last & (jnp.where(stuck, 1, length) * decrement < _CENTRED)
    polished = state.polished + near
    converged = near & (stuck | (decrement < _CONVERGED) | (polished >= _POLISH_STEPS))
    price = state.excess_price * jnp.where(centred & exceeds, _PRICE_FACTOR, 1)
    lowered = jnp.maximum(state.level * _LEVEL_FACTOR, _LAST_LEVEL)
    raised = jnp.clip(state.level * jnp.minimum(decrement / _FAR, 10), max=_TOP_LEVEL)
    level = jnp.where(exceeds, state.level, lowered)
    code = jnp.where(last & stuck, Status.STALLED.value, state.code)
    code = jnp.where(converged, Status.OK.value, code)
    hopeless = (burden > _LAST_PRICE) | (excess < _NO_EXCESS)
    return state._replace(
        level=jnp.where(centred, level, jnp.fmax(raised, state.level)),
        excess_price=price,
        polished=polished,
        code=jnp.where(exceeds & centred & hopeless, Status.INFEASIBLE.value, code),
    )


def _begin(problem: Problem, guess: jax.Array, taken: jax.Array) -> tuple[Problem, State]:
    """The state at a guess, with an excess for each piece that needs one."""
    values = terms.evaluate(replace(problem, gives=None), guess)
    rate = total(problem, values.energy) / total(problem, values.durations)
    if problem.total_time is not None:
        # The time weight means nothing now, so it becomes a floor under `Prices.rate`.
        problem = replace(problem, time_weight=1e-12 * rate + 1e-20)
    price = jnp.zeros(())
    if problem.form.elastic:
        worst = _least(problem, values.slack)
        near = steps.widen(worst <= 0, 1, -1, 2, -2, 3, -3) & problem.live
        size = _FIRST_EXCESS - 1.5 * worst.min(initial=0)
        price = _FIRST_PRICE / size**2
        excess = in_row(problem, problem.form.knot + 1, near * size)
        gives = jax.tree.map(lambda s: (s <= 0) | (s > _TIGHT), values.slack)
        problem = replace(problem, gives=gives)
        values = values._replace(
            unknowns=guess + excess, slack=terms.relax(problem, values.slack, excess)
        )
    inside = _least(problem, values.slack).min() > 0
    state = State(
        values=values,
        duals={},
        modes=values.points[-problem.form.order :],
        damping=jnp.ones_like(problem.shortest),
        level=jnp.float64(_FIRST_LEVEL),
        excess_price=price,
        multiplier=(2 * problem.form.order - 1) * rate,
        polished=0 * taken,
        steps=taken,
        code=jnp.where(inside, Status.STEP_LIMIT.value, Status.INFEASIBLE.value).astype(np.int32),
    )
    barrier = prices_at(problem, state).barrier
    return problem, state._replace(duals=jax.tree.map(lambda s: barrier / s, values.slack))


def minimise(problem: Problem, max_steps: jax.Array) -> tuple[Problem, State]:
    """Run the method from each guess in turn, until one leads inside the constraints.

    Returns the problem as `_begin` completed it, and the last iterate.
    """

    def descend(begun: Problem, state: State) -> tuple[Problem, State]:
        return begun, lax.while_loop(
            lambda state: (state.code == Status.STEP_LIMIT.value) & (state.steps < max_steps),
            lambda state: _advance(begun, state),
            state,
        )

    first = _begin(problem, problem.guesses[0], jnp.zeros((), np.int32))
    if len(problem.guesses) == 1:
        return descend(*first)

    def go_on(carry: tuple) -> jax.Array:
        tries, (_, state) = carry
        failed = (state.code == Status.INFEASIBLE.value) & (state.steps < max_steps)
        return (tries == 0) | (failed & (tries < len(problem.guesses)))

    def attempt(carry: tuple) -> tuple:
        tries, (_, state) = carry
        return tries + 1, descend(*_begin(problem, problem.guesses[tries], state.steps))

    return lax.while_loop(go_on, attempt, (0, jax.tree.map(jnp.zeros_like, first)))[1]
