"""Small matrices as nested lists, so that their arithmetic unrolls and known zeros cost nothing.

An entry is a scalar, or a vector with one lane for each right-hand side. None is a known zero.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from math import prod
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from dptraj._backend.codegen import computed_once, concatenate_apart

Entry = Any


def times(a: Entry, b: Entry) -> Entry:
    return None if a is None or b is None else a * b


def plus(a: Entry, b: Entry) -> Entry:
    return b if a is None else a if b is None else a + b


def minus(a: Entry, b: Entry) -> Entry:
    return a if b is None else -b if a is None else a - b


def dot(left: Iterable[Entry], right: Iterable[Entry], start: Entry = None) -> Entry:
    for a, b in zip(left, right, strict=True):
        start = plus(start, times(a, b))
    return start


def back_substitute(triangle: list[list[Entry]], rest: list[Entry]) -> list[Entry]:
    """Solve unit upper-triangular rows, each given from right of its pivot to its right side."""
    known = list(rest)
    for *row, value in reversed(triangle):
        for entry, x in zip(row[::-1], known[::-1], strict=True):
            value = minus(value, times(entry, x))
        known.insert(0, computed_once(value))
    return known[: len(triangle)]


def constants(matrix: np.ndarray) -> list[list[Entry]]:
    """A NumPy matrix as entries. Python floats adopt the precision of what they multiply."""
    return [[float(value) or None for value in row] for row in matrix]


def apply(matrix: np.ndarray, vector: Sequence[Entry]) -> list[Entry]:
    return [dot(row, vector) for row in constants(matrix)]


def rows(array: jax.Array) -> list[Entry]:
    return [jax.lax.index_in_dim(array, k, keepdims=False) for k in range(len(array))]


def total(entry: jax.Array) -> jax.Array:
    """The sum over lanes."""
    return reduce(plus, rows(entry)) if len(entry) <= 8 else entry.sum()


def pack(tree: PyTree) -> jax.Array:
    """All entries in one vector."""
    return concatenate_apart([leaf.reshape(-1) for leaf in jax.tree.leaves(tree)])


def unpack(packed: jax.Array, like: PyTree) -> Any:
    """The inverse of `pack`, given a tree whose leaves have the shapes."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *(prod(leaf.shape) for leaf in leaves)]).tolist()
    parts = zip(leaves, ends, ends[1:], strict=False)
    return jax.tree.unflatten(structure, [packed[a:b].reshape(leaf.shape) for leaf, a, b in parts])
