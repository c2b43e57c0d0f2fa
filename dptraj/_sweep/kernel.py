"""The compiler workarounds: make XLA:CPU compile a whole loop as one straight-line kernel.

XLA:CPU launches each operation of a loop body separately, which costs several times the arithmetic
of a sweep. An undocumented attribute on a call makes it emit the callee as one function.
Set ``DPTRAJ_CPU_HINT=0`` before the first call to turn it off.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")

_FUSED_PARTS = 8


def hint_enabled() -> bool:
    return os.environ.get("DPTRAJ_CPU_HINT", "1") != "0"


def computed_once(value: Any) -> Any:
    """The value, bit for bit, in a form that XLA will not recompute for each of its uses.

    XLA copies cheap arithmetic into every consumer, but never a division. This divides by a one
    that XLA cannot see through, and that LLVM then removes.
    """
    if value is None:
        return value
    bits = value.view(f"u{value.dtype.itemsize}")
    return value / (1 + (bits >> (8 * bits.dtype.itemsize - 1) >> 1).astype(value.dtype))


def concatenate_apart(vectors: list[jax.Array]) -> jax.Array:
    """Concatenate, keeping XLA from fusing the parts into one loop that branches on the index.

    It does that up to eight parts, so leading vectors are split until there are more.
    """
    parts: list[jax.Array] = []
    for done, vector in enumerate(vectors):
        while len(vector) > 1 and len(parts) + len(vectors) - done <= _FUSED_PARTS:
            head, vector = vector[:1], vector[1:]
            info = jax.numpy.finfo(head.dtype)  # A no-op that keeps the slices from being rejoined.
            parts.append(jax.lax.reduce_precision(head, info.nexp, info.nmant))
        parts.append(vector)
    return jax.lax.concatenate(parts, 0)


def one_kernel(function: Callable[..., Result], buffers: int = 0) -> Callable[..., Result]:
    """Wrap a function of array pytrees so that it runs as one kernel on CPU, and as is elsewhere.

    The function may hold no LAPACK call, sort or scatter: those fail to compile in such a region.
    Its last ``buffers`` arguments are arrays that it overwrites, and are not copied.
    """

    def wrapped(*arguments: Any) -> Result:
        if not hint_enabled():
            return function(*arguments)

        @jax.jit
        def call(*values: Any) -> tuple[Result, jax.Array]:
            # XLA in JAX 0.10 aborts the process if such a region never reads one of its arguments.
            leaves = jax.tree.leaves(values[: len(values) - buffers])
            firsts = [x[(0,) * x.ndim].astype("float32") for x in leaves if x.size]
            return function(*values), jax.numpy.stack(firsts)

        def hinted(*values: Any) -> Result:
            # A constant argument would be moved inside, and so go unread too.
            values = jax.lax.optimization_barrier(values)
            return set_xla_metadata(call(*values), xla_cpu_small_call="true", inlineable="false")[0]

        return jax.lax.platform_dependent(*arguments, cpu=hinted, default=lambda *x: call(*x)[0])

    return wrapped
