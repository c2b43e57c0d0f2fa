"""The adapter, in RotorPy's own simulations."""

import numpy as np
import pytest
from flights import knots, random_flight, spline_flight, values
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.environments import Environment
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from rotorpy.world import World

from dptraj import io

KEYS = ["x", "x_dot", "x_ddot", "x_dddot", "x_ddddot"]
WORLD = World.empty((-9, 9, -9, 9, -9, 9))
ROUND_TRIP = spline_flight([[0.1, 0, 1], [1, 0, 1], [1, 1, 1], [0.1 + 6e-7, 0, 1]], [2, 1.5, 2])


def hovering(position):
    hover = np.sqrt(quad_params["mass"] * 9.81 / (4 * quad_params["k_eta"]))
    state = {key: np.zeros(3) for key in ("v", "w", "wind")}
    return state | {"x": position, "q": np.array([0.0, 0, 0, 1]), "rotor_speeds": np.full(4, hover)}


def assert_flown(trajectory, yaw=None):
    """To its end, within ten centimetres."""
    reference = io.RotorPyTrajectory(trajectory, yaw)
    simulation = Environment(
        vehicle=Multirotor(quad_params, hovering(reference.update(0)["x"])),
        controller=SE3Control(quad_params),
        trajectory=reference,
        world=WORLD,
        sim_rate=100,
    )
    end = knots(trajectory)[-1]
    flown = simulation.run(t_final=end + 3, terminate=None, plot=False, animate_bool=False)
    wanted = values(trajectory, np.minimum(flown["time"], end))
    assert flown["exit"].name == "COMPLETE" and flown["time"][-1] > end - 1
    assert np.linalg.norm(flown["state"]["x"] - wanted, axis=1).max() < 0.1


def test_a_route_that_returns_to_its_start_is_flown():
    assert_flown(ROUND_TRIP)


def test_the_adapter_hovers_after_the_end_and_goes_round_a_loop():
    loop = spline_flight([[0, 0], [1, 0], [1, 1], [0, 0]], [1, 1, 1], periodic=True)
    flat = io.RotorPyTrajectory(loop).update(3.5)
    for k, key in enumerate(KEYS):
        np.testing.assert_allclose(flat[key], [*values(loop, [0.5], k)[0], 0], atol=1e-12)
    line = type(loop)(np.ones((1, 2, 3)), np.ones(1))
    flat = io.RotorPyTrajectory(line).update(np.inf)
    assert flat["x"].tolist() == [2, 2, 2] and not flat["x_dot"].any() and flat["yaw_ddot"] == 0
    assert type(flat["yaw"]) is float


def test_a_batch_has_one_time_or_one_trajectory_a_vehicle():
    flights, times = [random_flight(seed) for seed in range(3)], np.array([0.5, 2, 4])
    one, each = (io.RotorPyTrajectory(x).update(times) for x in (flights[0], flights))
    for k, key in enumerate(KEYS):
        np.testing.assert_allclose(one[key], values(flights[0], times, k), atol=1e-10)
        expected = [values(flight, [t], k)[0] for flight, t in zip(flights, times, strict=True)]
        np.testing.assert_allclose(each[key], expected, atol=1e-10)
    assert one["yaw"].shape == io.RotorPyTrajectory(flights).update(np.inf)["yaw"].shape == (3,)
    with pytest.raises(ValueError, match="one time, or 3"):
        io.RotorPyTrajectory(flights).update(times[:2])


@pytest.mark.parametrize("listed", [True, False])
def test_the_batched_simulation_flies_it(listed):
    reason = "RotorPy's batched simulation needs its extra, with PyTorch"
    torch, _ = (pytest.importorskip(name, reason=reason) for name in ("torch", "roma"))
    from rotorpy.controllers.quadrotor_control import BatchedSE3Control
    from rotorpy.sensors.imu import BatchedImu
    from rotorpy.simulate import simulate_batch
    from rotorpy.vehicles.multirotor import BatchedMultirotor, BatchedMultirotorParams
    from rotorpy.wind.default_winds import BatchedNoWind

    device, count = torch.device("cpu"), 2
    start = hovering(ROUND_TRIP.coefficients[0, 0])
    start = {key: torch.from_numpy(np.stack([x] * count)) for key, x in start.items()}
    parameters = BatchedMultirotorParams([quad_params] * count, count, device)
    times, state, *_ = simulate_batch(
        WORLD,
        start,
        BatchedMultirotor(parameters, count, start, device),
        BatchedSE3Control(parameters, count, device),
        io.RotorPyTrajectory([ROUND_TRIP] * count if listed else ROUND_TRIP),
        BatchedNoWind(count),
        BatchedImu(count),
        np.full(count, 3.0),
        0.01,
        0.25,
        terminate=None if listed else False,
    )
    assert times[-1, 0] > 2.9
    assert np.linalg.norm(state["x"][:, 1] - values(ROUND_TRIP, times[:, 1]), axis=1).max() < 0.1
