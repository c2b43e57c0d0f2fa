"""The optimum as a differentiable function of the problem.

At the optimum the gradient of the barrier function vanishes. Differentiating that condition gives
the cotangent of the problem from one solve with the Hessian, whatever the count of iterations.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from dptraj._plan import newton, terms
from dptraj._plan import step as steps
from dptraj._plan.derivatives import Local
from dptraj._plan.terms import Problem

# The unknowns, the status and the count of steps.
Optimum = tuple[jax.Array, jax.Array, jax.Array]


def _forward(problem: Problem, max_steps: jax.Array) -> tuple[Optimum, tuple]:
    problem, state = newton.minimise(problem, max_steps)
    return (state.values.unknowns, state.code, state.steps), (problem, state)


@jax.custom_vjp
def optimum(problem: Problem, max_steps: jax.Array) -> Optimum:
    """Minimise the problem."""
    return _forward(problem, max_steps)[0]


def _backward(saved: tuple[Problem, newton.State], cotangents: Optimum) -> tuple[Problem, None]:
    (problem, state), cotangent = saved, cotangents[0]
    form, values, prices = problem.form, state.values, newton.prices_at(problem, state)
    free = problem.free
    if form.elastic:
        free = free.at[form.knot + 1].set(False)
    local = Local(problem, values)
    hessian = local.hessian(jax.tree.map(lambda s: prices.barrier / s, values.slack), local.modes)
    adjoint, multiplier, _ = steps.solve(
        problem, prices, values, hessian, free, cotangent, jnp.zeros_like(state.damping)
    )

    def pairing(problem: Problem) -> jax.Array:
        """A number whose gradient in the problem is the cotangent that is sought."""
        if problem.total_time is not None:
            problem = replace(problem, time_weight=saved[0].time_weight)
        prices = newton.prices_at(problem, state)

        def barrier_function(unknowns: jax.Array) -> jax.Array:
            values = terms.evaluate(problem, unknowns)
            logs = terms.per_piece(jax.tree.map(jnp.log, values.slack))
            cost = steps.smooth_cost(problem, prices, values)
            return steps.total(problem, cost - prices.barrier * logs)

        shift = problem.guesses[0] - lax.stop_gradient(problem.guesses[0])
        unknowns = values.unknowns + jnp.where(problem.free, 0, shift)
        slope = jax.jvp(barrier_function, (unknowns,), (adjoint,))[1]
        timing = 0 if problem.total_time is None else multiplier * problem.total_time
        return (cotangent * unknowns).sum() - slope + timing

    return jax.grad(pairing, allow_int=True)(replace(problem, gives=None)), None


optimum.defvjp(_forward, _backward)
