"""What a control loop needs: time beyond a flight's ends, indexing, reversal, and one attitude."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flights import knots, random_flight, values

import dptraj
from dptraj import Corridor, Limits, Pins, io

HOP = np.array([[0.0, 0, 1], [2, 0, 1]])
FLIGHT = random_flight(0)
TOTAL = knots(FLIGHT)[-1]


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("moving", [False, True])
def test_before_the_start_and_past_the_end_a_flight_hovers(moving, continuous):
    ends = {"start_derivatives": np.ones((2, 3)), "end_derivatives": np.ones((2, 3))}
    curve = dptraj.solve(HOP, [2.0], "jerk", **(ends if moving else {}))
    yaw = dptraj.Trajectory(np.array([[[0.0], [0.25]]]), np.array([2.0]))
    t, headings = np.array([-np.inf, -1e-9, 2 + 1e-9, 10, np.inf]), np.array([0, 0, 0.5, 0.5, 0.5])
    state = dptraj.flatness(curve, t, yaw, drag=0.3, continuous=continuous)
    np.testing.assert_allclose(state.thrust, 9.81)
    np.testing.assert_allclose(state.body_rates, 0, atol=1e-12)
    level = np.stack([0 * headings, 0 * headings, np.sin(headings / 2), np.cos(headings / 2)], 1)
    np.testing.assert_allclose(state.quaternion, level, atol=1e-12)
    hover = np.hstack([HOP[[0, 0, 1, 1, 1]], np.zeros((5, 6)), level, np.zeros((5, 3))])
    np.testing.assert_allclose(io.to_crazyflow(curve, t, yaw), hover, atol=1e-12)
    if not moving:  # At its very ends it still pitches, by the jerk over gravity.
        ends = dptraj.flatness(curve, [0, np.nextafter(2, 3), 0, 0, 0], yaw, continuous=continuous)
        np.testing.assert_allclose(np.linalg.norm(ends.body_rates[:, :2], axis=1), 15 / 9.81)


def test_a_loop_never_hovers():
    loop = dptraj.solve(np.eye(3), np.ones(3), periodic=True)
    rates = dptraj.flatness(loop, np.array([0.4, 6.4, -2.6]), continuous=False).body_rates
    np.testing.assert_allclose(rates, rates[np.zeros(3, int)], atol=1e-9)
    assert abs(rates).max() > 0.1


@pytest.mark.parametrize("drag", [0.2, [0.1, 0.4, 0.2]])
def test_the_attitude_of_one_instant_is_the_tracked_one_unless_that_has_flipped(drag):
    t, yaw = np.linspace(0, TOTAL, 40), dptraj.solve_yaw(FLIGHT)
    tracked, instant = (
        dptraj.flatness(FLIGHT, t, yaw, drag=drag, continuous=x) for x in (True, False)
    )
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-12), instant, tracked)
    with pytest.raises(ValueError, match="continuous must be True or False"):
        dptraj.flatness(FLIGHT, t, continuous="no")


def test_neither_that_attitude_nor_the_thrust_tracks_the_flight():
    def operations(read, **options):
        program = jax.jit(lambda x: read(dptraj.flatness(x, 1.0, **options)))
        return program.lower(random_flight(0, 64)).compile().cost_analysis()["flops"]

    tracked = operations(lambda x: x)
    assert 20 * operations(lambda x: x, continuous=False) < tracked
    assert 20 * operations(lambda x: x.thrust) < tracked


@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(
    ("start", "end", "at"), [(TOTAL, None, TOTAL), (np.inf, None, TOTAL), (-3, -1, 0), (2, 2, 2)]
)
def test_a_slice_of_no_length_holds_the_state_there(jit, start, end, at):
    rest = jit(dptraj.Trajectory.slice)(FLIGHT, start, end)
    assert rest.duration == pytest.approx(0, abs=1e-14) and dptraj.check(rest, Limits(9, 9))
    for k in range(4):
        np.testing.assert_allclose(rest([0.0, 5.0], k), values(FLIGHT, [at, at], k), atol=1e-9)


@pytest.mark.slow
def test_replanning_goes_on_through_arrival():
    room, goal, limits = Corridor.from_boxes([0, 0], [4, 1]), np.array([3.5, 0.5]), Limits(2.0, 3.0)
    flight = dptraj.solve([[0.5, 0.5], [0.6, 0.5]], [1.0], "jerk")
    for _ in range(12):
        position, derivatives = flight.state(0.5)
        moving = {
            "start_derivatives": derivatives,
            "warm_start": flight.slice(0.5),
            "recover": True,
        }
        plan = dptraj.plan_corridor(room.padded(4, 8), position, goal, limits, **moving)
        assert plan.ok, plan.message
        flight = plan.trajectory
    np.testing.assert_allclose(flight(np.linspace(0, 1, 9)), np.tile(goal, (9, 1)), atol=1e-5)


def test_a_batch_is_indexed_as_an_array_is():
    flights = [random_flight(seed) for seed in range(6)]
    curves = jax.tree.map(lambda *x: jnp.stack(x).reshape(2, 3, *x[0].shape), *flights)
    numbers, positions = (
        np.arange(6).reshape(2, 3),
        np.stack([values(x, [1.0])[0] for x in flights]),
    )
    for index in (1, (1, -1), np.s_[:, 1:], np.s_[..., 0], [1, 1, 0], numbers % 2 == 0, (0, None)):
        np.testing.assert_allclose(curves[index](1.0), positions[numbers[index]])
    assert [x.durations.shape for x in curves] == [(3, 5)] * 2 and curves
    chosen = jax.jit(lambda x, i: x[1, i](1.0))
    np.testing.assert_allclose(chosen(curves, -2), positions[4])
    assert np.isnan(chosen(curves, 3)).all()
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            curves[index]
    with pytest.raises(TypeError, match="only a batch of trajectories can be indexed"):
        list(FLIGHT)
    np.testing.assert_allclose(
        jax.vmap(lambda x: x(x.duration / 2))(curves[0]),
        [values(x, [knots(x)[-1] / 2])[0] for x in flights[:3]],
    )


@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("factor", [-1.0, -2.5, 2.5])
def test_a_negative_factor_reverses_the_flight(jit, factor):
    t = np.linspace(0, TOTAL, 30)
    scaled = jit(dptraj.Trajectory.scale_time)(FLIGHT, factor)
    for k in range(3):
        found = scaled(factor * (t if factor > 0 else t - TOTAL), k)
        np.testing.assert_allclose(found * factor**k, values(FLIGHT, t, k), atol=1e-9)


def test_and_one_with_padding_and_a_moving_end():
    route = np.array([[0.0, 0], [1, 2], [3, 1], [np.nan, np.nan]])
    curve = dptraj.solve(route, [1, 2, 0], "jerk", pins=Pins.default(route, "jerk"), count=2)
    back, t = curve.scale_time(-1), np.linspace(-1, 4, 11)
    np.testing.assert_allclose(back(t, 1), -curve(3 - t, 1), atol=1e-12)
    assert dptraj.check(back, Limits(9, 9)).ok and back.energy() == pytest.approx(curve.energy())


@pytest.mark.parametrize("jit", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_durations_are_allocated_to_a_padded_route(jit):
    route, limits = np.array([[0.0, 0], [4, 0], [4, 4], [np.nan, np.nan]]), Limits(2, 2)
    allocated = jit(lambda x, n: dptraj.allocate_durations(x, limits, count=n))
    np.testing.assert_allclose(allocated(route, 2), [3, 3, 0.3])
    loop = jit(lambda x, n: dptraj.allocate_durations(x, limits, n, periodic=True))(
        route, np.uint8(3)
    )
    np.testing.assert_allclose(loop, [3, 3, 8**0.5 + 1, (8**0.5 + 1) / 10])
    slopes = jax.grad(lambda x: allocated(x, 2)[:2].sum())(route)
    np.testing.assert_allclose(slopes, [[-0.5, 0], [0.5, -0.5], [0, 0.5], [0, 0]])


def test_a_bad_count_of_legs_is_an_error_or_nan():
    allocated = partial(dptraj.allocate_durations, np.eye(3), Limits(2))
    for count in (0, 3):
        assert np.isnan(jax.jit(allocated)(count)).all()
        with pytest.raises(ValueError, match="count must be from 1 to 2"):
            allocated(count)
