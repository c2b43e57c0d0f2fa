"""Weighted sums of the rows that an index picks from a table, and the transpose of that.

    lookup(table, index, weights)[n] = sum_k weights[n, k] * table[index[n], k]

Left to itself, XLA:CPU writes out the picked rows as soon as anything else uses the result, and
again to scatter their cotangents. So on one CPU the lookup is kept apart from its users, and its
transpose is one loop over the samples. The weights are a function of one number a sample.
"""

from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._backend.kernel import hinted, unfused
from dptraj._backend.loops import INDEX, Buffer
from dptraj._backend.primitive import is_local, reshaped

_FEW = 256  # Samples. With fewer, a loop only costs compile time.


class Basis(Protocol):
    """The weights, as functions of x. It must be hashable."""

    def combine(self, rows: jax.Array, x: jax.Array) -> jax.Array:
        """From rows (..., K, D) and x (...), the weighted sums (..., D)."""

    def weights(self, which: np.ndarray, x: jax.Array) -> jax.Array:
        """Those with these numbers, for one x."""

    def slope(self) -> "Basis":
        """The derivatives of the weights."""


def lookup(table: jax.Array, index: jax.Array, x: jax.Array, basis: Basis) -> jax.Array:
    """(*x.shape, D), from a table (M, K, D), and indices and x of one shape. Indices clamp."""
    if _primitive is None or not all(map(_is_plain, (table, index, x))):
        return _plain(table, index, x, basis)
    return _primitive.bind(table, index, x, call=_Call(basis, table.shape))


def _is_plain(array: jax.Array) -> bool:
    """Whether its type says nothing of devices, which the rules here do not follow."""
    return jax.typeof(array).sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty


def _plain(table: jax.Array, index: jax.Array, x: jax.Array, basis: Basis) -> jax.Array:
    return basis.combine(table.at[index].get(mode="clip", wrap_negative_indices=False), x)


@dataclass(frozen=True)
class _Call:
    """The first operand is a table, or if ``transposed`` what a lookup gives."""

    basis: Basis
    shape: tuple[int, ...]  # Of one table.
    transposed: bool = False
    depth: int = 0  # The batch axes that all operands have in front.

    def result_shape(self, samples: tuple[int, ...]) -> tuple[int, ...]:
        return samples[: self.depth] + self.shape if self.transposed else samples + self.shape[2:]

    def portable(self, first: jax.Array, index: jax.Array, x: jax.Array) -> jax.Array:
        def one(first: jax.Array, index: jax.Array, x: jax.Array) -> jax.Array:
            forward = partial(_plain, index=index, x=x, basis=self.basis)
            if not self.transposed:
                return forward(first)
            return jax.vjp(forward, jnp.zeros(self.shape, x.dtype))[1](first)[0]

        for _ in range(self.depth):
            one = jax.vmap(one)
        return one(first, index, x)

    def on_one_cpu(self, first: jax.Array, index: jax.Array, x: jax.Array) -> jax.Array:
        if not self.transposed:
            narrow = prod(self.shape[1:]) == 1  # Then there is nothing to write out.
            return (self.portable if narrow else unfused(self.portable))(first, index, x)
        (count, size, width), tables = self.shape, prod(x.shape[: self.depth])
        starts = count * jnp.arange(tables, dtype=INDEX)[:, None]
        rows = jnp.clip(index, 0, count - 1).astype(INDEX).reshape(tables, -1) + starts

        def add(table: Buffer, sample: tuple) -> tuple[Buffer, None]:
            value, row, x = sample
            terms = self.basis.weights(np.repeat(np.arange(size), width), x) * jnp.tile(value, size)
            return table.put(row, table.get(row) + terms), None

        def scatter(*samples: jax.Array) -> jax.Array:
            blank = Buffer(jnp.zeros(tables * count * size * width, x.dtype), 0, size * width)
            return lax.scan(add, blank, samples)[0].values

        found = hinted(scatter)(first.reshape(-1, width), rows.ravel(), x.ravel())
        return found.reshape(self.result_shape(x.shape))


def _define() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching
    from jax.interpreters.mlir import lower_fun, register_lowering

    primitive = Primitive("dptraj_lookup")
    bind, compiled = primitive.bind, jax.jit(primitive.bind, static_argnames="call")

    def run(*operands: jax.Array, call: _Call) -> jax.Array:
        with jax.disable_jit(False):
            return compiled(*operands, call=call)

    def result_type(first: Any, index: Any, x: Any, *, call: _Call) -> Any:
        return reshaped(x, call.result_shape(x.shape), x.sharding, [])

    def by_first(
        change: jax.Array, _: jax.Array, index: jax.Array, x: jax.Array, *, call: _Call
    ) -> jax.Array:
        return bind(change, index, x, call=call)

    def by_x(
        change: jax.Array, first: jax.Array, index: jax.Array, x: jax.Array, *, call: _Call
    ) -> jax.Array:
        call = replace(call, basis=call.basis.slope())
        if call.transposed:
            return bind(first * change[..., None], index, x, call=call)
        return bind(first, index, x, call=call) * change[..., None]

    def transpose(cotangent: Any, _: Any, index: jax.Array, x: jax.Array, *, call: _Call) -> list:
        if isinstance(cotangent, ad.Zero):
            return [None] * 3
        return [
            bind(cotangent, index, x, call=replace(call, transposed=not call.transposed)),
            None,
            None,
        ]

    def batch(data: Any, operands: Any, axes: Any, *, call: _Call) -> tuple[jax.Array, int | None]:
        def moved(array: jax.Array, axis: int | None, place: int) -> jax.Array:
            if axis is None:
                array, axis = jnp.broadcast_to(array, (data.size, *array.shape)), 0
            return jnp.moveaxis(array, axis, place)

        if all(axis is None for axis in axes):
            return bind(*operands, call=call), None
        if axes[0] is None and not call.transposed:  # One table for all: these are more samples.
            samples = (
                moved(*pair, call.depth) for pair in zip(operands[1:], axes[1:], strict=True)
            )
            return bind(operands[0], *samples, call=call), call.depth
        fronted = (moved(*pair, 0) for pair in zip(operands, axes, strict=True))
        return bind(*fronted, call=replace(call, depth=call.depth + 1)), 0

    def lower(context: Any, *values: Any, call: _Call, cpu: bool) -> Any:
        x = context.avals_in[2]
        entries = prod(x.shape[: call.depth] + call.shape)
        loop = cpu and is_local(context) and isinstance(x.size, int) and x.size >= _FEW
        loop = loop and entries <= np.iinfo(INDEX).max
        with jax.enable_x64(x.dtype.itemsize == 8):
            return lower_fun(call.on_one_cpu if loop else call.portable, False)(context, *values)

    primitive.def_impl(run)
    primitive.def_abstract_eval(result_type)
    ad.defjvp(primitive, by_first, None, by_x)
    ad.primitive_transposes[primitive] = transpose
    batching.fancy_primitive_batchers[primitive] = batch
    register_lowering(primitive, partial(lower, cpu=True), platform="cpu")
    register_lowering(primitive, partial(lower, cpu=False))
    return primitive


try:
    _primitive = _define()
except (ImportError, AttributeError, TypeError):
    _primitive = None
