"""Running a planner in float64, whatever JAX's setting, and leaving that setting alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from dptraj import _validate as validate
from dptraj._plan.result import Plan


def _widen(leaf: Any) -> Any:
    """Floats become float64. What is not traced goes through NumPy, which compiles nothing."""
    array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
    return validate.cast(array, np.dtype(float)) if array.dtype.kind == "f" else array


def _sealed(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Run with float64 on, also when `jax.vmap` reaches the traced program later, with it off."""

    def rule(size: int, batched: list, argument: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
        result = _sealed(jax.vmap(function, in_axes=tuple(axes), axis_size=size))(argument)
        return result, jax.tree.map(lambda _: True, result)

    def call(argument: Any) -> Any:
        with jax.enable_x64(True):
            batchable = custom_vmap(function)
            batchable.def_vmap(rule)
            return batchable(argument)

    return call


def in_float64(planner: Callable[..., Plan], *arguments: Any) -> Plan:
    """Call a jitted planner on pytrees of arrays, with float64 on.

    JAX runs a backward pass after this function has returned, so that pass needs a rule of its own
    to turn float64 on again. The rule also makes the gradient NaN for a plan that is not ok, and
    zero for one that the loss does not use, so that masking a bad plan out of a batch works.
    """
    leaves, tree = jax.tree.flatten(arguments)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    known = [None if i in traced else _widen(leaf) for i, leaf in enumerate(leaves)]
    seal = (lambda function: function) if jax.config.jax_enable_x64 else _sealed  # type: ignore[attr-defined]
    structures = []  # Of the backward function. Only arrays can pass through a batching rule.

    def run(traced: dict[int, Any]) -> Plan:
        wide = (_widen(traced[i]) if i in traced else leaf for i, leaf in enumerate(known))
        return planner(*jax.tree.unflatten(tree, wide))

    def forward(traced: dict[int, Any]) -> tuple[Plan, tuple]:
        plan, pull = jax.vjp(run, traced)
        saved, structure = jax.tree.flatten(pull)
        structures.append(structure)
        return plan, (saved, plan.ok)

    def backward(residuals: tuple, cotangent: Plan) -> tuple:
        parts, layout = jax.tree.flatten(cotangent)
        blanks = [np.zeros(x.shape, jax.dtypes.float0) for x in parts]

        def pull_back(argument: tuple) -> dict[int, jax.Array | None]:
            (saved, ok), floats = argument
            whole = jax.tree.unflatten(layout, (floats.get(i, x) for i, x in enumerate(blanks)))
            (gradients,) = jax.tree.unflatten(structures[-1], saved)(whole)
            used = jnp.array([(x != 0).any() for x in floats.values()]).any()
            return {
                i: jnp.where(used, validate.nan_unless(ok, x), 0) if _is_float(x) else None
                for i, x in gradients.items()
            }

        return (seal(pull_back)((residuals, {i: x for i, x in enumerate(parts) if _is_float(x)})),)

    if not traced:
        with jax.enable_x64(True):
            return run(traced)
    differentiable = jax.custom_vjp(seal(run))
    differentiable.defvjp(seal(forward), backward)
    # Flags leave a custom rule with explicit empty tangents, which `all` rejects and `&` drops.
    return jax.tree.map(lambda x: x & True if x.dtype == bool else x, differentiable(traced))


def _is_float(value: Any) -> bool:
    return value.dtype.kind == "f"
