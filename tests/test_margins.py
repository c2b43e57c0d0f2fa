"""A report's margins are signed slacks, with gradients, inside a corridor too."""

import pickle
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flights import densely, peak, random_flight, spline_flight
from oracles import finite_differences

import dptraj
from dptraj import Corridor, Limits, check

LOWER, UPPER = np.array([[0.0, 0], [2.7, 0]]), np.array([[4.0, 1.2], [4, 5]])
ROUTE = np.array([[0.6, 0.6], [2.4, 0.5], [3.3, 1.3], [3.4, 4.4]])


def depth(flight, lower=LOWER, upper=UPPER):
    points = densely(flight, count=200001)[:, None]
    return np.minimum(points - lower[None], upper[None] - points).min(2).max(1).min()


def test_margins_are_the_slacks_of_the_limits_that_are_set():
    flight = random_flight(0)
    heights, sideways = densely(flight)[:, 2], abs(densely(flight, 1)).max(0)
    limits = Limits(speed=[9, 0.5, 9], acceleration=20, floor=heights.min() - 0.03, ceiling=100)
    expected = {f"speed[{k}]": limits.speed[k] - sideways[k] for k in range(3)}
    expected |= {
        "acceleration": 20 - peak(flight, 2),
        "floor": 0.03,
        "ceiling": 100 - heights.max(),
    }
    batch = jax.jit(jax.vmap(check, (0, None)))(jax.tree.map(lambda x: x[None], flight), limits)
    for report in (check(flight, limits), jax.jit(check)(flight, limits), batch):
        assert jax.tree.map(np.sum, report.margins) == pytest.approx(expected, abs=1e-5)
        assert report.margin.sum() == pytest.approx(1 - sideways[1] / 0.5, abs=1e-5)
    assert batch.margin.shape == (1,)
    assert check(flight, replace(limits, speed=9)).margin == pytest.approx(0.03, abs=1e-5)
    assert check(flight).margins == {} and check(flight).margin == np.inf


@pytest.mark.parametrize("gap", [1.0, 0.01, -0.3])
def test_a_flight_beside_a_wall_has_its_distance_from_it_as_the_margin(gap):
    def report(y):
        flight = dptraj.solve(jnp.array([[0.0, y], [5, y]]), [4.0])
        return check(flight, None, Corridor.from_boxes([-9, 0], [19, 9]))

    margin, slope = jax.jit(jax.value_and_grad(lambda y: report(y).margin))(gap)
    assert (margin, slope) == pytest.approx((gap, 1))
    assert report(gap).margins == pytest.approx({"corridor": gap})
    assert report(gap).max_excursion == pytest.approx(max(-gap, 0))
    assert report(gap).peaks["corridor"].excess == pytest.approx(max(-gap, 0) - 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_depth_round_a_corner_and_its_gradient(seed):
    start = np.append(np.random.default_rng(seed).normal(0, 0.12, 8), [0, 0, 0, 0])

    def flight(x, solve):
        return solve(ROUTE + x[:8].reshape(4, 2), np.array([2, 1, 2.5]) + x[8:11])

    def margin(x):
        return _margin(flight(x, dptraj.solve), x[11])

    expected = depth(flight(start, spline_flight))
    assert margin(start) == pytest.approx(expected, abs=3e-5)
    slopes = finite_differences(margin, start, 1e-5)
    np.testing.assert_allclose(jax.grad(margin)(start), slopes, atol=1e-6)


@jax.jit
def _margin(flight, growth):
    return check(flight, None, Corridor.from_boxes(LOWER - growth, UPPER + growth)).margin


def test_the_sign_of_the_margin_is_the_verdict():
    limits, corridor = Limits(speed=2.0, tilt=0.2), Corridor.from_boxes(LOWER, UPPER)
    routes = ROUTE[None] + np.random.default_rng(0).normal(0, 0.15, (300, 4, 2))
    routes[0] = np.nan
    report = jax.vmap(lambda x: check(dptraj.solve(x, [2.4, 1, 3]), limits, corridor))(routes)
    assert 0.1 < report.ok.mean() < 0.9 and ((report.margin >= 0) == report.ok).all()
    assert np.isnan(report.margin[0])
    assert np.isnan(jax.jit(lambda v: check(random_flight(0), Limits(v)).margin)(-1.0))


def test_a_verdict_does_not_search_for_the_margin():
    flight, corridor = spline_flight(ROUTE, [2, 1, 2.5]), Corridor.from_boxes(LOWER, UPPER)

    def loops(read):
        program = jax.jit(lambda x: read(check(x, Limits(2.0), corridor))).lower(flight)
        return program.as_text().count("stablehlo.while")

    assert loops(lambda x: x.ok) < loops(lambda x: (x.ok, x.margin))


@pytest.mark.slow
def test_a_plan_has_margins_and_a_stored_report_says_that_it_has_none():
    plan = dptraj.plan_corridor(
        Corridor.from_boxes(LOWER, UPPER), ROUTE[0], ROUTE[-1], Limits(2.0, 3.0)
    )
    assert [*plan.report.margins] == ["speed", "acceleration", "corridor"]
    assert plan.report.margins["corridor"] == pytest.approx(depth(plan.trajectory), abs=3e-5)
    records = pickle.loads((Path(__file__).parent / "released/f5f12bc/records.pickle").read_bytes())
    with pytest.raises(ValueError, match="this report has no margins"):
        _ = next(x for x in records if isinstance(x, dptraj.Report)).margin
