"""The cost and constraints of each piece, with their first and second derivatives.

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
        guess: (unknowns, pieces), with positions measured from each piece's own origin.
        free: which unknowns may move.
        count: how many pieces are real.
        normals, offsets: (faces, dimensions, pieces) and (faces, pieces).
        cones: the limits, each parameter with axes (points, dimensions or none, 1 or pieces).
        time_weight: the price of a second.
        shortest: (pieces,), durations below which a penalty sets in. Without it a needless piece
            would shrink until its energy matrix drowned those of its neighbours.
        gives: which constraints the excess relaxes, if the problem is elastic.
    """

    guess: jax.Array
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
        return jnp.arange(self.guess.shape[1]) < self.count


class Values(NamedTuple):
    """A chain, evaluated."""

    unknowns: jax.Array
    points: jax.Array
    slack: PerConstraint
    energy: jax.Array
    durations: jax.Array


@cache
def _tables(form: Form) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The basis, the order of each point, and the order of each end derivative."""
    runs = form.bases()
    orders = np.concatenate([np.full(len(basis), k) for basis, k in runs])
    return (
        np.concatenate([basis for basis, _ in runs]),
        orders,
        np.arange(2.0 * form.order) % form.order,
    )


def _apply(matrix: np.ndarray, values: jax.Array) -> jax.Array:
    flat = lax.dot(matrix, values.reshape(len(values), -1), precision="highest")
    return flat.reshape(len(matrix), *values.shape[1:])


def _total(values: jax.Array, axis: int) -> jax.Array:
    """A sum over a short axis, written out so that it fuses with its neighbours."""
    first, *rest = (lax.index_in_dim(values, i, axis, False) for i in range(values.shape[axis]))
    return sum(rest, first)


def _pick(values: jax.Array, index: np.ndarray, axis: int) -> jax.Array:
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


def _scales(form: Form, unknowns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The powers of the duration on the side of the points, and on that of the ends."""
    _, orders, end_orders = _tables(form)
    log_duration = unknowns[None, None, form.knot]
    return jnp.exp(-orders[:, None, None] * log_duration), jnp.exp(
        end_orders[:, None, None] * log_duration
    )


def _runs(form: Form, points: jax.Array) -> list[jax.Array]:
    """Split an array with one row a point into positions, limited derivatives and modes."""
    positions = len(control_basis(form.order, 0)) * form.walled
    return jnp.split(points, [positions, len(points) - form.order])


def _radius(cones: Cone, points: jax.Array) -> jax.Array:
    return jnp.sqrt(_total(cones.weight * (points - cones.centre) ** 2, 1) + cones.rounding**2)


def relax(problem: Problem, slack: PerConstraint, unknowns: jax.Array) -> PerConstraint:
    if problem.gives is None:
        return slack
    excess = unknowns[problem.form.knot + 1]
    return jax.tree.map(
        lambda s, give: s + jnp.where(give, along(excess, s), 0), slack, problem.gives
    )


def evaluate(problem: Problem, unknowns: jax.Array) -> Values:
    form = problem.form
    outer, inner = _scales(form, unknowns)
    points = outer * _apply(_tables(form)[0], inner * end_derivatives(form, unknowns))
    positions, limited, modes = _runs(form, points)
    slack = {}
    if problem.normals is not None and problem.offsets is not None:
        reach = _total(problem.normals[:, None] * positions[None], 2)
        slack["faces"] = problem.offsets[:, None] - reach
    if (cones := problem.cones) is not None:
        slack["cones"] = cones.bound - _radius(cones, limited) - _total(cones.slope * limited, 1)
    slack = relax(problem, slack, unknowns)
    return Values(unknowns, points, slack, (modes**2).sum((0, 1)), jnp.exp(unknowns[form.knot]))


def along(per_piece: jax.Array, like: jax.Array) -> jax.Array:
    """One value a piece, broadcast to an array with pieces last."""
    return lax.broadcast_in_dim(per_piece, like.shape, (like.ndim - 1,))


def per_piece(values: PerConstraint) -> jax.Array:
    """The sum over each piece's constraints."""
    return sum((v.reshape(-1, v.shape[-1]).sum(0) for v in values.values()), jnp.zeros(()))


class Hessian(NamedTuple):
    """Each piece's Hessian, as the distinct entries of its two parts.

    Attributes:
        convex: what is left if the points are taken as linear in the unknowns (Gauss-Newton).
        bending: the rest, which lies in the row of the log duration and is indefinite.
    """

    convex: jax.Array
    bending: jax.Array

    def blocks(self, form: Form, share: jax.Array) -> jax.Array:
        """(pieces, unknowns, unknowns), with the given share of each piece's bending."""
        rest = len(self.convex) - len(self.bending)
        flat = self.convex + jnp.pad(self.bending * share[None], ((0, rest), (0, 0)))
        return _pick(flat.T, _block_index(form), 1)


class Local:
    """The derivatives of a chain at one value of its unknowns.

    Constraints are written g <= 0, with slack -g.
    """

    def __init__(self, problem: Problem, values: Values):
        self.problem, self.form, self.values = problem, problem.form, values
        self.basis, orders, end_orders = _tables(self.form)
        self.exponents = end_orders[None] - orders[:, None]
        self.outer, self.inner = _scales(self.form, values.unknowns)
        self.ends = self.inner * end_derivatives(self.form, values.unknowns)
        # How the points move with the log duration.
        self.drift = self.outer * _apply(self.basis * self.exponents, self.ends)
        _, limited, self.modes = _runs(self.form, values.points)
        if (cones := problem.cones) is not None:
            self.radius = _radius(cones, limited)[:, None]
            self.radial = cones.weight * (limited - cones.centre) / self.radius
            self.normal = self.radial + cones.slope

    def _forces(self, weights: PerConstraint, modes: jax.Array) -> jax.Array:
        """The gradient, in the points, of weights . g plus the energy of the given modes."""
        runs = []
        if (normals := self.problem.normals) is not None:
            runs.append(_total(weights["faces"][:, :, None] * normals[:, None], 0))
        if self.problem.cones is not None:
            runs.append(weights["cones"][:, None] * self.normal)
        return jnp.concatenate([*runs, 2 * modes])

    def _pull(self, forces: jax.Array) -> tuple[jax.Array, jax.Array]:
        """From a gradient in the points to those in the ends and in the log duration."""
        ends = self.inner * _apply(self.basis.T, self.outer * forces)
        return ends, (forces * self.drift).sum((0, 1))

    def _giving(self, weights: PerConstraint) -> PerConstraint:
        return jax.tree.map(lambda give, w: jnp.where(give, w, 0), self.problem.gives, weights)

    def gradient(self, weights: PerConstraint) -> jax.Array:
        """The gradient, in the unknowns, of the energy plus weights . g."""
        excess = [-per_piece(self._giving(weights))] if self.form.elastic else []
        return pack(*self._pull(self._forces(weights, self.modes)), *excess)

    def change(self, step: jax.Array) -> tuple[PerConstraint, jax.Array]:
        """The change of every slack and mode along a step, to first order."""
        form = self.form
        moved = self.outer * _apply(self.basis, self.inner * end_derivatives(form, step))
        positions, limited, modes = _runs(form, moved + self.drift * step[None, None, form.knot])
        change = {}
        if (normals := self.problem.normals) is not None:
            change["faces"] = -_total(normals[:, None] * positions[None], 2)
        if self.problem.cones is not None:
            change["cones"] = -_total(self.normal * limited, 1)
        return relax(self.problem, change, step), modes

    def hessian(self, duals: PerConstraint, modes: jax.Array) -> Hessian:
        """The Hessian of energy + duals . g, plus (dual / slack) grad g grad g' for each g.

        ``modes`` is to the energy what ``duals`` is to the constraints: an estimate of the modes
        at the optimum, used where they multiply a second derivative.
        """
        form, size = self.form, self.form.dimensions
        stiffness = {name: dual / self.values.slack[name] for name, dual in duals.items()}
        left, right = np.triu_indices(size)
        diagonal = (1.0 * (left == right))[None, :, None]

        def pairs(vectors: jax.Array) -> jax.Array:
            return _pick(vectors, left, 1) * _pick(vectors, right, 1)

        runs = []  # The Hessian in each point, as its upper triangle.
        if (normals := self.problem.normals) is not None:
            runs.append(_total(stiffness["faces"][:, :, None] * pairs(normals)[:, None], 0))
        if (cones := self.problem.cones) is not None:
            bend = (diagonal * _pick(cones.weight, left, 1) - pairs(self.radial)) / self.radius
            stiff = stiffness["cones"][:, None] * pairs(self.normal)
            runs.append(stiff + duals["cones"][:, None] * bend)
        runs.append(jnp.broadcast_to(2 * diagonal, (form.order, len(left), modes.shape[-1])))
        curvature = jnp.concatenate(runs)

        a, b = np.triu_indices(2 * form.order)
        both = _apply((self.basis[:, a] * self.basis[:, b]).T, self.outer**2 * curvature)
        both *= _pick(self.inner, a, 0) * _pick(self.inner, b, 0)
        resistance = _total(_pick(curvature, _triangle(size), 1) * self.drift[:, None], 2)
        convex = [*self._pull(resistance)]
        if form.elastic:
            giving = self._giving(stiffness)
            convex += [*self._pull(-self._forces(giving, 0 * modes)), per_piece(giving)]

        forces = self.outer * self._forces(duals, modes)
        mixed = self.inner * _apply((self.basis * self.exponents).T, forces)
        timing = (self.ends * _apply((self.basis * self.exponents**2).T, forces)).sum((0, 1))
        return Hessian(_rows(*convex, both), _rows(mixed, timing))


def _rows(*parts: jax.Array) -> jax.Array:
    return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])


def _triangle(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix stands in its flattened upper triangle."""
    index = np.zeros((size, size), int)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


@cache
def _block_index(form: Form) -> np.ndarray:
    """Where each entry of a piece's Hessian stands in `Hessian.convex`."""
    ends, axes, size = _triangle(2 * form.order), _triangle(form.dimensions), 2 * form.knot
    borders = [np.arange(size + 1), size + 1 + np.arange(size + 2)][: 1 + form.elastic]
    index = ends[:, None, :, None] * (axes.max() + 1) + axes[None, :, None, :]
    index = index.reshape(size, size) + sum(map(len, borders))
    for border in borders:
        index = np.block([[index, border[:-1, None]], [border[None]]])
    order = np.r_[: form.knot, size : len(index), form.knot : size]
    return index[np.ix_(order, order)]
