"""The compiled planners: from a padded request in float64 to a verified `Plan`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from dptraj._limits import given
from dptraj._plan.newton import adjoint, transcription
from dptraj._plan.newton.barrier import total
from dptraj._plan.newton.layout import Layout, Legs
from dptraj._plan.newton.terms import Structure
from dptraj._plan.request import Effort, Options, Request
from dptraj._plan.result import Plan
from dptraj._plan.verification import conclude
from dptraj._space import Corridor, Tube
from dptraj._space.corridor import meet, overlap_points


def _plan(options: Options, request: Request, effort: Effort, legs: Legs, knots: jax.Array) -> Plan:
    names, walled = tuple(given(request.limits)), request.region is not None
    elastic = (options.moving or request.total_time is not None) and (walled or bool(names))
    structure = Structure(
        options.order, legs.points.shape[1], names, walled, elastic, options.periodic
    )
    problem, origin = transcription.build(structure, legs, options, request, effort.time_weight)
    max_steps = jnp.where(effort.valid, effort.max_steps, 0).astype(np.int32)
    unknowns, code, steps = adjoint.optimum(problem, max_steps)
    trajectory, energies = transcription.assemble(structure, unknowns, origin)
    cost = total(problem, energies + effort.time_weight * trajectory.durations)
    return conclude(options, request, effort, trajectory, knots, (cost, code, steps, 0 * steps))


@partial(jax.jit, static_argnums=0)
def through_waypoints(
    options: Options, request: Request, effort: Effort, layout: Layout, radius: jax.Array | None
) -> Plan:
    """The request has one point more than there are pieces; in a loop, the first is the last."""
    assert request.points is not None
    legs = Legs(layout, request.points, jnp.ones(len(request.points), bool))
    if radius is not None:
        tube = Tube.round(request.points, radius)
        request, prisms = request._replace(region=tube), tube.prisms()
        legs = legs._replace(normals=prisms.normals[layout.leg], offsets=prisms.offsets[layout.leg])
    knots = jnp.minimum(jnp.arange(len(legs.points)) * layout.shares[0], layout.live)
    return _plan(options, request, effort, legs, knots)


@partial(jax.jit, static_argnums=0)
def through_corridor(
    options: Options, request: Request, effort: Effort, layout: Layout, homes: jax.Array
) -> Plan:
    """The legs join the overlaps and the request's points, which are in the polytopes ``homes``."""
    corridor, stops = request.region, request.points
    assert isinstance(corridor, Corridor) and stops is not None
    overlaps, depths = overlap_points(corridor)
    effort = effort._replace(valid=effort.valid & meet(corridor, depths).all())
    index = jnp.arange(len(layout.leg) + 1)
    # Before a stop come the earlier stops, and one overlap for each earlier polytope.
    places = homes.astype(int) + jnp.arange(len(stops))
    passed = (places[None] <= index[:, None]).sum(1)
    pinned = jnp.diff(passed, prepend=0) > 0
    polytope = jnp.minimum(index + 1 - passed, len(overlaps))
    points = jnp.where(pinned[:, None], stops[passed - 1], overlaps[polytope - 1])
    own = polytope[layout.leg]
    legs = Legs(layout, points, pinned, corridor.normals[own], corridor.offsets[own])
    knots = jnp.minimum((layout.leg[None] < places[:, None]).sum(1), layout.live)
    return _plan(options, request, effort, legs, knots)
