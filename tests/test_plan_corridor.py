"""`plan_corridor` with the Newton method. The tests share a few compiled programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from planning import assert_flyable, curve, outside

from dptraj import Corridor, Limits, Status, Trajectory, plan_corridor, random_corridor

LIMITS = Limits(speed=4.0, acceleration=3.0)
BEND = Corridor.from_boxes([[-1, -0.2], [0.8, -0.2]], [[1.2, 0.2], [1.2, 4]])


def flat_corridor(seed, count, width=1.5):
    """In 2-D with eight faces, like a corridor of boxes."""
    corridor, start, goal = random_corridor(seed, count, dimensions=2, width=width)
    return Corridor(corridor.normals[:, :8], corridor.offsets[:, :8]), start, goal


@pytest.mark.parametrize("seed", range(24))
def test_random_corridors_are_flown(seed):
    corridor, start, goal = flat_corridor(seed, 1 + seed % 8, [0.05, 1.5, 8.0][seed % 3])
    plan = plan_corridor(corridor, start, goal, LIMITS)
    assert_flyable(plan, LIMITS, corridor)
    spline = curve(plan)
    assert plan.status is Status.OK
    np.testing.assert_allclose(spline(spline.x[[0, -1]]), [start, goal], atol=1e-9)
    np.testing.assert_allclose(plan.cost, plan.trajectory.energy() + 32 * spline.x[-1])


def test_another_length_does_not_compile(caplog):
    plan_corridor(*flat_corridor(0, 5), LIMITS)
    problems = [flat_corridor(1, count) for count in (2, 6, 8, 30)]
    with jax.log_compiles():
        assert all(plan_corridor(*problem, LIMITS) for problem in problems)
    assert "Compiling" not in caplog.text


def test_in_the_open_the_plan_is_the_closed_form_optimum():
    room = Corridor.from_boxes([-50, -50], [50, 50])
    plan = plan_corridor(room, [0, 0], [3, 4], Limits(speed=100.0, acceleration=100.0))
    duration = (5 * 720 * 25 / 32) ** (1 / 6)
    np.testing.assert_allclose(plan.trajectory.duration, duration, rtol=1e-3)
    np.testing.assert_allclose(plan.cost, 720 * 25 / duration**5 + 32 * duration, rtol=1e-6)


@pytest.mark.parametrize("start", [(0.5, 0.5), (0.0, 0.0)])
def test_boxes_that_share_only_a_face(start):
    corridor = Corridor.from_boxes([[0, 0], [2, 0]], [[2, 1], [3, 4]])
    plan = plan_corridor(corridor, start, [2.5, 4], LIMITS)
    assert_flyable(plan, LIMITS, corridor)
    assert np.linalg.norm(curve(plan)(curve(plan).x[3], 1)) > 0.5  # No stop at the shared face.


@pytest.mark.parametrize("size", [1, 4, 3000])
def test_auto_adds_pieces_only_where_polytopes_are_long(size):
    corridor, start, goal = flat_corridor(5, 5)
    asked = (Corridor(corridor.normals, corridor.offsets * size), start * size, goal * size)
    plans = {
        pieces: plan_corridor(*asked, Limits(4.0, 5.0), pieces_per_polytope=pieces)
        for pieces in (None, "auto", 3)
    }
    assert plans["auto"].cost < 1.02 * plans[3].cost and len(plans[None].trajectory.durations) == 5
    assert (len(plans["auto"].trajectory.durations) == 5) == (size == 1)
    assert ["More pieces" in plan.message for plan in plans.values()] == [size > 1, False, False]


def test_the_first_guess_is_feasible_with_two_pieces_in_a_long_polytope():
    corridor, start, goal = flat_corridor(1, 3)
    long = (Corridor(corridor.normals, corridor.offsets * 1e3), start * 1e3, goal * 1e3)
    assert plan_corridor(*long, LIMITS, max_steps=0).ok


def test_start_equal_to_goal_stays_put():
    plan = plan_corridor(Corridor.from_boxes([0, 0], [1, 1]), [0.2, 0.3], [0.2, 0.3], LIMITS)
    assert_flyable(plan, LIMITS)
    assert plan.trajectory.duration < 0.1 and plan.trajectory.arc_length() < 1e-6


def test_a_bend_entered_too_fast_says_what_fails():
    plan = plan_corridor(BEND, [0, 0], [1, 3.5], LIMITS, start_derivatives=[[4, 0]])
    assert not plan.ok and not plan and plan.status is Status.INFEASIBLE
    worst = plan.report.violations[0]
    assert worst.name == "corridor" and worst.time < 2 and str(worst) in plan.message
    assert worst.value == pytest.approx(outside(plan, BEND), abs=1e-2)


def test_the_same_bend_is_flown_at_a_speed_that_allows_it():
    plan = plan_corridor(BEND, [0, 0], [1, 3.5], LIMITS, start_derivatives=[[2.3, 0]])
    assert_flyable(plan, LIMITS, BEND)


@pytest.mark.parametrize("seed", range(8))
def test_a_replan_from_a_planned_state_is_no_worse(seed):
    corridor, start, goal = flat_corridor(seed, 7, [0.5, 1.5][seed % 2])
    first = plan_corridor(corridor, start, goal, LIMITS).trajectory
    now = first.times[2] + first.durations[2] / 3
    position, derivatives = first.state(now)
    rest = Corridor(corridor.normals[2:], corridor.offsets[2:])
    plan = plan_corridor(rest, position, goal, LIMITS, start_derivatives=derivatives)
    assert_flyable(plan, LIMITS, rest)
    assert plan.cost < 1.01 * (first.slice(now).energy() + 32 * (first.duration - now))


def test_gradients_match_replanning_through_required_waypoints():
    corridor, start, goal = flat_corridor(3, 5)
    via = np.asarray(plan_corridor(corridor, start, goal, LIMITS).trajectory(3.0)) + 0.02

    def outputs(x, steps):
        plan = plan_corridor(
            Corridor(corridor.normals, corridor.offsets + x[0]),
            start + x[1],
            goal + x[2],
            Limits(speed=3 + x[3], acceleration=2 + x[4]),
            time_weight=32 + x[5],
            waypoints=via[None] + x[6],
            max_steps=steps,
        )
        return jnp.stack([plan.cost, plan.trajectory.duration, plan.trajectory(2.0)[0]]), plan

    @jax.jit
    def replan(x, cotangent, steps):
        values, pull, plan = jax.vjp(lambda x: outputs(x, steps), x, has_aux=True)
        return values, pull(cotangent)[0], plan

    jacobian = np.array([replan(np.zeros(7), row, 500)[1] for row in np.eye(3)])
    ahead, behind = (
        np.array([replan(h * row, np.ones(3), 500)[0] for row in np.eye(7)]) for h in (1e-4, -1e-4)
    )
    assert (abs(jacobian[0]) > 0.1).all()
    np.testing.assert_allclose(jacobian, (ahead - behind).T / 2e-4, rtol=1e-2, atol=2e-3)
    plan = replan(np.zeros(7), np.ones(3), 500)[2]
    assert_flyable(plan, Limits(speed=3, acceleration=2), corridor)
    assert np.linalg.norm(curve(plan)(curve(plan).x) - via[None], axis=1).min() < 1e-9
    assert plan and plan.misses.peaks["waypoint"].value < 1e-9
    _, slopes, early = replan(np.zeros(7), np.ones(3), 2)
    assert early.ok and np.isnan(slopes).all()  # Only an optimum has a gradient.


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_a_bad_problem_does_not_spoil_a_batch_without_float64():
    corridor, start, goal = flat_corridor(0, 6)
    reference = plan_corridor(corridor, start, goal, LIMITS)
    with jax.enable_x64(False):
        planner = jax.jit(
            lambda start, weight: plan_corridor(corridor, start, goal, LIMITS, time_weight=weight)
        )

        def loss(starts, weight):
            plans = jax.vmap(planner, (0, None))(starts, weight)
            return jnp.where(plans.ok, plans.cost, 0).sum(), plans

        starts = jnp.array([start, start + 50, start * np.nan])
        slope, plans = jax.jit(jax.grad(loss, 1, has_aux=True))(starts, 32.0)
        assert not jax.config.jax_enable_x64
    assert plans.status.tolist() == [Status.OK, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert plans.ok.tolist() == [True, False, False] and np.isnan(plans.cost[1:]).all()
    good = jax.tree.map(lambda x: x[0], plans)
    assert good.trajectory.coefficients.dtype == slope.dtype == np.float32
    assert_flyable(good, LIMITS, corridor)
    np.testing.assert_allclose(good.cost, reference.cost, rtol=1e-3)
    np.testing.assert_allclose(slope, reference.trajectory.duration, rtol=2e-3)


def test_the_planner_and_its_gradient_lower_for_cuda():
    corridor, start, goal = random_corridor(0, 5)

    def cost(start):
        return plan_corridor(corridor, start, goal, LIMITS, start_derivatives=[[1, 0, 0]]).cost

    text = jax.export.export(jax.jit(jax.value_and_grad(cost)), platforms=["cuda"])(
        start
    ).mlir_module()
    assert "xla_cpu" not in text and "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": [0, 1]}, "start .* is 0.8 m outside polytope 0"),
        ({"goal": [1, np.nan]}, "goal.* must be finite"),
        ({"start": [0, 0, 0]}, "the corridor has 2 dimensions"),
        ({"corridor": [1, 2]}, "must be a dptraj.Corridor"),
        ({"corridor": Corridor(BEND.normals, BEND.offsets - np.eye(2, 8))}, "do not meet"),
        ({"method": "sqp"}, "method must be one of"),
        ({"waypoints": [[1, 2], [0, 0]]}, r"waypoints\[1\] is 0.8 m outside polytope 1"),
        ({"waypoints": [1, 2]}, r"must have shape \(points, 2\)"),
        ({"method": "lbfgs", "total_time": 5}, 'total_time needs method="newton"'),
        ({"pieces_per_polytope": 1.5}, "pieces_per_polytope must be an int"),
        ({"pieces_per_polytope": "many"}, 'or "auto"'),
        ({"warm_start": [1, 2]}, "warm_start must be a dptraj.Trajectory"),
        ({"warm_start": Trajectory(np.ones((1, 2, 3)), np.ones(1))}, "must have 2 dimensions"),
        ({"recover": 1}, "recover must be True or False"),
        ({"recover": True, "method": "lbfgs"}, 'recover needs method="newton"'),
        ({"time_weight": np.inf, "method": "lbfgs"}, 'inf .* needs method="newton"'),
        ({"time_weight": np.inf, "limits": Limits(climb_rate=1.0)}, "in every direction"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    arguments = {"corridor": BEND, "start": [0, 0], "goal": [1, 3.5], "limits": LIMITS}
    with pytest.raises(ValueError, match=message):
        plan_corridor(**arguments | change)
