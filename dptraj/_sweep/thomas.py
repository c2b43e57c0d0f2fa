"""The block Thomas algorithm for the paper's linear system (Wang et al., 2021).

The energy of piece i is a quadratic in the derivatives at its two ends, with the matrix

    H(T_i) = [[Gamma_i, Lambda_i],
              [Phi_i,   Omega_i ]]

At the least total energy, the derivatives x_i at the knots solve a block-tridiagonal system:

    gamma_(i-1) x_(i-1) + alpha_i x_i + beta_i x_(i+1) = b_i
    alpha_i = Omega_(i-1) + Gamma_i,    beta_i = Lambda_i,    gamma_i = Phi_i

A forward scan eliminates each x_i in turn, by Cholesky's method in its LDL' form, and a backward
scan substitutes. Pieces count from zero here. The paper's selection D is implied: the blocks have
no rows for the positions, which go into b, and `pivot` fixes whatever else is pinned.

The last axis of every array has a lane for each problem of a tile. `system.py` defines C and n.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._backend.loops import INDEX, Index, put, take
from dptraj._backend.tiles import stored
from dptraj._sweep.entries import dot, joined, minus, padded, power_rows, rows
from dptraj._sweep.system import Problem, read


def blocks(problem: Problem, i: Index) -> tuple[jax.Array, jax.Array]:
    """Return piece i's H (2n, 2n, L), and its terms (2n, D, L) of b at its two ends.

    For the derivatives of orders j and k, H(T)[j, k] = T^(1 - 2s + j) H(1)[j, k] T^k.
    """
    system, s = problem.system, problem.system.order
    C, T, orders = np.array(system.factor), read(system.durations, i), [*range(1, s)] * 2
    rate = stored(system.unless_padding(i, 1 / T))
    by_row = power_rows(rate, [2 * s - 1 - j for j in orders])[:, None]
    H = by_row * (C.T @ C)[..., None] * power_rows(T, orders)[None]
    b = by_row * dot(C[..., None, None], [x if x is None else x[None] for x in problem.target(i)])
    return H, b


def solve(problem: Problem, unroll: int = 1) -> jax.Array:
    """Solve an open curve, and return what each piece emits, as a table (M, _, L).

    Each round of a scan takes ``unroll`` pieces, which saves an accelerator some kernel launches.
    """
    system = problem.system
    (M, L), n, D = system.durations.shape, system.order - 1, system.axes

    def eliminate(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
        i, Omega, b_before = carry  # Those of the piece before, once its start is eliminated.
        H, b = blocks(problem, i)
        H += padded(Omega, H.shape)  # Now it is [[alpha, beta], [gamma, Omega]].
        b += padded(b_before, b.shape)
        Omega, b, pivot_rows = pivot(problem, i, H, b)
        return (i + 1, Omega, b), joined(pivot_rows, problem.width)

    def substitute(carry: tuple, _: None) -> tuple[tuple, None]:
        i, x_next, table = carry  # Row i of the table holds the m and y of each unknown, in turn.
        lengths = [length for k in range(n) for length in (2 * n - 1 - k, D)]
        x = back_substitute(jnp.split(take(table, i), np.cumsum(lengths))[:-1], x_next)
        output = problem.emit(i, x, x_next, system.residual(i, x, x_next, problem.target(i)))
        # The output takes the place of the pivot rows, which halves the memory of a long curve.
        table = put(table, i, system.unless_padding(i, joined(output, table.shape[1])))
        return (i - 1, x, table), None

    zeros = [jnp.zeros_like(system.durations, float, (n, columns, L)) for columns in (n, D)]
    (_, Omega, b), table = lax.scan(eliminate, (INDEX(0), *zeros), length=M, unroll=unroll)
    if system.pinned is not None:  # Otherwise the last knot is known.
        x_last = back_substitute(pivot(problem, M, Omega, b)[2], [])
    else:
        x_last = rows(jnp.zeros_like(b) if (values := problem.values(M)) is None else values)
    (_, _, table), _ = lax.scan(substitute, (INDEX(M - 1), x_last, table), length=M, unroll=unroll)
    return table[:, : problem.width]


def pivot(problem: Problem, i: Index, A: jax.Array, b: jax.Array) -> tuple[Any, Any, list]:
    """Eliminate x_i from the symmetric equations A x = b, of which it is the first n unknowns.

    Returns:
        The A and b of the other unknowns, and two arrays for each unknown that was eliminated: its
        multipliers m and its y, for which it equals y - m . (the unknowns after it).
    """
    system, values, load = problem.system, problem.values(i), problem.load(i)
    pinned, pivot_rows = system.pins(i), []
    if system.count is not None:
        pinned |= (i > system.count)[None]
    for k in range(system.order - 1):
        row = stored(A[0])
        inverse = stored(jnp.where(pinned[k], 0, 1 / row[0]))[None]
        y = inverse * (b[0] if load is None else b[0] + load[k])
        y = stored(y if values is None else jnp.where(pinned[k][None], values[k], y))
        m = inverse * row[1:]
        A, b = A[1:, 1:] - row[1:, None] * m[None], b[1:] - row[1:, None] * y[None]
        pivot_rows += [m, y]
    return A, b, pivot_rows


def back_substitute(pivot_rows: list[jax.Array], later: list[jax.Array]) -> list[jax.Array]:
    """Return the unknowns (D, L) that `pivot` eliminated, given those that came after them."""
    known = list(later)
    for m, y in zip(pivot_rows[-2::-2], pivot_rows[::-2], strict=True):
        known.insert(0, stored(minus(y, dot(rows(m[:, None]), known))))
    return known[: len(known) - len(later)]
