"""`costs.violation` is zero only for flights that pass, and has a gradient to train by."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flights import densely, random_flight, spline_flight
from oracles import finite_differences

import dptraj
from dptraj import Corridor, Limits, Trajectory, check
from dptraj._limits import ROWS
from dptraj.costs import violation

BEND = Corridor.from_boxes([[0, 0], [3, 0]], [[4, 1], [4, 5]])
UP = np.array([[0, 0, 9.81]])


def flights(count, pieces, order, pace=1.0):
    random = np.random.default_rng([pieces, order])
    points = random.uniform(-1, 1, (count, pieces + 1, 3)).cumsum(1)
    durations = pace * random.uniform(0.7, 2, (count, pieces))
    return [spline_flight(*x, order) for x in zip(points, durations, strict=True)]


def stacked(curves, dtype=float):
    return jax.tree.map(lambda *x: np.stack(x).astype(dtype), *curves)


def worst(flight, name):
    """The extreme of the quantity that a limit bounds, from samples in NumPy."""
    p, v, a, j = (densely(flight, k, 2001) for k in range(4))
    length, f = lambda x: np.linalg.norm(x, axis=1), a + UP
    return {
        "speed": length(v).max(),
        "acceleration": length(a).max(),
        "jerk": length(j).max(),
        "horizontal_speed": length(v[:, :2]).max(),
        "climb_rate": max(v[:, 2].max(), 0.1),
        "descent_rate": max(-v[:, 2].min(), 0.1),
        "min_thrust": length(f).min(),
        "max_thrust": length(f).max(),
        "tilt": np.arctan2(length(f[:, :2]), f[:, 2]).max(),
        "yaw_rate": abs(v[:, 0]).max(),
        "floor": p[:, 2].min(),
        "ceiling": p[:, 2].max(),
        "body_rate": (length(np.cross(f, j)) / length(f) ** 2).max(),
    }[name]


def with_spare(name, values, spare):
    sign = ROWS[name].kind.sign
    return values + sign * spare * (values if ROWS[name].derivative else 1)


def penalty_for(name):
    def penalty(flight, limit):
        yaw = replace(flight, coefficients=flight.coefficients[..., :1])
        return violation(flight, Limits(**{name: limit}), yaw=yaw if name == "yaw_rate" else None)

    return jax.jit(jax.vmap(penalty))


@pytest.mark.parametrize("name", ROWS)
def test_each_limit_is_penalised_if_broken_and_seldom_with_five_percent_to_spare(name):
    curves = flights(60, 4, 4) + flights(40, 4, 4, pace=0.6)
    peaks, penalty = np.array([worst(x, name) for x in curves]), penalty_for(name)
    spared, broken = (penalty(stacked(curves), with_spare(name, peaks, x)) for x in (0.05, -1e-6))
    assert (spared == 0).mean() >= 0.97
    assert ((broken > 0) | (peaks == 0.1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("pieces", "order"), [(1, 3), (1, 4), (2, 2), (12, 3), (3, 5)])
def test_so_it_is_at_other_orders_and_lengths_in_float32(pieces, order):
    curves = flights(100, pieces, order)
    peaks = np.array([[worst(x, k) for k in ("speed", "acceleration")] for x in curves], "float32")
    with jax.enable_x64(False):
        penalty = jax.jit(jax.vmap(lambda x, limit: violation(x, Limits(*limit))))
        assert (penalty(stacked(curves, "float32"), 1.05 * peaks) == 0).mean() >= 0.97
        for factors in ([1 - 2e-6, 2], [2, 1 - 2e-6]):
            assert (penalty(stacked(curves, "float32"), peaks * np.float32([factors])) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["speed", "min_thrust", "tilt", "floor", "body_rate", "corridor"])
def test_at_the_very_edge_of_zero_in_float32_the_check_in_float64_passes(name):
    def request(limit):
        if name == "corridor":
            return Limits(), Corridor(np.eye(3)[None, :1], jnp.reshape(limit, (1, 1)))
        return Limits(**{name: limit}), None

    curves = stacked(flights(40, 3, 4, pace=0.7), "float32")
    sign = -1 if name in ("min_thrust", "floor") else 1
    edges = (1e-3, 100) if name in ROWS and ROWS[name].derivative else (-100, 100)
    broken, kept = (np.full(40, x, "float32") for x in edges[::sign])
    with jax.enable_x64(False):
        penalty = jax.jit(jax.vmap(lambda x, limit: violation(x, *request(limit))))
        zero = np.asarray(penalty(curves, kept) == 0)
        for _ in range(40):
            passes = penalty(curves, middle := (broken + kept) / 2) == 0
            broken, kept = np.where(passes, broken, middle), np.where(passes, middle, kept)
    assert zero.mean() > 0.9
    assert all(check(curves[k], *request(float(kept[k]))).ok for k in np.flatnonzero(zero))


def test_a_vector_limit_a_level_flight_and_a_tilt_past_a_right_angle():
    flat = random_flight(0, width=2)
    peaks = abs(densely(flat, 1)).max(0)
    assert violation(flat, Limits(speed=1.05 * peaks, floor=0, max_thrust=15)) == 0
    assert violation(flat, Limits(speed=peaks * [2, 0.99], floor=0, max_thrust=15)) > 0
    assert violation(flat, Limits(speed=2 * peaks, floor=0, max_thrust=9.81)) > 0
    dive = spline_flight([[0, 0, 9], [3, 0, 6]], [1.1])
    tilt = worst(dive, "tilt")
    assert 1.6 < tilt < 2.9
    assert [bool(violation(dive, Limits(tilt=x))) for x in (tilt - 1e-3, 1.05 * tilt, 4)] == [
        1,
        0,
        0,
    ]


def test_jumps_count_as_they_do_for_the_checker():
    corner = spline_flight([[0, 0], [1, 0]], [1.0], 2).join(
        spline_flight([[1, 0], [1, 1]], [1.0], 2)
    )
    gap = replace(corner, coefficients=corner.coefficients.at[1, 0, 0].add(0.01))
    steps = Trajectory(9e-4 * np.arange(99.0)[:, None, None], np.full(99, 1e-4))
    cases = [(corner, Limits(9, 99)), (corner, Limits(9, 99, 999)), (gap, None), (steps, Limits(1))]
    assert [not violation(*x) for x in cases] == [bool(check(*x)) for x in cases] == [1, 0, 0, 0]
    slopes = jax.grad(violation)(gap, None).coefficients
    assert slopes[1, 0, 0] > 0 > slopes[0, 0, 0]


def test_so_they_do_where_float32_rounds_them_to_about_the_tolerance():
    curves, limits = stacked(flights(60, 3, 4, pace=0.08), "float32"), Limits(jerk=1e6)
    with jax.enable_x64(False):
        zero = np.asarray(jax.vmap(lambda x: violation(x, limits))(curves) == 0)
    assert 0.1 < zero.mean() < 0.9
    assert zero.tolist() == [check(curve, limits).ok for curve in curves]


def bend_flights(count):
    random = np.random.default_rng(0)
    ends = np.array([[0.5, 0.5], [2.5, 0.5], [3.5, 1.5], [3.5, 4.5]])
    return [
        spline_flight(
            ends + random.normal(0, 0.25, ends.shape), random.uniform(1.5, 2, 3) * [1, 0.6, 1], 3
        )
        for _ in range(count)
    ]


@pytest.mark.parametrize("overlap", [1.0, 0.02, 0.0])
def test_it_is_zero_just_when_the_flight_is_in_a_corridor_that_does_not_line_up(overlap):
    lower, upper = np.array([[0, 0], [3, 0]]), np.array([[3 + overlap, 1], [4, 5]])
    curves = bend_flights(60)
    corridor = Corridor.from_boxes(lower, upper)
    found = jax.vmap(lambda x: violation(x, None, corridor))(stacked(curves))
    points = np.stack([densely(x, count=20001) for x in curves])[:, :, None]
    inside = ((points >= lower[None, None]) & (points <= upper[None, None])).all(3).any(2).all(1)
    assert 0.1 < inside.mean() < 0.9 and ((found == 0) == inside).all()


EVERYTHING = Limits(
    1.2, 1.5, 4, 1, 0.3, 0.3, 9.5, 10, 0.1, 0.5, floor=-0.1, ceiling=0.1, body_rate=0.3
)


@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences_and_has_no_jump():
    flight = random_flight(1, 3)
    points = np.vstack([flight.coefficients[:, 0], flight(np.inf)[None]])
    room = Corridor.from_boxes(
        [points.min(0), points.mean(0)], [points.mean(0) + 0.2, points.max(0)]
    )

    def penalty(x):
        curve = dptraj.solve(points + x[:12].reshape(4, 3), flight.durations + x[12:15])
        yaw = replace(curve, coefficients=curve.coefficients[..., :1])
        limits = jax.tree.map(lambda limit: limit + x[15], EVERYTHING)
        return violation(curve, limits, replace(room, offsets=room.offsets + x[16]), yaw=yaw)

    both = jax.jit(jax.value_and_grad(penalty))
    expected = finite_differences(lambda x: both(x)[0], np.zeros(17), 1e-6)
    np.testing.assert_allclose(both(np.zeros(17))[1], expected, rtol=1e-4, atol=1e-5)

    def largest_step(count):
        """If the slope is continuous, this shrinks with the spacing."""
        line = (
            np.linspace(0, 0.1, count)[:, None] * np.random.default_rng(0).normal(size=(1, 17)) / 4
        )
        return abs(np.diff([both(x)[1] for x in line], axis=0)).max()

    assert largest_step(2001) < 0.4 * largest_step(201)


def test_it_is_free_of_units_and_ignores_padding():
    flight, limits = random_flight(2), Limits(0.5, 0.7, 1, min_thrust=9.6, tilt=0.05, body_rate=0.1)
    expected = violation(flight, limits)
    fast = flight.scale_time(0.1)
    scaled = Limits(5e3, 7e4, 1e6, min_thrust=9.6e5, tilt=0.05, body_rate=1.0, gravity=9.81e5)
    assert violation(replace(fast, coefficients=1e3 * fast.coefficients), scaled) == pytest.approx(
        expected
    )

    route, durations = np.array([[0.5, 0.5], [3.5, 0.9], [3.5, 4.5], [9, 9]]), np.ones(3)
    padded = violation(dptraj.solve(route, durations, 3, count=2), Limits(jerk=9), BEND.padded(4))
    plain = violation(dptraj.solve(route[:3], durations[:2], 3), Limits(jerk=9), BEND)
    assert padded == pytest.approx(plain) and plain > 0
    assert violation(flight.slice(1, 1), Limits(speed=0.01)) > 0


@pytest.mark.slow
def test_descent_from_wild_flights_ends_in_flights_that_pass():
    limits, optimiser = Limits(2.0, 3.0, tilt=0.3, body_rate=1.0), optax.adam(0.1, b2=0.9)
    random = np.random.default_rng(0)

    def flight(x):
        route = jnp.vstack([np.float32([[0.5, 0.5]]), x[0], np.float32([[3.5, 4.5]])])
        return dptraj.solve(route, jnp.exp(x[1]), "jerk")

    def descended(x):
        def step(carry, rate):
            value, slope = jax.value_and_grad(lambda x: violation(flight(x), limits, BEND))(
                carry[0]
            )
            change, state = optimiser.update(slope, carry[1])
            moved = jax.tree.map(lambda a, b: a + rate * b * jnp.sign(value), carry[0], change)
            return (moved, state), optax.tree.norm(slope)

        (x, _), slopes = jax.lax.scan(step, (x, optimiser.init(x)), jnp.linspace(2, 0.1, 600))
        return check(flight(x), limits, BEND).ok, slopes

    starts = random.normal(2, 10, (16, 3, 2)), random.uniform(-7, 2, (16, 4))
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        ok, slopes = jax.jit(jax.vmap(descended))(jax.tree.map(np.float32, starts))
    assert np.isfinite(slopes).all() and (slopes[:, 0] > 0.1).all() and (slopes[:, 0] < 1e3).all()
    assert ok.sum() >= 15


def test_bad_arguments_are_named_and_bad_traced_values_give_nan():
    flight = random_flight(0)
    for arguments, message in [
        ((stacked([flight] * 2), Limits()), "trajectory must have coefficients"),
        ((flight, 2.0), "limits must be a dptraj.Limits"),
        ((flight, Limits(speed=-1)), "limits.speed must be positive"),
        ((flight, Limits(), BEND), "the corridor has 2 dimensions"),
    ]:
        with pytest.raises(ValueError, match=message):
            violation(*arguments)
    backwards = replace(flight, durations=flight.durations * [1, 1, -1, 1, 1])
    for arguments in ((flight, Limits(speed=-9.0)), (backwards, Limits(speed=9.0))):
        assert np.isnan(jax.jit(violation)(*arguments))
