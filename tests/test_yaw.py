"""The yaw channel."""

import jax
import numpy as np
import pytest
from flights import densely, knots, peak, random_flight, spline_flight, values

from dptraj import Trajectory, solve_yaw

FLIGHT = random_flight(0)


def circle(seconds):
    angles = np.append(np.arange(5), 0) * 2 * np.pi / 5
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    return spline_flight(points, np.full(5, seconds / 5), periodic=True)


def test_given_headings_are_met_the_short_way_smoothly_and_without_overshoot():
    yaw = solve_yaw(FLIGHT, np.radians([170, -170, -170, -60, -50, 160]))
    times, expected = knots(FLIGHT), np.radians([170, 190, 190, 300, 310, 160])
    np.testing.assert_array_equal(yaw.durations, FLIGHT.durations)
    np.testing.assert_allclose(values(yaw, times)[:, 0], expected)
    for i, turn in enumerate(np.diff(expected)):
        rate = values(yaw, np.linspace(times[i], times[i + 1], 99), 1)
        assert (rate * turn > -1e-12).all() and abs(rate).max() <= 2 * abs(turn) + 1e-12
    for k in (1, 2):
        np.testing.assert_allclose(values(yaw, times[[0, -1]], k), 0, atol=1e-12)
        before, after = (values(yaw, times[1:-1] + side, k) for side in (-1e-9, 1e-9))
        np.testing.assert_allclose(before, after, atol=1e-6)


def test_constant_and_sparse_headings():
    np.testing.assert_allclose(densely(solve_yaw(FLIGHT, 0.7)), 0.7)
    yaw = solve_yaw(FLIGHT, [0, 1, -1], knots=[0, 3, 5])
    coarse = spline_flight([[0], [1]], [knots(FLIGHT)[3]], order=3)
    t = np.linspace(0, knots(FLIGHT)[3], 40)
    np.testing.assert_allclose(values(yaw, t), values(coarse, t), atol=1e-12)
    np.testing.assert_allclose(densely(yaw)[-1], -1)


def test_forward_faces_along_the_velocity():
    times = knots(FLIGHT)[1:-1]
    angle, velocity = values(solve_yaw(FLIGHT), times)[:, 0], values(FLIGHT, times, 1)
    np.testing.assert_allclose(np.angle(np.exp(1j * angle)), np.arctan2(*velocity.T[1::-1]))
    loop = solve_yaw(circle(10))
    assert loop.periodic
    np.testing.assert_allclose(densely(loop, 1), 2 * np.pi / 10)


def test_forward_is_defined_at_rest_and_straight_up():
    for step, angle in (([-1, 1, 0], 0.75 * np.pi), ([0, 0, 1], 0), ([0, 0, 0], 0)):
        line = spline_flight(np.outer(np.arange(6), step), np.ones(5))
        np.testing.assert_allclose(densely(solve_yaw(line)), angle, atol=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_the_rate_limit_holds_at_every_instant(seed):
    random = np.random.default_rng(seed)
    flight, rate = random_flight(seed), random.uniform(0.2, 1.5)
    for heading in ("forward", random.uniform(-3, 3, 6), np.cumsum(random.uniform(0, 2, 6))):
        assert peak(solve_yaw(flight, heading, max_rate=rate), 1) <= rate * (1 + 1e-12)
    free, loose = (densely(solve_yaw(flight, max_rate=limit)) for limit in (None, 50.0))
    np.testing.assert_allclose(loose, free, atol=1e-12)


def test_a_limited_loop_closes_or_is_refused():
    yaw = solve_yaw(circle(10), [0, 0.1, 0.2, 2.5, 4], max_rate=1.0)
    np.testing.assert_allclose(np.ptp(densely(yaw)), 2 * np.pi)
    assert peak(yaw, 1) <= 1 + 1e-12
    np.testing.assert_allclose(densely(solve_yaw(circle(10), max_rate=0.63), 1), 2 * np.pi / 10)
    with pytest.raises(ValueError, match="max_rate"):
        solve_yaw(circle(10), max_rate=0.5)


def test_gradients_match_finite_differences():
    def loss(scale):
        flight = Trajectory(FLIGHT.coefficients + scale * 0.1, FLIGHT.durations * scale)
        return solve_yaw(flight, max_rate=scale)(2.5)[0]

    loss_and_slope = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    losses, slopes = loss_and_slope(np.array([1 - 1e-6, 1, 1 + 1e-6, -1]))
    np.testing.assert_allclose(slopes[1], (losses[2] - losses[0]) / 2e-6, rtol=1e-5)
    assert np.isnan(losses[3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"heading": "north"}, "forward"),
        ({"heading": [0, 1]}, r"shape \(6,\)"),
        ({"heading": np.nan}, "finite"),
        ({"heading": [0, 1], "knots": [0, 4]}, "from 0 to 5"),
        ({"max_rate": 0}, "max_rate must be positive"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_yaw(FLIGHT, **arguments)
