"""A refused problem is NaN, and once it is masked it leaves the gradient of the others alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dptraj
from dptraj import Corridor, Limits, Pins, costs, io

ROUTE = np.array([[0.0, 0, 1], [1, 0.5, 1.2], [2, -0.5, 1.5], [3, 0, 1]])
ROOM = Corridor.from_boxes(
    [[-1, -0.4, 0], [1, -2, 0], [2, -2, 0]], [[1.5, 2, 3], [2.5, 2, 3], [4, 2, 3]]
)
WORLD = dptraj.Map.from_points(np.array([[0.0, 2, 0], [3, -2, 3]]))
TIMES = np.linspace(0.1, 3, 300)


def mixed_batch():
    """Two good problems, and then one of each kind that is refused."""
    good = {
        "route": ROUTE,
        "durations": np.array([1.0, 1.5, 1.2]),
        "start": np.ones((1, 3)),
        "count": 3,
    }
    changes = [
        {},
        {"route": 1.3 * ROUTE, "count": 2},
        *({"durations": np.array([1, x, 1])} for x in (0, -1, np.nan, np.inf, 1e-10, 1e300)),
        *({"route": np.where(np.eye(4, 3) > 0, x, ROUTE)} for x in (np.nan, np.inf)),
        {"start": np.full((1, 3), np.nan)},
        {"count": 0},
        {"count": 4},
    ]
    return {key: np.stack([(good | x)[key] for x in changes]) for key in good}


def solved(weights, problem, function=dptraj.solve, **options):
    """The weights are added, since the user's own product with NaN would not be masked."""
    route, durations = problem["route"] + weights["route"], problem["durations"] + weights["time"]
    start = problem["start"] + weights["gain"]
    ends = {"start_derivatives": start, "count": problem["count"]}
    return function(route, durations, **ends, **options)


def limits_of(weights):
    return Limits(speed=weights["gain"], min_thrust=9 + weights["gain"], tilt=0.1, body_rate=0.2)


def room_of(weights):
    return Corridor(ROOM.normals, ROOM.offsets + weights["gain"] / 100)


def heavy(gain, position, velocity, _):
    return jnp.tanh(gain * np.ones((70, 3)) @ position).sum() + velocity @ velocity


def total(tree):
    return sum(x.sum() for x in jax.tree.leaves(tree))


def yawing(curve, weights):
    return dptraj.solve_yaw(curve, max_rate=weights["gain"])


def peaks(curve, weights):
    report = dptraj.check(curve, limits_of(weights), room_of(weights))
    found = (
        report.peaks[name] for name in ("speed", "tilt", "min_thrust", "body_rate", "corridor")
    )
    return [(x.value, x.time) for x in found], report.margin, report.margins, report.max_jump


def pair(curve, weights):
    other = dptraj.Trajectory(curve.coefficients[..., ::-1], curve.durations)
    found = dptraj.separation([curve, other], weights["gain"])
    return found.value, found.time


USES = {
    "fields": lambda curve, w: (curve.coefficients, curve.duration, curve.times),
    "samples": lambda curve, w: [curve(TIMES * w["gain"], k) for k in (0, 2)],
    "own times": lambda curve, w: (curve(curve.duration - w["gain"]), curve.state(w["gain"])),
    "at": lambda curve, w: (curve.at(1, w["gain"]), curve.control_points()),
    "integrals": lambda curve, w: (curve.energy(), curve.arc_length(), curve.derivative().energy()),
    "integrate": lambda curve, w: curve.integrate(lambda p, v, a: w["gain"] * p @ a + v @ v),
    "integrate a heavy function": lambda curve, w: curve.integrate(partial(heavy, w["gain"])),
    "splices": lambda curve, w: (
        curve.slice(0, w["gain"]).join(curve.slice(w["gain"]))(TIMES[::50]),
        curve.scale_time(-w["gain"]),
    ),
    "conversions": lambda curve, w: dptraj.to_coefficients(
        dptraj.to_end_derivatives(curve.coefficients[0], curve.durations[0]), w["gain"]
    ),
    "yaw": yawing,
    "flatness": lambda curve, w: (
        state := dptraj.flatness(curve, w["gain"], yawing(curve, w), drag=w["gain"] * np.ones(3)),
        state.quaternion,
    ),
    "crazyflow": lambda curve, w: io.to_crazyflow(curve, w["gain"], yawing(curve, w)),
    "check": peaks,
    "violation": lambda curve, w: costs.violation(curve, limits_of(w), room_of(w)),
    "separation": pair,
    "map": lambda curve, w: WORLD.distance(curve(TIMES[::50]) + w["gain"], 0.5),
}
WEIGHTS = {"route": np.zeros((4, 3)), "time": np.zeros(3), "gain": 0.7}


def assert_masked(loss, batch, good=2, first=lambda weights, batch: batch):
    """The good samples have the gradient that they would have alone, and any other has NaN.

    The batch passes through ``first``, which is compiled apart, so that tests can share it.
    """
    losses = jax.jit(jax.vmap(loss, (None, 0)))
    index = np.arange(len(jax.tree.leaves(batch)[0]))

    def linearised(batch):
        values, pull_back = jax.vjp(lambda w: losses(w, first(w, batch)), WEIGHTS)
        return values, lambda used: np.hstack(
            [*map(np.ravel, jax.tree.leaves(pull_back(1.0 * used)))]
        )

    values, gradient = linearised(batch)
    assert (np.isnan(values) == (index >= good)).all()
    alone = linearised(jax.tree.map(lambda x: x[index % good], batch))[1](index < good)
    assert np.isfinite(alone).all() and alone.any()
    np.testing.assert_allclose(
        gradient(index < good), alone, rtol=1e-7, atol=1e-7 * abs(alone).max()
    )
    assert [bad for bad in index[good:] if not np.isnan(gradient(index == bad)).any()] == []


SOLVED = jax.jit(jax.vmap(solved, (None, 0)))
QUICK = "samples", "integrate", "check"


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in QUICK else [pytest.mark.slow]) for x in USES]
)
def test_a_zero_cotangent_gives_a_zero_gradient_through_a_curve(name):
    assert_masked(lambda w, curve: total(USES[name](curve, w)), mixed_batch(), first=SOLVED)


@pytest.mark.parametrize("function", [dptraj.solve, dptraj.energy])
@pytest.mark.parametrize("forward_mode", [False, True])
def test_and_through_the_solver_in_either_mode(function, forward_mode):
    assert_masked(
        lambda w, x: total(solved(w, x, function, forward_mode=forward_mode)), mixed_batch()
    )


@pytest.mark.slow
@pytest.mark.parametrize("forward_mode", [False, True])
def test_and_with_pins_that_leave_the_curve_undetermined(forward_mode):
    def loss(weights, mask):
        pins = Pins(jnp.zeros(mask.shape) + weights["gain"], mask)
        route, durations = ROUTE[:2] + weights["route"][:2], 1 + weights["time"][:1]
        return total(dptraj.solve(route, durations, pins=pins, forward_mode=forward_mode))

    masks = np.ones((3, 2, 3, 3), bool)
    masks[1, 1], masks[2, ..., 1] = False, False
    assert_masked(loss, masks)


@pytest.mark.slow
def test_and_on_a_loop_and_on_a_batch_of_curves():
    def loss(weights, durations):
        curves = jax.vmap(partial(dptraj.solve, ROUTE + weights["route"], periodic=True))(durations)
        return curves(9 * weights["gain"]).sum(1) + curves.energy() + curves.arc_length()

    durations = np.array([[1.0, 1, 2, 1], [1, -1, 1, 1]])
    masked, alone = (
        jax.jit(jax.grad(lambda w, x: loss(w, x)[0]))(WEIGHTS, x)
        for x in (durations, durations[[0, 0]])
    )
    jax.tree.map(np.testing.assert_allclose, masked, alone)
    assert np.isfinite(masked["gain"]) and masked["gain"] != 0


@pytest.mark.slow
def test_and_at_a_bad_time_on_a_shared_curve():
    def loss(weights, t):
        curve = dptraj.solve(ROUTE + weights["route"], 1 + weights["time"])
        return curve(t).sum() + dptraj.flatness(curve, t).body_rates.sum()

    assert_masked(loss, np.array([0.5, 1.5, np.nan]))


@pytest.mark.slow
def test_and_through_the_papers_costs_and_the_first_guesses():
    def loss(weights, problem):
        route, limits = (
            problem["route"] + weights["route"],
            Limits(problem["speed"] + weights["gain"]),
        )
        durations = dptraj.allocate_durations(route, limits)
        inner, logs = costs.first_guess(room_of(weights), route[0], route[-1], limits)
        return costs.total((inner, logs), room_of(weights), route[0], route[-1], limits) + (
            costs.barrier(route, Corridor(ROOM.normals, ROOM.offsets + 9 * weights["gain"]))
            + costs.aggressiveness(route, durations / 2, limits)
        )

    routes = np.stack([ROUTE, 0.9 * ROUTE, ROUTE * np.nan, ROUTE])
    assert_masked(loss, {"route": routes, "speed": np.array([1.0, 1, 1, -1])})


def test_and_through_the_faces_of_a_corridor():
    def loss(weights, rows):
        return total(Corridor.from_halfspaces([(rows + weights["route"], np.ones(4))]))

    assert_masked(loss, np.stack([ROUTE, -ROUTE, np.where(np.eye(4, 3) > 0, np.nan, ROUTE)]))


def test_the_mean_energy_of_a_line():
    def loss(k):
        energy = partial(dptraj.energy, k * np.array([[0.0], [1], [2]]))
        return jnp.nansum(jax.vmap(energy)(np.array([[1.0, 1], [1, 0]])))

    np.testing.assert_allclose(jax.value_and_grad(loss)(1.0), (3150, 6300))


@pytest.mark.parametrize("function", [dptraj.solve, dptraj.energy])
def test_with_mask_invalid_the_nanmean_of_any_loss_works(function):
    """The root and the square make the cotangent of a refused problem NaN."""

    def slopes(batch, **options):
        def loss(weights, problem):
            found = solved(weights, problem, function, **options)
            return jnp.sqrt(total(jax.tree.map(jnp.square, found)))

        return jax.jit(jax.grad(lambda w: jnp.nanmean(jax.vmap(loss, (None, 0))(w, batch))))(
            WEIGHTS
        )

    batch = mixed_batch()
    expected = slopes(jax.tree.map(lambda x: x[:2], batch))
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9),
        slopes(batch, mask_invalid=True),
        expected,
    )
    assert np.isnan(slopes(batch)["time"]).all()
    with pytest.raises(ValueError, match="mask_invalid must be True or False"):
        function(ROUTE, np.ones(3), mask_invalid=1)
    with pytest.raises(ValueError, match=r"durations\[1\] must be positive"):
        function(ROUTE, [1, 0, 1], mask_invalid=True)


@pytest.mark.slow
@pytest.mark.parametrize("through", ["energy", "solve"])
def test_a_network_trains_from_durations_that_spread_by_1e5(through):
    random = np.random.default_rng(0)
    routes = random.normal(size=(128, 7, 3)).cumsum(1).astype("float32")
    features = random.normal(size=(128, 8)).astype("float32")

    def durations_of(weights):
        return 8 * jax.nn.softmax(features @ weights)

    def one(route, durations):
        if through == "energy":
            return jnp.log(dptraj.energy(route, durations, mask_invalid=True))
        return jnp.log(
            dptraj.solve(route, durations, mask_invalid=True).integrate(lambda p, v, a: v @ v)
        )

    def step(carry, _):
        losses = jax.vmap(one)(routes, durations_of(carry[0]))
        slope = jax.grad(lambda w: jnp.nanmean(jax.vmap(one)(routes, durations_of(w))))(carry[0])
        change, state = optimiser.update(slope, carry[1])
        return (carry[0] + change, state), losses

    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        weights, optimiser = 1.85 * random.normal(size=(8, 6)).astype("float32"), optax.adam(0.1)
        first = durations_of(weights)
        losses = jax.lax.scan(step, (weights, optimiser.init(weights)), length=80)[1]
    assert 3e4 < np.median(first.max(1) / first.min(1)) < 3e5
    assert np.isnan(losses[0]).sum() > (64 if through == "solve" else 0)
    assert np.isfinite(losses[-1]).all() and losses[-1].mean() < np.nanmean(losses[0]) - 5


def test_forward_mode_without_its_flag_names_the_flag():
    def positions(durations, **options):
        return dptraj.solve(ROUTE, durations, **options)(1.0)

    ones = np.ones(3)
    for transformed in (
        jax.jacfwd(positions),
        jax.jit(jax.jacfwd(positions)),
        lambda x: jax.jvp(partial(dptraj.energy, ROUTE), (x,), (x,)),
        lambda x: jax.linearize(positions, x)[1](x),
    ):
        with pytest.raises(TypeError, match="need forward_mode=True"):
            transformed(ones)
    found = jax.jacfwd(partial(positions, forward_mode=True))(ones)
    np.testing.assert_allclose(found, jax.jacrev(positions)(ones), atol=1e-9)
