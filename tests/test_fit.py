"""Fitting with fewer pieces."""

import numpy as np
import pytest
from flights import densely, knots, peak, random_flight, spline_flight, values

from dptraj import Trajectory
from dptraj.io import fit


def distance(first, second):
    return np.linalg.norm(densely(first) - densely(second), axis=1).max()


@pytest.mark.parametrize(("order", "most"), [(2, 9), (3, 1), (4, 12), (4, 39)])
def test_the_deviation_is_a_tight_bound_and_the_ends_are_kept(order, most):
    original = random_flight(most, pieces=40, order=order)
    result = fit(original, most)
    assert len(result.trajectory.durations) == most
    found = distance(original, result.trajectory)
    assert found <= result.deviation <= 1.1 * found
    ends = knots(original)[[0, -1]]
    joints = knots(result.trajectory)[1:-1]
    for k in range(order):
        new = result.trajectory
        np.testing.assert_allclose(values(new, ends, k), values(original, ends, k), atol=1e-9)
        before, after = (values(new, joints + side, k) for side in (-1e-9, 1e-9))
        np.testing.assert_allclose(before, after, atol=1e-6)


def test_dense_noisy_samples_far_from_the_origin_become_a_smooth_loop():
    t = np.linspace(0, 4 * np.pi, 1501)
    points = np.column_stack([5e6 + np.cos(t / 2), np.sin(t)])
    points[40:-40] += np.random.default_rng(0).normal(0, 1e-3, (1421, 2))
    points[-1] = points[0]
    result = fit(spline_flight(points, np.diff(t), periodic=True), 15)
    assert result.trajectory.periodic and result.deviation < 6e-3
    assert peak(result.trajectory, 2) < 1.3


def test_a_hover_stays_still_and_yaw_shares_the_knots():
    there = random_flight(1, pieces=20)
    hover = np.zeros((3, 8, 3))
    hover[:, 0] = densely(there)[-1:]
    durations = np.append(there.durations, [1, 1, 1])
    original = Trajectory(np.concatenate([there.coefficients, hover]), durations)
    yaw = spline_flight(np.linspace(0, 9, 24)[:, None], durations, 3)
    wrapped = yaw.coefficients.copy()
    wrapped[10:, 0] -= 2 * np.pi
    result = fit(original, 8, Trajectory(wrapped, durations))
    waiting = np.linspace(knots(there)[-1], knots(original)[-1], 50)
    assert abs(values(result.trajectory, waiting, 1)).max() < 1e-9
    np.testing.assert_array_equal(result.yaw.durations, result.trajectory.durations)
    assert distance(yaw, result.yaw) <= result.yaw_deviation < 0.3


def test_few_enough_pieces_are_left_alone():
    original = random_flight(2)
    result = fit(original, 5)
    assert result.trajectory is original and result.deviation == 0
    with pytest.raises(ValueError, match="max_pieces"):
        fit(original, 0)
