"""Block elimination for a symmetric matrix that is a sum of explicit, overlapping blocks.

Each block of the chain is square. Its last ``shared`` unknowns are the first ones of the next
block, so the sum is block tridiagonal. The last block's shared unknowns are zero, or, if the
chain is ``cyclic``, are the first block's first ones. Vectors use the same redundant layout, one
row a block: right-hand sides add where they overlap, and solutions repeat there.

Only the first ``count`` blocks take part, so one compiled sweep serves chains of many lengths.
These blocks are too large to unroll, and their factors serve several right-hand sides. So they have
steps of their own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from dptraj._backend.codegen import stored, whole_vectors
from dptraj._backend.kernel import one_kernel
from dptraj._backend.loops import INDEX, put, take, update_rows

# A pivot below this share of its diagonal entry is rounding noise.
_LEAST_PIVOT = 1e-15
_BACK = 2  # A failure is blamed on its own block, and on so many before it.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Factors:
    """An LDL' factorisation.

    Attributes:
        fronts: for each block, the columns of the inverse of L that belong to the unknowns
            eliminated there, with the pivots on the diagonal.
        seam: the same for the unknowns that close a cyclic chain.
        failed: the blocks at which the matrix proved not to be positive definite.
    """

    fronts: jax.Array
    seam: jax.Array | None
    failed: jax.Array
    count: jax.Array
    shared: int = field(metadata={"static": True})


def _eliminate(front: jax.Array, own: int) -> jax.Array:
    """Eliminate the first ``own`` unknowns in place, leaving the Schur complement of the rest."""
    size = len(front)
    front = whole_vectors(front)
    columns = jnp.arange(front.shape[1], dtype=jnp.int32)

    def pivot(k: jax.Array, front: jax.Array) -> jax.Array:
        row, here = take(front, k), columns == k
        multipliers, row, kept = stored(
            row / take(row, k), jnp.where(here, 1, row), 1.0 - here.astype(row.dtype)
        )
        return update_rows(
            lambda x, multiplier: x * kept - multiplier * row, front, multipliers, k + 1
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(own), pivot, front)[:, :size]


def _diagonal(matrices: jax.Array) -> jax.Array:
    size = matrices.shape[-1]
    flat = matrices[..., :size, :].reshape(*matrices.shape[:-2], -1)
    return flat[..., :: size + 1]


def _open_ring(values: jax.Array, first: jax.Array, shared: int, axis: int) -> jax.Array:
    """Give every block the seam's unknowns as extra ones, and move the ``first`` block's there."""
    head, rest = jnp.split(values, [shared], axis)
    return jnp.concatenate([jnp.where(first, 0, head), rest, jnp.where(first, head, 0)], axis)


def _spread(carry: jax.Array, shared: int, size: int, axis: int) -> jax.Array:
    """Place what the last block left, along one axis of the next front."""
    head, seam = jnp.split(carry, [shared], axis)
    shape = list(carry.shape)
    shape[axis] = size - shape[axis]
    return jnp.concatenate([head, jnp.zeros(shape, carry.dtype), seam], axis)


def factor(
    block_of: Callable[[Any, jax.Array], jax.Array],
    raised: Callable[[jax.Array], jax.Array] | None,
    parts: Any,
    damping: jax.Array,
    shared: int,
    count: jax.Array,
    cyclic: bool,
) -> tuple[Factors, jax.Array]:
    """Factor a chain whose blocks are each made from one row of ``parts`` and of ``damping``.

    Where one fails, the damping there is ``raised`` for as long as that changes it, and the sweep
    goes back only to the first block that has changed. So the time stays linear however many fail.
    Past a block that still fails, it goes on as if that block's own unknowns were held fixed. The
    factors then solve nothing.
    """
    kept, length = shared * (1 + cyclic), len(damping)
    like = jax.eval_shape(lambda *x: block_of(*jax.tree.map(lambda y: y[0], x)), parts, damping)
    own, size = len(like) - shared, len(like) + shared * cyclic

    def sound(before: jax.Array, after: jax.Array) -> jax.Array:
        return jnp.all(_diagonal(after) > _LEAST_PIVOT * abs(_diagonal(before)))

    def step(parts: Any, state: tuple) -> tuple:
        row, carries, fronts, sounds, damping = state
        near = lax.dynamic_slice_in_dim(damping, row, _BACK + 1, allow_negative_indices=False)
        block = block_of(jax.tree.map(partial(take, index=row), parts), near[-1])
        for axis in range(2 * cyclic):
            block = _open_ring(block, row == 0, shared, axis)
        (front,) = stored(
            block + _spread(_spread(take(carries, row), shared, size, 0), shared, size, 1)
        )
        done = _eliminate(front, own)
        good, following = sound(front[:, :own], done[:, :own]), row + 1
        carries = put(carries, following, jnp.where(good, done[own:, own:], front[own:, own:]))
        if raised is not None:
            again = ~good & (raised(near)[-1] > near[-1])
            near = jnp.where(again, raised(near), near)
            damping = lax.dynamic_update_slice_in_dim(damping, near, row, 0)
            following = jnp.where(again, row - jnp.minimum(row, _BACK), following)
        return following, carries, put(fronts, row, done[:, :own]), put(sounds, row, good), damping

    @one_kernel
    def sweep(parts: Any, damping: jax.Array, count: jax.Array) -> tuple:
        initial = jnp.diag((jnp.arange(kept) < shared * cyclic).astype(damping.dtype))
        carries = jnp.broadcast_to(initial[None], (length + 1, kept, kept))
        fronts, sounds = jnp.zeros((length, size, own), damping.dtype), jnp.ones(length, bool)
        state = (jnp.zeros((), INDEX), carries, fronts, sounds, jnp.pad(damping, (_BACK, 0)))
        row, carries, fronts, sounds, damping = lax.while_loop(
            lambda state: state[0] < count.astype(INDEX), partial(step, parts), state
        )
        return take(carries, row), fronts, ~sounds, damping[_BACK:]

    left, fronts, failed, damping = sweep(parts, damping, count)
    seam = None
    if cyclic:
        closed = left.reshape(2, shared, 2, shared).sum((0, 2))
        seam = _eliminate(closed, shared)
        failed |= (
            ~sound(closed, seam) & ~failed.any() & (jnp.arange(length, dtype=count.dtype) < count)
        )
    return Factors(fronts, seam, failed, count, shared), damping


def _lower(front: jax.Array) -> jax.Array:
    rows, columns = (lax.broadcasted_iota(jnp.int32, front.shape, axis) for axis in (0, 1))
    return jnp.where(rows > columns, front, (rows == columns).astype(front.dtype))


def substitute(factors: Factors, right: jax.Array) -> jax.Array:
    """Solve for a right-hand side of shape (blocks, size). Unused blocks get zeros."""
    shared, (length, size, own) = factors.shared, factors.fronts.shape

    @one_kernel
    def sweeps(
        fronts: jax.Array, seam: jax.Array | None, right: jax.Array, count: jax.Array
    ) -> jax.Array:
        def forward(row: jax.Array, state: tuple) -> tuple:
            front, vector = take(fronts, row), take(right, row) + _spread(state[0], shared, size, 0)
            reduced = (_lower(front) * vector[None, :own]).sum(1)
            return reduced[own:] + vector[own:], put(state[1], row, reduced[:own] / _diagonal(front))

        def backward(done: jax.Array, state: tuple) -> tuple:
            (known, solution), row = state, count - 1 - done
            vector = jnp.concatenate([take(reduced, row), known])
            found = (_lower(take(fronts, row)) * vector[:, None]).sum(0)
            solution = put(solution, row, jnp.concatenate([found, known[:shared]]))
            return jnp.concatenate([found[:shared], known[shared:]]), solution

        count, last = count.astype(INDEX), jnp.zeros(size - own, right.dtype)
        left, reduced = lax.fori_loop(0 * count, count, forward, (last, 0 * right[:, :own]))
        if seam is not None:
            closed = (_lower(seam) * (left[:shared] + left[shared:])[None]).sum(1) / _diagonal(seam)
            last = jnp.tile((_lower(seam) * closed[:, None]).sum(0), 2)
        blank = jnp.zeros_like(right[:, : own + shared])
        solution = lax.fori_loop(0 * count, count, backward, (last, blank))[1]
        if seam is not None:
            row = lax.broadcasted_iota(count.dtype, solution.shape, 0)
            solution += jnp.where(row == 0, jnp.pad(last[:shared], (0, own))[None], 0)
        return solution

    if factors.seam is not None:
        right = _open_ring(right, jnp.arange(length)[:, None] == 0, shared, 1)
    return sweeps(factors.fronts, factors.seam, right, factors.count)
