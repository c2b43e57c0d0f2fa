"""The course of a command: read, have the library make and verify a flight, write."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dptraj._cli import outputs
from dptraj._cli.progress import Progress
from dptraj._cli.summary import Outcome
from dptraj._limits.table import validate_limits
from dptraj._routes.flight import Flight
from dptraj._routes.planning import plan_flight
from dptraj._routes.remarks import unused_limits
from dptraj._routes.solving import solve_flight
from dptraj._routes.spaces import plan_in_map, plan_through
from dptraj._routes.waypoints import Waypoints
from dptraj._space.corridor import validate_corridor
from dptraj._space.maps.world import RADIUS, Map, require_suited
from dptraj.io import read_map
from dptraj.io._columns import is_header
from dptraj.io._corridor_json import parse_corridor
from dptraj.io._disk import MAX_TRAJECTORY_BYTES, blaming, read_text
from dptraj.io._formats import FORMATS, parse_trajectory
from dptraj.io._geodesy import parse_origin
from dptraj.io._json import is_json
from dptraj.io._mission_files import is_mission
from dptraj.io._table import parse_table
from dptraj.io._trajectory_json import stored_origin
from dptraj.io._waypoints import parse_waypoints

_FOR_WAYPOINTS = ("loop", "columns", "vehicle", "max_deviation", "tolerance", "keep_times")
_FOR_MAPS = ("radius", "lower", "upper", "unknown", "resolution")


def run(options: Namespace, progress: Progress) -> Outcome:
    outputs.vet(options)
    make = _make if options.command in ("solve", "plan") else _load
    flight = make(options, progress)
    if options.origin is not None and (flight.route is None or flight.origin is None):
        flight = replace(flight, origin=parse_origin(options.origin))
    progress.stage = "checking"
    outcome = Outcome.of(flight, options.command, options.grounded, bool(options.max_pieces))
    timed = options.command != "plan" or options.fastest or options.total_time or options.keep_times
    if not (timed or outcome.code or options.method == "lbfgs"):
        outcome.notes += unused_limits(flight)
    if options.plot and flight.finite:
        progress.stage = "drawing"
        outputs.draw(flight, outcome, options)
    if options.output and not outcome.code:
        progress.stage = "writing"
        outputs.write(flight, outcome, options)
    return outcome


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _make(options: Namespace, progress: Progress) -> Flight:
    settings = _given(options, "minimize", "yaw", "max_pieces")
    planning = options.command == "plan"
    if planning:
        settings |= _given(options, "time_weight", "total_time", "max_steps")
        settings["budget"] = FORMATS[options.format].most_pieces
    if planning and _names_a_map(options):
        return _in_map(options, progress, settings)
    make: Callable[..., Flight]
    notes: list[str] = []
    with blaming(options.input):
        text = read_text(options.input)
        if planning and is_json(text) and not is_mission(text):
            (corridor, start, goal), notes = parse_corridor(text)
            if start is None or goal is None:
                raise ValueError('a corridor needs a "start" and a "goal" to be planned through')
            _refuse(options, _FOR_WAYPOINTS, "waypoints, and this file holds a corridor")
            make = partial(
                plan_through,
                corridor,
                Waypoints(np.stack([start, goal])),
                **_given(options, "method"),
            )
        else:
            route = _route(text, options)
            if options.method == "lbfgs":
                raise ValueError("--method lbfgs is for corridors, and this file holds waypoints")
            make = partial(solve_flight, route, loop=options.loop)
            if planning:
                make = partial(
                    plan_flight,
                    route,
                    ground=options.grounded,
                    **_given(options, "loop", "max_deviation", "keep_times"),
                )
        progress.stage = "planning (the first run compiles)" if planning else "solving"
        return make(options.limits, **settings).with_notes(*notes)


def _refuse(options: Namespace, names: tuple[str, ...], purpose: str) -> None:
    for name in names:
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} is for {purpose}")


def _names_a_map(options: Namespace) -> bool:
    if options.start and options.goal:
        return True
    if options.start or options.goal or _looks_like_a_map(options.input):
        raise ValueError(f"{options.input}: to plan through a map, give --start and --goal")
    _refuse(options, _FOR_MAPS, "a map, with --start and --goal")
    return False


def _looks_like_a_map(path: str) -> bool:
    suffix = Path(path).suffix.lower()
    if suffix in (".yaml", ".yml") and Path(path).is_file():
        with blaming(path):
            return "occupied_thresh" in read_text(path)
    return suffix in (".pcd", ".ply", ".npy")


def _read_map(path: str, options: Namespace, progress: Progress) -> tuple[Map, float]:
    progress.stage = "reading the map"
    world = read_map(path, **_given(options, "lower", "upper", "unknown", "resolution"))
    if options.radius is None and options.command != "plot":
        world.notes += (f"kept a radius of {RADIUS:g} m; see --radius",)
    return world, options.radius or RADIUS


def _in_map(options: Namespace, progress: Progress, settings: dict[str, Any]) -> Flight:
    _refuse(options, _FOR_WAYPOINTS, "waypoints, and not for a map")
    world, radius = _read_map(options.input, options, progress)
    if len(options.start) != len(options.goal):
        world.corridor(options.start, options.goal, radius)  # It names the end that does not fit.
    progress.stage = "finding a way and planning (the first run compiles)"
    ends = Waypoints(np.array([options.start, options.goal]))
    settings |= _given(options, "method")
    return plan_in_map(world, ends, options.limits, radius, ground=options.grounded, **settings)


def _route(text: str, options: Namespace) -> Waypoints:
    planning = options.command == "plan"
    loose = planning, planning and not options.keep_times
    route = parse_waypoints(text, options.columns, options.vehicle, options.origin, *loose)
    if options.tolerance is None:
        return route
    return replace(route, radii=np.full(len(route.positions), options.tolerance))


def _holds_samples(text: str, options: Namespace) -> bool:
    if is_json(text) or "x^0" in text[:4096].lower():
        return False
    with suppress(ValueError):
        header = parse_table(text[: 2**16], is_header).header
        return options.columns is not None or is_header(header or [])
    return False


def _load(options: Namespace, progress: Progress) -> Flight:
    notes: list[str] = []
    with blaming(options.input):
        text = read_text(options.input, MAX_TRAJECTORY_BYTES)
        if is_mission(text):
            raise ValueError("this is a mission, not a trajectory; solve or plan it first")
        if _holds_samples(text, options):
            if (route := _route(text, options)).times is None:
                raise ValueError("these are waypoints with no times; solve or plan them first")
            made = solve_flight(route, options.limits)
            trajectory, yaw, origin = made.trajectory, made.yaw, made.origin
            way = "through" if made.deviation is None else f"within {made.deviation:.2g} m of"
            notes = [
                *made.notes,
                f"took the smoothest curve {way} the {len(route.times):,} samples",
            ]
        elif unused := _given(options, "columns", "vehicle", "tolerance"):
            raise ValueError(f"--{next(iter(unused))} is for samples, and this is a trajectory")
        else:
            (trajectory, yaw), origin = parse_trajectory(text), stored_origin(text)
        validate_limits(options.limits, trajectory.coefficients.shape[-1])
    corridor = None
    if options.corridor is not None:
        with blaming(options.corridor):
            (corridor, _, _), more = parse_corridor(read_text(options.corridor))
            validate_corridor(corridor, trajectory.coefficients.shape[-1])
        notes += more
    progress.stage = "fitting"
    flight = Flight.from_trajectory(
        trajectory, yaw, options.limits, corridor, keep_ends=options.command == "convert"
    )
    if options.map is None:
        _refuse(options, _FOR_MAPS, "--map")
    else:
        world, radius = _read_map(options.map, options, progress)
        require_suited(world, trajectory.coefficients.shape[-1])
        flight = flight.with_notes(*world.notes, world=world, radius=radius)
    return flight.with_notes(*notes, origin=origin).fitted(options.max_pieces)
