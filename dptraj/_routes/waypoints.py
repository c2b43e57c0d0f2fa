"""`Waypoints`, with their loops and hovers. A loop ends with its first point again."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Shaped

from dptraj import _validate as validate
from dptraj._curve.solve import Pins

Origin = tuple[float, float, float]
PAUSE = 0.5  # Seconds at a repeated waypoint that has no time.
_COLUMNS = ("positions", "times", "yaw", "velocities", "holds", "radii", "places")


@dataclass(frozen=True, eq=False)
class Waypoints:
    """The contents of a waypoint file, as float64 NumPy arrays in metres, seconds and radians.

    Attributes:
        positions: in 2-D or 3-D.
        times: from zero, or None.
        yaw: unwrapped, or None.
        notes: what was assumed or left out while reading.
        velocities: or None.
        holds, radii: the seconds to wait at each point, and how near to pass it; or None.
        origin: the latitude and longitude in degrees, and the altitude, of the point (0, 0, 0).
            The axes are then east, north and up.
        places: the row of the file that each point came from, or the name of a mission's item.
    """

    positions: Float[np.ndarray, "N D"]
    times: Float[np.ndarray, " N"] | None = None
    yaw: Float[np.ndarray, " N"] | None = None
    notes: tuple[str, ...] = ()
    velocities: Float[np.ndarray, "N D"] | None = None
    holds: Float[np.ndarray, " N"] | None = None
    radii: Float[np.ndarray, " N"] | None = None
    origin: Origin | None = None
    places: Shaped[np.ndarray, " N"] | None = None

    @property
    def durations(self) -> Float[np.ndarray, " N-1"]:
        """The time of each leg."""
        if self.times is None:
            raise ValueError("these waypoints have no times; use dptraj.allocate_durations")
        return np.diff(self.times)

    def pins(self, minimize: str | int = "snap", *, periodic: bool = False) -> Pins | None:
        """For `solve`: pins that hold still wherever a position repeats, and keep any velocities.

        It is None if there are neither.
        """
        points = self.positions
        stays = (points == np.roll(points, -1, axis=0)).all(axis=1)
        stays[-1] &= periodic
        if not stays.any() and self.velocities is None:
            return None
        stops = stays | np.roll(stays, 1)
        stops[[0, -1]] |= not periodic
        shape = (len(points), validate.parse_order(minimize) - 1, points.shape[1])
        values, mask = np.zeros(shape), np.broadcast_to(stops[:, None, None], shape).copy()
        if self.velocities is not None:
            values[:, :1], mask[:, :1] = self.velocities[:, None], True
        return Pins(values, mask)


def select(route: Waypoints, index: np.ndarray) -> Waypoints:
    columns = {name: getattr(route, name) for name in _COLUMNS}
    return replace(route, **{name: x[index] for name, x in columns.items() if x is not None})


def place(route: Waypoints, index: int) -> str:
    """What an error calls a point."""
    if route.places is None:
        return f"waypoint {index}"
    found = route.places[index]
    return f"row {found}" if route.places.dtype.kind == "i" else str(found)


def hovers(route: Waypoints) -> np.ndarray:
    """For each leg, whether it stays in one place."""
    return np.asarray(~np.diff(route.positions, axis=0).any(axis=1))


def waits(route: Waypoints) -> np.ndarray:
    """For each leg, how long it lasts if it is a hover."""
    known = np.zeros(len(route.positions) - 1) if route.holds is None else route.holds[:-1]
    if route.times is not None:
        known = np.where(route.durations > 0, route.durations, known)
    return np.where(known > 0, known, PAUSE)


def prepare(route: Waypoints, loop: bool, keep_yaw: bool, planning: bool = False) -> Waypoints:
    """Close the loop, drop a yaw that is overridden, and make each hold a leg of its own."""
    if not keep_yaw:
        route = replace(route, yaw=None)
    if route.holds is not None and route.holds.any():
        route = _repeat_holds(route, route.holds)
    return _close(route, planning) if loop else route


def merged(route: Waypoints) -> Waypoints:
    """With each hover that does not turn made one leg."""
    idle = hovers(route)
    if route.yaw is not None:
        idle &= np.diff(route.yaw) == 0
    kept = np.flatnonzero(np.concatenate([[True], ~(idle[:-1] & idle[1:]), [True]]))
    holds = None if route.holds is None else np.add.reduceat(route.holds, kept)
    return replace(select(route, kept), holds=holds)


def _repeat_holds(route: Waypoints, holds: np.ndarray) -> Waypoints:
    index = np.repeat(np.arange(len(holds)), 1 + (holds > 0))
    again = np.append(False, np.diff(index) == 0)
    times = None if route.times is None else route.times[index] + again * holds[index]
    if times is not None and (late := again[:-1] & (np.diff(times) <= 0)).any():
        at = index[late.argmax()]
        raise ValueError(f"{place(route, at)}: a hold of {holds[at]:g} s leaves no time to go on")
    return replace(select(route, index), times=times, holds=~again * holds[index])


def _close(route: Waypoints, planning: bool) -> Waypoints:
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
    if planning:
        return replace(closed, times=np.append(route.times, np.nan))
    lengths = np.linalg.norm(np.diff(closed.positions, axis=0), axis=1)
    pace = route.durations[~hovers(route)].sum() / lengths[:-1].sum()
    note = "no time is given for the leg that closes the loop; it has the mean speed of the others"
    times = np.append(route.times, route.times[-1] + pace * lengths[-1])
    return replace(closed, times=times, notes=(*route.notes, note))
