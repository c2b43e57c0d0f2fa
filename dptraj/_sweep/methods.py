"""Solve a `Problem` in tiles, choosing the method for each tile from its durations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.codegen import one_or_nan
from dptraj._backend.kernel import hinted
from dptraj._backend.loops import INDEX
from dptraj._backend.tiles import in_tiles
from dptraj._backend.tracing import has_float64
from dptraj._sweep import cyclic, implicit, square_root, thomas
from dptraj._sweep.entries import joined
from dptraj._sweep.system import Problem, System

# By order s, Cholesky's method in float64 keeps about 1e-8 up to this spread: the ratio of the
# longest duration to the shortest. The worst routes have runs of short pieces among long ones.
CHOLESKY_SPREAD = {1: np.inf, 2: 1e6, 3: 3e3, 4: 56.0, 5: 7.0, 6: 3.0}
# An accelerator launches kernels for each step. So if a batch is too small to occupy it, curves of
# more than LONG_CURVE pieces are swept in segments, side by side.
LONG_CURVE, WIDE_BATCH = 1024, 1024


def needs_square_root(shortest: Any, longest: Any, order: int, pins: Any) -> Any:
    """Return whether durations spread too far for Cholesky's method at the order s.

    Unless ``pins`` is None an end may be free, which costs about a digit.
    """
    return longest > shortest * (CHOLESKY_SPREAD[order] * (1 if pins is None else 0.4))


def _solve(problem: Problem, method: str) -> Any:
    """Return a problem's results, by the method "cholesky", "sqrt" or "auto".

    The arithmetic is float64 on a CPU or a GPU, whatever the type of the problem.
    """
    return in_tiles(_TileSolver(method), problem, problem.results, float64=True, hint=False)


# Its derivatives, in any mode, come from the implicit function theorem.
solve = jax.custom_jvp(_solve, nondiff_argnums=(1,))


@solve.defjvp
def _solve_jvp(method: str, primals: Any, tangents: Any) -> Any:
    differentiable = partial(implicit.solve, inner=partial(_solve, method=method))
    return jax.jvp(differentiable, primals, tangents)


@dataclass(frozen=True)
class _TileSolver:
    """The function that `in_tiles` applies to each tile."""

    method: str

    def __call__(self, problem: Problem, place: str) -> Any:
        system, solvers = problem.system, self._solvers(problem.system, place)
        if place == "cpu":  # As kernels of their own, the two methods compile side by side.
            solvers = list(map(hinted, solvers))
        if len(solvers) == 1:
            table = solvers[0](problem)
        else:
            needed = needs_square_root(system.shortest, system.longest, system.order, system.pinned)
            table = jax.lax.cond(needed.any(), solvers[1], solvers[0], problem)
        if not has_float64():
            accurate = ~(system.longest > system.shortest * problem.float32_spread)
            table *= one_or_nan(accurate, table.dtype)[None, None]
        return problem.assemble(table)

    def _solvers(self, system: System, place: str) -> list[Callable[[Problem], jax.Array]]:
        """Return the one method that the tile gets, or Cholesky's and then its fallback."""
        (pieces, lanes), sweep = system.durations.shape, cyclic if system.closed else thomas
        cholesky = partial(sweep.solve, unroll=2 if place == "accelerator" else 1)
        if system.order == 1:
            return [_without_unknowns]
        if (
            place == "accelerator"
            and lanes < WIDE_BATCH
            and pieces > LONG_CURVE
            and not system.closed
        ):
            # There are at most three levels of segments, since each level is compiled.
            return [partial(square_root.solve, segment=ceil((pieces + 1) ** (1 / 3)))]
        if has_float64() and (self.method == "cholesky" or (self.method == "auto" and pieces == 1)):
            return [cholesky]
        # To choose, the devices that share a batch would have to communicate.
        if self.method == "sqrt" or place == "sharded" or not has_float64():
            return [square_root.solve]
        # A CPU seldom runs the fallback, so there it is the form that compiles faster.
        return [cholesky, partial(square_root.solve, unroll=place != "cpu")]


def _without_unknowns(problem: Problem) -> jax.Array:
    """Return the table of a curve of order one, whose pieces are straight and independent."""

    def emit(i: jax.Array) -> jax.Array:
        output = problem.emit(i, [], [], [-problem.target(i)[0]])
        return problem.system.unless_padding(i, joined(output))

    return jax.vmap(emit)(jnp.arange(len(problem.system.durations), dtype=INDEX))
