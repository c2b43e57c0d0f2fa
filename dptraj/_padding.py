"""Padding to a few sizes, so that a problem of another length rarely compiles."""

import numpy as np

from dptraj._types import EitherArray


def bucket(size: int, least: int = 8) -> int:
    """The next power of two."""
    return max(least, 1 << (size - 1).bit_length())


def repeat_last(array: EitherArray, size: int) -> EitherArray:
    """Lengthen the first axis by repeating its last entry. A NumPy array stays in NumPy."""
    return array if len(array) == size else array[np.minimum(np.arange(size), len(array) - 1)]
