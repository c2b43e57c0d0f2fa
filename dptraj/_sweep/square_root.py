"""The square-root form, which rotates a `Problem`'s least-squares rows and never squares them.

It is slower than `thomas.py`, but stays accurate when the durations differ by many decades. The
unknowns are measured from an estimate, so that a large velocity does not swamp the rest. A pinned
one is its own estimate, and has no column.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._backend.codegen import constant_product, short_sum
from dptraj._backend.loops import Index
from dptraj._backend.tiles import gains_by_unrolling, stored
from dptraj._sweep.entries import joined, power_rows, rows, stacked
from dptraj._sweep.givens import Cost, Sweep
from dptraj._sweep.system import Problem, origin, read

# A residual counts as cancelled if it is this many times smaller than the terms that sum to it.
_CANCELLATION = 10


def solve(problem: Problem, unroll: bool = True, segment: int | None = None) -> jax.Array:
    """Solve a curve, and return what each piece emits, as a table (M, _, L).

    Without ``unroll`` it compiles faster and runs slower. If ``segment`` is given, an open curve is
    swept in runs of that many pieces, side by side.
    """
    system, s, n = problem.system, problem.system.order, problem.system.order - 1
    C, orders, velocities = np.array(system.factor), [*range(1, s)] * 2, problem.velocities()
    # In this unit of time, the powers of the durations stay within the range of float32.
    unit = jnp.sqrt(system.shortest.astype(float)) * jnp.sqrt(system.longest.astype(float))
    rates, zero = power_rows(1 / unit, orders), jnp.zeros_like(unit, shape=(system.axes, len(unit)))

    def estimate(i: Index) -> jax.Array:
        return stored(jnp.concatenate([origin(problem, velocities, i + side) for side in (0, 1)]))

    def step(i: jax.Array) -> Cost:
        T, right = read(system.durations, i), stacked(problem.target(i), zero)
        weight = jnp.where(i < system.last, (unit / T) ** (2 * s - 1), 0)
        matrix = C[..., None] * power_rows(T, orders)[None]
        if velocities is not None:
            right -= short_sum(matrix[:, :, None] * estimate(i)[None], 1)
        scales = jnp.where(jnp.concatenate([system.pins(i), system.pins(i + 1)]), 0, rates)[None]
        if (load := problem.load(i)) is not None:
            load = jnp.pad(load.swapaxes(0, 1), ((0, 0), (0, n), (0, 0))) * scales
            load = jnp.where(i <= len(system.durations), load * unit[None, None] ** (2 * s - 1), 0)
        weights = jnp.broadcast_to(weight, (s, 1, len(weight)))
        return Cost(jnp.concatenate([matrix * scales, right, weights], 1), load)

    def emit(i: jax.Array, ends: jax.Array, tracked: jax.Array) -> jax.Array:
        ends *= rates[:, None]
        ends = ends if velocities is None else stored(ends + estimate(i))
        # Unless it cancels, the ends give a better residual: it agrees with them to the last digit.
        z = stored(ends * power_rows(read(system.durations, i), orders)[:, None])
        computed = constant_product(C, z) - stacked(problem.target(i), zero)
        terms = constant_product(abs(C).max(0) / _CANCELLATION, abs(z))
        cancels = stored(short_sum(abs(tracked), 0) - terms) < 0
        residual = rows(jnp.where(cancels[None], tracked, computed))
        output = problem.emit(i, rows(ends[:n]), rows(ends[n:]), residual)
        return system.unless_padding(i, joined(output))

    closing = system.last - 1 if system.closed else None
    sweep = Sweep(
        step,
        len(system.durations) + 1,
        n,
        zero,
        unroll and gains_by_unrolling(len(unit)),
        system.closed,
        closing,
    )
    return sweep.solve(emit) if segment is None else sweep.solve_in_segments(emit, segment)
