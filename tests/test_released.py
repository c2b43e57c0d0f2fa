"""What a release offered still works, and what it wrote still opens."""

import json
import pickle
import shutil
from pathlib import Path

import interface
import numpy as np
import pytest
from flights import densely, knots, spline_flight, values

import dptraj
from dptraj import io
from dptraj._cli import main

FOLDER = Path(__file__).parent / "released" / "a3d02e5"
OFFERED = json.loads((FOLDER / "interface.json").read_text())
SUMMARIES = json.loads((FOLDER / "summaries.json").read_text())
POINTS = np.array([[0, 0, 1], [1, 0, 1], [1, 2, 1.5], [0, 2, 1]])
DURATIONS, HEADINGS = [1.5, 2, 1.25], [0, 0.5, 1.5, 3]
FLIGHT = spline_flight(POINTS, DURATIONS)


def test_every_name_argument_position_and_default_is_still_there():
    now = interface.names()
    for name, before in OFFERED["names"].items():
        assert name in now
        if not isinstance(before, list):
            assert now[name] == before, name
            continue
        positional = [p for p in before if "POSITIONAL" in p[1]]
        assert now[name][: len(positional)] == positional, name
        assert [p for p in before if p not in now[name]] == [], name
        assert [p for p in now[name] if p not in before and p[2] is None] == [], name


def test_every_flag_is_still_there():
    now = interface.flags()
    for flag, (takes_value, _, choices) in OFFERED["flags"].items():
        assert now[flag][0] == takes_value and set(choices) <= set(now[flag][2]), flag
    required = [flag for flag in now if now[flag][1]]
    assert all(OFFERED["flags"][flag][1] for flag in required)


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("yaw.json", FLIGHT, 1e-12),
        ("float32.json", FLIGHT, 1e-4),
        ("periodic.json", spline_flight(POINTS[[0, 1, 2, 0], :2], DURATIONS, 3, True), 1e-12),
    ],
)
def test_trajectory_json_loads_whole_and_is_written_back_unchanged(
    name, expected, tolerance, tmp_path
):
    trajectory, yaw = io.read_trajectory(FOLDER / name)
    np.testing.assert_allclose(densely(trajectory), densely(expected), atol=tolerance)
    assert trajectory.periodic == expected.periodic and (yaw is not None) == (name == "yaw.json")
    assert (trajectory.coefficients.dtype == np.float32) == (name == "float32.json")
    io.write_trajectory(tmp_path / name, trajectory, yaw)
    assert (tmp_path / name).read_text() == (FOLDER / name).read_text()


@pytest.mark.parametrize("name", ["yaw.json", "crazyflie.csv"])
def test_a_flight_keeps_its_yaw(name):
    trajectory, yaw = io.read_trajectory(FOLDER / name)
    np.testing.assert_allclose(densely(trajectory), densely(FLIGHT), atol=1e-12)
    np.testing.assert_allclose(values(yaw, knots(yaw))[:, 0], HEADINGS, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "format"), [("crazyflie.csv", "crazyflie"), ("samples.csv", None)]
)
def test_tables_keep_their_columns(name, format, tmp_path):
    flight = io.read_trajectory(FOLDER / "yaw.json")
    io.write_trajectory(tmp_path / name, *flight, format=format, rate=2)
    now, before = (np.loadtxt(folder / name, str, delimiter=",") for folder in (tmp_path, FOLDER))
    assert now[0].tolist() == before[0].tolist()
    np.testing.assert_allclose(now[1:].astype(float), before[1:].astype(float), atol=1e-12)


def test_samples_load_as_waypoints():
    route = io.read_waypoints(FOLDER / "samples.csv")
    np.testing.assert_array_equal(route.times, [*np.arange(10) / 2, 4.75])
    np.testing.assert_allclose(route.positions, values(FLIGHT, route.times), atol=1e-12)
    np.testing.assert_allclose(route.yaw[[0, 3, 7, 10]], HEADINGS, atol=1e-12)


def test_a_corridor_loads_whole():
    corridor, start, goal = io.read_corridor(FOLDER / "corridor.json")
    assert [b.tolist() for _, b in corridor.halfspaces()] == [[4, 0, 1, 0], [4, -3, 5, 0]]
    assert all(a.tolist() == [[1, 0], [-1, 0], [0, 1], [0, -1]] for a, _ in corridor.halfspaces())
    assert (start.tolist(), goal.tolist()) == ([0.5, 0.5], [3.5, 4.5])


def test_pickled_records_open():
    records = {type(x).__name__: x for x in pickle.loads((FOLDER / "records.pickle").read_bytes())}
    assert len(records) == 11 and records["Status"] is dptraj.Status.STALLED
    np.testing.assert_allclose(records["Trajectory"](1.5), POINTS[1], atol=1e-12)
    plan = records["Plan"]
    assert plan.ok and "converged" in plan.message
    assert dptraj.check(plan.trajectory, records["Limits"], records["Corridor"]).ok


def assert_covers(now, before, key=None):
    """Every entry is still there, of the same type; and with the same value, if that is settled."""
    assert type(now) is type(before), key
    if isinstance(before, dict):
        for name, value in before.items():
            assert_covers(now[name], value, name)
    elif key in ("version", "ok", "unit", "limit", "status", "format", "output", "plot"):
        assert now == before, key
    elif key in ("value", "duration", "energy", "deviation", "yaw_deviation"):
        assert now == pytest.approx(before, rel=0.02, abs=1e-6), key


@pytest.mark.parametrize("command", SUMMARIES)
def test_a_summary_keeps_its_keys(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FOLDER, tmp_path / "files"))
    code, before = SUMMARIES[command]
    assert main([*command.split(), "--json", "--quiet"]) == code
    assert_covers(json.loads(capsys.readouterr().out), before)
