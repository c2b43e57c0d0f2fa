"""The least energy within a radius of each sample, as a second-order cone programme.

With e_i the error over the radius, s_i = (1, e_i) must lie in the cone |e| <= 1, and so must its
multiplier z_i. This is Mehrotra's method with the scaling of Nesterov and Todd. Every iterate keeps
the radii, and a step is one banded solve. Points of the cone are columns.
"""

import numpy as np

from dptraj._routes.splines import Splines

_STEPS, _TO_BOUNDARY = 100, 0.97
_PATIENCE = 6  # Near the end, it stops if so many steps do not cut mu tenfold: rounding has won.
_NEAREST = 1e-6  # As a share of its radius, how near an error need come to it.


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("in,in->n", a, b)


def _minkowski(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] - _dot(a[1:], b[1:])


def _reflected(a: np.ndarray) -> np.ndarray:
    return np.concatenate([a[:1], -a[1:]])


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The Jordan product."""
    return np.concatenate([_dot(a, b)[None], a[:1] * b[1:] + b[:1] * a[1:]])


def _over(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The x for which b times x is a."""
    first = (_minkowski(a, b) / _minkowski(b, b))[None]
    return np.concatenate([first, (a[1:] - first * b[1:]) / b[:1]])


def _boosted(w: np.ndarray, a: np.ndarray) -> np.ndarray:
    """By the rotation of the cone that takes its axis to the unit vector w."""
    along = _dot(w[1:], a[1:])
    return np.concatenate(
        [(w[0] * a[0] + along)[None], a[1:] + w[1:] * (a[0] + along / (1 + w[0]))]
    )


def _longest(point: np.ndarray, *steps: np.ndarray) -> float:
    """Up to one: the share of the steps that stays well within the cone."""
    size = _minkowski(point, point) ** 0.5
    seen = (_boosted(_reflected(point) / size, step) / size for step in steps)
    return 1 / max(1, *((_dot(x[1:], x[1:]) ** 0.5 - x[0]).max() / _TO_BOUNDARY for x in seen))


def smoothest(
    splines: Splines,
    first: np.ndarray,
    times: np.ndarray,
    points: np.ndarray,
    radii: np.ndarray,
    enough: np.ndarray,
) -> np.ndarray:
    """From coefficients that keep the radii. A sample may leave ``enough`` energy unsaved."""
    rows, (modes, weights), unit = splines.rows(times), splines.energy(), np.eye(points.shape[1])
    stiffness, weights = modes.gram(weights)[..., None, None] * unit, weights[:, None]

    def lifted(head: float, errors: np.ndarray) -> np.ndarray:
        return np.concatenate([np.full((1, len(radii)), head), errors.T / radii])

    found, s = first, lifted(1, rows.matrix @ first - points)
    energy = (weights * (modes.matrix @ found) ** 2).sum()
    mu = max(energy / len(radii) ** 0.5, 100 * enough.max())
    z = mu * _reflected(s) / _minkowski(s, s)
    past = [np.inf] * _PATIENCE
    for _ in range(_STEPS):
        gaps, floor = _dot(s, z), np.maximum(enough, _NEAREST * z[0])
        if mu < floor.min() or (mu > past[-_PATIENCE] / 10 and mu * len(gaps) < energy):
            break
        past.append(mu)
        # The scaling W, for which W z = s / W = middle.
        sizes = _minkowski(s, s) ** 0.5, _minkowski(z, z) ** 0.5
        w = s / sizes[0] + _reflected(z) / sizes[1]
        w, eta = w / np.sqrt(2 + 2 * gaps / sizes[0] / sizes[1]), np.sqrt(sizes[0] / sizes[1])
        middle, back = eta * _boosted(w, z), _reflected(w)
        curvature = (unit[..., None] + 2 * w[1:, None] * w[None, 1:]) / (eta * radii) ** 2
        factor = splines.factor(stiffness + rows.gram(np.ascontiguousarray(curvature.T)))
        bends = modes.matrix @ found
        energy, slope = (weights * bends**2).sum(), modes.matrix.T @ (weights * bends)
        aim = np.zeros_like(s)
        for final in (False, True):
            pull = _boosted(back, aim)[1:] / (eta * radii)
            step = splines.solve(factor, rows.matrix.T @ pull.T - slope)
            s_step = _boosted(back, lifted(0, rows.matrix @ step)) / eta
            z_step = aim - middle - s_step
            length = _longest(middle, s_step, z_step)
            if not final:
                aim = -length * _times(s_step, z_step)
                aim[0] += np.maximum((centring := max(1 - length, 0.2) ** 2) * mu, floor)
                aim = _over(aim, middle)
        moved = lifted(1, rows.matrix @ (found + length * step) - points)
        if not _minkowski(moved, moved).min() > 0:  # Rounding has the last word.
            break
        mu *= 1 - length * (1 - centring)
        found, s, z = found + length * step, moved, z + length * _boosted(back, z_step) / eta
    return found
