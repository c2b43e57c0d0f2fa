"""Differentiate a `Problem`'s results by the implicit function theorem.

This works to any order and in any mode. Each derivative is one more sweep, and no scan is ever
differentiated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dptraj._backend.loops import INDEX, Index
from dptraj._sweep.entries import Entry, joined, rows, stacked
from dptraj._sweep.system import Problem, System, origin, read
from dptraj._types import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Tabulated(Problem):
    """A `Problem` that reads its right-hand side from arrays, and pins unknowns to zero.

    Its result (M, 2n + s, D) holds the two ends of each piece, and then its residual.
    """

    system: System
    targets: Float[Array, "M s D *L"]
    loads: Float[Array, "M+1 n D *L"]

    @property
    def width(self) -> int:
        return (3 * self.system.order - 2) * self.system.axes

    @property
    def results(self) -> Any:
        shape = (len(self.targets), 3 * self.system.order - 2, self.system.axes)
        return jax.ShapeDtypeStruct(shape, self.targets.dtype)

    def target(self, index: Index) -> list[Entry]:
        return rows(read(self.targets, index))

    def load(self, index: Index) -> jax.Array:
        return read(self.loads, index)

    def emit(self, index: Index, left: list, right: list, residual: list) -> list[Entry]:
        return [*left, *right, *residual]

    def assemble(self, table: jax.Array) -> jax.Array:
        return table.reshape(*self.results.shape, -1)


def solve(problem: Problem, inner: Callable[[Problem], Any]) -> Any:
    """Return one problem's results differentiably, with ``inner`` as the linear solver."""
    tile = jax.tree.map(lambda x: x[..., None], problem)
    system, pieces = tile.system, jnp.arange(len(problem.system.durations), dtype=INDEX)
    ends, residuals = _solution(tile, problem.system, inner)

    def emit(i: jax.Array, ends: jax.Array, residual: jax.Array) -> jax.Array:
        left, right = rows(ends[: system.order - 1]), rows(ends[system.order - 1 :])
        return system.unless_padding(i, joined(tile.emit(i, left, right, rows(residual))))

    results = tile.assemble(jax.vmap(emit)(pieces, ends[..., None], residuals[..., None]))
    return jax.tree.map(lambda x, like: x[..., 0].astype(like.dtype), results, problem.results)


def _solution(tile: Problem, system: System, inner: Callable) -> tuple[jax.Array, jax.Array]:
    """Return each piece's ends (M, 2n, D) and residual (M, s, D), for a tile of one lane.

    The sweep goes inside `custom_linear_solve`. Its system is the symmetric augmented one, whose
    unknowns are the free derivatives and the weighted residuals. Keeping the residuals as unknowns
    preserves the accuracy of the square-root form.
    """
    s, T, last = system.order, system.durations.astype(float)[:, None, None], system.last
    knots = jnp.arange(len(T) + 1, dtype=INDEX)

    def tabulated(term: Callable[[jax.Array], Any], height: int) -> jax.Array:
        def at(i: jax.Array) -> jax.Array:
            entries = [None] * height if (found := term(i)) is None else found
            return stacked(entries, jnp.zeros_like(T, shape=(system.axes, 1)))[..., 0]

        return jax.vmap(at)(knots)

    real, is_last = (knots[:-1] < last)[:, None, None], (knots == last)[:, None, None]
    targets = real.astype(float) * tabulated(tile.target, s)[:-1]
    if s == 1:
        return targets[:, :0], -targets
    pinned = jax.vmap(tile.system.pins)(knots)
    # No piece reaches the knots of padding. The last knot of a closed curve is replaced by knot 0.
    free = (~pinned & (knots + int(system.closed) <= last)[:, None, None]).astype(float)
    velocities, loads = jax.lax.stop_gradient(tile.velocities()), free * tabulated(tile.load, s - 1)
    start = tabulated(lambda i: None if velocities is None else origin(tile, velocities, i), s - 1)
    scales = real.astype(float) * jnp.concatenate([T**k for k in range(1, s)] * 2, 1)
    inverse_weights, factor = T ** (2 * s - 1), np.array(system.factor, T.dtype)

    def pairs(x: jax.Array) -> jax.Array:
        right = jnp.where(is_last & system.closed, x[:1], x)
        return jnp.concatenate([x[:-1], right[1:]], 1)

    def product(x: jax.Array) -> jax.Array:
        return jnp.einsum("ij,mjd->mid", factor, scales * pairs(x), precision="highest")

    def operator(unknowns: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        weighted, x = unknowns
        products, transpose = jax.vjp(product, free * x)
        return products - weighted * inverse_weights, free * transpose(weighted)[0] + (1 - free) * x

    def inverse(_: Any, right: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        out = inner(_Tabulated(system, right[0], free * right[1]))
        starts, ends, residual = jnp.split(out, [s - 1, 2 * s - 2], 1)
        after, before = ((0, 1), (0, 0), (0, 0)), ((1, 0), (0, 0), (0, 0))
        x = jnp.where(is_last, jnp.pad(ends, before), jnp.pad(starts, after))
        return residual / inverse_weights, free * x + (1 - free) * right[1]

    right = targets - product(start), loads
    weighted, x = jax.lax.custom_linear_solve(operator, right, inverse, symmetric=True)
    return pairs(x + start), weighted * inverse_weights
