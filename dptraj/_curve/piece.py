"""These functions evaluate polynomial pieces and convert them from one basis to another.

Coefficients have shape (..., K, D), in ascending powers of the time since the piece began.
Coefficients and end derivatives are the "double descriptions" of the paper (Wang et al., 2021).
"""

from collections.abc import Callable
from math import factorial, perm

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from dptraj import _validate as validate
from dptraj._backend.loops import INDEX, take
from dptraj._curve import polynomial
from dptraj._masking import if_finite
from dptraj._types import Array, EitherArray


def transform(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    """Multiply ``values`` by a constant matrix along axis -2."""
    return jnp.einsum("ij,...jd->...id", matrix.astype(values.dtype), values, precision="highest")


def powers(durations: jax.Array, exponents: np.ndarray) -> jax.Array:
    """Raise each duration to each integer exponent, giving shape (..., len(exponents), 1)."""
    return raised(durations[..., None, None], exponents.reshape(*(1,) * durations.ndim, -1, 1))


def raised(base: jax.Array, exponents: np.ndarray) -> jax.Array:
    """Return ``base ** exponents`` by repeated squaring, for non-negative integer exponents.

    The two arrays broadcast.
    """
    result = jnp.ones_like(base, shape=np.broadcast_shapes(base.shape, exponents.shape))
    for bit in range(int(exponents.max()).bit_length()):
        result, base = result * jnp.where((exponents >> bit) % 2 == 1, base, 1), base * base
    return result


def on_unit_interval(coefficients: jax.Array, durations: jax.Array) -> jax.Array:
    """Return the coefficients of the same pieces, as polynomials on [0, 1]."""
    return coefficients * powers(durations, np.arange(coefficients.shape[-2]))


def differentiate(coefficients: jax.Array, derivative: int) -> jax.Array:
    """Return the coefficients (..., K - derivative, D) of the derivative of the given order.

    A derivative of order K or more has one coefficient, which is zero.
    """
    size = coefficients.shape[-2]
    if derivative >= size:
        return 0 * coefficients[..., :1, :]  # Unlike zeros_like, this keeps a NaN.
    factors = polynomial.derivative_factors(size, derivative).astype(coefficients.dtype)
    rest = coefficients[..., derivative:, :]
    return rest * jnp.broadcast_to(factors[:, None], rest.shape)


def evaluate(coefficients: EitherArray, time: EitherArray, derivative: int = 0) -> EitherArray:
    """Evaluate a derivative of polynomials by Horner's rule, giving shape (..., D).

    ``time`` broadcasts against the leading axes of ``coefficients``.
    """
    size, time = coefficients.shape[-2], time[..., None]
    value = 0 * coefficients[..., 0, :] * time  # This has the full shape, and keeps NaN.
    for k in reversed(range(derivative, size)):
        value = value * time + float(perm(k, derivative)) * coefficients[..., k, :]
    return value


def shift(coefficients: jax.Array, time: jax.Array) -> jax.Array:
    """Return the coefficients of each polynomial re-expanded about ``time``: p(time + t)."""
    size = coefficients.shape[-2]
    return jnp.stack([evaluate(coefficients, time, k) / factorial(k) for k in range(size)], -2)


def reversed_in_time(coefficients: jax.Array, durations: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the coefficients (M, K, D) and durations (M,) of a curve that is flown backwards."""
    signs = (-1.0) ** np.arange(coefficients.shape[1])[None, :, None]
    from_the_end = shift(coefficients, durations) * signs.astype(coefficients.dtype)
    return from_the_end[::-1], durations[::-1]


def pad_with_final_state(
    coefficients: jax.Array, durations: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Turn the pieces from index ``count`` on into padding that holds the final state.

    Returns:
        The coefficients (M, K, D) and durations (M,), in the shapes in which they were given.
        Padding has zero duration.
    """
    real = jnp.arange(len(durations), dtype=count.dtype) < count
    last = (count - 1).astype(INDEX)
    end = if_finite(shift, take(coefficients, last), take(durations, last))
    return jnp.where(real[:, None, None], coefficients, end[None]), jnp.where(real, durations, 0)


def _converted(convert: Callable, name: str, values: ArrayLike, durations: ArrayLike) -> jax.Array:
    """Validate a conversion's arguments, and apply it. Bad traced values give NaN."""
    dtype = validate.float_dtype(values, durations)
    array, times = validate.as_array(name, values), validate.as_array("durations", durations)
    if array.ndim < 2 or array.shape[-2] not in range(2, 2 * validate.MAX_ORDER + 1, 2):
        raise ValueError(
            f"{name} must have shape (..., 2s, D) with s from 1 to {validate.MAX_ORDER}; "
            f"got {array.shape}"
        )
    if times.shape != array.shape[:-2]:
        raise ValueError(f"durations must have shape {array.shape[:-2]}; got {times.shape}")
    ok = validate.require_finite(name, array) & validate.require_positive("durations", times)
    return if_finite(convert, jnp.asarray(array, dtype), jnp.asarray(times, dtype), ok=ok)


def to_end_derivatives(
    coefficients: Real[ArrayLike, "*M K D"], durations: Real[ArrayLike, " *M"]
) -> Float[Array, "*M K D"]:
    """Convert the coefficients of polynomial pieces to the derivatives at their ends.

    This is the forward map d = A_f(T) c of the paper's Proposition 1.

    Args:
        coefficients: (..., 2s, D), ascending powers of the time since each piece began.
        durations: (...,), in seconds.

    Returns:
        (..., 2s, D): the derivatives 0..s-1 at the start of each piece, then those at its end.

    Examples:
        >>> to_end_derivatives([[1.0], [0.0], [3.0], [-2.0]], 1.0)[:, 0].tolist()
        [1.0, 0.0, 2.0, 0.0]
    """
    return _converted(_forward_map, "coefficients", coefficients, durations)


def _forward_map(values: jax.Array, times: jax.Array) -> jax.Array:
    s = values.shape[-2] // 2
    unit = transform(polynomial.forward_matrix(s), on_unit_interval(values, times))
    return unit / powers(times, np.arange(2 * s) % s)


def to_coefficients(
    end_derivatives: Real[ArrayLike, "*M K D"], durations: Real[ArrayLike, " *M"]
) -> Float[Array, "*M K D"]:
    """Convert the derivatives at the ends of polynomial pieces to their coefficients.

    This is the backward map c = A_b(T) d of the paper's Proposition 1. It is the inverse of
    `to_end_derivatives`.

    Args:
        end_derivatives: (..., 2s, D), the derivatives 0..s-1 at the start of each piece, then those
            at its end.
        durations: (...,), in seconds.

    Returns:
        (..., 2s, D): the coefficients, in ascending powers of the time since each piece began.

    Examples:
        >>> to_coefficients([[1.0], [0.0], [2.0], [0.0]], 1.0)[:, 0].tolist()
        [1.0, 0.0, 3.0, -2.0]
    """
    return _converted(_backward_map, "end_derivatives", end_derivatives, durations)


def _backward_map(values: jax.Array, times: jax.Array) -> jax.Array:
    s = values.shape[-2] // 2
    # Positions are taken relative to the start, so that a distant origin costs no digits.
    origin = values[..., :1, :]
    is_position = jnp.broadcast_to((np.arange(2 * s) % s == 0)[:, None], values.shape)
    unit = jnp.where(is_position, values - origin, values) * powers(times, np.arange(2 * s) % s)
    rest = transform(polynomial.backward_matrix(s)[1:], unit) / powers(times, np.arange(1, 2 * s))
    coefficients = jnp.concatenate([origin, rest], axis=-2)
    chex.assert_equal_shape([coefficients, values])
    return coefficients
