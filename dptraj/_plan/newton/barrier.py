"""The barrier problem.

Piece i has the unknowns z_i: the derivatives at its two knots, which it shares with its neighbours,
and its log duration. It has the energy E_i, the duration T_i, and convex constraints g_ij <= 0 on
its control points. For a barrier parameter mu that falls towards zero, the planner minimises

    phi(z) = sum_i [ E_i + w T_i + r S_i^2 / T_i - mu sum_j log(-g_ij) ]

Here w is the time weight. With a fixed total time it is instead the multiplier of sum T_i = total.
The third term keeps a piece from shrinking far below S_i, and r is the cost of a second. Each term
touches one piece, so the Hessian is block tridiagonal. `phase_one` adds a term of its own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from dptraj._plan.newton import terms
from dptraj._plan.newton.terms import PerConstraint, Problem, Values
from dptraj._types import Array


class Weights(NamedTuple):
    """r, w and mu; and the rho of `phase_one`."""

    rate: Float[Array, ""]
    time: Float[Array, ""]
    barrier: Float[Array, ""]
    penalty: Float[Array, ""]


class Iterate(NamedTuple):
    """The method's state.

    Attributes:
        duals: the multipliers of the constraints.
        modes: an estimate of the modes at the optimum; see `Local.hessian`.
        damping: of each piece; see `step.solve`.
        relative_barrier: mu, as a share of the cost of the mean piece's time.
        relative_penalty: rho / mu.
        multiplier: that of a fixed total time.
        polished: the steps so far that gained little at the last mu.
        code: a `Status`, which is ``STEP_LIMIT`` for as long as the method should go on.
    """

    values: Values
    duals: PerConstraint
    modes: Float[Array, "s D M"]
    damping: Float[Array, " M"]
    relative_barrier: Float[Array, ""]
    relative_penalty: Float[Array, ""]
    multiplier: Float[Array, ""]
    polished: Int[Array, ""]
    steps: Int[Array, ""]
    code: Int[Array, ""]


def weights_at(problem: Problem, state: Iterate) -> Weights:
    """Only the time weight carries a gradient."""
    duration = total(problem, state.values.durations)
    rate = time = problem.time_weight
    if problem.total_time is not None:
        rate, time = total(problem, state.values.energy) / duration + rate, state.multiplier
    barrier = state.relative_barrier * (rate * duration / problem.count.astype(float))
    return Weights(rate, time, barrier, state.relative_penalty * barrier)


def total(problem: Problem, per_piece: jax.Array) -> jax.Array:
    return jnp.where(problem.live, per_piece, 0).sum()


def in_row(problem: Problem, row: int, per_piece: jax.Array) -> jax.Array:
    """An array like the unknowns that is zero but for one row."""
    return jnp.where(
        np.arange(len(problem.free))[:, None] == row,
        per_piece[None],
        jnp.zeros((), per_piece.dtype),
    )


def least(problem: Problem, values: PerConstraint) -> jax.Array:
    """The least value in each piece."""
    found = jnp.full(problem.shortest.shape, np.inf)
    for value in values.values():
        found = jnp.minimum(found, value.reshape(-1, len(found)).min(0))
    return found


def widen(marked: jax.Array, *shifts: int) -> jax.Array:
    """Marked pieces, and their neighbours."""
    for shift in shifts:
        marked |= jnp.roll(marked, shift)
    return marked


def crowding(problem: Problem, weights: Weights, values: Values) -> jax.Array:
    """r S_i^2 / T_i."""
    return weights.rate * problem.shortest**2 / values.durations


def smooth_cost(problem: Problem, weights: Weights, values: Values) -> jax.Array:
    """Each piece's terms besides the logarithms."""
    cost = values.energy + weights.time * values.durations + crowding(problem, weights, values)
    if problem.structure.elastic:
        cost += weights.penalty / 2 * values.unknowns[problem.structure.knot + 1] ** 2
    return cost


def phi(problem: Problem, weights: Weights, unknowns: jax.Array) -> jax.Array:
    values = terms.evaluate(problem, unknowns)
    logs = terms.per_piece(jax.tree.map(jnp.log, values.slack))
    return total(problem, smooth_cost(problem, weights, values) - weights.barrier * logs)


def central_duals(weights: Weights, values: Values) -> PerConstraint:
    """mu / -g: the multipliers with which the primal-dual Hessian is that of phi."""
    return jax.tree.map(lambda slack: weights.barrier / slack, values.slack)
