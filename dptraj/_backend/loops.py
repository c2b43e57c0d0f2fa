"""Read and write the rows of arrays within loops, in forms that XLA:CPU runs without copying."""

import jax
import numpy as np
from jax import lax

# Indices are unsigned, so they need no test for negative values. They have 32 bits, since the
# gradient of a 64-bit index fails to lower in a float64 scope within a program with float64 off.
INDEX = np.uint32
Index = int | np.integer | jax.Array


def take(array: jax.Array, index: Index, axis: int = 0) -> jax.Array:
    """Return the slice of ``array`` at ``index`` along an axis.

    An index past the end is clamped.
    """
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def put(array: jax.Array, index: Index, row: jax.Array) -> jax.Array:
    """Return the array with the row at ``index`` replaced. An index past the end is clamped."""
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)
