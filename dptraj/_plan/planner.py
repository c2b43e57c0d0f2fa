"""The Newton planner, as a pipeline of stages.

1. `preprocessing` turns the request into a `Problem`, and chooses a `Mesh`.
2. `search` guesses (`initial`), transcribes (`nlp`) and solves (`ipm`), on a finer mesh if it must.
3. `finishing` makes the trajectory, with its holds and its yaw.
4. `verification` holds that trajectory against the request.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from dptraj._backend.float64 import in_float64
from dptraj._backend.stages import light_stage, pipeline
from dptraj._plan import fallback, finishing, preprocessing
from dptraj._plan.initial.allocation import Allotment
from dptraj._plan.ipm import Solution
from dptraj._plan.mesh import Mesh
from dptraj._plan.problem import Problem
from dptraj._plan.request import Options, Request, Settings
from dptraj._plan.result import Plan, Status
from dptraj._plan.search import search
from dptraj._plan.verification import Result, conclude

MAX_STEPS = 500


def run(planner: Callable[..., Plan], *inputs: Any) -> Plan:
    """Run a planner in float64. Its gradient is that of the optimum, so it needs to converge."""
    return in_float64(planner, lambda plan: plan.code == Status.OK.value, *inputs)


@light_stage
def _result(
    options: Options,
    request: Request,
    time_weight: jax.Array,
    problem: Problem,
    mesh: Mesh,
    solution: Solution,
) -> Result:
    result = finishing.solved(problem, time_weight, mesh, solution)
    return finishing.finish(options, request, time_weight, problem, result)


def _plan(
    options: Options, request: Request, settings: Settings, problem: Problem, mesh: Mesh
) -> Plan:
    found = settings.time_weight, problem, *search(problem, mesh)
    if problem.warm_start is not None:
        return fallback.better(options, request, *found)
    return conclude(options, request, _result(options, request._replace(region=None), *found))


@pipeline
def through_waypoints(
    options: Options, request: Request, settings: Settings, pieces: jax.Array
) -> Plan:
    """Plan through waypoints. The arguments are those of `preprocessing.of_waypoints`."""
    problem, mesh = preprocessing.of_waypoints(options, request, settings, pieces)
    return _plan(options, request, settings, problem, mesh)


@pipeline
def through_corridor(
    options: Options, request: Request, settings: Settings, allotment: Allotment, homes: jax.Array
) -> Plan:
    """Plan through a corridor. The arguments are those of `preprocessing.of_corridor`."""
    problem, mesh, short = preprocessing.of_corridor(options, request, settings, allotment, homes)
    return replace(_plan(options, request, settings, problem, mesh), short_of_pieces=short)
