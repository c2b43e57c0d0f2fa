"""The solver against SciPy and 150-digit arithmetic."""

from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from benchmarks import precision
from oracles import (
    clamped_spline,
    error,
    exact_coefficients,
    finite_differences,
    knots,
    route,
    sample,
)

import dptraj
from dptraj._sweep.methods import CHOLESKY_SPREAD


def worst(trajectory, exact, durations, derivatives=(0, 1, 2)):
    pairs = (
        [sample(c, durations, k) for c in (trajectory.coefficients, exact)] for k in derivatives
    )
    return max(error(*pair) for pair in pairs)


def single(*arrays):
    return [array.astype(np.float32) for array in arrays]


@pytest.mark.parametrize(
    ("s", "pieces", "width"), [(1, 4, 2), (2, 2, 5), (3, 1, 1), (4, 16, 3), (5, 3, 1), (6, 7, 2)]
)
def test_every_order_is_scipys_clamped_spline(s, pieces, width):
    waypoints, durations = route(s, pieces, 2.5, width)
    start, end = np.random.default_rng(0).normal(size=(2, s - 1, width))
    trajectory = dptraj.solve(waypoints, durations, s, start_derivatives=start, end_derivatives=end)
    expected = clamped_spline(waypoints, durations, s, start, end)
    t = np.linspace(0, durations.sum(), 50)
    chex.assert_shape(trajectory.coefficients, (pieces, 2 * s, width))
    for k in range(min(s + 1, 3)):
        assert error(trajectory(t, k), expected(t, k)) < 1e-9
    np.testing.assert_array_equal(trajectory.coefficients[:, 0], waypoints[:-1])
    np.testing.assert_array_equal(trajectory.coefficients[0, 1:s][:1], start[:1])


@pytest.mark.parametrize("spread", [10, 50, 100, 1e6])
def test_float64_default_holds_with_and_without_jit(spread):
    for seed in range(6):
        waypoints, durations = route(seed, spread=spread)
        exact = exact_coefficients(waypoints, durations, 4)
        for solve in (dptraj.solve, jax.jit(dptraj.solve)):
            assert worst(solve(waypoints, durations), exact, durations) < 1e-8


def test_sqrt_keeps_velocities_and_energy_at_a_spread_of_a_million():
    for seed in range(12):
        waypoints, durations = route(seed, spread=1e6)
        exact = exact_coefficients(waypoints, durations, 4)
        trajectory = dptraj.solve(waypoints, durations, method="sqrt")
        assert error(trajectory.coefficients[:, 1], exact[:, 1]) < 1e-9
        assert worst(trajectory, exact, durations, [4]) < 1e-8


@pytest.mark.slow
def test_the_manual_gives_the_true_errors_of_float32():
    lines = (Path(__file__).parents[1] / "docs/benchmarks.md").read_text().splitlines()
    rows = {row[1]: row[2:] for line in lines if len(row := f" {line} ".split(" | ")) > 2}
    least, *_, widest = every = list(precision.errors(200, [10, 100, 1000, 5000]))
    for name in least:
        # The figures have one digit, and the order of rounding differs between processors.
        stated = 2.5 * np.array(rows[name][:2], float)
        assert (np.array([least[name].max(), widest[name].max()]) < stated).all(), name
        assert max(errors[name].max() for errors in every) < stated.max(), name


@pytest.mark.parametrize("spread", [100, 1000, 4999])
@pytest.mark.parametrize("unit", [1, 100])
def test_float32_default(spread, unit):
    for seed in range(8):
        waypoints, durations = route(seed, spread=spread)
        waypoints, durations = single(waypoints, durations * unit)
        trajectory = dptraj.solve(waypoints, durations)
        chex.assert_type([trajectory.coefficients, trajectory(1.0), trajectory.energy()], "float32")
        exact = exact_coefficients(waypoints, durations, 4)
        assert worst(trajectory, exact, durations, (0, 1, 2, 4)) < 1e-4


def test_float32_holds_on_runs_of_short_pieces():
    for seed in range(6):
        waypoints, durations = route(seed)
        waypoints, durations = single(waypoints, np.where(durations < 0.8, 0.03, 30))
        exact = exact_coefficients(waypoints, durations, 4)
        assert worst(dptraj.solve(waypoints, durations), exact, durations) < 1e-3


@pytest.mark.parametrize("s", [2, 3, 4, 5, 6])
def test_cholesky_holds_to_its_widest_spread_with_free_ends_and_pins(s):
    rng, spread = np.random.default_rng(s), 0.999 * 0.4 * CHOLESKY_SPREAD[s]
    for trial in range(20):  # Runs of short pieces among long ones.
        durations = spread ** (rng.integers(2, size=8) - 0.5)
        waypoints, values = rng.uniform(-16, 16, (9, 1)), rng.normal(size=(9, s - 1, 1))
        pins = dptraj.Pins(values, values > [0.8, 9][trial % 2])
        found = dptraj.solve(waypoints, durations, s, pins=pins)
        exact = dptraj.solve(waypoints, durations, s, pins=pins, method="sqrt").coefficients
        assert worst(found, exact, durations) < 3e-8


def test_map_coordinates_lose_nothing_in_float64():
    waypoints, durations = route(0)
    waypoints = np.round(waypoints * 1024) / 1024
    near, far = (dptraj.solve(waypoints + origin, durations) for origin in (0, 5e6))
    np.testing.assert_array_equal(near.coefficients[:, 1:], far.coefficients[:, 1:])


def test_energy_is_the_integral_of_squared_snap():
    waypoints, durations = route(1)
    spline, (nodes, weights) = (
        clamped_spline(waypoints, durations, 4),
        np.polynomial.legendre.leggauss(9),
    )
    t = knots(durations)[:-1, None] + durations[:, None] * (nodes + 1) / 2
    expected = (spline(t, 4) ** 2).sum(-1) @ weights @ durations / 2
    assert dptraj.energy(waypoints, durations) == pytest.approx(expected, rel=1e-10)
    assert dptraj.solve(waypoints, durations).energy() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("short", [1e-4, 1e-6, 1e-7])
@pytest.mark.parametrize("s", [3, 4])
def test_energy_takes_in_float32_the_durations_that_it_takes_in_float64(s, short):
    waypoints = np.float32([[0, 0], [1, 2], [1.5, 2], [3, 1], [3, 1], [4, 4]])
    durations = np.float32([2, short, 2, short, 1])

    def exact(logarithms):
        times = durations * np.exp(logarithms)
        coefficients = exact_coefficients(waypoints, times, s)
        nodes, weights = np.polynomial.legendre.leggauss(s)
        derivatives = np.polynomial.polynomial.polyder(coefficients, s, axis=1)
        return sum(
            T
            / 2
            * (weights[None] * np.polynomial.polynomial.polyval(T * (nodes + 1) / 2, c) ** 2).sum()
            for c, T in zip(derivatives, times, strict=True)
        )

    with jax.enable_x64(False):
        value, slopes = jax.jit(jax.value_and_grad(dptraj.energy, 1), static_argnums=2)(
            waypoints, durations, s
        )
        assert dptraj.energy(waypoints, durations, s) == pytest.approx(float(value), rel=1e-6)
        with pytest.raises(ValueError, match="durations"):
            dptraj.solve(waypoints, durations, 4)
    assert value.dtype == np.float32 and value == pytest.approx(exact(np.zeros(5)), rel=1e-6)
    expected = finite_differences(exact, np.zeros(5))
    assert error(slopes * durations, expected) < 1e-5


def test_an_energy_beyond_float32_is_refused():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="the energy must be within the range of float32"):
            dptraj.energy([[0], [1]], [1e-6])
        with pytest.raises(ValueError, match="for its powers to fit float32"):
            dptraj.energy([[0], [1]], [1e7])
        assert np.isnan(jax.jit(dptraj.energy)(np.eye(2), np.array([1e-6])))
        slope = jax.grad(lambda T: jax.numpy.log(dptraj.energy([[0], [1]], T[None])))(
            np.float32(5e-5)
        )
    assert slope == pytest.approx(-7 / 5e-5, rel=1e-5)


def test_integers_and_lists_follow_the_other_arguments():
    waypoints, durations = np.rint(route(2)[0]), np.arange(16) % 3 + 1
    expected = dptraj.solve(waypoints, durations.astype(float)).coefficients
    for points in (waypoints.astype(int), waypoints.astype(int).tolist()):
        chex.assert_trees_all_equal(dptraj.solve(points, durations).coefficients, expected)
    assert dptraj.solve(*single(waypoints), durations.tolist()).coefficients.dtype == np.float32


def test_a_million_pieces_stay_exact_by_piece_and_need_no_scratch():
    waypoints, durations = route(0, 2**20, 4)
    solve = jax.jit(lambda q, t: dptraj.solve(q, t, method="cholesky")).lower(waypoints, durations)
    solve = solve.compile()
    trajectory = solve(waypoints, durations)
    # Copying the buffer at each step would show here, before it showed as quadratic time.
    assert solve.memory_analysis().temp_size_in_bytes < 0.2 * trajectory.coefficients.nbytes
    for first in (2**19 - 100, 2**20 - 200):  # The spline forgets what lies 100 pieces away.
        window = slice(first, first + 200)
        expected = clamped_spline(waypoints[first : first + 201], durations[window], 4)
        middle = knots(durations[window])[100] + 0.25
        assert error(trajectory.at(first + 100, 0.25), expected(middle)) < 1e-11
