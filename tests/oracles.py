"""Reference answers that share no code with the product."""

from math import factorial, perm

import mpmath
import numpy as np
from scipy.interpolate import make_interp_spline


def route(seed, pieces=16, spread=10.0, width=3):
    """Random waypoints, and log-uniform durations with exactly the given spread."""
    rng = np.random.default_rng(seed)
    exponents = rng.uniform(size=pieces)
    if pieces > 1:
        exponents = (exponents - exponents.min()) / np.ptp(exponents)
    return rng.uniform(-16, 16, (pieces + 1, width)), spread ** (exponents - 0.5)


def error(actual, expected):
    """The largest error over the largest value."""
    expected = np.asarray(expected, float)
    assert np.shape(actual) == expected.shape
    return np.abs(np.asarray(actual, float) - expected).max() / np.abs(expected).max()


def knots(durations):
    return np.concatenate([[0], np.cumsum(np.asarray(durations, float))])


def clamped_spline(waypoints, durations, s, start=None, end=None):
    rest = np.zeros((s - 1, waypoints.shape[1]))
    ends = [list(enumerate(rest if state is None else state, 1)) for state in (start, end)]
    return make_interp_spline(
        knots(durations), waypoints, k=2 * s - 1, bc_type=ends if s > 1 else None
    )


def _basis(size, t, k):
    return [perm(j, k) * t ** (j - k) if j >= k else 0 * t for j in range(size)]


def _gram(s, t):
    return [
        [
            perm(i, s) * perm(j, s) * t ** (i + j - 2 * s + 1) / (i + j - 2 * s + 1)
            if min(i, j) >= s
            else 0 * t
            for j in range(2 * s)
        ]
        for i in range(2 * s)
    ]


def dense_kkt(waypoints, durations, s, values, mask, periodic=False):
    """The quadratic programme in the coefficients, solved axis by axis as one dense system."""
    pieces, size = len(durations), 2 * s
    cost = np.zeros((pieces * size,) * 2)
    for i, duration in enumerate(durations):
        cost[i * size : (i + 1) * size, i * size : (i + 1) * size] = _gram(s, duration)

    def row(piece, end, k):
        result = np.zeros((pieces, size))
        result[piece] = _basis(size, end * durations[piece], k)
        return result.ravel()

    axes = []
    for axis in range(waypoints.shape[1]):
        conditions = []
        for knot, point in enumerate(waypoints[:, axis]):
            sides = [(knot, 0)] * (knot < pieces) + [(knot - 1, 1)] * (knot > 0 or periodic)
            conditions += [(row(*side, 0), point) for side in sides]
            for k in range(1, s):
                if len(sides) == 2:
                    conditions.append((row(*sides[0], k) - row(*sides[1], k), 0))
                if mask[knot, k - 1, axis]:
                    conditions.append((row(*sides[0], k), values[knot, k - 1, axis]))
        a, b = map(np.array, zip(*conditions, strict=True))
        system = np.block([[cost, a.T], [a, np.zeros((len(a),) * 2)]])
        solution = np.linalg.solve(system, np.concatenate([np.zeros(len(cost)), b]))
        axes.append(solution[: len(cost)].reshape(pieces, size))
    return np.stack(axes, axis=-1)


@mpmath.workdps(150)
def exact_coefficients(waypoints, durations, s):
    """The rest-to-rest spline from its 2s - 2 continuous derivatives, in 150 digits."""
    pieces, size, width = len(durations), 2 * s, waypoints.shape[1]
    zero, one = mpmath.mpf(0), mpmath.mpf(1)
    equations = []

    def add(terms, right=None):
        right = [zero] * width if right is None else [mpmath.mpf(float(x)) for x in right]
        equations.append({j: x for j, x in terms.items() if x} | dict(enumerate(right, -width)))

    def at_end(i, k):
        return dict(enumerate(_basis(size, mpmath.mpf(float(durations[i])), k), i * size))

    for k in range(1, s):
        add({k: one})
        add(at_end(pieces - 1, k))
    for i in range(pieces):
        add({i * size: one}, waypoints[i])
        add(at_end(i, 0), waypoints[i + 1])
        for k in range(1, size - 1) if i + 1 < pieces else ():
            add(at_end(i, k) | {(i + 1) * size + k: -one * factorial(k)})

    pivots = []  # Sparse Gaussian elimination; negative keys hold the right-hand sides.
    for column in range(pieces * size):
        pivot = max(equations, key=lambda e, column=column: abs(e.get(column, 0)))
        equations = [e for e in equations if e is not pivot]
        lead = pivot.pop(column)
        pivots.append({j: x / lead for j, x in pivot.items()})
        for equation in equations:
            if (factor := equation.pop(column, None)) is not None:
                for j, x in pivots[-1].items():
                    equation[j] = equation.get(j, zero) - factor * x
    solution = {}
    for column, pivot in reversed(list(enumerate(pivots))):
        solution[column] = [
            pivot[d - width] - sum(x * solution[j][d] for j, x in pivot.items() if j >= 0)
            for d in range(width)
        ]
    return np.array([solution[j] for j in range(pieces * size)], float).reshape(pieces, size, width)


def sample(coefficients, durations, derivative, points=9):
    """Values at equal steps along each piece, in float64."""
    coefficients, durations = np.asarray(coefficients, float), np.asarray(durations, float)
    t = durations[:, None] * np.linspace(0, 1, points)
    return np.einsum("jmp,mjd->mpd", _basis(coefficients.shape[1], t, derivative), coefficients)


def finite_differences(function, point, step=1e-4):
    """The Jacobian by fourth-order central differences; the input's axes come last."""
    point = np.asarray(point, float)
    columns = []
    for direction in np.eye(point.size).reshape(-1, *point.shape):
        a, b, c, d = (np.asarray(function(point + k * step * direction)) for k in (-2, -1, 1, 2))
        columns.append((a - 8 * b + 8 * c - d) / (12 * step))
    return np.stack(columns, axis=-1).reshape(columns[0].shape + point.shape)
