"""From legs to a `Problem`, and from its solution to a trajectory."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._backend.codegen import pick
from dptraj._curve.integrals import piece_energies
from dptraj._curve.piece import to_coefficients
from dptraj._curve.trajectory import Trajectory
from dptraj._limits import ROWS
from dptraj._limits.kinds import Cone
from dptraj._limits.table import Limits
from dptraj._plan.newton import terms
from dptraj._plan.newton.guess import Guess, first_guesses
from dptraj._plan.newton.layout import Legs
from dptraj._plan.newton.terms import Problem, Structure
from dptraj._plan.request import Options, Request

# A given start or end may lie on a limit, but the barrier needs some slack there.
_GRAZE = 1e-10
# The slack given to padding.
_UNBOUNDED = 1e3


def _cones(
    structure: Structure, limits: Limits, count: jax.Array, pieces: int, margin: float
) -> Cone:
    """The parameters of the limits, point by point."""
    orders = [ROWS[name].derivative for name in structure.limits]
    sizes = [len(terms.control_basis(structure.order, k)) for k in orders]
    owner = np.repeat(np.arange(len(sizes)), sizes)
    each = [
        ROWS[name].kind.cone(
            getattr(limits, name), jnp.asarray(limits.gravity), structure.dimensions
        )
        for name in structure.limits
    ]
    cones = jax.tree.map(lambda *values: pick(jnp.stack(values), owner, 0)[..., None], *each)
    # The first few control points follow from the start's derivatives alone; so for the end.
    given = [np.arange(size) < structure.order - k for size, k in zip(sizes, orders, strict=True)]
    at_start, at_end = (np.concatenate([run[::way] for run in given])[:, None] for way in (1, -1))
    index = jnp.arange(pieces)[None]
    fixed = (at_start & (index == 0)) | (at_end & (index == count - 1))
    room = jnp.where(fixed & (not structure.periodic), _GRAZE, -margin)
    return cones._replace(bound=cones.bound + jnp.where(index < count, room, _UNBOUNDED))


def build(
    structure: Structure, legs: Legs, options: Options, request: Request, time_weight: jax.Array
) -> tuple[Problem, jax.Array]:
    """The problem, and the origin (pieces, D) of each piece's positions.

    Constraints are tightened so that they survive rounding to the type of the result.
    """
    rounding = float(np.finfo(options.dtype).eps)
    s, (leg, place, shares, count) = structure.order, legs.layout
    pieces, corners = len(leg), jnp.stack([leg, leg + 1])
    index = jnp.arange(pieces)
    live, points = index < count, legs.points[corners]
    origin = lax.stop_gradient(points[0])
    # Monomial coefficients cancel, so that rounding them costs about this many units.
    cancellation = 8 ** (s - 1) * rounding

    held = jnp.stack([index == 0, index == count - 1]) & (not structure.periodic)
    pinned = jnp.stack([place == 0, place == shares - 1]) & legs.pinned[corners]
    fixed = held[:, None] | (pinned[:, None] & (np.arange(s) == 0)[None, :, None])
    free = jnp.broadcast_to(~fixed.reshape(2 * s, 1, pieces), (2 * s, structure.dimensions, pieces))
    wanted = jnp.array([request.start_derivatives, request.end_derivatives])[:, :, None]
    given = jnp.concatenate(
        [(points - origin[None])[:, None], jnp.where(held[:, None, :, None], wanted, 0)], 1
    )

    def unknowns(guess: Guess) -> jax.Array:
        ends = jnp.stack([guess.positions - origin[None], guess.velocities], 1)
        ends = lax.stop_gradient(jnp.pad(ends, ((0, 0), (0, s - 2), (0, 0), (0, 0))))
        ends = jnp.where(fixed[..., None], given, ends).reshape(2 * s, pieces, -1).swapaxes(1, 2)
        middle = [
            lax.stop_gradient(jnp.log(guess.durations)),
            *[jnp.zeros(pieces)] * structure.elastic,
        ]
        return jnp.where(live[None], terms.pack(ends, *middle), 0)

    normals = offsets = None
    # A piece may use the region's tolerance, where it has no other room.
    tolerance = 0.0 if request.region is None else request.region.tolerance
    if legs.normals is not None and legs.offsets is not None:
        normals = jnp.where(live[None, None], legs.normals.transpose(1, 2, 0), 0)
        offsets = jnp.where(live[None], legs.offsets.T, 1) - (normals * origin.T[None]).sum(1)
        chord = (points[1] - points[0]).T
        room = offsets - jnp.maximum((normals * chord[None]).sum(1), 0) + tolerance
        margin = 2 * rounding * abs(origin).sum(1) + cancellation * (abs(chord).sum(0) + 1)
        offsets += lax.stop_gradient(tolerance - jnp.minimum(tolerance + margin[None], room / 2))
    guesses = first_guesses(options, legs, request, time_weight)
    problem = Problem(
        guesses=jnp.stack([unknowns(guess) for guess in guesses[: 1 + structure.elastic]]),
        free=terms.pack(free, *[live] * (1 + structure.elastic)) & live[None],
        count=count,
        normals=normals,
        offsets=offsets,
        cones=_cones(structure, request.limits, count, pieces, cancellation)
        if structure.limits
        else None,
        time_weight=time_weight,
        total_time=request.total_time,
        shortest=guesses[0].shortest,
        structure=structure,
    )
    return problem, origin


def assemble(
    structure: Structure, unknowns: jax.Array, origin: jax.Array
) -> tuple[Trajectory, jax.Array]:
    """The trajectory of a solved problem, and the energy of each piece."""
    durations = jnp.exp(unknowns[structure.knot])
    local = to_coefficients(
        terms.end_derivatives(structure, unknowns).transpose(2, 0, 1), durations
    )
    coefficients = jnp.concatenate([local[:, :1] + origin[:, None], local[:, 1:]], 1)
    energies = piece_energies(local, durations, structure.order)
    return Trajectory(coefficients, durations, structure.periodic), energies
