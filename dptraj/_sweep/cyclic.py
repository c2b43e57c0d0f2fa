"""The Thomas algorithm for a closed curve: find knot 0, then solve the curve cut open there."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._backend.loops import INDEX, Index
from dptraj._sweep import thomas
from dptraj._sweep.system import Problem


def solve(problem: Problem, unroll: int = 1) -> jax.Array:
    """Solve a closed curve, and return what each piece emits, as a table (M, _, L)."""
    return thomas.solve(cast(Problem, _Opened(problem, _first_knot(problem, unroll))), unroll)


def _first_knot(problem: Problem, unroll: int) -> jax.Array:
    """Return x_0 (n, D, L), by eliminating every other knot while x_0 stays an unknown."""
    system, n = problem.system, problem.system.order - 1

    def with_gap(equations: tuple, at: int) -> list[jax.Array]:
        """Insert into A and b a knot that they do not involve."""
        A, b = equations
        before, after = ((0, len(A) + n - at), (0, 0)), ((at + n, 0), (0, 0))

        def widened(x: jax.Array) -> jax.Array:
            return jnp.pad(x[:at], (*before, (0, 0))) + jnp.pad(x[at:], (*after, (0, 0)))

        return [widened(widened(A).swapaxes(0, 1)), widened(b)]

    def eliminate(carry: tuple, _: None) -> tuple[tuple, None]:
        i, before = carry  # Its unknowns are [x_i, x_0], and those of the sum [x_i, x_(i+1), x_0].
        A, b = map(jnp.add, with_gap(thomas.blocks(problem, i), 2 * n), with_gap(before, n))
        after = thomas.pivot(problem, i, A, b)[:2]
        if system.count is not None:
            after = jax.tree.map(partial(jnp.where, (i < system.count)[None, None]), after, before)
        return (i + 1, after), None

    H, b = thomas.blocks(problem, INDEX(0))
    carry = INDEX(1), (jnp.roll(H, n, (0, 1)), jnp.roll(b, n, 0))
    (_, (A, b)), _ = lax.scan(eliminate, carry, length=len(system.durations) - 1, unroll=unroll)
    A, b = A[:n] + A[n:], b[:n] + b[n:]  # The last knot is the first.
    pivot_rows = thomas.pivot(problem, INDEX(0), A[:, :n] + A[:, n:], b)[2]
    return jnp.stack(thomas.back_substitute(pivot_rows, []))


class _Opened:
    """A closed problem as an open one, with both ends pinned to ``ends`` (n, D, L)."""

    def __init__(self, problem: Problem, ends: jax.Array) -> None:
        self.problem, self.ends, pinned = problem, ends, problem.system.pinned
        if pinned is not None:
            pinned |= self._is_end(np.arange(len(pinned), dtype=INDEX)[:, None, None])
        self.system = replace(problem.system, pinned=pinned, closed=False)

    def _is_end(self, index: Any) -> jax.Array:
        return (index == 0) | (index >= self.problem.system.last[None, None])

    def values(self, index: Index) -> jax.Array:
        inner = self.problem.values(index)
        return jnp.where(self._is_end(index), self.ends, 0 if inner is None else inner)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.problem, name)
