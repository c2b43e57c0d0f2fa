"""Corridors that are known to have an answer: each comes with a flight that passes `check`.

Sizes, speeds, accelerations and time weights are log-uniform over three decades, each on its own.
Half of the witnesses are flown as fast as the limits allow, which leaves the least room.
"""

from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

import dptraj
from benchmarks import audit
from dptraj import Corridor, Limits, Trajectory

KINDS = ("replan", "moving ends", "timed", "hall")
POLYTOPES, FACES = 6, 16


class Problem(NamedTuple):
    """The arguments of `plan_corridor` or `plan_waypoints`, and a flight that meets them."""

    arguments: dict[str, Any]
    witness: Trajectory

    def plan(self, **changes: Any) -> dptraj.Plan:
        planner: Any = (
            dptraj.plan_corridor if "corridor" in self.arguments else dptraj.plan_waypoints
        )
        return planner(**self.arguments | changes)

    def passes(self, trajectory: Trajectory) -> bool:
        return bool(dptraj.check(trajectory, self.arguments["limits"], self.arguments["corridor"]))

    def faults(self, plan: dptraj.Plan) -> list[str]:
        """Return the names of what the plan breaks, by dense samples that SciPy takes."""
        return audit.faults(self.arguments, plan.trajectory, plan.arrivals, plan.recovery_time)

    def flown_by(self, plan: dptraj.Plan) -> bool:
        """Return whether dense samples bear the plan out."""
        return not self.faults(plan)


def decades(rng: np.random.Generator, low: float) -> float:
    """Draw a number that is log-uniform over the three decades above ``low``."""
    return float(low * 10 ** rng.uniform(0, 3))


def _scaled(corridor: Corridor, size: float, real: slice = slice(None)) -> Corridor:
    return Corridor(corridor.normals[real], corridor.offsets[real] * size).padded(POLYTOPES, FACES)


def _passages(rng: np.random.Generator) -> tuple[Corridor, np.ndarray, np.ndarray]:
    """Long boxes at right angles, which overlap at the corners or only touch."""
    legs = rng.integers(2, POLYTOPES + 1)
    steps = np.eye(3)[np.cumsum(rng.integers(1, 3, legs)) % 3] * rng.choice([-1, 1], (legs, 1))
    route = np.cumsum([np.zeros(3), *(steps * rng.uniform(2, 12, (legs, 1)))], axis=0)
    half = rng.uniform(0.15, 1)
    lower, upper = np.minimum(route[:-1], route[1:]), np.maximum(route[:-1], route[1:])
    if rng.uniform() < 0.25:
        lower[1:] += 2 * half * (steps[1:] > 0)
        upper[1:] -= 2 * half * (steps[1:] < 0)
    return Corridor.from_boxes(lower - half, upper + half), route[0], route[-1]


def _hall(
    rng: np.random.Generator, box: np.ndarray, start: np.ndarray, goal: np.ndarray
) -> Corridor:
    """The box (2, 3), cut along x into boxes that overlap heavily."""
    boxes = np.tile(box, (int(rng.integers(3, POLYTOPES + 1)), 1, 1))
    way = (goal[0] - start[0]) * rng.choice([0.1, 1])
    seams = start[0] + way * np.sort(rng.uniform(0, 1, len(boxes) - 1))
    overlaps = np.ptp(box[:, 0]) * rng.uniform(0.02, 0.3)
    boxes[1:, 0, 0] = np.maximum(seams - overlaps, box[0, 0])
    boxes[:-1, 1, 0] = np.minimum(seams + overlaps, box[1, 0])
    return Corridor.from_boxes(boxes[:, 0], boxes[:, 1]).padded(POLYTOPES, FACES)


def _holder(corridor: Corridor, flight: Trajectory, time: float, way: int) -> int:
    """The polytope of the piece at this time; or, going that ``way``, the last to hold it too."""
    pairs, point = corridor.halfspaces(), np.asarray(flight(time))
    pieces = np.count_nonzero(flight.durations)
    piece = np.searchsorted(np.asarray(flight.times)[1:pieces], time)
    index = int(piece * len(pairs) // pieces)  # From rest to rest, all polytopes have as many.
    while way and 0 <= index + way < len(pairs):
        normals, offsets = pairs[index + way]
        if (normals @ point > offsets).any():
            break
        index += way
    return index


def _draw(kind: str, rng: np.random.Generator, hurry: bool, **options: Any) -> Problem:
    size, weight = decades(rng, 0.1), decades(rng, 10.0)
    if kind == "hall":
        far = rng.uniform(5, 40)
        box = np.array([[-1, -1, 0], [far + rng.uniform(0.01, 1), 1, 2]])
        corridor, goal = Corridor.from_boxes(*box), np.array([far, 0, 1])
        start = rng.uniform([-0.9, -0.9, 0.1], [0.9, 0.9, 1.9])
    elif rng.uniform() < 0.5:
        corridor, start, goal = _passages(rng)
    else:
        seed, legs = (int(x) for x in rng.integers([0, 2], [2**31, POLYTOPES + 1]))
        corridor, start, goal = dptraj.random_corridor(seed, legs, width=rng.uniform(0.2, 4))
    arguments: dict[str, Any] = options | {
        "corridor": _scaled(corridor, size),
        "start": start * size,
        "goal": goal * size,
        "limits": Limits(speed=decades(rng, 0.1), acceleration=decades(rng, 0.1)),
        "time_weight": weight,
    }
    hurried: dict[str, Any] = {"time_weight": rng.choice([weight, np.inf if hurry else weight])}
    first = dptraj.plan_corridor(**arguments | hurried)
    if not first.ok:
        raise AssertionError(f"a flight from rest to rest was refused: {first.message}")
    flight, duration = first.trajectory, float(first.trajectory.duration)
    if kind == "timed":
        return Problem(arguments | {"total_time": 1.01 * duration}, flight.scale_time(1.01))

    # Half of the instants are uniform in each piece, so that brief manoeuvres get their share.
    knots = np.unique(flight.times) if rng.uniform() < 0.5 else np.array([0, duration])
    begin, end = np.interp(np.sort(rng.uniform(0, 1, 2)), np.linspace(0, 1, len(knots)), knots)
    if kind != "moving ends":
        begin, end = rng.choice([begin, end]), duration
    else:
        arguments["goal"], arguments["end_derivatives"] = map(np.asarray, flight.state(end))
    arguments["start"], arguments["start_derivatives"] = map(np.asarray, flight.state(begin))
    if kind == "hall":
        arguments["corridor"] = _hall(rng, box * size, arguments["start"], arguments["goal"])
    else:
        low = _holder(arguments["corridor"], flight, begin, int(rng.choice([-1, 0])))
        high = _holder(arguments["corridor"], flight, end, int(rng.choice([0, 1])))
        arguments["corridor"] = _scaled(corridor, size, slice(low, high + 1))
    return Problem(arguments, flight.slice(begin, end))


def problems(kind: str, seed: int = 0, hurry: bool = True, **options: Any) -> Iterator[Problem]:
    """Without end. The options are those of `plan_corridor`, for the witness too."""
    for index in count():
        problem = _draw(
            kind, np.random.default_rng([seed, KINDS.index(kind), index]), hurry, **options
        )
        if problem.passes(problem.witness):
            yield problem
