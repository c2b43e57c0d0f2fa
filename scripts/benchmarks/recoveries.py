"""Problems for `plan_corridor(recover=True)`, in one to three boxes with room to brake.

The witness brakes at 95% of the acceleration limit, stops, and then flies straight lines. The first
box is drawn round its braking, so the room is certain.
"""

import numpy as np

from benchmarks import audit, manoeuvres
from benchmarks.witnesses import Problem, decades
from dptraj import Corridor, Limits

POLYTOPES, FACES = 3, 8


def recovery(rng: np.random.Generator) -> Problem:
    """Draw a start at 1.01 to 5 times the speed limit. A third break the acceleration limit too.

    Half of the problems are on a straight line. A third of the goals are within three braking
    distances, so that some must be overshot, and the rest are 1 to 300 s of flight beyond that.
    """
    speed, acceleration, weight = decades(rng, 0.1), decades(rng, 0.1), decades(rng, 10.0)
    entry, straight = speed * (1 + 10 ** rng.uniform(-2, np.log10(4))), rng.uniform() < 0.5
    directions = np.array([[1.0, 0, 0], [rng.choice([-1, 1]), 0, 0]])
    if not straight:
        directions = rng.normal(size=(2, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    push = acceleration * rng.uniform(1.05, 2) * (rng.uniform() < 1 / 3)
    state = np.vstack([np.zeros(3), directions * [[entry], [push]]])
    pieces = manoeuvres.hard_stop(state, 0.95 * acceleration, min(entry / acceleration / 50, 0.05))
    braking = audit.spline(manoeuvres.joined(pieces))
    path, stop = braking(np.linspace(0, braking.x[-1], 50)), manoeuvres.end_state(pieces[-1])
    reach = float(np.linalg.norm(stop))

    far = 3 * reach + speed * 10 ** rng.uniform(0, 2.5)
    distance = reach * 10 ** rng.uniform(-0.5, 0.5) if rng.uniform() < 1 / 3 else far
    legs = 1 if straight else rng.integers(1, POLYTOPES + 1)
    steps = np.eye(3)[:legs] * distance * np.append(1, rng.uniform(0.1, 1, legs - 1))[:, None]
    corners = np.cumsum(steps, axis=0)
    for ends in zip([stop, *corners[:-1]], corners, strict=True):
        pieces.append(manoeuvres.rest_to_rest(*ends, speed, acceleration))

    held = [np.vstack([path, corners[0]]), *(corners[k : k + 2] for k in range(legs - 1))]
    margin = 0.01 + reach * 10 ** rng.uniform(-0.7, 0.5)
    lower, upper = [x.min(0) - margin for x in held], [x.max(0) + margin for x in held]
    arguments = {
        "corridor": Corridor.from_boxes(np.array(lower), np.array(upper)).padded(POLYTOPES, FACES),
        "start": state[0],
        "goal": corners[-1],
        "limits": Limits(speed=speed, acceleration=acceleration),
        "time_weight": weight,
        "start_derivatives": state[1:],
        "recover": True,
    }
    return Problem(arguments, manoeuvres.joined(pieces))
