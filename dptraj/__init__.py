"""Minimum-jerk and minimum-snap trajectories in JAX."""

from dptraj._limits import Limits, allocate_durations
from dptraj._piece import to_coefficients, to_end_derivatives
from dptraj._solve import Pins, energy, solve
from dptraj._trajectory import Trajectory

__version__ = "0.1.0"

__all__ = [
    "Limits",
    "Pins",
    "Trajectory",
    "allocate_durations",
    "energy",
    "solve",
    "to_coefficients",
    "to_end_derivatives",
]
