"""`Flight`: a trajectory with the request that it answers, and what may still be done to it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from dptraj import _validate as validate
from dptraj._check.report import slowdown
from dptraj._curve.host import host_times, on_host
from dptraj._curve.piece import evaluate
from dptraj._curve.trajectory import Trajectory
from dptraj._curve.yaw import solve_yaw
from dptraj._limits import Limits
from dptraj._plan.maps import with_clearance
from dptraj._plan.request import Request
from dptraj._plan.result import Plan, Verdict
from dptraj._plan.verification import Arrivals, verify
from dptraj._routes.fitting import fit
from dptraj._routes.waypoints import Origin, Waypoints
from dptraj._space import Corridor, Region, Tube
from dptraj._space.maps.world import RADIUS, Map

Yaw = str | float | None  # "forward", "none", a heading, or None for that of the route.

# Beside very short pieces, rounding swamps the derivatives of an end state beyond these.
SURE_DERIVATIVES = 2
_SLOWING_STEPS, _SLOWING_MARGIN = 12, 1e-6


@dataclass(frozen=True, eq=False)
class Flight:
    """Any change makes a new flight, which is verified anew.

    Attributes:
        arrivals: the time at which each point of the request is passed.
        plans: those that the trajectory was made from.
        deviation, yaw_deviation: what thinning or fitting has cost.
        notes: what was assumed or changed on the way.
        causes: why it could not be planned, if that is known.
        route: the waypoints that it was made from.
        origin: see `Waypoints`.
        world, radius: a map, and the distance to keep from its obstacles.
    """

    request: Request
    trajectory: Trajectory
    yaw: Trajectory | None = None
    arrivals: Float[np.ndarray, " N"] | None = None
    plans: tuple[Plan, ...] = ()
    deviation: float | None = None
    yaw_deviation: float | None = None
    notes: tuple[str, ...] = ()
    causes: tuple[str, ...] = ()
    route: Waypoints | None = None
    origin: Origin | None = None
    world: Map | None = None
    radius: float = RADIUS

    @cached_property
    def verdict(self) -> Verdict:
        plan = self.plans[0] if self.plans else None
        whole = self.yaw is None and self.request.radii is None
        if plan is not None and plan.trajectory is self.trajectory and whole:
            return Verdict(plan.report, plan.misses)  # The planner has verified just this.
        durations, arrivals = np.asarray(self.trajectory.durations, float), None
        if self.arrivals is not None:
            starts = host_times(durations)[:-1]
            pieces = np.searchsorted(starts[1:], self.arrivals, side="right")
            times = np.minimum(self.arrivals - starts[pieces], durations[pieces])
            arrivals = Arrivals(pieces, times)
        report, misses = verify(self.request, self.trajectory, arrivals, yaw=self.yaw)
        if self.world is not None:
            report = with_clearance(report, self.world, self.trajectory, self.radius)
        return Verdict(report, misses)

    @property
    def finite(self) -> bool:
        return all(np.isfinite(x).all() for x in jax.tree.leaves(self.trajectory))

    def noting(self, *notes: str, **changes: Any) -> "Flight":
        return replace(self, notes=(*self.notes, *notes), **changes)

    def fitted(self, max_pieces: int | None) -> "Flight":
        """Fitted over time, if it has too many pieces. Only its ends need then be passed."""
        before = len(self.trajectory.durations)
        if max_pieces is None or before <= max_pieces or not self.finite:
            return self
        found = fit(self.trajectory, max_pieces, self.yaw)
        request = self.request
        if request.points is not None:
            request = loosened(request, np.array([0, -1]))
        return self.noting(
            f"fitted {before} pieces with {max_pieces}",
            request=request,
            trajectory=found.trajectory,
            yaw=found.yaw,
            deviation=found.deviation,
            yaw_deviation=None if found.yaw is None else found.yaw_deviation,
        )

    def facing(self, yaw: Yaw) -> "Flight":
        if yaw is None or yaw == "none" or not self.finite:
            return self
        rate = self.request.limits.yaw_rate
        return replace(self, yaw=solve_yaw(self.trajectory, yaw, max_rate=rate))

    def finished(self, max_pieces: int | None) -> "Flight":
        """Fitted, and then slowed unless its times are fixed."""
        flight = self.fitted(max_pieces)
        free = flight.request.total_time is None and flight.request.times is None
        return flight.slowed() if free else flight

    def slowed(self) -> "Flight":
        """With time stretched evenly until the limits hold, if that makes it ok."""
        trial, total, gravity = self, 1.0, self.request.limits.gravity
        for step in range(_SLOWING_STEPS):
            broken = trial.verdict.report.violations
            if not broken:
                break
            total *= max(slowdown(peak, gravity) for peak in broken) * (
                1 + _SLOWING_MARGIN * 4**step
            )
            if not np.isfinite(total):
                break
            causes = ", ".join(
                peak.name.replace("_", " ") for peak in self.verdict.report.violations
            )
            trial = self.noting(
                f"slowed the whole flight by a factor of {total:.4g} for: {causes}",
                trajectory=self.trajectory.scale_time(total),
                yaw=self.yaw and self.yaw.scale_time(total),
                arrivals=None if self.arrivals is None else self.arrivals * total,
            )
        return trial if trial.verdict.ok else self


def from_rest(
    limits: Limits, region: Region | None, points: np.ndarray, minimize: str | int, settings: dict
) -> Request:
    rest = np.zeros((validate.parse_order(minimize) - 1, points.shape[1]))
    request = Request(limits, region, points, total_time=settings.get("total_time"))
    return request._replace(start_derivatives=rest, end_derivatives=rest)


def loosened(request: Request, kept: np.ndarray) -> Request:
    """For a flight of too few pieces: points not ``kept`` need only be as near as the tube."""
    assert request.points is not None
    tube = request.region
    radii = np.full(len(request.points), tube.radii[0] if isinstance(tube, Tube) else np.inf)
    radii[kept] = 0
    headings = None if request.headings is None else np.where(radii > 0, np.nan, request.headings)
    if request.radii is not None:  # A radius that was asked for holds regardless.
        radii = np.where(request.radii > 0, request.radii, radii)
    return request._replace(radii=radii, headings=headings)


def as_given(
    trajectory: Trajectory,
    yaw: Trajectory | None,
    limits: Limits,
    corridor: Corridor | None,
    keep_ends: bool,
) -> Flight:
    """A flight from elsewhere. With ``keep_ends``, its end states and duration are asked for."""
    if yaw is not None and not np.any(yaw.coefficients):
        yaw = None
    if not keep_ends:
        return Flight(Request(limits, corridor), trajectory, yaw)
    coefficients, durations = on_host(trajectory)
    orders = range(min((coefficients.shape[1] + 1) // 2, SURE_DERIVATIVES + 1))
    times = np.array([0, durations[-1]])
    start, end = np.stack([evaluate(coefficients[[0, -1]], times, k) for k in orders], axis=1)
    duration = durations.sum()
    request = Request(
        limits,
        corridor,
        np.stack([start[0], end[0]]),
        start_derivatives=start[1:],
        end_derivatives=end[1:],
        total_time=duration,
    )
    return Flight(request, trajectory, yaw, np.array([0, duration]))
