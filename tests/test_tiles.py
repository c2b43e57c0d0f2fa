"""A batch that is solved, integrated and checked in tiles gives each problem its own answer."""

import logging
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import (
    clamped_spline,
    dense_kkt,
    error,
    exact_coefficients,
    finite_differences,
    knots,
    route,
    sample,
)

import dptraj
from dptraj._backend.kernel import one_kernel
from dptraj._backend.tiles import LANES

SIZE = 2 * LANES - 9  # Two tiles, which overlap.
PROBED = (0, LANES - 5, LANES, SIZE - 1)


def routes(size, pieces=5, width=2):
    rng = np.random.default_rng(size)
    return rng.normal(size=(size, pieces + 1, width)), rng.uniform(0.5, 2, (size, pieces))


@pytest.mark.parametrize("size", [1, 3, 40, SIZE])
def test_a_batch_of_any_size_matches_scipy(size):
    waypoints, durations = routes(size)
    curves = jax.jit(jax.vmap(partial(dptraj.solve, minimize=3)))(waypoints, durations)
    found = np.asarray(curves.coefficients)
    for k in range(size):
        spline = clamped_spline(waypoints[k], durations[k], 3)
        assert error(found[k, :, 2], spline(knots(durations[k])[:-1], 2) / 2) < 1e-10


def test_the_batch_is_on_the_last_axis_of_the_solve_and_its_adjoint_the_integral_and_the_check():
    def loss(q, t):
        return dptraj.solve(q, t).integrate(lambda p, v, a: v @ v)

    def verdict(c, t):
        return dptraj.check(dptraj.Trajectory(c, t), dptraj.Limits(speed=1.0)).ok

    waypoints, durations = routes(4 * LANES, 7, 3)
    text = jax.jit(jax.vmap(jax.grad(loss))).lower(waypoints, durations).as_text()
    for rows in ("7x24", "7x21", "8x3"):
        assert f"tensor<{rows}x{LANES}xf64>" in text
    text = jax.jit(jax.vmap(verdict)).lower(np.ones((4 * LANES, 7, 8, 3)), durations).as_text()
    assert f"tensor<7x8x3x{LANES}xf64>" in text


def constrained(kind):
    """Return a batch with pins and counts, and dptraj's and NumPy's solvers for its problems."""
    waypoints, durations = routes(SIZE)
    rng, loop = np.random.default_rng(0), "loop" in kind
    values = rng.normal(size=(SIZE, 6 - loop, 2, 2))
    masks = values > 0.6
    masks[:, 0] = True
    if "alike" in kind:
        masks[:] = masks[0, ..., :1]
    counts = rng.integers(2, 6, SIZE) if "count" in kind else np.full(SIZE, 5)

    def ours(q, t, values, mask, count, function=dptraj.solve):
        pins = dptraj.Pins(values, masks[0] if "alike" in kind else mask)
        count = count if "count" in kind else None
        return function(q, t, 3, pins=pins, periodic=loop, count=count)

    def theirs(k, q, t, values):
        rows = counts[k] + 1 - loop
        return dense_kkt(q[:rows], t[: counts[k]], 3, values[:rows], masks[k, :rows], loop)

    return (waypoints[:, : 6 - loop], durations, values, masks, counts), ours, theirs


def assert_solved_with_gradients(kind, spread):
    batch, ours, theirs = constrained(kind)
    batch[1][-1, 1] /= spread

    def loss(*problem):
        c = ours(*problem).coefficients
        return jnp.sum(jnp.where(np.arange(5)[:, None, None] < problem[-1], c, 0)[:, :3] ** 2), c

    slopes, found = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2), has_aux=True)))(*batch)
    for k in PROBED[:-1]:
        arrays = [x[k] for x in batch[:3]]
        assert error(np.asarray(found)[k, : batch[-1][k]], theirs(k, *arrays)) < 1e-9
        for j, slope in enumerate(slopes):

            def vary(x, k=k, j=j, arrays=arrays):
                return (theirs(k, *arrays[:j], x, *arrays[j + 1 :])[:, :3] ** 2).sum()

            assert error(np.asarray(slope)[k], finite_differences(vary, arrays[j])) < 1e-5


@pytest.mark.parametrize("kind", ["alike", "count", "loop, alike, count"])
@pytest.mark.slow
def test_pins_loops_and_counts_by_both_methods(kind):
    assert_solved_with_gradients(kind, 1e4)  # The last problem sends its tile to the square root.


def test_the_method_is_chosen_for_each_tile_and_not_by_a_refused_problem():
    waypoints, durations = routes(SIZE)
    solve = jax.jit(jax.vmap(lambda q, t: dptraj.solve(q, t, 3).coefficients))
    before = np.asarray(solve(waypoints, durations))
    durations[0, 1], durations[-1, 1] = 0, 1e-8
    after = np.asarray(solve(waypoints, durations))
    assert np.isnan(after[0]).all()
    np.testing.assert_array_equal(after[1 : SIZE - LANES], before[1 : SIZE - LANES])
    assert 0 < error(after[LANES:-1], before[LANES:-1]) < 1e-10
    exact = exact_coefficients(waypoints[-1], durations[-1], 3)
    assert error(*(sample(c, durations[-1], 2) for c in (after[-1], exact))) < 1e-9


def test_nested_vmaps_share_tiles():
    waypoints, durations = routes(15)[0], routes(16)[1]
    energy = jax.value_and_grad(partial(dptraj.energy, minimize=3), 1)
    values, slopes = jax.jit(jax.vmap(jax.vmap(energy, (None, 0)), (0, None)))(waypoints, durations)

    def expected(q, t):
        nodes, weights = np.polynomial.legendre.leggauss(4)
        jerk = clamped_spline(q, t, 3)(knots(t)[:-1, None] + t[:, None] * (nodes + 1) / 2, 3)
        return (jerk**2).sum(-1) @ weights @ t / 2

    for i, j in ((0, 0), (7, 3), (14, 15)):
        assert values[i, j] == pytest.approx(expected(waypoints[i], durations[j]), rel=1e-10)
        differences = finite_differences(partial(expected, waypoints[i]), durations[j])
        assert error(slopes[i, j], differences) < 1e-6


@pytest.mark.parametrize("size", [1, 2, 6])
def test_an_integral_and_its_derivatives_reach_the_curve_and_what_the_function_closes_over(size):
    rng = np.random.default_rng(0)
    batch = (
        rng.normal(size=(50, 3, size, 2)),
        rng.uniform(0.5, 1, (50, 3)),
        rng.normal(size=(50, 2)),
    )
    batch[1][:, 1] *= np.arange(50) != 49  # The last curve has a piece of padding.

    def cost(goal, p, v, a, xp=jnp):
        return xp.sum((p - goal) ** 2) + xp.sin(v[0]) * a[1]

    def ours(c, t, goal):
        return dptraj.Trajectory(c, t).integrate(partial(cost, goal), 12)

    def theirs(c, t, goal):
        nodes, weights = np.polynomial.legendre.leggauss(12)
        polynomial, total = np.polynomial.polynomial, 0
        for piece, duration in zip(c, t, strict=True):
            for node, weight in zip((nodes + 1) / 2 * duration, weights, strict=True):
                state = (polynomial.polyval(node, polynomial.polyder(piece, k)) for k in range(3))
                total += weight * duration / 2 * cost(goal, *state, np)
        return total

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours, (0, 1, 2))))(*batch)
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(*batch), values, rtol=1e-12)
    for k in (0, 49):
        arrays = [x[k] for x in batch]
        assert values[k] == pytest.approx(theirs(*arrays), rel=1e-10)
        for j in (0, 1, 2) if k == 0 else (0, 2):

            def vary(x, j=j, arrays=arrays):
                return theirs(*arrays[:j], x, *arrays[j + 1 :])

            assert error(slopes[j][k], finite_differences(vary, arrays[j])) < 1e-6
    assert slopes[1][49, 1] == 0
    c, t, goal = (x[0] for x in batch)
    second = finite_differences(jax.jit(lambda t: jax.grad(ours, 1)(c, t, goal)), t)
    np.testing.assert_allclose(jax.jit(jax.hessian(ours, 1))(c, t, goal), second, 1e-6, 1e-9)


@pytest.mark.parametrize("kind", ["network", "loop", "flag"])
def test_any_function_can_be_integrated_under_jit(kind):
    line = dptraj.Trajectory(np.array([[[0.0], [2.0]]]), np.array([3.0]))

    def integral(x):
        functions = {
            "network": lambda p, v, a: jnp.mean(np.ones(100) * p[0] * x),
            "loop": lambda p, v, a: jax.lax.while_loop(lambda y: y < 0, jnp.abs, -x * p[0]),
            "flag": lambda p, v, a: p[0] < 3 * x,
        }
        return line.integrate(functions[kind])

    found = jax.jit(lambda x: jax.jvp(integral, (x,), (1.0,)))(1.0)
    np.testing.assert_allclose(found, (1.5, 0) if kind == "flag" else (9, 9), atol=1e-12)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_batch_gets_the_peaks_and_verdicts_of_dense_samples(periodic):
    waypoints, durations = routes(SIZE, 4, 3)
    waypoints, durations = waypoints[:, : 5 - periodic], 1 + durations
    solve = jax.jit(jax.vmap(partial(dptraj.solve, minimize=3, periodic=periodic)))
    coefficients = np.array(solve(waypoints, durations).coefficients)
    coefficients[1::9, 2, 0, 1] += 0.01
    limits = dptraj.Limits(speed=2.5, min_thrust=8.0, max_thrust=12.0, body_rate=0.5, floor=-2.0)

    def check(c, t):
        return dptraj.check(dptraj.Trajectory(c, t, periodic), limits)

    report = jax.jit(jax.vmap(check))(coefficients, durations)
    peaks, polynomial = report.peaks, np.polynomial.polynomial
    t = durations[..., None, None] * np.linspace(0, 1, 400)
    p, v, a, j = (
        polynomial.polyval(
            t, polynomial.polyder(np.moveaxis(coefficients, 2, 0), k)[..., None], False
        )
        for k in range(4)
    )
    f, norm = a + np.array([[0], [0], [9.81]]), partial(np.linalg.norm, axis=2)
    sampled = {
        "speed": norm(v).max((1, 2)),
        "max_thrust": norm(f).max((1, 2)),
        "min_thrust": norm(f).min((1, 2)),
        "body_rate": (norm(np.cross(f, j, axis=2)) / norm(f) ** 2).max((1, 2)),
        "floor": p[:, :, 2].min((1, 2)),
    }
    for name, values in sampled.items():
        np.testing.assert_allclose(peaks[name].value, values, rtol=1e-4, atol=1e-4)
        np.testing.assert_array_equal(peaks[name].ok, peaks[name].excess <= 0)
        assert 0.02 < peaks[name].ok.mean() < 0.98, name
    np.testing.assert_array_equal(peaks["position_jump"].ok, np.arange(SIZE) % 9 != 1)


@pytest.mark.parametrize("method", ["cholesky", "sqrt"])
def test_a_long_chain_and_its_two_gradients(method):
    waypoints, durations = route(2, 2**15, 5, 2)
    start, end = np.random.default_rng(0).normal(size=(2, 2, 2))
    options = {"minimize": 3, "start_derivatives": start, "end_derivatives": end, "method": method}
    curve, pull = jax.vjp(partial(dptraj.solve, **options), waypoints, durations)
    t = knots(durations)[:-1] + durations / 3
    assert error(curve(t), clamped_spline(waypoints, durations, 3, start, end)(t)) < 1e-8
    adjoint = pull(jax.grad(dptraj.Trajectory.energy)(curve))
    closed_form = jax.grad(partial(dptraj.energy, **options), (0, 1))(waypoints, durations)
    assert max(map(error, adjoint, closed_form)) < 1e-9


def test_results_agree_without_the_cpu_hint(monkeypatch):
    def run():
        jax.clear_caches()
        lowered = jax.jit(lambda q, t: dptraj.solve(q, t, 3, method="cholesky")).lower(*route(0))
        return lowered.as_text(), lowered.compile()(*route(0)).coefficients

    monkeypatch.setenv("DPTRAJ_CPU_HINT", "0")
    plain_text, plain = run()
    monkeypatch.delenv("DPTRAJ_CPU_HINT")
    hinted_text, hinted = run()
    assert "xla_cpu_small_call" in hinted_text
    assert "xla_cpu_small_call" not in plain_text
    assert error(plain, hinted) < 1e-12


def test_a_repeated_call_does_not_compile_again(caplog):
    def compiles(seed):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            dptraj.solve(*route(seed, 11, width=4), 2)(0.5)
        return sum("Compiling" in record.message for record in caplog.records)

    assert compiles(0) > 0
    assert compiles(1) == 0


def test_a_kernel_may_have_unread_constant_and_repeated_arguments():
    """Each can leave a parameter unread, on which XLA in JAX 0.10 aborts the process."""

    def total(a, b, constant, unread):
        return jax.lax.scan(lambda x, y: (x + y * constant[0], None), b[0], a)[0]

    def twice(x):
        def step(_, y):
            return x * one_kernel(total)(y, y, np.full(2, 2.0), x)

        return jax.lax.fori_loop(0, 2, step, x)

    np.testing.assert_array_equal(jax.jit(twice)(np.ones(3)), [49, 49, 49])
