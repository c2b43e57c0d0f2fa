"""Evaluation and the operations of `Trajectory`, against SciPy."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import clamped_spline, error, knots, route
from scipy.integrate import quad
from scipy.interpolate import BPoly

import dptraj

WAYPOINTS, DURATIONS = route(0, 5, 3)
SPLINE, TOTAL = clamped_spline(WAYPOINTS, DURATIONS, 3, np.ones((2, 3))), DURATIONS.sum()


@pytest.fixture(scope="module")
def curve():
    return dptraj.solve(WAYPOINTS, DURATIONS, "jerk", start_derivatives=np.ones((2, 3)))


def test_any_derivative_at_times_of_any_shape(curve):
    t = np.random.default_rng(0).uniform(0, TOTAL, (4, 5))
    for k in range(6):
        assert error(curve(t, k), SPLINE(t, k)) < 1e-10
        assert error(curve.derivative(k)(t), SPLINE(t, k)) < 1e-10
    np.testing.assert_array_equal(curve(t, 9), np.zeros((4, 5, 3)))
    assert curve.derivative().energy() == pytest.approx(curve.energy())


def test_times_are_clamped_and_nan_stays_nan(curve):
    result = curve([-np.inf, -1, TOTAL + 1, np.inf, np.nan])
    assert error(result[:4], WAYPOINTS[[0, 0, -1, -1]]) < 1e-12
    assert np.isnan(result[4]).all()
    assert np.isnan(curve(np.nan, 7)).all()


def test_the_derivative_in_time_is_the_velocity_up_to_the_ends(curve):
    t = np.array([0, DURATIONS[0], 0.4 * TOTAL])
    assert error(jax.vmap(jax.jacrev(curve))(t), SPLINE(t, 1)) < 1e-10
    np.testing.assert_array_equal(jax.jacrev(curve)(np.inf), 0)


@pytest.mark.parametrize("pieces", [1, 2, 37, 3000])
def test_every_time_finds_its_piece(pieces):
    durations = route(1, pieces, 1e4)[1]
    steps = dptraj.Trajectory(jnp.arange(float(pieces)).reshape(-1, 1, 1), jnp.asarray(durations))
    times = np.asarray(steps.times)
    t = np.concatenate([times, np.random.default_rng(0).uniform(0, times[-1], 20_000)])
    expected = np.minimum(np.searchsorted(times, t, "right") - 1, pieces - 1)
    np.testing.assert_array_equal(steps(t)[:, 0], expected)


def test_sampling_and_its_gradient_need_no_array_of_samples_by_pieces():
    shapes = [jax.ShapeDtypeStruct(s, float) for s in ((4096, 8, 3), (4096,), (100_000,))]
    gradient = jax.grad(lambda c, d, t: (dptraj.Trajectory(c, d)(t) ** 2).sum(), (0, 1, 2))
    scratch = jax.jit(gradient).lower(*shapes).compile().memory_analysis().temp_size_in_bytes
    assert scratch < 1000 * 100_000


def test_evaluation_by_piece(curve):
    assert (
        error(
            curve.at([[0], [-1]], [0.1, 0.2], 1)[1],
            SPLINE(TOTAL - DURATIONS[-1] + np.array([0.1, 0.2]), 1),
        )
        < 1e-10
    )
    assert np.isnan(jax.jit(lambda i: curve.at(i, 0.0))(5)).all()


def test_a_batch_evaluates_each_member(curve):
    batch = jax.vmap(curve.scale_time)(np.array([1.0, 2.0]))
    assert error(batch([0.5, 1.0]), [SPLINE([0.5, 1.0]), SPLINE([0.25, 0.5])]) < 1e-10
    assert error(batch.energy(), curve.energy() / np.array([1.0, 32])) < 1e-12
    assert error(batch.duration, [TOTAL, 2 * TOTAL]) < 1e-14


@pytest.mark.parametrize("traced", [False, True])
def test_slices_keep_the_curve_and_join_up_again(curve, traced):
    cut = jax.jit(curve.slice) if traced else curve.slice
    edges = [0.0, 0.01, float(curve.times[2]), 0.9 * TOTAL, TOTAL]
    parts = [cut(a, b) for a, b in pairwise(edges)]
    assert len(parts[1].durations) == (5 if traced else 2)
    whole = parts[0].join(parts[1]).join(parts[2]).join(parts[3])
    t = np.linspace(0, TOTAL, 50)
    assert (whole.durations > 0).all()
    assert error(whole(t, 1), SPLINE(t, 1)) < 1e-10
    assert whole.energy() == pytest.approx(curve.energy())


def test_a_slice_of_a_loop_may_cross_the_seam():
    loop = dptraj.solve(WAYPOINTS[:-1], DURATIONS, 2, periodic=True)
    lap, t = loop.slice(-0.3, TOTAL - 0.3), np.linspace(0, TOTAL, 40)
    assert not lap.periodic
    assert error(lap(t), loop(t - 0.3)) < 1e-12
    with pytest.raises(ValueError, match="in laps"):
        loop.slice(0, 1.5 * TOTAL)


def test_joining_pads_the_lower_degree(curve):
    line = dptraj.solve([WAYPOINTS[-1], WAYPOINTS[-1] + 2], [2], 1)
    assert error(curve.join(line)(TOTAL + 1), WAYPOINTS[-1] + 1) < 1e-12
    assert np.isnan(jax.jit(dptraj.Trajectory.join)(line, curve).coefficients).all()


def test_control_points_are_those_of_the_bernstein_form(curve):
    t = np.linspace(0, TOTAL, 50)
    bernstein = BPoly(np.swapaxes(curve.control_points(), 0, 1), knots(DURATIONS))
    assert error(bernstein(t), SPLINE(t)) < 1e-10


def test_arc_length(curve):
    parts = (
        quad(lambda t: np.linalg.norm(SPLINE(t, 1)), *ab)[0] for ab in pairwise(knots(DURATIONS))
    )
    assert curve.arc_length() == pytest.approx(sum(parts), rel=1e-6)
    # x = t - t^2 / 1.4 turns back at t = 0.7, where speed has a kink.
    turn = dptraj.Trajectory(jnp.array([[[0], [1], [-1 / 1.4]]]), jnp.ones(1))
    assert turn.arc_length() == pytest.approx(0.35 + 0.09 / 1.4, rel=1e-9)
    hover = jax.grad(lambda c: dptraj.Trajectory(c, jnp.ones(1)).arc_length())(jnp.zeros((1, 3, 1)))
    np.testing.assert_array_equal(hover, 0)


def test_a_replan_from_the_state_continues_the_same_curve(curve):
    now = DURATIONS[0] / 3
    position, derivatives = curve.state(now)
    durations = DURATIONS - now * (np.arange(5) == 0)
    replan = dptraj.solve([position, *WAYPOINTS[1:]], durations, 3, start_derivatives=derivatives)
    t = np.linspace(0, TOTAL - now, 30)
    assert error(replan(t), SPLINE(now + t)) < 1e-10
    assert curve.state(now, "snap")[1].shape == (3, 3)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda c: c(0.0, -1), "derivative must be .* got -1"),
        (lambda c: c.at([0, 5], 0.0), r"piece\[1\] must be one of the 5 pieces; got 5"),
        (lambda c: c.at(0.5, 0.0), "piece must hold integers"),
        (lambda c: c.scale_time(0), "factor must be positive"),
        (lambda c: c.slice(2, 1), "end - start"),
        (lambda c: c.slice(np.nan), "end - start"),
        (lambda c: c.join(c), "the gap at the joint must be at most 0.001"),
        (lambda c: dptraj.Trajectory(c.coefficients, c.durations[1:])(0), "durations must have"),
    ],
)
def test_misuse_is_named(curve, use, message):
    with pytest.raises(ValueError, match=message):
        use(curve)
