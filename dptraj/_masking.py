"""NaN for a refused problem, with a gradient that is zero if the loss does not use it.

A loss masks a bad sample by giving it a zero cotangent. But zero times NaN is NaN, which would then
reach every weight that the batch shares. So derivatives are taken at finite inputs, and a NaN
result makes its cotangent NaN only if that is not zero.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import and_
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._backend.codegen import kept_or, materialised, one_or_nan
from dptraj._backend.tracing import is_traced
from dptraj._types import Flag

Result = TypeVar("Result")


def nan_unless_zero(ok: Flag, tangent: jax.Array) -> jax.Array:
    """Make a tangent NaN where it is neither ``ok`` nor zero. The transpose does the same."""

    def apply(_: Any, x: jax.Array) -> jax.Array:
        return materialised(kept_or(ok | (x == 0), x, np.nan))[0]

    # Of JAX's public functions, only this one lets a linear map define its own transpose.
    tangent *= jnp.ones_like(ok, tangent.dtype)
    return lax.custom_linear_solve(lambda x: x, tangent, apply, symmetric=True)


@jax.custom_jvp
def _tied(value: jax.Array, source: jax.Array) -> jax.Array:
    return value


_tied.defjvp(lambda x, dx: (_tied(*x), nan_unless_zero(~jnp.isnan(x[0]), dx[1])))


def with_derivatives_of(value: jax.Array, source: jax.Array) -> jax.Array:
    """Return ``value`` with the derivatives of ``source``, which is computed only for those.

    Where the value is NaN, so is any derivative that is not zero.
    """
    return _tied(lax.stop_gradient(value), source)


def nan_unless(ok: Flag, value: Any) -> Any:
    """Return a value, or NaN unless ``ok``. Unlike `where`, this makes the gradient NaN too."""
    if ok is True:
        return value
    return with_derivatives_of(value * one_or_nan(ok, value.dtype), value)


@jax.custom_jvp
def _one_unless(ok: Flag, value: jax.Array) -> jax.Array:
    return kept_or(ok, value, 1)


_one_unless.defjvp(lambda x, dx: (_one_unless(*x), dx[1] * jnp.ones_like(x[0], x[1].dtype)))


def _on_floats(function: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(lambda x: function(x) if jnp.result_type(x).kind == "f" else x, tree)


def without_nan(tree: Any) -> Any:
    """Replace each NaN in a pytree by one. Derivatives pass unchanged."""
    return _on_floats(lambda x: _one_unless(~jnp.isnan(x), x), tree)


def nan_safe(function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
    """Call a cheap function, and once more without any NaN for its derivatives."""
    return with_derivatives_of(function(*arguments), function(*without_nan(arguments)))


def if_finite(function: Callable[..., Result], *arguments: Any, ok: Flag = True) -> Result:
    """Call a function, whose results are all NaN unless its arguments are finite and ``ok``.

    If they are not, it gets ones for all its floats, at which its derivatives must be finite.
    Arguments that are not traced are taken as they are.
    """
    if ok is True and not is_traced(arguments):
        return function(*arguments)
    ok = reduce(and_, (jnp.isfinite(x).all() for x in jax.tree.leaves(arguments)), ok)
    results = function(*_on_floats(partial(_one_unless, ok), arguments))
    return _on_floats(partial(nan_unless, ok), results)
