"""`Plan` and `Status`: what a planner returns."""

from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

import jax

from dptraj import _validate as validate
from dptraj._trajectory import Trajectory

if TYPE_CHECKING:
    from dptraj._check import Report


class Status(IntEnum):
    """Why a planner stopped. Whether the result can be flown is `Plan.ok`."""

    OK = 0
    STEP_LIMIT = 1
    STALLED = 2
    INFEASIBLE = 3
    INVALID_INPUT = 4

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The planner converged, and the trajectory passed the check.",
    Status.STEP_LIMIT: "The planner ran out of steps before it converged. Raise max_steps.",
    Status.STALLED: (
        "The planner could make no more progress. Try a time_weight nearer to the scale of the "
        "energy, more pieces, or polytopes that overlap more."
    ),
    Status.INFEASIBLE: (
        "The planner found no trajectory that meets every constraint. Try a slower start or end, "
        "looser limits, more room, more time or more pieces."
    ),
    Status.INVALID_INPUT: (
        "The input is not valid. Plan this problem outside jit and vmap, to get an error that "
        "names the cause."
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Plan:
    """A planned trajectory, with its verdict. Under `jax.vmap` every field has batch axes.

    Attributes:
        trajectory: the result. If not ``ok``, it is the best attempt and must not be flown.
        cost: energy + time_weight * duration.
        code: the `Status` as an integer array.
        iterations: the steps taken.
        splits: the pieces that the L-BFGS method split; zero for the Newton method.
        report: what `check` found on ``trajectory``.
    """

    trajectory: Trajectory
    cost: jax.Array
    code: jax.Array
    iterations: jax.Array
    splits: jax.Array
    report: "Report"

    @property
    def ok(self) -> jax.Array:
        """Whether the trajectory passed the check and meets all that was asked of it.

        A plan that stopped early can be ok: it is safe, but a cheaper one may exist.
        """
        return self.report.ok & (self.code < Status.INFEASIBLE.value)

    @property
    def status(self) -> Status | jax.Array:
        """A `Status`; for a traced or batched plan, integers that compare equal to one."""
        code = validate.concrete(self.code)
        return self.code if code is None or code.ndim else Status(int(code))

    @property
    def message(self) -> str:
        """The status in words, with what breaks, where and by how much."""
        status = self.status
        if not isinstance(status, Status):
            raise ValueError("message needs one concrete plan; use Status(code).message on a batch")
        if status == Status.INVALID_INPUT or self.report.ok:
            return status.message
        return f"{self.report} {status.message}"
