"""A backtracking line search with a second-order correction.

The points are far from linear in the durations, so a straight step soon leaves a narrow feasible
set. If the first trial fails, each later one keeps its new durations, and moves the knots so that
the points come as near as they can to their linear prediction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from dptraj._backend.codegen import partly_reduced
from dptraj._plan.ipm import barrier
from dptraj._plan.ipm.barrier import Model, Values, Weights, each_piece
from dptraj._plan.ipm.newton import TO_BOUNDARY, Direction, Linearisation
from dptraj._plan.nlp.programme import Constraints, Programme
from dptraj._plan.nlp.variables import Piece, Variables
from dptraj._sweep import dense
from dptraj._types import Array

_BACKTRACK, _TRIALS, _ARMIJO = 0.6, 30, 0.1


class Trial(NamedTuple):
    """A point on the way of the search.

    Attributes:
        barrier: by how much each piece's barrier terms have risen, in units of mu.
        length: the share of the step that was taken. It is zero if no trial lowered phi enough.
        undefined: whether a running cost was not finite at some feasible trial.
    """

    values: Values
    barrier: Float[Array, " M"]
    length: Float[Array, ""]
    accepted: Bool[Array, ""]
    tries: Int[Array, ""]
    undefined: Bool[Array, ""]


def _evaluate(
    variables: Variables, constraints: Constraints, model: Model, unknowns: jax.Array
) -> tuple[Values, jax.Array]:
    """Return a piece's values and `Trial.barrier`, which is NaN if a slack has shrunk too far."""
    values = barrier.evaluate_piece(variables, constraints, unknowns)
    inverse = barrier.softened(values.slack, model.softness)
    ratios = inverse / model.inverse
    ratios = jnp.where(ratios < 3 / (1 - TO_BOUNDARY), ratios, np.nan)
    penalty = model.softness**2 * (inverse - model.inverse) * (inverse + model.inverse) / 2
    # The ratios are multiplied first, to take fewer logarithms.
    logarithms = jnp.log(partly_reduced(jnp.prod, ratios, variables.width))
    return values, (logarithms + partly_reduced(jnp.sum, penalty, variables.width)).sum()


def _fit(length: jax.Array, _: Constraints, old: Piece, *rows: jax.Array) -> tuple:
    change, curvature, unknowns = rows
    return old.variables.piece(unknowns).fit(old.points + length * change, curvature)


def _corrected(nlp: Programme, unknowns: jax.Array, length: jax.Array, *rows: object) -> jax.Array:
    """Apply the second-order correction. ``rows`` are those of `_fit`, but for the unknowns."""
    variables, (matrices, right) = nlp.variables, each_piece(nlp, _fit, length, *rows, unknowns)
    free, zero = variables.ends(nlp.free).reshape(right.shape), jnp.zeros_like(right[:, 0])
    chain, hint = (
        dense.Chain(matrices, right, free, zero, nlp.count),
        not barrier.is_one_kernel(nlp),
    )
    found = dense.solve(lambda x, _: x, None, chain, variables.knot, variables.periodic, hint)
    return unknowns + jnp.where(found.failed, 0, variables.pack(found.solution, zero))


def _moved(nlp: Programme, old: Values, step: jax.Array) -> jax.Array:
    """Return the unknowns after a step. Durations change linearly, which keeps fixed times."""
    growth = 1 + step[:, nlp.variables.knot]
    if nlp.times is not None:  # This only removes rounding.
        growth *= nlp.times.stretch(old.durations * growth)
    timing = nlp.variables.is_duration[None]
    return old.piece.unknowns + jnp.where(timing, jnp.log(growth)[:, None], step)


def line_search(
    nlp: Programme,
    weights: Weights,
    mu: jax.Array,
    old: Values,
    linear: Linearisation,
    direction: Direction,
    spare: Values,
) -> Trial:
    """Return the first trial that lowers phi enough. ``spare`` is overwritten with its values."""
    cost, rows = (
        weights.cost(old),
        (old.piece, direction.prediction.points, linear.hessian.curvature),
    )

    def attempt(last: Trial) -> Trial:
        length = last.length * jnp.where(last.tries > 1, _BACKTRACK, 1)
        unknowns = lax.cond(
            last.tries > 0,
            lambda unknowns: _corrected(nlp, unknowns, length, *rows),
            lambda unknowns: unknowns,
            _moved(nlp, old, length * direction.step),
        )
        given_up = last.tries == _TRIALS
        unknowns = jnp.where(given_up, old.piece.unknowns, unknowns)
        into = last.values._replace(running=None), last.barrier
        values, rise = each_piece(nlp, _evaluate, nlp.variables, linear.model, unknowns, into=into)
        values, undefined = barrier.complete(nlp, values), last.undefined
        gain = nlp.total(cost - weights.cost(values) - mu * rise)
        accepted = given_up | (gain >= _ARMIJO * length * direction.decrement)
        if values.running is not None:
            undefined |= jnp.isfinite(rise.sum()) & ~jnp.isfinite(values.running).all()
        return Trial(
            values, rise, jnp.where(given_up, 0, length), accepted, last.tries + 1, undefined
        )

    no = jnp.asarray(False)
    first = Trial(spare, jnp.zeros_like(cost), direction.longest, no, jnp.zeros((), np.int32), no)
    return lax.while_loop(lambda trial: ~trial.accepted, attempt, first)
