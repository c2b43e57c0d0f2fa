"""`dptraj plan`, and flying its result."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from flights import densely, knots, peak, spline_flight, values
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.environments import Environment
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from rotorpy.world import World

from dptraj import io
from dptraj._cli import main

EXAMPLES = Path(__file__).parents[1] / "scripts" / "examples"


@pytest.fixture
def plan(tmp_path, capsys):
    """Plan a file or some rows. Every call has the same kinds of limit, and so compiles little."""

    def plan(source, options="", header="x,y,z", code=0):
        if not isinstance(source, Path):
            np.savetxt(tmp_path / "in.csv", source, delimiter=",", header=header)
            source = tmp_path / "in.csv"
        output = tmp_path / "out"
        limits = ["--speed", "1.5", "--acceleration", "2", "--json", "--quiet"]
        assert main(["plan", str(source), "-o", str(output), *limits, *options.split()]) == code
        found = json.loads(capsys.readouterr().out)
        assert output.exists() == found["ok"] == (code == 0)
        if code:
            return found, None, None
        trajectory, yaw = io.read_trajectory(output)
        assert peak(trajectory, 1) <= 1.5 + 1e-8 and peak(trajectory, 2) <= 2 + 1e-8
        return found, trajectory, yaw

    return plan


def helix(count):
    angles = np.linspace(0, 9, count)
    return np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), 1 + angles / 9])


def test_a_corridor_is_planned_and_drawn(plan, tmp_path):
    source = EXAMPLES / "corridor.json"
    _, trajectory, _ = plan(source, f"--plot {tmp_path / 'demo.svg'}")
    document, path = json.loads(source.read_text()), densely(trajectory)
    beyond = [(path @ np.transpose(p["A"]) - p["b"]).max(axis=1) for p in document["polytopes"]]
    assert np.min(beyond, axis=0).max() <= 1e-6
    np.testing.assert_allclose(path[[0, -1]], [document["start"], document["goal"]], atol=1e-9)
    assert "<svg" in (tmp_path / "demo.svg").read_text()


def test_a_fit_that_leaves_the_corridor_writes_nothing(plan):
    found, *_ = plan(EXAMPLES / "corridor.json", "--max-pieces 1", code=1)
    assert "leaves the corridor" in found["failure"]


def test_32_points_fit_a_crazyflie_with_no_extra_installed(plan, monkeypatch):
    for name in ("matplotlib", "dptraj.plot", "jaxopt"):
        monkeypatch.setitem(sys.modules, name, None)
    found, trajectory, _ = plan(helix(32), "--format crazyflie")
    assert found["pieces"] == 31 and not found["warnings"]
    np.testing.assert_allclose(values(trajectory, knots(trajectory)), helix(32), atol=1e-8)


def test_dense_samples_are_thinned(plan):
    found, trajectory, _ = plan(helix(3000), "--format crazyflie --max-pieces 31")
    curve = densely(trajectory, count=40_001)
    farthest = max(np.linalg.norm(curve - point, axis=1).min() for point in helix(3000)[::7])
    assert found["pieces"] == 31 and farthest - 3e-4 <= found["deviation"] < 0.02


def test_given_headings_slow_the_flight_to_the_yaw_rate(plan):
    found, _, yaw = plan(EXAMPLES / "waypoints.csv", "--yaw-rate 20deg")
    assert peak(yaw, 1) == pytest.approx(np.radians(20), rel=1e-3)
    assert "slowed" in found["notes"][-1]
    reached = np.degrees(values(yaw, knots(yaw)[::3])[:, 0])
    np.testing.assert_allclose(reached, [0, 0, 45, 110, 170, 220, 270, 270], atol=1e-8)


@pytest.mark.parametrize("loop", ["", "--loop"])
def test_a_hover_keeps_its_place_and_its_time(plan, loop):
    points = helix(7)[[0, 1, 2, 2, 3, 4, 5, 6]]
    rows = np.column_stack([points, [0, 1, 2, 6, 7, 8, 9, 10]])
    _, trajectory, _ = plan(rows, loop, header="x,y,z,t")
    times = knots(trajectory)[[0, 3, 6, 7, 10, 13, 16, 19]]
    np.testing.assert_allclose(values(trajectory, times), points, atol=1e-8)
    assert times[3] - times[2] == pytest.approx(4)
    assert abs(values(trajectory, np.linspace(times[2] - 1e-4, times[3], 20), 1)).max() < 1e-8
    assert trajectory.periodic == bool(loop)


def test_rotorpy_flies_a_plan_within_ten_centimetres(plan):
    _, trajectory, yaw = plan(EXAMPLES / "waypoints.csv", "--speed 1 --yaw-rate 1")
    hover = np.sqrt(quad_params["mass"] * 9.81 / (4 * quad_params["k_eta"]))
    start = {key: np.zeros(3) for key in ("x", "v", "w", "wind")}
    start |= {"q": np.array([0.0, 0, 0, 1]), "rotor_speeds": np.full(4, hover)}
    simulation = Environment(
        vehicle=Multirotor(quad_params, start),
        controller=SE3Control(quad_params),
        trajectory=io.RotorPyTrajectory(trajectory, yaw),
        world=World.empty((-9, 9, -9, 9, -9, 9)),
        sim_rate=100,
    )
    end = knots(trajectory)[-1]
    flown = simulation.run(t_final=end + 3, terminate=None, plot=False, animate_bool=False)
    wanted = values(trajectory, np.minimum(flown["time"], end))
    assert flown["exit"].name == "COMPLETE" and flown["time"][-1] > end - 1
    assert np.linalg.norm(flown["state"]["x"] - wanted, axis=1).max() < 0.1


def test_the_adapter_hovers_after_the_end_and_goes_round_a_loop():
    loop = spline_flight([[0, 0], [1, 0], [1, 1], [0, 0]], [1, 1, 1], periodic=True)
    flat = io.RotorPyTrajectory(loop).update(3.5)
    for k, key in enumerate(["x", "x_dot", "x_ddot", "x_dddot", "x_ddddot"]):
        np.testing.assert_allclose(flat[key], [*values(loop, [0.5], k)[0], 0], atol=1e-12)
    line = type(loop)(np.ones((1, 2, 3)), np.ones(1))
    flat = io.RotorPyTrajectory(line).update(np.inf)
    assert flat["x"].tolist() == [2, 2, 2] and not flat["x_dot"].any() and flat["yaw_ddot"] == 0
