"""The closed form of Bry and others: solve R_pp d_p = -R_pf d_f for the free derivatives.

R = C A^-T Q A^-1 C^T. It is summed from each piece's block, which is much cheaper than forming
those matrices and multiplying them. The two versions differ in how they hold and factorise R_pp.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from baselines.unit_piece import end_map, gram, in_seconds

# (values, rows, columns, right-hand sides) -> solution. Entries at the same place add up.
Solver = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def _closed_form(solve: Solver, waypoints: np.ndarray, durations: np.ndarray, s: int) -> np.ndarray:
    count, width = len(durations), waypoints.shape[1]
    scales = np.tile(np.vander(durations, s, increasing=True), 2)
    inverses = np.linalg.inv(end_map(s)) * scales[:, None, :]
    blocks = inverses.mT @ gram(s) @ inverses * durations[:, None, None] ** (1 - 2 * s)

    knots = np.zeros((count + 1, s, width))
    knots[:, 0] = waypoints
    if count > 1:
        pulls = blocks[:, :, [0, s]] @ np.stack([waypoints[:-1], waypoints[1:]], axis=1)
        right = -(pulls[:-1, s + 1 :] + pulls[1:, 1:s]).reshape(-1, width)
        numbers = np.full((count + 1, s), -1)  # Of the free derivatives; -1 for a fixed one.
        numbers[1:-1, 1:] = np.arange(len(right)).reshape(count - 1, -1)
        ends = np.concatenate([numbers[:-1], numbers[1:]], axis=1)
        rows, columns = np.broadcast_arrays(ends[:, :, None], ends[:, None, :])
        free = (rows >= 0) & (columns >= 0)
        solution = solve(blocks[free], rows[free], columns[free], right)
        knots[1:-1, 1:] = solution.reshape(count - 1, -1, width)
    return in_seconds(inverses @ np.concatenate([knots[:-1], knots[1:]], axis=1), durations)


def _dense(values: np.ndarray, i: np.ndarray, j: np.ndarray, right: np.ndarray) -> np.ndarray:
    size = len(right)
    matrix = np.bincount(i * size + j, values, size * size).reshape(size, size)
    factor = linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return linalg.cho_solve(factor, right, check_finite=False)


def _sparse(values: np.ndarray, i: np.ndarray, j: np.ndarray, right: np.ndarray) -> np.ndarray:
    # The matrix is banded and positive definite, so reordering and pivoting would be wasted.
    matrix = sparse.csc_array((values, (i, j)))
    return splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0).solve(right)


bry_dense = partial(_closed_form, _dense)
bry_sparse = partial(_closed_form, _sparse)
