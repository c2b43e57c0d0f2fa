"""An error of our own for forward mode through a `jax.custom_vjp`, since JAX's names no remedy.

The tangents pass through a primitive, whose operands are they and then their primals. Reverse mode
transposes it away. Only forward mode runs it, or batches a tangent without its primal.
"""

from functools import partial
from typing import Any, NoReturn

import jax

from dptraj._backend.primitive import Arrays, define


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def reverse_only(arrays: Arrays, message: str) -> Arrays:
    """Return float arrays unchanged. Forward mode raises a TypeError with this message."""
    return arrays


@reverse_only.defjvp
def _jvp(message: str, primals: tuple[Arrays], tangents: tuple[Arrays]) -> tuple[Arrays, Arrays]:
    (arrays,), (changes,) = primals, tangents
    return arrays, _primitive.bind(*changes, *arrays, job=message) if _primitive else changes


def _refuse(message: str) -> NoReturn:
    raise TypeError(message)


def _batch(_: Any, operands: Arrays, axes: tuple, *, job: str) -> tuple[Arrays, tuple]:
    half = len(axes) // 2
    if any(x is not None and y is None for x, y in zip(axes[:half], axes[half:], strict=True)):
        _refuse(job)
    return _primitive.bind(*operands, job=job), axes[:half]


def _add_transpose(primitive: Any) -> None:
    from jax.interpreters import ad

    primitive.multiple_results = True
    ad.primitive_transposes[primitive] = lambda cotangents, *operands, job: [
        cotangents[k] if ad.is_undefined_primal(x) else None for k, x in enumerate(operands)
    ]


_primitive = define(
    "dptraj_reverse_only",
    lambda *operands, job: operands[: len(operands) // 2],
    _batch,
    lambda _, job, platform: _refuse(job),
    _add_transpose,
)
