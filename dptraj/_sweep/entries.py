"""Hold small matrices as nested lists, so that arithmetic unrolls and known zeros are free.

An entry is a scalar or an array, and entries broadcast against each other. None is a known zero.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from dptraj._backend.codegen import computed_once, concatenate_unfused
from dptraj._backend.tiles import stored

Entry = Any


def times(a: Entry, b: Entry) -> Entry:
    """Return ``a * b``, where None is zero."""
    return None if a is None or b is None else a * b


def plus(a: Entry, b: Entry) -> Entry:
    """Return ``a + b``, where None is zero."""
    return b if a is None else a if b is None else a + b


def minus(a: Entry, b: Entry) -> Entry:
    """Return ``a - b``, where None is zero."""
    return a if b is None else -b if a is None else a - b


def dot(left: Iterable[Entry], right: Iterable[Entry], start: Entry = None) -> Entry:
    """Return ``start`` plus the dot product of ``left`` and ``right``, where None is zero."""
    for a, b in zip(left, right, strict=True):
        start = plus(start, times(a, b))
    return start


def back_substitute(triangle: list[list[Entry]], rest: list[Entry]) -> list[Entry]:
    """Solve a unit upper-triangular system for its first unknowns, given the ``rest``.

    Each row of ``triangle`` holds the entries right of its pivot, and then its right-hand side.
    """
    known = list(rest)
    for *row, value in reversed(triangle):
        for entry, x in zip(row[::-1], known[::-1], strict=True):
            value = minus(value, times(entry, x))
        known.insert(0, computed_once(value))
    return known[: len(triangle)]


def apply(matrix: np.ndarray, vector: Sequence[Entry]) -> list[Entry]:
    """Return the product of a constant matrix and a vector of entries."""
    # Python floats adopt the precision of what they multiply.
    return [dot([float(value) or None for value in row], vector) for row in matrix]


def rows(array: jax.Array) -> list[Entry]:
    """Split an array along its first axis into a list of entries."""
    return [jax.lax.index_in_dim(array, k, keepdims=False) for k in range(len(array))]


def stacked(entries: Iterable[Entry], zero: jax.Array) -> jax.Array:
    """Stack entries into one array, with ``zero`` for each None."""
    return jnp.stack([zero if x is None else x for x in entries])


def powers(base: jax.Array, highest: int) -> list[Entry]:
    """Return base^0 .. base^highest, computing each by a short sequence of products."""
    found: list[Entry] = [1.0, base]
    for k in range(2, highest + 1):
        found.append(found[k // 2] * found[k - k // 2])
    return found[: highest + 1]


def power_rows(base: jax.Array, exponents: Sequence[int]) -> jax.Array:
    """Return a row (L,) for each of the exponents of ``base`` (L,)."""
    each = [jnp.ones_like(base), *powers(base, max(exponents))[1:]]
    return stored(jnp.stack([each[k] for k in exponents]))


def padded(array: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Pad an array with zeros to a multiple of its shape, in a form that fuses."""
    copies = [new // old for new, old in zip(shape[:2], array.shape, strict=False)]
    first = (np.arange(prod(copies)) == 0).reshape(copies[0], 1, copies[1], 1, 1)
    return jnp.where(first, array[None, :, None], 0).reshape(shape)


def joined(parts: Sequence[jax.Array], length: int = 0) -> jax.Array:
    """Concatenate arrays (_, L), and add rows of zeros up to ``length``."""
    missing = length - sum(map(len, parts))
    zeros = [jnp.zeros_like(parts[0], shape=(missing, parts[0].shape[1]))] if missing > 0 else []
    if parts[0].shape[1] == 1:  # With one lane, a fused concatenation would branch for each value.
        return concatenate_unfused([*map(stored, parts), *zeros])
    return jnp.concatenate([*parts, *zeros])


def total(entry: jax.Array) -> jax.Array:
    """Return the sum (1, L) of an entry (D, L) over its axes."""
    return reduce(plus, rows(entry[:, None])) if len(entry) <= 8 else entry.sum(0, keepdims=True)


def pack(tree: PyTree) -> jax.Array:
    """Concatenate all the entries of a pytree into one vector, leaving out the known zeros."""
    return concatenate_unfused([leaf.reshape(-1) for leaf in jax.tree.leaves(tree)])


def unpack(packed: jax.Array, like: PyTree) -> Any:
    """Split the vector ``packed`` into a pytree with the structure and shapes of ``like``.

    This is the inverse of `pack`.
    """
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *(prod(leaf.shape) for leaf in leaves)]).tolist()
    parts = zip(leaves, ends, ends[1:], strict=False)
    return jax.tree.unflatten(structure, [packed[a:b].reshape(leaf.shape) for leaf, a, b in parts])
