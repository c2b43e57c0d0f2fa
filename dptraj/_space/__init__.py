"""Where a flight may go: corridors of convex polytopes, and tubes round straight legs."""

from dptraj._space.corridor import Corridor
from dptraj._space.generate import random_corridor
from dptraj._space.tube import Tube

Region = Corridor | Tube

__all__ = ["Corridor", "Region", "Tube", "random_corridor"]
