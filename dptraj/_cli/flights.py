"""Making a flight: from a route or a corridor, with its yaw, in few enough pieces, checked."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dptraj import _plan as planners
from dptraj._check import Report, check
from dptraj._cli import routes, thinning
from dptraj._cli.summary import Outcome
from dptraj._corridor import Corridor
from dptraj._trajectory import Trajectory
from dptraj._yaw import solve_yaw
from dptraj.io import _crazyflie as crazyflie
from dptraj.io import _fit as fitting
from dptraj.io._arrays import as_curve, on_host
from dptraj.io._waypoints import Waypoints

# Flying k times as slowly divides each of these by k to the given power.
_TIME_POWERS = {"acceleration": 2, "jerk": 3} | dict.fromkeys(
    ("speed", "horizontal_speed", "climb_rate", "descent_rate", "yaw_rate"), 1
)
_THRUST_LIMITS = ("min_thrust", "max_thrust", "tilt")  # These only tend to a hover's values.
_SLOWING_STEPS = 40


def through_waypoints(route: Waypoints, options: Namespace) -> Outcome:
    planning = options.command == "plan"
    if planning and options.method == "lbfgs":
        raise ValueError("--method lbfgs is for corridors, and this file holds waypoints")
    route = routes.prepare(route, options)
    notes = list(route.notes)
    if planning and route.times is not None:
        notes.append("plan chooses its own times, but for hovers; solve keeps those of the file")
    if count := routes.hovers(route).sum():
        notes.append(f"hovers or stops where a position repeats: {count}")
    build = partial(routes.solve_route, options=options)
    if planning:
        build = partial(routes.plan_route, options=options, budget=_budget(options))
    everything = chosen = np.arange(len(route.positions))
    too_many = options.max_pieces is not None and len(chosen) - 1 > options.max_pieces
    if thinned := too_many and (planning or route.times is None):
        chosen, curve = thinning.thin(route, options.max_pieces, build)
    else:
        curve = build(route)
    outcome = Outcome(curve.trajectory, waypoints=route.positions, notes=[*notes, *curve.notes])
    if not _accept(outcome, curve.plans):
        return outcome
    if route.yaw is None:
        outcome.yaw = _requested_yaw(curve.trajectory, options)
    else:
        given = slice(-1 if options.loop else None)
        outcome.yaw = solve_yaw(
            curve.trajectory, route.yaw[chosen][given], knots=curve.knots[given]
        )
    if thinned:
        distances, times = thinning.passes(route, chosen, curve, everything)
        outcome.facts["deviation"] = distances.max()
        if route.yaw is not None and outcome.yaw is not None:
            reached = as_curve(*on_host(outcome.yaw))(times)[:, 0]
            outcome.facts["yaw_deviation"] = abs(np.angle(np.exp(1j * (reached - route.yaw)))).max()
        outcome.notes.append(f"flies through {len(chosen)} of the {len(everything)} waypoints")
    return outcome


def through_corridor(corridor: Corridor, start: Any, goal: Any, options: Namespace) -> Outcome:
    if start is None or goal is None:
        raise ValueError('a corridor needs a "start" and a "goal" to be planned through')
    for name in ("loop", "columns", "vehicle", "max_deviation"):
        if getattr(options, name):
            flag = f"--{name.replace('_', '-')}"
            raise ValueError(f"{flag} is for waypoints, and this file holds a corridor")
    settings = routes.planner_settings(options) | {"method": options.method or "newton"}
    planner = partial(planners.plan_corridor, corridor, start, goal, options.limits, **settings)
    plan, budget = planner(), _budget(options)
    over = budget is not None and len(corridor) <= budget < len(plan.trajectory.durations)
    if over and budget is not None and settings["method"] == "newton":
        plan = planner(pieces_per_polytope=budget // len(corridor))
    outcome = Outcome(plan.trajectory, corridor=corridor)
    if _accept(outcome, (plan,)):
        outcome.yaw = _requested_yaw(plan.trajectory, options)
    return outcome


def _budget(options: Namespace) -> int | None:
    return options.max_pieces or (crazyflie.MAX_PIECES if options.format == "crazyflie" else None)


def _accept(outcome: Outcome, plans: tuple[planners.Plan, ...]) -> bool:
    """Record what the planner said, and return whether the flight may go on."""
    if plans:
        worst = max(plans, key=lambda plan: (not plan.ok, int(plan.code)))
        outcome.facts["status"] = planners.Status(int(worst.code)).name.lower()
        outcome.facts["iterations"] = sum(int(plan.iterations) for plan in plans)
        outcome.report = worst.report if len(plans) == 1 else None
        if not worst.ok:
            outcome.failure = worst.message
        elif worst.status != planners.Status.OK:
            outcome.notes.append(f"the flight is safe, but may not be the best. {worst.message}")
    return outcome.failure is None


def _requested_yaw(trajectory: Trajectory, options: Namespace) -> Trajectory | None:
    if options.yaw in (None, "none"):
        return None
    return solve_yaw(trajectory, options.yaw, max_rate=options.yaw_rate)


def fit(outcome: Outcome, max_pieces: int) -> None:
    """Fit the flight over time, if it has too many pieces."""
    before = len(outcome.trajectory.durations)
    if before <= max_pieces:
        return
    fitted = fitting.fit(outcome.trajectory, max_pieces, outcome.yaw)
    outcome.trajectory, outcome.yaw, outcome.report = fitted.trajectory, fitted.yaw, None
    outcome.facts["deviation"] = fitted.deviation
    if fitted.yaw is not None:
        outcome.facts["yaw_deviation"] = fitted.yaw_deviation
    outcome.notes.append(f"fitted {before} pieces with {max_pieces}")


def examine(outcome: Outcome, options: Namespace) -> Report:
    """Check the flight, unless the planner's report already covers all of it."""
    known = outcome.report
    if known is not None and (outcome.yaw is None or "yaw_rate" in known.names):
        return known
    outcome.report = check(outcome.trajectory, options.limits, outcome.corridor, yaw=outcome.yaw)
    return outcome.report


def slow_down(outcome: Outcome, options: Namespace) -> None:
    """Stretch time evenly until the limits hold, if that is all that is wrong."""
    trial, total = replace(outcome), 1.0
    broken = examine(outcome, options).violations
    causes = ", ".join(peak.name.replace("_", " ") for peak in broken)
    for _ in range(_SLOWING_STEPS):
        if not broken or any(p.name not in (*_TIME_POWERS, *_THRUST_LIMITS) for p in broken):
            break
        factor = (1 + 1e-6) * max(
            (p.value / p.limit) ** (1 / _TIME_POWERS[p.name]) if p.name in _TIME_POWERS else 1.03
            for p in broken
        )
        total *= factor
        trial.trajectory, trial.report = trial.trajectory.scale_time(factor), None
        trial.yaw = None if trial.yaw is None else trial.yaw.scale_time(factor)
        broken = examine(trial, options).violations
    if total > 1 and not broken:
        outcome.trajectory, outcome.yaw, outcome.report = trial.trajectory, trial.yaw, trial.report
        outcome.notes.append(f"slowed the whole flight by a factor of {total:.4g} for: {causes}")
