"""Half-spaces that hold a piece: the faces of its polytope, and the floor and the ceiling."""

from typing import NamedTuple

import jax
from jaxtyping import Float

from dptraj._backend.codegen import short_sum, small_product
from dptraj._plan.nlp.constraints.protocol import Gradient, Hessian, padding
from dptraj._plan.nlp.variables import Piece, pairs
from dptraj._types import Array


class Faces(NamedTuple):
    """The constraints normal . point <= offset, on each control point of the position."""

    normals: Float[Array, "D F"]
    offsets: Float[Array, "faces points"]

    @property
    def derivatives(self) -> tuple[int, ...]:
        return (0,)

    def slack(self, piece: Piece) -> jax.Array:
        reach = short_sum(self.normals[:, :, None] * piece.control_points(0)[:, None], 0)
        return self.offsets + padding(piece, 0) - reach

    def gradient(self, piece: Piece, weights: jax.Array) -> Gradient:
        return Gradient({0: small_product(self.normals, weights)})

    def hessian(self, piece: Piece, duals: jax.Array, stiffness: jax.Array) -> Hessian:
        return Hessian({0: small_product(pairs(self.normals), stiffness)})
