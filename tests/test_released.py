"""What a release offered still works, and what it wrote still opens."""

import importlib
import json
import pickle
import shutil
import zipfile
from itertools import combinations
from pathlib import Path

import interface
import jax
import numpy as np
import pytest
from flights import densely, knots, peak, spline_flight, values

import dptraj
from dptraj import io
from dptraj._cli import main

RELEASES = "a3d02e5", "c35141b", "f5f12bc"
FIRST, SECOND, THIRD = FOLDERS = [Path(__file__).parent / "released" / x for x in RELEASES]
POINTS = np.array([[0, 0, 1], [1, 0, 1], [1, 2, 1.5], [0, 2, 1]])
DURATIONS, HEADINGS = [1.5, 2, 1.25], [0, 0.5, 1.5, 3]
FLIGHT = spline_flight(POINTS, DURATIONS)
ORIGIN = (52.2, 0.1, 15.0)
EXPORTED = "BodyState Corridor Limits Minimum Peak Pins Plan Report Separation Trajectory".split()  # noqa: SIM905
FORMATIONS = np.array([[[0, 0, 1], [2, 0, 1], [1, 1, 1.5]], [[2, 0, 1], [0, 0, 1], [1, -1, 1.5]]])
RADIUS = 0.2
since_second = pytest.mark.parametrize("folder", FOLDERS[1:], ids=RELEASES[1:])


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


def document(path):
    return json.loads(path.read_text())


def unpickled(path):
    return pickle.loads(path.read_bytes())


def records_of(folder):
    return {type(x).__name__: x for x in unpickled(folder / "records.pickle")}


def test_every_name_argument_position_and_default_is_still_there(folder):
    now = interface.names()
    for name, before in document(folder / "interface.json")["names"].items():
        assert name in now
        if not isinstance(before, list):
            assert now[name] == before, name
            continue
        positional = [p for p in before if "POSITIONAL" in p[1]]
        assert now[name][: len(positional)] == positional, name
        assert [p for p in before if p not in now[name]] == [], name
        assert [p for p in now[name] if p not in before and p[2] is None] == [], name


def test_every_flag_is_still_there(folder):
    now, offered = interface.flags(), document(folder / "interface.json")["flags"]
    for flag, (takes_value, _, choices) in offered.items():
        assert now[flag][0] == takes_value and set(choices) <= set(now[flag][2]), flag
    commands = {flag.split()[0] for flag in offered}  # A later command may require its own flags.
    required = [flag for flag in now if now[flag][1] and flag.split()[0] in commands]
    assert all(offered[flag][1] for flag in required)


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("yaw.json", FLIGHT, 1e-12),
        ("float32.json", FLIGHT, 1e-4),
        ("periodic.json", spline_flight(POINTS[[0, 1, 2, 0], :2], DURATIONS, 3, True), 1e-12),
    ],
)
def test_trajectory_json_loads_whole_and_is_written_back_unchanged(
    folder, name, expected, tolerance, tmp_path
):
    trajectory, yaw = io.read_trajectory(folder / name)
    np.testing.assert_allclose(densely(trajectory), densely(expected), atol=tolerance)
    assert trajectory.periodic == expected.periodic and (yaw is not None) == (name == "yaw.json")
    assert (trajectory.coefficients.dtype == np.float32) == (name == "float32.json")
    io.write_trajectory(tmp_path / name, trajectory, yaw)
    assert (tmp_path / name).read_text() == (folder / name).read_text()


@pytest.mark.parametrize("name", ["yaw.json", "crazyflie.csv"])
def test_a_flight_keeps_its_yaw(folder, name):
    trajectory, yaw = io.read_trajectory(folder / name)
    np.testing.assert_allclose(densely(trajectory), densely(FLIGHT), atol=1e-12)
    np.testing.assert_allclose(values(yaw, knots(yaw))[:, 0], HEADINGS, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "format"), [("crazyflie.csv", "crazyflie"), ("samples.csv", None)]
)
def test_tables_keep_their_columns(folder, name, format, tmp_path):
    flight = io.read_trajectory(folder / "yaw.json")
    io.write_trajectory(tmp_path / name, *flight, format=format, rate=2)
    assert_same_table(tmp_path / name, folder / name)


def assert_same_table(*paths, tolerance=1e-12):
    now, before = (np.loadtxt(path, str, delimiter=",") for path in paths)
    assert now[0].tolist() == before[0].tolist()
    np.testing.assert_allclose(now[1:].astype(float), before[1:].astype(float), atol=tolerance)


@since_second
def test_trajectory_json_2_keeps_its_origin_and_is_written_back_unchanged(folder, tmp_path):
    path = folder / "origin.json"
    trajectory, yaw = io.read_trajectory(path)
    assert document(path)["version"] == 2 and io.read_origin(path) == ORIGIN
    np.testing.assert_allclose(densely(trajectory), densely(FLIGHT), atol=1e-12)
    np.testing.assert_allclose(values(yaw, knots(yaw))[:, 0], HEADINGS, atol=1e-12)
    io.write_trajectory(tmp_path / path.name, trajectory, yaw, origin=ORIGIN)
    assert (tmp_path / path.name).read_text() == path.read_text()


@since_second
def test_samples_keep_their_places_on_earth(folder, tmp_path):
    flight = io.read_trajectory(folder / "origin.json")
    io.write_trajectory(tmp_path / "origin.csv", *flight, rate=2, origin=ORIGIN)
    assert_same_table(tmp_path / "origin.csv", folder / "origin.csv", tolerance=1e-9)
    route = io.read_waypoints(folder / "origin.csv")
    np.testing.assert_allclose(route.positions, values(FLIGHT, route.times), atol=1e-12)


@pytest.mark.parametrize(("name", "origin"), [("ned.csv", None), ("origin-ned.csv", ORIGIN)])
def test_ned_tables_keep_their_axes_and_their_columns(name, origin, tmp_path):
    flight, yaw = io.read_trajectory(THIRD / "yaw.json")
    table = np.loadtxt(THIRD / name, delimiter=",", skiprows=1)
    times = table[:, 0]
    states = [values(FLIGHT, times, k)[:, [1, 0, 2]] * [[1, 1, -1]] for k in range(3)]
    turning = [np.pi / 2 - values(yaw, times), -values(yaw, times, 1)]
    np.testing.assert_allclose(table[:, 1:12], np.hstack(states + turning), atol=1e-11)
    route = io.read_waypoints(THIRD / name)
    np.testing.assert_array_equal(route.times, [*np.arange(10) / 2, 4.75])
    np.testing.assert_allclose(route.positions, values(FLIGHT, times), atol=1e-12)
    np.testing.assert_allclose(route.yaw[[0, 3, 7, 10]], HEADINGS, atol=1e-12)
    io.write_trajectory(tmp_path / name, flight, yaw, rate=2, origin=origin, frame="ned")
    assert_same_table(tmp_path / name, THIRD / name, tolerance=1e-9)


def test_samples_load_as_waypoints(folder):
    route = io.read_waypoints(folder / "samples.csv")
    np.testing.assert_array_equal(route.times, [*np.arange(10) / 2, 4.75])
    np.testing.assert_allclose(route.positions, values(FLIGHT, route.times), atol=1e-12)
    np.testing.assert_allclose(route.yaw[[0, 3, 7, 10]], HEADINGS, atol=1e-12)


def least_separation(positions):
    """The separation of vehicles whose positions (N, T, D) are sampled at the same times."""
    gaps = (np.linalg.norm(a - b, axis=1).min() for a, b in combinations(positions, 2))
    return min(gaps) / (2 * RADIUS)


def assert_changes_formation(flights, separation):
    positions = np.stack([densely(flight) for flight in flights])
    np.testing.assert_allclose(positions[:, [0, -1]].swapaxes(0, 1), FORMATIONS, atol=1e-9)
    assert all(peak(flight, 1) <= 2 and peak(flight, 2) <= 3 for flight in flights)
    assert separation.ok and separation.value == pytest.approx(least_separation(positions), 1e-4)


@pytest.mark.parametrize(("name", "format"), [("swarm", "json"), ("swarm-crazyflie", "crazyflie")])
def test_a_swarm_folder_loads_whole_and_is_written_back_unchanged(name, format, tmp_path):
    paths = sorted((THIRD / name).iterdir())
    assert [path.stem for path in paths] == ["vehicle-1", "vehicle-2", "vehicle-3"]
    flights = [io.read_trajectory(path)[0] for path in paths]
    assert_changes_formation(flights, dptraj.separation(flights, RADIUS))
    for path, flight in zip(paths, flights, strict=True):
        io.write_trajectory(tmp_path / path.name, flight, format=format)
        assert (tmp_path / path.name).read_text() == path.read_text()


def show_tables(path):
    """The lines of each file in a show's zip."""
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode().splitlines() for name in archive.namelist()}


def test_a_show_is_read_as_the_straight_lines_between_its_samples(capsys):
    tables = show_tables(THIRD / "show.zip").values()
    rows = np.stack([np.loadtxt(lines[1:], delimiter=",") for lines in tables])
    times, positions = rows[0, :, 0] / 1000, rows[..., 1:4]
    np.testing.assert_allclose(positions[:, [0, -1]].swapaxes(0, 1), FORMATIONS, atol=1e-6)
    dense = np.linspace(0, times[-1], 40001)
    lines = [np.column_stack([np.interp(dense, times, x) for x in p.T]) for p in positions]
    speeds = np.linalg.norm(np.diff(positions, axis=1), axis=2) / np.diff(times)[None]
    assert main(["check", str(THIRD / "show.zip"), "--radius", str(RADIUS), "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["vehicles"] == 3 and summary["duration"] == pytest.approx(times[-1])
    assert summary["separation"]["value"] == pytest.approx(least_separation(lines), rel=1e-5)
    assert summary["peaks"]["speed"]["value"] == pytest.approx(speeds.max(), rel=1e-5)


def test_a_show_keeps_its_file_names_and_columns(tmp_path):
    formations = [str(THIRD / name) for name in ("first.csv", "second.csv")]
    flags = f"--radius {RADIUS} --speed 2 --acceleration 3 --quiet -o".split()
    assert main(["swarm", *formations, *flags, str(tmp_path / "show.zip")]) == 0
    now, before = show_tables(tmp_path / "show.zip"), show_tables(THIRD / "show.zip")
    assert [*now] == [*before] and all(now[name][:2] == before[name][:2] for name in before)


def test_a_corridor_loads_whole(folder):
    corridor, start, goal = io.read_corridor(folder / "corridor.json")
    assert [b.tolist() for _, b in corridor.halfspaces()] == [[4, 0, 1, 0], [4, -3, 5, 0]]
    assert all(a.tolist() == [[1, 0], [-1, 0], [0, 1], [0, -1]] for a, _ in corridor.halfspaces())
    assert (start.tolist(), goal.tolist()) == ([0.5, 0.5], [3.5, 4.5])


def test_pickled_records_open(folder):
    records = records_of(folder)
    assert len(records) == {FIRST: 11, SECOND: 13, THIRD: 15}[folder]
    assert records["Status"] is dptraj.Status.STALLED
    np.testing.assert_allclose(records["Trajectory"](1.5), POINTS[1], atol=1e-12)
    plan = records["Plan"]
    assert plan.ok and "converged" in plan.message
    assert dptraj.check(plan.trajectory, records["Limits"], records["Corridor"]).ok


@since_second
def test_every_public_type_is_pickled_and_has_every_attribute(folder):
    records, names = records_of(folder), document(folder / "interface.json")["names"]
    classes = [name.removesuffix(".__init__") for name in names if name.endswith(".__init__")]
    classes.remove("dptraj.io.RotorPyTrajectory")  # SciPy's part of it opens in one version only.
    assert {"Status", *(name.split(".")[-1] for name in classes)} == set(records)
    for path in classes:
        module, name = path.rsplit(".", 1)
        assert type(records[name]) is getattr(importlib.import_module(module), name)
        members = {x.removeprefix(f"{path}.") for x in names if x.startswith(f"{path}.")}
        for member in members - {"durations", "pins"} if name == "Waypoints" else members:
            getattr(records[name], member)


@since_second
def test_pickled_records_keep_their_meaning(folder):
    records = records_of(folder)
    assert not records["Report"].ok and records["Report"].max_speed == records["Peak"].value
    assert records["Peak"].excess == pytest.approx(peak(FLIGHT, 1) - 1, rel=1e-5)
    assert records["Pins"].mask.all((1, 2)).tolist() == [True, True, False, True]
    np.testing.assert_allclose(records["BodyState"].rotation, np.eye(3), atol=1e-9)
    np.testing.assert_array_equal(records["Waypoints"].positions, POINTS)
    assert records["Waypoints"].holds.tolist() == [0, 1, 0, 0]
    np.testing.assert_allclose(records["Minimum"].variables, [2, 2], atol=1e-6)
    gaps = np.linalg.norm(densely(records["Fit"].trajectory) - densely(FLIGHT), axis=1)
    assert 0 < gaps.max() <= records["Fit"].deviation


def test_pickled_swarm_records_keep_their_meaning():
    records = records_of(THIRD)
    passing, plan = records["Separation"], records["SwarmPlan"]
    assert not passing and passing.pair.tolist() == [0, 1]
    assert (passing.value, passing.time) == pytest.approx((0.5, 1))
    batch = zip(plan.trajectory.coefficients, plan.trajectory.durations, strict=True)
    flights = [dptraj.Trajectory(*arrays) for arrays in batch]
    assert_changes_formation(flights, plan.separation)
    assert plan and plan.report.ok and plan.assignment.tolist() == [[0, 1, 2]] * 2
    np.testing.assert_allclose(plan.arrivals, knots(flights[0])[[0, -1]])
    assert plan.report.max_speed == pytest.approx(max(peak(x, 1) for x in flights), rel=1e-4)


def test_a_pickled_route_plan_passes_its_waypoints():
    plan = unpickled(THIRD / "plans.pickle")["route"]
    np.testing.assert_allclose(values(plan.trajectory, plan.arrivals), POINTS, atol=1e-6)
    np.testing.assert_allclose(values(plan.yaw, plan.arrivals)[:, 0], HEADINGS, atol=1e-6)


def test_a_pickled_mission_keeps_its_points_and_its_speed():
    route = unpickled(THIRD / "mission.pickle")
    np.testing.assert_allclose(route.origin, [-41.3, 174.8, 120])
    np.testing.assert_allclose(route.positions, [[0, 0, 0], [0, 0, 10], [30, 40, 10]], atol=0.01)
    assert route.mission.speeds[-1, 0] == 3


@since_second
def test_pickled_plans_from_each_planner_open(folder):
    plans, limits = unpickled(folder / "plans.pickle"), records_of(folder)["Limits"]
    for name, plan in plans.items():
        again = jax.tree.map(np.copy, plan)
        assert bool(plan) == bool(again.ok) == (name != "rushed") and again.message == plan.message
        if name not in ("rushed", "recovery"):
            assert plan.status is dptraj.Status.OK
            assert plan.report.max_speed == pytest.approx(peak(plan.trajectory, 1), rel=1e-4)
    assert plans["recovery"].recovery_time > 0
    assert plans["rushed"].rushed.tolist() == [0, 1] and "leg 0" in plans["rushed"].message
    route, around = plans["waypoints"], plans["map"]
    np.testing.assert_allclose(route.trajectory(route.arrivals), POINTS, atol=1e-6)
    np.testing.assert_allclose(route.yaw(route.arrivals)[:, 0], HEADINGS, atol=1e-6)
    assert around.report.peaks["clearance"].value >= 0.3
    assert dptraj.check(around.trajectory, limits, around.corridor).ok


@since_second
@pytest.mark.parametrize("name", ["points", "grid", "used"])
def test_a_pickled_map_still_measures_and_finds_a_way(folder, name):
    world = (unpickled(folder / "maps.pickle") | {"points": records_of(folder)["Map"]})[name]
    assert (world.lower.tolist(), world.upper.tolist()) == ([0, -1], [4, 2])
    assert world.distance([1.0, 0], 0.25) == pytest.approx(1, abs=0.25)
    assert world.clearance(spline_flight([[0, 0], [1, 0]], [1])) == pytest.approx(1, rel=1e-3)
    assert len(world.corridor([0.5, 0], [3.5, 0], 0.3)) > 1


@since_second
def test_exported_pytrees_are_rebuilt(folder):
    exported = jax.export.deserialize(bytearray((folder / "records.exported").read_bytes()))
    records = records_of(folder) | {"Plan": unpickled(folder / "plans.pickle")["waypoints"]}
    trees = {name: x for name, x in records.items() if name in EXPORTED}
    rebuilt = jax.tree.unflatten(exported.out_tree, jax.tree.leaves(trees))
    assert jax.tree.structure(rebuilt) == jax.tree.structure(trees)
    assert [x.shape for x in exported.out_avals] == [*map(np.shape, jax.tree.leaves(rebuilt))]


def assert_covers(now, before, settled, key=None):
    """Every entry is still there, of the same type; and with the same value, if that is settled."""
    assert type(now) is type(before), key
    if isinstance(before, dict):
        for name, value in before.items():
            assert_covers(now[name], value, settled, name)
    elif key in ("version", "ok", "unit", "status", "format", "output", "plot", "origin"):
        assert now == before, key
    elif key == "limit" and key in settled:  # Some are tolerances, which are computed.
        assert now == before or now == pytest.approx(before, rel=1e-6), key
    elif key in settled:
        assert now == pytest.approx(before, rel=0.02, abs=1e-6), key


@pytest.mark.parametrize(
    ("folder", "command"),
    [(folder, command) for folder in FOLDERS for command in document(folder / "summaries.json")],
    ids=lambda value: getattr(value, "name", value),
)
def test_a_summary_keeps_its_keys(folder, command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "files"))
    code, before = document(folder / "summaries.json")[command]
    assert main([*command.split(), "--json", "--quiet"]) == code
    settled = ["limit", "value", "duration", "energy", "deviation", "yaw_deviation", "vehicles"]
    if command.startswith(("plan route.csv", "plan wall.xyz")):
        settled = ["duration"]  # Flights of nearly one cost differ in the peaks that are free.
    if command.startswith("swarm"):
        settled = ["vehicles"]  # The search is local, and a better one may find other flights.
    assert_covers(json.loads(capsys.readouterr().out), before, settled)
