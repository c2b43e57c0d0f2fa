"""Corridors of convex polytopes."""

from dptraj._corridor.corridor import Corridor, overlap_points, validate_route
from dptraj._corridor.generate import random_corridor

__all__ = ["Corridor", "overlap_points", "random_corridor", "validate_route"]
