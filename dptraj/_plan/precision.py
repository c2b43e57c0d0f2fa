"""Running a planner in float64, whatever JAX's setting, and leaving that setting alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dptraj import _validate as validate
from dptraj._plan.result import Plan


def _widen(leaf: Any) -> Any:
    """Floats become float64. What is not traced goes through NumPy, which compiles nothing."""
    known = leaf if isinstance(leaf, jax.core.Tracer) else validate.concrete(leaf)
    array = leaf if known is None else known
    return validate.cast(array, np.dtype(float)) if array.dtype.kind == "f" else array


def in_float64(planner: Callable[..., Plan], *arguments: Any) -> Plan:
    """Call a jitted planner on pytrees of arrays, with float64 on.

    JAX runs a backward pass after this function has returned, so that pass needs a rule of its own
    to turn float64 on again. The rule also makes the gradient NaN for a plan that is not ok, and
    zero for one that the loss does not use, so that masking a bad plan out of a batch works.
    """
    leaves, tree = jax.tree.flatten(arguments)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    leaves = [None if i in traced else leaf for i, leaf in enumerate(leaves)]

    def run(traced: dict[int, jax.Array]) -> Plan:
        with jax.enable_x64(True):
            wide = (_widen(traced.get(i, leaf)) for i, leaf in enumerate(leaves))
            return planner(*jax.tree.unflatten(tree, wide))

    def forward(traced: dict[int, jax.Array]) -> tuple[Plan, tuple]:
        with jax.enable_x64(True):
            plan, pull = jax.vjp(run, traced)
        return plan, (pull, plan.ok)

    def backward(saved: tuple, cotangent: Plan) -> tuple:
        pull, ok = saved
        used = jnp.array([(x != 0).any() for x in jax.tree.leaves(cotangent) if _is_float(x)]).any()
        with jax.enable_x64(True):
            gradients = pull(cotangent)
        return jax.tree.map(
            lambda x: jnp.where(used, validate.nan_unless(ok, x), 0) if _is_float(x) else x,
            gradients,
        )

    if not traced:
        return run(traced)
    differentiable = jax.custom_vjp(run)
    differentiable.defvjp(forward, backward)
    return differentiable(traced)


def _is_float(value: Any) -> bool:
    return value.dtype.kind == "f"
