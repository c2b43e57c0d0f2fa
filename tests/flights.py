"""Trajectories made with SciPy alone, and an evaluator that uses NumPy alone."""

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import factorial

from dptraj import Trajectory


def spline_flight(points, durations, order=4, periodic=False):
    """The spline through the points, at rest at both ends or closed."""
    points, durations = np.asarray(points, float), np.asarray(durations, float)
    times = np.concatenate([[0], np.cumsum(durations)])
    rest = [(k, np.zeros(points.shape[1])) for k in range(1, order)]
    ends = "periodic" if periodic else (rest, rest)
    spline = make_interp_spline(times, points, 2 * order - 1, bc_type=ends)
    columns = [spline(times[:-1], k) / factorial(k) for k in range(2 * order)]
    return Trajectory(np.stack(columns, axis=1), durations, periodic)


def random_flight(seed, pieces=5, width=3, order=4):
    random = np.random.default_rng(seed)
    points = np.cumsum(random.uniform(-1, 1, (pieces + 1, width)), axis=0)
    return spline_flight(points, random.uniform(1, 2, pieces), order)


def knots(trajectory):
    return np.concatenate([[0], np.cumsum(trajectory.durations)])


def values(trajectory, times, derivative=0):
    """(len(times), D)."""
    starts, times = knots(trajectory)[:-1], np.asarray(times, float)
    index = np.searchsorted(starts, times, side="right") - 1
    coefficients = np.asarray(trajectory.coefficients)[index].transpose(1, 2, 0)
    coefficients = np.polynomial.polynomial.polyder(coefficients, derivative)
    return np.polynomial.polynomial.polyval(times - starts[index], coefficients, tensor=False).T


def densely(trajectory, derivative=0, count=4001):
    return values(trajectory, np.linspace(0, knots(trajectory)[-1], count), derivative)


def peak(trajectory, derivative):
    return np.linalg.norm(densely(trajectory, derivative), axis=1).max()
