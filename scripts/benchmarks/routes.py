"""Problems for `plan_waypoints` that are known to have an answer. All have five waypoints.

Sizes, speeds, accelerations and time weights are log-uniform over three decades, each on its own.
Where the planner supplies the witness, half are flown as fast as the limits allow.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from benchmarks import audit, manoeuvres
from benchmarks.witnesses import Problem, decades
from dptraj import Limits, Plan

WAYPOINTS = 5
_GRAVITY = 9.81


def _direction(rng: np.random.Generator) -> np.ndarray:
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector)


def _route(rng: np.random.Generator, count: int = WAYPOINTS) -> tuple[dict[str, Any], float]:
    """Draw the arguments of a plain route, and return them with its size.

    The legs are 1 to 10 sizes long. Half of the routes turn at random, and the rest drift one way.
    """
    size, drift = decades(rng, 0.1), rng.choice([0, 1.5]) * _direction(rng)
    steps = np.array([drift + _direction(rng) for _ in range(count - 1)])
    steps *= (10 ** rng.uniform(0, 1, count - 1) / np.linalg.norm(steps, axis=1))[:, None]
    arguments = {
        "waypoints": size * np.cumsum([np.zeros(3), *steps], axis=0),
        "limits": Limits(speed=decades(rng, 0.1), acceleration=decades(rng, 0.1)),
        "time_weight": decades(rng, 10.0),
    }
    return arguments, size


def _stopping_at_each(arguments: dict[str, Any]) -> Problem:
    """Return a problem from rest, with a witness that flies straight and stops at each waypoint."""
    points, limits = arguments["waypoints"], arguments["limits"]
    for slower in 2.0 ** np.arange(20):
        speed, acceleration = limits.speed / slower, limits.acceleration / slower**2
        legs = pairwise(points)
        flight = manoeuvres.joined([manoeuvres.rest_to_rest(*x, speed, acceleration) for x in legs])
        if not audit.faults(arguments, flight, np.append(0, np.cumsum(flight.durations))):
            return Problem(arguments, flight)
    raise AssertionError("no flight along the straight legs is slow enough")


def _known_flight(rng: np.random.Generator, arguments: dict[str, Any]) -> tuple[Problem, Plan]:
    """Plan a route from rest, and return that problem with its plan.

    Such a problem always has an answer. So if the plan is not ok, the problem takes the place of
    the one that was to be made from it, and the refusal is counted.
    """
    weight = rng.choice([arguments["time_weight"], np.inf])
    problem = _stopping_at_each(arguments | {"time_weight": weight, "pieces_per_leg": 3})
    return problem, problem.plan()


def arrival_times(rng: np.random.Generator) -> Problem:
    """Draw times that are 1 to 2% above those of a known flight. About a third are left free."""
    arguments, _ = _route(rng)
    first, plan = _known_flight(rng, arguments)
    if not plan:
        return first
    factor = rng.uniform(1.01, 1.02)
    free = rng.uniform(size=WAYPOINTS) < 0.4
    free[[0, int(rng.integers(1, WAYPOINTS))]] = False
    times = np.where(free, np.nan, factor * np.asarray(plan.arrivals))
    return Problem(arguments | {"times": times}, plan.trajectory.scale_time(factor))


def gates_in_a_tube(rng: np.random.Generator) -> Problem:
    """Draw a tube and gates whose radii are 0.003 to 3 sizes. A fifth of the gates are points."""
    arguments, size = _route(rng)
    gates = np.array([decades(rng, 0.003 * size) for _ in range(WAYPOINTS)])
    gates[rng.uniform(size=WAYPOINTS) < 0.2] = gates[[0, -1]] = 0
    tube = decades(rng, 0.003 * size)
    return _stopping_at_each(arguments | {"tolerance": gates, "max_deviation": tube})


def every_limit(rng: np.random.Generator) -> Problem:
    """Draw a start on the second leg of a known flight, under every limit on position at once.

    The limits on each derivative are of like size, so that any of them may be the one that binds.
    """
    arguments, size = _route(rng, WAYPOINTS + 1)
    points, plain, jerk = arguments["waypoints"], arguments["limits"], decades(rng, 0.1)
    speeds = plain.speed * rng.uniform([0.5, 0.2, 0.2], 1.1)
    down, up, sideways = plain.acceleration * rng.uniform(0.2, 1.1, 3)
    below, above = size * 10 ** rng.uniform(-2, 0.5, 2) * (rng.uniform(size=2) < 0.75)
    arguments["limits"] = Limits(
        speed=plain.speed,
        acceleration=plain.acceleration,
        jerk=jerk,
        horizontal_speed=speeds[0],
        climb_rate=speeds[1],
        descent_rate=speeds[2],
        min_thrust=max(_GRAVITY - down, 0.2 * _GRAVITY),
        max_thrust=_GRAVITY + up,
        tilt=np.arctan(sideways / _GRAVITY),
        floor=points[:, 2].min() - below,
        ceiling=points[:, 2].max() + above,
        body_rate=jerk / _GRAVITY * rng.uniform(0.3, 1.5),
    )
    first, plan = _known_flight(rng, arguments)
    if not plan:
        return first
    begin = rng.uniform(*np.asarray(plan.arrivals)[1:3])
    start, derivatives = map(np.asarray, plan.trajectory.state(begin))
    moving = {"waypoints": np.vstack([start, points[2:]]), "start_derivatives": derivatives}
    return Problem(arguments | moving, plan.trajectory.slice(begin))


def limits_for_each_leg(rng: np.random.Generator) -> Problem:
    """Draw a speed, an acceleration, a ceiling and a tube for each leg. Some limits are infinite.

    Speeds and accelerations differ up to tenfold between legs. Half of the starts are moving, but
    slowly enough to stop within a fifth of the first tube's radius.
    """
    arguments, size = _route(rng)
    points, plain, legs = arguments["waypoints"], arguments["limits"], WAYPOINTS - 1
    rates = np.array([plain.speed, plain.acceleration]) * 10 ** rng.uniform(-0.5, 0.5, (legs, 2))
    radii = np.array([decades(rng, 0.003 * size) for _ in range(legs)])
    ceilings = np.maximum(points[:-1, 2], points[1:, 2]) + radii * rng.uniform(0.25, 1, legs)
    bounds = np.where(rng.uniform(size=(legs, 3)) < 0.15, np.inf, np.c_[rates, ceilings])
    arguments["limits"] = [Limits(speed=v, acceleration=a, ceiling=z) for v, a, z in bounds]
    arguments["max_deviation"] = radii.tolist()
    pieces, starts = [], points[:-1].copy()
    if rng.uniform() < 0.5:
        speed = min(rates[0, 0], np.sqrt(0.2 * radii[0] * rates[0, 1])) * rng.uniform(0.1, 1)
        arguments["start_derivatives"] = np.outer([speed, 0, 0], _direction(rng))
        pieces = [manoeuvres.smooth_stop(points[0], arguments["start_derivatives"][0], rates[0, 1])]
        starts[0] = manoeuvres.end_state(pieces[0])
    pieces += map(manoeuvres.rest_to_rest, starts, points[1:], *rates.T)
    return Problem(arguments, manoeuvres.joined(pieces))
