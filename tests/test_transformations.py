"""Each public function under each transformation, with float64 on and off, against closed forms.

Compiling is slow, so functions share a program, and so do transformations: jit with export, vmap at
4,096 with cond, and grad with scan.
"""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dptraj
from dptraj import Corridor, Limits, Pins, costs

BATCH = 4096
ROOM = Corridor.from_boxes([-9, -9], [9, 9])


def line(x, count=3):
    """Points from the origin to (2x, 0). With 2 s for all, the least acceleration is one cubic."""
    return x * np.outer(np.linspace(0, 2, count), [1, 0]).astype(x.dtype)


def cubic(x):
    rows = np.array([[[0, 0], [0, 0], [1.5, 0], [-0.5, 0]]], x.dtype)
    return dptraj.Trajectory(x * rows, np.full(1, 2, x.dtype))


def parked(x):
    rows = np.array([[[1, 1], [0, 0], [0, 0], [0, 0]]], x.dtype)
    return dptraj.Trajectory(x * rows, np.full(1, 2, x.dtype))


def best_cost(x):
    """The least of 12 (2x)^2 / T^3 + 32 T."""
    return 32 * 4 / 3 * (4.5 * x**2) ** 0.25


def methods(x):
    curve = cubic(x)
    rejoined = curve.slice(0, 1).join(curve.slice(1)).scale_time(2).derivative()
    parts = [rejoined(2)[0], curve.at(0, 1)[0], curve.state(1)[1][0, 0], curve.arc_length()]
    return (
        sum(parts)
        + curve.control_points()[0, 2, 0]
        + curve.integrate(lambda p, v, a: a @ a / x) / 2
        + curve.energy() / x / 2
    )


def ends(x):
    return dptraj.to_end_derivatives(cubic(x).coefficients, [2])


def wall(x):
    return Corridor.from_halfspaces([([[2, 0]], x[None])])


def boxes(x):
    return Corridor.from_boxes([[-1, -1], [0, -1]], x * np.array([[1.5, 1], [3, 1]], x.dtype))


def first_guess_cost(x):
    problem = (ROOM, [0, 0], line(x)[-1], Limits())
    return costs.total(costs.first_guess(*problem, minimize=2), *problem, minimize=2)


def arrival(plan):
    return jnp.where(plan.ok, plan.trajectory(np.inf)[0], np.nan)


def by_newton(x, steps):
    options = {"minimize": 2, "max_steps": steps}
    plans = [
        dptraj.plan_corridor(ROOM, [0, 0], line(x)[-1], Limits(), **options),
        dptraj.plan_waypoints(line(x, 2), Limits(), **options),
    ]
    return [*map(arrival, plans), *(plan.cost for plan in plans)]


def by_lbfgs(x, steps):
    options = {"minimize": 2, "max_steps": steps, "method": "lbfgs"}
    plan = dptraj.plan_corridor(ROOM, [0, 0], line(x)[-1], Limits(), **options)
    yaw = dptraj.solve_yaw(plan.trajectory, x)  # Under jit this plan has pieces of no duration.
    least = costs.minimize(lambda y: ((y - x) ** 2).sum() + 1, jnp.zeros_like(x[None]))
    return [arrival(plan), yaw(1.0)[0], least.variables[0], plan.cost]


# By name: a function of x, and its value.
CURVES = {
    "solve": (lambda x: dptraj.solve(line(x), [1, 1], 2)(0.5)[0], lambda x: 0.3125 * x),
    "energy": (
        lambda x: dptraj.energy(line(x), [1, 1], 2, pins=Pins.default(line(x), 2).stop(1)),
        lambda x: 24 * x**2,
    ),
    "Trajectory": (methods, lambda x: (0.75 + 1 + 1.5 + 2 + 2 + 6) * x),
    "allocate_durations": (
        lambda x: dptraj.allocate_durations(line(x), Limits(speed=0.5))[0],
        lambda x: 2 * x,
    ),
    "to_end_derivatives": (lambda x: ends(x)[0, 2, 0], lambda x: 2 * x),
    "to_coefficients": (lambda x: dptraj.to_coefficients(ends(x), [2])[0, 3, 0], lambda x: -x / 2),
    "solve_yaw": (lambda x: dptraj.solve_yaw(cubic(x), line(x)[:2, 0])(1)[0], lambda x: x / 2),
    "flatness": (lambda x: dptraj.flatness(cubic(x), 0).thrust, lambda x: np.hypot(3 * x, 9.81)),
    "check": (
        lambda x: dptraj.check(cubic(x), Limits(acceleration=x), wall(x)).values[::6].sum(),
        lambda x: 1.5 * x + 1.5 * x,
    ),
    "separation": (lambda x: dptraj.separation([cubic(x), parked(x)], 0.25).value, lambda x: 2 * x),
    "barrier": (
        lambda x: costs.barrier(line(x), boxes(x), weight=1.0),
        lambda x: -np.log(0.5 * x * x * (x + 1) * 2 * x * x * x),
    ),
    "aggressiveness": (
        lambda x: costs.aggressiveness(line(x), [1, 1], Limits(speed=0.5)),
        lambda x: 64 + 128 * (x**2 - 0.25) ** 3,
    ),
    "violation": (  # At a steady speed, each of the six parts has one control point.
        lambda x: costs.violation(
            dptraj.Trajectory(line(x, 2)[None], np.ones(1, x.dtype)), Limits(speed=1.0), ROOM
        ),
        lambda x: np.log1p(6 * ((4 * x**2 - 1) / 2 - 0.005)),
    ),
    "first_guess total": (first_guess_cost, lambda x: best_cost(x) * (8 + 3 / 2) / 4),
}
# A function of x and of the most steps; its values; and how many of them hold after any step.
GROUPS = {
    "curves": (
        lambda x, _: [function(x) for function, _ in CURVES.values()],
        lambda x: [value(x) for _, value in CURVES.values()],
        len(CURVES),
    ),
    "plan_corridor plan_waypoints": (
        by_newton,
        lambda x: [2 * x, 2 * x, best_cost(x), best_cost(x)],
        2,
    ),
    "lbfgs minimize": (by_lbfgs, lambda x: [2 * x, x, x, best_cost(x)], 3),
}
CELLS = [pytest.param(x, marks=[pytest.mark.slow] * (x != "curves")) for x in GROUPS]


@pytest.fixture(
    params=[pytest.param(True, marks=pytest.mark.slow), False], ids=["float64", "float32"]
)
def dtype(request):
    with jax.enable_x64(request.param):
        yield np.float64 if request.param else np.float32


def assert_close(found, expected, dtype):
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


def test_the_grid_has_every_function():
    public = [getattr(module, name) for module in (dptraj, costs) for name in module.__all__]
    functions = {value.__name__ for value in public if inspect.isfunction(value)}
    on_the_host = {"random_corridor", "plan_map", "plan_route", "plan_swarm"}
    assert functions - set(" ".join([*CURVES, *GROUPS]).split()) == on_the_host


@pytest.mark.parametrize("group", CELLS)
def test_jit_and_export(group, dtype):
    function, values, _ = GROUPS[group]
    exported = jax.export.export(jax.jit(lambda x: jnp.stack(function(x, 500))))(dtype(1))
    loaded = jax.export.deserialize(exported.serialize())
    assert_close(loaded.call(dtype(1.25)), values(1.25), dtype)


@pytest.mark.parametrize("group", CELLS)
def test_cond_under_a_wide_vmap(group, dtype):
    function, values, sure = GROUPS[group]

    def maybe(needed, x):
        def skip():
            return jnp.zeros(sure, dtype)

        return jax.lax.cond(needed, lambda: jnp.stack(function(x, 1)[:sure]), skip)

    needed, x = np.arange(BATCH) % 3 > 0, np.linspace(1, 2, BATCH, dtype=dtype)
    expected = np.where(needed[:, None], np.transpose(values(x.astype(float))[:sure]), 0)
    assert_close(jax.jit(jax.vmap(maybe))(needed, x), expected, dtype)


@pytest.mark.parametrize("group", CELLS)
def test_grad_through_scan(group, dtype):
    function, values, _ = GROUPS[group]

    def rollout(xs):
        return jax.lax.scan(lambda _, x: (None, jnp.stack(function(x, 500))), None, xs)[1]

    x = np.array([1.25, 1.5], dtype)
    if function is by_lbfgs:
        assert_close(jax.jit(rollout)(x), np.transpose(values(x)), dtype)
        with pytest.raises(ValueError, match="no gradient"):
            jax.eval_shape(jax.grad(lambda x: rollout(x).sum()), x)
        return
    ahead, behind = (np.array(values(x.astype(float) + h)) for h in (1e-6, -1e-6))
    pull = jax.jit(lambda weights: jax.vjp(rollout, x)[1](jnp.stack([weights] * 2))[0])
    slopes = np.stack([pull(row) for row in np.eye(len(ahead), dtype=dtype)])
    assert_close(slopes, (ahead - behind) / 2e-6, dtype)


@pytest.mark.slow
def test_grad_of_a_switch_under_vmap_without_float64():
    def cost(x):
        return dptraj.plan_waypoints(line(x, 2), Limits(), minimize=2).cost

    def total(x):
        return jax.vmap(lambda k, x: jax.lax.switch(k, [jnp.square, cost], x))(
            np.arange(2), x
        ).sum()

    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(total))(np.float32([3, 2]))
    assert_close(slopes, [6, best_cost(2) / 4], np.float32)
