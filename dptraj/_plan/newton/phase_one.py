"""Phase one: from a guess that breaks constraints to an iterate that keeps them.

Each piece near a broken constraint gets an elastic variable e_i, which starts large enough to hold
the guess, and a penalty. The method then minimises the same function as ever, but for

    -mu sum_j log(e_i - g_ij) + (rho / 2) e_i^2.

Each time that is solved, rho rises. Once every piece keeps its constraints without, the elastic
variables are gone for good. If they stop yielding to rho first, the verdict is "infeasible".
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._plan.newton import terms
from dptraj._plan.newton.barrier import in_row, least, widen
from dptraj._plan.newton.terms import Problem, Values


class Elastic:
    """Sizes are in metres or shares of a limit. A burden is rho e^2 / mu, for the largest e."""

    first_size, last_size = 0.3, 1e-8
    first_burden, last_burden = 300.0, 2e5  # The first just balances the barrier.
    growth = 6.0  # Of rho.
    settled = 5e-4  # A rho has done its work once the decrement is under this share of the burden.
    tight = 1e-3  # A constraint with less slack in the guess is not widened: it may have no more.


def begin(problem: Problem, values: Values) -> tuple[Problem, Values, jax.Array]:
    """The problem with its widened constraints, the guess within them, and rho / mu."""
    worst = least(problem, values.slack)
    near = widen(worst <= 0, 1, -1, 2, -2, 3, -3) & problem.live
    size = Elastic.first_size - 1.5 * worst.min(initial=0)
    relaxed = jax.tree.map(lambda s: (s <= 0) | (s > Elastic.tight), values.slack)
    problem = replace(problem, relaxed=relaxed)
    return (
        problem,
        _stretch(problem, values, jnp.where(near, size, 0)),
        Elastic.first_burden / size**2,
    )


def end_if_inside(problem: Problem, values: Values) -> Values:
    """Remove the elastic variables if every piece keeps some slack without.

    One piece that lost its own early could lock its neighbours in.
    """
    elastic = values.unknowns[problem.structure.knot + 1]
    slack = jax.tree.map(lambda s, soft: jnp.where(soft, s, np.inf), values.slack, problem.relaxed)
    inside = (elastic < 0.9 * least(problem, slack)).all()
    return _stretch(problem, values, jnp.where(inside, -elastic, 0))


def _stretch(problem: Problem, values: Values, change: jax.Array) -> Values:
    moved = in_row(problem, problem.structure.knot + 1, change)
    slack = terms.relax(problem, values.slack, moved)
    return values._replace(unknowns=values.unknowns + moved, slack=slack)
