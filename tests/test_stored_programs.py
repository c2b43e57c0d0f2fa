"""Every kind of stored program gives the same answer in a process that has run nothing else.

JAX prepares some of what a program calls only while it lowers one, which loading skips. Any earlier
lowering could hide that, so each case has two processes of its own.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import dptraj

# It prints the leaves of an answer, and the names of the programs that were lowered for it.
SCRIPT = """
import json, jax, numpy as np
lowered = []

def listen(event, _, fun_name=None, **__):
    if "to_mlir" in event:
        lowered.append(fun_name)

jax.monitoring.register_event_duration_secs_listener(listen)
import dptraj, dptraj.costs, dptraj.io
from dptraj._backend.jit_cache import cached_jit

@cached_jit()
def eigenvalues(matrix):
    return jax.numpy.linalg.eigvalsh(matrix)

points, durations = np.array([[0.0, 0, 1], [1, 0, 1], [1, 2, 2]]), np.array([1.0, 2])
route = points, durations, "jerk"
pins = dptraj.Pins(np.zeros((3, 2, 3)), np.arange(18).reshape(3, 2, 3) != 6)
curve = dptraj.Trajectory(np.array([[[0.0, 0, 1], [1, 0, 0], [0, 1, 0], [0, 0, 1]]]), np.ones(1))
limits = dptraj.Limits(speed=2.0, acceleration=3.0)
timed = dptraj.io.Waypoints(points, times=np.array([0.0, 4, 9]), yaw=np.array([0.0, 1, 2]))

def through_boxes(**options):
    corridor = dptraj.Corridor.from_boxes([[0, 0], [3, 0]], [[4, 1], [4, 5]])
    return verified(dptraj.plan_corridor(corridor, [0.5, 0.5], [3.5, 4.5], limits, **options))

def verified(plan):
    assert plan.ok, plan.message
    return plan

leaves = jax.tree.leaves(({call}))
print(json.dumps([[repr(np.asarray(x).tolist()) for x in leaves], lowered]))
"""
BINDING = "jit(cholesky)"  # It is lowered to bind LAPACK, and only for a program that calls it.
CALLS = {
    "solve": "dptraj.solve(*route)",
    "energy": "dptraj.energy(*route)",
    "solve with pins": "dptraj.solve(*route, pins=pins)",
    "energy with pins": "dptraj.energy(*route, pins=pins)",
    "loop": "dptraj.solve(points, np.ones(3), 'jerk', periodic=True, method='sqrt')",
    "sampling": "curve(0.5), curve.at(0, 0.5), curve.times, curve.duration, curve.slice(0.2, 0.7)",
    "integrals": "curve.energy(), curve.arc_length(), curve.integrate(lambda p, v, a: p[0])",
    "check": "dptraj.check(curve, limits)",
    "violation": "dptraj.costs.violation(curve, limits)",
    "flatness": "dptraj.flatness(curve, 0.5)",
    "yaw": "dptraj.solve_yaw(curve)",
    "map": "dptraj.Map.from_grid(np.eye(3), 1.0).distance([0.5, 2.5], 0.5)",
}
PLANS = {
    "waypoints": "verified(dptraj.plan_waypoints(points, limits, minimize='jerk', yaw=[0, 1, 2]))",
    "corridor from a moving start": "through_boxes(start_derivatives=[[0.5, 0]])",
    "corridor by lbfgs": "through_boxes(method='lbfgs')",
    "timed route": "verified(dptraj.plan_route(timed, limits, keep_times=True))",
    "swarm": "verified(dptraj.plan_swarm([points, points + 1], limits)).report",
}


@pytest.fixture(autouse=True, scope="module")
def shared_bytecode(tmp_path_factory):
    """Let the processes share bytecode: without it, importing JAX takes most of their time."""
    with pytest.MonkeyPatch.context() as patch:
        if sys.dont_write_bytecode:
            patch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
            patch.setenv("PYTHONPYCACHEPREFIX", str(tmp_path_factory.mktemp("bytecode")))
        yield


def run(call, cache):
    """Return the answer of a new process, and the names of the programs that it lowered."""
    variables = {"PYTHONPATH": str(Path(dptraj.__file__).parents[1]), "XDG_CACHE_HOME": str(cache)}
    command = [sys.executable, "-P", "-c", SCRIPT.format(call=call)]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def names_lapack(cache):
    return any(b"lapack_" in entry.read_bytes() for entry in (cache / "dptraj").iterdir())


@pytest.mark.parametrize(
    "call",
    [pytest.param(call, id=name) for name, call in CALLS.items()]
    + [pytest.param(call, id=name, marks=pytest.mark.slow) for name, call in PLANS.items()],
)
def test_a_second_run_loads_its_programs_and_gives_the_same_answer(call, tmp_path):
    answer, lowered = run(call, tmp_path)
    stored = {name for name in lowered if "_kept" in name}
    assert stored and answer
    again, lowered = run(call, tmp_path)
    assert again == answer
    # JAX's own eager operations are lowered in every run. Ours are not, even by a plain `jax.jit`.
    assert not [x for x in lowered if "_kept" in x or x.replace(")", "_kept)") in stored]
    assert lowered.count(BINDING) == names_lapack(tmp_path)


def test_a_loaded_program_can_call_lapack(tmp_path):
    call = "eigenvalues(np.array([[2.0, 1], [1, 2]]))"
    answer, _ = run(call, tmp_path)
    assert names_lapack(tmp_path) and json.loads(answer[0]) == pytest.approx([1, 3])
    assert run(call, tmp_path) == [answer, [BINDING]]
