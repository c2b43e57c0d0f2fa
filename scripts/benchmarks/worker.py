"""The jobs that `first`, `warm` and `layer` time, in a process of their own.

Each line of standard input names a job and its arguments in JSON, and gets one line in reply. The
jobs use only the public interface of release c35141b, so that any later checkout can run them.
"""

import json
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dptraj
from benchmarks import timing
from benchmarks.cases import LIMITS

_ROUTE = np.array(
    [[0, 0, 1], [3, 0, 1], [3, 3, 2], [0, 4, 1], [-2, 6, 2], [1, 8, 3], [4, 8, 2], [6, 5, 1.0]]
)
_REPLANS = 8
_RADII = (0.2, 0.06, 0.05)

Call = Callable[[], dptraj.Plan]
_compilations: list[str] = []
_prepared: list[Callable[[], Any]] = []


def location() -> str:
    """Return the file from which dptraj was imported."""
    return str(Path(dptraj.__file__).resolve())


def _stage(calls: Iterable[Call]) -> dict[str, Any]:
    """Make some plans. Return their seconds, their compilations, and whether all are ok."""
    before, began = len(_compilations), time.perf_counter()
    plans = [jax.block_until_ready(call()) for call in calls]
    seconds, count = time.perf_counter() - began, len(_compilations) - before
    return {"seconds": seconds, "compilations": count, "ok": all(plans)}


def one_plan() -> dict[str, Any]:
    """Plan through five waypoints."""
    return {"one plan": _stage([partial(dptraj.plan_waypoints, _ROUTE[:5], LIMITS)])}


def six_plans() -> dict[str, Any]:
    """Plan through five waypoints, and then five times more, each time with one change."""
    changes: list[dict[str, Any]] = [
        {},
        {"waypoints": _ROUTE},
        {"limits": dptraj.Limits(speed=LIMITS.speed, acceleration=LIMITS.acceleration, floor=0.5)},
        {"holds": [0, 1, 0, 2, 0]},
        {"yaw": [0, 0.5, 1.5, 3, 2]},
        {"start_derivatives": [[1.0, 0, 0]]},
    ]
    plain = partial(dptraj.plan_waypoints, waypoints=_ROUTE[:5], limits=LIMITS)
    return {"six plans": _stage(partial(plain, **change) for change in changes)}


def jitted_corridor() -> dict[str, Any]:
    """Plan in a corridor of eight polytopes, under `jax.jit`."""
    call = partial(jax.jit(dptraj.plan_corridor), *dptraj.random_corridor(0, 8), LIMITS)
    return {"jit(plan_corridor)": _stage([call])}


def replanning() -> dict[str, Any]:
    """Plan through a forest, then from successive states of that flight, then with other radii."""
    from benchmarks import audit, worlds  # The other jobs must not have SciPy loaded for them.

    forest, flights = worlds.forest(0, size=40), []
    start, goal = forest.places[[0, -1]]

    def plan(state: np.ndarray, radius: float = forest.radius) -> dptraj.Plan:
        found = dptraj.plan_map(
            forest.map, state[0], goal, LIMITS, radius, start_derivatives=state[1:]
        )
        flights.append(found.trajectory)
        return found

    at_rest = np.vstack([start, np.zeros((2, 3))])
    stages = {"map: the first plan": _stage([partial(plan, at_rest)])}
    curve = audit.spline(flights[0])
    times = np.linspace(0, curve.x[-1], _REPLANS + 2)[1:-1]
    states = np.stack([curve(times, k) for k in range(3)], axis=1)
    stages[f"map: {_REPLANS} later starts"] = _stage(partial(plan, state) for state in states)
    stages[f"map: {len(_RADII)} other radii"] = _stage(partial(plan, at_rest, x) for x in _RADII)
    return stages


def _routes(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Return waypoints and durations. The last of the sizes is the count of pieces."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(*shape[:-1], shape[-1] + 1, 3))
    return np.cumsum(steps, -2, np.float32), rng.uniform(0.5, 2, shape).astype(np.float32)


def _jitted(function: Callable, *shape: int) -> dict[str, Any]:
    """Make the first call of a function of routes. It is ok if its results are finite."""
    routes = _routes(*shape)

    def call() -> Any:
        return all(np.isfinite(x).all() for x in jax.tree.leaves(jax.jit(function)(*routes)))

    return _stage([call])


def jitted_solve() -> dict[str, Any]:
    """Solve for eight pieces."""
    return {"jit(solve)": _jitted(dptraj.solve, 8)}


def learning_step() -> dict[str, Any]:
    """Differentiate a loss on position and velocity at 128 times, for a batch of routes."""

    def loss(waypoints: jax.Array, durations: jax.Array) -> jax.Array:
        flight = dptraj.solve(waypoints, durations)
        times = flight.duration * np.linspace(0, 1, 128, dtype=np.float32)
        return (flight(times) ** 2).sum() + (flight(times, 1) ** 2).sum()

    return {"a learning step": _jitted(jax.vmap(jax.value_and_grad(loss, (0, 1))), 4096, 16)}


def verdicts() -> dict[str, Any]:
    """Solve a batch of routes, and check them against limits."""
    each = jax.vmap(lambda *route: dptraj.check(dptraj.solve(*route), LIMITS).ok)
    return {"Monte Carlo verdicts": _jitted(each, 4096, 16)}


def script() -> dict[str, Any]:
    """Solve, sample, check and plan, with no `jax.jit`."""

    def check() -> Any:
        flight = dptraj.solve(_ROUTE[:5], np.full(4, 3.0))
        return np.isfinite(flight(np.linspace(0, 12, 50))).all() and dptraj.check(flight, LIMITS).ok

    plan = partial(dptraj.plan_waypoints, _ROUTE[:5], LIMITS)
    return {"a script's second run": _stage([check, plan])}


def prepare(points: list[list[float]], polytopes: list[list[list]] | None = None) -> dict[str, Any]:
    """Compile and keep a problem: a corridor between two points, or else a route through all.

    The time of a corridor runs from its raw half-spaces to the checked plan.
    """
    stops, pairs = np.array(points), [(np.array(a), np.array(b)) for a, b in polytopes or ()]

    def call() -> dptraj.Plan:
        if not pairs:
            return dptraj.plan_waypoints(stops, LIMITS)
        corridor = dptraj.Corridor.from_halfspaces(pairs)
        return dptraj.plan_corridor(corridor, stops[0], stops[1], LIMITS)

    _prepared[:], plan = [call], call()
    return {"ok": bool(plan), "iterations": int(plan.iterations), "cost": float(plan.cost)}


def compile_job(name: str, batch: int, pieces: int) -> dict[str, float]:
    """Compile and keep one of `jobs.JOBS`. Return the seconds that took, and all its buffers."""
    from benchmarks import jobs  # The other jobs must not have Matplotlib loaded for them.

    with jax.enable_x64(False):
        function, routes = jobs.JOBS[name].function, jobs.routes(batch, pieces)
        program, seconds = timing.compiled(jax.vmap(function) if batch else function, *routes)
    _prepared[:], memory = [partial(program, *routes)], program.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    repeat()
    return {"seconds": seconds, "megabytes": size / 1e6}


def repeat() -> float:
    """Run the problem that was last prepared, and return the seconds."""
    return timing.seconds(_prepared[0])


def _note_compilation(event: str, *_: Any, **__: Any) -> None:
    if "backend_compile" in event:
        _compilations.append(event)


def main() -> None:
    jobs: list[Callable[..., Any]] = [location, one_plan, six_plans, jitted_corridor, replanning]
    jobs += [jitted_solve, learning_step, verdicts, script, prepare, compile_job, repeat]
    by_name = {job.__name__: job for job in jobs}
    jax.monitoring.register_event_duration_secs_listener(_note_compilation)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        with redirect_stdout(sys.stderr):
            result = by_name[name](**arguments)
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
