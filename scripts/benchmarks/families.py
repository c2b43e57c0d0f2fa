"""Every generated family of problems by name, and files that hold them with a version's results.

Many witnesses come from the planner itself, so two versions draw different problems from one seed.
They can be compared only on problems that one of them has stored.
"""

import pickle
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import recoveries, routes, witnesses
from benchmarks.witnesses import Problem

# A family's place in KINDS seeds its problems, so a new one goes last.
_DRAWS = {
    "arrival times": routes.arrival_times,
    "gates in a tube": routes.gates_in_a_tube,
    "every limit": routes.every_limit,
    "recovery": recoveries.recovery,
    "limits for each leg": routes.limits_for_each_leg,
}
KINDS = (*witnesses.KINDS, *_DRAWS)


class Outcome(NamedTuple):
    """What a planner made of a problem. ``faults`` is what the audit found in a plan that is ok."""

    ok: bool
    cost: float
    iterations: int
    faults: tuple[str, ...]


Results = list[tuple[Problem, Outcome]]


def problems(kind: str, seed: int = 0) -> Iterator[Problem]:
    """Generate the problems of a family, without end."""
    if kind in witnesses.KINDS:
        return witnesses.problems(kind, seed)
    return (_DRAWS[kind](np.random.default_rng([seed, KINDS.index(kind), k])) for k in count())


def attempt(problem: Problem) -> Outcome:
    """Plan a problem, and audit the plan if it is ok."""
    plan = problem.plan()
    faults = problem.faults(plan) if plan else ()
    return Outcome(bool(plan), float(plan.cost), int(plan.iterations), tuple(faults))


def load(path: Path) -> dict[str, Results]:
    """Read the families that `store` wrote. The file is a pickle, so it must be a trusted one."""
    return pickle.loads(path.read_bytes())


def store(path: Path, kind: str, results: Results) -> None:
    """Add a family to a file, in place of any of the same name."""
    stored = load(path) if path.exists() else {}
    on_host = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, results)
    draft = path.with_name(f"{path.name}.part")  # An interrupted run keeps the earlier families.
    draft.write_bytes(pickle.dumps(stored | {kind: on_host}))
    draft.replace(path)
