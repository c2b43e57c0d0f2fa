"""The first and second derivatives of each piece's terms, by the chain rule through its points."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dptraj._plan.terms import (
    Form,
    PerConstraint,
    Problem,
    Values,
    apply,
    by_kind,
    end_derivatives,
    pack,
    per_piece,
    pick,
    radius,
    relax,
    scales,
    short_sum,
    tables,
)


class Hessian(NamedTuple):
    """Each piece's Hessian, as the distinct entries of its two parts.

    Attributes:
        convex: what is left if the points are taken as linear in the unknowns (Gauss-Newton).
        bending: the rest, which lies in the row of the log duration and is indefinite.
        curvature: the Hessian in each point, from which ``convex`` was made.
    """

    convex: jax.Array
    bending: jax.Array
    curvature: jax.Array

    def blocks(self, form: Form, share: jax.Array) -> jax.Array:
        """(pieces, unknowns, unknowns), with the given share of each piece's bending."""
        rest = len(self.convex) - len(self.bending)
        flat = self.convex + jnp.pad(self.bending * share[None], ((0, rest), (0, 0)))
        return pick(flat.T, _block_index(form), 1)


class Local:
    """The derivatives of a chain at one value of its unknowns.

    Constraints are written g <= 0, with slack -g.
    """

    def __init__(self, problem: Problem, values: Values):
        self.problem, self.form, self.values = problem, problem.form, values
        self.basis, orders, end_orders = tables(self.form)
        self.exponents = end_orders[None] - orders[:, None]
        self.outer, self.inner = scales(self.form, values.unknowns)
        self.ends = self.inner * end_derivatives(self.form, values.unknowns)
        # How the points move with the log duration.
        self.drift = self.outer * apply(self.basis * self.exponents, self.ends)
        _, limited, self.modes = by_kind(self.form, values.points)
        if (cones := problem.cones) is not None:
            self.radius = radius(cones, limited)[:, None]
            self.radial = cones.weight * (limited - cones.centre) / self.radius
            self.normal = self.radial + cones.slope

    def _forces(self, weights: PerConstraint, modes: jax.Array) -> jax.Array:
        """The gradient, in the points, of weights . g plus the energy of the given modes."""
        runs = []
        if (normals := self.problem.normals) is not None:
            runs.append(_over_faces(weights["faces"], normals))
        if self.problem.cones is not None:
            runs.append(weights["cones"][:, None] * self.normal)
        return jnp.concatenate([*runs, 2 * modes])

    def _pull(self, forces: jax.Array) -> tuple[jax.Array, jax.Array]:
        """From a gradient in the points to those in the ends and in the log duration."""
        ends = self.inner * apply(self.basis.T, self.outer * forces)
        return ends, (forces * self.drift).sum((0, 1))

    def _giving(self, weights: PerConstraint) -> PerConstraint:
        return jax.tree.map(lambda give, w: jnp.where(give, w, 0), self.problem.gives, weights)

    def gradient(self, weights: PerConstraint) -> jax.Array:
        """The gradient, in the unknowns, of the energy plus weights . g."""
        excess = [-per_piece(self._giving(weights))] if self.form.elastic else []
        return pack(*self._pull(self._forces(weights, self.modes)), *excess)

    def change(self, step: jax.Array) -> tuple[PerConstraint, jax.Array]:
        """The change of every slack and point along a step, to first order."""
        form = self.form
        moved = self.outer * apply(self.basis, self.inner * end_derivatives(form, step))
        moved += self.drift * step[None, None, form.knot]
        positions, limited, _ = by_kind(form, moved)
        change = {}
        if (normals := self.problem.normals) is not None:
            change["faces"] = -short_sum(normals[:, None] * positions[None], 2)
        if self.problem.cones is not None:
            change["cones"] = -short_sum(self.normal * limited, 1)
        return relax(self.problem, change, step), moved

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
            return pick(vectors, left, 1) * pick(vectors, right, 1)

        runs = []  # The Hessian in each point, as its upper triangle.
        if (normals := self.problem.normals) is not None:
            runs.append(_over_faces(stiffness["faces"], pairs(normals)))
        if (cones := self.problem.cones) is not None:
            bend = (diagonal * pick(cones.weight, left, 1) - pairs(self.radial)) / self.radius
            stiff = stiffness["cones"][:, None] * pairs(self.normal)
            runs.append(stiff + duals["cones"][:, None] * bend)
        runs.append(jnp.broadcast_to(2 * diagonal, (form.order, len(left), modes.shape[-1])))
        curvature = jnp.concatenate(runs)

        both = _in_ends(form, self.values.unknowns, curvature)
        convex = [*self._pull(_times(curvature, self.drift))]
        if form.elastic:
            giving = self._giving(stiffness)
            convex += [*self._pull(-self._forces(giving, 0 * modes)), per_piece(giving)]

        forces = self.outer * self._forces(duals, modes)
        mixed = self.inner * apply((self.basis * self.exponents).T, forces)
        timing = (self.ends * apply((self.basis * self.exponents**2).T, forces)).sum((0, 1))
        return Hessian(_rows(*convex, both), _rows(mixed, timing), curvature)


def _over_faces(weights: jax.Array, vectors: jax.Array) -> jax.Array:
    """At each point, the weighted sum of one vector a face.

    Eight faces at a time are written out: a reduction costs more to launch than a short chain does.
    """
    groups = np.gcd(len(weights), 8)
    first, *rest = map(
        lax.mul,
        *(
            lax.split(x, [len(x) // groups] * groups)
            for x in (weights[:, :, None], vectors[:, None])
        ),
    )
    sums = sum(rest, first)
    return short_sum(sums, 0) if len(sums) <= 4 else sums.sum(0)


def _times(curvature: jax.Array, vectors: jax.Array) -> jax.Array:
    return short_sum(pick(curvature, _triangle(vectors.shape[1]), 1) * vectors[:, None], 2)


def _in_ends(form: Form, unknowns: jax.Array, curvature: jax.Array) -> jax.Array:
    """From a Hessian in each point to the distinct entries of the Hessian in the ends."""
    basis, (outer, inner) = tables(form)[0], scales(form, unknowns)
    a, b = np.triu_indices(2 * form.order)
    both = apply((basis[:, a] * basis[:, b]).T, outer**2 * curvature)
    return both * pick(inner, a, 0) * pick(inner, b, 0)


def fit(form: Form, unknowns: jax.Array, curvature: jax.Array, target: jax.Array) -> tuple:
    """Normal equations for the change of the ends that brings the points nearest to ``target``.

    Durations are held. Returns blocks (pieces, ends, ends) and a right-hand side (ends, pieces).
    """
    basis, (outer, inner) = tables(form)[0], scales(form, unknowns)
    error = target - outer * apply(basis, inner * end_derivatives(form, unknowns))
    right = inner * apply(basis.T, outer * _times(curvature, error))
    blocks = pick(_rows(_in_ends(form, unknowns, curvature)).T, _ends_index(form), 1)
    return blocks, _rows(right)


def _rows(*parts: jax.Array) -> jax.Array:
    return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])


def _triangle(size: int) -> np.ndarray:
    """Where each entry of a symmetric matrix stands in its flattened upper triangle."""
    index = np.zeros((size, size), int)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(len(rows))
    return index


def _ends_index(form: Form) -> np.ndarray:
    """Where each entry of the Hessian in the ends stands in what `_in_ends` returns."""
    ends, axes = _triangle(2 * form.order), _triangle(form.dimensions)
    index = ends[:, None, :, None] * (axes.max() + 1) + axes[None, :, None, :]
    return index.reshape(2 * form.knot, 2 * form.knot)


@cache
def _block_index(form: Form) -> np.ndarray:
    """Where each entry of a piece's Hessian stands in `Hessian.convex`."""
    size = 2 * form.knot
    borders = [np.arange(size + 1), size + 1 + np.arange(size + 2)][: 1 + form.elastic]
    index = _ends_index(form) + sum(map(len, borders))
    for border in borders:
        index = np.block([[index, border[:-1, None]], [border[None]]])
    order = np.r_[: form.knot, size : len(index), form.knot : size]
    return index[np.ix_(order, order)]
