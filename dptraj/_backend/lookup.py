"""Compute weighted sums of the rows that an index picks from a table, and the transpose.

    lookup(table, index, weights)[n] = sum_k weights[n, k] * table[index[n], k]

By default, XLA:CPU stores the gathered rows in memory as soon as anything else uses the result, and
again to scatter their cotangents. So on one CPU the lookup is not fused with its consumers, and its
transpose is one loop over the samples. The weights of each sample are functions of a scalar, x.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._backend.codegen import pick, pick_clamped
from dptraj._backend.kernel import hinted, unfused
from dptraj._backend.loops import INDEX
from dptraj._backend.primitive import define, is_local, reshaped
from dptraj._backend.tracing import has_no_mesh

_MIN_LOOP_SAMPLES = 256  # With fewer samples than this, a loop only costs compile time.


class Basis(Protocol):
    """A basis is a set of K functions of x, which give the weights. It must be hashable."""

    def combine(self, rows: jax.Array, x: jax.Array) -> jax.Array:
        """Return the weighted sums (..., D) of rows (..., K, D) at x (...)."""

    def weights(self, which: np.ndarray, x: jax.Array) -> jax.Array:
        """Return the values at a scalar x of the basis functions with indices ``which``."""

    def simplified(self, table: jax.Array) -> tuple[jax.Array, "Basis"]:
        """Return a table and a basis that give the same sums, with less work for each sample."""

    def slope(self) -> "Basis":
        """Return the basis of the derivatives with respect to x."""


def lookup(table: jax.Array, index: jax.Array, x: jax.Array, basis: Basis) -> jax.Array:
    """Return the sum of the K rows of ``table[index]``, weighted by the basis at ``x``.

    The table is (M, K, D), ``index`` has the shape of ``x``, and the result is (*x.shape, D).
    Indices out of range are clamped.
    """
    # The rules here ignore sharding.
    if _primitive is None or not all(map(has_no_mesh, (table, index, x))):
        return _gather_and_combine(table, index, x, basis)
    return _primitive.bind(table, index, x, job=_Job(basis, table.shape))


def _gather_and_combine(
    table: jax.Array, index: jax.Array, x: jax.Array, basis: Basis
) -> jax.Array:
    return basis.combine(pick_clamped(table, index), x)


@dataclass(frozen=True)
class _Job:
    """A job holds the static parameters of the lookup primitive.

    The primitive's first operand is a table, or if ``transposed`` the cotangent of a lookup.
    """

    basis: Basis
    shape: tuple[int, ...]  # This is the shape of one table.
    transposed: bool = False
    depth: int = 0  # All operands have this many leading batch axes.

    def result_shape(self, samples: tuple[int, ...]) -> tuple[int, ...]:
        return samples[: self.depth] + self.shape if self.transposed else samples + self.shape[2:]

    def portable(self, first: jax.Array, index: jax.Array, x: jax.Array) -> jax.Array:
        def one(first: jax.Array, index: jax.Array, x: jax.Array) -> jax.Array:
            forward = partial(_gather_and_combine, index=index, x=x, basis=self.basis)
            if not self.transposed:
                return forward(first)
            return jax.vjp(forward, jnp.zeros(self.shape, x.dtype))[1](first)[0]

        for _ in range(self.depth):
            one = jax.vmap(one)
        return one(first, index, x)

    def on_one_cpu(self, first: jax.Array, index: jax.Array, x: jax.Array) -> jax.Array:
        (count, size, width), tables = self.shape, prod(x.shape[: self.depth])
        starts = count * jnp.arange(tables, dtype=INDEX)[:, None]
        rows = jnp.clip(index, 0, count - 1).astype(INDEX).reshape(tables, -1) + starts
        if not self.transposed:
            table, basis = first.reshape(-1, size, width), self.basis
            if x.size >= 4 * len(table):
                table, basis = basis.simplified(table)

            def gather(table: jax.Array, rows: jax.Array, x: jax.Array) -> jax.Array:
                return basis.combine(pick(table, rows), x)

            scalar_rows = size * width == 1  # Then there are no gathered rows to store.
            return (gather if scalar_rows else unfused(gather))(table, rows.reshape(x.shape), x)

        def add(table: jax.Array, sample: tuple) -> tuple[jax.Array, None]:
            value, row, x = sample
            terms = self.basis.weights(np.repeat(np.arange(size), width), x) * jnp.tile(value, size)
            terms += lax.dynamic_slice(table, [row * len(terms)], terms.shape)
            return lax.dynamic_update_slice(table, terms, [row * len(terms)]), None

        def scatter(*samples: jax.Array) -> jax.Array:
            return lax.scan(add, jnp.zeros(tables * count * size * width, x.dtype), samples)[0]

        found = hinted(scatter)(first.reshape(-1, width), rows.ravel(), x.ravel())
        return found.reshape(self.result_shape(x.shape))


def _result_type(first: Any, index: Any, x: Any, *, job: _Job) -> Any:
    return reshaped(x, job.result_shape(x.shape), x.sharding, [])


def _jvp_first(
    tangent: jax.Array, _: jax.Array, index: jax.Array, x: jax.Array, *, job: _Job
) -> jax.Array:
    return _primitive.bind(tangent, index, x, job=job)


def _jvp_x(
    tangent: jax.Array, first: jax.Array, index: jax.Array, x: jax.Array, *, job: _Job
) -> jax.Array:
    job = replace(job, basis=job.basis.slope())
    if job.transposed:
        return _primitive.bind(first * tangent[..., None], index, x, job=job)
    return scaled(_primitive.bind(first, index, x, job=job), tangent)


def scaled(values: jax.Array, tangent: jax.Array) -> jax.Array:
    """Return values (..., D) times a tangent (...), in a form whose transpose XLA fuses."""
    # A broadcast transposes to a reduction, which the newest XLA does not fuse.
    if values.shape[-1] <= 4 and jax.__version_info__ >= (0, 11):
        return values * jnp.stack([tangent] * values.shape[-1], -1)
    return values * tangent[..., None]


def _transpose(cotangent: Any, _: Any, index: jax.Array, x: jax.Array, *, job: _Job) -> list:
    from jax.interpreters.ad import Zero

    if isinstance(cotangent, Zero):
        return [None] * 3
    job = replace(job, transposed=not job.transposed)
    return [_primitive.bind(cotangent, index, x, job=job), None, None]


def _batch(data: Any, operands: Any, axes: Any, *, job: _Job) -> tuple[jax.Array, int | None]:
    def moved(array: jax.Array, axis: int | None, place: int) -> jax.Array:
        if axis is None:
            array, axis = jnp.broadcast_to(array, (data.size, *array.shape)), 0
        return jnp.moveaxis(array, axis, place)

    if all(axis is None for axis in axes):
        return _primitive.bind(*operands, job=job), None
    if axes[0] is None and not job.transposed:  # With one table, a batch is just more samples.
        samples = (moved(*pair, job.depth) for pair in zip(operands[1:], axes[1:], strict=True))
        return _primitive.bind(operands[0], *samples, job=job), job.depth
    batch_first = (moved(*pair, 0) for pair in zip(operands, axes, strict=True))
    return _primitive.bind(*batch_first, job=replace(job, depth=job.depth + 1)), 0


def _choose(context: Any, job: _Job, platform: str | None) -> tuple[Callable[..., Any], bool]:
    x = context.avals_in[2]
    many = isinstance(x.size, int) and x.size >= _MIN_LOOP_SAMPLES
    loop = many and prod(x.shape[: job.depth] + job.shape) <= np.iinfo(INDEX).max
    function = job.on_one_cpu if loop and platform == "cpu" and is_local(context) else job.portable
    return function, x.dtype.itemsize == 8


def _add_derivatives(primitive: Any) -> None:
    from jax.interpreters import ad

    ad.defjvp(primitive, _jvp_first, None, _jvp_x)
    ad.primitive_transposes[primitive] = _transpose


_primitive = define("dptraj_lookup", _result_type, _batch, _choose, _add_derivatives)
