"""The interior-point iteration. Every iterate is strictly inside its constraints."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._plan.newton import phase_one, terms
from dptraj._plan.newton import step as steps
from dptraj._plan.newton.barrier import (
    Iterate,
    central_duals,
    in_row,
    least,
    total,
    weights_at,
    widen,
)
from dptraj._plan.newton.derivatives import Local
from dptraj._plan.newton.line_search import TO_BOUNDARY, line_search
from dptraj._plan.newton.phase_one import Elastic
from dptraj._plan.newton.step import Damping
from dptraj._plan.newton.terms import Problem
from dptraj._plan.result import Status


class _Barrier:
    """Values of `Iterate.relative_barrier`."""

    top, first, last, factor = 5e-3, 2e-3, 1e-5, 0.15
    exact = 1e-3  # Above this, the indefinite part of the Hessian is left out.


class _Decrement:
    """Newton decrements, in units of mu a piece: to raise mu, to lower it, and to stop."""

    far, centred, converged = 1e3, 3.0, 1e-2
    # Knots that can slide along the curve settle slowly and gain next to nothing. So the method
    # also stops after this many steps at the last mu that each gain less than ``centred``.
    polish_steps = 20
    # A step shorter than this that gains little is held back by rounding: waiting would not help.
    crawl = 0.01


# Duals stay within these multiples of mu / slack.
_LEAST_DUAL, _MOST_DUAL = 0.1, 1e3
# A short step is blamed on the pieces whose log duration changes by this share of the most.
_BLAME = 0.3


def _advance(problem: Problem, state: Iterate) -> Iterate:
    structure, values, weights = problem.structure, state.values, weights_at(problem, state)
    barrier, free = weights.barrier, problem.free
    local = Local(problem, values)
    gradient = steps.gradient(problem, weights, local)
    if structure.elastic:
        free &= ~in_row(problem, structure.knot + 1, values.unknowns[structure.knot + 1] == 0)
    hessian = local.hessian(state.duals, state.modes)
    step, multiplier, damping = steps.solve(
        problem, weights, values, hessian, free, -gradient, state.damping
    )
    decrement = -jnp.where(free, gradient * step, 0).sum()

    slack_change, point_change = local.change(step)
    shares = jax.tree.map(jnp.divide, slack_change, values.slack)
    stretch = abs(step[structure.knot])
    longest = 1 / jnp.maximum(-least(problem, shares) / TO_BOUNDARY, stretch).max(initial=1)
    moved, length = line_search(
        problem, weights, values, step, longest, decrement, hessian.curvature, point_change
    )
    if structure.elastic:
        moved = phase_one.end_if_inside(problem, moved)

    def next_dual(dual: jax.Array, slack: jax.Array, share: jax.Array, new: jax.Array) -> jax.Array:
        # Along a curved wall the slack grows less than predicted, and the dual must know it.
        share = jnp.minimum(share, (new / slack - 1) / jnp.maximum(length, 1e-9))
        change = barrier / slack - dual * (1 + share)
        dual = jnp.maximum(dual + jnp.sqrt(length) * change, dual / 10)
        return jnp.clip(dual, barrier * _LEAST_DUAL / new, barrier * _MOST_DUAL / new)

    # Where the step was cut short, damp the pieces whose durations were to change most.
    cut = (length < 0.9 * longest) | (length < 0.5)
    blamed = widen(cut & (stretch > _BLAME * stretch.max()), 1, -1)
    raised = jnp.clip(Damping.growth * damping, Damping.least, Damping.most)
    damping = jnp.where(blamed, raised, damping / Damping.growth)
    damping = jnp.maximum(damping, (state.relative_barrier > _Barrier.exact).astype(float))
    state = state._replace(
        values=moved,
        duals=jax.tree.map(next_dual, state.duals, values.slack, shares, moved.slack),
        modes=state.modes + length * (local.modes + point_change[-structure.order :] - state.modes),
        damping=damping,
        multiplier=state.multiplier + length * multiplier,
        steps=state.steps + 1,
    )
    return _schedule(problem, state, decrement / (barrier * problem.count.astype(float)), length)


def _schedule(problem: Problem, state: Iterate, decrement: jax.Array, length: jax.Array) -> Iterate:
    """Once phi is minimised, raise the penalty of phase one, or lower the barrier, or stop."""
    structure, barrier = problem.structure, state.relative_barrier
    elastic = abs(state.values.unknowns[structure.knot + 1]).max() * float(structure.elastic)
    outside, stuck, last = elastic > 0, length == 0, barrier <= _Barrier.last
    burden = state.relative_penalty * elastic**2
    centred = stuck | (decrement < _Decrement.centred + Elastic.settled * burden)
    centred |= (length < _Decrement.crawl) & (length * decrement < _Decrement.centred / 3)
    near = last & (jnp.where(stuck, 1, length) * decrement < _Decrement.centred)
    polished = state.polished + near.astype(np.int32)
    done = stuck | (decrement < _Decrement.converged) | (polished >= _Decrement.polish_steps)
    lowered = jnp.where(outside, barrier, jnp.maximum(barrier * _Barrier.factor, _Barrier.last))
    raised = jnp.clip(barrier * jnp.minimum(decrement / _Decrement.far, 10), max=_Barrier.top)
    code = jnp.where(last & stuck, Status.STALLED.value, state.code)
    code = jnp.where(near & done, Status.OK.value, code)
    hopeless = (burden > Elastic.last_burden) | (elastic < Elastic.last_size)
    return state._replace(
        relative_barrier=jnp.where(centred, lowered, jnp.fmax(raised, barrier)),
        relative_penalty=state.relative_penalty * jnp.where(centred & outside, Elastic.growth, 1.0),
        polished=polished,
        code=jnp.where(outside & centred & hopeless, Status.INFEASIBLE.value, code),
    )


def _begin(problem: Problem, guess: jax.Array, taken: jax.Array) -> tuple[Problem, Iterate]:
    values = terms.evaluate(replace(problem, relaxed=None), guess)
    rate = total(problem, values.energy) / total(problem, values.durations)
    if problem.total_time is not None:
        # The time weight means nothing now, so it becomes a floor under `Weights.rate`.
        problem = replace(problem, time_weight=1e-12 * rate + 1e-20)
    penalty = jnp.zeros(())
    if problem.structure.elastic:
        problem, values, penalty = phase_one.begin(problem, values)
    inside = least(problem, values.slack).min() > 0
    state = Iterate(
        values=values,
        duals={},
        modes=values.points[-problem.structure.order :],
        damping=jnp.ones_like(problem.shortest),
        relative_barrier=jnp.float64(_Barrier.first),
        relative_penalty=penalty,
        multiplier=(2 * problem.structure.order - 1) * rate,
        polished=0 * taken,
        steps=taken,
        code=jnp.where(inside, Status.STEP_LIMIT.value, Status.INFEASIBLE.value).astype(np.int32),
    )
    return problem, state._replace(duals=central_duals(weights_at(problem, state), values))


def minimise(problem: Problem, max_steps: jax.Array) -> tuple[Problem, Iterate]:
    """Run the method from each guess in turn, until one leads inside the constraints.

    Returns the problem as `_begin` completed it, and the last iterate.
    """

    def descend(begun: Problem, state: Iterate) -> tuple[Problem, Iterate]:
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
