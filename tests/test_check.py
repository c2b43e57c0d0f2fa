"""The checker against closed forms, and against SciPy's maximiser on NumPy polynomials."""

from dataclasses import replace
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import polynomial as poly
from scipy.optimize import minimize_scalar

from dptraj import Corridor, Limits, Trajectory, check, random_corridor, solve

GRAVITY = np.array([[0, 0, 9.81]])
EVERY_LIMIT = Limits(1.0, 2.0, 3.0, 1.0, 1.0, 1.0, 9.0, 11.0, 0.5)
BASIC = Limits(speed=1.0)
REST_TO_REST = np.array([0, 0, 0, 0, 35, -84, 70, -20.0])


def norm(vectors):
    return np.linalg.norm(vectors, axis=-1)


QUANTITIES = {  # The derivative, and the function of it to maximise.
    "speed": (1, norm),
    "acceleration": (2, norm),
    "jerk": (3, norm),
    "horizontal_speed": (1, lambda v: norm(v[:, :2])),
    "climb_rate": (1, lambda v: v[:, 2]),
    "descent_rate": (1, lambda v: -v[:, 2]),
    "min_thrust": (2, lambda a: -norm(a + GRAVITY)),
    "max_thrust": (2, lambda a: norm(a + GRAVITY)),
    "tilt": (2, lambda a: np.arctan2(norm(a[:, :2]), a[:, 2] + 9.81)),
}


def along(coefficients, derivative, function):
    rates = poly.polyder(np.asarray(coefficients, float), derivative)
    return lambda t: function(poly.polyval(np.atleast_1d(t), rates).T)


def greatest(trajectory, derivative, function):
    """Every local maximum of a fine grid, refined."""
    best = -np.inf
    for coefficients, duration in zip(trajectory.coefficients, trajectory.durations, strict=True):
        f, t = along(coefficients, derivative, function), np.linspace(0, float(duration), 801)
        values = f(t)
        best = max(best, values.max())
        for i in np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])):
            found = minimize_scalar(
                lambda x, f=f, at=t[i + 1]: -f(at + x)[0],
                bounds=(-t[1], t[1]),
                options={"xatol": 1e-14},
            )
            best = max(best, -found.fun)
    return best


def wiggle(seed, count=5, size=8, scale=1.0, dtype=float):
    """Random pieces with several extremes inside each. They do not join."""
    rng = np.random.default_rng(seed)
    durations = rng.uniform(0.5, 2, count)
    pieces = []
    for duration in durations:
        series = rng.normal(size=(3, size)) / (1 + np.arange(size)) ** 3
        axes = [np.polynomial.Chebyshev(c, [-0.1, duration + 0.1]) for c in series]
        pieces.append([axis.convert(kind=np.polynomial.Polynomial).coef for axis in axes])
    return Trajectory((scale * np.array(pieces).mT).astype(dtype), durations.astype(dtype))


def curve(*pieces, durations=None):
    """Pieces given as rows of coefficients, padded to degree seven in 3-D."""
    coefficients = np.zeros((len(pieces), 8, 3))
    for target, rows in zip(coefficients, map(np.array, pieces), strict=True):
        target[: len(rows), : rows.shape[1]] = rows
    return Trajectory(coefficients, np.ones(len(pieces)) if durations is None else durations)


def snap_piece(length, duration):
    rows = length * REST_TO_REST / duration ** np.arange(8.0)
    return curve(rows[:, None], durations=np.array([duration]))


@pytest.mark.parametrize("seed", range(8))
def test_every_peak_is_the_true_extreme_and_occurs_where_it_says(seed):
    trajectory = wiggle(seed, scale=3.0 ** (seed - 3))  # The large ones fly upside down.
    peaks = check(trajectory, EVERY_LIMIT).peaks
    starts = np.cumsum([0, *trajectory.durations])
    for name, (derivative, function) in QUANTITIES.items():
        peak, sign = peaks[name], -1 if name == "min_thrust" else 1
        expected = greatest(trajectory, derivative, function)
        assert sign * peak.value == pytest.approx(expected, rel=1e-10), name
        there = along(trajectory.coefficients[peak.piece], derivative, function)
        assert there(peak.time - starts[peak.piece])[0] == pytest.approx(expected, rel=1e-10)
        assert peak.excess == pytest.approx(expected - sign * getattr(EVERY_LIMIT, name))
        assert peak.ok == (peak.excess <= 0)


@pytest.mark.parametrize("size", [1, 2, 12])
def test_any_degree(size):
    trajectory = wiggle(0, size=size)
    report = check(trajectory)
    found = (report.max_speed, report.max_acceleration, report.max_jerk)
    np.testing.assert_allclose(found, [greatest(trajectory, k, norm) for k in (1, 2, 3)], 1e-9)


@pytest.mark.parametrize(("length", "duration"), [(20, 400), (1e-9, 1e6), (1e6, 1e-4)])
def test_every_scale(length, duration):
    trajectory, top = snap_piece(length, duration), 35 / 16 * length / duration
    report = check(trajectory, Limits(speed=top))
    assert report.ok and report.max_speed == pytest.approx(top, rel=1e-13, abs=0)
    assert report.peaks["speed"].time == pytest.approx(duration / 2, rel=1e-6)
    assert not check(trajectory, Limits(speed=top * (1 - 1e-8))).ok


def test_the_sentence_names_limit_piece_time_and_amount():
    report = check(curve([[0], [0.5]], [[0.5], [0.5], [3], [-2]]), BASIC)
    assert str(report) == "Speed reaches 2 m/s in piece 1 at 1.5 s, 1 over the limit of 1."
    assert not report and [peak.name for peak in report.violations] == ["speed"]


def test_float32_under_jit_and_vmap():
    batch = [wiggle(seed, dtype=np.float32) for seed in range(3)]
    batch[1].coefficients[2, 0, 0] = np.nan
    with jax.enable_x64(False):
        stacked = jax.tree.map(lambda *x: np.stack(x), *batch)
        report = jax.jit(jax.vmap(lambda t: check(t, EVERY_LIMIT, jump_tolerance=np.inf)))(stacked)
    assert report.values.dtype == np.float32 and np.isnan(report.max_speed[1])
    for index in (0, 2):
        for name, quantity in QUANTITIES.items():
            expected = abs(greatest(batch[index], *quantity))
            assert report.peaks[name].value[index] == pytest.approx(expected, rel=2e-5)


def test_it_runs_in_a_float64_scope_within_a_float32_program():
    def verdict(trajectory):
        with jax.enable_x64(True):
            return check(trajectory, BASIC, Corridor.from_boxes([-1] * 3, [2] * 3)).ok

    with jax.enable_x64(False):
        assert jax.jit(verdict)(snap_piece(1.0, 5.0))


def test_hover_free_fall_and_a_vertical_flip():
    hover = check(curve([[1, 2, 3]]), EVERY_LIMIT)
    assert hover.ok and hover.peaks["min_thrust"].value == pytest.approx(9.81)
    fall = check(curve([[0, 0, 0], [0, 0, 0], [0, 0, -9.81 / 2]]), EVERY_LIMIT).peaks
    assert fall["min_thrust"].value == 0 and fall["tilt"].value == 0
    flip = check(curve([[0, 0, 0]] * 3 + [[0, 0, -5]]), EVERY_LIMIT).peaks
    assert flip["min_thrust"].value < 1e-12 and flip["tilt"].value == pytest.approx(np.pi)


def test_two_dimensions_are_level_flight():
    flat = Trajectory(np.array([[[0, 0], [0, 0], [3, 4.0]]]), np.ones(1))
    peaks = check(flat, Limits(climb_rate=1.0, max_thrust=20.0, gravity=24.0)).peaks
    assert peaks["climb_rate"].value == 0 and peaks["max_thrust"].value == pytest.approx(26)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1.0])
def test_an_unsound_trajectory_is_never_ok(bad):
    rest = curve([[0]], [[0]], [[0]])
    cases = [replace(rest, durations=np.array([1, bad, 1]))]
    if bad != -1:
        cases += [curve([[0]], [[0]] * k + [[bad]], [[0]]) for k in (0, 7)]
    for trajectory in cases:
        report = check(trajectory)
        assert not report.ok and "not finite in piece 1" in str(report)


def test_a_jump_breaks_the_limits_that_it_makes_infinite():
    torn = check(curve([[0], [1]], [[1], [1]], [[2.3], [1]]), BASIC)
    assert not torn.ok and torn.max_jump == pytest.approx(0.3)
    assert "Position jumps by 0.3 m in piece 2 at 2 s" in str(torn)
    assert check(curve([[0], [1]], [[1.00001], [1]]), BASIC).ok
    corner = curve([[0, 0], [1, 0]], [[1, 0], [0, 1]])
    assert check(corner, BASIC).ok
    (peak,) = check(corner, EVERY_LIMIT).violations
    assert peak.name == "velocity_jump" and peak.value == pytest.approx(2**0.5)
    assert check(replace(corner, periodic=True), BASIC).max_jump == pytest.approx(2**0.5)


def test_yaw_has_its_own_rate_and_may_wrap():
    def yaw(second):
        return Trajectory(np.array([[[0], [2.0]], [[second], [-3]]]), np.ones(2))

    rest = curve([[0]], [[0]])
    report = check(rest, Limits(yaw_rate=3.0), yaw=yaw(2 - 2 * np.pi))
    assert report.ok and report.max_speed == 0 and report.peaks["yaw_rate"].value == 3
    broken = check(rest, Limits(yaw_rate=2.5), yaw=yaw(1.0)).violations
    assert [peak.name for peak in broken] == ["yaw_jump", "yaw_rate"]


@pytest.mark.parametrize("seed", range(6))
def test_the_excursion_is_from_the_union(seed):
    corridor, _, _ = random_corridor(seed, 7, width=2.0)
    trajectory, polytopes = wiggle(seed, scale=2.0), corridor.halfspaces()

    def outside(points):
        return np.min([(points @ a.T - b[None]).max(axis=1) for a, b in polytopes], axis=0)

    expected = greatest(trajectory, 0, outside)
    assert expected > 0
    assert check(trajectory, BASIC, corridor).max_excursion == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("x64", [True, False])
def test_one_piece_crosses_many_boxes_and_finds_a_thin_wall(x64):
    lower = np.array([[1000.0 + k, -1, -1] for k in range(7)])
    upper = lower + np.array([[1, 2, 2]])
    line = curve([[1000, 1, 0], [7, 0, 0]])  # Along a wall.
    with jax.enable_x64(x64):
        corridor = Corridor.from_boxes(lower, upper)
        report = check(line, Limits(speed=8.0), corridor)
        assert report.ok and report.max_excursion < 1e-12
        corridor.offsets[4, 0] -= 4e-6
        peak = check(line, Limits(speed=8.0), corridor).peaks["corridor"]
    assert not peak.ok and peak.value == pytest.approx(2e-6, rel=1e-6)
    assert peak.time == pytest.approx((5 - 2e-6) / 7, rel=1e-9)


def test_rounding_does_not_pile_up_over_many_seams_in_float32():
    lower = np.array([[k, -1.0, -1] for k in range(200)])
    corridor = Corridor.from_boxes(lower, lower + np.array([[1, 2, 2]]))
    with jax.enable_x64(False):
        assert jax.jit(check)(snap_piece(199.0, 10.0), None, corridor).max_excursion == 0


def test_traced_bad_limits_and_corridors_fail_alone():
    def verdict(speed, top):
        box = Corridor.from_boxes(-jnp.ones(3), jnp.full(3, top))
        return check(snap_piece(1.0, 5.0), Limits(speed=speed), box).ok

    speeds, tops = jnp.array([[1, np.nan, np.inf, 1, 1, 0.1], [2, 2, 2, np.nan, 0.5, 2]])
    assert jax.jit(jax.vmap(verdict))(speeds, tops).tolist() == [True] + 5 * [False]


def test_peaks_have_gradients():
    def peaks(length):
        rows = jnp.zeros((1, 8, 2)).at[0, :, 0].set(length * REST_TO_REST)
        report = check(Trajectory(rows, jnp.ones(1)), None, Corridor.from_boxes([0, 0], [1, 1]))
        return jnp.stack([report.max_speed, report.max_excursion])

    np.testing.assert_allclose(jax.jit(jax.jacrev(peaks))(3.0), [35 / 16, 1], rtol=1e-9)


def test_another_length_compiles_nothing(caplog):
    check(wiggle(0, 5), BASIC, random_corridor(0, 5)[0])
    with jax.log_compiles():
        assert "leaves" in str(
            check(wiggle(0, 7, scale=9.0), BASIC, random_corridor(0, 6)[0]).peaks["corridor"]
        )
    assert "Compiling" not in caplog.text


def test_it_lowers_for_cuda_without_the_cpu_hint():
    arguments = (wiggle(0), EVERY_LIMIT, random_corridor(0, 3)[0])
    exported = jax.export.export(jax.jit(lambda *x: check(*x).ok), platforms=["cuda"])(*arguments)
    assert "xla_cpu" not in exported.mlir_module() and "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trajectory": np.zeros((1, 8, 3))}, "must be a dptraj.Trajectory"),
        ({"trajectory": Trajectory(np.zeros((2, 1, 8, 3)), np.ones((2, 1)))}, "jax.vmap"),
        ({"limits": Limits(speed=0.0)}, "limits.speed must be positive"),
        ({"corridor": [(np.eye(3), np.ones(3))]}, "must be a dptraj.Corridor"),
        ({"corridor": Corridor(np.ones((1, 8, 2)), np.ones((1, 8)))}, "2 dimensions"),
        ({"yaw": curve([[0]])}, "one dimension"),
        ({"rtol": -1.0}, "rtol"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        check(**{"trajectory": curve([[0]]), **arguments})


def staircase(order, rate, step, count=2000):
    """Pieces in which derivative ``order`` is constant, and rises between them at this rate."""
    t = step * np.arange(count)
    rows = np.zeros((count, 4, 1))
    for k in range(order + 1):
        rows[:, k, 0] = rate * t ** (order + 1 - k) / factorial(order + 1 - k) / factorial(k)
    return Trajectory(rows, np.full(count, step))


@pytest.mark.parametrize(("rate", "step"), [(0.9, 1e-3), (1e-4, 0.1), (500, 1e-6)])
@pytest.mark.parametrize(
    ("order", "name"), [(0, "speed"), (1, "acceleration"), (2, "jerk"), (0, "yaw_rate")]
)
def test_small_jumps_that_add_up_break_the_limit(order, name, rate, step):
    steps = staircase(order, rate, step)
    still = replace(steps, coefficients=0 * steps.coefficients)

    def verdict(limit):
        limits = Limits(**{name: limit})
        return check(still, limits, yaw=steps) if name == "yaw_rate" else check(steps, limits)

    (peak,) = verdict(rate / 90).violations
    assert peak.name.endswith("_jump") and "add up" in str(peak)
    assert peak.value == pytest.approx(2000 * rate * step, rel=0.02)
    assert verdict(1.1 * rate).ok


def test_small_jumps_break_limits_on_higher_derivatives_but_noise_does_not():
    steps = staircase(0, 0.9, 1e-3)
    assert not check(steps, Limits(speed=5.0, acceleration=5.0)).ok
    steps.coefficients[:, 1] = 0.9
    steps.coefficients[:, 0] += np.random.default_rng(0).uniform(-2e-4, 2e-4, (2000, 1))
    assert check(steps, Limits(speed=0.9, acceleration=5.0)).ok


def test_a_yaw_of_another_duration_is_refused():
    def verdict(seconds):
        return check(curve([[0]]), yaw=Trajectory(np.zeros((2, 1, 1)), seconds / 2)).ok

    with pytest.raises(ValueError, match=r"yaw lasts 0\.5 s, but the trajectory lasts 1 s"):
        verdict(np.full(2, 0.5))
    assert jax.vmap(verdict)(np.array([[1, 1], [1, 1.01]])).tolist() == [True, False]


def test_peaks_and_their_times_have_true_gradients_also_where_polytopes_tie():
    corner = Corridor.from_boxes([[0, 0], [3, 0]], [[4, 1], [4, 5]])

    def peaks(x):
        path = solve(jnp.array([[0.5, 0.5], x[:2], [3.5, 4.5]]), x[2:4], "jerk", method="cholesky")
        room = Corridor(corner.normals, corner.offsets + x[4] * np.eye(2, 8, 2))
        report = check(path, Limits(tilt=1.0), room)
        found = [report.peaks[name] for name in ("corridor", "speed", "acceleration", "tilt")]
        return jnp.array([[peak.value, peak.time] for peak in found]).ravel()

    values_and_pull = jax.jit(lambda x, row: (peaks(x), jax.vjp(peaks, x)[1](row)[0]))
    for x in np.array([[2.6, 1, 3, 3, 0], [4.4, 0.2, 2.5, 3.5, 0]]):
        slopes = np.array([values_and_pull(x, row)[1] for row in np.eye(8)])
        ahead, behind = (
            np.array([values_and_pull(x + h * row, np.ones(8))[0] for row in np.eye(5)])
            for h in (1e-3, -1e-3)
        )
        np.testing.assert_allclose(slopes, (ahead - behind).T / 2e-3, atol=2e-3)
        assert abs(slopes).max(axis=1).min() > 0.01
        if x[0] < 3:
            np.testing.assert_allclose(slopes[0, :2], [-0.62, 0.37], atol=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_verdict_alone_is_as_exact_as_the_peaks(seed):
    trajectory = wiggle(seed, scale=3.0 ** (seed - 2))
    peaks = np.array([abs(greatest(trajectory, *quantity)) for quantity in QUANTITIES.values()])
    for share in (1 - 1e-7, 1 + 1e-7):
        expected = [(share > 1) != (name == "min_thrust") for name in QUANTITIES]
        assert only_verdicts(trajectory, share * peaks).tolist() == expected


@jax.jit
def only_verdicts(trajectory, limits):
    peaks = check(trajectory, Limits(*limits)).peaks
    return jnp.stack([peaks[name].ok for name in QUANTITIES])
