"""The adapter for RotorPy's simulator. It does not import RotorPy."""

from typing import Any

import numpy as np

from dptraj._trajectory import Trajectory
from dptraj.io._arrays import as_curve, on_host, yaw_on_host

_POSITION_KEYS = ("x", "x_dot", "x_ddot", "x_dddot", "x_ddddot")
_YAW_KEYS = ("yaw", "yaw_dot", "yaw_ddot")


class RotorPyTrajectory:
    """A trajectory, and optionally its yaw, as the ``trajectory`` of a RotorPy simulation.

    Before the start and after the end the vehicle is asked to hover there; a periodic trajectory
    goes round. A 2-D trajectory is flown at z = 0.
    """

    def __init__(self, trajectory: Trajectory, yaw: Trajectory | None = None) -> None:
        coefficients, durations = on_host(trajectory)
        if coefficients.shape[2] not in (2, 3):
            raise ValueError(f"trajectory must have 2 or 3 dimensions; got {coefficients.shape[2]}")
        coefficients = np.pad(coefficients, ((0, 0), (0, 0), (0, 3 - coefficients.shape[2])))
        self._position = as_curve(coefficients, durations)
        self._yaw = as_curve(yaw_on_host(yaw, durations), durations)
        self._periodic = trajectory.periodic

    def update(self, t: float) -> dict[str, Any]:
        """The flat outputs at a time, which may be infinite."""
        end = self._position.x[-1]
        if self._periodic:
            t = 0.0 if np.isinf(t) else t % end
        within = np.clip(t, 0, end)
        scales = [1.0] + [float(within == t)] * 4
        return {
            **{key: self._position(within, k) * scales[k] for k, key in enumerate(_POSITION_KEYS)},
            **{key: self._yaw(within, k).item() * scales[k] for k, key in enumerate(_YAW_KEYS)},
        }
