"""Padding to a few sizes, so that a problem of another length rarely compiles."""

from typing import Any

import numpy as np


def bucket(size: int, least: int = 8) -> int:
    """The next power of two."""
    return max(least, 1 << (size - 1).bit_length())


def repeat_last(array: Any, size: int) -> Any:
    """Lengthen the first axis by repeating its last entry. A NumPy array stays in NumPy."""
    return array if len(array) == size else array[np.minimum(np.arange(size), len(array) - 1)]
