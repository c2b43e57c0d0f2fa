"""Fitting a trajectory with fewer pieces, for a vehicle with little memory."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from dptraj import _validate as validate
from dptraj._curve import polynomial
from dptraj._curve.host import as_curve, curve_on, expand, hosted, on_host, unpadded, yaw_on_host
from dptraj._curve.trajectory import Trajectory
from dptraj._routes.exchange import Trial, exchange

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

METRES_PER_RADIAN = 0.1  # What an error in yaw counts for when knots are chosen.
_NODES = 48  # Of the least-squares quadrature, in each new piece.
_EXCHANGES = 40
_PARTS = 8  # Control points of this many parts of a piece bound it to within a few percent.
_CHUNK = 2**15


@dataclass(frozen=True, eq=False)
class Fit:
    """What `fit` returns.

    Attributes:
        trajectory, yaw: on the same, fewer, knots.
        deviation: an upper bound on the distance from the old curve at any one instant.
        yaw_deviation: the same for yaw, in radians.
    """

    trajectory: Trajectory
    yaw: Trajectory | None
    deviation: float
    yaw_deviation: float


def fit(trajectory: Trajectory, max_pieces: int, yaw: Trajectory | None = None) -> Fit:
    """The same flight in at most ``max_pieces`` pieces.

    The new knots are a choice of the old ones. The states at both ends are kept, and so are hovers
    if the pieces suffice; the rest is a least-squares fit over time. It knows nothing of limits or
    corridors, so `check` it again.
    """
    durations = on_host(trajectory)[1]
    validate.whole_number("max_pieces", max_pieces, 1)
    yaw_on_host(yaw, durations)
    if len(trajectory.durations) <= max_pieces:
        return Fit(trajectory, yaw, 0.0, 0.0)
    if len(durations) <= max_pieces:
        return Fit(unpadded(trajectory), yaw and unpadded(yaw), 0.0, 0.0)
    knots = _choose_knots(trajectory, yaw, max_pieces)
    fitted, deviation = _refit(trajectory, knots)
    fitted_yaw, yaw_deviation = (None, 0.0) if yaw is None else _refit(_unwrapped(yaw), knots)
    if fitted_yaw is not None:
        fitted_yaw = replace(fitted_yaw, durations=fitted.durations)
    return Fit(fitted, fitted_yaw, deviation, yaw_deviation)


def _unwrapped(yaw: Trajectory) -> Trajectory:
    """Without jumps of a whole turn, which a fit would smooth into a spin."""
    coefficients, durations = on_host(yaw)
    powers = durations[:, None] ** np.arange(coefficients.shape[1])[None]
    jumps = coefficients[1:, 0, 0] - (coefficients[..., 0] * powers).sum(axis=1)[:-1]
    coefficients = coefficients.copy()
    coefficients[1:, 0, 0] -= 2 * np.pi * np.cumsum(np.round(jumps / (2 * np.pi)))
    return hosted(coefficients, durations, yaw.periodic, yaw.order)


def _refit(trajectory: Trajectory, knots: np.ndarray) -> tuple[Trajectory, float]:
    """The least-squares fit on the knots with these indices, and its deviation."""
    coefficients, durations = on_host(trajectory)
    curve = as_curve(coefficients, durations)
    held = _hover_knots(coefficients, durations, len(knots) - 1)
    closest = _least_squares(curve, knots, held)
    fitted = hosted(closest, np.diff(curve.x[knots]), trajectory.periodic, trajectory.order)
    return fitted, _deviation(coefficients, curve.x, curve_on(closest, curve.x[knots]))


def _deviation(old: np.ndarray, times: np.ndarray, new: PPoly) -> float:
    """A bound on the distance, from the control points of the difference on each old piece."""
    size, durations = len(new.c), np.diff(times)
    hulls = polynomial.hull_matrix(size, _PARTS)
    worst = 0.0
    for first in range(0, len(durations), _CHUNK):
        chunk = slice(first, first + _CHUNK)
        difference = expand(new, times[:-1][chunk])
        difference[:, : old.shape[1]] -= old[chunk]
        difference *= durations[chunk, None, None] ** np.arange(size)[None, :, None]
        worst = max(worst, float(np.square(hulls @ difference).sum(axis=-1).max()))
    return worst**0.5


def _hover_knots(coefficients: np.ndarray, durations: np.ndarray, max_pieces: int) -> np.ndarray:
    """Both ends, and where hovers begin and end unless that takes over half of the pieces."""
    powers = durations[:, None] ** np.arange(1, coefficients.shape[1])[None]
    still = (abs(coefficients[:, 1:]).max(axis=2, initial=0) * powers).sum(axis=1) < 1e-9
    changes = np.flatnonzero(np.diff(still)) + 1
    return np.array([0, *(changes if len(changes) <= max_pieces // 2 else []), len(durations)])


def _choose_knots(trajectory: Trajectory, yaw: Trajectory | None, count: int) -> np.ndarray:
    """Halve the worst pieces until there are enough, then move knots from easy to hard places."""
    coefficients, durations = on_host(trajectory)
    held = _hover_knots(coefficients, durations, count)
    curve = as_curve(coefficients, durations)
    channels = [curve]
    if yaw is not None:
        channels.append(as_curve(METRES_PER_RADIAN * on_host(_unwrapped(yaw))[0], durations))

    def errors(knots: np.ndarray) -> np.ndarray:
        """The integrated squared error of each piece. The greatest error would chase noise."""
        ends = curve.x[knots]
        times = _nodes(ends)
        misses = [
            curve_on(_least_squares(c, knots, held), ends)(times) - c(times) for c in channels
        ]
        squares = np.square(np.concatenate(misses, axis=-1)).sum(axis=-1)
        return squares @ polynomial.gauss_rule(_NODES)[1] * np.diff(ends)

    def split(knots: np.ndarray, error: np.ndarray, wanted: int) -> np.ndarray:
        divisible = np.flatnonzero(np.diff(knots) > 1)
        worst = divisible[np.argsort(-error[divisible])[:wanted]]
        low, high = knots[worst], knots[worst + 1]
        middle = np.searchsorted(curve.x, (curve.x[low] + curve.x[high]) / 2)
        return np.union1d(knots, np.clip(middle, low + 1, high - 1))

    knots = held
    while (pieces := len(knots) - 1) < count:
        knots = split(knots, errors(knots), min(count - pieces, 1 + pieces // 4))

    def attempt(knots: np.ndarray) -> Trial[None]:
        error = errors(knots)
        (wanted,) = np.setdiff1d(split(knots, error, 1), knots)
        return Trial(knots, error, error.sum(), wanted, None)

    return exchange(attempt, knots, held, _EXCHANGES).knots


def _nodes(times: np.ndarray) -> np.ndarray:
    return times[:-1, None] + np.diff(times)[:, None] * polynomial.gauss_rule(_NODES)[0][None]


def _least_squares(curve: PPoly, knots: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Coefficients of the closest curve. The unknowns are the derivatives 0..s-1 at the knots."""
    s, width = (len(curve.c) + 1) // 2, curve.c.shape[2]
    times = curve.x[knots]
    durations, origin = np.diff(times), curve(times[0])
    nodes, weights = polynomial.gauss_rule(_NODES)
    backward = polynomial.backward_matrix(s)
    basis = np.vander(nodes, 2 * s, increasing=True) @ backward
    stretch = durations[:, None] ** (np.arange(2 * s) % s)[None]
    weighted = basis.T * weights[None]
    scale = (stretch * durations[:, None])[..., None]
    blocks = scale * (weighted @ basis)[None] * stretch[:, None]
    index = s * np.arange(len(durations))[:, None] + np.arange(2 * s)[None]
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None])
    gram = scipy.sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())))
    load = np.zeros((s * len(knots), width))
    np.add.at(load, index, scale * (weighted @ (curve(_nodes(times)) - origin)))

    # Start from the old curve's own derivatives, and correct those that are not held.
    states = np.stack([curve(times) - origin, *(curve(times, k) for k in range(1, s))], axis=1)
    states = states.reshape(-1, width)
    free = np.flatnonzero(np.repeat(~np.isin(knots, held), s))
    if len(free):
        balance = scipy.sparse.diags_array(gram.diagonal()[free] ** -0.5)
        system = (balance @ gram[free][:, free] @ balance).tocsc()
        residual = balance @ (load - gram @ states)[free]
        states[free] += balance @ scipy.sparse.linalg.spsolve(system, residual).reshape(-1, width)
    ends = states[index] * stretch[..., None]
    starts = ends[:, 0].copy()
    ends[:, [0, s]] -= starts[:, None]
    coefficients = backward @ ends / durations[:, None, None] ** np.arange(2 * s)[None, :, None]
    coefficients[:, 0] = starts + origin
    return coefficients
