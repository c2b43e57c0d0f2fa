"""Define a JAX primitive whose implementation is chosen when the program is lowered.

Only then are the platform, the devices and the whole batch known. One CPU is fastest if it loops
over the batch, and an accelerator if it takes the batch at once. Tracing each way beforehand would
multiply the compile time. The call has no derivatives.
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
# Whose code each platform gets. None stands for any other platform, which may lack float64.
PLATFORMS = {"cpu": "cpu", "gpu": "gpu", None: None}


class Batch(NamedTuple):
    """A batch holds the operands of ``size`` problems.

    An operand that is ``mapped`` has a row for each problem. The others are common to all.
    """

    operands: Arrays
    mapped: tuple[bool, ...]
    size: int

    def scan(self, step: Callable[[Any, Arrays], tuple[Any, Any]], carry: Any) -> tuple[Any, Any]:
        """Scan ``step(carry, operands)`` over the problems; return the last carry and the outputs.

        If no operand is mapped, the step runs once and its outputs have no batch axis.
        """

        def body(carry: Any, rows: list[jax.Array | None]) -> tuple[Any, Any]:
            pairs = zip(rows, self.operands, strict=True)
            return step(carry, [whole if row is None else row for row, whole in pairs])

        pairs = zip(self.operands, self.mapped, strict=True)
        xs = [x if mapped else None for x, mapped in pairs]
        if any(self.mapped):
            return jax.lax.scan(body, carry, xs)
        return body(carry, xs)


class Program(Protocol):
    """A hashable computation with a portable form, and one for a single CPU.

    It may also have a method ``on_one_accelerator``, which is like `on_one_cpu`.
    """

    @property
    def float64(self) -> bool:
        """Return whether to lower it with float64 on, where the device has that type."""

    def result_types(self, operands: Arrays) -> Sequence[Any]:
        """Return the types of one problem's results, as `jax.typeof` gives them."""

    def portable(self, operands: Arrays) -> Arrays:
        """Return the results of one problem, in a form fit for `jax.vmap`."""

    def on_one_cpu(self, batch: Batch) -> Arrays:
        """Return the results of the whole batch. The caller restores their shapes."""


def deferred(program: Program, operands: Arrays) -> Arrays:
    """Return a program's results on these operands, choosing its form only at lowering."""
    if _primitive is None:
        return program.portable(operands)
    x64 = has_float64()
    return _primitive.bind(*operands, job=_Job(program, tuple(program.result_types(operands)), x64))


def as_operands(leaves: Sequence[Any]) -> list[jax.Array]:
    """Return values as arrays with the types that they will have when `deferred` is lowered.

    Under `jax.shard_map`, if one operand varies over an axis, all then do.
    """
    operands = list(map(jnp.asarray, leaves))
    if jax.sharding.get_abstract_mesh().manual_axes:
        return jax.lax.optimization_barrier(operands)
    return operands


def type_like(array: jax.Array, shape: tuple[int, ...]) -> Any:
    """Return the type of an array like this one, on the same devices, but of another shape."""
    like = jax.typeof(array)
    return reshaped(like, shape, like.sharding, [])


def reshaped(like: Any, shape: tuple[int, ...], sharding: Any, leading: list) -> Any:
    """Return the abstract value ``like`` with a new shape, on the mesh of ``sharding``.

    ``leading`` gives the partition specs of the first axes. The other axes are not sharded.
    """
    spec = jax.P(*leading, *[None] * (len(shape) - len(leading)))
    return like.update(shape=shape, weak_type=False, sharding=sharding.update(spec=spec))


@dataclass(frozen=True)
class _Job:
    """A job holds the primitive's static parameters: a program, and the vmaps around its call."""

    program: Program
    results: tuple[Any, ...]
    x64: bool  # Lowering may come after the float64 scope in which the call was traced.
    # For each vmap, outermost first, this flags the operands that it maps.
    batched: tuple[tuple[bool, ...], ...] = ()

    def batch_axes(self, operands: Any) -> list[tuple[Any, int]]:
        """Return, for each vmap, one operand that it maps and the mapped axis of that operand."""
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


def _flattened(job: _Job, run: Callable[[Batch], Arrays], *operands: jax.Array) -> Arrays:
    """Call ``run`` on one `Batch` that merges the axes of all the vmaps."""
    shape = job.batch_shape(operands)
    if prod(shape) == 0:
        return [jnp.zeros((*shape, *like.shape), like.dtype) for like in job.results]
    mapped = tuple(any(flags[k] for flags in job.batched) for k in range(len(operands)))
    broadcast = job.vmapped(lambda *values: values)(*operands)
    flat = [
        whole.reshape(prod(shape), *whole.shape[len(shape) :]) if is_mapped else x
        for x, whole, is_mapped in zip(operands, broadcast, mapped, strict=True)
    ]
    results = run(Batch(flat, mapped, prod(shape)))
    pairs = zip(results, job.results, strict=True)
    return [jnp.reshape(x, shape + like.shape) for x, like in pairs]


def is_local(context: Any) -> bool:
    """Return whether one device holds the whole batch, given a lowering context.

    A loop over a sharded batch would gather it.
    """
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


def _batch(_: Any, operands: Any, axes: Any, *, job: _Job) -> tuple[Arrays, list[int | None]]:
    flags = tuple(axis is not None for axis in axes)
    if any(flags):
        job = replace(job, batched=(flags, *job.batched))
    pairs = zip(operands, axes, strict=True)
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    return _primitive.bind(*moved, job=job), [0 if any(flags) else None] * len(job.results)


def _choose(context: Any, job: _Job, platform: str | None) -> tuple[Callable[..., Any], bool]:
    program, x64 = job.program, job.x64 or (job.program.float64 and platform is not None)
    run = program.on_one_cpu if platform == "cpu" else getattr(program, "on_one_accelerator", None)
    function = job.vmapped(lambda *operands: program.portable(operands))
    if run and (not job.batched or is_local(context)):
        function = partial(_flattened, job, run)
    # On a mesh with explicit axes, `jax.vmap` cannot batch a concatenation that holds a constant.
    if (shardings := [x.sharding for x in context.avals_out])[0].mesh.explicit_axes:
        function = jax.sharding.auto_axes(function, out_sharding=shardings)
    return function, x64


def _with_dimensions_as(context: Any, bits: int) -> Any:
    """Return a lowering context whose symbolic sizes are integers of ``bits`` bits.

    `jax.export` passes them at the width that JAX's float64 setting implies.
    """
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import stablehlo

    kind = ir.RankedTensorType.get((), ir.IntegerType.get_signless(bits))
    sizes = tuple(stablehlo.convert(kind, size) for size in context.dim_var_values)
    return context.replace(dim_var_values=sizes)


def define(
    name: str,
    result_types: Callable[..., Any],
    batch: Callable[..., Any],
    choose: Callable[[Any, Any, str | None], tuple[Callable[..., Any], bool]],
    complete: Callable[[Any], None],
) -> Any:
    """Create a JAX primitive whose only parameter is ``job``.

    Args:
        name: the primitive's name.
        result_types: its abstract evaluation rule.
        batch: its batching rule.
        choose: takes the lowering context, the job and one of `PLATFORMS`. It returns the function
            to lower, and whether to lower it with float64 on.
        complete: takes the primitive, and registers whatever else it needs.

    Returns:
        The primitive, or None if JAX has changed how to make one.
    """

    def run(*operands: jax.Array, job: Any) -> Any:
        wide = has_float64() or any(x.dtype.itemsize == 8 for x in operands)
        with jax.disable_jit(False), jax.enable_x64(wide):
            return compiled(*operands, job=job)

    def lower(context: Any, *values: Any, job: Any, platform: str | None) -> Any:
        function, x64 = choose(context, job, PLATFORMS[platform])
        if x64 != has_float64() and getattr(context, "dim_var_values", None):
            context = _with_dimensions_as(context, 64 if x64 else 32)
        with jax.enable_x64(x64):
            return lower_fun(function, primitive.multiple_results)(context, *values)

    try:
        from jax.extend.core import Primitive
        from jax.interpreters.batching import fancy_primitive_batchers
        from jax.interpreters.mlir import lower_fun, register_lowering

        primitive = Primitive(name)
        compiled = jax.jit(primitive.bind, static_argnames="job")
        primitive.def_impl(run)
        primitive.def_abstract_eval(result_types)
        fancy_primitive_batchers[primitive] = batch
        for platform in PLATFORMS:
            register_lowering(primitive, partial(lower, platform=platform), platform=platform)
        complete(primitive)
    except (ImportError, AttributeError, TypeError):
        return None
    return primitive


_primitive = define(
    "dptraj_deferred",
    _result_types,
    _batch,
    _choose,
    lambda p: setattr(p, "multiple_results", True),
)
