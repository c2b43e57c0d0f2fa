"""`count=`, and the few sizes for which eager calls compile."""

import logging
from functools import partial

import jax
import numpy as np
import pytest
from oracles import clamped_spline, dense_kkt, error, knots, route
from test_accelerators import as_on_a_gpu  # noqa: F401

import dptraj
from dptraj import Limits, Pins, io


def padded(array, rows):
    """The first rows, then NaN and infinity."""
    array = np.array(array)
    array[rows::2], array[rows + 1 :: 2] = np.nan, np.inf
    return array


def loss(curve):
    times = curve.duration * np.array([0, 0.3, 0.8, 1, 2])
    return (curve(times) ** 2).sum() + curve(times[1], 1).sum() + curve.energy()


def assert_slopes(function, arguments, slopes, rng):
    """Against central differences, along a random direction."""
    ways = [rng.normal(size=x.shape) for x in arguments]
    ahead, behind = (
        function(*(x + h * way for x, way in zip(arguments, ways, strict=True)))
        for h in (1e-6, -1e-6)
    )
    along = sum((slope * way).sum() for slope, way in zip(slopes, ways, strict=True))
    np.testing.assert_allclose(along, (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize(("order", "forward_mode"), [(1, False), (2, True), (3, False)])
def test_a_batch_of_mixed_lengths_and_its_gradients(order, forward_mode):
    (waypoints, durations), counts = route(0, 6, 4, 2), np.arange(1, 7)
    end = np.random.default_rng(0).normal(size=(order - 1, 2))

    def both(q, t, end, count):
        options = {"end_derivatives": end, "count": count, "forward_mode": forward_mode}
        curve = dptraj.solve(q, t, order, **options, method="cholesky")
        return loss(curve) + dptraj.energy(q, t, order, **options, method="cholesky"), curve

    def expected(count, q, t, end):
        q, t = q[: count + 1], t[:count]
        spline, total = clamped_spline(q, t, order, 0 * end, end), t.sum()
        nodes, weights = np.polynomial.legendre.leggauss(4)
        values = spline(knots(t)[:-1, None] + t[:, None] * (nodes + 1) / 2, order)
        energy = (t[:, None] * weights * (values**2).sum(-1)).sum() / 2
        points = spline(total * np.array([0, 0.3, 0.8, 1, 1]))
        return (points**2).sum() + spline(0.3 * total, 1).sum() + 2 * energy

    q = np.stack([padded(waypoints, n + 1) for n in counts])
    t = np.stack([padded(durations, n) for n in counts])
    program = jax.jit(jax.vmap(jax.value_and_grad(both, (0, 1, 2), True), (0, 0, None, 0)))
    (values, curves), slopes = jax.device_get(program(q, t, end, counts))
    for k, n in enumerate(counts):
        np.testing.assert_allclose(values[k], expected(n, waypoints, durations, end), rtol=1e-9)
        assert not (curves.durations[k, n:].any() or slopes[0][k, n + 1 :].any())
        assert not slopes[1][k, n:].any()
        own, rng = [x[k] for x in slopes], np.random.default_rng(k)
        assert_slopes(partial(expected, n), (waypoints, durations, end), own, rng)

    (values, _), _ = program(q, t, end, np.array([0, -1, 3, 5, 4, 7]))
    assert np.isfinite(values).tolist() == [False, False, True, False, True, False]


@pytest.mark.parametrize(
    ("periodic", "accelerated", "forward_mode"),
    [(False, True, False), (True, True, False), (True, False, True), (False, False, True)],
)
@pytest.mark.slow
def test_pins_and_loops(periodic, accelerated, forward_mode, request):
    if accelerated:
        request.getfixturevalue("as_on_a_gpu")
    rng = np.random.default_rng(0)
    waypoints, durations = route(1, 11, 3, 2)
    values = rng.normal(size=(12 - periodic, 1, 2))
    waypoints, mask = waypoints[: len(values)], values > 0.5

    @jax.jit
    @partial(jax.grad, argnums=(0, 1, 2), has_aux=True)
    def program(q, t, values, count):
        options = {"periodic": periodic, "count": count, "forward_mode": forward_mode}
        curve = dptraj.solve(q, t, 2, pins=Pins(values, mask), **options)
        real = np.arange(11) < count
        return (curve.coefficients**2 * real[:, None, None].astype(float)).sum(), curve

    def expected(n, q, t, values):
        rows = n + 1 - periodic
        return dense_kkt(q[:rows], t[:n], 2, values[:rows], mask[:rows], periodic)

    for n in (1 + periodic, 4, 5, 8, 11):
        rows, whole = n + 1 - periodic, (waypoints, durations, values)
        slopes, curve = program(*map(padded, whole, (rows, n, rows)), n)
        assert error(np.asarray(curve.coefficients)[:n], expected(n, *whole)) < 1e-10
        assert_slopes(lambda *x, n=n: (expected(n, *x) ** 2).sum(), whole, slopes, rng)


def test_too_few_conditions_are_found_within_the_count():
    waypoints, durations = route(0, 4, 2, 1)
    free = Pins.default(waypoints, 3).free(0).free(-1)
    energy = jax.jit(lambda count: dptraj.energy(waypoints, durations, 3, pins=free, count=count))
    assert [bool(np.isfinite(energy(n))) for n in (1, 2, 3)] == [False, True, True]
    with pytest.raises(ValueError, match="too few conditions"):
        dptraj.energy(waypoints, durations, 3, pins=free, count=1)


@pytest.mark.parametrize(
    ("count", "message"),
    [(0, "from 1 to 4"), (5, "from 1 to 4"), (2.0, "integer"), ([2], "scalar"), (4, r"ons\[3\]")],
)
def test_bad_counts(count, message):
    with pytest.raises(ValueError, match=message):
        dptraj.solve(np.zeros((5, 2)), [1, 1, 1, np.nan], count=count)


def test_everything_takes_a_padded_trajectory(tmp_path):
    waypoints, durations = route(3, 7, 2)
    end = [[1.0, 0.5, 0]]
    short = dptraj.solve(waypoints[:4], durations[:3], 3, end_derivatives=end)
    long = dptraj.solve(padded(waypoints, 4), padded(durations, 3), 3, end_derivatives=end, count=3)
    assert long.coefficients.shape == (7, 6, 3)

    def facts(curve):
        report, times = dptraj.check(curve, Limits(speed=99.0)), np.linspace(0, 99, 50)
        io.write_trajectory(tmp_path / "curve.json", curve)
        stored = io.read_trajectory(tmp_path / "curve.json")[0]
        yaw = dptraj.solve_yaw(curve)(times)
        return report.ok, report.max_speed, curve(times, 1), yaw, stored.coefficients

    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-9), facts(long), facts(short))


@pytest.mark.parametrize("convert", [np.asarray, jax.device_put])
def test_eager_calls_of_a_new_length_compile_nothing(caplog, convert):
    def use(pieces):
        waypoints, durations = route(pieces, pieces, 2)
        curve = dptraj.solve(convert(waypoints), convert(durations), 3)
        times = np.linspace(-1, float(curve.duration) + 1, 2 * pieces)
        spline = clamped_spline(waypoints, durations, 3)
        assert (
            error(
                curve(times.reshape(2, -1)),
                spline(times.clip(0, durations.sum())).reshape(2, -1, 3),
            )
            < 1e-9
        )
        assert error(curve(0.1, 1), spline(0.1, 1)) < 1e-9
        assert error(curve.times, knots(durations)) < 1e-12
        assert error(dptraj.energy(convert(waypoints), durations, 3), curve.energy()) < 1e-9
        assert isinstance(curve.coefficients, jax.Array) and len(curve.durations) == pieces

    use(17)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for pieces in (18, 25, 32):
            use(pieces)
    assert not [record for record in caplog.records if "Compiling" in record.message]
