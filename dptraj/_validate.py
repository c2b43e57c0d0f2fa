"""These argument checks raise a ValueError on concrete values and return a flag on traced ones.

Throughout, ``value`` is the argument to check, and ``name`` is what the error message calls it.
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.tracing import concrete, is_traced, is_weak
from dptraj._types import Flag

MAX_ORDER = 6
DERIVATIVE_NAMES = ("position", "velocity", "acceleration", "jerk", "snap", "crackle")
ORDER_NAMES = {DERIVATIVE_NAMES[order]: order for order in (2, 3, 4)}


def is_integer(value: object) -> bool:
    """Return whether a value is a Python or NumPy integer, and not a bool."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return the value as an int, or raise unless it is an integer of at least ``least``."""
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be an int, {least} or more; got {value!r}")
    return int(value)


def parse_order(minimize: str | int) -> int:
    """Return the order s of the minimised derivative, which ``minimize`` gives by name or as s."""
    if isinstance(minimize, str) and minimize in ORDER_NAMES:
        return ORDER_NAMES[minimize]
    if is_integer(minimize) and 1 <= int(minimize) <= MAX_ORDER:
        return int(minimize)
    names = ", ".join(map(repr, ORDER_NAMES))
    raise ValueError(f"minimize must be {names} or an int from 1 to {MAX_ORDER}; got {minimize!r}")


def parse_flag(name: str, value: object) -> bool:
    """Return the value as a bool, or raise unless it is a Python or NumPy bool."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False (static under jit); got {value!r}")
    return bool(value)


def as_array(name: str, value: Any) -> np.ndarray | jax.Array:
    """Convert a value to an array of integers, float32 or float64, or raise.

    The result is in NumPy unless the value is a JAX array or is traced, so that it is not rounded
    to JAX's default float type.
    """
    if type(value) is not np.ndarray and not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if value.dtype.kind not in "iuf" or (value.dtype.kind == "f" and value.dtype.itemsize < 4):
        raise ValueError(f"{name} must hold integers, float32 or float64; got {value.dtype}")
    return value


def as_scalar(name: str, value: Any) -> np.ndarray | jax.Array:
    """Convert a value as `as_array` does, and raise unless it has shape ()."""
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar; got shape {array.shape}")
    return array


def floats(name: str, value: Any) -> np.ndarray | jax.Array:
    """Convert a value as `as_array` does, then to floats: NumPy float64 unless it is traced."""
    array = as_array(name, value)
    if not is_traced(array):
        return np.asarray(array, float)
    return array if array.dtype.kind == "f" else array.astype(float)


def as_widest_float(value: Any) -> Any:
    """Convert a value to floats: NumPy float64 if it is concrete, else JAX's widest float type."""
    known = concrete(value)
    return jnp.asarray(value, float_dtype()) if known is None else known.astype(float)


def float_dtype(*values: Any) -> np.dtype:
    """Return the widest float type among the arrays, as far as JAX has it enabled.

    Lists, integers and weakly typed values are ignored. If nothing else is given, the result is
    JAX's default float type.
    """
    floats = [
        value.dtype
        for value in values
        if hasattr(value, "dtype") and value.dtype.kind == "f" and not is_weak(value)
    ]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(*floats or [float])))


def cast(value: np.ndarray | jax.Array, dtype: np.dtype) -> Any:
    """Convert an array to ``dtype`` without moving a NumPy array to the device."""
    if value.dtype == dtype and not is_weak(value):
        return value
    with np.errstate(over="ignore"):
        return value.astype(dtype)


def require(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> Flag:
    """Check that the predicate ``holds`` is true of every entry of a value.

    Args:
        name: the argument's name, for the message.
        value: the array to check.
        holds: an elementwise predicate, which must take both NumPy and JAX arrays.
        expected: the words that follow "must be" in the message.

    Returns:
        True for a concrete value. For a traced one, a boolean scalar to pass to `_masking`.

    Raises:
        ValueError: if a concrete value fails. The message names the argument, index and value.
    """
    known = concrete(value)
    if known is None:
        return jnp.all(holds(value.astype(float_dtype(value))))
    good = np.asarray(holds(known))
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        where = f"[{', '.join(map(str, index))}]" if index else ""
        raise ValueError(f"{name}{where} must be {expected}; got {known[index]}")
    return True


def require_true(holds: Any, explain: str | Callable[[], object]) -> Flag:
    """Raise a ValueError if the Python or NumPy boolean ``holds`` is false, else return True.

    If ``holds`` is a JAX array, it is returned unchanged. ``explain`` is the message, or a function
    that returns it. That function may instead raise the error itself, as `require` does once it has
    found the entry at fault.
    """
    if isinstance(holds, jax.Array):
        return holds
    if not holds:
        raise ValueError(explain if isinstance(explain, str) else explain())
    return True


def require_finite(name: str, value: Any) -> Flag:
    """Check with `require` that every entry is finite."""
    return require(name, value, lambda x: abs(x) < np.inf, "finite")


def require_positive(name: str, value: Any) -> Flag:
    """Check with `require` that every entry is positive and finite."""
    return require(name, value, lambda x: (x > 0) & (x < np.inf), "positive and finite")


def require_non_negative(name: str, value: Any) -> Flag:
    """Check with `require` that every entry is non-negative and finite."""
    return require(name, value, lambda x: (x >= 0) & (x < np.inf), "finite, and zero or more")


def parse_count(count: Any, pieces: int, periodic: bool) -> Any:
    """Check a count of real pieces, out of ``pieces``. A traced one's range is not checked."""
    if count is None:
        return None
    array = as_scalar("count", count)
    if array.dtype.kind == "f":
        raise ValueError(f"count must be an integer; got {array.dtype}")
    least = 1 + periodic
    expected = f"from {least} to {pieces}, the length of durations"
    if concrete(array) is not None:
        require("count", array, lambda x: (x >= least) & (x <= pieces), expected)
    return array if is_traced(array) else np.int32(array)


def as_waypoints(waypoints: Any) -> np.ndarray | jax.Array:
    """Return waypoints as an array of shape (N, D) with N >= 2. Their values are not checked."""
    array = as_array("waypoints", waypoints)
    if array.ndim != 2 or array.shape[1] == 0:
        raise ValueError(
            f"waypoints must have shape (points, dimensions); got {array.shape}. "
            "Use waypoints[:, None] for one dimension, and jax.vmap for a batch"
        )
    if array.shape[0] < 2:
        raise ValueError(f"waypoints must hold at least two points; got {array.shape[0]}")
    return array
