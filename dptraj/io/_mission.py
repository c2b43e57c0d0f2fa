"""From a mission's commands to the waypoints that a multicopter would fly."""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from dptraj._routes.waypoints import PAUSE, Waypoints
from dptraj.io import _geodesy as geodesy
from dptraj.io._mission_files import Item, Mission, parse

# MAV_CMD and MAV_FRAME.
_WAYPOINT, _LOITER_UNLIM, _LOITER_TURNS, _LOITER_TIME, _RETURN = 16, 17, 18, 19, 20
_LOITER_TO_ALT, _SPLINE, _DELAY, _PLACE, _JUMP = 31, 82, 93, 94, 177
_TAKE_OFFS, _LANDINGS = (22, 84), (21, 85)
_VISITS = (_WAYPOINT, _LOITER_UNLIM, _LOITER_TURNS, _LOITER_TIME, _LOITER_TO_ALT, _SPLINE, _PLACE)
_FRAMES = {0: "sea level", 5: "sea level", 3: "home", 6: "home", 10: "terrain", 11: "terrain"}
_NAMES = {
    93: "NAV_DELAY",
    112: "CONDITION_DELAY",
    114: "CONDITION_DISTANCE",
    115: "CONDITION_YAW",
    178: "DO_CHANGE_SPEED",
    179: "DO_SET_HOME",
    181: "DO_SET_RELAY",
    183: "DO_SET_SERVO",
    189: "DO_LAND_START",
    195: "DO_SET_ROI_LOCATION",
    201: "DO_SET_ROI",
    203: "DO_DIGICAM_CONTROL",
    205: "DO_MOUNT_CONTROL",
    206: "DO_SET_CAM_TRIGG_DIST",
    530: "SET_CAMERA_MODE",
    1000: "DO_GIMBAL_MANAGER_PITCHYAW",
    2000: "IMAGE_START_CAPTURE",
    2001: "IMAGE_STOP_CAPTURE",
    2500: "VIDEO_START_CAPTURE",
    2501: "VIDEO_STOP_CAPTURE",
    3000: "DO_VTOL_TRANSITION",
}
_MOST_ITEMS = 100_000
_SAME_PLACE = 5e-6  # Degrees: about half a metre.


@dataclass
class _Point:
    """Its height is above home. Its bearing is in degrees, or NaN."""

    name: str
    place: np.ndarray
    height: float
    hold: float = 0.0
    radius: float = 0.0
    bearing: float = np.nan
    grounded: bool = False


def parse_mission(text: str, origin: Any) -> Waypoints:
    mission = parse(text)
    items = _in_turn(mission)
    located = [
        x for x in items if x.command in (*_VISITS, *_TAKE_OFFS, *_LANDINGS) and _has_place(x)
    ]
    if np.isnan(mission.home[:2]).any():
        if not located:
            raise ValueError("no item of the mission has a latitude and a longitude")
        mission.home[:2] = located[0].params[4:6]
        mission.notes.append(f"the mission has no home, so it was put at {located[0].name}")
    geodesy.require_degrees(mission.home[None], lambda _: "home")
    level = _level(mission, items)
    points = _fly(mission, items, level)
    if len(points) < 2:
        raise ValueError(f"a route needs at least two waypoints; the mission has {len(points)}")

    if np.isnan(mission.home[2]):
        mission.home[2] = 0 if origin is None else geodesy.parse_origin(origin)[2]
        mission.notes.append(f"home has no altitude, so it was put at {mission.home[2]:g} m")
    origin = geodesy.parse_origin(mission.home if origin is None else origin, mission.home[2])
    names = np.array([point.name for point in points])
    geodetic = np.array([[*point.place, mission.home[2] + point.height] for point in points])
    positions = geodesy.to_local(geodetic, origin, names.__getitem__)
    positions[[point.grounded for point in points], 2] = mission.home[2] - origin[2]
    holds, radii = np.array([(point.hold, point.radius) for point in points]).T
    yaw = _headings(mission, np.array([point.bearing for point in points]))
    for warning in mission.warnings:
        warnings.warn(warning, stacklevel=1)
    notes = tuple(dict.fromkeys(mission.notes))
    return Waypoints(positions, None, yaw, notes, None, holds, radii, origin, names)


def _has_place(item: Item) -> bool:
    """Zeros, or nothing, mean where the vehicle is."""
    place = np.array(item.params[4:6])
    return bool(place.any() and not np.isnan(place).any())


def _in_turn(mission: Mission) -> list[Item]:
    """The items as they are reached: with jumps taken, and none after one that never ends."""
    items, index = mission.items, 0
    reached: list[Item] = []
    taken: Counter[int] = Counter()
    targets, seen = {item.number: k for k, item in enumerate(items)}, set()
    while index < len(items):
        item = items[index]
        seen.add(index)
        if len(reached) + taken.total() > _MOST_ITEMS:
            raise ValueError(f"{item.name}: the mission is over the limit of {_MOST_ITEMS:,} items")
        if item.command != _JUMP:
            reached.append(item)
            index = len(items) if item.command in (_RETURN, _LOITER_UNLIM) else index + 1
            continue
        target, repeats = item.params[:2]
        if target not in targets:
            raise ValueError(f"{item.name} jumps to item {target:g}, and there is none")
        goal = targets[int(target)]
        if repeats < 0 and goal <= index:
            mission.notes.append(f"skipped {item.name}, DO_JUMP, which repeats for ever")
            break
        mission.notes.append(f"followed {item.name}, DO_JUMP, to {items[goal].name}")
        taken[index] += 1
        index = goal if repeats < 0 or taken[index] <= repeats else index + 1
    if rest := [item.name for k, item in enumerate(items) if k not in seen]:
        mission.notes.append(f"skipped what is never reached: {', '.join(rest)}")
    return reached


def _level(mission: Mission, items: list[Item]) -> float:
    """What to take from an altitude above sea level, for a height above home."""
    flown = [item for item in items if item.command in (*_VISITS, *_TAKE_OFFS)]
    first: dict[str, Item] = {}
    for item in [*flown, *(x for x in items if x.command in _LANDINGS and _has_place(x))]:
        if item.frame not in _FRAMES:
            raise ValueError(
                f"{item.name} is in frame {item.frame}, which has no latitude and longitude"
            )
    for item in flown:
        # Over home, the terrain is at the height of home.
        if _has_altitude(mission, item) and (
            item.command in _VISITS or _FRAMES[item.frame] == "sea level"
        ):
            first.setdefault(_FRAMES[item.frame], item)
    absolute = [x for x in flown if _FRAMES[x.frame] == "sea level" and _has_altitude(mission, x)]
    take_offs = [item for item in flown if item.command in _TAKE_OFFS]
    unknown = bool(absolute) and np.isnan(mission.home[2])
    if unknown and take_offs:
        first.setdefault("home", take_offs[0])
    if len(first) > 1 and ("terrain" in first or unknown):
        both = " and ".join(f"that of {item.name} above {frame}" for frame, item in first.items())
        lacks = "the terrain's heights" if "terrain" in first else "the altitude of home"
        raise ValueError(f"the altitude frames cannot be reconciled without {lacks}: {both}")
    if "terrain" in first:
        mission.warnings.append("the altitudes are above terrain, which was taken to be flat")
    if unknown:
        mission.home[2] = absolute[0].params[6]
    if absolute and max(item.params[6] for item in absolute) < mission.home[2]:
        below = (
            f"the altitudes above sea level, from {absolute[0].name} on, are all below home, "
            f"at {mission.home[2]:g} m"
        )
        if take_offs and take_offs[0] is absolute[0]:
            mission.warnings.append(
                f"{below}. No take-off can reach that, so they were taken as above home"
            )
            return 0.0
        mission.warnings.append(below)
    return float(mission.home[2])


def _has_altitude(mission: Mission, item: Item) -> bool:
    """To ArduPilot, zero means the vehicle's own."""
    return not np.isnan(item.params[6]) and bool(item.params[6] or not mission.ardupilot)


def _fly(mission: Mission, items: list[Item], level: float) -> list[_Point]:
    points: list[_Point] = []
    skipped: dict[int, list[str]] = {}
    home = _Point("home", mission.home[:2], 0.0, grounded=True)

    def go(point: _Point) -> None:
        """To where it already is, it only waits."""
        if points and (points[-1].place == point.place).all() and points[-1].height == point.height:
            last = points[-1]
            last.hold, last.radius = last.hold + point.hold, min(last.radius, point.radius)
            last.bearing = last.bearing if np.isnan(point.bearing) else point.bearing
        else:
            points.append(point)

    def stop() -> None:
        """So that a climb or a descent is straight."""
        points[-1].hold, points[-1].radius = points[-1].hold or PAUSE, 0.0

    for item in items:
        here = points[-1] if points else home
        first, second, _, bearing, *_, altitude = item.params
        place = np.array(item.params[4:6]) if _has_place(item) else here.place
        height = here.height
        if _has_altitude(mission, item):
            height = altitude - level * (_FRAMES.get(item.frame) == "sea level")
        if item.command in _TAKE_OFFS:
            if height <= here.height and here.grounded:
                raise ValueError(f"{item.name} takes off to {height:g} m above home")
            if here.grounded and not points:
                points.append(home)
            elif here.grounded:
                stop()
            go(_Point(item.name, here.place, max(height, here.height), bearing=bearing))
            stop()
            if abs(place - here.place).max() > _SAME_PLACE and mission.ardupilot:
                mission.notes.append(
                    f"{item.name} climbs straight up, and its coordinates are not used"
                )
            elif abs(place - here.place).max() > _SAME_PLACE:
                go(_Point(item.name, place, points[-1].height))
        elif item.command in (*_LANDINGS, _RETURN) and points:
            place = home.place if item.command == _RETURN else place
            go(_Point(item.name, place, here.height))
            if here.height <= 0:
                mission.notes.append(f"{item.name} does not descend, since it is not above home")
                continue
            stop()
            go(_Point(item.name, place, 0.0, grounded=True))
            mission.notes.append(f"{item.name} comes straight down, to the height of home")
        elif item.command in _VISITS:
            hold = np.nan_to_num(first) * (item.command in (_WAYPOINT, _SPLINE, _LOITER_TIME))
            radius = np.nan_to_num(second) * (item.command == _WAYPOINT)
            for word, amount in (("hold", hold), ("acceptance radius", radius)):
                if amount < 0:
                    raise ValueError(f"{item.name}: its {word} is negative: {amount:g}")
            if not points:
                mission.notes.append(f"there is no take-off, so the flight starts at {item.name}")
            faces = item.command in (_WAYPOINT, _LOITER_UNLIM)
            go(
                _Point(
                    item.name,
                    place,
                    height,
                    hold,
                    radius * (not hold),
                    bearing if faces else np.nan,
                )
            )
            undone = {_LOITER_TURNS: "circles", _LOITER_UNLIM: "endless wait", _PLACE: "descent"}
            if item.command in undone:
                mission.notes.append(f"goes to {item.name}, but skips its {undone[item.command]}")
        elif item.command == _DELAY and first >= 0:
            go(_Point(item.name, here.place, here.height, first, grounded=here.grounded))
        else:
            skipped.setdefault(item.command, []).append(item.name)
    for command, names in skipped.items():
        what = f"{_NAMES[command]} ({command})" if command in _NAMES else f"command {command}"
        mission.notes.append(f"skipped {what}: {', '.join(dict.fromkeys(names))}")
    return points


def _headings(mission: Mission, bearings: np.ndarray) -> np.ndarray | None:
    """A point that gives none keeps the last. Zeros alone are only a default."""
    given = ~np.isnan(bearings)
    if not bearings[given].any():
        return None
    if mission.ardupilot:
        mission.notes.append("skipped the yaw of the waypoints, as ArduPilot does")
        return None
    latest = np.maximum.accumulate(np.where(given, np.arange(len(given)), given.argmax()))
    return geodesy.from_compass(np.radians(bearings[latest]))
