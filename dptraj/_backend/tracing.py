"""Tell traced values from concrete ones, and match types under JAX's transformations."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Result = TypeVar("Result")
_NON_JAX_TYPES = {np.ndarray, np.float64, float, int, type(None)}


def is_traced(*values: object) -> bool:
    """Return whether any leaf of these pytrees is a tracer."""
    return _has_leaf_of_type(values, jax.core.Tracer)


def is_staged() -> bool:
    """Return whether operations are being recorded for compiling, as under `jax.jit`."""
    return is_traced(jax.lax.neg(np.float32(0)))


def _has_leaf_of_type(values: tuple, kind: type) -> bool:
    # This fast path serves the validation of arguments, which calls it very often.
    if len(values) == 1 and type(values[0]) in _NON_JAX_TYPES:
        return False
    return any(
        isinstance(leaf, kind)
        for leaf in jax.tree.leaves(values)
        if type(leaf) not in _NON_JAX_TYPES
    )


def concrete(value: Any) -> np.ndarray | None:
    """Return a value as a NumPy array, or None if it cannot be read now.

    A value under `jax.grad` alone, with no `jax.jit`, can be read.
    """
    if type(value) is np.ndarray:
        return value
    if isinstance(value, jax.core.Tracer):
        value = getattr(value, "to_concrete_value", lambda: None)()
    if value is None or (isinstance(value, jax.Array) and not value.is_fully_addressable):
        return None
    return np.asarray(value)


def namespace(*values: object) -> Any:
    """Return `jax.numpy` if any leaf is a JAX array, and otherwise `numpy`.

    NumPy keeps float64 and compiles nothing.
    """
    return jnp if _has_leaf_of_type(values, jax.Array) else np


def is_weak(value: object) -> bool:
    """Return whether a value is a weakly typed array, as one made from a Python number is."""
    return getattr(value, "weak_type", False)


def has_float64() -> bool:
    """Return whether JAX has float64 on at present."""
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


def eagerly() -> AbstractContextManager:
    """Return a scope in which jitted calls on concrete values run at once, even in a trace."""
    return getattr(jax.core, "eval_context", jax.ensure_compile_time_eval)()


def has_no_mesh(array: jax.Array) -> bool:
    """Return whether no device mesh applies to an array."""
    return jax.typeof(array).sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty


def on_any_mesh(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function to leave its sharding to the compiler, even on a mesh with explicit axes.

    On such a mesh, `jax.vmap` cannot batch a `where` or a concatenation that holds a constant.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function
    return jax.sharding.auto_axes(function, out_sharding=jax.P())


def varying_like(tree: Any, scalar: jax.Array) -> Any:
    """Return ``tree``, with each array varying over the `jax.shard_map` axes of ``scalar``."""
    return jax.tree.map(lambda x: x + jnp.zeros_like(scalar, x.dtype), tree)
