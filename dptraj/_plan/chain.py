"""From a route to a `Problem`, and from its solution to a trajectory."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._integrals import piece_energies
from dptraj._piece import to_coefficients
from dptraj._plan import bounds, terms
from dptraj._plan.guess import Guess, first_guesses
from dptraj._plan.route import Route, Task
from dptraj._plan.terms import Form, Problem
from dptraj._trajectory import Trajectory

# A given start or end may lie on a limit, but the barrier needs some slack there.
_GRAZE = 1e-10
# The slack given to padding.
_UNBOUNDED = 1e3


def _cones(form: Form, task: Task, count: jax.Array, pieces: int, margin: float) -> bounds.Cone:
    """The parameters of the limits, point by point."""
    orders = [bounds.DERIVATIVE[name] for name in form.limits]
    sizes = [len(terms.control_basis(form.order, k)) for k in orders]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    each = [bounds.cone(task.limits, name, form.dimensions) for name in form.limits]
    cones = jax.tree.map(lambda *values: terms.pick(jnp.stack(values), owner, 0)[..., None], *each)
    # The first few control points follow from the start's derivatives alone; so for the end.
    given = [np.arange(size) < form.order - k for size, k in zip(sizes, orders, strict=True)]
    at_start, at_end = (np.concatenate([run[::way] for run in given])[:, None] for way in (1, -1))
    index = jnp.arange(pieces)[None]
    fixed = (at_start & (index == 0)) | (at_end & (index == count - 1))
    room = jnp.where(fixed & (not form.periodic), _GRAZE, -margin)
    return cones._replace(bound=cones.bound + jnp.where(index < count, room, _UNBOUNDED))


def build(
    form: Form, route: Route, task: Task, moving: bool, tolerance: float, rounding: float
) -> tuple[Problem, jax.Array]:
    """The problem, and the origin (pieces, D) of each piece's positions.

    Args:
        moving: whether the start or the end may have derivatives that are not zero.
        tolerance: how far outside its polytope a piece may go, where it has no other room.
        rounding: the relative precision of the type in which the trajectory will be stored.
            Constraints are tightened so that they survive it.
    """
    s, (leg, place, shares, count) = form.order, route.layout
    pieces, corners = len(leg), jnp.stack([leg, leg + 1])
    index = jnp.arange(pieces)
    live, points = index < count, route.points[corners]
    origin = lax.stop_gradient(points[0])
    # Monomial coefficients cancel, so that rounding them costs about this many units.
    cancellation = 8 ** (s - 1) * rounding

    held = jnp.stack([index == 0, index == count - 1]) & (not form.periodic)
    pinned = jnp.stack([place == 0, place == shares - 1]) & route.pinned[corners]
    fixed = held[:, None] | (pinned[:, None] & (np.arange(s) == 0)[None, :, None])
    free = jnp.broadcast_to(~fixed.reshape(2 * s, 1, pieces), (2 * s, form.dimensions, pieces))
    wanted = jnp.stack([task.start_derivatives, task.end_derivatives])[:, :, None]
    given = jnp.concatenate(
        [(points - origin[None])[:, None], jnp.where(held[:, None, :, None], wanted, 0)], 1
    )

    def unknowns(guess: Guess) -> jax.Array:
        ends = jnp.stack([guess.positions - origin[None], guess.velocities], 1)
        ends = lax.stop_gradient(jnp.pad(ends, ((0, 0), (0, s - 2), (0, 0), (0, 0))))
        ends = jnp.where(fixed[..., None], given, ends).reshape(2 * s, pieces, -1).swapaxes(1, 2)
        middle = [lax.stop_gradient(jnp.log(guess.durations)), *[jnp.zeros(pieces)] * form.elastic]
        return jnp.where(live[None], terms.pack(ends, *middle), 0)

    normals = offsets = None
    if route.normals is not None and route.offsets is not None:
        normals = jnp.where(live[None, None], route.normals.transpose(1, 2, 0), 0)
        offsets = jnp.where(live[None], route.offsets.T, 1) - (normals * origin.T[None]).sum(1)
        chord = (points[1] - points[0]).T
        room = offsets - jnp.maximum((normals * chord[None]).sum(1), 0) + tolerance
        margin = 2 * rounding * abs(origin).sum(1) + cancellation * (abs(chord).sum(0) + 1)
        offsets += lax.stop_gradient(tolerance - jnp.minimum(tolerance + margin[None], room / 2))
    guesses = first_guesses(s, route, task, moving)
    problem = Problem(
        guesses=jnp.stack([unknowns(guess) for guess in guesses[: 1 + form.elastic]]),
        free=terms.pack(free, *[live] * (1 + form.elastic)) & live[None],
        count=count,
        normals=normals,
        offsets=offsets,
        cones=_cones(form, task, count, pieces, cancellation) if form.limits else None,
        time_weight=task.time_weight,
        total_time=task.total_time,
        shortest=guesses[0].shortest,
        form=form,
    )
    return problem, origin


def assemble(form: Form, unknowns: jax.Array, origin: jax.Array) -> tuple[Trajectory, jax.Array]:
    """The trajectory of a solved chain, and the energy of each piece."""
    durations = jnp.exp(unknowns[form.knot])
    local = to_coefficients(terms.end_derivatives(form, unknowns).transpose(2, 0, 1), durations)
    coefficients = jnp.concatenate([local[:, :1] + origin[:, None], local[:, 1:]], 1)
    energies = piece_energies(local, durations, form.order)
    return Trajectory(coefficients, durations, form.periodic), energies
