"""Make XLA:CPU compile a whole loop as one kernel.

XLA:CPU launches each operation of a loop body separately, which costs several times the arithmetic
of a sweep. An undocumented attribute on a call, the *hint*, makes it emit the callee as one
function. Set ``DPTRAJ_CPU_HINT=0`` before the first call to turn it off.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from dptraj._backend.loops import INDEX, put, take
from dptraj._backend.primitive import Arrays, Batch, as_operands, deferred, type_like

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment,misc]

Result = TypeVar("Result")

# XLA in JAX 0.10 hands these operations to a library, as it does reductions of more values than
# `_LARGEST_REDUCTION`. It then fails to compile them under the hint.
_LIBRARY_CALLS = ("dot_general", "sort", "scatter")
_LARGEST_REDUCTION = 2**14


def hinted(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function of array pytrees so that XLA:CPU compiles it as one kernel.

    This is for use in `Program.on_one_cpu`. The hint is left off if the function has an operation
    that XLA hands to a library.
    """

    @jax.jit
    def call(*values: Any) -> tuple[Result, jax.Array]:
        # XLA in JAX 0.10 aborts the process if such a region never reads one of its arguments.
        leaves = jax.tree.leaves(values)
        firsts = [x[(0,) * x.ndim].astype("float32") for x in leaves if x.size]
        return function(*values), sum(firsts[1:], firsts[0])

    def wrapped(*values: Any) -> Result:
        if not _hint_enabled():
            return function(*values)
        # A constant argument would be moved inside, and so go unread too.
        values = jax.lax.optimization_barrier(values)
        if _calls_library(call.trace(*values).jaxpr):
            return call(*values)[0]
        return set_xla_metadata(call(*values), xla_cpu_small_call="true", inlineable="false")[0]

    return wrapped


def unfused(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function so that XLA:CPU does not fuse it with others. Use it while lowering."""
    if not _hint_enabled():
        return function
    return lambda *values: set_xla_metadata(jax.jit(function)(*values), inlineable="false")


def _hint_enabled() -> bool:
    return set_xla_metadata is not None and os.environ.get("DPTRAJ_CPU_HINT") != "0"


def _calls_library(part: Any) -> bool:
    """Return whether a jaxpr, or any nested in it, has an operation that XLA hands to a library."""
    if isinstance(part, tuple):
        return any(map(_calls_library, part))
    if isinstance(program := getattr(part, "program", None), _Rows):
        return _calls_library(program.row.traced.jaxpr)
    for equation in getattr(part, "eqns", ()):
        name = equation.primitive.name
        large = name.startswith("reduce") and equation.invars[0].aval.size > _LARGEST_REDUCTION
        if large or name.startswith(_LIBRARY_CALLS) or _calls_library((*equation.params.values(),)):
            return True
    return False


@dataclass(frozen=True, eq=False)
class _Kernel:
    """This `Program` runs a traced function. On a CPU, it does so in one loop over the batch."""

    function: Any  # It is jitted, and maps flat operands to any pytree.
    traced: Any
    hint: bool
    float64 = False

    def result_types(self, operands: Arrays) -> Sequence[Any]:
        return self.traced.jaxpr.out_avals

    def portable(self, operands: Arrays) -> Arrays:
        try:
            from jax.extend.core import jaxpr_as_fun
        except ImportError:  # Then it is traced a second time.
            return jax.tree.leaves(self.function(*operands))
        return jaxpr_as_fun(self.traced.jaxpr)(*operands)

    def on_one_cpu(self, batch: Batch) -> Arrays:
        def each(operands: Arrays) -> Arrays:
            return batch._replace(operands=operands).scan(lambda _, x: (_, self.portable(x)), ())[1]

        return (hinted(each) if self.hint else each)(batch.operands)


def one_kernel(function: Callable[..., Result], hint: bool = True) -> Callable[..., Result]:
    """Wrap a function of array pytrees so that it runs as one kernel on a CPU, and as is elsewhere.

    Under `jax.vmap`, the kernel loops over the batch. The function must not close over traced
    values, and cannot be differentiated. If ``hint`` is false, a CPU still loops over the batch,
    but the loop is compiled in the ordinary way.
    """

    def wrapped(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        operands = as_operands(leaves)

        @jax.jit
        def kernel(*operands: jax.Array) -> Result:
            return function(*jax.tree.unflatten(structure, operands))

        traced = kernel.trace(*operands)
        results = deferred(_Kernel(kernel, traced, hint), operands)
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    return wrapped


def sequential_vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """Wrap a function so that under `jax.vmap` a CPU loops over the batch.

    This is `one_kernel` without the hint, for a function that is too large to be one kernel.
    """
    return one_kernel(function, hint=False)


@dataclass(frozen=True, eq=False)
class _Rows:
    """This `Program` applies a function to the leading rows of arrays, for `map_rows`.

    Its operands are the row count, ``shared`` arrays that are passed whole, the arrays to map over,
    and ``spare`` arrays that supply the remaining rows of the results.
    """

    row: _Kernel
    shared: int
    spare: int
    float64 = False

    def _split(self, operands: Arrays) -> tuple[jax.Array, Arrays, Arrays, Arrays]:
        middle, end = 1 + self.shared, len(operands) - self.spare
        return operands[0], operands[1:middle], operands[middle:end], operands[end:]

    def result_types(self, operands: Arrays) -> Sequence[Any]:
        rows = self._split(operands)[2][-1]
        return [
            type_like(rows, (len(rows), *like.shape)).update(dtype=like.dtype)
            for like in self.row.result_types(operands)
        ]

    def portable(self, operands: Arrays) -> Arrays:
        count, shared, mapped, spare = self._split(operands)

        def one(index: jax.Array, rows: Arrays, others: Arrays) -> Arrays:
            results = self.row.portable([*shared, *rows])
            pairs = zip(results, others or map(jnp.zeros_like, results), strict=True)
            return [jnp.where(index < count, *pair) for pair in pairs]

        return jax.vmap(one)(jnp.arange(len(mapped[0]), dtype=INDEX), mapped, spare)

    def on_one_cpu(self, batch: Batch) -> Arrays:
        def loop(operands: Arrays) -> Arrays:
            count, shared, mapped, spare = self._split(operands)

            def one(index: jax.Array, results: Arrays) -> Arrays:
                found = self.row.portable([*shared, *(take(x, index) for x in mapped)])
                return [put(x, index, row.ravel()) for x, row in zip(results, found, strict=True)]

            # Flat rows are copied by short loops, which compile quickly.
            types = self.result_types(operands)
            spare = spare or [jnp.zeros_like(mapped[-1], x.dtype, x.shape) for x in types]
            flat = [x.reshape(len(x), -1) for x in spare]
            flat = jax.lax.fori_loop(jnp.zeros_like(count), count, one, flat)
            return [x.reshape(like.shape) for x, like in zip(flat, types, strict=True)]

        def each(operands: Arrays) -> Arrays:
            return batch._replace(operands=operands).scan(lambda _, x: (_, loop(x)), ())[1]

        return (hinted(each) if self.row.hint else each)(batch.operands)


def map_rows(
    function: Callable[..., Result],
    count: jax.Array,
    shared: Any,
    *mapped: Any,
    into: Any = None,
    hint: bool = True,
) -> Result:
    """Stack ``function(shared, *row)`` for the first ``count`` rows of pytrees, and then zeros.

    A CPU loops over those rows alone, and other devices take all rows at once. As in `one_kernel`,
    the function must not close over traced values, and cannot be differentiated.

    Args:
        function: computes one row of the results.
        count: the number of rows to compute. It may be traced.
        shared: a pytree that is passed whole to every call.
        mapped: pytrees whose leading axis is mapped over.
        into: an earlier result, which gives the other rows in place of zeros. A CPU overwrites it,
            and so does no work for those rows.
        hint: whether to compile the loop as one kernel. Pass false within another kernel.

    Returns:
        The function's result, with a leading axis as long as that of ``mapped`` on every leaf.
    """
    leaves, structure = jax.tree.flatten((shared, mapped))
    defaults, shared_count = jax.tree.leaves(into), len(jax.tree.leaves(shared))
    operands = as_operands([count.astype(INDEX), *leaves, *defaults])

    @jax.jit
    def row(*operands: jax.Array) -> Result:
        shared, rows = jax.tree.unflatten(structure, operands)
        return function(shared, *rows)

    rows = operands[shared_count + 1 : len(leaves) + 1]
    traced = row.trace(*operands[1 : shared_count + 1], *(take(x, 0) for x in rows))
    results = deferred(_Rows(_Kernel(row, traced, hint), shared_count, len(defaults)), operands)
    return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)
