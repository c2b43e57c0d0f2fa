"""Choose a schedule from the size of the problem, its batch, and the platform.

The choice waits until the program is lowered, since only then are the platform and the number of
devices known, and since tracing the schedules that are not used would double the compile time.
That is the whole purpose of the primitive here; derivatives are in `implicit`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from dptraj._sweep import cholesky, givens, schedules
from dptraj._sweep.chain import Chain, Method
from dptraj._sweep.entries import INDEX
from dptraj._sweep.kernel import one_kernel
from dptraj._sweep.thomas import Space

METHODS: dict[str, Method] = {"cholesky": cholesky, "sqrt": givens}

# From this length, a second core is worth waking to prepare the outputs' memory.
SHARED_FAULT_LINKS = 2**15
# An accelerator sweeps segments side by side, unless the chain is short or the batch is wide.
SEGMENT_LINKS, WIDE_BATCH = 32, 1024


@dataclass(frozen=True)
class Job:
    structure: Any  # Of the chain, as a pytree.
    method: str
    shape: tuple[int, int]  # Of one problem's outputs.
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

    def mapped(self, function: Callable[..., Any]) -> Callable[..., Any]:
        for flags in reversed(self.batched):
            function = jax.vmap(function, [0 if flag else None for flag in flags])
        return function


def run(chain: Chain, method: str, width: int, delicate: jax.Array | bool = False) -> jax.Array:
    """The (count, width) outputs of a chain. Not differentiable.

    ``method`` is a key of METHODS, or "auto": sqrt if ``delicate``, else either.
    """
    leaves, structure = jax.tree.flatten(chain)
    job = Job(structure, method, (chain.count, width))
    return _sweep_p.bind(jnp.asarray(delicate), *leaves, job=job)


def _side_by_side(job: Job, partition: bool, *operands: jax.Array) -> jax.Array:
    """The batch as an array axis: right for accelerators, and JAX can shard it on any platform.

    "auto" means sqrt here. Choosing would make the devices that share a batch talk to each other.
    """
    method = METHODS.get(job.method, givens)
    partition &= prod(job.batch_shape(operands)) < WIDE_BATCH

    def one(_: jax.Array, *leaves: jax.Array) -> jax.Array:
        chain = job.structure.unflatten(leaves)
        if not partition:
            return schedules.sequential(chain, method)
        # At most three levels, since each one is compiled.
        length = max(SEGMENT_LINKS, ceil(chain.count ** (1 / 3)))
        return schedules.partitioned(chain, method, length)

    return job.mapped(one)(*operands)


def _on_one_cpu(job: Job, *operands: jax.Array) -> jax.Array:
    """Scalar code in single kernels, one problem after another."""
    batch = job.batch_shape(operands)
    size, (count, width) = prod(batch), job.shape
    delicate, *leaves = (
        x.reshape(size, *x.shape[len(batch) :]) if batch else x
        for x in job.mapped(lambda *values: values)(*operands)
    )
    chain = job.structure.unflatten(leaves)

    def solve(method: Method, chain: Any) -> jax.Array:
        one = partial(schedules.sequential, method=method)

        def blank() -> jax.Array:
            return jnp.zeros_like(leaves[0], shape=size * count * width)

        def in_place(chain: Any, buffer: jax.Array) -> jax.Array:
            if not batch:
                return one(chain, space=Space(buffer, INDEX(0), width))

            def step(state: Any, problem: Chain) -> tuple[Any, None]:
                first, buffer = state
                return (first + count, one(problem, space=Space(buffer, first, width))), None

            return jax.lax.scan(step, (INDEX(0), buffer), chain)[0][1]

        if chain.closed or size * count * width > np.iinfo(INDEX).max:
            outputs = one_kernel(partial(jax.lax.map, one) if batch else one)(chain)
        elif size * count < SHARED_FAULT_LINKS:
            outputs = one_kernel(lambda chain: in_place(chain, blank()))(chain)
        else:  # Made outside the kernel, so that every core takes a share of the page faults.
            outputs = one_kernel(in_place, buffers=1)(chain, blank())
        return outputs.reshape(*batch, count, width)

    if size == 0:
        return jnp.zeros((*batch, count, width), leaves[0].dtype)
    if job.method != "auto":
        return solve(METHODS[job.method], chain)
    return jax.lax.cond(delicate.any(), partial(solve, givens), partial(solve, cholesky), chain)


def _is_local(context: Any) -> bool:
    """Whether one device holds the whole batch. A loop over a sharded batch would gather it."""
    sharding = context.avals_out[0].sharding
    devices = getattr(context.module_context.axis_context, "num_devices", None)
    return sharding.mesh.are_all_axes_manual or (devices == 1 and not any(sharding.spec))


def _lower(context: Any, *values: Any, job: Job, cpu: bool) -> Any:
    if cpu and (not job.batched or _is_local(context)):
        function = partial(_on_one_cpu, job)
    else:
        function = partial(_side_by_side, job, not cpu)
    # Lowering may come after the float64 scope in which the sweep was traced has ended.
    with jax.enable_x64(context.avals_out[0].dtype == jnp.float64):
        return mlir.lower_fun(function, multiple_results=False)(context, *values)


def _result_type(*operands: Any, job: Job) -> Any:
    spec = [operand.sharding.spec[axis] for operand, axis in job.batch_axes(operands)]
    like = operands[1]
    return like.update(
        shape=(*job.batch_shape(operands), *job.shape),
        weak_type=False,
        sharding=like.sharding.update(spec=jax.P(*spec, None, None)),
    )


def _batch(_: Any, operands: Any, axes: Any, *, job: Job) -> tuple[jax.Array, int | None]:
    flags = tuple(axis is not None for axis in axes)
    if not any(flags):
        return _sweep_p.bind(*operands, job=job), None
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    return _sweep_p.bind(*moved, job=replace(job, batched=(flags, *job.batched))), 0


@partial(jax.jit, static_argnames="job")
def _bind(*operands: jax.Array, job: Job) -> jax.Array:
    return _sweep_p.bind(*operands, job=job)


def _eagerly(*operands: jax.Array, job: Job) -> jax.Array:
    with jax.disable_jit(False):
        return _bind(*operands, job=job)


_sweep_p = Primitive("block_sweep")
_sweep_p.def_impl(_eagerly)
_sweep_p.def_abstract_eval(_result_type)
batching.fancy_primitive_batchers[_sweep_p] = _batch
mlir.register_lowering(_sweep_p, partial(_lower, cpu=True), platform="cpu")
mlir.register_lowering(_sweep_p, partial(_lower, cpu=False))
