"""The course of a command: read, make, check, write."""

import os
from argparse import Namespace
from pathlib import Path

import numpy as np

from dptraj._cli import flights
from dptraj._cli.progress import Progress
from dptraj._cli.summary import Outcome
from dptraj._corridor.corridor import validate_corridor
from dptraj.io import read_corridor, read_trajectory, write_trajectory
from dptraj.io._disk import atomic, blaming, read_text
from dptraj.io._flights import DEFAULT_RATE, choose_format
from dptraj.io._json import is_json, parse_corridor
from dptraj.io._waypoints import parse_waypoints

_PICTURES = ("png", "svg", "pdf", "jpg", "jpeg")


def run(options: Namespace, progress: Progress) -> Outcome:
    _vet_outputs(options)
    command = options.command
    outcome = _make(options, progress) if command in ("solve", "plan") else _load(options)
    if options.output and options.max_pieces and not outcome.code:
        progress.stage = "fitting"
        flights.fit(outcome, options.max_pieces)
    if command != "plot":
        progress.stage = "checking"
        _judge(outcome, options)
    drawable = np.isfinite(np.asarray(outcome.trajectory.coefficients)).all()
    if options.plot and drawable:
        progress.stage = "drawing"
        _draw(outcome, options)
    if options.output and not outcome.code:
        progress.stage = "writing"
        _write(outcome, options)
    return outcome


def _vet_outputs(options: Namespace) -> None:
    """Refuse now what would otherwise fail after the work, or destroy an input."""
    taken = [(path, "an input") for path in (options.input, options.corridor) if path]
    for path in (options.output, options.plot):
        if path is None:
            continue
        if os.path.isdir(path) or not os.path.basename(path):
            raise ValueError(f"{path!r} is a folder; name a file")
        if not Path(path).parent.is_dir():
            raise ValueError(f"{path}: there is no folder {Path(path).parent}")
        for other, role in taken:
            linked = (
                os.path.exists(path) and os.path.exists(other) and os.path.samefile(path, other)
            )
            if linked or os.path.realpath(path) == os.path.realpath(other):
                raise ValueError(f"{path}: this is also {role}; choose another name")
        taken.append((path, "the output"))
    if options.output:
        options.format = choose_format(options.output, options.format)
        if options.rate is not None and options.format != "csv":
            raise ValueError(f"--rate is for --format csv, not {options.format}")
        if options.format == "crazyflie" and options.max_pieces == 1:
            raise ValueError("a Crazyflie file has at least two pieces; raise --max-pieces")
    if options.plot:
        if Path(options.plot).suffix[1:].lower() not in _PICTURES:
            raise ValueError(f"{options.plot}: a picture's name ends in .png, .svg, .pdf or .jpg")
        import dptraj.plot  # noqa: F401  (It says what to install.)


def _make(options: Namespace, progress: Progress) -> Outcome:
    planning = options.command == "plan"
    stage = "planning (the first run compiles)" if planning else "solving"
    with blaming(options.input):
        text = read_text(options.input)
        if planning and is_json(text):
            corridor, start, goal = parse_corridor(text)
            progress.stage = stage
            return flights.through_corridor(corridor, start, goal, options)
        route = parse_waypoints(text, options.columns, options.vehicle)
        progress.stage = stage
        return flights.through_waypoints(route, options)


def _load(options: Namespace) -> Outcome:
    outcome = Outcome(*read_trajectory(options.input))
    if outcome.yaw is not None and not np.any(outcome.yaw.coefficients):
        outcome.yaw = None
    if options.corridor is not None:
        outcome.corridor = read_corridor(options.corridor)[0]
        with blaming(options.corridor):
            validate_corridor(outcome.corridor, outcome.trajectory.coefficients.shape[-1])
    return outcome


def _judge(outcome: Outcome, options: Namespace) -> None:
    """Check the flight as it will be written."""
    if options.command == "plan" and options.total_time is None and not outcome.code:
        flights.slow_down(outcome, options)
    report = flights.examine(outcome, options)
    if options.command in ("solve", "plan"):
        outcome.facts["energy"] = float(outcome.trajectory.energy())
    if report.ok or outcome.code:
        return
    if options.command == "solve" and np.isfinite(report.values).all():
        outcome.warnings.append(f"{report} solve does not enforce limits; plan does.")
    else:
        outcome.failure = str(report) + " Try a higher --max-pieces." * (
            "deviation" in outcome.facts
        )


def _write(outcome: Outcome, options: Namespace) -> None:
    rate = options.rate or DEFAULT_RATE
    flight = outcome.trajectory, outcome.yaw
    write_trajectory(options.output, *flight, format=options.format, rate=rate)
    outcome.facts |= {"output": options.output, "format": options.format}
    if options.format == "crazyflie" and len(outcome.trajectory.durations) == 1:
        outcome.facts["pieces"] = 2
        outcome.notes.append("cut the only piece in two, since Crazyswarm cannot load one")
    if options.format == "csv":
        outcome.notes.append(f"csv holds samples at {rate:g} Hz; see also --format crazyflie")


def _draw(outcome: Outcome, options: Namespace) -> None:
    from matplotlib.figure import Figure

    from dptraj.plot import overview

    figure = overview(
        outcome.trajectory,
        options.limits,
        outcome.corridor,
        yaw=outcome.yaw,
        waypoints=outcome.waypoints,
        figure=Figure(),
    )
    if outcome.code:
        figure.suptitle("Not ok: do not fly", color="tab:red")
    with atomic(options.plot) as file:
        figure.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=110)
    outcome.facts["plot"] = options.plot
