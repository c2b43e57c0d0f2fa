"""The quadratic programme in the coefficients: min c^T P c subject to A c = b.

Mellinger's scheme hands it to a QP solver. Burke's solves its optimality conditions.
"""

from typing import NamedTuple

import numpy as np
import osqp
from scipy import sparse
from scipy.linalg import lapack

from baselines.unit_piece import end_map, gram, in_seconds

# Tuned for a problem with equalities alone: on the benchmark's routes of up to 128 pieces, it takes
# about a quarter of the default settings' iterations to reach six digits. The tolerance is relative
# to the costliest piece, so a wide spread of durations leaves fewer digits.
OSQP_SETTINGS = {
    "eps_abs": 3e-7,
    "eps_rel": 3e-7,
    "rho": 1.0,
    "alpha": 1.0,
    "adaptive_rho": False,
    "check_termination": 2,
    "check_dualgap": False,
    "verbose": False,
}


class Entries(NamedTuple):
    """A sparse matrix."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


def _programme(
    waypoints: np.ndarray, durations: np.ndarray, s: int
) -> tuple[Entries, Entries, np.ndarray]:
    """P, A and b. The first s - 1 rows of A hold the start at rest.

    Each piece then has s + 1 rows: its two positions, and derivatives 1 to s - 1 at its end, which
    equal those of the next piece, or zero.
    """
    count, ends = len(durations), end_map(s)
    piece, k = np.arange(count)[:, None], np.arange(1, s)
    first_row, first_column = s - 1 + (s + 1) * piece, 2 * s * piece

    i, j = gram(s).nonzero()
    weights = (durations / durations.mean())[:, None] ** (1 - 2 * s) / gram(s)[s, s]
    cost = (weights * gram(s)[i, j], first_column + i, first_column + j)

    own = ends[[0, *range(s, 2 * s)]]
    i, j = own.nonzero()
    ratios = (durations[:-1] / durations[1:])[:, None]
    conditions = [
        (ends[k, k], k - 1, k),
        (np.tile(own[i, j], count), first_row + i, first_column + j),
        (-ends[k, k] * ratios**k, first_row[:-1] + 1 + k, first_column[1:] + k),
    ]
    targets = np.zeros((s - 1 + (s + 1) * count, waypoints.shape[1]))
    targets[s - 1 :: s + 1], targets[s :: s + 1] = waypoints[:-1], waypoints[1:]
    return (
        Entries(*map(np.ravel, cost)),
        Entries(*(np.concatenate(parts, axis=None) for parts in zip(*conditions, strict=True))),
        targets,
    )


def mellinger(waypoints: np.ndarray, durations: np.ndarray, order: int) -> np.ndarray:
    """Mellinger and Kumar's QP on OSQP. It is set up once; only the bounds change with the axis."""
    cost, conditions, targets = _programme(waypoints, durations, order)
    upper = cost.rows <= cost.columns
    p = sparse.csc_matrix((cost.values[upper], (cost.rows[upper], cost.columns[upper])))
    a = sparse.csc_matrix((conditions.values, (conditions.rows, conditions.columns)))
    axes = np.ascontiguousarray(targets.T)
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(p, np.zeros(p.shape[0]), a, axes[0], axes[0], **OSQP_SETTINGS)
    solutions = []
    for axis in axes:
        solver.update(l=axis, u=axis)
        solutions.append(solver.solve(raise_error=True).x)
    return in_seconds(np.stack(solutions, -1).reshape(len(durations), 2 * order, -1), durations)


def burke(waypoints: np.ndarray, durations: np.ndarray, order: int) -> np.ndarray:
    """The linear-time scheme of Burke, Chapman and Shames: primal and dual variables together.

    With each piece's multipliers placed beside its coefficients, [[P, A^T], [A, 0]] is block
    tridiagonal. They eliminate it block by block; here LAPACK's banded LU does that, since a
    Python loop over the blocks would measure the interpreter.
    """
    cost, conditions, targets = _programme(waypoints, durations, order)
    count, band = len(durations), 2 * order
    # A piece's unknowns in turn: the multiplier of its start, its coefficients, its other ones.
    places = order - 1 + np.arange(count * (3 * order + 1)).reshape(count, -1)
    primal = places[:, 1 : band + 1].ravel()
    dual = np.append(np.arange(order - 1), np.delete(places, np.s_[1 : band + 1], axis=1))

    size = len(primal) + len(dual)
    matrix = np.zeros((3 * band + 1, size), order="F")
    rows, columns = dual[conditions.rows], primal[conditions.columns]
    for values, i, j in (
        (cost.values, primal[cost.rows], primal[cost.columns]),
        (conditions.values, rows, columns),
        (conditions.values, columns, rows),
    ):
        matrix[2 * band + i - j, j] = values
    right = np.zeros((size, targets.shape[1]), order="F")
    right[dual] = targets
    *_, solution, info = lapack.dgbsv(band, band, matrix, right, overwrite_ab=1, overwrite_b=1)
    if info:
        raise np.linalg.LinAlgError("the optimality conditions are singular")
    return in_seconds(solution[primal].reshape(count, band, -1), durations)
