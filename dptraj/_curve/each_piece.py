"""A scalar function of each piece of a curve, in tiles, with its gradient from the same pass.

Each lane of a tile has one piece. Higher derivatives are left to JAX, on all the pieces at once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from dptraj._backend.tiles import in_tiles, stored
from dptraj._masking import nan_unless_zero

# It maps coefficients (K, D, L), durations (L,) and parameters with a last axis L to values (L,).
TileFunction = Callable[[jax.Array, jax.Array, Any], jax.Array]
# The coefficients (M, K, D) and durations (M,) of a curve, and a pytree of parameters.
Inputs = tuple[jax.Array, jax.Array, Any]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def each_piece(function: TileFunction, inputs: Inputs) -> jax.Array:
    """Return a hashable function's value (M,) on each piece. It must close over no array."""
    return _in_tiles(_WithGradient(function, ()), inputs)[0]


@partial(each_piece.defjvp, symbolic_zeros=True)
def _each_piece_jvp(function: TileFunction, primals: tuple[Inputs], tangents: Any) -> Any:
    changes = {k: x for k, x in enumerate(jax.tree.leaves(tangents)) if type(x) is not SymbolicZero}
    values, *gradients = _in_tiles(_WithGradient(function, tuple(changes)), primals[0])
    total = jnp.zeros_like(values)
    for gradient, (k, change) in zip(gradients, changes.items(), strict=True):
        finite, change = jnp.isfinite(gradient), change if k < 2 else jnp.asarray(change)[None]
        terms = nan_unless_zero(finite, jnp.where(finite, gradient, 1) * change)
        total += terms.reshape(len(values), -1).sum(1).astype(values.dtype)
    return values, total


@dataclass(frozen=True)
class _WithGradient:
    """A `TileFunction` that also returns its gradient by the leaves at the indices ``varying``."""

    function: TileFunction
    varying: tuple[int, ...]

    def __call__(self, inputs: Inputs, place: str = "") -> list[jax.Array]:
        if not self.varying:
            return [self.function(*inputs)]
        leaves, structure = jax.tree.flatten(inputs)

        def at(varied: dict[int, jax.Array]) -> jax.Array:
            chosen = [varied.get(k, x) for k, x in enumerate(leaves)]
            return self.function(*jax.tree.unflatten(structure, chosen))

        values, pull_back = jax.vjp(at, {k: leaves[k] for k in self.varying})
        return [*map(stored, [values, *pull_back(jnp.ones_like(values))[0].values()])]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_tiles(rule: _WithGradient, inputs: Inputs) -> list[jax.Array]:
    def one(c: jax.Array, T: jax.Array) -> list[jax.Array]:
        leaves = jax.tree.leaves(piece := (c, T, inputs[2]))
        return in_tiles(rule, piece, [T, *(leaves[k] for k in rule.varying)], hint=None)

    return jax.vmap(one)(*inputs[:2])


@_in_tiles.defjvp
def _in_tiles_jvp(rule: _WithGradient, primals: tuple[Inputs], tangents: tuple[Inputs]) -> Any:
    def as_one_tile(inputs: Inputs) -> list[jax.Array]:
        c, T, parameters = inputs
        parameters = jax.tree.map(
            lambda x: jnp.broadcast_to(jnp.expand_dims(x, -1), (*np.shape(x), len(T))), parameters
        )
        return [jnp.moveaxis(x, -1, 0) for x in rule((jnp.moveaxis(c, 0, -1), T, parameters))]

    return jax.jvp(as_one_tile, primals, tangents)
