"""These functions equal plain array operations, but are written so that XLA compiles them well.

A *kernel* is a loop that XLA:CPU compiles as one function: see `kernel.py`.
"""

from collections.abc import Callable
from contextvars import ContextVar
from functools import reduce
from math import gcd
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_FUSED_PARTS = 8  # XLA fuses a concatenation of up to this many parts.
# The newest XLA hands a reduction of more values than this to a library, which makes it a kernel of
# its own. That of JAX 0.10 does so at a larger size, which is `kernel._LARGEST_REDUCTION`.
LARGEST_REDUCTION = 4095
_MOST_TERMS = 128  # A longer sum takes too long to compile if it is written out.
# Where the function that `in_tiles` is tracing will run. It is empty outside a tile.
tile_place = ContextVar("tile_place", default="")
_LONGEST_COLUMN = 28  # LLVM unrolls a sum of up to this many values.


def computed_once(value: Any) -> Any:
    """Return the value, bit for bit, in a form that XLA will not recompute for each use.

    XLA copies cheap arithmetic into every consumer, but never a division. This divides by an
    expression that equals one, which XLA cannot simplify but LLVM removes. None is returned as is.
    """
    if value is None:
        return value
    bits = value.view(f"u{value.dtype.itemsize}")
    return value / (1 + (bits >> (8 * bits.dtype.itemsize - 1) >> 1).astype(value.dtype))


def materialised(*arrays: Any) -> tuple[jax.Array, ...]:
    """Return the arrays behind a barrier, so that XLA stores them instead of recomputing them."""
    return lax.optimization_barrier(arrays)


def concatenate_unfused(vectors: list[jax.Array]) -> jax.Array:
    """Concatenate vectors, keeping XLA from fusing them into one loop that branches on the index.

    XLA fuses up to eight parts, so the leading vectors are split until there are more.
    """
    parts: list[jax.Array] = []
    for done, vector in enumerate(vectors):
        while len(vector) > 1 and len(parts) + len(vectors) - done <= _FUSED_PARTS:
            head, vector = vector[:1], vector[1:]
            info = jnp.finfo(head.dtype)  # This no-op keeps the slices from being rejoined.
            parts.append(lax.reduce_precision(head, info.nexp, info.nmant))
        parts.append(vector)
    return lax.concatenate(parts, 0)


def extremes(values: Any) -> tuple[Any, Any]:
    """Return the least and the greatest of an array of positive numbers.

    If any value is not positive and finite, the results fail ``0 < least <= greatest < inf``.

    Comparing the bits as integers takes one pass, and is several times faster on CPU. It counts a
    negative number or NaN as the greatest.
    """
    if isinstance(values, np.ndarray):
        return values.min(), values.max()
    kind = np.dtype(f"u{values.dtype.itemsize}")
    bits = values.view(kind).ravel()
    least, greatest = lax.reduce(
        (bits, bits),
        (kind.type(np.iinfo(kind).max), kind.type(0)),
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])),
        (0,),
    )
    # If only one result were used, XLA would store a copy of the values to reduce them.
    return least.view(values.dtype), jnp.maximum(least, greatest).view(values.dtype)


def short_sum(values: jax.Array, axis: int) -> jax.Array:
    """Sum ``values`` over a short axis, term by term, so that XLA can fuse the sum."""
    if values.shape[axis] > _MOST_TERMS:
        return values.sum(axis)
    first, *rest = (lax.index_in_dim(values, i, axis, False) for i in range(values.shape[axis]))
    return sum(rest, first)


def _with_transpose(function: Callable, transpose: Callable, values: jax.Array) -> jax.Array:
    """Apply a linear function. In a tile, which needs no forward mode, it has this transpose."""
    if not tile_place.get():
        return function(values)
    custom = jax.custom_vjp(function)
    custom.defvjp(lambda x: (function(x), None), lambda _, cotangent: (transpose(cotangent),))
    return custom(values)


def fused_sum(values: jax.Array, axis: int) -> jax.Array:
    """Do as `short_sum`. In a tile, XLA can fuse its transpose too."""
    return _with_transpose(
        lambda x: short_sum(x, axis),
        lambda x: jnp.broadcast_to(jnp.expand_dims(x, axis), values.shape),
        values,
    )


def short_max(values: jax.Array) -> jax.Array:
    """Return the maximum over a short first axis, term by term, so that XLA can fuse it."""
    return reduce(lax.max, (lax.index_in_dim(values, i, 0, False) for i in range(len(values))))


def kernel_sum(values: jax.Array, axis: int) -> jax.Array:
    """Sum ``values`` over a short axis in a form that can be part of a kernel, at any size."""
    return values.sum(axis) if values.size <= LARGEST_REDUCTION else short_sum(values, axis)


def matrix_product(matrix: np.ndarray, values: jax.Array, written_out: bool) -> jax.Array:
    """Return ``matrix @ values`` (R, N), for a constant matrix (R, K) and values (K, N).

    If ``written_out``, it uses elementwise operations, which are slower but can be in a kernel.
    """
    if not written_out:
        return lax.dot(matrix, values, precision="highest")

    def add(total: jax.Array, part: tuple) -> tuple[jax.Array, None]:
        return sum((a[:, None] * b[None] for a, b in zip(*part, strict=True)), total), None

    total, (values,) = (
        jnp.zeros_like(values, shape=(len(matrix), values.shape[1])),
        materialised(values),
    )
    if len(values) <= 8:
        return materialised(add(total, (matrix.T, values))[0])[0]
    rows = ((0, -len(values) % 6), (0, 0))
    parts = tuple(jnp.pad(x, rows).reshape(-1, 6, x.shape[1]) for x in (matrix.T, values))
    return materialised(lax.scan(add, total, parts)[0])[0]


def constant_product(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    """Multiply a constant (..., K) by values (K, ...), written out so that XLA fuses it."""

    def transpose(cotangent: jax.Array) -> jax.Array:
        flat = matrix.reshape(-1, len(values))
        (cotangent,) = materialised(cotangent.reshape(len(flat), *values.shape[1:]))
        return materialised(_constant_product(flat.T, cotangent))[0]

    return _with_transpose(lambda x: _constant_product(matrix, x), transpose, values)


def _constant_product(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    columns = np.expand_dims(np.moveaxis(matrix, -1, 0), tuple(range(1 - values.ndim, 0)))
    rows = (lax.index_in_dim(values, k, 0, False) for k in range(len(values)))
    terms = [
        a * lax.expand_dims(b, range(matrix.ndim - 1)) for a, b in zip(columns, rows, strict=True)
    ]
    count = -(-len(terms) // 12)  # Several partial sums keep the processor's pipeline full.
    return reduce(jnp.add, (reduce(jnp.add, terms[k::count]) for k in range(count)))


def small_product(left: Any, right: Any) -> jax.Array:
    """Return ``left @ right`` for small matrices, in a form that can be part of a kernel.

    LLVM vectorises a row only if the sum for each entry is short enough to unroll. So a longer
    inner dimension is split into chunks, and a loop adds their products.
    """
    inner = len(right)
    chunk = min(inner, 8 if inner % 8 == 0 else 6)

    def add(k: jax.Array, total: jax.Array) -> jax.Array:
        a, b = (
            lax.dynamic_slice_in_dim(x, k * chunk, chunk, axis, allow_negative_indices=False)
            for x, axis in ((left, 1), (right, 0))
        )
        return total + kernel_sum(a[:, :, None] * b[None], 1)

    if inner == chunk:
        return materialised(kernel_sum(left[:, :, None] * right[None], 1))[0]
    if padding := -inner % chunk:
        left, right = materialised(
            jnp.pad(left, ((0, 0), (0, padding))), jnp.pad(right, ((0, padding), (0, 0)))
        )
    total = jnp.zeros((len(left), right.shape[1]), right.dtype)
    return materialised(lax.fori_loop(np.uint32(0), np.uint32(len(right) // chunk), add, total))[0]


def reduced(reduction: Callable[..., jax.Array], values: jax.Array) -> jax.Array:
    """Apply a reduction, such as `jnp.sum`, to the last axis of ``values``.

    The axis is reshaped into two, which are short enough for XLA to keep in one loop.
    """
    rows = gcd(values.shape[-1], 8)
    return reduction(values.reshape(*values.shape[:-1], -1, rows), axis=(-2, -1))


def lanes(size: int) -> int:
    """Return how many partial results `partly_reduced` gives for a vector of this size."""
    return 8 * -(-size // (8 * _LONGEST_COLUMN))


def partly_reduced(reduction: Callable[..., jax.Array], values: jax.Array) -> jax.Array:
    """Reduce a vector to ``lanes(len(values))`` partial results, with SIMD instructions.

    ``reduction`` is a function such as `jnp.sum`. The vector's length must be a multiple of the
    number of results.
    """
    return materialised(reduction(materialised(values)[0].reshape(-1, lanes(len(values))), axis=0))[
        0
    ]


def vector_width(size: int) -> int:
    """Round a row's ``size`` up, so that a SIMD loop along the row needs no scalar remainder."""
    return size + -size % (8 if size > 24 else 4)


def triangle_index(size: int) -> np.ndarray:
    """Return the index (size, size) of each entry of a symmetric matrix in its upper triangle.

    The triangle is flattened row by row.
    """
    index = np.zeros((size, size), np.int32)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def pick(values: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """Return ``values.take(index, axis)``, with no test for a negative or too large index."""
    return values.at[(slice(None),) * axis + (index,)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def pick_clamped(values: jax.Array, index: jax.Array) -> jax.Array:
    """Return ``values[index]``, with each index clamped to the range 0 to ``len(values) - 1``."""
    return values.at[index].get(mode="clip", wrap_negative_indices=False)


def first_true(flags: Any) -> Any:
    """Return the index of the first true flag on the last axis, or the last index if none is.

    `jnp.argmax` fails to lower in a float64 scope within a program that has float64 off.
    """
    index = np.arange(flags.shape[-1], dtype=np.int32).reshape((1,) * (flags.ndim - 1) + (-1,))
    return (flags.shape[-1] - 1 - (flags.astype(np.int32) * index[..., ::-1]).max(axis=-1)).astype(
        np.int32
    )


def true_indices(flags: jax.Array) -> jax.Array:
    """Return the indices of the true flags, padded with zeros to the length of ``flags``.

    `jnp.nonzero` fails to lower in a float64 scope within a program that has float64 off.
    """
    index = jnp.arange(len(flags))
    places = jnp.where(flags, jnp.cumsum(flags.astype(int)) - 1, len(flags))
    return jnp.zeros_like(index).at[places].set(index, mode="drop")


def kept_or(flag: Any, value: Any, other: Any) -> jax.Array:
    """Return ``jnp.where(flag, value, other)`` in a form that JAX 0.10 can shard explicitly.

    Under `jax.vmap`, that needs the value and its cotangent to have the batch axis of the flag.
    """
    one = jnp.asarray(flag | True, jnp.result_type(value))
    return one * jnp.where(flag, one * value, other)


def one_or_nan(flag: Any, dtype: np.dtype) -> jax.Array:
    """Return one where the flag is true, and NaN elsewhere, in the float type ``dtype``.

    It avoids `jnp.where`, which JAX 0.10 cannot shard explicitly here.
    """
    one = jnp.asarray(flag, dtype)
    return one / one
