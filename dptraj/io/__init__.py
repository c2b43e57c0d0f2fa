"""Files and other programs: waypoints and corridors in, trajectories in and out."""

from dptraj.io._arrays import from_ppoly, to_ppoly
from dptraj.io._fit import Fit, fit
from dptraj.io._flights import read_trajectory, write_trajectory
from dptraj.io._json import read_corridor
from dptraj.io._rotorpy import RotorPyTrajectory
from dptraj.io._waypoints import Waypoints, read_waypoints

__all__ = [
    "Fit",
    "RotorPyTrajectory",
    "Waypoints",
    "fit",
    "from_ppoly",
    "read_corridor",
    "read_trajectory",
    "read_waypoints",
    "to_ppoly",
    "write_trajectory",
]
