"""`Trip`: from points to pass in a map to a corridor."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from dptraj._space.corridor import Corridor
from dptraj._space.faces import normalised
from dptraj._space.maps import growth
from dptraj._space.maps.arguments import known, length_of, point_of, show
from dptraj._space.maps.shortening import divided

if TYPE_CHECKING:
    from dptraj._space.maps.world import Map

# In units of `Router.scale`: how far a polytope reaches from its leg, and the longest leg.
_REACH, _LONGEST = 8.0, 40.0
_LEAST_ROOM = 2e-4  # In radii: what an end must have to spare.
_THINNEST = 1e-5  # In radii: the least distance from the floor to the ceiling, for the search.
_TOLERANCE = 1e-6


class Trip:
    """Points to pass in a map, checked, and taken to its axes.

    Args:
        heights: a floor and a ceiling, which narrow the bounds.
    """

    def __init__(
        self,
        world: "Map",
        start: Any,
        goal: Any,
        radius: Any,
        via: Any = None,
        heights: tuple[float, float] = (-np.inf, np.inf),
    ):
        self.world, self.radius = world, length_of("radius", radius)
        self.width = 3 if np.shape(start) == (3,) else world.dimensions
        stops = np.zeros(0) if via is None else known("via", via)
        if np.ndim(stops) != 2 and len(np.atleast_1d(stops)):
            raise ValueError(f"via must have shape (points, {self.width}); got {np.shape(via)}")
        named = {"start": start, **{f"via[{i}]": x for i, x in enumerate(stops)}, "goal": goal}
        self.stops = np.array([self._placed(name, point) for name, point in named.items()])
        lower, upper = (x.copy() for x in world._bounds)
        lower[2:], upper[2:] = lower[2:].clip(heights[0]), upper[2:].clip(max=heights[1])
        thinnest, height = _THINNEST * self.radius, np.ptp(world._bounds, axis=0)[-1]
        if len(upper) > 2 and 0 <= upper[2] - lower[2] < thinnest < height:
            # The search needs some thickness. The planner keeps to the true heights.
            lower[2], upper[2] = lower[2] - thinnest, upper[2] + thinnest
        if (flat := upper <= lower).any():
            raise ValueError(
                f"the bounds leave no room along {'xyz'[flat.argmax()]}: they run from "
                f"{show(lower)} to {show(upper)}. Widen them, or make a 2-D map"
            )
        self.stops = self.stops.clip(lower, upper)
        self.router = world._router(self.radius, lower, upper)

    def local(self, vector: np.ndarray) -> np.ndarray:
        return vector[: self.world.dimensions] @ self.world._axes

    def _placed(self, name: str, value: Any) -> np.ndarray:
        world, given = self.world, point_of(name, value, self.width)
        point, (lower, upper), obstacles = self.local(given), world._bounds, world._obstacles
        beyond, label = np.maximum(lower - point, point - upper), f"{name} {show(given)}"
        if beyond.max() > self.tolerance:
            raise ValueError(
                f"{label} is {beyond.max():.3g} m outside the bounds along {'xyz'[beyond.argmax()]}"
                f"; they run from {show(world.lower)} to {show(world.upper)}"
            )
        (distance,) = obstacles.distance(point[None], np.inf)
        if distance <= 0 and obstacles.reach:
            raise ValueError(f"{label} is in a cell that is occupied or unknown")
        if distance < self.radius * (1 + _LEAST_ROOM):
            nearest = show(world._axes @ obstacles.nearest_point(point))
            raise ValueError(
                f"{label} is {distance:.4g} m from the obstacle at {nearest}, and must be farther "
                f"than the radius of {self.radius:g} m"
            )
        return point

    @property
    def tolerance(self) -> float:
        return _TOLERANCE * min(1, 10 * self.radius)

    def corridor(self, lead: np.ndarray | None = None) -> Corridor:
        """``lead`` is a point in sight of the start, in the map's axes, to go to first."""
        router, stops = self.router, self.stops if lead is None else [lead, *self.stops[1:]]
        corners = [self.stops[:1], *([] if lead is None else [lead])]
        corners += [router.corners(*ends)[1:] for ends in pairwise(stops)]
        points = divided(np.vstack(corners), _LONGEST * router.scale)[0]
        reach = _REACH * router.scale
        legs = np.stack([points[:-1], points[1:]], 1)
        return self._assembled(
            [growth.grown(router.obstacles, x, self.radius, reach, router.bounds) for x in legs]
        )

    def bounds(self) -> Corridor:
        """As one polytope, obstacles and all."""
        return self._assembled([growth.box(*self.router.bounds)])

    def _assembled(self, polytopes: list[growth.Planes]) -> Corridor:
        turn = np.pad(self.world._axes.T, ((0, 0), (0, self.width - self.world.dimensions)))
        normals, offsets = map(np.concatenate, zip(*polytopes, strict=True))
        counts = np.array([len(x) for _, x in polytopes])
        return Corridor(*normalised(normals @ turn, offsets, counts), self.tolerance)
