"""`Waypoints`, with their loops and hovers. A loop ends with its first point again."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from dptraj import _validate as validate
from dptraj._curve.solve import Pins


@dataclass(frozen=True, eq=False)
class Waypoints:
    """The contents of a waypoint file, as float64 NumPy arrays in metres, seconds and radians.

    Attributes:
        positions: in 2-D or 3-D.
        times: from zero, or None.
        yaw: unwrapped, or None.
        notes: what was assumed or left out while reading.
    """

    positions: Float[np.ndarray, "N D"]
    times: Float[np.ndarray, " N"] | None = None
    yaw: Float[np.ndarray, " N"] | None = None
    notes: tuple[str, ...] = ()

    @property
    def durations(self) -> Float[np.ndarray, " N-1"]:
        """The time of each leg."""
        if self.times is None:
            raise ValueError("these waypoints have no times; use dptraj.allocate_durations")
        return np.diff(self.times)

    def pins(self, minimize: str | int = "snap", *, periodic: bool = False) -> Pins | None:
        """For `solve`: pins that hold still wherever a position repeats. None if none does."""
        points = self.positions
        stays = (points == np.roll(points, -1, axis=0)).all(axis=1)
        stays[-1] &= periodic
        if not stays.any():
            return None
        stops = stays | np.roll(stays, 1)
        stops[[0, -1]] |= not periodic
        shape = (len(points), validate.parse_order(minimize) - 1, points.shape[1])
        return Pins(np.zeros(shape), np.broadcast_to(stops[:, None, None], shape))


def select(route: Waypoints, index: np.ndarray) -> Waypoints:
    columns = (route.positions, route.times, route.yaw)
    positions, times, yaw = (None if column is None else column[index] for column in columns)
    return Waypoints(np.asarray(positions), times, yaw, route.notes)


def hovers(route: Waypoints) -> np.ndarray:
    """For each leg, whether it stays in one place."""
    return np.asarray(~np.diff(route.positions, axis=0).any(axis=1))


def prepare(route: Waypoints, loop: bool, keep_yaw: bool) -> Waypoints:
    """Close the loop, drop a yaw that is overridden, and make each hover one leg."""
    if not keep_yaw:
        route = replace(route, yaw=None)
    if loop:
        route = _close(route)
    idle = hovers(route)
    if route.yaw is not None:
        idle &= np.diff(route.yaw) == 0
    return select(route, np.concatenate([[True], ~(idle[:-1] & idle[1:]), [True]]))


def _close(route: Waypoints) -> Waypoints:
    points = route.positions
    size = np.ptp(points, axis=0).max()
    if not size:
        raise ValueError("a loop needs at least two different positions")
    if abs(points[-1] - points[0]).max() <= 1e-6 * size:  # Closed already, but for rounding.
        return replace(route, positions=np.concatenate([points[:-1], points[:1]]))
    closed = select(route, np.append(np.arange(len(route.positions)), 0))
    if closed.yaw is not None:
        closed = replace(closed, yaw=np.unwrap(closed.yaw))
    if route.times is None:
        return closed
    lengths = np.linalg.norm(np.diff(closed.positions, axis=0), axis=1)
    pace = route.durations[~hovers(route)].sum() / lengths[:-1].sum()
    note = "no time is given for the leg that closes the loop; it has the mean speed of the others"
    times = np.append(route.times, route.times[-1] + pace * lengths[-1])
    return replace(closed, times=times, notes=(*route.notes, note))
