"""`Programme`: the nonlinear programme, as the solver sees it.

With z_i the unknowns of piece i, E_i its energy, R_i any running cost and T_i its duration, it is

    minimise    sum_i [ E_i + R_i + w T_i + r S_i^2 / T_i ]
    subject to  g_ij(z_i) <= 0, and sum T_i = span over each run of pieces between fixed times.

Here w is the cost of a second. The last term is a minimum-duration penalty; see `costs`.
Neighbouring pieces share the unknowns at their knot, so the Hessian is block tridiagonal.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from dptraj._backend.codegen import stored
from dptraj._plan.nlp.constraints.protocol import Constraint
from dptraj._plan.nlp.costs import Costs
from dptraj._plan.nlp.running_cost import RunningCost
from dptraj._plan.nlp.times import FixedTimes
from dptraj._plan.nlp.variables import Piece, Variables
from dptraj._types import Array


class PieceHessian(NamedTuple):
    """A flattened Hessian in one piece's unknowns, as a convex part plus an indefinite one.

    ``curvature`` is the Hessian in each point, from which the convex part was made.
    """

    convex: Float[Array, " n*n"]
    indefinite: Float[Array, " n*n"]
    curvature: Float[Array, "K pairs P"]


class Constraints(NamedTuple):
    """All the families of constraints on one piece, whose rows are stacked into one array."""

    families: tuple[Constraint, ...]

    def slack(self, piece: Piece) -> jax.Array:
        """Return -g, as one vector."""
        slacks = [family.slack(piece).ravel() for family in self.families]
        blank = jnp.ones(piece.variables.width)
        return stored(jnp.concatenate(stored(*slacks)))[0] if slacks else blank

    def _split(self, piece: Piece, *arrays: jax.Array) -> Iterator[tuple]:
        """Yield each family, with its own rows of each array."""
        first, arrays = 0, stored(*arrays)
        for family in self.families:
            like = jax.eval_shape(type(family).slack, family, piece)
            yield family, *(x[first : first + like.size].reshape(like.shape) for x in arrays)
            first += like.size

    def gradient(self, piece: Piece, weights: jax.Array) -> jax.Array:
        """Return the gradient (n,) of the energy plus the sum of weights * g."""
        parts = [family.gradient(piece, *own) for family, *own in self._split(piece, weights)]
        forces = _stack(piece, parts, 2 * piece.modes)
        return piece.gradient(forces) + sum(x.unknowns for x in parts)

    def hessian(self, piece: Piece, duals: jax.Array, stiffness: jax.Array) -> PieceHessian:
        """Return the Hessian of the energy, plus the sum of what `Constraint.hessian` returns."""
        families = list(self._split(piece, duals, stiffness))
        forces = [family.gradient(piece, own) for family, own, _ in families]
        parts = [family.hessian(piece, *own) for family, *own in families]
        left, right = np.triu_indices(piece.variables.dimensions)
        energy = np.outer(left == right, np.full(piece.variables.width, 2.0))
        curvature = _stack(piece, parts, energy)
        convex, rest = piece.hessian(_stack(piece, forces, 2 * piece.modes), curvature)
        return PieceHessian(
            sum((x.convex for x in parts), convex),
            sum((x.indefinite for x in parts), rest),
            curvature,
        )


def _stack(piece: Piece, parts: list, of_modes: jax.Array | np.ndarray) -> jax.Array:
    """Sum the families' derivatives in each set of points, and stack the sets."""
    sets = [sum(x.points[k] for x in parts if k in x.points) for k in piece.variables.derivatives]
    return stored(jnp.stack(stored(*sets, of_modes)))[0]


class Programme(NamedTuple):
    """A nonlinear programme over a chain of pieces, padded to a capacity of M.

    Attributes:
        guess: the first unknowns. Each piece measures its positions from an origin of its own.
        free: which unknowns the solver may change.
        count: how many pieces are real.
        constraints: those of every piece, stacked along a first axis.
        warm: whether the guess is near the optimum.
    """

    variables: Variables
    guess: Float[Array, "M n"]
    free: Bool[Array, "M n"]
    count: Int[Array, ""]  # type: ignore[assignment]
    constraints: Constraints
    costs: Costs
    warm: Bool[Array, ""]
    times: FixedTimes | None = None
    running_cost: RunningCost | None = None

    @property
    def real(self) -> jax.Array:
        """A mask of the pieces that are not padding."""
        return jnp.arange(len(self.guess), dtype=self.count.dtype) < self.count

    def total(self, per_piece: jax.Array | float) -> jax.Array:
        """Return the sum over the real pieces."""
        return jnp.where(self.real, per_piece, 0).sum()
