"""Run a function on a batch with the batch on the last axis, so that it vectorises across problems.

`jax.vmap` puts a batch first, which leaves a CPU with vectors as short as a problem's last axis.
Here a *tile* of problems is transposed at a time. Each problem of a tile is one *lane*.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from dptraj._backend.codegen import computed_once, tile_place
from dptraj._backend.kernel import hinted
from dptraj._backend.loops import INDEX
from dptraj._backend.primitive import Arrays, Batch, as_operands, deferred, type_like

Result = TypeVar("Result")

# LLVM unrolls a short loop and then fails to vectorise it. Rows of a power of two collide in cache.
LANES, _FEWEST_LANES = 112, 24
# A tile holds at most this many values, or else at most one part in `_LEAST_TILES` of its batch.
_TILE_VALUES, _LEAST_TILES = 2**18, 32
_HAS_BARRIERS = jax.__version_info__ >= (0, 11)  # XLA in JAX 0.10 drops them before it fuses.


def stored(value: Any) -> Any:
    """Return a value unchanged. In a CPU's tile, XLA then computes it once and does not fuse it.

    An accelerator launches a kernel for each value that is stored, so there this does nothing.
    """
    if value is None or tile_place.get() != "cpu":
        return value
    return lax.optimization_barrier(value) if _HAS_BARRIERS else computed_once(value)


def gains_by_unrolling(lanes: int) -> bool:
    """Return whether a short loop in a tile runs faster unrolled. Scalar code needs barriers."""
    return lanes > 1 or _HAS_BARRIERS


def at_lanes(array: jax.Array, index: jax.Array) -> jax.Array:
    """Return, in each lane, the row of an array (N, ..., L) at that lane's ``index`` (L,)."""
    index = lax.expand_dims(index, range(array.ndim - 1))
    return jnp.take_along_axis(array, index, 0, mode="promise_in_bounds")[0]


def in_tiles(
    function: Callable[..., Result],
    arguments: Any,
    results: Result,
    *,
    float64: bool = False,
    hint: bool | None = True,
) -> Result:
    """Call a function of tiles on one problem, or on the whole batch of any enclosing `jax.vmap`.

    The call has no derivatives.

    Args:
        function: maps ``arguments`` to ``results``, with a last axis of lanes on every array. It
            is traced at lowering, and must not close over traced values. Its second argument says
            where it runs: on one "cpu"; on one "accelerator", which takes the batch as one tile;
            or "sharded" over devices, where each tile has one lane and must not branch.
        arguments: a pytree of arrays. The first is the one whose devices the results share.
        results: a pytree of the shapes and types of one problem's results.
        float64: whether to trace the function with float64 on, if the device has that type.
        hint: whether a CPU compiles the loop over the tiles as one kernel. None leaves it to XLA.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types, layout = jax.tree.flatten(results)
    shapes = tuple((x.shape, jnp.dtype(x.dtype)) for x in types)
    found = deferred(_Tiled(function, structure, shapes, float64, hint), as_operands(leaves))
    return jax.tree.unflatten(layout, found)


@dataclass(frozen=True)
class _Tiled:
    """The `Program` of `in_tiles`."""

    function: Callable[..., Any]
    structure: Any
    results: tuple[tuple[tuple[int, ...], Any], ...]
    float64: bool
    hint: bool | None

    def result_types(self, operands: Arrays) -> Sequence[Any]:
        return [type_like(operands[0], shape).update(dtype=dtype) for shape, dtype in self.results]

    def _call(self, tile: Arrays, place: str) -> Arrays:
        previous = tile_place.set(place)
        try:
            tile = list(map(_lanes_last_in_memory, tile))
            found = jax.tree.leaves(self.function(self.structure.unflatten(tile), place))
        finally:
            tile_place.reset(previous)
        if place == "accelerator":
            found = list(map(_lanes_last_in_memory, found))
        pairs = zip(found, self.results, strict=True)
        return [jnp.moveaxis(x.astype(dtype), -1, 0) for x, (_, dtype) in pairs]

    def portable(self, operands: Arrays) -> Arrays:
        return [x[0] for x in self._call([x[..., None] for x in operands], "sharded")]

    def on_one_accelerator(self, batch: Batch) -> Arrays:
        if jax.export.is_symbolic_dim(batch.size):
            axes = [0 if mapped else None for mapped in batch.mapped]
            return jax.vmap(self.portable, [axes])(list(batch.operands))
        return self._call(_tile(batch, None, batch.size), "accelerator")

    def on_one_cpu(self, batch: Batch) -> Arrays:
        lanes = self._lanes(batch)

        def each_tile(operands: Arrays) -> Arrays:
            whole = batch._replace(operands=operands)
            if lanes == batch.size:
                return self._call(_tile(whole, None, lanes), "cpu")

            def step(index: jax.Array, results: Arrays) -> Arrays:
                first = index * lanes  # Slices are clamped, so the last tile may overlap another.
                # The newest XLA makes one kernel of any loop that has no sort.
                if lanes > 1 and self.hint is False:
                    first = jnp.sort(jnp.stack([first, INDEX(batch.size - lanes)]))[0]
                pairs = zip(results, self._call(_tile(whole, first, lanes), "cpu"), strict=True)
                return [
                    lax.dynamic_update_slice_in_dim(x, y, first, 0, allow_negative_indices=False)
                    for x, y in pairs
                ]

            empty = [jnp.zeros_like(operands[0], t, (batch.size, *s)) for s, t in self.results]
            return lax.fori_loop(INDEX(0), jnp.asarray(-(-batch.size // lanes), INDEX), step, empty)

        return (hinted(each_tile) if self.hint else each_tile)(batch.operands)

    def _lanes(self, batch: Batch) -> int:
        """Return how many lanes a CPU's tiles have. They divide the batch about evenly."""
        shapes = [x.shape[mapped:] for x, mapped in zip(batch.operands, batch.mapped, strict=True)]
        values = sum(prod(shape) for shape in [*shapes, *(shape for shape, _ in self.results)])
        if jax.export.is_symbolic_dim(batch.size * values):
            return 1
        most = min(LANES, max(_TILE_VALUES // values, batch.size // _LEAST_TILES))
        if min(most, batch.size) < _FEWEST_LANES:
            return 1
        tiles = 1 if batch.size < 1.5 * most else -(-batch.size // most)
        return min(16 * -(-batch.size // (16 * tiles)), batch.size)


def _lanes_last_in_memory(x: jax.Array) -> jax.Array:
    """Store an array of a tile. Unless it is flattened, XLA may give it the batch's layout."""
    if x.dtype.kind != "f" or x.shape[-1] == 1:
        return x
    x = stored(x)
    return lax.optimization_barrier(x.ravel()).reshape(x.shape) if _HAS_BARRIERS else x


def _tile(batch: Batch, first: jax.Array | None, lanes: int) -> Arrays:
    """Return the operands of ``lanes`` problems from ``first`` on, or of all, lanes last."""

    def one(x: jax.Array, mapped: bool) -> jax.Array:
        if not mapped:
            return jnp.broadcast_to(x[..., None], (*x.shape, lanes))
        if first is not None:
            x = lax.dynamic_slice_in_dim(x, first, lanes, allow_negative_indices=False)
        return jnp.moveaxis(x, 0, -1)

    return list(map(one, batch.operands, batch.mapped))
