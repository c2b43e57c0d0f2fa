"""The optimum as a differentiable function of the programme.

At the optimum z, grad phi(z, p) = 0, whatever the programme's data p. So for a loss L(z, p),

    H a = dL/dz,    dL/dp = (partial L / partial p) - (partial / partial p) (a . grad phi),

with H the Hessian of phi in the free unknowns. The *adjoint* a costs one solve, whatever the count
of iterations. Fixed times border H with their constraints, and add those multipliers' terms.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from dptraj._backend.kernel import one_kernel
from dptraj._plan.ipm import barrier, kkt, newton
from dptraj._plan.ipm.barrier import Values, Weights, each_piece
from dptraj._plan.ipm.solver import Solution
from dptraj._plan.nlp.programme import Programme

Data = TypeVar("Data")


def _adjoint(nlp: Programme, solution: Solution, cotangent: jax.Array) -> tuple:
    """Return the adjoint, that of the arrival-time multipliers, and the values at the solution."""
    values = each_piece(nlp, barrier.evaluate_piece, nlp.variables, solution.unknowns)
    values = barrier.complete(nlp, values)
    weights = barrier.cost_weights(nlp, values, solution.barrier, solution.multiplier)
    # With the multipliers mu / slack, the primal-dual Hessian is that of phi.
    shared, central = (weights.scale, solution.barrier, 0.0), solution.barrier / values.slack
    linear = each_piece(nlp, newton.linearise_piece, shared, values, central, values.slack < 0)
    hessian = newton.complete_derivatives(nlp, weights, values, linear)[1]
    return *kkt.solve(nlp, weights, values, hessian, cotangent, 0 * values.energy)[:2], values


def _phi(nlp: Programme, weights: Weights, mu: jax.Array, unknowns: jax.Array) -> jax.Array:
    pieces = jax.vmap(nlp.variables.piece)(unknowns)
    slack = jax.vmap(type(nlp.constraints).slack)(nlp.constraints, pieces)
    energy, durations = (pieces.points[:, -1] ** 2).sum((1, 2)), unknowns[:, nlp.variables.knot]
    values = barrier.complete(nlp, Values(pieces, slack, energy, energy, jnp.exp(durations)))
    logarithms = jnp.log(jnp.where(nlp.real[:, None], slack, 1)).sum(1)
    return nlp.total(weights.cost(values) - mu * logarithms)


def pull_back(
    transcribe: Callable[[Data], Programme], data: Data, solution: Solution, cotangent: jax.Array
) -> Data:
    """Return the gradient of a loss in the data from which a programme was made.

    Args:
        transcribe: the function that made the programme.
        solution: the programme's optimum.
        cotangent: the gradient (M, n) of the loss in the optimal unknowns.
    """

    def pairing(data: Data) -> jax.Array:
        """Return a number whose gradient in the data is the one that is sought."""
        nlp = transcribe(data)
        kernel = one_kernel(_adjoint, hint=barrier.is_one_kernel(nlp))
        adjoint, multiplier, values = kernel(lax.stop_gradient(nlp), solution, cotangent)
        shift = nlp.guess - lax.stop_gradient(nlp.guess)
        unknowns = solution.unknowns + jnp.where(nlp.free, 0, shift)
        weights = barrier.cost_weights(nlp, values, solution.barrier, solution.multiplier)
        phi = partial(_phi, nlp, weights, weights.scale * solution.barrier)
        slope = jax.jvp(phi, (unknowns,), (adjoint,))[1]
        if nlp.times is not None:
            once = nlp.times.first == jnp.arange(len(multiplier))
            slope -= jnp.where(once, multiplier * nlp.times.spans, 0).sum()
        return (cotangent * unknowns).sum() - slope

    return jax.grad(pairing, allow_int=True)(data)
