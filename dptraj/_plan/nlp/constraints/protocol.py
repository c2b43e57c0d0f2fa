"""`Constraint`: all that the programme knows of a family of inequality constraints."""

from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from dptraj._plan.nlp.variables import Piece, control_basis
from dptraj._types import Array

# This slack switches a constraint off, since no step changes it and its multiplier is next to zero.
INACTIVE = 1e30
# A given start or end may lie exactly on a limit, so it is allowed this much beyond.
FEASIBILITY_TOLERANCE = 1e-10


class Gradient(NamedTuple):
    """A gradient, as a part in each derivative's control points plus one in the unknowns."""

    points: dict[int, Float[Array, "D P"]]
    unknowns: Float[Array, " n"] | float = 0.0


class Hessian(NamedTuple):
    """A Hessian, as the sum of a part in each control point and two parts in the unknowns.

    Attributes:
        points: for each derivative, the upper triangles of positive semidefinite matrices.
        convex: a positive semidefinite matrix, flattened.
        indefinite: any symmetric matrix, flattened. The solver leaves it out where it must.
    """

    points: dict[int, Float[Array, "pairs P"]]
    convex: Float[Array, " n*n"] | float = 0.0
    indefinite: Float[Array, " n*n"] | float = 0.0


class Constraint(Protocol):
    """A family of constraints g <= 0 on one piece, as a pytree of that piece's data.

    The constraints form an array (rows, P). They are scaled so that a violation of one is large.
    """

    @property
    def derivatives(self) -> tuple[int, ...]:
        """The derivatives whose control points the family reads."""

    def slack(self, piece: Piece) -> jax.Array:
        """Return -g. JAX differentiates this for the linearisation."""

    def gradient(self, piece: Piece, weights: jax.Array) -> Gradient:
        """Return the gradient of the sum of weights * g."""

    def hessian(self, piece: Piece, duals: jax.Array, stiffness: jax.Array) -> Hessian:
        """Return the sum of duals * (the Hessian of g) + stiffness * (grad g)(grad g)'."""


def padding(piece: Piece, derivative: int) -> np.ndarray:
    """Return the slack (1, P) to add so that the padding of a derivative's points is inactive."""
    real = len(control_basis(piece.variables.order, derivative))
    return INACTIVE * (np.arange(piece.variables.width) >= real)[None]
