"""The generated families have answers, and their audit finds what a flight gets wrong."""

from itertools import islice

import numpy as np
import pytest
from benchmarks import audit, families, manoeuvres

from dptraj import Corridor, Limits


def some(kind, count=40):
    return islice(families.problems(kind, seed=99), count)


@pytest.mark.parametrize("kind", ["gates in a tube", "limits for each leg"])
def test_the_witness_of_a_route_passes_the_audit(kind):
    for arguments, witness in some(kind):
        knots = np.cumsum(witness.durations)[1 - len(arguments["waypoints"]) :]
        assert audit.faults(arguments, witness, np.append(0, knots)) == []


def test_the_witness_of_a_recovery_brakes_in_time():
    for arguments, witness in some("recovery"):
        curve = audit.spline(witness)
        times = np.linspace(0, curve.x[4], 10_000)  # It has stopped after four pieces.
        fast = np.linalg.norm(curve(times, 1), axis=1) > arguments["limits"].speed
        until = max(times[fast.nonzero()[0][-1] + 1], curve.x[1])
        assert audit.faults(arguments, witness, recovery_time=until) == []


@pytest.mark.parametrize(
    ("deceleration", "reported", "faults"),
    [
        (2.9, 0.4, []),
        (2.9, 0.1, ["speed"]),
        (2.9, 1.2, [audit.SLOW_RECOVERY]),
        (0.5, 2.1, [audit.SLOW_RECOVERY]),
        (0.5, 0.4, [audit.SLOW_RECOVERY, "speed"]),
    ],
)
def test_a_slow_recovery_is_found_whatever_time_it_reports(deceleration, reported, faults):
    state = np.array([[0.0, 0, 0], [3, 0, 0], [0, 0, 0]])
    pieces = manoeuvres.hard_stop(state, deceleration, 0.01)
    arguments = {
        "corridor": Corridor.from_boxes([-1, -1, -1], [20, 1, 1]),
        "start": state[0],
        "goal": manoeuvres.end_state(pieces[-1]),
        "limits": Limits(speed=2.0, acceleration=3.0),
        "start_derivatives": state[1:],
        "recover": True,
    }
    assert audit.longest_recovery(arguments) == pytest.approx(2 / 3 + 0.5)
    assert audit.faults(arguments, manoeuvres.joined(pieces), recovery_time=reported) == faults
