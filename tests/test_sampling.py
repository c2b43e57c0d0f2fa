"""Evaluation at many times, which has its own rule for each transformation; and `integrate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flights import knots, random_flight, values
from oracles import error, finite_differences
from scipy.integrate import quad

from dptraj import Trajectory

FLIGHT = random_flight(0, pieces=3, width=2, order=3)
TIMES = np.random.default_rng(0).uniform(0.05, 2.9, 300)  # Enough for the loop on a CPU.


def moved(x):
    return Trajectory(FLIGHT.coefficients * x[0] + x[1], FLIGHT.durations * x[2]), TIMES + x[3]


def by_numpy(x):
    flight, t = moved(x)
    return (values(flight, t) * values(flight, t, 1)).sum() + (values(flight, t, 7) ** 2).sum()


def whole(x):
    flight, t = moved(x)
    return (flight(t) * flight(t, 1)).sum() + (flight(t, 7) ** 2).sum()


def one_by_one(x):
    flight, t = moved(x)
    return jax.vmap(jax.vmap(lambda t: flight(t) @ flight(t, 1)), 1)(t.reshape(2, -1)).sum()


@pytest.mark.parametrize("loss", [whole, one_by_one])
def test_derivatives_of_samples_in_every_mode_and_batch(loss, optimised):
    points = np.array([[1.0, 0, 1, 0], [0.7, 0.1, 1.1, 0.02]])

    def modes(x):
        gradient = jax.grad(loss)
        return gradient(x), jax.jacfwd(loss)(x), jax.jacfwd(gradient)(x), jax.jacrev(gradient)(x)

    found, gradient = optimised(jax.vmap(modes))(points), jax.jit(jax.grad(loss))
    for x, reverse, forward, *hessians in zip(points, *found, strict=True):
        expected = finite_differences(by_numpy, x)
        assert max(error(reverse, expected), error(forward, expected)) < 1e-6
        assert max(error(h, finite_differences(gradient, x)) for h in hessians) < 1e-6


def test_a_shared_trajectory_is_not_copied_for_each_time():
    long = Trajectory(np.ones((2000, 8, 3)), np.ones(2000))
    gradient = jax.jit(jax.grad(lambda c, t: jax.vmap(c)(t).sum()))
    memory = gradient.lower(long, np.linspace(0, 2000, 5000)).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 10 * long.coefficients.nbytes


def test_constant_trajectories_and_times(optimised):
    np.testing.assert_allclose(optimised(lambda: FLIGHT(TIMES, 1))(), values(FLIGHT, TIMES, 1))


def by_quadrature(flight, function):
    def integrand(t):
        return function(*(values(flight, [t], k)[0] for k in range(3)))

    return quad(integrand, 0, knots(flight)[-1], points=knots(flight), epsabs=1e-12)[0]


@pytest.mark.parametrize(("points", "exact"), [(6, True), (5, False)])
def test_integrate_is_exact_up_to_its_degree(points, exact):
    def function(p, v, a):  # Of degree ten, in quintics.
        return p @ p + v[0] * a[1]

    found = FLIGHT.integrate(function, points)
    assert (found == pytest.approx(by_quadrature(FLIGHT, function), rel=1e-11)) == exact


def test_integrate_is_differentiable_in_the_curve_and_in_what_it_closes_over():
    def function(x, xp):
        return lambda p, v, a: xp.sin(x[3] + p[0]) + x[3] * (v @ a)

    x = np.array([0.9, 0.01, 1.1, 0.3])
    found = jax.jit(jax.grad(lambda x: moved(x)[0].integrate(function(x, jnp), 16)))(x)
    expected = finite_differences(lambda x: by_quadrature(moved(x)[0], function(x, np)), x)
    assert error(found, expected) < 1e-6


def test_integrate_takes_batches_padding_and_float32():
    rows = np.float32([[[0, 0], [3, 4]], [[3, 4], [0, 0]]])
    batch = Trajectory(np.stack([rows, 2 * rows]), np.float32([[1, 0], [3, 0]]))

    def lengths(flight):
        return flight.integrate(lambda p, v, a: jnp.linalg.norm(v))

    assert lengths(batch).dtype == np.float32
    np.testing.assert_allclose(lengths(batch), [5, 30], rtol=1e-6)
    slopes = jax.grad(lambda flight: lengths(flight).sum())(batch)
    np.testing.assert_allclose(slopes.durations, [[5, 0], [10, 0]], rtol=1e-6)
    np.testing.assert_allclose(slopes.coefficients[0, :, 1], [[0.6, 0.8], [0, 0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((lambda p, v, a: p,), "return a scalar"), ((3,), "must take"), ((jnp.dot, 0), "points")],
)
def test_integrate_names_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        FLIGHT.integrate(*arguments)
