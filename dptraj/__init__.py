"""Minimum-jerk and minimum-snap trajectories in JAX."""

from dptraj._check import Peak, Report, check
from dptraj._corridor import Corridor, random_corridor
from dptraj._flatness import BodyState, flatness
from dptraj._limits import Limits, allocate_durations
from dptraj._piece import to_coefficients, to_end_derivatives
from dptraj._plan import Plan, Status, plan_corridor, plan_waypoints
from dptraj._solve import Pins, energy, solve
from dptraj._trajectory import Trajectory
from dptraj._yaw import solve_yaw

__version__ = "0.1.0"

__all__ = [
    "BodyState",
    "Corridor",
    "Limits",
    "Peak",
    "Pins",
    "Plan",
    "Report",
    "Status",
    "Trajectory",
    "allocate_durations",
    "check",
    "energy",
    "flatness",
    "plan_corridor",
    "plan_waypoints",
    "random_corridor",
    "solve",
    "solve_yaw",
    "to_coefficients",
    "to_end_derivatives",
]
