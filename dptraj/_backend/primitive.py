"""A call whose code is chosen when the program is lowered.

Only then are the platform, the devices and the whole batch known. One CPU does best to take the
problems of a batch in turn; anything else wants them side by side, as `jax.vmap` has them. Tracing
both ways beforehand would double the compile time. The call has no derivatives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from dptraj._backend.tracing import has_float64

Arrays = Sequence[jax.Array]


class Batch(NamedTuple):
    """Operands, of which those that are ``mapped`` have one row a problem."""

    operands: Arrays
    mapped: tuple[bool, ...]
    size: int

    def scan(self, step: Callable[[Any, Arrays], tuple[Any, Any]], carry: Any) -> tuple[Any, Any]:
        """`lax.scan` over the problems' operands."""

        def body(carry: Any, rows: list[jax.Array | None]) -> tuple[Any, Any]:
            pairs = zip(rows, self.operands, strict=True)
            return step(carry, [whole if row is None else row for row, whole in pairs])

        pairs = zip(self.operands, self.mapped, strict=True)
        xs = [x if mapped else None for x, mapped in pairs]
        if any(self.mapped):
            return jax.lax.scan(body, carry, xs)
        return body(carry, xs)


class Program(Protocol):
    """One computation in two forms. It must be hashable."""

    def result_types(self, operands: Arrays) -> Sequence[Any]:
        """For one problem, as `jax.typeof` gives them."""

    def portable(self, operands: Arrays, accelerated: bool, size: int) -> Arrays:
        """One problem of a batch of ``size``."""

    def on_one_cpu(self, batch: Batch) -> Arrays:
        """All problems. Each result is reshaped afterwards."""


def deferred(program: Program, operands: Arrays) -> Arrays:
    if _primitive is None:
        return program.portable(operands, False, 1)
    x64 = has_float64()
    return _primitive.bind(*operands, job=_Job(program, tuple(program.result_types(operands)), x64))


def type_like(array: jax.Array, shape: tuple[int, ...]) -> Any:
    """The type of an array of another shape, on the same devices."""
    like = jax.typeof(array)
    return reshaped(like, shape, like.sharding, [])


def reshaped(like: Any, shape: tuple[int, ...], sharding: Any, leading: list) -> Any:
    spec = jax.P(*leading, *[None] * (len(shape) - len(leading)))
    return like.update(shape=shape, weak_type=False, sharding=sharding.update(spec=spec))


@dataclass(frozen=True)
class _Job:
    program: Program
    results: tuple[Any, ...]
    x64: bool  # Lowering may come after the float64 scope in which the call was traced.
    batched: tuple[tuple[bool, ...], ...] = ()  # For each vmap, outermost first: which operands.

    def batch_axes(self, operands: Any) -> list[tuple[Any, int]]:
        """For each vmap, an operand that it maps and the axis where."""
        owners = [flags.index(True) for flags in self.batched]
        return [
            (operands[k], sum(flags[k] for flags in self.batched[:level]))
            for level, k in enumerate(owners)
        ]

    def batch_shape(self, operands: Any) -> tuple[int, ...]:
        return tuple(operand.shape[axis] for operand, axis in self.batch_axes(operands))

    def vmapped(self, function: Callable[..., Any]) -> Callable[..., Any]:
        for flags in reversed(self.batched):
            function = jax.vmap(function, [0 if flag else None for flag in flags])
        return function


def _side_by_side(job: _Job, accelerated: bool, *operands: jax.Array) -> Arrays:
    size = prod(job.batch_shape(operands))
    return job.vmapped(lambda *values: job.program.portable(values, accelerated, size))(*operands)


def _in_turn(job: _Job, *operands: jax.Array) -> Arrays:
    shape = job.batch_shape(operands)
    if prod(shape) == 0:
        return [jnp.zeros((*shape, *like.shape), like.dtype) for like in job.results]
    mapped = tuple(any(flags[k] for flags in job.batched) for k in range(len(operands)))
    spread = job.vmapped(lambda *values: values)(*operands)
    flat = [
        whole.reshape(prod(shape), *whole.shape[len(shape) :]) if is_mapped else x
        for x, whole, is_mapped in zip(operands, spread, mapped, strict=True)
    ]
    results = job.program.on_one_cpu(Batch(flat, mapped, prod(shape)))
    return [x.reshape(shape + like.shape) for x, like in zip(results, job.results, strict=True)]


def is_local(context: Any) -> bool:
    """Whether one device holds the whole batch. A loop over a sharded batch would gather it."""
    try:
        sharding = context.avals_out[0].sharding
        if sharding.mesh.are_all_axes_manual:
            return True
        return context.module_context.axis_context.num_devices == 1 and not any(sharding.spec)
    except AttributeError:
        return False


def _result_types(*operands: Any, job: _Job) -> list[Any]:
    if not job.batched:
        return list(job.results)
    axes, shape = job.batch_axes(operands), job.batch_shape(operands)
    leading = [operand.sharding.spec[axis] for operand, axis in axes]
    return [reshaped(x, shape + x.shape, axes[0][0].sharding, leading) for x in job.results]


def _define() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import batching
    from jax.interpreters.mlir import lower_fun, register_lowering

    primitive = Primitive("dptraj_deferred")
    primitive.multiple_results = True
    compiled = jax.jit(primitive.bind, static_argnames="job")

    def run(*operands: jax.Array, job: _Job) -> Arrays:
        with jax.disable_jit(False), jax.enable_x64(job.x64):
            return compiled(*operands, job=job)

    def batch(_: Any, operands: Any, axes: Any, *, job: _Job) -> tuple[Arrays, list[int | None]]:
        flags = tuple(axis is not None for axis in axes)
        if any(flags):
            job = replace(job, batched=(flags, *job.batched))
        pairs = zip(operands, axes, strict=True)
        moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        return primitive.bind(*moved, job=job), [0 if any(flags) else None] * len(job.results)

    def lower(context: Any, *values: Any, job: _Job, cpu: bool) -> Any:
        if cpu and (not job.batched or is_local(context)):
            function = partial(_in_turn, job)
        else:
            function = partial(_side_by_side, job, not cpu)
        with jax.enable_x64(job.x64 or cpu):  # A CPU's float64 is there for a program to use.
            return lower_fun(function, multiple_results=True)(context, *values)

    primitive.def_impl(run)
    primitive.def_abstract_eval(_result_types)
    batching.fancy_primitive_batchers[primitive] = batch
    register_lowering(primitive, partial(lower, cpu=True), platform="cpu")
    register_lowering(primitive, partial(lower, cpu=False))
    return primitive


try:
    _primitive = _define()
except (ImportError, AttributeError, TypeError):
    _primitive = None
