"""The optimum as a differentiable function of the problem.

At the optimum z, grad phi(z, p) = 0, whatever the problem's data p. So for a loss L(z, p),

    H a = dL/dz,    dL/dp = (partial L / partial p) - (partial / partial p) (a . grad phi),

with H the Hessian of phi in the free unknowns. The *adjoint* a costs one solve, whatever the count
of iterations. A fixed total time borders H with its constraint, and adds that multiplier's term.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from dptraj._plan.newton import iteration
from dptraj._plan.newton import step as steps
from dptraj._plan.newton.barrier import Iterate, central_duals, phi, weights_at
from dptraj._plan.newton.derivatives import Local
from dptraj._plan.newton.terms import Problem

# The unknowns, the status and the count of steps.
Optimum = tuple[jax.Array, jax.Array, jax.Array]


def _forward(problem: Problem, max_steps: jax.Array) -> tuple[Optimum, tuple]:
    problem, state = iteration.minimise(problem, max_steps)
    return (state.values.unknowns, state.code, state.steps), (problem, state)


@jax.custom_vjp
def optimum(problem: Problem, max_steps: jax.Array) -> Optimum:
    """Minimise the problem."""
    return _forward(problem, max_steps)[0]


def _backward(saved: tuple[Problem, Iterate], cotangents: Optimum) -> tuple[Problem, None]:
    (problem, state), cotangent = saved, cotangents[0]
    structure, values, weights = problem.structure, state.values, weights_at(problem, state)
    free = problem.free
    if structure.elastic:
        free = free.at[structure.knot + 1].set(False)
    local = Local(problem, values)
    hessian = local.hessian(central_duals(weights, values), local.modes)
    adjoint, multiplier, _ = steps.solve(
        problem, weights, values, hessian, free, cotangent, jnp.zeros_like(state.damping)
    )

    def pairing(problem: Problem) -> jax.Array:
        """A number whose gradient in the problem is the cotangent that is sought."""
        if problem.total_time is not None:
            problem = replace(problem, time_weight=saved[0].time_weight)
        shift = problem.guesses[0] - lax.stop_gradient(problem.guesses[0])
        unknowns = values.unknowns + jnp.where(problem.free, 0, shift)
        slope = jax.jvp(partial(phi, problem, weights_at(problem, state)), (unknowns,), (adjoint,))[
            1
        ]
        timing = 0 if problem.total_time is None else multiplier * problem.total_time
        return (cotangent * unknowns).sum() - slope + timing

    return jax.grad(pairing, allow_int=True)(replace(problem, relaxed=None)), None


optimum.defvjp(_forward, _backward)
