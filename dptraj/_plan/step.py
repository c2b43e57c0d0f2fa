"""The function that the planner minimises, and the linear solve of one Newton step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._plan import terms
from dptraj._plan.derivatives import Hessian, fit
from dptraj._plan.terms import Problem, Values
from dptraj._sweep import dense

LEAST_DAMPING, MOST_DAMPING, GROWTH = 2e-3, 16.0, 4.0
# What a unit of damping adds to the curvature in the log duration, as a share of the piece's cost.
_STIFFNESS = 0.3
# After this many failed factorisations, damping rises everywhere, not only near the failures.
_LOCAL_TRIES, _TRIES = 8, 24
# With full damping the matrix is positive definite but for rounding, which this share outweighs.
_ROUNDING = 1e-15


class Prices(NamedTuple):
    """The weights of the terms besides the energy.

    Attributes:
        rate: the cost of a second, which sets the scale of every other weight.
        time: the weight on the durations: ``rate``, or the multiplier of a fixed total time.
        barrier: the weight on the logarithms of the slacks.
        excess: the weight on half the squares of the excesses.
    """

    rate: jax.Array
    time: jax.Array
    barrier: jax.Array
    excess: jax.Array


def total(problem: Problem, per_piece: jax.Array) -> jax.Array:
    return jnp.where(problem.live, per_piece, 0).sum()


def in_row(problem: Problem, row: int, per_piece: jax.Array) -> jax.Array:
    """An array like the unknowns that is zero but for one row."""
    return jnp.where(np.arange(len(problem.free))[:, None] == row, per_piece[None], 0)


def crowding(problem: Problem, prices: Prices, values: Values) -> jax.Array:
    """Each piece's penalty for being short."""
    return prices.rate * problem.shortest**2 / values.durations


def smooth_cost(problem: Problem, prices: Prices, values: Values) -> jax.Array:
    """Each piece's terms besides the barrier."""
    cost = values.energy + prices.time * values.durations + crowding(problem, prices, values)
    if problem.form.elastic:
        cost += prices.excess / 2 * values.unknowns[problem.form.knot + 1] ** 2
    return cost


class Solution(NamedTuple):
    """A solved Newton system, with the change of the total time's multiplier."""

    step: jax.Array
    multiplier: jax.Array
    damping: jax.Array


def widen(marked: jax.Array, *shifts: int) -> jax.Array:
    for shift in shifts:
        marked |= jnp.roll(marked, shift)
    return marked


def solve(
    problem: Problem,
    prices: Prices,
    values: Values,
    hessian: Hessian,
    free: jax.Array,
    right: jax.Array,
    damping: jax.Array,
) -> Solution:
    """Solve with the Hessian made positive definite piece by piece, keeping any fixed total time.

    A piece's damping, from zero to one, fades out the indefinite part of its Hessian. It also
    stiffens its log duration. It is raised around each place where the factorisation fails.
    """
    form, durations = problem.form, values.durations
    identity = np.eye(len(free), dtype=bool)[None]
    rights = [right]
    if problem.total_time is not None:
        rights.append(in_row(problem, form.knot, durations))
    stacked = jnp.where(free[None], jnp.stack(rights), 0).swapaxes(1, 2)
    coupled = free.T[:, :, None] & free.T[:, None]

    def attempt(state: tuple) -> tuple:
        _, damping, failed, tries = state
        near = widen(failed, -1, -2) | (tries > _LOCAL_TRIES)
        damping = jnp.where(near, jnp.maximum(GROWTH * damping, LEAST_DAMPING), damping)
        share = jnp.maximum(1 - damping, 0)
        timing = jnp.maximum(prices.time, share * prices.time) * durations
        timing += crowding(problem, prices, values)
        timing += (
            _STIFFNESS
            * jnp.minimum(damping, MOST_DAMPING)
            * (prices.rate * durations + values.energy)
        )
        diagonal = in_row(problem, form.knot, timing)
        if form.elastic:
            diagonal += in_row(problem, form.knot + 1, prices.excess[None])
        diagonal = jnp.where(free, diagonal, 1).T[:, :, None]
        blocks = jnp.where(coupled, hessian.blocks(form, share), 0)
        firm = blocks * (1 + _ROUNDING * damping[:, None, None]) + diagonal
        blocks = jnp.where(identity, firm, blocks)
        factors = dense.factor(blocks, form.knot, problem.count, form.periodic)
        solutions = jnp.stack([dense.substitute(factors, right) for right in stacked])
        return solutions, damping, factors.failed, tries + 1

    solutions, damping, _, _ = lax.while_loop(
        lambda state: (state[3] == 0) | (state[2].any() & (state[3] < _TRIES)),
        attempt,
        (stacked, damping, jnp.zeros(len(damping), bool), 0),
    )
    step, multiplier = solutions[0], jnp.zeros(())
    if problem.total_time is not None:
        multiplier = (stacked[1] * step).sum() / (stacked[1] * solutions[1]).sum()
        step -= multiplier * solutions[1]
    return Solution(step.T, multiplier, damping)


def project(
    problem: Problem, unknowns: jax.Array, curvature: jax.Array, target: jax.Array
) -> jax.Array:
    """Move the knots so that, at these durations, the points come nearest to ``target``."""
    form = problem.form
    blocks, right = fit(form, unknowns, curvature, target)
    free = terms.end_derivatives(form, problem.free).reshape(right.shape).T
    blocks = jnp.where(free[:, :, None] & free[:, None], blocks, np.eye(len(right))[None])
    factors = dense.factor(blocks, form.knot, problem.count, form.periodic)
    change = dense.substitute(factors, jnp.where(free, right.T, 0)).T
    change = jnp.where(factors.failed.any(), 0, change)
    return unknowns + terms.pack(change, *[0 * change[0]] * (1 + form.elastic))
