"""The cost and constraints of each piece.

A piece's unknowns are one column of an array: the derivatives at its start, its log duration,
its excess (by how much it may still break its constraints) and the derivatives at its end. Pieces
run along the last axis of everything here, so that the arithmetic is vectorised across them.

Every term is a function of *points*: control points of the position, control points of the
limited derivatives, and the modes whose squares sum to the energy. Point j is
``sum_a basis[j, a] * duration ** (order[a] - order[j]) * ends[a]``, so one chain rule serves all.
"""

from dataclasses import dataclass, field
from functools import cache
from math import comb, perm
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj import _polynomial as polynomial
from dptraj._plan.bounds import DERIVATIVE, Cone

# A piece is cut into this many parts, whose control points hug it closer than its own.
POSITION_PARTS = 4
LIMIT_PARTS = 4

# One entry a constraint: "faces" has shape (faces, points, pieces), and "cones" (points, pieces).
PerConstraint = dict[str, jax.Array]


@cache
def control_basis(order: int, derivative: int) -> np.ndarray:
    """Maps the end derivatives of a piece of unit duration to control points of a derivative."""
    parts = LIMIT_PARTS if derivative else POSITION_PARTS
    size = 2 * order - derivative
    factors = np.array([[perm(k, derivative)] for k in range(derivative, 2 * order)])
    coefficients = factors * polynomial.backward_matrix(order)[derivative:]
    rows = []
    for part in range(parts):
        restrict = [
            [comb(j, i) * part ** max(j - i, 0) / parts**j for j in range(size)]
            for i in range(size)
        ]
        rows.append((polynomial.bernstein_matrix(size) @ restrict @ coefficients)[part > 0 :])
    return np.concatenate(rows)


@dataclass(frozen=True)
class Form:
    """What is fixed when a problem is compiled.

    Attributes:
        limits: the names of the limits, in the order of their points.
        walled: whether there are faces.
        elastic: whether the first guess may break constraints, so that pieces need an excess.
    """

    order: int
    dimensions: int
    limits: tuple[str, ...]
    walled: bool
    elastic: bool
    periodic: bool

    @property
    def knot(self) -> int:
        """The count of unknowns at a knot, and so the row of the log duration."""
        return self.order * self.dimensions

    def bases(self) -> list[tuple[np.ndarray, float]]:
        """The basis and the order of derivative of each run of points."""
        derivatives = [0] * self.walled + [DERIVATIVE[name] for name in self.limits]
        runs = [(control_basis(self.order, k), float(k)) for k in derivatives]
        return [*runs, (polynomial.energy_factor(self.order), self.order - 0.5)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A chain of pieces, padded to a fixed length.

    Attributes:
        guesses: (tries, unknowns, pieces), with positions measured from each piece's own origin.
        free: which unknowns may move.
        count: how many pieces are real.
        normals, offsets: (faces, dimensions, pieces) and (faces, pieces).
        cones: the limits, each parameter with axes (points, dimensions or none, 1 or pieces).
        time_weight: the price of a second.
        shortest: (pieces,), durations below which a penalty sets in. Without it a needless piece
            would shrink until its energy matrix drowned those of its neighbours.
        gives: which constraints the excess relaxes, if the problem is elastic.
    """

    guesses: jax.Array
    free: jax.Array
    count: jax.Array
    normals: jax.Array | None
    offsets: jax.Array | None
    cones: Cone | None
    time_weight: jax.Array
    total_time: jax.Array | None
    shortest: jax.Array
    form: Form = field(metadata={"static": True})
    gives: PerConstraint | None = None

    @property
    def live(self) -> jax.Array:
        return jnp.arange(self.free.shape[1]) < self.count


class Values(NamedTuple):
    """A chain, evaluated."""

    unknowns: jax.Array
    points: jax.Array
    slack: PerConstraint
    energy: jax.Array
    durations: jax.Array


@cache
def tables(form: Form) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis, the order of each point, and the order of each end derivative."""
    runs = form.bases()
    orders = np.concatenate([np.full(len(basis), k) for basis, k in runs])
    return (
        np.concatenate([basis for basis, _ in runs]),
        orders,
        np.arange(2.0 * form.order) % form.order,
    )


def apply(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    flat = lax.dot(matrix, values.reshape(len(values), -1), precision="highest")
    return flat.reshape(len(matrix), *values.shape[1:])


def short_sum(values: jax.Array, axis: int) -> jax.Array:
    """A sum over a short axis, written out so that it fuses with its neighbours."""
    first, *rest = (lax.index_in_dim(values, i, axis, False) for i in range(values.shape[axis]))
    return sum(rest, first)


def pick(values: jax.Array, index: np.ndarray, axis: int) -> jax.Array:
    return values.at[(slice(None),) * axis + (index,)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


def pack(ends: jax.Array, *middle: jax.Array) -> jax.Array:
    """Unknowns from end derivatives (2s, D, pieces), log durations and, if elastic, excesses."""
    start, end = ends.reshape(2, -1, ends.shape[-1])
    return jnp.concatenate([start, *(row[None] for row in middle), end])


def end_derivatives(form: Form, unknowns: jax.Array) -> jax.Array:
    ends = jnp.concatenate([unknowns[: form.knot], unknowns[-form.knot :]])
    return ends.reshape(2 * form.order, form.dimensions, -1)


def scales(form: Form, unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The powers of the duration on the side of the points, and on that of the ends."""
    _, orders, end_orders = tables(form)
    log_duration = unknowns[None, None, form.knot]
    return jnp.exp(-orders[:, None, None] * log_duration), jnp.exp(
        end_orders[:, None, None] * log_duration
    )


def by_kind(form: Form, points: jax.Array) -> list[jax.Array]:
    """Split an array with one row a point into positions, limited derivatives and modes."""
    positions = len(control_basis(form.order, 0)) * form.walled
    return jnp.split(points, [positions, len(points) - form.order])


def radius(cones: Cone, points: jax.Array) -> jax.Array:
    return jnp.sqrt(short_sum(cones.weight * (points - cones.centre) ** 2, 1) + cones.rounding**2)


def relax(problem: Problem, slack: PerConstraint, unknowns: jax.Array) -> PerConstraint:
    if problem.gives is None:
        return slack
    excess = unknowns[problem.form.knot + 1]
    return jax.tree.map(
        lambda s, give: s + jnp.where(give, along(excess, s), 0), slack, problem.gives
    )


def evaluate(problem: Problem, unknowns: jax.Array) -> Values:
    form = problem.form
    outer, inner = scales(form, unknowns)
    points = outer * apply(tables(form)[0], inner * end_derivatives(form, unknowns))
    positions, limited, modes = by_kind(form, points)
    slack = {}
    if problem.normals is not None and problem.offsets is not None:
        reach = short_sum(problem.normals[:, None] * positions[None], 2)
        slack["faces"] = problem.offsets[:, None] - reach
    if (cones := problem.cones) is not None:
        slack["cones"] = cones.bound - radius(cones, limited) - short_sum(cones.slope * limited, 1)
    slack = relax(problem, slack, unknowns)
    return Values(unknowns, points, slack, (modes**2).sum((0, 1)), jnp.exp(unknowns[form.knot]))


def along(per_piece: jax.Array, like: jax.Array) -> jax.Array:
    """One value a piece, broadcast to an array with pieces last."""
    return lax.broadcast_in_dim(per_piece, like.shape, (like.ndim - 1,))


def per_piece(values: PerConstraint) -> jax.Array:
    """The sum over each piece's constraints."""
    return sum((v.reshape(-1, v.shape[-1]).sum(0) for v in values.values()), jnp.zeros(()))
